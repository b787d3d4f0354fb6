import numpy as np
import pytest

import rdmcore
from tests.molecules import COARSE_DT, DT, exact, molecule, pulse
from tests.synthetic import PULSE, STEP, noisy, random_density, random_vector, synthetic

SHORT_WINDOWS = [("HeH+", "6-31g", 1, 1), ("H2", "6-31g", 1, 1), ("LiH", "sto-3g", 16, 25)]
SLOW_FROM_A_HISTORY = [("LiH", "sto-3g", 16, 25), ("H2", "6-31g", 1, 1)]


def run(name, basis, steps=20_000, dt=DT, **options):
    system = molecule(name, basis)
    return rdmcore.propagate(system, pulse(name), dt=dt, steps=steps, method="pure", **options)


@pytest.mark.parametrize(("name", "basis", "delay", "stride"), SHORT_WINDOWS)
def test_from_the_ground_state(name, basis, delay, stride):
    result = run(name, basis, delay=delay, stride=stride)
    assert rdmcore.mae(result, exact(name, basis)).max() < 1e-9
    assert (result.rank[result.start :] == 2 * result.kept_states - 2).all()


@pytest.mark.parametrize(
    ("name", "basis", "delay", "stride"),
    [
        pytest.param(*case, marks=pytest.mark.slow) if case in SLOW_FROM_A_HISTORY else case
        for case in SHORT_WINDOWS
    ],
)
def test_from_the_history_of_a_random_superposition(name, basis, delay, stride):
    system = molecule(name, basis)
    states = system.reachable(pulse(name))
    initial = states @ random_vector(np.random.default_rng(5), states.shape[1])
    truth = rdmcore.tdci(system, pulse(name), dt=DT, steps=20_000, initial=initial, keep_state=True)
    history = truth.rdm[: (delay + 1) * stride]
    result = run(
        name, basis, delay=delay, stride=stride, history=history, states=states, keep_state=True
    )
    assert rdmcore.mae(result, truth).max() < 1e-9
    overlaps = (result.state.conj() * truth.state).sum(axis=1)[result.start :]
    np.testing.assert_allclose(np.abs(overlaps), 1, atol=1e-9)


@pytest.mark.slow
def test_six_hydrogen_atoms():
    result = run("H6", "sto-3g", 2000, COARSE_DT, delay=24, stride=10)
    assert result.kept_states == 175
    assert rdmcore.mae(result, exact("H6", "sto-3g", COARSE_DT, 2000)).max() < 1e-8


@pytest.mark.parametrize(("lags", "stride"), [("aligned", 1), ("aligned", 3), ("paper", 3)])
@pytest.mark.parametrize("noise", [0.0, 1e-7])
@pytest.mark.parametrize("observables", [None, "real"])
def test_agrees_with_its_numpy_twin(lags, stride, noise, observables):
    initial = random_vector(np.random.default_rng(1), 6)
    history = noisy(
        rdmcore.tdci(synthetic(3), PULSE, dt=STEP, steps=30, initial=initial).rdm, noise
    )
    options = {"dt": STEP, "steps": 180, "delay": 24 // stride, "stride": stride, "lags": lags}
    options |= {"method": "pure", "history": history, "noise": noise, "observables": observables}
    ours, twin = (
        rdmcore.propagate(synthetic(3), PULSE, backend=backend, tolerance=1e-3, **options)
        for backend in ("cpu", "reference")
    )
    assert np.abs(ours.rdm - twin.rdm).max() < 1e-10
    np.testing.assert_array_equal(ours.rank, twin.rank)
    np.testing.assert_allclose(ours.residual, twin.residual, rtol=1e-4, atol=1e-11)
    assert (
        0.5
        < np.nanmin(ours.condition / twin.condition)
        <= np.nanmax(ours.condition / twin.condition)
        < 1.001
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_first_fit_succeeds_and_is_deterministic_for_any_seed(seed):
    first, again = (run("H2", "6-31g", 300, delay=1, seed=seed) for _ in range(2))
    np.testing.assert_array_equal(first.rdm, again.rdm)
    assert rdmcore.mae(first, exact("H2", "6-31g").rdm[:301]).max() < 1e-10


@pytest.mark.parametrize(("name", "basis"), [("H2", "6-31g"), ("HeH+", "sto-3g")])
def test_one_q_does_not_determine_the_state(name, basis):
    with pytest.warns(rdmcore.AccuracyWarning, match="does not determine the state"):
        run(name, basis, 2000, delay=0)


def test_a_history_that_no_pure_state_fits():
    options = {"dt": STEP, "steps": 99, "delay": 8, "stride": 3, "method": "pure"}
    mixed = random_density(np.random.default_rng(0), 6)
    for field, initial in ((PULSE, mixed), (rdmcore.SinePulse(0.3, 1.3), 0)):
        history = rdmcore.tdci(synthetic(3), field, dt=STEP, steps=30, initial=initial).rdm
        with pytest.raises(ValueError, match=r"no pure state fits.*mixed.*field"):
            rdmcore.propagate(synthetic(3), PULSE, history=history, **options)
    with pytest.raises(ValueError, match="needs a pure initial state"):
        rdmcore.propagate(synthetic(3), PULSE, initial=mixed, **options)


@pytest.mark.parametrize("declared", [0.0, 1e-8])
def test_a_little_noise_is_not_an_error(declared):
    truth = exact("HeH+", "6-31g")
    options = {
        "history": noisy(truth.rdm[:180], 1e-8),
        "states": truth.system.reachable(pulse("HeH+")),
    }
    result = run("HeH+", "6-31g", 5000, delay=8, stride=20, noise=declared, **options)
    assert rdmcore.mae(result, truth.rdm[:5001]).max() < 1e-6


def test_a_nearly_singular_window_loses_digits_and_stays_stable():
    result = run("LiH", "sto-3g", 3000, delay=6, tolerance=1e-5)
    assert np.nanmax(result.condition) > 1e9
    assert rdmcore.mae(result, exact("LiH", "sto-3g").rdm[:3001]).max() < 1e-6


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_the_chosen_window_meets_its_tolerance(tolerance):
    grid = {"dt": DT, "steps": 20_000, "tolerance": tolerance}
    choice = rdmcore.choose_memory(molecule("LiH", "sto-3g"), pulse("LiH"), method="pure", **grid)
    result = run("LiH", "sto-3g", delay=choice.delay, stride=choice.stride, tolerance=np.inf)
    assert rdmcore.mae(result, exact("LiH", "sto-3g")).max() < tolerance
