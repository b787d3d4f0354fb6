"""The tensor that reduces a CI density matrix to the one-electron density matrix."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array
from rdmcore.ci.determinants import DeterminantList, from_list, removals

_CHUNK_ENTRIES = 2**23


def b_tensor(determinants: DeterminantList, coefficients: ArrayLike, orbitals: int) -> Array:
    """B[k,l,b,c] = ⟨l| c† b |k⟩, summed over spin, for states given in Slater determinants.

    Args:
        determinants: D pairs `(alpha orbitals, beta orbitals)`, each ascending from 0. A
            determinant creates its alpha electrons, then its beta electrons, as in PySCF.
        coefficients: `(D, n)`, real or complex. Column k is state k.
        orbitals: K, the number of spatial orbitals.

    Returns:
        The array `(n, n, K, K)`.
    """
    occupations = from_list(determinants, checks.integer("orbitals", orbitals, minimum=1))
    vectors = checks.array("coefficients", coefficients)
    if vectors.ndim != 2 or len(vectors) != len(occupations):
        raise ValueError(
            f"coefficients must have shape ({len(occupations)}, n), one row a determinant, "
            f"got {vectors.shape}"
        )
    return b_tensor_of_occupations(occupations, vectors)


def require_b_tensor_memory(states: int, orbitals: int, itemsize: int = 8) -> None:
    """Refuse a B tensor that cannot be built and checked in this machine's memory."""
    require_memory(
        3 * itemsize * (states * orbitals) ** 2,
        f"the B tensor of {states:,} states and {orbitals} orbitals",
        "keep fewer states with spin=, symmetry=, max_energy= or count=",
    )


def b_tensor_of_occupations(occupations: Array, vectors: Array) -> Array:
    """Build B as the Gram matrix of the states with one electron removed: ⟨c l | b k⟩."""
    orbitals, states = occupations.shape[1] // 2, vectors.shape[1]
    require_b_tensor_memory(states, orbitals, vectors.itemsize)
    determinant, removed, remainder, sign = removals(occupations, 1)
    spin, orbital = np.divmod(removed[:, 0], orbitals)
    # Only operators of one spin pair up, so the spin counts as part of what remains.
    row = np.unique(2 * remainder + spin, return_inverse=True)[1]
    row_count = int(row.max()) + 1

    width = states * orbitals
    gram = np.zeros((width, width), dtype=vectors.dtype)
    chunk = max(1, _CHUNK_ENTRIES // width)
    for first in range(0, row_count, chunk):
        inside = (row >= first) & (row < first + chunk)
        amplitudes = np.zeros((min(chunk, row_count - first), states, orbitals), vectors.dtype)
        amplitudes[row[inside] - first, :, orbital[inside]] = (
            sign[inside, None] * vectors[determinant[inside]]
        )
        flat = amplitudes.reshape(-1, width)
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
    b, basis = b[np.ix_(rows, rows)], basis[rows]
    if np.array_equal(basis, np.eye(len(rows))):
        return b
    half = np.tensordot(basis.conj(), b, axes=(0, 1))
    return np.tensordot(basis, half, axes=(0, 1))
