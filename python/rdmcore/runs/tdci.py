"""The full dynamics, which is the ground truth for every scheme."""

import math
import time

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.progress import Progress
from rdmcore.base.resources import single_threaded_blas
from rdmcore.fields.sampling import FieldLike, checked_grid, sample
from rdmcore.runs.results import Trajectory, require_result_memory
from rdmcore.systems import subspace
from rdmcore.systems.ci_dynamics import ci_trajectory
from rdmcore.systems.dynamics import true_chunks
from rdmcore.systems.evolution import phases_after
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.reduction import warn_outside_reduction
from rdmcore.systems.system import System, require_system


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
    """a(t + dt) = exp(−i H(t) dt) a(t), and Q(t) from a(t).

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
        every: Keep every so many steps.
        progress: Whether to show a bar. By default, at a terminal.
        tolerance: For a `Hamiltonian`, a bound on the error that the exponentials leave in the
            last CI vector. A `System`'s are exact to rounding.
    """
    started = time.perf_counter()
    problem = system if isinstance(system, Hamiltonian) else require_system(system)
    dt, steps = checked_grid(dt, steps)
    rows = steps // checks.integer("every", every, minimum=1) + 1
    keep_state, tolerance = (
        checks.boolean("keep_state", keep_state),
        checks.positive("tolerance", tolerance),
    )
    if isinstance(problem, Hamiltonian):
        state_shape: tuple[int, ...] = (problem.n_determinants,)
    else:
        mixture = subspace.initial_mixture(initial, problem.n_states)
        subspace.warn_of_default_start("tdci", initial, problem.energies)
        state_shape = (problem.n_states,) * (1 if mixture.pure else 2)
    require_result_memory(rows, system.n_orbitals**2 + keep_state * math.prod(state_shape))
    drive = sample(field, dt, steps, sampling)
    system.require_terms(drive.directions, drive.operators)
    warn_outside_reduction(system, drive, initial)
    if isinstance(problem, Hamiltonian):
        start = problem.start(initial)[0]

    rdm = np.empty((rows, system.n_orbitals, system.n_orbitals), dtype=np.complex128)
    states = np.empty((rows, *state_shape), dtype=np.complex128) if keep_state else None
    with single_threaded_blas(), Progress(steps, shown=progress, what="tdci") as bar:
        if isinstance(problem, Hamiltonian):
            for step, vector in ci_trajectory(problem, drive, start, every, tolerance, bar.reach):
                rdm[step // every] = problem.space.rdm(vector)
                if states is not None:
                    states[step // every] = vector * phases_after(problem.constant * dt, step)
        else:
            for row, matrices, state in true_chunks(problem, drive, mixture, every, keep_state):
                rdm[row : row + len(matrices)] = matrices
                if states is not None:
                    states[row : row + len(matrices)] = state
                bar.reach(min((row + len(matrices)) * every, steps))
    times = np.arange(rows) * every * dt
    system.warn_of_edge(rdm, times)
    return Trajectory(
        times=times,
        rdm=rdm,
        state=states,
        system=system,
        drive=drive,
        every=int(every),
        inputs={"initial": np.array(checks.to_host(initial))}
        | ({"tolerance": tolerance} if isinstance(problem, Hamiltonian) else {}),
        seconds=time.perf_counter() - started,
    )
