import numpy as np
import pytest
from numpy.testing import assert_allclose

import rdmcore
from rdmcore.memory.measure.curve import memory_curve
from tests.memory.measure import plain
from tests.synthetic import random_density, random_hermitian, synthetic

NOISE, HORIZON, MEMORY, DRAWS = 1e-3, 2.0, 1.0, 1000
PULSE = rdmcore.SinePulse(0.4, 1.3)


def drawn(system, prior, times, driven, count):
    """Q of states from the prior, at times from the present, which is t = 3."""
    driving = (lambda s: -PULSE(3 + s)[2] * system.dipole[2]) if driven else None
    free = plain.deviations(prior)
    matrices = np.concatenate([[np.diag(prior) if prior.ndim == 1 else prior], free])
    paths = plain.rdms(system, plain.propagators(system, times, driving), matrices)
    return paths[0] + np.tensordot(
        np.random.default_rng(0).normal(size=(count, len(free))), paths[1:], axes=1
    )


@pytest.mark.parametrize("case", ["populations", "coherent", "driven", "dipole", "dual"])
def test_the_measured_error_of_forecasts_is_the_curve(case):
    random = np.random.default_rng(4)
    system = synthetic(7, 26) if case == "dual" else synthetic(3)
    prior = random.dirichlet(np.ones(system.n_states))
    if case == "coherent":
        prior = random_density(random, 6)
    operators = {
        "dipole": system.dipole_integrals(),
        "dual": random_hermitian(random, 2, 7) / 7,
    }.get(case)
    curve = memory_curve(
        system,
        prior,
        noise=NOISE,
        horizon=HORIZON,
        memories=[MEMORY],
        observables=operators,
        **{"field": PULSE, "time": 3} if case == "driven" else {},
    )
    past = np.linspace(-MEMORY, 0, 21 if case == "dual" else 201)
    future, weights = plain.gauss(0, HORIZON, (), 12)
    paths = drawn(system, prior, np.append(past, future), case == "driven", DRAWS)
    sizes = NOISE * np.append(np.full(len(past) - 1, (past[1] - past[0]) ** -0.5), 1)
    if operators is None:
        noise = random_hermitian(random, DRAWS, len(past), 3) * sizes[:, None, None]
    else:
        paths = np.einsum("xtbc,mcb->xtm", paths, operators).real
        noise = random.normal(size=paths[:, : len(past)].shape) * sizes[:, None]

    forecast = curve.kernel(MEMORY)(paths[:, : len(past)] + noise, future)
    misses = np.abs(forecast - paths[:, len(past) :]).reshape(DRAWS, len(future), -1) ** 2
    squares = misses.sum(axis=2) @ weights / HORIZON
    assert abs(squares.mean() - curve.errors[0] ** 2) < 4 * squares.std() / np.sqrt(DRAWS)


@pytest.mark.parametrize("driven", [False, True])
def test_the_weights_integrate_to_the_forecast_on_any_fine_grid(driven):
    system, prior = synthetic(3), np.arange(6, 0, -1) / 21
    drive = {"field": PULSE, "time": 3} if driven else {}
    kernel = memory_curve(system, prior, noise=NOISE, horizon=HORIZON, **drive).kernel(MEMORY)
    lags, weights = plain.gauss(0, MEMORY, (), 30)
    lags, weights = np.append(lags, 0), np.append(weights, 1)
    past = np.linspace(-1.5, 0, 3001)
    (path,) = drawn(system, prior, np.concatenate([-lags, past, [0.7]]), driven, 1)
    departures = kernel.coordinates(path[: len(lags)]) - kernel.mean(-lags)
    summed = np.einsum("l,lab,lb->a", weights, kernel.weights(lags, 0.7), departures)
    called = kernel(path[len(lags) : -1], 0.7, dt=past[1] - past[0])
    assert_allclose(kernel.coordinates(called), kernel.mean(0.7) + summed, atol=0.02 * kernel.error)
    assert np.linalg.norm(called - path[-1]) < 2 * kernel.error


def test_a_kernel_refuses_what_lies_outside_it():
    kernel = memory_curve(plain.dimer(1), plain.POPULATIONS, **plain.SETTINGS).kernel(2)
    history = np.tile(np.eye(2), (5, 1, 1))
    for call, message in [
        (lambda: kernel.weights(2.5), "lags must lie between 0 and 2"),
        (lambda: kernel(history, 6), "ahead must lie between 0 and 5"),
        (lambda: kernel(history, dt=0.1), "at least 21 times"),
        (lambda: kernel(history[:1]), "at least 2 times"),
        (lambda: kernel(np.ones((5, 3, 3))), "history must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
