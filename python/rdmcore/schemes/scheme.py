"""What every delay scheme provides. A run is cut into segments, each in a frame of its own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, Generic, NamedTuple, Protocol, Self

import numpy as np

from rdmcore import _core
from rdmcore.backends.backend import Work
from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.dynamics.evolution import Steps
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.pieces import CandidateStates, CarryT, Piece, SolverSettings
from rdmcore.storage.hdf5 import Tree
from rdmcore.window.coordinates import Coordinates
from rdmcore.window.layout import Layout
from rdmcore.window.segment import COLUMNS, DATA, NOISE, Segment

# A segment is the unit of streaming and of checkpoints. Each start rebuilds one window's blocks.
_SEGMENT_VALUES = 2**18
_SEGMENT_SPANS = 8
# With fewer field-free windows than this, one factorisation for all saves less than it costs.
_SHORTEST_STEADY = 32
_NOISE_DRAWS = 8  # Each has COLUMNS columns.


class StepBlocks(NamedTuple):
    """The blocks of some steps, or what the core builds them from when it needs them.

    Attributes:
        entries: The blocks `(steps, m, unknowns)` or, with `operators`, the transposed propagators.
    """

    entries: Array
    operators: ComplexArray | None = None
    coordinates: Coordinates | None = None

    def part(self, first: int, last: int | None = None) -> Self:
        """Return those of the steps `first` … `last` − 1 of the list."""
        return self._replace(entries=self.entries[first:last])

    def built(self, execution: Execution) -> RealArray:
        """Return `(steps, m, unknowns)`."""
        if self.operators is None or self.coordinates is None:
            return self.entries
        quiet = execution._replace(report=None)
        return _core.build_blocks(self.entries, self.operators, self.coordinates, quiet)


class Blocks(Protocol):
    """For a survey of windows: the rows that each step adds to a window, all in one frame."""

    def at(self, steps: IntArray) -> StepBlocks:
        """Return the blocks of `steps`, in their order."""

    def random_unknowns(self, count: int) -> RealArray:
        """Return `(count, unknowns)`, of the size that a state gives them."""

    def determine_the_state(self, layout: Layout, first: int) -> bool:
        """Tell whether no second state fits the window at `first`, given that none near it does."""


def segment_length(model: StateSpaceModel, layout: Layout) -> int:
    """Return the most steps in one segment."""
    return max(_SEGMENT_SPANS * layout.span, _SEGMENT_VALUES // max(4, len(model.operators)))


@dataclass(eq=False, repr=False)
class Scheme(ABC, Generic[CarryT]):
    """A way to get the state from a window. It defines its unknowns and its `Carry`.

    Attributes:
        name: The value of the argument `method`.
        alternative: The `method` to suggest when this one needs too much, if any.
        jacobians: Whether its blocks depend on the state, as in `Work`.
        constrained: Whether it uses the trace of P, and which states the field reaches.
        state_axes: 2 if it reconstructs a density matrix, and 1 if a vector.
        history: The matrices Q that the user gave, if any.
        host_windows: How many windows it had to solve on the CPU, whatever the back end.
    """

    name: ClassVar[str]
    alternative: ClassVar[str | None] = None
    jacobians: ClassVar[bool] = False
    constrained: ClassVar[bool] = True
    state_axes: ClassVar[int] = 2

    model: StateSpaceModel
    history: ComplexArray | None
    r_tol: float
    noise: float
    seed: int
    host_windows: int = 0

    @classmethod
    def why_inapplicable(cls, model: StateSpaceModel) -> str:
        """Return why the scheme cannot start from the model's initial state, or "" if it can."""
        return ""

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """The number of real unknowns that a window must determine."""

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of the state that it reconstructs, in the system's own states."""
        return (self.model.system.n_states,) * self.state_axes

    @property
    def history_noise(self) -> float:
        """The error of the history, as declared or as `study_history` found it."""
        return self.noise

    @property
    def longest_span(self) -> int:
        """The most steps that a chosen window may span: the history, or most of the run."""
        if self.history is None:
            return max(1, self.model.drive.steps * 9 // 10)
        return len(self.history)

    @property
    def equations_wanted(self) -> int:
        """The fewest rows of a window that is chosen, unless one Q is enough."""
        return 0

    def study_history(self, execution: Execution, progress: bool | None) -> None:
        """Learn what a given history tells, whatever the window. This may change `model`."""

    @abstractmethod
    def blocks(self, execution: Execution) -> Blocks:
        """Return what a survey of windows needs."""

    @abstractmethod
    def first_carry(self, layout: Layout, history: ComplexArray, execution: Execution) -> CarryT:
        """Return the state before the first segment."""

    def rival_states(
        self, layout: Layout, history: ComplexArray, execution: Execution
    ) -> CandidateStates | None:
        """Return any other states that fit the first window, far from the one that is taken."""
        return None

    @abstractmethod
    def first_state(
        self, layout: Layout, history: ComplexArray, execution: Execution
    ) -> CandidateStates:
        """Return the state behind the first window, as known or as fitted, for a closer check."""

    @abstractmethod
    def restored(self, layout: Layout, slot: Tree) -> CarryT:
        """Return the carry that gave `slot`, whose arrays are in this model's bases."""

    @abstractmethod
    def advance(
        self, settings: SolverSettings, carry: CarryT, last: int, steady: bool
    ) -> tuple[Piece, CarryT]:
        """Compute steps from `carry.step` on: at least one, and at most to `last` − 1."""

    @abstractmethod
    def reference_pieces(
        self, xp: ModuleType, layout: Layout, history: ComplexArray, execution: Execution
    ) -> Iterator[Piece]:
        """Yield a `Piece` for each step, from the paper's equations on the array library `xp`."""

    def start(self, layout: Layout) -> int:
        """Return the first computed step."""
        return layout.span if self.history is None else len(self.history)

    def stretches(self, layout: Layout, start: int) -> list[tuple[int, int, bool]]:
        """Return `(first, last, steady)`: the steps first … last − 1, and if H is constant."""
        drive = self.model.drive
        span = layout.span
        if start > drive.steps:
            return []
        found = []
        first = start
        shortest = span + _SHORTEST_STEADY
        for begin, end, constant in drive.stretches(start - span, drive.steps, shortest):
            if constant:
                found += [(first, begin + span, False), (begin + span, end + 1, True)]
                first = end + 1
        found.append((first, drive.steps + 1, False))
        return [(first, last, steady) for first, last, steady in found if first < last]

    def segments(self, layout: Layout, start: int) -> Iterator[tuple[int, bool]]:
        """Yield the end of each segment, and whether H is constant in it."""
        longest = segment_length(self.model, layout)
        for first, last, steady in self.stretches(layout, start):
            for step in range(first, last, longest):
                yield min(step + longest, last), steady

    def work(self, layout: Layout) -> Work:
        """Return the sizes of a run with this window."""
        model = self.model
        start = self.start(layout)
        stretches = self.stretches(layout, start)
        steady = sum(last - first for first, last, constant in stretches if constant)
        return Work(
            layout,
            model.n_states,
            model.system.n_orbitals,
            self.unknowns,
            len(model.operators),
            model.observed,
            driven=max(model.drive.steps + 1 - start - steady, 0),
            steady=steady,
            driven_steps=int((model.drive.starts >= start - layout.span).sum()),
            jacobians=self.jacobians,
        )

    def segment_bytes(self, layout: Layout, keep_state: bool) -> float:
        """Return the memory that a segment takes outside its back end."""
        model = self.model
        length = min(segment_length(model, layout), model.drive.steps)
        values = 64.0 * (length + layout.span) * len(model.operators)
        states = 64.0 * length * np.prod(self.state_shape, dtype=float) if keep_state else 0
        return float(values + states + 32.0 * layout.span * model.mean.size)

    def first_solver(self, layout: Layout, start: int, execution: Execution) -> _core.DenseSolver:
        """Return the pseudoinverse of the window that predicts `start`, oldest block first."""
        blocks = self.blocks(execution).at(start - layout.lags[::-1]).built(execution)
        matrix = blocks[:, : self.model.observed].reshape(-1, self.unknowns)
        return _core.DenseSolver(matrix, self.r_tol, execution)

    def first_values(
        self, layout: Layout, history: ComplexArray, execution: Execution
    ) -> RealArray:
        """Return the first window's y, with unit noise in its column."""
        window = self.model.values(history[-layout.span :])
        random = np.random.default_rng(self.seed)
        values = np.zeros((*window.shape, COLUMNS))
        values[..., DATA] = window
        values[..., NOISE] = random.standard_normal(window.shape)
        observed = self.model.observed
        if self.history is not None and observed:
            # One weak direction often takes most of the noise, and a single draw may miss it.
            solver = self.first_solver(layout, len(history), execution)
            draws = random.standard_normal((_NOISE_DRAWS, layout.blocks * observed, COLUMNS))
            sizes = np.array([np.linalg.norm(solver.solve(draw)[0], axis=0) for draw in draws])
            draw, column = np.unravel_index(sizes.argmax(), sizes.shape)
            worst = draws[draw, :, column]
            values[:: layout.stride, :observed, NOISE] = worst.reshape(-1, observed)
        return values

    def segment(
        self, settings: SolverSettings, values: RealArray, probes: RealArray, fresh: bool = False
    ) -> Segment:
        """Return the description of a segment that a solver takes."""
        observed = self.model.observed
        keep_state = settings.keep_state
        return Segment(settings.layout, observed, self.r_tol, values, probes, fresh, keep_state)

    def segment_steps(self, settings: SolverSettings, step: int, values: RealArray) -> Steps:
        """Return the steps between the times of `values`, whose first window predicts `step`."""
        oldest = step - settings.layout.span
        return self.model.evolution.propagating_steps(oldest, oldest + len(values) - 1)

    def to_own_times(
        self, settings: SolverSettings, fitted: ComplexArray, step: int
    ) -> ComplexArray:
        """Take each fit, from `step` on, out of its segment's frame and to its own time."""
        chunks = self.model.evolution.trajectory(
            np.eye(self.model.n_states),
            step - settings.layout.span,
            step + len(fitted) - 1,
            settings.execution._replace(report=None),
        )
        for times, transposed in chunks:
            transposed = transposed[times >= step]
            part = fitted[max(times[0] - step, 0) :][: len(transposed)]
            if fitted.ndim == 2:
                part[:] = (part[:, None] @ transposed)[:, 0]
            else:
                part[:] = transposed.swapaxes(1, 2) @ part @ transposed.conj()
        return fitted


def random_states(random: np.random.Generator, count: int, size: int) -> ComplexArray:
    """Return unit vectors as rows, drawn uniformly."""
    states = random.standard_normal((count, 2 * size)).view(np.complex128)
    return np.asarray(states / np.linalg.norm(states, axis=1, keepdims=True))


def golden_ratio_points(count: int) -> RealArray:
    """Return points in [0, 1) by the golden ratio, so that samples there alias no period."""
    return np.asarray(np.arange(count) * 0.618034 % 1)
