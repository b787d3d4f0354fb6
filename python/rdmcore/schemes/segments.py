"""Cutting a run into segments that a back end solves on their own, each in a frame of its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.schemes.model import Model
from rdmcore.systems.dynamics import density_matrices
from rdmcore.systems.evolution import phases_after
from rdmcore.window.layout import Layout
from rdmcore.window.segment import COLUMNS, NOISE, PROBES, Segment

# A segment is the unit of streaming and of checkpoints. Each start rebuilds one window's blocks.
_SEGMENT_VALUES = 2**18
_SEGMENT_SPANS = 8
# With fewer field-free windows than this, one factorisation for all saves less than it costs.
_SHORTEST_STEADY = 32


class Carry(NamedTuple):
    """All that one segment hands to the next.

    Attributes:
        step: The next step to compute.
        values: `(span, m, COLUMNS)`, the window before it.
        vectors: At the window's oldest time: the probes' true states, or the last pure fit.
        fresh: Whether the probes' values are still to be computed.
    """

    step: int
    values: RealArray
    vectors: ComplexArray
    fresh: bool


class Piece(NamedTuple):
    """The steps from `first` on: y `(count, m)`, diagnostics, and states in the model's basis."""

    first: int
    values: RealArray
    diagnostics: dict[str, Array]
    states: ComplexArray | None


def segment_length(model: Model, layout: Layout) -> int:
    """Return the most steps in one segment."""
    return max(_SEGMENT_SPANS * layout.span, _SEGMENT_VALUES // max(4, len(model.operators)))


def first_carry(model: Model, window: RealArray, step: int, seed: int) -> Carry:
    """Start from y `(span, m)`, with random probe states and unit noise."""
    random = np.random.default_rng(seed)
    values = np.zeros((*window.shape, COLUMNS))
    values[..., 0], values[..., NOISE] = window, random.standard_normal(window.shape)
    vectors = random.standard_normal((2, 2 * model.levels)).view(np.complex128)
    return Carry(step, values, vectors / np.linalg.norm(vectors, axis=1, keepdims=True), True)


@dataclass(frozen=True)
class Solver:
    """Runs segments on a back end: the module `_core` or `_cuda`."""

    model: Model
    layout: Layout
    r_tol: float
    keep_state: bool
    backend: ModuleType

    def bounds(self, start: int) -> Iterator[tuple[int, int, bool]]:
        """Yield `(first, last, steady)`: the steps first … last − 1, and if their H is constant."""
        drive, span = self.model.drive, self.layout.span
        longest = segment_length(self.model, self.layout)
        edges, first = [], start
        if start > drive.steps:
            return
        if self.model.method != "pure":
            shortest = span + _SHORTEST_STEADY
            for begin, end, constant in drive.stretches(start - span, drive.steps, shortest):
                if constant:
                    edges += [(first, begin + span, False), (begin + span, end + 1, True)]
                    first = end + 1
        for begin, end, steady in [*edges, (first, drive.steps + 1, False)]:
            for step in range(begin, end, longest):
                yield step, min(step + longest, end), steady

    def advance(
        self, carry: Carry, last: int, steady: bool, execution: Execution
    ) -> tuple[Piece, Carry]:
        """Compute the steps from `carry.step` to `last` − 1."""
        span, model = self.layout.span, self.model
        values = np.empty((span + last - carry.step, *carry.values.shape[1:]))
        values[:span] = carry.values
        if model.observed == 0:
            run = self._run_without_unknowns
        elif model.method == "pure":
            run = self._run_pure
        else:
            run = self._run_steady if steady else self._run_driven
        diagnostics, vectors, states = run(carry, values, execution)
        piece = Piece(carry.step, values[span:, :, 0], diagnostics, states)
        return piece, Carry(last, values[-span:].copy(), vectors, False)

    def _segment(self, carry: Carry, values: RealArray, probes: RealArray) -> Segment:
        return Segment(
            self.layout,
            self.model.observed,
            self.r_tol,
            values,
            probes,
            carry.fresh,
            self.keep_state,
        )

    def _probes(self, vectors: Array) -> RealArray:
        probes = np.zeros((self.model.coordinates.size, COLUMNS))
        probes[:, PROBES] = self.model.coordinates.of(
            density_matrices(vectors[:, None], np.ones(1))
        ).T
        return probes

    def _densities(self, fits: RealArray) -> ComplexArray:
        densities = self.model.coordinates.matrices(fits)
        if self.model.method != "raw":
            densities += np.eye(self.model.levels) / self.model.levels
        return densities

    def _moved(self, fitted: ComplexArray, step: int, execution: Execution) -> ComplexArray:
        """Take each fit, from `step` on, out of its segment's frame and to its own time."""
        anchor, identity = step - self.layout.span, np.eye(self.model.levels)
        last = step + len(fitted) - 1
        for times, transposed in self.model.evolution.trajectory(identity, anchor, last, execution):
            transposed = transposed[times >= step]
            part = fitted[max(times[0] - step, 0) :][: len(transposed)]
            if fitted.ndim == 2:
                part[:] = (part[:, None] @ transposed)[:, 0]
            else:
                part[:] = transposed.swapaxes(1, 2) @ part @ transposed.conj()
        return fitted

    def _run_driven(
        self, carry: Carry, values: RealArray, execution: Execution
    ) -> tuple[dict[str, Array], ComplexArray, ComplexArray | None]:
        model, anchor = self.model, carry.step - self.layout.span
        out = self.backend.run_driven(
            self._segment(carry, values, self._probes(carry.vectors)),
            model.evolution.propagating_steps(anchor, anchor + len(values) - 1),
            model.operators,
            model.coordinates,
            execution,
        )
        states = None
        if self.keep_state:
            fitted = self._densities(out.pop("fits"))
            states = self._moved(fitted, carry.step, execution._replace(report=None))
        return out, carry.vectors @ out.pop("handover"), states

    def _run_steady(
        self, carry: Carry, values: RealArray, execution: Execution
    ) -> tuple[dict[str, Array], ComplexArray, ComplexArray | None]:
        model, span = self.model, self.layout.span
        angles, frame = model.evolution.eigenframe(carry.step - 1)
        vectors = carry.vectors @ frame.conj()
        out = self.backend.run_steady(
            self._segment(carry, values, self._probes(vectors)),
            angles,
            model.blocks(frame[None], execution._replace(report=None))[0],
            model.coordinates,
            execution,
        )
        states = None
        if self.keep_state:
            onward = frame * phases_after(angles, span)
            states = onward @ self._densities(out.pop("fits")) @ onward.conj().T
        return out, (vectors * phases_after(angles, len(values) - span)) @ frame.T, states

    def _run_pure(
        self, carry: Carry, values: RealArray, execution: Execution
    ) -> tuple[dict[str, Array], ComplexArray, ComplexArray | None]:
        model, anchor = self.model, carry.step - self.layout.span
        out = _core.run_pure(
            self._segment(carry, values, np.zeros((2 * model.levels, COLUMNS))),
            model.evolution.propagating_steps(anchor, anchor + len(values) - 1),
            model.operators,
            carry.vectors[0],
            execution,
        )
        states = None
        if self.keep_state:
            fitted = out.pop("fits").view(np.complex128)
            states = self._moved(fitted, carry.step, execution._replace(report=None))
        return out, np.tile(out.pop("handover"), (2, 1)), states

    def _run_without_unknowns(
        self, carry: Carry, values: RealArray, execution: Execution
    ) -> tuple[dict[str, Array], ComplexArray, ComplexArray | None]:
        """Every state that is kept has the same Q, as when no field moves an eigenstate."""
        count, levels = len(values) - self.layout.span, self.model.levels
        out = {name: np.zeros(count) for name in ("residual", "probe_error", "noise_response")}
        out |= {"rank": np.zeros(count, dtype=np.int64), "condition": np.ones(count)}
        state = carry.vectors[0] if self.model.method == "pure" else np.eye(levels) / levels + 0j
        states = np.broadcast_to(state, (count, *state.shape)) if self.keep_state else None
        return out, carry.vectors, states
