"""A many-electron problem that has not been solved, and may be huge."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.chemistry.molecule import molecular_integrals
from rdmcore.ci.determinants import to_list
from rdmcore.ci.eigenstates import Eigenstates
from rdmcore.ci.integrals import Integrals, checked_integrals
from rdmcore.ci.repulsion import Repulsion, SiteRepulsion, as_repulsion
from rdmcore.ci.selection import SAME_LEVEL, Selection
from rdmcore.ci.spaces import building
from rdmcore.ci.spaces.building import Ci
from rdmcore.ci.spaces.space import Space, as_matrix
from rdmcore.ci.stationary_states import stationary_states
from rdmcore.fields.sampling import FieldLike
from rdmcore.storage.hdf5 import Tree
from rdmcore.systems.problem import Problem
from rdmcore.systems.subspace import unit_vector

if TYPE_CHECKING:
    from rdmcore.systems.system import System


class Hamiltonian(Problem):
    """H = constant + Σ h[p,q] p†q + ½ Σ (pq|rs) p†r†sq in a space of D determinants.

    It is never held as a matrix. `tdci` runs in all of the space. `solve` and `reduce` give a
    `System` of a few states, for the delay schemes. `rdmcore.models` builds lattices and grids.

    Attributes:
        n_electrons: N, the trace of Q. It leaves out a frozen core.
        integrals, orbitals, dipole_axes: What it was built from, and as in `System`.
        ci: The name of the space, or its occupations. With `"none"` there are only the integrals,
            for `propagate_functional`, however large full CI would be.
        hole: For a cation from `ionize`, the CI vector that came with it. A file does not keep it.

    Examples:
        >>> import rdmcore
        >>> chain = rdmcore.models.hubbard(4, u=4.0)
        >>> print(chain.n_determinants, f"{chain.solve(count=1).energies[0]:.4f}")
        36 -1.9531
    """

    as_system: None = None  # Its stationary states are not known. A `System` gives itself.
    ground_index = 0
    has_ci_vectors = True

    def __init__(self, integrals: Integrals, ci: Ci = "fci", *, hole: Array | None = None) -> None:
        ci = building.checked_ci(ci)
        alpha, beta = integrals.reference.sum(axis=1).tolist()
        self.integrals = integrals
        building.require_space(ci, None, self.n_orbitals, alpha, beta)
        self.orbitals = integrals.orbitals
        self.dipole_axes = integrals.dipole_axes
        self.n_electrons = alpha + beta
        self.ci = ci if isinstance(ci, str) else building.listed_occupations(ci, integrals)
        self.hole = hole
        self._lowest: Eigenstates | None = None
        integrals.one_body.flags.writeable = False  # Products are built from it only once.

    @classmethod
    def from_pyscf(cls, obj: object, ci: Ci = "fci", *, repulsion: float = 1.0) -> Self:
        """Return the Hamiltonian of a molecule. The arguments are as in `System.from_pyscf`.

        Examples:
            >>> import rdmcore
            >>> from pyscf import gto
            >>> h2 = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
            >>> print(f"{rdmcore.Hamiltonian.from_pyscf(h2).solve().energies[0]:.4f}")
            -1.1373
        """
        return cls(*molecular_integrals(obj, ci, repulsion, None))

    @classmethod
    def from_integrals(
        cls,
        one_body: ArrayLike,
        two_body: ArrayLike | None = None,
        *,
        dipole: ArrayLike,
        electrons: int | tuple[int, int],
        constant: float = 0.0,
        ci: Ci = "fci",
    ) -> Self:
        """Return the Hamiltonian of integrals. The arguments are as in `System.from_integrals`.

        Examples:
            >>> import rdmcore
            >>> rdmcore.Hamiltonian.from_integrals(
            ...     [[0, -1], [-1, 0]], dipole=[[0.5, 0], [0, -0.5]], electrons=2
            ... )
            Hamiltonian(4 determinants, 2 orbitals, 2 electrons)
        """
        return cls(checked_integrals(one_body, two_body, dipole, electrons, constant), ci)

    def solve(
        self,
        *,
        count: int | None = None,
        spin: int | str | None = None,
        symmetry: str | Sequence[str] | None = None,
        max_energy: float | None = None,
    ) -> "System":
        """Return the `System` of the lowest states. The arguments are as in `System.from_pyscf`.

        With `count` or `max_energy`, a large space is solved by iteration. On a grid, the system
        keeps only the orbitals that its states use.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=4.0).solve(count=2, spin="singlet")
            >>> print(*(f"{energy:.4f}" for energy in system.energies))
            -0.8284 4.0000
        """
        from rdmcore.systems.system import System

        return System.solved(self, Selection(spin, symmetry, max_energy, count))

    def reduce(
        self,
        field: FieldLike | Sequence[FieldLike],
        *,
        dt: float,
        steps: int,
        initial: ArrayLike = 0,
        tolerance: float = 1e-6,
        sampling: str = "left",
        progress: bool | None = None,
        store: str | Path | None = None,
    ) -> "System":
        """Return a small `System` whose TDCI under `field` is within `tolerance` of the full one.

        It runs the full dynamics once for each field, keeps the directions that the state takes,
        and measures the mean absolute error (MAE) of the entries of Q that they give. The result's
        `reduction` records that.

        Args:
            field: As in `tdci`, or a list of fields, for a system that serves each of them.
            dt, steps, sampling, progress: As in `tdci`.
            initial: An eigenstate's index, which the system's state of that index then is; or a
                CI vector, whose amplitudes `system.state` then gives.
            tolerance: An upper bound on the MAE of Q. The MAE is also held below 1% of the change
                of Q that each field causes, and 0.1% for a kick, so a weak one keeps its signal.
            store: An HDF5 file that keeps the work so far, and in the end the system. The same
                call goes on from it. A store made with other inputs is refused.

        Examples:
            >>> import rdmcore
            >>> chain = rdmcore.models.hubbard(4, u=4.0)
            >>> system = chain.reduce(rdmcore.Kick(0.01), dt=0.1, steps=100)
            >>> system.n_states < chain.n_determinants, system.reduction.error < 1e-6
            (True, True)
        """
        from rdmcore.reduction.reduce import reduced_system

        return reduced_system(self, field, dt, steps, initial, tolerance, sampling, progress, store)

    @property
    def hamiltonian(self) -> Self:
        """Itself, so that `result.system.hamiltonian` serves for every result."""
        return self

    @property
    def n_orbitals(self) -> int:
        return len(self.one_body)

    @cached_property
    def n_determinants(self) -> int:
        """D. For full CI, a CI vector is PySCF's, flat or as its matrix."""
        alpha, beta = self.integrals.reference.sum(axis=1).tolist()
        return building.count_determinants(self.ci, self.n_orbitals, alpha, beta)

    def over_determinants(self, states: Array) -> Array:
        return states

    def state_shape(self, initial: ArrayLike) -> tuple[int, ...]:
        return (self.n_determinants,)

    @property
    def one_body(self) -> Array:
        """h, `(K, K)`. It includes the field of a frozen core."""
        return self.integrals.one_body

    @property
    def constant(self) -> float:
        """The energy of the nuclei and of a frozen core."""
        return self.integrals.constant

    @property
    def repulsion(self) -> Repulsion | None:
        """(pq|rs), in whichever form it is kept."""
        return as_repulsion(self.integrals.two_body)

    @property
    def external(self) -> RealArray | None:
        """A model's potential on each site, `(K,)`. None for a molecule, as are the next four."""
        return self.integrals.external

    @property
    def kinetic(self) -> Array | None:
        """A model's kinetic energy or hopping, `(K, K)`."""
        return None if self.external is None else self.one_body - np.diag(self.external)

    @property
    def interaction(self) -> RealArray | None:
        """The energy of two electrons on each pair of a model's sites, `(K, K)`."""
        return self.repulsion.values if isinstance(self.repulsion, SiteRepulsion) else None

    @property
    def points(self) -> RealArray | None:
        """The z of each of a model's sites, `(K,)`."""
        return None if self.orbitals.positions is None else self.orbitals.positions[:, 2]

    @property
    def spacing(self) -> float | None:
        """The distance between the points of a grid. None for a lattice."""
        return self.orbitals.spacing

    @cached_property
    def space(self) -> Space:
        """The determinants, with the products that act on vectors over them."""
        return building.build_space(self.integrals, self.ci)

    @property
    def occupations(self) -> Array:
        """`(D, 2K)`, whether each determinant fills each alpha orbital, then each beta one."""
        return self.space.occupations()

    def dipole_integrals(self) -> Array:
        """Return `(3, K, K)` operators d whose tr(d Q) is the correlated electrons' dipole.

        Examples:
            >>> import rdmcore
            >>> print(rdmcore.models.hubbard(2, u=4.0).dipole_integrals()[2].diagonal())
            [ 0.5 -0.5]
        """
        assert self.orbitals.dipole is not None
        return self.orbitals.dipole.copy()

    def apply(self, vector: ArrayLike, operator: ArrayLike | None = None) -> Array:
        """Return H, plus a one-electron `operator` `(K, K)`, times a CI vector, as `(D,)`.

        Examples:
            Two electrons on one site have the energy U:

            >>> import rdmcore
            >>> print(f"{rdmcore.models.hubbard(2, u=4.0).apply([1, 0, 0, 0])[0]:.4f}")
            4.0000
        """
        flat = self.flat_vector("vector", vector)
        if operator is not None:
            operator = checks.array("operator", operator)
            size = self.n_orbitals
            if operator.shape not in ((size, size), (size,)):
                raise ValueError(
                    f"operator must have shape ({size}, {size}), or ({size},) for its diagonal, "
                    f"got {operator.shape}"
                )
            if np.iscomplexobj(operator):  # A space takes only a real diagonal by itself.
                operator = as_matrix(operator)
        return self.space.hamiltonian(operator)(flat) + self.constant * flat

    def flat_vector(self, name: str, vector: ArrayLike) -> Array:
        """Return a CI vector as `(D,)`, from that or from PySCF's matrix."""
        given = checks.array(name, vector)
        size = self.n_determinants
        matrix = getattr(self.space, "shape", (size,))
        if given.shape not in ((size,), matrix):
            also = f" or {matrix}" if len(matrix) == 2 else ""
            raise ValueError(
                f"{name} must be a CI vector of shape ({size},){also}, got {given.shape}"
            )
        return given.ravel()

    def states(self, selection: Selection) -> Eigenstates:
        """Return the selected stationary states, as CI vectors."""
        alpha, beta = self.integrals.reference.sum(axis=1).tolist()
        building.require_space(self.ci, selection, self.n_orbitals, alpha, beta)
        return stationary_states(self.space, selection)

    def start(self, initial: ArrayLike) -> tuple[Array, Array | None]:
        """Return `initial` as a CI vector and, for an index, the eigenstates up to its level."""
        if np.ndim(checks.to_host(initial)):
            return unit_vector(self.flat_vector("initial", initial)), None
        index = checks.integer("initial", initial, minimum=0)
        states = self.states_through(index)
        count = int((states.energies - states.energies[index] < SAME_LEVEL).sum())
        vectors = states.vectors.T
        return vectors[index].copy(), vectors[:count]

    def states_through(self, index: int) -> Eigenstates:
        """Return the lowest eigenstates, at least to the end of the level of state `index`."""
        count = self.n_determinants
        if index < count:
            if self._lowest is None or index >= len(self._lowest.energies):
                self._lowest = self.states(Selection(count=index + 1, whole_levels=True))
            count = len(self._lowest.energies)  # Those of the wanted spin may be too few.
        if self._lowest is None or index >= count:
            raise ValueError(f"initial must be a state's index below {count}, got {index}")
        return self._lowest

    def size_text(self) -> str:
        if not building.has_space(self.ci):
            return super().size_text()
        return f"{self.n_determinants:,} determinants, {super().size_text()}"

    def __getstate__(self) -> Tree:
        """Leave the space's tables and the eigenstates out of a pickle. They can be rebuilt."""
        state = vars(self) | {"_lowest": None}
        state.pop("space", None)
        return state

    def to_tree(self) -> Tree:
        """Return the Hamiltonian as it is stored."""
        return self.integrals.to_tree() | {"ci": self.ci}

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        """Return a stored Hamiltonian."""
        ci = tree["ci"]
        return cls(Integrals.from_tree(tree), ci if isinstance(ci, str) else to_list(ci))
