"""Plots of memory: curves of error, rank and kernels, for a molecule or for a window."""

from collections.abc import Sequence

import numpy as np

from rdmcore.base import checks
from rdmcore.figures.plots.axes import (
    MEMORY,
    Axes,
    as_text,
    labelled_axes,
    positive,
    require_source,
)
from rdmcore.figures.plots.sweep_plots import QUANTITIES, add_legend, plot_lines, sweep
from rdmcore.memory.choice import MemoryChoice
from rdmcore.memory.measure.curve import MemoryCurve
from rdmcore.memory.measure.forecast_kernel import ForecastKernel
from rdmcore.studies.sweep_result import GridResult
from rdmcore.window.kernel import MemoryKernel
from rdmcore.window.rank import RankProfile


def memory_curve(
    curve: MemoryCurve, ax: "Axes | None" = None, *, label: str | None = None
) -> "Axes":
    """Plot ε against the memory, over its noise floor. Curves that share axes take a `label`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5.0)
        >>> ax = rdmcore.plot.memory_curve(curve, label="U = 2")
        >>> print(f"{ax.lines[0].get_ydata()[0]:.4f}")
        0.5649
    """
    require_source("curve", curve, MemoryCurve, "memory_curve")
    unit = f" ({curve.unit})" if curve.unit else ""
    ax = labelled_axes(ax, MEMORY, rf"error $\varepsilon${unit}")  # It fits a journal's column.
    order = np.argsort(curve.memories)
    memories = curve.memories[order]
    name = "forecast error" if label is None else as_text(label)
    (line,) = ax.plot(memories, positive(curve.errors[order]), ".-", label=name)
    # One entry of the legend stands for the floors of all curves.
    floor = None if "noise floor" in ax.get_legend_handles_labels()[1] else "noise floor"
    ax.plot(memories, positive(curve.floor[order]), ":", color=line.get_color(), label=floor)
    ax.set_yscale("log")
    if memories[-1] > 0:  # Linear near 0, so that ε(0) has a place.
        ax.set_xscale("symlog", linthresh=memories[memories > 0][0], linscale=0.4)
        ax.set_xlim(left=memories[0])
    ax.legend()
    return ax


def forecast_kernel(
    kernel: ForecastKernel, ahead: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the size of a forecast's weights against the lag. By default `ahead` is the horizon.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5.0)
        >>> ax = rdmcore.plot.forecast_kernel(curve.kernel(2.0))
        >>> print(ax.get_xlabel(), "up to", ax.lines[0].get_xdata()[-1])
        lag (a.u.) up to 2.0
    """
    require_source("kernel", kernel, ForecastKernel, "a memory curve's kernel method")
    ax = labelled_axes(ax, "lag (a.u.)", r"$\|S\|_F$ (per a.u.)")
    lags = np.linspace(0, kernel.memory, 400)
    ax.semilogy(lags, positive(kernel.norms(lags, ahead)))
    return ax


def error_against_memory(source: GridResult | MemoryChoice, ax: "Axes | None" = None) -> "Axes":
    """Plot the error against the memory of the window, for a sweep or for `choose_memory`.

    A sweep gives its largest MAE, with a line for each setting of its other axes. If it varies
    neither delay nor stride, it is plotted against the axis that it does vary. A choice gives the
    predicted error of each window that it tried.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> grid = {"delay": [10, 20, 30]}
        >>> errors = rdmcore.sweep(system, pulse, grid=grid, dt=0.05, steps=200, stride=2)
        >>> ax = rdmcore.plot.error_against_memory(errors)
        >>> print([f"{memory:.1f}" for memory in ax.lines[0].get_xdata()])
        ['1.1', '2.1', '3.1']
    """
    require_source("source", source, GridResult | MemoryChoice, "sweep or choose_memory")
    if isinstance(source, MemoryChoice):
        ax = labelled_axes(ax, MEMORY, QUANTITIES["max_mae"])
        ax.loglog(source.memories, positive(source.errors), "o-", label="predicted error")
        ax.loglog(source.memories, positive(source.unseen), "s", mfc="none", label="unseen part")
        ax.axhline(source.tolerance, color="0.45", ls="--", label="tolerance")
        ax.axvline(source.memory, color="0.45", ls=":", label="chosen")
        ax.legend()
        return ax
    coords = dict(source.coords)
    arrays = source.arrays()
    windows = [name for name in ("delay", "stride") if len(coords.get(name, ())) > 1]
    if not windows or "max_mae" not in arrays:
        return sweep(source, "max_mae", ax=ax)
    ax = labelled_axes(ax, MEMORY, QUANTITIES["max_mae"])
    along = list(coords).index(windows[0])
    memory, error = (np.moveaxis(arrays[name], along, -1) for name in ("memory", "max_mae"))
    del coords[windows[0]]
    ax.set(xscale="log", yscale="log")
    plot_lines(ax, coords, memory, positive(error), "o-")
    add_legend(ax)
    return ax


def memory_evidence(
    choice: MemoryChoice, quantity: str = "noise_gain", ax: "Axes | None" = None
) -> "Axes":
    """Plot `"noise_gain"`, `"unseen"` or `"ranks"` against the memory of each window tried.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> choice = rdmcore.choose_memory(system, pulse, dt=0.05, steps=200)
        >>> ax = rdmcore.plot.memory_evidence(choice, "ranks")
        >>> print(ax.get_ylabel())
        rank (of 8)
    """
    require_source("choice", choice, MemoryChoice, "choose_memory")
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
    """Plot the singular values of M, which maps the state to the window of past Q.

    There is a line for each of `delays`: by default, six up to the largest.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> profile = rdmcore.rank_profile(system, pulse, dt=0.05, step=100, delay=20, stride=2)
        >>> ax = rdmcore.plot.singular_values(profile, [5, 20])
        >>> print(f"{ax.lines[1].get_ydata()[1]:.3f}")
        0.932
    """
    require_source("profile", profile, RankProfile, "rank_profile")
    ax = labelled_axes(ax, "index $i$", r"$\sigma_i / \sigma_1$ (dimensionless)")
    if delays is None:
        counts = np.geomspace(1, len(profile.delays), 6)
        delays = sorted({round(count) - 1 for count in counts})
    known = range(-len(profile.delays), len(profile.delays))
    if not np.iterable(delays) or any(checks.integer("delays", d) not in known for d in delays):
        raise ValueError(f"delays must list integers from 0 to {known[-1]}, got {delays!r:.70}")
    for delay in delays:
        values = profile.singular_values[delay]
        label = rf"$\ell$ = {delay}, {profile.memories[delay]:.3g} a.u."
        ax.semilogy(np.arange(1, len(values) + 1), positive(values / values[0]), ".-", label=label)
    ax.axhline(profile.r_tol, color="0.45", ls="--", label="r_tol")
    ax.legend(loc="lower left")
    return ax


def kernel(memory_kernel: MemoryKernel, ax: "Axes | None" = None) -> "Axes":
    """Plot the size of each block of a kernel against its lag.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> kernel = rdmcore.memory_kernel(system, pulse, dt=0.05, step=100, delay=20, stride=2)
        >>> ax = rdmcore.plot.kernel(kernel)
        >>> print(ax.get_xlabel(), f"up to {ax.lines[0].get_xdata().max():.1f}")
        lag (a.u.) up to 2.1
    """
    require_source("memory_kernel", memory_kernel, MemoryKernel, "memory_kernel")
    ax = labelled_axes(ax, "lag (a.u.)", r"$\|S_j\|_F$ (dimensionless)")
    ax.semilogy(memory_kernel.lags, positive(memory_kernel.norms), ".-")
    return ax
