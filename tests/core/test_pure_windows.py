import numpy as np
import pytest

from rdmcore import _core
from rdmcore.base.execution import Execution, core_execution
from rdmcore.window.layout import Layout
from rdmcore.window.segment import Segment
from tests.core.problems import hermitian, propagators, random_steps, unit_vectors

CASES = [
    (2, Layout(5, 1, 1), 1),
    (6, Layout(9, 3, 3), 1),
    (6, Layout(9, 3, 1), 2),
    (9, Layout(12, 2, 2), 0),
    (35, Layout(40, 2, 2), 1),
]


class Problem:
    def __init__(self, size, layout, generators, windows=31):
        self.random = random = np.random.default_rng(size)
        self.layout, self.size = layout, size
        self.steps = random_steps(random, size, layout.span + windows - 1, generators)
        kinds = ["complex", "real", "imaginary", "complex", "real"]
        self.operators = np.concatenate([hermitian(random, 1, size, kind) for kind in kinds])
        self.propagators = propagators(self.steps)
        self.state = unit_vectors(random, 1, size)[0]
        self.truth = np.array([self.linearised(t, self.state)[0] for t in range(len(self))])

    def __len__(self):
        return len(self.propagators)

    def linearised(self, time, state):
        """Return y, and its Jacobian along the sphere in all 2n real coordinates."""
        images = self.operators @ (self.propagators[time] @ state) @ self.propagators[time].conj()
        values = (images @ state.conj()).real
        return values, (2 * (images - np.outer(values, state))).view(float)

    def near(self, count, distance):
        states = self.state + distance * unit_vectors(self.random, count, self.size)
        return states / np.linalg.norm(states, axis=1, keepdims=True)

    def segment(self, unknowns):
        """All operators but the last are observed."""
        values = np.full((len(self), len(self.operators), 4), np.nan)
        values[: self.layout.span] = 1e-3 * self.random.standard_normal(values.shape)[-1]
        values[: self.layout.span, :, 0] = self.truth[: self.layout.span]
        probes = self.random.standard_normal((unknowns, 4)) * [0, 1, 1, 0] / np.sqrt(unknowns)
        return Segment(self.layout, len(self.operators) - 1, 1e-12, values, probes, False, True)


@pytest.mark.parametrize(("size", "layout", "generators"), CASES)
def test_a_linearised_window_takes_one_gauss_newton_step(size, layout, generators):
    problem = Problem(size, layout, generators)
    anchors = problem.near(layout.stride if layout.aligned else 1, 1e-3)
    segment = problem.segment(2 * size - 2)
    values, given = segment.values, segment.values.copy()
    out = _core.run_linearised(
        segment, problem.steps, problem.operators, anchors, core_execution(3)
    )

    np.testing.assert_array_equal(values[: layout.span], given[: layout.span])
    found = [problem.linearised(t, anchors[t % len(anchors)]) for t in range(len(problem))]
    offsets = np.array([at_anchor for at_anchor, _ in found])[..., None] * [1, 0, 0, 0]
    jacobians = np.array([jacobian for _, jacobian in found])
    for window, time in enumerate(range(layout.span, len(problem))):
        matrix = jacobians[time - layout.lags, :-1].reshape(-1, 2 * size)
        data = (values - offsets)[time - layout.lags, :-1].reshape(-1, 4)
        step = np.linalg.pinv(matrix, 1e-10) @ data
        assert np.abs(values[time] - offsets[time] - jacobians[time] @ step).max() < 1e-12
        anchor = anchors[time % len(anchors)].view(float)
        assert np.abs(out["fits"][window] - anchor - step[:, 0]).max() < 1e-12
        assert out["step_length"][window] == pytest.approx(np.linalg.norm(step[:, 0]))
        misfit = np.linalg.norm(data[:, 0] - matrix @ step[:, 0])
        assert out["residual"][window] == pytest.approx(misfit, abs=1e-14)
        errors = np.linalg.norm(values[time], axis=0)
        assert out["probe_error"][window] == pytest.approx(np.sqrt((errors[1:3] ** 2).mean()))
    assert (out["rank"] == 2 * size - 2).all()


@pytest.mark.parametrize(("size", "layout", "generators"), CASES)
def test_gauss_newton_reaches_the_state_from_each_lanes_guess(size, layout, generators):
    problem = Problem(size, layout, generators)
    guesses = problem.near(layout.stride, 1e-2) * np.exp(1j * np.arange(layout.stride))[:, None]
    segment = problem.segment(2 * size)
    out = _core.run_pure(segment, problem.steps, problem.operators, guesses, core_execution(3))

    assert np.abs(segment.values[..., 0] - problem.truth).max() < 1e-12
    windows = len(problem) - layout.span
    lanes = (windows + np.arange(layout.stride)) % layout.stride  # Their phases tell them apart.
    overlaps = out["handover"] @ (problem.propagators[windows] @ problem.state).conj()
    assert np.abs(np.abs(overlaps) - 1).max() < 1e-12
    assert np.abs(overlaps - np.exp(1j * lanes)).max() < 0.03


def test_a_probe_shows_what_a_short_window_cannot_see():
    problem = Problem(9, Layout(2, 1, 1), 1)
    segment = problem.segment(16)
    segment.values[..., 1:] = 0
    arguments = problem.steps, problem.operators, problem.state[None]
    out = _core.run_linearised(segment, *arguments, Execution(1, "baseline"))
    assert (out["rank"] <= 8).all()
    assert out["probe_error"].min() > 1e-2


def test_lanes_that_feed_each_other_share_one_anchor():
    problem = Problem(3, Layout(4, 2, 1), 1)
    arguments = problem.steps, problem.operators, problem.near(2, 0)
    with pytest.raises(ValueError, match="number of anchors"):
        _core.run_linearised(problem.segment(4), *arguments, core_execution(1))


def test_lanes_whose_propagators_do_not_fit_together_run_in_sweeps():
    random, size, layout = np.random.default_rng(0), 150, Layout(29, 29, 29)
    steps = random_steps(random, size, layout.span + 30, kind="real")
    steps.coefficients[np.arange(len(steps.coefficients)) % 9 > 0] = 0
    operators, state = hermitian(random, 14, size), unit_vectors(random, 1, size)
    states = _core.evolve(steps, state, core_execution(1))[:, 0]
    truth = np.einsum("ta,mat->tm", states.conj(), operators @ states.T).real
    values = np.zeros((*truth.shape, 4))
    values[: layout.span, :, 0] = truth[: layout.span]
    segment = Segment(layout, 14, 1e-12, values, np.zeros((2 * size, 4)), False)
    guess = state[0] + 1e-7 * unit_vectors(random, 1, size)[0]
    out = _core.run_pure(segment, steps, operators, guess, core_execution(2))
    assert np.abs(values[..., 0] - truth).max() < 1e-12
    assert abs(out["handover"] @ states[31].conj()) == pytest.approx(1, abs=1e-12)
