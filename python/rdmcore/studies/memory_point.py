"""The memory curve of one point of a sweep, or of a job."""

import time
from functools import partial
from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import recorded
from rdmcore.fields.sampling import sample
from rdmcore.memory.measure.curve import MemoryCurve, memory_curve
from rdmcore.runs.tdci import tdci
from rdmcore.studies.solving import SOLVING, solved
from rdmcore.studies.sweep_result import CurveOutcome
from rdmcore.studies.workers import Worker

CURVE_ARGUMENTS = ("noise", "horizon", "share", "prior", "memories", "observables", "time")
MOTION_ARGUMENTS = ("dt", "steps", "initial", "sampling")
PRIOR_ARGUMENTS = ("system", *SOLVING, "field", "initial", "time")
DEFAULT_SHARE = 0.1


def needs_field(arguments: dict[str, Any]) -> bool:
    """Tell whether the field, on its grid of steps, makes the prior or the reduced system."""
    return arguments.get("prior") is None or bool(arguments.get("reduce"))


def _left_by_the_field(arguments: dict[str, Any]) -> Any:
    """Return TDCI at the step nearest to `time`, or at the last one, with its state."""
    dt, steps = arguments["dt"], arguments["steps"]
    if arguments.get("time") is not None:
        present = checks.real("time", arguments["time"], minimum=0.0)
        if round(present / dt) > steps:
            raise ValueError(f"time must lie within the run, up to {dt * steps:g}, got {present:g}")
        steps = round(present / dt)
    given = {name: arguments[name] for name in MOTION_ARGUMENTS if arguments.get(name) is not None}
    given |= {"steps": steps, "every": max(steps, 1), "keep_state": True, "progress": False}
    return tdci(arguments["system"], arguments.get("field"), **given)


def curve_of(arguments: dict[str, Any], worker: Worker | None = None) -> MemoryCurve:
    """Return the curve for the arguments of `sweep(measure="memory")`.

    Without `prior`, that is the populations that the field leaves. With `time`, the field is on.
    `"pulse"` is the field as it was given, where `"field"` has been put on its grid.
    """
    arguments = solved(arguments, worker)
    prior = arguments.get("prior")
    if prior is None:
        build = partial(_left_by_the_field, arguments)
        prior = build() if worker is None else worker.once("prior", PRIOR_ARGUMENTS, build)
    given = {name: arguments[name] for name in CURVE_ARGUMENTS if name in arguments}
    given.pop("share", None)
    if given.get("time") is not None:
        field: Any = arguments.get("pulse", arguments.get("field"))
        if np.ndim(field):  # An array has one entry a step, and no time of its own.
            field = sample(field, arguments["dt"], arguments["steps"], "left")
        given["field"] = field
    return memory_curve(arguments["system"], **given | {"prior": prior})


def curve_point(arguments: dict[str, Any], worker: Worker) -> CurveOutcome:
    """Compute one curve, and its memory time."""
    started = time.perf_counter()
    with recorded() as warnings:
        curve = curve_of(arguments, worker)
        memory_time = curve.time(arguments.get("share", DEFAULT_SHARE))
    return CurveOutcome(
        "inaccurate" if warnings else "ok",
        "; ".join(dict.fromkeys(message for message, _ in warnings)),
        curve.memoryless_error,
        memory_time,
        time.perf_counter() - started,
        curve.memories,
        curve.errors,
        curve.floor,
    )
