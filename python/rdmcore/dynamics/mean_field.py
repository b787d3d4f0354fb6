"""The terms of dQ/dt that Q alone gives: −i[h(t), Q] − i[J − X/2, Q].

They need the integrals and the drive, and no CI vector.
"""

import numpy as np

from rdmcore.base.linalg import real_matmul
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.integrals import Integrals
from rdmcore.ci.repulsion import DenseRepulsion, Repulsion, SiteRepulsion, as_repulsion
from rdmcore.dynamics.instant_field import terms_at
from rdmcore.dynamics.packed_fock import PackedFock, is_worth_packing
from rdmcore.fields.drive import Drive
from rdmcore.fields.potential import refuse_absorber
from rdmcore.systems.grid_orbitals import to_kept_orbitals, to_points

# Exchange on sites costs K²r² from the pairs of r orbitals. Up to this r, that beats forming Q.
_FEW_ORBITALS = 4


def commutator_rate(operators: Array, rdm: Array) -> ComplexArray:
    """Return −i[operator, Q], for stacks of Hermitian matrices."""
    product = -1j * (operators @ rdm)
    return np.asarray(product + product.conj().swapaxes(-1, -2))


def on_orbitals(matrix: Array, orbitals: Array) -> Array:
    """Return a matrix `(K, K)` times orbitals `(K, ...)`, whose first axis it acts on."""
    columns = orbitals.reshape(len(orbitals), -1)
    if columns.shape[1] > 1 or np.iscomplexobj(matrix):
        return real_matmul(matrix, columns).reshape(orbitals.shape)
    # For one orbital, two products with a vector take a third of the time of one with a matrix.
    return np.asarray(matrix @ columns.real + 1j * (matrix @ columns.imag)).reshape(orbitals.shape)


class FockOperator:
    """J − X/2 of one Q after another, with the integrals arranged for that."""

    def __init__(self, repulsion: Repulsion | None, orbitals: int) -> None:
        self._repulsion = repulsion
        self._matrix = None
        self._packed = None
        if repulsion is not None and is_worth_packing(repulsion, orbitals):
            self._packed = PackedFock(repulsion, orbitals)
        elif isinstance(repulsion, DenseRepulsion):
            values = repulsion.values
            what = f"the mean field of {len(values)} orbitals"
            require_memory(values.nbytes, what, "use fewer orbitals")
            matrix = np.multiply(values.transpose(0, 3, 1, 2), -0.5, order="C")
            matrix += values.transpose(0, 1, 3, 2)
            self._matrix = matrix.reshape(len(values) ** 2, -1)

    @staticmethod
    def once(repulsion: Repulsion | None, rdm: Array) -> Array:
        """Return J − X/2 of one Q `(K, K)`, with nothing arranged."""
        if repulsion is None:
            return np.zeros_like(rdm)
        coulomb, exchange = repulsion.coulomb_exchange(rdm)
        return coulomb - exchange / 2

    def __call__(self, rdm: Array) -> Array:
        """Return J − X/2 of one Q `(K, K)`."""
        if self._packed is not None:
            return self._packed(rdm)
        if self._matrix is None:
            return self.once(self._repulsion, rdm)
        return real_matmul(self._matrix, rdm.ravel()).reshape(rdm.shape)

    def applied(self, orbitals: Array, occupations: RealArray) -> Array:
        """Return J − X/2 times the natural orbitals `(K, r)` of its Q."""
        weighted = orbitals * occupations
        if not isinstance(self._repulsion, SiteRepulsion) or len(occupations) > _FEW_ORBITALS:
            return np.asarray(self(weighted @ orbitals.conj().T) @ orbitals)
        pairs = orbitals[:, :, None] * orbitals.conj()[:, None]
        potentials = on_orbitals(self._repulsion.values, pairs)
        hartree = potentials.diagonal(axis1=1, axis2=2).real @ occupations
        exchange = (potentials * weighted[:, None]).sum(axis=2)
        return np.asarray(hartree[:, None] * orbitals - exchange / 2)


class MeanField:
    """The one-electron Hamiltonian under a drive, and the Coulomb and exchange operators of a Q.

    J[p,q] = Σ (pq|rs) Q[s,r] and X[p,q] = Σ (ps|rq) Q[s,r].

    Args:
        kept: `(points, K)`, if Q is in fewer orbitals than its grid has points.

    Attributes:
        one_body: h without the field, `(K, K)`. It includes the field of a frozen core.
        operators: `(directions, K, K)`, such that h(t) = one_body − Σ strength · operator.
    """

    def __init__(self, integrals: Integrals, drive: Drive, kept: Array | None = None) -> None:
        refuse_absorber(drive)
        self.drive = drive
        self._kept = kept
        self._repulsion = as_repulsion(integrals.two_body)
        self.one_body = to_kept_orbitals(kept, integrals.one_body)
        assert integrals.orbitals.dipole is not None
        dipole = to_kept_orbitals(kept, integrals.orbitals.dipole)
        self.operators = np.tensordot(drive.directions[:, :3], dipole, axes=1)
        if drive.operators is not None:
            potentials = to_kept_orbitals(kept, drive.operators)
            self.operators = self.operators - np.tensordot(drive.directions[:, 3:], potentials, 1)

    def strengths(self, steps: IntArray) -> RealArray:
        """Return `(len(steps), directions)`: the drive at the start of those steps."""
        return np.asarray(terms_at(self.drive, steps) @ self.drive.directions.T)

    def driven(self, strengths: RealArray) -> Array:
        """Return h(t) as `(times, K, K)`."""
        return np.asarray(self.one_body - np.tensordot(strengths, self.operators, axes=1))

    def coulomb_exchange(self, rdm: Array) -> tuple[Array, Array]:
        """Return J and X of matrices Q `(..., K, K)`."""
        if self._repulsion is None:
            return np.zeros_like(rdm), np.zeros_like(rdm)
        coulomb, exchange = self._repulsion.coulomb_exchange(to_points(self._kept, rdm))
        return to_kept_orbitals(self._kept, coulomb), to_kept_orbitals(self._kept, exchange)

    def mean_field(self, rdm: Array) -> ComplexArray:
        """Return −i[J − X/2, Q]."""
        coulomb, exchange = self.coulomb_exchange(rdm)
        return commutator_rate(coulomb - exchange / 2, rdm)

    def repulsion_integrals(self) -> Array:
        """Return (pq|rs) as `(K, K, K, K)`."""
        size = len(self.one_body)
        if self._repulsion is not None and self._kept is None:
            return self._repulsion.block(*[np.arange(size)] * 4)
        units = np.eye(size * size).reshape(size, size, size, size)  # J of Q = e_s e_r† is (pq|rs).
        return np.array([self.coulomb_exchange(row)[0] for row in units]).transpose(2, 3, 1, 0)
