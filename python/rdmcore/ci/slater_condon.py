"""Matrices of one- and two-electron operators between Slater determinants."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_matrix, diags

from rdmcore.base.progress import Progress
from rdmcore.base.types import Array, IntArray
from rdmcore.ci.determinants import labels_after_flips, removals

_CHUNK_PAIRS = 2**21


def _pairs_in_groups(group: IntArray) -> Iterator[tuple[IntArray, IntArray]]:
    """Yield, in chunks, all index pairs at which the sorted array `group` has equal values."""
    sizes = np.bincount(group)
    partners = sizes[group]
    group_start = (np.cumsum(sizes) - sizes)[group]
    chunk_of = np.cumsum(partners) // _CHUNK_PAIRS
    for entries in np.split(np.arange(len(group)), np.flatnonzero(np.diff(chunk_of)) + 1):
        counts = partners[entries]
        offsets = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        yield entries.repeat(counts), group_start[entries].repeat(counts) + offsets


def _operator(
    occupations: Array, electrons: int, element: Callable[[IntArray, IntArray], Array]
) -> csr_matrix:
    """The Slater-Condon rules: two determinants couple through each remainder that they share."""
    shape = (len(occupations), len(occupations))
    matrix = csr_matrix(shape)
    if occupations[0].sum() < electrons:
        return matrix
    determinant, removed, remainder, sign = removals(occupations, electrons)
    with Progress(len(remainder), "entry", what="building the Hamiltonian's matrix") as bar:
        for bra, ket in _pairs_in_groups(remainder):
            values = sign[bra] * sign[ket] * element(removed[bra].T, removed[ket].T)
            places = (determinant[bra], determinant[ket])
            matrix = matrix + csr_matrix((values, places), shape=shape)
            bar.reach(int(bra.max(initial=0)))
    return matrix


def hamiltonian_matrix(occupations: Array, one_body: Array, two_body: Array | None) -> csr_matrix:
    """Return ⟨I|H|J⟩ for integrals h[p,q] and (pq|rs), the latter in chemists' order."""
    orbitals = len(one_body)
    spin_orbital_one_body = np.kron(np.eye(2), one_body)
    matrix = _operator(occupations, 1, lambda bra, ket: spin_orbital_one_body[bra[0], ket[0]])
    if two_body is None:
        return matrix

    def coulomb(p: IntArray, q: IntArray, r: IntArray, s: IntArray) -> Array:
        same_spins = (p // orbitals == q // orbitals) & (r // orbitals == s // orbitals)
        values: Array = two_body[p % orbitals, q % orbitals, r % orbitals, s % orbitals]
        return np.where(same_spins, values, 0.0)

    def antisymmetrised(bra: IntArray, ket: IntArray) -> Array:
        p, r = bra
        q, s = ket
        return coulomb(p, q, r, s) - coulomb(p, s, r, q)

    return csr_matrix(matrix + _operator(occupations, 2, antisymmetrised))


def spin_squared_matrix(occupations: Array) -> csr_matrix:
    """Return ⟨I|S²|J⟩ = ⟨S₊I|S₊J⟩ + M(M + 1) δ, with S₊ = Σ p†_α p_β."""
    alpha, beta = np.hsplit(occupations, 2)
    determinant, orbital = np.nonzero(beta & ~alpha)
    flipped = np.column_stack([orbital, orbital + alpha.shape[1]])
    raised = labels_after_flips(occupations, determinant, flipped)
    odd = np.logical_xor.accumulate(alpha ^ beta, axis=1)[determinant, orbital]
    shape = (len(raised) + 1, len(occupations))
    raising = csr_matrix((1.0 - 2 * odd, (raised, determinant)), shape=shape)
    projection = (alpha.sum(axis=1) - beta.sum(axis=1)) / 2
    matrix = csr_matrix(raising.T @ raising + diags(projection * (projection + 1)))
    matrix.eliminate_zeros()
    return matrix
