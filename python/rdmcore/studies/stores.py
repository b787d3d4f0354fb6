"""Running the points of a grid, and keeping the finished ones in a file."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.progress import Progress
from rdmcore.base.types import Array
from rdmcore.fields.drive import Drive
from rdmcore.storage import hdf5
from rdmcore.storage.locks import owned
from rdmcore.studies.executors import map_points, require_executor
from rdmcore.studies.fingerprint import Fingerprint, Fingerprinter
from rdmcore.studies.parameter_grid import Sampler
from rdmcore.studies.sweep_result import GridResult
from rdmcore.studies.workers import Worker
from rdmcore.systems.system import System

# Saving the store may take this share of the time.
_SAVING_SHARE = 0.02


class Measure(NamedTuple):
    """What a sweep computes.

    Attributes:
        result: Holds the outcomes of all points.
        prepared: Checks the arguments of a point, and returns them as a worker gets them.
        compute: Returns the outcome of a point, on a worker.
        together: The arguments on which what the points share depends.
    """

    result: type[GridResult]
    prepared: Callable[[dict[str, Any], Sampler], dict[str, Any]]
    compute: Callable[[dict[str, Any], Worker], Any]
    together: Sequence[str]


def run_grid(
    measure: Measure,
    coords: dict[str, Array],
    given: list[dict[str, Any]],
    *,
    executor: Any,
    store: str | Path | None,
    progress: bool | None,
    restart: bool = False,
) -> Any:
    """Compute the points whose arguments are `given`, except for those that `store` holds."""
    require_executor(executor)
    progress = None if progress is None else checks.boolean("progress", progress)
    sampler, fingerprinter = Sampler(), Fingerprinter()
    points = [measure.prepared(arguments, sampler) for arguments in given]
    for arguments in points:
        fingerprinter.add(arguments)
    fingerprint, inputs = fingerprinter.fingerprint(), _common_inputs(points)
    outcomes = [measure.result.OUTCOME()] * len(points)

    with nullcontext() if store is None else owned(store) as path:
        if path is not None and Path(path).exists() and not restart:
            outcomes = _stored(path, measure.result, coords, fingerprint)

        def save() -> float:
            """Return the time at which to save again."""
            started = time.monotonic()
            if path is not None:
                measure.result.of(coords, outcomes, inputs, fingerprint).save(path)
            return started + (time.monotonic() - started) / _SAVING_SHARE

        for index, arguments in enumerate(points):
            if isinstance(arguments.get("field"), Exception):
                outcomes[index] = _failure(measure, arguments["field"])
        pending = [
            index
            for index, outcome in enumerate(outcomes)
            if outcome.status in ("pending", "failed")
            and not isinstance(points[index].get("field"), Exception)
        ]
        save()  # A store that cannot be written is found before any work is done.
        quiet = {"progress": False, "announces": progress is not False}
        next_save, chosen = 0.0, [points[index] | quiet for index in pending]
        with (
            Progress(len(pending), "point", progress, what="the sweep") as bar,
            closing(
                map_points(measure.compute, chosen, executor, together=measure.together)
            ) as runs,
        ):
            try:
                for done, (place, outcome) in enumerate(runs, start=1):
                    failed = isinstance(outcome, Exception)
                    outcomes[pending[place]] = _failure(measure, outcome) if failed else outcome
                    bar.reach(done)
                    if time.monotonic() >= next_save:
                        next_save = save()
            finally:
                save()
    return measure.result.of(coords, outcomes, inputs, fingerprint)


def _failure(measure: Measure, error: object) -> Any:
    return measure.result.OUTCOME("failed", f"{type(error).__name__}: {error}".replace("\0", " "))


def _common_inputs(points: list[dict[str, Any]]) -> hdf5.Tree:
    inputs: hdf5.Tree = {}
    for name, value in points[0].items():
        if any(point.get(name) is not value for point in points):
            continue
        if isinstance(value, System | Drive):
            inputs[name] = value.to_tree()
        elif isinstance(value, str | int | float):
            inputs[name] = value
        elif (array := np.asarray(checks.to_host(value))).dtype.kind in "biufc":
            inputs[name] = array
    return inputs


def _stored(
    path: str | Path, kind: type[GridResult], coords: dict[str, Array], fingerprint: Fingerprint
) -> list[Any]:
    with hdf5.opened(path) as file:
        same_kind = hdf5.kind_of(file) == kind.KIND
        stored = kind.from_tree(hdf5.read_tree(file)) if same_kind else None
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
