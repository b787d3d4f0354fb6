import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import rdmcore
from rdmcore import AccuracyWarning, linear
from tests.synthetic import random_complex, random_hermitian, random_vector, synthetic

RANDOM = np.random.default_rng(0)
A, R, Z = -1j * random_hermitian(RANDOM, 6), random_complex(RANDOM, 2, 6), random_vector(RANDOM, 6)
CHANGE = 0.2 * random_complex(RANDOM, 6, 6)


@pytest.mark.parametrize(
    ("delay", "spacing"), [(8, 0.4321), pytest.param(160, 0.0217, marks=pytest.mark.slow)]
)
def test_fourth_order_with_delays_longer_and_shorter_than_the_step(delay, spacing):
    def a(t):
        return A + np.sin(t) * CHANGE

    z = solve_ivp(
        lambda t, z: a(t) @ z, (0, 9), Z, "DOP853", dense_output=True, rtol=1e-13, atol=1e-14
    ).sol
    errors = []
    for steps in (180, 360):
        result = linear.propagate_continuous(
            a,
            R,
            lambda t: R @ z(t),
            dt=9 / steps,
            steps=steps,
            delay=delay,
            spacing=spacing,
            tolerance=1e-3,
        )
        errors.append(np.abs(result.y - (R @ z(result.times)).T).max())
    assert 3.6 < np.log2(errors[0] / errors[1]) < 5


@pytest.mark.slow
def test_a_growing_mode_is_measured_and_warned_of():
    def run(delay):
        return linear.propagate_continuous(
            A,
            R,
            lambda t: R @ scipy.linalg.expm(A * t) @ Z,
            dt=0.05,
            steps=1200,
            delay=delay,
            spacing=1.0,
            tolerance=1e-4,
        )

    with pytest.warns(AccuracyWarning, match="A mode grows"):
        result = run(2)
    errors = [
        np.abs(result.y[i] - R @ scipy.linalg.expm(A * i * 0.05) @ Z).max() for i in (800, 1200)
    ]
    assert result.growth_rate == pytest.approx(np.log(errors[1] / errors[0]) / 20, rel=0.3)
    assert abs(run(3).growth_rate) < 0.01


def test_a_real_damped_oscillator_stays_real():
    a = np.array([[0, 1], [-1.01, -0.2]])

    def position(t):
        return np.exp(-0.1 * t) * np.cos(t)

    result = linear.propagate_continuous(
        a, [[1, 0]], lambda t: [position(t)], dt=0.02, steps=500, delay=3, spacing=0.5
    )
    assert result.y.dtype == np.float64
    np.testing.assert_allclose(result.y[:, 0], position(result.times), atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 1e12}, "dt must resolve the fastest mode"),
        ({"a": lambda t: 1e9 * t * np.array([[0, 1], [-1, 0]])}, "dt must resolve"),
        ({"steps": 10**14}, "reduce steps"),
        ({"delay": 10**14, "spacing": 1e-20}, "reduce steps or delay"),
        ({"spacing": 1e308}, "the window must fit"),
        ({"dt": 1e308}, "must be finite"),
    ],
)
def test_endless_work_is_refused(change, message):
    given = {"a": [[0, 1], [-1, 0]], "dt": 0.1, "steps": 50, "delay": 1, "spacing": 0.5} | change
    with pytest.raises((ValueError, MemoryError), match=message):
        linear.propagate_continuous(r=[[1, 0]], history=lambda t: [np.cos(t)], **given)


def test_a_molecule_refuses_an_endless_step_too():
    with pytest.raises(ValueError, match="dt must resolve the fastest mode"):
        rdmcore.propagate_continuous(
            synthetic(3), lambda t: 0.1, dt=1e6, steps=50, delay=4, spacing=1e6
        )
