"""Plots of a result against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.analysis import error_measures, observables
from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.figures.plots.axes import MOST_LINES, TIME, labelled_axes, positive
from rdmcore.runs.results import Propagation, Trajectory, require_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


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
    """Plot the electronic dipole, by default along the field's main axis.

    The field and the strength of each `Potential` have their own scale, on the right.
    """
    moment, field, kicks = observables.dipole(result), result.field, result.drive.kicks
    sizes = np.abs(np.vstack([field, kicks[:, 1:4]])).max(axis=0)
    if not sizes.any():
        sizes = np.nan_to_num(np.ptp(moment, axis=0))
    name = "zyx"[sizes[::-1].argmax()] if axis is None else checks.choice("axis", axis, "xyz")
    ax = labelled_axes(ax, TIME, "dipole (a.u.)")
    handles = ax.plot(result.times, moment[:, "xyz".index(name)], label=rf"dipole $\mu_{name}$")
    terms = {f"field $E_{name}$": field[:, "xyz".index(name)]}
    terms |= {f"potential $f_{{{q}}}$": f for q, f in enumerate(result.strengths.T[:MOST_LINES], 1)}
    handles += _drive(ax, result.times, {label: f for label, f in terms.items() if f.any()})
    marks = [
        ax.axvline(step * result.dt, color="0.45", ls=":", label="kick") for step in kicks[:, 0]
    ]
    ax.margins(y=0.18)
    ax.legend(
        handles=handles + marks[:1], loc="upper right", ncols=4, fontsize="small", columnspacing=1
    )
    return ax


def _drive(ax: "Axes", times: RealArray, terms: dict[str, RealArray]) -> "list[Line2D]":
    """Plot a drive's terms behind `ax`. One that is far weaker than another is magnified."""
    if not terms:
        return []
    right = ax.twinx()
    kinds = dict.fromkeys(label.split()[0] for label in terms)
    right.set_ylabel(f"{', '.join(kinds)} (a.u.)")
    largest = max(np.abs(values).max() for values in terms.values())
    for number, (label, values) in enumerate(terms.items()):
        power = int(np.log10(largest) - np.log10(np.abs(values).max()))
        text = label + rf" $\times 10^{{{power}}}$" * (power > 0)
        colour = f"C{number}" if number else "0.6"
        right.plot(times, values * 10.0 ** min(power, 300), color=colour, lw=1, label=text)
    right.margins(y=0.18)
    right.set_zorder(ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    if right.figure.canvas.manager is not None:
        right.figure.sca(ax)  # So that pyplot's next command goes to the dipole's axes.
    return list(right.lines)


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
        values = positive(error_measures.mae(result, exact))
        ax.semilogy(result.times[computed], values[computed], lw=1, label="against TDCI")
    if isinstance(result, Propagation):
        ax.semilogy(
            result.times, positive(result.error_estimate), "C1", lw=1, label="estimate", zorder=1
        )
    ax.legend(loc="lower right", ncols=2)
    return ax
