import numpy as np
import pytest
import scipy.interpolate

import rdmcore
from rdmcore.fields.sampling import sample
from tests.synthetic import PULSE, STEP, synthetic


def run(field, dt=STEP, steps=50, **options):
    return rdmcore.tdci(synthetic(2), field, dt=dt, steps=steps, **options)


@pytest.mark.parametrize("dt", [0.01, 0.3, 0.07, 0.008268])
def test_edges_on_grid_points_switch_there(dt):
    for start in range(12):
        for length in range(1, 12):
            edges = {"start": round(start * dt, 9), "duration": round(length * dt, 9)}
            values = sample(rdmcore.ConstantField(1, **edges), dt, 30, "left").between(0, 30)
            assert np.flatnonzero(values).tolist() == list(range(start, start + length))
    cosine = rdmcore.SinePulse(1, 2 * np.pi / (10 * dt), 2, phase=np.pi / 2, start=round(3 * dt, 9))
    assert np.flatnonzero(run(cosine, dt).field[:, 2]).tolist() == list(range(3, 23))


@pytest.mark.parametrize(
    "field",
    [
        rdmcore.GaussianPulse(0.02, 0.968, center=0, width=20),
        rdmcore.SampledField([-5, 0, 5], [0, 0.1, 0]),
        rdmcore.Sin2Pulse(0.1, 1, 3, start=-9),
    ],
)
def test_a_part_before_time_zero_is_warned_of(field):
    for given in (field, rdmcore.Potential([1, 0], field)):
        with pytest.warns(rdmcore.AccuracyWarning, match=r"dropped; \.delayed\(\d+\)") as raised:
            run(given)
    run(field.delayed(float(str(raised[0].message).split("delayed(")[1].split(")")[0])), steps=500)


@pytest.mark.parametrize(
    "field",
    [
        rdmcore.SampledField(np.arange(9), np.exp(-np.arange(9) / 2)),
        rdmcore.SampledField([0, 5], [0.1, 0.1]),
        rdmcore.ConstantField(0.1, start=-0.1 - 0.2, duration=3).delayed(0.3),
    ],
)
def test_a_field_that_is_on_from_time_zero_loses_nothing(field, recwarn):
    assert run(field).field[0, 2] > 0.09
    assert not recwarn


def test_a_pulse_without_a_jump_keeps_its_last_grid_point():
    """Stored runs and sweeps are known by their samples, however small."""
    for pulse, last in (
        (rdmcore.GaussianPulse(0.1, 1, center=12, width=2.5), 70),
        (rdmcore.SinePulse(0.1, 2 * np.pi / 10, 2), 40),
    ):
        assert np.flatnonzero(run(pulse, 0.5, 99).field[:, 2])[-1] == last


def test_a_function_may_return_the_same_array_each_time():
    buffer = np.zeros(3)

    def field(time):
        buffer[:] = PULSE(time)
        return buffer

    assert rdmcore.mae(run(field), run(PULSE)).max() < 1e-15


def test_a_drive_serves_only_its_own_grid():
    result = run(PULSE + rdmcore.Kick(0.1, 4))
    for grid in ({"dt": STEP / 2, "steps": 100}, {"steps": 51}, {"sampling": "midpoint"}):
        with pytest.raises(ValueError, match="only on its own grid"):
            run(result.drive, **grid)
    np.testing.assert_allclose(run(result.drive, steps=30).rdm, result.rdm[:31], atol=1e-15)


def test_a_cubic_table_is_the_whole_spline_and_reads_only_nearby_samples(monkeypatch):
    random = np.random.default_rng(0)
    times, values = random.uniform(0.1, 1, 5000).cumsum(), random.standard_normal(5000)
    spline, sizes = scipy.interpolate.CubicSpline, []
    monkeypatch.setattr(
        scipy.interpolate, "CubicSpline", lambda x, y: sizes.append(len(x)) or spline(x, y)
    )
    asked = np.linspace(1000, 1010, 50)
    found = rdmcore.SampledField(times, values, "cubic")(asked)[:, 2]
    np.testing.assert_allclose(found, spline(times, values)(asked), atol=1e-13)
    assert max(sizes) < 250


def test_a_billion_steps_are_refused_or_cost_nothing(monkeypatch):
    monkeypatch.setattr(rdmcore.base.resources, "memory_limit", lambda: 2**34)
    with pytest.raises(rdmcore.TooLargeError, match="changes during 1,000,000,000 steps"):
        run(rdmcore.SinePulse(0.1, 1, 10**9), steps=10**9, every=10**6)
    for field in (0.1, rdmcore.ConstantField(0.1, start=3), PULSE + PULSE.delayed(9e7)):
        assert len(sample(field, STEP, 10**9, "left").starts) < 400


def test_no_field():
    assert rdmcore.mae(run(None), run(0.0)).max() == 0
    assert not rdmcore.propagate(synthetic(2), None, dt=STEP, steps=50).field.any()


def test_the_default_start_of_energies_that_do_not_ascend():
    source, order = synthetic(2), [2, 0, 1]
    system = rdmcore.System(
        source.energies[order],
        source.dipole[:, order][:, :, order],
        source.b_tensor[order][:, order],
    )
    with pytest.warns(rdmcore.AccuracyWarning, match="give initial=1 or initial=0"):
        rdmcore.tdci(system, PULSE, dt=STEP, steps=99)
    truth = rdmcore.tdci(system, PULSE, dt=STEP, steps=99, initial=1)
    assert rdmcore.mae(rdmcore.propagate(system, PULSE, dt=STEP, steps=99), truth).max() < 1e-8


def test_the_advised_step_is_rounded_down():
    with pytest.warns(rdmcore.AccuracyWarning, match=r"use a dt of 0\.142 or less"):
        run(rdmcore.SinePulse(0.1, 7), 1.0)
    run(rdmcore.SinePulse(0.1, 7), 0.142)
