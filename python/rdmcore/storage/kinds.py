"""`load`, and the kinds of file that it opens. Each kind registers itself where it is defined."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from rdmcore.base.errors import FileFormatError
from rdmcore.storage import hdf5

if TYPE_CHECKING:
    import h5py

# From an open file and its name to the object that it holds.
FileReader: TypeAlias = Callable[["h5py.File", str | Path], object]

_READERS: dict[str, FileReader] = {}


def register(kind: str, read: FileReader) -> None:
    """Make `load` open the files whose attribute `kind` is this one."""
    _READERS[kind] = read


def register_tree(kind: str, from_tree: Callable[[hdf5.Tree], object]) -> None:
    """Register a kind that `hdf5.save` writes whole, as one tree."""
    register(kind, lambda file, _: from_tree(hdf5.read_tree(file)))


def load(path: str | Path) -> Any:
    """Return what a file holds: a system, result, sweep, memory curve or training set.

    An unfinished run is read up to its last checkpoint, with a warning.

    Raises:
        FileFormatError: If the file is damaged, or of another format.

    Examples:
        >>> import rdmcore
        >>> rdmcore.models.hubbard(2, u=4.0).solve().save("dimer.h5")
        >>> system = rdmcore.load("dimer.h5")
        >>> print(f"{system.energies[0]:.4f}")  # 2 − √8
        -0.8284
    """
    with hdf5.opened(path) as file:
        kind = hdf5.kind_of(file)
        if kind not in _READERS:
            raise FileFormatError(path, f"this rdmcore knows no file of the kind {kind!r:.60}")
        return _READERS[kind](file, path)
