import numpy as np
import pytest

from rdmcore import _core
from rdmcore.base.execution import Execution, core_execution
from tests.core.problems import propagators, random_steps, unit_vectors


@pytest.mark.parametrize(
    ("size", "count", "generators", "kind", "scale"),
    [
        (1, 9, 1, "real", 1),
        (5, 300, 1, "complex", 0.1),
        (7, 12, 3, "complex", 9),
        (9, 12, 0, "real", 2),
        (45, 60, 1, "real", 0.3),
        (70, 8, 2, "real", 3),
        (67, 8, 1, "imaginary", 1e-4),
        (261, 4, 1, "complex", 0.5),
    ],
)
def test_states_and_propagators_follow_the_exponential(size, count, generators, kind, scale):
    random = np.random.default_rng(size)
    steps = random_steps(random, size, count, generators, kind, scale)
    transposed = propagators(steps).swapaxes(1, 2)
    for states in (np.eye(size), unit_vectors(random, 1, size), unit_vectors(random, 3, size)):
        for name in _core.instruction_sets():
            alone = _core.evolve(steps, states, Execution(1, name))
            assert np.abs(alone - states @ transposed).max() < 2e-14
        np.testing.assert_array_equal(_core.evolve(steps, states, Execution(3, name)), alone)


def test_only_the_wanted_times_are_returned():
    steps, execution = random_steps(np.random.default_rng(0), 4, 20), core_execution(1)
    every = _core.evolve(steps, np.eye(4), execution)
    for wanted in ([0, 3, 3, 20], [7], []):
        chosen = _core.evolve(steps, np.eye(4), execution, np.array(wanted, dtype=int))
        np.testing.assert_array_equal(chosen, every[wanted])
    for wanted in ([3, 2], [-1], [21]):
        with pytest.raises(ValueError, match="wanted"):
            _core.evolve(steps, np.eye(4), execution, np.array(wanted))
