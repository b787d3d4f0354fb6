"""The entry to a reduction: its arguments, and the store from which it may go on."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.ci.saved_vectors import saving_vectors
from rdmcore.dynamics.matrix_free import DriveOperator
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.reduction.reducer import Reducer, least_checkpoint_bytes, new_work
from rdmcore.reduction.work_store import WorkStore
from rdmcore.storage.locks import owned
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System


def _sampled_fields(field: Any, dt: float, steps: int, sampling: str) -> list[Drive]:
    """Return the drive of one field, or of each in a list. A list of values is one field."""
    several = isinstance(field, list | tuple) and any(
        item is None
        or callable(item)
        or isinstance(item, Drive)
        or (np.shape(item)[:1] == (steps,) and np.shape(field[0]) != (3,))
        for item in field
    )
    return [sample(item, dt, steps, sampling) for item in (field if several else [field])]


def reduced_system(
    hamiltonian: Hamiltonian,
    field: FieldLike | Sequence[FieldLike],
    dt: float,
    steps: int,
    initial: ArrayLike,
    tolerance: float,
    sampling: str,
    progress: bool | None,
    store: str | Path | None,
) -> System:
    """Return the smallest system found within `tolerance`. `Hamiltonian.reduce` calls this."""
    tolerance = checks.positive("tolerance", tolerance)
    if not isinstance(store, str | os.PathLike | None):
        raise TypeError(f"store must be a file's path, got {type(store).__name__}")
    drives = _sampled_fields(field, dt, steps, sampling)
    for drive in drives:
        DriveOperator(hamiltonian, drive)  # It refuses a drive before the eigensolver is paid for.
    if np.ndim(checks.to_host(initial)):
        start: ArrayLike = hamiltonian.flat_vector("initial", initial)
    else:
        start = checks.integer("initial", initial, minimum=0)
    if store is None:
        work = new_work(hamiltonian, drives, initial, tolerance)
        return Reducer(hamiltonian, drives, tolerance, progress, work).system()

    # A field's description is left out, since that of a function may hold its address.
    trees = {str(i): drive.to_tree() | {"description": None} for i, drive in enumerate(drives)}
    inputs = {"drives": trees, "initial": start, "tolerance": tolerance}
    with owned(store) as path, saving_vectors(path):
        kept = WorkStore(path, hamiltonian, inputs)
        found = kept.read()
        if isinstance(found, System):
            return found
        kept.require_room(least_checkpoint_bytes(hamiltonian, drives))
        if found is None:
            kept.begin()
            found = new_work(kept.hamiltonian, drives, initial, tolerance)
        found.pause = partial(kept.save_if_due, found)
        try:
            system = Reducer(kept.hamiltonian, drives, tolerance, progress, found).system()
        except ValueError:  # The advice is to change an input, for which this store is refused.
            if found.is_hopeless:
                Path(path).resolve().unlink()
            raise
        kept.finish(system, found.warnings)
        return system
