"""Training sets: the windows and targets of many runs, in one file that needs nothing else."""

import errno
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.fields.sampling import FieldLike
from rdmcore.storage import hdf5
from rdmcore.storage.locks import Owned
from rdmcore.storage.replacing import free_bytes
from rdmcore.studies.executors import ExecutorLike
from rdmcore.studies.fingerprint import fingerprint_of, stored_fingerprint, with_bases
from rdmcore.studies.parameter_grid import (
    Axes,
    FieldSampler,
    Keywords,
    checked_axes,
    coordinates,
    keywords_on_grid,
    require_given,
)
from rdmcore.studies.runner import Study, run_study
from rdmcore.studies.state_choice import STUDY_STATE_KEYS
from rdmcore.studies.training_file import KIND, TrainingSet, write_set
from rdmcore.studies.training_point import DEFAULT_TARGETS, Samples, TrainingPoint
from rdmcore.studies.unfinished_set import DEBRIS, UnfinishedSet
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, require_problem

_REQUIRED = ("system", "dt", "steps")
_WINDOW = ("delay", "stride", "lags")
_OPTIONAL = ("field", "targets", "observables", "initial", "sampling", "every")
TRAINING_KEYS = (*_REQUIRED, *_WINDOW, *_OPTIONAL, *STUDY_STATE_KEYS)


def training_set(
    system: System | Hamiltonian | Callable[..., System | Hamiltonian] | None = None,
    field: FieldLike = None,
    *,
    path: str | Path,
    dt: float | None = None,
    steps: int | None = None,
    delay: int | None = None,
    stride: int = 1,
    lags: str | ArrayLike = "aligned",
    grid: Mapping[str, Any] | None = None,
    targets: str | Sequence[str] = DEFAULT_TARGETS,
    observables: ArrayLike | str | None = None,
    initial: ArrayLike | None = None,
    sampling: str = "left",
    every: int = 1,
    executor: ExecutorLike = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **selection: Any,
) -> TrainingSet:
    """Run `tdci` at each point of `grid`, and write its windows and targets to an HDF5 file.

    A window holds Q at `delay` + 1 earlier times, and its targets belong to the step that it
    predicts. A run's `windows` are `(samples, delay + 1, K, K)`, newest first, and its target
    `"rdm"` is `(samples, K, K)`.

    For a functional, give `lags` as a list of times in place of `delay` and `stride`. A window is
    then what the functional's `past` would hold: Q and the field at each lag, where 0 is the time
    of the targets. The samples begin at time 0, before which the system rests with no field.

    The file holds each run with its settings, its system, and its field at the start of each step,
    whatever the sampling. A run that fails is recorded as such, and the rest go on.

    Until all have ended, the finished runs are kept in a folder beside `path`, whose name ends in
    `.unfinished`. After an interruption, the same call computes only the others.

    Args:
        system, field, grid, executor: As in `sweep`. Without `grid` there is one run.
        dt, steps, delay, stride, initial, sampling: As in `propagate`.
        lags: As in `propagate`, or times in a.u., each a multiple of `dt`.
        targets: Any of `"rdm"`, the next Q; `"correlation"`, as in `equation_of_motion`;
            `"two_body"`, that and the mean-field term; `"xc"`, as in `kohn_sham`;
            `"xc_adiabatic"`, as from its `adiabatic_xc`; and `"xc_memory"`, their difference.
        observables: What the windows and the target `"rdm"` hold in place of Q: `"real"`, its real
            part; `"populations"`, its diagonal, over a grid's points; `"density"`, on a model's
            sites; or the expectation values of `"density_and_current"` or `"dipole"`, as in
            `observable_set`, or of operators `(m, K, K)`.
        every: The steps from one window to the next.
        overwrite: Whether a file that exists, or unfinished runs of other inputs, may be replaced.
        selection: `count`, `spin`, `symmetry`, `max_energy` or `reduce`, as in `sweep`.

    Raises:
        OSError: If the disk has too little room, which is checked before any run begins.

    Warns:
        AccuracyWarning: If a run failed or warned.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0)
        >>> pulse = rdmcore.Sin2Pulse(0.1, 1.5, cycles=1)
        >>> grid = {"field.omega": [1.5, 2.0]}
        >>> found = rdmcore.training_set(
        ...     dimer, pulse, path="set.h5", grid=grid, dt=0.1, steps=40, delay=3, stride=2
        ... )
        >>> len(found), found[1]["windows"].shape
        (2, (33, 4, 2, 2))
    """
    if isinstance(field, list | tuple) and any(map(callable, field)):
        raise TypeError('field must be one field; for a run with each, give grid={"field": [...]}')
    fixed = {"system": system, "field": field, "dt": dt, "steps": steps, "sampling": sampling}
    fixed |= {"delay": delay, "stride": stride, "lags": lags, "every": every, "initial": initial}
    fixed |= {"targets": targets, "observables": observables} | selection
    axes = {} if grid is None else checked_axes(grid)
    study = TrainingStudy(axes, keywords_on_grid(fixed, axes))
    run_study(study, os.fspath(path), executor, progress, overwrite)
    return study.result()


def _typed_point(keywords: Keywords, sampler: FieldSampler) -> TrainingPoint:
    """Check a run's keywords before any run begins, and put its field on its grid."""
    for name in keywords:
        if name not in TRAINING_KEYS:
            hint = checks.suggestion(name, TRAINING_KEYS)
            raise TypeError(f"training_set has no argument {name!r}{hint}")
    require_given(keywords, _REQUIRED, "training_set")
    if isinstance(keywords.get("lags", "aligned"), str):
        require_given(keywords, ["delay"], "training_set")
    require_problem(keywords["system"])
    drive = sampler.drive(keywords)
    if isinstance(drive, Exception):
        raise drive
    return TrainingPoint.from_keywords(keywords, drive)


class TrainingStudy(Study[Samples]):
    """The runs that have these `keywords` of `training_set`, in the grid's order.

    Args:
        resume: Whether a finished file of these inputs counts as done, and unfinished runs go on
            even if they are to replace a finished file.
    """

    NAME = "the training set"
    UNIT = "run"

    points: list[TrainingPoint]

    def __init__(self, axes: Axes, keywords: Sequence[Keywords], *, resume: bool = False) -> None:
        sampler = FieldSampler()
        self.points = [_typed_point(given, sampler) for given in keywords]
        fingerprint = fingerprint_of([point.inputs() for point in self.points])
        self.fingerprint = with_bases(fingerprint, [point.system for point in self.points])
        self._coords = coordinates(axes)
        self._resume = resume
        self._failures: dict[int, Exception] = {}

    @contextmanager
    def storing(self, path: Owned | None, overwrite: bool) -> Iterator[set[int]]:
        assert path is not None
        self._path = path
        self._unfinished = unfinished = UnfinishedSet(path)
        resuming = unfinished.holds_work()
        if resuming and overwrite:
            resuming = self.fingerprint.matches(unfinished.fingerprint())
        elif resuming:
            self.require_same_inputs(unfinished.folder, unfinished.fingerprint())
        try:
            if Path(path).exists() and not (overwrite or self._resume):
                raise FileExistsError(f"{path} exists; give overwrite=True to replace it")
            if Path(path).exists() and self._resume and not resuming:
                self._require_own_file()
                yield set(range(len(self.points)))
            elif resuming and unfinished.assembled.exists():
                yield set(range(len(self.points)))
                unfinished.publish()
            else:
                yield self._prepare_folder(resuming)
                self._assemble()
                unfinished.publish()
        finally:
            if not unfinished.holds_work():
                unfinished.remove()

    def _require_own_file(self) -> None:
        with hdf5.opened(self._path) as file:
            if "fingerprint" not in file:
                cause = "it is finished, so there is nothing to resume"
                raise FileExistsError(f"{self._path} exists; give --force to replace it; {cause}")
            stored = stored_fingerprint(file, KIND, list(self._coords))
        self.require_same_inputs(self._path, stored)

    def _prepare_folder(self, resuming: bool) -> set[int]:
        """Return the runs that the folder holds, if the disk has room for the rest."""
        first_runs: dict[int, int] = {}
        owners = [first_runs.setdefault(id(p.system), i) for i, p in enumerate(self.points)]
        if resuming:
            self._unfinished.remove_matching(DEBRIS)
            # A molecule that is built again can have other signs and mixtures of its orbitals,
            # which the fingerprint forgives. All runs of a set must be in the same ones.
            systems = self._unfinished.systems()
            pairs = zip(self.points, owners, strict=True)
            self.points = [replace(point, system=systems[owner]) for point, owner in pairs]
        else:
            systems = {index: self.points[index].system for index in first_runs.values()}
            self._unfinished.begin(self.fingerprint, systems)
        finished = self._unfinished.runs()
        self._require_room(finished)
        return finished

    def _require_room(self, finished: set[int]) -> None:
        needed = 0
        for index, point in enumerate(self.points):
            in_folder, in_set = point.least_bytes()
            needed += in_set if index in finished else in_set + in_folder
        free = free_bytes(self._unfinished.folder)
        if needed > free:
            cause = (
                f"this training set needs at least {needed / 1e6:,.0f} MB and its disk has "
                f"{free / 1e6:,.0f} MB free; make room, or give a larger every or fewer runs"
            )
            raise OSError(errno.ENOSPC, cause, str(self._path))

    def record(self, index: int, outcome: Samples | Exception) -> None:
        if isinstance(outcome, BrokenExecutor):  # No run is at fault, so the set stays unfinished.
            outcome.add_note("The finished runs are kept, and the same call computes the rest.")
            raise outcome
        if isinstance(outcome, Exception):
            self._failures[index] = outcome
        else:
            self._unfinished.write_run(index, outcome)

    def _assemble(self) -> None:
        if len(self._failures) == len(self.points):
            raise self._failures[0]
        outcomes = (
            self._failures[index] if index in self._failures else self._unfinished.read_run(index)
            for index in range(len(self.points))
        )
        write_set(self._unfinished.assembled, self._coords, self.points, outcomes, self.fingerprint)

    def result(self) -> TrainingSet:
        """Return the finished set, and warn if a run failed or warned."""
        found = TrainingSet(self._path)
        if doubtful := [index for index, text in enumerate(found.messages) if text]:
            warn(
                f"{len(doubtful)} of {len(found)} runs failed or warned; see the set's status and "
                f"messages. Run {doubtful[0]}: {found.messages[doubtful[0]]}"
            )
        return found
