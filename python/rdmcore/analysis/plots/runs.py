"""Plots of a result against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.analysis import errors, observables
from rdmcore.analysis.plots.axes import MOST_LINES, TIME, labelled_axes, positive
from rdmcore.base import checks
from rdmcore.runs.results import Propagation, Trajectory, require_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def entries(
    result: Trajectory, pairs: Sequence[tuple[int, int]] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot entries of Q: by default its diagonal. An imaginary part is dashed."""
    rdm, size = checks.to_host(require_result(result).rdm), result.system.n_orbitals
    ax = labelled_axes(ax, TIME, "entry of $Q$ (electrons)")
    for b, c in pairs or [(i, i) for i in range(min(size, MOST_LINES))]:
        if not (0 <= b < size and 0 <= c < size):
            raise ValueError(f"pairs must index orbitals 0..{size - 1}, got {(b, c)}")
        name = f"$Q_{{{b},{c}}}$"
        (line,) = ax.plot(result.times, rdm[:, b, c].real, label=name if b == c else f"Re {name}")
        if b != c:
            ax.plot(
                result.times, rdm[:, b, c].imag, "--", color=line.get_color(), label=f"Im {name}"
            )
    ax.margins(y=0.15)
    ax.legend(loc="upper right", ncols=min(len(ax.lines), 5))
    return ax


def dipole(result: Trajectory, axis: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the electronic dipole with the field, by default along the field's main axis."""
    moment, field, kicks = observables.dipole(result), result.field, result.drive.kicks
    strengths = np.abs(np.vstack([field, kicks[:, 1:4]])).max(axis=0)
    index = (
        2 - int(strengths[::-1].argmax())
        if axis is None
        else "xyz".index(checks.choice("axis", axis, "xyz"))
    )
    ax = labelled_axes(ax, TIME, "dipole, field (a.u.)")
    ax.plot(result.times, moment[:, index], label=rf"dipole $\mu_{'xyz'[index]}$")
    ax.plot(result.times, field[:, index], color="0.45", lw=1, label=f"field $E_{'xyz'[index]}$")
    for number, step in enumerate(kicks[:, 0]):
        ax.axvline(step * result.dt, color="0.45", ls=":", label=None if number else "kick")
    ax.margins(y=0.18)
    ax.legend(loc="upper right", ncols=3)
    return ax


def occupations(result: Trajectory, ax: "Axes | None" = None) -> "Axes":
    """Plot the largest natural occupations."""
    values = observables.natural_occupations(result)[:, :MOST_LINES]
    ax = labelled_axes(ax, TIME, "natural occupation (electrons)")
    ax.plot(result.times, values, label=[f"$n_{{{i + 1}}}$" for i in range(values.shape[1])])
    ax.margins(y=0.15)
    ax.legend(loc="upper right", ncols=min(values.shape[1], 5))
    return ax


def error(result: Trajectory, exact: Trajectory | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot MAE(t) against `exact`, and the run's own estimate of it."""
    if exact is None and not isinstance(result, Propagation):
        raise ValueError("exact must be given for a result that has no error estimate")
    ax = labelled_axes(ax, TIME, "MAE of $Q$ (electrons)")
    if exact is not None:
        computed = result.times >= getattr(result, "start", 0) * result.dt
        values = positive(errors.mae(result, exact))
        ax.semilogy(result.times[computed], values[computed], lw=1, label="against TDCI")
    if isinstance(result, Propagation):
        ax.semilogy(
            result.times, positive(result.error_estimate), "C1", lw=1, label="estimate", zorder=1
        )
    ax.legend(loc="lower right", ncols=2)
    return ax
