"""One call of a function for each point, on local threads, any executor, or Dask."""

import pickle
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from typing import Any, TypeVar

from rdmcore.base.resources import thread_count
from rdmcore.studies.workers import Cache, Task, Worker, run_task

T = TypeVar("T")


def _is_small(value: object) -> bool:
    return value is None or isinstance(value, str | int | float)


def _identities(points: Sequence[Mapping[str, Any]]) -> list[dict[str, int]]:
    """Number the arguments: equal numbers and text share a number, as does one object."""
    seen: dict[Any, int] = {}
    return [
        {
            name: seen.setdefault(
                (type(value), value) if _is_small(value) else id(value), len(seen)
            )
            for name, value in point.items()
        }
        for point in points
    ]


def _unpickled(data: bytes) -> Any:
    """A worker imports rdmcore to receive this function, and not in several threads at once."""
    return pickle.loads(data)


class _DaskCopies:
    """Sends each object once, as a task of its own, which each worker fetches once.

    Unlike scattered data, a task needs no worker yet, and outlives the worker that held it. When
    its future is released, or its client dies, all workers drop their copies.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._futures: dict[int, Any] = {}

    def __call__(self, value: object) -> Any:
        from distributed.protocol.pickle import dumps

        if id(value) not in self._futures:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                data = dumps(value)
                self._futures[id(value)] = self._client.submit(_unpickled, data, pure=False)
        return self._futures[id(value)]

    def release(self) -> None:
        while self._futures:
            self._futures.popitem()[1].release()


def require_executor(executor: Any) -> None:
    """Refuse what is neither None, a Dask client nor an executor."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a Dask client or an Executor, got {executor!r:.70}")


def map_points(
    function: Callable[[dict[str, Any], Worker], T],
    points: Sequence[Mapping[str, Any]],
    executor: Any = None,
    *,
    together: Sequence[str] = (),
) -> Generator[tuple[int, T | Exception], None, None]:
    """Yield `(index, function(points[index], worker))` in the order in which they finish.

    A point that raises an error, or that its executor loses, yields that error. Closing the
    generator cancels what is left, and workers then forget what they built. BLAS has one thread.

    Args:
        function: It must be importable, since other processes receive it by name.
        points: Arguments by name. An object that several share reaches each Dask worker once.
        executor: A Dask client or a `concurrent.futures` executor. By default, local threads: one
            for each core, or for as many cores as a point's argument `threads` says.
        together: Names of arguments. Points that agree in them follow each other, so that
            `Worker.once` builds little.
    """
    require_executor(executor)
    identities, cache = _identities(points), Cache()
    futures: dict[Future[T], int] = {}
    with ExitStack() as stack:
        sent: Callable[[Any], Any] = lambda value: value  # noqa: E731
        lingers = False
        if executor is None:  # The core releases the GIL, so threads need no copies and no fork.
            asked = [point.get("threads") for point in points]
            each = max([1, *(threads for threads in asked if isinstance(threads, int))])
            executor = stack.enter_context(ThreadPoolExecutor(max(1, thread_count(None) // each)))
        elif hasattr(executor, "get_executor"):
            sent = copies = _DaskCopies(executor)
            stack.callback(copies.release)
            executor = executor.get_executor(pure=False)
        else:
            lingers = not isinstance(executor, ThreadPoolExecutor)
        stack.callback(cache.stop)
        stack.callback(lambda: [future.cancel() for future in futures])

        keys = [[identity.get(name, -1) for name in together] for identity in identities]
        for index in sorted(range(len(points)), key=keys.__getitem__):
            small = {name: value for name, value in points[index].items() if _is_small(value)}
            large = {name: value for name, value in points[index].items() if name not in small}
            task = Task(function, small, tuple(large), identities[index], lingers)
            try:
                futures[executor.submit(run_task, task, *map(sent, (cache, *large.values())))] = (
                    index
                )
            except (
                TypeError,
                ValueError,
                AttributeError,
                pickle.PickleError,
                BrokenExecutor,
            ) as error:
                yield index, error
        for future in as_completed(futures):
            outcome: T | Exception
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures.pop(future), outcome
