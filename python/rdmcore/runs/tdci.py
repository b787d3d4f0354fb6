"""The full dynamics, which is the ground truth for every scheme."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory, single_threaded_blas
from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.full_dynamics import full_dynamics
from rdmcore.dynamics.kept import DEFAULT_KEEP, Columns, Rows, bytes_of, checked_keep, real_shapes
from rdmcore.fields.drive import Drive
from rdmcore.fields.potential import absorber_of
from rdmcore.fields.sampling import FieldLike, checked_every, checked_grid, sample_with_absorber
from rdmcore.runs.results import LeanTrajectory, Trajectory
from rdmcore.systems import subspace
from rdmcore.systems.absorber_checks import (
    warn_of_missing_states,
    warn_of_rising_norm,
    warn_of_steep_absorber,
)
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.run_checks import check_run
from rdmcore.systems.system import System, require_problem


@dataclass(frozen=True, eq=False, kw_only=True)
class TdciOptions:
    """The keyword arguments of `tdci`, checked."""

    dt: float
    steps: int
    initial: ArrayLike = subspace.FIRST_STATE
    sampling: str = "left"
    keep: Sequence[str] = DEFAULT_KEEP
    keep_state: bool = False
    every: int = 1
    progress: bool | None = None
    tolerance: float = 1e-11

    def __post_init__(self) -> None:
        dt, steps = checked_grid(self.dt, self.steps)
        checked = {
            "dt": dt,
            "steps": steps,
            "every": checked_every(self.every),
            "keep": checked_keep(self.keep),
            "keep_state": checks.boolean("keep_state", self.keep_state),
            "tolerance": checks.positive("tolerance", self.tolerance),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def named(cls, options: Mapping[str, Any]) -> Self:
        """Return the options of a call that takes `**options`, naming any that is wrong."""
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := options.keys() - set(known):
            name = min(unknown)
            raise TypeError(
                "this run is TDCI (a delay scheme needs a System, from solve or reduce), and "
                f"tdci has no argument {name!r}{checks.suggestion(name, known)}"
            )
        if missing := {"dt", "steps"} - options.keys():
            raise TypeError(f"tdci needs the argument {min(missing)!r}")
        return cls(**options)

    @property
    def rows(self) -> int:
        """The number of times that the result keeps."""
        return self.steps // self.every + 1

    @property
    def times(self) -> RealArray:
        """Those times."""
        return np.arange(self.rows) * self.every * self.dt

    def columns(self, system: System | Hamiltonian, field: FieldLike) -> Columns:
        """Return the arrays that the dynamics fills. Refuse what this system cannot give."""
        absorber = absorber_of(field)
        system.require_absorber(absorber)
        shapes = real_shapes(system, self.keep, absorber is not None)
        columns: Columns = {name: ((self.rows, *shape), float) for name, shape in shapes.items()}
        if "rdm" in self.keep:
            columns["rdm"] = (self.rows, system.n_orbitals, system.n_orbitals), complex
        state = (self.rows, *system.state_shape(self.initial))
        return columns | {"state": (state, complex)} if self.keep_state else columns

    def description(self, system: System | Hamiltonian, drive: Drive) -> dict[str, Any]:
        """Return the fields of the result that are known before the run."""
        inputs: dict[str, object] = {"initial": np.array(checks.to_host(self.initial))}
        if system.as_system is None:  # Only a matrix-free run depends on the tolerance.
            inputs["tolerance"] = self.tolerance
        return {"system": system, "drive": drive, "every": self.every, "inputs": inputs}


def check_absorbed_run(
    system: System | Hamiltonian, drive: Drive, options: TdciOptions, rows: Mapping[str, Array]
) -> None:
    """Warn of an absorber that reflects, creates or lacks states. `rows` may lie in a file."""
    if drive.absorber is None:
        return
    if system.as_system is not None:
        warn_of_missing_states(system.as_system)
    if "survival" in rows:
        survival = rows["survival"][:]
    else:
        survival = np.array([rdm.trace().real for rdm in rows["rdm"]]) / system.n_electrons
    warn_of_steep_absorber(drive.absorber, system.orbitals.spacing, 1 - survival[-1])
    warn_of_rising_norm(survival, options.times, options.tolerance)


def tdci(
    system: System | Hamiltonian,
    field: FieldLike,
    *,
    dt: float,
    steps: int,
    initial: ArrayLike = subspace.FIRST_STATE,
    sampling: str = "left",
    keep: Sequence[str] = DEFAULT_KEEP,
    keep_state: bool = False,
    every: int = 1,
    progress: bool | None = None,
    tolerance: float = 1e-11,
) -> Trajectory:
    """Time-dependent CI: a(t + dt) = exp(−i H(t) dt) a(t), and Q(t) from the CI vector a(t).

    `propagate_to` with `method="tdci"` writes the same run to a file, and survives a kill.

    Args:
        system: A `System`, or a `Hamiltonian`, which is propagated in its whole space and
            without a matrix.
        field: A pulse object, a function of time, or an array `(steps,)` or `(steps, 3)` that is
            constant within each step. One number means along z. It may hold an `Absorber`.
        dt: The time step, in a.u.
        steps: The number of steps.
        initial: A state's index, a normalised vector or a density matrix. For a `Hamiltonian`, an
            eigenstate's index or a CI vector.
        sampling: Where a step reads the field: `"left"` (the paper's, first order in dt),
            `"midpoint"` (second order) or `"magnus4"` (fourth order).
        keep: What to store at each time: any of `"rdm"`, `"dipole"`, `"density"`, `"survival"`
            and, for a `System`, `"populations"`. The functions of those names read them. Without
            `"rdm"`, Q is not formed, and what needs it is refused.
        keep_state: Also return the CI vector, or P if `initial` is a matrix.
        every: Keep one step in this many.
        progress: Whether to show a bar. By default, at a terminal.
        tolerance: For a `Hamiltonian`, a bound on the error that the exponentials leave in the
            last CI vector. A `System`'s are exact to rounding.

    Returns:
        A `Trajectory`, whose `rdm` is `(steps // every + 1, K, K)`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> run = rdmcore.tdci(system, pulse, dt=0.1, steps=200)
        >>> print(run.rdm.shape, f"{run.rdm[-1, 0, 0].real:.4f}")
        (201, 2, 2) 1.0010
    """
    started = time.perf_counter()
    require_problem(system)
    options = TdciOptions(
        dt=dt,
        steps=steps,
        initial=initial,
        keep=keep,
        keep_state=keep_state,
        every=every,
        tolerance=tolerance,
    )
    columns = options.columns(system, field)
    require_memory(
        bytes_of(columns),
        f"a result of {options.rows:,} steps",
        'reduce steps, keep fewer with every=, keep less with keep=["dipole"], or write them to a '
        'file with propagate_to(..., method="tdci")',
    )
    arrays: Rows = {name: np.empty(shape, dtype) for name, (shape, dtype) in columns.items()}

    with collected_warnings() as warnings:
        drive = sample_with_absorber(field, dt, steps, sampling)
        system.require_terms(drive.directions, drive.operators)
        with Progress(drive.steps, shown=progress, what="tdci") as bar:
            dynamics = full_dynamics(system, drive)
            check_run(system, initial, drive)
            chunks = dynamics.trajectory(
                initial, options.every, columns, options.tolerance, bar.reach
            )
            with single_threaded_blas():  # Only now: the eigensolver above gains from threads.
                for row, rows in chunks:
                    for name, values in rows.items():
                        arrays[name][row : row + len(values)] = values
        check_absorbed_run(system, drive, options, arrays)
        fields: dict[str, Any] = options.description(system, drive) | {
            "times": options.times,
            "state": arrays.pop("state", None),
            "seconds": time.perf_counter() - started,
        }
        if "rdm" in arrays:
            result = Trajectory(rdm=arrays.pop("rdm"), kept=arrays, **fields)
        else:
            result = LeanTrajectory(kept=arrays, **fields)
        result.warn_of_edge()
    return dataclasses.replace(result, warnings=tuple(warnings))
