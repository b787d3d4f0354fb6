"""A run starts in a minimum of the functional's energy, or says that it does not."""

import numpy as np
import pytest
import scipy.linalg
from pyscf import ao2mo, gto, scf
from scipy.optimize import minimize

import rdmcore
from rdmcore import AccuracyWarning, Hamiltonian, models, propagate_functional
from rdmcore.functionals import XC, Correlation, HartreeFock
from tests.hamiltonians import WATER
from tests.synthetic import random_hermitian


def mean_field(atoms):
    return scf.RHF(gto.M(atom=atoms, basis="sto-3g", verbose=0)).run(conv_tol=1e-12)


def start(hamiltonian, functional=None, **options):
    functional = functional or HartreeFock()
    return propagate_functional(hamiltonian, None, functional, dt=0.1, steps=0, **options)


def in_orbitals(solved, rotation):
    one_body = solved.mo_coeff.T @ solved.get_hcore() @ solved.mo_coeff
    two_body = ao2mo.restore(1, ao2mo.full(solved.mol, solved.mo_coeff), len(rotation))
    pair = (rotation.conj(), rotation)
    return Hamiltonian.from_integrals(
        rotation.conj().T @ one_body @ rotation,
        np.einsum("abcd,ap,bq,cr,ds->pqrs", two_body, *pair, *pair, optimize=True),
        dipole=np.eye(len(rotation)),
        electrons=solved.mol.nelectron,
        constant=solved.energy_nuc(),
    )


@pytest.mark.parametrize("orbitals", ["shuffled", "complex"])
@pytest.mark.parametrize("atoms", ["N 0 0 0; N 0 0 1.1", "B 0 0 0; H 0 0 1.23", WATER])
def test_the_choice_of_orbitals_does_not_change_the_ground_state(atoms, orbitals):
    """From the lowest orbitals of h, an iteration for N₂ or BH ends on a saddle."""
    solved = mean_field(atoms)
    size = solved.mol.nao
    rng = np.random.default_rng(0)
    rotation = np.eye(size)[:, rng.permutation(size)]
    if orbitals == "complex":
        rotation = np.linalg.eigh(random_hermitian(rng, size))[1]
    hamiltonian = in_orbitals(solved, rotation)
    run = start(hamiltonian)
    assert rdmcore.energy(run).total[0] == pytest.approx(solved.e_tot, abs=1e-8)
    same = start(hamiltonian, Correlation(lambda _: np.zeros((size, size))))
    assert rdmcore.mae(run, same).max() < 1e-8


def test_an_unstable_scf_is_kept_with_a_warning_and_a_stable_one_has_none():
    solved = mean_field("N 0 0 0; N 0 0 2.0")
    with pytest.warns(AccuracyWarning, match="unstable: another closed shell lies") as caught:
        run = start(Hamiltonian.from_pyscf(solved))
    assert run.energies[0] == pytest.approx(solved.e_tot, abs=1e-8)
    assert not start(run.system, initial=run.rdm[0]).warnings

    for _ in range(3):
        solved.kernel(solved.make_rdm1(solved.stability()[0], solved.mo_occ))
    stable = start(Hamiltonian.from_pyscf(solved))
    assert stable.energies[0] == pytest.approx(solved.e_tot, abs=1e-8)
    assert f"{run.energies[0] - solved.e_tot:.2g} Ha lower" in str(caught[0].message)


@pytest.mark.parametrize("functional", [HartreeFock(), XC(lambda past: 2 * past.density[0])])
def test_electrons_that_attract_break_the_symmetry_with_a_warning(functional):
    chain = models.hubbard(4, u=-4.0)

    def energy(filled):
        rdm = 2 * filled @ filled.conj().T
        return np.vdot(rdm, chain.one_body).real - np.sum(rdm.diagonal().real ** 2)

    least = min(
        minimize(lambda x: energy(scipy.linalg.orth(x.reshape(4, 2))), guess).fun
        for guess in np.random.default_rng(0).normal(size=(6, 8))
    )
    with pytest.warns(AccuracyWarning, match="not unique: it breaks a symmetry"):
        run = start(chain, functional)
    assert energy(run.values[0]) == pytest.approx(least, abs=1e-7)
