"""Integrals from PySCF's molecule, mean-field and active-space objects."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from pyscf import ao2mo, gto, mcscf, scf, symm
from pyscf.mcscf.casci import CASBase
from pyscf.pbc.gto import Cell
from pyscf.scf.hf import SCF

from rdmcore.base.errors import warn
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, IntArray
from rdmcore.chemistry import core_potentials, pyscf_checks
from rdmcore.ci.gaussian_basis import GaussianBasis
from rdmcore.ci.integrals import Integrals, Orbitals, lowest_determinant
from rdmcore.ci.repulsion import AtomicRepulsion
from rdmcore.ci.spaces.building import MOLECULE, NO_SPACE

# Refuses a space of (orbitals, alpha electrons, beta electrons) that is too large.
SpaceCheck: TypeAlias = Callable[[int, int, int], None]

# Linear molecules and atoms are labelled in their largest Abelian subgroup.
_ABELIAN_SUBGROUP = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}

_WITHOUT_ALL_INTEGRALS = ("cis", NO_SPACE)
_CIS_FROM_BLOCKS = 24  # With this many orbitals, those compute only the integrals that they need.
_SAME_INTEGRAL = 1e-12  # The relative rounding between two computations of one integral.
_ORTHONORMAL = 1e-7  # By how much the orbitals' overlap may differ from the identity.
_PURE_IRREP = 1e-13  # PySCF's tolerance on an orbital's weight outside its irrep.
_BROKEN_SYMMETRY = 1e-10  # In hartree. A larger coupling between irreps is not rounding.


def pyscf_integrals(source: object, ci: str, require_space: SpaceCheck) -> Integrals:
    """Return the integrals over all orbitals, or over the active ones of a CAS object.

    `ci` names the space, and `require_space` is called before any SCF or integral is computed.
    """
    mol: gto.Mole = source if isinstance(source, gto.MoleBase) else getattr(source, "mol", source)
    if isinstance(mol, Cell):
        raise ValueError("periodic systems are not supported: give a molecule (pyscf.gto.Mole)")
    if not isinstance(source, gto.Mole | SCF | CASBase):
        raise TypeError(
            "from_pyscf takes a Mole, an RHF or ROHF object, or a CASCI or CASSCF object, "
            f"got {type(source).__name__}"
        )
    if source is mol and (mol.nao == 0 or mol.nelectron < 1):
        raise ValueError("the molecule must be built, with a basis and at least one electron")
    core_potentials.require_core_functions(mol, mol.basis)
    if isinstance(source, CASBase):
        return _active_space_integrals(source, require_space)
    if source is mol:
        require_space(mol.nao, *mol.nelec)
        if ci not in _WITHOUT_ALL_INTEGRALS:
            _require_repulsion_memory(mol.nao)
    mean_field = hartree_fock(mol) if source is mol else source
    _require_supported(mean_field)
    pyscf_checks.require_no_solvent(mean_field)
    _require_converged(mean_field, "SCF")
    coefficients = _checked_orbitals(mean_field, mean_field.mo_coeff)
    require_space(coefficients.shape[1], *pyscf_checks.mean_field_electrons(mean_field))
    if source is not mol:
        pyscf_checks.require_mean_field_energy(mean_field)
    return _mean_field_integrals(mean_field, coefficients, ci)


def _require_repulsion_memory(orbitals: int) -> None:
    what = f"the repulsion of {orbitals} orbitals"
    require_memory(MOLECULE.truncations["cisd"] * orbitals**4, what, MOLECULE.advice)


def hartree_fock(mol: gto.Mole) -> SCF:
    """Return tightly converged RHF or ROHF orbitals."""
    if max(mol.nelec) > mol.nao:
        raise ValueError(
            f"the basis must have room for the electrons, got {mol.nao} orbitals for "
            f"{mol.nelec[0]} alpha and {mol.nelec[1]} beta"
        )
    mean_field = scf.RHF(mol)
    # Truncated CI is of first order in the orbitals' error, so converge the gradient tightly.
    mean_field.set(verbose=0, chkfile=None, conv_tol=1e-12, conv_tol_grad=1e-9, max_cycle=200)
    mean_field.kernel()
    if not mean_field.converged:
        mean_field = mean_field.newton().set(verbose=0, conv_tol=1e-10, conv_tol_grad=1e-6)
        mean_field.kernel()
    return mean_field


def _require_supported(mean_field: SCF) -> None:
    kind = type(mean_field).__name__
    if isinstance(mean_field, scf.dhf.DHF) or getattr(mean_field, "with_x2c", None):
        raise ValueError(
            f"relativistic references are not supported, got {kind}: the dipole would need a "
            "picture change; use RHF or ROHF"
        )
    if not isinstance(mean_field, scf.hf.RHF):
        raise ValueError(
            "unrestricted (UHF) and generalised orbitals are not supported, because Q is summed "
            f"over spin in one set of orbitals; use RHF or ROHF, got {kind}"
        )


def _require_converged(solver: SCF | CASBase, name: str) -> None:
    if not solver.converged:
        raise ValueError(
            f"the {name} is not converged, or has not been run: call its kernel() and check that "
            "`converged` is True (a larger max_cycle or .newton() may help)"
        )


def _repulsion(mean_field: SCF, coefficients: Array, ci: str) -> Array | AtomicRepulsion:
    mol = mean_field.mol
    packed = mean_field._eri
    size = coefficients.shape[1]
    if ci in _WITHOUT_ALL_INTEGRALS and size >= _CIS_FROM_BLOCKS and not mol.omega:
        # Integrals that the user has put in `_eri` cannot be computed again from the basis.
        first = mol.intor("int2e", shls_slice=(0, 1) * 4).flat[0]
        if packed is None or np.isclose(packed.flat[0], first, rtol=_SAME_INTEGRAL):
            basis = (mol._atm.copy(), mol._bas.copy(), mol._env.copy(), bool(mol.cart))
            return AtomicRepulsion(*basis, coefficients, packed=packed)
    _require_repulsion_memory(size)
    transformed = ao2mo.full(mol if packed is None else packed, coefficients)
    return np.asarray(ao2mo.restore(1, transformed, size))


def _mean_field_integrals(mean_field: SCF, coefficients: Array, ci: str) -> Integrals:
    size = coefficients.shape[1]
    no_core = coefficients[:, :0]
    electrons = pyscf_checks.mean_field_electrons(mean_field)
    if ci == "fci":
        reference = lowest_determinant(size, electrons)
    else:
        filling = np.asarray(mean_field.mo_occ)
        if filling.shape != (size,) or not np.isin(filling, (0, 1, 2)).all():
            raise ValueError(f"truncated CI needs occupations of 0, 1 or 2, got {filling}")
        reference = np.array([filling > 0, filling > 1])
    hcore = mean_field.get_hcore()
    return Integrals(
        coefficients.T @ hcore @ coefficients,
        _repulsion(mean_field, coefficients, ci),
        float(mean_field.energy_nuc()),
        reference,
        _orbitals(mean_field, coefficients, no_core, sum(electrons)),
        "xyz",
        *_irreps(mean_field.mol, hcore, coefficients, no_core, complete=ci == "fci"),
    )


def _active_space_integrals(cas: CASBase, require_space: SpaceCheck) -> Integrals:
    _require_supported(cas._scf)
    if isinstance(cas, mcscf.ucasci.UCASBase):
        raise ValueError("unrestricted (UHF) active spaces are not supported; use RHF or ROHF")
    pyscf_checks.require_no_solvent(cas)
    electrons = pyscf_checks.active_electrons(cas)
    if getattr(cas, "_ncore", 0) is None and (cas.mol.nelectron - sum(cas.nelecas)) % 2:
        raise ValueError(
            f"the {sum(cas.nelecas)} active electrons of {cas.mol.nelectron} leave no closed core; "
            "for an ion in the neutral's orbitals, give the active space its ncore="
        )
    available = cas.mol.nao if cas.mo_coeff is None else np.shape(cas.mo_coeff)[1]
    if not 0 <= cas.ncore <= available - cas.ncas:
        raise ValueError(
            f"the active space must fit in the {available} orbitals, got {cas.ncore} core and "
            f"{cas.ncas} active ones, for {sum(electrons)} active electrons of {cas.mol.nelectron}"
        )
    reference = lowest_determinant(cas.ncas, electrons)
    if isinstance(cas, mcscf.mc1step.CASSCF):
        _require_converged(cas, "CASSCF")
    elif cas.mo_coeff is None or cas._scf.mo_coeff is not None:  # Else the user gave the orbitals.
        _require_converged(cas._scf, "SCF")
    require_space(cas.ncas, *electrons)
    coefficients = _checked_orbitals(cas._scf, cas.mo_coeff)
    core, active, _ = np.hsplit(coefficients, [cas.ncore, cas.ncore + cas.ncas])
    one_body, constant = cas.get_h1eff(coefficients)
    two_body = ao2mo.restore(1, cas.get_h2eff(coefficients), cas.ncas)
    own_energy = pyscf_checks.active_space_energy(cas, one_body, two_body, constant)
    orbitals = _orbitals(cas._scf, active, core, sum(electrons))
    pyscf_checks.warn_of_split_level(cas, coefficients)
    return Integrals(
        one_body,
        two_body,
        float(constant),
        reference,
        orbitals,
        "xyz",
        *_irreps(cas.mol, cas.get_hcore(), active, core, complete=cas.ncas == available),
        twice_spin=pyscf_checks.solved_spin(cas),
        own_energy=own_energy,
    )


def _checked_orbitals(mean_field: SCF, mo_coeff: Array) -> Array:
    coefficients = np.array(mo_coeff)
    if np.iscomplexobj(coefficients):
        raise ValueError("complex orbitals are not supported by from_pyscf; use from_integrals")
    overlap = coefficients.T @ mean_field.get_ovlp() @ coefficients
    error = np.abs(overlap - np.eye(len(overlap))).max()
    if error > _ORTHONORMAL:
        raise ValueError(f"mo_coeff must be orthonormal, got overlaps that are off by {error:.3g}")
    return coefficients


def _orbitals(mean_field: SCF, active: Array, core: Array, electrons: int) -> Orbitals:
    mol = mean_field.mol
    with mol.with_common_orig((0, 0, 0)):
        dipole = -mol.intor_symmetric("int1e_r", comp=3)
    if dipole.shape[1] != len(active):
        raise ValueError(
            "a model Hamiltonian has no dipole integrals in PySCF; use System.from_integrals"
        )
    return Orbitals(
        dipole=active.T @ dipole @ active,
        core_dipole=2 * np.trace(core.T @ dipole @ core, axis1=1, axis2=2),
        nuclear_dipole=mol.atom_charges() @ mol.atom_coords(),
        coefficients=active,
        core_coefficients=core,
        overlap=mean_field.get_ovlp(),
        charge=float(mol.atom_charges().sum() - electrons - 2 * core.shape[1]),
        core_potential=core_potentials.describe_potentials(mol),
        basis=GaussianBasis.of_molecule(mol),
    )


def _irreps(
    mol: gto.Mole, hcore: Array, active: Array, core: Array, *, complete: bool
) -> tuple[IntArray | None, tuple[str, ...]]:
    """Label the orbitals, unless they or the Hamiltonian lack the symmetry of the nuclei.

    `complete` says that the states do not depend on the choice of orbitals.
    """
    if not mol.symmetry:
        return None, ()
    orbitals = np.hstack([active, core])
    try:
        labels = symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, orbitals, tol=_PURE_IRREP)
    except ValueError:  # The user's orbitals mix irreps, so states cannot be labelled.
        return None, ()
    # PySCF accepts nuclei that are slightly off, so test only what was added to its Hamiltonian.
    # The last digit of its number for an irrep is the number in the Abelian subgroup.
    adapted = np.hstack(mol.symm_orb)
    irreps = np.repeat(mol.irrep_id, [block.shape[1] for block in mol.symm_orb]) % 10
    added = adapted.T @ (hcore - scf.hf.get_hcore(mol)) @ adapted
    coupling = np.abs(added[irreps[:, None] != irreps]).max(initial=0.0)
    if coupling > _BROKEN_SYMMETRY:
        if not complete:
            warn(
                f"the Hamiltonian lacks the {mol.groupname} symmetry of the nuclei, by up to "
                f"{coupling:.3g} Ha, and the orbitals were held to it; use symmetry=False"
            )
        return None, ()
    table = symm.param.IRREP_ID_TABLE[_ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname)]
    labels = np.asarray(labels[: active.shape[1]], dtype=np.int64) % 10
    return labels, tuple(sorted(table, key=table.get))
