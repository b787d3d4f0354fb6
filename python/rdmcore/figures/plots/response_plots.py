"""Plots of how a system responds to its drive: spectra, and the Kohn-Sham potential."""

import numpy as np

from rdmcore.analysis.kohn_sham import KohnSham, kohn_sham
from rdmcore.analysis.spectra import Spectrum
from rdmcore.base import checks
from rdmcore.figures.plots.axes import Axes, labelled_axes, positive, require_source
from rdmcore.runs.results import Trajectory

_ABSORPTION_RANGE = 5e-3  # A plot reaches out to lines above this share of the strongest.
_HARMONIC_RANGE = 1e-10  # The same on the logarithmic scale of harmonics.
_FEWEST_POINTS = 64
_MOST_ODD_TICKS = 32  # Below this order, each odd harmonic gets a tick.
_FRAMED_SHARE = 1e-3  # Where the density is below this share of its peak, v_xc may leave the frame.
_FLAT = 1e-6  # A potential that varies by fewer hartree is not zoomed in on.


def spectrum(
    source: Spectrum, fundamental: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot a spectrum against the photon's energy, or against the order of a `fundamental` ω.

    `spectrum(source, source.fundamental)` plots harmonics in orders of the run's own field. The
    plot ends after the last line, and the run's error is shaded where it comes into view.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> result = rdmcore.tdci(system, rdmcore.Kick(1e-4), dt=0.1, steps=2000)
        >>> ax = rdmcore.plot.spectrum(rdmcore.absorption_spectrum(result))
        >>> energies, strengths = ax.lines[0].get_data()
        >>> print(f"{energies[strengths.argmax()]:.0f} eV")
        88 eV
    """
    require_source("source", source, Spectrum, "absorption_spectrum or harmonic_spectrum")
    harmonic = source.kind == "harmonic"
    ylabel = r"$|\ddot\mu(\omega)|^2$ (a.u.)" if harmonic else "dipole strength (1/hartree)"
    if fundamental is None:
        x = source.energy_ev
        ax = labelled_axes(ax, "photon energy (eV)", ylabel)
    else:
        x = source.omega / checks.positive("fundamental", fundamental)
        ax = labelled_axes(ax, r"harmonic order $\omega/\omega_0$", ylabel)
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
        below = -floor if source.kind == "transient" else max(bottom, 0)
        ax.fill_between(x[shown], below, floor, color="0.85", label="the run's error")
        ax.set_ylim(bottom, top)
        ax.legend(loc="upper right")
    if fundamental is not None and 1 < x[shown][-1] < _MOST_ODD_TICKS:
        ax.set_xticks(np.arange(1, x[shown][-1], 2))
    return ax


def xc_potential(
    source: KohnSham | Trajectory, index: int = -1, ax: "Axes | None" = None
) -> "Axes":
    """Plot v_xc and its adiabatic part at one of the times, where valid, over the density.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> ax = rdmcore.plot.xc_potential(result, 60)
        >>> print(ax.get_title())
        $t$ = 3 a.u.
    """
    require_source("source", source, KohnSham | Trajectory, "kohn_sham, tdci or propagate")
    index = checks.integer("index", index)
    exact = source if isinstance(source, KohnSham) else kohn_sham(source)
    adiabatic = exact.adiabatic_xc(index)
    valid = exact.valid[index]
    density = exact.density[index]
    spacing = exact.sites.spacing
    x = exact.positions if spacing else np.arange(float(len(density)))
    ax = labelled_axes(ax, "position (bohr)" if spacing else "site", "potential (hartree)")
    marker = "" if spacing else "o"
    for values, style, label in ((exact.xc[index], "-", "exact"), (adiabatic, "--", "adiabatic")):
        ax.plot(x, np.where(valid, values, np.nan), marker + style, label=rf"{label} $v_{{xc}}$")
    framed = valid & (density > _FRAMED_SHARE * density.max())
    shown = np.append(exact.xc[index][framed], adiabatic[framed])
    if shown.size and np.ptp(shown) > _FLAT:
        ax.set_ylim(shown.min() - 0.1 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown))
    ax.set_title(f"$t$ = {exact.times[index]:.4g} a.u.")

    behind = ax.twinx()
    heights = density / (spacing or 1.0)
    shade = behind.fill_between(x, heights, step=None if spacing else "mid", color="0.85")
    shade.set_label("density")
    behind.set_ylabel("density (per bohr)" if spacing else "electrons")
    behind.set_ylim(0, 1.4 * heights.max())
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.legend(handles=[*ax.lines, shade], loc="lower left", fontsize="small")
    return ax
