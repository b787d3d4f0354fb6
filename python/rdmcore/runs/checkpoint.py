"""A result file that is valid at every moment of its run.

HDF5 does not survive an interrupted change of its own structure. So the file is laid out in full
before the run starts, and afterwards only the bytes inside its datasets change. The state to resume
from goes to the spare one of two slots; once that is on the disk, one integer makes it current.
"""

import dataclasses
import errno
import fcntl
import math
import os
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from rdmcore.base import storage
from rdmcore.base.files import replacing
from rdmcore.base.types import Array
from rdmcore.runs.results import WARNING_TYPE, Propagation, Trajectory, result_fields, result_tree
from rdmcore.runs.run import DIAGNOSTICS, Run
from rdmcore.schemes.assessment import Assessment
from rdmcore.schemes.scheme import Carry
from rdmcore.systems.dynamics import kept_rows

ROW_ARRAYS = ("times", "rdm", "state", *DIAGNOSTICS)


def _slot(run: Run, carry: Carry) -> storage.Tree:
    return {
        **carry.to_tree(),
        **{
            name: np.array(float(value))
            for name, value in dataclasses.asdict(run.assessment).items()
        },
    }


def create(path: str | Path, run: Run) -> None:
    """Lay out the file with the history and a first checkpoint, and reserve its disk space."""
    import h5py

    run.carry = run.first_carry()
    model, opening = run.model, run.opening()
    tree = result_tree(run.description() | {"seconds": 0.0, "warning": ""})
    tree["checkpoint"] = {
        "current": np.array(0, dtype=np.int64),
        "0": _slot(run, run.carry),
        "1": _slot(run, run.carry),
        "directions": model.directions,
        "basis": model.basis,
        "history": run.scheme.history,
        "retry": run.retry,
        "given_stride": run.options.stride,
    }
    columns = run.columns()
    columns["times"] = (columns["rank"][0], np.float64, 0)
    opening["times"] = run.times(0, len(opening["rdm"]))
    with replacing(path) as temporary:
        with storage.new_file(temporary, "propagation") as file:
            storage.write_tree(file, tree)
            for name, (shape, dtype, _) in columns.items():
                properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                dataset = file.create_dataset(name, shape, dtype, dcpl=properties)
                storage.label_units(dataset)
                dataset[: len(opening[name])] = opening[name]
        if hasattr(os, "posix_fallocate"):
            with temporary.open("rb+") as stream:
                os.posix_fallocate(stream.fileno(), 0, temporary.stat().st_size)


class Writer:
    """Writes rows and checkpoints into the datasets of a file that `create` laid out."""

    def __init__(self, path: str | Path) -> None:
        self._places: dict[str, tuple[int, int, Any]] = {}
        with storage.opened(path) as file:
            self._current = int(file["checkpoint/current"][()])
            slots = [f"checkpoint/{i}/{name}" for i in "01" for name in file["checkpoint"][i]]
            for name in (*ROW_ARRAYS, "seconds", "warning", "checkpoint/current", *slots):
                if name in file and file[name].size:
                    dataset = file[name]
                    if dataset.id.get_offset() is None:
                        raise ValueError("it was repacked, and can be read but not resumed")
                    row_bytes = math.prod(dataset.shape[1:]) * dataset.dtype.itemsize
                    self._places[name] = (dataset.id.get_offset(), row_bytes, dataset.dtype)
        self._stream = Path(path).open("rb+", buffering=0)  # noqa: SIM115  It is closed on exit.
        try:
            fcntl.lockf(self._stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Some cluster file systems have no locks, which is no fault.
            if error.errno in (errno.EACCES, errno.EAGAIN):
                self._stream.close()
                raise OSError(f"{path} is being written by another process") from None

    def write(self, name: str, values: Any, row: int = 0) -> None:
        """Write rows of a dataset, from `row` on."""
        if np.size(values) == 0:
            return
        offset, row_bytes, dtype = self._places[name]
        data = np.ascontiguousarray(values, dtype=dtype).reshape(-1).view(np.uint8).data
        offset += row * row_bytes
        while data:
            written = os.pwrite(self._stream.fileno(), data, offset)
            data, offset = data[written:], offset + written

    def commit(self, run: Run, seconds: float) -> None:
        """Make all that was written, and the run's present state, the checkpoint."""
        assert run.carry is not None
        spare = 1 - self._current
        for name, value in _slot(run, run.carry).items():
            self.write(f"checkpoint/{spare}/{name}", value)
        self.write("seconds", seconds)
        self.write("warning", np.array(run.warning().encode(), dtype=WARNING_TYPE))
        os.fsync(self._stream.fileno())
        self.write("checkpoint/current", spare)
        os.fsync(self._stream.fileno())
        self._current = spare

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stream.close()


def restore(run: Run, checkpoint: storage.Tree) -> None:
    """Put a run in the state of a checkpoint, whose bases another machine may have chosen."""
    slot, model = checkpoint[str(int(checkpoint["current"]))], run.model
    values: Array = slot["values"]
    vectors: Array = slot["vectors"]
    if not np.array_equal(checkpoint["directions"], model.directions):
        overlap = np.einsum("mbc,kbc->mk", model.directions.conj(), checkpoint["directions"]).real
        values = overlap @ values
    if not np.array_equal(checkpoint["basis"], model.basis):
        vectors = vectors @ checkpoint["basis"].T @ model.basis.conj()
    run.carry = run.scheme.restored(run.layout, slot | {"values": values, "vectors": vectors})
    run.assessment = Assessment(
        **{f.name: float(slot[f.name]) for f in dataclasses.fields(Assessment) if f.name in slot}
    )


def finished_rows(file: Any) -> int:
    """Return how many rows of an open result file are valid."""
    if "checkpoint" not in file:
        return len(file["rdm"])
    step = int(file[f"checkpoint/{int(file['checkpoint/current'][()])}/step"][()])
    return kept_rows(step, int(file.attrs["every"]))[0]


def read_result(file: Any, rows: slice = slice(None)) -> Trajectory:
    """Return the result in an open file, up to its last checkpoint."""
    kind = Propagation if file.attrs["kind"] == "propagation" else Trajectory
    valid = slice(*rows.indices(finished_rows(file)))
    tree = storage.read_tree(file, skip=(*ROW_ARRAYS, "checkpoint"))
    tree |= {name: storage.read_array(file[name], valid) for name in ROW_ARRAYS if name in file}
    return kind(**result_fields(tree, kind))
