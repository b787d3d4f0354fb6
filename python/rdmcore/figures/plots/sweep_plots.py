"""Plots of sweeps, against the axis that was swept."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.figures.plots.axes import MEMORY, as_text, labelled_axes, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTITIES = {
    "max_mae": "largest MAE of $Q$ (electrons)",
    "rmse": "RMSE of $Q$ (electrons)",
    "error_estimate": "estimated MAE of $Q$ (electrons)",
    "final_residual": "final residual (electrons)",
    "max_condition": "largest condition number",
    "reduction_error": "MAE of the reduction (electrons)",
    "memory": "memory of the window (a.u.)",
    "seconds": "time taken (s)",
    "memory_time": "memory time (a.u.)",
    "memoryless_error": r"error without memory, $\varepsilon(0)$",
}
_LINEAR = ("memory", "memory_time", "seconds")
_LONGEST_LABEL = 28
_MOST_LABELS = 16


class Scan(Protocol):
    """Arrays over a grid, as `sweep` returns them."""

    @property
    def coords(self) -> dict[str, Array]: ...
    def arrays(self) -> dict[str, Array]: ...


def _labels(values: Array) -> list[str]:
    """Return short labels. Long text, such as a geometry, is cut to the words that differ."""
    labels = [f"{value:g}" if isinstance(value, float) else str(value) for value in values.tolist()]
    if len(labels) > 1 and max(map(len, labels)) > _LONGEST_LABEL // 2:
        words = [label.replace(";", " ").replace(",", " ").split() for label in labels]
        columns = [column for column in zip_longest(*words, fillvalue="") if len(set(column)) > 1]
        labels = [" ".join(row).strip() for row in zip(*columns, strict=True)] or labels
    cut = _LONGEST_LABEL
    return [as_text(label if len(label) <= cut else label[: cut - 1] + "…") for label in labels]


def lines_over(coords: dict[str, Array]) -> Iterator[tuple[tuple[int, ...], str]]:
    """Yield the index of each combination of these axes, and a label for those that vary."""
    labels = {name: _labels(values) for name, values in coords.items()}
    for index in np.ndindex(*map(len, coords.values())):
        pairs = zip(labels.items(), index, strict=True)
        parts = [f"{as_text(name)} {texts[i]}" for (name, texts), i in pairs if len(texts) > 1]
        yield index, ", ".join(parts)


def add_legend(ax: "Axes") -> None:
    """Show the labels of the lines, if they have any and are few enough to read."""
    if 0 < (count := len(ax.get_legend_handles_labels()[0])) <= _MOST_LABELS:
        ax.legend(ncols=1 + count // 7, fontsize="small" if count > 4 else None)


def sweep(
    source: Scan, quantity: str | None = None, along: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot one of a sweep's arrays against one axis, with a line for each setting of the others.

    Args:
        quantity: The array's name. By default `"max_mae"`, or `"memory_time"` for memory curves.
        along: The axis. By default the one with the most values.
    """
    arrays, coords = source.arrays(), dict(source.coords)
    known = [name for name in QUANTITIES if name in arrays]
    default = "max_mae" if "max_mae" in arrays else "memory_time"
    quantity = checks.choice("quantity", quantity or default, known)
    along = checks.choice("along", along or max(coords, key=lambda name: len(coords[name])), coords)
    values = np.moveaxis(arrays[quantity], list(coords).index(along), -1)
    x = coords.pop(along)
    ax = labelled_axes(ax, as_text(along), QUANTITIES[quantity])
    numeric = x.dtype.kind in "iuf"
    if not numeric:
        labels, x = _labels(x), np.arange(len(x))
        slanted = sum(map(len, labels)) > 60
        ax.set_xticks(x, labels, rotation=30 * slanted, ha="right" if slanted else "center")
    elif len(x) > 2 and x.min() > 0 and x.max() >= 100 * x.min() and np.median(x) < x.max() / 4:
        ax.set_xscale("log")
    order = np.argsort(x)
    shown = (
        np.where(np.isfinite(values), values, np.nan) if quantity in _LINEAR else positive(values)
    )
    for index, label in lines_over(coords):
        ax.plot(x[order], shown[index][order], "o-", label=label)
    if len(missing := x[~np.isfinite(values).reshape(-1, len(x)).all(axis=0)]):
        on_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(missing, np.zeros(len(missing)), "kx", label="no value", **on_axis)
    if quantity not in _LINEAR and np.isfinite(shown).any():
        ax.set_yscale("log")
    add_legend(ax)
    return ax


def memory_curves(source: Scan, ax: "Axes | None" = None) -> "Axes":
    """Plot each curve of a sweep with `measure="memory"`."""
    arrays = source.arrays()
    if "errors" not in arrays:
        raise TypeError('source must come from sweep with measure="memory"')
    ax = labelled_axes(ax, MEMORY, r"forecast error $\varepsilon$")
    for index, label in lines_over(source.coords):
        memories, order = arrays["memories"][index], np.argsort(arrays["memories"][index])
        ax.plot(memories[order], positive(arrays["errors"][index][order]), ".-", label=label)
    if (later := arrays["memories"][arrays["memories"] > 0]).size:
        ax.set_xscale("symlog", linthresh=later.min(), linscale=0.4)
        ax.set(yscale="log", xlim=(np.nanmin(arrays["memories"]), None))
    add_legend(ax)
    return ax
