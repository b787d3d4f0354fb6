"""HDF5 files as trees of dictionaries. `docs/file-formats.md` gives the layout."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from rdmcore.base.errors import FileFormatError
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, Shape
from rdmcore.base.versions import installed_version
from rdmcore.storage import checksums
from rdmcore.storage.replacing import replacing

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

Tree: TypeAlias = dict[str, Any]

FORMAT_VERSION = 2
SIGNATURE = b"\x89HDF\r\n\x1a\n"

_UNITS = {
    **dict.fromkeys(("times", "memory"), "atomic units of time"),
    **dict.fromkeys(("dipole", "core_dipole", "nuclear_dipole"), "e bohr"),
    **dict.fromkeys(("rdm", "residual", "error_estimate", "max_mae", "rmse"), "electrons"),
    "energies": "hartree",
    "samples": "atomic units of electric field",
    "kicks": "steps, then atomic units of field times time",
    "seconds": "s",
}


def label_units(dataset: "Dataset") -> None:
    """Give a dataset its attribute `units`, if it has any."""
    name = dataset.name.rpartition("/")[2]
    if name in _UNITS:
        dataset.attrs["units"] = _UNITS[name]


def _storable(text: str) -> str:
    """Replace what HDF5 cannot store: nulls, and bytes of a file's name that are not UTF-8."""
    return text.replace("\0", " ").encode(errors="backslashreplace").decode()


def create_dataset(group: "Group", name: str, shape: Shape, dtype: DTypeLike) -> "Dataset":
    """Return a new dataset with a checksum and its units."""
    dataset = checksums.create_dataset(group, name, shape, dtype)
    label_units(dataset)
    return dataset


def write_tree(group: "Group", tree: Tree) -> None:
    """Write dictionaries as groups, arrays as datasets, and numbers and text as attributes.

    None is left out. An integer of more than 64 bits is stored in hexadecimal digits.
    """
    import h5py

    for name, value in tree.items():
        if isinstance(value, dict):
            write_tree(group.create_group(name), value)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "UO":
            texts = np.array([_storable(text) for text in value.ravel().tolist()], dtype=object)
            group.create_dataset(name, data=texts.reshape(value.shape), dtype=h5py.string_dtype())
        elif isinstance(value, np.ndarray):
            create_dataset(group, name, value.shape, value.dtype)[...] = value
        elif isinstance(value, int) and not -(2**63) <= value < 2**64:
            group.attrs[name] = np.bytes_(hex(value))
        elif value is not None:
            group.attrs[name] = _storable(value) if isinstance(value, str) else value


@contextmanager
def new_file(path: Path, kind: str) -> Iterator["File"]:
    """Yield a new HDF5 file that has its header."""
    import h5py

    packages = ("rdmcore", "numpy", "scipy", "pyscf", "h5py")
    header = {
        "format": "rdmcore",
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "units": "Hartree atomic units",
        "versions": {name: installed_version(name) for name in packages},
    }
    # Through a Python stream, a full disk is an OSError; HDF5's own driver can crash on closing.
    # With no chunk cache, the write itself raises that error; a cache would lose it when freed.
    options = {"libver": checksums.HDF5_FORMAT, "rdcc_nbytes": 0}
    with path.open("wb+") as stream, h5py.File(stream, "w", **options) as file:
        write_tree(file, header)
        yield file
        checksums.copy_text(file)


def save(path: str | Path, kind: str, tree: Tree) -> None:
    """Write a file. If that fails, a file that was at `path` stays as it was."""
    with replacing(path) as temporary, new_file(temporary, kind) as file:
        write_tree(file, tree)


def _require_our_format(file: "File", path: str | Path) -> None:
    if str(attributes(file).get("format")) != "rdmcore":
        raise FileFormatError(path, "this HDF5 file was not written by rdmcore")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        cause = f"its format version {version} is newer than this rdmcore reads ({FORMAT_VERSION})"
        raise FileFormatError(path, f"{cause}; upgrade rdmcore")


@contextmanager
def opened(path: str | Path) -> Iterator["File"]:
    """Yield one of our files for reading. Damage becomes an error that names the file.

    Read its text with `kind_of`, `attributes`, `read_array` or `read_tree`, which verify it.
    """
    import h5py

    # Through a Python stream, HDF5 takes no lock and shares nothing with the user's own handles.
    with Path(path).open("rb", buffering=0) as stream:
        if stream.read(len(SIGNATURE)) != SIGNATURE:
            raise FileFormatError(path, "this is not an HDF5 file, or its start is damaged")
        try:
            with h5py.File(stream, "r") as file:
                _require_our_format(file, path)
                yield file
        except (FileFormatError, MemoryError):
            raise
        except (OSError, RuntimeError, TypeError, ValueError, LookupError, OverflowError) as error:
            raise FileFormatError(path, _damage_message(error)) from None


def _damage_message(error: Exception) -> str:
    if "checksum" in str(error) or "filter returned failure" in str(error):
        return f"the file is damaged: a checksum does not match its contents ({error})"
    if isinstance(error, KeyError):
        return f"the file is damaged: it lacks {error}"
    return f"the file is cut off or damaged: {error}"


def _python_value(value: object) -> object:
    if isinstance(value, bytes) and value.startswith((b"0x", b"-0x")):
        return int(value, 16)
    return value.item() if isinstance(value, np.generic) else value


def attributes(group: "Group", text: Tree | None = None) -> Tree:
    """Return a group's attributes. `text` is the file's copy of its text, if that was read."""
    copy = (checksums.copied_text(group.file) if text is None else text).get(group.name, {})
    stored = group.attrs
    return {name: copy[name] if name in copy else _python_value(stored[name]) for name in stored}


def kind_of(file: "File") -> str:
    """Return what an open file holds, such as `"system"` or `"sweep"`."""
    return str(attributes(file)["kind"])


def read_array(dataset: "Dataset", rows: slice | None = None, text: Tree | None = None) -> Array:
    """Return a dataset, or some of its rows, if they fit in memory."""
    import h5py

    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{dataset.name} refers to another file")
    share = 1.0 if rows is None else len(range(len(dataset))[rows]) / max(len(dataset), 1)
    require_memory(share * dataset.nbytes, f"reading {dataset.name}", "read parts of it with h5py")
    selection = () if rows is None else rows
    if not h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset[selection])
    copy = (checksums.copied_text(dataset.file) if text is None else text).get(dataset.name)
    if copy is None:
        return np.array(dataset.asstr("utf-8", errors="replace")[selection], dtype=str)
    return np.asarray(np.array(copy, dtype=str).reshape(dataset.shape)[selection])


def read_tree(group: "Group", skip: tuple[str, ...] = (), text: Tree | None = None) -> Tree:
    """Return a group as `write_tree` was given it, without the members named in `skip`."""
    import h5py

    text = checksums.copied_text(group.file) if text is None else text
    tree = attributes(group, text)
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link, which is never followed")
        if name not in (*skip, checksums.TEXT_COPY):
            member = group[name]
            is_group = isinstance(member, h5py.Group)
            tree[name] = read_tree(member, (), text) if is_group else read_array(member, None, text)
    return tree
