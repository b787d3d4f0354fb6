"""Opening any file that rdmcore saved."""

from pathlib import Path

from rdmcore.base import storage
from rdmcore.base.errors import warn
from rdmcore.runs.checkpoint import read_result
from rdmcore.runs.results import Trajectory
from rdmcore.studies.sweep_result import Sweep
from rdmcore.systems.system import System


def load(path: str | Path) -> System | Trajectory | Sweep:
    """Return the system, result or sweep in an HDF5 file; an unfinished run, to its checkpoint."""
    with storage.opened(path) as file:
        if storage.kind_of(file) == "system":
            return System.from_tree(storage.read_tree(file["system"]))
        if storage.kind_of(file) == "sweep":
            return Sweep.from_tree(storage.read_tree(file))
        result = read_result(file)
    if not result.complete:
        reached = f"t = {result.times[-1]:.4g} of {result.steps * result.dt:.4g}"
        warn(f"{path} holds an unfinished run, up to {reached}; resume finishes it", UserWarning)
    return result
