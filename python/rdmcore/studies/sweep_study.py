"""From the keywords at each point of a sweep to its typed points, and to its store."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import recorded_warnings
from rdmcore.base.types import Array
from rdmcore.fields.drive import Drive
from rdmcore.storage import hdf5
from rdmcore.storage.kinds import load
from rdmcore.storage.locks import Owned
from rdmcore.studies.fingerprint import Fingerprint, fingerprint_of, stored_fingerprint
from rdmcore.studies.memory_point import DEFAULT_SHARE, CurvePoint, needs_drive
from rdmcore.studies.parameter_grid import FieldSampler, Keywords
from rdmcore.studies.points import Point, describe_failure
from rdmcore.studies.runner import Study
from rdmcore.studies.sweep_point import ErrorPoint
from rdmcore.studies.sweep_result import CurveOutcome, ErrorOutcome, GridResult, MemorySweep, Sweep
from rdmcore.systems.system import require_problem

MEASURES: dict[str, type[GridResult]] = {"error": Sweep, "memory": MemorySweep}

# A field that is on during a forecast enters the fingerprint as this many samples.
_FINGERPRINT_STEPS = 997


def _stored_inputs(measure: str, keywords: Keywords, sampler: FieldSampler) -> Keywords:
    """Return a point's inputs as a store knows them. These names are part of the file format.

    `field` is then the drive, or the error that the field was refused with.
    """
    if keywords.get("system") is None:
        raise TypeError("sweep needs system, as an argument or in the grid")
    require_problem(keywords["system"])
    if measure == "error":
        return {"threads": 1} | keywords | {"field": sampler.drive(keywords)}
    for name in ("noise", "horizon"):
        if keywords.get(name) is None:
            raise TypeError(f"a memory curve needs {name}, as an argument or in the grid")
    inputs = {"share": DEFAULT_SHARE} | keywords
    field = inputs.pop("field", None)
    if needs_drive(keywords):
        inputs["field"] = sampler.drive(keywords)
    if keywords.get("time") is not None:
        end = checks.real("time", keywords["time"]) + checks.real("horizon", keywords["horizon"])
        grid = {"field": field, "dt": end / _FINGERPRINT_STEPS, "steps": _FINGERPRINT_STEPS}
        with (
            recorded_warnings()
        ):  # Nothing is computed from these samples, so their warnings are idle.
            inputs |= {"pulse": field, "pulse_samples": sampler.drive(grid)}
    return inputs


def _common_inputs(inputs: Sequence[Keywords]) -> hdf5.Tree:
    """Return the inputs that all points share, as far as a file can hold them."""
    common: hdf5.Tree = {}
    for name, value in inputs[0].items():
        if any(other.get(name) is not value for other in inputs):
            continue
        if isinstance(value, Drive) or (name == "system" and value.as_system is not None):
            common[name] = value.to_tree()
        elif isinstance(value, str | int | float):
            common[name] = value
        elif (array := np.asarray(checks.to_host(value))).dtype.kind in "biufc":
            common[name] = array
    return common


class SweepStudy(Study[Any]):
    """A sweep of either measure. Its store is small, so it is written whole each time.

    Args:
        keywords: Those of `sweep` at each point, in the grid's order.
        announces: Whether the first long run may say how long it will take.
        restart: Whether a store that exists is replaced, and not continued.
    """

    NAME = "the sweep"
    UNIT = "point"

    def __init__(
        self,
        measure: str,
        coords: Mapping[str, Array],
        keywords: Sequence[Keywords],
        *,
        announces: bool = True,
        restart: bool = False,
    ) -> None:
        sampler = FieldSampler()
        inputs = [_stored_inputs(measure, given, sampler) for given in keywords]
        self.coords = dict(coords)
        self.points = [
            _typed_point(measure, given, stored.get("field"), announces)
            for given, stored in zip(keywords, inputs, strict=True)
        ]
        threads = [p.options.threads or 1 for p in self.points if isinstance(p, ErrorPoint)]
        self.threads_each = max(threads, default=1)
        self._kind = MEASURES[measure]
        self.fingerprint = fingerprint_of(inputs)
        self._inputs = _common_inputs(inputs)
        self._outcomes = [self._kind.OUTCOME()] * len(keywords)
        self._restart = restart

    def earlier_work(self, path: Owned) -> tuple[Owned, Fingerprint] | None:
        if self._restart or not Path(path).exists():
            return None
        with hdf5.opened(path) as file:
            return path, stored_fingerprint(file, self._kind.KIND, list(self.coords))

    @contextmanager
    def storing(self, path: Owned | None, resuming: bool) -> Iterator[set[int]]:
        self._path = path
        if path is not None and resuming:
            self._outcomes = load(path).outcomes()
        statuses = (outcome.status for outcome in self._outcomes)
        yield {i for i, status in enumerate(statuses) if status not in ("pending", "failed")}

    def record(self, index: int, outcome: ErrorOutcome | CurveOutcome | Exception) -> None:
        if isinstance(outcome, Exception):
            outcome = self._kind.OUTCOME("failed", describe_failure(outcome))
        self._outcomes[index] = outcome

    def save(self) -> None:
        if self._path is not None:
            self.result().save(self._path)

    def result(self) -> GridResult:
        """Return the outcomes so far."""
        return self._kind.of(self.coords, self._outcomes, self._inputs, self.fingerprint)


def _typed_point(
    measure: str, keywords: Keywords, drive: Any, announces: bool
) -> Point[Any] | Exception:
    if isinstance(drive, Exception):
        return drive
    try:
        if measure == "error":
            return ErrorPoint.from_keywords(keywords, drive, announces=announces)
        return CurvePoint.from_keywords(keywords, drive)
    except (TypeError, ValueError) as error:
        return error
