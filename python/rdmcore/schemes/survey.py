"""The error that a window would lead to, from a few windows spread over the run.

A fit's error stays in the trajectory, since every later window is consistent with it. So it counts
by how much any later step sees of it: the fit's response to noise gives the gain, and its failure
to recover a random state gives the unseen part.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.base.thresholds import ROUNDING
from rdmcore.base.types import IntArray, RealArray
from rdmcore.schemes.scheme import Scheme, golden_ratio_points
from rdmcore.window.layout import Layout
from rdmcore.window.segment import COLUMNS

# With these margins for what lies between the sampled windows, and ROUNDING for each predicted
# coordinate, the prediction is a few times the true error on the paper's molecules and on H4.
_MISSED_SPIKES = 4
_MISSED_CUTS = 8
_TARGETS = 24  # The later steps at which a fit's error is measured.
_DRAWS = 3
_SVD_SAMPLES = 16
_ESTIMATE_MARGIN = 100  # A GPU takes an SVD this far from the cut: see window/start_vectors.hpp.
_BATCH_ENTRIES = 2**19  # Of the windows that threads may hold side by side: 4 MB.


class _Sample(NamedTuple):
    """One window: the largest error in a later Q, for unit noise and from what `r_tol` cuts."""

    rank: int
    condition: float
    noise_response: float
    unseen: float


class Findings(NamedTuple):
    """The worst of the sampled windows. `unseen`, `noise_gain` and `error` are MAEs."""

    rank: int
    unseen: float
    noise_gain: float
    error: float
    condition: float


class Survey:
    """Predicts the error of a scheme for any window."""

    def __init__(self, scheme: Scheme[Any], execution: Execution) -> None:
        self._scheme = scheme
        self._model = scheme.model
        self._execution = execution
        self._blocks = scheme.blocks(execution)
        self._random = np.random.default_rng(scheme.seed)
        self._drawn: RealArray = np.zeros(0)

    def _noise(self, rows: int) -> RealArray:
        """Return `(draws, rows, COLUMNS)`: the first numbers of one sequence, for any window."""
        count = _DRAWS * rows * COLUMNS
        if count > len(self._drawn):
            more = self._random.standard_normal(count - len(self._drawn))
            self._drawn = np.append(self._drawn, more)
        return self._drawn[:count].reshape(_DRAWS, rows, COLUMNS)

    @cached_property
    def _unknowns(self) -> RealArray:
        """The random states that each window is asked to recover."""
        return self._blocks.random_unknowns(_DRAWS)

    def determines_the_state(self, layout: Layout) -> bool:
        """Tell whether the first window has the independent equations to exclude a second fit."""
        first = self._scheme.start(layout) - layout.span
        return self._model.observed == 0 or self._blocks.determine_the_state(layout, first)

    def _oldest_times(self, layout: Layout) -> tuple[IntArray, RealArray]:
        """Return where the sampled windows start, and how many windows each stands for."""
        drive = self._model.drive
        span = layout.span
        first = self._scheme.start(layout) - span
        last = drive.steps - span
        driven = []
        starts, counts = [], []
        passing = []
        position = first
        for begin, end, constant in drive.stretches(first, drive.steps, span):
            if constant and not self._scheme.jacobians:
                driven.append((position, begin))
                starts.append(begin)
                counts.append(float(end - span - begin + 1))
                position = end - span + 1
                # As the pulse leaves a window, singular values pass through the cut.
                if begin - layout.stride > first:
                    passing += [begin - 1, begin - layout.stride]
        driven.append((position, last + 1))
        # Wide problems are costly to sample, and their condition varies less along the run.
        samples = int(np.clip(1600 / (self._scheme.unknowns + 60), 3, 16))
        sizes = np.array([max(end - begin, 0) for begin, end in driven])
        if len(starts) > samples:
            longest = np.union1d(np.argsort(counts)[-samples:], [0])
            starts, counts = [starts[i] for i in longest], [counts[i] for i in longest]
        if sizes.sum():
            places = (2 * np.arange(samples) + 1) * sizes.sum() // (2 * samples)
            stretch = np.searchsorted(sizes.cumsum(), places, side="right")
            begins = np.array([begin for begin, _ in driven]) - sizes.cumsum() + sizes
            starts += list(begins[stretch] + places)
            counts += [_MISSED_SPIKES * sizes.sum() / samples] * samples
        brief = [first, *dict.fromkeys(passing[:samples])]
        return np.array(starts + brief), np.array(counts + [1.0] * len(brief))

    def __call__(self, layout: Layout, give_up_above: float = np.inf) -> Findings:
        """Survey windows, the field-free ones first, until the error exceeds `give_up_above`."""
        model = self._model
        scheme = self._scheme
        if model.observed == 0:
            return Findings(0, 0.0, 0.0, 0.0, 1.0)
        starts, counts = self._oldest_times(layout)
        scale = 1 / model.system.n_orbitals
        rank = scheme.unknowns
        condition = 1.0
        unseen = gain = variance = from_history = error = 0.0
        samples = self._samples(layout, starts)
        for start, count, sample in zip(starts, counts, samples, strict=True):
            window_gain = scale * sample.noise_response
            rank = min(rank, sample.rank)
            gain = max(gain, window_gain)
            condition = max(condition, sample.condition)
            unseen = max(unseen, scale * sample.unseen)
            variance += count / layout.span * window_gain**2
            if start == starts.min():
                from_history = window_gain * max(2 * scheme.history_noise, ROUNDING / 2)
            error = _MISSED_CUTS * unseen + 2 * scale * model.leak + from_history
            error += ROUNDING * np.sqrt(variance)
            if not error <= give_up_above:  # Also if it is NaN.
                break
        return Findings(rank, unseen, gain, float(error), condition)

    def _samples(self, layout: Layout, starts: IntArray) -> Iterator[_Sample]:
        """Yield what each of the windows from `starts` shows, in order."""
        model = self._model
        scheme = self._scheme
        steps = model.drive.steps
        spread = steps - (steps - starts.min()) * golden_ratio_points(_TARGETS)
        later = np.sort(np.append(spread, starts + layout.span).astype(np.int64))
        times = starts[:, None] + layout.stride * np.arange(layout.blocks)
        blocks = self._blocks.at(np.append(times, later))
        targets = blocks.part(times.size).built(self._execution)
        first_targets = np.searchsorted(later, starts + layout.span)
        unknowns = self._unknowns
        noise = self._noise(layout.blocks * model.observed)
        most = max(_BATCH_ENTRIES // (layout.blocks * targets[0].size), 1)
        for batch in _growing_batches(len(starts), most):
            windows = blocks.part(batch.start * layout.blocks, batch.stop * layout.blocks)
            found = _core.survey_windows(
                windows, len(batch), targets, unknowns, noise, scheme.r_tol, self._execution
            )
            for index, errors, rank, condition in zip(batch, *found, strict=True):
                squares = errors[first_targets[index] :]
                noise_response = math.sqrt(squares[:, 1:].sum(axis=1).max() / (COLUMNS - 1))
                unseen = math.sqrt(squares[:, 0].max()) if rank < scheme.unknowns else 0.0
                yield _Sample(int(rank), float(condition), noise_response, unseen)


def _growing_batches(count: int, most: int) -> Iterator[range]:
    """Cut `range(count)` into batches of 1, 4, 16, … A window that fails mostly does so early."""
    first = 0
    size = 1
    while first < count:
        yield range(first, min(first + size, count))
        first += size
        size = min(4 * size, most)


def truncating_share(scheme: Scheme[Any], layout: Layout, execution: Execution) -> float:
    """Estimate the share of the sliding windows that `r_tol` cuts, or nearly cuts."""
    stretches = scheme.stretches(layout, scheme.start(layout))
    sliding = [(first, last) for first, last, steady in stretches if scheme.jacobians or not steady]
    if not sliding or scheme.model.observed == 0:
        return 0.0
    steps = np.concatenate([np.arange(first, last) for first, last in sliding])
    sampled = steps[(2 * np.arange(_SVD_SAMPLES) + 1) * len(steps) // (2 * _SVD_SAMPLES)]
    blocks = scheme.blocks(execution).at((sampled[:, None] - layout.lags).ravel())
    count = 0
    for index in range(_SVD_SAMPLES):
        window = blocks.part(index * layout.blocks, (index + 1) * layout.blocks).built(execution)
        matrix = window[:, : scheme.model.observed].reshape(-1, scheme.unknowns)
        solver = _core.DenseSolver(matrix, scheme.r_tol, execution)
        if solver.rank < scheme.unknowns or solver.condition * _ESTIMATE_MARGIN * scheme.r_tol >= 1:
            count += 1
    return count / _SVD_SAMPLES
