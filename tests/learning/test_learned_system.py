"""A learned model's `system` is a real one, and its errors are honest."""

import re

import numpy as np
import pytest

import rdmcore
from rdmcore import AccuracyWarning
from rdmcore.functionals import HartreeFock
from tests import molecules
from tests.learning.recordings import DT, UNSEEN, error_of, fields, recorded, three_level_model
from tests.synthetic import random_hermitian, synthetic

GRID = {"dt": DT, "steps": 300}
CHAIN = rdmcore.models.hubbard(3, u=3.0, potential=[0.4, 0.0, -0.2], electrons=2).solve()
STRONG = rdmcore.Sin2Pulse(0.8, 3.5, cycles=10)


@pytest.fixture(scope="module")
def weakly_probed():
    """Weak, slow and noisy recordings, which hardly reach the upper states."""
    weak = fields(amplitude=0.02, band=1.8)
    return rdmcore.learn([recorded(CHAIN, f, noise=1e-6, seed=i) for i, f in enumerate(weak)])


def test_the_papers_map_runs_on_it():
    system = three_level_model().system
    run = rdmcore.propagate(system, UNSEEN, **GRID)
    assert system.origin == "learned"
    assert rdmcore.mae(run, rdmcore.tdci(synthetic(2), UNSEEN, **GRID)).max() < 1e-8


def test_its_kernel_curve_and_spectrum_are_the_true_ones():
    def derived(system):
        kernel = rdmcore.memory_kernel(system, UNSEEN, dt=DT, step=60, delay=8, stride=4)
        curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=2.0)
        kicked = rdmcore.tdci(system, rdmcore.Kick(1e-3), dt=DT, steps=1000)
        return kernel.matrix, curve.errors, rdmcore.absorption_spectrum(kicked).intensity

    pairs = zip(derived(three_level_model().system), derived(synthetic(2)), strict=True)
    for learned, true in pairs:
        assert np.abs(learned - true).max() < 1e-6 * np.abs(true).max()


def test_noisy_data_give_a_physical_b(weakly_probed):
    system = weakly_probed.system
    b = system.b_tensor
    assert np.abs(np.einsum("klbb->kl", b) - 2 * np.eye(len(b))).max() < 1e-13
    assert np.abs(b - b.transpose(1, 0, 3, 2).conj()).max() < 1e-13
    pulse = rdmcore.Sin2Pulse(0.01, 1.2, cycles=3)
    run, prediction = rdmcore.tdci(system, pulse, **GRID), weakly_probed.predict(pulse, **GRID)
    assert np.abs(run.rdm - prediction.rdm).max() < 1e-12
    assert np.abs(rdmcore.dipole(run) - prediction.dipole)[:, 2].max() < 1e-12


def test_a_pulse_beyond_the_data_warns_and_the_advice_works(weakly_probed):
    with pytest.warns(AccuracyWarning, match="probe_fields") as caught:
        error, estimate = error_of(weakly_probed, CHAIN, STRONG)
    assert estimate > error / 3 > 1e-3
    said = re.search(r"amplitude=(\S+), band=(\S+),", str(caught[0].message))
    advised = fields(6, amplitude=float(said[1]), band=float(said[2]))
    runs = [recorded(CHAIN, field, noise=1e-6, seed=i) for i, field in enumerate(advised)]
    assert error_of(rdmcore.learn(runs), CHAIN, STRONG)[0] < 1e-4


def test_the_tolerance_decides_the_warning(weakly_probed):
    pulse = rdmcore.Sin2Pulse(0.01, 1.2, cycles=3)
    error, estimate = error_of(weakly_probed, CHAIN, pulse, tolerance=1e-4)
    assert error / 3 < estimate < 1e-4
    with pytest.warns(AccuracyWarning, match="above the tolerance, 1e-09"):
        assert weakly_probed.predict(pulse, **GRID, tolerance=1e-9).warnings


@pytest.mark.parametrize(
    "call",
    [
        lambda system: rdmcore.tdci(system, STRONG, **GRID),
        lambda system: rdmcore.propagate(system, STRONG, **GRID, delay=30, stride=2, tolerance=1.0),
        lambda system: rdmcore.memory_kernel(system, STRONG, dt=DT, step=200, delay=30, stride=2),
    ],
)
def test_the_system_gives_the_same_warning(weakly_probed, call):
    with pytest.warns(AccuracyWarning) as caught:
        call(weakly_probed.system)
    assert any("the learned model's estimated MAE" in str(each.message) for each in caught)


def test_the_system_warns_of_starts_and_priors_that_the_data_never_saw(weakly_probed):
    system = weakly_probed.system
    with pytest.warns(AccuracyWarning, match="learned from runs that start in its state 0"):
        rdmcore.tdci(system, UNSEEN, **GRID, initial=1)
    with pytest.warns(AccuracyWarning, match="dropped or reordered its states"):
        rdmcore.tdci(system.select([0, *range(system.n_states - 1, 0, -1)]), UNSEEN, **GRID)
    even = np.full(system.n_states, 1 / system.n_states)
    with pytest.warns(AccuracyWarning, match="under this prior"):
        rdmcore.memory_curve(system, even, noise=1e-5, horizon=1.0, memories=[1.0])


def test_what_one_kick_cannot_show_is_not_claimed():
    """After a kick the populations are constant, so the Q of each single state stays unknown."""
    dimer = rdmcore.models.hubbard(2, u=3.0).solve()
    model = rdmcore.learn(recorded(dimer, rdmcore.Kick(0.5)))
    assert error_of(model, dimer, rdmcore.Kick(0.5))[0] < 1e-11
    with pytest.warns(AccuracyWarning, match="estimated MAE"):
        error, estimate = error_of(model, dimer, rdmcore.Sin2Pulse(1.0, 4.0, cycles=5))
    assert 3 * estimate > error > 1e-2


def test_a_parity_that_a_weak_kick_cannot_refute_is_not_relied_on():
    polar = molecules.molecule("HeH+", "sto-3g").select(spin=0)
    dipole = recorded(polar, rdmcore.Kick(1e-4), steps=400).dipole[:, 2].round(6)
    model = rdmcore.learn(rdmcore.Recording(rdmcore.Kick(1e-4), dt=DT, dipole=dipole))
    resonant = rdmcore.Sin2Pulse(0.01, model.energies[1], cycles=4)
    error, estimate = error_of(model, polar, resonant, tolerance=1.0)
    assert model.n_states == 3
    assert 3 * estimate > error > 1e-3


def test_a_line_that_a_short_recording_cannot_resolve_is_allowed_for():
    """In 6 a.u., four lines imitate the fifth to within the errors of 3e-11."""
    energies = np.array([0, 0.19, 0.53, 1.18, 1.77, 2.75])
    dipole = np.zeros((3, 6, 6))
    dipole[2, 0, 1:] = dipole[2, 1:, 0] = [0.44, 0.015, 0.3, 0.03, 0.03]
    one_electron = np.einsum("kb,lc->klbc", np.eye(6), np.eye(6))
    system = rdmcore.System(energies, dipole, one_electron)
    kicked = recorded(system, rdmcore.Kick(1e-4), dt=0.05, steps=120, has_rdm=False, noise=3e-11)
    model = rdmcore.learn(rdmcore.Recording(kicked.drive, dt=0.05, dipole=kicked.dipole[:, 2]))
    error, estimate = error_of(model, system, rdmcore.Sin2Pulse(1e-4, 0.53, cycles=3), tolerance=1)
    assert model.n_states < 6
    assert 3 * estimate > error > 1e-7


def test_weak_noisy_recordings_give_only_true_levels(weakly_probed):
    true = CHAIN.energies - CHAIN.energies[0]
    assert np.abs(weakly_probed.energies - true[np.abs(CHAIN.dipole[2, 0]) > 1e-6]).max() < 1e-3


@pytest.mark.parametrize(
    "field",
    [
        rdmcore.Sin2Pulse(0.3, 1.7, cycles=4, polarization=(1, 0, 0)),
        rdmcore.Potential(random_hermitian(np.random.default_rng(0), 2), UNSEEN),
    ],
)
def test_a_kind_of_field_that_no_recording_had_warns(field):
    with pytest.warns(AccuracyWarning, match="no recording has a field in this direction"):
        error, _ = error_of(three_level_model(), synthetic(2), field)
    assert error < 1e-9  # Here the three states are all that there are, which no data can prove.


def test_strong_tdhf_is_named():
    system = molecules.molecule("HeH+", "sto-3g")
    pulses = [rdmcore.Sin2Pulse(0.3, omega, cycles=3) for omega in (0.9, 1.2)]
    runs = [rdmcore.propagate_functional(system, pulse, HartreeFock(), **GRID) for pulse in pulses]
    with pytest.warns(AccuracyWarning, match="no linear quantum system .* as under TDHF"):
        model = rdmcore.learn(runs, max_states=5)
    with pytest.warns(AccuracyWarning) as caught:
        model.predict(pulses[0], **GRID)
    assert "TDHF" in str(caught[0].message)


def test_models_predictions_and_systems_survive_a_file(weakly_probed, tmp_path):
    def reloaded(item):
        item.save(tmp_path / "item.h5")
        return rdmcore.load(tmp_path / "item.h5")

    model = reloaded(weakly_probed)
    assert str(model) == str(weakly_probed)
    with pytest.warns(AccuracyWarning):
        before, after = (each.predict(STRONG, **GRID, every=7) for each in (weakly_probed, model))
    after = reloaded(after)
    assert np.array_equal(before.rdm, after.rdm)
    assert np.array_equal(before.field, after.field)
    assert (before.error_estimate, before.warnings) == (after.error_estimate, after.warnings)
    with pytest.warns(AccuracyWarning, match=re.escape(before.warnings[0])):
        run = rdmcore.tdci(reloaded(model.system), STRONG, **GRID)
    assert reloaded(run).system.origin == "learned"


def test_a_system_knows_only_the_axes_that_were_recorded():
    runs = []
    for field in fields():
        run = recorded(synthetic(2), np.outer(field, [1, 0, 0]))
        dipole = run.dipole * [1, np.nan, np.nan]
        runs.append(rdmcore.Recording(run.drive, dt=DT, dipole=dipole, rdm=run.rdm))
    system = rdmcore.learn(runs).system
    along_x = rdmcore.Sin2Pulse(0.3, 1.7, cycles=4, polarization=(1, 0, 0))
    found, exact = (rdmcore.tdci(each, along_x, **GRID) for each in (system, synthetic(2)))
    assert np.abs(rdmcore.dipole(found) - rdmcore.dipole(exact))[:, 0].max() < 1e-9
    assert np.isnan(rdmcore.dipole(found)[:, 1:]).all()
    with pytest.raises(ValueError, match="along"):
        rdmcore.tdci(system, UNSEEN, **GRID)


def test_the_plots_show_the_data():
    model = three_level_model()
    fitted, dots = rdmcore.plot.fit(model, 1).lines
    assert np.allclose(fitted.get_ydata(), dots.get_ydata())
    assert len(rdmcore.plot.misfit(model).lines) == 3
    prediction = model.predict(UNSEEN, **GRID)
    lines = rdmcore.plot.prediction(prediction).lines
    assert np.array_equal(lines[2].get_ydata(), prediction.dipole[:, 2])
