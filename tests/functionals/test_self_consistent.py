"""`propagate_functional` against SciPy's integrators, and the laws that it keeps."""

import itertools
import pickle
from functools import cache

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import rdmcore
from rdmcore import AccuracyWarning, Kick, Potential, SinePulse, models, propagate_functional
from rdmcore.functionals import XC, Correlation, HartreeFock, NotApplicableError
from tests.hamiltonians import random_integrals
from tests.synthetic import random_hermitian

END = 2.0
OPERATOR = 0.3 * random_hermitian(np.random.default_rng(5), 4)
DIMER = models.hubbard(2, u=2.0, potential=[0.2, -0.2])


@cache
def chain():
    return models.hubbard(4, u=[2.0, 1.0, 1.5, 2.5], potential=[0.3, 0.0, -0.2, 0.1])


@cache
def molecule():
    return random_integrals(4)


def mixed_rdm(seed=0, occupations=(1.7, 1.3, 0.6, 0.4)):
    orbitals = np.linalg.eigh(random_hermitian(np.random.default_rng(seed), 4))[1]
    return (orbitals * occupations) @ orbitals.conj().T


def fock(hamiltonian, rdm):
    integrals = hamiltonian.repulsion.block(*[np.arange(4)] * 4)
    return np.einsum("pqrs,sr", integrals, rdm) - np.einsum("psrq,sr", integrals, rdm) / 2


def commutator(operator, rdm):
    return -1j * (operator @ rdm - rdm @ operator)


def method_of_steps(rate, start, edges, kicks=()):
    """Solve dQ/dt = rate(t, Q, earlier) between `edges`, which no lag is shorter than."""
    solutions = []
    rdm = start

    def earlier(time):
        if time <= 0:
            return start
        return solutions[min(np.searchsorted(edges, time), len(solutions)) - 1](time).reshape(4, 4)

    for first, last in itertools.pairwise(edges):
        for time, generator in kicks:
            if time == first:
                kick = scipy.linalg.expm(-1j * generator)
                rdm = kick @ rdm @ kick.conj().T

        def flat_rate(time, flat, first=first, last=last):
            inside = np.clip(time, first + 1e-12, last - 1e-12)
            return rate(inside, flat.reshape(4, 4), earlier).ravel()

        options = {"rtol": 1e-11, "atol": 1e-12, "dense_output": True}
        found = solve_ivp(flat_rate, (first, last), rdm.ravel(), "DOP853", **options)
        solutions.append(found.sol)
        rdm = found.y[:, -1].reshape(4, 4)
    return rdm


def errors_against(expected, hamiltonian, field, functional, counts):
    runs = (
        propagate_functional(
            hamiltonian, field, functional, dt=END / count, steps=count, initial=mixed_rdm()
        )
        for count in counts
    )
    return np.array([np.abs(run.rdm[-1] - expected).max() for run in runs])


def assert_fourth_order(errors):
    """The step was made four times shorter, which gains 256 at this order and 64 at the third."""
    assert errors[0] / errors[1] > 150
    assert errors[1] < 2e-6


RAMP = rdmcore.SampledField([0.13, 0.77, 1.31], [0.4, -0.5, 0.3])
JUMPING = SinePulse(0.4, 2.1, cycles=0.4, phase=1.0, start=0.313, polarization="xy")
BOX = rdmcore.ConstantField(0.5, start=0.237, duration=1.0)
FIELDS = {
    "a function": (lambda t: [0.3 * np.cos(2 * t), 0.0, 0.1 * t], []),
    "a pulse that jumps": (JUMPING, JUMPING.support),
    "a function that jumps at multiples of dt": (lambda t: [0, 0, 0.5 * (0.3 <= t < 1)], [0.3, 1]),
    "a box": (BOX, BOX.support),
    "straight lines": (RAMP, (*RAMP.support, 0.77)),
}


@pytest.mark.parametrize("name", FIELDS)
def test_hartree_fock_is_of_fourth_order_under_any_field(name):
    field, corners = FIELDS[name]
    dipoles = molecule().dipole_integrals()

    def rate(time, rdm, _):
        driven = np.sin(time) * OPERATOR - np.tensordot(field(time), dipoles, 1)
        return commutator(molecule().one_body + driven + fock(molecule(), rdm), rdm)

    kicks = [(0.0, -0.2 * dipoles[0]), (0.911, 0.7 * OPERATOR)]
    expected = method_of_steps(rate, mixed_rdm(), np.unique([0, 0.911, END, *corners]), kicks)
    whole = Potential(OPERATOR, np.sin) + field + Potential(OPERATOR, Kick(0.7, 0.911))
    whole += Kick(0.2, polarization="x")
    for functional in (HartreeFock(), Correlation(lambda _: np.zeros((4, 4)))):
        assert_fourth_order(errors_against(expected, molecule(), whole, functional, (40, 160)))


def test_an_array_holds_for_a_step_and_a_results_drive_serves_again():
    values = np.random.default_rng(1).normal(0, 0.3, (40, 3))
    dipoles = molecule().dipole_integrals()

    def rate(time, rdm, _):
        driven = molecule().one_body - np.tensordot(values[int(time / 0.05)], dipoles, 1)
        return commutator(driven + fock(molecule(), rdm), rdm)

    expected = method_of_steps(rate, mixed_rdm(), 0.05 * np.arange(41))
    coarse = errors_against(expected, molecule(), values, HartreeFock(), [40])
    fine = errors_against(expected, molecule(), values.repeat(4, axis=0), HartreeFock(), [160])
    assert_fourth_order([*coarse, *fine])

    pulse = rdmcore.Sin2Pulse(0.3, 2.0, cycles=1) + Kick(0.1, 0.52)
    first = propagate_functional(chain(), pulse, HartreeFock(), dt=0.05, steps=80)
    again = propagate_functional(chain(), first.drive, HartreeFock(), dt=0.05, steps=80)
    assert rdmcore.mae(first, again).max() < 1e-6


@pytest.mark.parametrize("lags", [(0.4, 0.8), (0.537, 0.7071), (0.0123, 0.0861)])
@pytest.mark.parametrize("kind", [XC, Correlation])
def test_a_functional_with_lags_solves_its_delay_equation(kind, lags):
    """The lags are multiples of dt, no multiples, and shorter than even the finer dt."""
    first, second = lags
    z = np.diag(chain().points)

    def potential(now, near, far, field):
        return -now + 0.8 * near - 0.5 * far**2 + field * chain().points

    def correlation(now, near, far, field):
        return 0.3 * (near - now) + commutator(0.2 * far + field * OPERATOR, now)

    def box(time):
        return 0.5 * (0.237 < time < 1.237)

    def rate(time, rdm, earlier):
        rdms = np.array([rdm, earlier(time - first), earlier(time - second)])
        field = box(time - second)
        driven = chain().one_body + box(time) * z
        if kind is Correlation:
            return commutator(driven + fock(chain(), rdm), rdm) + correlation(*rdms, field)
        densities = rdms.diagonal(axis1=1, axis2=2).real
        local = chain().interaction @ densities[0] + potential(*densities, field)
        return commutator(driven + np.diag(local), rdm)

    def function(past):
        if kind is Correlation:
            return correlation(*past.rdm[[1, 0, 2]], past.field[2, 2])
        return potential(*past.density[[1, 0, 2]], past.field[2, 2])

    returns = np.add.outer(first * np.arange(5), second * np.arange(5)).ravel()
    edges = np.add.outer([0, 0.61, *BOX.support], returns).ravel()
    edges = np.unique(np.round([*edges[edges < END], *np.arange(0, END, first), END], 12))
    expected = method_of_steps(rate, mixed_rdm(), edges, [(0.61, 0.4 * z)])
    functional = kind(function, lags=[first, 0.0, second])
    errors = errors_against(expected, chain(), BOX + Kick(0.4, 0.61), functional, (40, 160))
    assert_fourth_order(errors)


def test_the_jump_of_a_function_returns_after_each_lag():
    functional = XC(lambda past: 3 * past.strengths[0] * past.density[0], lags=[0.237])
    box = rdmcore.ConstantField(0.5, start=0.3, duration=0.7)
    known, found = (
        propagate_functional(chain(), Potential(OPERATOR, each), functional, dt=0.1, steps=20)
        for each in (box, lambda t: 0.5 * (0.3 <= t < 1))
    )
    assert_allclose(found.rdm, known.rdm, atol=1e-12)


def test_a_constant_in_the_potential_changes_nothing():
    """A model leaves that of v_xc open, and a field adds one to a system far from the origin."""
    pulse = SinePulse(0.3, 2.0)
    runs = [
        (pulse, XC(lambda past: -past.density[0])),
        (pulse, XC(lambda past: 10 * np.sin(past.time) - past.density[0])),
        (pulse + Potential(np.full(4, 50), pulse), XC(lambda past: -past.density[0])),
    ]
    plain, *shifted = (propagate_functional(chain(), *run, dt=0.1, steps=30) for run in runs)
    for run in shifted:
        assert_allclose(run.rdm, plain.rdm, atol=1e-10)


def test_the_exact_correlation_gives_the_exact_q():
    pulse = rdmcore.Sin2Pulse(0.3, 2.0, cycles=2, polarization=(1, 2j, 0.5))
    options = {"dt": 0.005, "steps": 400, "sampling": "magnus4", "keep_state": True}
    exact = rdmcore.tdci(molecule().solve(spin="singlet"), pulse, **options)
    spline = CubicSpline(exact.times, rdmcore.equation_of_motion(exact).correlation)
    functional = Correlation(lambda past: spline(past.time))
    errors = []
    for every in (16, 4):
        grid = {"dt": 0.005 * every, "steps": 400 // every}
        run = propagate_functional(exact.system, pulse, functional, initial=exact.rdm[0], **grid)
        errors.append(rdmcore.mae(run, exact.rdm[::every]).max())
    assert_fourth_order(errors)


@pytest.mark.parametrize("model", ["dimer", "helium"])
def test_the_exact_potential_gives_the_exact_density(model):
    x = np.linspace(-8, 8, 25)
    system = DIMER if model == "dimer" else models.grid_1d(x, -2 / np.sqrt(1 + x**2), stencil=3)
    pulse = rdmcore.Sin2Pulse(0.3 if model == "dimer" else 0.02, 2.0, cycles=1)
    options = {"dt": 0.02, "steps": 160, "sampling": "magnus4", "keep_state": True}
    exact = rdmcore.kohn_sham(rdmcore.tdci(system, pulse, **options))
    spline = CubicSpline(exact.times, exact.xc)
    errors = []
    for every in (16, 4):
        grid = {"dt": 0.02 * every, "steps": 160 // every}
        run = propagate_functional(system, pulse, XC(lambda past: spline(past.time)), **grid)
        errors.append(np.abs(rdmcore.density(run) - exact.density[::every]).max())
    assert_fourth_order(errors)


@settings(max_examples=10)
@given(st.integers(0, 100), st.floats(0.05, 0.9), st.floats(0.0, 1.0))
def test_the_trace_the_symmetry_and_kohn_sham_occupations_are_kept_at_any_dt(seed, dt, lag):
    start = mixed_rdm(seed)
    options = {"field": SinePulse(0.5, 1.0), "dt": dt, "steps": 6, "initial": start}
    unitary = XC(lambda past: np.sin(past.density[0]), lags=lag)
    damped = Correlation(lambda past: 0.1 * (np.eye(4) - past.rdm[0]), lags=[lag])
    for functional in (damped, unitary):
        run = propagate_functional(chain(), functional=functional, **options)
        assert_allclose(run.rdm[0], start, atol=1e-14)
        assert_allclose(run.rdm.trace(axis1=1, axis2=2), 4, atol=1e-13, rtol=0)
        assert_allclose(run.rdm, run.rdm.conj().swapaxes(1, 2), atol=1e-15, rtol=0)
    assert np.ptp(rdmcore.natural_occupations(run), axis=0).max() < 1e-13


def test_the_past_rests_before_time_zero_and_holds_plain_arrays():
    seen = []

    def spy(past):
        seen.append((past.time, past.rdm.copy(), past.density.copy(), past.field, past.strengths))
        past.rdm[:] = past.density[:] = np.nan  # That must not reach the run.
        return np.zeros(2)

    field = Kick(0.3) + Potential([1, 0], 0.25) + (lambda t: 0.1 * t)
    run = propagate_functional(DIMER, field, XC(spy, [0, 0.3, 5]), dt=0.1, steps=10)
    time, rdm, density, field, strengths = seen[-1]
    assert time == 1.0
    assert_allclose(rdm, run.rdm[[10, 7, 0]], atol=1e-9)
    assert_allclose(density, rdmcore.density(run)[[10, 7, 0]], atol=1e-9)
    assert_allclose(field, [[0, 0, 0.1], [0, 0, 0.07], [0, 0, 0]], atol=1e-9)
    assert strengths.tolist() == [[0.25], [0.25], [0.0]]


def test_every_keeps_some_of_the_same_steps():
    options = {"field": Kick(0.3), "functional": HartreeFock(), "dt": 0.1}
    whole = propagate_functional(chain(), steps=11, **options)
    some = propagate_functional(chain(), steps=11, every=4, **options)
    assert np.array_equal(some.rdm, whole.rdm[::4])
    assert some.complete
    assert len(propagate_functional(chain(), None, HartreeFock(), dt=0.1, steps=0).times) == 1


@pytest.mark.parametrize(
    "functional",
    [
        HartreeFock(),
        XC(lambda past: -0.7 * past.density[1] ** 1.5, lags=[0, 1]),
        Correlation(lambda past: commutator(OPERATOR + 0.2 * past.rdm[0].real, past.rdm[0])),
    ],
    ids=repr,
)
@pytest.mark.parametrize("u", [1.0, 12.0, -1.0])
def test_a_functionals_own_ground_state_is_at_rest(functional, u):
    lattice = models.hubbard(4, u=u, hopping=0.5, potential=[0.6, 0.0, -0.9, 0.1])
    run = propagate_functional(lattice, None, functional, dt=0.1, steps=10)
    assert np.abs(run.rdm - run.rdm[0]).max() < 1e-10


def test_a_start_that_is_in_doubt_warns_and_initial_settles_it():
    ring = models.hubbard(4, u=0.0, periodic=True)
    with pytest.warns(AccuracyWarning, match="not unique.*initial="):
        run = propagate_functional(ring, None, HartreeFock(), dt=0.1, steps=1)
    propagate_functional(ring, None, HartreeFock(), dt=0.1, steps=1, initial=run.rdm[0])

    heating = Correlation(lambda past: 0.1 * (np.eye(2) - past.rdm[0]))
    with pytest.warns(AccuracyWarning, match="not at rest.*initial="):
        propagate_functional(DIMER, None, heating, dt=0.1, steps=1)
    start = rdmcore.site_rdm(rdmcore.tdci(DIMER, None, dt=0.1, steps=0), 0)
    propagate_functional(DIMER, None, heating, dt=0.1, steps=1, initial=start)

    restless = XC(lambda past: np.where(past.density[0] > 1, 5.0, -5.0))
    with pytest.raises(ValueError, match=r"no ground state.*initial="):
        propagate_functional(DIMER, None, restless, dt=0.1, steps=1)


@pytest.mark.parametrize("kind", [XC, Correlation])
def test_a_model_in_single_precision_runs(kind):
    def function(past, real=np.float64):
        density = past.density[0].astype(real)
        if kind is XC:
            return -np.tanh(density)
        rdm = past.rdm[0].astype(np.result_type(real, np.complex64))
        return commutator(np.diag(np.tanh(density)), rdm)

    single, double = (
        propagate_functional(chain(), Kick(0.3), kind(each), dt=0.1, steps=30)
        for each in (lambda past: function(past, np.float32), function)
    )
    assert 0 < rdmcore.mae(single, double).max() < 1e-5


def test_a_pytorch_tensor_may_track_a_gradient_and_be_conjugated():
    torch = pytest.importorskip("torch")

    def relaxing(past):
        rdm = torch.tensor(past.rdm, requires_grad=True)
        return (0.1 * (rdm[1] - rdm[0])).mH

    found, expected = (
        propagate_functional(chain(), Kick(0.3), Correlation(each, [0, 1]), dt=0.1, steps=20)
        for each in (relaxing, lambda past: 0.1 * (past.rdm[1] - past.rdm[0]))
    )
    assert_allclose(found.rdm, expected.rdm, atol=1e-12)


def test_a_run_that_blows_up_warns_with_the_time_and_returns_what_it_has(tmp_path):
    growing = Correlation(lambda past: 0.2 * (past.rdm[0] - np.eye(2)))
    options = {"dt": 0.1, "steps": 200, "initial": [[1, 0.5], [0.5, 1]]}
    with pytest.warns(AccuracyWarning) as caught:
        run = propagate_functional(DIMER, None, growing, **options)
    # The occupations are 1 ± exp(t / 5) / 2.
    assert "leave [0, 2] at t = 3.5," in str(caught[0].message)
    assert "blew up at t = 7," in str(caught[1].message)
    assert run.warnings == tuple(str(each.message) for each in caught)
    assert (run.stopped_at, len(run.rdm), run.complete) == (pytest.approx(7), 70, False)
    exact = rdmcore.tdci(DIMER, None, dt=0.1, steps=200)
    assert np.isinf(rdmcore.mae(exact, run)).tolist() == [False] * 70 + [True] * 131
    assert len(rdmcore.plot.error(run, exact).lines[0].get_xdata()) == 70
    run.save(tmp_path / "run.h5")
    assert rdmcore.load(tmp_path / "run.h5").stopped_at == run.stopped_at


def test_a_huge_potential_stops_the_run():
    wall = XC(lambda past: [1e9 * (past.time > 0.52), 0.0])
    with pytest.warns(AccuracyWarning, match=r"blew up at t = 0\.5"):
        run = propagate_functional(DIMER, None, wall, dt=0.1, steps=20)
    assert run.times[-1] == pytest.approx(0.5)


def late(value, before):
    return lambda past: value if past.time > 0.27 else before


@pytest.mark.parametrize(
    ("functional", "error", "message"),
    [
        (XC(late(np.zeros(3), [0, 0])), ValueError, r"t = 0.3 must have shape \(2,\), got \(3,\)"),
        (XC(late([0, np.nan], [0, 0])), ValueError, "t = 0.3 must be finite"),
        (XC(late([0, 1j], [0, 0])), ValueError, "t = 0.3 must be real"),
        (XC(lambda _: None), TypeError, "t = 0 must be an array of numbers, got None"),
        (Correlation(lambda _: np.zeros(2)), ValueError, r"shape \(2, 2\)"),
        (Correlation(late([[0, 1], [0, 0]], np.zeros((2, 2)))), ValueError, "0.3 must be Hermit"),
        (Correlation(lambda _: np.eye(2)), ValueError, "no trace"),
        (HartreeFock, TypeError, r"such as HartreeFock\(\)"),
        (len, TypeError, r"XC\(function\)"),
    ],
)
def test_a_bad_functional_is_refused(functional, error, message):
    with pytest.raises(error, match=message):
        propagate_functional(DIMER, None, functional, dt=0.1, steps=5)


def test_the_users_exception_arrives_with_its_traceback_and_the_time():
    def failing(past):
        return [0.0, 1 / (past.time < 0.27)]

    with pytest.raises(ZeroDivisionError) as caught:
        propagate_functional(DIMER, None, XC(failing), dt=0.1, steps=5)
    assert caught.traceback[-1].name == "failing"
    assert caught.value.__notes__ == ["The functional raised this at t = 0.3."]


@pytest.mark.parametrize("kind", [XC, Correlation])
def test_bad_lags_and_functions_are_refused(kind):
    for lags, message in (([0, -0.5], "negative"), ([], "one or more"), ([np.inf], "finite")):
        with pytest.raises(ValueError, match=message):
            kind(np.zeros, lags)
    with pytest.raises(TypeError, match="function"):
        kind(np.zeros(2))
    assert pickle.loads(pickle.dumps(kind(np.zeros, [0, 1]))).lags == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"initial": 0}, ValueError, r"matrix Q of shape \(2, 2\)"),
        ({"initial": np.eye(2) / 2}, ValueError, "trace 2"),
        ({"initial": [[1, 1], [0, 1]]}, ValueError, "Hermitian"),
        ({"initial": np.diag([2.5, -0.5])}, ValueError, "between 0 and 2"),
        ({"dt": 0}, ValueError, "dt must be positive"),
        ({"every": 0}, ValueError, "every"),
        ({"field": np.zeros(4)}, ValueError, "one entry a step"),
        ({"field": Kick(0.1, polarization="x")}, ValueError, "along z"),
        ({"field": Potential(np.ones(3), 1.0)}, ValueError, "2 orbitals"),
        ({"hamiltonian": np.eye(2)}, TypeError, "Hamiltonian"),
        ({"hamiltonian": models.hubbard(3, u=1.0)}, NotApplicableError, "closed shell"),
        ({"hamiltonian": molecule(), "functional": XC(len)}, NotApplicableError, "lattice or a"),
        ({"hamiltonian": models.hubbard(99, u=1.0, electrons=2), "steps": 10**9},
         rdmcore.TooLargeError, "every="),
    ],
)  # fmt: skip
def test_bad_arguments_are_refused(arguments, error, message):
    good = {"hamiltonian": DIMER, "field": None, "functional": HartreeFock(), "dt": 0.1, "steps": 5}
    with pytest.raises(error, match=message):
        propagate_functional(**good | arguments)
