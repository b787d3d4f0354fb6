"""Computing points on local threads, any executor, or Dask."""

import copy
import pickle
import queue
import warnings
from collections.abc import Callable, Generator, Hashable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, TypeAlias

from rdmcore.backends.devices import own_device
from rdmcore.base.progress import checking
from rdmcore.base.resources import single_threaded_blas, thread_count
from rdmcore.runs.options import Options
from rdmcore.studies.points import Computation, Outcome
from rdmcore.studies.state_choice import StateChoice
from rdmcore.studies.workers import PointContext, SharedResults

if TYPE_CHECKING:
    from distributed import Client

ExecutorLike: TypeAlias = "Executor | Client | None"

# What `submit` raises for a point that cannot be pickled, or for a pool that has lost a process.
_SUBMIT_ERRORS = (TypeError, ValueError, AttributeError, pickle.PickleError, BrokenExecutor)
# While no point finishes, the caller gets a turn this often.
_WAIT_SECONDS = 0.5


def _is_small(value: object) -> bool:
    return value is None or isinstance(value, str | int | float)


def _sharing_keys(point: Computation[Outcome], seen: dict[Hashable, int]) -> dict[str, int]:
    """Number a point's shared results. Numbers and text agree by value, all else by identity."""
    keys = {}
    for name, inputs in point.shared().items():
        identity = tuple((type(x), x) if _is_small(x) else id(x) for x in inputs)
        keys[name] = seen.setdefault(identity, len(seen))
    return keys


def _replace_large(value: Any, replacement: Callable[[object], object]) -> Any:
    """Return a copy of a point in which each system, drive or array has been replaced."""
    if _is_small(value):
        return value
    if not isinstance(value, Computation | StateChoice | Options):
        return replacement(value)
    changed = copy.copy(value)
    for name, member in vars(value).items():
        object.__setattr__(changed, name, _replace_large(member, replacement))
    return changed


def _compute_on_worker(
    outline: Computation[Outcome],
    keys: dict[str, int],
    lingers: bool,
    results: SharedResults,
    *large: object,
) -> Outcome:
    """Put the large members back into a point, and compute it, on a GPU of its own if any."""
    members = iter(large)
    point: Computation[Outcome] = _replace_large(outline, lambda _: next(members))
    context = PointContext(results, keys)
    try:
        with single_threaded_blas(), own_device(), checking(context.stop_if_asked):
            return point.compute(context)
    finally:
        if lingers:
            results.linger()


def _split(point: Computation[Outcome]) -> tuple[Computation[Outcome], list[object]]:
    """Return a point with `...` in place of its large members, and those members."""
    large: list[object] = []

    def take_out(member: object) -> object:
        large.append(member)
        return ...

    return _replace_large(point, take_out), large


def _unpickled(data: bytes) -> object:
    """A worker imports rdmcore to receive this function, and not in several threads at once."""
    return pickle.loads(data)


def _send_once(client: "Client", copies: dict[int, Any], value: object) -> object:
    """Return the task that holds an object on a Dask cluster. Each worker fetches it once.

    Unlike scattered data, a task needs no worker yet, and outlives the worker that held it. When
    its future is released, or its client dies, all workers drop their copies.
    """
    from distributed.protocol.pickle import dumps

    if id(value) not in copies:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            copies[id(value)] = client.submit(_unpickled, dumps(value), pure=False)
    return copies[id(value)]


def compute_points(
    points: Mapping[int, Computation[Outcome]], executor: ExecutorLike = None, threads_each: int = 1
) -> Generator[tuple[int, Outcome | Exception] | None, None, None]:
    """Yield the index and the outcome of each point, in the order in which they finish.

    A point that raises an error, or that its executor loses, yields that error. Points that share
    a result start one after the other, and an object that several hold reaches each Dask worker
    once. Closing the generator cancels what is left, and workers then forget what they built.

    While no point finishes it yields None now and then, so that the caller can save.

    Args:
        executor: By default local threads, one for every `threads_each` cores.
    """
    seen: dict[Hashable, int] = {}
    keys = {index: _sharing_keys(point, seen) for index, point in points.items()}
    results = SharedResults()
    futures: dict[Future[Outcome], int] = {}
    finished: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    copies: dict[int, Any] = {}
    client: Any = executor if hasattr(executor, "get_executor") else None
    with ExitStack() as stack:
        pool: Any = executor if client is None else client.get_executor(pure=False)
        if pool is None:  # The core releases the GIL, so threads need no copies and no fork.
            workers = max(1, thread_count(None) // threads_each)
            pool = stack.enter_context(ThreadPoolExecutor(workers))
        lingers = client is None and not isinstance(pool, ThreadPoolExecutor)
        stack.callback(lambda: [task.release() for task in copies.values()])
        stack.callback(results.stop)
        stack.callback(lambda: [future.cancel() for future in futures])

        for index in sorted(points, key=lambda index: list(keys[index].values())):
            outline, large = _split(points[index])
            sent = [results, *large]
            try:
                if client is not None:
                    sent = [_send_once(client, copies, value) for value in sent]
                future = pool.submit(_compute_on_worker, outline, keys[index], lingers, *sent)
            except _SUBMIT_ERRORS as error:
                yield index, error
            else:
                futures[future] = index
                future.add_done_callback(finished.put)
        while futures:
            try:
                future = finished.get(timeout=_WAIT_SECONDS)
            except queue.Empty:
                yield None
            else:
                yield futures.pop(future), _outcome_of(future)


def _outcome_of(future: Future[Outcome]) -> Outcome | Exception:
    try:
        return future.result()
    except Exception as error:
        return error
