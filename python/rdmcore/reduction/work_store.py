"""The file that keeps a reduction's inputs with its work so far, and in the end with its system."""

import errno
import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from rdmcore.base.errors import FileFormatError, warn
from rdmcore.base.thresholds import ROUNDING
from rdmcore.reduction.same_hamiltonian import rotation_between
from rdmcore.reduction.work import Work
from rdmcore.storage import hdf5
from rdmcore.storage.locks import Owned
from rdmcore.storage.pacing import SaveTimer
from rdmcore.storage.replacing import free_bytes
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.reduction_record import UNFINISHED_KIND
from rdmcore.systems.system import System

_SAME_INPUT = 1e-9  # The relative difference that another machine may leave in an input.
_SAME_ORBITALS = 1e-6  # Orbitals whose overlaps are this near to the identity count as the same.


class WorkStore:
    """The store at `path`, which the caller owns. Each write replaces it whole, or not at all.

    Args:
        inputs: The arguments of `reduce` that decide its result.

    Attributes:
        hamiltonian: The one to go on with. If `read` finds these inputs, it is the stored one.
    """

    def __init__(self, path: Owned, hamiltonian: Hamiltonian, inputs: hdf5.Tree) -> None:
        self.hamiltonian = hamiltonian
        self._path = path
        self._inputs = inputs
        self._timer = SaveTimer()

    def read(self) -> System | Work | None:
        """Return what earlier calls have reached, if anything, and repeat their warnings."""
        if not Path(self._path).exists() or Path(self._path).stat().st_size == 0:
            return None
        with hdf5.opened(self._path) as file:
            if "reduce_inputs" not in file:
                raise FileFormatError(self._path, "this file is no store of reduce; give another")
            is_finished = hdf5.kind_of(file) == "system"
            has_work = is_finished or "work" in file
            inputs = hdf5.read_tree(file["reduce_inputs"])
            stored = Hamiltonian.from_tree(hdf5.read_tree(file["system/hamiltonian"]))
        if not has_work:  # The eigensolver's saved vectors are in the stored orbitals.
            with suppress(ValueError):  # Other inputs may replace a store that holds no work.
                self._adopt(stored, inputs)
            return None
        self._adopt(stored, inputs)
        with hdf5.opened(self._path) as file:
            texts = hdf5.read_array(file["warnings"]).tolist()
            if is_finished:
                found: System | Work = System.from_tree(hdf5.read_tree(file["system"]))
            else:
                found = Work.from_tree(hdf5.read_tree(file["work"]), texts)
        for text in texts:
            warn(text)
        return found

    def _adopt(self, stored: Hamiltonian, inputs: hdf5.Tree) -> None:
        """Take the stored Hamiltonian in place of the given one, or refuse the store."""
        rotation = rotation_between(stored, self.hamiltonian)
        if rotation is None:
            raise self._refusal("Hamiltonian")
        is_rotated = np.abs(rotation - np.eye(len(rotation))).max() > _SAME_ORBITALS
        cause = f"the orbitals in {self._path} have other signs or mixtures than those given"
        has_operators = any(d["operators"] is not None for d in self._inputs["drives"].values())
        if is_rotated and (has_operators or np.ndim(self._inputs["initial"])):
            raise ValueError(
                f"{cause}, which changes the meaning of a CI vector or a Potential; call reduce "
                f"on rdmcore.load_hamiltonian({str(self._path)!r}), or remove the store"
            )
        for name, given in self._inputs.items():
            if not _agree(name, inputs[name], given):
                raise self._refusal("field, dt, steps or sampling" if name == "drives" else name)
        if is_rotated:
            advice = "the system is in the stored ones, so compare it with system.hamiltonian"
            warn(f"{cause}; {advice}", UserWarning)
        self.hamiltonian = stored
        self._inputs = inputs

    def _refusal(self, name: str) -> ValueError:
        return ValueError(
            f"{self._path} is the store of a reduction with another {name}; remove it, or give "
            "another store. On the command line, --force in place of --resume starts afresh"
        )

    def begin(self) -> None:
        """Write the inputs, to find out at once whether the file can be written."""
        self._save_unfinished(None, [])

    def require_room(self, least_bytes: int) -> None:
        """Refuse a disk that cannot hold one checkpoint of that size beside the one before it."""
        path = Path(self._path).resolve()
        present = path.stat().st_size if path.exists() else 0
        needed = max(2 * least_bytes - present, present)
        free = free_bytes(path.parent)
        if needed > free:
            cause = (
                f"the checkpoints of this reduction need at least {math.ceil(needed / 1e6):,} MB "
                f"and their disk has {free // 10**6:,} MB free; make room, or give a store on "
                "another disk"
            )
            raise OSError(errno.ENOSPC, cause, str(self._path))

    def save_if_due(self, work: Work) -> None:
        """Write a checkpoint, unless the last one is recent."""
        self._timer.save_if_due(lambda: self._save_unfinished(work.to_tree(), work.warnings))

    def finish(self, system: System, warnings: list[str]) -> None:
        """Replace the work by its result, which `load` opens."""
        self._save("system", {"system": system.to_tree()}, warnings)

    def _save_unfinished(self, work: hdf5.Tree | None, warnings: list[str]) -> None:
        system = {"hamiltonian": self.hamiltonian.to_tree()}  # There `load_hamiltonian` finds it.
        self._save(UNFINISHED_KIND, {"system": system, "work": work}, warnings)

    def _save(self, kind: str, tree: hdf5.Tree, warnings: list[str]) -> None:
        record = {"reduce_inputs": self._inputs, "warnings": np.array(warnings, dtype=str)}
        hdf5.save(self._path, kind, tree | record)


def _agree(name: str, stored: object, given: object) -> bool:
    """Compare two inputs. A field's values count one by one, lest a weak probe be overlooked."""
    if isinstance(stored, dict) and isinstance(given, dict):
        return all(_agree(key, stored.get(key), given.get(key)) for key in stored | given)
    first, second = np.asarray(stored), np.asarray(given)
    if first.shape != second.shape or not {first.dtype.kind, second.dtype.kind} <= set("fc"):
        return np.array_equal(first, second)
    if name == "kicks":
        return np.allclose(first, second, rtol=_SAME_INPUT, atol=0)
    negligible = ROUNDING if name == "samples" else _SAME_INPUT
    return np.allclose(first, second, _SAME_INPUT, negligible * np.abs(first).max(initial=0.0))
