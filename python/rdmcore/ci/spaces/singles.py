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
from rdmcore.ci.spaces.space import Product, as_matrix


class _MeanField(NamedTuple):
    energy: float
    fock: Array  # (2, K, K), for beta and alpha
    coulomb: Array | None  # [ia, jb] = (ai|jb)
    exchange: Array | None  # [ia, jb] = (ab|ji)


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
        below = filled.cumsum(axis=1) - filled
        passed = below[:, self._holes, None] + below[:, None, self._particles]
        passed += self._holes[:, None] < self._particles
        self._signs = (1.0 - 2 * (passed % 2))[self._allowed]

    def _amplitudes(self, vectors: Array) -> Array:
        amplitudes = np.zeros((*vectors.shape[:-1], *self._allowed.shape), vectors.dtype)
        amplitudes[..., self._allowed] = self._signs * vectors[..., 1:]
        return amplitudes

    @cached_property
    def _mean_field(self) -> _MeanField:
        one_body, i, a = self.integrals.one_body, self._holes, self._particles
        densities = self._filled[:, None] * np.eye(self.n_orbitals)
        fock, coulomb, exchange = np.stack([one_body, one_body]), None, None
        if self.repulsion is not None and self.size > 1:
            shape = (len(i) * len(a),) * 2
            coulomb = self.repulsion.block(a, i, i, a).swapaxes(0, 1).reshape(shape)
            exchange = self.repulsion.block(i, i, a, a).transpose(1, 2, 0, 3).reshape(shape)
        if self.repulsion is not None:
            direct, exchanged = self.repulsion.coulomb_exchange(densities)
            fock = fock + direct.sum(axis=0) - exchanged
        energy = float(np.sum((one_body + fock) * densities).real) / 2
        return _MeanField(energy, fock, coulomb, exchange)

    def _product(self, field: _MeanField) -> Product:
        i, a = self._holes, self._particles
        holes, particles, mixed = (
            field.fock[:, p[:, None], q] for p, q in ((i, i), (a, a), (i, a))
        )
        raising = field.fock[:, a[:, None], i].swapaxes(1, 2)

        def product(vector: Array) -> Array:
            amplitudes = self._amplitudes(vector)
            singles = amplitudes @ particles.swapaxes(1, 2) - holes.swapaxes(1, 2) @ amplitudes
            singles += vector[0] * raising
            if field.coulomb is not None and field.exchange is not None:
                flat = amplitudes.reshape(2, -1)
                pairs = (
                    real_matmul(field.coulomb, flat.sum(axis=0))
                    - real_matmul(field.exchange, flat.T).T
                )
                singles = singles + pairs.reshape(singles.shape)
            result = np.append(np.sum(mixed * amplitudes), self._signs * singles[self._allowed])
            return np.asarray(result + field.energy * vector)

        return product

    def _with(self, field: _MeanField, operator: Array) -> _MeanField:
        matrix = as_matrix(operator)
        energy = field.energy + (self._filled @ np.diagonal(matrix)).sum()
        return field._replace(energy=energy, fock=field.fock + matrix)

    def hamiltonian(self, operator: Array | None = None, parity: int = 0) -> Product:
        field = self._mean_field
        return self._product(field if operator is None else self._with(field, operator))

    def one_body(self, operator: Array) -> Product:
        return self._product(self._with(_MeanField(0.0, np.zeros((2, 1, 1)), None, None), operator))

    def diagonal(self) -> RealArray:
        energy, fock, coulomb, exchange = self._mean_field
        levels = np.diagonal(fock, axis1=1, axis2=2).real
        gaps = levels[:, None, self._particles] - levels[:, self._holes, None]
        if coulomb is not None and exchange is not None:
            gaps += (np.diagonal(coulomb) - np.diagonal(exchange)).real.reshape(gaps.shape[1:])
        return np.append(energy, energy + gaps[self._allowed])

    def _b_tensor(self, vectors: Array) -> Array:
        states, size, i, a = len(vectors), self.n_orbitals, self._holes, self._particles
        require_b_tensor_memory(states, size, vectors.itemsize)
        amplitudes, reference = self._amplitudes(vectors), vectors[:, 0]
        b: Array = np.multiply.outer(vectors @ vectors.conj().T, np.diag(self._filled.sum(axis=0)))
        mixed = np.multiply.outer(reference, amplitudes.sum(axis=1).conj())
        b[:, :, i[:, None], a] += mixed
        b[:, :, a[:, None], i] += mixed.conj().transpose(1, 0, 3, 2)
        for orbitals, summed, sign in ((a, (1, 2), 1), (i, (1, 3), -1)):
            pairs = np.tensordot(amplitudes, amplitudes.conj(), axes=(summed, summed))
            order = (0, 2, 1, 3) if sign > 0 else (0, 2, 3, 1)
            b[:, :, orbitals[:, None], orbitals] += sign * pairs.transpose(order)
        return b
