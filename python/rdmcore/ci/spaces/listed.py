"""Any list of determinants, such as CISD's. Its Hamiltonian is a sparse matrix."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from rdmcore.base.linalg import real_matmul
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.b_tensor import b_tensor_of_occupations
from rdmcore.ci.determinants import annihilation_matrix
from rdmcore.ci.integrals import Integrals
from rdmcore.ci.repulsion import Repulsion
from rdmcore.ci.slater_condon import spin_squared_matrix
from rdmcore.ci.spaces.products import Operator, PlainOperator
from rdmcore.ci.spaces.space import Space, as_matrix

_NOTHING_LEFT = 1e-9  # What rounding may leave of a vector whose entries are of order one.


class ListedSpace(Space):
    """The determinants `(D, 2K)`, in their given order."""

    def __init__(self, integrals: Integrals, occupations: Array) -> None:
        super().__init__(integrals, len(occupations))
        self._occupations = occupations

    def occupations(self) -> Array:
        return self._occupations

    @cached_property
    def _matrix(self) -> csr_matrix:
        assert not isinstance(self.integrals.two_body, Repulsion)  # Its matrix needs this one.
        return self.matrix()

    @cached_property
    def _removal(self) -> csr_matrix:
        return annihilation_matrix(self._occupations, self.n_orbitals)

    def _removed(self, vector: Array) -> Array:
        """Return ⟨x| q |ψ⟩ as `[x, q]`, for the remainders x."""
        return real_matmul(self._removal, vector).reshape(-1, self.n_orbitals)

    def hamiltonian(self, operator: Array | None = None, parity: int = 0) -> Operator:
        if operator is None:
            return PlainOperator(lambda vector: real_matmul(self._matrix, vector))
        drive = self.one_body(operator)
        return PlainOperator(lambda vector: real_matmul(self._matrix, vector) + drive(vector))

    def one_body(self, operator: Array, parity: int = 0) -> Operator:
        transposed = as_matrix(operator).T
        return PlainOperator(
            lambda psi: real_matmul(self._removal.T, np.ravel(self._removed(psi) @ transposed))
        )

    def diagonal(self) -> RealArray:
        return np.asarray(self._matrix.diagonal().real)

    def b_tensor(self, vectors: Array, orbitals: Array | None = None) -> Array:
        b = self._b_tensor(vectors)
        return b if orbitals is None else orbitals.conj().T @ b @ orbitals

    def _b_tensor(self, vectors: Array) -> Array:
        if len(vectors) > 2:
            return b_tensor_of_occupations(self._occupations, vectors.T)
        removed = [self._removed(vector) for vector in vectors]
        return np.array([[ket.T @ bra.conj() for bra in removed] for ket in removed])

    @cached_property
    def _spin_squared(self) -> csr_matrix:
        return spin_squared_matrix(self._occupations)

    def spin_squared(self, vector: Array) -> Array:
        return real_matmul(self._spin_squared, vector)

    @cached_property
    def twice_spins(self) -> list[int] | None:
        alpha, beta = np.hsplit(self._occupations, 2)
        lowest = np.abs(alpha.sum(axis=1) - beta.sum(axis=1)).min()
        possible = list(range(lowest, (alpha ^ beta).sum(axis=1).max() + 1, 2))
        # In a closed space, nothing is left of any vector once each spin is taken out.
        rest = np.random.default_rng(0).standard_normal(self.size)
        for value in reversed(possible):
            eigenvalue = value * (value + 2) / 4
            rest = (self.spin_squared(rest) - eigenvalue * rest) / (1 + eigenvalue)
        return possible if np.abs(rest).max() < _NOTHING_LEFT else None
