"""The pure states that fit a history, found from its matrices Q alone.

A fit whose Jacobian has full rank is isolated, and need not be the only one. So the search uses
all the history that there is, and goes on after the first state that fits.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.schemes.jacobians import equations_wanted, independent_equations, with_random_states
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.pure_window import PureWindow
from rdmcore.schemes.scheme import Scheme, golden_ratio_points, random_states

# Misfits, as the root mean square over the values. The true state's was at most 5e-16 in a short
# window. Far-off minima were seen down to 7e-6, and one within 1e-5 of the true state at 7e-15.
_EXACT = 2e-15
_ACCEPTABLE = 1e-6
# Two fits are equally good if their squared misfits differ by less than five standard errors.
_EQUALLY_GOOD = 25
_DISTINCT = 1e-4  # The least infidelity of a rival. The error estimate covers nearer states.
_MOST_STARTS = 96
_NEARLY_STATIONARY = 1e-2  # An eigenstate whose values are this near the history's is tried first.
_ALL = -1  # In place of a sector's label: all sectors together.
# The search gives up once this many starts have ended in one misfit above this size.
_HOPELESS_REPEATS = 12
_HOPELESS_MISFIT = 1e-3
_SEARCH_FLOPS = 4e9  # Of one iteration of all starts. Large windows have few wrong minima.
_PROPAGATOR_BYTES = 2**28


class NoPureFitError(ValueError):
    """No pure state was found that fits the history. `misfit` is the best RMS misfit."""

    def __init__(self, message: str, misfit: float = math.inf) -> None:
        super().__init__(message)
        self.misfit = misfit


class Fit(NamedTuple):
    """A state of `model` at `step`, its RMS misfit, and distinct states that fit as well."""

    model: StateSpaceModel
    step: int
    state: ComplexArray
    misfit: float
    rivals: ComplexArray


def _steps_to_fit(model: StateSpaceModel, first: int, end: int) -> IntArray:
    """Return steps spread unevenly over a history, with several times the equations needed."""
    square = equations_wanted(model.n_states) / model.observed
    affordable = max(1.5 * square, _PROPAGATOR_BYTES / (16 * model.n_states**2))
    count = math.ceil(min(max(2.5 * square, 20), affordable))
    if end - first <= 1.3 * count:
        return np.arange(first, end)
    spread = first + (end - first) * golden_ratio_points(count)
    newest = end - np.geomspace(1, (end - first) / count + 1, 4)  # A late field shows only there.
    return np.unique(np.append(spread, newest).astype(np.int64))


class FitSearch:
    """Fits states to a history from step `first` on. A user's history is searched for rivals."""

    def __init__(
        self, scheme: Scheme[Any], history: Array, first: int, execution: Execution
    ) -> None:
        self._model = model = scheme.model
        self._steps = steps = _steps_to_fit(model, first, len(history))
        self._noise = scheme.noise
        self._seed = scheme.seed
        self._with_rivals = scheme.history is not None
        self._acceptable = max(_ACCEPTABLE, 10 * scheme.noise)
        self._execution = execution._replace(report=None)
        self._values = model.values(history[steps])[:, : model.observed]
        idle = model.values(history[steps], model.idle)
        self._floor = float(np.linalg.norm(idle)) / np.sqrt(max(idle.size, 1))
        self._exact = _EXACT * (1 + (steps[-1] - steps[0]) / 50)  # Rounding builds up.
        self._states: list[ComplexArray] = []
        self._misfits: list[float] = []
        self._windows: dict[int, tuple[IntArray, PureWindow]] = {}

    def _window(self, sector: int) -> tuple[IntArray, PureWindow]:
        """Return the states of a sector, or of all, and the problem of fitting them."""
        if sector not in self._windows:
            model = self._model
            kept = np.flatnonzero((model.sectors == sector) | (sector == _ALL))
            require_memory(
                20.0 * len(self._steps) * len(kept) * (len(kept) + 8 * model.observed),
                f"the first fit of {len(kept):,} states",
                "reduce the number of states",
            )
            operators = np.ascontiguousarray(model.operators[: model.observed, kept[:, None], kept])
            propagators = model.evolution.among(kept).propagators(self._steps, self._execution)
            self._windows[sector] = kept, PureWindow(operators, propagators, self._values)
        return self._windows[sector]

    def _sector_of(self, state: ComplexArray) -> int:
        occupied = np.unique(self._model.sectors[state != 0])
        return int(occupied[0]) if len(occupied) == 1 else _ALL

    def best(self, progress: bool | None) -> Fit:
        """Return the best fit, or raise a `NoPureFitError`."""
        if self._floor <= self._acceptable:
            self._try_stationary_states()
            if self._with_rivals or self._lowest > self._exact:
                self._search(progress)
        if self._lowest > self._acceptable:
            found = max(self._floor, self._lowest) if self._misfits else self._floor
            raise NoPureFitError(
                f"no pure state fits the history: the best misfit is {found:.1e} an entry, and "
                f"{self._acceptable:.1e} is allowed. The state may be mixed (use "
                'method="constrained"), the field, dt or states may not be those of the history, '
                "or its noise may exceed noise=; if none of these holds, try a longer memory or "
                "another seed",
                found,
            )
        return self._best_with_rivals()

    @property
    def _lowest(self) -> float:
        return min(self._misfits, default=math.inf)

    @property
    def _best(self) -> ComplexArray:
        return self._states[int(np.argmin(self._misfits))]

    def _nearest_stationary_states(self) -> tuple[Array, RealArray]:
        """Return the eigenstates whose Q is nearest the oldest one, and their distances."""
        own = np.diagonal(self._model.operators[: self._model.observed], axis1=1, axis2=2).real
        distances = np.sqrt(((own.T - self._values[0]) ** 2).mean(axis=1))
        nearest = np.argsort(distances, kind="stable")[:4]
        return np.eye(self._model.n_states, dtype=np.complex128)[nearest], distances[nearest]

    def _try_stationary_states(self) -> None:
        """Most histories begin in an eigenstate, and checking one needs no propagator."""
        model = self._model
        states, distances = self._nearest_stationary_states()
        states = states[distances <= self._exact]
        if len(states) == 0:
            return
        moved = model.evolution.states_at(states, int(self._steps[0]), self._steps, self._execution)
        for state, trajectory in zip(states, moved.swapaxes(0, 1), strict=True):
            misfits = model.expectations(trajectory)[:, : model.observed] - self._values
            misfit = float(np.sqrt((misfits**2).mean()))
            if misfit <= self._exact:
                self._states.append(state)
                self._misfits.append(misfit)

    def _batches(self, most: int) -> Iterator[tuple[int, ComplexArray]]:
        """Yield a sector, and starts among its states."""
        random = np.random.default_rng(self._seed)
        labels, sizes = np.unique(self._model.sectors, return_counts=True)
        by_size = labels[np.argsort(-sizes, kind="stable")].tolist()
        states, distances = self._nearest_stationary_states()
        nearest = self._sector_of(states[0])
        if not self._states:
            if distances[0] < _NEARLY_STATIONARY:
                yield nearest, states[:1, self._window(nearest)[0]]
            yield nearest, self._window(nearest)[1].linear_guess()[None]
        # An amplitude in another sector enters Q by its square, and would vanish only slowly.
        others = [label for label in by_size if label != nearest][:2]
        sectors = [nearest, *others, _ALL] if others else [nearest]
        batch = 6 if most > 16 else 1
        count = max(most // batch, 2 * len(sectors))
        for sector in itertools.islice(itertools.cycle(sectors), count):
            size = len(self._window(sector)[0])
            yield sector, random_states(random, batch if size > 1 else 1, size)

    def _search(self, progress: bool | None) -> None:
        size = self._model.n_states
        affordable = _SEARCH_FLOPS / (24.0 * self._values.size * size**2)
        most = int(np.clip(affordable, 6, _MOST_STARTS))
        tried = 0
        needed = math.inf
        batches = self._batches(most)
        with Progress(most + 2, "start", progress, "the first fit", even=False) as bar:
            while not self._is_hopeless():
                if self._lowest <= self._acceptable and math.isinf(needed):
                    needed = tried + (self._starts_for_rivals(most) if self._with_rivals else 0)
                if tried >= needed and self._is_settled():
                    return
                if (batch := next(batches, None)) is None:
                    return
                sector, starts = batch
                kept, window = self._window(sector)
                known = self._best[kept] if self._is_settled() else None
                states = np.zeros((len(starts), size), dtype=np.complex128)
                states[:, kept], misfits = window.minimised(starts, known)
                self._states += list(states)
                self._misfits += misfits.tolist()
                tried += len(starts)
                bar.reach(min(tried, most))

    def _is_settled(self) -> bool:
        """Tell whether the best misfit is that of the noise, or has been reached repeatedly."""
        expected = max(self._exact, 1.5 * self._noise, 1.5 * self._floor)
        return self._lowest <= expected or (self._lowest <= _ACCEPTABLE and self._repeats >= 2)

    def _is_hopeless(self) -> bool:
        """Tell whether start after start ends in one large misfit, though equations abound."""
        ample = self._values.size >= 2 * equations_wanted(self._model.n_states)
        far_off = self._lowest > max(self._acceptable, _HOPELESS_MISFIT)
        return ample and far_off and self._repeats >= _HOPELESS_REPEATS

    @property
    def _repeats(self) -> int:
        return sum(misfit < 1.01 * self._lowest for misfit in self._misfits)

    def _starts_for_rivals(self, most: int) -> int:
        """Return how many more starts look for a rival: few, if there are equations to spare."""
        kept, window = self._window(self._sector_of(self._best))
        if len(kept) > 1:
            rows = window.jacobians(with_random_states(self._best[kept], self._seed))
            if independent_equations(rows, self._lowest) >= equations_wanted(len(kept)):
                return most // 8
        return most // 2

    def _best_with_rivals(self) -> Fit:
        states = np.array(self._states)
        misfits = np.array(self._misfits)
        rows = self._values.size
        unknowns = 2 * self._model.n_states - 2
        spare = rows - unknowns
        measured = self._lowest * math.sqrt(rows / max(spare, 1))
        noise = max(measured, self._exact, self._noise if spare < 8 else 0.0)
        squares = rows * (misfits / noise) ** 2

        # More sectors always fit noise a little better, which is no reason to believe in them.
        penalty = _EQUALLY_GOOD + 2 * unknowns
        penalties = [penalty if self._sector_of(state) == _ALL else 0 for state in states]
        scores = np.maximum(squares, rows * (self._exact / noise) ** 2)
        best = int(np.argmin(scores + penalties))
        kept = [best]
        for index in np.flatnonzero(squares <= scores[best] + _EQUALLY_GOOD):
            if (1 - np.abs(states[kept].conj() @ states[index]) ** 2).min() > _DISTINCT:
                kept.append(int(index))
        rivals = states[kept[1:9]]
        return Fit(self._model, int(self._steps[0]), states[best], float(misfits[best]), rivals)
