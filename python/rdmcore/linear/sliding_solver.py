"""Hands the windows of a general linear system to the compiled window solver.

The solver slides over blocks that are each built once, R Φ(t) with Φ the product of the A since
some time. That moves each window's unknowns from its oldest time to that one, which changes no
prediction if Φ is unitary, or if it is well conditioned and nothing is truncated. Elsewhere each
window is factored in its own frame. A constant A has one factor for all.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from rdmcore import _core
from rdmcore.base.execution import core_execution
from rdmcore.base.progress import Progress
from rdmcore.base.types import Array, RealArray
from rdmcore.linear.linear_system import LinearSystem
from rdmcore.window.segment import COLUMNS, DATA, NOISE, PROBES, Segment

_UNITARY = 1e-8  # The largest ‖Φ†Φ − I‖ of a frame in which even a truncated fit is the same.
_STRETCH = 3.0  # The most by which any other frame may lengthen or shorten a vector.
_SEGMENT_SPANS = 6  # Each segment builds its first window again, which this many make cheap.
_SEGMENT_ENTRIES = 2**22


class _Frame(NamedTuple):
    """R Φ and the probes' states, at each time from the one at which Φ = I."""

    blocks: Array
    probes: Array
    unitary: bool


def _exponents(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    exponents: Array = np.frexp(np.abs(values).max(axis=axis))[1]
    return exponents


class Solver:
    """Predicts y, two random states whose trajectories are known, and a history of noise.

    Attributes:
        values: `(steps + 1, m, COLUMNS)`, complex.
        truth: `(steps + 1, m, 2)`, what the probes' columns should be.
        is_complex: Whether anything that the run has met is complex.
    """

    def __init__(self, system: LinearSystem, history: Array, steps: int, r_tol: float) -> None:
        self._system, self._layout, self._r_tol = system, system.layout, r_tol
        self._execution, self._step, self._end = core_execution(1), len(history), steps + 1
        self.is_complex = np.iscomplexobj(history)
        self.residual, self.condition = np.full((2, steps + 1), np.nan)
        self.rank = np.full(steps + 1, -1)

        (rows, size), random = system.r.shape, np.random.default_rng(0)
        window = slice(self._step - self._layout.span, self._step)
        self.values = np.zeros((steps + 1, rows, COLUMNS), dtype=np.complex128)
        self.truth = np.zeros((steps + 1, rows, 2), dtype=np.complex128)
        self.values[: self._step, :, DATA] = history
        self.values[window, :, NOISE] = random.standard_normal((self._layout.span, rows))
        probes = [random.standard_normal((size, 2))]
        for step in range(window.start, window.stop - 1):
            probes.append(system.a(step) @ probes[-1])
        self._probes = np.array(probes)  # At each time of the next window.
        self.values[window, :, PROBES] = self.truth[window] = system.r @ self._probes

    def run(self) -> None:
        """Fill the values and the diagnostics."""
        with Progress(self._end) as bar:
            while self._step < self._end:
                if self._system.constant:
                    self._in_own_frames(self._end, bar)
                elif not self._slide():
                    count = max(self._system.batch, self._layout.span)
                    self._in_own_frames(min(self._step + count, self._end), bar)
                bar.reach(self._step)

    def _real_blocks(self, blocks: Array) -> RealArray:
        """Return `(..., m, n)` as real matrices that act on real and imaginary parts."""
        self.is_complex = self.is_complex or np.iscomplexobj(blocks)
        if not self.is_complex:
            return blocks
        return np.block([[blocks.real, -blocks.imag], [blocks.imag, blocks.real]])

    def _real_values(self, values: Array) -> RealArray:
        return np.concatenate([values.real, values.imag], -2) if self.is_complex else values.real

    def _record(self, steps: int | slice, predicted: RealArray, *diagnostics: Any) -> None:
        rows = self.values.shape[1]
        self.values[steps].real = predicted[..., :rows, :]
        if self.is_complex:
            self.values[steps].imag = predicted[..., rows:, :]
        self.residual[steps], self.condition[steps], rank = diagnostics
        self.rank[steps] = rank // (1 + self.is_complex)

    def _frame(self, times: int) -> _Frame:
        """Follow Φ from the next window's oldest time, for so many times or until it is unsafe."""
        r, oldest = self._system.r, self._step - self._layout.span
        size, unitary = r.shape[1], True
        identity = np.eye(size)
        moved = np.hstack([identity, self._probes[0]])
        blocks, probes = [r], [self._probes[0]]
        for step in range(oldest, oldest + times - 1):
            moved = self._system.a(step) @ moved
            product = moved[:, :size]
            gram = product.conj().T @ product
            if not (distance := np.linalg.norm(gram - identity)) < 1 - _STRETCH**-2:
                squares = np.linalg.eigvalsh(gram) if distance < size * _STRETCH**2 else [0.0]
                if squares[0] < _STRETCH**-2 or squares[-1] > _STRETCH**2:
                    break
            unitary = unitary and bool(distance < _UNITARY)
            blocks.append(r @ product)
            probes.append(moved[:, size:].copy())
        return _Frame(np.array(blocks), np.array(probes), unitary)

    def _slide(self) -> bool:
        """Predict a segment in one frame, and tell whether that was safe."""
        span, (rows, size) = self._layout.span, self._system.r.shape
        wanted = min(max(_SEGMENT_SPANS * span, 256), max(_SEGMENT_ENTRIES // (rows * size), span))
        wanted = min(wanted, self._end - self._step)
        frame = self._frame(span + wanted)
        count = len(frame.blocks) - span
        if count < min(span // 2 + 1, wanted):
            return False
        if not frame.unitary and 0 <= self.rank[self._step - 1] < size:
            return False

        blocks = self._real_blocks(frame.blocks)
        window = self._real_values(self.values[self._step - span : self._step])
        values, exponents = np.zeros((*blocks.shape[:2], COLUMNS)), _exponents(window, (0, 1))
        values[:span] = np.ldexp(window, -exponents)
        no_probes = np.zeros((blocks.shape[2], COLUMNS))
        segment = Segment(self._layout, blocks.shape[1], self._r_tol, values, no_probes, False)
        found = _core.run_stored(segment, np.ldexp(blocks, -_exponents(blocks)), self._execution)
        margin = 10 * _STRETCH**2 * self._r_tol  # The condition is itself an estimate.
        whole = found["rank"].min() == blocks.shape[2] and margin * found["condition"].max() < 1
        if not (frame.unitary or whole):
            return False

        steps = slice(self._step, self._step + count)
        residual = np.ldexp(found["residual"], exponents[DATA])
        predicted = np.ldexp(values[span:], exponents)
        self._record(steps, predicted, residual, found["condition"], found["rank"])
        self.truth[steps] = self._system.r @ frame.probes[span:]
        self._step, self._probes = steps.stop, frame.probes[count:]
        return True

    def _in_own_frames(self, end: int, bar: Progress) -> None:
        """Predict up to `end`, with the unknowns of each window at its oldest time."""
        probes, factored, lags = deque(self._probes, self._layout.span), None, self._layout.lags
        for step, blocks in enumerate(self._system.windows(self._step, end - 1), self._step):
            if blocks is not factored:
                real, factored = self._real_blocks(blocks), blocks
                real = np.ldexp(real, -_exponents(real[1:]))
                matrix = real[1:].reshape(-1, real.shape[2])
                factor = _core.DenseSolver(matrix, self._r_tol, self._execution)
            window = self._real_values(self.values[step - lags]).reshape(-1, COLUMNS)
            exponents = _exponents(window, axis=0)
            solution, residual = factor.solve(np.ldexp(window, -exponents))
            predicted = np.ldexp(real[0] @ solution, exponents)
            residual = np.ldexp(residual, exponents[DATA])
            self._record(step, predicted, residual, factor.condition, factor.rank)
            probes.append(self._system.a(step - 1) @ probes[-1])
            self.truth[step] = self._system.r @ probes[-1]
            bar.reach(step)
        self._step, self._probes = end, np.array(probes)
