"""The compiled model against its NumPy twin and against TDCI."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdmcore
from rdmcore import _core
from rdmcore.base.execution import core_execution
from rdmcore.fields.sampling import sample
from rdmcore.learning.few_level import Entries, FewLevel
from rdmcore.learning.least_squares import moved
from rdmcore.learning.schedule import schedule_of
from rdmcore.learning.symmetry import Symmetry
from tests.learning import twin
from tests.synthetic import random_hermitian, synthetic

FIELD = (
    rdmcore.Sin2Pulse(0.5, 4.0, cycles=1, polarization=(1, 0, 0))
    + rdmcore.SinePulse(0.3, 5.0, cycles=1)
    + rdmcore.Kick(0.3, time=0.73, polarization=(0, 1, 1))
)
STEPS = 60  # The last of them are a rest, which the core takes in one jump.


def random_model(size, seed):
    random = np.random.default_rng(seed)
    energies = np.append(0, random.uniform(-1, 3, size - 1))
    return FewLevel(energies, random_hermitian(random, 3, size) / np.sqrt(size))


def schedule(sampling):
    return schedule_of(sample(FIELD, 0.1, STEPS, sampling), np.eye(3))


@given(st.integers(1, 19), st.sampled_from(["left", "magnus4"]), st.integers(0, 99))
def test_the_states_are_the_twins_and_keep_their_norm(size, sampling, seed):
    model, run = random_model(size, seed), schedule(sampling)
    steps = np.array([0, 3, 8, 41, STEPS])
    found = model.states([run], [steps], core_execution(1))
    assert np.abs(found - twin.states(model, run)[run.positions(steps)]).max() < 1e-13
    assert np.abs(np.linalg.norm(found, axis=1) - 1).max() < 1e-13


@pytest.mark.parametrize("sampling", ["left", "midpoint", "magnus4"])
def test_the_states_are_those_of_tdci(sampling):
    system = synthetic(3)
    exact = rdmcore.tdci(system, FIELD, dt=0.1, steps=STEPS, sampling=sampling, keep_state=True)
    model = FewLevel(system.energies - system.energies[0], system.dipole.astype(complex))
    found = model.states([schedule(sampling)], [np.arange(STEPS + 1)], core_execution(1))
    assert np.abs(np.abs(np.einsum("tk,tk->t", found.conj(), exact.state)) - 1).max() < 1e-13
    assert np.abs(np.abs(found) - np.abs(exact.state)).max() < 1e-13


@pytest.mark.parametrize("sampling", ["left", "magnus4"])
@pytest.mark.parametrize("size", [2, 9])
def test_the_derivatives_are_the_twins(size, sampling):
    random = np.random.default_rng(size)
    model, run = random_model(size, 0), schedule(sampling)
    symmetry = Symmetry(np.zeros(3, dtype=int), np.zeros(size, dtype=int), is_real=False)
    parameters = symmetry.parameters()
    operators = random_hermitian(random, 3, size)
    samples = run.positions(np.array([0, 5, 8, 30, STEPS]))
    weights = random.uniform(1, 2, (3, 2 * len(samples)))
    arguments = (model, [run, run], [samples, samples], parameters, operators, weights)
    found = _core.few_level_derivatives(*arguments, core_execution(2))
    assert np.array_equal(found, _core.few_level_derivatives(*arguments, core_execution(1)))

    step = random.standard_normal(found.shape[2])
    change = moved(FewLevel(0 * model.energies, 0 * model.couplings), parameters, step)
    expected = np.tile(twin.derivatives(model, change, run, operators)[:, samples], 2) * weights
    # The core integrates within a step by Simpson's rule.
    assert np.abs(found @ step - expected).max() < 1e-4 * np.abs(expected).max()


@given(st.integers(1, 6), st.integers(0, 99))
def test_entries_are_coordinates_of_hermitian_matrices(size, seed):
    random = np.random.default_rng(seed)
    entries = Entries.complete(size)
    matrix = random_hermitian(random, size)
    psi = random.standard_normal((4, size)) + 1j * random.standard_normal((4, size))
    assert np.allclose(entries.matrices(entries.of(matrix), size), matrix)
    expected = np.einsum("tk,kl,tl->t", psi.conj(), matrix, psi)
    assert np.allclose(entries.of(matrix) @ entries.expectations(psi), expected)


def test_the_core_refuses_steps_beyond_the_run():
    with pytest.raises(ValueError, match="list of steps"):
        random_model(3, 0).states([schedule("left")], [np.array([STEPS + 1])], core_execution(1))
