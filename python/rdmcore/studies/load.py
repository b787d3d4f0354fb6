"""Opening any file that rdmcore saved."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rdmcore.base import storage
from rdmcore.base.errors import warn
from rdmcore.base.files import FileFormatError
from rdmcore.linear import LinearPropagation
from rdmcore.memory.measure.curve import MemoryCurve
from rdmcore.runs.checkpoint import read_result
from rdmcore.studies import training
from rdmcore.studies.sweep_result import MemorySweep, Sweep
from rdmcore.systems.system import System

RESULT_KINDS = ("trajectory", "propagation")

_FROM_TREE: dict[str, Callable[[storage.Tree], Any]] = {
    "system": lambda tree: System.from_tree(tree["system"]),
    Sweep.KIND: Sweep.from_tree,
    MemorySweep.KIND: MemorySweep.from_tree,
    "memory_curve": MemoryCurve.from_tree,
    "linear_propagation": LinearPropagation.from_tree,
}


def load(path: str | Path) -> Any:
    """Return what a file holds: a system, result, sweep, memory curve or training set.

    An unfinished run is read up to its last checkpoint, with a warning.

    Raises:
        FileFormatError: If the file is damaged, or of another format.
    """
    with storage.opened(path) as file:
        kind = storage.kind_of(file)
        if kind in _FROM_TREE:
            return _FROM_TREE[kind](storage.read_tree(file))
        if kind == training.KIND:
            return training.TrainingSet(path)
        if kind not in RESULT_KINDS:
            raise FileFormatError(path, f"this rdmcore knows no file of the kind {kind!r:.60}")
        result = read_result(file)
    if not result.complete:
        reached = f"t = {result.times[-1]:.4g} of {result.steps * result.dt:.4g}"
        warn(f"{path} holds an unfinished run, up to {reached}; resume finishes it", UserWarning)
    return result
