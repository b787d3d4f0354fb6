"""How far a run is from states whose full dynamics is followed beside it. No scheme sees these.

A pure fit may be the wrong one of several, so its rivals are always followed. A run's
own estimate comes from few random draws and can be several times too low, so near the tolerance the
state of its first window is followed too.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.types import ComplexArray, RealArray
from rdmcore.schemes.pieces import Piece
from rdmcore.schemes.scheme import Scheme, scattered
from rdmcore.window.layout import Layout

_SAMPLES = 48  # Of each piece: two trajectories that have parted do not stay close for long.
_SAMPLES_NEAR_TOLERANCE = 256
# The estimate was 25 times too low in a thousand runs from a history, where it rests on one draw of
# noise, and 8 times in those from an initial state.
_NEAR_TOLERANCE = {True: 1000, False: 50}
_DOUBTFUL_EXCESS = 5  # An estimate is often so many times the error.
_TELLING = 100  # Times the history's noise.
_ROUNDING = 1e-13


class Rivals:
    """Measures each piece of a run, in order."""

    def __init__(
        self, scheme: Scheme[Any], layout: Layout, history: ComplexArray, execution: Execution
    ) -> None:
        self._model, self._execution = scheme.model, execution
        self._doubt = scheme.doubt(layout, history, execution)
        self._margin = _NEAR_TOLERANCE[scheme.history is not None]
        self.are_distinct = self._doubt is not None  # And not the run's own first state.
        self._first_state = partial(scheme.first_state, layout, history, execution)

    def _is_near(self, estimate: RealArray, tolerance: float) -> bool:
        highest = tolerance * (1 if self._model.initial is None else _DOUBTFUL_EXCESS)
        return bool(tolerance / self._margin < estimate.max() <= highest)

    def acquits(self, estimate: RealArray, tolerance: float) -> bool:
        """Tell whether `distances` measures the error itself, where the estimate just fails."""
        return bool(estimate.max() > tolerance) and self._is_near(estimate, tolerance)

    def distances(
        self, piece: Piece, estimate: RealArray, tolerance: float
    ) -> tuple[RealArray, float]:
        """Return the largest MAE from a rival up to each step, and the first step that tells."""
        near, count = self._is_near(estimate, tolerance), len(estimate)
        if self._doubt is None and near and self._model.observed:
            self._doubt = self._first_state()
        doubt = self._doubt
        if doubt is None or not (near or self.are_distinct):
            return np.zeros(count), math.inf
        spread = count * scattered(_SAMPLES_NEAR_TOLERANCE if near else _SAMPLES)
        early = np.geomspace(1, count, 12).round() - 1
        rows = np.unique(np.r_[spread, early, estimate.argmax()].astype(np.int64))
        steps = piece.first + rows
        states = doubt.model.evolution.states_at(doubt.states, doubt.step, steps, self._execution)
        self._doubt = doubt._replace(step=int(steps[-1]), states=states[-1])

        values = doubt.model.expectations(states.reshape(-1, states.shape[2]))
        if doubt.weights is not None:
            values = doubt.weights @ values.reshape(*states.shape[:2], -1)
        ours = self._model.rdm(piece.values[rows])[:, None]
        theirs = doubt.model.rdm(values).reshape(len(rows), -1, *ours.shape[2:])
        sampled = np.abs(theirs - ours).mean(axis=(2, 3))
        telling = sampled > max(_TELLING * doubt.noise, _ROUNDING)
        deciding = float(steps[telling.argmax(axis=0)].max()) if telling.any() else math.inf
        largest = np.maximum.accumulate(sampled.max(axis=1))
        return largest[np.searchsorted(rows, np.arange(count))], deciding
