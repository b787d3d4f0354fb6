"""A file that grows by rows, and is valid at every moment.

HDF5 does not survive an interrupted change of its own structure. So the file is laid out in full
first, and afterwards only the bytes inside its datasets change. The state to resume from goes to
the spare one of two slots; once that is on the disk, one integer makes it current.

Datasets that are written so can have no filter. A slot holds the CRC-32 of each one's valid rows
instead, and that of its own contents.
"""

import math
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from rdmcore.base.types import Array
from rdmcore.storage import hdf5
from rdmcore.storage.locks import lock_contents
from rdmcore.storage.replacing import replacing

GROUP = "checkpoint"
CHECKPOINT_SLOTS = 2  # One is current while the other is written.
# Members of a slot that also stand at the top of the file, where a result saved whole has them.
SHOWN = ("seconds", "warning")

_PIECE_BYTES = 2**22


def _bytes(values: Any, dtype: Any = None) -> memoryview:
    return np.ascontiguousarray(values, dtype=dtype).reshape(-1).view(np.uint8).data


def _checksum(slot: Mapping[str, Array]) -> int:
    total = 0
    for name in sorted(slot.keys() - {"crc32"}):
        total = zlib.crc32(_bytes(slot[name]), total)
    return total


def _sealed(state: Mapping[str, Array], rows: int, sums: Mapping[str, int]) -> dict[str, Array]:
    slot = dict(state) | {"rows": np.array(rows, dtype=np.int64)}
    slot |= {f"crc32_{name}": np.array(value, dtype=np.uint32) for name, value in sums.items()}
    return slot | {"crc32": np.array(_checksum(slot), dtype=np.uint32)}


def _row_sums(slot: Mapping[str, Array]) -> dict[str, int]:
    return {name[6:]: int(value) for name, value in slot.items() if name.startswith("crc32_")}


def _reserve(file: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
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
    columns: Mapping[str, tuple[tuple[int, ...], Any]],
    opening: Iterable[Mapping[str, Array]],
    state: Mapping[str, Array],
) -> None:
    """Write the file with its first checkpoint, and reserve its disk space.

    Args:
        tree: All that never changes.
        columns: The final shape and the type of each array that grows.
        opening: Their first rows, in pieces.
        state: The arrays of a slot. Their shapes and types never change.
    """
    with replacing(path) as temporary:
        with hdf5.new_file(temporary, kind) as file:
            hdf5.write_tree(file, tree)
            datasets = {name: _reserve(file, name, *column) for name, column in columns.items()}
            rows, sums = 0, dict.fromkeys(columns, 0)
            for piece in opening:
                for name, dataset in datasets.items():
                    count = len(piece[name])
                    dataset[rows : rows + count] = piece[name]
                    sums[name] = zlib.crc32(_bytes(piece[name], dataset.dtype), sums[name])
                rows += count
            slot = _sealed(state, rows, sums)
            changing = {
                f"{GROUP}/{i}/{name}": slot[name] for i in range(CHECKPOINT_SLOTS) for name in slot
            }
            changing |= {name: slot[name] for name in SHOWN}
            changing[f"{GROUP}/current"] = np.array(0, dtype=np.int64)
            for name, value in changing.items():
                _reserve(file, name, value.shape, value.dtype)[...] = value
        if hasattr(os, "posix_fallocate"):
            with temporary.open("rb+") as stream:
                os.posix_fallocate(stream.fileno(), 0, temporary.stat().st_size)


def current_slot(file: Any) -> dict[str, Array]:
    """Return the arrays of the last checkpoint, verified unless the file is of version 1."""
    former = None
    while True:
        current = int(file[f"{GROUP}/current"][()])
        group = file[f"{GROUP}/{current}"]
        slot = {name: np.asarray(group[name][...]) for name in group}
        if file.attrs["format_version"] == 1 or int(slot["crc32"]) == _checksum(slot):
            return slot
        # A running writer may have passed over the slot while it was read. Damage stays as it is.
        seen = current, int(slot["crc32"]), _checksum(slot)
        if seen == former:
            raise ValueError("the checksum of the checkpoint differs")
        former = seen


def pieces(dataset: Any, rows: int) -> Iterator[slice]:
    """Yield slices of a few megabytes that cover the first `rows` rows."""
    size = max(1, _PIECE_BYTES // max(math.prod(dataset.shape[1:]) * dataset.dtype.itemsize, 1))
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))


def verify_rows(file: Any, slot: Mapping[str, Array]) -> None:
    """Refuse a file whose valid rows do not have the checksums of the slot."""
    for name, expected in _row_sums(slot).items():
        dataset, total = file[name], 0
        for piece in pieces(dataset, int(slot["rows"])):
            total = zlib.crc32(_bytes(dataset[piece]), total)
        if total != expected:
            raise ValueError(f"the checksum of {name} differs")


def can_take(file: Any, state: Mapping[str, Array]) -> bool:
    """Tell whether a file can be written in place, with checkpoints of the form of `state`."""
    slot = current_slot(file)
    sums = _row_sums(slot)

    def form(arrays: Mapping[str, Array]) -> dict[str, Any]:
        return {name: (value.shape, value.dtype) for name, value in arrays.items()}

    return form(slot) == form(_sealed(state, 0, sums)) and all(
        dataset.id.get_offset() is not None or not dataset.size
        for dataset in map(file.__getitem__, _changing(slot))
    )


def _changing(slot: Mapping[str, Array]) -> list[str]:
    slots = [f"{GROUP}/{i}/{name}" for i in range(CHECKPOINT_SLOTS) for name in slot]
    return [*_row_sums(slot), *SHOWN, f"{GROUP}/current", *slots]


class Writer:
    """Adds rows and checkpoints to a file that `lay_out` made, after its last checkpoint."""

    def __init__(self, path: str | Path) -> None:
        self._stream = Path(path).open("rb+", buffering=0)  # noqa: SIM115  It is closed on exit.
        try:
            lock_contents(self._stream.fileno(), path)
            with hdf5.opened(path) as file:
                slot = current_slot(file)
                self._current = int(file[f"{GROUP}/current"][()])
                self._rows, self._sums = int(slot["rows"]), _row_sums(slot)
                self._places = {
                    name: (dataset.id.get_offset(), math.prod(dataset.shape[1:]), dataset.dtype)
                    for name in _changing(slot)
                    for dataset in [file[name]]
                }
        except BaseException:
            self._stream.close()
            raise

    def _write(self, name: str, values: Any, row: int = 0) -> memoryview:
        offset, row_size, dtype = self._places[name]
        data, done = _bytes(values, dtype), 0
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
        spare, slot = 1 - self._current, _sealed(state, self._rows, self._sums)
        for name, value in slot.items():
            self._write(f"{GROUP}/{spare}/{name}", value)
        for name in SHOWN:
            self._write(name, slot[name])
        os.fsync(self._stream.fileno())
        self._write(f"{GROUP}/current", spare)
        os.fsync(self._stream.fileno())
        self._current = spare

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stream.close()
