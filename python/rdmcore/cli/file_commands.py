"""`rdmcore info` and `rdmcore export`."""

from argparse import Namespace
from pathlib import Path

from rdmcore.analysis.molecular_density import write_cube
from rdmcore.analysis.spectra import harmonic_spectrum
from rdmcore.backends.config import configuration
from rdmcore.base import checks
from rdmcore.cli import other_runs, outputs, report
from rdmcore.cli.plot_command import nearest_index
from rdmcore.cli.report import Report
from rdmcore.figures import export as exports
from rdmcore.jobs.job_file import JobFile
from rdmcore.learning.learned_model import LearnedModel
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
    if isinstance(stored, LearnedModel):
        return report.of_model(stored)
    if isinstance(stored, MemoryCurve):
        return report.of_curve(stored)
    if not isinstance(stored, Trajectory):
        return Report(type(stored).__name__, stored.summary(), stored.summary())
    described = report.of_result(stored)
    described.rows.update(report.chemistry_rows(stored.system))
    described.rows["field"] = described.data["field"] = stored.drive.description
    described.data["warning"] = getattr(stored, "warning", "")
    return described


def _export_cube(result: Trajectory, output: str | Path, options: Namespace) -> None:
    index = -1 if options.time is None else nearest_index(result, options.time)
    grid = {name: getattr(options, name) for name in ("spacing", "margin")}
    given = {name: value for name, value in grid.items() if value is not None}
    write_cube(result, output, index, other_runs.cube_reference(options), **given)


def _export_spectrum(result: Trajectory, output: str | Path, options: Namespace) -> None:
    is_harmonic = options.kind == "harmonics"
    spectrum = harmonic_spectrum(result) if is_harmonic else other_runs.absorption(result, options)
    if Path(output).suffix.lower() == ".h5":
        spectrum.save(output)
    else:
        exports.export(spectrum, output)


def _require_flags_of_export(options: Namespace, is_cube: bool) -> None:
    if is_cube and options.kind not in (None, "density"):
        raise ValueError(f"a .cube holds the density, so leave out --kind {options.kind}")
    if is_cube:
        return
    if options.time is not None and options.kind != "xc":
        raise ValueError(
            "--time goes with --kind xc, and adds the adiabatic part at that time; or with a .cube"
        )
    if options.spacing is not None or options.margin is not None:
        raise ValueError("--spacing and --margin go with an output that ends in .cube")


def export(options: Namespace) -> Report:
    """Write a saved file, or a quantity that follows from a result, as a table or a cube."""
    suffix = options.output.suffix.lower()
    is_cube = suffix == ".cube"
    is_spectrum = options.kind in ("absorption", "harmonics")
    _require_flags_of_export(options, is_cube)
    inputs = other_runs.inputs(options, is_cube=is_cube)
    with outputs.claimed([options.output], inputs, force=options.force) as (output,):
        assert output is not None
        suffixes = (".csv", ".npz", ".h5" if is_spectrum else ".cube")
        checks.choice("the suffix of the output", suffix, suffixes)
        stored = load(options.source)
        if is_cube:
            _export_cube(other_runs.result_in(options.source, stored), output, options)
        elif is_spectrum:
            _export_spectrum(other_runs.result_in(options.source, stored), output, options)
        else:
            index = None
            if isinstance(stored, Trajectory) and options.time is not None:
                index = nearest_index(stored, options.time)
            exports.export(stored, output, options.kind, index=index)
    return report.of_paths([options.output])
