"""Checkpoints of the iterative eigensolver, in a hidden folder beside the file that it serves."""

import hashlib
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rdmcore.base.errors import FileFormatError
from rdmcore.base.types import Array
from rdmcore.storage import hdf5
from rdmcore.storage.locks import Owned, hidden_beside
from rdmcore.storage.pacing import SaveTimer

# Two Hamiltonians are one if their products with a random vector agree to this share. That allows
# for another machine's rounding.
_SAME_PRODUCT = 1e-10


class _Place(NamedTuple):
    folder: Path
    before_saving: Callable[[], None]


_place: ContextVar[_Place | None] = ContextVar("place", default=None)


def _folder(path: Owned) -> Path:
    return hidden_beside(Path(path).resolve(), "vectors")


def discard_vectors(path: Owned) -> None:
    """Remove the vectors that are saved beside `path`."""
    shutil.rmtree(_folder(path), ignore_errors=True)


@contextmanager
def saving_vectors(path: Owned, before_saving: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Let this thread's eigensolver save its vectors beside `path`, and go on from those there.

    They are removed when the block ends, and after a refusal that leaves no file to resume.
    """
    token = _place.set(_Place(_folder(path), before_saving))
    try:
        yield
    except (TypeError, ValueError, RuntimeError):
        if not Path(path).exists():
            discard_vectors(path)
        raise
    finally:
        _place.reset(token)
    discard_vectors(path)


class SavedSearch:
    """The checkpoint of one search for states. Outside `saving_vectors` it does nothing.

    Args:
        request: Text that tells what is sought. Each request has a file of its own.
        probe: Returns H times a fixed random vector, by which H is recognised. Another H may have
            the same eigenvectors in another order, and no residual would show that.
    """

    def __init__(self, request: str, probe: Callable[[], Array]) -> None:
        self._place = _place.get()
        self._name = f"{hashlib.sha256(request.encode()).hexdigest()[:16]}.h5"
        self._probe = probe
        self._timer = SaveTimer()

    @cached_property
    def _image(self) -> Array:
        return self._probe()

    def read(self) -> hdf5.Tree | None:
        """Return what was offered last, if that is undamaged and belongs to this H."""
        if self._place is None:
            return None
        path = self._place.folder / self._name
        with suppress(FileNotFoundError, FileFormatError), hdf5.opened(path) as file:
            tree = hdf5.read_tree(file)
            difference = np.linalg.norm(tree["image"] - self._image)
            if difference <= _SAME_PRODUCT * np.linalg.norm(self._image):
                return tree
        return None

    def offer(self, search: hdf5.Tree, state: hdf5.Tree) -> None:
        """Save the state of the search and that of Davidson's method, if a checkpoint is due."""
        place = self._place
        if place is None:
            return

        def save() -> None:
            place.before_saving()
            place.folder.mkdir(exist_ok=True)
            tree = {"search": search, "state": state, "image": self._image}
            hdf5.save(place.folder / self._name, "unfinished_states", tree)

        self._timer.save_if_due(save)
