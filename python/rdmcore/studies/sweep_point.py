"""One point of a sweep, on whichever worker gets it."""

import threading
from typing import Any

import numpy as np

from rdmcore.analysis.error_measures import mae, rmse
from rdmcore.base.errors import AccuracyWarning, recorded
from rdmcore.runs.history import checked_history
from rdmcore.runs.options import Options
from rdmcore.runs.propagate import propagate_point
from rdmcore.runs.tdci import tdci
from rdmcore.studies.solving import SOLVING, solved
from rdmcore.studies.sweep_result import Outcome
from rdmcore.studies.workers import Worker
from rdmcore.systems.system import initial_or_ground, require_system

# No entry of a physical Q exceeds this.
_DIVERGED = 2.0

_MOTION = ("system", *SOLVING, "field", "initial")
_TRUTH_ARGUMENTS = (*_MOTION, "every")
MODEL_ARGUMENTS = (*_MOTION, "method", "states", "observables", "history")


def run_point(arguments: dict[str, Any], worker: Worker) -> Outcome:
    """Run `propagate` with these arguments, and compare it with TDCI."""
    announces = arguments.pop("announces")
    with recorded() as warnings:
        outcome = _compared(solved(arguments, worker), worker, announces)
    texts = dict.fromkeys(filter(None, [outcome.message, *(text for text, _ in warnings)]))
    in_doubt = outcome.status == "ok" and any(kind is AccuracyWarning for _, kind in warnings)
    status = "inaccurate" if in_doubt else outcome.status
    return outcome._replace(status=status, message="; ".join(texts))


def _compared(arguments: dict[str, Any], worker: Worker, announces: bool) -> Outcome:
    system, drive, initial = arguments["system"], arguments["field"], arguments.get("initial")
    if arguments.get("history") is not None:
        arguments["initial"] = None  # It then starts the true trajectory alone.

    options = Options.named({k: v for k, v in arguments.items() if k not in ("system", "field")})
    require_system(system)
    start = initial_or_ground(system, initial)
    grid = {"dt": drive.dt, "steps": drive.steps, "every": options.every}
    truth = worker.once(
        "truth",
        _TRUTH_ARGUMENTS,
        lambda: tdci(system, drive, initial=start, progress=False, **grid),
    )
    if options.history is not None and initial is None:
        history = checked_history(options.history, system, options.noise)
        distance = mae(history[:1], truth.rdm[:1])[0]
        if distance > max(1e-6, 10 * options.noise):
            raise ValueError(
                f"history starts {distance:.1e} from the ground state; give initial for the truth"
            )

    result = propagate_point(
        system,
        drive,
        options,
        cache=lambda build: worker.once("model", MODEL_ARGUMENTS, build),
        report=worker.stop_if_asked,
        announced=worker.once("announcement", (), threading.Event) if announces else None,
    )
    worst, computed = float(mae(result, truth).max()), result.rank >= 0
    return Outcome(
        "diverged" if worst > _DIVERGED else "inaccurate" if result.warning else "ok",
        result.warning,
        worst,
        rmse(result, truth),
        float(result.error_estimate[computed].max()),
        float(result.residual[-1]),
        float(np.max(result.condition[computed])),
        result.memory,
        result.delay,
        result.stride,
        result.seconds,
        np.nan if system.reduction is None else system.reduction.error,
        result.method if options.method == "auto" else "",
    )
