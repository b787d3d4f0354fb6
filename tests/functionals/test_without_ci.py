"""`ci="none"`: systems whose full CI could never be held, for a functional alone."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pyscf import ao2mo, gto, scf
from pyscf.tools import fcidump

import rdmcore
from rdmcore import Hamiltonian, Kick, TooLargeError, models, propagate_functional
from rdmcore.cli.main import main
from rdmcore.functionals import LDA, AdiabaticallyExact, HartreeFock
from tests.hamiltonians import WATER, soft_nucleus

GRID = {"dt": 0.1, "steps": 5}


@cache
def mean_field():
    return scf.RHF(gto.M(atom=WATER, basis="cc-pvdz", verbose=0)).run(conv_tol=1e-12)


def ground_energy(hamiltonian):
    run = propagate_functional(hamiltonian, None, HartreeFock(), **GRID)
    assert np.ptp(run.rdm, axis=0).max() < 1e-8
    return rdmcore.energy(run, 0).total[0]


def from_integrals(**options):
    solved = mean_field()
    one_body = solved.mo_coeff.T @ solved.get_hcore() @ solved.mo_coeff
    two_body = ao2mo.restore(1, ao2mo.full(solved.mol, solved.mo_coeff), 24)
    given = {"dipole": np.eye(24), "electrons": 10, "constant": solved.energy_nuc()}
    return Hamiltonian.from_integrals(one_body, two_body, **given, **options)


def from_fcidump(**options):
    fcidump.from_scf(mean_field(), "FCIDUMP")
    return rdmcore.load_hamiltonian("FCIDUMP", dipole=np.eye(24), **options)


def from_xyz(**options):
    mean_field().mol.tofile("water.xyz")
    return rdmcore.load_hamiltonian("water.xyz", "cc-pvdz", **options)


def from_pyscf(**options):
    return Hamiltonian.from_pyscf(mean_field(), **options)


@pytest.mark.parametrize("build", [from_pyscf, from_integrals, from_fcidump, from_xyz])
def test_a_refused_molecule_runs_as_the_refusal_advises(build, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TooLargeError, match="for propagate_functional alone, give ci='none'"):
        build()
    assert ground_energy(build(ci="none")) == pytest.approx(mean_field().e_tot, abs=1e-7)


def test_a_long_chain_without_repulsion_follows_its_orbitals(tmp_path, capsys):
    build = partial(models.hubbard, 60, u=0.0)
    with pytest.raises(TooLargeError, match="give ci='none'"):
        build()
    chain = build(ci="none")
    run = propagate_functional(chain, Kick(0.2), HartreeFock(), **GRID)
    filled = np.exp(-0.2j * chain.points)[:, None] * np.linalg.eigh(chain.one_body)[1][:, :30]
    filled = scipy.linalg.expm(-0.5j * chain.one_body) @ filled
    assert_allclose(run.rdm[-1], 2 * filled @ filled.conj().T, atol=1e-10)

    run.save(tmp_path / "run.h5")
    assert np.array_equal(rdmcore.load(tmp_path / "run.h5").rdm, run.rdm)
    assert main(["info", str(tmp_path / "run.h5")]) == 0
    assert "60 orbitals, 60 electrons" in capsys.readouterr().out


@pytest.mark.parametrize("functional", [HartreeFock(), LDA(), AdiabaticallyExact()], ids=repr)
def test_the_space_changes_no_run(functional):
    build = partial(models.grid_1d, np.linspace(-10, 10, 31), soft_nucleus(2))
    runs = [propagate_functional(build(ci=ci), 0.01, functional, **GRID) for ci in ("fci", "none")]
    assert rdmcore.mae(*runs).max() < 1e-12


DIMER = models.hubbard(2, u=1.0, ci="none")
NEED_STATES = {
    "solve": DIMER.solve,
    "lowest": partial(DIMER.solve, count=1),
    "reduce": partial(DIMER.reduce, Kick(0.1), **GRID),
    "apply": partial(DIMER.apply, [1, 0, 0, 0]),
    "tdci": partial(rdmcore.tdci, DIMER, Kick(0.1), **GRID),
    "from a vector": partial(rdmcore.tdci, DIMER, None, **GRID, initial=[1, 0, 0, 0]),
    "ionize": partial(rdmcore.ionize, DIMER, 0),
    "System": lambda: rdmcore.System.from_pyscf(mean_field().mol, ci="none", count=1),
}


@pytest.mark.parametrize("name", NEED_STATES)
def test_what_needs_states_says_so(name):
    with pytest.raises(ValueError, match="serves only propagate_functional"):
        NEED_STATES[name]()


def test_a_model_has_no_truncated_space():
    with pytest.raises(ValueError, match="ci must be one of 'fci', 'none', got 'cis'"):
        models.hubbard(4, u=1.0, ci="cis")
