"""Each mistake in the data gets an error that names it."""

import numpy as np
import pytest

import rdmcore
from rdmcore import Recording
from tests import molecules
from tests.learning.recordings import DT, STEPS, error_of, fields, recorded, three_levels
from tests.synthetic import random_unitary, random_vector, synthetic

SYSTEMS = {"complex": lambda: synthetic(3), "H2": lambda: molecules.molecule("H2", "sto-3g")}
PULSES = [rdmcore.Sin2Pulse(0.2, omega, cycles=3).delayed(0.5) for omega in (1.0, 1.5, 2.5)]


def changed(run, field=None, **arrays):
    arrays = {"dipole": run.dipole, "rdm": run.rdm} | arrays
    return Recording(run.drive if field is None else field, dt=DT, **arrays)


def samples_of(pulse):
    return pulse(DT * np.arange(STEPS))[:, 2]


def with_nan(values):
    values = np.array(values)
    values[7] = np.nan
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: {"field": np.ones(STEPS + 1)}, r"differ in length.*give field\[:-1\]"),
        (lambda run: {"field": np.ones(STEPS - 5)}, "differ in length"),
        (lambda run: {"rdm": run.rdm[1:]}, "the same length"),
        (lambda run: {"field": with_nan(np.ones(STEPS))}, "finite"),
        (lambda run: {"dipole": with_nan(run.dipole)}, "dipole.*finite"),
        (lambda run: {"rdm": with_nan(run.rdm)}, "rdm.*finite"),
        (lambda run: {"dipole": run.dipole.T}, "dipole must have shape"),
    ],
)
def test_arrays_that_do_not_fit(change, message):
    run = three_levels()[0]
    with pytest.raises(ValueError, match=message):
        changed(run, **change(run))


def rotated(run):
    rotation = random_unitary(np.random.default_rng(0), 2)
    return changed(run, rdm=rotation @ run.rdm @ rotation.conj().T)


@pytest.mark.parametrize(
    ("third", "message"),
    [
        (lambda run: recorded(synthetic(2), run.drive, initial=1), "in their start"),
        (lambda run: changed(run, dipole=run.dipole + 0.1), "differ in their start"),
        (rotated, "in their orbitals"),
        (lambda run: recorded(synthetic(3), run.drive), "differ in their orbitals"),
        (lambda run: changed(run, field=np.zeros(STEPS)), "recording 2 is zero throughout"),
        (lambda run: changed(run, rdm=0.7 * run.rdm), "whole number of electrons"),
        (lambda run: changed(run, rdm=np.triu(run.rdm)), "must be Hermitian"),
    ],
)
def test_a_recording_that_differs_from_the_others(third, message):
    *others, last = three_levels()
    with pytest.raises(ValueError, match=message):
        rdmcore.learn([*others, third(last)])


def test_an_orbital_with_the_other_sign():
    runs = [recorded(SYSTEMS["H2"](), field) for field in fields(band=2.5)]
    runs[1] = changed(runs[1], rdm=runs[1].rdm * np.outer([1, -1], [1, -1]))
    with pytest.raises(ValueError, match="differ in their orbitals"):
        rdmcore.learn(runs)


@pytest.mark.parametrize("applied", [PULSES, fields()], ids=["pulses", "noise"])
@pytest.mark.parametrize("share", [1.0, 0.01])
def test_a_start_that_is_not_stationary(applied, share):
    start = np.eye(3)[0] + share * random_vector(np.random.default_rng(0), 3)
    start /= np.linalg.norm(start)
    with pytest.raises(ValueError, match="not stationary"):
        rdmcore.learn([recorded(synthetic(2), field, initial=start) for field in applied])


@pytest.mark.parametrize("has_rdm", [True, False])
@pytest.mark.parametrize("share", [1e-4, 2e-3])
def test_a_real_superposition_which_starts_at_a_turning_point(share, has_rdm):
    system = molecules.molecule("HeH+", "sto-3g").select(spin=0)
    start = np.array([np.sqrt(1 - share**2), share, 0])
    runs = [recorded(system, field, initial=start, has_rdm=has_rdm) for field in fields()]
    with pytest.raises(ValueError, match=r"not stationary.*superposition"):
        rdmcore.learn(runs, max_states=5)


def test_starts_that_are_converged_as_far_as_programs_do_are_accepted():
    system = synthetic(2)
    random = np.random.default_rng(0)
    starts = [np.eye(3)[0] + 3e-7 * random_vector(random, 3) for _ in PULSES]
    runs = [
        recorded(system, pulse.delayed(1.0), initial=start / np.linalg.norm(start))
        for pulse, start in zip(PULSES, starts, strict=True)
    ]
    assert error_of(rdmcore.learn(runs, max_states=4), system)[0] < 1e-5


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("applied", [PULSES, fields(), [rdmcore.Kick(1e-3)]], ids=len)
def test_a_dipole_of_the_opposite_sign(name, applied):
    runs = [recorded(SYSTEMS[name](), field) for field in applied]
    with pytest.raises(ValueError, match="opposite sign"):
        rdmcore.learn([changed(run, dipole=-run.dipole) for run in runs])


def test_one_dipole_of_the_opposite_sign():
    runs = [recorded(SYSTEMS["H2"](), pulse, has_rdm=False) for pulse in PULSES]
    runs[1] = changed(runs[1], dipole=-runs[1].dipole)
    with pytest.raises(ValueError, match="recording 1 has the opposite sign"):
        rdmcore.learn(runs)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("has_rdm", [True, False])
@pytest.mark.parametrize("applied", [[*map(samples_of, PULSES)], fields()], ids=["pulses", "noise"])
@pytest.mark.parametrize(("shift", "word"), [(1, "late"), (-1, "early")])
def test_a_field_that_is_one_step_out_of_line(name, has_rdm, applied, shift, word):
    runs = []
    for field in applied:
        moved = np.pad(field, 1)[1 - shift :][:STEPS]
        runs.append(changed(recorded(SYSTEMS[name](), field, has_rdm=has_rdm), field=moved))
    with pytest.raises(ValueError, match=f"one step too {word}"):
        rdmcore.learn(runs)


def test_one_field_that_is_out_of_line():
    runs = [recorded(SYSTEMS["H2"](), pulse) for pulse in PULSES]
    runs[2] = changed(runs[2], field=PULSES[2].delayed(-DT))
    with pytest.raises(ValueError, match=r"recording 2 .* one step too early"):
        rdmcore.learn(runs)


@pytest.mark.parametrize("shift", [1, -1])
def test_one_probe_field_that_is_out_of_line_without_q(shift):
    system = molecules.molecule("HeH+", "sto-3g").select(spin=0)
    applied = fields(band=2.5)
    runs = [recorded(system, field, has_rdm=False) for field in applied]
    runs[2] = changed(runs[2], field=np.pad(applied[2], 1)[1 - shift :][:STEPS])
    with pytest.raises(ValueError, match=r"recording 2 .* one step too"):
        rdmcore.learn(runs, max_states=5)


def test_a_continuous_field_that_is_given_as_steps():
    system = SYSTEMS["H2"]()
    runs = [recorded(system, pulse, sampling="magnus4") for pulse in PULSES]
    given = [changed(run, field=samples_of(p)) for run, p in zip(runs, PULSES, strict=True)]
    with pytest.raises(ValueError, match=r'half a step too late.*"magnus4"'):
        rdmcore.learn(given)
    assert error_of(rdmcore.learn(runs), system, PULSES[0], sampling="magnus4")[0] < 1e-9


def test_a_kick_that_came_in_the_middle_of_a_step_is_moved_with_a_warning():
    system = molecules.molecule("HeH+", "sto-3g").select(spin=0)
    late = recorded(system, rdmcore.Kick(1e-3, time=DT / 2), has_rdm=False)
    with pytest.warns(rdmcore.AccuracyWarning, match="half a step too early"):
        model = rdmcore.learn(changed(late, field=rdmcore.Kick(1e-3)))
    assert np.abs(model.energies - system.energies + system.energies[0]).max() < 1e-8


def test_a_kick_that_is_given_as_the_field_of_one_step():
    system = molecules.molecule("HeH+", "sto-3g").select(spin=0)
    kicked = recorded(system, rdmcore.Kick(1e-3), has_rdm=False)
    with pytest.warns(rdmcore.AccuracyWarning, match=r"half a step too late.*rdmcore\.Kick"):
        model = rdmcore.learn(changed(kicked, field=1e-3 / DT * (np.arange(STEPS) == 0)))
    assert np.abs(np.abs(model.dipole[2, 0]) - np.abs(system.dipole[2, 0])).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("shift", [1, -1])
def test_a_misaligned_pulse_whose_first_steps_are_lost_in_noise(shift):
    runs = []
    for seed, pulse in enumerate(PULSES):
        run = recorded(synthetic(3), pulse, has_rdm=False, noise=1e-5, seed=seed)
        runs.append(changed(run, field=pulse.delayed(shift * DT)))
    with pytest.raises(ValueError, match="one step too"):
        rdmcore.learn(runs)


def test_a_field_that_moves_nothing():
    across = rdmcore.Recording(np.ones(50), dt=DT, dipole=np.full(51, 0.3))
    with pytest.raises(ValueError, match="nothing responds"):
        rdmcore.learn(across)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"recordings": []}, ValueError, "at least one run"),
        ({"recordings": [np.ones(5)]}, TypeError, "must each be an rdmcore.Recording"),
        ({"noise": -1.0}, ValueError, "noise"),
        ({"max_states": 1}, ValueError, "max_states"),
        ({"max_states": 10**6}, ValueError, "at most 64"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        rdmcore.learn(**{"recordings": three_levels()} | arguments)


def test_a_result_that_skipped_steps():
    with pytest.raises(ValueError, match="every=1"):
        rdmcore.learn(rdmcore.tdci(synthetic(2), PULSES[0], dt=DT, steps=STEPS, every=2))


def test_an_absorbed_run():
    field = PULSES[0] + rdmcore.Absorber([0.1, 0.0])
    run = rdmcore.tdci(rdmcore.models.hubbard(2, u=2.0), field, dt=DT, steps=20)
    with pytest.raises(ValueError, match="Absorber"):
        rdmcore.learn(run)
