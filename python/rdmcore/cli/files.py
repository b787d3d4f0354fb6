"""The commands that read saved files, and the paper's figures."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

from rdmcore.analysis import spectra
from rdmcore.analysis.plots import runs as plots
from rdmcore.analysis.plots.spectra import spectrum
from rdmcore.analysis.plots.windows import error_against_memory
from rdmcore.backends.config import configuration
from rdmcore.base import storage
from rdmcore.base.array_files import first_bytes
from rdmcore.cli import report
from rdmcore.cli.report import Report
from rdmcore.runs.checkpoint import finished_rows, read_result
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.studies import export as exports
from rdmcore.studies.comparison import exact_for
from rdmcore.studies.job_file import JobFile
from rdmcore.studies.load import load
from rdmcore.studies.paper import draw_figures
from rdmcore.studies.sweep_result import Sweep
from rdmcore.systems.load import load_system

PLOTS = ("overview", "entries", "dipole", "occupations", "error", "absorption", "harmonics")
_MOST_POINTS = 50_000


def _kind(path: Path) -> str:
    with storage.opened(path) as file:
        return storage.kind_of(file)


def info(options: Namespace) -> Report:
    """Describe a file, or the installation."""
    path = options.source
    if path is None:
        rows = configuration()
        return Report("rdmcore", rows, rows)
    if path.suffix.lower() == ".toml":
        return report.of_system(JobFile(path).arguments()["system"])
    kind = _kind(path) if first_bytes(path) == storage.SIGNATURE else "system"
    if kind == "system":
        return report.of_system(load_system(path))
    stored = load(path) if kind == "sweep" else report.outline(path)
    if isinstance(stored, Sweep):
        return report.of_sweep(stored)
    assert isinstance(stored, Trajectory)
    described = report.of_result(stored)
    described.rows["field"] = described.data["field"] = stored.drive.description
    described.data["warning"] = getattr(stored, "warning", "")
    return described


def thinned(path: Path) -> Trajectory:
    """Return a saved result with no more times than a plot can show."""
    with storage.opened(path) as file:
        spacing = -(-finished_rows(file) // _MOST_POINTS)
        result = read_result(file, slice(None, None, spacing))
    return replace(result, every=result.every * spacing)


def plot_result(result: Trajectory, exact: Trajectory | None, kind: str, path: Path) -> None:
    """Save one of `PLOTS`."""
    panels = {
        "dipole": partial(plots.dipole, result),
        "occupations": partial(plots.occupations, result),
        "error": partial(plots.error, result, exact),
        "entries": partial(plots.entries, result),
        "absorption": lambda ax: spectrum(spectra.absorption_spectrum(result), ax=ax),
        "harmonics": lambda ax: spectrum(spectra.harmonic_spectrum(result), ax=ax),
    }
    overview = ["dipole", "occupations"] + ["error"] * isinstance(result, Propagation)
    report.save_image(path, [panels[name] for name in (overview if kind == "overview" else [kind])])  # type: ignore[misc]


def _written(paths: list[Path]) -> Report:
    names = [str(path) for path in paths]
    return Report("Written", {path.name: str(path.parent) for path in paths}, {"written": names})


def plot(options: Namespace) -> Report:
    """Plot a saved result or sweep."""
    kind = _kind(options.source)
    report.require_image(options.output, force=options.force)
    if kind == "system":
        raise ValueError(f"{options.source} holds a system, and only results and sweeps have plots")
    whole = kind == "sweep" or options.kind in ("absorption", "harmonics")
    stored = load(options.source) if whole else thinned(options.source)
    if isinstance(stored, Sweep):
        report.save_image(options.output, [partial(error_against_memory, stored)])
    elif isinstance(stored, Trajectory):
        plot_result(
            stored, exact_for(stored) if options.compare else None, options.kind, options.output
        )
    return _written([options.output])


def export(options: Namespace) -> Report:
    """Write a saved file as CSV or npz."""
    report.require_writable(options.output, force=options.force, inputs=[options.source])
    exports.export(load(options.source), options.output)
    return _written([options.output])


def figures(options: Namespace) -> Report:
    """Draw the paper's figures."""
    return _written(
        draw_figures(
            options.output or Path("figures"), quick=options.quick, overwrite=options.force
        )
    )
