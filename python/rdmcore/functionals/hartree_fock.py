"""Time-dependent Hartree-Fock."""

import numpy as np

from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.mean_field import FockOperator
from rdmcore.functionals.functional import Interaction, OrbitalFunctional
from rdmcore.functionals.past import Past
from rdmcore.runs.results import rdm_of_orbitals
from rdmcore.systems.hamiltonian import Hamiltonian


class _CoulombExchange(Interaction):
    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._fock = FockOperator(hamiltonian.repulsion, hamiltonian.n_orbitals)

    def operator(self, orbitals: Array, occupations: RealArray, past: Past) -> Array:
        return self._fock(rdm_of_orbitals(orbitals, occupations))

    def applied(self, orbitals: Array, occupations: RealArray, past: Past) -> Array:
        return self._fock.applied(orbitals, occupations)

    def energy(self, orbitals: Array, occupations: RealArray) -> float:
        applied = self._fock.applied(orbitals, occupations)
        return float(np.vdot(orbitals * occupations, applied).real) / 2


class HartreeFock(OrbitalFunctional):
    """C = 0: restricted time-dependent Hartree-Fock, for any closed shell.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=2.0)
        >>> functional = rdmcore.functionals.HartreeFock()
        >>> run = rdmcore.propagate_functional(dimer, None, functional, dt=0.1, steps=10)
        >>> print(f"{rdmcore.energy(run).total[0]:.4f}")  # −2 + U/2
        -1.0000
    """

    takes_absorber = True

    def interaction(self, hamiltonian: Hamiltonian) -> Interaction:
        return _CoulombExchange(hamiltonian)
