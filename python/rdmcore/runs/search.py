"""The search for the shortest window that meets a tolerance.

Nothing here reads a predicted time, so neither the machine nor a kernel's tuning moves the choice.
"""

import math
from contextlib import suppress

import numpy as np

from rdmcore.backends.backend import Work
from rdmcore.base.progress import Progress
from rdmcore.base.resources import TooLargeError
from rdmcore.runs.plan import Plan
from rdmcore.schemes.survey import Findings, Survey
from rdmcore.window.layout import Layout, checked_layout

WINDOWS_PER_DOUBLING = 3

_FIRST_GUESS = 2.0  # The memory of the paper's molecules, in a.u. The search goes both ways.
_USUAL_SURVEYS = 8  # The length of the progress bar.
# Above both of these, a slightly longer window is preferred if its lanes can run in parallel.
_COSTLY_UNKNOWNS = 100
_COSTLY_OPERATIONS = 2e10
_FEWEST_LANES = 4
# Beyond this, rounding moves a pure fit enough to need a new linearisation, or even an SVD.
_CHEAP_CONDITION = 1e7
_SMALLEST_ANGLE = 1e-12  # Keeps a spectrum without width from dividing by zero.


def nominal_operations(work: Work) -> float:
    """Return the size of a run, by a count that is part of the rule for choosing a window.

    It predicts no time. Its weights are fixed, since changing one changes published results.
    """
    layout = work.layout
    size = work.unknowns
    rows = work.equations
    if rows < size:  # Each window takes an SVD.
        factor = update = 42 * rows**2 * size
    else:
        factor = 2 * rows * size**2
        levels = [level for level in range(5) if layout.aligned and 2**level <= layout.blocks / 4]
        folded = min(size / 3 / 2**level + work.observed * (level + 2) for level in levels or [0])
        update = 2 * size**2 * (folded + 60)
    block = 12 * work.observables * work.n_states ** (2 if work.jacobians else 3)
    fit = 32 * size * (size + 5 * work.observables)
    count = factor + 8 * work.n_states**3 * work.driven_steps + 2e4 * (work.driven + work.steady)
    count += work.moving * 2 * (factor + layout.blocks * block)
    if work.driven or work.jacobians:
        count += work.sliding * (block + update + 4 * fit)
        count += layout.span * block + min(layout.stride, work.sliding) * factor
    return float(count if work.jacobians else count + work.steady * fit)


def candidate_windows(plan: Plan) -> list[Layout]:
    """Return windows of growing memory, up to the history's length or most of the run."""
    scheme = plan.scheme
    longest = scheme.longest_span
    observed = max(scheme.model.observed, 1)
    square_blocks = scheme.unknowns / observed
    # A step costs the same at any delay, and more rows average rounding away.
    usual_blocks = max(32, math.ceil(3 * square_blocks))
    # Beyond this stride the fastest coherence is aliased.
    widest = max(1.0, math.pi / max(np.ptp(scheme.model.evolution.angles), _SMALLEST_ANGLE))
    fixed_stride = plan.options.stride or (1 if plan.options.lags == "paper" else None)

    layouts = {checked_layout(0, fixed_stride, plan.options.lags)}
    count = math.ceil(WINDOWS_PER_DOUBLING * math.log2(longest)) + 1
    for span in [*np.geomspace(1, longest, count), *range(1, min(longest, 8))]:
        stride = int(min(span / usual_blocks, max(widest, span / (2 * usual_blocks))))
        if scheme.unknowns >= _COSTLY_UNKNOWNS:  # Spare rows are traded for parallel lanes.
            stride = max(stride, int(min(_FEWEST_LANES, widest, span / (2 * square_blocks))))
        stride = fixed_stride or max(stride, 1)
        whole_span = int(span + 1e-6)  # geomspace can fall just short of an integer.
        layouts.add(checked_layout(max(whole_span // stride - 1, 0), stride, plan.options.lags))
    *shorter, last = sorted(layouts, key=lambda layout: (layout.span, layout.stride))
    # A fit with no equation to spare can have several solutions, unless one Q is enough.
    needed = scheme.equations_wanted / observed
    return [layout for layout in shorter if not 1 < layout.blocks < needed] + [last]


class Search:
    """Bisects the candidate windows, on the assumption that more memory does not hurt.

    Attributes:
        findings: What the survey found, by the index in `windows`.
    """

    def __init__(self, plan: Plan, *, thorough: bool = False, announced: bool = False) -> None:
        plan.scheme.study_history(plan.execution, plan.options.progress)
        self.windows = candidate_windows(plan)
        self.findings: dict[int, Findings] = {}
        self._provisional = plan
        self._scheme = plan.scheme
        self._survey = Survey(plan.scheme, plan.execution)
        self._plans: dict[int, Plan] = {}
        self._passed: dict[int, bool] = {}
        self._tolerance = plan.options.largest_error
        self._give_up_above = np.inf if thorough else self._tolerance
        what = None if announced else "the choice of memory"
        self._bar = Progress(_USUAL_SURVEYS, "window", plan.options.progress, what, even=False)

    def plan_of(self, index: int) -> Plan:
        """Return the plan for one of the windows."""
        if index not in self._plans:
            self._plans[index] = self._provisional.with_window(self.windows[index])
        return self._plans[index]

    def passes(self, index: int) -> bool:
        """Tell whether a window is predicted to meet the tolerance, and to have only one fit."""
        if index not in self.findings:
            layout = self.windows[index]
            self.plan_of(index).require_room()
            self.findings[index] = self._survey(layout, self._give_up_above)
            accurate = self.findings[index].error <= self._tolerance
            self._passed[index] = accurate and self._survey.determines_the_state(layout)
            self._bar.reach(min(len(self.findings), _USUAL_SURVEYS - 1))
        return self._passed[index]

    def best(self) -> int | None:
        """Return the shortest window that passes, or a slightly longer one that costs far less."""
        with self._bar:
            shortest = self._shortest()
            if not shortest or not self._is_costly(shortest):
                return shortest
            with_lanes = list(filter(self._has_lanes, range(shortest, len(self.windows))))
            passing = []
            with suppress(TooLargeError):  # The shortest is slower, and may be all that fits.
                for index in filter(self.passes, with_lanes[: WINDOWS_PER_DOUBLING + 1]):
                    if self._needs_no_svd(index):
                        return index
                    passing.append(index)
            return min(passing, default=shortest)

    def _is_costly(self, index: int) -> bool:
        work = self.plan_of(index).work
        return work.unknowns >= _COSTLY_UNKNOWNS and nominal_operations(work) > _COSTLY_OPERATIONS

    def _has_lanes(self, index: int) -> bool:
        return self.windows[index].stride > 1 or self.windows[-1].stride == 1

    def _needs_no_svd(self, index: int) -> bool:
        """A linear scheme takes one SVD for all windows in a constant field, which is no cost."""
        found = self.findings[index]
        cheap = found.rank == self._scheme.unknowns and found.condition < _CHEAP_CONDITION
        return cheap or not self._scheme.jacobians

    def _shortest(self) -> int | None:
        last = len(self.windows) - 1
        equations = [layout.blocks * self._scheme.model.observed for layout in self.windows]
        tall = [index for index, rows in enumerate(equations) if rows >= self._scheme.unknowns]
        if tall:  # Refuse at once if no window of full rank could be held.
            self.plan_of(tall[0]).require_room()
        if self.passes(0):  # Without interaction, one Q is enough.
            return 0
        spans = [layout.span for layout in self.windows]
        guess = int(np.searchsorted(spans, _FIRST_GUESS / self._provisional.options.dt))
        failing = 0
        index = min(max(guess, tall[0] + WINDOWS_PER_DOUBLING), last) if tall else last
        while not self.passes(index):
            if index == last:
                return None
            failing, index = index, min(index + 4, last)
        while index - failing > 1:
            middle = max((failing + index) // 2, index - 2 * WINDOWS_PER_DOUBLING)
            if self.passes(middle):
                index = middle
            else:
                failing = middle
        return index


def no_window_is_enough(longest: Plan) -> str:
    """Return the advice for a run whose longest window fails."""
    scheme = longest.scheme
    limit = "run" if scheme.history is None else "history"
    remedy = f"a longer {limit} or a larger tolerance"
    if scheme.alternative:
        remedy = f'method="{scheme.alternative}" if the state is pure, {remedy}'
    return (
        f"no window inside the {limit} is enough for a tolerance of "
        f"{longest.options.largest_error:.1e}, with {scheme.unknowns:,} unknowns and at most "
        f"{longest.layout.span * longest.options.dt:.3g} a.u. of memory; use {remedy}"
    )
