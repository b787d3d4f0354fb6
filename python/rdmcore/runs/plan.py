"""The plan of a run: its scheme, its window, its back end and what it will cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from rdmcore.backends import fastest
from rdmcore.backends.backend import Backend, Work
from rdmcore.backends.cpu import search_seconds
from rdmcore.base import checks
from rdmcore.base.execution import Execution, core_execution
from rdmcore.base.resources import TooLargeError, require_memory, single_threaded_blas
from rdmcore.base.summary import Summarised
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.runs.history import checked_history
from rdmcore.runs.options import METHODS, Options
from rdmcore.runs.results import require_result_memory
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.model_building import build_model
from rdmcore.schemes.scheme import Scheme
from rdmcore.schemes.survey import truncating_share
from rdmcore.systems.system import System, require_system
from rdmcore.window.layout import Layout, checked_layout, first_computed_step

# Takes the function that builds a model, and returns what it builds, now or in an earlier call.
ModelCache = Callable[[Callable[[], StateSpaceModel]], StateSpaceModel]

_LIKELY_STRIDE = 4


@dataclass(frozen=True)
class Plan:
    """All that is decided before the first step. `make_plan` makes one.

    Attributes:
        backends: Those that the options allow. A run falls back on the first.
        provisional: Whether `layout` only resembles the window that a search is still to choose.
        seconds: The predicted time, with that of the search if the plan is provisional.
        solver_bytes: The most memory of the host that it takes, beside the system and the result.
    """

    scheme: Scheme[Any]
    options: Options
    backends: list[Backend]
    execution: Execution
    layout: Layout
    provisional: bool
    work: Work
    backend: Backend
    seconds: float
    solver_bytes: float

    def with_window(self, layout: Layout) -> "Plan":
        """Return a new plan for another window."""
        return make_plan(self.scheme, self.options, self.backends, self.execution, layout)

    def with_scheme(self, kind: type[Scheme[Any]]) -> "Plan":
        """Return a new plan for another scheme on the same model."""
        scheme = kind(self.scheme.model, self.scheme.history, **self.options.of_scheme())
        layout = None if self.provisional else self.layout
        return make_plan(scheme, self.options, self.backends, self.execution, layout)

    def allowing_for_truncation(self) -> "Plan":
        """Return to the CPU if `r_tol` cuts many windows: a GPU is slow at small SVDs.

        Windows are sampled only if the choice depends on it, which it does not for large ones.
        """
        first = self.backends[0]
        if self.backend is first or self.provisional:
            return self
        truncating = self.work._replace(truncating=True)
        if fastest.fastest(self.backends, truncating, self.execution)[0] is self.backend:
            return self
        share = truncating_share(self.scheme, self.layout, self.execution)
        slowest = self.backend.seconds(truncating, self.execution)
        seconds = (1 - share) * self.seconds + share * slowest
        on_cpu = make_plan(self.scheme, self.options, [first], self.execution, self.layout)
        if fastest.WORTHWHILE_GAIN * seconds <= on_cpu.seconds:
            return replace(self, seconds=seconds)
        return replace(on_cpu, backends=self.backends)  # A longer window may suit the GPU.

    @property
    def memory_advice(self) -> str:
        """What to do about a lack of memory."""
        advice = "reduce the delay, the stride or the number of states"
        other = self.scheme.alternative
        return f'{advice}, or use method="{other}"' if other else advice

    def require_room(self) -> None:
        """Refuse a window that cannot be solved in this machine's memory, or by its back end."""
        self.backends[0].require_supported(self.work)
        what = f"a window of {self.work.unknowns:,} unknowns with {self.layout}"
        require_memory(self.solver_bytes, what, self.memory_advice)

    def is_practical(self) -> bool:
        """Tell whether the window has enough equations, and fits in memory."""
        try:
            self.require_room()
        except TooLargeError:
            return False
        return self.work.equations >= max(self.work.unknowns, self.scheme.equations_wanted)


def make_plan(
    scheme: Scheme[Any],
    options: Options,
    backends: list[Backend],
    execution: Execution,
    layout: Layout | None = None,
) -> Plan:
    """Choose the back end and predict the cost, for `layout` or else for the options' window."""
    provisional = layout is None and options.automatic
    if layout is None:
        layout = _likely_window(scheme, options) if provisional else options.layout
    work = scheme.work(layout)
    backend, seconds = fastest.fastest(backends, work, execution)
    if provisional:
        seconds += search_seconds(work, execution)
    size = scheme.segment_bytes(layout, options.keep_state) + backend.host_bytes(work, execution)
    return Plan(
        scheme, options, backends, execution, layout, provisional, work, backend, seconds, size
    )


def _likely_window(scheme: Scheme[Any], options: Options) -> Layout:
    """Return a window like those that the search chooses: three equations for each unknown."""
    longest = scheme.longest_span
    blocks = math.ceil(3 * scheme.unknowns / max(scheme.model.observed, 1)) or 1
    stride = options.stride or max(1, min(_LIKELY_STRIDE, longest // (2 * blocks)))
    blocks = max(1, min(blocks, longest // stride))
    return checked_layout(blocks - 1, stride, options.lags)


def prepare(
    system: System,
    field: FieldLike,
    options: Options,
    *,
    in_memory: bool = True,
    cache: ModelCache | None = None,
) -> Plan:
    """Check the options against the system, build the model, and plan the cheapest scheme.

    The quick checks come first. With `in_memory`, they refuse a result that cannot be held.
    """
    require_system(system)
    kinds = METHODS[options.method]
    execution = core_execution(options.threads)
    on_device = checks.is_device_array(options.history)
    backends = fastest.candidates(options.backend, on_device=on_device)
    history = None
    if options.history is not None:
        history = checked_history(options.history, system, options.noise)
    first_computed_step(options.layout, options.steps, None if history is None else len(history))
    if in_memory:
        entries = min(options.row_entries(system, kind.state_axes) for kind in kinds)
        require_result_memory(options.rows, entries)

    def build() -> StateSpaceModel:
        model = build_model(
            system,
            sample(field, options.dt, options.steps, options.sampling),
            initial=options.initial,
            states=options.states,
            observables=options.observables,
            has_history=history is not None,
            raw=not kinds[0].constrained,
        )
        if cache is not None:
            model.evolution.share_propagators(execution)
        return model

    model = build() if cache is None else cache(build)
    if objection := kinds[0].why_inapplicable(model):
        raise ValueError(objection)
    plan = make_plan(kinds[0](model, history, **options.of_scheme()), options, backends, execution)
    if history is None and len(kinds) > 1:  # Nothing is known of the state behind a history.
        others = [plan.with_scheme(kind) for kind in kinds[1:] if not kind.why_inapplicable(model)]
        plan = min([plan, *others], key=lambda each: (not each.is_practical(), each.seconds))
    if in_memory:
        require_result_memory(options.rows, options.row_entries(system, plan.scheme.state_axes))
    return plan


@dataclass(frozen=True, repr=False)
class Cost(Summarised):
    """The predicted cost of a run. With `delay="auto"` it is for a likely window and its choice.

    Attributes:
        seconds: The time, for cores of the usual speed.
        memory_bytes: The most that the solver and the result take on the host.
        method, backend: Those that `"auto"` would take.
        unknowns: The size of the problem that each window solves.
    """

    seconds: float
    memory_bytes: float
    method: str
    backend: str
    unknowns: int

    def summary(self) -> dict[str, str]:
        return {
            "scheme": f"{self.method}, {self.unknowns:,} unknowns, back end {self.backend}",
            "time": f"about {self.seconds:.2g} s",
            "memory": f"about {self.memory_bytes / 1e6:,.0f} MB",
        }


def predict_cost(system: System, field: FieldLike, **options: Any) -> Cost:
    """Return the time and the memory that `propagate` would take with these arguments.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> cost = rdmcore.predict_cost(system, pulse, dt=0.1, steps=200)
        >>> print(cost.method, cost.unknowns, cost.seconds < 1)
        constrained 8 True
    """
    checked = Options.named(options)
    with single_threaded_blas():
        plan = prepare(system, field, checked, in_memory=False).allowing_for_truncation()
    result_bytes = 16.0 * checked.rows * checked.row_entries(system, plan.scheme.state_axes)
    peak = plan.solver_bytes + result_bytes
    return Cost(plan.seconds, peak, plan.scheme.name, plan.backend.name, plan.work.unknowns)
