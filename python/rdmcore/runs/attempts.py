"""Running a plan: announcing a long wait, and trying again with a longer window if that helps."""

import math
from collections.abc import Callable
from typing import TypeVar

from rdmcore.base.errors import warn
from rdmcore.base.progress import LONG_SECONDS, announce, cheaper
from rdmcore.base.resources import TooLargeError, allocating
from rdmcore.runs.history import rounding_unit
from rdmcore.runs.options import METHODS
from rdmcore.runs.plan import Plan
from rdmcore.runs.run import Run
from rdmcore.runs.search import Search, candidate_windows, no_window_is_enough
from rdmcore.schemes.conventions import other_convention
from rdmcore.schemes.first_fit import NoPureFitError
from rdmcore.systems.run_checks import check_run
from rdmcore.systems.system import initial_or_ground
from rdmcore.window.layout import Layout, checked_layout

T = TypeVar("T")

_RETRIES = 3
# A history's misfit has a cause other than noise if it is this many times the declared noise.
_UNEXPECTED_MISFIT = 10
_ASSUMED_NOISE = 1e-10  # Allowed to any history, for the other program's own rounding.


def run_plan(
    plan: Plan, attempt: Callable[[Run], T], resumed: tuple[Layout, int] | None = None
) -> tuple[T, str]:
    """Return what `attempt` makes of a run of the plan, and that run's warning.

    A run's own error estimate is sharper than that of the search, which samples a few windows. So
    if the window is automatic, a run that warns is repeated under a new plan with a longer one.

    Args:
        resumed: The automatic window and the `retry` of a checkpoint, in place of a search.
    """
    options = plan.options
    model = plan.scheme.model
    start = None if model.initial is None else initial_or_ground(model.system, options.initial)
    check_run(model.system, start, model.drive)
    with allocating(f"a run of {plan.scheme.unknowns:,} unknowns", plan.memory_advice):
        if not options.automatic:
            _refuse_hopeless_window(plan)
            plan.require_room()
        quiet = options.progress is False or (resumed is None and announce_if_long(plan))
        plan, windows = _first_plan(plan, resumed, quiet)
        retry = 0 if resumed is None else resumed[1]
        while True:
            plan = plan.allowing_for_truncation()
            quiet = quiet or announce_if_long(plan)
            longer = [window for window in windows if window.span > plan.layout.span]
            is_last = not longer or retry == _RETRIES
            run = Run(plan, retry=retry, may_give_up=not is_last, announced=quiet)
            try:
                outcome = attempt(run)
            except NoPureFitError as error:  # A short window has many wrong minima.
                _blame_history(plan, error)
                if is_last or plan.scheme.history is not None:
                    raise
            else:
                warning, history_at_fault = _warning_of(run)
                if history_at_fault and not is_last:
                    retry = _RETRIES  # No window would help, so finish the run that gave up.
                    continue
                if warning and options.automatic and not longer and not history_at_fault:
                    warning = f"{no_window_is_enough(plan)}. With {plan.layout}, {warning}"
                if is_last or not warning:
                    return outcome, warning
            plan = plan.with_window(longer[min(2 * retry, len(longer) - 1)])
            retry += 1


def announce_if_long(plan: Plan) -> bool:
    """Say on standard error that a run will take long, and name a cheaper scheme. Return if so."""
    scheme = plan.scheme
    advice = ""
    if plan.seconds > LONG_SECONDS and scheme.alternative:
        (kind,) = METHODS[scheme.alternative]
        if not kind.why_inapplicable(scheme.model):
            seconds = plan.with_scheme(kind).seconds
            if seconds < plan.seconds / 2:
                condition = "" if scheme.history is None else ", if the state is pure,"
                advice = cheaper(f'method="{scheme.alternative}"{condition}', seconds)
    return announce(f"this run, with {scheme.unknowns:,} unknowns,", plan.seconds, advice=advice)


def _refuse_hopeless_window(plan: Plan) -> None:
    """Refuse a window with too few equations, if none with enough could be held.

    Such a run takes an SVD of a huge matrix at each step, and hours to end in a warning.
    """
    work = plan.work
    has_tolerance = math.isfinite(plan.options.largest_error)
    if not plan.scheme.alternative or not has_tolerance or work.equations >= work.unknowns:
        return
    shortest_enough = checked_layout(work.unknowns // max(work.observed, 1), 1, "aligned")
    try:
        plan.with_window(shortest_enough).require_room()
    except TooLargeError as error:
        if plan.scheme.model.has_memory():
            raise TooLargeError(
                f"{plan.layout} give only {work.equations:,} equations, and {error.need}",
                f'reduce the number of states, or use method="{plan.scheme.alternative}". '
                "tolerance=inf runs the short window all the same",
            ) from None


def _first_plan(
    plan: Plan, resumed: tuple[Layout, int] | None, announced: bool
) -> tuple[Plan, list[Layout]]:
    """Return the plan of the first attempt, and the windows that a retry may take."""
    if plan.provisional and resumed is None:
        search = Search(plan, announced=announced)
        found = search.best()
        return search.plan_of(len(search.windows) - 1 if found is None else found), search.windows
    plan.scheme.study_history(plan.execution, plan.options.progress)
    if resumed is not None:
        return plan.with_window(resumed[0]), candidate_windows(plan)
    # A history can show noise or empty sectors, and both change the cost.
    return plan if plan.scheme.history is None else plan.with_window(plan.layout), []


def _blame_history(plan: Plan, error: NoPureFitError) -> None:
    """Raise a more helpful error if the history is in another convention, or was rounded."""
    scheme = plan.scheme
    if scheme.history is None:
        return
    if cause := other_convention(scheme.model, scheme.history, plan.execution):
        raise NoPureFitError(f"no pure state fits the history as it is: {cause}") from None
    unit = rounding_unit(scheme.history)  # Rounding can keep the trace, and so pass its check.
    if unit > max(scheme.noise, error.misfit / 3):
        raise NoPureFitError(
            f"no pure state fits the history, which is rounded: give noise={unit:.0e}"
        ) from None


def _warning_of(run: Run) -> tuple[str, bool]:
    """Return a run's warning, and whether its cause is the history, which no window can mend."""
    scheme = run.scheme
    if scheme.host_windows and run.options.backend == "cuda":
        warn(
            f"{scheme.host_windows:,} windows ran on the CPU: a pure state's fit moved there, as "
            "noise makes it, and the GPU takes only those in which it has settled",
            UserWarning,
        )
    warning = run.warning()
    if scheme.history is None:
        return warning, False
    if warning and run.assessment.noise > _UNEXPECTED_MISFIT * max(scheme.noise, _ASSUMED_NOISE):
        cause = other_convention(scheme.model, scheme.history, run.plan.execution)
        if cause:
            return run.warning(cause), True
    return warning, run.assessment.has_rivals(run.options.largest_error)
