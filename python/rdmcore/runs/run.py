"""One run of a delay scheme, from its history to its last step, a segment at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rdmcore.backends.backend import CompiledBackend
from rdmcore.backends.reference import ReferenceBackend
from rdmcore.base.errors import recorded, warn
from rdmcore.base.progress import Progress
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.dynamics.dense import kept_rows
from rdmcore.runs.plan import Plan
from rdmcore.schemes.assessment import Assessment
from rdmcore.schemes.pieces import Carry, Piece, Task
from rdmcore.schemes.rivals import Rivals
from rdmcore.window.layout import first_computed_step

DIAGNOSTICS = ("residual", "condition", "rank", "error_estimate")


class Run:
    """Yields the rows of a result in order. Between segments it can be saved and taken up again.

    Attributes:
        retry: How many shorter windows were tried before, or None if the window was given.
        may_give_up: Whether to stop once the estimate exceeds the tolerance, for a longer window.
        announced: Whether the user has been told of a long wait, or wants no such news.
        carry: The state after the last segment, or None before the first.
    """

    def __init__(
        self, plan: Plan, *, retry: int = 0, may_give_up: bool = False, announced: bool = False
    ) -> None:
        self.plan = plan
        self.scheme = plan.scheme
        self.model = plan.scheme.model
        self.options = plan.options
        self.layout = plan.layout
        self.backend = plan.backend
        self.retry = retry if plan.options.automatic else None
        self.may_give_up = may_give_up
        self.announced = announced
        given = plan.scheme.history
        length = None if given is None else len(given)
        self.start = first_computed_step(plan.layout, plan.options.steps, length)
        plan.require_room()
        self.history: ComplexArray = (
            self.model.true_history(self.start, plan.execution) if given is None else given
        )
        self.carry: Carry | None = None
        self.assessment = Assessment()

    def columns(self) -> dict[str, tuple[tuple[int, ...], Any, Any]]:
        """Return the shape, the type and the value before `start` of each array of the result."""
        rows = self.options.rows
        columns: dict[str, tuple[tuple[int, ...], Any, Any]] = {
            "rdm": ((rows, *self.model.mean.shape), np.complex128, np.nan)
        }
        for name in DIAGNOSTICS:
            columns[name] = (
                ((rows,), np.int64, -1) if name == "rank" else ((rows,), np.float64, np.nan)
            )
        if self.options.keep_state:
            columns["state"] = ((rows, *self.scheme.state_shape), np.complex128, np.nan)
        return columns

    def times(self, row: int, count: int) -> RealArray:
        """Return the times of `count` rows from `row` on."""
        return np.arange(row, row + count) * self.options.every * self.options.dt

    def opening(self) -> dict[str, Array]:
        """Return the rows before `start`."""
        given = self.history[:: self.options.every]
        return {
            name: given if name == "rdm" else np.full((len(given), *shape[1:]), blank, dtype)
            for name, (shape, dtype, blank) in self.columns().items()
        }

    def first_carry(self) -> Carry:
        """Return the state before the first segment."""
        carry: Carry = self.scheme.first_carry(self.layout, self.history, self.plan.execution)
        return carry

    def _pieces(self, bar: Progress) -> Iterator[tuple[Piece, Carry | None]]:
        scheme, layout, execution = self.scheme, self.layout, self.plan.execution
        if isinstance(self.backend, ReferenceBackend):
            pieces = scheme.printed(self.backend.arrays, layout, self.history, execution)
            yield from ((piece, None) for piece in pieces)
            return
        assert isinstance(self.backend, CompiledBackend)
        carry = self.carry or self.first_carry()

        def report(finished: int) -> None:
            bar.reach(carry.step + finished)
            if execution.report is not None:
                execution.report(carry.step + finished)

        reporting = execution._replace(report=report)
        task = Task(layout, self.backend, self.options.keep_state, reporting)
        for last, steady in scheme.segments(layout, self.start):  # As if never interrupted.
            while carry.step < last:
                try:
                    piece, carry = scheme.advance(task, carry, last, steady)
                except (RuntimeError, MemoryError) as failure:
                    task = task._replace(backend=self._fallen_back(failure))
                else:
                    yield piece, carry

    def _fallen_back(self, failure: Exception) -> CompiledBackend:
        """A back end that the user did not ask for must not end a run that another can finish."""
        first = self.plan.backends[0]
        if self.backend is first or not isinstance(first, CompiledBackend):
            raise failure
        warn(f'{failure}; the run goes on with backend="{first.name}"', UserWarning)
        self.backend = first
        return first

    def segments(self, rdm: ComplexArray | None = None) -> Iterator[tuple[int, dict[str, Array]]]:
        """Yield `(first row, arrays)` for each segment. Q goes into `rdm` if that is given."""
        model, options, execution = self.model, self.options, self.plan.execution
        if self._has_given_up():
            return
        rivals = Rivals(self.scheme, self.layout, self.history, execution)
        at_edge = False
        what = None if self.announced else "the run"
        with Progress(options.steps + 1, shown=options.progress, what=what, even=False) as bar:
            pieces = self._pieces(bar)
            while not self._has_given_up():
                with np.errstate(over="ignore", invalid="ignore"):  # Divergence has its warning.
                    piece, carry = next(pieces, (None, None))
                    if piece is None:
                        return
                    if carry is not None:
                        self._add_idle_misfit(piece)
                    piece.diagnostics["error_estimate"] = self.assessment.add(
                        self.scheme, self.layout, piece, rivals, options.largest_error
                    )
                    self.carry = carry
                    row, kept = kept_rows(piece.first, options.every)
                    arrays = {name: piece.diagnostics[name][kept] for name in DIAGNOSTICS}
                    values = piece.values[kept]
                    matrices = model.rdm(values, None if rdm is None else rdm[row:][: len(values)])
                    at_edge = at_edge or self._warns_of_edge(matrices, row)
                if rdm is None:
                    arrays["rdm"] = matrices
                if options.keep_state and piece.states is not None:
                    arrays["state"] = model.embedded(piece.states[kept])
                bar.reach(piece.first + len(piece.values))
                yield row, arrays

    def _warns_of_edge(self, matrices: ComplexArray, row: int) -> bool:
        if math.isfinite(self.assessment.first_failure):  # A wrong Q says nothing of the grid.
            return False
        with recorded() as raised:
            self.model.system.warn_of_edge(matrices, self.times(row, len(matrices)))
        for message, category in raised:
            warn(message, category)
        return bool(raised)

    def _has_given_up(self) -> bool:
        return self.may_give_up and math.isfinite(self.assessment.first_failure)

    def _add_idle_misfit(self, piece: Piece) -> None:
        """Add the part of the history that no state can fit, which the core never sees."""
        span, stride = self.layout.span, self.layout.stride
        offset = piece.first - self.start
        if offset >= span:
            return
        squares = np.zeros(self.layout.blocks * stride)
        squares[:span] = (self.model.values(self.history[-span:], self.model.idle) ** 2).sum(axis=1)
        onward = squares.reshape(-1, stride)[::-1].cumsum(axis=0)[::-1].ravel()
        affected = piece.diagnostics["residual"][: span - offset]
        affected[:] = np.hypot(affected, np.sqrt(onward[offset : offset + len(affected)]))

    def warning(self, cause: str = "") -> str:
        """Return the warning that the steps so far call for, with `cause` if that is known."""
        return self.assessment.warning(self.scheme, self.layout, self.options.largest_error, cause)

    def description(self) -> dict[str, Any]:
        """Return the fields of a `Propagation` that are known before any step."""
        return {
            "system": self.model.system,
            "drive": self.model.drive,
            "every": self.options.every,
            "inputs": self.options.inputs(),
            "start": self.start,
            "delay": self.layout.blocks - 1,
            "stride": self.layout.stride,
            "lags": self.options.lags,
            "method": self.scheme.name,
            "backend": self.backend.name,
            "kept_states": self.model.n_states,
            "unknowns": self.scheme.unknowns,
        }
