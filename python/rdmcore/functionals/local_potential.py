"""Kohn-Sham functionals: V = v_H + v_xc is a potential on the sites of a lattice or a grid."""

from abc import abstractmethod

import numpy as np

from rdmcore.base.types import Array, RealArray
from rdmcore.functionals.functional import Interaction, NotApplicableError, OrbitalFunctional
from rdmcore.functionals.past import Past
from rdmcore.systems.hamiltonian import Hamiltonian


class LocalPotential(Interaction):
    """The Hartree potential, and the v_xc that a subclass gives."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        assert hamiltonian.interaction is not None
        self.repulsion = hamiltonian.interaction

    @abstractmethod
    def xc(self, density: RealArray, past: Past) -> RealArray:
        """Return v_xc `(sites,)`, given the electrons that are now on each site."""

    def xc_energy(self, density: RealArray) -> float:
        """Return the energy whose derivative is v_xc, or NaN if none is known."""
        return np.nan

    def _potential(self, orbitals: Array, occupations: RealArray, past: Past) -> RealArray:
        density = np.abs(orbitals) ** 2 @ occupations
        return np.asarray(self.repulsion @ density + self.xc(density, past))

    def operator(self, orbitals: Array, occupations: RealArray, past: Past) -> Array:
        return np.diag(self._potential(orbitals, occupations, past))

    def applied(self, orbitals: Array, occupations: RealArray, past: Past) -> Array:
        return np.asarray(self._potential(orbitals, occupations, past)[:, None] * orbitals)

    def energy(self, orbitals: Array, occupations: RealArray) -> float:
        density = np.abs(orbitals) ** 2 @ occupations
        return float(density @ self.repulsion @ density) / 2 + self.xc_energy(density)


class KohnShamFunctional(OrbitalFunctional):
    """A functional that needs sites, on which a potential is local."""

    def require(self, hamiltonian: Hamiltonian) -> None:
        if hamiltonian.interaction is None:
            raise NotApplicableError(
                f"{self!r} needs a lattice or a grid, from models.hubbard or models.grid_1d, since "
                "v_xc is a potential on their sites; in other orbitals, use HartreeFock or "
                "Correlation"
            )
        super().require(hamiltonian)
