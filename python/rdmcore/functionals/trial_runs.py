"""Propagating the fits of all ridges side by side, under the field of a training run.

They are linear, so one Runge-Kutta step in real coordinates serves them all. That makes the choice
of a ridge far faster than a call of `propagate_functional` for each.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from rdmcore.base.types import RealArray
from rdmcore.functionals.fitted import features, traceless_coordinates
from rdmcore.functionals.training_data import ExactRun

_STAGES = np.array([0.0, 0.5, 1.0])  # The shares of a step at which the slope is needed.
# In a.u., and far above the rounding of times. At a jump, a stage takes the value from its step.
_NUDGES = np.array([1e-8, 0.0, -1e-8])
# From the four slopes of a classical Runge-Kutta step to the coefficients of θ, θ² and θ³ in its
# continuous extension, for a share θ of the step.
_EXTENSION = np.array([[6, 0, 0, 0], [-9, 6, 6, -3], [4, -4, -4, 4]]) / 6
_POWERS = np.arange(4)


def _edges(run: ExactRun, lags: RealArray, dt: float, end: float) -> RealArray:
    """Return where the steps meet. None straddles the start or a kick, or its echo after a lag."""
    jumps = np.append(0.0, run.kicks[:, 0])
    echoes = (jumps[:, None] + lags).ravel()
    edges = np.unique(np.concatenate([np.arange(0, end, dt), jumps, echoes, [end]]))
    return edges[edges <= end]


def _kicked(run: ExactRun, changes: RealArray, impulses: RealArray) -> RealArray:
    coordinates = traceless_coordinates(len(run.start))
    kick = scipy.linalg.expm(-1j * coordinates.matrices(impulses @ run.operators))
    rdm = run.start + coordinates.matrices(changes)
    return coordinates.of(kick @ rdm @ kick.conj().T - run.start)


class _Equation:
    """The slope of x under each fit, from the steps so far. Stage s of step n is at `[n, s]`."""

    def __init__(
        self, run: ExactRun, lags: RealArray, weights: RealArray, edges: RealArray, dt: float
    ) -> None:
        self._weights = weights
        self._one_body = run.one_body_weights
        self._is_present = lags < dt
        lengths = np.diff(edges)
        now = edges[:-1, None] + lengths[:, None] * _STAGES
        earlier = now[:, :, None] - lags
        nudged = earlier + _NUDGES[:, None]
        self._field = run.strengths_at(now)
        self._earlier_field = run.strengths_at(earlier) * (nudged > 0)[..., None]

        # Step −1 is the rest before time 0. Only as many steps are kept as the lags reach over.
        steps = np.searchsorted(edges[:-1], nudged) - 1
        self._shares = (earlier - edges[steps]) / lengths[steps]
        kept = int((np.arange(len(lengths))[:, None, None] - steps).max()) + 1
        self._slots = steps % kept
        self._cubics = np.zeros((kept, len(_POWERS), len(weights), weights.shape[2]))

    def record(self, step: int, cubic: RealArray) -> None:
        """Keep the coefficients `(4, fits, D)` of x within a step."""
        self._cubics[step % len(self._cubics)] = cubic

    def slope(self, step: int, stage: int, changes: RealArray) -> RealArray:
        """Return dx/dt, `(fits, D)`, where the present x is `changes`."""
        powers = self._shares[step, stage, :, None] ** _POWERS
        windows = np.einsum("lp,lpfd->fld", powers, self._cubics[self._slots[step, stage]])
        windows[:, self._is_present] = changes[:, None]
        two_body = features(windows, self._earlier_field[step, stage])[:, None] @ self._weights
        one_body = features(changes[:, None], self._field[step, stage, None]) @ self._one_body
        return np.asarray(one_body + two_body[:, 0])


def trial_changes(
    run: ExactRun,
    lags: RealArray,
    weights: RealArray,
    dt: float,
    times: RealArray,
    reach: Callable[[float], None],
) -> RealArray:
    """Return x = Q − start as `(len(times), fits, D)`. It overflows for a fit that blows up.

    Args:
        run: It gives only the start and the field.
        weights: `(fits, features, D)`.
        dt: The longest step. A shorter lag counts as 0.
        times: Ascending.
        reach: It is told the time after each step.
    """
    edges = _edges(run, lags, dt, times[-1])
    equation = _Equation(run, lags, weights, edges, dt)
    changes: RealArray = np.zeros((len(weights), weights.shape[2]))
    found = np.zeros((len(times), *changes.shape))
    rows = np.searchsorted(times, edges + _NUDGES[0])  # Q at a kick's time is that before it.
    with np.errstate(over="ignore", invalid="ignore"):
        for step, length in enumerate(np.diff(edges)):
            for kick in run.kicks[run.kicks[:, 0] == edges[step]]:
                changes = _kicked(run, changes, kick[1:])
            first = equation.slope(step, 0, changes)
            second = equation.slope(step, 1, changes + length / 2 * first)
            third = equation.slope(step, 1, changes + length / 2 * second)
            fourth = equation.slope(step, 2, changes + length * third)
            rises = np.einsum("ps,sfd->pfd", length * _EXTENSION, [first, second, third, fourth])
            cubic = np.concatenate([changes[None], rises])
            equation.record(step, cubic)
            within = slice(rows[step], rows[step + 1])
            shares = np.minimum((times[within] - edges[step]) / length, 1)
            found[within] = np.einsum("tp,pfd->tfd", shares[:, None] ** _POWERS, cubic)
            changes = cubic.sum(axis=0)
            reach(edges[step + 1])
    return found
