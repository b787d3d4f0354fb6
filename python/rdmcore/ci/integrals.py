"""Integrals over orbitals: the common form of every source of molecules."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.linalg import read_only
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.gaussian_basis import GaussianBasis
from rdmcore.ci.repulsion import Repulsion, as_repulsion, stored_two_body
from rdmcore.storage.hdf5 import Tree


@dataclass(frozen=True)
class Orbitals:
    """What is known of the K orbitals in which Q is written. An unknown entry is None.

    Attributes:
        dipole: `(3, K, K)`, the one-electron dipole −⟨p|r|q⟩ about the coordinate origin.
        core_dipole: `(3,)`, the dipole of the frozen core's electrons.
        nuclear_dipole: `(3,)`, the dipole of the nuclei.
        coefficients: `(AOs, K)`, the orbitals in the atomic-orbital basis, or on a model's sites.
        core_coefficients: `(AOs, cores)`, the doubly occupied, frozen orbitals.
        overlap: `(AOs, AOs)`, the overlap of the atomic orbitals.
        charge: the molecule's total charge.
        core_potential: which atoms have an effective core potential, as text.
        positions: `(sites, 3)`, the sites of a lattice or the points of a grid.
        spacing: the distance between the points of a grid.
        basis: a molecule's nuclei and atomic orbitals.
        neutral_rdm: `(K, K)`, for a molecule from `ionize`, the Q of the state that it began with.
    """

    dipole: Array | None = None
    core_dipole: RealArray | None = None
    nuclear_dipole: RealArray | None = None
    coefficients: Array | None = None
    core_coefficients: Array | None = None
    overlap: Array | None = None
    charge: float | None = None
    core_potential: str | None = None
    positions: RealArray | None = None
    spacing: float | None = None
    basis: GaussianBasis | None = None
    neutral_rdm: Array | None = None

    def __post_init__(self) -> None:
        # Systems share one `Orbitals`, and its arrays may have come from the user.
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray) and value.flags.writeable:
                object.__setattr__(self, name, read_only(value.copy(order="K")))

    def to_tree(self) -> Tree:
        """Return the members that a stored system has for the fields above.

        Releases that lack `basis` and `neutral_rdm` refuse an unknown member of `orbitals`, so
        those two stand beside it.
        """
        tree = {field.name: getattr(self, field.name) for field in fields(self)}
        basis = tree.pop("basis")
        return {
            "basis": None if basis is None else vars(basis),
            "neutral_rdm": tree.pop("neutral_rdm"),
            "orbitals": tree,
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        """Return the orbitals of a stored system or Hamiltonian."""
        basis = GaussianBasis(**tree["basis"]) if tree.get("basis") else None
        return cls(**tree["orbitals"], basis=basis, neutral_rdm=tree.get("neutral_rdm"))


@dataclass(frozen=True)
class Integrals:
    """H = constant + Σ h[p,q] p† q + ½ Σ (pq|rs) p† r† s q, in K orthonormal orbitals.

    Attributes:
        one_body: `(K, K)`, h.
        two_body: (pq|rs), as an array `(K, K, K, K)` or in a compact form. None is no repulsion.
        reference: `(2, K)`, the orbitals that the reference determinant fills with each spin.
        dipole_axes: The axes along which the dipole is known.
        orbital_irreps: `(K,)`, indices into `irrep_names`. Their bitwise XOR is the direct product.
        twice_spin: 2S of the state that the source, such as a CASSCF, solved for.
        own_energy: The energy of that state.
        external: A model's potential, which `one_body` includes.
        warnings: The accuracy warnings that their source gave, which every run repeats.
    """

    one_body: Array
    two_body: Array | Repulsion | None
    constant: float
    reference: Array
    orbitals: Orbitals
    dipole_axes: str = "xyz"
    orbital_irreps: IntArray | None = None
    irrep_names: tuple[str, ...] = ()
    twice_spin: int | None = None
    own_energy: float | None = None
    external: RealArray | None = None
    warnings: tuple[str, ...] = ()

    def with_repulsion_times(self, factor: float) -> Self:
        """Return the integrals with a factor on the repulsion."""
        two_body = self.two_body
        if isinstance(two_body, Repulsion):
            two_body = two_body.times(factor)
        elif two_body is not None:
            two_body = factor * two_body
        return replace(self, two_body=two_body, own_energy=None)

    def to_tree(self) -> Tree:
        """Return the integrals as they are stored."""
        repulsion = as_repulsion(self.two_body)
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "two_body": None if repulsion is None else repulsion.to_tree(),
            **self.orbitals.to_tree(),
            "irrep_names": np.array(self.irrep_names) if self.irrep_names else None,
            "warnings": np.array(self.warnings) if self.warnings else None,
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        """Return stored integrals."""
        given: Tree = {field.name: tree.get(field.name) for field in fields(cls)}
        size = len(tree["one_body"])
        if tree["one_body"].shape != (size, size) or tree["reference"].shape != (2, size):
            raise ValueError("the Hamiltonian's arrays are not those of one set of orbitals")
        if given["two_body"]:
            given["two_body"] = stored_two_body(tree["two_body"], size)
        given["orbitals"] = Orbitals.from_tree(tree)
        for name in ("irrep_names", "warnings"):
            given[name] = () if given[name] is None else tuple(given[name].tolist())
        return cls(**given)


def relative_tolerance(values: Array) -> float:
    """Return how far input may stray from an exact symmetry: single precision passes."""
    return INPUT_ROUNDING * max(1.0, float(np.abs(values).max(initial=0.0)))


def cartesian_operator(name: str, value: ArrayLike, size: int) -> tuple[Array, str]:
    """Return a Hermitian `(3, size, size)` operator and the axes given. One matrix is z alone."""
    given = checks.array(name, value)
    if given.shape not in ((size, size), (3, size, size)):
        raise ValueError(
            f"{name} must have shape (3, {size}, {size}), or ({size}, {size}) for z alone, "
            f"got {given.shape}"
        )
    given = checks.hermitian(name, given, relative_tolerance(given))
    if given.ndim == 3:
        return given, "xyz"
    return np.stack([np.zeros_like(given), np.zeros_like(given), given]), "z"


def spin_counts(orbitals: int, electrons: int | tuple[int, int]) -> tuple[int, int]:
    """Return the alpha and beta electrons, from a total or from that pair."""
    if isinstance(electrons, tuple | list) and len(electrons) == 2:
        alpha, beta = (checks.integer("electrons", count, minimum=0) for count in electrons)
    else:
        beta, unpaired = divmod(checks.integer("electrons", electrons, minimum=1), 2)
        alpha = beta + unpaired
    if max(alpha, beta) > orbitals or alpha + beta == 0:
        raise ValueError(
            f"electrons must be at least 1 and at most {orbitals} of each spin, "
            f"got {alpha} alpha and {beta} beta"
        )
    return alpha, beta


def lowest_determinant(orbitals: int, electrons: int | tuple[int, int]) -> Array:
    """Fill the first orbitals with `electrons`: a total, or `(alpha, beta)`."""
    return np.arange(orbitals) < np.array(spin_counts(orbitals, electrons))[:, None]


def checked_integrals(
    one_body: ArrayLike,
    two_body: ArrayLike | None,
    dipole: ArrayLike,
    electrons: int | tuple[int, int],
    constant: float,
) -> Integrals:
    """Validate integrals that a user gave as arrays."""
    h = checks.array("one_body", one_body)
    if h.ndim != 2 or h.shape[0] != h.shape[1] or h.size == 0:
        raise ValueError(f"one_body must have shape (K, K), got {h.shape}")
    h = checks.hermitian("one_body", h, relative_tolerance(h))
    repulsion = None if two_body is None else _checked_two_body(two_body, len(h))
    dipole, axes = cartesian_operator("dipole", dipole, len(h))
    constant = checks.real("constant", constant)
    reference = lowest_determinant(len(h), electrons)
    return Integrals(h, repulsion, constant, reference, Orbitals(dipole=dipole), axes)


def _checked_two_body(two_body: ArrayLike, size: int) -> Array:
    values = checks.array("two_body", two_body)
    if values.shape != (size,) * 4:
        raise ValueError(f"two_body must have shape {(size,) * 4}, got {values.shape}")
    for image in (values.transpose(2, 3, 0, 1), values.transpose(1, 0, 3, 2).conj()):
        asymmetry = np.abs(values - image).max()
        if asymmetry > relative_tolerance(values):
            raise ValueError(
                "two_body must have the symmetries (pq|rs) = (rs|pq) = (qp|sr)* of chemists' "
                f"order, got a difference of {asymmetry:.3g}"
            )
    return values.copy()
