"""`learn` finds the system behind all kinds of recordings."""

from dataclasses import replace

import numpy as np
import pytest

import rdmcore
from rdmcore.base import progress
from rdmcore.learning.fitter import Fitter
from tests import molecules
from tests.learning.recordings import (
    DT,
    STEPS,
    UNSEEN,
    error_of,
    fields,
    recorded,
    three_level_model,
    three_levels,
)
from tests.synthetic import random_hermitian, random_unitary, synthetic

EXACT = 1e-9


def gaps(system):
    return system.energies - system.energies[0]


def test_it_finds_the_levels_and_the_dipoles_of_a_complex_system():
    model, system = three_level_model(), synthetic(2)
    assert np.abs(model.energies - gaps(system)).max() < 1e-11
    assert np.abs(np.abs(model.dipole) - np.abs(system.dipole)).max() < 1e-10
    assert model.misfit < 1e-11
    assert f"{gaps(system)[2]:.8f}" in str(model)


def test_it_knows_how_far_the_recordings_populate_each_state():
    runs = [
        rdmcore.tdci(synthetic(2), field, dt=DT, steps=STEPS, keep=["populations"])
        for field in fields()
    ]
    largest = np.max([rdmcore.populations(run) for run in runs], axis=(0, 1))
    assert np.abs(three_level_model().populations - largest).max() < 1e-9
    assert f"{largest[2]:.1e}" in str(three_level_model())


@pytest.mark.parametrize("sampling", ["left", "magnus4"])
def test_it_predicts_another_field_at_another_step(sampling):
    field = UNSEEN + rdmcore.Kick(0.2, time=7.01)
    assert error_of(three_level_model(), synthetic(2), field, sampling=sampling)[0] < EXACT


def test_the_dipole_alone_is_enough_and_keeps_its_offset():
    system = synthetic(3)
    runs = [
        rdmcore.Recording(field, dt=DT, dipole=recorded(system, field).dipole[:, 2] + 7.5)
        for field in fields(6)
    ]
    model = rdmcore.learn(runs)
    prediction = model.predict(UNSEEN, dt=0.05, steps=600)
    exact = rdmcore.dipole(rdmcore.tdci(system, UNSEEN, dt=0.05, steps=600))
    assert (model.system, prediction.rdm, model.n_states) == (None, None, 6)
    assert np.abs(prediction.dipole[:, 2] - exact[:, 2] - 7.5).max() < EXACT
    assert np.isnan(prediction.dipole[:, :2]).all()
    with pytest.raises(ValueError, match="learned from the dipole alone"):
        rdmcore.mae(prediction, prediction)
    with pytest.raises(ValueError, match="nothing of the dipole along x"):
        model.predict(rdmcore.Kick(0.1, polarization=(1, 0, 0)), dt=DT, steps=10)


def test_runs_may_differ_in_their_step_length_sampling_and_content():
    system = synthetic(3)
    chirp = rdmcore.Sin2Pulse(0.4, 1.1, cycles=3) + rdmcore.Sin2Pulse(0.4, 3.1, cycles=8)
    runs = [
        recorded(system, fields()[2]),
        recorded(system, chirp, dt=0.07, steps=330, sampling="magnus4"),
        recorded(system, chirp.delayed(1.0), dt=0.15, steps=120, sampling="midpoint"),
        recorded(system, rdmcore.Kick(0.4) + rdmcore.Kick(0.3, time=4.44), has_rdm=False),
    ]
    model = rdmcore.learn(runs)
    assert model.n_states == 6
    assert error_of(model, system)[0] < EXACT


@pytest.mark.parametrize("directions", [np.eye(3), [[1, 1, 0], [0, 1, 1], [1, -1, 1]]])
def test_fields_along_several_axes(directions):
    system = synthetic(3)
    vectors = [np.outer(field, directions[i % 3]) for i, field in enumerate(fields(6, 0.5))]
    model = rdmcore.learn([recorded(system, field) for field in vectors])
    circular = rdmcore.Sin2Pulse(0.3, 1.7, cycles=4, polarization=(1, 1j, 0.5))
    assert model.n_states == 6
    assert error_of(model, system, circular)[0] < EXACT


def test_potentials():
    system = synthetic(2)
    operator = random_hermitian(np.random.default_rng(1), 2)
    first, second, third = fields()
    applied = [rdmcore.Potential(operator, first), second, rdmcore.Potential(operator, third)]
    model = rdmcore.learn([recorded(system, field) for field in applied])
    both = UNSEEN + rdmcore.Potential(-2 * operator, lambda t: 0.1 * np.sin(t))
    assert error_of(model, system, both)[0] < EXACT


def test_q_may_be_in_any_orthonormal_orbitals():
    system = molecules.molecule("H2", "sto-3g")
    rotation = random_unitary(np.random.default_rng(0), 2)
    runs = []
    for field in fields(band=2.5):
        run = recorded(system, field)
        rdm = rotation.conj().T @ run.rdm @ rotation
        runs.append(rdmcore.Recording(field, dt=DT, dipole=run.dipole, rdm=rdm))
    prediction = rdmcore.learn(runs).predict(UNSEEN, dt=DT, steps=300)
    exact = rdmcore.tdci(system, UNSEEN, dt=DT, steps=300).rdm
    assert np.abs(rotation @ prediction.rdm @ rotation.conj().T - exact).max() < EXACT


def test_it_uses_a_parity_that_the_data_show():
    model = rdmcore.learn(
        recorded(molecules.molecule("H2", "sto-3g"), field) for field in fields(band=2.5)
    )
    assert model.dipole[2, 0, 2] == pytest.approx(0, abs=1e-13)
    assert model._error_model.model.couplings[0, 0, 2] == 0


def test_an_excited_start():
    system = synthetic(3)
    model = rdmcore.learn([recorded(system, field, initial=2) for field in fields(6)])
    assert np.abs(model.energies - system.energies + system.energies[2]).max() < EXACT
    assert error_of(model, system, initial=2)[0] < EXACT


@pytest.mark.parametrize("stated", [0.0, 1e-5])
def test_it_stops_at_the_noise(stated):
    system = synthetic(3)
    runs = [recorded(system, field, noise=1e-5, seed=i) for i, field in enumerate(fields(6))]
    model = rdmcore.learn(runs, noise=stated)
    error, estimate = error_of(model, system)
    assert model.n_states == 6
    assert error < 1e-4
    assert error / 3 < estimate < 30 * error


def test_the_noise_of_the_first_row_breeds_no_state():
    """It shifts every later row alike, also in the channels that a symmetry keeps at zero."""
    system = molecules.molecule("H2", "sto-3g")
    runs = [recorded(system, f, noise=1e-6, seed=i) for i, f in enumerate(fields(2, band=2.5))]
    assert rdmcore.learn(runs).n_states == 3


@pytest.mark.parametrize("decimals", [5, 8])
def test_a_rounded_field_breeds_no_state(decimals):
    system = molecules.molecule("HeH+", "sto-3g")
    runs = []
    for field in fields(4, amplitude=0.3, band=3.0):
        dipole = recorded(system, field).dipole[:, 2]
        runs.append(rdmcore.Recording(field.round(decimals), dt=DT, dipole=dipole.round(decimals)))
    assert rdmcore.learn(runs).n_states == 3


def test_max_states_bounds_the_model():
    runs = [recorded(synthetic(3), field) for field in fields()]
    with pytest.warns(rdmcore.AccuracyWarning, match="raise max_states"):
        assert rdmcore.learn(runs, max_states=3).n_states == 3


def assert_same(model, other):
    assert np.array_equal(model.energies, other.energies)
    assert np.array_equal(model.system.b_tensor, other.system.b_tensor)


def test_the_model_does_not_depend_on_the_threads():
    assert_same(rdmcore.learn(three_levels(), threads=1), rdmcore.learn(three_levels(), threads=2))


def test_a_result_gives_the_same_model_without_its_system(tmp_path):
    results = [rdmcore.tdci(synthetic(2), field, dt=DT, steps=STEPS) for field in fields()]
    assert_same(rdmcore.learn(results), three_level_model())
    # These have the dipole integrals, from which the dipole follows, and other levels.
    system = synthetic(2)
    other = rdmcore.System(3 * system.energies, system.dipole, system.b_tensor)
    model = rdmcore.learn([replace(result, system=other) for result in results])
    assert np.abs(model.energies - gaps(system)).max() < 1e-11

    for index, result in enumerate(results):
        result.save(tmp_path / f"{index}.h5")
    assert_same(rdmcore.learn(sorted(tmp_path.glob("*.h5"))), three_level_model())


def test_a_result_that_kept_only_its_dipole():
    options = {"dt": DT, "steps": STEPS, "keep": ["dipole"]}
    model = rdmcore.learn(rdmcore.tdci(synthetic(2), field, **options) for field in fields())
    assert model.system is None
    assert error_of(model, synthetic(2))[0] < EXACT


def test_a_training_set(tmp_path):
    system = rdmcore.models.hubbard(2, u=3.0).solve(spin="singlet")
    pulse = rdmcore.Sin2Pulse(1.0, 1.5, cycles=4)
    path = tmp_path / "set.h5"
    rdmcore.training_set(
        system, pulse, path=path, dt=DT, steps=STEPS, delay=2, grid={"field.omega": [1.5, 4.0]}
    )
    assert error_of(rdmcore.learn(path), system)[0] < EXACT


def test_ctrl_c_keeps_the_best_model_so_far(monkeypatch):
    spend = Fitter._spend

    def interrupting(search, trial):
        if search.best is not None and search.best.fit.model.size >= 3:
            raise KeyboardInterrupt
        spend(search, trial)

    monkeypatch.setattr(Fitter, "_spend", interrupting)
    with pytest.warns(rdmcore.AccuracyWarning, match="interrupted"):
        model = rdmcore.learn([recorded(synthetic(3), field) for field in fields()])
    with pytest.warns(rdmcore.AccuracyWarning) as caught:
        error, estimate = error_of(model, synthetic(3))
    assert 3 <= model.n_states < 6
    assert "interrupted" in str(caught[0].message)
    assert estimate > error / 3


def test_it_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    rdmcore.learn(three_levels(), progress=True)
    assert "learn" in capsys.readouterr().err


def test_probe_fields_fill_their_band_and_nothing_else():
    found = rdmcore.probe_fields(amplitude=0.3, band=2.0, dt=0.1, steps=4000, count=4, seed=3)
    peaks = [np.abs(field).max() for field in found]
    assert peaks == sorted(peaks)
    assert (peaks[0], peaks[-1]) == pytest.approx((0.06, 0.3))
    omega = 2 * np.pi * np.fft.rfftfreq(4000, 0.1)
    power = sum(np.abs(np.fft.rfft(field * np.hanning(4000))) ** 2 for field in found)
    shares = np.histogram(omega, [0, 0.5, 1, 1.5, 2.05, 40], weights=power / power.sum())[0]
    assert shares[:4].min() > 0.15
    assert shares[4] < 1e-4
    with pytest.raises(ValueError, match="does not resolve"):
        rdmcore.probe_fields(amplitude=0.3, band=20.0, dt=0.1, steps=400)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "band"), [("HeH+", 4.5), ("H2", 3.0)])
def test_the_papers_pulse(name, band):
    system = molecules.molecule(name, "6-31g")
    grid = {"dt": molecules.COARSE_DT, "steps": 400}
    probes = rdmcore.probe_fields(amplitude=0.5, band=band, **grid)
    model = rdmcore.learn([recorded(system, field, **grid) for field in probes])
    assert model.n_states == 10
    assert error_of(model, system, molecules.pulse(name), dt=molecules.DT, steps=20_000)[0] < EXACT
