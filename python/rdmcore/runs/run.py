"""One run of a delay scheme, from its history to its last step, a segment at a time."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from rdmcore.backends.backend import CompiledBackend
from rdmcore.backends.reference import ReferenceBackend
from rdmcore.base.errors import recorded_warnings, warn
from rdmcore.base.progress import Progress
from rdmcore.base.types import Array, ComplexArray, RealArray, Shape
from rdmcore.dynamics.dense import kept_rows
from rdmcore.runs.plan import Plan
from rdmcore.schemes.assessment import Assessment
from rdmcore.schemes.pieces import Carry, Piece, SolverSettings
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
        seconds: The time that the segments so far have taken.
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
        self.seconds = 0.0

    def columns(self) -> dict[str, tuple[Shape, type]]:
        """Return the shape and the type of each array of the result."""
        rows = self.options.rows
        columns: dict[str, tuple[Shape, type]] = {"rdm": ((rows, *self.model.mean.shape), complex)}
        columns |= dict.fromkeys((*DIAGNOSTICS, "times"), ((rows,), float))
        columns["rank"] = ((rows,), np.int64)
        if self.options.keep_state:
            columns["state"] = ((rows, *self.scheme.state_shape), complex)
        return columns

    def times(self, row: int, count: int) -> RealArray:
        """Return the times of `count` rows from `row` on."""
        every = self.options.every
        times = np.arange(row * every, (row + count) * every, every, dtype=np.float64)
        times *= self.options.dt
        return times

    def history_rows(self) -> dict[str, Array]:
        """Return the rows before `start`, which have no diagnostics and no state."""
        given = self.history[:: self.options.every]
        rows: dict[str, Array] = {"rdm": given, "times": self.times(0, len(given))}
        for name, (shape, dtype) in self.columns().items():
            if name not in rows:
                blank = -1 if name == "rank" else np.nan
                rows[name] = np.full((len(given), *shape[1:]), blank, dtype)
        return rows

    def _pieces(self, bar: Progress) -> Iterator[tuple[Piece, Carry | None]]:
        execution = self.plan.execution
        if isinstance(self.backend, ReferenceBackend):
            pieces = self.scheme.reference_pieces(
                self.backend.arrays, self.layout, self.history, execution
            )
            yield from ((piece, None) for piece in pieces)
            return
        assert isinstance(self.backend, CompiledBackend)
        carry = self.carry or self.scheme.first_carry(self.layout, self.history, execution)

        def report(finished: int) -> None:
            bar.reach(carry.step + finished)
            if execution.report is not None:
                execution.report(carry.step + finished)

        reporting = execution._replace(report=report)
        settings = SolverSettings(self.layout, self.backend, self.options.keep_state, reporting)
        # A resumed run also counts its segments from `start`, so that they end at the same steps.
        for last, steady in self.scheme.segments(self.layout, self.start):
            while carry.step < last:
                try:
                    piece, carry = self.scheme.advance(settings, carry, last, steady)
                except (RuntimeError, MemoryError) as failure:
                    settings = settings._replace(backend=self._fall_back(failure))
                else:
                    yield piece, carry

    def _fall_back(self, failure: Exception) -> CompiledBackend:
        """Go on with the first back end, if the one that failed was chosen automatically."""
        first = self.plan.backends[0]
        if self.backend is first or not isinstance(first, CompiledBackend):
            raise failure
        warn(f'{failure}; the run goes on with backend="{first.name}"', UserWarning)
        self.backend = first
        return first

    def segments(self, rdm: ComplexArray | None = None) -> Iterator[tuple[int, dict[str, Array]]]:
        """Yield `(first row, arrays)` for each segment.

        If `rdm` is given, Q goes there, and the arrays hold neither Q nor the times.
        """
        options = self.options
        if self._has_given_up():
            return
        started = time.perf_counter() - self.seconds
        rivals = Rivals(self.scheme, self.layout, self.history, self.plan.execution)
        watches_edge = self.model.system.orbitals.spacing is not None  # Only a grid has one.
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
                    out = None if rdm is None else rdm[row : row + len(values)]
                    matrices = self.model.rdm(values, out)
                    if watches_edge:
                        times = self.times(row, len(values))
                        watches_edge = not self._warn_of_edge(matrices, times)
                if rdm is None:
                    arrays |= {"rdm": matrices, "times": self.times(row, len(values))}
                if options.keep_state and piece.states is not None:
                    arrays["state"] = self.model.embedded(piece.states[kept])
                bar.reach(piece.first + len(piece.values))
                self.seconds = time.perf_counter() - started
                yield row, arrays

    def _warn_of_edge(self, matrices: ComplexArray, times: RealArray) -> bool:
        """Warn if the density reaches the edge of a grid. Return whether it does."""
        if math.isfinite(self.assessment.first_failure):  # A wrong Q says nothing of the grid.
            return False
        with recorded_warnings() as raised:
            self.model.system.warn_of_edge(matrices, times)
        for message, category in raised:
            warn(message, category)
        return bool(raised)

    def _has_given_up(self) -> bool:
        return self.may_give_up and math.isfinite(self.assessment.first_failure)

    def _add_idle_misfit(self, piece: Piece) -> None:
        """Add to the residual the history's part along `idle` directions, which no state fits."""
        span = self.layout.span
        offset = piece.first - self.start
        if offset >= span:
            return
        squares = np.zeros(self.layout.blocks * self.layout.stride)
        squares[:span] = (self.model.values(self.history[-span:], self.model.idle) ** 2).sum(axis=1)
        onward = squares.reshape(-1, self.layout.stride)[::-1].cumsum(axis=0)[::-1].ravel()
        affected = piece.diagnostics["residual"][: span - offset]
        affected[:] = np.hypot(affected, np.sqrt(onward[offset : offset + len(affected)]))

    def warning(self, cause: str = "") -> str:
        """Return the warning that the steps so far call for, with `cause` if that is known."""
        return self.assessment.warning(self.scheme, self.layout, self.options.largest_error, cause)

    def description(self) -> dict[str, Any]:
        """Return the fields of a `Propagation` other than its arrays and its warning."""
        return {
            "system": self.model.system,
            "drive": self.model.drive,
            "every": self.options.every,
            "inputs": self.options.inputs(),
            "seconds": self.seconds,
            "start": self.start,
            "delay": self.layout.blocks - 1,
            "stride": self.layout.stride,
            "lags": self.options.lags,
            "method": self.scheme.name,
            "backend": self.backend.name,
            "kept_states": self.model.n_states,
            "unknowns": self.scheme.unknowns,
        }
