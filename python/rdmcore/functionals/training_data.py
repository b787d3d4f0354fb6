"""The exact runs that a functional is fitted to, as functions of continuous time."""

import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np

from rdmcore.analysis.correlation import equation_of_motion
from rdmcore.analysis.derived import repeat, warnings_of
from rdmcore.base import checks
from rdmcore.base.errors import recorded_warnings
from rdmcore.base.thresholds import NO_COUPLING
from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.instant_field import taylor_series
from rdmcore.dynamics.mean_field import commutator_rate
from rdmcore.fields.potential import refuse_absorber
from rdmcore.fields.sampled import SampledField
from rdmcore.functionals.field_range import FieldRange
from rdmcore.functionals.fitted import (
    difference_between,
    features,
    term_operators,
    traceless_coordinates,
)
from rdmcore.functionals.functional import require_integrals
from rdmcore.runs.results import Trajectory
from rdmcore.runs.stored_run import StoredRun, StoredRuns
from rdmcore.storage.kinds import load
from rdmcore.systems.hamiltonian import Hamiltonian

_Run: TypeAlias = Trajectory | StoredRun
_Source: TypeAlias = Trajectory | StoredRuns | str | os.PathLike[str]
Training: TypeAlias = _Source | Iterable[_Source]

# Splines through Q have this degree. At ten points in a period, their slope errs by under 1e-4.
DEGREE = 7
ROUGHER_DEGREE = 5  # The distance between the two splines estimates their error,
_SPLINE_MARGIN = 5  # though at their ends it can be this many times too small.
_SAME_TIME = 1e-9  # In a.u. Two times that differ by less are one, computed in two ways.
_SAME_START = 1e-5  # An iterative eigensolver gives the entries of Q to well within this.
_STILL = 1e-4  # Without a field, a start that is known to `_SAME_START` moves by less.
# A start is not at rest if it moves at this share of the run's highest speed, with no field.
_RESTLESS = 0.1


class Spline:
    """A spline through values at some times, which rests before time 0 and jumps at each kick.

    It is NaN after its last time, and between two kicks that leave too few values for a spline.
    """

    def __init__(
        self, times: RealArray, values: RealArray, kicks: RealArray, degree: int = DEGREE
    ) -> None:
        from scipy.interpolate import make_interp_spline

        self._start = values[0]
        self._edges = np.append(kicks, times[-1]) + _SAME_TIME
        pieces = np.searchsorted(self._edges, times)
        self._splines = {
            piece: make_interp_spline(times[pieces == piece], values[pieces == piece], degree)
            for piece in np.flatnonzero(np.bincount(pieces) > DEGREE)
        }

    def __call__(self, times: RealArray, derivative: int = 0) -> RealArray:
        values = np.full((*times.shape, len(self._start)), np.nan)
        pieces = np.searchsorted(self._edges, times)
        for piece, spline in self._splines.items():
            values[pieces == piece] = spline(times[pieces == piece], derivative)
        if derivative == 0:
            values[times < _SAME_TIME] = self._start
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactRun:
    """One run in the coordinates of `Fitted`, with D = K² − 1.

    Attributes:
        start: Q(0), `(K, K)`.
        times, changes: `(times,)` and `(times, D)`: where Q is known, and Q − `start` there.
        two_body: The same two for W − W₀, or None if that must come from the slope of Q.
        operators: `(m, D)`, those of all the runs.
        strengths: That of each operator, against time.
        kicks: `(count, 1 + m)`: each kick's time, and the integral of each strength over it.
    """

    hamiltonian: Hamiltonian
    start: Array
    times: RealArray
    changes: RealArray
    two_body: tuple[RealArray, RealArray] | None
    operators: RealArray
    strengths: tuple[SampledField, ...]
    kicks: RealArray

    @cached_property
    def size(self) -> float:
        """The largest norm of Q − `start`."""
        return float(np.linalg.norm(self.changes, axis=1).max())

    @cached_property
    def speeds(self) -> RealArray:
        """About ‖dQ/dt‖, between each two times."""
        distances = np.linalg.norm(np.diff(self.changes, axis=0), axis=1)
        return np.asarray(distances / np.diff(self.times))

    @cached_property
    def one_body_weights(self) -> RealArray:
        """What takes the `features` of the present to −i[h(t), Q] + W₀, which is 0 at rest."""
        coordinates = traceless_coordinates(len(self.start))
        basis = coordinates.matrices(np.eye(coordinates.size))
        operators = coordinates.matrices(self.operators)
        rates = [
            commutator_rate(self.hamiltonian.one_body, basis),
            commutator_rate(operators, self.start),
            *(commutator_rate(operator, basis) for operator in operators),
        ]
        return coordinates.of(np.concatenate(rates))

    def strengths_at(self, times: RealArray) -> RealArray:
        """Return u, `(*times.shape, m)`."""
        columns = [strength(times.ravel())[:, 2] for strength in self.strengths]
        return np.stack(columns, axis=-1).reshape(*times.shape, -1)

    def motion(self, degree: int = DEGREE) -> Spline:
        """Return Q − `start` as a function of time."""
        return Spline(self.times, self.changes, self.kicks[:, 0], degree)

    def two_body_from_slope(self, motion: Spline) -> tuple[RealArray, RealArray]:
        """Return the times and W − W₀, as what −i[h(t), Q] leaves of dQ/dt."""
        present = features(self.changes[:, None], self.strengths_at(self.times)[:, None])
        return self.times, motion(self.times, derivative=1) - present @ self.one_body_weights

    def begins_at_rest(self) -> bool:
        """Tell whether W may be W₀ at time 0. Rare samples, or a kick then, leave that open."""
        doubt = 0.0
        if self.two_body is not None and self.two_body[0][0] == 0:
            first = self.two_body[1][0]
        else:
            first = self.two_body_from_slope(self.motion())[1][0]
            rougher = self.two_body_from_slope(self.motion(ROUGHER_DEGREE))[1][0]
            doubt = _SPLINE_MARGIN * float(np.linalg.norm(first - rougher))
        return not np.linalg.norm(first) > _RESTLESS * self.speeds.max() + doubt


def _runs_in(training: Training) -> list[_Run]:
    is_one = isinstance(training, str | Mapping | StoredRuns) or not isinstance(training, Iterable)
    runs: list[_Run] = []
    for given in [training] if is_one else cast(Iterable[_Source], training):
        source = load(os.fspath(given)) if isinstance(given, str | os.PathLike) else given
        if isinstance(source, StoredRuns):
            runs += source.runs(whole=False)
        elif isinstance(source, Trajectory):
            refuse_absorber(source.drive)
            runs.append(source)
        else:
            raise TypeError(
                "training must be results of tdci, a training set or their files, got "
                f"{type(source).__name__}"
            )
    if not runs:
        raise ValueError("training must hold at least one run")
    return runs


def _two_body(run: _Run) -> tuple[RealArray, Array] | None:
    """Return times and W there, if the run holds it or its states, in all of the orbitals."""
    if isinstance(run, StoredRun):
        return None if run.two_body is None else (run.target_steps * run.drive.dt, run.two_body)
    if run.state is None or not run.system.has_ci_vectors or run.system.kept_orbitals is not None:
        return None
    with recorded_warnings():  # They are the run's, which are repeated with those of the others.
        terms = equation_of_motion(run)
    return run.times, terms.mean_field + terms.correlation


class TrainingRuns:
    """What a user gives to `fit`: results, training sets or their files, all of one system.

    Attributes:
        hamiltonian: That system.
        operators: `(m, K² − 1)`, orthonormal coordinates that span all that the fields add to h.
    """

    def __init__(self, training: Training) -> None:
        self._runs = _runs_in(training)
        self.hamiltonian = require_integrals(self._runs[0].system, "fit")
        for index, run in enumerate(self._runs):
            difference = difference_between(self.hamiltonian, require_integrals(run.system, "fit"))
            if difference:
                raise ValueError(
                    f"all runs must be of one system, and beside run 0, run {index} {difference}; "
                    "fit a functional to each system"
                )
        added = np.vstack([run.drive.directions @ self._terms(run) for run in self._runs])
        _, sizes, rows = np.linalg.svd(added, full_matrices=False)
        self.operators: RealArray = rows[sizes > NO_COUPLING * sizes.max(initial=1.0)]

    def _terms(self, run: _Run) -> RealArray:
        """Return the coordinates of what each term of the drive adds to h, by the run's dipole."""
        potentials = run.drive.operators
        if potentials is not None and potentials.shape[1] != self.hamiltonian.n_orbitals:
            potentials = run.system.on_sites(potentials)
        return term_operators(require_integrals(run.system, "fit"), potentials)

    def _projection(self, run: _Run) -> RealArray:
        return self._terms(run) @ self.operators.T

    def field_range(self) -> FieldRange:
        """Return what the fields of all the runs span."""
        return FieldRange.spanning(
            [FieldRange.of(x.drive, self._projection(x)) for x in self._runs]
        )

    def _exact_run(self, run: _Run) -> ExactRun:
        drive = run.drive
        if run.rdm is None:
            raise ValueError("fit needs Q, and this set holds only the dipole; omit observables")
        times = run.steps * drive.dt if isinstance(run, StoredRun) else run.times
        if len(times) <= DEGREE:
            raise ValueError(f"each run must hold Q at more than {DEGREE} times, got {len(times)}")
        rdm = run.system.on_sites(checks.array("the Q of a run", run.rdm))
        coordinates = traceless_coordinates(self.hamiltonian.n_orbitals)
        two_body = _two_body(run)
        if two_body is not None:
            beyond_rest = two_body[1] + commutator_rate(self.hamiltonian.one_body, rdm[0])
            two_body = two_body[0], coordinates.of(beyond_rest)

        # To second order in dt, a field that holds for a whole step acts as if read halfway.
        projection = self._projection(run)
        steps = np.arange(round(times[-1] / drive.dt) + 1)
        strengths = taylor_series(drive, steps)[:, 0] @ projection
        kicks = drive.kicks[drive.kicks[:, 0] < steps[-1]]
        return ExactRun(
            hamiltonian=self.hamiltonian,
            start=rdm[0].astype(np.complex128),
            times=times,
            changes=coordinates.of(rdm - rdm[0]),
            two_body=two_body,
            operators=self.operators,
            strengths=tuple(SampledField(steps * drive.dt, u, "cubic") for u in strengths.T),
            kicks=np.column_stack([kicks[:, 0] * drive.dt, kicks[:, 1:] @ projection]),
        )

    def _driven_runs(self) -> dict[int, ExactRun]:
        """Return the runs that have a field, by their index. The others must be at rest."""
        driven = {}
        for index, run in enumerate(self._runs):
            if (np.abs(run.drive.directions @ self._projection(run)) > NO_COUPLING).any():
                driven[index] = self._exact_run(run)
            elif run.rdm is not None and np.abs(run.rdm - run.rdm[0]).max() > _STILL:
                raise ValueError(
                    f"Q moves in run {index}, which has no field; start it in a stationary state, "
                    "or give Trajectory.from_rdm the field that moved it"
                )
        return driven

    def exact_runs(self) -> list[ExactRun]:
        """Return the runs that a field drives, if all begin at rest in one state."""
        driven = self._driven_runs()
        runs = [run for run in driven.values() if run.size > 0]
        if not runs:
            raise ValueError("no field moves Q in any of the runs, so there is nothing to fit")
        first = min(driven)
        for index, run in driven.items():
            distance = np.abs(run.start - driven[first].start).max()
            if distance > _SAME_START:
                raise ValueError(
                    f"all runs must begin in one state, and Q(0) of run {index} differs from that "
                    f"of run {first} by {distance:.1e}; fit a functional to each start"
                )
        if not all(run.begins_at_rest() for run in runs):
            raise ValueError(
                "the runs must begin at rest, as a functional's past does, and their Q(0) moves "
                "with no field; start them in a stationary state"
            )
        texts = [x.warnings if isinstance(x, StoredRun) else warnings_of(x) for x in self._runs]
        repeat(dict.fromkeys(itertools.chain(*texts)))
        return runs
