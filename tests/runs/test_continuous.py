import numpy as np
import pytest

import rdmcore
from tests.synthetic import synthetic

FIELD = rdmcore.GaussianPulse(0.5, 1.3, center=6, width=2)


@pytest.mark.slow
def test_fourth_order_for_a_molecule_with_a_spacing_off_the_grid():
    truth = rdmcore.tdci(synthetic(2), FIELD, dt=0.005, steps=2400, sampling="magnus4")
    errors = []
    for dt in (0.1, 0.05):
        options = {
            "dt": dt,
            "steps": round(12 / dt),
            "delay": 6,
            "spacing": 0.537,
            "tolerance": 1e-3,
        }
        result = rdmcore.propagate_continuous(synthetic(2), FIELD, **options)
        errors.append(rdmcore.mae(result, truth.rdm[:: round(dt / 0.005)]).max())
    assert 3.6 < np.log2(errors[0] / errors[1]) < 6.2
    assert errors[1] < 1e-6
    again = rdmcore.propagate_continuous(synthetic(2), FIELD, history=truth.rdm[:700:10], **options)
    assert again.start == 70
    assert rdmcore.mae(again, truth.rdm[::10]).max() < 1e-6


@pytest.mark.parametrize("field", [np.zeros(99), rdmcore.Kick(0.1)])
def test_a_field_without_a_derivative_is_refused(field):
    with pytest.raises(ValueError, match="field must be a pulse without kicks or a function"):
        rdmcore.propagate_continuous(synthetic(2), field, dt=0.1, steps=99, delay=4, spacing=0.5)


def test_a_number_is_a_constant_field():
    options = {"dt": 0.05, "steps": 80, "delay": 6, "spacing": 0.5, "tolerance": 1e-3}
    result = rdmcore.propagate_continuous(synthetic(2), 0.2, **options)
    assert rdmcore.mae(result, rdmcore.tdci(synthetic(2), 0.2, dt=0.05, steps=80)).max() < 1e-4
