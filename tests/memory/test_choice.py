import numpy as np
import pytest

import rdmcore
from rdmcore.schemes.model import StateSpaceModel
from tests.molecules import COARSE_DT, DT, LATE_FIELDS, exact, molecule, pulse
from tests.synthetic import PULSE, STEP, noisy, synthetic

SLOW = pytest.mark.slow
CASES = [
    *((name, "sto-3g", DT, 20_000, error) for name in ("HeH+", "H2") for error in (1e-4, 1e-8)),
    ("H2", "6-31g", DT, 20_000, 1e-8),
    pytest.param("H2", "6-31g", DT, 20_000, 1e-4, marks=SLOW),
    *(pytest.param("HeH+", "6-31g", DT, 20_000, error, marks=SLOW) for error in (1e-4, 1e-8)),
    *(pytest.param("H4", "sto-3g", COARSE_DT, 2000, error, marks=SLOW) for error in (1e-4, 1e-8)),
]


@pytest.mark.parametrize(("name", "basis", "dt", "steps", "tolerance"), CASES)
def test_the_choice_meets_the_tolerance_and_less_memory_does_not(name, basis, dt, steps, tolerance):
    """benchmarks/memory_table.py makes the full scan over powers of two."""
    system, truth = molecule(name, basis), exact(name, basis, dt, steps)
    options = {"dt": dt, "steps": steps, "tolerance": tolerance}
    choice = rdmcore.choose_memory(system, pulse(name), **options)
    assert choice.sufficient
    assert choice.memory == pytest.approx((choice.delay + 1) * choice.stride * dt)
    fixed = rdmcore.propagate(
        system,
        pulse(name),
        delay=choice.delay,
        stride=choice.stride,
        **options | {"tolerance": np.inf},
    )
    automatic = rdmcore.propagate(system, pulse(name), **options)
    assert max(rdmcore.mae(result, truth).max() for result in (fixed, automatic)) <= tolerance
    assert automatic.memory <= 1.7 * choice.memory

    too_short = max(choice.delay // 3, 1)
    shorter = rdmcore.propagate(
        system,
        pulse(name),
        delay=too_short,
        stride=choice.stride,
        **options | {"tolerance": np.inf},
    )
    assert rdmcore.mae(shorter, truth).max() > tolerance


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("field", LATE_FIELDS)
def test_a_late_field_is_met_without_a_warning_and_too_short_a_history_gives_one(field):
    system, grid = molecule("H2", "6-31g"), {"dt": COARSE_DT, "steps": 2000}
    truth = rdmcore.tdci(system, field, **grid)
    assert rdmcore.mae(rdmcore.propagate(system, field, **grid), truth).max() < 1e-8
    advice = "no window inside the history is enough for a tolerance of 1.0e-08"
    with pytest.warns(rdmcore.AccuracyWarning, match=advice):
        short = rdmcore.propagate(system, field, history=truth.rdm[:2], **grid)
    assert rdmcore.mae(short, truth).max() > 1e-8


def test_choosing_never_computes_the_trajectory(monkeypatch):
    monkeypatch.delattr(StateSpaceModel, "true_history")
    choice = rdmcore.choose_memory(synthetic(3), PULSE, dt=STEP, steps=500, scan=True)
    assert (np.diff(choice.memories) > 0).all()
    assert choice.ranks[0] < choice.ranks[-1] == choice.unknowns
    assert choice.unseen[0] > 0.01
    assert choice.noise_gain[-1] < 1 < choice.noise_gain.max()


def test_noise_fewer_observables_and_the_linear_scheme_each_need_more():
    def memory(**options):
        grid = {"dt": 0.05, "steps": 3000, "tolerance": 1e-5}
        return rdmcore.choose_memory(
            synthetic(3), rdmcore.SinePulse(0.4, 1.3, 99), **grid | options
        ).memory

    assert memory(method="pure") < memory() < memory(noise=1e-7)
    assert memory() < memory(observables="real") < memory(observables="populations")


def test_auto_keeps_a_stride_and_respects_a_noisy_history():
    truth = rdmcore.tdci(synthetic(3), PULSE, dt=STEP, steps=500)
    assert rdmcore.propagate(synthetic(3), PULSE, dt=STEP, steps=500, stride=7).stride == 7
    history = noisy(truth.rdm[:100], 1e-7)
    result = rdmcore.propagate(
        synthetic(3), PULSE, dt=STEP, steps=500, history=history, noise=1e-7, tolerance=1e-5
    )
    assert result.start == 100
    assert rdmcore.mae(result, truth).max() < 1e-5


def test_where_no_window_is_enough_the_pure_scheme_is_suggested():
    # Once the field is off, two populations of orbitals cannot tell six populations of states.
    options = {"dt": STEP, "steps": 2000, "observables": "populations"}
    with pytest.warns(rdmcore.AccuracyWarning, match='no window inside the run.*method="pure"'):
        assert not rdmcore.choose_memory(synthetic(3), PULSE, **options).sufficient
    with pytest.warns(rdmcore.AccuracyWarning, match='no window inside the run.*method="pure"'):
        rdmcore.propagate(synthetic(3), PULSE, **options)
    pure = rdmcore.propagate(synthetic(3), PULSE, method="pure", **options)
    assert rdmcore.mae(pure, rdmcore.tdci(synthetic(3), PULSE, dt=STEP, steps=2000)).max() < 1e-8
