"""One run for each point of a grid, on local threads or on any executor."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from rdmcore.base import checks, storage
from rdmcore.base.progress import Progress
from rdmcore.base.types import Array
from rdmcore.fields.drive import Drive
from rdmcore.fields.pulses import Field
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.runs.options import require_options
from rdmcore.studies.executors import map_points
from rdmcore.studies.fingerprint import Fingerprint, Fingerprinter
from rdmcore.studies.sweep_point import MODEL_ARGUMENTS, failure, run_point
from rdmcore.studies.sweep_result import Outcome, Sweep
from rdmcore.systems.system import System, require_system

MAX_POINTS = 100_000

# Saving the store may take this share of the time.
_SAVING_SHARE = 0.02


def sweep(
    system: System | None = None,
    field: FieldLike | None = None,
    *,
    grid: Mapping[str, Any],
    dt: float | None = None,
    steps: int | None = None,
    executor: Any = None,
    store: str | Path | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Run `propagate` at each point of `grid`, and measure its error against `tdci`.

    A point that fails, warns or diverges is recorded as such, and the rest go on.

    Args:
        grid: Lists of values, such as `{"delay": [8, 16], "stride": [10, 50]}`. A name is any
            argument of `propagate`, `"system"`, `"field"`, or a pulse's parameter, such as
            `"field.omega"`. A dictionary in place of a list gives its values labels.
        executor: A `dask.distributed.Client` or any `concurrent.futures` executor. By default, a
            thread for each local core. Each run uses one thread unless `threads` says otherwise.
        store: An HDF5 file that keeps the finished points. A rerun computes only the others, and
            those that failed. A store made with other inputs is refused.
        options: Arguments of `propagate` for every point. With `history`, `initial` starts TDCI.
    """
    fixed = {"system": system, "field": field, "dt": dt, "steps": steps} | options
    coords, values = checked_grid(grid)
    require_options(
        name for name in [*options, *grid] if name.split(".")[0] not in ("system", "field")
    )
    pulses: dict[Any, Field] = {}

    def arguments_at(point: dict[str, Any]) -> dict[str, Any]:
        arguments = fixed | point
        changes = {name[6:]: arguments.pop(name) for name in point if name.startswith("field.")}
        if changes:
            key = (id(arguments["field"]), *map(id, changes.values()))
            if key not in pulses:
                pulses[key] = _changed(arguments["field"], changes)
            arguments["field"] = pulses[key]
        return arguments

    return run_grid(coords, values, arguments_at, executor=executor, store=store, progress=progress)


def _changed(pulse: Any, changes: dict[str, Any]) -> Any:
    names = (
        [field.name for field in dataclasses.fields(pulse)]
        if dataclasses.is_dataclass(pulse)
        else []
    )
    for name in changes.keys() - set(names):
        raise TypeError(f"the field has no parameter {name!r}{checks.suggestion(name, names)}")
    return dataclasses.replace(pulse, **changes)


def checked_grid(grid: Mapping[str, Any]) -> tuple[dict[str, Array], list[list[Any]]]:
    """Return each axis's coordinates, and its values."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(name, str) for name in grid):
        raise ValueError(f"grid must map at least one name to its values, got {grid!r:.70}")
    for name, axis in grid.items():
        if isinstance(axis, str) or not hasattr(axis, "__len__") or len(axis) == 0:
            raise ValueError(f"grid[{name!r}] must be a list of values, got {axis!r:.70}")
    if (count := math.prod(map(len, grid.values()))) > MAX_POINTS:
        raise ValueError(f"grid must have at most {MAX_POINTS:,} points, got {count:,}")
    coords, values = {}, []
    for name, axis in grid.items():
        labels = list(axis)
        values.append(list(axis.values()) if isinstance(axis, Mapping) else labels)
        if all(isinstance(label, int | float | np.integer | np.floating) for label in labels):
            coords[name] = np.array(labels)
        else:
            coords[name] = np.array([_label(label, i) for i, label in enumerate(labels)])
    return coords, values


def _label(value: Any, index: int) -> str:
    if value is None or isinstance(value, str | int | float | Field | System | list | tuple):
        return str(value).replace("\0", " ")[:200]
    return f"#{index}"


def run_grid(
    coords: dict[str, Array],
    values: list[list[Any]],
    arguments_at: Callable[[dict[str, Any]], dict[str, Any]],
    *,
    executor: Any,
    store: str | Path | None,
    progress: bool | None,
    restart: bool = False,
) -> Sweep:
    """Run a grid whose points `arguments_at` turns into the arguments of `propagate`."""
    drives: dict[tuple[Any, ...], Drive | Exception] = {}
    given = [
        arguments_at(dict(zip(coords, point, strict=True))) for point in itertools.product(*values)
    ]
    points = [_sampled(arguments, drives) for arguments in given]
    fingerprinter = Fingerprinter()
    for arguments in points:
        fingerprinter.add(arguments)
    fingerprint, inputs = fingerprinter.fingerprint(), _common_inputs(points)

    outcomes = [Outcome()] * len(points)
    if store is not None and Path(store).exists() and not restart:
        outcomes = _stored(store, coords, fingerprint)
    pending = [i for i, outcome in enumerate(outcomes) if outcome.status in ("pending", "failed")]
    next_save = 0.0

    def save() -> None:
        nonlocal next_save
        if store is not None:
            started = time.monotonic()
            Sweep.of(coords, outcomes, inputs, fingerprint).save(store)
            next_save = started + (time.monotonic() - started) / _SAVING_SHARE

    save()  # A store that cannot be written is found before any work is done.
    next_save = 0.0
    with (
        Progress(len(pending), "run", progress) as bar,
        closing(_run(points, pending, executor)) as runs,
    ):
        try:
            for done, (index, outcome) in enumerate(runs, start=1):
                outcomes[index] = outcome
                bar.reach(done)
                if time.monotonic() >= next_save:
                    save()
        finally:
            save()
    return Sweep.of(coords, outcomes, inputs, fingerprint)


def _sampled(
    arguments: dict[str, Any], drives: dict[tuple[Any, ...], Drive | Exception]
) -> dict[str, Any]:
    """Put the field on its grid here, once, so that no user's function has to reach a worker."""
    for name in ("system", "field", "dt", "steps"):
        if arguments.get(name) is None:
            raise TypeError(f"sweep needs {name}, as an argument or in the grid")
    require_system(arguments["system"])
    field, *grid = (arguments.get(name, "left") for name in ("field", "dt", "steps", "sampling"))
    key = (id(field), *map(repr, grid))
    if key not in drives:
        try:
            drives[key] = sample(field, *grid)
        except (TypeError, ValueError) as error:
            drives[key] = error
    return {"threads": 1} | arguments | {"field": drives[key], "progress": False}


def _common_inputs(points: list[dict[str, Any]]) -> storage.Tree:
    inputs: storage.Tree = {}
    for name, value in points[0].items():
        if name == "progress" or value is None or any(point[name] is not value for point in points):
            continue
        if isinstance(value, System | Drive):
            inputs[name] = value.to_tree()
        elif isinstance(value, str | int | float):
            inputs[name] = value
        elif (array := np.asarray(checks.to_host(value))).dtype.kind in "biufc":
            inputs[name] = array
    return inputs


def _stored(path: str | Path, coords: dict[str, Array], fingerprint: Fingerprint) -> list[Outcome]:
    with storage.opened(path) as file:
        stored = (
            Sweep.from_tree(storage.read_tree(file)) if storage.kind_of(file) == "sweep" else None
        )
    if (
        stored is None
        or list(stored.coords) != list(coords)
        or not fingerprint.matches(stored.fingerprint)
    ):
        raise ValueError(
            f"the store {path} was made with other inputs (system, field, grid or options); give "
            "another path, or delete it"
        )
    return stored.outcomes()


def _run(
    points: list[dict[str, Any]], pending: list[int], executor: Any
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield outcomes as they come. Closing it cancels what is left."""
    sampled = []
    for index in pending:
        if isinstance(points[index]["field"], Exception):
            yield index, failure(points[index]["field"])
        else:
            sampled.append(index)
    chosen = [points[index] for index in sampled]
    with closing(map_points(run_point, chosen, executor, together=MODEL_ARGUMENTS)) as runs:
        for place, outcome in runs:
            yield sampled[place], failure(outcome) if isinstance(outcome, Exception) else outcome
