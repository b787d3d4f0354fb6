"""The one loop that computes the points of a sweep or of a training set, and stores them."""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import ClassVar, Generic

from rdmcore.base import checks
from rdmcore.base.progress import Progress
from rdmcore.base.types import Array
from rdmcore.storage.locks import Owned, owned
from rdmcore.studies.executors import ExecutorLike, compute_points, require_executor
from rdmcore.studies.fingerprint import Fingerprint
from rdmcore.studies.points import Outcome, Point

# Saving takes this share of the time, as long as a finished point then waits only a few seconds.
_SAVING_SHARE = 0.02
_LONGEST_WAIT_SECONDS = 3.0
# A store so large that one save takes about as long as that wait gets at most this share.
_LARGEST_SAVING_SHARE = 0.25


class Study(ABC, Generic[Outcome]):
    """The points of a grid, and the way in which their outcomes are stored.

    Attributes:
        NAME, UNIT: What the progress bar calls the study, and one of its points.
        coords: The values along each axis.
        points: In the grid's order. An error stands for a point whose keywords were refused.
        fingerprint: Of all their inputs.
        replaces_other_work: Whether the stored points of other inputs are discarded, or refused.
        threads_each: The most threads that a point uses.
    """

    NAME: ClassVar[str]
    UNIT: ClassVar[str]

    coords: dict[str, Array]
    points: Sequence[Point[Outcome] | Exception]
    fingerprint: Fingerprint
    replaces_other_work = False
    threads_each = 1

    @abstractmethod
    def earlier_work(self, path: Owned) -> tuple[str | Path, Fingerprint] | None:
        """Return where an earlier call kept its points, and their fingerprint, if it kept any."""

    @abstractmethod
    def storing(
        self, path: Owned | None, resuming: bool
    ) -> AbstractContextManager[Collection[int]]:
        """Begin to store, or take up the earlier work, and yield the finished points' indices.

        Leaving without an error completes the file.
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
) -> None:
    """Compute the points that the file at `path` lacks, and store them there."""
    require_executor(executor)
    progress = None if progress is None else checks.boolean("progress", progress)
    with (
        nullcontext() if path is None else owned(path) as ours,
        study.storing(ours, _can_resume(study, ours)) as finished,
    ):
        pending: dict[int, Point[Outcome]] = {}
        for index, point in enumerate(study.points):
            if isinstance(point, Exception):
                study.record(index, point)
            elif index not in finished:
                pending[index] = point
        study.save()  # A file that cannot be written is found before any work is done.
        with (
            Progress(len(pending), study.UNIT, progress, what=study.NAME) as bar,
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


def _can_resume(study: Study[Outcome], path: Owned | None) -> bool:
    """Tell whether points of this study are stored, and refuse those of another."""
    earlier = None if path is None else study.earlier_work(path)
    if earlier is None:
        return False
    place, fingerprint = earlier
    is_same = study.fingerprint.matches(fingerprint)
    if not is_same and not study.replaces_other_work:
        raise ValueError(
            f"the store {place} was made with other inputs (system, field, grid or options); give "
            "another path, or delete it"
        )
    return is_same


def _save(study: Study[Outcome]) -> float:
    """Save, and return the earliest time at which to save again."""
    started = time.monotonic()
    study.save()
    seconds = time.monotonic() - started
    wait = min(seconds / _SAVING_SHARE, _LONGEST_WAIT_SECONDS)
    return started + max(wait, seconds / _LARGEST_SAVING_SHARE)
