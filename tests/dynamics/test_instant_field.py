import numpy as np
import pytest

import rdmcore
from rdmcore.dynamics.instant_field import taylor_series, terms_at
from rdmcore.fields.sampling import sample

STEPS = np.arange(201)


@pytest.mark.parametrize("sampling", ["midpoint", "magnus4"])
def test_a_smooth_field_has_the_value_that_kohn_sham_uses(sampling):
    drive = sample(lambda t: np.sin(1.3 * t + 0.2), 0.05, 200, sampling)
    found = terms_at(drive, STEPS)
    np.testing.assert_allclose(found[:, 2], np.sin(0.065 * STEPS + 0.2), atol=5e-5)
    np.testing.assert_array_equal(found, taylor_series(drive, STEPS)[:, 0])


@pytest.mark.parametrize("sampling", ["left", "midpoint", "magnus4"])
def test_a_kink_or_a_jump_does_not_reach_the_times_beside_it(sampling):
    pulse = rdmcore.SinePulse(1.0, 0.4 * np.pi, cycles=1).delayed(2.0)
    found = terms_at(sample(pulse, 0.05, 200, sampling), STEPS)
    np.testing.assert_allclose(found, pulse(0.05 * STEPS), atol=2e-5)
    assert not found[:40].any()
    assert not found[141:].any()
    square = np.where((STEPS >= 50) & (STEPS < 90), 0.3, 0.0)
    found = terms_at(sample(square[:-1], 0.05, 200, sampling), STEPS)
    np.testing.assert_allclose(found[:, 2], square, atol=1e-15)


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_a_run_may_have_fewer_than_four_samples(steps):
    drive = sample(lambda t: 0.3 * t, 0.05, steps, "magnus4")
    assert terms_at(drive, STEPS[: steps + 1])[:, 2] == pytest.approx(0.015 * STEPS[: steps + 1])
