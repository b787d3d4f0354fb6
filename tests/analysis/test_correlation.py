"""The terms of dQ/dt, the two-electron density matrix and the energy."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from pyscf import fci, gto, mcscf, scf

import rdmcore
from rdmcore import models, plot
from rdmcore.analysis.correlation import cumulant, energy, equation_of_motion, two_rdm
from rdmcore.systems.hamiltonian import Hamiltonian
from tests.hamiltonians import off_hartree_fock
from tests.molecules import DT, mole, molecule, pulse
from tests.synthetic import random_hermitian

ONE_ORBITAL = rdmcore.System([0.0], [[0.0]], [[[[2.0]]]])  # From arrays, without integrals.
PULSE = rdmcore.Sin2Pulse(0.1, 0.9, cycles=1)
X = np.linspace(-7, 7, 21)


def complex_integrals(electrons, ci="fci", size=4):
    random = np.random.default_rng(1)
    factors = random_hermitian(random, 3, size)
    two_body = np.einsum("mpq,mrs->pqrs", factors, factors) / 10
    one_body, *dipole = random_hermitian(random, 4, size)
    return Hamiltonian.from_integrals(
        one_body, two_body, dipole=dipole, electrons=electrons, constant=0.7, ci=ci
    )


def frozen_core():
    return mcscf.CASCI(scf.RHF(mole("LiH", "sto-3g")).run(chkfile=None), 4, 2)


HAMILTONIANS = {
    "frozen core": lambda: Hamiltonian.from_pyscf(frozen_core()),
    "cis": lambda: Hamiltonian.from_pyscf(mole("LiH", "sto-3g"), ci="cis"),
    "complex": lambda: complex_integrals((2, 1)),
    "complex cisd": lambda: off_hartree_fock(complex_integrals((2, 2), "cisd")),
    "lattice": lambda: models.hubbard((2, 2), u=3.0, potential=[0.3, 0, -0.2, 0.1]),
    "grid": lambda: models.grid_1d(X[6:-6:2], lambda x: 5 * x**2, stencil=3),
}
FULL_CI = ("frozen core", "complex", "lattice", "grid")


@cache
def hamiltonian(name):
    return HAMILTONIANS[name]()


def random_state(size, seed=0):
    vector = np.random.default_rng(seed).normal(size=(size, 2)) @ [1, 1j]
    return vector / np.linalg.norm(vector)


def driven(system, initial=None, **options):
    operator = random_hermitian(np.random.default_rng(2), 1, system.n_orbitals)[0]
    field = PULSE + rdmcore.Potential(operator, lambda t: 0.1 * np.cos(t))
    size = system.n_states if isinstance(system, rdmcore.System) else system.n_determinants
    initial = random_state(size) if initial is None else initial
    return rdmcore.tdci(
        system, field, dt=0.1, steps=12, initial=initial, keep_state=True, **options
    )


def differenced(result, index, h=2e-3):
    """dQ/dt from a five-point stencil, on SciPy's propagator under that step's field."""
    system, state = result.system, result.state[index]
    potential = np.einsum("cb,klbc->lk", result.drive.operators[0], system.b_tensor)
    matrix = np.diag(system.energies - system.energies.mean()) + result.strengths[index] * potential
    matrix = matrix - np.tensordot(result.field[index], system.dipole, axes=1)
    density = np.outer(state, state.conj()) if state.ndim == 1 else state
    h /= max(1, np.linalg.norm(matrix, 2))
    total = 0
    for shift, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)):
        step = scipy.linalg.expm(-1j * shift * h * matrix)
        total += weight * np.einsum("kl,klbc->bc", step @ density @ step.conj().T, system.b_tensor)
    return total / (12 * h)


pytestmark = pytest.mark.filterwarnings("ignore:.*edge")


@pytest.mark.parametrize("name", HAMILTONIANS)
def test_the_terms_add_up_and_the_cumulant_gives_the_correlation(name):
    system = hamiltonian(name).solve()
    pure = driven(system)
    other = random_state(system.n_states, 1)
    mixed = (np.outer(pure.state[0], pure.state[0].conj()) + np.outer(other, other.conj())) / 2
    for result in (pure, driven(system, mixed, every=2)):
        terms = equation_of_motion(result)
        np.testing.assert_allclose(terms.total[5], differenced(result, 5), atol=1e-9)
        assert np.abs(np.einsum("tbb->t", terms.correlation)).max() < 1e-11
        assert (np.abs(terms.truncation(5)).max() < 1e-10) == (name in FULL_CI)
        assert ("space" in terms.summary()) == (name not in FULL_CI)

    free = driven(hamiltonian(name), system.ci_vectors @ pure.state[0])
    for function in (equation_of_motion, energy):
        dense, matrix_free = function(pure).arrays(), function(free, slice(None)).arrays()
        for key, values in dense.items():
            np.testing.assert_allclose(matrix_free[key], values, atol=1e-8)
    np.testing.assert_allclose(two_rdm(free), two_rdm(pure), atol=1e-9)


def test_a_grid_in_fewer_orbitals_has_the_terms_of_the_whole_grid():
    helium = models.grid_1d(X, lambda x: -2 / np.sqrt(1 + x**2), stencil=3)
    field = rdmcore.Sin2Pulse(0.02, 0.6, cycles=1) + rdmcore.Potential(X**2 / 100, np.sin)
    grid = {"dt": 0.1, "steps": 20}
    system = helium.reduce(field, **grid, tolerance=1e-6)
    assert system.n_orbitals < len(X)
    whole, small = (rdmcore.tdci(s, field, **grid, keep_state=True) for s in (helium, system))
    orbitals = system.orbitals.coefficients
    expected = orbitals.T @ equation_of_motion(whole).correlation @ orbitals
    terms = equation_of_motion(small)
    np.testing.assert_allclose(terms.correlation, expected, atol=1e-2 * np.abs(expected).max())
    assert np.abs(terms.truncation()).max() < 1e-2 * np.abs(expected).max()
    np.testing.assert_allclose(energy(small).total, energy(whole).total, atol=1e-6)
    np.testing.assert_allclose(np.einsum("pqrr->qp", two_rdm(small)), small.rdm[-1], atol=1e-5)


def test_no_correlation_for_a_determinant_or_without_repulsion():
    chain = Hamiltonian.from_pyscf(mole("H4", "sto-3g"))
    turn = scipy.linalg.expm(1j * random_hermitian(np.random.default_rng(3), 1, 4)[0])[:, :2]
    string = [np.linalg.det(turn[rows]) for rows in fci.cistring.gen_occslst(range(4), 2)]
    result = driven(chain, np.outer(string, string))
    terms = equation_of_motion(result)
    assert np.abs(terms.correlation[0]).max() < 1e-13 < 1e-2 < np.abs(terms.mean_field[0]).max()
    assert np.abs(cumulant(result, 0)).max() < 1e-13
    assert energy(result).correlation[0] == pytest.approx(0, abs=1e-12)

    terms = equation_of_motion(driven(rdmcore.System.from_pyscf(mole("H4", "sto-3g"), repulsion=0)))
    assert np.abs(terms.correlation).max() + np.abs(terms.mean_field).max() < 1e-12


def test_correlation_alone_changes_the_natural_occupations():
    system = molecule("HeH+", "6-31g")
    options = {"dt": 1e-4, "steps": 4, "initial": random_state(16), "keep_state": True}
    result = rdmcore.tdci(system, 0.2, **options)
    occupations, vectors = np.linalg.eigh(result.rdm)
    rates = np.diag(vectors[2].conj().T @ equation_of_motion(result).correlation[2] @ vectors[2])
    np.testing.assert_allclose(rates, [1, -8, 0, 8, -1] @ occupations / 12e-4, atol=1e-9)


@pytest.mark.parametrize("electrons", [(2, 2), (3, 1), (2, 0), (1, 0), (0, 3)])
def test_the_two_rdm_is_pyscfs(electrons):
    problem = complex_integrals(electrons)
    result = driven(problem)
    parts = result.state[-1].real.copy(), result.state[-1].imag.copy()
    expected = sum(
        np.conj(a) * b * fci.direct_spin1.trans_rdm12(bra, ket, 4, electrons)[1]
        for a, bra in zip((1, 1j), parts, strict=True)
        for b, ket in zip((1, 1j), parts, strict=True)
    )
    np.testing.assert_allclose(two_rdm(result), expected, atol=1e-13)


def test_the_two_rdm_in_small_chunks_and_as_a_sparse_product(monkeypatch):
    result = driven(hamiltonian("complex cisd"))
    expected = two_rdm(result)
    monkeypatch.setattr("rdmcore.ci.two_rdm._CHUNK_ENTRIES", 20)
    monkeypatch.setattr("rdmcore.ci.two_rdm._SPARSE_BELOW", 2)
    np.testing.assert_allclose(two_rdm(result), expected, atol=1e-14)


def test_the_energy_and_its_parts():
    cas = frozen_core().run()
    system = rdmcore.System.from_pyscf(cas)
    result = rdmcore.tdci(system, PULSE, dt=0.1, steps=100, keep_state=True)
    found = energy(result)
    assert found.total[0] == pytest.approx(cas.e_tot, abs=1e-9)
    assert np.ptp(found.total[72:]) < 1e-12 < 1e-4 < found.total[-1] - found.total[0]
    dipole = rdmcore.dipole(result)
    np.testing.assert_allclose(found.field, -(result.field * dipole).sum(axis=1), atol=1e-12)
    integrals = system.hamiltonian.repulsion.values
    assert found.correlation[40] == pytest.approx(np.vdot(integrals, cumulant(result, 40)) / 2)
    np.testing.assert_allclose(sum(list(found.arrays().values())[2:]), found.total, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "basis", "method"),
    [(name, basis, "constrained") for name in ("H2", "HeH+") for basis in ("sto-3g", "6-31g")]
    + [("HeH+", "6-31g", "pure"), ("HeH+", "sto-3g", "raw")],
)
def test_the_term_from_a_window_alone(name, basis, method):
    system, grid = molecule(name, basis), {"dt": DT, "steps": 6000, "every": 50}
    exact = equation_of_motion(rdmcore.tdci(system, pulse(name), **grid, keep_state=True))
    run = rdmcore.propagate(system, pulse(name), **grid, method=method, keep_state=True)
    found, computed = equation_of_motion(run).correlation, run.rank >= 0
    assert computed.sum() > 20
    assert np.isnan(found[~computed]).all()
    np.testing.assert_allclose(found[computed], exact.correlation[computed], atol=1e-8)


def test_a_state_that_the_window_leaves_open_warns():
    system, field = molecule("H2", "sto-3g"), pulse("H2")
    grid = {"dt": 0.05, "steps": 300, "keep_state": True}
    exact = rdmcore.tdci(system, field, **grid)
    window = {"delay": 12, "stride": 8, **grid}
    np.testing.assert_allclose(
        two_rdm(rdmcore.propagate(system, field, **window)), two_rdm(exact), atol=1e-8
    )
    with_triplet = rdmcore.propagate(system, field, history=exact.rdm[:110], **window)
    with pytest.warns(rdmcore.AccuracyWarning, match="Q does not show"):
        assert abs(energy(with_triplet).total[-1] - energy(exact).total[-1]) > 1e-2
    short = rdmcore.propagate(system, field, delay=0, tolerance=np.inf, **grid)
    with pytest.warns(rdmcore.AccuracyWarning, match="does not determine the state"):
        two_rdm(short)
    with pytest.raises(ValueError, match="first computed step, 110"):
        two_rdm(with_triplet, 3)


def test_a_saved_result_keeps_its_terms(tmp_path):
    result = driven(hamiltonian("frozen core").solve().select(count=5))
    result.save(tmp_path / "run.h5")
    again = equation_of_motion(rdmcore.load(tmp_path / "run.h5"), [3, -1])
    np.testing.assert_allclose(again.total[0], differenced(result, 3), atol=1e-9)
    assert again.times.tolist() == result.times[[3, -1]].tolist()


@pytest.mark.parametrize("function", [equation_of_motion, energy, two_rdm, cumulant])
def test_bad_input_says_what_to_pass(function):
    with pytest.raises(ValueError, match=r"integrals.*from_pyscf"):
        function(rdmcore.tdci(ONE_ORBITAL, None, dt=0.1, steps=2, keep_state=True))
    with pytest.raises(ValueError, match="keep_state=True"):
        function(rdmcore.tdci(molecule("H2", "sto-3g"), 0.1, dt=0.1, steps=2))
    with pytest.raises(ValueError, match="one of 13 times, got 13"):
        function(driven(molecule("H2", "sto-3g")), 13)
    with pytest.raises(TypeError, match="result must come from"):
        function(molecule("H2", "sto-3g"))


def test_the_plots_show_the_terms():
    from matplotlib.figure import Figure

    result = driven(molecule("HeH+", "sto-3g"))
    first, second, third = Figure().subplots(3)
    terms = equation_of_motion(result)
    shown = plot.terms(result, ax=first).lines[2].get_ydata()
    np.testing.assert_allclose(shown, np.linalg.norm(terms.correlation, axis=(1, 2)))
    shown = plot.terms(terms, (0, 1), ax=second).lines[1].get_ydata()
    np.testing.assert_allclose(shown, terms.one_body[:, 0, 1].imag)
    total = energy(result).total
    np.testing.assert_allclose(plot.energy(result, third).lines[-1].get_ydata(), total - total[0])
    with pytest.raises(ValueError, match="entry must be a pair"):
        plot.terms(terms, (0, 2), ax=first)


@pytest.mark.parametrize(("sampling", "bound"), [("midpoint", 1e-3), ("magnus4", 2e-6)])
@pytest.mark.parametrize("solve", [True, False])
def test_the_terms_hold_the_field_at_each_time(sampling, bound, solve):
    lattice = models.hubbard(3, u=2.0, electrons=2)
    pulse = rdmcore.Sin2Pulse(0.4, 1.3, cycles=3)
    field = pulse + rdmcore.Potential([0.3, -0.1, 0], np.cos)
    grid = {"dt": 0.025, "steps": 240, "sampling": sampling, "keep_state": True}
    result = rdmcore.tdci(lattice.solve() if solve else lattice, field, **grid)
    q = result.rdm
    rates = (q[:-4] - 8 * q[1:-3] + 8 * q[3:-1] - q[4:]) / (12 * result.dt)
    np.testing.assert_allclose(equation_of_motion(result).total[2:-2], rates, atol=bound)
    expected = -pulse(result.times)[:, 2] * rdmcore.dipole(result)[:, 2]
    expected += np.cos(result.times) * (rdmcore.density(result) @ [0.3, -0.1, 0])
    np.testing.assert_allclose(energy(result).field, expected, atol=1e-6)


def test_a_frozen_core_feels_the_field_at_each_time():
    grid = {"dt": 0.1, "steps": 100, "every": 3, "sampling": "magnus4", "keep_state": True}
    result = rdmcore.tdci(hamiltonian("frozen core").solve(), PULSE, **grid)
    expected = -(PULSE(result.times) * rdmcore.dipole(result)).sum(axis=1)
    np.testing.assert_allclose(energy(result).field, expected, atol=1e-5)


def test_one_electron_has_exchange_in_its_correlation_and_the_summary_says_so():
    ion = gto.M(atom="H 0 0 0; H 0 0 1.06", basis="sto-3g", charge=1, spin=1, verbose=0)
    result = rdmcore.tdci(rdmcore.System.from_pyscf(ion), None, dt=0.1, steps=1, keep_state=True)
    parts = energy(result)
    assert parts.correlation[0] == pytest.approx(-parts.hartree[0] / 2)
    assert parts.correlation[0] == pytest.approx(-0.154, abs=1e-3)
    for found in (parts, equation_of_motion(result)):
        assert "open shell, part of exchange" in repr(found)


@pytest.mark.parametrize("sampling", ["midpoint", "magnus4"])
def test_an_array_is_the_field_of_each_whole_step(tmp_path, sampling):
    dimer = rdmcore.models.hubbard(2, u=1.0).solve(spin=0)
    entries = np.array([0, 0.1, 0.3, 0, 0.2, 0.2, 0.5, 0.1])
    for field in (entries, rdmcore.Potential([1, 0], entries[::-1]) + entries):
        options = {"dt": 0.1, "steps": 8, "keep_state": True}
        left = rdmcore.tdci(dimer, field, **options)
        rdmcore.tdci(dimer, field, **options, sampling=sampling).save(tmp_path / "run.h5")
        found = rdmcore.energy(rdmcore.load(tmp_path / "run.h5"))
        np.testing.assert_allclose(found.field, rdmcore.energy(left).field, rtol=0, atol=1e-13)
