"""Plots of spectra."""

from typing import TYPE_CHECKING

import numpy as np

from rdmcore.analysis.plots.axes import labelled_axes, positive
from rdmcore.analysis.spectra import Spectrum
from rdmcore.base import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spectrum(
    source: Spectrum, fundamental: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot a spectrum against the photon's energy, or against the order of a `fundamental` ω."""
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
    visible = np.flatnonzero(
        source.intensity >= (1e-7 if harmonic else 5e-3) * source.intensity.max()
    )
    shown = slice(int(1.15 * visible.max(initial=0)) + 2)
    if harmonic:
        ax.semilogy(x[shown], positive(source.intensity[shown]), lw=1)
    else:
        ax.plot(x[shown], source.intensity[shown], lw=1.2)
    return ax
