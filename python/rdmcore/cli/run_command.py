"""`rdmcore run`."""

from argparse import Namespace

from rdmcore.analysis.comparison import compare_file, exact_for
from rdmcore.analysis.error_measures import mae, rmse
from rdmcore.cli import outputs, plot_command, report
from rdmcore.cli.report import Report
from rdmcore.jobs.identity import job_fingerprint, require_same_job
from rdmcore.jobs.job_file import JobFile
from rdmcore.jobs.job_run import JobRun
from rdmcore.runs.results import Trajectory
from rdmcore.runs.streaming import begin_propagation, is_streamed, resume_job
from rdmcore.storage.locks import Owned
from rdmcore.systems.system import require_system


def _computed(run: JobRun, output: Owned | None, resuming: bool) -> Trajectory:
    """Return the result or, if it went to a file as it ran, its outline."""
    if output is not None and resuming:
        require_same_job(output, run)
        if is_streamed(output):
            resume_job(output, run.options)
        return report.outline(output)
    solved = run.solved()
    if output is not None and not run.is_tdci and run.options.backend != "reference":
        label = job_fingerprint(run)._asdict()
        begin_propagation(output, require_system(solved.system), run.field, solved.options, label)
        return report.outline(output)
    result = solved.compute()
    if output is not None:
        result.save(output)
    return result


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
        keywords = job.keywords()
        outputs.require_apart(paths, job.files_read)
        if options.threads is not None:
            keywords["threads"] = options.threads
        if options.compare and "history" in keywords:
            raise ValueError(
                "--compare needs an initial state, and this job gives a history instead"
            )
        if keywords.get("method") == "tdci" and "history" in keywords:
            raise ValueError('method = "tdci" starts from initial, and takes no history')
        result = _computed(JobRun.from_keywords(keywords), output, resuming)

        described = report.of_result(result)
        described.rows.pop("warning", None)  # It has gone to standard error.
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
