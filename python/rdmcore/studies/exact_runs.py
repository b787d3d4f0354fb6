"""The exact dynamics of each case, which is computed once and kept in a folder."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rdmcore.base.errors import FileFormatError, recorded_warnings, warn
from rdmcore.base.types import Array, RealArray
from rdmcore.base.versions import installed_version
from rdmcore.fields.sampling import sample
from rdmcore.runs.tdci import tdci
from rdmcore.storage import hdf5
from rdmcore.storage.locks import Owned
from rdmcore.studies.cases import Case, TimeGrid, compared, misplaced, time_grids
from rdmcore.studies.points import Computation
from rdmcore.studies.runner import Study
from rdmcore.studies.workers import PointContext

KIND = "exact_run"

# It is part of every key. Raise it with any change in what is kept, or in how that is computed.
_REVISION = 1
_SAMPLING = "magnus4"
# Two runs agree if they differ by this share of the motion. The finer is then 80 times closer.
_RESOLVED_SHARE = 1e-4
# For a case in which little moves: 100 times the error that its exponentials may leave.
_RESOLVED_ELECTRONS = 1e-7
_EXPONENTIAL_TOLERANCE = 1e-9
_TOLERATED = 10  # Warn only if the finest run misses those aims by more than this factor.
_FINER_FIELD = 16  # To check a run's samples, its field is read so many times more often.
# A key ignores digits below this, in a.u., since PySCF rounds differently from call to call.
_KEY_ROUNDING = 1e-11


class ExactReference(NamedTuple):
    """What `score` needs of the exact dynamics.

    Attributes:
        values: What `compared` gives.
        start: Q at time 0.
        step_error: A cautious estimate of the mean `misplaced` that its dt causes.
    """

    values: Array
    start: Array
    step_error: float
    warnings: tuple[str, ...]

    @property
    def motion(self) -> float:
        """The mean `misplaced` of electrons that stay as they start."""
        return float(misplaced(self.values, self.values[:1]).mean())

    @property
    def resolution(self) -> float:
        """The difference between two runs below which no smaller dt is tried."""
        return max(_RESOLVED_SHARE * self.motion, _RESOLVED_ELECTRONS)


def _impulses(case: Case, grid: TimeGrid) -> RealArray:
    """Return the integral of each term of the field, as the steps see it, up to each kept time."""
    with recorded_warnings():
        drive = sample(case.field, grid.dt, grid.steps, _SAMPLING)
    sizes = np.ones(drive.samples.shape[2])
    if drive.operators is not None:
        sizes[3:] = np.abs(drive.operators).max(axis=(1, 2))
    strengths = drive.samples.mean(axis=1)[drive.rows(np.arange(grid.steps))]
    return np.asarray(grid.dt * sizes * strengths.cumsum(axis=0)[grid.every - 1 :: grid.every])


def _missed_impulse(case: Case, grid: TimeGrid) -> float:
    """Return the impulse that a grid gets wrong. In a.u., it misplaces about as many electrons.

    Two runs can agree and both be wrong, if both move a jump of the field to the same step.
    """
    finer = grid.divided(_FINER_FIELD)
    return float(np.abs(_impulses(case, grid) - _impulses(case, finer)).max())


@dataclass(frozen=True, eq=False)
class ExactComputation(Computation[ExactReference]):
    """TDCI of a case, with dt reduced until two runs agree."""

    case: Case

    def compute(self, context: PointContext) -> ExactReference:
        first, *finer = time_grids(self.case)
        run = self._run(first)
        for grid in finer:
            coarser = run
            run = self._run(grid)
            change = float(misplaced(run.values, coarser.values).mean())
            step_error = max(change, _missed_impulse(self.case, grid), _EXPONENTIAL_TOLERANCE)
            run = run._replace(step_error=step_error)
            if run.step_error <= run.resolution:
                break
        if run.step_error <= _TOLERATED * run.resolution:
            return run
        doubt = (
            f"even dt = {grid.dt:g} may misplace {run.step_error:.1e} electrons; give the case a "
            "smaller dt, and let the field jump only at its multiples"
        )
        return run._replace(warnings=(*run.warnings, doubt))

    def _run(self, grid: TimeGrid) -> ExactReference:
        with recorded_warnings():
            run = tdci(
                self.case.hamiltonian,
                self.case.field,
                **grid._asdict(),
                initial=0 if self.case.initial is None else self.case.initial,
                sampling=_SAMPLING,
                tolerance=_EXPONENTIAL_TOLERANCE,
                progress=False,
            )
        return ExactReference(compared(run), run.rdm[0].copy(), np.inf, run.warnings)


def _hashed_parts(value: object) -> Iterator[bytes]:
    """Yield the bytes of a tree. Its real and complex numbers are rounded first."""
    if isinstance(value, dict):
        for name, member in sorted(value.items()):
            yield f"{name}(".encode()
            yield from _hashed_parts(member)
            yield b")"
        return
    array = np.asarray(value)
    yield f"{array.dtype.kind}{array.shape}".encode()
    if array.dtype.kind not in "fc":
        yield repr(array.tolist()).encode()
    elif array.any():
        scale = min(1.0, np.abs(array).max())  # A weak field keeps as many digits as a strong one.
        yield f"{scale:.10e}".encode()
        yield (np.round(array / scale / _KEY_ROUNDING) + 0.0).tobytes()  # Adding 0 turns −0 into 0.


def key_of(case: Case) -> str:
    """Return a hash of all that the exact run depends on.

    A `Fingerprint` would not do: it forgives a rotation of the orbitals, and the kept Q does not.
    """
    inputs: hdf5.Tree = {
        "release": f"{installed_version('rdmcore')}, revision {_REVISION}",
        "hamiltonian": case.hamiltonian.to_tree(),
        "initial": case.initial,
        "every": case.every,
    }
    with recorded_warnings():  # The run itself will give them.
        for grid in time_grids(case):
            drive = sample(case.field, grid.dt, grid.steps, _SAMPLING)
            inputs[f"drive of {grid.steps} steps"] = drive.to_tree()
    digest = hashlib.sha256()
    for part in _hashed_parts(inputs):
        digest.update(part)
    return digest.hexdigest()


def cache_folder(cache: str | Path | bool) -> Path | None:
    """Return the folder that the argument of `score` means, or None if nothing is to be kept."""
    if cache is False:
        return None
    if cache is not True:
        if not isinstance(cache, str | os.PathLike):
            raise TypeError(f"cache must be a folder, True or False, got {cache!r:.70}")
        return Path(cache).expanduser()
    if chosen := os.environ.get("RDMCORE_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "rdmcore"


def _read(path: Path, key: str) -> ExactReference:
    with hdf5.opened(path) as file:
        if hdf5.kind_of(file) != KIND or hdf5.attributes(file)["key"] != key:
            raise FileFormatError(path, "it holds something else than its name says")
        tree = hdf5.read_tree(file)
        warnings = tuple(map(str, tree.get("warnings", ())))
        return ExactReference(tree["values"], tree["start"], tree["step_error"], warnings)


def _write(path: Path, key: str, run: ExactReference) -> None:
    warnings = np.array(run.warnings) if run.warnings else None
    hdf5.save(path, KIND, run._asdict() | {"key": key, "warnings": warnings})


class ExactStudy(Study[ExactReference]):
    """The exact runs of some cases. Only this process uses the folder, so workers need no disk.

    Attributes:
        runs: By the index of the case.
    """

    NAME = "the exact runs"
    UNIT = "case"
    EVEN = False

    def __init__(self, cases: Sequence[Case], folder: Path | None) -> None:
        self.points = [ExactComputation(case) for case in cases]
        self.runs: dict[int, ExactReference] = {}
        self._cases = cases
        self._folder = folder
        self._keys = [key_of(case) for case in cases]

    def _path(self, index: int) -> Path:
        assert self._folder is not None
        return self._folder / f"exact-{self._keys[index][:32]}.h5"

    @contextmanager
    def storing(self, path: Owned | None, overwrite: bool) -> Iterator[set[int]]:
        if self._folder is not None:
            for index in range(len(self._cases)):
                self._take_up(index)
        yield set(self.runs)

    def _take_up(self, index: int) -> None:
        try:
            self.runs[index] = _read(self._path(index), self._keys[index])
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (FileFormatError, OSError) as error:
            name = self._cases[index].name
            warn(f"the exact run of {name!r} is computed again: {error}", UserWarning)

    def record(self, index: int, outcome: ExactReference | Exception) -> None:
        name = self._cases[index].name
        if isinstance(outcome, Exception):
            outcome.add_note(f"in the exact run of the case {name!r}")
            raise outcome
        self.runs[index] = outcome
        if self._folder is None:
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            _write(self._path(index), self._keys[index], outcome)
        except OSError as error:
            if isinstance(error, FileExistsError) and self._folder.is_dir():
                return  # Another process is writing the same run.
            warn(
                f"the exact run of {name!r} cannot be kept ({error}); choose another folder with "
                "cache=, --cache or the variable RDMCORE_CACHE",
                UserWarning,
            )
