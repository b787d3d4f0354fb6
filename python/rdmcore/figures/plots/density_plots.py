"""The density of a lattice or a grid, over space and time."""

from typing import TYPE_CHECKING

import numpy as np

from rdmcore.analysis import observables
from rdmcore.base import checks
from rdmcore.figures.plots.axes import TIME, labelled_axes
from rdmcore.runs.results import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECADES = 8


def density(
    result: Trajectory, ax: "Axes | None" = None, *, change: bool = False, log: bool = False
) -> "Axes":
    """Plot the density against time and position: per bohr on a grid, per site on a lattice.

    Args:
        change: Plot n(t) − n(0), which shows a weak response.
        log: Use a logarithmic scale, which shows what leaves an atom.
    """
    from matplotlib.colors import CenteredNorm, LogNorm, Normalize

    if checks.boolean("change", change) & checks.boolean("log", log):
        raise ValueError("give change or log, not both: a change has either sign")
    values, orbitals = observables.density(result), result.system.orbitals
    places, place, unit = np.arange(values.shape[1], dtype=float), "site", "electrons"
    if orbitals.spacing is not None and orbitals.positions is not None:
        places, place, unit = orbitals.positions[:, 2], "z (bohr)", "electrons / bohr"
        values = values / orbitals.spacing
    ax, norm = labelled_axes(ax, TIME, place), Normalize()
    if change:
        values, norm = values - values[0], CenteredNorm()
    elif log:
        largest = values[0].max()
        least = largest * 10.0**-_DECADES
        values, norm = values.clip(min=least), LogNorm(least, largest)
    if orbitals.spacing is None:
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    colours = "RdBu_r" if change else "magma"
    mesh = ax.pcolormesh(result.times, places, values.T, norm=norm, cmap=colours, rasterized=True)
    ax.figure.colorbar(
        mesh, ax=ax, label=f"{'change of density' if change else 'density'} ({unit})"
    )
    return ax
