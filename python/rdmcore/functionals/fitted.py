"""A two-body term that is linear in the past of Q, with coefficients that depend on the field."""

from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Self

import numpy as np
import scipy.linalg

from rdmcore.base.errors import warn
from rdmcore.base.summary import Summarised
from rdmcore.base.thresholds import NO_COUPLING, SLIGHT_TILT
from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.mean_field import commutator_rate
from rdmcore.fields.drive import Drive
from rdmcore.functionals.field_range import FieldRange
from rdmcore.functionals.functional import NotApplicableError, RateFunctional
from rdmcore.functionals.past import Past
from rdmcore.storage import hdf5, kinds
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.window.coordinates import Coordinates

_KIND = "fitted_functional"

# In hartree. Two Hartree-Fock calculations of one molecule give integrals that agree to this.
_SAME_INTEGRALS = 1e-4


@cache
def traceless_coordinates(orbitals: int) -> Coordinates:
    """Return the K² − 1 real coordinates of Hermitian matrices without a trace."""
    return Coordinates(Coordinates.complete(orbitals).pairs, scipy.linalg.helmert(orbitals))


def term_operators(hamiltonian: Hamiltonian, potentials: Array | None = None) -> RealArray:
    """Return `(terms, K² − 1)`: what a unit of E_x, E_y, E_z and of each potential adds to h."""
    operators = -hamiltonian.dipole_integrals()
    if potentials is not None:
        operators = np.concatenate([operators, potentials])
    return traceless_coordinates(hamiltonian.n_orbitals).of(operators)


def features(changes: RealArray, strengths: RealArray) -> RealArray:
    """Return x, u and each product u x at each lag, from x `(..., L, D)` and u `(..., L, m)`."""
    *axes, size = changes.shape
    columns = np.empty((*axes, feature_count(1, size, strengths.shape[-1])))
    first_product = size + strengths.shape[-1]
    columns[..., :size] = changes
    columns[..., size:first_product] = strengths
    products = strengths[..., :, None] * changes[..., None, :]
    columns[..., first_product:] = products.reshape(*axes, -1)
    return columns.reshape(*axes[:-1], -1)


def feature_count(lags: int, coordinates: int, operators: int) -> int:
    """Return the length of `features`."""
    return lags * (coordinates + operators + operators * coordinates)


def _fock_parts(hamiltonian: Hamiltonian) -> Array:
    """Return h, and J and X of a matrix that resembles no Q, so that every integral counts."""
    size = hamiltonian.n_orbitals
    probe = np.cos(np.arange(size * size) ** 1.5).reshape(size, size)
    repulsion = hamiltonian.repulsion
    two_body = (0 * probe, 0 * probe) if repulsion is None else repulsion.coulomb_exchange(probe)
    return np.array([hamiltonian.one_body, *two_body])


def difference_between(first: Hamiltonian, second: Hamiltonian) -> str | None:
    """Say how the second system differs from the first, or return None if they are one."""
    if first is second:
        return None
    if second.n_orbitals != first.n_orbitals:
        return f"has {second.n_orbitals} orbitals in place of {first.n_orbitals}"
    electrons = [each.integrals.reference.sum(axis=1).tolist() for each in (first, second)]
    if electrons[0] != electrons[1]:
        return f"has {electrons[1]} electrons of each spin in place of {electrons[0]}"
    distance = np.abs(_fock_parts(first) - _fock_parts(second)).max()
    if distance > _SAME_INTEGRALS:
        return f"has other integrals or orbitals, by {distance:.1e} hartree"
    return None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted(Summarised, RateFunctional):
    """The functional that `fit` returns. It gives the mean-field and correlation terms together:

    W(t) = W₀ + Σ_j (A_j x_j + B_j u_j + C_j u_j x_j),

    where x_j is Q − `start` and u_j is the field, both at `lags[j]` before t. W₀ keeps `start` at
    rest. It applies only to its own `hamiltonian`, and to the kinds of field in its training.

    Attributes:
        hamiltonian: The system of the training runs.
        lags: In a.u.
        start: `(K, K)`, the Q in which those runs began, and this functional's ground state.
        operators: `(m, K² − 1)`, orthonormal coordinates of what their fields added to h.
        weights: A, B and C, `(features, K² − 1)`.
        ridge: The penalty on the weights.
        held_out_error: The mean over the held-out runs of the largest MAE of Q, or None if `fit`
            was given its ridge.
        field_range: The sizes and frequencies of those fields. A run beyond them warns.
        warnings: The text of each `AccuracyWarning` of `fit`, which every run repeats.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0).solve()
        >>> run = rdmcore.tdci(dimer, rdmcore.Sin2Pulse(0.1, 2.0, cycles=2), dt=0.1, steps=100)
        >>> functional = rdmcore.functionals.fit([run], lags=[0, 0.5], ridge=1e-6)
        >>> functional.weights.shape
        (14, 3)
    """

    hamiltonian: Hamiltonian
    lags: tuple[float, ...]
    start: Array
    operators: RealArray
    weights: RealArray
    ridge: float
    held_out_error: float | None = None
    field_range: FieldRange
    warnings: tuple[str, ...] = ()
    # `(terms, m)`, from E and a run's potentials to u. None before `_under` has seen the run.
    _projection: RealArray | None = None

    def require(self, hamiltonian: Hamiltonian) -> None:
        """Raise `NotApplicableError` for any system but the one that it was fitted to."""
        if difference := difference_between(self.hamiltonian, hamiltonian):
            raise NotApplicableError(
                f"this functional was fitted to another system: the one given {difference}. Run it "
                "on its own, which is functional.hamiltonian, or fit one to this system"
            )

    def _under(self, hamiltonian: Hamiltonian, drive: Drive) -> Self:
        """Return it for one run. Refuse a field of a new kind, and warn of one beyond its range."""
        # The run's dipole can differ from its own where h and the repulsion do not, as when an
        # orbital of H₂ changes its sign.
        terms = term_operators(hamiltonian, drive.operators)
        projection = terms @ self.operators.T
        added = drive.directions @ terms
        unknown = np.linalg.norm(added - drive.directions @ projection @ self.operators, axis=1)
        if (unknown > SLIGHT_TILT * np.linalg.norm(added, axis=1) + NO_COUPLING).any():
            raise NotApplicableError(
                "this functional was fitted to no run with this field's polarization or Potential; "
                "add such runs to its training"
            )
        for text in self.warnings:
            warn(text)
        for excess in self.field_range.excesses(FieldRange.of(drive, projection)):
            warn(f"the functional may be far off, as {excess}; add such runs to its training")
        return replace(self, _projection=projection)

    def ground_state(self, hamiltonian: Hamiltonian) -> Array:
        """Return `start`."""
        return self.start

    @cached_property
    def _resting_rate(self) -> Array:
        return -commutator_rate(self.hamiltonian.one_body, self.start)

    def rate(self, past: Past) -> Array:
        """Return W, `(K, K)`."""
        coordinates = traceless_coordinates(len(self.start))
        projection = self._projection
        if projection is None:
            projection = term_operators(self.hamiltonian) @ self.operators.T
        strengths = np.concatenate([past.field, past.strengths], axis=1) @ projection
        change = features(coordinates.of(past.rdm - self.start), strengths) @ self.weights
        return np.asarray(self._resting_rate + coordinates.matrices(change))

    def save(self, path: str | Path) -> None:
        """Write it, with its Hamiltonian, to an HDF5 file, which `rdmcore.load` reads.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=1.0).solve()
            >>> run = rdmcore.tdci(dimer, rdmcore.Sin2Pulse(0.1, 2.0, cycles=2), dt=0.1, steps=100)
            >>> rdmcore.functionals.fit([run], lags=[0, 0.5], ridge=1e-6).save("functional.h5")
            >>> rdmcore.load("functional.h5").lags
            (0.0, 0.5)
        """
        tree = {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}
        tree["hamiltonian"] = self.hamiltonian.to_tree()
        tree["field_range"] = self.field_range._asdict()
        tree["lags"] = np.array(self.lags)
        tree["warnings"] = np.array(self.warnings) if self.warnings else None
        hdf5.save(path, _KIND, {"functional": tree})

    def __repr__(self) -> str:
        error = "" if self.held_out_error is None else f", held-out MAE {self.held_out_error:.2g}"
        return f"Fitted(memory {max(self.lags):g}, ridge {self.ridge:g}{error})"

    def summary(self) -> dict[str, str]:
        rows = {
            "system": self.hamiltonian.size_text(),
            "lags": f"{len(self.lags)}, from {min(self.lags):g} to {max(self.lags):g} a.u.",
            "ridge": f"{self.ridge:g}",
        }
        if self.held_out_error is not None:
            rows["held-out MAE"] = f"{self.held_out_error:.2g}"
        if self.warnings:
            rows["warnings"] = "; ".join(self.warnings)
        return rows


def _from_tree(tree: hdf5.Tree) -> Fitted:
    stored = tree["functional"]
    members = {f.name: stored[f.name] for f in fields(Fitted) if f.name in stored}
    members["hamiltonian"] = Hamiltonian.from_tree(stored["hamiltonian"])
    members["field_range"] = FieldRange(**stored["field_range"])
    members["lags"] = tuple(stored["lags"].tolist())
    members["warnings"] = tuple(map(str, stored.get("warnings", ())))
    functional = Fitted(**members)
    size = functional.hamiltonian.n_orbitals
    count = feature_count(len(functional.lags), size**2 - 1, len(functional.operators))
    shapes = (functional.start.shape, functional.operators.shape[1:], functional.weights.shape)
    if shapes != ((size, size), (size**2 - 1,), (count, size**2 - 1)):
        raise ValueError("the functional's arrays are not those of its lags and orbitals")
    return functional


kinds.register_tree(_KIND, _from_tree)
