"""The full dynamics, which is the ground truth for every scheme."""

import time

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.progress import Progress
from rdmcore.base.resources import single_threaded_blas
from rdmcore.fields.sampling import FieldLike, checked_grid, sample
from rdmcore.runs.results import Trajectory, require_result_memory
from rdmcore.systems import subspace
from rdmcore.systems.dynamics import true_chunks
from rdmcore.systems.system import System, require_system


class _NotGiven(int):
    """An index that tells by its type that the caller left it to the default."""


_FIRST_STATE = _NotGiven(0)


def tdci(
    system: System,
    field: FieldLike,
    *,
    dt: float,
    steps: int,
    initial: ArrayLike = _FIRST_STATE,
    sampling: str = "left",
    keep_state: bool = False,
    every: int = 1,
    progress: bool | None = None,
) -> Trajectory:
    """a(t + dt) = exp(−i H(t) dt) a(t), and Q(t) from a(t).

    Args:
        system: The molecule.
        field: A pulse object, a function of time, or an array `(steps,)` or `(steps, 3)` that is
            constant within each step. One number means along z.
        dt: The time step, in a.u.
        steps: The number of steps.
        initial: A state's index, a normalised vector or a density matrix.
        sampling: Where a step reads the field: `"left"` (the paper's, first order in dt),
            `"midpoint"` (second order) or `"magnus4"` (fourth order).
        keep_state: Also return the CI vector, or P if `initial` is a matrix.
        every: Keep every so many steps.
        progress: Whether to show a bar. By default, at a terminal.
    """
    started = time.perf_counter()
    size = require_system(system).n_states
    dt, steps = checked_grid(dt, steps)
    rows = steps // checks.integer("every", every, minimum=1) + 1
    mixture = subspace.initial_mixture(initial, size)
    lowest = int(system.energies.argmin())
    if initial is _FIRST_STATE and lowest != 0:
        warn(
            f"tdci starts from state 0, but this system's lowest state, from which propagate "
            f"starts, is state {lowest}; give initial={lowest} or initial=0"
        )
    state_shape = (size,) if mixture.pure else (size, size)
    entries = system.n_orbitals**2 + (int(np.prod(state_shape)) if keep_state else 0)
    require_result_memory(rows, entries)
    drive = sample(field, dt, steps, sampling)

    rdm = np.empty((rows, system.n_orbitals, system.n_orbitals), dtype=np.complex128)
    states = np.empty((rows, *state_shape), dtype=np.complex128) if keep_state else None
    with single_threaded_blas(), Progress(steps, shown=progress) as bar:
        for row, matrices, state in true_chunks(system, drive, mixture, every, keep_state):
            rdm[row : row + len(matrices)] = matrices
            if states is not None:
                states[row : row + len(matrices)] = state
            bar.reach(min((row + len(matrices)) * every, steps))
    return Trajectory(
        times=np.arange(rows) * every * dt,
        rdm=rdm,
        state=states,
        system=system,
        drive=drive,
        every=int(every),
        inputs={"initial": np.array(checks.to_host(initial))},
        seconds=time.perf_counter() - started,
    )
