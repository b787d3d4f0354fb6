"""HDF5 files as trees of dictionaries. `docs/file-formats.md` gives the layout."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rdmcore.base.files import FileFormatError, replacing
from rdmcore.base.resources import require_memory
from rdmcore.base.versions import installed_version

Tree: TypeAlias = dict[str, Any]

FORMAT_VERSION = 1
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


def label_units(dataset: Any) -> None:
    """Give a dataset its attribute `units`, if it has any."""
    name = dataset.name.rpartition("/")[2]
    if name in _UNITS:
        dataset.attrs["units"] = _UNITS[name]


def write_tree(group: Any, tree: Tree) -> None:
    """Write dictionaries as groups, arrays as datasets, and numbers and text as attributes."""
    import h5py

    for name, value in tree.items():
        if isinstance(value, dict):
            write_tree(group.create_group(name), value)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "UO":
            group.create_dataset(name, data=value.astype(object), dtype=h5py.string_dtype())
        elif isinstance(value, np.ndarray):
            label_units(group.create_dataset(name, data=value))
        elif value is not None:
            group.attrs[name] = str(value) if isinstance(value, str) else value


@contextmanager
def new_file(path: Path, kind: str) -> Iterator[Any]:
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
    with path.open("wb+") as stream, h5py.File(stream, "w") as file:
        write_tree(file, header)
        yield file


def save(path: str | Path, kind: str, tree: Tree) -> None:
    """Write a file. If that fails, a file that was at `path` stays as it was."""
    with replacing(path) as temporary, new_file(temporary, kind) as file:
        write_tree(file, tree)


@contextmanager
def opened(path: str | Path) -> Iterator[Any]:
    """Yield one of our files for reading. Damage becomes an error that names the file."""
    import h5py

    with Path(path).open("rb") as stream:
        if stream.read(len(SIGNATURE)) != SIGNATURE:
            raise FileFormatError(path, "this is not an HDF5 file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != "rdmcore":
                raise FileFormatError(path, "this HDF5 file was not written by rdmcore")
            version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise FileFormatError(
                    path,
                    f"its format version {version} is newer than this rdmcore reads "
                    f"({FORMAT_VERSION}); upgrade rdmcore",
                )
            yield file
    except (FileFormatError, MemoryError):
        raise
    except KeyError as error:
        raise FileFormatError(path, f"the file is damaged: it lacks {error}") from None
    except (OSError, RuntimeError, TypeError, ValueError, IndexError) as error:
        raise FileFormatError(path, f"the file is cut off or damaged: {error}") from None


def read_array(dataset: Any, rows: slice | None = None) -> Any:
    """Return a dataset, or some of its rows, if they fit in memory."""
    import h5py

    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{dataset.name} refers to another file")
    share = 1.0 if rows is None else len(range(len(dataset))[rows]) / max(len(dataset), 1)
    require_memory(share * dataset.nbytes, f"reading {dataset.name}", "read parts of it with h5py")
    selection = () if rows is None else rows
    if h5py.check_string_dtype(dataset.dtype):
        return np.array(dataset.asstr("utf-8", errors="replace")[selection], dtype=str)
    return np.asarray(dataset[selection])


def read_tree(group: Any, skip: tuple[str, ...] = ()) -> Tree:
    """Return a group as `write_tree` was given it, without the members named in `skip`."""
    import h5py

    tree = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in group.attrs.items()
    }
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link, which is never followed")
        if name not in skip:
            member = group[name]
            tree[name] = read_tree(member) if isinstance(member, h5py.Group) else read_array(member)
    return tree


def kind_of(file: Any) -> str:
    """Return what an open file holds, such as `"system"` or `"sweep"`."""
    return str(file.attrs["kind"])


def create_dataset(group: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """Return a new dataset with its units."""
    dataset = group.create_dataset(name, shape, dtype)
    label_units(dataset)
    return dataset
