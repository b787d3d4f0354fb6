"""The tensor that reduces a CI density matrix to the one-electron density matrix."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks, resources
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array
from rdmcore.ci.determinants import DeterminantList, annihilation_matrix, from_list

_CHUNK_ENTRIES = 2**23
_COPIES = 3  # Of B, while it is built and checked.


def b_tensor(determinants: DeterminantList, coefficients: ArrayLike, orbitals: int) -> Array:
    """B[k,l,b,c] = ⟨l| c† b |k⟩, summed over spin, for states given in Slater determinants.

    B turns the density matrix P of the n states into the one-electron reduced density matrix:
    Q[b,c] = Σ P[k,l] B[k,l,b,c]. So B[k,k] is the Q of state k, and the other blocks are the
    transition density matrices.

    Args:
        determinants: D pairs `(alpha orbitals, beta orbitals)`, each ascending from 0. A
            determinant creates its alpha electrons, then its beta electrons, as in PySCF.
        coefficients: `(D, n)`, real or complex. Column k is state k.
        orbitals: K, the number of spatial orbitals.

    Returns:
        The array `(n, n, K, K)`.

    Examples:
        Two electrons share the first orbital with amplitude 0.8, and the second with −0.6.
        The diagonal of Q holds the occupations.

        >>> import rdmcore
        >>> determinants = [((0,), (0,)), ((1,), (1,))]
        >>> b = rdmcore.b_tensor(determinants, [[0.8], [-0.6]], orbitals=2)
        >>> print(f"{b[0, 0, 0, 0]:.2f} {b[0, 0, 1, 1]:.2f}")
        1.28 0.72
    """
    occupations = from_list(determinants, checks.integer("orbitals", orbitals, minimum=1))
    vectors = checks.array("coefficients", coefficients)
    if vectors.ndim != 2 or len(vectors) != len(occupations):
        raise ValueError(
            f"coefficients must have shape ({len(occupations)}, n), one row a determinant, "
            f"got {vectors.shape}"
        )
    return b_tensor_of_occupations(occupations, vectors)


def most_b_tensor_states(orbitals: int, itemsize: int) -> int:
    """Return the largest number of states that `require_b_tensor_memory` accepts."""
    return math.isqrt(resources.memory_limit() // (_COPIES * itemsize)) // orbitals


def require_b_tensor_memory(states: int, orbitals: int, itemsize: int = 8) -> None:
    """Refuse a B tensor that cannot be built and checked in this machine's memory."""
    require_memory(
        _COPIES * itemsize * (states * orbitals) ** 2,
        f"the B tensor of {states:,} states and {orbitals} orbitals",
        "keep fewer states with count= or max_energy=",
    )


def b_tensor_of_occupations(occupations: Array, vectors: Array) -> Array:
    """Build B as the Gram matrix of the states with one electron removed: ⟨c l | b k⟩."""
    orbitals = occupations.shape[1] // 2
    states = vectors.shape[1]
    require_b_tensor_memory(states, orbitals, vectors.itemsize)
    removal = annihilation_matrix(occupations, orbitals)
    width = states * orbitals
    gram = np.zeros((width, width), dtype=vectors.dtype)
    rows = orbitals * max(1, _CHUNK_ENTRIES // width)
    for first in range(0, removal.shape[0], rows):
        amplitudes = (removal[first : first + rows] @ vectors).reshape(-1, orbitals, states)
        flat = amplitudes.swapaxes(1, 2).reshape(-1, width)
        gram += flat.T @ flat.conj()
    return np.ascontiguousarray(gram.reshape(states, orbitals, states, orbitals).swapaxes(1, 2))


def operator_matrices(b: Array, operators: Array) -> Array:
    """Return ⟨l| Σ op[p,q] p† q |k⟩ as `[m, l, k]`, for one-electron operators `(m, K, K)`."""
    states = len(b)
    flat = operators.swapaxes(1, 2).reshape(len(operators), -1)
    table = b.reshape(states * states, -1).T
    if np.iscomplexobj(flat) and not np.iscomplexobj(table):  # Spares a complex copy of B.
        product = flat.real.copy() @ table + 1j * (flat.imag.copy() @ table)
    else:
        product = flat @ table
    return np.ascontiguousarray(product.reshape(-1, states, states).swapaxes(1, 2))


def rotated_b_tensor(b: Array, basis: Array) -> Array:
    """Return B for the states that the columns of `basis` `(n, r)` give."""
    rows = np.flatnonzero(basis.any(axis=1))
    b = b[np.ix_(rows, rows)]
    basis = basis[rows]
    if np.array_equal(basis, np.eye(len(rows))):
        return b
    half = np.tensordot(basis.conj(), b, axes=(0, 1))
    return np.tensordot(basis, half, axes=(0, 1))
