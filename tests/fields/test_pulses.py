import numpy as np
import pytest

import rdmcore
from rdmcore import units
from tests.synthetic import synthetic

T = np.linspace(-5, 40, 451) + 0.013


def along(axis, values):
    return np.outer(values, np.eye(3)["xyz".index(axis)])


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (rdmcore.SinePulse(2, 0.5, 2), along("z", 2 * np.sin(T / 2) * (T > 0) * (8 * np.pi > T))),
        (
            rdmcore.Sin2Pulse(2, 0.5, 2, phase=1, polarization="x").delayed(3),
            along(
                "x",
                2
                * np.sin((T - 3) / 8) ** 2
                * np.sin((T - 3) / 2 + 1)
                * (T > 3)
                * (3 + 8 * np.pi > T),
            ),
        ),
        (
            rdmcore.GaussianPulse(2, 1.5, 10, 2, polarization=(0, -3, 0)),
            along("y", -2 * np.exp(-((T - 10) ** 2) / 8) * np.cos(1.5 * (T - 10))),
        ),
        (
            rdmcore.SinePulse(2**0.5, 1, 99, start=-4 * np.pi, polarization="xy"),
            along("x", np.sin(T)) + along("y", np.sin(T - np.pi / 2)),
        ),
        (
            sum([rdmcore.ConstantField(1), rdmcore.ConstantField(2, duration=4).delayed(6)]),
            along("z", (T > 0) + 2 * (T > 6) * (T < 10)),
        ),
        (rdmcore.SampledField([0, 10], [1, 3]), along("z", (1 + T / 5) * (T > 0) * (T < 10))),
        (
            rdmcore.SampledField([-9, 0, 9, 50], np.array([-9, 0, 9, 50]) ** 2 / 1e3, "cubic"),
            along("z", T**2 / 1e3),
        ),
    ],
)
def test_each_shape_is_its_formula(field, expected):
    np.testing.assert_allclose(field(T), expected, atol=1e-13)


def test_units_against_known_values():
    assert units.from_nm(800) == pytest.approx(0.056954, rel=1e-5)
    assert units.to_nm(units.from_ev(1.0)) == pytest.approx(1239.841984)
    assert units.from_fs(1.0) == pytest.approx(41.341373)
    assert units.to_w_cm2(1.0) == pytest.approx(3.50945e16, rel=1e-5)
    assert units.from_w_cm2(1e14) == pytest.approx(0.05338, rel=1e-4)
    assert units.to_fs(units.to_ev(1.0)) == pytest.approx(0.6582119569)  # ħ in eV fs


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (rdmcore.SinePulse(0.1, 2 * np.pi / 0.1, 500), "not resolved"),
        (rdmcore.GaussianPulse(0.1, 0, center=1.05, width=0.002), "between grid points"),
        (rdmcore.ConstantField(0.1, start=1.02, duration=0.05), "between grid points"),
        (rdmcore.SampledField(np.arange(999) / 100, np.sin(np.arange(999) / 3)), "not resolved"),
        (lambda t: np.sin(2 * np.pi * t / 0.1), "does not resolve"),
        (lambda t: np.exp(-(((t - 1.05) / 0.01) ** 2)), "between grid points"),
    ],
)
def test_a_field_that_the_grid_misses_warns(field, message):
    with pytest.warns(rdmcore.AccuracyWarning, match=message):
        rdmcore.tdci(synthetic(2), field, dt=0.1, steps=50)


def test_a_jump_is_no_reason_to_warn():
    result = rdmcore.tdci(synthetic(2), lambda t: float(1.02 < t < 3), dt=0.1, steps=50)
    assert result.field[:, 2].sum() == 19


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rdmcore.SinePulse(np.nan, 1), "amplitude must be finite"),
        (lambda: rdmcore.SinePulse(1, 0), "omega must be positive"),
        (lambda: rdmcore.SinePulse(1, 1, polarization=(0, 0, 0)), "nonzero 3-vector"),
        (lambda: rdmcore.Kick(1, polarization="xy"), "must be linear"),
        (lambda: rdmcore.GaussianPulse(1, 1, 0, -1), "width must be positive"),
        (lambda: rdmcore.SampledField([0, 0], [1, 1]), "times must ascend"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
