"""y(t) from its own past, for any invertible A(t)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rdmcore import _core
from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.execution import Execution, core_execution
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory, single_threaded_blas
from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.linear.system import LinearSystem, Matrices
from rdmcore.window.layout import Layout, checked_layout, checked_r_tol, first_computed_step
from rdmcore.window.segment import COLUMNS, DATA, NOISE, PROBES


@dataclass(frozen=True, eq=False, repr=False)
class LinearPropagation(Summarised):
    """The result of `linear.propagate`. Diagnostics are NaN (rank −1) before `start`.

    Attributes:
        y: `(steps + 1, m)`, real if everything given is.
        residual, rank, condition: As in `Propagation`, for z at the window's oldest time.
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

    def summary(self) -> dict[str, str]:
        return {
            "steps": f"{len(self.y) - 1:,} of {self.y.shape[1]} observables",
            "window": f"delay {self.delay}, stride {self.stride}, from step {self.start}",
            "estimated error": f"{self.error_estimate[self.start :].max():.1e}",
        }


def _exponents(values: Array, axis: int | None = None) -> Array:
    exponents: Array = np.frexp(np.abs(values).max(axis=axis))[1]
    return exponents


class _Window:
    """One window's matrix, scaled to order one and made real for the compiled solver."""

    def __init__(self, blocks: Array, r_tol: float, execution: Execution) -> None:
        self.blocks, self._complex = blocks, np.iscomplexobj(blocks)
        target, matrix = blocks[0], blocks[1:].reshape(-1, blocks.shape[2])
        if self._complex:
            target, matrix = (
                np.block([[m.real, -m.imag], [m.imag, m.real]]) for m in (target, matrix)
            )
        exponent = _exponents(matrix)
        self._target = np.ldexp(target, -exponent)
        self._solver = _core.DenseSolver(np.ldexp(matrix, -exponent), r_tol, execution)
        self.rank, self.condition = self._solver.rank // (1 + self._complex), self._solver.condition

    def predict(self, window: Array) -> tuple[Array, float]:
        values = window.reshape(-1, COLUMNS)
        values = np.vstack([values.real, values.imag]) if self._complex else values.real
        exponents = _exponents(values, axis=0)
        solution, residual = self._solver.solve(np.ldexp(values, -exponents))
        predicted = np.ldexp(self._target @ solution, exponents)
        if self._complex:
            predicted = predicted[: len(predicted) // 2] + 1j * predicted[len(predicted) // 2 :]
        return predicted, float(np.ldexp(residual, exponents[DATA]))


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
    layout, start, (rows, size) = system.layout, len(history), system.r.shape
    first, random = start - layout.span, np.random.default_rng(0)
    values = np.zeros((steps + 1, rows, COLUMNS), dtype=np.complex128)
    values[:start, :, DATA] = history
    values[first:start, :, NOISE] = random.standard_normal((layout.span, rows))
    truth = np.zeros((steps + 1, rows, 2), dtype=np.complex128)
    probes: Array = random.standard_normal((size, 2))
    for step in range(first, start):
        values[step, :, PROBES] = truth[step] = system.r @ probes
        probes = system.a(step) @ probes

    residual, condition = np.full((2, steps + 1), np.nan)
    rank, lags, execution = np.full(steps + 1, -1), layout.lags, core_execution(1)
    is_complex, blocks_seen, window = np.iscomplexobj(history), None, None
    with Progress(steps) as bar:
        for step, blocks in enumerate(system.windows(start, steps), start):
            if window is None or blocks is not blocks_seen:
                is_complex = is_complex or np.iscomplexobj(blocks)
                window = _Window(blocks + 0j if is_complex else blocks, r_tol, execution)
                blocks_seen = blocks
            values[step], residual[step] = window.predict(values[step - lags])
            rank[step], condition[step] = window.rank, window.condition
            truth[step] = system.r @ probes
            probes = system.a(step) @ probes if step < steps else probes
            bar.reach(step)

    y = values[:, :, DATA] if is_complex else values[:, :, DATA].real
    errors = _error_estimate(values, truth, residual, rank, start, layout)
    return LinearPropagation(
        y.copy(), start, layout.blocks - 1, layout.stride, residual, rank, condition, errors
    )


def _error_estimate(
    values: Array, truth: Array, residual: RealArray, rank: IntArray, start: int, layout: Layout
) -> RealArray:
    """Add the probes' error to the response to as much noise as the history's misfit shows."""

    def peak(series: Array) -> RealArray:
        return np.maximum.accumulate(np.abs(series).max(axis=1)).clip(1e-300)

    opening = slice(start, start + layout.lead)  # These windows hold nothing but the history.
    spare = np.maximum(layout.blocks * values.shape[1] - rank[opening], 1)
    noise = (residual[opening] / np.sqrt(spare)).max()
    from_probes = (np.abs(values[:, :, PROBES] - truth).max(axis=1) / peak(truth)).max(axis=1)
    misfit = residual / math.sqrt(layout.blocks * values.shape[1])
    from_noise = np.maximum(noise * np.abs(values[:, :, NOISE]).max(axis=1), misfit)
    from_noise /= peak(values[:, :, DATA])
    errors: RealArray = np.nan_to_num(2 * (from_probes + from_noise), nan=np.inf, posinf=np.inf)
    errors[~np.isfinite(values[:, :, DATA]).all(axis=1)] = np.inf
    errors[:start] = np.nan
    return errors
