import numpy as np
import pytest

import rdmcore
from tests.molecules import DT, exact, molecule, pulse
from tests.synthetic import PULSE, STEP, noisy, random_hermitian, synthetic
from tests.twin import plain_propagate

TRUTH = rdmcore.tdci(synthetic(3), PULSE, dt=STEP, steps=300)
WINDOW = {"dt": STEP, "delay": 14, "stride": 5}


@pytest.mark.parametrize("step", [90, 280])
@pytest.mark.parametrize(
    "options", [{}, {"lags": "paper"}, {"method": "raw"}, {"observables": "real"}]
)
def test_the_kernel_is_the_map_that_propagate_applies(step, options):
    kernel = rdmcore.memory_kernel(synthetic(3), PULSE, step=step, **WINDOW | options)
    np.testing.assert_allclose(
        kernel(TRUTH.rdm[step - kernel.lag_steps]), TRUTH.rdm[step], atol=1e-11
    )
    history = noisy(TRUTH.rdm[:step], 1e-3)
    result = rdmcore.propagate(
        synthetic(3),
        PULSE,
        steps=step,
        history=history,
        noise=1e-3,
        tolerance=np.inf,
        **WINDOW | options,
    )
    window = history[step - kernel.lag_steps]
    by_hand = kernel.offset + np.einsum("jbcde,jde->bc", kernel.blocks, window)
    np.testing.assert_allclose(by_hand, result.rdm[step], atol=1e-11)
    assert (kernel.growth_rate is None) == (step == 90)
    assert kernel.lags[1] - kernel.lags[0] == pytest.approx(5 * STEP)


def test_the_noise_gain_is_reached_by_the_worst_perturbation():
    kernel = rdmcore.memory_kernel(synthetic(3), PULSE, step=90, **WINDOW)
    worst = np.linalg.svd(kernel.matrix)[2][0].conj().reshape(15, 3, 3)
    assert np.linalg.norm(kernel(worst) - kernel.offset) == pytest.approx(kernel.noise_gain)
    assert np.linalg.norm(kernel.norms) == pytest.approx(np.linalg.norm(kernel.blocks))


def test_a_window_of_expectation_values():
    operators = random_hermitian(np.random.default_rng(0), 4, 3)
    kernel = rdmcore.memory_kernel(synthetic(3), PULSE, step=120, observables=operators, **WINDOW)
    values = rdmcore.expectation(TRUTH, operators)[120 - kernel.lag_steps]
    np.testing.assert_allclose(kernel(values), TRUTH.rdm[120], atol=1e-10)


@pytest.mark.parametrize(
    ("name", "basis", "delay", "stride", "late"),
    [
        pytest.param("H2", "6-31g", 220, 7, 19_000, marks=pytest.mark.slow),
        ("HeH+", "sto-3g", 16, 40, 19_000),
        ("HeH+", "sto-3g", 8, 10, 9000),
    ],
)
def test_the_growth_rate_explains_the_divergence_of_the_papers_layout(
    name, basis, delay, stride, late
):
    system, window = molecule(name, basis), {"dt": DT, "delay": delay, "stride": stride}
    result = rdmcore.propagate(
        system, pulse(name), steps=20_000, lags="paper", tolerance=np.inf, **window
    )
    errors = rdmcore.mae(result, exact(name, basis))
    observed = np.log(errors[late:][:1000].max() / errors[late - 4000 :][:1000].max()) / (4000 * DT)
    paper, aligned = (
        rdmcore.memory_kernel(system, pulse(name), step=late, lags=lags, **window).growth_rate
        for lags in ("paper", "aligned")
    )
    assert paper == pytest.approx(observed, rel=0.1)
    assert abs(aligned) < 1e-8


def test_an_inexact_kernel_warns_and_bad_steps_are_refused():
    with pytest.warns(rdmcore.AccuracyWarning, match="not exact"):
        rdmcore.memory_kernel(synthetic(3), PULSE, dt=STEP, step=50, delay=1)
    with pytest.raises(ValueError, match="step must be at least 75"):
        rdmcore.memory_kernel(synthetic(3), PULSE, step=74, **WINDOW)
    with pytest.raises(ValueError, match="step must be at most 80"):
        rdmcore.memory_kernel(synthetic(3), np.ones(80), step=81, **WINDOW)


def test_a_dataset_of_kernels_and_windows(tmp_path):
    rdmcore.kernel_dataset(TRUTH, steps=range(80, 301, 20), delay=14, stride=5).save(
        tmp_path / "set.npz"
    )
    data = np.load(tmp_path / "set.npz")
    predicted = data["offsets"] + np.einsum("sjbcde,sjde->sbc", data["blocks"], data["windows"])
    np.testing.assert_allclose(predicted, TRUTH.rdm[80::20], atol=1e-11)
    np.testing.assert_array_equal(data["targets"], TRUTH.rdm[80::20])


def test_the_rank_grows_by_the_independent_observables():
    profile = rdmcore.rank_profile(synthetic(3), PULSE, step=90, **WINDOW)
    assert profile.ranks.tolist() == [8, 16, 24, 32, *[35] * 11]
    options = WINDOW | {"steps": 90, "lags": "aligned"}
    condition = plain_propagate(synthetic(3), PULSE, TRUTH.rdm[:90], **options)[2][0]
    assert profile.singular_values[-1, 0] / profile.singular_values[-1, -1] == pytest.approx(
        condition
    )
    for delay in (1, 3, 4):
        criterion = rdmcore.schur_criterion(
            synthetic(3), PULSE, step=90, **WINDOW | {"delay": delay}
        )
        assert criterion.complement.shape == (8 * delay, 27)
        assert (criterion.rank, criterion.full_rank) == (profile.ranks[delay], delay == 4)


def test_the_field_free_window_of_h2_lacks_four_directions():
    options = {"dt": DT, "step": 9000, "delay": 32, "stride": 40}
    assert rdmcore.rank_profile(molecule("H2", "6-31g"), pulse("H2"), **options).ranks[-1] == 95
    assert rdmcore.schur_criterion(molecule("H2", "6-31g"), pulse("H2"), **options).rank == 95
