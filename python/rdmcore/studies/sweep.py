"""One run, or one memory curve, for each point of a grid."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rdmcore.base import checks
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs.options import require_options
from rdmcore.studies.executors import ExecutorLike
from rdmcore.studies.memory_point import CURVE_KEYS, MOTION_KEYS
from rdmcore.studies.parameter_grid import checked_axes, coordinates, is_parameter, keywords_on_grid
from rdmcore.studies.runner import run_study
from rdmcore.studies.state_choice import STUDY_STATE_KEYS
from rdmcore.studies.sweep_study import MEASURES, SweepStudy
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System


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
        A `Sweep`, or for `"memory"` a `MemorySweep`. Its arrays have one axis for each of `grid`.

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
    fixed = {"system": system, "field": field, "dt": dt, "steps": steps} | options
    axes = checked_axes(grid)
    general = ("system", "field", *STUDY_STATE_KEYS)
    names = [*options, *(name for name in axes if not is_parameter(name))]
    names = [name for name in names if name not in general]
    if measure == "error":
        require_options(names)
    elif unknown := [name for name in names if name not in CURVE_KEYS + MOTION_KEYS]:
        hint = checks.suggestion(unknown[0], CURVE_KEYS + MOTION_KEYS)
        raise TypeError(f"a memory curve has no argument {unknown[0]!r}{hint}")
    keywords = keywords_on_grid(fixed, axes)
    study = SweepStudy(measure, coordinates(axes), keywords, announces=progress is not False)
    run_study(study, store, executor, progress)
    return study.result()
