"""How the compiled core runs: its threads and its instruction set."""

import os
from collections.abc import Callable
from typing import NamedTuple

from rdmcore import _core
from rdmcore.base import checks
from rdmcore.base.resources import thread_count

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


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


def core_execution(threads: int | None = None) -> Execution:
    """Return the settings for `threads` threads, or for every core."""
    return Execution(thread_count(threads), instruction_set())
