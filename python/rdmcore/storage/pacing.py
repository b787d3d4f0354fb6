"""When to write a checkpoint."""

import time
from collections.abc import Callable

# The work between two checkpoints that replace a whole file lasts this many times as long as the
# last one took to write, within these limits in seconds.
_WORK_PER_WRITE = 20
_SHORTEST_WORK = 1.0
_LONGEST_WORK = 25.0


class SaveTimer:
    """Saves often, and yet spends little of the time on it."""

    def __init__(self) -> None:
        self._due = time.monotonic() + self._interval(0.0)

    def _interval(self, write_seconds: float) -> float:
        """Return the seconds of work after a checkpoint that took so long to write."""
        return min(max(_WORK_PER_WRITE * write_seconds, _SHORTEST_WORK), _LONGEST_WORK)

    def is_due(self) -> bool:
        """Tell whether it is time for a checkpoint."""
        return time.monotonic() >= self._due

    def save_now(self, save: Callable[[], None]) -> None:
        """Call `save`, and set the time of the next call."""
        started = time.monotonic()
        save()
        ended = time.monotonic()
        self._due = ended + self._interval(ended - started)

    def save_if_due(self, save: Callable[[], None]) -> None:
        """Call `save`, unless the last call is recent."""
        if self.is_due():
            self.save_now(save)
