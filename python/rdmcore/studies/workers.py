"""What the points of one study have in common on the worker that runs them."""

import os
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeVar

from rdmcore.backends.devices import own_device
from rdmcore.base.errors import recorded, warn
from rdmcore.base.progress import checking
from rdmcore.base.resources import single_threaded_blas

T = TypeVar("T")

_KEPT = 6
# A pool of processes cannot be told that a study has ended, so an idle worker forgets by itself.
_IDLE_SECONDS = 2.0


class Cache:
    """One study's recent results in one process. A copy that is sent elsewhere arrives empty."""

    def __init__(self, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self.stopped = threading.Event()
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()
        self._timer: threading.Timer | None = None
        caches[self.token] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _cache_here, (self.token,)

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the value of `key`. The first to ask builds it, while the others wait."""
        with self._lock:
            building, built = self._entries.setdefault(key, (threading.Lock(), []))
            self._entries.move_to_end(key)
            if len(self._entries) > _KEPT:
                self._entries.popitem(last=False)
        with building:
            if not built:
                built.append(build())
        value: T = built[0]
        return value

    def linger(self) -> None:
        """Stay alive a little longer, for the next point."""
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


caches: weakref.WeakValueDictionary[str, Cache] = weakref.WeakValueDictionary()
os.register_at_fork(after_in_child=caches.clear)  # Another thread may have held a lock.


def _cache_here(token: str) -> Cache:
    return caches.get(token) or Cache(token)


@dataclass(frozen=True)
class Worker:
    """What a function that runs one point may ask of the process that it runs in."""

    cache: Cache
    identities: dict[str, int]

    def once(self, what: str, names: Iterable[str], build: Callable[[], T]) -> T:
        """Return `build()`, which points share if they agree in the arguments `names`."""

        def with_warnings() -> tuple[T, list[tuple[str, type[Warning]]]]:
            with recorded() as raised:
                return build(), raised

        value, raised = self.cache.get((what, *map(self.identities.get, names)), with_warnings)
        for message, category in raised:  # They hold for every point that uses the value.
            warn(message, category)
        return value

    def stop_if_asked(self, *_: object) -> None:
        """Raise `CancelledError` once the study is interrupted. It can serve as a core's report."""
        if self.cache.stopped.is_set():
            raise CancelledError


@dataclass(frozen=True)
class Task:
    """One point. Its large arguments travel apart from it, and `large` has their names."""

    function: Callable[[dict[str, Any], Worker], Any]
    small: dict[str, Any]
    large: tuple[str, ...]
    identities: dict[str, int]
    lingers: bool


def run_task(task: Task, cache: Cache, *large: Any) -> Any:
    """Run one point on this worker, which takes a GPU of its own if the point uses one."""
    arguments = task.small | dict(zip(task.large, large, strict=True))
    worker = Worker(cache, task.identities)
    try:
        with single_threaded_blas(), own_device(), checking(worker.stop_if_asked):
            return task.function(arguments, worker)
    finally:
        if task.lingers:
            cache.linger()
