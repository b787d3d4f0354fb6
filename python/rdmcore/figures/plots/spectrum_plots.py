"""Plots of spectra."""

from typing import TYPE_CHECKING

import numpy as np

from rdmcore.analysis.spectra import Spectrum
from rdmcore.base import checks
from rdmcore.figures.plots.axes import labelled_axes, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The weakest line that a plot reaches out for, as a share of the strongest.
_ABSORPTION_RANGE, _HARMONIC_RANGE = 5e-3, 1e-10
_FEWEST_POINTS = 64
_MOST_ODD_TICKS = 32


def spectrum(
    source: Spectrum, fundamental: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot a spectrum against the photon's energy, or against the order of a `fundamental` ω.

    `spectrum(source, source.fundamental)` plots harmonics in orders of the run's own field. The
    plot ends after the last line, and the run's error is shaded where it comes into view.
    """
    harmonic = source.kind == "harmonic"
    x = (
        source.energy_ev
        if fundamental is None
        else source.omega / checks.positive("fundamental", fundamental)
    )
    ax = labelled_axes(
        ax,
        "photon energy (eV)" if fundamental is None else r"harmonic order $\omega/\omega_0$",
        r"$|\ddot\mu(\omega)|^2$ (a.u.)" if harmonic else "dipole strength (1/hartree)",
    )
    sizes = np.abs(source.trusted if source.trusted.any() else source.intensity)
    lowest = (_HARMONIC_RANGE if harmonic else _ABSORPTION_RANGE) * sizes.max()
    # The wings of a line fall slowly under some windows, so it is the last line that ends a plot.
    rising = np.flatnonzero((sizes[1:] > lowest) & (sizes[1:] > sizes[:-1]))
    last = min(rising.max(initial=0), (source.last_line or np.inf) / source.omega[1])
    shown = slice(max(int(1.15 * last) + 2, _FEWEST_POINTS))
    if harmonic:
        ax.semilogy(x[shown], positive(source.intensity[shown]), lw=1)
        if lowest > 0:
            ax.set_ylim(bottom=max(ax.get_ylim()[0], lowest / 100), top=10 * sizes.max())
    else:
        ax.plot(x[shown], source.intensity[shown], lw=1.2)
    bottom, top = ax.get_ylim()
    if source.floor is not None and source.floor[shown].max() > (bottom if harmonic else top / 200):
        floor = np.minimum(source.floor[shown], top)
        ax.fill_between(x[shown], max(bottom, 0), floor, color="0.85", label="the run's error")
        ax.set_ylim(bottom, top)
        ax.legend(loc="upper right")
    if fundamental is not None and 1 < x[shown][-1] < _MOST_ODD_TICKS:
        ax.set_xticks(np.arange(1, x[shown][-1], 2))
    return ax
