"""One point of a sweep: a memory curve, or a propagation that is compared with TDCI."""

import threading
import time
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.analysis.error_measures import mae, rmse
from rdmcore.base import checks
from rdmcore.base.errors import AccuracyWarning, recorded_warnings
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.memory.measure.curve import MemoryCurve, memory_curve
from rdmcore.runs.history import checked_history
from rdmcore.runs.options import Options
from rdmcore.runs.propagate import propagate_point
from rdmcore.runs.results import Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.studies.parameter_grid import Keywords
from rdmcore.studies.points import Point
from rdmcore.studies.state_choice import STATE_KEYS
from rdmcore.studies.sweep_result import CurveOutcome, ErrorOutcome
from rdmcore.studies.workers import PointContext, SharedResults
from rdmcore.systems.run_checks import marked_ambiguous
from rdmcore.systems.system import System, initial_or_ground

CURVE_KEYS = ("noise", "horizon", "share", "prior", "memories", "observables", "time")
MOTION_KEYS = ("dt", "steps", "initial", "sampling")
DEFAULT_SHARE = 0.1

# No entry of a physical Q exceeds this.
_DIVERGED = 2.0
# A noisy history may begin this many standard deviations from the true Q.
_NOISE_MARGIN = 10


def needs_drive(keywords: Keywords) -> bool:
    """Tell whether the field, on its grid of steps, makes the prior or the reduced system."""
    return keywords.get("prior") is None or bool(keywords.get("reduce"))


def _solved(point: Point[Any], context: PointContext) -> tuple[System, ArrayLike | None]:
    """Return a point's system and start. `tdci` would take a Hamiltonian's vector differently."""
    system, initial = point.solved(context)
    if point.system.as_system is None and not point.states.reduces:
        return system, marked_ambiguous(initial)
    return system, initial


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvePoint(Point[CurveOutcome]):
    """The arguments of `memory_curve`, and the `share` of `MemoryCurve.time`.

    Attributes:
        prior: If None, the populations that `drive` leaves at `time`, or at its last step.
        field: The field as it was given, which is on during the forecast. None without `time`.
        dt, steps: The grid of a `field` that is an array.
    """

    noise: float
    horizon: float
    share: float = DEFAULT_SHARE
    prior: ArrayLike | Trajectory | None = None
    memories: ArrayLike | None = None
    observables: ArrayLike | str | None = None
    time: float | None = None
    field: FieldLike = None
    dt: float = 0.0
    steps: int = 0

    def __post_init__(self) -> None:
        if self.time is None:  # A function that is not needed must not have to reach a worker.
            object.__setattr__(self, "field", None)

    def shared(self) -> dict[str, tuple[object, ...]]:
        return super().shared() | {"prior": (*self.motion_inputs(), self.time)}

    def compute(self, context: PointContext) -> CurveOutcome:
        started = time.perf_counter()
        with recorded_warnings() as warnings:
            curve = self.curve(context)
            memory_time = curve.time(self.share)
        return CurveOutcome(
            status="inaccurate" if warnings else "ok",
            message="; ".join(dict.fromkeys(message for message, _ in warnings)),
            memoryless_error=curve.memoryless_error,
            memory_time=memory_time,
            seconds=time.perf_counter() - started,
            memories=curve.memories,
            errors=curve.errors,
            floor=curve.floor,
        )

    def curve(self, context: PointContext | None = None) -> MemoryCurve:
        """Return the curve. A point that belongs to no sweep needs no `context`."""
        if context is None:
            context = PointContext(SharedResults(), dict.fromkeys(self.shared(), 0), progress=None)
        system, initial = _solved(self, context)
        prior = self.prior
        if prior is None:
            prior = context.once("prior", lambda: self._run_to_the_present(system, initial))
        field: Any = self.field
        if np.ndim(field):  # An array has one entry a step, and no time of its own.
            field = sample(field, self.dt, self.steps, "left")
        return memory_curve(
            system,
            prior,
            noise=self.noise,
            horizon=self.horizon,
            memories=self.memories,
            observables=self.observables,
            field=field,
            time=self.time,
        )

    def _run_to_the_present(self, system: System, initial: ArrayLike | None) -> Trajectory:
        """Return TDCI at the step nearest to `time`, or at the last one, with its state."""
        assert self.drive is not None
        dt, last = self.drive.dt, self.drive.steps
        steps = last
        if self.time is not None:
            now = checks.real("time", self.time, minimum=0.0)
            steps = round(now / dt)
            if steps > last:
                raise ValueError(f"time must lie within the run, up to {dt * last:g}, got {now:g}")
        options: dict[str, Any] = {"every": max(steps, 1), "keep_state": True, "progress": False}
        if initial is not None:
            options["initial"] = initial
        # What comes after `time` acts in the forecast, so it does not come too late.
        drive = self.drive if self.time is None else self.drive.until(steps)
        return tdci(system, drive, dt=dt, steps=steps, **options)


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorPoint(Point[ErrorOutcome]):
    """A run of `propagate`. If it has a history, `initial` starts TDCI alone.

    Attributes:
        announces: Whether a worker may tell of its first long run.
    """

    drive: Drive
    options: Options
    announces: bool = True

    @classmethod
    def from_keywords(cls, keywords: Keywords, drive: Drive | None) -> Self:
        """Return the point of the keywords of `sweep`, most of which are options of the run."""
        others = ("system", "field", "initial", *STATE_KEYS)
        given = {name: value for name, value in keywords.items() if name not in others}
        options = Options.named({"threads": 1} | given | {"progress": False})
        return super().from_keywords(keywords | {"options": options}, drive)

    def shared(self) -> dict[str, tuple[object, ...]]:
        motion = self.motion_inputs()
        options = self.options
        model = (*motion, options.method, options.states, options.observables, options.history)
        truth = (*motion, options.every)
        return super().shared() | {"model": model, "truth": truth, "announcement": ()}

    def compute(self, context: PointContext) -> ErrorOutcome:
        with recorded_warnings() as warnings:
            outcome = self._compare(context)
        texts = dict.fromkeys(filter(None, [outcome.message, *(text for text, _ in warnings)]))
        in_doubt = outcome.status == "ok" and any(kind is AccuracyWarning for _, kind in warnings)
        status = "inaccurate" if in_doubt else outcome.status
        return outcome._replace(status=status, message="; ".join(texts))

    def _compare(self, context: PointContext) -> ErrorOutcome:
        system, initial = _solved(self, context)
        options = self.options
        start = initial_or_ground(system, initial)
        grid: dict[str, Any] = {"dt": options.dt, "steps": options.steps, "every": options.every}
        truth = context.once(
            "truth", lambda: tdci(system, self.drive, initial=start, progress=False, **grid)
        )
        if options.history is None:
            options = replace(options, initial=initial)
        elif initial is None:
            history = checked_history(options.history, system, options.noise)
            distance = mae(history[:1], truth.rdm[:1])[0]
            if distance > max(INPUT_ROUNDING, _NOISE_MARGIN * options.noise):
                cause = f"history starts {distance:.1e} from the ground state"
                raise ValueError(f"{cause}; give initial for the truth")
        result = propagate_point(
            system,
            self.drive,
            options,
            cache=lambda build: context.once("model", build),
            report=context.stop_if_asked,
            announced=context.once("announcement", threading.Event) if self.announces else None,
        )
        max_mae = float(mae(result, truth).max())
        status = "inaccurate" if result.warning else "ok"
        computed = result.rank >= 0
        return ErrorOutcome(
            status="diverged" if max_mae > _DIVERGED else status,
            message=result.warning,
            max_mae=max_mae,
            rmse=rmse(result, truth),
            error_estimate=float(result.error_estimate[computed].max()),
            final_residual=float(result.residual[-1]),
            max_condition=float(np.max(result.condition[computed])),
            memory=result.memory,
            used_delay=result.delay,
            used_stride=result.stride,
            seconds=result.seconds,
            reduction_error=np.nan if system.reduction is None else system.reduction.error,
            used_method=result.method if options.method == "auto" else "",
        )
