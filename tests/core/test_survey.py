"""The core's survey of windows, against NumPy's pseudoinverse."""

import numpy as np
import pytest

from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.schemes.scheme import StepBlocks
from rdmcore.window.coordinates import Coordinates
from tests.synthetic import random_hermitian

R_TOL = 1e-10
WINDOWS = 5


@pytest.mark.parametrize("instruction_set", _core.instruction_sets())
@pytest.mark.parametrize(
    ("states", "observables", "observed", "blocks"), [(3, 3, 3, 7), (5, 4, 1, 9), (9, 19, 17, 20)]
)
def test_errors_are_those_of_the_pseudoinverse(
    instruction_set, states, observables, observed, blocks
):
    random = np.random.default_rng(states)
    coordinates = Coordinates.complete(states)
    operators = random_hermitian(random, observables, states) * 2 / states
    unitaries = np.linalg.eigh(random_hermitian(random, WINDOWS * blocks, states))[1]
    moved = unitaries.conj().swapaxes(1, 2)[:, None] @ operators @ unitaries[:, None]
    built = coordinates.of(moved)
    later = random.standard_normal((6, observables, coordinates.size))
    truth = random.standard_normal((3, coordinates.size))
    noise = random.standard_normal((3, blocks * observed, 4))

    def surveyed(source, threads):
        execution = Execution(threads, instruction_set)
        return _core.survey_windows(source, WINDOWS, later, truth, noise, R_TOL, execution)

    unbuilt = StepBlocks(unitaries.swapaxes(1, 2), operators, coordinates)
    errors, ranks, conditions = surveyed(unbuilt, 1)

    for index, window in enumerate(built[:, :observed].reshape(WINDOWS, -1, coordinates.size)):
        values = noise.copy()
        values[..., 0] = truth @ window.T
        fits = np.linalg.pinv(window, R_TOL) @ values
        fits[..., 0] -= truth
        squares = (np.einsum("tmp,dpc->dtmc", later, fits) ** 2).sum(axis=2).mean(axis=0)
        np.testing.assert_allclose(errors[index], squares, rtol=1e-9, atol=1e-20)
        assert ranks[index] == np.linalg.matrix_rank(window)
        assert 0.5 < conditions[index] / np.linalg.cond(window) < 1 + 1e-9
    np.testing.assert_allclose(surveyed(StepBlocks(built), 1)[0], errors, rtol=1e-9, atol=1e-20)
    np.testing.assert_array_equal(surveyed(unbuilt, 3)[0], errors)
