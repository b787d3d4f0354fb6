"""Running a job: saying what it will cost, and trying again with more memory where that helps."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from rdmcore.base.errors import warn
from rdmcore.base.progress import LONG_SECONDS, announce, cheaper
from rdmcore.base.resources import TooLargeError, allocating
from rdmcore.runs.history import rounding_of
from rdmcore.runs.job import Job
from rdmcore.runs.run import Run
from rdmcore.runs.search import Search, ladder, no_window_is_enough
from rdmcore.schemes.conventions import other_convention
from rdmcore.schemes.first_fit import NoPureFitError
from rdmcore.schemes.methods import METHODS
from rdmcore.systems.reduction_record import warn_outside_reduction
from rdmcore.systems.system import initial_or_ground
from rdmcore.window.layout import Layout, checked_layout

T = TypeVar("T")

_RETRIES = 3
_UNEXPECTED = 10  # A misfit so far above the declared noise has another cause.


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
    model, initial = job.scheme.model, job.options.initial
    start = None if model.initial is None else initial_or_ground(model.system, initial)
    warn_outside_reduction(model.system.reduction, model.drive, start)
    with allocating(f"a run of {job.scheme.unknowns:,} unknowns", job.advice):
        if job.options.automatic:
            return _retried(job, attempt, resumed)
        _refuse_a_hopeless_window(job, job.options.layout)
        job.require_room(job.options.layout)
        outcome, warning, _ = _attempted(Run(announced(job), job.options.layout), attempt)
        return outcome, warning


def _attempted(run: Run, attempt: Callable[[Run], T]) -> tuple[T, str, bool]:
    """Return the outcome, its warning, and whether no other window could mend that."""
    scheme, execution = run.scheme, run.job.execution
    try:
        outcome = attempt(run)
    except NoPureFitError as error:
        if scheme.history is None:
            raise
        if cause := other_convention(scheme.model, scheme.history, execution):
            raise NoPureFitError(f"no pure state fits the history as it is: {cause}") from None
        # Rounding need not show in the trace, so such a history has passed its check.
        if (unit := rounding_of(scheme.history)) > max(scheme.noise, error.misfit / 3):
            raise NoPureFitError(
                f"no pure state fits the history, which is rounded: give noise={unit:.0e}"
            ) from None
        raise
    if scheme.host_windows and run.options.backend == "cuda":
        warn(
            f"{scheme.host_windows:,} windows ran on the CPU: a pure state's fit moved there, as "
            "noise makes it, and the GPU takes only those in which it has settled",
            UserWarning,
        )
    warning, misfit = run.warning(), run.assessment.noise
    if warning and scheme.history is not None and misfit > _UNEXPECTED * max(scheme.noise, 1e-10):
        cause = other_convention(scheme.model, scheme.history, execution)
        if cause:
            return outcome, run.warning(cause), True
    return outcome, warning, scheme.history is not None and run.has_rivals()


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
            outcome, warning, is_final = _attempted(run, attempt)
        except NoPureFitError:  # A short window has many wrong minima.
            if is_last or job.scheme.history is not None:
                raise
        else:
            if is_final and run.may_give_up:  # It stopped early, and is to be finished.
                retry = _RETRIES
                continue
            if warning and not longer and not is_final:
                warning = f"{no_window_is_enough(job, layout)}. With {layout}, {warning}"
            if is_last or not warning:
                return outcome, warning
        layout, retry = longer[min(2 * retry, len(longer) - 1)], retry + 1
