"""From a geometry and names to a `System`."""

from collections.abc import Mapping, Sequence
from typing import Any

from rdmcore.base import checks
from rdmcore.chemistry.determinants import DeterminantList, require_full_space
from rdmcore.chemistry.molecule import build_molecule
from rdmcore.chemistry.readers.xyz import Geometry
from rdmcore.systems.system import System


def system_of_geometry(
    geometry: Geometry,
    *,
    basis: str | Mapping[str, str] | None = None,
    charge: int = 0,
    spin: int | str | None = None,
    symmetry: str | Sequence[str] | None = None,
    ci: str | DeterminantList = "fci",
    max_energy: float | None = None,
    count: int | None = None,
    repulsion: float = 1.0,
    active_space: Sequence[int] | None = None,
    casscf: int = 0,
) -> System:
    """Solve a molecule. The arguments are as in `load_system`."""
    source = build_molecule(geometry, basis, charge, spin, symmetry is not None)
    averaged = checks.integer(
        "casscf", int(casscf) if isinstance(casscf, bool) else casscf, minimum=0
    )
    if active_space is not None:
        source = _active_space(source, active_space, averaged)
    elif averaged:
        raise ValueError("casscf needs active_space = (orbitals, electrons)")
    return System.from_pyscf(
        source,
        ci,
        spin=spin,
        symmetry=symmetry,
        max_energy=max_energy,
        count=count,
        repulsion=repulsion,
    )


def _active_space(mol: Any, size: Sequence[int], averaged: int) -> Any:
    from pyscf import mcscf

    from rdmcore.chemistry.pyscf_integrals import hartree_fock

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
    if not averaged:
        return mcscf.CASCI(hartree_fock(mol), orbitals, electrons)
    require_full_space(orbitals, alpha, beta)
    cas = mcscf.CASSCF(hartree_fock(mol), orbitals, electrons).set(conv_tol=1e-10, chkfile=None)
    cas.fix_spin_(ss=mol.spin / 2 * (mol.spin / 2 + 1))
    if averaged > 1:
        cas = cas.state_average_([1 / averaged] * averaged)
    return cas.run()
