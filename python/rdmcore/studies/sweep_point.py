"""One point of a sweep, on whichever worker gets it."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from rdmcore.analysis.errors import mae, rmse
from rdmcore.base.resources import single_threaded_blas
from rdmcore.runs.job import prepare
from rdmcore.runs.propagate import solve
from rdmcore.runs.tdci import tdci
from rdmcore.schemes.model import Model, initial_or_ground
from rdmcore.studies.sweep_result import Outcome

T = TypeVar("T")

# No entry of a physical Q exceeds this.
_DIVERGED = 2.0
_KEPT = 6


class _Shared:
    """The models and true trajectories that this process's recent points have in common."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._values: OrderedDict[str, Any] = OrderedDict()

    def get(self, key: str, build: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._values:
                self._values[key] = build()
            self._values.move_to_end(key)
            if len(self._values) > _KEPT:
                self._values.popitem(last=False)
            value: T = self._values[key]
            return value

    def forget(self, prefix: str) -> None:
        with self._lock:
            for key in [key for key in self._values if key.startswith(prefix)]:
                del self._values[key]


shared = _Shared()
os.register_at_fork(after_in_child=shared.clear)  # Another thread may have held the lock.


def failure(error: BaseException) -> Outcome:
    """Return the record of a point that raised an error."""
    return Outcome("failed", f"{type(error).__name__}: {error}".replace("\0", " "))


def run_point(
    arguments: dict[str, Any], truth_key: str, model_key: str, report: Callable[[int], None] | None
) -> Outcome:
    """Run `propagate` with these arguments, and compare it with TDCI."""
    try:
        with single_threaded_blas():
            return _compared(dict(arguments), truth_key, model_key, report)
    except Exception as error:
        return failure(error)


def _compared(
    arguments: dict[str, Any], truth_key: str, model_key: str, report: Callable[[int], None] | None
) -> Outcome:
    system, drive, initial = arguments["system"], arguments["field"], arguments.get("initial")
    if arguments.get("history") is not None:
        arguments["initial"] = None  # It then starts the true trajectory alone.

    def build_model() -> Model:
        first = prepare(**arguments)
        first.model.evolution.share_propagators(first.settings.execution)
        return first.model

    job = prepare(**arguments, model=shared.get(model_key, build_model))
    start = initial_or_ground(system, initial)
    grid = {"dt": drive.dt, "steps": drive.steps, "every": job.settings.every}
    truth = shared.get(
        truth_key, lambda: tdci(system, drive, initial=start, progress=False, **grid)
    )
    if job.history is not None and initial is None:
        distance = mae(job.history[:1], truth.rdm[:1])[0]
        if distance > max(1e-6, 10 * job.settings.noise):
            raise ValueError(
                f"history starts {distance:.1e} from the ground state; give initial for the truth"
            )

    execution = job.settings.execution._replace(report=report)
    result = solve(replace(job, settings=replace(job.settings, execution=execution)))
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
    )
