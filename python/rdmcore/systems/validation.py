"""The checks that a B tensor must pass."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.thresholds import NO_COUPLING
from rdmcore.base.types import Array
from rdmcore.ci.integrals import Orbitals, relative_tolerance

# In electrons. Coefficients printed to three decimals stay below it; a wrong overlap does not.
_LARGEST_REPAIR = 2e-2
# As shares of the largest: an overlap's eigenvalue that makes it singular, and a singular value of
# B that is too near to B's rounding for the fit of the dipole to use.
_SINGULAR_OVERLAP = 1e-12
_FIT_CUTOFF = 1e-10


def in_orthonormal_orbitals(b: Array, overlap: ArrayLike) -> tuple[Array, Orbitals]:
    """Move B from non-orthogonal atomic orbitals, where tr(Q S) = N, to Löwdin's orbitals."""
    metric = checks.array("overlap", overlap)
    if metric.shape != b.shape[2:]:
        raise ValueError(f"overlap must have shape {b.shape[2:]}, got {metric.shape}")
    metric = checks.hermitian("overlap", metric, relative_tolerance(metric))
    values, vectors = np.linalg.eigh(metric)
    if values[0] <= _SINGULAR_OVERLAP * values[-1]:
        raise ValueError(f"overlap must be positive definite, got an eigenvalue {values[0]:.3g}")
    root = (vectors * np.sqrt(values)) @ vectors.conj().T
    coefficients = (vectors / np.sqrt(values)) @ vectors.conj().T
    b = root @ b @ root
    electrons, excess = _excess_trace(b)
    misfit = np.abs(excess).max()
    if misfit > _LARGEST_REPAIR:
        raise ValueError(
            f"the trace of b_tensor with overlap, tr(B S), must be N δ_kl for a whole number N, "
            f"got a misfit of {misfit:.3g} from N = {electrons}. Rounding of up to "
            f"{_LARGEST_REPAIR:g} is repaired; check that both are in the same atomic orbitals"
        )
    if misfit > relative_tolerance(b[0, 0]) * len(metric):
        warn(
            f"the trace of b_tensor with overlap misses {electrons} δ_kl by {misfit:.3g}, as "
            "rounded coefficients would. It was repaired by a shift of B's diagonal; Q is no "
            "more accurate than that"
        )
        _remove_excess(b, excess)
    return b, Orbitals(coefficients=coefficients, overlap=metric)


def _excess_trace(b: Array) -> tuple[int, Array]:
    """Return the nearest whole N, and tr B[k,l] − N δ_kl."""
    traces = np.trace(b, axis1=2, axis2=3)
    electrons = round(float(np.trace(traces).real) / len(b))
    return electrons, traces - electrons * np.eye(len(b))


def _remove_excess(b: Array, excess: Array) -> None:
    diagonal = np.arange(b.shape[2])
    b[:, :, diagonal, diagonal] -= excess[:, :, None] / len(diagonal)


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

    electrons, excess = _excess_trace(exact)
    if np.abs(excess).max() > tolerance * orbitals or not 1 <= electrons <= 2 * orbitals:
        row, column = np.unravel_index(np.abs(excess).argmax(), excess.shape)
        raise ValueError(
            "the trace of b_tensor over its orbitals must be N δ_kl for a whole number of "
            f"electrons N in 1..{2 * orbitals}, got {np.trace(exact[row, column]):.8g} at "
            f"k = {row}, l = {column}; if B is in non-orthogonal atomic orbitals, give overlap="
        )
    if np.abs(excess).max() > NO_COUPLING:  # Rounded input would act as noise in the scheme.
        _remove_excess(exact, excess)
    return exact, electrons


def fitted_dipole(b: Array, dipole: Array) -> Array:
    """Return the one-electron operators `(3, K, K)` that B turns into `dipole` `(3, n, n)`."""
    size = b.shape[2]
    table = b.reshape(-1, size * size)
    wanted = dipole.swapaxes(1, 2).reshape(3, -1).T
    fitted = np.linalg.lstsq(table, wanted, rcond=_FIT_CUTOFF)[0]
    misfit = np.abs(table @ fitted - wanted).max()
    if misfit > relative_tolerance(wanted):
        raise ValueError(
            "the dipole cannot be read off Q: this system's dipole is not that of any "
            f"one-electron operator under its B tensor, with a misfit of {misfit:.3g}"
        )
    operators = fitted.T.reshape(3, size, size)
    return np.asarray((operators.swapaxes(1, 2) + operators.conj()) / 2)
