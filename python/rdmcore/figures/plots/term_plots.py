"""Plots of the terms of dQ/dt, and of the energy."""

import numpy as np

from rdmcore.analysis.correlation import Energy, EquationOfMotion, equation_of_motion
from rdmcore.analysis.correlation import energy as energy_of
from rdmcore.base import checks
from rdmcore.figures.plots.axes import TIME, Axes, labelled_axes
from rdmcore.runs.results import Trajectory


def terms(
    result: Trajectory | EquationOfMotion,
    entry: tuple[int, int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the terms of dQ/dt and their sum: their norms, or one entry's real and imaginary parts.

    An imaginary part is dashed.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> ax = rdmcore.plot.terms(result)
        >>> print([line.get_label() for line in ax.lines])
        ['one-body', 'mean field', 'correlation', 'sum']
    """
    found = result if isinstance(result, EquationOfMotion) else equation_of_motion(result)
    size = found.one_body.shape[1]
    if entry is not None and (
        np.shape(entry) != (2,) or not all(0 <= checks.integer("entry", i) < size for i in entry)
    ):
        raise ValueError(f"entry must be a pair of orbitals in 0..{size - 1}, got {entry!r}")
    name = r"$\Vert dQ/dt\Vert$" if entry is None else f"$dQ_{{{entry[0]},{entry[1]}}}/dt$"
    ax = labelled_axes(ax, TIME, f"{name} (a.u.)")
    for label, values, style in (
        ("one-body", found.one_body, {"color": "C0"}),
        ("mean field", found.mean_field, {"color": "C1"}),
        ("correlation", found.correlation, {"color": "C3"}),
        ("sum", found.total, {"color": "0.3", "lw": 0.8}),
    ):
        shown = np.linalg.norm(values, axis=(1, 2)) if entry is None else values[:, *entry]
        ax.plot(found.times, shown.real, label=label, **style)
        if entry is not None and entry[0] != entry[1]:
            ax.plot(found.times, shown.imag, "--", **style)
    ax.margins(y=0.25)
    ax.legend(loc="upper right", ncols=4)
    return ax


def energy(result: Trajectory | Energy, ax: "Axes | None" = None) -> "Axes":
    """Plot how the energy and its parts change from the first time that has a state.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200, keep_state=True)
        >>> total = rdmcore.plot.energy(result).lines[-1]
        >>> print(f"{total.get_ydata()[-1]:.4f} hartree absorbed")
        0.0712 hartree absorbed
    """
    found = result if isinstance(result, Energy) else energy_of(result)
    first = int(np.isfinite(found.total).argmax())
    ax = labelled_axes(ax, TIME, "change of energy (hartree)")
    for name in ("one_body", "hartree", "exchange", "correlation", "field", "total"):
        values = getattr(found, name)[first:]
        label = name.replace("_", "-").replace("hartree", "Hartree")
        colour = "k" if name == "total" else None
        ax.plot(found.times[first:], values - values[0], color=colour, label=label)
    ax.margins(y=0.4)
    ax.legend(loc="upper right", ncols=3)
    return ax
