"""What passes between a run and its scheme."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from rdmcore.backends.backend import CompiledBackend
from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.storage.hdf5 import Tree
from rdmcore.window.layout import Layout


@dataclass(frozen=True)
class Carry:
    """What one segment hands to the next. Each scheme adds its own part.

    Attributes:
        step: The next step to compute.
        values: `(span, m, COLUMNS)`, the window before it.
    """

    step: int
    values: RealArray

    def followed_by(self, count: int) -> RealArray:
        """Return the window, with room for `count` more steps."""
        values = np.empty((len(self.values) + count, *self.values.shape[1:]))
        values[: len(self.values)] = self.values
        return values

    def to_tree(self) -> Tree:
        """Return arrays whose shapes stay the same throughout a run."""
        return {"step": np.array(self.step, dtype=np.int64), "values": self.values}


CarryT = TypeVar("CarryT", bound=Carry)


class Piece(NamedTuple):
    """The steps from `first` on: y `(count, m)`, diagnostics, and states in the model's basis."""

    first: int
    values: RealArray
    diagnostics: dict[str, Array]
    states: ComplexArray | None


class SolverSettings(NamedTuple):
    """What stays the same for all segments of a run."""

    layout: Layout
    backend: CompiledBackend
    keep_state: bool
    execution: Execution


class CandidateStates(NamedTuple):
    """States `(count, r)` of `model` at `step`, whose full dynamics is compared with the run.

    Attributes:
        noise: The error of the history. Only a larger difference in Q tells two states apart.
        weights: If given, the states are the components of one mixture.
    """

    model: StateSpaceModel
    step: int
    states: ComplexArray
    noise: float
    weights: RealArray | None = None


def constant_piece(first: int, count: int, state: ComplexArray | None) -> Piece:
    """Return steps at which every kept state has the same Q, as when no field moves one."""
    diagnostics: dict[str, Array] = {
        name: np.zeros(count) for name in ("residual", "probe_error", "noise_response")
    }
    diagnostics |= {"rank": np.zeros(count, dtype=np.int64), "condition": np.ones(count)}
    states = None if state is None else np.broadcast_to(state, (count, *state.shape))
    return Piece(first, np.zeros((count, 0)), diagnostics, states)
