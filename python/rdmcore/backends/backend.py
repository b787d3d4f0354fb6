"""What every back end answers: what it supports, what it needs and what it will cost."""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import ClassVar, NamedTuple

from rdmcore.base.execution import Execution
from rdmcore.window.layout import Layout


class BackendUnavailableError(RuntimeError):
    """The back end that was asked for cannot run here. No other takes its place."""


class Work(NamedTuple):
    """The sizes of a run that decide its time and its memory.

    Attributes:
        unknowns: The columns of a window's matrix.
        observables, observed: The rows of a block, and how many of them a window holds.
        driven, steady: The windows in which the field changes, and those in which it does not.
        driven_steps: The steps at which the field changes, each of which needs a new propagator.
        jacobians: Whether the blocks are a pure state's, so that steady windows differ too.
        moving: The windows in which a pure state's fit is expected to move, as noise makes it.
        truncating: Whether `r_tol` is expected to cut, so that each factor takes an SVD.
    """

    layout: Layout
    n_states: int
    n_orbitals: int
    unknowns: int
    observables: int
    observed: int
    driven: int
    steady: int
    driven_steps: int
    jacobians: bool = False
    moving: int = 0
    truncating: bool = False

    @property
    def equations(self) -> int:
        """The rows of a window's matrix."""
        return self.layout.blocks * self.observed

    @property
    def needs_svd(self) -> bool:
        """Whether a window's matrix is expected to lack full rank."""
        return self.truncating or self.equations < self.unknowns

    @property
    def sliding(self) -> int:
        """The windows whose factor is updated from a neighbour's."""
        return self.driven + (self.steady if self.jacobians else 0) - self.moving


class Backend(ABC):
    """A place where windows are solved."""

    name: ClassVar[str]
    least_seconds: ClassVar[float] = 0.0  # What it takes for any work.

    def require_available(self) -> None:  # noqa: B027
        """Raise a `BackendUnavailableError` that says why it cannot run here, if so."""

    def require_supported(self, work: Work) -> None:  # noqa: B027
        """Raise a `TooLargeError` for work beyond a limit other than the host's memory."""

    def is_free(self, work: Work) -> bool:
        """Tell whether other programs leave enough of the device free for the work."""
        return True

    @abstractmethod
    def host_bytes(self, work: Work, execution: Execution) -> float:
        """Return the most memory of the host that the solver takes."""

    @abstractmethod
    def seconds(self, work: Work, execution: Execution) -> float:
        """Return the predicted time, whether or not the back end is available."""


class CompiledBackend(Backend):
    """A back end that solves a segment at a time, so that its runs can be streamed and resumed."""

    @property
    @abstractmethod
    def solver(self) -> ModuleType:
        """The module with `run_driven`, `run_steady` and `run_linearised`, as in `_core.pyi`."""
