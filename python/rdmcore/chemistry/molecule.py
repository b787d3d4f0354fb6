"""From a geometry and names to a `Mole`. PySCF is never given text that it could evaluate."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings
from rdmcore.chemistry import core_potentials
from rdmcore.chemistry.core_potentials import Names
from rdmcore.ci.integrals import Integrals
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.building import MOLECULE, Ci, checked_ci, require_space
from rdmcore.readers.xyz import Geometry, read_geometry

if TYPE_CHECKING:
    from pyscf.gto import Mole


def build_molecule(
    geometry: Geometry,
    basis: Names | None,
    charge: int | None = None,
    spin: int | str | None = None,
    symmetry: bool = False,
    ecp: Names | None = None,
) -> "Mole":
    """Return a `Mole`, in which every valence basis has its core potential."""
    from pyscf import gto
    from pyscf.data.elements import ELEMENTS

    symbols = [ELEMENTS[number] for number in geometry.numbers]
    bases = {s: core_potentials.name_for("basis", basis, s) for s in dict.fromkeys(symbols)}
    charge, unpaired = geometry.charge_and_spin(
        None if charge is None else checks.integer("charge", charge), Selection(spin).twice_spin()
    )
    shells = {symbol: core_potentials.load_shells(name, symbol) for symbol, name in bases.items()}
    potentials = core_potentials.chosen_potentials(bases, ecp)
    gth = {symbol: name for symbol, name in potentials.items() if core_potentials.is_gth(name)}
    mol = gto.M(
        atom=list(zip(symbols, geometry.positions.tolist(), strict=True)),
        basis=shells,
        ecp={symbol: name for symbol, name in potentials.items() if symbol not in gth},
        pseudo=gth or None,
        spin=None,
        symmetry=symmetry,
        verbose=0,
    )
    core_potentials.require_core_functions(mol, bases)
    electrons = mol.nelectron - charge  # Without those that the potentials replace.
    unpaired = electrons % 2 if unpaired is None else unpaired
    if electrons < max(unpaired, 1) or (electrons - unpaired) % 2:
        raise ValueError(
            f"charge and spin must fit the molecule, got {electrons} electrons and 2S = {unpaired}"
        )
    return mol.set(charge=charge, spin=unpaired)


def read_xyz(
    path: str | Path,
    basis: Names,
    *,
    charge: int | None = None,
    spin: int | str | None = None,
    unit: str | None = None,
    symmetry: bool = False,
    ecp: Names | None = None,
) -> "Mole":
    r"""Return the PySCF `Mole` of an XYZ file. The arguments are as in `load_system`.

    Lengths are in Å and the molecule is neutral, unless a pair (`charge=1`) or a plain statement
    (`coordinates in bohr`) says otherwise. Any other comment changes nothing. An argument prevails
    over the file, with a warning if they disagree.

    Examples:
        >>> from pathlib import Path
        >>> import rdmcore
        >>> _ = Path("heh.xyz").write_text("2\ncharge=1 units=bohr\nH 0 0 0\nHe 0 0 1.46\n")
        >>> mol = rdmcore.read_xyz("heh.xyz", "sto-3g")
        >>> print(f"{mol.nelectron} electrons, nuclear repulsion {mol.energy_nuc():.4f}")
        2 electrons, nuclear repulsion 1.3699
    """
    return build_molecule(read_geometry(path, unit), basis, charge, spin, symmetry, ecp)


def molecular_integrals(
    source: object, ci: Ci, repulsion: float, selection: Selection | None
) -> tuple[Integrals, Ci]:
    """Return the arguments of a `Hamiltonian`, once it is sure to fit and to yield `selection`."""
    from rdmcore.chemistry.pyscf_integrals import pyscf_integrals

    factor = checks.real("repulsion", repulsion)
    ci = checked_ci(ci)
    check = partial(require_space, ci, selection, advice=MOLECULE)
    with collected_warnings() as texts:
        integrals = pyscf_integrals(source, ci if isinstance(ci, str) else "list", check)
    integrals = replace(integrals, warnings=tuple(texts))
    if factor != 1:
        integrals = integrals.with_repulsion_times(factor)
    if ci != "fci":
        integrals = replace(integrals, own_energy=None)
    return integrals, ci
