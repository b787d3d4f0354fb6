"""Reports of long work on standard error: a bar at a terminal, or one line with the duration."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

LONG_SECONDS = 30.0  # Work that will take longer is announced.
_QUIET_SECONDS = 1.0  # Shorter work shows no bar.
_TIMING_SECONDS = 3.0  # Work is timed for this long before its duration is predicted.

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` whenever this thread reports progress.

    Ctrl-C reaches only the main thread, so a worker thread is stopped by a `check` that raises.
    """
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def _rough_duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"


def announce(what: str, seconds: float, *, shown: bool | None = None, advice: str = "") -> bool:
    """Print how long `what` will take, if that is long. Return whether anything was printed."""
    if shown is False or not seconds > LONG_SECONDS or sys.stderr is None:
        return False
    text = f"rdmcore: {what} will take about {_rough_duration(seconds)}"
    print(f"{text}; {advice}" if advice else text, file=sys.stderr, flush=True)
    return True


def cheaper(alternative: str, seconds: float) -> str:
    """Return the advice for `announce` that names a cheaper way."""
    return f"{alternative} would take about {_rough_duration(max(seconds, 1))}"


class Progress(AbstractContextManager["Progress"]):
    """Shows a bar once the work has taken a second.

    Args:
        total, unit: The amount of work, and what it is counted in.
        shown: True shows a bar, and False shows nothing. None shows a bar at a terminal, and
            elsewhere announces the work if it turns out to be long.
        what: The name of the work, or None if it has been announced already.
        even: Whether all units take about the same time. If not, the duration is predicted only
            once the work has lasted `LONG_SECONDS`.
    """

    def __init__(
        self,
        total: int,
        unit: str = "step",
        shown: bool | None = None,
        what: str | None = "this computation",
        even: bool = True,
    ) -> None:
        self._total = total
        self._timed_for = _TIMING_SECONDS if even else LONG_SECONDS
        self._has_bar = shown
        if shown is None and sys.stderr is not None:
            self._has_bar = sys.stderr.isatty()
        self._bar_options = {"desc": what, "total": total, "unit": unit, "leave": False}
        self._bar: tqdm | None = None
        self._to_announce = what if shown is None else None
        self._started = time.monotonic()
        self._first_report: tuple[float, int] | None = None

    def reach(self, finished: int) -> None:
        """Report how much of the total is finished."""
        if (check := _check.get()) is not None:
            check()
        elapsed = time.monotonic() - self._started
        if self._first_report is None:  # A resumed run does not begin at 0.
            self._first_report = (elapsed, finished)
        first_elapsed, first_finished = self._first_report
        if elapsed < _QUIET_SECONDS:
            return
        if self._has_bar:
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(initial=finished, **self._bar_options)
            self._bar.update(finished - self._bar.n)
        elif self._to_announce and elapsed > self._timed_for and finished > first_finished:
            pace = (elapsed - first_elapsed) / (finished - first_finished)
            if announce(self._to_announce, elapsed + pace * (self._total - finished)):
                self._to_announce = None

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
