"""From a system, a field and options to a scheme, with its back ends and what it will cost."""

import dataclasses
import math
from dataclasses import dataclass, replace
from typing import Any

from rdmcore.backends import fastest
from rdmcore.backends.backend import Backend, Work
from rdmcore.backends.cpu import flop_rate, fresh_factor_flops
from rdmcore.base import checks
from rdmcore.base.execution import Execution, core_execution
from rdmcore.base.resources import TooLargeError, require_memory
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.runs.history import checked_history
from rdmcore.runs.options import Options
from rdmcore.runs.results import require_result_memory
from rdmcore.schemes.methods import METHODS
from rdmcore.schemes.model import Model
from rdmcore.schemes.model_building import build_model
from rdmcore.schemes.scheme import Scheme
from rdmcore.systems.system import System, require_system
from rdmcore.window.layout import Layout, checked_layout, first_computed_step

# The search for a window factors about so many, and takes the SVD of a few that are too short.
_SURVEYED_WINDOWS, _SURVEYED_SVDS = 20, 2
_USUAL_STRIDE = 4


@dataclass(frozen=True)
class Job:
    """A scheme on its model. `announced` tells that the user knows of a long wait."""

    scheme: Scheme[Any]
    options: Options
    backends: list[Backend]
    execution: Execution
    announced: bool = False
    # Predicting a GPU's time takes a millisecond, which is much beside a small run.
    _fastest: dict[Work, Backend] = dataclasses.field(default_factory=dict)

    @property
    def longest_span(self) -> int:
        """That of the longest window that may be chosen: the history, or most of the run."""
        history = self.scheme.history
        return max(1, self.options.steps * 9 // 10) if history is None else len(history)

    def backend_for(self, work: Work) -> Backend:
        """Return the back end that is to run it."""
        if work not in self._fastest:
            self._fastest[work] = fastest.fastest(self.backends, work, self.execution)
        return self._fastest[work]

    def peak_bytes(self, layout: Layout) -> float:
        """Return the memory that solving takes on the host, beside the system and the result."""
        work = self.scheme.work(layout)
        own = self.scheme.own_bytes(layout, self.options.keep_state)
        return own + self.backend_for(work).host_bytes(work, self.execution)

    def require_room(self, layout: Layout) -> None:
        """Refuse a window that cannot be solved in this machine's memory, or by its back end."""
        self.backends[0].require_supported(self.scheme.work(layout))
        what = f"a window of {self.scheme.unknowns:,} unknowns with {layout}"
        require_memory(self.peak_bytes(layout), what, self.advice)

    @property
    def advice(self) -> str:
        """What to do about a lack of memory."""
        other = self.scheme.alternative
        return "reduce the delay, the stride or the number of states" + (
            f', or use method="{other}"' if other else ""
        )

    def likely_layout(self) -> Layout:
        """Return the window that was asked for, or one like that which will be chosen."""
        options, scheme = self.options, self.scheme
        if not options.automatic:
            return options.layout
        blocks = math.ceil(3 * scheme.unknowns / max(scheme.model.observed, 1)) or 1
        stride = options.stride or max(1, min(_USUAL_STRIDE, self.longest_span // (2 * blocks)))
        blocks = max(1, min(blocks, self.longest_span // stride))
        return checked_layout(blocks - 1, stride, options.lags)

    def seconds(self, layout: Layout | None = None) -> float:
        """Return the predicted time with a window, or else in all, its choice included."""
        work = self.scheme.work(layout or self.likely_layout())
        seconds = self.backend_for(work).seconds(work, self.execution)
        if layout is None and self.options.automatic:
            flops = _SURVEYED_WINDOWS * fresh_factor_flops(work)
            flops += _SURVEYED_SVDS * fresh_factor_flops(work._replace(truncating=True))
            flops += 16.0 * work.n_states**3 * work.driven_steps
            seconds += flops / flop_rate(self.execution)
        return seconds

    def is_practical(self) -> bool:
        """Tell whether the likely window has equations enough, and fits in memory."""
        scheme, layout = self.scheme, self.likely_layout()
        try:
            self.require_room(layout)
        except TooLargeError:
            return False
        rows = layout.blocks * scheme.model.observed
        return rows >= max(scheme.unknowns, scheme.equations_wanted)

    def using(self, kind: type[Scheme[Any]]) -> "Job":
        """Return the job with another scheme on the same model."""
        return replace(
            self, scheme=_scheme(kind, self.scheme.model, self.scheme.history, self.options)
        )


def _scheme(kind: type[Scheme[Any]], model: Model, history: Any, options: Options) -> Scheme[Any]:
    return kind(model, history, r_tol=options.r_tol, noise=options.noise, seed=options.seed)


def _require_result_room(system: System, options: Options, state_axes: int) -> None:
    state_size = system.n_states**state_axes if options.keep_state else 0
    require_result_memory(options.steps // options.every + 1, system.n_orbitals**2 + state_size + 3)


def prepare(
    system: System,
    field: FieldLike,
    options: Options,
    *,
    in_memory: bool = True,
    model: Model | None = None,
) -> Job:
    """Check the options against the system, cheap ones first, and build the model unless given."""
    require_system(system)
    kind, *others = METHODS[options.method]
    on_device = checks.is_device_array(options.history)
    backends = fastest.candidates(options.backend, on_device=on_device)
    history = None
    if options.history is not None:
        history = checked_history(options.history, system, options.noise)
    first_computed_step(options.layout, options.steps, None if history is None else len(history))
    if in_memory:
        _require_result_room(system, options, min(each.state_axes for each in (kind, *others)))
    if model is None:
        model = build_model(
            system,
            sample(field, options.dt, options.steps, options.sampling),
            initial=options.initial,
            states=options.states,
            observables=options.observables,
            has_history=history is not None,
            raw=not kind.constrained,
        )
    if objection := kind.objection(model):
        raise ValueError(objection)
    job = Job(
        _scheme(kind, model, history, options), options, backends, core_execution(options.threads)
    )
    if others and history is None:  # Nothing is known of the state behind a history.
        jobs = [job, *(job.using(other) for other in others if not other.objection(model))]
        job = min(jobs, key=lambda each: (not each.is_practical(), each.seconds()))
    if in_memory:
        _require_result_room(system, options, job.scheme.state_axes)
    return job
