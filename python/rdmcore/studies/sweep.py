"""One run, or one memory curve, for each point of a grid."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import starmap, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import recorded_warnings
from rdmcore.base.resources import require_memory
from rdmcore.dynamics.kept import checked_keep
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs.options import require_options
from rdmcore.storage import hdf5
from rdmcore.storage.kinds import load
from rdmcore.storage.locks import Owned
from rdmcore.studies.executors import ExecutorLike
from rdmcore.studies.fingerprint import fingerprint_of, stored_fingerprint, with_bases
from rdmcore.studies.parameter_grid import (
    Axes,
    FieldSampler,
    Keywords,
    checked_axes,
    coordinates,
    is_parameter,
    keywords_on_grid,
    require_given,
)
from rdmcore.studies.points import Point, describe_failure
from rdmcore.studies.runner import Study, run_study
from rdmcore.studies.state_choice import EIGENSTATE_KEYS, STUDY_STATE_KEYS, StateChoice
from rdmcore.studies.sweep_point import (
    CURVE_KEYS,
    DEFAULT_SHARE,
    MOTION_KEYS,
    CurvePoint,
    ErrorPoint,
    needs_drive,
)
from rdmcore.studies.sweep_result import CurveOutcome, ErrorOutcome, GridResult, MemorySweep, Sweep
from rdmcore.studies.tdci_sweep import SWEEP_KEEP, TDCI_KEYS, TdciOutcome, TdciPoint, TdciSweep
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, build_warnings_of, require_problem

MEASURES: dict[str, type[GridResult]] = {"error": Sweep, "memory": MemorySweep, "tdci": TdciSweep}

# A field that is on during a forecast enters the fingerprint as this many samples.
_FINGERPRINT_STEPS = 997


def sweep(
    system: System | Hamiltonian | Callable[..., System | Hamiltonian] | None = None,
    field: FieldLike = None,
    *,
    grid: Mapping[str, Any],
    dt: float | None = None,
    steps: int | None = None,
    measure: str = "error",
    executor: ExecutorLike = None,
    store: str | Path | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """At each point of `grid`, measure the error of `propagate`, a memory curve, or run `tdci`.

    A point that fails, warns or diverges is recorded as such, and the rest go on.

    Args:
        system: A `System`; a `Hamiltonian`, which the workers solve; or a function that builds
            either from keyword arguments, such as `models.hubbard`.
        grid: Lists of values, such as `{"delay": [8, 16], "stride": [10, 50]}`. A name is any of
            `options`, `"system"`, `"field"`, or one of their parameters: `"system.u"`,
            `"field.omega"`, or `"field2.omega"` for the second term of a sum. A `Potential` has
            `operator`, `strength` and the parameters of its pulse. `"field2.delay"` moves a term in
            time, and the units of job files serve too, as in `"field.intensity_w_cm2"`. A
            dictionary in place of a list gives its values labels.
        measure: `"error"`, against `tdci`; `"memory"`, for `memory_curve`; or `"tdci"`, which
            keeps what `keep` names. Giving `keep` or `method="tdci"` also chooses that.
        executor: A `dask.distributed.Client` or any `concurrent.futures` executor. By default, a
            thread for each local core. Each run uses one thread unless `threads` says otherwise.
        store: An HDF5 file that keeps the finished points. A rerun computes only the others, and
            those that failed. A store made with other inputs is refused.
        options: For every point. `count`, `spin`, `symmetry` and `max_energy` choose eigenstates;
            or `reduce`, a tolerance, chooses the states that each point's field needs. For
            `"error"`, any argument of `propagate`; with `history`, `initial` starts TDCI. For
            `"memory"`, any of `memory_curve`, and the `share` of `MemoryCurve.time`, by default
            0.1. Its `prior` is by default the populations that `field` leaves from `initial`, at
            the last step or at `time`. The field is on during the forecast only if `time` is given.
            For `"tdci"`, any of its arguments but `keep_state`; `keep` is by default the dipole. A
            `Hamiltonian` is solved only for populations, or if states are chosen.

    Returns:
        A `Sweep`, a `MemorySweep` or a `TdciSweep`. Its arrays have one axis for each of `grid`.

    Examples:
        Without memory, Q does not determine its own future. With nine earlier steps it does.

        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0).solve(spin=0)
        >>> pulse = rdmcore.Sin2Pulse(0.5, 1.5, cycles=2)
        >>> found = rdmcore.sweep(dimer, pulse, grid={"delay": [0, 9]}, stride=4, dt=0.1, steps=80)
        >>> (found.max_mae < 1e-8).tolist()
        [False, True]
    """
    checks.choice("measure", measure, MEASURES)
    axes = checked_axes(grid)
    if measure != "memory" and str(options.get("method")) == "tdci":
        del options["method"]
        measure = "tdci"
    elif measure == "error" and "keep" in [*options, *axes]:
        measure = "tdci"
    fixed = {"system": system, "field": field, "dt": dt, "steps": steps} | options
    general = ("system", "field", *STUDY_STATE_KEYS)
    names = [*options, *(name for name in axes if not is_parameter(name))]
    names = [name for name in names if name not in general]
    if measure == "error":
        require_options(names)
    elif measure == "memory":
        _require_known(names, CURVE_KEYS + MOTION_KEYS, "a memory curve")
    else:
        _require_known(names, TDCI_KEYS, "a sweep of tdci")
    keywords = keywords_on_grid(fixed, axes)
    if measure == "tdci":
        keywords = [given | {"matrix_free": _is_unsolved(given)} for given in keywords]
    study = SweepStudy(measure, axes, keywords, announces=progress is not False)
    run_study(study, store, executor, progress)
    return study.result()


def _require_known(names: Sequence[str], known: Sequence[str], what: str) -> None:
    if unknown := [name for name in names if name not in known]:
        hint = checks.suggestion(unknown[0], known)
        raise TypeError(f"{what} has no argument {unknown[0]!r}{hint}")


def _is_unsolved(keywords: Keywords) -> bool:
    """Tell whether a point's system goes to `tdci` as it is."""
    states = StateChoice.from_keywords(keywords)
    chooses = states.reduces or states.given(EIGENSTATE_KEYS)
    return not chooses and states.may_skip_states(keywords.get("keep", SWEEP_KEEP))


def _stored_inputs(measure: str, keywords: Keywords, sampler: FieldSampler) -> Keywords:
    """Return a point's inputs as a store knows them. These names are part of the file format.

    `field` is then the drive, or the error that the field was refused with.
    """
    require_given(keywords, ["system"], "sweep")
    require_problem(keywords["system"])
    if measure == "error":
        return {"threads": 1} | keywords | {"field": sampler.drive(keywords)}
    if measure == "tdci":
        keep = checked_keep(keywords.get("keep", SWEEP_KEEP))
        return keywords | {"field": sampler.drive(keywords), "keep": keep}
    require_given(keywords, ["noise", "horizon"], "a memory curve")
    inputs = {"share": DEFAULT_SHARE} | keywords
    field = inputs.pop("field", None)
    if needs_drive(keywords):
        inputs["field"] = sampler.drive(keywords)
    if keywords.get("time") is not None:
        end = checks.real("time", keywords["time"]) + checks.real("horizon", keywords["horizon"])
        grid = {"field": field, "dt": end / _FINGERPRINT_STEPS, "steps": _FINGERPRINT_STEPS}
        with recorded_warnings():  # Nothing is computed from these samples.
            inputs |= {"pulse": field, "pulse_samples": sampler.drive(grid)}
    return inputs


def _identifying(inputs: Keywords, hole: str | None) -> Keywords:
    """Return the inputs that a rerun must match, if its points are to fit the stored ones."""
    system = inputs["system"]
    if "rdm" in inputs.get("keep", ()):  # Q changes with the signs of the orbitals.
        inputs = inputs | {"orbitals": system.orbitals.coefficients}
    # A hole's vector changes whenever rounding mixes degenerate levels anew. The hole itself
    # changes only if its own orbital is among them, and `ionize` has then warned.
    if hole is not None and not build_warnings_of(system):
        inputs = inputs | {"initial": hole}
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
    """A sweep of any measure. Its store is written whole each time.

    Args:
        keywords: Those of `sweep` at each point, in the grid's order.
        announces: Whether the first long run may say how long it will take.
        holes: At each point, the name of the hole that `initial` is, or None.
    """

    NAME = "the sweep"
    UNIT = "point"

    def __init__(
        self,
        measure: str,
        axes: Axes,
        keywords: Sequence[Keywords],
        *,
        announces: bool = True,
        holes: Sequence[str | None] = (),
    ) -> None:
        sampler = FieldSampler(takes_absorber=measure == "tdci")
        inputs = [_stored_inputs(measure, given, sampler) for given in keywords]
        self.points = [
            _typed_point(measure, given, stored.get("field"), announces)
            for given, stored in zip(keywords, inputs, strict=True)
        ]
        threads = [p.options.threads or 1 for p in self.points if isinstance(p, ErrorPoint)]
        runs = [point for point in self.points if isinstance(point, TdciPoint)]
        self.threads_each = max([*threads, *(run.threads for run in runs)], default=1)
        require_memory(
            2 * sum(run.least_bytes() for run in runs),  # As outcomes, and stacked.
            f"a sweep of {len(runs):,} runs",
            "keep fewer times with every=, or less with keep=",
        )
        self.fingerprint = fingerprint_of(starmap(_identifying, zip_longest(inputs, holes)))
        if any(holes):  # The index of an orbital means another hole in other orbitals.
            self.fingerprint = with_bases(self.fingerprint, (given["system"] for given in inputs))
        self._coords = coordinates(axes)
        self._kind = MEASURES[measure]
        self._inputs = _common_inputs(inputs)
        if any(run.drive.absorber is not None for run in runs):
            self._inputs["absorbed"] = True
        self._outcomes = [self._kind.OUTCOME()] * len(keywords)

    @contextmanager
    def storing(self, path: Owned | None, overwrite: bool) -> Iterator[set[int]]:
        self._path = path
        if path is not None and Path(path).exists() and not overwrite:
            with hdf5.opened(path) as file:
                stored = stored_fingerprint(file, self._kind.KIND, list(self._coords))
            self.require_same_inputs(path, stored)
            self._outcomes = load(path).outcomes()
        statuses = (outcome.status for outcome in self._outcomes)
        yield {i for i, status in enumerate(statuses) if status not in ("pending", "failed")}

    def record(
        self, index: int, outcome: ErrorOutcome | CurveOutcome | TdciOutcome | Exception
    ) -> None:
        if isinstance(outcome, Exception):
            outcome = self._kind.OUTCOME("failed", describe_failure(outcome))
        self._outcomes[index] = outcome

    def save(self) -> None:
        if self._path is not None:
            self.result().save(self._path)

    def result(self) -> GridResult:
        """Return the outcomes so far."""
        return self._kind.of(self._coords, self._outcomes, self._inputs, self.fingerprint)


def _typed_point(
    measure: str, keywords: Keywords, drive: Any, announces: bool
) -> Point[Any] | Exception:
    if isinstance(drive, Exception):
        return drive
    try:
        if measure == "error":
            return replace(ErrorPoint.from_keywords(keywords, drive), announces=announces)
        if measure == "tdci":
            return TdciPoint.from_keywords(keywords, drive)
        return CurvePoint.from_keywords(keywords, drive)
    except (TypeError, ValueError) as error:
        return error
