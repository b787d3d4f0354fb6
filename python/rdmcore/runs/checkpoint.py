"""A run in a file: what its checkpoints hold, and how a result is read up to the last one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.base.types import Array
from rdmcore.dynamics.dense import kept_rows
from rdmcore.runs.results import WARNING_TYPE, Propagation, Trajectory, result_fields, result_tree
from rdmcore.runs.run import DIAGNOSTICS, Run
from rdmcore.schemes.assessment import Assessment
from rdmcore.storage import hdf5, journal, kinds

if TYPE_CHECKING:
    import h5py

RESULT_KINDS = ("trajectory", "propagation")
ROW_ARRAYS = ("times", "rdm", "state", *DIAGNOSTICS)

Label = hdf5.Tree | None  # What a job file stores to recognise its own run.


def state_of(run: Run, warning: str | None = None) -> dict[str, Array]:
    """Return what a checkpoint holds of a run that has begun."""
    assert run.carry is not None
    totals = dataclasses.asdict(run.assessment) | {"seconds": run.seconds}
    text = run.warning() if warning is None else warning
    return {
        **run.carry.to_tree(),
        **{name: np.array(float(value)) for name, value in totals.items()},
        "warning": np.array(text.encode(), dtype=WARNING_TYPE),
    }


def _lay_out(path: str | Path, run: Run, label: Label, rows: Iterable[dict[str, Array]]) -> None:
    tree = result_tree(run.description(), keeps_state=run.options.keep_state)
    del tree["seconds"]
    tree[journal.GROUP] = {
        "directions": run.model.directions,
        "basis": run.model.basis,
        "history": run.scheme.history,
        "retry": run.retry,
        "given_stride": run.options.stride,
        "job": label,
    }
    journal.lay_out(path, "propagation", tree, run.columns(), rows, state_of(run))


def create(path: str | Path, run: Run, label: Label) -> None:
    """Lay out the file with the history and a first checkpoint."""
    run.carry = run.scheme.first_carry(run.layout, run.history, run.plan.execution)
    _lay_out(path, run, label, [run.history_rows()])


def make_writable(path: str | Path, run: Run, label: Label) -> None:
    """Rewrite a file, if it cannot take new checkpoints of the run that was restored from it.

    That is so if it has format version 1, was repacked, or holds checkpoints of another form.
    """
    with hdf5.opened(path) as file:
        if journal.is_writable_in_place(file, state_of(run)):
            return
        count = finished_rows(file)

    def rows() -> Iterator[dict[str, Array]]:
        with hdf5.opened(path) as file:
            for piece in journal.pieces(file["state" if "state" in file else "rdm"], count):
                yield {name: file[name][piece] for name in ROW_ARRAYS if name in file}

    _lay_out(path, run, label, rows())


def read_checkpoint(file: h5py.File) -> hdf5.Tree:
    """Return the group `checkpoint`, with the members of its current slot."""
    slots = map(str, range(journal.CHECKPOINT_SLOTS))
    fixed = hdf5.read_tree(file[journal.GROUP], skip=(*slots, "current"))
    return fixed | journal.current_slot(file)


def restore(run: Run, checkpoint: hdf5.Tree) -> None:
    """Put a run in the state of a checkpoint, whose bases another machine may have chosen."""
    model = run.model
    values: Array = checkpoint["values"]
    vectors: Array = checkpoint["vectors"]
    if not np.array_equal(checkpoint["directions"], model.directions):
        overlap = np.einsum("mbc,kbc->mk", model.directions.conj(), checkpoint["directions"]).real
        values = overlap @ values
    if not np.array_equal(checkpoint["basis"], model.basis):
        vectors = vectors @ checkpoint["basis"].T @ model.basis.conj()
    run.carry = run.scheme.restored(run.layout, checkpoint | {"values": values, "vectors": vectors})
    names = [field.name for field in dataclasses.fields(Assessment)]
    run.assessment = Assessment(**{n: float(checkpoint[n]) for n in names if n in checkpoint})


def _rows_before(slot: Mapping[str, Array], file: h5py.File) -> int:
    return kept_rows(int(slot["step"]), int(file.attrs["every"]))[0]


def finished_rows(file: h5py.File) -> int:
    """Return how many rows of an open result file are valid."""
    if journal.GROUP not in file:
        return len(file["rdm"])
    return _rows_before(journal.current_slot(file), file)


def read_result(file: h5py.File, rows: slice = slice(None)) -> Trajectory:
    """Return the result in an open file, up to its last checkpoint. Streamed rows are verified."""
    kind = Propagation if hdf5.kind_of(file) == "propagation" else Trajectory
    tree = hdf5.read_tree(file, skip=(*ROW_ARRAYS, journal.GROUP))
    count = len(file["rdm"])
    if journal.GROUP in file:
        slot = journal.current_slot(file)
        journal.verify_rows(file, slot)
        count = _rows_before(slot, file)
        if "warning" in slot:
            warning = slot["warning"].item().decode(errors="replace")
            tree |= {"seconds": slot["seconds"], "warning": warning}
    valid = slice(*rows.indices(count))
    tree |= {name: hdf5.read_array(file[name], valid) for name in ROW_ARRAYS if name in file}
    return kind(**result_fields(tree, kind))


def _load_result(file: h5py.File, path: str | Path) -> Trajectory:
    result = read_result(file)
    if not result.complete:
        reached = f"t = {result.times[-1]:.4g} of {result.steps * result.dt:.4g}"
        warn(f"{path} holds an unfinished run, up to {reached}; resume finishes it", UserWarning)
    return result


for kind in RESULT_KINDS:
    kinds.register(kind, _load_result)
