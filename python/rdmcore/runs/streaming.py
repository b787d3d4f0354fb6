"""Long runs: written to a file as they go, in constant memory, and resumed after a kill."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError, collected_warnings, warn
from rdmcore.base.resources import single_threaded_blas, thread_count
from rdmcore.ci.saved_vectors import saving_vectors
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs import checkpoint
from rdmcore.runs.attempts import run_plan
from rdmcore.runs.options import METHODS, Options
from rdmcore.runs.plan import prepare
from rdmcore.runs.results import Propagation
from rdmcore.runs.run import Run
from rdmcore.runs.streamed_tdci import begin_tdci, resume_tdci
from rdmcore.runs.tdci import TdciOptions
from rdmcore.storage import hdf5, journal
from rdmcore.storage.locks import Owned, owned
from rdmcore.storage.replacing import require_room
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, require_problem, require_system
from rdmcore.window.layout import Layout

# It takes a run and the list of the warnings so far. None means that the file held all of the run.
_Attempt = Callable[[Run, list[str]], Run | None]


def _is_finished(run: Run) -> bool:
    return run.carry is not None and run.carry.step > run.model.drive.steps


def _advance(path: str | Path, run: Run, warnings: list[str]) -> Run:
    """Compute what remains."""
    pace = checkpoint.Pace()
    with journal.Writer(path) as writer:
        for _, arrays in run.segments():
            writer.append(arrays)
            if pace.is_due() or _is_finished(run):
                pace.commit(writer, checkpoint.state_of(run, warnings))
    return run


def _begin(path: str | Path, label: checkpoint.Label, run: Run, warnings: list[str]) -> Run:
    checkpoint.create(path, run, label, warnings)
    return _advance(path, run, warnings)


def _stream(
    path: str | Path,
    system: System,
    field: FieldLike,
    options: Options,
    attempt: _Attempt,
    earlier: Sequence[str] = (),
    resumed: tuple[Layout, int] | None = None,
) -> None:
    """Run the attempts. `earlier` are warnings that the result keeps, and that were issued."""
    with single_threaded_blas(), collected_warnings() as warnings:
        warnings.extend(earlier)
        plan = prepare(system, field, options, in_memory=False)
        ended, warning = run_plan(plan, lambda run: attempt(run, warnings), resumed)
    if ended is not None:
        with journal.Writer(path) as writer:
            for _ in range(journal.CHECKPOINT_SLOTS):  # No slot may be left with an unfinished run.
                writer.commit(checkpoint.state_of(ended, warnings, warning))
    if warning:
        warn(warning)


def begin_propagation(
    path: Owned,
    system: System,
    field: FieldLike,
    options: Options,
    label: checkpoint.Label = None,
    earlier: Sequence[str] = (),
) -> None:
    """Stream a scheme to a file that the caller may replace, with its job's label and warnings."""
    require_room(path, 16 * options.rows * system.n_orbitals**2)
    _stream(path, system, field, options, partial(_begin, path, label), earlier)


def propagate_to(
    path: str | Path,
    system: System | Hamiltonian,
    field: FieldLike,
    *,
    overwrite: bool = False,
    **options: Any,
) -> Path:
    """Run `propagate` or `tdci`, and write the result to the HDF5 file `path` as it goes.

    Memory does not grow with the steps. After a kill or a full disk, `load` opens the last
    checkpoint and `resume` goes on from it. A file that has another writer, or no room on its disk,
    is refused before anything long is computed.

    Args:
        system: A `Hamiltonian` runs `tdci`, without a matrix. A `System` runs `propagate`, or
            `tdci` if `method="tdci"`.
        overwrite: Whether a file that exists may be replaced.
        options: The keyword arguments of that function.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> path = rdmcore.propagate_to("run.h5", system, pulse, dt=0.1, steps=200)
        >>> print(f"{rdmcore.load(path).rdm[-1, 0, 0].real:.4f}")
        1.0010
        >>> chain = rdmcore.models.hubbard(2, u=2.0)
        >>> path = rdmcore.propagate_to("exact.h5", chain, pulse, dt=0.1, steps=200)
        >>> print(f"{rdmcore.load(path).rdm[-1, 0, 0].real:.4f}")
        1.0010
    """
    checked = _checked_options(system, options)
    overwrite = checks.boolean("overwrite", overwrite)
    with owned(path) as ours:
        if Path(path).exists() and not overwrite:
            raise FileExistsError(f"{path} exists; resume it, or give overwrite=True to replace it")
        if isinstance(checked, TdciOptions):
            begin_tdci(ours, system, field, checked)
        else:
            begin_propagation(ours, require_system(system), field, checked)
    return Path(path)


def _checked_options(system: System | Hamiltonian, given: dict[str, Any]) -> Options | TdciOptions:
    require_problem(system)
    default = "tdci" if system.as_system is None else Options.method
    if checks.choice("method", given.get("method", default), [*METHODS, "tdci"]) == "tdci":
        return TdciOptions.named({name: given[name] for name in given if name != "method"})
    options = Options.named(given)
    if options.backend == "reference":
        raise ValueError('backend="reference" does not stream; use propagate and save its result')
    return options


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

    The file holds all of its inputs, and its warnings are issued again. One of an older format is
    rewritten in the present one. `threads` and `backend` matter only to a delay scheme.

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
        if backend is not None:
            checks.choice("backend", backend, ("auto", "cpu", "cuda"))
        earlier = checkpoint.stored_warnings(saved)
        for text in earlier:
            warn(text)
        if not isinstance(stored, Propagation):
            thread_count(how["threads"])
            with saving_vectors(ours):
                resume_tdci(ours, stored, how["progress"])
            return Path(path)
        if saved["step"] > stored.steps and not stored.warning:
            how["progress"] = False  # Nothing remains, so no wait is to be announced.
        options = Options.of_result(
            vars(stored), history=saved.get("history"), keep_state=stored.state is not None, **how
        )
        if backend is not None:
            options = replace(options, backend=backend)
        layout = options.layout
        retry = saved.get("retry")
        stride = saved.get("given_stride")
        if retry_unknown and asked is not None and asked.automatic:
            retry, stride = 0, asked.stride
        if retry is not None:
            options = replace(options, delay="auto", stride=stride)

        def attempt(run: Run, warnings: list[str]) -> Run | None:
            if run.retry != retry:
                return _begin(ours, saved.get("job"), run, warnings)
            checkpoint.restore(run, saved)
            run.seconds = stored.seconds
            if _is_finished(run):
                return None
            checkpoint.make_writable(ours, run, saved.get("job"), warnings)
            return _advance(ours, run, warnings)

        resumed = None if retry is None else (layout, retry)
        _stream(ours, stored.system, stored.drive, options, attempt, earlier, resumed)
    return Path(path)
