"""One functional on one case: its runs, and what they earn."""

import time
import traceback
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rdmcore.base.errors import recorded_warnings
from rdmcore.base.types import Array, RealArray
from rdmcore.functionals.functional import Functional, NotApplicableError
from rdmcore.functionals.self_consistent import propagate_functional
from rdmcore.studies.cases import Case, TimeGrid, compared, misplaced, time_grids
from rdmcore.studies.exact_runs import ExactReference
from rdmcore.studies.points import Computation, describe_failure
from rdmcore.studies.scoreboard import NOT_APPLICABLE, OK, Entry, error_text
from rdmcore.studies.workers import PointContext

# Two runs agree if they differ by this share of the error. At fourth order, dt causes 1/80 of it.
_CONVERGED_SHARE = 0.02
# The exact run has the same walls, so this warning casts no doubt on a comparison with it.
_EDGE_WARNING = "the density reaches the grid's edge"
_EDGE_NOTE = "its density reaches the ends of the grid, which are the same for the exact run"
_PACKAGE = Path(__file__).parents[1]


class Observable(NamedTuple):
    """What the figure shows of a case: tr(operator Q) + offset."""

    label: str
    operator: Array
    offset: float = 0.0

    def of(self, values: Array) -> RealArray:
        """Return it at each time of what `compared` gives."""
        pattern = "tp,pp->t" if values.ndim == 2 else "tpq,qp->t"
        return np.asarray(np.einsum(pattern, values, self.operator).real + self.offset)


def observable_of(case: Case, exact: ExactReference) -> Observable:
    """Return the case's own observable, or else the dipole that changes most in the exact run."""
    if case.observable is not None:
        return Observable(case.label, np.asarray(case.observable))
    core = case.hamiltonian.orbitals.core_dipole
    offsets = np.zeros(3) if core is None else core
    labels = [f"dipole {axis} (a.u.)" for axis in "xyz"]
    dipoles = list(map(Observable, labels, case.hamiltonian.dipole_integrals(), offsets))
    # Among equals, as where nothing moves, the first is taken: z.
    return max(reversed(dipoles), key=lambda dipole: np.ptp(dipole.of(exact.values)))


def entry_of_error(error: Exception) -> Entry:
    """Return the entry of a functional that does not apply, or that raised an error."""
    if isinstance(error, NotApplicableError):
        return Entry(NOT_APPLICABLE, str(error) or "it does not apply", np.nan)
    frames = traceback.extract_tb(error.__traceback__)
    foreign = [frame for frame in frames if not Path(frame.filename).is_relative_to(_PACKAGE)]
    places = [f"{Path(frame.filename).name}, line {frame.lineno}" for frame in foreign[:1]]
    parts = [describe_failure(error), *places, *getattr(error, "__notes__", ())]
    message = " ".join("; ".join(parts).split())
    return Entry("failed", message, traceback="".join(traceback.format_exception(error)))


class _Attempt(NamedTuple):
    """One run. It has `values` only if it reached the end."""

    entry: Entry
    values: Array | None = None


@dataclass(frozen=True, eq=False)
class ScorePoint(Computation[Entry]):
    """A functional's runs on a case, with dt reduced until two agree."""

    functional: Functional
    case: Case
    exact: ExactReference

    def compute(self, context: PointContext) -> Entry:
        started = time.perf_counter()
        entry = self._converged()
        if entry.status != OK and np.isfinite(entry.error):
            message = f"{entry.message}. Its error of {error_text(entry.error)} does not count"
            entry = entry._replace(error=np.inf, message=message)
        return entry._replace(seconds=time.perf_counter() - started)

    def _converged(self) -> Entry:
        first, *finer = time_grids(self.case)
        entry, values = self._attempt(first)
        for grid in finer:
            coarser = values
            entry, values = self._attempt(grid)
            if values is None and coarser is None:  # Once could have been the fault of dt.
                return entry
            if values is not None and coarser is not None:
                change = float(misplaced(values, coarser).mean())
                entry = entry._replace(step_error=change + self.exact.step_error)
                if change <= max(_CONVERGED_SHARE * entry.error, self.exact.resolution):
                    return entry
        if entry.status != OK:
            return entry
        message = f"it has not converged at dt = {entry.dt:g}; give the case a smaller dt"
        return entry._replace(status="inaccurate", message=message)

    def _attempt(self, grid: TimeGrid) -> _Attempt:
        try:
            with recorded_warnings():
                run = propagate_functional(
                    self.case.hamiltonian,
                    self.case.field,
                    self.functional,
                    **grid._asdict(),
                    initial=None if self.case.initial is None else self.exact.start,
                    progress=False,
                )
        except CancelledError:
            raise
        except Exception as error:
            return _Attempt(entry_of_error(error))
        values = compared(run)
        errors = misplaced(values, self.exact.values[: len(values)])
        signal = observable_of(self.case, self.exact).of(values)
        doubts = [text for text in run.warnings if not text.startswith(_EDGE_WARNING)]
        message = "; ".join(doubts) or (_EDGE_NOTE if run.warnings else "")
        entry = Entry(OK, message, dt=grid.dt, signal=signal, misplaced=errors)
        if run.stopped_at is not None:
            return _Attempt(entry._replace(status="diverged"))
        status = "inaccurate" if doubts else OK
        return _Attempt(entry._replace(status=status, error=float(errors.mean())), values)
