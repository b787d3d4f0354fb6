"""What every space of determinants can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_matrix, vstack

from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.determinants import irreps_of
from rdmcore.ci.integrals import Integrals
from rdmcore.ci.repulsion import Repulsion, as_repulsion, fock_matrices
from rdmcore.ci.slater_condon import hamiltonian_matrix
from rdmcore.ci.spaces.products import Operator

# From a residual, its Ritz value and the lowest Ritz value to a correction, which overwrites the
# last argument. That may be the residual itself.
Preconditioner: TypeAlias = Callable[[Array, float, float, Array], None]

# A preconditioner's denominators stay above a fifth of the spread of its 20 lowest levels.
FLOOR_SHARE = 0.2
LOW_LEVELS = 20
_SAME_VECTOR = 1e-13  # The relative distance that rounding leaves between two equal vectors.
_CACHED_ENTRIES = 2**14  # Temporary arrays of this length stay in the second cache.


def as_matrix(operator: Array) -> Array:
    """Return a one-electron operator `(K, K)`, which may be given by its diagonal."""
    return np.diag(operator) if operator.ndim == 1 else operator


class Space(ABC):
    """D determinants with a Hamiltonian, less its constant. CI vectors are flat, `(D,)`.

    A one-electron operator is `(K, K)`, or `(K,)` for a real diagonal. A vector's parity is the
    sign that it takes when alpha and beta are exchanged, or 0 if it has none or none is used.

    Attributes:
        size: D.
        dtype: That of the Hamiltonian's eigenvectors.
        warnings: Those about its reference determinant, which every run repeats.
    """

    warnings: tuple[str, ...] = ()

    def __init__(self, integrals: Integrals, size: int) -> None:
        self.integrals = integrals
        self.size = size
        self.repulsion = as_repulsion(integrals.two_body)
        self.n_orbitals = len(integrals.one_body)
        arrays = [a for a in (integrals.one_body, integrals.two_body) if isinstance(a, np.ndarray)]
        is_complex = any(np.iscomplexobj(array) for array in arrays)
        self.dtype = np.dtype(np.complex128 if is_complex else np.float64)

    @abstractmethod
    def occupations(self) -> Array:
        """Return the determinants `(D, 2K)`, as `ci.determinants` lists them."""

    @abstractmethod
    def hamiltonian(self, operator: Array | None = None, parity: int = 0) -> Operator:
        """Return H0 + `operator`, for vectors of that `parity`."""

    @abstractmethod
    def one_body(self, operator: Array, parity: int = 0) -> Operator:
        """Return Σ operator[p,q] p† q, kept within the space, for vectors of that `parity`."""

    @abstractmethod
    def diagonal(self) -> RealArray:
        """Return the energy of each determinant."""

    @abstractmethod
    def b_tensor(self, vectors: Array, orbitals: Array | None = None) -> Array:
        """Return B of the rows of `vectors` `(n, D)`, in `orbitals` `(K, K')` if they are given."""

    @abstractmethod
    def spin_squared(self, vector: Array) -> Array:
        """Return S² times a vector."""

    @property
    @abstractmethod
    def twice_spins(self) -> list[int] | None:
        """The values that 2S can take, or None if the space is not closed under S²."""

    @cached_property
    def reference_fock(self) -> Array:
        """The alpha and beta Fock matrices of the reference determinant, `(2, K, K)`."""
        return fock_matrices(self.integrals.one_body, self.repulsion, self.integrals.reference)

    def irreps(self, orbital_irreps: IntArray) -> IntArray:
        """Return each determinant's irreducible representation."""
        return irreps_of(self.occupations(), orbital_irreps)

    def first_by_excitation(self, indices: IntArray) -> int:
        """Return the one of these determinants that comes first in the order of excitations."""
        return int(indices.min())

    def rdm(self, vector: Array, parity: int | None = None) -> Array:
        """Return Q[b,c] = ⟨c† b⟩. Giving the vector's `parity` saves finding it."""
        return np.asarray(self.b_tensor(vector[None])[0, 0])

    def transition(self, bra: Array, ket: Array) -> Array:
        """Return T[b,c] = ⟨bra| c† b |ket⟩."""
        return np.asarray(self.b_tensor(np.stack([ket, bra]))[0, 1])

    def spin_flipped(self, vector: Array) -> Array | None:
        """Return the vector with alpha and beta exchanged, or None if this space uses no parity."""
        return None

    def parity(self, vector: Array) -> int:
        """Return ±1 if `spin_flipped` gives ± the vector, and otherwise 0. No drive changes it."""
        image = self.spin_flipped(vector)
        if image is None:
            return 0
        sign = 1 if np.vdot(vector, image).real >= 0 else -1
        distance = np.linalg.norm(vector - sign * image)
        return sign if distance < _SAME_VECTOR * np.linalg.norm(vector) else 0

    def with_parity(self, vector: Array, parity: int) -> Array:
        """Return the part of a vector that has that parity. For 0 it is all of it."""
        image = self.spin_flipped(vector) if parity else None
        if image is None:
            return vector
        part: Array = vector + image if parity > 0 else vector - image
        part *= 0.5
        return part

    def spin_parity(self, twice_spin: int) -> int:
        """Return the parity that all states of that spin have, or 0."""
        return 0

    def with_spin(self, vector: Array, twice_spin: int) -> Array:
        """Return the part of a vector that has that spin, by Löwdin's projector."""
        parity = self.spin_parity(twice_spin)
        vector = self.with_parity(vector, parity)
        for other in reversed(self.twice_spins or []):
            if other != twice_spin and self.spin_parity(other) == parity:
                unwanted, wanted = (value * (value + 2) / 4 for value in (other, twice_spin))
                vector = (self.spin_squared(vector) - unwanted * vector) / (wanted - unwanted)
        return self.with_parity(vector, parity)

    def preconditioner(self) -> Preconditioner:
        """Return a positive definite stand-in for (H − θ)⁻¹, which favours no state above θ."""
        energies = self.diagonal()
        rank = min(LOW_LEVELS, self.size - 1)
        least = energies.min()
        low = np.partition(energies, rank)[rank]
        fallback = np.ptp(energies) / 100 or 1.0  # For when the low levels are all equal.

        def correct(residual: Array, value: float, lowest: float, correction: Array) -> None:
            floor = FLOOR_SHARE * (low - min(lowest, least)) or fallback
            for first in range(0, self.size, _CACHED_ENTRIES):
                piece = slice(first, first + _CACHED_ENTRIES)
                denominators = (energies[piece] - (value - floor)).clip(floor, np.inf)
                np.divide(residual[piece], denominators, out=correction[piece])

        return correct

    def matrix(self) -> csr_matrix:
        """Return H0: by the Slater-Condon rules, or from products if the repulsion is compact."""
        two_body = self.integrals.two_body
        if not isinstance(two_body, Repulsion):
            return hamiltonian_matrix(self.occupations(), self.integrals.one_body, two_body)
        product = self.hamiltonian()
        blocks = []
        for first in range(0, self.size, 256):
            units = np.eye(min(256, self.size - first), self.size, first)
            blocks.append(csr_matrix(np.conj([product(unit) for unit in units])))
        return csr_matrix(vstack(blocks))
