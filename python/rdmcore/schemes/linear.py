"""The paper's schemes, in which the unknowns are the coordinates of P."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np

from rdmcore import _core
from rdmcore.backends import paper_equations
from rdmcore.base import checks
from rdmcore.base.execution import Execution
from rdmcore.base.thresholds import NO_COUPLING
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.dynamics.dense import density_matrices
from rdmcore.dynamics.evolution import phases_after
from rdmcore.schemes import printed
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.pieces import CandidateStates, Carry, Piece, SolverSettings, constant_piece
from rdmcore.schemes.scheme import Scheme, StepBlocks, random_states
from rdmcore.storage.hdf5 import Tree
from rdmcore.window.coordinates import Coordinates, split_range
from rdmcore.window.layout import Layout
from rdmcore.window.segment import COLUMNS, DATA, NOISE, PROBES, Segment

# A segment's diagnostics, the probes at its end, and its states if they are kept.
_Solved = tuple[dict[str, Array], ComplexArray, ComplexArray | None]
_Chunk = tuple[IntArray, ComplexArray]  # Consecutive times, and a matrix for each.

_KEPT_BYTES = 2**23  # For a search's propagators. A run's own values take as much.
_SHORTEST_JUMP = 64  # So many steps of a constant field cost less in closed form than one by one.


def state_coordinates(model: StateSpaceModel) -> Coordinates:
    """Return the coordinates of P that Q can depend on.

    No window sees the coherences between sectors, nor some sums of whole sectors' populations.
    """
    sectors = model.sectors
    pairs = np.argwhere(np.triu(sectors[:, None] == sectors, 1))
    members = sectors == np.unique(sectors)[:, None]
    populations = members / np.sqrt(members.sum(axis=1, keepdims=True))
    traces = populations @ np.diagonal(model.operators, axis1=1, axis2=2).real.T
    unobservable = split_range(traces, NO_COUPLING)[1] @ populations
    return Coordinates(pairs, np.ascontiguousarray(split_range(unobservable.T, 0.5)[1]))


class HeisenbergBlocks:
    """Row m of a block holds the coordinates of U† O_m U."""

    def __init__(
        self, model: StateSpaceModel, coordinates: Coordinates, execution: Execution, seed: int = 0
    ) -> None:
        self._model = model
        self._coordinates = coordinates
        self._execution = execution._replace(report=None)
        self._seed = seed
        self._kept: dict[int, list[_Chunk]] = {}

    def of(self, propagators: Array) -> RealArray:
        """Return `(len(propagators), m, unknowns)`."""
        operators = self._model.operators
        transposed = propagators.swapaxes(1, 2)
        return _core.build_blocks(transposed, operators, self._coordinates, self._execution)

    def at(self, steps: IntArray) -> StepBlocks:
        return StepBlocks(self._propagators(steps), self._model.operators, self._coordinates)

    def _pulse(self, first: int, latest: int) -> list[_Chunk]:
        """Return the transposed propagators from `first` to the field's last change, if they fit.

        They are kept, since each survey of a search needs most of them.
        """
        if first not in self._kept:
            evolution = self._model.evolution
            identity = np.eye(self._model.n_states)
            stretches = evolution.drive.stretches(first, latest, _SHORTEST_JUMP)
            last = max((end for _, end, constant in stretches if not constant), default=first)
            last = min(last, first + _KEPT_BYTES // (16 * identity.size))
            self._kept = {first: list(evolution.trajectory(identity, first, last, self._execution))}
        return self._kept[first]

    def _propagators(self, steps: IntArray) -> ComplexArray:
        """Return the transposed ones from the earliest of `steps` to each of them."""
        chunks = self._pulse(int(steps.min()), int(steps.max()))
        size = self._model.n_states
        transposed = np.empty((len(steps), size, size), np.complex128)
        for times, chunk in chunks:
            inside = (times[0] <= steps) & (steps <= times[-1])
            transposed[inside] = chunk[steps[inside] - times[0]]
        times, chunk = chunks[-1]
        beyond = steps > times[-1]
        later, order = np.unique(steps[beyond], return_inverse=True)
        onward = self._model.evolution.states_at(chunk[-1], int(times[-1]), later, self._execution)
        transposed[beyond] = onward[order]
        return transposed

    def random_unknowns(self, count: int) -> RealArray:
        states = random_states(np.random.default_rng(self._seed), count, self._model.n_states)
        return self._coordinates.of(density_matrices(states[:, None], np.ones(1)))

    def determine_the_state(self, layout: Layout, first: int) -> bool:
        return True  # A linear fit has no distant second solution.


@dataclass(frozen=True)
class LinearCarry(Carry):
    """Its probe columns hold the values of two random states, whose trajectories are known.

    Attributes:
        probes: Those states, at the window's oldest time.
        fresh: Whether their columns of `values` are still to be computed.
    """

    probes: ComplexArray
    fresh: bool

    def to_tree(self) -> Tree:
        fresh = np.array(self.fresh, dtype=np.int64)
        return super().to_tree() | {"vectors": self.probes, "fresh": fresh}


class ConstrainedScheme(Scheme[LinearCarry]):
    """P is Hermitian and has trace 1. The unknowns are the coordinates of P − I/r."""

    name = "constrained"
    alternative = "pure"

    @cached_property
    def coordinates(self) -> Coordinates:
        """The unknowns, as coordinates of a Hermitian matrix."""
        return state_coordinates(self.model)

    @property
    def unknowns(self) -> int:
        return self.coordinates.size

    def blocks(self, execution: Execution) -> HeisenbergBlocks:
        return HeisenbergBlocks(self.model, self.coordinates, execution, self.seed)

    def first_carry(
        self, layout: Layout, history: ComplexArray, execution: Execution
    ) -> LinearCarry:
        probes = random_states(np.random.default_rng([self.seed, 1]), 2, self.model.n_states)
        values = self.first_values(layout, history, execution)
        return LinearCarry(len(history), values, probes, fresh=True)

    def first_state(
        self, layout: Layout, history: ComplexArray, execution: Execution
    ) -> CandidateStates:
        model = self.model
        oldest = len(history) - layout.span
        if model.initial is not None:
            return CandidateStates(model, 0, model.initial.vectors.T, 0.0, model.initial.weights)
        window = model.values(history[oldest :: layout.stride])[:, : model.observed]
        solver = self.first_solver(layout, len(history), execution)
        fit = solver.solve(window.reshape(-1, 1).repeat(COLUMNS, axis=1))[0][:, DATA]
        weights, vectors = np.linalg.eigh(self.coordinates.matrices(fit))
        return CandidateStates(model, oldest, vectors.T, self.noise, weights)

    def restored(self, layout: Layout, slot: Tree) -> LinearCarry:
        return LinearCarry(int(slot["step"]), slot["values"], slot["vectors"], bool(slot["fresh"]))

    def advance(
        self, settings: SolverSettings, carry: LinearCarry, last: int, steady: bool
    ) -> tuple[Piece, LinearCarry]:
        size = self.model.n_states
        if self.model.observed == 0:
            state = np.eye(size) / size + 0j if settings.keep_state else None
            piece = constant_piece(carry.step, last - carry.step, state)
            return piece, LinearCarry(last, carry.values, carry.probes, fresh=False)
        values = carry.followed_by(last - carry.step)
        solve = self._steady if steady else self._driven
        diagnostics, probes, states = solve(settings, carry, values)
        span = settings.layout.span
        piece = Piece(carry.step, values[span:, :, DATA], diagnostics, states)
        return piece, LinearCarry(last, values[-span:].copy(), probes, fresh=False)

    def _probed_segment(
        self, settings: SolverSettings, values: RealArray, probes: Array, fresh: bool
    ) -> Segment:
        truth = np.zeros((self.unknowns, COLUMNS))
        truth[:, PROBES] = self.coordinates.of(density_matrices(probes[:, None], np.ones(1))).T
        return self.segment(settings, values, truth, fresh)

    def _densities(self, fits: RealArray) -> ComplexArray:
        size = self.model.n_states
        mean = np.eye(size) / size if self.constrained else 0
        return self.coordinates.matrices(fits) + mean

    def _driven(self, settings: SolverSettings, carry: LinearCarry, values: RealArray) -> _Solved:
        segment = self._probed_segment(settings, values, carry.probes, carry.fresh)
        steps = self.segment_steps(settings, carry.step, values)
        out = settings.backend.solver.run_driven(
            segment, steps, self.model.operators, self.coordinates, settings.execution
        )
        states = None
        if settings.keep_state:
            states = self.to_own_times(settings, self._densities(out.pop("fits")), carry.step)
        return out, carry.probes @ out.pop("handover"), states

    def _steady(self, settings: SolverSettings, carry: LinearCarry, values: RealArray) -> _Solved:
        span = settings.layout.span
        angles, frame = self.model.evolution.eigenframe(carry.step - 1)
        probes = carry.probes @ frame.conj()
        segment = self._probed_segment(settings, values, probes, carry.fresh)
        block = self.blocks(settings.execution).of(frame[None])[0]
        out = settings.backend.solver.run_steady(
            segment, angles, block, self.coordinates, settings.execution
        )
        states = None
        if settings.keep_state:
            onward = frame * phases_after(angles, span)
            states = onward @ self._densities(out.pop("fits")) @ onward.conj().T
        return out, (probes * phases_after(angles, len(values) - span)) @ frame.T, states

    def reference_pieces(
        self, xp: ModuleType, layout: Layout, history: ComplexArray, execution: Execution
    ) -> Iterator[Piece]:
        model = self.model
        first = len(history) - layout.span
        carry = self.first_carry(layout, history, execution)

        def true_stacks() -> Iterator[ComplexArray]:
            """Yield Q of the probes. The noise is added to the first one's."""
            states = carry.probes[[0, 0, 1, 0]]
            unitaries = printed.unitaries(model, first)
            while True:
                yield np.einsum("xk,xl,klbc->xbc", states, states.conj(), model.b_tensor)
                states = states @ next(unitaries).T

        truths = true_stacks()
        window = printed.stacks(model, carry.values, history[first:])
        window[:, 1:] += [next(truths)[1:] for _ in window]
        pairs = self.coordinates.pairs if self.constrained else None
        inputs = printed.inputs(xp, model, window, first)
        steps = paper_equations.linear_steps(xp, *inputs, layout, self.r_tol, pairs)
        for index, step in enumerate(steps, start=len(history)):
            errors = checks.to_host(step.rdm) - next(truths)
            errors[NOISE] -= errors[PROBES.start]
            yield printed.piece(model, index, step, errors)


class RawScheme(ConstrainedScheme):
    """P is Hermitian, and nothing else is assumed of it."""

    name = "raw"
    constrained = False
