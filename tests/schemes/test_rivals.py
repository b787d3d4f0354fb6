"""A pure fit can be exact and wrong."""

import re

import numpy as np
import pytest

import rdmcore
from rdmcore.schemes import first_fit
from tests.molecules import COARSE_DT, exact, molecule, pulse
from tests.trial import outcome, system_of, true_rdm

GRID = {"dt": 0.1, "steps": 800}
STRETCHED = ("H2/STO-3G", 2, rdmcore.Sin2Pulse(0.05, 0.4, cycles=4))
CASES = [STRETCHED, *(("dimer", size, rdmcore.Sin2Pulse(0.5, 1, cycles=5)) for size in range(4))]


@pytest.mark.parametrize(("name", "size", "field"), CASES)
def test_the_chosen_window_has_only_one_fit(name, size, field):
    system = system_of(name, size)
    truth = true_rdm(system, field, 0.1, 800, 0)
    run = rdmcore.propagate(system, field, method="pure", **GRID)
    assert rdmcore.mae(run, truth).max() < 1e-8
    choice = rdmcore.choose_memory(system, field, method="pure", **GRID)
    assert choice.delay >= 2
    window = {"delay": choice.delay, "stride": choice.stride, "states": system.reachable(field)}
    history = truth[: (choice.delay + 1) * choice.stride]
    again = rdmcore.propagate(system, field, method="pure", history=history, **window, **GRID)
    assert rdmcore.mae(again, truth).max() < 1e-8


def test_a_run_from_initial_on_the_other_branch_says_so(monkeypatch):
    monkeypatch.setattr(first_fit.FitSearch, "_try_stationary_states", lambda self: None)
    monkeypatch.setattr(first_fit, "_NEARLY_STATIONARY", 0)
    system, field = system_of(*STRETCHED[:2]), STRETCHED[2]
    with pytest.warns(rdmcore.AccuracyWarning, match="second pure state, which the run took"):
        run = rdmcore.propagate(system, field, method="pure", delay=1, **GRID)
    error = rdmcore.mae(run, true_rdm(system, field, 0.1, 800, 0)).max()
    assert 0.5 < error < np.nanmax(run.error_estimate)


@pytest.mark.parametrize(("name", "size", "field"), CASES[:3])
def test_a_history_with_two_fits_says_how_much_more_would_decide(name, size, field):
    system = system_of(name, size)
    truth, options = true_rdm(system, field, 0.1, 800, 0), {"method": "pure", "delay": 1} | GRID
    with pytest.warns(rdmcore.AccuracyWarning, match="second, distinct pure state") as raised:
        rdmcore.propagate(system, field, history=truth[:2], **options)
    needed = int(re.search(r"A history of (\d+) entries", str(raised[0].message))[1])
    assert needed < 10
    run = rdmcore.propagate(system, field, history=truth[:needed], **options)
    assert rdmcore.mae(run, truth).max() < 1e-6


def test_automatic_memory_on_a_rounded_history():
    system, truth = molecule("HeH+", "6-31g"), exact("HeH+", "6-31g", COARSE_DT, 2000)
    options = {"dt": COARSE_DT, "steps": 2000, "method": "pure", "noise": 1e-6}
    options["history"] = truth.rdm[:105].round(6)
    with pytest.warns(rdmcore.AccuracyWarning, match="tolerance of 1.0e-08"):
        best = rdmcore.propagate(system, pulse("HeH+"), **options)
    assert rdmcore.mae(best, truth).max() < 1e-6
    assert best.kept_states == 10  # The history shows that no triplet is occupied.
    enough = rdmcore.propagate(system, pulse("HeH+"), tolerance=1e-5, **options)
    assert rdmcore.mae(enough, truth).max() < 1e-5


def test_only_the_window_need_be_of_this_field():
    system, field = system_of(*STRETCHED[:2]), STRETCHED[2]
    truth = true_rdm(system, field, 0.1, 800, 0)
    history = np.concatenate([truth[300:400], truth[100:200]])
    run = rdmcore.propagate(
        system, field, method="pure", history=history, delay=9, stride=10, **GRID
    )
    assert rdmcore.mae(run, truth)[200:].max() < 1e-10


@pytest.mark.slow
def test_a_random_trial_has_no_silent_miss():
    """benchmarks/trial.py makes 5,000 such runs."""
    outcomes = [outcome(seed) for seed in range(80)]
    assert [found.description for found in outcomes if found.silent] == []
    assert sum(found.error > found.tolerance for found in outcomes) > 10
    good = [found for found in outcomes if found.well_within]
    assert sum(bool(found.message) for found in good) < 0.02 * len(good)
