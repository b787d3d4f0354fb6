"""Running a job: saying what it will cost, and trying again with more memory where that helps."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from rdmcore.base.progress import LONG_SECONDS, announce, cheaper
from rdmcore.base.resources import TooLargeError, allocating
from rdmcore.runs.job import Job
from rdmcore.runs.run import Run
from rdmcore.runs.search import Search, ladder, no_window_is_enough
from rdmcore.schemes.first_fit import NoPureFitError
from rdmcore.schemes.selection import METHODS
from rdmcore.window.layout import Layout, checked_layout

T = TypeVar("T")

_RETRIES = 3


def announced(job: Job, layout: Layout | None = None) -> Job:
    """Say on standard error if the job will take long, with any scheme that would not."""
    if job.announced or job.options.progress is False:
        return job
    seconds, advice = job.seconds(layout), ""
    if seconds > LONG_SECONDS and (name := job.scheme.alternative):
        (kind,) = METHODS[name]
        other = job.using(kind)
        if not kind.objection(job.scheme.model) and other.seconds(layout) < seconds / 2:
            condition = "" if job.scheme.history is None else ", if the state is pure,"
            advice = cheaper(f'method="{name}"{condition}', other.seconds(layout))
    what = f"this run, with {job.scheme.unknowns:,} unknowns,"
    return replace(job, announced=announce(what, seconds, advice=advice))


def _refuse_a_hopeless_window(job: Job, layout: Layout) -> None:
    """Refuse a window with too few equations, if none with enough could be held.

    Such a run takes an SVD of a huge matrix at each step, and hours to end in a warning.
    """
    scheme, observed = job.scheme, job.scheme.model.observed
    rows = layout.blocks * observed
    if not scheme.alternative or math.isinf(job.options.largest_error) or rows >= scheme.unknowns:
        return
    try:
        job.require_room(checked_layout(scheme.unknowns // max(observed, 1), 1, "aligned"))
    except TooLargeError as error:
        if scheme.model.has_memory():
            raise TooLargeError(
                f"{layout} give only {rows:,} equations, and {error.need}",
                f'reduce the number of states, or use method="{scheme.alternative}". '
                "tolerance=inf runs the short window all the same",
            ) from None


def with_enough_memory(
    job: Job, attempt: Callable[[Run], T], resumed: tuple[Layout, int] | None = None
) -> tuple[T, str]:
    """Return what `attempt` makes of a run of the job, and that run's warning.

    Where the window is to be chosen, a run's own error estimate is sharper than that of sampled
    windows. So a run that warns is repeated with more memory.

    Args:
        resumed: The window and the `retry` of an attempt to begin with, in place of a search.
    """
    with allocating(f"a run of {job.scheme.unknowns:,} unknowns", job.advice):
        if job.options.automatic:
            return _retried(job, attempt, resumed)
        _refuse_a_hopeless_window(job, job.options.layout)
        job.require_room(job.options.layout)
        run = Run(announced(job), job.options.layout)
        return attempt(run), run.warning()


def _retried(
    job: Job, attempt: Callable[[Run], T], resumed: tuple[Layout, int] | None
) -> tuple[T, str]:
    if resumed is None:
        job = announced(job)
        search = Search(job, thorough=False)
        found, retry = search.best(), 0
        rungs, layout = search.ladder, search.ladder[-1 if found is None else found]
        del search  # It may hold many blocks.
    else:
        job.scheme.study_history(job.execution, job.options.progress)
        rungs, (layout, retry) = ladder(job), resumed
    while True:
        job, longer = announced(job, layout), [rung for rung in rungs if rung.span > layout.span]
        is_last = not longer or retry == _RETRIES
        run = Run(job, layout, retry, may_give_up=not is_last)
        try:
            outcome, warning = attempt(run), run.warning()
        except NoPureFitError:  # A short window has many wrong minima.
            if is_last or job.scheme.history is not None:
                raise
        else:
            if warning and not longer:
                warning = f"{no_window_is_enough(job, layout)}. With {layout}, {warning}"
            if is_last or not warning:
                return outcome, warning
        layout, retry = longer[min(2 * retry, len(longer) - 1)], retry + 1
