"""From a geometry and names to a `System`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rdmcore.base import checks
from rdmcore.chemistry import active_spaces
from rdmcore.chemistry.core_potentials import Names
from rdmcore.chemistry.molecule import build_molecule, molecular_integrals
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.building import MOLECULE, Ci, checked_ci, require_space
from rdmcore.readers.xyz import Geometry
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System


def system_of_geometry(
    geometry: Geometry, *, max_energy: float | None = None, count: int | None = None, **options: Any
) -> System:
    """Solve a molecule. The arguments are as in `load_system`."""
    selection = Selection(options.get("spin"), options.get("symmetry"), max_energy, count)
    hamiltonian = hamiltonian_of_geometry(geometry, selection=selection, **options)
    return System.solved(hamiltonian, selection)


def hamiltonian_of_geometry(
    geometry: Geometry,
    *,
    basis: Names | None = None,
    ecp: Names | None = None,
    charge: int | None = None,
    spin: int | str | None = None,
    symmetry: bool | str | Sequence[str] | None = None,
    ci: Ci = "fci",
    repulsion: float = 1.0,
    active_space: Sequence[int] | None = None,
    casscf: int = 0,
    selection: Selection | None = None,
) -> Hamiltonian:
    """Return a molecule's Hamiltonian, or refuse at once if it cannot yield `selection`.

    The other arguments are as in `load_hamiltonian`.
    """
    ci = checked_ci(ci)
    factor = checks.real("repulsion", repulsion)
    labelled = symmetry is not None and symmetry is not False
    mol = build_molecule(geometry, basis, charge, spin, labelled, ecp)
    casscf = int(casscf) if isinstance(casscf, bool) else casscf
    averaged = checks.integer("casscf", casscf, minimum=0)
    source = mol
    if active_space is not None:
        orbitals, electrons = active_spaces.checked_size(mol, active_space)
        smaller = "give a smaller active_space"
        if averaged:  # A CASSCF solves the full CI of its active space, whatever `ci` is.
            require_space("fci", None, orbitals, *electrons, advice=smaller)
        require_space(ci, selection, orbitals, *electrons, advice=MOLECULE._replace(advice=smaller))
        source = active_spaces.casci_of(mol, orbitals, electrons)
        if averaged:
            irreps = None if isinstance(symmetry, bool) else symmetry
            states = Selection(mol.spin, irreps, count=averaged)
            source = active_spaces.optimise_orbitals(source, states)
    elif averaged:
        raise ValueError("casscf needs active_space = (orbitals, electrons)")
    integrals, ci = molecular_integrals(source, ci, factor, selection)
    if geometry.twice_spin is not None or spin is not None:
        integrals = replace(integrals, twice_spin=mol.spin)
    return Hamiltonian(integrals, ci)
