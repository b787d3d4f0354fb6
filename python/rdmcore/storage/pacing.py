"""When to write a checkpoint that replaces a whole file."""

import time
from collections.abc import Callable

# The work between two checkpoints lasts this many times as long as the last one took to write,
# within these limits in seconds.
_WORK_PER_WRITE = 20
_SHORTEST_WORK = 1.0
_LONGEST_WORK = 25.0


class SaveTimer:
    """Saves often, and yet spends little of the time on it."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _SHORTEST_WORK

    def save_if_due(self, save: Callable[[], None]) -> None:
        """Call `save`, unless the last call is recent."""
        started = time.monotonic()
        if started < self._due:
            return
        save()
        ended = time.monotonic()
        wanted = _WORK_PER_WRITE * (ended - started)
        self._due = ended + min(max(wanted, _SHORTEST_WORK), _LONGEST_WORK)
