"""A run in a file: what its checkpoints hold, and how a result is read up to the last one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.base.errors import FileFormatError, warn
from rdmcore.base.types import Array
from rdmcore.dynamics.dense import kept_rows
from rdmcore.dynamics.kept import OBSERVED
from rdmcore.runs.results import (
    WARNING_TYPE,
    LeanTrajectory,
    Propagation,
    Trajectory,
    result_fields,
    result_tree,
)
from rdmcore.runs.run import DIAGNOSTICS, Run
from rdmcore.schemes.assessment import Assessment
from rdmcore.storage import hdf5, journal, kinds
from rdmcore.storage.pacing import SaveTimer

if TYPE_CHECKING:
    import h5py

RESULT_KINDS = ("trajectory", "propagation")
ROW_ARRAYS = ("times", "rdm", "state", *DIAGNOSTICS, *OBSERVED)

Label = hdf5.Tree | None  # What a job file stores to recognise its own run.

# A checkpoint waits for the disk. So the next one is taken after this long, or after ten times as
# long as the last one took, and at the latest after 15 s.
SHORTEST_INTERVAL = 0.25
_INTERVAL_PER_COMMIT = 10
_LONGEST_INTERVAL = 15.0

_WARNINGS_TYPE = "S16384"  # A slot has a fixed size. This holds dozens of warnings.
_WARNINGS_SEPARATOR = "\f"


class Pace(SaveTimer):
    """The timer of a streamed run. Its checkpoints are written in place, and so more often."""

    def _interval(self, write_seconds: float) -> float:
        return max(min(_INTERVAL_PER_COMMIT * write_seconds, _LONGEST_INTERVAL), SHORTEST_INTERVAL)

    def commit(self, writer: journal.Writer, state: Mapping[str, Array]) -> None:
        """Take a checkpoint, and set the time of the next."""
        self.save_now(lambda: writer.commit(state))


def packed_warnings(texts: Sequence[str]) -> Array:
    """Return a run's warnings as a slot holds them.

    A resumed run finds the edge of a grid again, from a later time. Only the first finding is kept.
    """
    first: dict[str, str] = {}
    for text in texts:
        first.setdefault(text.partition(" edge from t = ")[0], text)
    joined = _WARNINGS_SEPARATOR.join(first.values())
    return np.array(joined.encode(errors="backslashreplace"), dtype=_WARNINGS_TYPE)


def stored_warnings(slot: Mapping[str, Array]) -> list[str]:
    """Return the warnings in a slot. Older files have none."""
    joined = slot["warnings"].item().decode(errors="replace") if "warnings" in slot else ""
    return joined.split(_WARNINGS_SEPARATOR) if joined else []


def state_of(run: Run, warnings: Sequence[str], warning: str | None = None) -> dict[str, Array]:
    """Return what a checkpoint holds of a run that has begun.

    `warning` is about the scheme's own error, and `warnings` are the others so far.
    """
    assert run.carry is not None
    totals = dataclasses.asdict(run.assessment) | {"seconds": run.seconds}
    text = run.warning() if warning is None else warning
    return {
        **run.carry.to_tree(),
        **{name: np.array(float(value)) for name, value in totals.items()},
        "warning": np.array(text.encode(), dtype=WARNING_TYPE),
        "warnings": packed_warnings(warnings),
    }


def _lay_out(
    path: str | Path,
    run: Run,
    label: Label,
    warnings: Sequence[str],
    rows: Iterable[dict[str, Array]],
) -> None:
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
    journal.lay_out(path, "propagation", tree, run.columns(), rows, state_of(run, warnings))


def create(path: str | Path, run: Run, label: Label, warnings: Sequence[str]) -> None:
    """Lay out the file with the history and a first checkpoint."""
    run.carry = run.scheme.first_carry(run.layout, run.history, run.plan.execution)
    _lay_out(path, run, label, warnings, [run.history_rows()])


def is_writable(path: str | Path, state: Mapping[str, Array]) -> bool:
    """Tell whether a file can take checkpoints like `state`.

    It cannot if it has format version 1, was repacked, or holds checkpoints of another form.
    """
    with hdf5.opened(path) as file:
        return journal.is_writable_in_place(file, state)


def stored_rows(path: str | Path) -> Iterator[dict[str, Array]]:
    """Yield the valid rows of a file, in pieces."""
    with hdf5.opened(path) as file:
        datasets = {name: file[name] for name in ROW_ARRAYS if name in file}
        largest = max(datasets.values(), key=lambda dataset: dataset.nbytes)
        for piece in journal.pieces(largest, finished_rows(file)):
            yield {name: dataset[piece] for name, dataset in datasets.items()}


def make_writable(path: str | Path, run: Run, label: Label, warnings: Sequence[str]) -> None:
    """Rewrite a file, if it cannot take new checkpoints of the run that was restored from it."""
    if not is_writable(path, state_of(run, warnings)):
        _lay_out(path, run, label, warnings, stored_rows(path))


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


def finished_rows(file: h5py.File, path: str | Path = "this run") -> int:
    """Return how many rows of an open result file are valid. Refuse one that has none."""
    if journal.GROUP not in file:
        return len(file["times"])
    count = _rows_before(journal.current_slot(file), file)
    if count == 0:
        cause = "it holds no step yet, since its start is still to be found; resume finishes it"
        raise FileFormatError(path, cause)
    return count


def read_result(file: h5py.File, rows: slice = slice(None)) -> Trajectory:
    """Return the result in an open file, up to its last checkpoint. Streamed rows are verified."""
    kind: type[Trajectory] = Propagation
    if hdf5.kind_of(file) != "propagation":
        # A run without Q always holds its survival. A file that lacks both is damaged.
        kind = LeanTrajectory if "rdm" not in file and "survival" in file else Trajectory
    tree = hdf5.read_tree(file, skip=(*ROW_ARRAYS, journal.GROUP))
    count = len(file["times"])
    if journal.GROUP in file:
        slot = journal.current_slot(file)
        journal.verify_rows(file, slot)
        count = _rows_before(slot, file)
        warnings = stored_warnings(slot)
        if "warning" in slot:
            tree["warning"] = slot["warning"].item().decode(errors="replace")
            if tree["warning"]:
                warnings.append(tree["warning"])
        tree |= {"seconds": slot.get("seconds", tree["seconds"]), "warnings": warnings}
    valid = slice(*rows.indices(count))
    tree |= {name: hdf5.read_array(file[name], valid) for name in ROW_ARRAYS if name in file}
    return kind(**result_fields(tree, kind))


def _load_result(file: h5py.File, path: str | Path) -> Trajectory:
    finished_rows(file, path)
    result = read_result(file)
    if not result.complete:
        reached = f"t = {result.times[-1]:.4g} of {result.steps * result.dt:.4g}"
        warn(f"{path} holds an unfinished run, up to {reached}; resume finishes it", UserWarning)
    return result


for kind in RESULT_KINDS:
    kinds.register(kind, _load_result)
