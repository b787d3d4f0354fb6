"""A reduction keeps a signal that is no larger than its tolerance. The full space is the truth."""

import numpy as np
import pytest
from pyscf import gto

import rdmcore
from rdmcore import AccuracyWarning, GaussianPulse, Kick, Potential, Sin2Pulse, models
from rdmcore.base import resources
from rdmcore.fields.sampling import sample
from rdmcore.reduction import reducer
from rdmcore.reduction.response import weakest_parts
from tests.hamiltonians import WATER, soft_nucleus
from tests.molecules import mole

GRID = {"dt": 0.1, "steps": 150}
CHAIN = models.hubbard(6, u=4, potential=np.sin(np.arange(6)))
TILTED = (0.01, 0, 1)
PUMP = Sin2Pulse(0.03, 1.0, cycles=1)
TIMES = 0.1 * np.arange(150)


def runs(system, field, initial=0, **grid):
    """Return the reduced run and the full one."""
    amplitudes = system.state(initial) if np.ndim(initial) else initial
    return (
        rdmcore.tdci(system, field, initial=amplitudes, **GRID | grid),
        rdmcore.tdci(system.hamiltonian, field, initial=initial, tolerance=1e-14, **GRID | grid),
    )


def share_of_motion(system, field, initial=0):
    ours, full = runs(system, field, initial)
    return rdmcore.mae(ours, full).max() / np.abs(full.rdm - full.rdm[0]).mean(axis=(1, 2)).max()


def share_of_probe(system, field, without, initial=0):
    ours, full = runs(system, field, initial)
    background = rdmcore.tdci(system.hamiltonian, without, initial=initial, tolerance=1e-14, **GRID)
    return rdmcore.mae(ours, full).max() / rdmcore.mae(full, background).max()


def peaks_of_weak_kick(problem, **grid):
    system = problem.reduce(Kick(1e-4), **grid)
    ours, full = (rdmcore.absorption_spectrum(r).peaks() for r in runs(system, Kick(1e-4), **grid))
    np.testing.assert_allclose(ours, full, rtol=1e-3)
    return ours[0]


@pytest.mark.slow
def test_helium_keeps_its_seven_peaks():
    helium = models.grid_1d(np.linspace(-15, 15, 101), soft_nucleus(2))
    omega = peaks_of_weak_kick(helium, dt=0.1, steps=1500)
    assert len(omega) == 7
    assert all(np.abs(omega - line).min() < 1e-3 for line in (0.909, 1.091, 1.312, 1.584))


@pytest.mark.slow
def test_water_keeps_its_oxygen_edge():
    water = rdmcore.Hamiltonian.from_pyscf(gto.M(atom=WATER, basis="cc-pvdz", verbose=0), "cis")
    omega = peaks_of_weak_kick(water, dt=0.05, steps=4000)
    assert len(omega) == 25
    assert np.abs(omega - 20.79).min() < 0.01


@pytest.mark.parametrize(
    ("field", "share"),
    [
        (Kick(1e-5), 1e-3),
        (Kick(1e-8), 1e-3),
        (Sin2Pulse(1e-7, 1.0, cycles=1), 1e-2),
        (1e-6 * np.sin(TIMES), 1e-2),
        (Potential(1e-7 * np.cos(np.arange(6)), PUMP), 1e-2),
    ],
)
def test_the_error_stays_under_the_response_to_any_weak_field(field, share):
    assert share_of_motion(CHAIN.reduce(field, **GRID), field) < share


def test_a_grid_keeps_the_orbitals_of_a_response_that_hardly_occupies_them():
    system = models.grid_1d(np.linspace(-9, 9, 25), soft_nucleus(2)).reduce(Kick(1e-7), **GRID)
    assert share_of_motion(system, Kick(1e-7)) < 1e-3


def test_each_field_of_a_list_has_its_own_bound_and_record(tmp_path):
    fields = [PUMP, Kick(1e-7)]
    CHAIN.reduce(fields, **GRID).save(tmp_path / "system.h5")
    system = rdmcore.load(tmp_path / "system.h5")
    record = system.reduction
    assert share_of_motion(system, fields[1]) < 1e-3
    for index, field in enumerate(fields):
        ours, full = runs(system, field)
        assert record.index_of(ours.drive) == index
        assert record.errors[index] == pytest.approx(rdmcore.mae(ours, full).max(), rel=0.05)
        missed = np.abs(rdmcore.dipole(ours) - rdmcore.dipole(full))[:, 2].max()
        np.testing.assert_allclose(record.signal_errors[index], [0, 0, missed], 0.1, atol=1e-13)
    assert record.error == record.errors.max() <= 1e-6


@pytest.mark.parametrize(
    ("pump", "probe"),
    [
        pytest.param(PUMP, Kick(1e-6, 8.0), marks=pytest.mark.slow),
        pytest.param(Kick(0.02), Kick(1e-7, 3.0), marks=pytest.mark.slow),
        pytest.param(rdmcore.ConstantField(0.01), Kick(1e-6, 3.0), marks=pytest.mark.slow),
        (PUMP, Sin2Pulse(1e-6, 4.0, cycles=2, start=9.0)),
        pytest.param(Kick(0.02), Sin2Pulse(1e-6, 4.0, cycles=2), marks=pytest.mark.slow),
        pytest.param(
            PUMP,
            Potential(np.cos(np.arange(6)), Sin2Pulse(1e-6, 4.0, cycles=2)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_weak_probe_is_kept_beside_a_strong_pump(pump, probe):
    assert share_of_probe(CHAIN.reduce(pump + probe, **GRID), pump + probe, pump) < 1e-2


def test_a_probe_within_its_pump_is_kept_if_the_pump_is_listed_too():
    both = PUMP + Sin2Pulse(1e-6, 4.0, cycles=2)
    assert share_of_probe(CHAIN.reduce([PUMP, both], **GRID), both, PUMP) < 1e-2


def test_pulses_are_told_apart_but_not_the_lobes_of_one():
    def weakest(field):
        (part,) = weakest_parts(sample(field, 0.05, 4000, "midpoint"))
        return part

    pump = GaussianPulse(0.1, 1.0, center=50.0, width=8.0)
    for single in (pump, Sin2Pulse(0.1, 0.5, cycles=9), rdmcore.SinePulse(0.1, 0.057)):
        assert not weakest(single).others.samples.any()
    part = weakest(pump + GaussianPulse(1e-5, 3.0, center=130.0, width=3.0))
    alone = sample(pump, 0.05, 4000, "midpoint")
    steps = np.arange(4000)
    left = part.others.samples[part.others.rows(steps)] - alone.samples[alone.rows(steps)]
    assert np.abs(left).max() < 1e-6


def test_a_moving_start_keeps_a_weak_kick_and_its_own_faint_motion():
    states = CHAIN.solve(count=4, spin="singlet").ci_vectors
    moving = states[:, :2] @ [0.6, 0.8j]
    system = CHAIN.reduce(Kick(1e-6), **GRID, initial=moving)
    assert share_of_probe(system, Kick(1e-6), None, moving) < 1e-2
    faint = states[:, 0] + 1e-7 * states[:, 1:].sum(axis=1)
    assert share_of_motion(CHAIN.reduce(None, **GRID, initial=faint), None, faint) < 1e-2


@pytest.mark.filterwarnings("ignore:.*(cannot feel|never acts)")
@pytest.mark.parametrize("field", [None, Potential(np.ones(6), PUMP), Kick(1e-20)])
def test_no_response_needs_one_state(field):
    system = CHAIN.reduce(field, **GRID)
    assert system.n_states == 1
    assert system.reduction.responses[0] == np.inf


def test_a_response_near_rounding_warns_and_a_stronger_field_helps():
    with pytest.warns(AccuracyWarning, match="not small beside a response.*stronger"):
        system = CHAIN.reduce(Kick(2e-11), **GRID)
    assert system.reduction.error < 1e-11
    assert share_of_motion(CHAIN.reduce(Kick(2e-8), **GRID), Kick(2e-8)) < 1e-3


def test_a_response_that_does_not_fit_in_memory_warns_and_keeps_the_tolerance(monkeypatch):
    CHAIN.states_through(0)
    monkeypatch.setattr(resources, "memory_limit", lambda: 370_000)
    with pytest.warns(AccuracyWarning, match="not small beside a response.*memory"):
        system = CHAIN.reduce(Kick(1e-6), **GRID)
    monkeypatch.undo()
    with pytest.warns(AccuracyWarning, match="this reduced system.*not small beside a response"):
        assert rdmcore.mae(*runs(system, Kick(1e-6))).max() < 1e-6


def test_a_strong_response_keeps_its_states_and_takes_one_full_run(monkeypatch):
    calls, trajectory = [], reducer.ci_trajectory
    monkeypatch.setattr(reducer, "ci_trajectory", lambda *a: calls.append(a) or trajectory(*a))
    assert CHAIN.reduce(PUMP, dt=0.1, steps=100).n_states == 21  # As with the tolerance alone.
    assert len(calls) == 1


@pytest.mark.parametrize("tolerance", [1.0, 1e300])
def test_a_huge_tolerance_leaves_the_response_as_the_bound(tolerance):
    assert share_of_motion(CHAIN.reduce(PUMP, **GRID, tolerance=tolerance), PUMP) < 1e-2
    assert CHAIN.reduce(None, **GRID, tolerance=tolerance).n_states == 1


@pytest.mark.parametrize(
    "field", [Sin2Pulse(2e-4, 0.8, 2, polarization=TILTED), Kick(1e-4, 0.0, polarization=TILTED)]
)
def test_the_weak_axis_of_a_tilted_field_keeps_its_response(field):
    lithium_hydride = rdmcore.Hamiltonian.from_pyscf(mole("LiH", "sto-3g"))
    grid = {"dt": 0.1, "steps": 160}
    ours = rdmcore.dipole(rdmcore.tdci(lithium_hydride.reduce(field, **grid), field, **grid))[:, 0]
    full = rdmcore.dipole(rdmcore.tdci(lithium_hydride.solve(), field, **grid))[:, 0]
    assert np.abs(ours - full).max() < 0.03 * np.ptp(full)


def test_an_older_reduction_warns_if_its_error_is_not_small_beside_its_field():
    chain = rdmcore.models.hubbard(4, u=4.0)
    grid = {"dt": 0.1, "steps": 20}
    tree = chain.reduce(Kick(1e-4), **grid).to_tree()
    for name in ("errors", "signal_errors", "responses"):
        del tree["reduction"][name]
    assert rdmcore.tdci(rdmcore.System.from_tree(tree), Kick(1e-4), **grid).warnings == ()
    tree["reduction"]["error"] = 9e-7
    with pytest.warns(rdmcore.AccuracyWarning, match="call reduce again"):
        rdmcore.tdci(rdmcore.System.from_tree(tree), Kick(1e-4), **grid)
