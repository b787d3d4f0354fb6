import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from pyscf import fci, gto, mcscf, scf, tdscf

import rdmcore
from rdmcore import System
from rdmcore.systems.from_file import load_hamiltonian
from rdmcore.systems.hamiltonian import Hamiltonian
from tests.hamiltonians import KINDS, WATER, hamiltonian, random_state, solved
from tests.molecules import mole, molecule

pytestmark = pytest.mark.filterwarnings("ignore:the density reaches")


@pytest.mark.parametrize("kind", KINDS)
def test_the_states_solve_the_hamiltonian_and_give_b(kind):
    problem, system = hamiltonian(kind), solved(kind)
    images = np.transpose([problem.apply(vector) for vector in system.ci_vectors.T])
    np.testing.assert_allclose(images, system.ci_vectors * system.energies, atol=1e-11)
    listed = [[np.flatnonzero(half) for half in np.split(row, 2)] for row in problem.occupations]
    b = rdmcore.b_tensor(listed, system.ci_vectors, problem.n_orbitals)
    np.testing.assert_allclose(system.b_tensor, b, atol=1e-13)
    matrix = system.ci_vectors * system.energies @ system.ci_vectors.conj().T
    diagonal = problem.space.diagonal() + problem.constant
    np.testing.assert_allclose(diagonal, np.diagonal(matrix), atol=1e-11)


def test_charge_migrates_from_a_hole_in_the_neutral():
    neutral = scf.RHF(mole("H4", "sto-3g")).run(chkfile=None, conv_tol=1e-12)
    hole = fci.addons.des_b(fci.FCI(neutral).kernel()[1], 4, (2, 2), 0)
    cation = mcscf.CASCI(neutral, 4, (2, 1), ncore=0)
    system = System.from_pyscf(cation)
    result = rdmcore.tdci(system, 0.0, dt=0.5, steps=20, initial=system.state(hole))

    order, block = fci.direct_spin1.pspace(cation.get_h1eff()[0], cation.get_h2eff(), 4, (2, 1))
    matrix = block[np.ix_(np.argsort(order), np.argsort(order))]
    final = scipy.linalg.expm(-10j * matrix) @ hole.ravel() / np.linalg.norm(hole)
    rdm = sum(
        fci.direct_spin1.make_rdm1(part.copy(), 4, (2, 1)) for part in (final.real, final.imag)
    )
    expected = neutral.mo_coeff @ rdm @ neutral.mo_coeff.T
    assert np.abs(expected - rdmcore.ao_density(result, 0)).max() > 0.01
    np.testing.assert_allclose(rdmcore.ao_density(result), expected, atol=1e-10, rtol=0)


def test_a_vector_outside_the_kept_states_is_refused_with_its_weight():
    system = solved("full CI")
    vector = system.ci_vectors[:, [0, 9]] @ [0.8, 0.6j]
    np.testing.assert_allclose(system.select([9, 0]).state(vector), [0.6j, 0.8], atol=1e-13)
    with pytest.raises(ValueError, match=r"weight of 0\.36 is missing"):
        system.select(count=3).state(vector.reshape(6, 6))
    with pytest.raises(ValueError, match="has none"):
        System(system.energies, system.dipole, system.b_tensor).state(vector)


@pytest.mark.parametrize("kind", ["frozen core", "complex", "CIS", "grid"])
def test_the_origin_survives_select_save_and_pickle(kind, tmp_path):
    system = solved(kind)
    basis = np.linalg.qr(random_state(3 * system.n_states).reshape(-1, 3))[0]
    vector = system.ci_vectors @ basis[:, 1]
    part = system.select(basis)
    part.save(tmp_path / "system.h5")
    for other in (part, rdmcore.load(tmp_path / "system.h5"), pickle.loads(pickle.dumps(part))):
        np.testing.assert_allclose(other.ci_vectors @ other.state(vector), vector, atol=1e-13)
        np.testing.assert_allclose(
            other.hamiltonian.apply(vector), system.hamiltonian.apply(vector)
        )
    assert load_hamiltonian(tmp_path / "system.h5").n_determinants == len(vector)


def test_listed_determinants_and_labels_are_saved(tmp_path):
    listed = [((0,), (0,)), ((1,), (1,)), ((0,), (2,)), ((2,), (0,))]
    system = System.from_pyscf(mole("H2", "6-31g", symmetry=True), listed)
    system.save(tmp_path / "system.h5")
    again = rdmcore.load(tmp_path / "system.h5").hamiltonian.solve(symmetry="Ag")
    np.testing.assert_allclose(again.energies, system.energies)


def test_a_result_leaves_out_a_large_origin_unless_it_kept_its_state(tmp_path):
    system = System.from_pyscf(mole("H2", "cc-pvtz"), count=1)
    for keep_state in (False, True):
        rdmcore.tdci(system, 0.0, dt=0.1, steps=2, keep_state=keep_state).save(tmp_path / "run.h5")
        assert (rdmcore.load(tmp_path / "run.h5").system.hamiltonian is not None) == keep_state
        assert ((tmp_path / "run.h5").stat().st_size > 10**6) == keep_state


def test_cis_needs_no_array_of_all_integrals(tmp_path):
    mean_field = scf.RHF(gto.M(atom=WATER, basis="aug-cc-pvdz", verbose=0))
    mean_field.run(chkfile=None, conv_tol=1e-12)
    tracemalloc.start()
    system = System.from_pyscf(mean_field, "cis", spin=0, count=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 41**4 / 2
    singles = tdscf.TDA(mean_field).get_ab()[0].reshape(180, 180)
    expected = mean_field.e_tot + np.append(0, np.linalg.eigvalsh(singles)[:3])
    np.testing.assert_allclose(system.energies, expected, atol=1e-6, rtol=0)
    system.save(tmp_path / "system.h5")
    vector, loaded = random_state(361), rdmcore.load(tmp_path / "system.h5").hamiltonian
    np.testing.assert_allclose(loaded.apply(vector), system.hamiltonian.apply(vector), atol=1e-10)


@pytest.mark.parametrize("build", [Hamiltonian.from_pyscf, lambda m: System.from_pyscf(m, count=2)])
def test_a_space_that_cannot_fit_is_refused_before_any_scf(build, monkeypatch):
    monkeypatch.setattr(scf.hf, "kernel", lambda *_, **__: pytest.fail("an SCF was run"))
    with pytest.raises(rdmcore.TooLargeError, match=r"[\d,]{14,} determinants.*would fit"):
        build(gto.M(atom=WATER, basis="cc-pvtz", verbose=0))


def test_a_file_gives_its_hamiltonian(tmp_path):
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 -0.37\nH 0 0 0.37\n")
    problem = load_hamiltonian(tmp_path / "h2.xyz", "6-31g", symmetry=True)
    assert "16 determinants" in repr(problem)
    lowest = problem.solve(symmetry="Ag", count=1).energies[0]
    assert lowest == pytest.approx(molecule("H2", "6-31g").energies[0], abs=1e-10)
    with pytest.raises(TypeError, match="takes no count"):
        load_hamiltonian(tmp_path / "h2.xyz", "6-31g", count=2)


def test_the_summary_names_charge_and_spins():
    assert molecule("HeH+", "sto-3g").summary() == {"charge": "1", "spin": "singlet, triplet"}


def test_reachable_warns_of_a_default_start_that_is_not_the_lowest():
    system = solved("chain").select([2, 0, 1])
    with pytest.warns(rdmcore.AccuracyWarning, match="reachable starts from state 0"):
        system.reachable(0.1)
    assert system.reachable(0.1, initial=0).shape[0] == 3


@pytest.mark.parametrize("kind", ["full CI", "CIS", "chain"])
def test_apply_adds_an_operator_and_refuses_one_of_another_size(kind):
    problem = hamiltonian(kind)
    size = problem.n_orbitals
    vector = random_state(problem.n_determinants)
    matrix = random_state(size**2).reshape(size, size)
    rdm = rdmcore.tdci(problem, None, dt=0.1, steps=0, initial=vector).rdm[0]
    for given, operator in [(matrix.tolist(), matrix), (matrix[0], np.diag(matrix[0]))]:
        added = problem.apply(vector, given) - problem.apply(vector)
        assert np.vdot(vector, added) == pytest.approx(np.trace(operator @ rdm), abs=1e-12)
    for wrong in (np.eye(size + 2), np.eye(size - 1), np.ones(size + 1), matrix[None], 1.0):
        with pytest.raises(ValueError, match=rf"operator must have shape \({size}, {size}\)"):
            problem.apply(vector, wrong)
    with pytest.raises(ValueError, match="operator must be finite"):
        problem.apply(vector, np.nan * matrix)
