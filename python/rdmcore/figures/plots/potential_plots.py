"""Plots of the exact Kohn-Sham potential."""

from typing import TYPE_CHECKING

import numpy as np

from rdmcore.analysis.kohn_sham import KohnSham, kohn_sham
from rdmcore.figures.plots.axes import labelled_axes
from rdmcore.runs.results import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Where the density is below this share of its peak, v_xc may leave the frame.
_FRAMED_SHARE = 1e-3


def xc_potential(
    source: KohnSham | Trajectory, index: int = -1, ax: "Axes | None" = None
) -> "Axes":
    """Plot v_xc and its adiabatic part at one of the times, where valid, over the density."""
    exact = source if isinstance(source, KohnSham) else kohn_sham(source)
    adiabatic, x, spacing = exact.adiabatic_xc(index), exact.positions, exact.sites.spacing
    valid, density = exact.valid[index], exact.density[index]
    if spacing is None:
        x = np.arange(float(len(x)))
    ax = labelled_axes(ax, "position (bohr)" if spacing else "site", "potential (hartree)")
    marker = "" if spacing else "o"
    for values, style, label in ((exact.xc[index], "-", "exact"), (adiabatic, "--", "adiabatic")):
        ax.plot(x, np.where(valid, values, np.nan), marker + style, label=rf"{label} $v_{{xc}}$")
    framed = valid & (density > _FRAMED_SHARE * density.max())
    shown = np.append(exact.xc[index][framed], adiabatic[framed])
    if shown.size and np.ptp(shown) > 1e-6:
        ax.set_ylim(shown.min() - 0.1 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown))
    ax.set_title(f"$t$ = {exact.times[index]:.4g} a.u.")

    behind = ax.twinx()
    heights = density / (spacing or 1.0)
    shade = behind.fill_between(x, heights, step=None if spacing else "mid", color="0.85")
    shade.set_label("density")
    behind.set(
        ylabel="density (per bohr)" if spacing else "electrons", ylim=(0, 1.4 * heights.max())
    )
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.legend(handles=[*ax.lines, shade], loc="lower left", fontsize="small")
    return ax
