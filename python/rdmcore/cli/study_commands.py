"""The commands that run a job's grid, measure its memory, or draw a whole study."""

import inspect
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from rdmcore.base import checks, units
from rdmcore.base.progress import Progress
from rdmcore.cli import outputs, plot_command, report
from rdmcore.cli.report import Report
from rdmcore.figures.memory_study import memory_study as draw_memory_study
from rdmcore.figures.paper import draw_figures
from rdmcore.figures.plots import window_plots
from rdmcore.jobs.job_file import JobFile
from rdmcore.jobs.job_tables import plain_key
from rdmcore.memory.choice import choose_memory
from rdmcore.studies import memory_point, training
from rdmcore.studies.parameter_grid import checked_grid, grid_points
from rdmcore.studies.solving import SOLVING, solved
from rdmcore.studies.stores import run_grid
from rdmcore.studies.sweep import MEASURES

_CURVE_FLAGS = ("noise", "horizon", "share")
_TRAINING_KEYS = ("system", "field", "dt", "steps", "delay", *training.DEFAULTS, *SOLVING)


@contextmanager
def _executor(options: Namespace) -> Iterator[Any]:
    if options.scheduler is not None:
        try:
            from distributed import Client
        except ModuleNotFoundError:
            raise ModuleNotFoundError(
                '--scheduler needs Dask: pip install "dask[distributed]"'
            ) from None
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


def _curve_flags(job: JobFile, options: Namespace) -> dict[str, Any]:
    """Return the flags that stand for keys of `[memory]`, as a point of a sweep gives them."""
    given = {name: getattr(options, name, None) for name in _CURVE_FLAGS}
    flags = {f"memory.{name}": value for name, value in given.items() if value is not None}
    for name in flags.keys() & job.grid:
        raise ValueError(f"{name} is an axis of [sweep], so no flag can set it")
    return flags


def _axes(job: JobFile, measure: str) -> dict[str, list[Any]]:
    """Return the axes on which the measure depends. One job may serve several."""
    keys = {"memory": memory_point.MOTION_ARGUMENTS, "training": _TRAINING_KEYS}.get(measure)

    def matters(name: str) -> bool:
        table, _, key = name.rpartition(".")
        if table in ("", "propagation"):
            return keys is None or plain_key(key) in keys
        return table != "memory" or measure == "memory"

    return {name: values for name, values in job.grid.items() if matters(name)}


def _swept(job: JobFile, measure: str, options: Namespace) -> Report:
    paths = [options.output, outputs.image(options.plot)]
    coords, values = checked_grid(_axes(job, measure))
    flags = _curve_flags(job, options)
    arguments_at = job.unsolved if measure == "error" else job.curve_arguments
    outputs.require_apart(paths, [job.path])
    goes_on = options.output is not None and options.output.exists()  # Its plot is then redrawn.
    with (
        outputs.claimed(paths[:1], [], force=True) as (store,),
        outputs.claimed(paths[1:], [], force=options.force or goes_on) as (image,),
    ):
        places, points = grid_points(coords, values), []
        with Progress(len(places), "point", what="building the sweep's systems") as bar:
            for place in places:
                points.append(arguments_at(place | flags))
                bar.reach(len(points))
        outputs.require_apart(paths, job.files_read)
        with _executor(options) as executor:
            where = {"executor": executor, "store": store, "restart": options.force}
            result = run_grid(MEASURES[measure], coords, points, progress=None, **where)
        if (result.status == "failed").all():
            raise ValueError(f"every point failed, the first with {result.message.flat[0]}")
        if image is not None:
            outputs.save_image(image, plot_command.of_sweep(result))
    return report.with_written(report.of_sweep(result), paths)


def sweep(options: Namespace) -> Report:
    """Run the grid of a job."""
    job = JobFile(options.source)
    measure = options.measure or ("memory" if job.has_memory else "error")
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
        given = job.unsolved()
        outputs.require_apart(paths, job.files_read)
        if given.get("method") == "tdci":
            raise ValueError('method = "tdci" has no window; give another, or a [memory] table')
        names = inspect.signature(choose_memory).parameters.keys() - {"stride"}
        arguments = {name: value for name, value in solved(given).items() if name in names}
        if options.tolerance is not None:
            arguments["tolerance"] = options.tolerance
        choice = choose_memory(**arguments, scan=image is not None)
        if image is not None:
            evidence = [
                partial(window_plots.memory_evidence, choice, n) for n in ("noise_gain", "ranks")
            ]
            outputs.save_image(
                image, [partial(window_plots.error_against_memory, choice), *evidence]
            )
    data = vars(choice) | {"memory_au": choice.memory, "memory_fs": units.to_fs(choice.memory)}
    return Report("Memory", choice.summary(), data)


def _curve(job: JobFile, options: Namespace) -> Report:
    paths = [options.output, outputs.image(options.plot)]
    with outputs.claimed(paths, [job.path], force=options.force) as (output, image):
        arguments = job.curve_arguments(_curve_flags(job, options))
        outputs.require_apart(paths, job.files_read)
        curve = memory_point.curve_of(arguments)
        if output is not None:
            curve.save(output)
        share = arguments.get("share", memory_point.DEFAULT_SHARE)
        described = report.of_curve(curve, share)
        if image is not None:
            outputs.save_image(image, plot_command.of_curve(curve))
    return report.with_written(described, paths)


def memory(options: Namespace) -> Report:
    """Find the window that a job's run needs, or measure the memory of its molecule."""
    job = JobFile(options.source)
    flags = _curve_flags(job, options)
    if options.window or options.tolerance is not None:
        if flags:
            raise ValueError("--window and --tolerance are for a run's window, and not for a curve")
        return _window(job, options)
    if not flags and not job.has_memory:
        return _window(job, options)
    return _swept(job, "memory", options) if _axes(job, "memory") else _curve(job, options)


def training_set(options: Namespace) -> Report:
    """Write the windows and targets of a job's runs."""
    job = JobFile(options.source)
    coords, values = checked_grid(axes) if (axes := _axes(job, "training")) else ({}, [])
    targets = {"targets": options.target} if options.target else {}
    with outputs.claimed([options.output], [job.path], force=options.force) as (output,):
        given = [job.unsolved(place) for place in grid_points(coords, values)]
        outputs.require_apart([output], job.files_read)
        if "history" in given[0]:
            raise ValueError("a training set comes from TDCI, and this job gives a history instead")
        points = [
            {k: v for k, v in each.items() if k in _TRAINING_KEYS} | targets for each in given
        ]
        assert output is not None
        with _executor(options) as executor:
            where = {"executor": executor, "overwrite": True}
            rows = training.write_training_set(output, coords, points, **where).summary()
    return Report("Training set", rows, rows | {"written": [str(output)]})


def figures(options: Namespace) -> Report:
    """Draw the paper's figures."""
    folder = options.output or Path("figures")
    return report.of_paths(draw_figures(folder, quick=options.quick, overwrite=options.force))


def memory_study(options: Namespace) -> Report:
    """Draw the study of memory."""
    folder, how = options.output or Path("memory-study"), {"overwrite": options.force}
    return report.of_paths(draw_memory_study(folder, options.part, quick=options.quick, **how))
