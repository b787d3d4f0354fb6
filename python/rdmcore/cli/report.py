"""What a command prints, for people and for scripts."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdmcore.analysis.observables import survival
from rdmcore.base import units
from rdmcore.base.summary import duration
from rdmcore.ci.spaces.building import has_space
from rdmcore.learning.learned_model import LearnedModel
from rdmcore.memory.measure.curve import MemoryCurve
from rdmcore.runs.checkpoint import finished_rows, read_result
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.storage import hdf5, journal
from rdmcore.studies.scoreboard import Scoreboard
from rdmcore.studies.sweep_result import GridResult
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

_CHEMISTRY = ("charge", "spin", "core potential")
_SETTINGS = ("method", "kept_states", "unknowns", "delay", "stride", "lags", "start", "backend")


class Report(NamedTuple):
    """A command prints the `rows` under the `title` or, with `--json`, the `data`."""

    title: str
    rows: dict[str, str]
    data: dict[str, Any]


def kind_of(path: Path) -> str:
    """Return what a stored file holds."""
    with hdf5.opened(path) as file:
        return hdf5.kind_of(file)


def of_paths(paths: Sequence[Path]) -> Report:
    """List the files that were written."""
    names = [str(path) for path in paths]
    return Report("Written", {path.name: str(path.parent) for path in paths}, {"written": names})


def with_written(described: Report, paths: Sequence[Path | None]) -> Report:
    """Return a report with the names of its command's outputs."""
    written = [str(path) for path in paths if path is not None]
    rows = described.rows | ({"written": ", ".join(written)} if written else {})
    return Report(described.title, rows, described.data | {"written": written})


def chemistry_rows(system: System | Hamiltonian) -> dict[str, str]:
    """Return what is known of a system's charge, spin and core potential."""
    return {name: text for name, text in system.summary().items() if name in _CHEMISTRY}


def of_model(model: LearnedModel) -> Report:
    """Describe a learned model."""
    start = int(np.abs(model.energies).argmin())
    data = {
        "energies": model.energies,
        "transition_dipoles": np.abs(model.dipole[:, start]).T,
        "misfits": [run.misfit for run in model.runs],
        "seconds": model.seconds,
    }
    return Report("LearnedModel", model.summary(), data)


def of_system(system: System | Hamiltonian) -> Report:
    """Describe a system, or a Hamiltonian that has not been solved."""
    data: dict[str, Any] = {"orbitals": system.n_orbitals, "electrons": system.n_electrons}
    if system.as_system is not None:
        energies = system.as_system.energies
        data = {"states": len(energies)} | data | {"ground_energy": float(energies.min())}
    elif has_space(system.ci):
        data = {"determinants": system.n_determinants} | data
    rows = {name.replace("_", " "): f"{value:.10g}" for name, value in data.items()}
    rows |= chemistry_rows(system)
    data |= {"charge": system.orbitals.charge, "core_potential": system.orbitals.core_potential}
    data["spin"] = rows.get("spin")
    if system.reduction is not None:
        rows["reduction"] = system.summary()["reduction"]
        data["reduction_error"] = system.reduction.error
    return Report(type(system).__name__, rows, data)


def of_sweep(sweep: GridResult) -> Report:
    """Describe a sweep."""
    data = {"coords": sweep.coords} | sweep.per_point()
    data.pop("rdm", None)  # JSON has no complex numbers.
    return Report(type(sweep).__name__, sweep.summary(), data)


def of_scoreboard(board: Scoreboard) -> Report:
    """Describe a scoreboard. Its table has more than two columns, so it stands as the title."""
    columns = board.columns()
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    data = {
        "entries": [dict(zip(columns, row, strict=True)) for row in rows],
        "motion": {case: curve.motion for case, curve in board.exact.items()},
    }
    return Report(str(board), {}, data)


def of_curve(curve: MemoryCurve, share: float | None = None) -> Report:
    """Describe a memory curve, with the memory time for a share of its first error."""
    names = ("noise", "horizon", "memoryless_error", "memories", "errors", "floor", "dropped_bound")
    rows = curve.summary()
    data = {name: getattr(curve, name) for name in names}
    if share is not None:
        time = curve.time(share)
        data |= {"share": share, "memory_time": time}
        found = duration(time) if math.isfinite(time) else "not found"
        rows["memory time"] = f"{found}, for {share:g} of the error without memory"
    return Report("Memory curve", rows, data)


def of_result(result: Trajectory) -> Report:
    """Describe a result."""
    data = of_system(result.system).data | {
        name: getattr(result, name) for name in ("dt", "steps", "every", "seconds", "complete")
    }
    rows = result.summary()
    if result.drive.absorber is not None:
        data["survival"] = float(survival(result)[-1])
        rows["survival"] = f"{data['survival']:.6g} at t = {result.times[-1]:.4g}"
    if isinstance(result, Propagation):
        data |= {name: getattr(result, name) for name in _SETTINGS}
        data |= {"memory_au": result.memory, "memory_fs": units.to_fs(result.memory)}
        data["estimated_mae"] = result.error_estimate[result.rank >= 0].max(initial=0.0)
    return Report(type(result).__name__, rows, data)


def outline(path: str | Path) -> Trajectory:
    """Return the last row of a saved result, with the largest error estimate of all rows."""
    with hdf5.opened(path) as file:
        count = finished_rows(file)
        last = read_result(file, slice(count - 1, count))
        if not isinstance(last, Propagation):
            return last
        estimates = file["error_estimate"]
        largest = [np.fmax.reduce(estimates[part]) for part in journal.pieces(estimates, count)]
        last.error_estimate[0] = np.fmax.reduce(largest)
        return last
