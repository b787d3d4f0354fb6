"""What a `Hamiltonian` and a `System` have in common: electrons in K orbitals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base.errors import warn
from rdmcore.base.summary import Summarised, aligned
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.integrals import Orbitals
from rdmcore.storage.hdf5 import Tree
from rdmcore.systems.grid_orbitals import to_kept_orbitals, to_points
from rdmcore.systems.reduction_record import Reduction

# Warn above 1e-3 electrons in the outer 5% of the grid.
EDGE_ELECTRONS = 1e-3
_EDGE_SHARE = 0.05
# Reflected electrons are taken to cross an absorber at this speed in a.u., which is 54 eV.
FAST_ELECTRON = 2.0


class Problem(Summarised, ABC):
    """Electrons whose Q is written in K orthonormal orbitals.

    Q[b,c] = ⟨c† b⟩, summed over spin, is the one-electron reduced density matrix.

    Code that serves a `System` and a `Hamiltonian` alike asks these members, and never the type.
    Both also have `as_system` and `hamiltonian`, which each annotates with its own types.
    """

    orbitals: Orbitals
    dipole_axes: str
    n_electrons: int
    reduction: Reduction | None = None

    @property
    @abstractmethod
    def n_orbitals(self) -> int:
        """K, the size of Q."""

    @property
    @abstractmethod
    def ground_index(self) -> int:
        """The index, for `initial`, of the state with the lowest energy."""

    @property
    @abstractmethod
    def has_ci_vectors(self) -> bool:
        """Whether the integrals are known, and a state can be written over the determinants."""

    @abstractmethod
    def over_determinants(self, states: Array) -> Array:
        """Return the CI vectors `(D, ...)` of a run's state vectors, which are the columns."""

    @abstractmethod
    def state_shape(self, initial: ArrayLike) -> tuple[int, ...]:
        """Return the shape of the state that a run from `initial` keeps at each time."""

    @abstractmethod
    def to_tree(self) -> Tree:
        """Return it as it is stored."""

    @property
    def has_sites(self) -> bool:
        """Whether Q's diagonal is a density: in a model, or where only integrals are known."""
        return self.orbitals.positions is not None or self.orbitals.coefficients is None

    @property
    def kept_orbitals(self) -> Array | None:
        """`(points, K)`, where Q is in fewer orbitals than its grid has points. Otherwise None."""
        coefficients = self.orbitals.coefficients
        if self.orbitals.positions is None or coefficients is None:
            return None
        return coefficients if len(coefficients) > coefficients.shape[1] else None

    @property
    def n_sites(self) -> int:
        """The sites of a lattice or the points of a grid, however few orbitals are kept."""
        kept = self.kept_orbitals
        return self.n_orbitals if kept is None else len(kept)

    def in_orbitals(self, operators: Array) -> Array:
        """Move operators on a grid's points to the kept orbitals. Others stay as they are."""
        return to_kept_orbitals(self.kept_orbitals, operators)

    def on_sites(self, rdm: Array) -> Array:
        """Move Q `(..., K, K)` from the kept orbitals to the grid's points."""
        return to_points(self.kept_orbitals, rdm)

    def site_density(self, rdm: Array, sites: Array | slice = slice(None)) -> RealArray:
        """Return the diagonal of `on_sites(rdm)`, as `(..., sites)`."""
        kept = self.kept_orbitals
        if kept is None:
            return np.diagonal(rdm, axis1=-2, axis2=-1).real[..., sites].copy()
        pairs = kept[sites, :, None] * kept[sites, None, :].conj()
        density = rdm.reshape(*rdm.shape[:-2], -1) @ pairs.reshape(len(pairs), -1).T
        return np.array(density.real)

    def require_sites(self, needed_by: str, advice: str) -> None:
        """Refuse a molecule."""
        if not self.has_sites:
            raise ValueError(
                f"{needed_by} needs a lattice or a grid, and this system is a molecule; {advice}"
            )

    def whole_dipole(self, correlated: RealArray) -> RealArray:
        """Add a frozen core to the dipoles `(times, 3)` of Q, and make an unknown axis NaN."""
        values = correlated.copy()
        if self.orbitals.core_dipole is not None and self.orbitals.core_coefficients is not None:
            values += self.orbitals.core_dipole
        values[:, [axis not in self.dipole_axes for axis in "xyz"]] = np.nan
        return values

    def edge_weights(self, absorber: RealArray | None) -> RealArray:
        """Return the share of the electrons on each point of a grid that its edge sends back.

        It is 0 on the inner points. On the outer ones it is 1, less what the way back absorbs.
        """
        assert self.orbitals.spacing is not None
        weights = np.zeros(self.n_sites)
        middle = self.n_sites // 2
        for inwards in (slice(None), slice(None, None, -1)):
            loss = 0.0 if absorber is None else 2 * absorber[inwards][:middle].sum()
            share = math.exp(-loss * self.orbitals.spacing / FAST_ELECTRON)
            weights[inwards][: self._edge_points] = share
        return weights

    @property
    def _edge_points(self) -> int:
        return max(1, round(_EDGE_SHARE * self.n_sites))

    def warn_of_edge(self, rdm: Array, times: RealArray | None = None) -> None:
        """Warn if the density of Q `(times, K, K)` reaches an end of a grid."""
        self.warn_of_edge_in_pieces([rdm], times)

    def warn_of_edge_in_pieces(
        self, pieces: Iterable[Array], times: RealArray | None, absorber: RealArray | None = None
    ) -> None:
        """Do the same for a Q that comes in consecutive pieces, which are read only on a grid."""
        if self.orbitals.spacing is None:
            return
        weights = self.edge_weights(absorber)
        outer = np.r_[: self._edge_points, -self._edge_points : 0]
        electrons = [self.site_density(rdm, outer) @ weights[outer] for rdm in pieces]
        self.warn_of_reflection(np.concatenate(electrons), times, absorber)

    def warn_of_reflection(
        self, electrons: RealArray, times: RealArray | None, absorber: RealArray | None
    ) -> None:
        """Do the same, given the density times `edge_weights` at each time."""
        reached = np.flatnonzero(electrons > EDGE_ELECTRONS)
        if len(reached) == 0 or self.orbitals.positions is None:
            return
        when = "in the lowest state" if times is None else f"from t = {times[reached[0]]:.4g}"
        amount = f"the density reaches the grid's edge {when}: up to {electrons[reached].max():.2g}"
        if absorber is not None:
            warn(
                f"{amount} electrons are reflected there and may cross the absorber again; use a "
                "wider or a stronger absorber"
            )
            return
        first, last = self.orbitals.positions[[0, -1], 2]
        remedy = "" if times is None else ", or run tdci with an rdmcore.Absorber at both ends"
        warn(
            f"{amount} electrons are on the outer {self._edge_points} points of each end, and are "
            f"reflected there; use a grid wider than {first:g} to {last:g}{remedy}"
        )

    def require_absorber(self, absorber: RealArray | None) -> None:
        """Refuse an absorber that does not fit, or that the states were not chosen for."""
        if absorber is None:
            return
        self.require_sites("an Absorber", "leave it out, or use models.grid_1d or models.hubbard")
        if len(absorber) != self.n_sites:
            raise ValueError(
                f"an Absorber's strength must have one entry for each of this system's "
                f"{self.n_sites} sites, got {len(absorber)}"
            )
        if self.reduction is not None:
            raise ValueError(
                "a system from reduce cannot take an Absorber, since its states were chosen for a "
                "run that no electron leaves; give tdci the Hamiltonian itself"
            )

    def require_terms(self, directions: RealArray, operators: Array | None) -> None:
        """Refuse a drive along an axis with no known dipole, or operators of the wrong size."""
        for index, axis in enumerate("xyz"):
            if axis not in self.dipole_axes and directions[:, index].any():
                raise ValueError(
                    f"field must lie along {self.dipole_axes}, the only axis for which this "
                    f"system has a dipole, got a component along {axis}"
                )
        kept = self.kept_orbitals
        if operators is not None and operators.shape[1] not in (self.n_orbitals, self.n_sites):
            grid = "" if kept is None else f" or the {len(kept)} points of its grid"
            raise ValueError(
                f"a Potential's operator must act on this system's {self.n_orbitals} orbitals"
                f"{grid}, got {operators.shape[1]}"
            )

    def size_text(self) -> str:
        """Return the numbers of orbitals and electrons, for a summary."""
        kept = self.kept_orbitals
        grid = "" if kept is None else f" on {len(kept)} points"
        return f"{self.n_orbitals} orbitals{grid}, {self.n_electrons} electrons"

    def summary(self) -> dict[str, str]:
        """Return the charge and the core potential, where they are known."""
        orbitals = self.orbitals
        rows = {} if orbitals.charge is None else {"charge": f"{orbitals.charge:g}"}
        if orbitals.core_potential:
            rows["core potential"] = orbitals.core_potential
        return rows

    def title(self) -> str:
        """Return the first line of the printed form."""
        return f"{type(self).__name__}({self.size_text()})"

    def __repr__(self) -> str:
        rows = self.summary()
        return aligned(self.title(), rows) if rows else self.title()

    def _repr_html_(self) -> str | None:  # type: ignore[override]
        return None  # A notebook then shows the text.
