"""Long runs: written to a file as they go, in constant memory, and resumed after a kill."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError, warn
from rdmcore.base.resources import single_threaded_blas
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs import checkpoint
from rdmcore.runs.attempts import run_plan
from rdmcore.runs.options import Options
from rdmcore.runs.plan import prepare
from rdmcore.runs.run import Run
from rdmcore.storage import hdf5, journal
from rdmcore.storage.locks import Owned, owned
from rdmcore.systems.system import System, require_system
from rdmcore.window.layout import Layout

# A checkpoint waits for the disk, so it is not taken more often than this.
_CHECKPOINT_SECONDS = 0.25


def _is_finished(run: Run) -> bool:
    return run.carry is not None and run.carry.step > run.model.drive.steps


def _advance(path: str | Path, run: Run) -> Run:
    """Compute what remains."""
    committed = time.perf_counter()
    with journal.Writer(path) as writer:
        for _, arrays in run.segments():
            writer.append(arrays)
            if time.perf_counter() - committed > _CHECKPOINT_SECONDS or _is_finished(run):
                writer.commit(checkpoint.state_of(run))
                committed = time.perf_counter()
    return run


def _begin(path: str | Path, label: checkpoint.Label, run: Run) -> Run:
    if Path(path).exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")
    checkpoint.create(path, run, label)
    return _advance(path, run)


def _stream(
    path: str | Path,
    system: System,
    field: FieldLike,
    options: Options,
    attempt: Callable[[Run], Run | None],
    resumed: tuple[Layout, int] | None = None,
) -> None:
    """Run the attempts. Each returns its run, or None if the file already held all of it."""
    with single_threaded_blas():
        plan = prepare(system, field, options, in_memory=False)
        ended, warning = run_plan(plan, attempt, resumed)
    if ended is not None:
        with journal.Writer(path) as writer:
            for _ in range(journal.CHECKPOINT_SLOTS):  # No slot may be left with an unfinished run.
                writer.commit(checkpoint.state_of(ended, warning))
    if warning:
        warn(warning)


def propagate_to(
    path: str | Path, system: System, field: FieldLike, *, overwrite: bool = False, **options: Any
) -> Path:
    """Run `propagate`, and write the result to the HDF5 file `path` as it goes.

    Memory does not grow with the steps. After a kill or a full disk, `load` opens the last
    checkpoint and `resume` goes on from it. A file that has another writer is refused.

    Args:
        overwrite: Whether a file that exists may be replaced.
        options: The keyword arguments of `propagate`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> path = rdmcore.propagate_to("run.h5", system, pulse, dt=0.1, steps=200)
        >>> print(f"{rdmcore.load(path).rdm[-1, 0, 0].real:.4f}")
        1.0010
    """
    checked = Options.named(options)
    overwrite = checks.boolean("overwrite", overwrite)
    if checked.backend == "reference":
        raise ValueError('backend="reference" does not stream; use propagate and save its result')
    with owned(path) as ours:
        if Path(path).exists() and not overwrite:
            raise FileExistsError(f"{path} exists; resume it, or give overwrite=True to replace it")
        _stream(ours, system, field, checked, partial(_begin, ours, None))
    return Path(path)


def begin_job(
    path: Owned, system: System, field: FieldLike, options: Options, label: hdf5.Tree
) -> None:
    """Stream a run to a file that the caller may replace, with the label of its job."""
    _stream(path, system, field, options, partial(_begin, path, label))


def is_streamed(path: str | Path) -> bool:
    """Tell whether a file comes from `propagate_to`, so that `resume` takes it."""
    with hdf5.opened(path) as file:
        return journal.GROUP in file


def resume(
    path: str | Path,
    *,
    threads: int | None = None,
    backend: str | None = None,
    progress: bool | None = None,
) -> Path:
    """Finish the run that `propagate_to` began, with any retries of its automatic memory.

    The file holds all of its inputs. One of an older format is rewritten in the present one.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> path = rdmcore.propagate_to("run.h5", system, pulse, dt=0.1, steps=200)
        >>> rdmcore.load(rdmcore.resume(path)).complete  # Also if the first call had been killed.
        True
    """
    return _resume(path, None, backend, threads=threads, progress=progress)


def resume_job(path: str | Path, asked: Options) -> Path:
    """Resume a job's run. Its options tell if the window was chosen, as format 1 does not."""
    backend = None if asked.backend == "auto" else asked.backend
    return _resume(path, asked, backend, threads=asked.threads, progress=asked.progress)


def _resume(path: str | Path, asked: Options | None, backend: str | None, **how: Any) -> Path:
    if not is_streamed(path):
        raise FileFormatError(path, "there is no run to resume: it was saved whole")
    with owned(path) as ours:
        with hdf5.opened(path) as file:
            stored = checkpoint.read_result(file, slice(1))
            saved = checkpoint.read_checkpoint(file)
            retry_unknown = file.attrs["format_version"] == 1 and saved["step"] <= stored.steps
        if saved["step"] > stored.steps and not getattr(stored, "warning", ""):
            how["progress"] = False  # Nothing remains, so no wait is to be announced.
        options = Options.of_result(
            vars(stored), history=saved.get("history"), keep_state=stored.state is not None, **how
        )
        if backend is not None:
            checks.choice("backend", backend, ("auto", "cpu", "cuda"))
            options = replace(options, backend=backend)
        layout = options.layout
        retry = saved.get("retry")
        stride = saved.get("given_stride")
        if retry_unknown and asked is not None and asked.automatic:
            retry, stride = 0, asked.stride
        if retry is not None:
            options = replace(options, delay="auto", stride=stride)

        def attempt(run: Run) -> Run | None:
            if run.retry != retry:
                return _begin(ours, saved.get("job"), run)
            checkpoint.restore(run, saved)
            run.seconds = stored.seconds
            if _is_finished(run):
                return None
            checkpoint.make_writable(ours, run, saved.get("job"))
            return _advance(ours, run)

        resumed = None if retry is None else (layout, retry)
        _stream(ours, require_system(stored.system), stored.drive, options, attempt, resumed)
    return Path(path)
