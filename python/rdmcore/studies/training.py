"""Training sets: the windows and targets of many runs, in one file that needs nothing else."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError, warn
from rdmcore.base.progress import Progress
from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array
from rdmcore.dynamics.equation import require_hamiltonian
from rdmcore.fields.sampling import FieldLike
from rdmcore.storage import hdf5, kinds
from rdmcore.storage.locks import owned
from rdmcore.storage.replacing import replacing
from rdmcore.studies import parameter_grid
from rdmcore.studies.executors import map_points
from rdmcore.studies.solving import SOLVING
from rdmcore.studies.training_point import Samples, checked_targets, sampled_steps, training_point
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.observable_sets import SETS
from rdmcore.systems.system import System

KIND = "training_set"
DEFAULTS: dict[str, Any] = {
    "stride": 1,
    "lags": "aligned",
    "targets": ("rdm", "correlation"),
    "observables": None,
    "initial": None,
    "sampling": "left",
    "every": 1,
}

_REQUIRED = ("system", "dt", "steps", "delay")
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
        self.status, self.messages, self.samples = tree["status"], tree["messages"], tree["samples"]

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> hdf5.Tree:
        index = range(len(self))[checks.integer("index", index)]
        if self.status[index] == "failed":
            raise ValueError(f"run {index} failed: {self.messages[index]}")
        with hdf5.opened(self.path) as file:
            return hdf5.read_tree(file["runs"][_run_name(index)])

    def summary(self) -> dict[str, str]:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return {
            "file": str(self.path),
            "axes": ", ".join(f"{name} ({len(v)})" for name, v in self.coords.items()) or "none",
            "runs": ", ".join(f"{count:,} {status}" for status, count in counts),
            "windows": f"{self.samples.sum():,}",
        }


kinds.register(KIND, lambda _, path: TrainingSet(path))


def _run_name(index: int) -> str:
    return f"{index:05d}"


def training_set(
    system: Any = None,
    field: FieldLike = None,
    *,
    path: str | Path,
    dt: float | None = None,
    steps: int | None = None,
    delay: int | None = None,
    stride: int = 1,
    lags: str = "aligned",
    grid: Mapping[str, Any] | None = None,
    targets: str | Sequence[str] = ("rdm", "correlation"),
    observables: ArrayLike | str | None = None,
    initial: ArrayLike | None = None,
    sampling: str = "left",
    every: int = 1,
    executor: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **selection: Any,
) -> TrainingSet:
    """Run `tdci` at each point of `grid`, and write its windows and targets to an HDF5 file.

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
    """
    if isinstance(field, list | tuple) and any(map(callable, field)):
        raise TypeError('field must be one field; for a run with each, give grid={"field": [...]}')
    fixed = {"system": system, "field": field, "dt": dt, "steps": steps, "sampling": sampling}
    fixed |= {"delay": delay, "stride": stride, "lags": lags, "every": every, "initial": initial}
    fixed |= {"targets": targets, "observables": observables} | selection
    coords, values = ({}, []) if grid is None else parameter_grid.checked_grid(grid)
    points = list(
        map(parameter_grid.arguments_on_grid(fixed), parameter_grid.grid_points(coords, values))
    )
    return write_training_set(
        path, coords, points, executor=executor, overwrite=overwrite, progress=progress
    )


def _prepared(given: Mapping[str, Any], sampler: parameter_grid.Sampler) -> dict[str, Any]:
    """Check a run's arguments before any run begins, and put its field on its grid."""
    known = (*_REQUIRED, "field", *DEFAULTS, *SOLVING)
    for name in given.keys() - set(known):
        raise TypeError(f"training_set has no argument {name!r}{checks.suggestion(name, known)}")
    for name in _REQUIRED:
        if given.get(name) is None:
            raise TypeError(f"training_set needs {name}, as an argument or in the grid")
    arguments = DEFAULTS | dict(given)
    if not isinstance(system := arguments["system"], System | Hamiltonian):
        raise TypeError(f"system must be a System or a Hamiltonian, got {type(system).__name__}")
    if others := set(checked_targets(arguments["targets"])) - {"rdm"}:
        require_hamiltonian(system, f"the target {min(others)!r}")
    if isinstance(arguments["observables"], str):
        checks.choice("observables", arguments["observables"], SETS)
    if isinstance(drive := sampler(arguments), Exception):
        raise drive
    arguments["field"] = drive
    sampled_steps(arguments)
    return arguments


def _write_run(group: Any, samples: Samples, arguments: dict[str, Any], system: str) -> None:
    chosen, series = arguments["observables"], samples.series
    held = "all" if chosen is None else chosen if isinstance(chosen, str) else "operators"
    settings = {name: arguments.get(name) for name in ("delay", "stride", "every", "sampling")}
    settings |= {"layout": arguments["lags"], "dt": arguments["field"].dt, "observables": held}
    settings |= {name: str(arguments[name]) for name in SOLVING if arguments.get(name) is not None}
    hdf5.write_tree(group, samples.tree | settings | {"system": system})
    shape = (*samples.rows.shape, *series.shape[1:])
    windows = hdf5.create_dataset(group, "windows", shape, series.dtype)
    step = max(1, _CHUNK_BYTES // (series[0].nbytes * shape[1]))
    for first in range(0, shape[0], step):
        windows[first : first + step] = series[samples.rows[first : first + step]]
    unit = {"dipole": "e bohr", "operators": "those of the operators"}.get(held, "electrons")
    for name, text in (_UNITS | {"windows": unit, "targets/rdm": unit}).items():
        if name in group:
            group[name].attrs["units"] = text


def write_training_set(
    path: str | Path,
    coords: Mapping[str, Array],
    given: Sequence[Mapping[str, Any]],
    *,
    executor: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> TrainingSet:
    """Write the set whose runs have the `given` arguments of `training_set`, in a grid's order."""
    sampler = parameter_grid.Sampler()
    points = [_prepared(arguments, sampler) for arguments in given]
    places = np.ndindex(*map(len, coords.values()))
    labels = [
        {str(name): axis[i].item() for (name, axis), i in zip(coords.items(), place, strict=True)}
        for place in places
    ]
    status, messages, counts = ["ok"] * len(points), [""] * len(points), [0] * len(points)
    names: dict[int, str] = {}
    with owned(path) as claimed:
        if not checks.boolean("overwrite", overwrite) and Path(path).exists():
            raise FileExistsError(f"{path} exists; give overwrite=True to replace it")
        with (
            replacing(claimed) as temporary,
            hdf5.new_file(temporary, KIND) as file,
            Progress(len(points), "run", progress) as bar,
            closing(map_points(training_point, points, executor, together=("system",))) as runs,
        ):
            systems, groups = file.create_group("systems"), file.create_group("runs")
            for done, (index, samples) in enumerate(runs, start=1):
                bar.reach(done)
                if isinstance(samples, Exception):
                    status[index], messages[index] = (
                        "failed",
                        f"{type(samples).__name__}: {samples}",
                    )
                    if status.count("failed") == len(points):
                        raise samples
                    continue
                if id(system := points[index]["system"]) not in names:
                    names[id(system)] = _run_name(index)
                    hdf5.write_tree(systems, {names[id(system)]: system.to_tree()})
                group = groups.create_group(_run_name(index))
                _write_run(group, samples, points[index], names[id(system)])
                hdf5.write_tree(group, {"point": labels[index]})
                messages[index], counts[index] = samples.tree["message"], len(samples.rows)
                status[index] = "warned" if messages[index] else "ok"
            index_of_runs = {
                "readme": _README,
                "axes": np.array(list(coords), dtype=str),
                "coords": {str(axis): values for axis, values in enumerate(coords.values())},
                "status": np.array(status),
                "messages": np.array(messages),
                "samples": np.array(counts),
            }
            hdf5.write_tree(file, index_of_runs)
    if doubtful := [index for index, text in enumerate(messages) if text]:
        warn(
            f"{len(doubtful)} of {len(points)} runs failed or warned; see the set's status and "
            f"messages. Run {doubtful[0]}: {messages[doubtful[0]]}"
        )
    return TrainingSet(path)
