"""The paper's molecules at full length."""

import numpy as np
import pytest

import rdmcore
from tests.molecules import COARSE_DT, DT, LATE_FIELDS, exact, mole, molecule, pulse


def run(name, basis, **options):
    return rdmcore.propagate(molecule(name, basis), pulse(name), dt=DT, steps=20_000, **options)


@pytest.mark.parametrize(
    ("name", "basis", "delay", "stride", "energy", "occupations", "dipole"),
    [
        ("HeH+", "sto-3g", 160, 4, -2.851024030, [1.48572002, 0.51427998], -0.30516705),
        (
            "HeH+",
            "6-31g",
            160,
            5,
            -2.932310749,
            [1.03400327, 0.71655128, 0.21345333, 0.03599213],
            -0.29807537,
        ),
        ("H2", "sto-3g", 72, 1, -1.137283834, [1.89880048, 0.10119952], -0.20205774),
        (
            "H2",
            "6-31g",
            220,
            7,
            -1.151672545,
            [1.10957694, 0.67434026, 0.20099416, 0.01508864],
            -0.23267054,
        ),
    ],
)
def test_the_four_cases(name, basis, delay, stride, energy, occupations, dipole):
    result = run(name, basis, delay=delay, stride=stride)
    errors = rdmcore.mae(result, exact(name, basis))
    assert errors.max() <= 1e-9
    assert errors.max() / 10 < np.nanmax(result.error_estimate) < 100 * errors.max()
    assert result.unknowns == (8 if basis == "sto-3g" else 99)
    assert result.system.energies[0] == pytest.approx(energy, abs=1e-8)
    np.testing.assert_allclose(rdmcore.natural_occupations(result)[-1], occupations, atol=1e-6)
    assert rdmcore.dipole(result)[-1, 2] == pytest.approx(dipole, abs=1e-6)


@pytest.mark.parametrize("method", ["constrained", "raw"])
def test_a_history_alone_needs_no_states(method):
    truth = exact("H2", "6-31g")
    result = run("H2", "6-31g", delay=32, stride=40, history=truth.rdm[:1500], method=method)
    assert (result.start, result.kept_states) == (1500, 16)
    assert rdmcore.mae(result, truth).max() < 1e-9


@pytest.mark.parametrize(
    ("basis", "options", "advice"),
    [
        pytest.param(
            "6-31g", {"delay": 16}, "too little.*larger delay or stride", marks=pytest.mark.slow
        ),
        ("6-31g", {"delay": 2, "stride": 50}, "45 independent equations for 99 unknowns"),
        ("sto-3g", {"delay": 8, "stride": 10, "lags": "paper"}, 'grows.*lags="aligned"'),
    ],
)
def test_a_wrong_answer_is_never_silent(basis, options, advice):
    with pytest.warns(rdmcore.AccuracyWarning, match=advice) as raised:
        result = run("HeH+", basis, **options)
    assert raised[0].filename == __file__
    assert rdmcore.mae(result, exact("HeH+", basis)).max() > 1e-2


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_overflow_gives_one_warning_and_an_infinite_error():
    system, grid = molecule("HeH+", "sto-3g"), {"dt": DT, "steps": 60_000}
    with pytest.warns(rdmcore.AccuracyWarning, match='unbounded.*lags="aligned"'):
        result = rdmcore.propagate(
            system, pulse("HeH+"), delay=8, stride=10, lags="paper", keep_state=True, **grid
        )
    assert rdmcore.rmse(result, rdmcore.tdci(system, pulse("HeH+"), **grid)) == np.inf
    assert np.isnan(rdmcore.natural_occupations(result)[-1]).all()


@pytest.mark.parametrize("field", LATE_FIELDS)
def test_a_late_field_warns_and_the_pure_scheme_cures_it(field):
    system, grid = molecule("H2", "6-31g"), {"dt": COARSE_DT, "steps": 2000}
    truth = rdmcore.tdci(system, field, **grid)
    with pytest.warns(rdmcore.AccuracyWarning, match="starts or returns late"):
        linear = rdmcore.propagate(system, field, delay=32, stride=5, **grid)
    assert rdmcore.mae(linear, truth).max() > 0.03
    for window in ({"delay": 32, "stride": 5}, {}):
        pure = rdmcore.propagate(system, field, method="pure", **window, **grid)
        assert rdmcore.mae(pure, truth).max() < 1e-8


@pytest.mark.parametrize("name", ["H2", "HeH+"])
@pytest.mark.parametrize("basis", ["sto-3g", "6-31g"])
def test_no_interaction_no_memory(name, basis):
    system, grid = (
        rdmcore.System.from_pyscf(mole(name, basis), repulsion=0),
        {"dt": DT, "steps": 20_000},
    )
    result = rdmcore.propagate(system, pulse(name), delay=0, **grid)
    assert rdmcore.mae(result, rdmcore.tdci(system, pulse(name), **grid)).max() < 1e-11
    assert rdmcore.choose_memory(system, pulse(name), **grid).delay == 0
