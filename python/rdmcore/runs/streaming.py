"""Long runs: written to a file as they go, in constant memory, and resumed after a kill."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rdmcore.base import checks, storage
from rdmcore.base.errors import warn
from rdmcore.base.files import FileFormatError
from rdmcore.base.resources import single_threaded_blas
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs import checkpoint
from rdmcore.runs.attempts import with_enough_memory
from rdmcore.runs.job import prepare
from rdmcore.runs.options import Options
from rdmcore.runs.results import Propagation, result_fields
from rdmcore.runs.run import Run
from rdmcore.systems.system import System

# A checkpoint waits for the disk, so it is not taken more often than this.
_CHECKPOINT_SECONDS = 0.25


def _finish(path: str | Path, run: Run, seconds_before: float) -> None:
    """Compute what remains."""
    started = committed = time.perf_counter()
    with checkpoint.Writer(path) as writer:
        for row, arrays in run.segments():
            for name, values in (arrays | {"times": run.times(row, len(arrays["rdm"]))}).items():
                writer.write(name, values, row)
            assert run.carry is not None
            now = time.perf_counter()
            if now - committed > _CHECKPOINT_SECONDS or run.carry.step > run.model.drive.steps:
                writer.commit(run, seconds_before + now - started)
                committed = time.perf_counter()


def _begin(path: str | Path, run: Run) -> None:
    checkpoint.create(path, run)
    _finish(path, run, 0.0)


def propagate_to(
    path: str | Path, system: System, field: FieldLike, *, overwrite: bool = False, **options: Any
) -> Path:
    """Run `propagate`, and write the result to the HDF5 file `path` as it goes.

    Memory does not grow with the steps. After a kill or a full disk, `load` opens the last
    checkpoint and `resume` goes on from it.

    Args:
        overwrite: Whether a file that exists may be replaced.
        options: The keyword arguments of `propagate`.
    """
    checked = Options.named(options)
    if not checks.boolean("overwrite", overwrite) and Path(path).exists():
        raise FileExistsError(f"{path} exists; resume it, or give overwrite=True to replace it")
    if checked.backend == "reference":
        raise ValueError('backend="reference" does not stream; use propagate and save its result')
    with single_threaded_blas():
        job = prepare(system, field, checked, in_memory=False)
        _, warning = with_enough_memory(job, partial(_begin, path))
    if warning:
        warn(warning)
    return Path(path)


def resume(
    path: str | Path,
    *,
    threads: int | None = None,
    backend: str | None = None,
    progress: bool | None = None,
) -> Path:
    """Finish the run that `propagate_to` began. The file holds all of its inputs."""
    with storage.opened(path) as file:
        if "checkpoint" not in file:
            raise FileFormatError(path, "there is no run to resume: it was saved whole")
        tree = storage.read_tree(file, skip=checkpoint.ROW_ARRAYS)
        fields, keep_state = result_fields(tree, Propagation), "state" in file
    saved = tree["checkpoint"]
    options = Options.of_result(
        fields,
        history=saved.get("history"),
        keep_state=keep_state,
        backend=checks.choice("backend", backend or fields["backend"], ("auto", "cpu", "cuda")),
        threads=threads,
        progress=progress,
    )
    layout, retry = options.layout, saved.get("retry")
    if retry is not None:
        options = replace(options, delay="auto", stride=saved.get("given_stride"))

    def attempt(run: Run) -> None:
        if run.retry != retry:
            return _begin(path, run)
        checkpoint.restore(run, saved)
        return _finish(path, run, fields["seconds"])

    with single_threaded_blas():
        job = prepare(fields["system"], fields["drive"], options, in_memory=False)
        _, warning = with_enough_memory(job, attempt, None if retry is None else (layout, retry))
    if warning:
        warn(warning)
    return Path(path)
