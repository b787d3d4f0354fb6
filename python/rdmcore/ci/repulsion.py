"""The repulsion (pq|rs) between electrons, in chemists' order, in the forms that it is kept."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.base.linalg import read_only
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.gaussian_basis import libcint_molecule
from rdmcore.storage.hdf5 import Tree

if TYPE_CHECKING:
    from pyscf.gto import Mole


class Repulsion(ABC):
    """What every form can compute."""

    @abstractmethod
    def block(self, p: IntArray, q: IntArray, r: IntArray, s: IntArray) -> Array:
        """Return (pq|rs) over four lists of orbitals."""

    @abstractmethod
    def coulomb_exchange(self, rdm: Array) -> tuple[Array, Array]:
        """Return J_pq = Σ (pq|rs) Q_sr and X_pq = Σ (ps|rq) Q_sr, for Q `(..., K, K)`."""

    @abstractmethod
    def times(self, factor: float) -> "Repulsion":
        """Return the repulsion with a factor on it."""

    @abstractmethod
    def to_tree(self) -> Tree:
        """Return the repulsion as it is stored."""


@dataclass(frozen=True, eq=False)
class DenseRepulsion(Repulsion):
    """All the integrals, `(K, K, K, K)`."""

    values: Array

    def block(self, p: IntArray, q: IntArray, r: IntArray, s: IntArray) -> Array:
        return self.values[np.ix_(p, q, r, s)]

    def coulomb_exchange(self, rdm: Array) -> tuple[Array, Array]:
        coulomb = np.tensordot(rdm, self.values, axes=((-2, -1), (3, 2)))
        return coulomb, np.tensordot(rdm, self.values, axes=((-2, -1), (1, 2)))

    def times(self, factor: float) -> Repulsion:
        return DenseRepulsion(factor * self.values)

    def to_tree(self) -> Tree:
        return {"dense": self.values}


@dataclass(frozen=True, eq=False)
class SiteRepulsion(Repulsion):
    """(pq|rs) = δ_pq δ_rs values[p,r]: the energy of two electrons on the sites p and r."""

    values: RealArray

    def __post_init__(self) -> None:
        # Users get this array as `Hamiltonian.interaction`, and every run shares it.
        object.__setattr__(self, "values", read_only(self.values.copy()))

    def block(self, p: IntArray, q: IntArray, r: IntArray, s: IntArray) -> Array:
        pairs = self.values[np.ix_(p, r)]
        return np.asarray(np.einsum("pq,pr,rs->pqrs", p[:, None] == q, pairs, r[:, None] == s))

    def coulomb_exchange(self, rdm: Array) -> tuple[Array, Array]:
        hartree = np.diagonal(rdm, axis1=-2, axis2=-1) @ self.values
        return hartree[..., None] * np.eye(len(self.values)), self.values * rdm

    def times(self, factor: float) -> Repulsion:
        return SiteRepulsion(factor * self.values)

    def to_tree(self) -> Tree:
        return {"sites": self.values}


@dataclass(frozen=True, eq=False)
class AtomicRepulsion(Repulsion):
    """`factor` times the integrals of a Gaussian basis, computed by PySCF as they are needed.

    Attributes:
        atoms, shells, numbers: The basis as libcint takes it: a `Mole`'s `_atm`, `_bas` and `_env`.
        coefficients: `(AOs, K)`, the orbitals.
        packed: The integrals over the atomic orbitals, if the SCF held them. They are never stored.
    """

    atoms: IntArray
    shells: IntArray
    numbers: RealArray
    cartesian: bool
    coefficients: RealArray
    factor: float = 1.0
    packed: RealArray | None = field(default=None, repr=False)

    def __getstate__(self) -> Tree:
        return self.to_tree() | {"packed": None}

    @cached_property
    def _molecule(self) -> "Mole":
        functions = len(self.coefficients)
        return libcint_molecule(self.atoms, self.shells, self.numbers, self.cartesian, functions)

    def block(self, p: IntArray, q: IntArray, r: IntArray, s: IntArray) -> Array:
        from pyscf import ao2mo

        source = self._molecule if self.packed is None else self.packed
        orbitals = [self.coefficients[:, indices] for indices in (p, q, r, s)]
        values: Array = ao2mo.general(source, orbitals, compact=False)
        values *= self.factor
        return values.reshape(len(p), len(q), len(r), len(s))

    def coulomb_exchange(self, rdm: Array) -> tuple[Array, Array]:
        from pyscf.scf import hf

        orbitals = self.coefficients
        density = orbitals @ rdm @ orbitals.T
        if self.packed is None:
            coulomb, exchange = hf.get_jk(self._molecule, density, hermi=0)
        else:
            coulomb, exchange = hf.dot_eri_dm(self.packed, density, hermi=0)
        scaled = self.factor * orbitals.T
        return scaled @ coulomb @ orbitals, scaled @ exchange @ orbitals

    def times(self, factor: float) -> Repulsion:
        return replace(self, factor=factor * self.factor)

    def to_tree(self) -> Tree:
        names = ("atoms", "shells", "numbers", "cartesian", "coefficients", "factor")
        return {name: getattr(self, name) for name in names}


def as_repulsion(two_body: Array | Repulsion | None) -> Repulsion | None:
    """Wrap an array `(K, K, K, K)`, and return the rest as it is."""
    return DenseRepulsion(two_body) if isinstance(two_body, np.ndarray) else two_body


def fock_matrices(one_body: Array, repulsion: Repulsion | None, occupied: Array) -> Array:
    """Return the Fock matrices `(2, K, K)` of the determinant with the occupations `(2, K)`."""
    if repulsion is None:
        return np.stack([one_body, one_body])
    coulomb, exchange = repulsion.coulomb_exchange(occupied[:, None] * np.eye(len(one_body)))
    return np.asarray(one_body + coulomb.sum(axis=0) - exchange)


def stored_two_body(tree: Tree, orbitals: int) -> Array | Repulsion:
    """Return what `to_tree` stored, in the form that `Integrals` holds."""
    if "dense" in tree and tree["dense"].shape == (orbitals,) * 4:
        return np.asarray(tree["dense"])
    if "sites" in tree and tree["sites"].shape == (orbitals,) * 2:
        return SiteRepulsion(tree["sites"])
    if "shells" in tree and tree["coefficients"].shape[1:] == (orbitals,):
        return AtomicRepulsion(**tree)
    raise ValueError(f"the repulsion is not that of {orbitals} orbitals")
