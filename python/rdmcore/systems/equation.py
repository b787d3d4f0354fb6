"""The terms of dQ/dt = −i[h(t), Q] − i[J − X/2, Q] + C(t).

The whole rate follows from the state by Schrödinger's equation, at the cost of one more Q. C is
what the two commutators leave of it, so no two-electron density matrix is formed.
"""

from functools import cached_property

import numpy as np

from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.chemistry.spaces.space import times
from rdmcore.chemistry.two_rdm import PairAmplitudes
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System


def commutator_rate(operators: Array, rdm: Array) -> ComplexArray:
    """Return −i[operator, Q], for stacks of Hermitian matrices."""
    product = -1j * (operators @ rdm)
    rate: ComplexArray = product + product.conj().swapaxes(-1, -2)
    return rate


def require_hamiltonian(system: System | Hamiltonian, needed_by: str) -> Hamiltonian:
    """Return the integrals and determinants that a system came from."""
    if system.hamiltonian is None or (isinstance(system, System) and system.ci_vectors is None):
        raise ValueError(
            f"{needed_by} needs the system's integrals and CI vectors, and this system has none: "
            "it came from arrays, or from a file that does not hold them. Pass a system from "
            "System.from_pyscf, System.from_integrals, Hamiltonian.solve or Hamiltonian.reduce"
        )
    return system.hamiltonian


class Equation:
    """A system's Hamiltonian under a drive, in the K orbitals of its Q.

    Attributes:
        one_body: h without the field, `(K, K)`. It includes the field of a frozen core.
        operators: `(directions, K, K)`, such that h(t) = one_body − Σ strength · operator.
    """

    def __init__(self, system: System | Hamiltonian, drive: Drive, needed_by: str) -> None:
        self.system, self.drive = system, drive
        self.hamiltonian = require_hamiltonian(system, needed_by)
        self.one_body = system.in_orbitals(self.hamiltonian.one_body)
        self.operators = np.tensordot(drive.directions[:, :3], system.dipole_integrals(), axes=1)
        if drive.operators is not None:
            potentials = system.in_orbitals(drive.operators)
            self.operators = self.operators - np.tensordot(drive.directions[:, 3:], potentials, 1)

    def strengths(self, steps: IntArray) -> RealArray:
        """Return `(len(steps), directions)`: the drive during the steps that start there."""
        terms = self.drive.samples[self.drive.rows(steps)].mean(axis=1)
        strengths: RealArray = terms @ self.drive.directions.T
        return strengths

    def driven(self, strengths: RealArray) -> Array:
        """Return h(t) as `(times, K, K)`."""
        driven: Array = self.one_body - np.tensordot(strengths, self.operators, axes=1)
        return driven

    def coulomb_exchange(self, rdm: Array) -> tuple[Array, Array]:
        """Return J and X of matrices Q `(..., K, K)`."""
        repulsion = self.hamiltonian.repulsion
        if repulsion is None:
            return np.zeros_like(rdm), np.zeros_like(rdm)
        whole = self.system.on_sites(rdm)
        coulomb, exchange = map(self.system.in_orbitals, repulsion.coulomb_exchange(whole))
        return coulomb, exchange

    def mean_field(self, rdm: Array) -> ComplexArray:
        """Return −i[J − X/2, Q]."""
        coulomb, exchange = self.coulomb_exchange(rdm)
        return commutator_rate(coulomb - exchange / 2, rdm)

    def repulsion_integrals(self) -> Array:
        """Return (pq|rs) as `(K, K, K, K)`."""
        size, repulsion = self.system.n_orbitals, self.hamiltonian.repulsion
        if repulsion is not None and self.system.kept_orbitals is None:
            return repulsion.block(*[np.arange(size)] * 4)
        units = np.eye(size * size).reshape(size, size, size, size)  # J of Q = e_s e_r† is (pq|rs).
        return np.array([self.coulomb_exchange(row)[0] for row in units]).transpose(2, 3, 1, 0)

    @cached_property
    def pairs(self) -> PairAmplitudes:
        """What gives two-electron density matrices and operators from CI vectors."""
        return PairAmplitudes(self.hamiltonian.occupations, self.system.kept_orbitals)

    @cached_property
    def couplings(self) -> Array:
        """The matrices of `operators` among a `System`'s states."""
        assert isinstance(self.system, System)
        return self.system.couplings(self.drive.directions, self.drive.operators)

    def rates(self, states: Array, strengths: RealArray) -> ComplexArray:
        """Return dQ/dt for a result's states: vectors `(times, n)` or matrices `(times, n, n)`."""
        system = self.system
        if not isinstance(system, System):
            return self._rates_of_ci_vectors(states, strengths)
        columns = states[:, :, None] if states.ndim == 2 else states
        moved = (system.energies - system.energies.min())[:, None] * columns
        for strength, coupling in zip(strengths.T, self.couplings, strict=True):
            moved -= strength[:, None, None] * (coupling @ columns)
        if states.ndim == 2:
            moved = moved * states[:, None].conj()
        table = system.b_tensor.reshape(system.n_states**2, -1)
        half = -1j * times(table.T, moved.reshape(len(moved), -1).T).T
        half = half.reshape(len(moved), *system.b_tensor.shape[2:])
        rates: ComplexArray = half + half.conj().swapaxes(1, 2)
        return rates

    def _rates_of_ci_vectors(self, vectors: Array, strengths: RealArray) -> ComplexArray:
        space = self.hamiltonian.space
        free, driven = space.hamiltonian(), [space.one_body(op) for op in self.operators]
        rates = np.empty((len(vectors), *self.one_body.shape), np.complex128)
        for rate, vector, values in zip(rates, vectors, strengths, strict=True):
            moved = free(vector)
            for strength, product in zip(values, driven, strict=True):
                moved = moved - strength * product(vector) if strength else moved
            half = -1j * space.transition(vector, moved)
            rate[:] = half + half.conj().T
        return rates

    def internal_energies(self, states: Array) -> RealArray:
        """Return ⟨H0⟩ of a result's states."""
        if not isinstance(self.system, System):
            free = self.hamiltonian.space.hamiltonian()
            constant = self.hamiltonian.constant
            return np.array([np.vdot(a, free(a)).real + constant for a in states])
        populations = np.abs(states) ** 2 if states.ndim == 2 else np.einsum("tkk->tk", states).real
        energies: RealArray = populations @ self.system.energies
        return energies
