"""`rdmcore info` and `rdmcore export`."""

from argparse import Namespace

from rdmcore.backends.config import configuration
from rdmcore.cli import outputs, report
from rdmcore.cli.plot_command import nearest_index
from rdmcore.cli.report import Report
from rdmcore.figures import export as exports
from rdmcore.jobs.job_file import JobFile
from rdmcore.memory.measure.curve import MemoryCurve
from rdmcore.readers.array_files import first_bytes
from rdmcore.runs.checkpoint import RESULT_KINDS
from rdmcore.runs.results import Trajectory
from rdmcore.storage import hdf5
from rdmcore.storage.kinds import load
from rdmcore.studies.scoreboard import Scoreboard
from rdmcore.studies.sweep_result import GridResult
from rdmcore.systems.from_file import load_system


def info(options: Namespace) -> Report:
    """Describe a file, or the installation."""
    path = options.source
    if path is None:
        rows = configuration()
        return Report("rdmcore", rows, rows)
    if path.suffix.lower() == ".toml":
        return report.of_system(JobFile(path).system())
    kind = report.kind_of(path) if first_bytes(path) == hdf5.SIGNATURE else "system"
    if kind == "system":
        return report.of_system(load_system(path))
    stored = report.outline(path) if kind in RESULT_KINDS else load(path)
    if isinstance(stored, GridResult):
        return report.of_sweep(stored)
    if isinstance(stored, Scoreboard):
        return report.of_scoreboard(stored)
    if isinstance(stored, MemoryCurve):
        return report.of_curve(stored)
    if not isinstance(stored, Trajectory):
        return Report(type(stored).__name__, stored.summary(), stored.summary())
    described = report.of_result(stored)
    described.rows.update(report.chemistry_rows(stored.system))
    described.rows["field"] = described.data["field"] = stored.drive.description
    described.data["warning"] = getattr(stored, "warning", "")
    return described


def export(options: Namespace) -> Report:
    """Write a saved file, or a quantity that follows from a result, as CSV or npz."""
    if options.time is not None and options.kind != "xc":
        raise ValueError("--time goes with --kind xc, and adds the adiabatic part at that time")
    with outputs.claimed([options.output], [options.source], force=options.force) as (output,):
        assert output is not None
        exports.require_suffix(output)
        stored = load(options.source)
        index = None
        if isinstance(stored, Trajectory) and options.time is not None:
            index = nearest_index(stored, options.time)
        exports.export(stored, output, options.kind, index=index)
    return report.of_paths([options.output])
