"""Plots of sweeps, against the axis that was swept."""

from itertools import zip_longest

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.figures.plots.axes import (
    MEMORY,
    Axes,
    as_text,
    labelled_axes,
    positive,
    require_source,
)
from rdmcore.studies.sweep_result import GridResult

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
    "ion_yield": "yield of ions",
    "survival": "final survival",
    "populations": "final population",
    "dipole": "final dipole (a.u.)",
}
# The others have a logarithmic axis.
_LINEAR = ("memory", "memory_time", "seconds", "survival", "populations", "dipole")
_DEFAULTS = ("max_mae", "memory_time", "populations", "ion_yield", "dipole", "survival", "seconds")
_MOST_STATES = 5
_LONGEST_LABEL = 28  # In characters.
_MOST_LABELS = 16  # A longer legend is left out.


def _labels(values: Array) -> list[str]:
    """Return short labels. Long text, such as a geometry, is cut to the words that differ."""
    labels = [f"{value:g}" if isinstance(value, float) else str(value) for value in values.tolist()]
    if len(labels) > 1 and max(map(len, labels)) > _LONGEST_LABEL // 2:
        words = [label.replace(";", " ").replace(",", " ").split() for label in labels]
        columns = [column for column in zip_longest(*words, fillvalue="") if len(set(column)) > 1]
        labels = [" ".join(row).strip() for row in zip(*columns, strict=True)] or labels
    cut = _LONGEST_LABEL
    return [as_text(label if len(label) <= cut else label[: cut - 1] + "…") for label in labels]


def plot_lines(ax: "Axes", coords: dict[str, Array], x: Array, y: Array, style: str) -> None:
    """Plot a line for each combination of `coords`, which are the leading axes of `x` and `y`."""
    labels = {name: _labels(values) for name, values in coords.items()}
    for index in np.ndindex(*map(len, coords.values())):
        pairs = zip(labels.items(), index, strict=True)
        parts = [f"{as_text(name)} {texts[i]}" for (name, texts), i in pairs if len(texts) > 1]
        order = np.argsort(x[index])
        ax.plot(x[index][order], y[index][order], style, label=", ".join(parts))


def add_legend(ax: "Axes") -> None:
    """Show the labels of the lines, if they have any and are few enough to read."""
    count = len(ax.get_legend_handles_labels()[0])
    if 0 < count <= _MOST_LABELS:
        ax.legend(ncols=1 + count // 7, fontsize="small" if count > 4 else None)


def _with_lines(
    quantity: str, values: Array, coords: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """Make the states with the largest populations, or a dipole's known axes, one more axis."""
    if values.ndim == len(coords):
        return values, coords
    largest = np.fmax.reduce(values.reshape(-1, values.shape[-1]))
    if quantity == "dipole":
        shown = np.flatnonzero(np.isfinite(largest))
        return values[..., shown], coords | {"along": np.array(list("xyz"))[shown]}
    shown = np.sort(np.argsort(-largest)[:_MOST_STATES])
    return values[..., shown], coords | {"state": shown}


def sweep(
    source: GridResult,
    quantity: str | None = None,
    along: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one of a sweep's arrays against one axis, with a line for each setting of the others.

    Args:
        quantity: The array's name. By default `"max_mae"`, or `"memory_time"` for memory curves.
            A sweep of `tdci` shows the end of each run: the first that it has of `"populations"`,
            of up to five states, `"ion_yield"`, `"dipole"` and `"survival"`.
        along: The axis. By default the one with the most values.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> grid = {"delay": [10, 20, 30]}
        >>> errors = rdmcore.sweep(system, pulse, grid=grid, dt=0.05, steps=200, stride=2)
        >>> ax = rdmcore.plot.sweep(errors, "rmse")
        >>> print(ax.get_ylabel(), "against", ax.get_xlabel())
        RMSE of $Q$ (electrons) against delay
    """
    require_source("source", source, GridResult, "sweep")
    arrays = source.per_point()
    coords = dict(source.coords)
    known = [name for name in QUANTITIES if name in arrays]
    default = next(name for name in _DEFAULTS if name in arrays)
    quantity = checks.choice("quantity", default if quantity is None else quantity, known)
    longest = max(coords, key=lambda name: len(coords[name]))
    along = checks.choice("along", longest if along is None else along, coords)
    values, coords = _with_lines(quantity, arrays[quantity], coords)
    values = np.moveaxis(values, list(coords).index(along), -1)
    x = coords.pop(along)
    ax = labelled_axes(ax, as_text(along), QUANTITIES[quantity])
    if x.dtype.kind not in "iuf":
        labels = _labels(x)
        x = np.arange(len(x))
        ax.set_xticks(x, labels)
        if sum(map(len, labels)) > 60:  # More characters do not fit side by side.
            ax.set_xticks(x, labels, rotation=30, ha="right")
    elif len(x) > 2 and x.min() > 0 and x.max() >= 100 * x.min() and np.median(x) < x.max() / 4:
        ax.set_xscale("log")  # The values span two decades, and crowd at the lower end.
    finite = np.isfinite(values)
    shown = np.where(finite, values, np.nan) if quantity in _LINEAR else positive(values)
    plot_lines(ax, coords, np.broadcast_to(x, shown.shape), shown, "o-")
    missing = x[~finite.reshape(-1, len(x)).all(axis=0)]
    if len(missing):
        on_axis = ax.get_xaxis_transform()
        heights = np.zeros(len(missing))
        ax.plot(missing, heights, "kx", label="no value", transform=on_axis, clip_on=False)
    if quantity not in _LINEAR and np.isfinite(shown).any():
        ax.set_yscale("log")
    add_legend(ax)
    return ax


def memory_curves(source: GridResult, ax: "Axes | None" = None) -> "Axes":
    """Plot each curve of a sweep with `measure="memory"`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> grid = {"noise": [1e-3, 1e-4]}
        >>> options = {"prior": [0.6, 0.3, 0.1], "horizon": 5.0}
        >>> curves = rdmcore.sweep(system, grid=grid, measure="memory", **options)
        >>> ax = rdmcore.plot.memory_curves(curves)
        >>> print([line.get_label() for line in ax.lines])
        ['noise 0.001', 'noise 0.0001']
    """
    require_source("source", source, GridResult, "sweep")
    arrays = source.arrays()
    if "errors" not in arrays:
        raise TypeError('source must come from sweep with measure="memory"')
    ax = labelled_axes(ax, MEMORY, r"forecast error $\varepsilon$")
    memories = arrays["memories"]
    plot_lines(ax, source.coords, memories, positive(arrays["errors"]), ".-")
    if (memories > 0).any():  # Linear near 0, so that ε(0) has a place.
        ax.set_xscale("symlog", linthresh=memories[memories > 0].min(), linscale=0.4)
        ax.set(yscale="log", xlim=(np.nanmin(memories), None))
    add_legend(ax)
    return ax
