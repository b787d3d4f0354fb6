"""The one loop that computes the points of a sweep, a training set or a score, and stores them."""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import ClassVar, Generic

from rdmcore.base import checks
from rdmcore.base.progress import Progress
from rdmcore.storage.locks import Owned, owned
from rdmcore.studies.executors import ExecutorLike, compute_points
from rdmcore.studies.fingerprint import Fingerprint
from rdmcore.studies.points import Computation, Outcome

# Saving takes this share of the time, as long as a finished point then waits only a few seconds.
_SAVING_SHARE = 0.02
_LONGEST_WAIT_SECONDS = 3.0
# A store so large that one save takes about as long as that wait gets at most this share.
_LARGEST_SAVING_SHARE = 0.25


class Study(ABC, Generic[Outcome]):
    """The points of a grid, and the way in which their outcomes are stored.

    Attributes:
        NAME, UNIT: What the progress bar calls the study, and one of its points.
        EVEN: Whether all points take about the same time.
        points: In the grid's order. An error stands for a point whose keywords were refused.
        fingerprint: Of all their inputs, in a study that keeps a store.
        threads_each: The most threads that a point uses.
    """

    NAME: ClassVar[str]
    UNIT: ClassVar[str]
    EVEN: ClassVar[bool] = True

    points: Sequence[Computation[Outcome] | Exception]
    fingerprint: Fingerprint
    threads_each = 1

    def require_same_inputs(self, place: str | Path, stored: Fingerprint) -> None:
        """Refuse the points that another study has stored."""
        if not self.fingerprint.matches(stored):
            raise ValueError(
                f"the store {place} was made with other inputs (system, field, grid or options); "
                "give another path, or delete it"
            )

    @abstractmethod
    def storing(
        self, path: Owned | None, overwrite: bool
    ) -> AbstractContextManager[Collection[int]]:
        """Begin to store, or take up the earlier work, and yield the finished points' indices.

        With `overwrite`, what is at `path` may be replaced. Leaving without an error completes it.
        """

    @abstractmethod
    def record(self, index: int, outcome: Outcome | Exception) -> None:
        """Take in the outcome of a point, or the error that it failed with."""

    def save(self) -> None:
        """Store the outcomes that `record` has only kept in memory."""


def run_study(
    study: Study[Outcome],
    path: str | Path | None,
    executor: ExecutorLike,
    progress: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Compute the points that the file at `path` lacks, and store them there."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a Dask client or an Executor, got {executor!r:.70}")
    progress = None if progress is None else checks.boolean("progress", progress)
    ownership = nullcontext() if path is None else owned(path)
    with ownership as ours, study.storing(ours, checks.boolean("overwrite", overwrite)) as finished:
        pending: dict[int, Computation[Outcome]] = {}
        for index, point in enumerate(study.points):
            if isinstance(point, Exception):
                study.record(index, point)
            elif index not in finished:
                pending[index] = point
        study.save()  # A file that cannot be written is found before any work is done.
        with (
            Progress(len(pending), study.UNIT, progress, study.NAME, study.EVEN) as bar,
            closing(compute_points(pending, executor, study.threads_each)) as outcomes,
        ):
            done = saved = 0
            next_save = 0.0
            try:
                for arrived in outcomes:
                    if arrived is not None:
                        study.record(*arrived)
                        done += 1
                        bar.reach(done)
                    if done > saved and time.monotonic() >= next_save:
                        next_save = _save(study)
                        saved = done
            finally:
                study.save()


def _save(study: Study[Outcome]) -> float:
    """Save, and return the earliest time at which to save again."""
    started = time.monotonic()
    study.save()
    seconds = time.monotonic() - started
    wait = min(seconds / _SAVING_SHARE, _LONGEST_WAIT_SECONDS)
    return started + max(wait, seconds / _LARGEST_SAVING_SHARE)
