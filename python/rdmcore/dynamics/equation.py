"""The terms of dQ/dt = −i[h(t), Q] − i[J − X/2, Q] + C(t).

h(t) is the one-electron Hamiltonian, J and X are the Coulomb and exchange operators of Q, and C is
the correlation term.

The whole rate follows from the state by Schrödinger's equation, at the cost of one more Q. C is
what the two commutators leave of it, so no two-electron density matrix is formed.
"""

from functools import cached_property

from rdmcore.ci.two_rdm import PairAmplitudes
from rdmcore.dynamics.full_dynamics import full_dynamics
from rdmcore.dynamics.mean_field import MeanField
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System


def require_hamiltonian(system: System | Hamiltonian, needed_by: str) -> Hamiltonian:
    """Return the integrals and determinants that a system came from."""
    if system.hamiltonian is None or not system.has_ci_vectors:
        raise ValueError(
            f"{needed_by} needs the system's integrals and CI vectors, and this system has none: "
            "it came from arrays, or from a file that does not hold them. Pass a system from "
            "System.from_pyscf, System.from_integrals, Hamiltonian.solve or Hamiltonian.reduce"
        )
    return system.hamiltonian


class Equation(MeanField):
    """A system's mean field, with the terms that need its many-electron state."""

    def __init__(self, system: System | Hamiltonian, drive: Drive, needed_by: str) -> None:
        self.system = system
        self.hamiltonian = require_hamiltonian(system, needed_by)
        self.dynamics = full_dynamics(system, drive)
        super().__init__(self.hamiltonian.integrals, drive, system.kept_orbitals)

    @cached_property
    def pairs(self) -> PairAmplitudes:
        """What gives two-electron density matrices and operators from CI vectors."""
        return PairAmplitudes(self.hamiltonian.occupations, self.system.kept_orbitals)
