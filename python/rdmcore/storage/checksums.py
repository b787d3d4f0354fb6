"""How every part of a stored file comes under a checksum.

From its format 1.10 on, HDF5 checks its own structure, and the attributes inside it. Arrays get its
Fletcher-32 filter. That leaves text of variable length: HDF5 keeps it in a heap without a checksum,
where one wrong bit can crash the library. Such text is written for other programs, and rdmcore
reads a copy of it from an array.
"""

import json
import math
from typing import Any

import numpy as np

HDF5_FORMAT = ("v110", "v110")
TEXT_COPY = "text_copy"

_CHUNK_BYTES = 2**20


def dataset_options(shape: tuple[int, ...], dtype: Any) -> dict[str, Any]:
    """Return the arguments of h5py's `create_dataset` that give an array its checksum."""
    if 0 in shape:
        return {}
    chunk = list(shape)
    for axis, length in enumerate(shape):
        parts = math.ceil(math.prod(chunk) * np.dtype(dtype).itemsize / _CHUNK_BYTES)
        chunk[axis] = math.ceil(length / parts)
        if parts <= length:
            break
    return {"chunks": tuple(chunk), "fletcher32": True}


def create_scalar(group: Any, name: str, dtype: Any) -> Any:
    """Return a new dataset of one value. It can have no filter, so it lies in a checked header."""
    from h5py import h5d, h5p, h5s, h5t

    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_layout(h5d.COMPACT)
    properties.set_obj_track_times(False)
    kind = h5t.py_create(np.dtype(dtype), logical=True)
    h5d.create(group.id, name.encode(), kind, h5s.create(h5s.SCALAR), dcpl=properties)
    return group[name]


def _is_in_heap(dtype: Any) -> bool:
    import h5py

    text = h5py.check_string_dtype(dtype)
    return text is not None and text.length is None


def copy_text(file: Any) -> None:
    """Add the copy of the text in a file's datasets and in its groups' attributes."""
    import h5py

    copy: dict[str, Any] = {}

    def add(_: str, member: Any) -> None:
        if isinstance(member, h5py.Group):
            copy[member.name] = {
                name: np.asarray(member.attrs[name], dtype=object).tolist()
                for name in member.attrs
                if _is_in_heap(member.attrs.get_id(name).dtype)
            }
        elif _is_in_heap(member.dtype):
            copy[member.name] = np.asarray(member.asstr()[()], dtype=object).tolist()

    add("", file)
    file.visititems(add)
    data = np.frombuffer(json.dumps(copy).encode(), dtype=np.uint8)
    file.create_dataset(TEXT_COPY, data=data, **dataset_options(data.shape, data.dtype))


def copied_text(file: Any) -> dict[str, Any]:
    """Return the text of each dataset and group by its path. Format version 1 has no copy."""
    copy: dict[str, Any] = json.loads(file[TEXT_COPY][()].tobytes()) if TEXT_COPY in file else {}
    return copy
