import numpy as np
import pytest

import rdmcore
from tests.synthetic import PULSE, STEP, synthetic


def test_the_definitions():
    a = np.zeros((2, 2, 2), complex)
    a[1, 0, 1] = 3 + 4j
    np.testing.assert_allclose(rdmcore.mae(a, 0 * a), [0, 5 / 4])
    assert rdmcore.rmse(a, 0 * a) == pytest.approx((25 / 8) ** 0.5)
    assert rdmcore.mae(a * np.nan, a).max() == np.inf


def test_rmse_leaves_out_the_history():
    result = rdmcore.propagate(synthetic(2), PULSE, dt=STEP, steps=99, delay=9, stride=3, every=4)
    shifted = result.rdm + np.where(result.times < 30 * STEP, 7, 0.5)[:, None, None]
    assert rdmcore.rmse(result, shifted) == rdmcore.rmse(shifted, result) == pytest.approx(0.5)


def test_results_on_other_grids_are_refused():
    a, b, c = (
        rdmcore.tdci(synthetic(2), PULSE, dt=dt, steps=n)
        for dt, n in ((0.1, 9), (0.2, 9), (0.1, 8))
    )
    with pytest.raises(ValueError, match="same times"):
        rdmcore.mae(a, b)
    with pytest.raises(ValueError, match="one shape"):
        rdmcore.rmse(a, c)
