"""`rdmcore plot`: the panels that show each kind of file."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rdmcore.analysis import spectra
from rdmcore.analysis.comparison import exact_for
from rdmcore.analysis.kohn_sham import kohn_sham
from rdmcore.base import checks
from rdmcore.cli import other_runs, outputs, report
from rdmcore.cli.report import Report
from rdmcore.figures.plots import learning_plots, run_plots, sweep_plots
from rdmcore.figures.plots.axes import Axes
from rdmcore.figures.plots.memory_plots import error_against_memory, memory_curve, memory_evidence
from rdmcore.figures.plots.response_plots import spectrum, xc_potential
from rdmcore.learning.learned_model import LearnedModel
from rdmcore.learning.prediction import Prediction
from rdmcore.memory.choice import MemoryChoice
from rdmcore.memory.measure.curve import MemoryCurve
from rdmcore.runs.checkpoint import RESULT_KINDS, finished_rows, read_result
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.storage import hdf5
from rdmcore.storage.kinds import load
from rdmcore.studies.scoreboard import Scoreboard
from rdmcore.studies.sweep_result import GridResult, MemorySweep
from rdmcore.studies.tdci_sweep import TdciSweep

Panels = list[Callable[..., object]]

# These kinds can be drawn from some of the times. Spectra and v_xc need them all.
_THINNED = (
    "overview",
    "entries",
    "dipole",
    "occupations",
    "error",
    "density",
    "charges",
    "terms",
    "energy",
    "populations",
    "survival",
)
KINDS = (*_THINNED, "absorption", "harmonics", "xc")

# Far more times than an image has pixels, and few enough to read at once.
_MOST_POINTS = 50_000


def thinned(path: str | Path) -> Trajectory:
    """Return a saved result with no more times than a plot can show."""
    with hdf5.opened(path) as file:
        spacing = math.ceil(finished_rows(file) / _MOST_POINTS)
        result = read_result(file, slice(None, None, spacing))
    return replace(result, every=result.every * spacing)


def _spectrum(found: spectra.Spectrum, options: Namespace, ax: "Axes") -> None:
    omega = found.fundamental if options.fundamental is None else options.fundamental
    omega = None if options.ev else omega
    spectrum(found, omega, ax=ax)
    if omega is not None:
        ax.set_xlabel(rf"{ax.get_xlabel()}, with $\omega_0$ = {omega:.4g} a.u.")


def nearest_index(result: Trajectory, time: float) -> int:
    """Return the row of a result that is nearest to `--time`."""
    if not 0 <= checks.real("--time", time) <= result.times[-1] + result.dt * result.every / 2:
        raise ValueError(f"--time must lie between 0 and {result.times[-1]:g} a.u., got {time:g}")
    return int(np.abs(result.times - time).argmin())


def _xc(result: Trajectory, options: Namespace, ax: "Axes") -> None:
    index = None if options.time is None else nearest_index(result, options.time)
    found = kohn_sham(result)
    if index is None:
        index = int(np.flatnonzero(found.valid.any(axis=1)).max(initial=0))
    xc_potential(found, index, ax=ax)


def _density(result: Trajectory, ax: "Axes") -> None:
    """What leaves an atom for an absorber shows only on a logarithmic scale."""
    is_ionised = result.drive.absorber is not None and result.system.orbitals.spacing is not None
    run_plots.density(result, ax, log=is_ionised)


def overview(result: Trajectory, exact: Trajectory | None) -> Panels:
    """Return the panels that show a result at a glance."""
    names = ["dipole", "occupations"] if result.has_rdm else []
    names += [name for name in result.keep if name not in (*names, "rdm", "survival")]
    if result.drive.absorber is not None or not names:
        names.append("survival")
    drawings: dict[str, Callable[..., object]] = {
        "dipole": run_plots.dipole,
        "occupations": run_plots.occupations,
        "density": _density,
        "populations": run_plots.populations,
        "survival": run_plots.survival,
    }
    panels: Panels = [partial(drawings[name], result) for name in names]
    if isinstance(result, Propagation):
        panels.append(partial(run_plots.error, result, exact))
    return panels


def of_result(result: Trajectory, options: Namespace) -> Panels:
    """Return the panels of one of `KINDS`."""
    exact = exact_for(result) if options.compare else None
    if options.kind == "overview":
        return overview(result, exact)
    entry = tuple(options.entry) if options.entry else None
    panels: dict[str, Callable[..., object]] = {
        "dipole": partial(run_plots.dipole, result),
        "occupations": partial(run_plots.occupations, result),
        "error": partial(run_plots.error, result, exact),
        "entries": partial(run_plots.entries, result),
        "density": partial(_density, result),
        "charges": partial(run_plots.charges, result),
        "populations": partial(run_plots.populations, result),
        "survival": partial(run_plots.survival, result),
        "terms": partial(run_plots.terms, result, entry),
        "energy": partial(run_plots.energy, result),
        "absorption": lambda ax: spectrum(other_runs.absorption(result, options), ax=ax),
        "harmonics": lambda ax: _spectrum(spectra.harmonic_spectrum(result), options, ax),
        "xc": partial(_xc, result, options),
    }
    return [panels[options.kind]]


def of_sweep(found: GridResult, quantity: str | None = None, along: str | None = None) -> Panels:
    """Return the panels that show a sweep."""
    against_axis = partial(sweep_plots.sweep, found, quantity, along)
    if isinstance(found, MemorySweep) and not quantity:
        return [against_axis, partial(sweep_plots.memory_curves, found)]
    if isinstance(found, TdciSweep):
        return [against_axis]
    return [against_axis if quantity or along else partial(error_against_memory, found)]


def of_choice(choice: MemoryChoice) -> Panels:
    """Return the panels that show why a window was chosen."""
    evidence = [partial(memory_evidence, choice, name) for name in ("noise_gain", "ranks")]
    return [partial(error_against_memory, choice), *evidence]


def of_curve(curve: MemoryCurve) -> Panels:
    """Return the panels that show a memory curve."""
    return [partial(memory_curve, curve)]


def _of_stored(stored: object, kind: str, options: Namespace) -> Panels:
    if isinstance(stored, Trajectory):
        return of_result(stored, options)
    if isinstance(stored, GridResult):
        return of_sweep(stored, options.quantity, options.along)
    if isinstance(stored, spectra.Spectrum):
        return [partial(_spectrum, stored, options)]
    if isinstance(stored, MemoryCurve):
        return of_curve(stored)
    if isinstance(stored, LearnedModel):
        return learning_plots.fit_panels(stored)
    if isinstance(stored, Prediction):
        return [partial(learning_plots.prediction, stored)]
    raise ValueError(
        f"{options.source} holds a {kind.replace('_', ' ')}; only results, spectra, sweeps, "
        "curves, scoreboards, learned models and their predictions have plots"
    )


def plot(options: Namespace) -> Report:
    """Plot a saved result, spectrum, sweep, curve or scoreboard."""
    source = options.source
    paths = [outputs.image(options.output)]
    kind = report.kind_of(source)
    with outputs.claimed(paths, other_runs.inputs(options), force=options.force) as (image,):
        assert image is not None
        can_be_thinned = kind in RESULT_KINDS and options.kind in _THINNED
        stored = thinned(source) if can_be_thinned else load(source)
        if options.reference or options.average:
            other_runs.result_in(source, stored)
        if isinstance(stored, Scoreboard):
            outputs.save_scoreboard(image, stored)
        else:
            outputs.save_image(image, _of_stored(stored, kind, options))
    return report.of_paths([options.output])
