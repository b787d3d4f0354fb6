"""Training sets: the windows and targets of many runs, in one file that needs nothing else."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.types import Array
from rdmcore.fields.sampling import FieldLike
from rdmcore.storage import hdf5
from rdmcore.storage.locks import Owned
from rdmcore.storage.replacing import replacing
from rdmcore.studies.executors import ExecutorLike
from rdmcore.studies.parameter_grid import (
    FieldSampler,
    Keywords,
    checked_axes,
    coordinates,
    keywords_on_grid,
)
from rdmcore.studies.runner import Study, run_study
from rdmcore.studies.state_choice import STUDY_STATE_KEYS
from rdmcore.studies.training_file import KIND, TrainingSet, TrainingWriter
from rdmcore.studies.training_point import DEFAULT_TARGETS, Samples, TrainingPoint
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, require_problem

_REQUIRED = ("system", "dt", "steps", "delay")
_OPTIONAL = ("field", "stride", "lags", "targets", "observables", "initial", "sampling", "every")
TRAINING_KEYS = (*_REQUIRED, *_OPTIONAL, *STUDY_STATE_KEYS)


def training_set(
    system: System | Hamiltonian | Callable[..., System | Hamiltonian] | None = None,
    field: FieldLike = None,
    *,
    path: str | Path,
    dt: float | None = None,
    steps: int | None = None,
    delay: int | None = None,
    stride: int = 1,
    lags: str = "aligned",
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

    Each run is written as it arrives, with its field, its settings and its system. A run that
    fails is recorded as such, and the rest go on.

    Args:
        system, field, grid, executor: As in `sweep`. Without `grid` there is one run.
        dt, steps, delay, stride, lags, initial, sampling: As in `propagate`.
        targets: Any of `"rdm"`, the next Q; `"correlation"`, as in `equation_of_motion`;
            `"two_body"`, that and the mean-field term; and `"xc"`, as in `kohn_sham`.
        observables: What the windows and the target `"rdm"` hold in place of Q: `"real"`, its real
            part; `"populations"`, its diagonal, over a grid's points; `"density"`, on a model's
            sites; or the expectation values of `"dipole"` or of operators `(m, K, K)`.
        every: The steps from one window to the next.
        overwrite: Whether a file that exists may be replaced.
        selection: `count`, `spin`, `symmetry`, `max_energy` or `reduce`, as in `sweep`.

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
    study = TrainingStudy(coordinates(axes), keywords_on_grid(fixed, axes), overwrite=overwrite)
    run_study(study, path, executor, progress)
    return study.result()


def _typed_point(keywords: Keywords, sampler: FieldSampler) -> TrainingPoint:
    """Check a run's keywords before any run begins, and put its field on its grid."""
    for name in keywords:
        if name not in TRAINING_KEYS:
            hint = checks.suggestion(name, TRAINING_KEYS)
            raise TypeError(f"training_set has no argument {name!r}{hint}")
    for name in _REQUIRED:
        if keywords.get(name) is None:
            raise TypeError(f"training_set needs {name}, as an argument or in the grid")
    require_problem(keywords["system"])
    drive = sampler.drive(keywords)
    if isinstance(drive, Exception):
        raise drive
    return TrainingPoint.from_keywords(keywords, drive)


class TrainingStudy(Study[Samples]):
    """The runs that have these `keywords` of `training_set`, in the grid's order."""

    NAME = "the training set"
    UNIT = "run"

    points: list[TrainingPoint]

    def __init__(
        self, coords: Mapping[str, Array], keywords: Sequence[Keywords], *, overwrite: bool
    ) -> None:
        sampler = FieldSampler()
        self.coords = dict(coords)
        self.points = [_typed_point(given, sampler) for given in keywords]
        self._overwrite = checks.boolean("overwrite", overwrite)
        self._failures: dict[int, Exception] = {}

    @contextmanager
    def storing(self, path: Owned | None) -> Iterator[set[int]]:
        assert path is not None
        self._path = path
        if Path(path).exists() and not self._overwrite:
            raise FileExistsError(f"{path} exists; give overwrite=True to replace it")
        with replacing(path) as temporary, hdf5.new_file(temporary, KIND) as file:
            self._writer = TrainingWriter(file, self.coords)
            yield set()
            if len(self._failures) == len(self.points):
                raise self._failures[0]
            self._writer.write_index()

    def record(self, index: int, outcome: Samples | Exception) -> None:
        if isinstance(outcome, Exception):
            self._failures[index] = outcome
            self._writer.add_failure(index, outcome)
        else:
            self._writer.add_run(index, self.points[index], outcome)

    def result(self) -> TrainingSet:
        """Return the finished set, and warn if a run failed or warned."""
        found = TrainingSet(self._path)
        if doubtful := [index for index, text in enumerate(found.messages) if text]:
            warn(
                f"{len(doubtful)} of {len(found)} runs failed or warned; see the set's status and "
                f"messages. Run {doubtful[0]}: {found.messages[doubtful[0]]}"
            )
        return found
