"""The file of a training set: reading it, and writing it run by run."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError
from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array
from rdmcore.runs.stored_run import StoredRun
from rdmcore.storage import hdf5, kinds
from rdmcore.storage.replacing import replacing
from rdmcore.studies.fingerprint import Fingerprint
from rdmcore.studies.parameter_grid import grid_positions
from rdmcore.studies.points import describe_failure
from rdmcore.studies.training_point import Samples, TrainingPoint
from rdmcore.studies.training_runs import field_windows, joined_samples, stored_run
from rdmcore.systems.system import problem_from_tree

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
    "targets/xc_adiabatic": "hartree",
    "targets/xc_memory": "hartree",
}
_README = (
    "Each group in /runs is one run of the full dynamics. windows[i, j] is the density "
    "matrix Q[b,c] = <c+ b>, or the part of it that the attribute `observables` names, at step "
    "steps[i] - lag_steps[j]. targets/*[i] belong to steps[i]: rdm is the same part of Q; "
    "correlation is C in dQ/dt = -i[h(t), Q] - i[J - X/2, Q] + C; two_body is the last two terms "
    "together; xc is v_xc on each site, where xc_valid is true. {field} "
    "The attribute `system` names the run's group in /systems."
)
# With left sampling, the field at a step's start is that of the whole step. Otherwise it is not,
# and older files hold the step's mean there, so the readme and the units say which is meant.
_HELD_FIELD = "field[s] is E during the step s."
_STARTING_FIELD = (
    "field[s] and strengths[s] are E and each potential's strength at the start of the step s, "
    "the time s dt. They are not what acts during the step, which the group `drive` holds."
)

_PARTS_OF_XC = " xc_adiabatic is v_xc of the ground state with that density; xc_memory is the rest."
_RESTING_PAST = (
    " If the attribute `layout` is 'times', a window can reach before step 0, where it holds the Q "
    "of step 0. field_windows[i, j] and strength_windows[i, j] then belong to windows[i, j], and "
    "are 0 before step 0."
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

    def _checked_index(self, index: int) -> int:
        if not -len(self) <= checks.integer("index", index) < len(self):
            raise IndexError(f"index must point at one of {len(self)} runs, got {index}")
        return int(index) % len(self)

    def __getitem__(self, index: int) -> hdf5.Tree:
        index = self._checked_index(index)
        if self.status[index] == "failed":
            raise ValueError(f"run {index} failed: {self.messages[index]}")
        with hdf5.opened(self.path) as file:
            return hdf5.read_tree(file["runs"][run_name(index)])

    def _finished(self) -> list[int]:
        """Return the indices of the runs that did not fail."""
        return np.flatnonzero(self.status != "failed").tolist()

    def arrays(self, runs: Iterable[int] | None = None) -> hdf5.Tree:
        """Return the samples of several runs, one after another, as the arrays to fit a model to.

        With L lags, the dictionary has `windows` `(samples, L, ...)`, `field_windows`
        `(samples, L, 3)`, `strength_windows` `(samples, L, potentials)`, a dictionary of `targets`
        `(samples, ...)`, each sample's `times` and `run` `(samples,)`, and `lags` `(L,)` in a.u.

        Args:
            runs: The indices of the runs, which must have the same lags and shapes. By default,
                all that did not fail.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=1.0)
            >>> pulse = rdmcore.Sin2Pulse(0.1, 1.5, cycles=1)
            >>> grid = {"field.omega": [1.5, 2.0]}
            >>> found = rdmcore.training_set(
            ...     dimer, pulse, path="set.h5", grid=grid, dt=0.1, steps=40, lags=[0, 0.5, 1]
            ... )
            >>> data = found.arrays()
            >>> data["windows"].shape, data["targets"]["correlation"].shape
            ((82, 3, 2, 2), (82, 2, 2))
        """
        if not isinstance(runs, Iterable | None):
            raise TypeError(f"runs must be a list of indices, got {runs!r:.70}")
        indices = self._finished() if runs is None else list(map(self._checked_index, runs))
        if not indices:
            raise ValueError("runs must list at least one run")
        groups = ((index, self[index]) for index in indices)
        return joined_samples(groups, int(self.samples[indices].sum()))

    def runs(self, *, whole: bool = True) -> list[StoredRun]:
        """Return each run that did not fail, put together again from its windows and targets.

        A run has its `system`, its `drive` with `dt` and `sampling`, its `steps` `(times,)`, and
        at those its `rdm` `(times, K, K)` and `dipole` `(times, 3)`. `rdm` is None for a set with
        `observables="dipole"`. Sets with other `observables` are refused.

        Args:
            whole: Whether to refuse a set whose windows leave steps out. A whole run has every
                step from 0 to the newest of its last window, or to its last target `"rdm"`.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=1.0)
            >>> found = rdmcore.training_set(dimer, path="set.h5", dt=0.1, steps=20, delay=3)
            >>> run = found.runs()[0]
            >>> run.drive.dt, run.rdm.shape, run.dipole.shape
            (0.1, (21, 2, 2), (21, 3))
        """
        whole = checks.boolean("whole", whole)
        with hdf5.opened(self.path) as file:
            trees = hdf5.read_tree(file["systems"])
            systems = {name: problem_from_tree(tree) for name, tree in trees.items()}
        groups = (self[index] for index in self._finished())
        return [stored_run(run, systems[run["system"]], whole) for run in groups]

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
    settings: hdf5.Tree = {"every": point.every, "sampling": point.drive.sampling}
    settings["dt"] = point.drive.dt
    if isinstance(point.lags, str):
        settings |= {"delay": point.delay, "stride": point.stride, "layout": point.lags}
    else:
        settings |= {"layout": "times"} | field_windows(samples.tree)
    settings |= {name: str(value) for name, value in point.states.given().items()}
    hdf5.write_tree(group, samples.tree | settings | {"observables": held})

    series = samples.series
    steps, lags = samples.tree["steps"], samples.tree["lag_steps"]
    shape = (len(steps), len(lags), *series.shape[1:])
    windows = hdf5.create_dataset(group, "windows", shape, series.dtype)
    at_once = max(1, _CHUNK_BYTES // (series[0].nbytes * len(lags)))
    for first in range(0, len(steps), at_once):
        chunk = slice(first, first + at_once)
        windows[chunk] = series[(steps[chunk, None] - lags).clip(0) // samples.spacing]
    unit = {"dipole": "e bohr", "operators": "those of the operators"}.get(held, "electrons")
    if held == "density_and_current" and point.system.has_sites:
        unit = f"electrons for the density, then {_RATE} for the current"
    units = _UNITS | {"windows": unit, "targets/rdm": unit}
    if point.drive.sampling != "left":
        for name in ("field", "strengths"):
            units[name] += ", at the start of each step"
    units |= {"field_windows": units["field"], "strength_windows": units["strengths"]}
    for name, text in units.items():
        if name in group:
            group[name].attrs["units"] = text


def _readme(points: Sequence[TrainingPoint]) -> str:
    all_left = all(point.drive.sampling == "left" for point in points)
    text = _README.format(field=_HELD_FIELD if all_left else _STARTING_FIELD)
    if any({"xc_adiabatic", "xc_memory"} & set(point.targets) for point in points):
        text += _PARTS_OF_XC
    return text if all(isinstance(point.lags, str) for point in points) else text + _RESTING_PAST


def write_set(
    path: Path,
    coords: Mapping[str, Array],
    points: Sequence[TrainingPoint],
    outcomes: Iterable[Samples | Exception],
    fingerprint: Fingerprint,
) -> None:
    """Write the runs of a grid, each system once, and their index. One run is held at a time."""
    positions = grid_positions({str(name): values.tolist() for name, values in coords.items()})
    system_names: dict[int, str] = {}
    rows = []
    with replacing(path) as temporary, hdf5.new_file(temporary, KIND) as file:
        systems = file.create_group("systems")
        runs = file.create_group("runs")
        for index, (point, outcome) in enumerate(zip(points, outcomes, strict=True)):
            if isinstance(outcome, Exception):
                rows.append(("failed", describe_failure(outcome), 0))
                continue
            system_name = system_names.setdefault(id(point.system), run_name(index))
            if system_name not in systems:
                hdf5.write_tree(systems, {system_name: point.system.to_tree()})
            group = runs.create_group(run_name(index))
            _write_samples(group, point, outcome)
            hdf5.write_tree(group, {"system": system_name, "point": positions[index]})
            message = outcome.tree["message"]
            rows.append(("warned" if message else "ok", message, point.n_windows))
        status, messages, counts = map(np.array, zip(*rows, strict=True))
        tree: hdf5.Tree = {"status": status, "messages": messages, "samples": counts}
        tree["axes"] = np.array(list(coords), dtype=str)
        tree["coords"] = {str(axis): values for axis, values in enumerate(coords.values())}
        tree |= {"readme": _readme(points), "fingerprint": fingerprint._asdict()}
        hdf5.write_tree(file, tree)
