"""The two-electron reduced density matrix of CI vectors, over any list of determinants.

It is the Gram matrix of the state with two electrons removed, as B is with one.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.determinants import removals

_CHUNK_ENTRIES = 2**21
_SPARSE_BELOW = 0.02  # The share of nonzero entries at which a sparse product beats BLAS.


def _distinct(strings: Array) -> tuple[Array, IntArray]:
    """Return the distinct rows, and the place of each row among them."""
    packed = np.ascontiguousarray(np.packbits(strings, axis=1))
    keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return strings[first], inverse


class PairAmplitudes:
    """A[x, (q, s)] = ⟨x| s q |ψ⟩ for the remainders x, one pair of spins at a time.

    Args:
        occupations: The determinants `(D, 2K)`.
        orbitals: `(K, K')`, the orbitals to use for q and s, if not the determinants' own.
    """

    def __init__(self, occupations: Array, orbitals: Array | None = None) -> None:
        self._orbitals = orbitals
        self._own = occupations.shape[1] // 2  # K
        self.size = self._own if orbitals is None else orbitals.shape[1]
        alphas = occupations[:, : self._own].sum(axis=1)
        self._blocks = []
        for count in np.unique(alphas):  # No operator without spin joins these groups.
            members = np.flatnonzero(alphas == count)
            (alpha, rows), (beta, columns) = map(_distinct, np.hsplit(occupations[members], 2))
            addresses = csr_matrix((members + 1, (rows, columns)))  # From 1: a 0 would be dropped.
            for taken in (2, 1, 0):  # How many of the two electrons are alpha.
                if alpha[0].sum() >= taken and beta[0].sum() >= 2 - taken:
                    lowered = (removals(alpha, taken), removals(beta, 2 - taken))
                    self._blocks.append((taken != 1, addresses, *lowered))

    def _chunks(self, vector: Array) -> Iterator[tuple[bool, csr_matrix]]:
        """Yield whether the two spins are equal, and some rows of A. Equal spins list only q < s.

        Zeros are kept, so that every vector gives the same rows.
        """
        for same_spin, addresses, alpha, beta in self._blocks:
            per_entry = len(beta.sign) * addresses.nnz / np.prod(addresses.shape)
            step = max(1, int(_CHUNK_ENTRIES / per_entry))
            # A chunk holds whole remainders, since the entries of one are multiplied together.
            edges = np.unique(np.searchsorted(alpha.remainder, alpha.remainder[::step]))
            for part in np.split(np.arange(len(alpha.sign)), edges[1:]):
                block = addresses[alpha.parent[part]][:, beta.parent].tocoo()
                a, b = part[block.row], block.col
                first, second = np.hstack([alpha.removed[a], beta.removed[b]]).T
                remainder = alpha.remainder[a] * len(beta.sign) + beta.remainder[b]
                row = np.unique(remainder, return_inverse=True)[1]
                values = vector[block.data - 1] * alpha.sign[a] * beta.sign[b]
                shape = (row.max() + 1, self._own**2)
                yield same_spin, csr_matrix((values, (row, first * self._own + second)), shape)

    def _dense(self, amplitudes: csr_matrix, copies: int = 1) -> Iterator[Array]:
        """Yield the rows in the wanted orbitals, in parts of which `copies` fit in a chunk."""
        step = max(1, _CHUNK_ENTRIES // (copies * self._own**2))
        for first in range(0, amplitudes.shape[0], step):
            pairs = amplitudes[first : first + step].toarray().reshape(-1, self._own, self._own)
            if self._orbitals is not None:
                pairs = self._orbitals.conj().T @ pairs @ self._orbitals.conj()
            yield pairs.reshape(len(pairs), -1)

    def _add_gram(self, gram: ComplexArray, amplitudes: csr_matrix, weight: float) -> None:
        if self._orbitals is None and amplitudes.nnz < _SPARSE_BELOW * np.prod(amplitudes.shape):
            product = (amplitudes.conj().T @ amplitudes).tocoo()
            gram[product.row, product.col] += weight * product.data
            return
        for rows in self._dense(amplitudes):
            gram += weight * rows.conj().T @ rows

    def two_rdm(self, vectors: Array, weights: RealArray) -> ComplexArray:
        """Return Γ[p,q,r,s] = ⟨p† r† s q⟩, summed over spin, for a mixture of the rows `(m, D)`."""
        size = self.size
        require_memory(
            64.0 * size**4,
            f"the two-electron density matrix of {size} orbitals",
            "use an active space, or on a grid a System from solve(count=) or reduce",
        )
        opposite, same = np.zeros((2, size * size, size * size), np.complex128)
        for vector, weight in zip(vectors, weights, strict=True):
            for same_spin, amplitudes in self._chunks(vector):
                self._add_gram(same if same_spin else opposite, amplitudes, weight)
        total, same = (gram.reshape((size,) * 4) for gram in (opposite, same))  # As [p, r, q, s].
        total += same
        total -= same.swapaxes(2, 3)
        return np.asarray(np.add(total.swapaxes(1, 2), total.transpose(1, 3, 0, 2), order="C"))

    def operator_matrices(self, vectors: Array, operators: Array) -> ComplexArray:
        """Return ⟨l| Σ O[p,q,r,s] p† r† s q |k⟩ as `[m, l, k]`, for states as rows `(n, D)`."""
        count = len(vectors)
        opposite = operators.swapaxes(2, 3)  # As [m, p, r, q, s].
        opposite = opposite + opposite.transpose(0, 2, 1, 4, 3)
        shape = (len(operators), self.size**2, self.size**2)
        same = (opposite - opposite.swapaxes(3, 4)).reshape(shape)
        opposite = opposite.reshape(shape)
        matrices = np.zeros((len(operators), count, count), np.complex128)
        for parts in zip(*map(self._chunks, vectors), strict=True):
            same_spin = parts[0][0]
            for rows in zip(*(self._dense(part, count) for _, part in parts), strict=True):
                kets = np.concatenate(rows)
                bras = kets.reshape(count, -1).conj()
                for matrix, table in zip(matrices, same if same_spin else opposite, strict=True):
                    matrix += bras @ (kets @ table.T).reshape(count, -1).T
        return matrices


def determinant_part(rdm: Array) -> Array:
    """Return the Γ that Q alone gives: Q[q,p] Q[s,r] − ½ Q[s,p] Q[q,r], as `[p, q, r, s]`."""
    direct = np.multiply.outer(rdm.T, rdm.T)
    return np.asarray(direct - direct.swapaxes(1, 3) / 2)
