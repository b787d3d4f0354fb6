"""The search for the shortest window that meets a tolerance."""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from rdmcore.base.resources import TooLargeError
from rdmcore.runs.job import Job
from rdmcore.runs.run import require_workspace
from rdmcore.runs.window_survey import Findings, Survey
from rdmcore.schemes.first_fit import NoPureFitError
from rdmcore.window.layout import Layout, checked_layout

T = TypeVar("T")

RUNGS_PER_DOUBLING = 3
_FIRST_GUESS = 2.0  # a.u. for the paper's molecules; the search goes both ways from it.
_RETRIES = 3


def _ladder(job: Job) -> list[Layout]:
    """Return windows of growing memory, up to the history's length or most of the run."""
    model, lags = job.model, job.settings.lags
    longest = max(1, model.drive.steps * 9 // 10) if job.history is None else len(job.history)
    filling = model.unknowns / max(model.observed, 1)  # Blocks for a square matrix.
    # A linear step costs the same at any delay, and more rows average rounding away. A pure one
    # costs more, and needs only enough equations to exclude a second solution.
    usual = math.ceil(2 * filling) if model.method == "pure" else max(32, math.ceil(3 * filling))
    usual = max(usual, 2)
    # Beyond this spacing the fastest coherence is aliased.
    widest = max(1.0, math.pi / max(np.ptp(model.evolution.angles), 1e-12))
    fixed = job.stride or (1 if lags == "paper" else None)

    layouts = {checked_layout(0, fixed, lags)}
    rungs = RUNGS_PER_DOUBLING * math.log2(longest)
    for span in [*np.geomspace(1, longest, math.ceil(rungs) + 1), *range(1, min(longest, 8))]:
        stride = fixed or max(1, int(min(span / usual, max(widest, span / (2 * usual)))))
        layout = checked_layout(max(int(span + 1e-6) // stride - 1, 0), stride, lags)
        layouts.add(layout)
    # A fit with no equation to spare can have several solutions, unless one Q is enough.
    needed = 1.25 * filling if model.method == "pure" else 0
    ladder = sorted(layouts, key=lambda layout: layout.span)
    return [layout for layout in ladder if not 1 < layout.blocks < needed] or ladder[-1:]


class Search:
    """Bisects the ladder, on the assumption that more memory does not hurt."""

    def __init__(self, job: Job, *, thorough: bool) -> None:
        self.job, self.ladder, self.survey = job, _ladder(job), Survey(job)
        self.findings: dict[int, Findings] = {}
        self._give_up_above = np.inf if thorough else job.settings.tolerance

    def passes(self, rung: int) -> bool:
        if rung not in self.findings:
            require_workspace(self.job.model, self.ladder[rung], self.job.settings)
            self.findings[rung] = self.survey(self.ladder[rung], self._give_up_above)
        return self.findings[rung].error <= self.job.settings.tolerance

    def shortest(self) -> int | None:
        model, top = self.job.model, len(self.ladder) - 1
        full = [
            rung
            for rung, layout in enumerate(self.ladder)
            if layout.blocks * model.observed >= model.unknowns
        ]
        if full:  # Refuse at once what no window of full rank could hold.
            require_workspace(model, self.ladder[full[0]], self.job.settings)
        if self.passes(0):  # Without interaction, one Q is enough.
            return 0
        spans = np.array([layout.span for layout in self.ladder])
        guess = int(np.searchsorted(spans, _FIRST_GUESS / model.drive.dt))
        failing, rung = 0, min(max(guess, full[0] + 3 if full else top), top)
        while not self.passes(rung):
            if rung == top:
                return None
            failing, rung = rung, min(rung + 4, top)
        while rung - failing > 1:
            middle = max((failing + rung) // 2, rung - 6)
            failing, rung = (failing, middle) if self.passes(middle) else (middle, rung)
        return rung

    def advice(self) -> str:
        job = self.job
        limit = "run" if job.history is None else "history"
        remedy = "a longer run" if job.history is None else "a longer history"
        remedy = f"{remedy} or a larger tolerance"
        if job.model.method != "pure":
            remedy = f'method="pure" if the state is pure, {remedy}'
        return (
            f"no window inside the {limit} is enough for a tolerance of "
            f"{job.settings.tolerance:.1e}, with {job.model.unknowns:,} unknowns and at most "
            f"{self.ladder[-1].span * job.model.drive.dt:.3g} a.u. of memory; use {remedy}"
        )


def _refuse_a_hopeless_window(job: Job, layout: Layout) -> None:
    """Refuse a window with too few equations, if none with enough could be held.

    Such a run takes an SVD of a huge matrix at each step, and hours to end in a warning.
    """
    model, rows = job.model, layout.blocks * job.model.observed
    if model.method == "pure" or math.isinf(job.settings.tolerance) or rows >= model.unknowns:
        return
    square = checked_layout(model.unknowns // max(model.observed, 1), 1, "aligned")
    try:
        require_workspace(model, square, job.settings)
    except TooLargeError as error:
        if model.has_memory():
            raise TooLargeError(
                f"{layout} give only {rows:,} equations, and {str(error).partition(';')[0]}; "
                'reduce the number of states, or use method="pure". tolerance=inf runs the short '
                "window all the same"
            ) from None


def with_enough_memory(job: Job, attempt: Callable[[Layout], tuple[T, str]]) -> tuple[T, str]:
    """Return what `attempt` gives for the job's window, with its warning.

    Where the window is to be chosen, a run's own error estimate is sharper than that of sampled
    windows. So an attempt that warns is repeated with more memory.
    """
    if job.layout is not None:
        _refuse_a_hopeless_window(job, job.layout)
        return attempt(job.layout)
    search = Search(job, thorough=False)
    top, found = len(search.ladder) - 1, search.shortest()
    rung = top if found is None else found
    for retry in itertools.count():
        try:
            outcome, warning = attempt(search.ladder[rung])
        except NoPureFitError:  # A short window has many wrong minima.
            if rung == top or retry == _RETRIES:
                raise
        else:
            if not warning or rung == top or retry == _RETRIES:
                break
        rung = min(rung + 1 + 2 * retry, top)
    if warning and rung == top:
        warning = f"{search.advice()}. With {search.ladder[top]}, {warning}"
    return outcome, warning
