"""One writer owns a file, from before it is created until it is finished.

The lock is on a hidden file beside it, since the file itself may not exist yet, or may be replaced.
The lock belongs to an open descriptor. So it is released when its process is killed, and is kept
when a reader in the same process closes the file.
"""

import errno
import fcntl
import hashlib
import os
import stat
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_held: set[int] = set()


class Owned(str):
    """The name of a file that `owned` has locked. A function that receives it may write."""


def _close_inherited() -> None:
    """A forked worker must not keep the locks of a parent that is killed."""
    while _held:
        os.close(_held.pop())


os.register_at_fork(after_in_child=_close_inherited)


def hidden_beside(path: Path, ending: str) -> Path:
    """Return a hidden name that `path` fixes, and that is legal however long its own name is."""
    name = os.fsencode(path.name)
    digest = hashlib.sha256(name).hexdigest()[:8]
    return path.with_name(f".{name[:60].decode(errors='ignore')}.{digest}.{ending}")


def _destination(path: str | Path) -> Path:
    destination = Path(path).resolve()
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {destination.parent}")
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(destination.stat().st_mode):
            raise OSError(f"cannot write {path}: it is not a regular file")
    return destination


@contextmanager
def _refusing_if_held(path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:  # Other errors are ignored: some cluster file systems have no locks.
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise FileExistsError(f"{path} is being written by another process or thread") from None


def lock_contents(descriptor: int, path: str | Path) -> None:
    """Lock an open file itself, against a writer that reaches it by another name."""
    with _refusing_if_held(path):
        # macOS has F_OFD_SETLK too, but orders the fields of `struct flock` differently.
        if sys.platform == "linux" and hasattr(fcntl, "F_OFD_SETLK"):
            whole_file = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, whole_file)
        else:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquire(lock: Path, path: str | Path) -> int | None:
    """Return the locked descriptor, or None in a folder where no file can be made or replaced."""
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EROFS):
                raise
            try:
                descriptor = os.open(lock, os.O_RDONLY | os.O_NOFOLLOW)  # Another user made it.
            except OSError:
                return None
        try:
            with _refusing_if_held(path):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with suppress(FileNotFoundError):  # The last owner may have removed it meanwhile.
                if os.path.samestat(os.fstat(descriptor), lock.stat()):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


@contextmanager
def owned(path: str | Path) -> Iterator[Owned]:
    """Be the only writer of `path`, or raise `FileExistsError`. Write through the name yielded."""
    if isinstance(path, Owned):
        yield path
        return
    destination = _destination(path)
    lock = hidden_beside(destination, "lock")
    descriptor = _acquire(lock, path)
    if descriptor is not None:
        _held.add(descriptor)
    try:
        with suppress(OSError):  # A writer that was killed leaves the temporary of `replacing`.
            hidden_beside(destination, "part").unlink()
        yield Owned(os.fspath(path))
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            with suppress(OSError):
                lock.unlink()
            os.close(descriptor)
