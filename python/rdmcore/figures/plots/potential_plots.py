"""Plots of the exact Kohn-Sham potential."""

import numpy as np

from rdmcore.analysis.kohn_sham import KohnSham, kohn_sham
from rdmcore.figures.plots.axes import Axes, labelled_axes
from rdmcore.runs.results import Trajectory

_FRAMED_SHARE = 1e-3  # Where the density is below this share of its peak, v_xc may leave the frame.
_FLAT = 1e-6  # A potential that varies by fewer hartree is not zoomed in on.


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
