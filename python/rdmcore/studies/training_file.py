"""The file of a training set: reading it, and writing it run by run."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError
from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array
from rdmcore.storage import hdf5, kinds
from rdmcore.studies.points import describe_failure
from rdmcore.studies.training_point import Samples, TrainingPoint

if TYPE_CHECKING:
    import h5py

KIND = "training_set"

# Windows overlap, so all of them take far more memory than their run. This much is made at once.
_CHUNK_BYTES = 2**24
_RATE = "electrons per atomic unit of time"
_UNITS = {
    "lags": "atomic units of time",
    "field": "atomic units of electric field",
    "strengths": "hartree per unit of the potential's operator",
    "targets/correlation": _RATE,
    "targets/two_body": _RATE,
    "targets/xc": "hartree",
}
_README = (
    "Each group in /runs is one run of the full dynamics. windows[i, j] is the density "
    "matrix Q[b,c] = <c+ b>, or the part of it that the attribute `observables` names, at step "
    "steps[i] - lag_steps[j]. targets/*[i] belong to steps[i]: rdm is the same part of Q; "
    "correlation is C in dQ/dt = -i[h(t), Q] - i[J - X/2, Q] + C; two_body is the last two terms "
    "together; xc is v_xc on each site, where xc_valid is true. field[s] is E during the step s. "
    "The attribute `system` names the run's group in /systems."
)


class TrainingSet(Summarised):
    """A file from `training_set`. Indexing it reads one run, as a dictionary.

    Attributes:
        path: The file.
        coords: The values along each axis of the grid. Runs count with the last axis fastest.
        status: For each run `"ok"`, `"warned"` or `"failed"`. A failed one has no group.
        messages: Each run's warnings or error.
        samples: The number of windows in each run.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0)
        >>> _ = rdmcore.training_set(dimer, path="set.h5", dt=0.1, steps=20, delay=3)
        >>> run = rdmcore.TrainingSet("set.h5")[0]
        >>> run["lag_steps"].tolist(), sorted(run["targets"])
        ([1, 2, 3, 4], ['correlation', 'rdm'])
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        with hdf5.opened(path) as file:
            if hdf5.kind_of(file) != KIND:
                raise FileFormatError(path, f"this is a {hdf5.kind_of(file)}, not a training set")
            tree = hdf5.read_tree(file, skip=("runs", "systems"))
        self.coords: dict[str, Array] = {
            str(name): tree["coords"][str(axis)] for axis, name in enumerate(tree["axes"])
        }
        self.status = tree["status"]
        self.messages = tree["messages"]
        self.samples = tree["samples"]

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> hdf5.Tree:
        index = range(len(self))[checks.integer("index", index)]
        if self.status[index] == "failed":
            raise ValueError(f"run {index} failed: {self.messages[index]}")
        with hdf5.opened(self.path) as file:
            return hdf5.read_tree(file["runs"][run_name(index)])

    def summary(self) -> dict[str, str]:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return {
            "file": str(self.path),
            "axes": ", ".join(f"{name} ({len(v)})" for name, v in self.coords.items()) or "none",
            "runs": ", ".join(f"{count:,} {status}" for status, count in counts),
            "windows": f"{self.samples.sum():,}",
        }


kinds.register(KIND, lambda _, path: TrainingSet(path))


def run_name(index: int) -> str:
    """Return the name of a run's group."""
    return f"{index:05d}"


def _write_samples(group: "h5py.Group", point: TrainingPoint, samples: Samples) -> None:
    held = "all"
    if point.observables is not None:
        held = point.observables if isinstance(point.observables, str) else "operators"
    settings = {name: getattr(point, name) for name in ("delay", "stride", "every")}
    settings |= {"sampling": point.drive.sampling, "layout": point.lags, "dt": point.drive.dt}
    settings |= {name: str(value) for name, value in point.states.given().items()}
    hdf5.write_tree(group, samples.tree | settings | {"observables": held})

    series = samples.series
    steps, lags = samples.tree["steps"], samples.tree["lag_steps"]
    shape = (len(steps), len(lags), *series.shape[1:])
    windows = hdf5.create_dataset(group, "windows", shape, series.dtype)
    at_once = max(1, _CHUNK_BYTES // (series[0].nbytes * len(lags)))
    for first in range(0, len(steps), at_once):
        chunk = slice(first, first + at_once)
        windows[chunk] = series[(steps[chunk, None] - lags) // samples.spacing]
    unit = {"dipole": "e bohr", "operators": "those of the operators"}.get(held, "electrons")
    for name, text in (_UNITS | {"windows": unit, "targets/rdm": unit}).items():
        if name in group:
            group[name].attrs["units"] = text


class TrainingWriter:
    """Fills a new file with the runs of a grid, in order, and then with their index."""

    def __init__(self, file: "h5py.File", coords: Mapping[str, Array]) -> None:
        self._file = file
        self._coords = coords
        self._shape = tuple(map(len, coords.values()))
        self._systems = file.create_group("systems")
        self._runs = file.create_group("runs")
        self._system_names: dict[int, str] = {}
        self._index: list[tuple[str, str, int]] = []  # Status, message and number of windows.

    def add_failure(self, error: Exception) -> None:
        """Note a run that failed."""
        self._index.append(("failed", describe_failure(error), 0))

    def add_run(self, index: int, point: TrainingPoint, samples: Samples) -> None:
        """Write a run, and its system unless an earlier run had the same."""
        system_name = self._system_names.setdefault(id(point.system), run_name(index))
        if system_name not in self._systems:
            hdf5.write_tree(self._systems, {system_name: point.system.to_tree()})
        group = self._runs.create_group(run_name(index))
        _write_samples(group, point, samples)
        position = zip(self._coords.items(), np.unravel_index(index, self._shape), strict=True)
        labels = {str(name): axis[i].item() for (name, axis), i in position}
        hdf5.write_tree(group, {"system": system_name, "point": labels})
        message = samples.tree["message"]
        self._index.append(("warned" if message else "ok", message, point.n_windows))

    def write_index(self) -> None:
        """Complete the file, once every run has been added."""
        status, messages, counts = zip(*self._index, strict=True)
        tree = {
            "readme": _README,
            "axes": np.array(list(self._coords), dtype=str),
            "coords": {str(axis): values for axis, values in enumerate(self._coords.values())},
            "status": np.array(status),
            "messages": np.array(messages),
            "samples": np.array(counts),
        }
        hdf5.write_tree(self._file, tree)
