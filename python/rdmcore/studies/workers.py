"""What the points of one study share in the process that computes them."""

import os
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeVar

from rdmcore.base.errors import recorded_warnings, warn

T = TypeVar("T")

# A point of a sweep shares four results, and some of the previous point's may still be in use.
_KEPT_RESULTS = 6
# A pool of processes cannot be told that a study has ended, so an idle worker forgets by itself.
_IDLE_SECONDS = 2.0


class SharedResults:
    """One study's recent results in one process. A copy that is sent elsewhere arrives empty."""

    def __init__(self, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self.stopped = threading.Event()
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()
        self._timer: threading.Timer | None = None
        live_results[self.token] = self

    def __reduce__(self) -> tuple[Callable[[str], "SharedResults"], tuple[str]]:
        return _results_in_this_process, (self.token,)

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the value of `key`. The first to ask builds it, while the others wait."""
        with self._lock:
            building, built = self._entries.setdefault(key, (threading.Lock(), []))
            self._entries.move_to_end(key)
            if len(self._entries) > _KEPT_RESULTS:
                self._entries.popitem(last=False)
        with building:
            if not built:
                built.append(build())
        value: T = built[0]
        return value

    def linger(self) -> None:
        """Stay alive for the next point: a timer holds a reference until it expires."""
        former, self._timer = self._timer, threading.Timer(_IDLE_SECONDS, self._expire)
        self._timer.daemon = True
        self._timer.start()
        if former is not None:
            former.cancel()

    def _expire(self) -> None:
        self._timer = None

    def stop(self) -> None:
        """End the points that are running in this process, and forget what they built."""
        self.stopped.set()
        with self._lock:
            self._entries.clear()


live_results: weakref.WeakValueDictionary[str, SharedResults] = weakref.WeakValueDictionary()
os.register_at_fork(after_in_child=live_results.clear)  # Another thread may have held a lock.


def _results_in_this_process(token: str) -> SharedResults:
    return live_results.get(token) or SharedResults(token)


@dataclass(frozen=True)
class PointContext:
    """What a point may ask of the process that computes it.

    Attributes:
        keys: A number for each name of `Point.shared`. Points with equal numbers share that result.
        progress: Whether the point's own work may show a bar.
    """

    results: SharedResults
    keys: Mapping[str, int]
    progress: bool | None = False

    def once(self, name: str, build: Callable[[], T]) -> T:
        """Return `build()`, or the result of that name which an earlier point has built."""

        def with_warnings() -> tuple[T, list[tuple[str, type[Warning]]]]:
            with recorded_warnings() as raised:
                return build(), raised

        value, raised = self.results.get((name, self.keys[name]), with_warnings)
        for message, category in raised:  # They hold for every point that uses the value.
            warn(message, category)
        return value

    def stop_if_asked(self, *_: object) -> None:
        """Raise `CancelledError` once the study is interrupted. It can serve as a core's report."""
        if self.results.stopped.is_set():
            raise CancelledError
