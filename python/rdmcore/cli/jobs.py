"""The commands that take a job file."""

import inspect
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

from rdmcore.analysis.errors import mae, rmse
from rdmcore.analysis.plots import windows as plot
from rdmcore.base import checks, units
from rdmcore.cli import files, report
from rdmcore.cli.report import Report
from rdmcore.fields.sampling import sample
from rdmcore.memory.choice import choose_memory
from rdmcore.runs.options import Options
from rdmcore.runs.propagate import propagate
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.runs.streaming import propagate_to, resume
from rdmcore.runs.tdci import tdci
from rdmcore.studies.comparison import compare_file, exact_for
from rdmcore.studies.fingerprint import Fingerprinter
from rdmcore.studies.job_file import JobFile
from rdmcore.studies.sweep import checked_grid, run_grid


def _accepted(function: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    names = inspect.signature(function).parameters
    return {name: value for name, value in arguments.items() if name in names}


def run(options: Namespace) -> Report:
    """Run a job, streaming it to its output."""
    job, output = JobFile(options.source), options.output
    if options.resume and (output is None or options.force):
        raise ValueError("--resume needs -o, and cannot be given with --force")
    resuming = options.resume and output.exists()
    remedy = ", or --resume to go on with it"
    report.require_writable(
        output, force=options.force or resuming, inputs=[job.path], remedy=remedy
    )
    report.require_image(options.plot, force=options.force or resuming)
    arguments = job.arguments()
    if output is not None:
        report.require_writable(output, force=True, inputs=job.files_read)
    if options.threads is not None:
        arguments["threads"] = options.threads
    exact = arguments.get("method") == "tdci"
    if options.compare and "history" in arguments:
        raise ValueError("--compare needs an initial state, and this job gives a history instead")
    if exact and "history" in arguments:
        raise ValueError('method = "tdci" starts from initial, and takes no history')

    streamed = output is not None and not exact and arguments.get("backend") != "reference"
    if resuming:
        _require_same_job(arguments, report.outline(output), output)
        result = report.outline(
            resume(output, threads=arguments.get("threads")) if streamed else output
        )
    elif streamed:
        result = report.outline(propagate_to(output, overwrite=options.force, **arguments))
    else:
        result = tdci(**_accepted(tdci, arguments)) if exact else propagate(**arguments)
        if output is not None:
            result.save(output)

    described = report.of_result(result)
    described.rows.pop("warning", None)  # It has gone to standard error.
    truth = None
    if options.compare:
        if output is None:
            truth = exact_for(result)
            largest, rms = float(mae(result, truth).max()), rmse(result, truth)
        else:
            largest, rms = compare_file(output)
        described.rows["against TDCI"] = f"largest MAE {largest:.1e}, RMSE {rms:.1e}"
        described.data.update(max_mae=largest, rmse=rms)
    if options.plot is not None:
        if output is not None:
            result = files.thinned(output)
            truth = exact_for(result) if options.compare else None
        files.plot_result(result, truth, "overview", options.plot)
    written = [str(path) for path in (output, options.plot) if path is not None]
    if written:
        described.rows["written"] = ", ".join(written)
    return described._replace(data=described.data | {"written": written})


def _require_same_job(arguments: dict[str, Any], stored: Trajectory, path: object) -> None:
    grid = (arguments["dt"], arguments["steps"], arguments.get("sampling", "left"))
    ours: dict[str, Any] = {
        "system": arguments["system"],
        "field": sample(arguments["field"], *grid),
    }
    theirs = {"system": stored.system, "field": stored.drive} | stored.inputs
    if isinstance(stored, Propagation) and arguments.get("method") != "tdci":
        job = Options.named({k: v for k, v in arguments.items() if k not in ("system", "field")})
        ours |= job.inputs() | {"method": job.method, "lags": job.lags}
        theirs |= {"method": stored.method, "lags": stored.lags}
        if not job.automatic:
            ours["window"], theirs["window"] = (
                (job.layout.blocks - 1, job.layout.stride),
                (stored.delay, stored.stride),
            )
    else:
        ours["initial"] = arguments.get("initial", 0)
    ours |= {
        "grid": str((float(grid[0]), *grid[1:])),
        "every": arguments.get("every", 1),
        "state": bool(arguments.get("keep_state")),
    }
    drive = stored.drive
    theirs |= {
        "grid": str((drive.dt, drive.steps, drive.sampling)),
        "every": stored.every,
        "state": stored.state is not None,
    }
    first, second = Fingerprinter(), Fingerprinter()
    first.add(ours)
    second.add(theirs)
    if not first.fingerprint().matches(second.fingerprint()):
        raise ValueError(f"{path} was made by another job, so it cannot be resumed with this one")


def sweep(options: Namespace) -> Report:
    """Run the grid of a job."""
    job = JobFile(options.source)
    if not job.grid:
        raise ValueError(f"{job.path} needs a [sweep] table, such as delay = [8, 16, 32]")
    report.require_writable(options.output, force=True, inputs=[job.path])
    coords, values = checked_grid(job.grid)
    with ExitStack() as stack:
        executor: Any = None
        if options.scheduler is not None:
            executor = stack.enter_context(_dask_client(options.scheduler))
        elif options.workers is not None:
            workers = checks.integer("--workers", options.workers, minimum=1)
            executor = ThreadPoolExecutor(workers)
            stack.callback(executor.shutdown, wait=False, cancel_futures=True)
        result = run_grid(
            coords,
            values,
            job.arguments,
            executor=executor,
            store=options.output,
            progress=None,
            restart=options.force,
        )
    if (result.status == "failed").all():
        raise ValueError(f"every point failed, the first with {result.message.flat[0]}")
    return report.of_sweep(result)


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            '--scheduler needs Dask: pip install "dask[distributed]"'
        ) from None
    return Client(address, set_as_default=False)


def memory(options: Namespace) -> Report:
    """Find the memory that a job needs, whatever delay and stride it gives."""
    job = JobFile(options.source)
    report.require_image(options.plot, force=options.force)
    arguments = _accepted(choose_memory, job.arguments())
    arguments.pop("stride", None)
    if options.tolerance is not None:
        arguments["tolerance"] = options.tolerance
    choice = choose_memory(**arguments, scan=options.plot is not None)
    if options.plot is not None:
        evidence = [partial(plot.memory_evidence, choice, name) for name in ("noise_gain", "ranks")]
        report.save_image(options.plot, [partial(plot.error_against_memory, choice), *evidence])
    data = vars(choice) | {"memory_au": choice.memory, "memory_fs": units.to_fs(choice.memory)}
    return Report("Memory", choice.summary(), data)
