"""Checksums for every part of a stored file.

From its format 1.10 on, HDF5 checks its own structure, and the attributes inside it. Arrays get its
Fletcher-32 filter. That leaves text of variable length: HDF5 keeps it in a heap without a checksum,
where one wrong bit can crash the library. Such text is written for other programs, and rdmcore
reads a copy of it from an array.
"""

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from rdmcore.base.types import Shape

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

HDF5_FORMAT = ("v110", "v110")
TEXT_COPY = "text_copy"

_CHUNK_BYTES = 2**20  # A chunk is the least that can be read, since it has one checksum.


def _chunk_shape(shape: Shape, dtype: DTypeLike) -> Shape:
    chunk = list(shape)
    for axis, length in enumerate(shape):
        parts = math.ceil(math.prod(chunk) * np.dtype(dtype).itemsize / _CHUNK_BYTES)
        chunk[axis] = math.ceil(length / parts)
        if parts <= length:
            break
    return tuple(chunk)


def create_dataset(group: "Group", name: str, shape: Shape, dtype: DTypeLike) -> "Dataset":
    """Return a new dataset that has a checksum, unless it is empty.

    A scalar cannot have the Fletcher-32 filter, so it is stored in its header, which is checked.
    """
    from h5py import h5d, h5p, h5s, h5t

    if shape:
        options = {} if 0 in shape else {"chunks": _chunk_shape(shape, dtype), "fletcher32": True}
        return group.create_dataset(name, shape, dtype, **options)
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_layout(h5d.COMPACT)
    properties.set_obj_track_times(False)
    kind = h5t.py_create(np.dtype(dtype), logical=True)
    h5d.create(group.id, name.encode(), kind, h5s.create(h5s.SCALAR), dcpl=properties)
    return group[name]


def copy_text(file: "File") -> None:
    """Store a checksummed copy of the text in a file's datasets and its groups' attributes."""
    import h5py

    copy: dict[str, object] = {}

    def is_variable_text(dtype: DTypeLike) -> bool:
        text = h5py.check_string_dtype(dtype)
        return text is not None and text.length is None

    def add(_: str, member: h5py.Group | h5py.Dataset) -> None:
        if isinstance(member, h5py.Group):
            copy[member.name] = {
                name: np.asarray(member.attrs[name], dtype=object).tolist()
                for name in member.attrs
                if is_variable_text(member.attrs.get_id(name).dtype)
            }
        elif is_variable_text(member.dtype):
            copy[member.name] = np.asarray(member.asstr()[()], dtype=object).tolist()

    add("", file)
    file.visititems(add)
    data = np.frombuffer(json.dumps(copy).encode(), dtype=np.uint8)
    create_dataset(file, TEXT_COPY, data.shape, data.dtype)[...] = data


def copied_text(file: "File") -> dict[str, Any]:
    """Return the text of each dataset and group by its path. Format version 1 has no copy."""
    return json.loads(file[TEXT_COPY][()].tobytes()) if TEXT_COPY in file else {}
