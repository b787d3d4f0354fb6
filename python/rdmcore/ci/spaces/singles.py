"""CIS: a determinant and its single excitations, from two blocks of the repulsion."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rdmcore.base.linalg import real_matmul
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.b_tensor import require_b_tensor_memory
from rdmcore.ci.determinants import excitations
from rdmcore.ci.integrals import Integrals
from rdmcore.ci.spaces.listed import ListedSpace
from rdmcore.ci.spaces.products import Operator, PlainOperator
from rdmcore.ci.spaces.space import as_matrix


class _Terms(NamedTuple):
    """An operator, in normal order about the reference determinant."""

    energy: float  # Of the reference.
    fock: Array  # (2, K, K), for beta and alpha
    repulsion: tuple[Array, Array] | None = None  # [ia, jb] = (ai|jb), and [ia, jb] = (ab|ji)


class SinglesSpace(ListedSpace):
    """ψ = c₀|0⟩ + Σ t[σ,i,a] a†_σ i_σ |0⟩. The vector lists |0⟩, the beta singles, the alpha ones.

    i runs over the orbitals that either spin fills, and a over those that either leaves empty.
    """

    def __init__(self, integrals: Integrals) -> None:
        super().__init__(integrals, excitations(integrals.reference, 1))
        self._filled = filled = integrals.reference[::-1]
        self._holes = np.flatnonzero(filled.any(axis=0))
        self._particles = np.flatnonzero(~filled.all(axis=0))
        self._allowed = filled[:, self._holes, None] & ~filled[:, None, self._particles]
        # An excitation's sign counts the electrons that its two operators pass.
        below = filled.cumsum(axis=1) - filled
        passed = below[:, self._holes, None] + below[:, None, self._particles]
        passed += self._holes[:, None] < self._particles
        self._signs = (1.0 - 2 * (passed % 2))[self._allowed]

    def _amplitudes(self, vectors: Array) -> Array:
        """Return t[..., σ, i, a]."""
        amplitudes = np.zeros((*vectors.shape[:-1], *self._allowed.shape), vectors.dtype)
        amplitudes[..., self._allowed] = self._signs * vectors[..., 1:]
        return amplitudes

    @cached_property
    def _field_free(self) -> _Terms:
        one_body = self.integrals.one_body
        densities = self._filled[:, None] * np.eye(self.n_orbitals)
        fock = self.reference_fock[::-1]
        energy = float(np.sum((one_body + fock) * densities).real) / 2
        if self.repulsion is None or self.size == 1:
            return _Terms(energy, fock)
        i, a = self._holes, self._particles
        shape = (len(i) * len(a),) * 2
        coulomb = self.repulsion.block(a, i, i, a).swapaxes(0, 1).reshape(shape)
        exchange = self.repulsion.block(i, i, a, a).transpose(1, 2, 0, 3).reshape(shape)
        return _Terms(energy, fock, (coulomb, exchange))

    def _product(self, terms: _Terms, operator: Array | None) -> Operator:
        """Return the product with `terms`, plus a one-electron `operator`."""
        energy, fock, repulsion = terms
        if operator is not None:
            matrix = as_matrix(operator)
            energy = energy + (self._filled @ np.diagonal(matrix)).sum()
            fock = fock + matrix
        i, a = self._holes, self._particles
        holes, particles, mixed = (fock[:, p[:, None], q] for p, q in ((i, i), (a, a), (i, a)))
        raising = fock[:, a[:, None], i].swapaxes(1, 2)

        def product(vector: Array) -> Array:
            amplitudes = self._amplitudes(vector)
            singles = amplitudes @ particles.swapaxes(1, 2) - holes.swapaxes(1, 2) @ amplitudes
            singles += vector[0] * raising
            if repulsion is not None:
                coulomb, exchange = repulsion
                flat = amplitudes.reshape(2, -1)
                pairs = real_matmul(coulomb, flat.sum(axis=0)) - real_matmul(exchange, flat.T).T
                singles = singles + pairs.reshape(singles.shape)
            result = np.append(np.sum(mixed * amplitudes), self._signs * singles[self._allowed])
            return np.asarray(result + energy * vector)

        return PlainOperator(product)

    def hamiltonian(self, operator: Array | None = None, parity: int = 0) -> Operator:
        return self._product(self._field_free, operator)

    def one_body(self, operator: Array, parity: int = 0) -> Operator:
        return self._product(_Terms(0.0, np.zeros((2, 1, 1))), operator)

    def diagonal(self) -> RealArray:
        energy, fock, repulsion = self._field_free
        levels = np.diagonal(fock, axis1=1, axis2=2).real
        gaps = levels[:, None, self._particles] - levels[:, self._holes, None]
        if repulsion is not None:
            coulomb, exchange = repulsion
            gaps += (np.diagonal(coulomb) - np.diagonal(exchange)).real.reshape(gaps.shape[1:])
        return np.append(energy, energy + gaps[self._allowed])

    def _b_tensor(self, vectors: Array) -> Array:
        require_b_tensor_memory(len(vectors), self.n_orbitals, vectors.itemsize)
        i, a = self._holes, self._particles
        t = self._amplitudes(vectors)
        b: Array = np.multiply.outer(vectors @ vectors.conj().T, np.diag(self._filled.sum(axis=0)))
        mixed = np.multiply.outer(vectors[:, 0], t.sum(axis=1).conj())
        b[:, :, i[:, None], a] += mixed
        b[:, :, a[:, None], i] += mixed.conj().transpose(1, 0, 3, 2)
        b[:, :, a[:, None], a] += np.tensordot(t, t.conj(), ((1, 2), (1, 2))).transpose(0, 2, 1, 3)
        b[:, :, i[:, None], i] -= np.tensordot(t, t.conj(), ((1, 3), (1, 3))).transpose(0, 2, 3, 1)
        return b
