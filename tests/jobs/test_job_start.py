"""One file is one state, whichever states the job runs in."""

import numpy as np
import pytest
from pyscf import gto

import rdmcore
from rdmcore.chemistry import pyscf_integrals
from rdmcore.jobs.identity import job_fingerprint
from rdmcore.jobs.job_file import JobFile
from rdmcore.jobs.job_run import JobRun

CHAIN = 'kind = "hubbard"\nsites = {sites}\nu = 4.0\n'


@pytest.fixture
def run(tmp_path):
    def computed(states="", meaning=None, vector=np.eye(36)[0], sites=4, method="tdci"):  # noqa: B008
        np.save(tmp_path / "start.npy", vector)
        key = "" if meaning is None else f'initial_as = "{meaning}"'
        (tmp_path / "job.toml").write_text(
            f'[model]\n{CHAIN.format(sites=sites)}{states}\n[field]\nshape = "none"\n'
            f'[propagation]\ndt = 0.1\nsteps = 5\nmethod = "{method}"\ninitial = "start.npy"\n{key}'
        )
        return JobRun.from_keywords(JobFile(tmp_path / "job.toml").keywords()).solved().compute()

    return computed


@pytest.mark.parametrize(
    ("states", "taken", "density"),
    [
        ("", "amplitudes", [1, 1, 1, 1]),
        ("matrix_free = true", "a CI vector", [2, 2, 0, 0]),
        ("reduce = true", "a CI vector", [2, 2, 0, 0]),
    ],
)
def test_a_vector_that_could_be_either_keeps_its_meaning_and_warns(run, states, taken, density):
    with pytest.warns(rdmcore.AccuracyWarning, match=f"are taken as {taken}.*initial_as"):
        result = run(states)
    np.testing.assert_allclose(rdmcore.density(result)[0], density, atol=1e-10)


@pytest.mark.parametrize("states", ["", "matrix_free = true", "reduce = 1e-9", 'spin = "singlet"'])
@pytest.mark.parametrize("shape", [(36,), (6, 6)])
def test_a_ci_vector_is_the_same_state_in_any_states(run, states, shape):
    matrix = np.random.default_rng(0).normal(size=(6, 6, 2)) @ [1, 1j]
    chain = rdmcore.models.hubbard(4, u=4.0)
    vector = chain.space.with_spin(matrix.ravel(), 0)
    vector /= np.linalg.norm(vector)
    expected = rdmcore.tdci(chain, None, dt=0.1, steps=5, initial=vector).rdm
    result = run(states, "ci_vector", vector.reshape(shape))
    np.testing.assert_allclose(result.rdm, expected, atol=1e-8)


def test_the_key_settles_it(run):
    np.testing.assert_allclose(rdmcore.density(run("", "amplitudes"))[0], 1, atol=1e-10)
    np.testing.assert_allclose(rdmcore.density(run("", "ci_vector"))[0], [2, 2, 0, 0], atol=1e-10)


def test_a_large_model_needs_no_eigenstates_for_a_ci_vector(run):
    result = run("", "ci_vector", np.eye(1, 1225)[0], sites=7)
    assert isinstance(result.system, rdmcore.Hamiltonian)
    np.testing.assert_allclose(rdmcore.density(result)[0], [2, 2, 2, 1, 0, 0, 0], atol=1e-12)


def test_a_length_that_allows_one_meaning_is_silent(run):
    assert run("count = 2", vector=[0.6, 0.8]).warnings == ()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("", "determinants"), "initial_as must be"),
        (("matrix_free = true", "amplitudes"), "cannot hold their amplitudes"),
        (("count = 2", "ci_vector"), "must lie within this system's 2 states"),
        (("", "ci_vector", np.ones(36)), "norm 1"),
        (("", "ci_vector", np.array(0)), "initial"),
    ],
)
def test_mistakes(run, arguments, message):
    with pytest.raises(ValueError, match=message):
        run(*arguments)


H4 = "H 0 0 0; H 0 0 1; H 0 0 2.1; H 0 0 3.3"
MOLECULE = f'[molecule]\natoms = "{H4}"\nbasis = "sto-3g"\n'
MODEL = f"[model]\n{CHAIN.format(sites=4)}"


@pytest.fixture
def job(tmp_path):
    def written(system, propagation='method = "tdci"'):
        (tmp_path / "job.toml").write_text(
            f'{system}\n[field]\nshape = "none"\n'
            f"[propagation]\ndt = 0.1\nsteps = 200\n{propagation}"
        )
        return JobFile(tmp_path / "job.toml")

    return written


def result_of(job, point=None):
    return JobRun.from_keywords(job.keywords(point)).solved().compute()


def hole_run(neutral, orbital):
    cation, hole = rdmcore.ionize(neutral, orbital)
    return rdmcore.tdci(cation, None, dt=0.1, steps=200, initial=hole)


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ("", "tdci"),
        ("", "auto"),
        ("matrix_free = true", "tdci"),
        ("reduce = 1e-10", "auto"),
        ("spin = 0\ncount = 24", "tdci"),
        ('symmetry = "A1"', "tdci"),
        ("symmetry = true", "tdci"),
    ],
)
def test_ionize_starts_from_the_hole_in_any_states(job, keys, method):
    expected = hole_run(rdmcore.Hamiltonian.from_pyscf(gto.M(atom=H4, verbose=0)), 1)
    result = result_of(job(f"{MOLECULE}ionize = 1\n{keys}", f'method = "{method}"'))
    charges = [rdmcore.atomic_charges(run) for run in (result, expected)]
    np.testing.assert_allclose(*charges, atol=1e-6)


def test_ionize_takes_a_spin_a_mixture_and_an_axis(job):
    chain = rdmcore.models.hubbard(4, u=4.0)
    triplet = result_of(job(f"{MODEL}ionize = [1, {{im = 1}}, 0, 0]\nspin = 2"))
    expected = hole_run(chain.solve(spin=2, count=1), [1, 1j, 0, 0])
    np.testing.assert_allclose(triplet.rdm, expected.rdm, atol=1e-9)
    swept = job(MODEL, 'method = "tdci"\n[sweep]\nmodel.ionize = [0, 1]')
    for site in (0, 1):
        result = result_of(swept, {"model.ionize": site})
        np.testing.assert_allclose(result.rdm, hole_run(chain, site).rdm, atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "propagation", "message"),
    [
        ("ionize = 1", "initial = 0", "ionize gives the start, so leave out initial"),
        ("ionize = 3", "", "orbital 3 is empty"),
        ("ionize = 0\nactive_space = [2, 2]", "", "orbital 0 is frozen"),
        ("ionize = 1\ncount = 2", "", "hole of ionize .* without count"),
        ("ionize = true", "", "ionize"),
        ("ionize = 1.5", "", "ionize"),
    ],
)
def test_mistakes_of_ionize(job, keys, propagation, message):
    with pytest.raises((ValueError, TypeError), match=message):
        job(MOLECULE + keys, propagation).keywords()


@pytest.mark.parametrize("keys", ['basis = "sto-3g"', 'basis = "cc-pvtz"\nci = "cis"'])
def test_a_hole_does_not_depend_on_the_signs_that_the_scf_returns(job, monkeypatch, keys):
    is_cis = "cis" in keys
    atoms = "H 0 0 0; H 0 0 0.74" if is_cis else "H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3"
    orbital = 0 if is_cis else [1, 1, 0, 0]
    system = f'[molecule]\natoms = "{atoms}"\n{keys}\nionize = {orbital}\nmatrix_free = true'
    first = JobRun.from_keywords(job(system).keywords())
    hartree_fock = pyscf_integrals.hartree_fock

    def flipped(mol):
        mean_field = hartree_fock(mol)
        mean_field.mo_coeff[:, ::2] *= -1
        return mean_field

    monkeypatch.setattr(pyscf_integrals, "hartree_fock", flipped)
    second = JobRun.from_keywords(job(system).keywords())
    charges = [rdmcore.atomic_charges(run.solved().compute()) for run in (first, second)]
    np.testing.assert_allclose(*charges, atol=1e-7)
    plain = rdmcore.Hamiltonian.from_pyscf(
        gto.M(atom=atoms, basis=keys.split('"')[1], verbose=0), "cis" if is_cis else "fci"
    )
    energies = [ion.solve().energies for ion in (second.system, rdmcore.ionize(plain, 0)[0])]
    np.testing.assert_allclose(*energies, atol=1e-8)
    assert is_cis or job_fingerprint(first).matches(job_fingerprint(second))


def test_a_hole_in_the_arbitrary_orbitals_of_a_casscf_warns_in_its_run(job):
    system = f"{MOLECULE}active_space = [2, 2]\ncasscf = true\nionize = 1"
    with pytest.warns(rdmcore.AccuracyWarning, match="arbitrary mixture"):
        assert "natorb=True" in result_of(job(system)).warnings[0]
