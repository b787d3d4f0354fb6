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

from rdmcore import _core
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
    assigned = False  # Whether its GPU has been chosen.
    last_slot: int | None = None


_thread = _Thread()
_used: set[int] = set()  # The GPUs on which this process has run.
_BUILD_NOTE = Path(_core.__file__).with_name("why_no_cuda.txt")  # From cuda/CMakeLists.txt.


def cuda_module() -> ModuleType:
    """Return the CUDA extension, or raise an error that says why it cannot run."""
    try:
        module = importlib.import_module("rdmcore._cuda")
    except ModuleNotFoundError:
        cause = f", as {_BUILD_NOTE.read_text('utf-8', 'replace')}" if _BUILD_NOTE.exists() else ""
        reason = (
            f"this installation was built without CUDA{cause}. For a GPU, install it again from "
            'the source with RDMCORE_CUDA=1 pip install ".[cuda]", which brings its own toolkit '
            "and needs a driver for CUDA 13"
        )
    except ImportError as error:
        reason = f'NVIDIA\'s libraries cannot be loaded ({error}); the "cuda" extra installs them'
    else:
        reason = module.unavailable_reason()
        if not reason:
            return module
    raise BackendUnavailableError(f'backend="cuda" is unavailable: {reason}')


def known_device() -> Device | None:
    """Return the current GPU, if CUDA has been loaded and works."""
    module = sys.modules.get("rdmcore._cuda")
    if module is None or module.unavailable_reason():
        return None
    return _device(module, module.current_device())


def note_use() -> None:
    """Record that this process has paid for the start of the current GPU."""
    _used.add(cuda_module().current_device())


def has_been_used() -> bool:
    """Tell whether this process has run on the current GPU, without loading CUDA."""
    return known_device() is not None and cuda_module().current_device() in _used


@cache  # The driver takes milliseconds to answer.
def _device(module: ModuleType, index: int) -> Device:
    return Device(*module.device_facts())


@contextmanager
def use_device(index: int) -> Iterator[None]:
    """Put this thread's GPU runs on the device with this number, counted from 0.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> try:
        ...     with rdmcore.use_device(0):
        ...         run = rdmcore.propagate(system, None, dt=0.1, steps=50, backend="cuda")
        ... except rdmcore.BackendUnavailableError:  # This machine has no GPU.
        ...     run = rdmcore.propagate(system, None, dt=0.1, steps=50)
        >>> print(f"{run.rdm[-1, 0, 0].real:.4f}")
        1.0000
    """
    module = cuda_module()
    count = module.device_count()
    before = module.current_device()
    if checks.integer("index", index, minimum=0) >= count:
        raise ValueError(f"index must be below the number of GPUs, {count}, got {index}")
    module.set_device(index)
    assigned = _thread.assigned
    _thread.assigned = True
    try:
        yield
    finally:
        _thread.assigned = assigned
        with suppress(RuntimeError, MemoryError):  # Another program may have that GPU to itself.
            module.set_device(before)


@contextmanager
def own_device() -> Iterator[None]:
    """Make this thread one of several workers, which spread over the machine's GPUs.

    Nothing happens until a run needs a GPU. Workers may be threads or processes.
    """
    before = _thread.locks, _thread.assigned
    with ExitStack() as _thread.locks:
        try:
            yield
        finally:
            _thread.locks, _thread.assigned = before


def is_worker() -> bool:
    """Tell whether this thread is within `own_device`."""
    return _thread.locks is not None


def assign_device(module: ModuleType) -> None:
    """Move a worker to the GPU that the fewest others use."""
    if _thread.locks is None or _thread.assigned:
        return
    _thread.assigned = True
    count = module.device_count()
    if count > 1:
        try:
            _thread.last_slot = _lock_free_slot(_thread.locks)
        except OSError:  # Without lock files, chance spreads the workers.
            _thread.last_slot = threading.get_native_id()
        module.set_device(_thread.last_slot % count)


def _lock_free_slot(locks: ExitStack) -> int:
    """Lock a free numbered file and return its number. The lock ends with the process."""
    import fcntl

    visible = zlib.crc32(os.fsencode(os.environ.get("CUDA_VISIBLE_DEVICES", "")))
    directory = Path(tempfile.gettempdir()) / f"rdmcore-gpus-{os.getuid()}-{visible:x}"
    directory.mkdir(mode=0o700, exist_ok=True)
    # Its last slot comes first, since a process pays for each GPU that it has ever used.
    slots = itertools.chain(() if _thread.last_slot is None else [_thread.last_slot], range(4096))
    for slot in slots:
        with ExitStack() as attempt, suppress(BlockingIOError):
            file = os.open(directory / str(slot), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            attempt.callback(os.close, file)
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            locks.enter_context(attempt.pop_all())
            return slot
    raise BlockingIOError
