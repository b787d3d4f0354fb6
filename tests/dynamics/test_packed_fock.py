"""The packed mean field, against the sums that define it and against PySCF."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import gto, scf

import rdmcore
from rdmcore.base import resources
from rdmcore.ci.repulsion import DenseRepulsion
from rdmcore.dynamics import packed_fock
from rdmcore.dynamics.mean_field import FockOperator
from rdmcore.dynamics.packed_fock import PackedFock, is_worth_packing
from tests.hamiltonians import WATER
from tests.synthetic import random_hermitian


@pytest.mark.parametrize("batch_entries", [1, 300, 10**6])
def test_real_integrals_of_complex_orbitals(batch_entries, monkeypatch):
    """They lack the symmetry (pq|rs) = (qp|rs), as for plane waves."""
    monkeypatch.setattr(packed_fock, "_BATCH_ENTRIES", batch_entries)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(5, 5, 5, 5))
    values = values + values.transpose(2, 3, 0, 1)
    values = values + values.transpose(1, 0, 3, 2)
    fock = PackedFock(DenseRepulsion(values), 5)
    hermitian = random_hermitian(rng, 5)
    for rdm in (hermitian, hermitian.T, hermitian.real):
        expected = np.einsum("pqrs,sr", values, rdm) - np.einsum("psrq,sr", values, rdm) / 2
        assert_allclose(fock(rdm), expected, atol=1e-13)


@pytest.mark.parametrize("fits", [True, False])
def test_a_molecule_has_pyscfs_mean_field_packed_or_not(fits, monkeypatch):
    solved = scf.RHF(gto.M(atom=WATER, basis="cc-pvdz", verbose=0)).run()
    repulsion = rdmcore.Hamiltonian.from_pyscf(solved, ci="none").repulsion
    if not fits:
        monkeypatch.setattr(resources, "memory_limit", lambda: 10**6)
    assert is_worth_packing(repulsion, 24) == fits
    rdm = random_hermitian(np.random.default_rng(1), 24)
    orbitals = solved.mo_coeff
    expected = orbitals.T @ solved.get_veff(dm=orbitals @ rdm @ orbitals.T, hermi=0) @ orbitals
    assert_allclose(FockOperator(repulsion, 24)(rdm), expected, atol=1e-9)


def test_complex_integrals_are_never_packed():
    assert not is_worth_packing(DenseRepulsion(np.zeros((20,) * 4, complex)), 20)
