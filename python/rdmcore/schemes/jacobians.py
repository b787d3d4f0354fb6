"""How the observables y_m = a† U† O_m U a change with a unit vector a, and what they tell of it."""

import itertools
from typing import Any

import numpy as np
import scipy.linalg

from rdmcore.base.execution import Execution
from rdmcore.base.linalg import triangular_factor
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.dynamics.evolution import phases_after
from rdmcore.schemes.model import applied
from rdmcore.schemes.scheme import Scheme, StepBlocks, golden_ratio_points, random_states
from rdmcore.window.layout import Layout

# An equation counts as independent if a state of norm 1 moves it this far above the noise.
_ABOVE_NOISE = 30
_ABOVE_ROUNDING = 1e-11
_SMALL_SYSTEM = 32  # States, up to which all independent equations are counted.
_CACHE_BYTES = 2**28
_CHUNK_ENTRIES = 2**20
_MOST_STRETCHES = 32


def equations_wanted(n_states: int) -> int:
    """Return how many independent equations a window should have, for 2n − 2 unknowns.

    As many as the unknowns leave isolated solutions, and usually several. With 4n − 4 generic ones
    no two states agree, and one more than the unknowns is enough for almost every state.
    """
    unknowns = 2 * n_states - 2
    return unknowns + min(unknowns, max(unknowns // 4, 32))


def pulled_back(operators: Array, propagators: Array, states: Array) -> ComplexArray:
    """Return U† O_m U a as `(times, len(states), m, n)`, without forming any U† O U."""
    images = applied(operators, states @ propagators.swapaxes(1, 2))
    flat = images.reshape(len(propagators), -1, states.shape[1])
    return np.asarray((flat.conj() @ propagators).conj().reshape(images.shape))


def _reflectors(states: Array) -> ComplexArray:
    """Return w with ‖w‖² = 2, so that 1 − w w† exchanges each state and the first axis."""
    mirrors = np.array(states, dtype=np.complex128)
    mirrors[:, 0] += np.exp(1j * np.angle(mirrors[:, 0]))
    return np.asarray(mirrors / np.sqrt(1 + np.abs(states[:, :1])))


def tangent_rows(images: Array, states: Array) -> RealArray:
    """From `pulled_back`, return the Jacobians in the 2n − 2 directions that change a a†."""
    mirrors = _reflectors(states)
    along = images @ mirrors.conj()[:, :, None]
    rows = 2 * (images[..., 1:] - along * mirrors[:, None, 1:])
    return np.ascontiguousarray(rows).view(np.float64)


def stepped(states: Array, steps: RealArray) -> ComplexArray:
    """Return the unit vectors after steps in the directions of `tangent_rows`."""
    mirrors = _reflectors(states)
    changes = np.zeros(states.shape, dtype=np.complex128)
    changes[:, 1:] = np.ascontiguousarray(steps).view(np.complex128)
    moved = states + changes - mirrors * (mirrors.conj() * changes).sum(axis=1, keepdims=True)
    return np.asarray(moved / np.linalg.norm(moved, axis=1, keepdims=True))


def with_random_states(state: Array, seed: int) -> ComplexArray:
    """Return a state, followed by the random ones that `independent_equations` needs."""
    count = 2 if len(state) <= _SMALL_SYSTEM else 1
    return np.vstack([state, random_states(np.random.default_rng([seed, 2]), count, len(state))])


def independent_equations(rows: RealArray, noise: float) -> int:
    """Count the independent equations among the Jacobians `(times, states, m, 2n − 2)`.

    The Jacobian at one state shows at most 2n − 2 of them. Those at other states show the rest.
    """
    size = rows.shape[3]
    matrix = rows.swapaxes(1, 2).reshape(-1, rows.shape[1] * size)
    if size > 2 * _SMALL_SYSTEM:
        matrix = matrix[:, : equations_wanted(size // 2 + 1) + 8]
    if len(matrix) > matrix.shape[1]:
        matrix = triangular_factor(matrix)
    pivots = np.abs(np.diagonal(scipy.linalg.qr(matrix, mode="r", pivoting=True)[0]))
    return int((pivots > max(_ABOVE_NOISE * noise, _ABOVE_ROUNDING)).sum())


class JacobianBlocks:
    """The Jacobians along the trajectory of a state, in the frame of time 0."""

    def __init__(self, scheme: Scheme[Any], state: ComplexArray, execution: Execution) -> None:
        self._model = model = scheme.model
        self._noise = scheme.history_noise
        self._seed = scheme.seed
        self._execution = execution._replace(report=None)
        self._states = with_random_states(state, scheme.seed)
        drive = model.drive
        count, size = model.operators.shape[:2]
        self._stretches = drive.stretches(0, drive.steps, 64) if drive.steps else []
        if not 0 < len(self._stretches) <= _MOST_STRETCHES:
            self._stretches = [(0, drive.steps, False)]
        self._propagators = {0: np.eye(size, dtype=np.complex128)}  # Uᵀ where each stretch begins.
        # Where a propagator costs more than its block, every block is kept as it passes.
        self._capacity = _CACHE_BYTES // (16 * size * max(count, 1) * len(self._states))
        driven = sum(last - first for first, last, constant in self._stretches if not constant)
        self._keeps_all = size > 2 * count and driven < self._capacity
        # Only first windows need the random states, and they seldom reach further.
        self._early = 12 * equations_wanted(size) // max(model.observed, 1)
        self._cache: dict[int, RealArray] = {}

    def at(self, steps: IntArray) -> StepBlocks:
        return StepBlocks(self._rows(steps, 1)[:, 0])

    def random_unknowns(self, count: int) -> RealArray:
        random = np.random.default_rng(self._seed)
        return random_states(random, count, self._model.n_states - 1).view(np.float64)

    def determine_the_state(self, layout: Layout, first: int) -> bool:
        times = first + layout.stride * np.arange(layout.blocks)
        wanted = equations_wanted(self._model.n_states)
        found = self._equations_at(times)
        if found >= wanted:
            return True
        if layout.blocks == 1:
            return not self._model.has_memory()  # Then all states with one Q have one future.
        # A symmetric system, or one without a field, may have no more to tell at any time.
        last = next(end for _, end, _ in self._stretches if end >= times[-1])
        count = min(2 * wanted // self._model.observed + 8, last - first + 1)
        spread = first + (last - first) * golden_ratio_points(count)
        longer = np.union1d(spread.astype(np.int64), times)
        return last - first > 4 * layout.span and found >= self._equations_at(longer)

    def _equations_at(self, times: IntArray) -> int:
        rows = self._rows(times, len(self._states))[:, :, : self._model.observed]
        return independent_equations(rows, self._noise)

    def _rows(self, steps: IntArray, states: int) -> RealArray:
        distinct = np.unique(steps)
        if len(self._cache) + len(distinct) > self._capacity:
            costly = [range(a, b + 1) for a, b, constant in self._stretches if not constant]
            kept = itertools.chain(*costly) if self._keeps_all else ()
            self._cache = {step: self._cache[step] for step in kept if step in self._cache}
        known = np.array([len(self._cache.get(step, ())) >= states for step in distinct.tolist()])
        missing = distinct[~known]
        for first, last, constant in self._stretches:
            if len(missing) == 0:
                break
            inside, missing = missing[missing <= last], missing[missing > last]
            if len(inside) or last not in self._propagators:
                fill = self._fill_constant if constant else self._fill_driven
                onward = len(missing) > 0 and last not in self._propagators
                fill(first, last, inside, states, onward)
        return np.array([self._cache[step][:states] for step in steps.tolist()])

    def _keep(self, times: IntArray, images: ComplexArray) -> None:
        rows = tangent_rows(images, self._states[: images.shape[1]])
        self._cache.update(zip(times.tolist(), rows, strict=True))

    def _fill_driven(
        self, first: int, last: int, times: IntArray, states: int, onward: bool
    ) -> None:
        """Cache the rows at `times` and, with `onward`, the propagator to the next stretch."""
        needed = int(times.max(initial=-1)) if states > 1 else -1
        if self._keeps_all and last not in self._propagators:
            times = np.arange(first, last + 1)
            needed = max(needed, self._early)
        wanted = np.union1d(times, [first, last] if onward else [first])
        for steps, transposed in self._model.evolution.trajectory(
            self._propagators[first], first, int(wanted[-1]), self._execution, wanted
        ):
            if len(steps):
                propagators = transposed.swapaxes(1, 2)
                states_now = self._states if steps[0] <= needed else self._states[:1]
                self._keep(steps, pulled_back(self._model.operators, propagators, states_now))
                if steps[-1] == last:
                    self._propagators[last] = transposed[-1].copy()

    def _fill_constant(
        self, first: int, last: int, times: IntArray, states: int, onward: bool
    ) -> None:
        angles, frame = self._model.evolution.eigenframe(first)
        entrance = self._propagators[first]
        operators = self._model.operators
        if np.any(frame != np.eye(len(frame))):
            entrance = entrance @ frame.conj()
            operators = frame.conj().T @ operators @ frame
        amplitudes = self._states[:states] @ entrance
        back = entrance.conj().T
        chunk = max(16, _CHUNK_ENTRIES // (states * self._model.operators[..., 0].size))
        for begin in range(0, len(times), chunk):
            part = times[begin : begin + chunk]
            phases = phases_after(angles, part - first)[:, None]
            images = applied(operators, phases * amplitudes) * phases.conj()[:, :, None]
            self._keep(part, (images.reshape(-1, len(angles)) @ back).reshape(images.shape))
        if onward:
            self._propagators[last] = (entrance * phases_after(angles, last - first)) @ frame.T
