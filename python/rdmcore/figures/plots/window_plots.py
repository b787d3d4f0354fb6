"""Plots of windows: their error, their rank and their kernels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rdmcore.base import checks
from rdmcore.figures.plots import sweep_plots
from rdmcore.figures.plots.axes import MEMORY, labelled_axes, positive
from rdmcore.memory.choice import MemoryChoice
from rdmcore.window.kernel import MemoryKernel
from rdmcore.window.rank import RankProfile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def error_against_memory(
    source: sweep_plots.Scan | MemoryChoice, ax: "Axes | None" = None
) -> "Axes":
    """Plot a sweep's largest MAE, a line for each setting but the delay, or a choice's evidence.

    A sweep that varies neither delay nor stride is plotted against the axis that it does vary.
    """
    if isinstance(source, MemoryChoice):
        ax = labelled_axes(ax, MEMORY, sweep_plots.QUANTITIES["max_mae"])
        ax.loglog(source.memories, positive(source.errors), "o-", label="predicted error")
        ax.loglog(source.memories, positive(source.unseen), "s", mfc="none", label="unseen part")
        ax.axhline(source.tolerance, color="0.45", ls="--", label="tolerance")
        ax.axvline(source.memory, color="0.45", ls=":", label="chosen")
        ax.legend()
        return ax
    coords, arrays = dict(source.coords), source.arrays()
    windows = [name for name in ("delay", "stride") if len(coords.get(name, ())) > 1]
    if not windows or "max_mae" not in arrays:
        return sweep_plots.sweep(source, "max_mae", ax=ax)
    ax = labelled_axes(ax, MEMORY, sweep_plots.QUANTITIES["max_mae"])
    along = list(coords).index(windows[0])
    memory, error = (np.moveaxis(arrays[name], along, -1) for name in ("memory", "max_mae"))
    del coords[windows[0]]
    for index, label in sweep_plots.lines_over(coords):
        order = np.argsort(memory[index])
        ax.loglog(memory[index][order], positive(error[index][order]), "o-", label=label)
    sweep_plots.add_legend(ax)
    return ax


def memory_evidence(
    choice: MemoryChoice, quantity: str = "noise_gain", ax: "Axes | None" = None
) -> "Axes":
    """Plot `"noise_gain"`, `"unseen"` or `"ranks"` against memory."""
    labels = {
        "noise_gain": "noise gain (MAE per unit of noise)",
        "unseen": "unseen part of $Q$ (electrons)",
        "ranks": f"rank (of {choice.unknowns})",
    }
    ax = labelled_axes(ax, MEMORY, labels[checks.choice("quantity", quantity, labels)])
    ax.plot(choice.memories, positive(getattr(choice, quantity)), "o-")
    ax.set(xscale="log", yscale="linear" if quantity == "ranks" else "log")
    ax.axvline(choice.memory, color="0.45", ls=":", label="chosen")
    ax.legend()
    return ax


def singular_values(
    profile: RankProfile, delays: Sequence[int] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot M's singular values for some delays: by default, six up to the largest."""
    ax = labelled_axes(ax, "index $i$", r"$\sigma_i / \sigma_1$ (dimensionless)")
    chosen: Any = np.unique(np.geomspace(1, len(profile.delays), 6).round().astype(int)) - 1
    for delay in chosen if delays is None else delays:
        values = profile.singular_values[delay]
        label = rf"$\ell$ = {delay}, {profile.memories[delay]:.3g} a.u."
        ax.semilogy(np.arange(1, len(values) + 1), positive(values / values[0]), ".-", label=label)
    ax.axhline(profile.r_tol, color="0.45", ls="--", label="r_tol")
    ax.legend(loc="lower left")
    return ax


def kernel(memory_kernel: MemoryKernel, ax: "Axes | None" = None) -> "Axes":
    """Plot the size of each block of a kernel against its lag."""
    ax = labelled_axes(ax, "lag (a.u.)", r"$\|S_j\|_F$ (dimensionless)")
    ax.semilogy(memory_kernel.lags, positive(memory_kernel.norms), ".-")
    return ax
