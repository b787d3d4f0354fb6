"""A history from another program: checking it, and taking it from atomic orbitals."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, ComplexArray
from rdmcore.runs.results import Trajectory
from rdmcore.systems.system import System, require_system

_LARGEST_NOISE = 1e-2  # A larger error of the trace or symmetry is a mistake, and not noise.
# A history is in atomic orbitals if converting it lowers the error of its trace this many times.
_CLEARLY_BETTER = 30
_DECIMAL_ROUNDING = 1e-14  # How far a number read from text may lie from its decimal value.


def history_from_ao(system: System, densities: ArrayLike) -> ComplexArray:
    """Return Q = C† S D S C for density matrices D `(steps, AOs, AOs)` in atomic orbitals.

    D is summed over spin, as `ao_density(result, real=False)` gives it, and has no signs of
    orbitals to match. C holds the system's orbitals, and S is the overlap. `propagate` does this
    by itself when the trace of a history shows that it is in atomic orbitals.

    Examples:
        >>> import rdmcore
        >>> from pyscf import gto
        >>> mole = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
        >>> system = rdmcore.System.from_pyscf(mole)
        >>> run = rdmcore.tdci(system, None, dt=0.1, steps=3)
        >>> densities = [rdmcore.ao_density(run, index, real=False) for index in range(4)]
        >>> history = rdmcore.history_from_ao(system, densities)
        >>> print(history.shape, f"{history[0, 0, 0].real:.4f}")
        (4, 2, 2) 1.9747
    """
    orbitals = require_system(system).orbitals
    given = checks.array("densities", densities)
    active = orbitals.coefficients
    if active is None:
        raise ValueError("the system has no atomic orbitals: build it from PySCF or XYZ")
    overlap = np.eye(len(active)) if orbitals.overlap is None else orbitals.overlap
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
        if np.abs(entries - entries.round(decimals)).max() < _DECIMAL_ROUNDING:
            return 10.0**-decimals
    return 0.0


def _trace_error(matrices: Array, system: System) -> float:
    return float(np.abs(np.trace(matrices, axis1=1, axis2=2).real - system.n_electrons).max())


def checked_history(history: ArrayLike, system: System, noise: float | None) -> ComplexArray:
    """Return the Hermitian part of matrices Q that have the right shape, symmetry and trace.

    `noise` is None for a caller that has no such argument.
    """
    if isinstance(history, Trajectory):
        raise TypeError("history must be an array, got a result; use a slice of its rdm")
    given = checks.array("history", history)
    size = system.n_orbitals
    atomic = size if system.orbitals.coefficients is None else len(system.orbitals.coefficients)
    if given.shape[1:] not in [(size, size), (atomic, atomic)] or len(given) == 0:
        other = "" if atomic == size else f", or (steps, {atomic}, {atomic}) in atomic orbitals"
        raise ValueError(
            f"history must have shape (steps, {size}, {size}){other}, got {given.shape}"
        )
    allowed = max(INPUT_ROUNDING, 10 * size * (noise or 0.0))
    matrices = given
    as_given = _trace_error(given, system) if given.shape[1] == size else math.inf
    if system.orbitals.coefficients is not None and given.shape[1] == atomic and as_given > allowed:
        converted = history_from_ao(system, given)
        if _CLEARLY_BETTER * _trace_error(converted, system) < as_given:
            matrices = converted

    asymmetry = float(np.abs(matrices - matrices.conj().swapaxes(1, 2)).max())
    error = max(asymmetry, _trace_error(matrices, system))
    advice = ""
    if allowed < error <= _LARGEST_NOISE:
        needed = max(rounding_unit(given), 10.0 ** math.ceil(math.log10(error / size / 3)))
        remedy = "give it in full precision, or use propagate with" if noise is None else "give"
        advice = f"; if it was rounded or is noisy, {remedy} noise={needed:.0e}"
    if asymmetry > allowed:
        raise ValueError(
            f"history must be Hermitian to {allowed:.1e}, got entries that differ from their "
            f"mirror image by {asymmetry:.3g}{advice}"
        )
    if error > allowed:
        traces = np.trace(matrices, axis1=1, axis2=2).real
        worst = int(np.abs(traces - system.n_electrons).argmax())
        widening = "" if noise is None else ", and noise= widens the check"
        advice = advice or (
            "; Q is summed over spin, in the system's orbitals without a frozen core, or in its "
            f"atomic orbitals{widening}"
        )
        raise ValueError(
            f"history must have trace {system.n_electrons} to {allowed:.1e}, got "
            f"{traces[worst]:.8g} at step {worst}{advice}"
        )
    return np.asarray((matrices + matrices.conj().swapaxes(1, 2)) / 2, dtype=np.complex128)
