"""The delay differential equation of a molecule."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.execution import core_execution
from rdmcore.base.resources import single_threaded_blas
from rdmcore.base.types import Array
from rdmcore.dynamics.dense import reduced_matrices
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.fields.values import terms_at
from rdmcore.runs.history import checked_history
from rdmcore.schemes.linear import HeisenbergBlocks, state_coordinates
from rdmcore.schemes.model_building import build_model
from rdmcore.systems.run_checks import check_run
from rdmcore.systems.system import System, initial_or_ground, require_system
from rdmcore.window import delay_equation
from rdmcore.window.delay_equation import ContinuousSolution
from rdmcore.window.layout import checked_r_tol


def propagate_continuous(
    system: System,
    field: FieldLike,
    *,
    dt: float,
    steps: int,
    delay: int,
    spacing: float,
    r_tol: float = 1e-12,
    history: ArrayLike | Callable[[float], ArrayLike] | None = None,
    initial: ArrayLike | None = None,
    states: ArrayLike | None = None,
    tolerance: float = 1e-6,
) -> ContinuousSolution:
    """dQ/dt from Q(t), Q(t − Δs), …, Q(t − ℓ Δs): the constrained scheme in continuous time.

    Args:
        field: A pulse object without kicks, a function of time, or a number.
        dt, steps: The grid of the fourth-order integrator, from time 0.
        delay, spacing: ℓ and Δs in a.u., which need not be a multiple of `dt`.
        history: Q as a function of time, or at the times 0, dt, … up to ℓ Δs at least. Without it,
            the Schrödinger equation is solved that far.
        r_tol, initial, states: As in `propagate`.
        tolerance: Warn when the estimated relative error exceeds this.

    Returns:
        A `ContinuousSolution`, whose `y` is Q, `(steps + 1, K, K)`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> run = rdmcore.propagate_continuous(
        ...     system, pulse, dt=0.1, steps=24, delay=4, spacing=0.4, tolerance=1e-2
        ... )
        >>> print(f"{run.y[-1, 0, 0].real:.3f}")
        1.056
    """
    delays = delay_equation.checked_delays(delay, spacing, dt, steps)
    r_tol = checked_r_tol(r_tol)
    tolerance = checks.tolerance(tolerance)
    drive = sample(field, dt, steps, "magnus4")
    if np.ndim(field) or isinstance(field, Drive) or len(drive.kicks):  # type: ignore[arg-type]
        raise ValueError("field must be a pulse without kicks or a function, to have a derivative")
    model = build_model(
        require_system(system),
        drive,
        initial=initial,
        states=states,
        observables=None,
        has_history=history is not None,
    )
    check_run(system, None if model.initial is None else initial_or_ground(system, initial), drive)
    coordinates = state_coordinates(model)
    if coordinates.size == 0:
        raise ValueError("the field and the initial state must make Q change, got a constant Q")
    terms = np.eye(drive.samples.shape[2])
    unknown_axes = [index for index, axis in enumerate("xyz") if axis not in system.dipole_axes]
    terms[unknown_axes] = 0
    couplings = model.basis.conj().T @ system.couplings(terms, drive.operators) @ model.basis
    free = np.diag(model.evolution.angles / drive.dt)
    blocks = HeisenbergBlocks(model, coordinates, core_execution(1))

    def generator(time: float) -> Array:
        hamiltonian: Array = free - np.tensordot(terms_at(field, time), couplings, 1)
        return -1j * hamiltonian

    def rates(time: float, propagator: Array) -> Array:
        half = propagator.conj().T @ model.operators @ generator(time) @ propagator
        return coordinates.of(half + half.conj().swapaxes(1, 2))

    def moved(propagator: Array, unknowns: Array) -> Array:
        return coordinates.of(propagator @ coordinates.matrices(unknowns) @ propagator.conj().T)

    with single_threaded_blas():
        if model.initial is None:
            given = checked_history(delay_equation.history_on_grid(history, delays), system, None)
        else:
            times = np.arange(delays.shortest_history) * drive.dt
            at = delay_equation.propagator_function(generator, 0.0, times[-1], drive.dt)
            vectors = (at(times) @ model.initial.vectors).swapaxes(1, 2)
            given = reduced_matrices(model.b_tensor, vectors, model.initial.weights)
        state = np.random.default_rng(0).standard_normal(2 * model.n_states).view(np.complex128)
        solution = delay_equation.integrate(
            delay_equation.Flow(generator, blocks.of, rates, moved),
            model.values(given),
            coordinates.of(np.outer(state, state.conj())),
            delays,
            r_tol,
            tolerance,
        )
    with np.errstate(over="ignore", invalid="ignore"):
        rdm = model.rdm(solution.y.real)
    rdm[: len(given)] = given
    return replace(solution, y=rdm)
