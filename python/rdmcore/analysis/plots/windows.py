"""Plots of windows: their error, their rank and their kernels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rdmcore.analysis.plots.axes import MEMORY, as_text, labelled_axes, positive
from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.memory.choice import MemoryChoice
from rdmcore.window.kernel import MemoryKernel
from rdmcore.window.rank import RankProfile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Scan(Protocol):
    """Errors over a grid, as `sweep` returns them."""

    @property
    def coords(self) -> dict[str, Array]: ...
    @property
    def memory(self) -> RealArray: ...
    @property
    def max_mae(self) -> RealArray: ...


def error_against_memory(source: Scan | MemoryChoice, ax: "Axes | None" = None) -> "Axes":
    """Plot a sweep's largest MAE, a line for each setting but the delay, or a choice's evidence."""
    ax = labelled_axes(ax, MEMORY, "largest MAE of $Q$ (electrons)")
    if isinstance(source, MemoryChoice):
        ax.loglog(source.memories, positive(source.errors), "o-", label="predicted error")
        ax.loglog(source.memories, positive(source.unseen), "s", mfc="none", label="unseen part")
        ax.axhline(source.tolerance, color="0.45", ls="--", label="tolerance")
        ax.axvline(source.memory, color="0.45", ls=":", label="chosen")
    else:
        names = list(source.coords)
        along = next((names.index(name) for name in ("delay", "stride") if name in names), 0)
        memory, error = (
            np.moveaxis(values, along, -1) for values in (source.memory, source.max_mae)
        )
        del names[along]
        for index in np.ndindex(memory.shape[:-1]):
            label = ", ".join(
                f"{name} {source.coords[name][i]}" for name, i in zip(names, index, strict=True)
            )
            order = np.argsort(memory[index])
            ax.loglog(
                memory[index][order], positive(error[index][order]), "o-", label=as_text(label)
            )
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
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
