"""Checking a run against the full dynamics of a few states, of which the scheme knows nothing.

A pure fit may be the wrong one of several. Its rivals, the other states that fit as well, are
therefore always followed. A run's own estimate comes from few random draws and can be several times
too low, so near the tolerance the state of its first window is followed too.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.types import ComplexArray, RealArray
from rdmcore.schemes.pieces import Piece
from rdmcore.schemes.scheme import Scheme, golden_ratio_points
from rdmcore.window.layout import Layout

_SAMPLES = 48  # Of each piece: two trajectories that have parted do not stay close for long.
_SAMPLES_NEAR_TOLERANCE = 256
# The estimate was 25 times too low in a thousand runs from a history, where it rests on one draw of
# noise, and 8 times in those from an initial state.
_MARGIN_WITH_HISTORY = 1000
_MARGIN_WITH_INITIAL = 50
_USUAL_EXCESS = 5  # An estimate is often this many times the error.
# Two states' Q differ if their MAE exceeds this multiple of the history's noise, and this floor
# for the rounding that two long trajectories gather.
_ABOVE_NOISE = 100
_TRAJECTORY_ROUNDING = 1e-13


class Rivals:
    """Measures each piece of a run, in order."""

    def __init__(
        self, scheme: Scheme[Any], layout: Layout, history: ComplexArray, execution: Execution
    ) -> None:
        self._model = scheme.model
        self._execution = execution
        self._followed = scheme.rival_states(layout, history, execution)
        self._margin = _MARGIN_WITH_INITIAL if scheme.history is None else _MARGIN_WITH_HISTORY
        self.are_distinct = self._followed is not None  # From the run's own first state.
        self._first_state = partial(scheme.first_state, layout, history, execution)

    def _is_near(self, estimate: RealArray, tolerance: float) -> bool:
        highest = tolerance * (1 if self._model.initial is None else _USUAL_EXCESS)
        return bool(tolerance / self._margin < estimate.max() <= highest)

    def confirms_accuracy(self, estimate: RealArray, tolerance: float) -> bool:
        """Tell whether the estimate just fails, and the true error from `distances` replaces it."""
        return bool(estimate.max() > tolerance) and self._is_near(estimate, tolerance)

    def distances(
        self, piece: Piece, estimate: RealArray, tolerance: float
    ) -> tuple[RealArray, float]:
        """Return the largest MAE from a rival up to each step, and the step where all differ."""
        near = self._is_near(estimate, tolerance)
        count = len(estimate)
        if self._followed is None and near and self._model.observed:
            self._followed = self._first_state()
        followed = self._followed
        if followed is None or not (near or self.are_distinct):
            return np.zeros(count), math.inf
        spread = count * golden_ratio_points(_SAMPLES_NEAR_TOLERANCE if near else _SAMPLES)
        early = np.geomspace(1, count, 12).round() - 1
        rows = np.unique(np.r_[spread, early, estimate.argmax()].astype(np.int64))
        steps = piece.first + rows
        evolution = followed.model.evolution
        states = evolution.states_at(followed.states, followed.step, steps, self._execution)
        self._followed = followed._replace(step=int(steps[-1]), states=states[-1])

        values = followed.model.expectations(states.reshape(-1, states.shape[2]))
        if followed.weights is not None:
            values = followed.weights @ values.reshape(*states.shape[:2], -1)
        ours = self._model.rdm(piece.values[rows])[:, None]
        theirs = followed.model.rdm(values).reshape(len(rows), -1, *ours.shape[2:])
        sampled = np.abs(theirs - ours).mean(axis=(2, 3))
        differs = sampled > max(_ABOVE_NOISE * followed.noise, _TRAJECTORY_ROUNDING)
        deciding = float(steps[differs.argmax(axis=0)].max()) if differs.any() else math.inf
        largest = np.maximum.accumulate(sampled.max(axis=1))
        return largest[np.searchsorted(rows, np.arange(count))], deciding
