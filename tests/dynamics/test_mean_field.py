import numpy as np
from pyscf import scf

from rdmcore.chemistry.pyscf_integrals import pyscf_integrals
from rdmcore.dynamics.mean_field import MeanField
from rdmcore.fields.sampling import sample
from tests.molecules import mole


def test_the_mean_field_of_integrals_alone_is_that_of_pyscf():
    hartree_fock = scf.RHF(mole("HeH+", "6-31g")).run()
    integrals = pyscf_integrals(hartree_fock, "fci", lambda *_: None)
    mean_field = MeanField(integrals, sample(0.03, 0.1, 1, "left"))
    rdm = np.random.default_rng(0).standard_normal((4, 8)).view(np.complex128)
    rdm = rdm + rdm.conj().T

    orbitals = hartree_fock.mo_coeff
    coulomb, exchange = scf.hf.get_jk(hartree_fock.mol, orbitals @ rdm @ orbitals.T, hermi=0)
    repulsion = orbitals.T @ (coulomb - exchange / 2) @ orbitals
    assert np.allclose(mean_field.mean_field(rdm), -1j * (repulsion @ rdm - rdm @ repulsion))
    one_body = hartree_fock.get_hcore() + 0.03 * hartree_fock.mol.intor("int1e_r")[2]
    driven = mean_field.driven(mean_field.strengths(np.array([0])))[0]
    assert np.allclose(driven, orbitals.T @ one_body @ orbitals)
