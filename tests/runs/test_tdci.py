import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import rdmcore
from tests.synthetic import PULSE, random_density, random_vector, synthetic

SYSTEM = synthetic(3)
START = random_vector(np.random.default_rng(0), 6)


def hamiltonian(field, system=SYSTEM):
    return np.diag(system.energies) - np.tensordot(field, system.dipole, 1)


@pytest.mark.parametrize("dt", [0.01, 0.7, 40.0])
@pytest.mark.parametrize("axes", [(0, 0, 1), (1, 1, 1)])
@pytest.mark.parametrize("mixed", [False, True])
def test_each_step_is_the_matrix_exponential(dt, axes, mixed):
    field = np.random.default_rng(1).standard_normal((400, 3)) * axes / 3
    field[150:250], field[300:] = field[150], 0
    initial = random_density(np.random.default_rng(2), 6) if mixed else START
    result = rdmcore.tdci(SYSTEM, field, dt=dt, steps=400, initial=initial, keep_state=True)
    state = initial
    for step, vector in enumerate(field, start=1):
        unitary = scipy.linalg.expm(-1j * dt * hamiltonian(vector))
        state = unitary @ state @ unitary.conj().T if mixed else unitary @ state
        assert np.abs(result.state[step] - state).max() < 1e-12 * max(1, dt)
    density = state if mixed else np.outer(state, state.conj())
    expected = np.einsum("kl,klbc->bc", density, SYSTEM.b_tensor)
    assert np.abs(result.rdm[-1] - expected).max() < 1e-12 * max(1, dt)


def test_a_pulse_a_function_and_an_array_are_one_field():
    def sine(t):
        return 0.4 * np.sin(1.3 * t) if t <= 6 * np.pi / 1.3 else 0

    values = np.array([sine(j * 0.1) for j in range(200)])
    first, *others = (
        rdmcore.tdci(SYSTEM, field, dt=0.1, steps=200)
        for field in (PULSE, sine, lambda t: (0, 0, sine(t)), values, np.outer(values, (0, 0, 1)))
    )
    assert max(rdmcore.mae(first, other).max() for other in others) < 1e-14
    np.testing.assert_allclose(first.field[:200, 2], values, atol=1e-15)


@pytest.mark.parametrize(("sampling", "order"), [("left", 1), ("midpoint", 2), ("magnus4", 4)])
def test_the_order_against_an_adaptive_solver(sampling, order):
    field = rdmcore.GaussianPulse(0.6, 1.5, center=4, width=1.5, polarization=(1, 1j, 0.5))
    solved = solve_ivp(
        lambda t, a: -1j * hamiltonian(field(t)) @ a,
        (0, 8),
        START,
        "DOP853",
        rtol=1e-13,
        atol=1e-14,
    )
    options = {"initial": START, "sampling": sampling}
    errors = []
    for steps in (160, 320):
        result = rdmcore.tdci(SYSTEM, field, dt=8 / steps, steps=steps, keep_state=True, **options)
        errors.append(np.linalg.norm(result.state[-1] - solved.y[:, -1]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    scheme = rdmcore.propagate(SYSTEM, field, dt=8 / 320, steps=320, delay=20, stride=8, **options)
    assert rdmcore.mae(scheme, result).max() < 1e-10


@pytest.mark.parametrize("time", [0.0, 0.3, 0.37])
def test_a_kick_is_exact_on_and_between_grid_points(time):
    field = rdmcore.ConstantField(0.2) + rdmcore.Kick(2.5, time, polarization="x")
    result = rdmcore.tdci(SYSTEM, field, dt=0.1, steps=100, initial=START, keep_state=True)
    h = hamiltonian(np.array([0, 0, 0.2]))
    exponents = (-1j * h * (10 - time), 2.5j * SYSTEM.dipole[0], -1j * h * time)
    expected = np.linalg.multi_dot([*map(scipy.linalg.expm, exponents), START])
    assert np.abs(result.state[-1] - expected).max() < 1e-13


def test_free_phases_stay_exact_over_a_long_run():
    system = rdmcore.System([-0.75, 0.25, 1.5], synthetic(2).dipole, synthetic(2).b_tensor)
    initial, dt = np.ones(3) / 3**0.5, 0.125
    result = rdmcore.tdci(
        system, 0.0, dt=dt, steps=10**6, every=10**5, initial=initial, keep_state=True
    )
    expected = initial * np.exp(-1j * np.outer(result.times, system.energies))
    assert np.abs(result.state - expected).max() < 1e-15
