"""y(t) from its own past, for any invertible A(t)."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.resources import require_memory, single_threaded_blas
from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.linear.linear_system import LinearSystem, Matrices
from rdmcore.linear.sliding_solver import Solver
from rdmcore.storage import hdf5, kinds
from rdmcore.window.estimate import estimated_error, history_noise
from rdmcore.window.layout import Layout, checked_layout, checked_r_tol, first_computed_step
from rdmcore.window.segment import DATA, NOISE, PROBES


@dataclass(frozen=True, eq=False, repr=False)
class LinearPropagation(Summarised):
    """The result of `linear.propagate`. Diagnostics are NaN (rank −1) before `start`.

    Attributes:
        y: `(steps + 1, m)`, real if everything given is.
        residual, rank, condition: As in `Propagation`, for z at the window's oldest time. For a
            varying A that is nearly unitary, `condition` is that of a nearby frame.
        error_estimate: The estimated error of y, relative to its largest norm so far.
    """

    y: Array
    start: int
    delay: int
    stride: int
    residual: RealArray
    rank: IntArray
    condition: RealArray
    error_estimate: RealArray

    @property
    def times(self) -> IntArray:
        """The steps."""
        return np.arange(len(self.y))

    def save(self, path: str | Path) -> None:
        """Write the result to an HDF5 file, which `rdmcore.load` reads. A and R are not in it."""
        hdf5.save(path, "linear_propagation", vars(self))

    @classmethod
    def from_tree(cls, tree: hdf5.Tree) -> Self:
        """Return a stored result."""
        return cls(**{field.name: tree[field.name] for field in fields(cls)})

    def summary(self) -> dict[str, str]:
        return {
            "steps": f"{len(self.y) - 1:,} of {self.y.shape[1]} observables",
            "window": f"delay {self.delay}, stride {self.stride}, from step {self.start}",
            "estimated error": f"{self.error_estimate[self.start :].max():.1e}",
        }


kinds.register_tree("linear_propagation", LinearPropagation.from_tree)


def propagate(
    a: Matrices,
    r: ArrayLike,
    history: ArrayLike,
    *,
    steps: int,
    delay: int,
    stride: int = 1,
    lags: str = "aligned",
    r_tol: float = 1e-12,
    tolerance: float = 1e-6,
) -> LinearPropagation:
    """y(t) = R A(t − 1) ⋯ M(t)⁺ [y(t − lag₀); …; y(t − lag_ℓ)], for z(t + 1) = A(t) z(t), y = R z.

    Args:
        a: One invertible matrix `(n, n)`, one for each step, or a function of the step.
        r: `(m, n)`.
        history: y at steps 0, 1, …; the run starts after its last entry.
        steps, delay, stride, lags, r_tol: As in `rdmcore.propagate`.
        tolerance: Warn when the estimated relative error exceeds this.
    """
    layout = checked_layout(delay, stride, lags)
    steps, r_tol = checks.integer("steps", steps, minimum=1), checked_r_tol(r_tol)
    tolerance = checks.tolerance(tolerance)
    system = LinearSystem(a, r, steps, layout)
    given, rows = checks.array("history", history), len(system.r)
    given = given[:, None] if given.ndim == 1 and rows == 1 else given
    if given.ndim != 2 or given.shape[1] != rows:
        raise ValueError(f"history must have shape (steps, {rows}), got {given.shape}")
    start = first_computed_step(layout, steps, len(given))
    require_memory(128.0 * steps * rows, f"a result of {steps:,} steps", "reduce steps")
    with single_threaded_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        result = _run(system, given, steps, r_tol)

    worst = result.error_estimate[start:].max()
    if worst > tolerance:
        lowest = result.rank[start:].min()
        advice = "Increase the delay or the stride" + (
            "" if layout.aligned else ', or use lags="aligned"'
        )
        warn(
            f"the estimated relative error reaches {worst:.1e}, above {tolerance:.1e}: the "
            f"window's rank is {lowest} of {system.r.shape[1]}, its condition number "
            f"{result.condition[start:].max():.1e} and the history's misfit "
            f"{result.residual[start:][: layout.span].max():.1e}. {advice}"
        )
    return result


def _run(system: LinearSystem, history: Array, steps: int, r_tol: float) -> LinearPropagation:
    solver, layout = Solver(system, history, steps, r_tol), system.layout
    solver.run()
    y = solver.values[:, :, DATA]
    return LinearPropagation(
        (y if solver.is_complex else y.real).copy(),
        len(history),
        layout.blocks - 1,
        layout.stride,
        solver.residual,
        solver.rank,
        solver.condition,
        _relative_errors(solver, len(history), layout),
    )


def _relative_errors(solver: Solver, start: int, layout: Layout) -> RealArray:
    """Estimate the error of y's entries, relative to the largest so far."""

    def peak(series: Array) -> RealArray:
        return np.maximum.accumulate(np.abs(series).max(axis=1)).clip(1e-300)

    values, truth, rows = solver.values, solver.truth, solver.values.shape[1]
    noise = history_noise(solver.residual[start:], solver.rank[start:], layout, rows)
    size = peak(values[:, :, DATA])
    errors = estimated_error(
        (np.abs(values[:, :, PROBES] - truth).max(axis=1) / peak(truth)).max(axis=1),
        noise * np.abs(values[:, :, NOISE]).max(axis=1) / size,
        solver.residual / math.sqrt(rows) / size,
        layout,
    )
    errors[~np.isfinite(values[:, :, DATA]).all(axis=1)] = np.inf
    errors[:start] = np.nan
    return errors
