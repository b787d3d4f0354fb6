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
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.linear.linear_system import LinearSystem, Matrices
from rdmcore.linear.sliding_solver import SlidingSolver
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
        """Write the result to an HDF5 file, which `rdmcore.load` reads. A and R are not in it.

        Examples:
            >>> import rdmcore
            >>> rdmcore.linear.propagate([[0.5]], [[1]], [8.0], steps=3, delay=0).save("decay.h5")
            >>> print(rdmcore.load("decay.h5").y.ravel().round(4))
            [8. 4. 2. 1.]
        """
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

    The values in the brackets are the window. M(t) takes z at the window's oldest time to them, and
    M⁺ is its pseudoinverse. So y is continued from its own past, and z is never given.

    Args:
        a: One invertible matrix `(n, n)`, one for each step, or a function of the step.
        r: `(m, n)`.
        history: `(count, m)`, y at steps 0, 1, …; the run starts after its last entry.
        steps, delay, stride, lags, r_tol: As in `rdmcore.propagate`.
        tolerance: Warn when the estimated relative error exceeds this.

    Examples:
        One coordinate of a point that turns in a plane, from its first two values:

        >>> import numpy as np
        >>> import rdmcore
        >>> rotation = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
        >>> history = np.cos([0.0, 0.3])
        >>> result = rdmcore.linear.propagate(rotation, [[1, 0]], history, steps=10, delay=1)
        >>> print(f"{result.y[10, 0]:.4f} {np.cos(3.0):.4f}")
        -0.9900 -0.9900
    """
    layout = checked_layout(delay, stride, lags)
    steps = checks.integer("steps", steps, minimum=1)
    r_tol = checked_r_tol(r_tol)
    tolerance = checks.tolerance(tolerance)
    system = LinearSystem(a, r, steps, layout)
    rows = len(system.r)
    given = checks.array("history", history)
    given = given[:, None] if given.ndim == 1 and rows == 1 else given
    if given.ndim != 2 or given.shape[1] != rows:
        raise ValueError(f"history must have shape (steps, {rows}), got {given.shape}")
    start = first_computed_step(layout, steps, len(given))
    require_memory(128.0 * steps * rows, f"a result of {steps:,} steps", "reduce steps")
    with single_threaded_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        solver = SlidingSolver(system, given, steps, r_tol)
        solver.run()
        errors = _relative_errors(solver, start, layout)

    worst = errors[start:].max()
    if worst > tolerance:
        other_lags = "" if layout.aligned else ', or use lags="aligned"'
        warn(
            f"the estimated relative error reaches {worst:.1e}, above {tolerance:.1e}: the "
            f"window's rank is {solver.rank[start:].min()} of {system.r.shape[1]}, its condition "
            f"number {solver.condition[start:].max():.1e} and the history's misfit "
            f"{solver.residual[start:][: layout.span].max():.1e}. "
            f"Increase the delay or the stride{other_lags}"
        )
    y = solver.values[:, :, DATA] if solver.is_complex else solver.values[:, :, DATA].real
    diagnostics = (solver.residual, solver.rank, solver.condition, errors)
    return LinearPropagation(y.copy(), start, layout.blocks - 1, layout.stride, *diagnostics)


def _relative_errors(solver: SlidingSolver, start: int, layout: Layout) -> RealArray:
    """Estimate the error of y's entries, relative to the largest so far."""

    def peak(series: Array) -> RealArray:
        return np.maximum.accumulate(np.abs(series).max(axis=1)).clip(TINY)

    values = solver.values
    rows = values.shape[1]
    noise = history_noise(solver.residual[start:], solver.rank[start:], layout, rows)
    size = peak(values[:, :, DATA])
    errors = estimated_error(
        (np.abs(values[:, :, PROBES] - solver.truth).max(axis=1) / peak(solver.truth)).max(axis=1),
        noise * np.abs(values[:, :, NOISE]).max(axis=1) / size,
        solver.residual / math.sqrt(rows) / size,
        layout,
    )
    errors[~np.isfinite(values[:, :, DATA]).all(axis=1)] = np.inf
    errors[:start] = np.nan
    return errors
