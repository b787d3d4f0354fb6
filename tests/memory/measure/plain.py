"""Forecasts by plain Gaussian conditioning, on propagators from SciPy, apart from the library."""

import itertools

import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp

import rdmcore

POPULATIONS = np.array([0.6, 0.3, 0.1])
SETTINGS = {"noise": 1e-4, "horizon": 5.0}


def dimer(u):
    two_body = np.zeros((2, 2, 2, 2))
    two_body[0, 0, 0, 0] = two_body[1, 1, 1, 1] = u
    return rdmcore.System.from_integrals(
        [[0, -1], [-1, 0]], two_body, dipole=np.diag([0.5, -0.5]), electrons=2, spin="singlet"
    )


def hermitian_basis(size):
    basis = []
    for a, b in itertools.product(range(size), repeat=2):
        unit = np.zeros((size, size), complex)
        unit[a, b] = 1j if a > b else 1
        basis.append((unit + unit.conj().T) / np.linalg.norm(unit + unit.conj().T))
    return np.array(basis)


def deviations(mean):
    """Matrices whose sum with standard normal weights is P − ρ̄."""
    weights, vectors = np.linalg.eigh(np.diag(mean) if np.ndim(mean) == 1 else mean)
    root = (vectors * np.sqrt(weights.clip(0))) @ vectors.conj().T
    free = root @ hermitian_basis(len(root)) @ root
    traces = np.trace(free, axis1=1, axis2=2).real
    return np.tensordot(scipy.linalg.null_space(traces[None]).T, free, axes=1)


def propagators(system, times, driving=None, edges=(), kicks=None):
    """U(t, 0). `driving(t)` adds to H, and kicks[t] acts at one of the `edges`."""
    if driving is None:
        return np.exp(-1j * np.outer(times, system.energies))[:, :, None] * np.eye(system.n_states)
    size, kicks = system.n_states, kicks or {}
    found = np.empty((len(times), size, size), complex)
    found[times == 0] = np.eye(size)
    for sign in (1, -1):
        stops = sorted({0.0, (sign * times).max(), *(sign * e for e in edges if sign * e > 0)})
        state = np.eye(size, dtype=complex)
        for start, end in itertools.pairwise(sign * np.array(stops)):
            if start in kicks and (sign > 0 or start != 0):
                state = scipy.linalg.expm(-1j * sign * kicks[start]) @ state
            low, high = min(start, end) + 1e-12, max(start, end) - 1e-12

            def rate(t, y, low=low, high=high):
                matrix = np.diag(system.energies) + driving(min(max(t, low), high))
                return (-1j * matrix @ y.reshape(size, size)).ravel()

            solved = solve_ivp(
                rate,
                (start, end),
                state.ravel(),
                "DOP853",
                dense_output=True,
                rtol=1e-12,
                atol=1e-13,
            )
            inside = (sign * times > sign * start) & (sign * times <= sign * end)
            if inside.any():
                found[inside] = solved.sol(times[inside]).T.reshape(-1, size, size)
            state = solved.y[:, -1].reshape(size, size)
    return found


def rdms(system, unitaries, matrices):
    """Q as `(matrices, times, K, K)`."""
    moved = unitaries @ matrices[:, None] @ unitaries.conj().swapaxes(1, 2)
    return np.tensordot(moved, system.b_tensor, axes=2)


def gauss(start, end, edges, count):
    cuts = np.unique([start, end, *(edge for edge in edges if start < edge < end)])
    points, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


def error(system, mean, memory, *, noise, horizon, operators=None, count=60, **drive):
    past, past_weights = gauss(-memory, 0, drive.get("edges", ()), count)
    future, future_weights = gauss(0, horizon, drive.get("edges", ()), count)
    times = np.concatenate([[0.0], past, future])
    weights = np.concatenate([[1.0], past_weights, future_weights / horizon])
    matrices = rdms(system, propagators(system, times, **drive), deviations(mean))
    operators = hermitian_basis(system.n_orbitals) if operators is None else operators
    rows = np.einsum("xtbc,mcb,t->tmx", matrices, operators, np.sqrt(weights)).real
    data, wanted = (part.reshape(-1, len(matrices)) for part in np.split(rows, [1 + len(past)]))
    factor = np.linalg.qr(np.vstack([data / noise, np.eye(len(matrices))]), mode="r")
    return np.linalg.norm(np.linalg.solve(factor.T, wanted.T))
