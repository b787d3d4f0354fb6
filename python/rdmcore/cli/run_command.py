"""`rdmcore run`."""

from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from rdmcore.analysis.comparison import compare_file, exact_for
from rdmcore.analysis.error_measures import mae, rmse
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.ci.saved_vectors import discard_vectors, saving_vectors
from rdmcore.cli import outputs, plot_command, report
from rdmcore.cli.report import Report
from rdmcore.jobs.identity import job_fingerprint, require_same_job
from rdmcore.jobs.job_file import JobFile
from rdmcore.jobs.job_run import JobRun
from rdmcore.runs.results import Trajectory
from rdmcore.runs.streamed_tdci import begin_tdci
from rdmcore.runs.streaming import begin_propagation, is_streamed, resume_job
from rdmcore.storage.locks import Owned, hidden_beside, owned
from rdmcore.storage.replacing import require_room
from rdmcore.systems.system import require_system

# No streamed file is smaller. A molecule is solved as its job is read, before more is known.
_SMALLEST_FILE_BYTES = 2**15


def _resume(run: JobRun, output: Owned) -> None:
    require_same_job(output, run)
    if is_streamed(output):
        resume_job(output, run.options)
        return
    for text in report.outline(output).warnings:  # It was saved whole, so it is finished.
        warn(text)


def _begin(run: JobRun, output: Owned, store: Path) -> None:
    require_room(output, run.least_bytes())
    with collected_warnings() as earlier:
        solved = run.solved(store)
    label = job_fingerprint(run)._asdict()
    if run.is_tdci:
        begin_tdci(output, solved.system, run.field, solved.tdci_options(), label, earlier)
    elif run.options.backend == "reference":
        solved.compute().save(output)
    else:
        system = require_system(solved.system)
        begin_propagation(output, system, run.field, solved.options, label, earlier)


def _computed(run: JobRun, output: Owned | None, resuming: bool, force: bool) -> Trajectory:
    """Return the result or, if it went to a file, its outline.

    A reduction keeps its work in a hidden file beside the output, until the run has ended.
    """
    if output is None:
        return run.solved().compute()
    store = hidden_beside(Path(output).resolve(), "reduction")
    if force:
        _remove(store)
    if resuming:
        _resume(run, output)
    else:
        _begin(run, output, store)
    _remove(store)
    return report.outline(output)


def _remove(store: Path) -> None:
    with owned(store) as ours:  # That also clears the lock and the temporary of a killed writer.
        store.unlink(missing_ok=True)
        discard_vectors(ours)


def _job_run(job: JobFile, options: Namespace, paths: list[Path | None]) -> JobRun:
    """Return the job's run. That already finds the states of a molecule."""
    keywords = job.keywords()
    outputs.require_apart(paths, job.files_read)
    if options.threads is not None:
        keywords["threads"] = options.threads
    if options.compare and "history" in keywords:
        raise ValueError("--compare needs an initial state, and this job gives a history instead")
    if keywords.get("method") == "tdci" and "history" in keywords:
        raise ValueError('method = "tdci" starts from initial, and takes no history')
    job_run = replace(JobRun.from_keywords(keywords), hole=job.hole())
    if options.compare and "rdm" not in job_run.keep:
        raise ValueError('--compare needs Q, so give "rdm" in keep')
    return job_run


def run(options: Namespace) -> Report:
    """Run a job, streaming it to its output."""
    job = JobFile(options.source)
    paths = [options.output, outputs.image(options.plot)]
    if options.resume and (options.output is None or options.force):
        raise ValueError("--resume needs -o, and cannot be given with --force")
    resuming = options.resume and options.output.exists()
    force = options.force or resuming
    remedy = ", or --resume to go on with it"
    with outputs.claimed(paths, [job.path], force=force, remedy=remedy) as (output, image):
        if output is not None and not resuming:
            require_room(output, _SMALLEST_FILE_BYTES)
        with nullcontext() if output is None else saving_vectors(output):
            result = _computed(_job_run(job, options, paths), output, resuming, options.force)

        described = report.of_result(result)
        for name in [name for name in described.rows if name.startswith("warning")]:
            del described.rows[name]  # It has gone to standard error.
        truth = None
        if options.compare:
            if output is None:
                truth = exact_for(result)
                largest = float(mae(result, truth).max())
                rms = rmse(result, truth)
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
