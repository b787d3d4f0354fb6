"""Plots of a molecule's memory: the error of its forecast, and the forecast's kernel."""

import numpy as np

from rdmcore.figures.plots.axes import MEMORY, Axes, as_text, labelled_axes, positive
from rdmcore.memory.measure.curve import MemoryCurve
from rdmcore.memory.measure.forecast_kernel import ForecastKernel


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
    unit = "electrons" if curve.observables is None else "units of the observables"
    ax = labelled_axes(ax, MEMORY, rf"forecast error $\varepsilon$ ({unit})")
    order = np.argsort(curve.memories)
    memories = curve.memories[order]
    name = "forecast error" if label is None else as_text(label)
    (line,) = ax.plot(memories, positive(curve.errors[order]), ".-", label=name)
    floor = "noise floor" if label is None else None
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
    ax = labelled_axes(ax, "lag (a.u.)", r"$\|S\|_F$ (per a.u.)")
    lags = np.linspace(0, kernel.memory, 400)
    ax.semilogy(lags, positive(kernel.norms(lags, ahead)))
    return ax
