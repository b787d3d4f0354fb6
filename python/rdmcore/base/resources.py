"""Memory and threads: what the machine has, and how a run takes its share."""

import math
import os
import resource
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import psutil
from threadpoolctl import LibController, ThreadpoolController

from rdmcore.base import cgroups, checks

# Each fit needs the prediction of an earlier one, so more threads than this only wait.
MAX_THREADS = 32


class TooLargeError(MemoryError, ValueError):
    """The problem cannot fit in memory.

    Attributes:
        need: What is too large, and by how much.
        advice: What would fit instead.
    """

    def __init__(self, need: str = "", advice: str = "") -> None:
        super().__init__(f"{need}; {advice}" if advice else need)
        self.need = need
        self.advice = advice


@cache
def _machine_memory() -> int:
    return int(min(psutil.virtual_memory().total, cgroups.memory_limit()))


def memory_limit() -> int:
    """Return the bytes of physical memory, or less under a control group or `ulimit`."""
    limit = _machine_memory()
    for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            # These count address space, of which libraries and threads have taken much already.
            used = getattr(psutil.Process().memory_info(), usage, 0)
            limit = min(limit, max(cap - used, 0))
    return limit


def _size_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"


def require_memory(needed_bytes: float, what: str, advice: str) -> None:
    """Refuse a task whose estimated size exceeds the memory that this process may use."""
    if needed_bytes > (limit := memory_limit()):
        need = f"{what} needs about {_size_text(needed_bytes)} of memory"
        raise TooLargeError(f"{need} and this process may use {_size_text(limit)}", advice)


@contextmanager
def allocating(what: str, advice: str) -> Iterator[None]:
    """Turn a failed allocation, in NumPy or in the core, into a `TooLargeError`."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        limit = _size_text(memory_limit())
        need = f"{what} ran out of memory, of which this process may use {limit}"
        raise TooLargeError(need, advice) from error


_cpu_quota = cache(cgroups.cpu_quota)


def available_cores() -> int:
    """Return the number of cores that this process may run on, and has the quota to keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _cpu_quota()))


def thread_count(threads: int | None) -> int:
    """Return the threads to use: those asked for or every core, and at most `MAX_THREADS`."""
    wanted = available_cores() if threads is None else checks.integer("threads", threads, minimum=1)
    return min(wanted, MAX_THREADS)


@cache
def _blas_libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  The controller sees only libraries that are loaded.

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_blas_threads(counts: list[int]) -> list[int]:
    """Set each BLAS library's threads, and return the former numbers."""
    former = [library.num_threads for library in _blas_libraries()]
    for library, count, before in zip(_blas_libraries(), counts, former, strict=True):
        if count != before:
            library.set_num_threads(count)
            # threadpoolctl reserves the limit for the first thread that sets it, and here one
            # caller may set it and another restore it.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()
    return former


class _BlasLimit:
    """Counts the calls that hold BLAS to one thread, so that the last to leave restores it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start afresh, as a forked process must: the threads that held the limit are gone."""
        self.lock = threading.Lock()
        self.holders = 0
        self.former: list[int] = []


_blas_limit = _BlasLimit()
os.register_at_fork(after_in_child=_blas_limit.reset)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread while the core runs threads of its own."""
    with _blas_limit.lock:
        if _blas_limit.holders == 0:
            _blas_limit.former = _set_blas_threads([1] * len(_blas_libraries()))
        _blas_limit.holders += 1
    try:
        yield
    finally:
        with _blas_limit.lock:
            _blas_limit.holders = max(_blas_limit.holders - 1, 0)
            if _blas_limit.holders == 0 and _blas_limit.former:
                _set_blas_threads(_blas_limit.former)
