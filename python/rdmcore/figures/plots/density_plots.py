"""The density of a lattice or a grid, over space and time."""

import numpy as np

from rdmcore.analysis import observables
from rdmcore.base import checks
from rdmcore.figures.plots.axes import TIME, Axes, labelled_axes
from rdmcore.runs.results import Trajectory

_DECADES = 8  # The range of a logarithmic scale, below the initial peak.


def density(
    result: Trajectory, ax: "Axes | None" = None, *, change: bool = False, log: bool = False
) -> "Axes":
    """Plot the density against time and position: per bohr on a grid, per site on a lattice.

    Args:
        change: Plot n(t) − n(0), which shows a weak response.
        log: Use a logarithmic scale, which shows what leaves an atom.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> ax = rdmcore.plot.density(result, change=True)
        >>> print(f"{ax.collections[0].get_array().max():.4f}")
        0.1968
    """
    from matplotlib.colors import CenteredNorm, LogNorm, Normalize

    checks.boolean("change", change)
    checks.boolean("log", log)
    if change and log:
        raise ValueError("give change or log, not both: a change has either sign")
    values = observables.density(result)
    orbitals = result.system.orbitals
    if orbitals.spacing is not None and orbitals.positions is not None:
        ax = labelled_axes(ax, TIME, "z (bohr)")
        places = orbitals.positions[:, 2]
        values = values / orbitals.spacing
        label = "density (electrons / bohr)"
    else:
        ax = labelled_axes(ax, TIME, "site")
        ax.locator_params("y", integer=True)
        places = np.arange(values.shape[1], dtype=float)
        label = "density (electrons)"
    norm = Normalize()
    if change:
        values = values - values[0]
        norm = CenteredNorm()
        label = f"change of {label}"
    elif log:
        least = values[0].max() * 10.0**-_DECADES
        values = values.clip(min=least)
        norm = LogNorm(least, values[0].max())
    colours = "RdBu_r" if change else "magma"
    mesh = ax.pcolormesh(result.times, places, values.T, norm=norm, cmap=colours, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax
