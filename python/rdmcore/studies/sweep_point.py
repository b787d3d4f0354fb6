"""One point of a sweep of errors: a propagation, compared with TDCI."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rdmcore.analysis.error_measures import mae, rmse
from rdmcore.base.errors import AccuracyWarning, recorded_warnings
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.fields.drive import Drive
from rdmcore.runs.history import checked_history
from rdmcore.runs.options import Options
from rdmcore.runs.propagate import propagate_point
from rdmcore.runs.tdci import tdci
from rdmcore.studies.points import Point
from rdmcore.studies.state_choice import STATE_KEYS, StateChoice
from rdmcore.studies.sweep_result import ErrorOutcome
from rdmcore.studies.workers import PointContext
from rdmcore.systems.system import initial_or_ground

# No entry of a physical Q exceeds this.
_DIVERGED = 2.0
# A noisy history may begin this many standard deviations from the true Q.
_NOISE_MARGIN = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorPoint(Point[ErrorOutcome]):
    """A run of `propagate`. If it has a history, `initial` starts TDCI alone.

    Attributes:
        announces: Whether a worker may tell of its first long run.
    """

    drive: Drive
    options: Options
    announces: bool

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], drive: Drive, *, announces: bool) -> Self:
        """Return the point of the keywords of `sweep`."""
        others = ("system", "field", "initial", *STATE_KEYS)
        options = {name: value for name, value in keywords.items() if name not in others}
        return cls(
            system=keywords["system"],
            states=StateChoice.from_keywords(keywords),
            drive=drive,
            initial=keywords.get("initial"),
            options=Options.named({"threads": 1} | options | {"progress": False}),
            announces=announces,
        )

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
        system, initial = self.solved(context)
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
                raise ValueError(
                    f"history starts {distance:.1e} from the ground state; give initial for the "
                    "truth"
                )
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
