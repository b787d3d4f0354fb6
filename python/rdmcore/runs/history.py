"""A history from another program: checking it, and taking it from atomic orbitals."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, ComplexArray
from rdmcore.runs.results import Trajectory
from rdmcore.systems.system import System, require_system

_LARGEST_NOISE = 1e-2


def _atomic_orbitals(system: System) -> tuple[Array, Array, Array] | None:
    """Return the overlap, and the coefficients of the correlated and of the frozen orbitals."""
    orbitals = system.orbitals
    active, core = orbitals.coefficients, orbitals.core_coefficients
    if active is None:
        return None
    overlap = np.eye(len(active)) if orbitals.overlap is None else orbitals.overlap
    return overlap, active, active[:, :0] if core is None else core


def history_from_ao(system: System, densities: ArrayLike) -> ComplexArray:
    """Return Q = C† S D S C for density matrices D `(steps, AOs, AOs)` in atomic orbitals.

    D is summed over spin, as `ao_density(result, real=False)` gives it, and has no signs of
    orbitals to match. C holds the system's orbitals, and S is the overlap. `propagate` does this
    by itself when the trace of a history shows that it is in atomic orbitals.
    """
    known, given = _atomic_orbitals(require_system(system)), checks.array("densities", densities)
    if known is None:
        raise ValueError("the system has no atomic orbitals: build it from PySCF or XYZ")
    overlap, active, _ = known
    if given.ndim != 3 or given.shape[1:] != overlap.shape:
        raise ValueError(
            f"densities must have shape (steps, {len(overlap)}, {len(overlap)}), got {given.shape}"
        )
    duals = overlap @ active
    return np.asarray(duals.conj().T @ given @ duals, dtype=np.complex128)


def rounding_unit(given: Array) -> float:
    """Return the unit of the last decimal to which all entries were rounded, or 0."""
    entries = np.concatenate([given.real.ravel()[:4096], given.imag.ravel()[:4096]])
    for decimals in range(2, 11):
        if np.abs(entries - entries.round(decimals)).max() < 1e-14:
            return 10.0**-decimals
    return 0.0


def _trace_error(matrices: Array, system: System) -> float:
    return float(np.abs(np.trace(matrices, axis1=1, axis2=2).real - system.n_electrons).max())


def checked_history(history: ArrayLike, system: System, noise: float) -> ComplexArray:
    """Return the Hermitian part of matrices Q that have the right shape, symmetry and trace."""
    if isinstance(history, Trajectory):
        raise TypeError("history must be an array, got a result; use a slice of its rdm")
    given, size = checks.array("history", history), system.n_orbitals
    known = _atomic_orbitals(system)
    shapes = [(size, size), *([known[0].shape] if known else [])]
    if given.ndim != 3 or given.shape[1:] not in shapes or len(given) == 0:
        atomic = f", or (steps, {shapes[-1][0]}, {shapes[-1][0]}) in atomic orbitals"
        raise ValueError(
            f"history must have shape (steps, {size}, {size}){atomic * (len(set(shapes)) > 1)}, "
            f"got {given.shape}"
        )
    allowed, matrices = max(1e-6, 10 * size * noise), given
    fits = given.shape[1:] == shapes[0] and _trace_error(given, system) <= allowed
    if known and not fits and given.shape[1:] == shapes[-1]:
        converted = history_from_ao(system, given)
        other = _trace_error(given, system) if given.shape[1:] == shapes[0] else math.inf
        if 30 * _trace_error(converted, system) < other:
            matrices = converted

    asymmetry = float(np.abs(matrices - matrices.conj().swapaxes(1, 2)).max())
    error, advice = max(asymmetry, _trace_error(matrices, system)), ""
    if allowed < error <= _LARGEST_NOISE:
        needed = max(rounding_unit(given), 10.0 ** math.ceil(math.log10(error / size / 3)))
        advice = f"; if it was rounded or is noisy, give noise={needed:.0e}"
    if asymmetry > allowed:
        raise ValueError(
            f"history must be Hermitian to {allowed:.1e}, got entries that differ from their "
            f"mirror image by {asymmetry:.3g}{advice}"
        )
    if error > allowed:
        traces = np.trace(matrices, axis1=1, axis2=2).real
        worst = int(np.abs(traces - system.n_electrons).argmax())
        raise ValueError(
            f"history must have trace {system.n_electrons} to {allowed:.1e}, got "
            f"{traces[worst]:.8g} at step {worst}"
            + (
                advice
                or "; Q is summed over spin, in the system's orbitals without a frozen core, or "
                "in its atomic orbitals, and noise= widens the check"
            )
        )
    return np.asarray((matrices + matrices.conj().swapaxes(1, 2)) / 2, dtype=np.complex128)
