"""One run, or one memory curve, for each point of a grid."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rdmcore.base import checks
from rdmcore.base.errors import recorded
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs.options import require_options
from rdmcore.studies import memory_point, sweep_point
from rdmcore.studies.parameter_grid import (
    Sampler,
    arguments_on_grid,
    checked_grid,
    grid_points,
    is_parameter,
)
from rdmcore.studies.solving import SOLVING
from rdmcore.studies.stores import Measure, run_grid
from rdmcore.studies.sweep_result import MemorySweep, Sweep
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, require_system

_CURVE_NAMES = (*memory_point.CURVE_ARGUMENTS, *memory_point.MOTION_ARGUMENTS)


def _require_system(arguments: dict[str, Any]) -> None:
    if arguments.get("system") is None:
        raise TypeError("sweep needs system, as an argument or in the grid")
    if not isinstance(arguments["system"], Hamiltonian):
        require_system(arguments["system"])


def _run_arguments(arguments: dict[str, Any], sampler: Sampler) -> dict[str, Any]:
    _require_system(arguments)
    return {"threads": 1} | arguments | {"field": sampler(arguments)}


def _curve_arguments(arguments: dict[str, Any], sampler: Sampler) -> dict[str, Any]:
    _require_system(arguments)
    for name in ("noise", "horizon"):
        if arguments.get(name) is None:
            raise TypeError(f"a memory curve needs {name}, as an argument or in the grid")
    prepared = {"share": memory_point.DEFAULT_SHARE} | arguments
    pulse = prepared.pop("field", None)
    if memory_point.needs_field(arguments):
        prepared["field"] = sampler(arguments)
    if arguments.get("time") is not None:
        prepared["pulse"] = pulse
        end = checks.real("time", arguments["time"]) + checks.real("horizon", arguments["horizon"])
        with recorded():  # These samples only tell this pulse from that of another store.
            prepared["pulse_samples"] = sampler({"field": pulse, "dt": end / 997, "steps": 997})
    return prepared


MEASURES = {
    "error": Measure(Sweep, _run_arguments, sweep_point.run_point, sweep_point.MODEL_ARGUMENTS),
    "memory": Measure(
        MemorySweep, _curve_arguments, memory_point.curve_point, memory_point.PRIOR_ARGUMENTS
    ),
}


def sweep(
    system: System | Hamiltonian | Callable[..., System | Hamiltonian] | None = None,
    field: FieldLike = None,
    *,
    grid: Mapping[str, Any],
    dt: float | None = None,
    steps: int | None = None,
    measure: str = "error",
    executor: Any = None,
    store: str | Path | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Run `propagate` at each point of `grid` and measure its error, or compute a memory curve.

    A point that fails, warns or diverges is recorded as such, and the rest go on.

    Args:
        system: A `System`; a `Hamiltonian`, which the workers solve; or a function that builds
            either from keyword arguments, such as `models.hubbard`.
        grid: Lists of values, such as `{"delay": [8, 16], "stride": [10, 50]}`. A name is any of
            `options`, `"system"`, `"field"`, or one of their parameters: `"system.u"`,
            `"field.omega"`, or `"field2.omega"` for the second term of a sum. A `Potential` has
            `operator`, `strength` and the parameters of its pulse. A dictionary in place of a list
            gives its values labels.
        measure: `"error"`, against `tdci`; or `"memory"`, for `memory_curve`.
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

    Returns:
        A `Sweep`, or for `"memory"` a `MemorySweep`.
    """
    chosen = MEASURES[checks.choice("measure", measure, MEASURES)]
    coords, values = checked_grid(grid)
    general = ("system", "field", *SOLVING)
    names = [*options, *(name for name in grid if not is_parameter(name))]
    names = [name for name in names if name not in general]
    if measure == "error":
        require_options(names)
    elif unknown := [name for name in names if name not in _CURVE_NAMES]:
        hint = checks.suggestion(unknown[0], _CURVE_NAMES)
        raise TypeError(f"a memory curve has no argument {unknown[0]!r}{hint}")
    fixed = {"system": system, "field": field, "dt": dt, "steps": steps} | options
    points = list(map(arguments_on_grid(fixed), grid_points(coords, values)))
    return run_grid(chosen, coords, points, executor=executor, store=store, progress=progress)
