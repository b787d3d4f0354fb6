"""The commands that run a job's grid, measure its memory, or draw a whole study."""

import inspect
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from rdmcore.base import checks, units
from rdmcore.base.progress import Progress
from rdmcore.base.unit_keys import atomic_key
from rdmcore.cli import outputs, plot_command, report
from rdmcore.cli.report import Report
from rdmcore.figures.memory_study import memory_study as draw_memory_study
from rdmcore.figures.paper import draw_figures
from rdmcore.jobs.job_file import JobFile
from rdmcore.jobs.job_run import JobRun
from rdmcore.memory.choice import choose_memory
from rdmcore.studies.executors import ExecutorLike
from rdmcore.studies.parameter_grid import (
    Axes,
    FieldSampler,
    Keywords,
    checked_axes,
    grid_positions,
)
from rdmcore.studies.runner import run_study
from rdmcore.studies.state_choice import STATE_KEYS
from rdmcore.studies.sweep import SweepStudy
from rdmcore.studies.sweep_point import MOTION_KEYS, CurvePoint, needs_drive
from rdmcore.studies.tdci_sweep import TDCI_KEYS
from rdmcore.studies.training import TRAINING_KEYS, TrainingStudy
from rdmcore.systems.system import require_system

# A job's `tolerance` is that of its delay scheme.
_TDCI_KEYS = tuple(key for key in TDCI_KEYS if key != "tolerance")


@contextmanager
def chosen_executor(options: Namespace) -> Iterator[ExecutorLike]:
    """Yield the executor that `--scheduler` or `--workers` asks for."""
    if options.scheduler is not None:
        try:
            from distributed import Client
        except ModuleNotFoundError:
            cause = '--scheduler needs Dask: pip install "dask[distributed]"'
            raise ModuleNotFoundError(cause) from None
        with Client(options.scheduler, set_as_default=False) as client:
            yield client
    elif options.workers is not None:
        pool = ThreadPoolExecutor(checks.integer("--workers", options.workers, minimum=1))
        try:
            yield pool
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    else:
        yield None


def _curve_flags(job: JobFile, options: Namespace) -> dict[str, float]:
    """Return the flags that stand for keys of `[memory]`, as a point of a sweep gives them."""
    given = {name: getattr(options, name, None) for name in ("noise", "horizon", "share")}
    flags = {f"memory.{name}": value for name, value in given.items() if value is not None}
    if swept := flags.keys() & job.grid:
        raise ValueError(f"{min(swept)} is an axis of [sweep], so no flag can set it")
    return flags


def _axes(job: JobFile, measure: str) -> Axes:
    """Return the axes on which the measure depends. One job may serve several."""
    keys = {"memory": MOTION_KEYS, "training": TRAINING_KEYS, "tdci": _TDCI_KEYS}.get(measure)

    def matters(name: str) -> bool:
        table, _, key = name.rpartition(".")
        if table in ("", "propagation"):
            return keys is None or atomic_key(key) in (*keys, *STATE_KEYS, "initial_as")
        return table != "memory" or measure == "memory"

    axes = {name: values for name, values in job.grid.items() if matters(name)}
    return checked_axes(axes) if axes else {}


def _keywords_at(job: JobFile, measure: str, position: Keywords) -> Keywords:
    if measure == "memory":
        return job.curve_keywords(position)
    keywords = job.keywords(position)
    if measure == "error":
        return keywords
    if "history" in keywords:
        raise ValueError("TDCI starts from initial, and takes no history")
    known = ("system", "field", *STATE_KEYS, *_TDCI_KEYS)
    return {name: value for name, value in keywords.items() if name in known}


def _swept(job: JobFile, measure: str, options: Namespace) -> Report:
    paths = [options.output, outputs.image(options.plot)]
    axes = _axes(job, measure)
    flags = _curve_flags(job, options)
    outputs.require_apart(paths, [job.path])
    resuming = options.output is not None and options.output.exists()  # The plot is then redrawn.
    with (
        outputs.claimed(paths[:1], [], force=True) as (store,),
        outputs.claimed(paths[1:], [], force=options.force or resuming) as (image,),
    ):
        positions = grid_positions(axes)
        keywords = []
        with Progress(len(positions), "point", what="building the sweep's systems") as bar:
            for position in positions:
                keywords.append(_keywords_at(job, measure, position | flags))
                bar.reach(len(keywords))
        outputs.require_apart(paths, job.files_read)
        study = SweepStudy(measure, axes, keywords, holes=list(map(job.hole, positions)))
        with chosen_executor(options) as executor:
            run_study(study, store, executor, overwrite=options.force)
        result = study.result()
        if (result.status == "failed").all():
            raise ValueError(f"every point failed, the first with {result.message.flat[0]}")
        if image is not None:
            outputs.save_image(image, plot_command.of_sweep(result))
    return report.with_written(report.of_sweep(result), paths)


def sweep(options: Namespace) -> Report:
    """Run the grid of a job."""
    job = JobFile(options.source)
    of_run = "tdci" if job.is_tdci and "method" not in job.grid else "error"
    measure = options.measure or ("memory" if job.has_memory else of_run)
    if not _axes(job, measure):
        example = "delay = [8, 16, 32]" if measure == "error" else "field.amplitude = [0.01, 0.1]"
        raise ValueError(f"{job.path} needs a [sweep] table, with an axis such as {example}")
    return _swept(job, measure, options)


def _window(job: JobFile, options: Namespace) -> Report:
    """Find the window that a run needs, whatever delay and stride the job gives."""
    if options.output is not None:
        raise ValueError("-o saves a memory curve, which needs [memory] or --noise and --horizon")
    paths = [outputs.image(options.plot)]
    with outputs.claimed(paths, [job.path], force=options.force) as (image,):
        keywords = job.keywords()
        outputs.require_apart(paths, job.files_read)
        if keywords.get("method") == "tdci":
            raise ValueError('method = "tdci" has no window; give another, or a [memory] table')
        for name in ("delay", "stride"):
            keywords.pop(name, None)
        if options.tolerance is not None:
            keywords["tolerance"] = options.tolerance
        run = JobRun.from_keywords(keywords).solved()
        names = inspect.signature(choose_memory).parameters.keys() & keywords.keys()
        given = {name: value for name, value in vars(run.options).items() if name in names}
        system = require_system(run.system)
        choice = choose_memory(system, run.field, **given, scan=image is not None)
        if image is not None:
            outputs.save_image(image, plot_command.of_choice(choice))
    data = vars(choice) | {"memory_au": choice.memory, "memory_fs": units.to_fs(choice.memory)}
    return Report("Memory", choice.summary(), data)


def _curve(job: JobFile, options: Namespace) -> Report:
    paths = [options.output, outputs.image(options.plot)]
    with outputs.claimed(paths, [job.path], force=options.force) as (output, image):
        keywords = job.curve_keywords(_curve_flags(job, options))
        outputs.require_apart(paths, job.files_read)
        drive = FieldSampler().drive(keywords) if needs_drive(keywords) else None
        if isinstance(drive, Exception):
            raise drive
        point = CurvePoint.from_keywords(keywords, drive)
        curve = point.curve()
        if output is not None:
            curve.save(output)
        described = report.of_curve(curve, point.share)
        if image is not None:
            outputs.save_image(image, plot_command.of_curve(curve))
    return report.with_written(described, paths)


def memory(options: Namespace) -> Report:
    """Find the window that a job's run needs, or measure the memory of its molecule."""
    job = JobFile(options.source)
    flags = _curve_flags(job, options)
    wants_window = options.window or options.tolerance is not None
    if wants_window and flags:
        raise ValueError("--window and --tolerance are for a run's window, and not for a curve")
    if wants_window or not (flags or job.has_memory):
        return _window(job, options)
    return _swept(job, "memory", options) if _axes(job, "memory") else _curve(job, options)


def training_set(options: Namespace) -> Report:
    """Write the windows and targets of a job's runs."""
    job = JobFile(options.source)
    flags: dict[str, object] = {"targets": options.target} if options.target else {}
    if options.lags:
        flags |= {"lags": options.lags, "delay": None, "stride": 1}
    axes = _axes(job, "training")
    axes = {name: axes[name] for name in axes if name.removeprefix("propagation.") not in flags}
    if options.resume and options.force:
        raise ValueError("--resume cannot be given with --force")
    force = options.force or options.resume
    with outputs.claimed([options.output], [job.path], force=force) as (output,):
        runs = [job.keywords(position) for position in grid_positions(axes)]
        outputs.require_apart([output], job.files_read)
        if "history" in runs[0]:
            raise ValueError("a training set comes from TDCI, and this job gives a history instead")
        keywords = [{k: v for k, v in run.items() if k in TRAINING_KEYS} | flags for run in runs]
        study = TrainingStudy(axes, keywords, resume=options.resume)
        with chosen_executor(options) as executor:
            run_study(study, output, executor, overwrite=options.force)
        rows = study.result().summary()
    return Report("Training set", rows, rows | {"written": [str(output)]})


def figures(options: Namespace) -> Report:
    """Draw the paper's figures."""
    folder = options.output or Path("figures")
    return report.of_paths(draw_figures(folder, quick=options.quick, overwrite=options.force))


def memory_study(options: Namespace) -> Report:
    """Draw the study of memory."""
    folder = options.output or Path("memory-study")
    paths = draw_memory_study(folder, options.part, quick=options.quick, overwrite=options.force)
    return report.of_paths(paths)
