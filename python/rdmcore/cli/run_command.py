"""`rdmcore run`."""

from argparse import Namespace
from typing import Any

from rdmcore.analysis.comparison import compare_file, exact_for
from rdmcore.analysis.error_measures import mae, rmse
from rdmcore.cli import outputs, plot_command, report
from rdmcore.cli.report import Report
from rdmcore.jobs.identity import TDCI_OPTIONS, job_fingerprint, options_of, require_same_job
from rdmcore.jobs.job_file import JobFile
from rdmcore.runs.propagate import propagate
from rdmcore.runs.results import Trajectory
from rdmcore.runs.streaming import begin_job, is_streamed, resume_job
from rdmcore.runs.tdci import tdci
from rdmcore.storage.locks import Owned
from rdmcore.studies.solving import solved


def _computed(unsolved: dict[str, Any], output: Owned | None, resuming: bool) -> Trajectory:
    """Return the result or, if it went to a file as it ran, its outline."""
    options, exact = options_of(unsolved), unsolved.get("method") == "tdci"
    if output is not None and resuming:
        require_same_job(output, unsolved)
        if is_streamed(output):
            resume_job(output, options)
        return report.outline(output)
    arguments = solved(unsolved)
    if output is not None and not exact and options.backend != "reference":
        label = job_fingerprint(unsolved)._asdict()
        begin_job(output, arguments["system"], arguments["field"], options_of(arguments), label)
        return report.outline(output)
    names = ("system", "field", *TDCI_OPTIONS)
    if exact:
        result = tdci(**{name: arguments[name] for name in names if name in arguments})
    else:
        result = propagate(**arguments)
    if output is not None:
        result.save(output)
    return result


def run(options: Namespace) -> Report:
    """Run a job, streaming it to its output."""
    job, paths = JobFile(options.source), [options.output, outputs.image(options.plot)]
    if options.resume and (options.output is None or options.force):
        raise ValueError("--resume needs -o, and cannot be given with --force")
    force = options.force or (options.resume and options.output.exists())
    remedy = ", or --resume to go on with it"
    with outputs.claimed(paths, [job.path], force=force, remedy=remedy) as (output, image):
        arguments = job.unsolved()
        outputs.require_apart(paths, job.files_read)
        if options.threads is not None:
            arguments["threads"] = options.threads
        if options.compare and "history" in arguments:
            raise ValueError(
                "--compare needs an initial state, and this job gives a history instead"
            )
        if arguments.get("method") == "tdci" and "history" in arguments:
            raise ValueError('method = "tdci" starts from initial, and takes no history')
        resuming = options.resume and options.output.exists()
        result = _computed(arguments, output, resuming)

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
        if image is not None:
            if output is not None:
                result = plot_command.thinned(output)
                truth = exact_for(result) if options.compare else None
            outputs.save_image(image, plot_command.overview(result, truth))
    return report.with_written(described, paths)
