"""What a command prints, for people and for scripts, and the care that it takes of outputs."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdmcore.base import checks, storage, units
from rdmcore.base.files import replacing
from rdmcore.runs.checkpoint import finished_rows, read_result
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.studies.sweep_result import Sweep
from rdmcore.systems.system import System

ROWS_AT_ONCE = 2**15
_SETTINGS = ("method", "kept_states", "unknowns", "delay", "stride", "lags", "start", "backend")


class Report(NamedTuple):
    title: str
    rows: dict[str, str]
    data: dict[str, Any]


def require_writable(
    path: Path | None, *, force: bool, inputs: Sequence[Path] = (), remedy: str = ""
) -> None:
    """Refuse an output before any work is done for it."""
    if path is None:
        return
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path} is an input of this command, and cannot also be its output")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, where the name of a file is needed")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists; give --force to replace it{remedy}")
    if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder is missing or read-only")


def require_image(path: Path | None, *, force: bool) -> None:
    """Refuse an image that cannot be written."""
    if path is not None:
        checks.choice("the suffix of the image", path.suffix.lower(), (".png", ".pdf", ".svg"))
        require_writable(path, force=force)


def save_image(path: Path, panels: Sequence[Callable[..., Any]]) -> None:
    """Save plots one above the other. Each is called with `ax=`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 1.4 + 2.3 * len(panels)), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False)[:, 0], strict=True):
        panel(ax=ax)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=130)


def of_system(system: System) -> Report:
    """Describe a system."""
    data = {
        "states": system.n_states,
        "orbitals": system.n_orbitals,
        "electrons": system.n_electrons,
        "ground_energy": float(system.energies.min()),
    }
    return Report("System", {k.replace("_", " "): f"{v:.10g}" for k, v in data.items()}, data)


def of_sweep(sweep: Sweep) -> Report:
    """Describe a sweep."""
    return Report("Sweep", sweep.summary(), {"coords": sweep.coords} | sweep.arrays())


def of_result(result: Trajectory) -> Report:
    """Describe a result."""
    data = of_system(result.system).data | {
        name: getattr(result, name) for name in ("dt", "steps", "every", "seconds", "complete")
    }
    if isinstance(result, Propagation):
        data |= {name: getattr(result, name) for name in _SETTINGS}
        data |= {"memory_au": result.memory, "memory_fs": units.to_fs(result.memory)}
        data["estimated_mae"] = result.error_estimate[result.rank >= 0].max(initial=0.0)
    return Report(type(result).__name__, result.summary(), data)


def outline(path: Path) -> Trajectory:
    """Return the last row of a saved result, with the largest error estimate of all rows."""
    with storage.opened(path) as file:
        count = finished_rows(file)
        last = read_result(file, slice(count - 1, count))
        if not isinstance(last, Propagation):
            return last
        parts = (
            slice(first, min(first + ROWS_AT_ONCE, count))
            for first in range(0, count, ROWS_AT_ONCE)
        )
        last.error_estimate[0] = np.fmax.reduce(
            [np.fmax.reduce(file["error_estimate"][part]) for part in parts]
        )
        return last
