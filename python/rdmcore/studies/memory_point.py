"""The memory curve of one point of a sweep, or of a job."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import recorded_warnings
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.memory.measure.curve import MemoryCurve, memory_curve
from rdmcore.runs.results import Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.studies.points import Point
from rdmcore.studies.state_choice import StateChoice
from rdmcore.studies.sweep_result import CurveOutcome
from rdmcore.studies.workers import PointContext, SharedResults
from rdmcore.systems.system import System

CURVE_KEYS = ("noise", "horizon", "share", "prior", "memories", "observables", "time")
MOTION_KEYS = ("dt", "steps", "initial", "sampling")
DEFAULT_SHARE = 0.1


def needs_drive(keywords: Mapping[str, Any]) -> bool:
    """Tell whether the field, on its grid of steps, makes the prior or the reduced system."""
    return keywords.get("prior") is None or bool(keywords.get("reduce"))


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

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], drive: Drive | None) -> Self:
        """Return the point of the keywords of `sweep(measure="memory")`."""
        return cls(
            system=keywords["system"],
            states=StateChoice.from_keywords(keywords),
            drive=drive,
            initial=keywords.get("initial"),
            field=None if keywords.get("time") is None else keywords.get("field"),
            **{name: keywords[name] for name in (*CURVE_KEYS, "dt", "steps") if name in keywords},
        )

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
        system, initial = self.solved(context)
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
        dt, steps = self.drive.dt, self.drive.steps
        if self.time is not None:
            present = checks.real("time", self.time, minimum=0.0)
            if round(present / dt) > steps:
                raise ValueError(
                    f"time must lie within the run, up to {dt * steps:g}, got {present:g}"
                )
            steps = round(present / dt)
        options: dict[str, Any] = {"every": max(steps, 1), "keep_state": True, "progress": False}
        if initial is not None:
            options["initial"] = initial
        return tdci(system, self.drive, dt=dt, steps=steps, **options)
