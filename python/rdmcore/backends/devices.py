"""Finding the CUDA extension, and choosing the GPU on which a thread's runs go."""

import importlib
import itertools
import os
import sys
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from rdmcore.backends.backend import BackendUnavailableError
from rdmcore.base import checks


class Device(NamedTuple):
    """A GPU. Its double precision is `double_slowdown` times slower than its single precision."""

    name: str
    bytes: int
    multiprocessors: int
    double_slowdown: int


class _Thread(threading.local):
    """CUDA's current device belongs to a thread, and so does all of this."""

    locks: ExitStack | None = None  # While the thread is one of a sweep's workers.
    seated = False
    last_seat: int | None = None


_thread = _Thread()


def cuda_module() -> ModuleType:
    """Return the CUDA extension, or raise an error that says why it cannot run."""
    try:
        module = importlib.import_module("rdmcore._cuda")
    except ModuleNotFoundError:
        reason = (
            "this installation was built without CUDA; install it again from the source with "
            'RDMCORE_CUDA=1 pip install ".[cuda]"'
        )
    except ImportError as error:
        reason = f'NVIDIA\'s libraries cannot be loaded ({error}); the "cuda" extra installs them'
    else:
        reason = module.unavailable_reason()
        if not reason:
            return module
    raise BackendUnavailableError(f'backend="cuda" is unavailable: {reason}')


def known_devices() -> tuple[Device, int] | None:
    """Return the current GPU and the number of GPUs, if CUDA has been loaded and works."""
    module = sys.modules.get("rdmcore._cuda")
    if module is None or module.unavailable_reason():
        return None
    return _device(module, module.current_device()), module.device_count()


@cache  # The driver takes milliseconds to answer.
def _device(module: ModuleType, index: int) -> Device:
    return Device(*module.device_facts())


@contextmanager
def use_device(index: int) -> Iterator[None]:
    """Put this thread's GPU runs on the device with this number, counted from 0."""
    module = cuda_module()
    count, before = module.device_count(), module.current_device()
    if checks.integer("index", index, minimum=0) >= count:
        raise ValueError(f"index must be below the number of GPUs, {count}, got {index}")
    module.set_device(index)
    seated, _thread.seated = _thread.seated, True
    try:
        yield
    finally:
        _thread.seated = seated
        with suppress(RuntimeError, MemoryError):  # Another program may have that GPU to itself.
            module.set_device(before)


@contextmanager
def own_device() -> Iterator[None]:
    """Make this thread one of several workers, which spread over the machine's GPUs.

    Nothing happens until a run needs a GPU. Workers may be threads or processes.
    """
    before = _thread.locks, _thread.seated
    with ExitStack() as _thread.locks:
        try:
            yield
        finally:
            _thread.locks, _thread.seated = before


def is_worker() -> bool:
    """Tell whether this thread is within `own_device`."""
    return _thread.locks is not None


def take_seat(module: ModuleType) -> None:
    """Move a worker to the GPU that the fewest others use."""
    if _thread.locks is None or _thread.seated:
        return
    _thread.seated, count = True, module.device_count()
    if count > 1:
        try:
            _thread.last_seat = _free_seat(_thread.locks)
        except OSError:  # Without lock files, chance spreads the workers.
            _thread.last_seat = threading.get_native_id()
        module.set_device(_thread.last_seat % count)


def _free_seat(locks: ExitStack) -> int:
    """Lock a numbered file. The system releases it if the process dies."""
    import fcntl

    visible = zlib.crc32(os.fsencode(os.environ.get("CUDA_VISIBLE_DEVICES", "")))
    directory = Path(tempfile.gettempdir()) / f"rdmcore-gpus-{os.getuid()}-{visible:x}"
    directory.mkdir(mode=0o700, exist_ok=True)
    # Its last seat comes first, since a process pays for each GPU that it has ever used.
    seats = itertools.chain(() if _thread.last_seat is None else [_thread.last_seat], range(4096))
    for seat in seats:
        with ExitStack() as attempt, suppress(BlockingIOError):
            file = os.open(directory / str(seat), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            attempt.callback(os.close, file)
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            locks.enter_context(attempt.pop_all())
            return seat
    raise BlockingIOError
