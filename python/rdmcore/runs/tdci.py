"""The full dynamics, which is the ground truth for every scheme."""

import math
import time

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings
from rdmcore.base.progress import Progress
from rdmcore.base.resources import single_threaded_blas
from rdmcore.dynamics.full_dynamics import full_dynamics
from rdmcore.fields.sampling import FieldLike, checked_every, checked_grid, sample
from rdmcore.runs.results import Trajectory, require_result_memory
from rdmcore.systems import subspace
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.run_checks import check_run
from rdmcore.systems.system import System, require_problem


def tdci(
    system: System | Hamiltonian,
    field: FieldLike,
    *,
    dt: float,
    steps: int,
    initial: ArrayLike = subspace.FIRST_STATE,
    sampling: str = "left",
    keep_state: bool = False,
    every: int = 1,
    progress: bool | None = None,
    tolerance: float = 1e-11,
) -> Trajectory:
    """Time-dependent CI: a(t + dt) = exp(−i H(t) dt) a(t), and Q(t) from the CI vector a(t).

    Args:
        system: A `System`, or a `Hamiltonian`, which is propagated in its whole space and
            without a matrix.
        field: A pulse object, a function of time, or an array `(steps,)` or `(steps, 3)` that is
            constant within each step. One number means along z.
        dt: The time step, in a.u.
        steps: The number of steps.
        initial: A state's index, a normalised vector or a density matrix. For a `Hamiltonian`, an
            eigenstate's index or a CI vector.
        sampling: Where a step reads the field: `"left"` (the paper's, first order in dt),
            `"midpoint"` (second order) or `"magnus4"` (fourth order).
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
    dt, steps = checked_grid(dt, steps)
    every = checked_every(every)
    rows = steps // every + 1
    keep_state = checks.boolean("keep_state", keep_state)
    tolerance = checks.positive("tolerance", tolerance)
    state_shape = system.state_shape(initial)
    state_size = math.prod(state_shape) if keep_state else 0
    require_result_memory(rows, system.n_orbitals**2 + state_size)
    rdm = np.empty((rows, system.n_orbitals, system.n_orbitals), dtype=np.complex128)
    states = np.empty((rows, *state_shape), dtype=np.complex128) if keep_state else None
    times = np.arange(rows) * every * dt

    with collected_warnings() as warnings:
        drive = sample(field, dt, steps, sampling)
        system.require_terms(drive.directions, drive.operators)
        with Progress(steps, shown=progress, what="tdci") as bar:
            dynamics = full_dynamics(system, drive)
            check_run(system, initial, drive)
            chunks = dynamics.trajectory(initial, every, keep_state, tolerance, bar.reach)
            with single_threaded_blas():  # Only now: the eigensolver above gains from threads.
                for row, matrices, state in chunks:
                    rdm[row : row + len(matrices)] = matrices
                    if states is not None:
                        states[row : row + len(matrices)] = state
        system.warn_of_edge(rdm, times)
    inputs: dict[str, object] = {"initial": np.array(checks.to_host(initial))}
    if system.as_system is None:  # Only a matrix-free run depends on the tolerance.
        inputs["tolerance"] = tolerance
    return Trajectory(
        times=times,
        rdm=rdm,
        state=states,
        system=system,
        drive=drive,
        every=every,
        inputs=inputs,
        seconds=time.perf_counter() - started,
        warnings=tuple(warnings),
    )
