"""Histories from other programs."""

import re

import numpy as np
import pytest
from pyscf import mcscf, scf

import rdmcore
from tests.molecules import mole, molecule, pulse
from tests.synthetic import random_vector

GRID = {"dt": 0.1, "steps": 300}
WINDOW = GRID | {"delay": 29, "stride": 4}


def truth_of(system, initial=0):
    return rdmcore.tdci(system, pulse("HeH+"), initial=initial, **GRID)


@pytest.mark.parametrize("decimals", [4, 6])
def test_a_rounded_history_is_told_the_noise_to_give(decimals):
    system = molecule("HeH+", "6-31g")
    truth = truth_of(system)
    options = WINDOW | {"history": truth.rdm[:120].round(decimals), "tolerance": 1e-2}
    with pytest.raises(ValueError, match="give noise=") as refusal:
        rdmcore.propagate(system, pulse("HeH+"), **options)
    noise = float(re.search(r"noise=(\S+)", str(refusal.value))[1])
    assert noise == 10.0**-decimals
    run = rdmcore.propagate(system, pulse("HeH+"), noise=noise, **options)
    assert rdmcore.mae(run, truth).max() < 100 * noise


def test_rounding_that_leaves_the_trace_exact_is_named_by_the_pure_fit():
    system = molecule("HeH+", "sto-3g")
    truth = truth_of(system)
    options = WINDOW | {"history": truth.rdm[:120].round(4), "tolerance": 1e-2, "method": "pure"}
    with pytest.raises(ValueError, match="give noise=1e-04"):
        rdmcore.propagate(system, pulse("HeH+"), **options)
    run = rdmcore.propagate(system, pulse("HeH+"), noise=1e-4, **options)
    assert rdmcore.mae(run, truth).max() < 1e-3


@pytest.mark.parametrize(
    ("method", "stationary"), [("constrained", True), ("constrained", False), ("pure", True)]
)
@pytest.mark.parametrize(
    ("transposed", "signs", "cause"),
    [
        (True, [1, 1, 1, 1], r"transposed.*swapaxes\(1, 2\)$"),
        (False, [1, 1, -1, 1], r"convention: its orbitals \[2\] .* opposite sign"),
        (True, [-1, 1, 1, 1], r"transposed.*orbitals \[0\]"),
    ],
)
def test_another_convention_is_named(method, stationary, transposed, signs, cause):
    system = molecule("HeH+", "6-31g").select(spin=0)
    initial = 0 if stationary else random_vector(np.random.default_rng(0), 10)
    history = truth_of(system, initial).rdm[:120] * np.outer(signs, signs)
    history = history.swapaxes(1, 2) if transposed else history
    outcome = (
        pytest.raises(ValueError, match=cause)
        if method == "pure"
        else pytest.warns(rdmcore.AccuracyWarning, match=cause)
    )
    with outcome:
        window = WINDOW if stationary else GRID
        rdmcore.propagate(system, pulse("HeH+"), history=history, method=method, **window)


@pytest.mark.parametrize("frozen_core", [False, True])
def test_a_history_in_atomic_orbitals(frozen_core):
    system = molecule("HeH+", "6-31g")
    if frozen_core:
        system = rdmcore.System.from_pyscf(mcscf.CASCI(scf.RHF(mole("LiH", "sto-3g")).run(), 2, 2))
    truth = truth_of(system)
    history = np.array([rdmcore.ao_density(truth, index, real=False) for index in range(120)])
    np.testing.assert_allclose(
        rdmcore.history_from_ao(system, history), truth.rdm[:120], atol=1e-12
    )
    run = rdmcore.propagate(system, pulse("HeH+"), history=history, **WINDOW)
    assert rdmcore.mae(run, truth).max() < 1e-9
