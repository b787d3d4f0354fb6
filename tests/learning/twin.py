"""The few-level model in plain NumPy: its states, and their derivatives from Fréchet's."""

import numpy as np
import scipy.linalg


def exponents(energies, couplings, schedule, step):
    """Return Ω of one of the core's steps, for ψ → exp(Ω) ψ, by Magnus's series."""
    duration = schedule.durations[np.searchsorted(schedule.ends, step, side="right")]
    early, late = (
        -1j * (np.diag(energies) * duration - np.tensordot(impulse, couplings, 1))
        for impulse in schedule.impulses[step] + np.outer([-0.5, 0.5], schedule.rises[step])
    )
    return (early + late) / 2 + np.sqrt(3) / 12 * (late @ early - early @ late)


def states(model, schedule):
    """Return ψ before the first step and after each."""
    found = [np.eye(model.size, dtype=complex)[0]]
    for step in range(len(schedule.impulses)):
        found.append(scipy.linalg.expm(exponents(*model, schedule, step)) @ found[-1])
    return np.array(found)


def derivatives(model, change, schedule, operators):
    """Return the derivative of ψ†Oψ along a change of the model, as (operators, steps + 1)."""
    psi = states(model, schedule)
    moves = np.zeros_like(psi)
    for step in range(len(schedule.impulses)):
        # Ω is quadratic in the model, so its central difference is exact.
        above, below = (
            exponents(
                model.energies + sign * change.energies,
                model.couplings + sign * change.couplings,
                schedule,
                step,
            )
            for sign in (1, -1)
        )
        unitary, slope = scipy.linalg.expm_frechet(
            exponents(*model, schedule, step), (above - below) / 2
        )
        moves[step + 1] = unitary @ moves[step] + slope @ psi[step]
    return 2 * np.einsum("tk,ckl,tl->ct", psi.conj(), operators, moves).real
