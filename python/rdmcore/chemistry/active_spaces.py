"""Active spaces around the Fermi level, and their orbitals from a state-averaged CASSCF."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import AccuracyWarning
from rdmcore.base.types import Array, RealArray
from rdmcore.chemistry.molecule import molecular_integrals
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.building import build_space
from rdmcore.ci.stationary_states import stationary_states

# A CASSCF is started again from its last orbitals when its states change places.
_CASSCF_ATTEMPTS = 4


def checked_size(mol: Any, size: Sequence[int]) -> tuple[int, tuple[int, int]]:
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


def casci_of(mol: Any, orbitals: int, electrons: tuple[int, int]) -> Any:
    """Return PySCF's CASCI object on Hartree-Fock orbitals."""
    from pyscf import mcscf

    from rdmcore.chemistry.pyscf_integrals import hartree_fock

    return mcscf.CASCI(hartree_fock(mol), orbitals, electrons)


def _lowest_states(casci: Any, wanted: Selection) -> tuple[RealArray, Array]:
    """Return the energies of the wanted states, and their CI vectors as rows in PySCF's order."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # An average may cut through a level.
        integrals, _ = molecular_integrals(casci, "fci", 1.0, wanted)
        states = stationary_states(build_space(integrals, "fci"), wanted)
    return states.energies, states.vectors.T


def optimise_orbitals(casci: Any, wanted: Selection) -> Any:
    """Give `casci` the orbitals that suit the average of the `wanted` states.

    PySCF's solver holds the spin only by a penalty, and stays in the irreps of its first guess. So
    it starts from our own states, and must end on them.
    """
    from pyscf import fci, mcscf

    energies, vectors = _lowest_states(casci, wanted)
    count, spin = len(energies), casci.mol.spin / 2
    if count != wanted.count:
        raise ValueError(
            f"casscf must be at most the {count} states of this spin and symmetry in the active "
            f"space, got {wanted.count}"
        )
    for attempt in range(_CASSCF_ATTEMPTS):
        cas = mcscf.CASSCF(casci._scf, casci.ncas, casci.nelecas).set(conv_tol=1e-10, chkfile=None)
        cas.fcisolver = fci.direct_spin1.FCI(casci.mol).set(conv_tol=1e-10)
        cas.fix_spin_(shift=(0.2 + np.ptp(energies)) * 2**attempt, ss=spin * (spin + 1))
        if count > 1:
            cas = cas.state_average_([1 / count] * count)
        cas.kernel(casci.mo_coeff, list(vectors.copy()) if count > 1 else vectors[0].copy())
        casci.mo_coeff = cas.mo_coeff
        energies, vectors = _lowest_states(casci, wanted)
        if cas.converged and abs(energies.mean() - cas.e_tot) < 1e-7:
            return casci
    raise ValueError(
        f"the CASSCF did not converge on the {count} lowest states of this spin and symmetry; try "
        "another casscf or active_space, or run it in PySCF and use System.from_pyscf"
    )
