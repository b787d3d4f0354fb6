"""Telling of long work on standard error: a bar at a terminal, and one line anywhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType
from typing import Any, Self

LONG_SECONDS = 30.0

_QUIET_SECONDS = 1.0
_SECONDS_TO_JUDGE = 3.0


_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` whenever this thread makes progress. Ctrl-C reaches only the main thread."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def _rounded(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"


def announce(what: str, seconds: float, *, shown: bool | None = None, advice: str = "") -> bool:
    """Say that `what` will take long, unless it will not or `shown` is False. Return if it did."""
    if shown is False or not seconds > LONG_SECONDS or sys.stderr is None:
        return False
    text = f"rdmcore: {what} will take about {_rounded(seconds)}"
    print(f"{text}; {advice}" if advice else text, file=sys.stderr, flush=True)
    return True


def cheaper(alternative: str, seconds: float) -> str:
    """Return the advice for `announce` that names a cheaper way."""
    return f"{alternative} would take about {_rounded(max(seconds, 1))}"


class Progress:
    """Shows a bar once the work has taken a second. `shown=None` means: at a terminal.

    Without a bar, work that turns out to be long is announced, unless `shown` is False or `what`
    is None, as it is for work that has been announced already. Work whose pace is not `even` is
    judged only once it has lasted long.
    """

    def __init__(
        self,
        total: int,
        unit: str = "step",
        shown: bool | None = None,
        what: str | None = "this computation",
        even: bool = True,
    ) -> None:
        self._judged_after = _SECONDS_TO_JUDGE if even else LONG_SECONDS
        self._total, self._unit, self._label = total, unit, what
        self._has_bar = bool(sys.stderr and sys.stderr.isatty()) if shown is None else shown
        self._to_announce = what if shown is None else None
        self._started = time.monotonic()
        self._first: tuple[float, int] | None = None
        self._bar: Any = None

    def reach(self, finished: int) -> None:
        """Report how much of the total is finished."""
        if (check := _check.get()) is not None:
            check()
        elapsed = time.monotonic() - self._started
        self._first = self._first or (elapsed, finished)  # A resumed run does not begin at 0.
        if elapsed < _QUIET_SECONDS:
            return
        if self._has_bar:
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(
                    desc=self._label,
                    total=self._total,
                    initial=finished,
                    unit=self._unit,
                    leave=False,
                )
            self._bar.update(finished - self._bar.n)
        elif self._to_announce and elapsed > self._judged_after and finished > self._first[1]:
            pace = (elapsed - self._first[0]) / (finished - self._first[1])
            if announce(self._to_announce, elapsed + pace * (self._total - finished)):
                self._to_announce = None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()
