"""The checks that a B tensor must pass."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.chemistry.integrals import Orbitals, relative_tolerance


def shaped_b_tensor(value: ArrayLike, states: int) -> Array:
    """Return a finite array `(states, states, K, K)`."""
    b = checks.array("b_tensor", value)
    if b.ndim != 4 or b.shape[:2] != (states, states) or b.shape[2] != b.shape[3] or b.size == 0:
        raise ValueError(f"b_tensor must have shape ({states}, {states}, K, K), got {b.shape}")
    return b


def in_orthonormal_orbitals(b: Array, overlap: ArrayLike) -> tuple[Array, Orbitals]:
    """Move B from non-orthogonal atomic orbitals, where tr(Q S) = N, to Löwdin's orbitals."""
    metric = checks.array("overlap", overlap)
    if metric.shape != b.shape[2:]:
        raise ValueError(f"overlap must have shape {b.shape[2:]}, got {metric.shape}")
    metric = checks.hermitian("overlap", metric, relative_tolerance(metric))
    values, vectors = np.linalg.eigh(metric)
    if values[0] <= 1e-12 * values[-1]:
        raise ValueError(f"overlap must be positive definite, got an eigenvalue {values[0]:.3g}")
    root = (vectors * np.sqrt(values)) @ vectors.conj().T
    coefficients = (vectors / np.sqrt(values)) @ vectors.conj().T
    return root @ b @ root, Orbitals(coefficients=coefficients, overlap=metric)


def physical_b_tensor(b: Array) -> tuple[Array, int]:
    """Check B's Hermiticity and trace, and return a copy that has both exactly, with N."""
    states, _, orbitals, _ = b.shape
    tolerance = relative_tolerance(b[0, 0])
    exact = np.empty(b.shape, dtype=b.dtype)
    for state in range(states):  # A slice at a time: B can fill much of the memory.
        mirror = b[:, state].conj().swapaxes(1, 2)
        asymmetry = np.abs(b[state] - mirror).max()
        if asymmetry > tolerance:
            raise ValueError(
                "b_tensor must be Hermitian, B[k,l,b,c] = conj(B[l,k,c,b]), "
                f"got a difference of {asymmetry:.3g} at k = {state}"
            )
        exact[state] = (b[state] + mirror) / 2

    traces = np.trace(exact, axis1=2, axis2=3)
    electrons = round(float(np.trace(traces).real) / states)
    excess = traces - electrons * np.eye(states)
    if np.abs(excess).max() > tolerance * orbitals or not 1 <= electrons <= 2 * orbitals:
        row, column = np.unravel_index(np.abs(excess).argmax(), excess.shape)
        raise ValueError(
            "the trace of b_tensor over its orbitals must be N δ_kl for a whole number of "
            f"electrons N in 1..{2 * orbitals}, got {traces[row, column]:.8g} at k = {row}, "
            f"l = {column}; if B is in non-orthogonal atomic orbitals, give overlap="
        )
    if np.abs(excess).max() > 1e-12:  # Rounded input would act as noise in the scheme.
        exact[:, :, np.arange(orbitals), np.arange(orbitals)] -= excess[:, :, None] / orbitals
    return exact, electrons
