"""A file that grows by rows, and is valid at every moment.

HDF5 does not survive an interrupted change of its own structure. So the file is laid out in full
first, and afterwards only the bytes inside its datasets change. The state to resume from goes to
the spare one of two slots; once that is on the disk, one integer makes it current.

A dataset that is written in place cannot have HDF5's checksum filter. Instead, a slot holds the
CRC-32 of each dataset's valid rows, and the CRC-32 of its own contents.
"""

import math
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rdmcore.base.types import Array, Shape
from rdmcore.storage import hdf5
from rdmcore.storage.locks import lock_contents
from rdmcore.storage.replacing import replacing

if TYPE_CHECKING:
    from h5py import Dataset, File

GROUP = "checkpoint"
CHECKPOINT_SLOTS = 2  # One is current while the other is written.
_CURRENT = f"{GROUP}/current"
# These members of a slot are copied to the top of the file, where `Propagation.save` puts them.
_TOP_LEVEL = ("seconds", "warning")
_PIECE_BYTES = 2**22


def _bytes(values: ArrayLike, dtype: DTypeLike | None = None) -> memoryview:
    return np.ascontiguousarray(values, dtype=dtype).reshape(-1).view(np.uint8).data


def _checksum(slot: Mapping[str, Array]) -> int:
    total = 0
    for name in sorted(slot.keys() - {"crc32"}):
        total = zlib.crc32(_bytes(slot[name]), total)
    return total


def _new_slot(state: Mapping[str, Array], rows: int, sums: Mapping[str, int]) -> dict[str, Array]:
    """Return a slot: `state`, the number of valid rows, their checksums, and its own checksum."""
    slot = dict(state) | {"rows": np.array(rows, dtype=np.int64)}
    slot |= {f"crc32_{name}": np.array(value, dtype=np.uint32) for name, value in sums.items()}
    return slot | {"crc32": np.array(_checksum(slot), dtype=np.uint32)}


def _row_checksums(slot: Mapping[str, Array]) -> dict[str, int]:
    names = (name for name in slot if name.startswith("crc32_"))
    return {name.removeprefix("crc32_"): int(slot[name]) for name in names}


def _checkpoint_datasets(slot: Mapping[str, Array]) -> dict[str, Array]:
    """Return the datasets that a checkpoint changes, by their paths, with `slot` in both slots."""
    slots = {f"{GROUP}/{i}/{name}": slot[name] for i in range(CHECKPOINT_SLOTS) for name in slot}
    top_level = {name: slot[name] for name in _TOP_LEVEL if name in slot}
    return slots | top_level | {_CURRENT: np.array(0, dtype=np.int64)}


def _reserve(file: "File", name: str, shape: Shape, dtype: DTypeLike) -> "Dataset":
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = file.create_dataset(name, shape, dtype, dcpl=properties)
    hdf5.label_units(dataset)
    return dataset


def lay_out(
    path: str | Path,
    kind: str,
    tree: hdf5.Tree,
    columns: Mapping[str, tuple[Shape, DTypeLike]],
    first_rows: Iterable[Mapping[str, Array]],
    state: Mapping[str, Array],
) -> None:
    """Write the file with its first checkpoint, and reserve its disk space.

    Args:
        tree: All that never changes.
        columns: The final shape and the type of each array that grows.
        first_rows: Their first rows, in pieces.
        state: The arrays of a slot. Their shapes and types never change.
    """
    with replacing(path) as temporary:
        with hdf5.new_file(temporary, kind) as file:
            hdf5.write_tree(file, tree)
            datasets = {name: _reserve(file, name, *column) for name, column in columns.items()}
            rows = 0
            sums = dict.fromkeys(columns, 0)
            for piece in first_rows:
                for name, dataset in datasets.items():
                    count = len(piece[name])
                    dataset[rows : rows + count] = piece[name]
                    sums[name] = zlib.crc32(_bytes(piece[name], dataset.dtype), sums[name])
                rows += count
            for name, value in _checkpoint_datasets(_new_slot(state, rows, sums)).items():
                _reserve(file, name, value.shape, value.dtype)[...] = value
        if hasattr(os, "posix_fallocate"):
            with temporary.open("rb+") as stream:
                os.posix_fallocate(stream.fileno(), 0, temporary.stat().st_size)


def current_slot(file: "File") -> dict[str, Array]:
    """Return the arrays of the last checkpoint, verified unless the file is of version 1."""
    former = None
    while True:
        current = int(file[_CURRENT][()])
        group = file[f"{GROUP}/{current}"]
        slot = {name: np.asarray(group[name][...]) for name in group}
        if file.attrs["format_version"] == 1 or int(slot["crc32"]) == _checksum(slot):
            return slot
        # A running writer may have changed the slot meanwhile. The same mismatch twice is damage.
        seen = current, int(slot["crc32"]), _checksum(slot)
        if seen == former:
            raise ValueError("the checksum of the checkpoint differs")
        former = seen


def pieces(dataset: "Dataset", rows: int) -> Iterator[slice]:
    """Yield slices of a few megabytes that cover the first `rows` rows."""
    size = max(1, _PIECE_BYTES // max(math.prod(dataset.shape[1:]) * dataset.dtype.itemsize, 1))
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))


def verify_rows(file: "File", slot: Mapping[str, Array]) -> None:
    """Refuse a file whose valid rows do not have the checksums of the slot."""
    for name, expected in _row_checksums(slot).items():
        dataset = file[name]
        total = 0
        for piece in pieces(dataset, int(slot["rows"])):
            total = zlib.crc32(_bytes(dataset[piece]), total)
        if total != expected:
            raise ValueError(f"the checksum of {name} differs")


def _changing_datasets(file: "File", slot: Mapping[str, Array]) -> dict[str, "Dataset"]:
    return {name: file[name] for name in [*_row_checksums(slot), *_checkpoint_datasets(slot)]}


def is_writable_in_place(file: "File", state: Mapping[str, Array]) -> bool:
    """Tell whether `Writer` can add checkpoints with the shapes and types of `state` to a file."""

    def form(arrays: Mapping[str, Array]) -> dict[str, object]:
        return {name: (value.shape, value.dtype) for name, value in arrays.items()}

    slot = current_slot(file)
    if form(slot) != form(_new_slot(state, 0, _row_checksums(slot))):
        return False
    datasets = _changing_datasets(file, slot).values()
    return all(dataset.id.get_offset() is not None for dataset in datasets if dataset.size)


class Writer(AbstractContextManager["Writer"]):
    """Adds rows and checkpoints to a file that `lay_out` made, after its last checkpoint."""

    def __init__(self, path: str | Path) -> None:
        self._stream = Path(path).open("rb+", buffering=0)  # noqa: SIM115  It is closed on exit.
        try:
            lock_contents(self._stream.fileno(), path)
            with hdf5.opened(path) as file:
                slot = current_slot(file)
                self._current = int(file[_CURRENT][()])
                self._rows = int(slot["rows"])
                self._sums = _row_checksums(slot)
                self._places = {
                    name: (dataset.id.get_offset(), math.prod(dataset.shape[1:]), dataset.dtype)
                    for name, dataset in _changing_datasets(file, slot).items()
                }
        except BaseException:
            self._stream.close()
            raise

    def _write(self, name: str, values: ArrayLike, row: int = 0) -> memoryview:
        offset, row_size, dtype = self._places[name]
        data = _bytes(values, dtype)
        done = 0
        while done < len(data):
            place = offset + row * row_size * dtype.itemsize + done
            done += os.pwrite(self._stream.fileno(), data[done:], place)
        return data

    def append(self, arrays: Mapping[str, Array]) -> None:
        """Write equally many rows of each array. They count from the next `commit` on."""
        for name, total in self._sums.items():
            self._sums[name] = zlib.crc32(self._write(name, arrays[name], self._rows), total)
        self._rows += len(arrays[name])

    def commit(self, state: Mapping[str, Array]) -> None:
        """Make all that was written, and `state`, the checkpoint."""
        spare = 1 - self._current
        slot = _new_slot(state, self._rows, self._sums)
        for name, value in slot.items():
            self._write(f"{GROUP}/{spare}/{name}", value)
        for name in slot.keys() & _TOP_LEVEL:
            self._write(name, slot[name])
        os.fsync(self._stream.fileno())
        self._write(_CURRENT, spare)
        os.fsync(self._stream.fileno())
        self._current = spare

    def __exit__(self, *_: object) -> None:
        self._stream.close()
