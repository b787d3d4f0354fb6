"""Active spaces around the Fermi level, and their orbitals from a state-averaged CASSCF."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import recorded_warnings
from rdmcore.base.types import Array, RealArray
from rdmcore.chemistry.molecule import molecular_integrals
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.building import build_space
from rdmcore.ci.stationary_states import stationary_states

if TYPE_CHECKING:
    from pyscf.gto import Mole
    from pyscf.mcscf.casci import CASCI

# A CASSCF is started again from its last orbitals when its states change places.
_CASSCF_ATTEMPTS = 4
_CONVERGED = 1e-10  # In hartree, the change of energy at which PySCF's iterations stop.
_SAME_AVERAGE = 1e-7  # In hartree. If its mean energy is this close to ours, it has our states.
_LEAST_PENALTY = 0.2  # In hartree, on other spins. The spread of the wanted energies is added.


def checked_size(mol: "Mole", size: Sequence[int]) -> tuple[int, tuple[int, int]]:
    """Return the active orbitals, and their alpha and beta electrons."""
    if not isinstance(size, Sequence) or len(size) != 2:
        raise ValueError(f"active_space must be (orbitals, electrons), got {size!r}")
    orbitals, electrons = (checks.integer("active_space", value, minimum=1) for value in size)
    cores, odd = divmod(mol.nelectron - electrons, 2)
    alpha, beta = (count - cores for count in mol.nelec)
    if cores < 0 or odd or beta < 0 or not alpha <= orbitals <= mol.nao - cores:
        raise ValueError(
            f"active_space must be (orbitals, electrons) that leave a closed core, among "
            f"{mol.nao} orbitals and {mol.nelectron} electrons, got {tuple(size)}"
        )
    return orbitals, (alpha, beta)


def casci_of(mol: "Mole", orbitals: int, electrons: tuple[int, int]) -> "CASCI":
    """Return PySCF's CASCI object on Hartree-Fock orbitals."""
    from pyscf import mcscf

    from rdmcore.chemistry.pyscf_integrals import hartree_fock

    return mcscf.CASCI(hartree_fock(mol), orbitals, electrons)


def _lowest_states(casci: "CASCI", wanted: Selection) -> tuple[RealArray, Array]:
    """Return the energies of the wanted states, and their CI vectors as rows in PySCF's order."""
    with recorded_warnings():  # An average may cut through a level, and the orbitals are not final.
        integrals, _ = molecular_integrals(casci, "fci", 1.0, wanted)
        states = stationary_states(build_space(integrals, "fci"), wanted)
    return states.energies, states.vectors.T


def optimise_orbitals(casci: "CASCI", wanted: Selection) -> "CASCI":
    """Give `casci` the orbitals that suit the average of the `wanted` states.

    PySCF's solver holds the spin only by a penalty, and stays in the irreps of its first guess. So
    it starts from our own states, and must end on them.
    """
    from pyscf import fci, mcscf

    energies, vectors = _lowest_states(casci, wanted)
    count = len(energies)
    spin = casci.mol.spin / 2
    if count != wanted.count:
        raise ValueError(
            f"casscf must be at most the {count} states of this spin and symmetry in the active "
            f"space, got {wanted.count}"
        )
    for attempt in range(_CASSCF_ATTEMPTS):
        cas = mcscf.CASSCF(casci._scf, casci.ncas, casci.nelecas)
        cas.set(conv_tol=_CONVERGED, chkfile=None)
        cas.fcisolver = fci.direct_spin1.FCI(casci.mol).set(conv_tol=_CONVERGED)
        cas.fix_spin_(shift=(_LEAST_PENALTY + np.ptp(energies)) * 2**attempt, ss=spin * (spin + 1))
        if count > 1:
            cas = cas.state_average_([1 / count] * count)
        cas.kernel(casci.mo_coeff, list(vectors.copy()) if count > 1 else vectors[0].copy())
        casci.mo_coeff = cas.mo_coeff
        energies, vectors = _lowest_states(casci, wanted)
        if cas.converged and abs(energies.mean() - cas.e_tot) < _SAME_AVERAGE:
            return casci
    raise ValueError(
        f"the CASSCF did not converge on the {count} lowest states of this spin and symmetry; try "
        "another casscf or active_space, or run it in PySCF and use System.from_pyscf"
    )
