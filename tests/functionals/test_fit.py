"""`functionals.fit`, against the exact dynamics under fields that it has not seen."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rdmcore
from rdmcore import AccuracyWarning, Kick, Potential, Sin2Pulse, models, propagate_functional, tdci
from rdmcore.functionals import HartreeFock, NotApplicableError, fit, fitting
from rdmcore.functionals.fitted import traceless_coordinates
from rdmcore.functionals.training_data import TrainingRuns
from rdmcore.functionals.trial_runs import trial_changes
from tests.molecules import molecule
from tests.synthetic import random_hermitian, random_unitary

DIMER = models.hubbard(2, u=1.0, potential=[-0.2, 0.2]).solve()
GRID = {"dt": 0.1, "steps": 100}
EXACT = {"sampling": "magnus4", **GRID}
LAGS = [0.0, 0.4, 0.8, 1.2]
OMEGAS = [1.6, 2.0, 2.4, 2.8]
UNSEEN = Sin2Pulse(0.15, 2.2, cycles=2)
PULSE = Sin2Pulse(0.2, 2.0, cycles=2)


def runs(system=DIMER, **options):
    return [tdci(system, replace(PULSE, omega=omega), **EXACT | options) for omega in OMEGAS]


@cache
def fitted():
    return fit(runs(), lags=LAGS)


def error(functional, field=UNSEEN, system=DIMER):
    run = propagate_functional(system, field, functional, **GRID)
    return rdmcore.mae(run, tdci(system, field, **EXACT)).max()


def test_memory_predicts_an_unseen_pulse():
    with_memory = error(fitted())
    assert with_memory < error(HartreeFock()) / 20
    assert with_memory < error(fit(runs(), lags=[0])) / 2
    assert 0.1 < fitted().held_out_error / with_memory < 10


def test_it_rests_in_the_exact_ground_state():
    run = propagate_functional(DIMER.hamiltonian, None, fitted(), **GRID)
    np.testing.assert_allclose(run.rdm, tdci(DIMER, None, **GRID).rdm, atol=1e-12)


def test_without_repulsion_there_is_nothing_to_add():
    free = models.hubbard(2, u=0.0, potential=[-0.2, 0.2]).solve()
    functional = fit(runs(free, keep_state=True), lags=LAGS)
    assert np.abs(functional.weights).max() < 1e-8
    assert error(functional, system=free) < 1e-5


def written(path, **options):
    grid = {"field.omega": OMEGAS}
    return rdmcore.training_set(DIMER, PULSE, path=path, grid=grid, **EXACT | options)


def saved(folder):
    for index, run in enumerate(runs()):
        run.save(folder / f"{index}.h5")
    return folder.glob("*.h5")


def arrays_of_runs(**sampling):
    pulses = [replace(PULSE, omega=omega) for omega in OMEGAS]
    dt = 0.02 if sampling else 0.1
    return [
        rdmcore.Trajectory.from_rdm(DIMER, run.rdm, dt=dt, field=pulse, **sampling)
        for run, pulse in zip(runs(dt=dt, steps=round(10 / dt), **sampling), pulses, strict=True)
    ]


FORMS = {
    "states": lambda _: runs(keep_state=True),
    "Hamiltonian": lambda _: runs(DIMER.hamiltonian),
    "every": lambda _: runs(dt=0.02, steps=500, every=10),
    "left sampling": lambda _: runs(dt=0.02, steps=500, sampling="left"),
    "arrays": lambda _: (
        rdmcore.Trajectory.from_rdm(DIMER, run.rdm, dt=0.1, field=run.drive) for run in runs()
    ),
    "arrays and pulses": lambda _: arrays_of_runs(),
    "arrays of left sampling": lambda _: arrays_of_runs(sampling="left"),
    "files": saved,
    "set": lambda folder: written(folder / "set.h5", lags=LAGS, every=4, targets="two_body"),
    "set of Q": lambda folder: [written(folder / "set.h5", delay=0, targets="rdm")],
    "set with gaps": lambda folder: str(
        written(folder / "set.h5", delay=2, stride=2, every=3).path
    ),
}


def prediction(training):
    functional = fit(training, lags=LAGS, ridge=1e-6)
    return propagate_functional(DIMER, UNSEEN, functional, **GRID).rdm


@cache
def prediction_from_results():
    return prediction(runs())


def error_of_the_fit():
    return np.abs(prediction_from_results() - tdci(DIMER, UNSEEN, **EXACT).rdm).max()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_same_runs_gives_the_same_functional(tmp_path, form):
    difference = prediction(FORMS[form](tmp_path)) - prediction_from_results()
    assert np.abs(difference).max() < error_of_the_fit() / 3


def complex_system(rotation):
    """Three orbitals with complex integrals and no symmetry, in any basis."""
    rng = np.random.default_rng(0)
    one_body = np.diag([-1.0, 0.0, 0.8]) + 0.1 * random_hermitian(rng, 3)
    dipole, pair = random_hermitian(rng, 3), 0.3 * random_hermitian(rng, 3)
    one_body, dipole, pair = (rotation.conj().T @ x @ rotation for x in (one_body, dipole, pair))
    two_body = np.einsum("pq,rs->pqrs", pair, pair)
    return rdmcore.System.from_integrals(one_body, two_body, dipole=dipole, electrons=2)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_the_fit_does_not_depend_on_the_orbitals(seed):
    rotation = random_unitary(np.random.default_rng(seed), 3)
    rates = []
    for basis in (np.eye(3), rotation):
        system = complex_system(basis)
        functional = fit(runs(system, steps=60), lags=[0, 0.33], ridge=1e-4)
        changes = 0.1 * np.array([random_hermitian(np.random.default_rng(1), 3)] * 2)
        states = functional.start + basis.conj().T @ changes @ basis
        past = rdmcore.functionals.Past(1.0, np.array([[0, 0, 0.1], [0, 0, -0.2]]), states, None)
        rates.append(basis @ functional.rate(past) @ basis.conj().T)
    np.testing.assert_allclose(*rates, atol=1e-8)


@pytest.mark.filterwarnings("ignore:the occupations leave")
@pytest.mark.parametrize("lags", [[0.37, 0.0, 0.9], [0.0], [0.25]])
def test_the_trial_of_a_ridge_is_what_propagate_functional_gives(lags):
    system = complex_system(np.eye(3))
    site = Potential(random_hermitian(np.random.default_rng(2), 3), 0.05)
    field = PULSE + site + Kick(0.05) + Kick(-0.1, time=2.34)
    exact = tdci(system, field, dt=0.05, steps=80, sampling="magnus4")
    functional = fit(exact, lags=lags, ridge=1e-3)
    (run,) = TrainingRuns(exact).exact_runs()
    weights = np.array([0 * functional.weights, functional.weights])
    changes = trial_changes(run, np.array(lags), weights, 0.05, run.times, lambda _: None)
    rdm = run.start + traceless_coordinates(3).matrices(changes[:, 1])
    expected = propagate_functional(system, field, functional, dt=0.05, steps=80).rdm
    assert np.abs(expected - run.start).max() > 0.1
    np.testing.assert_allclose(rdm, expected, atol=2e-5)


def test_the_held_out_error_is_that_of_a_fit_to_the_other_runs():
    training = sorted(
        runs(), key=lambda run: np.linalg.norm(run.rdm - run.rdm[0], axis=(1, 2)).max()
    )
    held_out = training.pop(1)
    others = fit(training, lags=LAGS, ridge=fitted().ridge)
    run = propagate_functional(DIMER, held_out.drive, others, **GRID)
    assert fitted().held_out_error == pytest.approx(rdmcore.mae(run, held_out).max(), rel=0.3)


def test_a_ridge_whose_fit_blows_up_later_is_passed_over(monkeypatch):
    stable = [ridge > fitted().ridge for ridge in fitting._RIDGES]
    monkeypatch.setattr(fitting._RidgeChoice, "endures", lambda *_: stable)
    assert fit(runs(), lags=LAGS).ridge > fitted().ridge


def test_it_is_saved_loaded_and_pickled_whole(tmp_path):
    functional = replace(fitted(), warnings=("a text of the fit",))
    functional.save(tmp_path / "functional.h5")
    for copy in (rdmcore.load(tmp_path / "functional.h5"), pickle.loads(pickle.dumps(functional))):
        assert copy.summary() == functional.summary()
        assert (copy.lags, copy.field_range) == (functional.lags, functional.field_range)
        with pytest.warns(AccuracyWarning, match="a text of the fit"):
            assert error(copy) == pytest.approx(error(fitted()), rel=1e-9)


def test_a_file_whose_arrays_do_not_match_is_refused(tmp_path):
    replace(fitted(), lags=(0.0,)).save(tmp_path / "functional.h5")
    with pytest.raises(rdmcore.FileFormatError, match="not those of its lags"):
        rdmcore.load(tmp_path / "functional.h5")


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (models.hubbard(4, u=1.0), "4 orbitals in place of 2"),
        (models.hubbard(2, u=1.01, potential=[-0.2, 0.2]), "other integrals"),
        (models.hubbard(2, u=1.0, potential=[-0.2, 0.2], hopping=-1), "other integrals"),
        (models.hubbard(2, u=1.0, potential=[-0.2, 0.2], electrons=1), "electrons of each spin"),
    ],
)
def test_it_refuses_another_system(other, reason):
    with pytest.raises(NotApplicableError, match=f"{reason}.*functional.hamiltonian"):
        propagate_functional(other, UNSEEN, fitted(), **GRID)
    assert propagate_functional(fitted().hamiltonian, UNSEEN, fitted(), dt=0.1, steps=30).complete


def test_an_orbital_whose_sign_only_the_dipole_shows_may_change_it():
    """In its even and odd orbitals, a symmetric dimer has the integrals of minimal H₂."""

    def dimer(sign):
        orbitals = np.array([[1, sign], [1, -sign]]) / np.sqrt(2)
        two_body = np.einsum("ip,iq,ir,is->pqrs", *[orbitals] * 4)
        dipole = orbitals.T @ np.diag([0.5, -0.5]) @ orbitals
        return rdmcore.System.from_integrals(np.diag([-1, 1]), two_body, dipole=dipole, electrons=2)

    def trained(*systems):
        return fit([run for system in systems for run in runs(system)], lags=LAGS, ridge=1e-6)

    plus, minus = dimer(1), dimer(-1)
    expected = error(trained(plus), replace(UNSEEN, amplitude=-UNSEEN.amplitude), plus)
    assert expected < 0.002
    assert error(trained(plus), system=minus) == pytest.approx(expected, rel=1e-6)
    assert error(trained(plus, minus), system=plus) < 0.002


def test_a_potential_is_known_by_its_operator():
    assert error(fitted(), Potential([-0.5, 0.5], UNSEEN)) == pytest.approx(error(fitted()), 1e-6)
    hopping = [[0, 1], [1, 0]]
    with pytest.raises(NotApplicableError, match="no run with this field's polarization or Pot"):
        error(fitted(), Potential(hopping, UNSEEN))
    more = [tdci(DIMER, Potential(hopping, replace(PULSE, omega=w)), **EXACT) for w in OMEGAS]
    assert error(fit(runs() + more, lags=LAGS, ridge=1e-6), Potential(hopping, UNSEEN)) < 1e-3


@pytest.mark.filterwarnings("ignore:the occupations leave")
@pytest.mark.parametrize(
    ("field", "similar", "message"),
    [
        (Kick(0.02), [Kick(0.01), Kick(0.03)], "fitted to no kick"),
        (Sin2Pulse(0.4, 2.2, 2), [Sin2Pulse(0.4, 2.1, 2)], "field is 1.99 times the strongest"),
        (Sin2Pulse(0.2, 6.0, 4), [Sin2Pulse(0.2, 5.8, 4)], "has frequencies from 5.* to 6"),
        (Sin2Pulse(0.1, 0.3, 0.5), [Sin2Pulse(0.1, 0.33, 0.5)], "has frequencies from 0"),
    ],
)
def test_a_field_beyond_the_training_warns_until_such_runs_are_added(field, similar, message):
    with pytest.warns(AccuracyWarning, match=f"{message}.*add such runs"):
        before = error(fitted(), field)
    more = [tdci(DIMER, each, **EXACT) for each in similar]
    assert error(fit(runs() + more, lags=LAGS, ridge=1e-7), field) < before


def test_kicks_alone_train_a_functional_for_kicks():
    functional = fit([tdci(DIMER, Kick(size), **GRID) for size in (0.01, -0.02, 0.03)], lags=LAGS)
    assert error(functional, Kick(0.02)) < 1e-4
    with pytest.warns(AccuracyWarning, match="kicks alone"):
        propagate_functional(DIMER, 0.001, functional, dt=0.1, steps=1)


@pytest.mark.parametrize(
    ("amplitude", "lag", "message"), [(0.5, 3.0, "blew up"), (2.0, 0.0, "misses held-out runs")]
)
def test_a_poor_fit_warns_and_more_lags_mend_it(amplitude, lag, message):
    system = models.hubbard(2, u=4.0).solve()
    pulses = [Sin2Pulse(amplitude, omega, cycles=2) for omega in (3.0, 4.0, 5.0, 6.0)]
    training = [tdci(system, pulse, **EXACT) for pulse in pulses]
    with pytest.warns(AccuracyWarning, match=f"{message}.*more lags"):
        poor = fit(training, lags=[lag])
    assert message in poor.summary()["warnings"]
    assert not fit(training, lags=[0, 0.3, 0.6, 3.0]).warnings


def test_rare_samples_of_q_warn_unless_none_is_interpolated():
    with pytest.warns(AccuracyWarning, match="too rarely.*keep_state=True"):
        fit(runs(every=10), lags=[0, 1], ridge=1e-6)
    assert not fit(runs(every=10, keep_state=True), lags=[0, 1], ridge=1e-6).warnings


def test_a_run_without_a_field_changes_nothing_however_it_rounds():
    still = tdci(DIMER, None, **GRID)
    drifting = replace(still, rdm=still.rdm + 1e-8 * still.times[:, None, None] * np.diag([1, -1]))
    weights = fit([drifting, *runs()], lags=LAGS, ridge=fitted().ridge).weights
    np.testing.assert_allclose(weights, fitted().weights, atol=1e-5)


def test_the_warnings_of_the_runs_are_kept():
    first, *others = runs()
    with pytest.warns(AccuracyWarning, match="of a run"):
        functional = fit([replace(first, warnings=("of a run",)), *others], lags=[0], ridge=1e-6)
    assert functional.warnings == ("of a run",)


BARE = rdmcore.System(DIMER.energies, DIMER.dipole, DIMER.b_tensor)
MOVING = np.array([1, 0, 0, 1j]) / np.sqrt(2)
BAD = {
    "must be results of tdci.*got ndarray": lambda: {"training": runs()[0].rdm},
    "got NoneType": lambda: {"training": None},
    "got dict": lambda: {"training": {"windows": runs()[0].rdm}},
    "Q moves in run 4, which has no field": lambda: {
        "training": [*runs(), rdmcore.Trajectory.from_rdm(DIMER, runs()[0].rdm, dt=0.1)]
    },
    "at least one run": lambda: {"training": []},
    "two or more.*ridge=1e-6": lambda: {"training": runs()[0]},
    "needs the integrals": lambda: {"training": runs(BARE)},
    "run 4 has other integrals": lambda: {"training": runs() + runs(models.hubbard(2, u=2.0))},
    "Q.0. of run 4 differs": lambda: {"training": runs() + runs(initial=2)},
    "must begin at rest": lambda: {"training": runs(initial=MOVING)},
    "nothing to fit": lambda: {"training": [tdci(DIMER, None, **GRID)] * 2},
    "at more than 7 times, got 6": lambda: {"training": runs(every=20)},
    "after its last kick": lambda: {
        "training": tdci(DIMER, Kick(0.1, time=0.5), dt=0.1, steps=10),
        "lags": [0],
        "ridge": 1.0,
    },
    "must not be negative": lambda: {"lags": [0, -1]},
    "shorter than the longest run, of 10": lambda: {"lags": [0, 12]},
    "ridge must be at least": lambda: {"ridge": 0},
    "35,000 features.*fewer lags": lambda: {"lags": np.linspace(0, 1, 5000)},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused(message):
    arguments = {"training": runs(), "lags": LAGS} | BAD[message]()
    with pytest.raises((TypeError, ValueError, rdmcore.TooLargeError), match=message):
        fit(**arguments)


def test_a_set_without_q_and_a_file_of_another_kind_are_refused(tmp_path):
    with pytest.raises(ValueError, match="only the dipole; omit observables"):
        fit(written(tmp_path / "set.h5", lags=[0], observables="dipole"), lags=LAGS)
    DIMER.save(tmp_path / "system.h5")
    with pytest.raises(TypeError, match="got System"):
        fit(tmp_path / "system.h5", lags=LAGS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the occupations leave")
@pytest.mark.parametrize(
    ("build", "omegas", "amplitudes", "unseen"),
    [
        (lambda: models.hubbard(4, u=2.0).solve(), (1, 2.6), (0.05, 0.15, 0.3), (0.2, 1.6)),
        (lambda: molecule("HeH+", "6-31g"), (0.7, 1.3), (0.03, 0.08, 0.15), (0.1, 0.92)),
    ],
)
def test_it_beats_hartree_fock_and_every_fit_without_memory(build, omegas, amplitudes, unseen):
    system = build()
    pulses = [Sin2Pulse(a, w, cycles=4) for w in np.linspace(*omegas, 5) for a in amplitudes]
    grid = {"dt": 0.2, "steps": 300}
    fine = {"dt": 0.05, "steps": 1200, "sampling": "magnus4"}
    training = [tdci(system, pulse, **fine) for pulse in pulses]
    pulse = Sin2Pulse(*unseen, cycles=4)
    exact = tdci(system, pulse, **fine, every=4)

    def largest_error(functional):
        return rdmcore.mae(propagate_functional(system, pulse, functional, **grid), exact).max()

    longer = propagate_functional(
        system, pulse, fit(training, lags=0.2 * np.arange(21)), dt=0.2, steps=900
    )
    assert longer.complete
    with_memory = rdmcore.mae(longer.rdm[:301], exact.rdm).max()
    without = [largest_error(fit(training, lags=[0], ridge=10.0**-power)) for power in range(3, 8)]
    assert with_memory < min(without) / 2
    assert with_memory < largest_error(HartreeFock()) / 5
