"""The search for the shortest window that meets a tolerance."""

import math
from contextlib import suppress

import numpy as np

from rdmcore.backends.cpu import CpuBackend
from rdmcore.base.execution import Execution
from rdmcore.base.progress import Progress
from rdmcore.base.resources import TooLargeError
from rdmcore.runs.job import Job
from rdmcore.schemes.survey import Findings, Survey
from rdmcore.window.layout import Layout, checked_layout

RUNGS_PER_DOUBLING = 3

_FIRST_GUESS = 2.0  # a.u. for the paper's molecules; the search goes both ways from it.
_USUAL_SURVEYS = 8
# In so large a run, the cost of a window counts beside its length. The time is that on a standard
# core, so that every machine chooses the same window.
_COSTLY_UNKNOWNS, _COSTLY_SECONDS, _STANDARD_CORE = 100, 1.0, Execution(1, "avx2")
_FEWEST_LANES = 4
# Beyond this, rounding moves a pure fit enough to need a new linearisation, or even an SVD.
_CHEAP_CONDITION = 1e7


def ladder(job: Job) -> list[Layout]:
    """Return windows of growing memory, up to the history's length or most of the run."""
    scheme, lags, longest = job.scheme, job.options.lags, job.longest_span
    observed = max(scheme.model.observed, 1)
    filling = scheme.unknowns / observed  # Blocks for a square matrix.
    # A step costs the same at any delay, and more rows average rounding away.
    usual = max(32, math.ceil(3 * filling))
    # Beyond this spacing the fastest coherence is aliased.
    widest = max(1.0, math.pi / max(np.ptp(scheme.model.evolution.angles), 1e-12))
    fixed = job.options.stride or (1 if lags == "paper" else None)
    costly = scheme.unknowns >= _COSTLY_UNKNOWNS

    layouts = {checked_layout(0, fixed, lags)}
    rungs = RUNGS_PER_DOUBLING * math.log2(longest)
    for span in [*np.geomspace(1, longest, math.ceil(rungs) + 1), *range(1, min(longest, 8))]:
        stride = int(min(span / usual, max(widest, span / (2 * usual))))
        if costly:  # Only lanes share the fits between cores, so rows to spare go to more lanes.
            stride = max(stride, int(min(_FEWEST_LANES, widest, span / (2 * filling))))
        stride = fixed or max(stride, 1)
        layouts.add(checked_layout(max(int(span + 1e-6) // stride - 1, 0), stride, lags))
    ordered = sorted(layouts, key=lambda layout: (layout.span, layout.stride))
    # A fit with no equation to spare can have several solutions, unless one Q is enough.
    needed = scheme.equations_wanted / observed
    return [layout for layout in ordered[:-1] if not 1 < layout.blocks < needed] + ordered[-1:]


class Search:
    """Bisects the ladder, on the assumption that more memory does not hurt."""

    def __init__(self, job: Job, *, thorough: bool) -> None:
        job.scheme.study_history(job.execution, job.options.progress)
        self.job, self.ladder, self.survey = job, ladder(job), Survey(job.scheme, job.execution)
        self.findings: dict[int, Findings] = {}
        self._passed: dict[int, bool] = {}
        self._give_up_above = np.inf if thorough else job.options.largest_error
        what = None if job.announced else "the choice of memory"
        self._bar = Progress(_USUAL_SURVEYS, "window", job.options.progress, what, even=False)

    def passes(self, rung: int) -> bool:
        """Tell whether a window is predicted to meet the tolerance, and to have only one fit."""
        if rung not in self.findings:
            layout = self.ladder[rung]
            self.job.require_room(layout)
            found = self.findings[rung] = self.survey(layout, self._give_up_above)
            accurate = found.error <= self.job.options.largest_error
            self._passed[rung] = accurate and self.survey.determines_the_state(layout)
            self._bar.reach(min(len(self.findings), _USUAL_SURVEYS - 1))
        return self._passed[rung]

    def best(self) -> int | None:
        """Return the shortest rung that passes, or a slightly longer one that costs far less."""
        with self._bar:
            rung = self._shortest()
            if not rung or not self._is_costly(rung):
                return rung
            laned = [each for each in range(rung, len(self.ladder)) if self._has_lanes(each)]
            with_lanes = []
            with suppress(TooLargeError):  # The shortest is slower, and may be all that fits.
                for longer in filter(self.passes, laned[: RUNGS_PER_DOUBLING + 1]):
                    if self._needs_no_svd(longer):
                        return longer
                    with_lanes.append(longer)
            return with_lanes[0] if with_lanes else rung

    def _is_costly(self, rung: int) -> bool:
        work = self.job.scheme.work(self.ladder[rung])
        slow = CpuBackend().seconds(work, _STANDARD_CORE) > _COSTLY_SECONDS
        return slow and work.unknowns >= _COSTLY_UNKNOWNS

    def _has_lanes(self, rung: int) -> bool:
        return self.ladder[rung].stride > 1 or self.ladder[-1].stride == 1

    def _needs_no_svd(self, rung: int) -> bool:
        """A linear scheme takes one SVD for all windows in a constant field, which is no cost."""
        scheme, found = self.job.scheme, self.findings[rung]
        cheap = found.rank == scheme.unknowns and found.condition < _CHEAP_CONDITION
        return cheap or not scheme.jacobians

    def _shortest(self) -> int | None:
        scheme, top = self.job.scheme, len(self.ladder) - 1
        full = [
            rung
            for rung, layout in enumerate(self.ladder)
            if layout.blocks * scheme.model.observed >= scheme.unknowns
        ]
        if full:  # Refuse at once what no window of full rank could hold.
            self.job.require_room(self.ladder[full[0]])
        if self.passes(0):  # Without interaction, one Q is enough.
            return 0
        spans = np.array([layout.span for layout in self.ladder])
        guess = int(np.searchsorted(spans, _FIRST_GUESS / self.job.options.dt))
        failing, rung = 0, min(max(guess, full[0] + 3 if full else top), top)
        while not self.passes(rung):
            if rung == top:
                return None
            failing, rung = rung, min(rung + 4, top)
        while rung - failing > 1:
            middle = max((failing + rung) // 2, rung - 6)
            failing, rung = (failing, middle) if self.passes(middle) else (middle, rung)
        return rung


def no_window_is_enough(job: Job, longest: Layout) -> str:
    """Return the advice for a job whose longest window fails."""
    limit = "run" if job.scheme.history is None else "history"
    remedy = f"a longer {limit} or a larger tolerance"
    if job.scheme.alternative:
        remedy = f'method="{job.scheme.alternative}" if the state is pure, {remedy}'
    return (
        f"no window inside the {limit} is enough for a tolerance of "
        f"{job.options.largest_error:.1e}, with {job.scheme.unknowns:,} unknowns and at most "
        f"{longest.span * job.options.dt:.3g} a.u. of memory; use {remedy}"
    )
