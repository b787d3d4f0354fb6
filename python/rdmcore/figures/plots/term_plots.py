"""Plots of the terms of dQ/dt, and of the energy."""

from typing import TYPE_CHECKING

import numpy as np

from rdmcore.analysis import correlation
from rdmcore.analysis.correlation import Energy, EquationOfMotion
from rdmcore.base import checks
from rdmcore.figures.plots.axes import TIME, labelled_axes
from rdmcore.runs.results import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def terms(
    result: Trajectory | EquationOfMotion,
    entry: tuple[int, int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the terms of dQ/dt and their sum: their norms, or one entry's real and imaginary parts.

    An imaginary part is dashed.
    """
    found = (
        result if isinstance(result, EquationOfMotion) else correlation.equation_of_motion(result)
    )
    size = found.one_body.shape[1]
    if entry is not None and (
        np.shape(entry) != (2,) or not all(0 <= checks.integer("entry", i) < size for i in entry)
    ):
        raise ValueError(f"entry must be a pair of orbitals in 0..{size - 1}, got {entry!r}")
    name = r"$\Vert dQ/dt\Vert$" if entry is None else f"$dQ_{{{entry[0]},{entry[1]}}}/dt$"
    ax = labelled_axes(ax, TIME, f"{name} (a.u.)")
    for label, values, style in (
        ("one-body", found.one_body, {"color": "C0"}),
        ("mean field", found.mean_field, {"color": "C1"}),
        ("correlation", found.correlation, {"color": "C3"}),
        ("sum", found.total, {"color": "0.3", "lw": 0.8}),
    ):
        shown = np.linalg.norm(values, axis=(1, 2)) if entry is None else values[:, *entry]
        ax.plot(found.times, shown.real, label=label, **style)
        if entry is not None and entry[0] != entry[1]:
            ax.plot(found.times, shown.imag, "--", **style)
    ax.margins(y=0.25)
    ax.legend(loc="upper right", ncols=4)
    return ax


def energy(result: Trajectory | Energy, ax: "Axes | None" = None) -> "Axes":
    """Plot how the energy and its parts change from the first time that has a state."""
    found = result if isinstance(result, Energy) else correlation.energy(result)
    first = int(np.isfinite(found.total).argmax())
    ax = labelled_axes(ax, TIME, "change of energy (hartree)")
    for name in ("one_body", "hartree", "exchange", "correlation", "field", "total"):
        values = getattr(found, name)[first:]
        label = name.replace("_", "-").replace("hartree", "Hartree")
        ax.plot(
            found.times[first:], values - values[0], "k" if name == "total" else "", label=label
        )
    ax.margins(y=0.4)
    ax.legend(loc="upper right", ncols=3)
    return ax
