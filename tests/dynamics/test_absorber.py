"""Runs under an absorber, against SciPy's exponential of the non-Hermitian matrix."""

import inspect
import math
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import rdmcore
from rdmcore import Absorber, Kick, Potential, Sin2Pulse, models
from rdmcore.dynamics import absorption
from rdmcore.fields.sampling import NODES
from rdmcore.systems.absorber_checks import reflectance
from tests.hamiltonians import hamiltonian, random_state, soft_nucleus, solved
from tests.synthetic import random_hermitian

PULSE = Sin2Pulse(0.6, 2.0, cycles=1)
DT = 0.1
KINDS = ["chain", "complex", "CISD", "rectangle", "three on a grid", "sites as integrals"]

pytestmark = pytest.mark.filterwarnings("ignore:.*grid's edge")


def matrix_of(problem, operator):
    """Return a one-electron operator over the determinants, from their occupations alone."""
    filled = problem.occupations
    index = {row.tobytes(): number for number, row in enumerate(filled)}
    size = len(operator)
    matrix = np.zeros((len(filled),) * 2, complex)
    for column, row in enumerate(filled):
        for q in np.flatnonzero(row):
            for p in q // size * size + np.arange(size):
                moved = row.copy()
                moved[q] = False
                if not moved[p]:
                    sign = (-1) ** moved[min(p, q) : max(p, q)].sum()
                    moved[p] = True
                    if moved.tobytes() in index:
                        matrix[index[moved.tobytes()], column] += (
                            sign * operator[p % size, q % size]
                        )
    return matrix


def free_matrix(problem):
    return np.array([problem.apply(unit) for unit in np.eye(problem.n_determinants)]).T


def plain_run(problem, strength, start, steps, sampling="left", operator=None, kick=(0, math.inf)):
    """Follow PULSE, also as the strength of `operator`, and a kick (impulse, time in steps)."""
    dipole = matrix_of(problem, problem.dipole_integrals()[2])
    driven = -dipole if operator is None else matrix_of(problem, operator) - dipole
    free = free_matrix(problem) - 1j * matrix_of(problem, np.diag(strength))
    states = [start]
    for step in range(steps):
        nodes = [free + PULSE((step + node) * DT)[2] * driven for node in NODES[sampling]]
        first, last = nodes[0], nodes[-1]
        whole = (first + last) / 2 - 1j * 3**0.5 / 12 * DT * (last @ first - first @ last)
        factors = [-1j * DT * whole]
        if step <= kick[1] < step + 1:
            share = kick[1] - step
            factors = [share * factors[0], 1j * kick[0] * dipole, (1 - share) * factors[0]]
        state = states[-1]
        for factor in factors:
            state = scipy.linalg.expm(factor) @ state
        states.append(state)
    return np.array(states)


@pytest.mark.parametrize("sampling", NODES)
@pytest.mark.parametrize("kind", KINDS)
def test_both_kinds_of_run_agree_with_the_exponential(kind, sampling):
    problem, system = hamiltonian(kind), solved(kind)
    rng = np.random.default_rng(1)
    strength = 0.4 * rng.random(problem.n_orbitals) ** 3
    operator = random_hermitian(rng, problem.n_orbitals)
    start = random_state(problem.n_determinants)
    expected = plain_run(problem, strength, start, 40, sampling, operator, (0.3, 12.25))
    assert np.linalg.norm(expected[-1]) < 0.9

    field = PULSE + Absorber(strength) + Potential(operator, PULSE) + Kick(0.3, 12.25 * DT)
    options = {"dt": DT, "steps": 40, "sampling": sampling, "keep_state": True, "every": 4}
    whole = rdmcore.tdci(problem, field, initial=start, **options)
    dense = rdmcore.tdci(system, field, initial=system.state(start), **options)
    assert np.abs(whole.state - expected[::4]).max() < 1e-11
    assert np.abs(dense.state @ system.ci_vectors.T - expected[::4]).max() < 1e-11
    norms = np.linalg.norm(expected[::4], axis=1) ** 2
    for run in (whole, dense):
        assert np.allclose(rdmcore.survival(run), norms, rtol=0, atol=1e-11)


def test_a_large_system_steps_without_forming_the_exponential(monkeypatch):
    monkeypatch.setattr(absorption, "_WORTH_A_MATRIX", 0)
    system, strength = solved("chain"), [0.3, 0, 0, 0.1]
    run = rdmcore.tdci(system, PULSE + Absorber(strength), dt=DT, steps=40, keep_state=True)
    expected = plain_run(system.hamiltonian, strength, system.ci_vectors[:, 0], 40)
    assert np.abs(run.state @ system.ci_vectors.T - expected).max() < 1e-12


def test_a_mixture_is_the_mean_of_its_parts_and_symmetry_may_be_broken():
    system = models.hubbard(4, u=2.0).solve()
    field = Absorber([0.2, 0, 0, 0])  # Nothing else couples the states.
    weights = np.isin(range(36), [0, 4]) / 2
    mixed = rdmcore.tdci(system, field, dt=DT, steps=300, initial=np.diag(weights))
    parts = [
        rdmcore.tdci(system.hamiltonian, field, dt=DT, steps=300, initial=system.ci_vectors[:, k])
        for k in (0, 4)
    ]
    assert np.abs(mixed.rdm - (parts[0].rdm + parts[1].rdm) / 2).max() < 1e-10


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("height", [0.1, 30.0])
def test_the_tolerance_bounds_the_error_of_long_steps(height, tolerance):
    problem = hamiltonian("grid")
    strength = height * np.clip(np.abs(problem.points) - 2, 0, None) ** 2
    start = random_state(problem.n_determinants)
    options = {"initial": start, "tolerance": tolerance, "keep_state": True}
    run = rdmcore.tdci(problem, Absorber(strength), dt=2.5, steps=2, **options)
    matrix = free_matrix(problem) - 1j * matrix_of(problem, np.diag(strength))
    assert np.linalg.norm(run.state[-1] - scipy.linalg.expm(-5j * matrix) @ start) < tolerance


@given(
    strength=st.lists(st.floats(0, 5) | st.just(0.0), min_size=4, max_size=4),
    sampling=st.sampled_from(list(NODES)),
    build=st.sampled_from([hamiltonian, solved]),
)
def test_the_norm_never_rises_and_is_the_trace_of_q(strength, sampling, build):
    field = PULSE + Kick(0.5, 0.77) + Absorber(strength)
    options = {"dt": DT, "steps": 20, "sampling": sampling, "keep": ["rdm", "survival"]}
    run = rdmcore.tdci(build("chain"), field, **options)
    norms = rdmcore.survival(run)
    assert np.diff(norms).max() < 1e-14
    assert np.allclose(np.einsum("tpp->t", run.rdm), 4 * norms, rtol=0, atol=1e-13)


def test_a_uniform_absorber_decays_exponentially_and_does_not_underflow():
    field = sum([Absorber([1.0] * 4), Absorber([0.25] * 4)]).delayed(7)
    run = rdmcore.tdci(hamiltonian("chain"), field, dt=1.0, steps=80, keep=["survival"])
    assert np.allclose(rdmcore.survival(run)[:30], np.exp(-10 * run.times[:30]), rtol=1e-9, atol=0)
    assert 0 <= rdmcore.survival(run)[-1] < 1e-190


@pytest.mark.parametrize("electric", [0.2, np.sin(np.arange(30)), lambda t: 0.1 * t])
def test_any_field_adds_to_an_absorber_and_its_drive_serves_again(electric):
    chain, options = hamiltonian("chain"), {"dt": DT, "steps": 30, "sampling": "midpoint"}
    closed = rdmcore.tdci(chain, electric, **options)
    run = rdmcore.tdci(chain, electric + Absorber([0.1] * 4), **options)
    assert np.abs(run.rdm - closed.rdm * np.exp(-0.8 * run.times)[:, None, None]).max() < 1e-11
    assert np.array_equal(rdmcore.tdci(chain, run.drive, **options).rdm, run.rdm)
    moved = rdmcore.dipole(run, origin=(0, 0, 2)) - rdmcore.dipole(run)
    assert np.allclose(moved[:, 2], 8 * np.exp(-0.8 * run.times))


@pytest.mark.parametrize("build", [hamiltonian, solved])
@pytest.mark.parametrize("kind", ["rectangle", "grid"])
def test_the_acceleration_is_the_double_commutator(kind, build):
    problem = hamiltonian(kind)
    field = PULSE + Absorber(np.linspace(0, 0.3, problem.n_orbitals))
    run = rdmcore.tdci(build(kind), field, dt=DT, steps=20, every=5, keep_state=True)
    dipoles = [matrix_of(problem, operator) for operator in problem.dipole_integrals()]
    for row, time in enumerate(run.times[:-1]):
        h, state = free_matrix(problem) - PULSE(time)[2] * dipoles[2], run.ci_vector(row)
        for axis in map("xyz".index, problem.dipole_axes):
            inner = h @ dipoles[axis] - dipoles[axis] @ h
            expected = -np.vdot(state, (h @ inner - inner @ h) @ state).real
            assert run.kept["acceleration"][row, axis] == pytest.approx(expected, abs=1e-10)


def test_harmonics_from_the_forces_are_those_of_the_dipole_if_nothing_is_lost():
    system = solved("chain")
    pulse, options = Sin2Pulse(0.3, 0.5, cycles=6), {"dt": 0.01, "steps": 7540}
    closed = rdmcore.harmonic_spectrum(rdmcore.tdci(system, pulse, **options, sampling="magnus4"))
    run = rdmcore.tdci(system, pulse + Absorber([0] * 4), **options, sampling="magnus4")
    found = rdmcore.harmonic_spectrum(run)
    assert np.abs(found.intensity - closed.intensity).max() < 1e-6 * closed.intensity.max()


def test_lost_charge_does_not_radiate():
    """One electron drains from a level at z = 3, so its dipole decays while no force acts."""
    level = rdmcore.Hamiltonian.from_integrals(
        np.diag([0, 1]), dipole=np.diag([-3, 0]), electrons=1
    )
    run = rdmcore.tdci(level, Absorber([0.2, 0]), dt=DT, steps=100, initial=[1, 0], keep="dipole")
    assert np.allclose(rdmcore.dipole(run)[:, 2], -3 * np.exp(-0.4 * run.times))
    with pytest.warns(rdmcore.AccuracyWarning, match="no line stands above"):
        assert rdmcore.harmonic_spectrum(run).intensity.max() < 1e-25


def test_harmonics_refuse_a_potential_that_the_forces_do_not_cover():
    chain, drain = hamiltonian("chain"), Absorber([0.1, 0, 0, 0])
    hopping = Potential(np.eye(4, k=1) + np.eye(4, k=-1), PULSE)
    with pytest.raises(ValueError, match="give each Potential by its diagonal"):
        rdmcore.harmonic_spectrum(rdmcore.tdci(chain, hopping + drain, dt=DT, steps=40))
    run = rdmcore.tdci(chain, Potential([1, 0, 0, 0], PULSE) + drain, dt=DT, steps=40)
    assert rdmcore.harmonic_spectrum(run).intensity.max() > 0


@pytest.mark.parametrize("keep", [["rdm"], ["dipole"]])
def test_the_edge_warning_recommends_an_absorber_and_finds_a_weak_one(keep):
    x = np.linspace(-20, 20, 81)
    atom = models.grid_1d(x, soft_nucleus(1), electrons=1)
    depth = np.clip(np.abs(x) - 10, 0, None)

    def run(field):
        return rdmcore.tdci(atom, field, dt=0.5, steps=80, keep=keep)

    with pytest.warns(rdmcore.AccuracyWarning, match=r"run tdci with an rdmcore\.Absorber"):
        run(Kick(1.0))
    with pytest.warns(rdmcore.AccuracyWarning, match="a stronger absorber"):
        run(Kick(1.0) + Absorber(1e-4 * depth**2))
    mended = run(Kick(1.0) + Absorber(0.016 * depth**2))
    assert rdmcore.survival(mended)[-1] < 0.8
    assert mended.warnings == ()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Absorber([0.1, -0.2]), "must not be negative.*-0.2 at index 1; give the W"),
        (lambda: Absorber(0.1), r"one entry for each site, got shape \(\)"),
        (lambda: Absorber(np.eye(2)), "one entry for each site"),
        (lambda: Absorber([1j]), "must be real"),
        (lambda: Absorber([np.nan]), "must be finite"),
        (lambda: Potential([1, 0], Absorber([1, 0])), "strength must be one number"),
        (lambda: absorbed(field=Absorber([1]) + Absorber([1, 2])), "the same sites"),
        (lambda: absorbed(field=Absorber([1, 0, 0])), "this system's 4 sites, got 3"),
        (lambda: absorbed(field=Absorber([1e9] * 4)), "must be below 1e"),
        (lambda: absorbed(hamiltonian("chain"), Absorber([1e9] * 4)), "must be below 1e"),
        (lambda: absorbed(hamiltonian("full CI")), "needs a lattice or a grid"),
        (lambda: absorbed(hamiltonian("chain").reduce(PULSE, **GRID)), "the Hamiltonian itself"),
    ],
)
def test_a_bad_absorber_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


FIELD = PULSE + Absorber([0.1, 0, 0, 0])
GRID = {"dt": DT, "steps": 30}


def absorbed(system=None, field=FIELD):
    return rdmcore.tdci(system or solved("chain"), field, **GRID, keep_state=True)


CURVE = {"noise": 1e-3, "horizon": 1.0}
# Each public function that takes a field, and cannot follow an absorber.
REFUSING = {
    "propagate": lambda s, f: rdmcore.propagate(s, f, **GRID),
    "propagate_to": lambda s, f: rdmcore.propagate_to("never.h5", s, f, **GRID),
    "propagate_continuous": lambda s, f: rdmcore.propagate_continuous(
        s, f, **GRID, delay=3, spacing=0.2
    ),
    "choose_memory": lambda s, f: rdmcore.choose_memory(s, f, **GRID),
    "memory_kernel": lambda s, f: rdmcore.memory_kernel(s, f, dt=DT, step=20, delay=3),
    "rank_profile": lambda s, f: rdmcore.rank_profile(s, f, dt=DT, step=20, delay=3),
    "schur_criterion": lambda s, f: rdmcore.schur_criterion(s, f, dt=DT, step=20),
    "predict_cost": lambda s, f: rdmcore.predict_cost(s, f, **GRID),
    "memory_curve": lambda s, f: rdmcore.memory_curve(
        s.select(count=3), [0.5, 0.3, 0.2], field=f, time=1.0, **CURVE
    ),
    "sweep": lambda s, f: rdmcore.sweep(s, f, grid={"delay": [3]}, **GRID),
    "training_set": lambda s, f: rdmcore.training_set(s, f, path="never.h5", delay=3, **GRID),
    "reduce": lambda s, f: s.hamiltonian.reduce(f, **GRID),
    "Recording": lambda s, f: rdmcore.Recording(f, dt=DT, dipole=np.zeros(31)),
    "reachable": lambda s, f: s.reachable(f),
    "from_rdm": lambda s, f: rdmcore.Trajectory.from_rdm(s, absorbed().rdm, dt=DT, field=f),
}


@pytest.mark.parametrize("name", REFUSING)
def test_what_cannot_follow_an_absorber_refuses_it(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for field in (FIELD, absorbed().drive):
        with pytest.raises(ValueError, match=r"cannot take an Absorber.*unitary"):
            REFUSING[name](solved("chain"), field)
    assert not list(tmp_path.iterdir())


def test_no_function_that_takes_a_field_is_forgotten():
    functions = [getattr(rdmcore, name) for name in rdmcore.__all__]
    taking = {
        function.__name__
        for function in filter(inspect.isfunction, functions)
        if "field" in inspect.signature(function).parameters
    }
    assert taking - set(REFUSING) == {"tdci", "propagate_functional"}


@pytest.mark.parametrize(
    "analysis",
    [
        rdmcore.kohn_sham,
        rdmcore.energy,
        rdmcore.equation_of_motion,
        rdmcore.two_rdm,
        lambda run: rdmcore.learn([run]),
        lambda run: rdmcore.kernel_dataset(run, steps=[20], delay=3),
        lambda run: rdmcore.memory_curve(run.system, run, **CURVE),
        lambda run: rdmcore.functionals.fit([run], lags=[0.0]),
    ],
)
def test_what_assumes_unitary_steps_refuses_an_absorbed_run(analysis):
    with pytest.raises(ValueError, match="cannot take an Absorber, or a run that had one"):
        analysis(absorbed())


WIDE = np.linspace(-20, 20, 81)
WALL = Absorber(10.0 * (abs(WIDE) > 12))
SLOPE = Absorber(0.03 * np.clip(abs(WIDE) - 12, 0, None) ** 2)


def test_the_reflectance_is_that_of_a_wave_packet():
    x = np.linspace(-60, 60, 1201)
    strength = 2.0 * (x > 20) + 5.0 * (x > 20.5)
    kinetic = models.grid_1d(x, 0 * x, electrons=1).kinetic
    packet = np.exp(-((x + 5) ** 2) / 100 + 2j * x)
    exponent = scipy.sparse.csr_array(-24j * (kinetic - 1j * np.diag(strength)))
    returned = np.linalg.norm(scipy.sparse.linalg.expm_multiply(exponent, packet))
    expected = (returned / np.linalg.norm(packet)) ** 2
    assert reflectance(strength, 0.1) == pytest.approx(expected, rel=0.05)
    assert reflectance(strength[::-1], 0.1) == reflectance(strength, 0.1)


def streamed(path, *arguments, **options):
    rdmcore.propagate_to(path, *arguments, overwrite=True, **options)
    return rdmcore.load(path)


@pytest.mark.parametrize("how", ["Q", "lean", "streamed Q", "streamed lean", "Hartree-Fock"])
def test_an_absorber_that_acts_as_a_wall_is_warned_of(how, tmp_path):
    atom = models.grid_1d(WIDE, soft_nucleus(1), electrons=2 if how == "Hartree-Fock" else 1)
    run = partial(streamed, tmp_path / "run.h5") if "streamed" in how else rdmcore.tdci
    if how == "Hartree-Fock":
        run = partial(rdmcore.propagate_functional, functional=rdmcore.functionals.HartreeFock())
    options = {"dt": 0.1, "steps": 120, "every": 40} | ({"keep": []} if "lean" in how else {})
    with pytest.warns(rdmcore.AccuracyWarning, match="so steep that it reflects"):
        assert "so steep" in run(atom, Kick(1.0) + WALL, **options).warnings[0]
    gentle = run(atom, Kick(1.0) + SLOPE, **options)
    assert rdmcore.survival(gentle)[-1] < 0.99
    assert not any("so steep" in text for text in gentle.warnings)


@pytest.mark.parametrize("is_solved", [False, True])
def test_a_norm_that_magnus_raises_is_warned_of(is_solved):
    levels = models.hubbard(2, u=0.0, hopping=0.0, electrons=1, potential=[-1, 0])
    field = Potential(1 - np.eye(2), lambda time: math.sin(2 * time - 0.5)) + Absorber([0, 1])
    run = partial(rdmcore.tdci, levels.solve() if is_solved else levels, field)
    with pytest.warns(rdmcore.AccuracyWarning, match="the norm rises by up to 0.00062 from t = 0"):
        run(dt=0.5, steps=3, sampling="magnus4")
    for advised in (
        run(dt=0.5, steps=3, sampling="midpoint"),
        run(dt=0.05, steps=30, sampling="magnus4"),
    ):
        assert np.diff(rdmcore.survival(advised)).max() <= 1e-15


def test_a_system_that_lacks_states_warns_and_the_advice_works():
    chain = models.hubbard(4, u=2.0, electrons=2)
    run = partial(rdmcore.tdci, field=PULSE + Absorber([0.5, 0, 0, 1.0]), dt=DT, steps=60)
    exact = rdmcore.survival(run(chain))
    with pytest.warns(rdmcore.AccuracyWarning, match="has 3 of 10 states"):
        assert abs(rdmcore.survival(run(chain.solve(spin=0, count=3))) - exact).max() > 1e-3
    assert abs(rdmcore.survival(run(chain.solve(spin=0))) - exact).max() < 1e-9


def test_a_loss_that_is_the_same_everywhere_leaves_the_entropy():
    entropies = [rdmcore.entropy(absorbed(field=PULSE + Absorber([w] * 4))) for w in (0, 0.2)]
    np.testing.assert_allclose(*entropies, atol=1e-10)


def test_harmonics_that_lack_a_kicks_impulse_warn_and_the_advice_works():
    def spectrum(field):
        grid = {"dt": 0.02, "steps": 1500, "sampling": "magnus4"}
        return rdmcore.harmonic_spectrum(rdmcore.tdci(solved("chain"), field, **grid)).intensity

    nothing = Absorber([0, 0, 0, 0])
    with pytest.warns(rdmcore.AccuracyWarning, match="lacks the impulse of a kick"):
        spectrum(Kick(0.1, time=15) + nothing)
    for field in (Kick(0.1), Sin2Pulse(0.5, 5.0, cycles=1, start=15)):
        expected = spectrum(field)
        assert np.abs(spectrum(field + nothing) - expected).max() < 1e-3 * expected.max()
