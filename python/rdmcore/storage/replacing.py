"""Writing a file so that a failure leaves the former one."""

import errno
import math
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rdmcore.storage.locks import hidden_beside, owned


def _sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def free_bytes(folder: Path) -> float:
    """Return the room on a folder's disk, or infinity on a file system that reports no size."""
    usage = shutil.disk_usage(folder)
    return usage.free if usage.total > 0 else math.inf


def require_room(path: str | Path, size: int) -> None:
    """Refuse at once if a new file of `size` bytes could not take the place of `path`."""
    with owned(path):
        destination = Path(path).resolve()
        if destination.exists() and not os.access(destination, os.W_OK):
            raise PermissionError(f"cannot write {path}: it is read-only")
        trial = hidden_beside(destination, "part")
        try:
            usage = shutil.disk_usage(destination.parent)
            if usage.total and size > usage.total - usage.used:  # Some file systems tell no size.
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            with trial.open("xb") as stream:  # A quota or a limit on files shows only by trying.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(stream.fileno(), 0, size)
        except FileExistsError:  # Name the leftover, which `owned` was not allowed to remove.
            raise
        except OSError as error:
            cause = str(error.strerror)
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                cause += f": it needs {size / 1e6:,.2f} MB or more; make room, or raise every"
            raise OSError(error.errno, cause, str(path)) from None
        finally:
            with suppress(OSError):
                trial.unlink()


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written in full.

    A file that is replaced passes on its permissions. One that has another writer is refused.
    """
    with owned(path):
        destination = Path(path).resolve()
        former = destination.stat() if destination.exists() else None
        temporary = hidden_beside(destination, "part")
        try:
            temporary.touch(0o666 if former is None else 0o600, exist_ok=False)
        except FileExistsError:  # Name the leftover, which `owned` was not allowed to remove.
            raise
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        try:
            with temporary.open("rb") as ours:
                yield temporary
                os.fsync(ours.fileno())
                # On a file system without locks, a second writer may have taken the name.
                if not os.path.samestat(os.fstat(ours.fileno()), temporary.stat()):
                    raise FileExistsError(f"{path} is being written by another process or thread")
            if former is not None:
                for user in (former.st_uid, -1):  # Only root may set the user; −1 sets the group.
                    with suppress(OSError):
                        os.chown(temporary, user, former.st_gid)
                with suppress(OSError):  # Not every file system has modes.
                    temporary.chmod(stat.S_IMODE(former.st_mode))
            temporary.replace(destination)
            with suppress(OSError):  # Not every file system can sync a folder.
                _sync_folder(destination.parent)
        finally:
            temporary.unlink(missing_ok=True)
