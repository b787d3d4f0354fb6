"""A molecule as the delay scheme sees it: energies, dipoles and the B tensor."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.linalg import read_only, real_matmul
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.chemistry.molecule import molecular_integrals
from rdmcore.ci.b_tensor import operator_matrices, rotated_b_tensor
from rdmcore.ci.eigenstates import Eigenstates
from rdmcore.ci.integrals import Orbitals, cartesian_operator
from rdmcore.ci.selection import Selection, share_a_level, spin_names, warn_of_cut_level
from rdmcore.ci.spaces.building import Ci
from rdmcore.fields.sampling import FieldLike
from rdmcore.fields.values import possible_directions
from rdmcore.storage import hdf5, kinds
from rdmcore.systems import grid_orbitals, subspace, validation
from rdmcore.systems.evidence import Evidence
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.problem import Problem
from rdmcore.systems.reduction_record import Reduction

AnySystem = TypeVar("AnySystem", bound="System")

# What a system holds. These names are the file format, so a new one must be optional.
_FIELDS = (
    "energies", "dipole", "dipole_axes", "b_tensor", "n_electrons", "orbitals", "spins",
    "symmetries", "hamiltonian", "ci_vectors", "reduction", "cut_levels", "build_warnings",
    "reference_spin", "evidence",
)  # fmt: skip


class System(Problem):
    """H(t) = diag(energies) − E(t)·dipole and Q[b,c] = Σ P[k,l] B[k,l,b,c], in atomic units.

    P is the density matrix over n stationary states, and Q the one-electron reduced density matrix
    over K orbitals. A system never changes. `select` returns a new one.

    Args:
        energies: `(n,)`, the energies of the stationary states.
        dipole: `(3, n, n)`, the electronic dipole −Σ r between them, or `(n, n)` for z alone.
        b_tensor: `(n, n, K, K)`, B[k,l,b,c] = ⟨l| c† b |k⟩ in orthonormal orbitals.
        overlap: `(K, K)`, if B is instead in non-orthogonal atomic orbitals, with tr(Q S) = N.
            The system then works in Löwdin's orthonormal orbitals.

    Attributes:
        energies, dipole, b_tensor: Read-only copies. `dipole` is always `(3, n, n)`.
        dipole_axes: `"xyz"`, or the known axes, such as `"z"`. The others are stored as zeros.
        n_electrons: N, the trace of Q. It leaves out a frozen core.
        orbitals: What is known of the orbitals: coefficients, dipole integrals, the core.
        spins, symmetries: Each state's 2S and irreducible representation, or None.
        hamiltonian: The `Hamiltonian` that it was solved from, or None.
        ci_vectors: `(D, n)`, the states over that Hamiltonian's determinants, or None.
        reduction: If it came from `Hamiltonian.reduce`, its error, fields and time. Else None.
        cut_levels: The energies of its states that have lost a degenerate partner, or None.
        build_warnings: The warnings about its orbitals and CI space, which runs repeat, or None.
        reference_spin: 2S of the reference of CIS or CISD, until a spin is chosen. Else None.
        evidence: If it came from `learn`, what its runs' errors are estimated from. Else None.

    Examples:
        One electron in two orbitals, where each state fills one of them:

        >>> import numpy as np
        >>> import rdmcore
        >>> b = np.eye(4).reshape(2, 2, 2, 2)
        >>> system = rdmcore.System([0.0, 1.0], [[0.0, 1.0], [1.0, 0.0]], b)
        >>> run = rdmcore.tdci(system, rdmcore.Kick(0.5), dt=0.1, steps=10)
        >>> print(f"{run.rdm[-1, 1, 1].real:.4f}")  # The upper orbital holds sin²(0.5).
        0.2298
    """

    energies: RealArray
    dipole: Array
    b_tensor: Array
    spins: IntArray | None = None
    symmetries: Array | None = None
    hamiltonian: Hamiltonian | None = None
    ci_vectors: Array | None = None
    cut_levels: RealArray | None = None
    build_warnings: Array | None = None
    reference_spin: int | None = None
    evidence: Evidence | None = None

    def __init__(
        self,
        energies: ArrayLike,
        dipole: ArrayLike,
        b_tensor: ArrayLike,
        *,
        overlap: ArrayLike | None = None,
    ) -> None:
        given = checks.real_array("energies", energies)
        if given.ndim != 1 or given.size == 0:
            raise ValueError(f"energies must have shape (n,) with n ≥ 1, got {given.shape}")
        n = len(given)
        moments, axes = cartesian_operator("dipole", dipole, n)
        b = checks.array("b_tensor", b_tensor)
        if b.ndim != 4 or b.shape[:2] != (n, n) or b.shape[2] != b.shape[3] or b.size == 0:
            raise ValueError(f"b_tensor must have shape ({n}, {n}, K, K), got {b.shape}")
        orbitals = Orbitals()
        if overlap is not None:
            b, orbitals = validation.in_orthonormal_orbitals(b, overlap)
        b, electrons = validation.physical_b_tensor(b)
        self.__setstate__({"energies": given.copy(), "dipole": moments, "b_tensor": b})
        vars(self).update(dipole_axes=axes, n_electrons=electrons, orbitals=orbitals)

    def __setstate__(self, fields: dict[str, object]) -> None:
        """Set the fields of a system that is being made, copied or unpickled, and lock them."""
        vars(self).update(fields)
        for name, value in fields.items():
            if name in _FIELDS and isinstance(value, np.ndarray):
                read_only(value)

    def __setattr__(self, name: str, value: object) -> None:
        _refuse_change(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        _refuse_change(name)
        super().__delattr__(name)

    @property
    def origin(self) -> Literal["solved", "reduced", "learned", "bare"]:
        """Where the states come from, which says what runs are valid.

        - `"solved"`: eigenstates of `hamiltonian`. Any field may drive them.
        - `"reduced"`: from `Hamiltonian.reduce`. A run that `reduction` does not cover warns.
        - `"learned"`: from `learn`. A run that reaches what the recordings never saw warns.
        - `"bare"`: arrays alone. Any field may drive them, but there are no integrals or CI
          vectors, and so no two-electron quantities.
        """
        if self.reduction is not None:
            return "reduced"
        if self.evidence is not None:
            return "learned"
        return "solved" if self.has_ci_vectors else "bare"

    @property
    def as_system(self) -> Self:
        """Itself. A `Hamiltonian`, whose stationary states are not known, gives None."""
        return self

    @property
    def n_states(self) -> int:
        """n, the number of CI states."""
        return len(self.energies)

    @property
    def n_orbitals(self) -> int:
        """K, the size of Q."""
        return int(self.b_tensor.shape[2])

    @property
    def ground_index(self) -> int:
        return int(self.energies.argmin())  # Energies that came as an array need not ascend.

    @property
    def has_ci_vectors(self) -> bool:
        return self.hamiltonian is not None and self.ci_vectors is not None

    def over_determinants(self, states: Array) -> Array:
        if self.ci_vectors is None:
            raise ValueError("ci_vector needs a system that was solved from a Hamiltonian")
        return real_matmul(self.ci_vectors, states)

    def state_shape(self, initial: ArrayLike) -> tuple[int, ...]:
        is_pure = subspace.initial_mixture(initial, self.n_states).pure
        return (self.n_states,) if is_pure else (self.n_states, self.n_states)

    def size_text(self) -> str:
        return f"{self.n_states} states, {super().size_text()}"

    def title(self) -> str:
        return f"System({self.size_text()}, ground energy {self.energies.min():.9f} Ha)"

    def summary(self) -> dict[str, str]:
        """Return what is known of the charge, the spins, the core potential and the reduction."""
        rows = super().summary()
        if self.spins is not None:
            rows["spin"] = spin_names(self.spins[np.argsort(self.energies, kind="stable")])
        if self.reduction is not None:
            rows["reduction"] = f"{self.reduction}, up to t = {self.reduction.time:g}"
        if self.evidence is not None:
            rows["origin"] = "learned from recordings"
        return rows

    @classmethod
    def from_pyscf(
        cls,
        obj: object,
        ci: Ci = "fci",
        *,
        spin: int | str | None = None,
        symmetry: str | Sequence[str] | None = None,
        max_energy: float | None = None,
        count: int | None = None,
        repulsion: float = 1.0,
    ) -> Self:
        """Solve the CI problem of a molecule, and build B for the states that are kept.

        Args:
            obj: A `Mole`; a converged RHF or ROHF object, whose orbitals are used as they are; or
                a CASCI or CASSCF object, whose active space is used and whose core is frozen.
            ci: `"fci"`, `"cis"`, `"cisd"`, or a list of `(alpha orbitals, beta orbitals)`.
            spin: Keep states of this spin: a name such as `"singlet"`, or 2S as in PySCF.
            symmetry: Keep these irreducible representations, of D2h or one of its subgroups.
            max_energy: Keep states up to this many hartree above the lowest that is kept.
            count: Keep this many of the lowest states. A large space is then solved by iteration.
            repulsion: A factor on the repulsion among the correlated electrons. At 0, Q has no
                memory.

        Examples:
            >>> import rdmcore
            >>> from pyscf import gto
            >>> h2 = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
            >>> system = rdmcore.System.from_pyscf(h2, spin="singlet")
            >>> print(system.n_states, f"{system.energies[0]:.4f}")
            3 -1.1373
        """
        selection = Selection(spin, symmetry, max_energy, count)
        hamiltonian = Hamiltonian(*molecular_integrals(obj, ci, repulsion, selection))
        return cls.solved(hamiltonian, selection)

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
        spin: int | str | None = None,
        max_energy: float | None = None,
        count: int | None = None,
    ) -> Self:
        """Solve the CI problem of integrals over K orthonormal orbitals.

        Args:
            one_body: `(K, K)`, the one-electron Hamiltonian.
            two_body: `(K, K, K, K)`, (pq|rs) in chemists' order. None means no interaction.
            dipole: `(3, K, K)`, one electron's dipole −⟨p|r|q⟩, or `(K, K)` for z alone.
            electrons: Their number, or `(alpha, beta)`.
            constant: Added to every energy.
            ci, spin, max_energy, count: As in `from_pyscf`.

        Examples:
            Two electrons that hop between two sites, and do not interact:

            >>> import rdmcore
            >>> system = rdmcore.System.from_integrals(
            ...     [[0, -1], [-1, 0]], dipole=[[0.5, 0], [0, -0.5]], electrons=2
            ... )
            >>> print(system.n_states, f"{system.energies[0]:.4f}")
            4 -2.0000
        """
        hamiltonian = Hamiltonian.from_integrals(
            one_body, two_body, dipole=dipole, electrons=electrons, constant=constant, ci=ci
        )
        return cls.solved(hamiltonian, Selection(spin, None, max_energy, count))

    @classmethod
    def solved(cls, hamiltonian: Hamiltonian, selection: Selection) -> Self:
        """Return the system of the selected eigenstates. `Hamiltonian.solve` calls this."""
        may_cut = selection.count is not None or selection.max_energy is not None
        levels = hamiltonian.states(replace(selection, whole_levels=may_cut))
        count = len(selection.lowest(levels.energies))
        states = Eigenstates._make(None if part is None else part[..., :count] for part in levels)
        kept = grid_orbitals.occupied_orbitals(hamiltonian.space, states.vectors.T)
        system = cls.of_states(hamiltonian, states, kept)
        system.warn_of_edge(system.b_tensor[0, :1])
        if selection.spin is None:
            system = with_details(system, reference_spin=reference_spin_of(hamiltonian))
        return system._without(levels.energies[count:])

    @classmethod
    def of_states(cls, hamiltonian: Hamiltonian, states: Eigenstates, kept: Array | None) -> Self:
        """Return the system of some CI vectors, in a grid's `kept` orbitals or in all."""
        b = hamiltonian.space.b_tensor(np.ascontiguousarray(states.vectors.T), kept)
        orbitals = hamiltonian.orbitals
        integrals = grid_orbitals.to_kept_orbitals(kept, hamiltonian.dipole_integrals())
        if kept is not None:
            orbitals = replace(orbitals, dipole=integrals, coefficients=kept)
        dipole = operator_matrices(b, integrals)
        if orbitals.core_dipole is not None:
            dipole = dipole + orbitals.core_dipole[:, None, None] * np.eye(len(b))
        texts = build_warnings_of(hamiltonian)
        return with_details(
            cls(states.energies, _known_axes(dipole, hamiltonian.dipole_axes), b),
            orbitals=orbitals,
            spins=states.spins,
            symmetries=states.symmetries,
            hamiltonian=hamiltonian,
            ci_vectors=states.vectors,
            build_warnings=np.array(texts) if texts else None,
        )

    def state(self, ci_vector: ArrayLike) -> Array:
        """Return the amplitudes `(n,)` of a CI vector, flat or as PySCF's matrix, for `initial`.

        The vector need not be normalised, but it must lie within the system's states.

        Examples:
            Start with both electrons on the first site:

            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=4.0).solve()
            >>> start = system.state([1, 0, 0, 0])
            >>> run = rdmcore.tdci(system, None, dt=0.1, steps=10, initial=start)
            >>> print(f"{rdmcore.density(run)[0, 0]:.4f}")
            2.0000
        """
        if self.hamiltonian is None or self.ci_vectors is None:
            raise ValueError(
                "state needs the system's CI vectors, and this one has none: it came from arrays, "
                "an older file, or a result that was saved without them"
            )
        vector = self.hamiltonian.flat_vector("ci_vector", ci_vector)
        return subspace.amplitudes_within(self.ci_vectors, vector)

    def save(self, path: str | Path) -> None:
        """Write the system to an HDF5 file, which `load_system` and `load` read.

        Examples:
            >>> import rdmcore
            >>> rdmcore.models.hubbard(2, u=4.0).solve().save("dimer.h5")
            >>> print(f"{rdmcore.load('dimer.h5').energies[0]:.4f}")
            -0.8284
        """
        hdf5.save(path, "system", {"system": self.to_tree()})

    def to_tree(self, *, with_origin: bool = True) -> hdf5.Tree:
        """Return the system as it is stored, with or without its Hamiltonian and CI vectors."""
        tree = {name: getattr(self, name) for name in _FIELDS}
        if not with_origin:
            tree.update(hamiltonian=None, ci_vectors=None)
        for name in ("hamiltonian", "reduction", "evidence"):
            if tree[name] is not None:
                tree[name] = tree[name].to_tree()
        return tree | self.orbitals.to_tree()

    @classmethod
    def from_tree(cls, tree: hdf5.Tree) -> Self:
        """Return a stored system, validated again."""
        dipole = _known_axes(tree["dipole"], tree["dipole_axes"])
        system = cls(tree["energies"], dipole, tree["b_tensor"])
        optional = ("spins", "symmetries", "cut_levels", "build_warnings", "reference_spin")
        details = {name: tree.get(name) for name in optional}
        details["dipole_axes"] = tree["dipole_axes"]
        details["orbitals"] = Orbitals.from_tree(tree)
        if tree.get("hamiltonian"):
            hamiltonian = Hamiltonian.from_tree(tree["hamiltonian"])
            vectors = checks.array("ci_vectors", tree["ci_vectors"])
            if vectors.shape != (hamiltonian.n_determinants, system.n_states):
                raise ValueError(f"ci_vectors has the wrong shape, {vectors.shape}")
            details |= {"hamiltonian": hamiltonian, "ci_vectors": vectors}
        if tree.get("reduction"):
            details["reduction"] = Reduction.from_tree(tree["reduction"])
        if tree.get("evidence"):
            details["evidence"] = Evidence.stored(tree["evidence"])
        return with_details(system, **details)

    def dipole_integrals(self) -> Array:
        """Return `(3, K, K)` operators d whose tr(d Q) is the dipole of the correlated electrons.

        For a system from arrays they are fitted to `dipole`, which must be a one-electron operator.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=4.0).solve()
            >>> print(system.dipole_integrals()[2].diagonal())  # −z of each site.
            [ 0.5 -0.5]
        """
        if self.orbitals.dipole is not None:
            return self.orbitals.dipole.copy()
        return validation.fitted_dipole(self.b_tensor, self.dipole)

    def couplings(self, directions: RealArray, operators: Array | None = None) -> Array:
        """Return −∂H/∂strength along each row of `directions`, refusing an axis that is unknown.

        A row has three entries for the dipole, then one for each of a drive's `operators`.
        """
        self.require_terms(directions, operators)
        electric = np.tensordot(directions[:, :3], self.dipole, axes=1)
        if operators is None:
            return electric
        matrices = operator_matrices(self.b_tensor, self.in_orbitals(operators))
        return np.asarray(electric - np.tensordot(directions[:, 3:], matrices, axes=1))

    def reachable(self, field: FieldLike, initial: ArrayLike = subspace.FIRST_STATE) -> Array:
        """Return an orthonormal basis `(n, r)` of all that `field` can reach from `initial`.

        Its columns are eigenvectors of H0. A function that returns a vector counts as pointing
        along every axis; an array or a pulse object counts along the directions that it takes.

        Examples:
            A field does not change the spin, so it cannot reach the dimer's triplet:

            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=4.0).solve()
            >>> system.reachable(rdmcore.Kick(0.1)).shape
            (4, 3)
        """
        couplings = self.couplings(*possible_directions(field, self.dipole_axes))
        subspace.warn_of_default_start("reachable", initial, self.energies)
        seeds = subspace.initial_mixture(initial, self.n_states).vectors
        return subspace.reachable_basis(self.energies, couplings, seeds)

    def select(
        self,
        states: ArrayLike | None = None,
        *,
        spin: int | str | None = None,
        symmetry: str | Sequence[str] | None = None,
        max_energy: float | None = None,
        count: int | None = None,
    ) -> Self:
        """Return a smaller system. It is an approximation, unless it keeps all that is reachable.

        Args:
            states: Indices of the states to keep, or a basis `(n, r)` as from `reachable`.
            spin, symmetry, max_energy, count: As in `from_pyscf`, in place of `states`.

        Examples:
            >>> import rdmcore
            >>> singlets = rdmcore.models.hubbard(2, u=4.0).solve().select(spin="singlet")
            >>> print(*(f"{energy:.4f}" for energy in singlets.energies))
            -0.8284 4.0000 4.8284
        """
        selection = Selection(spin, symmetry, max_energy, count)
        if states is None:
            wanted = selection.matches_labels(self.n_states, self.spins, self.symmetries)
            kept = np.flatnonzero(wanted)[selection.lowest(self.energies[wanted])]
            wanted[kept] = False
            system = self._sliced(kept)._without(self.energies[wanted])
            if spin is None:
                return with_details(system, reference_spin=self.reference_spin)
            return system
        if selection != Selection():
            raise ValueError("give states, or spin, symmetry, max_energy and count, not both")
        basis = subspace.given_basis("states", states, self.n_states)
        dropped = self.energies[np.linalg.norm(basis, axis=1) < 1 - INPUT_ROUNDING]
        if np.ndim(checks.to_host(states)) == 1:
            kept = basis.argmax(axis=0)
            warn_of_cut_level(self.energies[kept], dropped)
            return self._sliced(kept)._without(dropped)
        energies, basis = subspace.diagonalised(self.energies, basis)
        dipole = basis.conj().T @ self.dipole @ basis
        return self._subsystem(basis, energies, dipole, self.b_tensor_in(basis))._without(dropped)

    def b_tensor_in(self, basis: Array) -> Array:
        """Return B for the states that the columns of `basis` `(n, r)` give."""
        return rotated_b_tensor(self.b_tensor, basis)

    def _without(self, dropped: RealArray) -> Self:
        """Return this system with a record of the levels that it shares with `dropped` energies."""
        if self.cut_levels is not None:
            dropped = np.append(dropped, self.cut_levels)
        cut = self.energies[share_a_level(self.energies, dropped)]
        return with_details(self, cut_levels=cut if len(cut) else None)

    def _sliced(self, kept: IntArray) -> Self:
        """Return the system of the states with these indices, which keep their labels."""
        dipole = self.dipole[:, kept][:, :, kept]
        return with_details(
            self._subsystem(kept, self.energies[kept], dipole, self.b_tensor[np.ix_(kept, kept)]),
            spins=None if self.spins is None else self.spins[kept],
            symmetries=None if self.symmetries is None else self.symmetries[kept],
        )

    def _subsystem(self, states: Array, energies: RealArray, dipole: Array, b: Array) -> Self:
        """Return the system of `states`, indices or a basis, with all that this one knows."""

        def columns(matrix: Array) -> Array:
            return matrix[..., states] if states.ndim == 1 else matrix @ states

        reduction = self.reduction
        if reduction is not None:
            error = reduction.error if len(energies) == self.n_states else np.nan
            initial = columns(reduction.initial.conj()).conj()
            reduction = replace(reduction, error=error, initial=initial)
        return with_details(
            type(self)(energies, _known_axes(dipole, self.dipole_axes), b),
            dipole_axes=self.dipole_axes,
            orbitals=self.orbitals,
            hamiltonian=self.hamiltonian,
            ci_vectors=None if self.ci_vectors is None else columns(self.ci_vectors),
            reduction=reduction,
            evidence=self.evidence,
            cut_levels=self.cut_levels,
            build_warnings=self.build_warnings,
        )


kinds.register_tree("system", lambda tree: System.from_tree(tree["system"]))


def _refuse_change(name: str) -> None:
    """Refuse to change a field. Users may attach notes of their own, which are not saved."""
    if name in _FIELDS:
        raise AttributeError(
            f"a System never changes, so {name} is read-only; make a new one with select, or with "
            "System(energies, dipole, b_tensor)"
        )


def _known_axes(dipole: Array, axes: str) -> Array:
    """Return a dipole `(3, n, n)` in the form that tells `System` which axes are known."""
    return dipole[2] if axes == "z" else dipole


def with_details(system: AnySystem, **details: object) -> AnySystem:
    """Return a new system that also has these fields. It shares the arrays of `system`."""
    assert all(name in _FIELDS for name in details)
    detailed = copy.copy(system)
    detailed.__setstate__(details)
    return detailed


def build_warnings_of(problem: System | Hamiltonian) -> tuple[str, ...]:
    """Return the warnings about a problem's orbitals and CI space."""
    if problem.as_system is None:
        return problem.integrals.warnings + problem.space.warnings
    return () if problem.build_warnings is None else tuple(problem.build_warnings.tolist())


def reference_spin_of(problem: System | Hamiltonian) -> int | None:
    """Return 2S of the reference of CIS or CISD, unless the spin of the states was chosen."""
    if problem.as_system is not None:
        return problem.reference_spin
    is_truncated = isinstance(problem.ci, str) and problem.ci != "fci"
    if not is_truncated or problem.integrals.twice_spin is not None:
        return None
    alpha, beta = problem.integrals.reference.sum(axis=1)
    return int(abs(alpha - beta))


def problem_from_tree(tree: hdf5.Tree) -> System | Hamiltonian:
    """Return whichever of the two is stored in a result or a training set."""
    return Hamiltonian.from_tree(tree) if "one_body" in tree else System.from_tree(tree)


def require_problem(value: object) -> System | Hamiltonian:
    """Return `value` if it is a `System` or a `Hamiltonian`."""
    if not isinstance(value, System | Hamiltonian):
        raise TypeError(
            "system must be an rdmcore.System (see System.from_pyscf) or a Hamiltonian, got "
            f"{type(value).__name__}"
        )
    return value


def initial_or_ground(problem: Problem, initial: ArrayLike | None) -> ArrayLike:
    """Return where a run starts: at `initial`, or else in the state of lowest energy."""
    return problem.ground_index if initial is None else initial


def require_system(value: object) -> System:
    """Return `value` if it is a `System`."""
    if isinstance(value, Hamiltonian):
        raise TypeError(
            "system must be an rdmcore.System, got a Hamiltonian; its reduce(field, dt=, steps=) "
            "or solve(count=) gives one"
        )
    if not isinstance(value, System):
        raise TypeError(
            f"system must be an rdmcore.System (see System.from_pyscf), got {type(value).__name__}"
        )
    return value
