"""How the compiled core runs: its threads and its instruction set."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from rdmcore import _core
from rdmcore.base import checks
from rdmcore.base.resources import thread_count

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")

_default_threads: ContextVar[int | None] = ContextVar("default_threads", default=None)


class Execution(NamedTuple):
    """How the core runs. `report` receives the number of steps finished."""

    threads: int
    instruction_set: str
    report: Callable[[int], None] | None = None


def instruction_set() -> str:
    """Return the widest instruction set that the processor has and `RDMCORE_ISA` allows."""
    cap = os.environ.get("RDMCORE_ISA") or INSTRUCTION_SETS[-1]
    allowed = INSTRUCTION_SETS.index(checks.choice("RDMCORE_ISA", cap.lower(), INSTRUCTION_SETS))
    return _core.instruction_sets()[: allowed + 1][-1]


@contextmanager
def default_threads(threads: int) -> Iterator[None]:
    """Within this block and thread, let the core use so many threads in place of every core."""
    token = _default_threads.set(threads)
    try:
        yield
    finally:
        _default_threads.reset(token)


def core_execution(threads: int | None = None) -> Execution:
    """Return the settings for `threads` threads, or for every core."""
    wanted = _default_threads.get() if threads is None else threads
    return Execution(thread_count(wanted), instruction_set())
