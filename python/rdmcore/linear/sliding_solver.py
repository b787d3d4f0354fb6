"""Hands the windows of a general linear system to the compiled window solver.

The unknown of a window is z at its oldest time. Neighbouring windows can share their blocks R Φ(t)
if they all solve for z at one earlier time instead, where Φ is the product of the A since then.
That is a shared frame. It changes no prediction if Φ is unitary, or if Φ is well conditioned and
no singular value is dropped. Elsewhere, each window is factored in a frame of its own. For a
constant A, one factorisation serves all windows.
"""

from collections import deque

import numpy as np

from rdmcore import _core
from rdmcore.base.execution import core_execution
from rdmcore.base.progress import Progress
from rdmcore.base.types import Array, RealArray, Shape
from rdmcore.linear.linear_system import BATCH_ENTRIES, LinearSystem
from rdmcore.window.segment import COLUMNS, DATA, NOISE, PROBES, Segment

_UNITARY = 1e-8  # The largest ‖Φ†Φ − I‖ of a frame in which even a truncated fit is the same.
_STRETCH = 3.0  # The most by which any other frame may lengthen or shorten a vector.
# Each segment builds its first window anew, so it should last this many windows, or these steps.
_SEGMENT_SPANS = 6
_SEGMENT_STEPS = 256


def _exponents(values: Array, axis: int | Shape | None = None) -> Array:
    """Return the powers of two that scale `values` to order one, which the core needs."""
    return np.asarray(np.frexp(np.abs(values).max(axis=axis))[1])


def _is_well_conditioned(gram: Array, distance: float) -> bool:
    """Tell whether Φ stays within `_STRETCH`, from Φ†Φ. Often ‖Φ†Φ − I‖ = `distance` decides."""
    if distance < 1 - _STRETCH**-2:
        return True
    if not distance < len(gram) * _STRETCH**2:
        return False
    squares = np.linalg.eigvalsh(gram)
    return bool(squares[0] >= _STRETCH**-2 and squares[-1] <= _STRETCH**2)


class SlidingSolver:
    """Predicts y, two random states whose trajectories are known, and a history of noise.

    Attributes:
        values: `(steps + 1, m, COLUMNS)`, complex.
        truth: `(steps + 1, m, 2)`, what the probes' columns should be.
        is_complex: Whether anything that the run has met is complex.
    """

    def __init__(self, system: LinearSystem, history: Array, steps: int, r_tol: float) -> None:
        self._system = system
        self._layout = system.layout
        self._r_tol = r_tol
        self._execution = core_execution(1)
        self._step = len(history)
        self.is_complex = np.iscomplexobj(history)
        self.residual, self.condition = np.full((2, steps + 1), np.nan)
        self.rank = np.full(steps + 1, -1)

        rows, size = system.r.shape
        random = np.random.default_rng(0)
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
        end = len(self.values)
        with Progress(end) as bar:
            while self._step < end:
                if self._system.constant:
                    self._in_own_frames(end, bar)
                elif not self._in_shared_frame(end):
                    count = max(self._system.batch, self._layout.span)
                    self._in_own_frames(min(self._step + count, end), bar)
                bar.reach(self._step)

    def _real_blocks(self, blocks: Array) -> RealArray:
        """Return `(..., m, n)` as real matrices that act on real and imaginary parts."""
        self.is_complex = self.is_complex or np.iscomplexobj(blocks)
        if not self.is_complex:
            return blocks
        return np.block([[blocks.real, -blocks.imag], [blocks.imag, blocks.real]])

    def _real_values(self, values: Array) -> RealArray:
        return np.concatenate([values.real, values.imag], -2) if self.is_complex else values.real

    def _record(self, steps: int | slice, predicted: RealArray, rank: int | Array) -> None:
        """Store predictions and ranks. The real form of a complex matrix has twice its rank."""
        rows = self.values.shape[1]
        self.values[steps].real = predicted[..., :rows, :]
        if self.is_complex:
            self.values[steps].imag = predicted[..., rows:, :]
        self.rank[steps] = rank // 2 if self.is_complex else rank

    def _frame(self, times: int) -> tuple[Array, Array, bool]:
        """Follow Φ from the next window's oldest time, for so many times or until it is unsafe.

        Return R Φ and the probes' states at each time, and whether Φ stayed unitary.
        """
        r = self._system.r
        size = r.shape[1]
        oldest = self._step - self._layout.span
        identity = np.eye(size)
        moved = np.hstack([identity, self._probes[0]])
        blocks = [r]
        probes = [self._probes[0]]
        unitary = True
        for step in range(oldest, oldest + times - 1):
            moved = self._system.a(step) @ moved
            product = moved[:, :size]
            gram = product.conj().T @ product
            distance = float(np.linalg.norm(gram - identity))
            if not _is_well_conditioned(gram, distance):
                break
            unitary = unitary and distance < _UNITARY
            blocks.append(r @ product)
            probes.append(moved[:, size:].copy())
        return np.array(blocks), np.array(probes), unitary

    def _in_shared_frame(self, end: int) -> bool:
        """Predict a segment before `end` in one frame. If that is not safe, return False."""
        span = self._layout.span
        rows, size = self._system.r.shape
        affordable = max(BATCH_ENTRIES // (rows * size), span)
        wanted = min(max(_SEGMENT_SPANS * span, _SEGMENT_STEPS), affordable, end - self._step)
        blocks, probes, unitary = self._frame(span + wanted)
        count = len(blocks) - span
        if count < min(span // 2 + 1, wanted):
            return False
        if not unitary and 0 <= self.rank[self._step - 1] < size:
            return False

        blocks = self._real_blocks(blocks)
        window = self._real_values(self.values[self._step - span : self._step])
        exponents = _exponents(window, (0, 1))
        values = np.zeros((*blocks.shape[:2], COLUMNS))
        values[:span] = np.ldexp(window, -exponents)
        no_probes = np.zeros((blocks.shape[2], COLUMNS))
        segment = Segment(self._layout, blocks.shape[1], self._r_tol, values, no_probes, False)
        found = _core.run_stored(segment, np.ldexp(blocks, -_exponents(blocks)), self._execution)
        margin = 10 * _STRETCH**2 * self._r_tol  # The condition is itself an estimate.
        full_rank = found["rank"].min() == blocks.shape[2] and margin * found["condition"].max() < 1
        if not (unitary or full_rank):
            return False

        steps = slice(self._step, self._step + count)
        self._record(steps, np.ldexp(values[span:], exponents), found["rank"])
        self.residual[steps] = np.ldexp(found["residual"], exponents[DATA])
        self.condition[steps] = found["condition"]
        self.truth[steps] = self._system.r @ probes[span:]
        self._step = steps.stop
        self._probes = probes[count:]
        return True

    def _in_own_frames(self, end: int, bar: Progress) -> None:
        """Predict up to `end`, with the unknowns of each window at its oldest time."""
        lags = self._layout.lags
        probes = deque(self._probes, self._layout.span)
        factor = None
        for step, blocks in enumerate(self._system.windows(self._step, end - 1), self._step):
            if factor is None or not self._system.constant:
                real = self._real_blocks(blocks)
                real = np.ldexp(real, -_exponents(real[1:]))
                matrix = real[1:].reshape(-1, real.shape[2])
                factor = _core.DenseSolver(matrix, self._r_tol, self._execution)
            window = self._real_values(self.values[step - lags]).reshape(-1, COLUMNS)
            exponents = _exponents(window, axis=0)
            solution, residual = factor.solve(np.ldexp(window, -exponents))
            self._record(step, np.ldexp(real[0] @ solution, exponents), factor.rank)
            self.residual[step] = np.ldexp(residual, exponents[DATA])
            self.condition[step] = factor.condition
            probes.append(self._system.a(step - 1) @ probes[-1])
            self.truth[step] = self._system.r @ probes[-1]
            bar.reach(step)
        self._step = end
        self._probes = np.array(probes)
