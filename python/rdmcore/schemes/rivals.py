"""How far a run is from other states that it may be in. No scheme ever sees these."""

import math

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.types import RealArray
from rdmcore.schemes.model import Model
from rdmcore.schemes.scheme import Doubt, Piece

_SAMPLES = 48  # Of each piece: two trajectories that have parted do not stay close for long.
_TELLING = 100  # Times the history's noise.
_ROUNDING = 1e-13


class Rivals:
    """Follows the full dynamics of the states in a `Doubt`, beside the pieces of a run."""

    def __init__(self, doubt: Doubt, execution: Execution) -> None:
        self._doubt, self._execution = doubt, execution._replace(report=None)

    def distances(self, model: Model, piece: Piece) -> tuple[RealArray, float]:
        """Return the largest MAE from a rival near each step, and the first step that tells."""
        doubt, count = self._doubt, len(piece.values)
        spread = count * (np.arange(_SAMPLES) * 0.618034 % 1)
        rows = np.unique(
            np.append(spread, np.geomspace(1, count, 12) - 1).round().clip(0, count - 1)
        )
        rows = rows.astype(np.int64)
        evolution, steps = doubt.model.evolution, piece.first + rows
        states = evolution.states_at(doubt.states, doubt.step, steps, self._execution)
        self._doubt = doubt._replace(step=int(steps[-1]), states=states[-1])

        theirs = doubt.model.rdm(doubt.model.expectations(states.reshape(-1, states.shape[2])))
        with np.errstate(over="ignore", invalid="ignore"):
            ours = model.rdm(piece.values[rows])[:, None]
            gaps = np.abs(theirs.reshape(len(rows), -1, *ours.shape[2:]) - ours)
            sampled = gaps.mean(axis=(2, 3))
        telling = sampled > max(_TELLING * doubt.noise, _ROUNDING)
        deciding = float(steps[telling.argmax(axis=0)].max()) if telling.any() else math.inf
        largest = np.maximum.accumulate(sampled.max(axis=1))
        return largest[np.searchsorted(rows, np.arange(count)).clip(max=len(rows) - 1)], deciding
