"""Time steps of dy/dt = −iω∘y + N(t, y, earlier y), by exponential collocation.

Within a step, N is the parabola through its values at the start, the middle and the end, and the
equation is then solved exactly. The three values are iterated until they are self-consistent.
That is Lobatto's rule of fourth order. It is symmetric in time, so the energy does not drift, and
a large ω does not limit the step.
"""

import math
from functools import lru_cache

import numpy as np

from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.functionals.continuous_field import SAME_TIME, ContinuousField
from rdmcore.functionals.motions import Motion
from rdmcore.functionals.past import Past

_NODES = np.array([0.0, 0.5, 1.0])
_SIDES = np.array([1.0, 1.0, -1.0])  # At a jump, each node takes the value from within its step.
# From the values at the nodes to the coefficients of 1, θ and θ², for a share θ of the step.
_PARABOLA = np.array([[1.0, 0, 0], [-3, 4, -1], [2, -4, 2]])
# From the values at the nodes, and the slopes at both ends, to the coefficients of 1 to θ⁴.
_QUARTIC = np.linalg.inv([*np.vander(_NODES, 5, increasing=True), [0, 1, 0, 0, 0], range(5)])

_TAYLOR_TERMS = 18  # They give the functions φ to rounding for |z| < 1.
_ITERATIONS = 25
_SLOW = 0.6  # An iteration that shrinks the change by less than this factor has stalled.
_NOISE = 1e-6  # If it stalls below this change, it has met the noise of single precision.
_SETBACKS = 2  # The change may grow so many times, as when a functional refines its own search.
_RUNAWAY = 10.0  # Entries of Q are at most 2. A guess beyond this is not shown to the functional.
_ROUGH = 0.05  # If an iteration changes an entry of y by more, no parabola follows N in this step.
_HALVINGS = 8  # A step that is rough, or does not converge, is halved, at most so many times.
_FARTHEST = 2.5  # The last parabola predicts a step up to this many times as long as its own.
_CACHED_LENGTHS = 12  # The weights of dt and of all its halves fit.
_BLOCK_STEPS = 64  # The field is read for so many steps at once, since each call has a fixed cost.


class DivergedError(ArithmeticError):
    """Even the shortest step has no self-consistent solution."""


def _phi_functions(z: ComplexArray) -> list[ComplexArray]:
    """Return φ₁, φ₂ and φ₃, where φ_k(z) = Σ_j z^j / (j + k)!."""
    is_small = np.abs(z) < 1
    small = np.where(is_small, z, 0)
    large = np.where(is_small, 1, z)
    series = np.zeros_like(z)
    for power in reversed(range(_TAYLOR_TERMS)):
        series = series * small + 1 / math.factorial(power + 3)
    near = [1 + small * (0.5 + small * series), 0.5 + small * series, series]
    first = np.expm1(large) / large
    second = (first - 1) / large
    far = [first, second, (second - 0.5) / large]
    return [np.where(is_small, *pair) for pair in zip(near, far, strict=True)]


class _History:
    """The state as a quartic in each of the steps that the longest lag still reaches."""

    def __init__(self, start: Array, reach: float) -> None:
        self._reach = reach
        self._count = 1
        self._starts = np.array([-2 * reach - 1])  # The first piece is the rest before time 0.
        self._lengths = -self._starts
        self._coefficients = np.zeros((1, len(_QUARTIC), *start.shape), np.complex128)
        self._coefficients[0, 0] = start

    def _make_room(self, now: float) -> None:
        first = max(int(np.searchsorted(self._starts, now - self._reach)) - 2, 0)
        self._count -= first
        self._starts, self._lengths, self._coefficients = (
            np.concatenate([values[first:], values[first:]])
            for values in (self._starts, self._lengths, self._coefficients)
        )

    def record(self, start: float, length: float, coefficients: Array) -> None:
        """Add a step, in place of an earlier attempt from the same start."""
        if self._starts[self._count - 1] == start:
            self._count -= 1
        if self._count == len(self._starts):
            self._make_room(start)
        self._starts[self._count] = start
        self._lengths[self._count] = length
        self._coefficients[self._count] = coefficients
        self._count += 1

    def at(self, times: RealArray, nudge: float) -> ComplexArray:
        """Return the states at `times`. At a kick, the sign of `nudge` chooses the side."""
        pieces = np.searchsorted(self._starts[: self._count], times + nudge) - 1
        shares = (times - self._starts[pieces]) / self._lengths[pieces]
        powers = shares[:, None] ** np.arange(len(_QUARTIC))
        return np.asarray(np.einsum("lp,lpab->lab", powers, self._coefficients[pieces]))


class Stepper:
    """Advances a motion through time.

    Attributes:
        time, state: Where it is.
    """

    def __init__(self, motion: Motion, field: ContinuousField) -> None:
        self.time = 0.0
        self.state = motion.start
        self._motion = motion
        self._field = field
        self._dt = field.drive.dt
        self._lags = motion.lags
        self._is_present = self._lags < SAME_TIME * self._dt
        self._shortest_lag = self._lags[~self._is_present].min(initial=np.inf)
        self._history = _History(motion.start, self._lags.max())
        self._coordinates = motion.coordinates(motion.start)
        self._weights = lru_cache(_CACHED_LENGTHS)(self._weights_of)
        self._block = lru_cache(1)(self._terms_of_block)
        self._nudges = _SIDES * field.nudge
        self._first_rate: ComplexArray | None = None
        self._last_step: tuple[float, ComplexArray] | None = None

    def kick(self, impulses: RealArray) -> None:
        """Apply a kick now."""
        self.state = self._motion.kicked(self.state, impulses)
        self._coordinates = self._motion.coordinates(self.state)
        self._last_step = None
        self.turn_corner()

    def turn_corner(self) -> None:
        """Say that N may jump now, so that its value at the end of the last step does not hold."""
        self._first_rate = None

    def present_rate(self) -> ComplexArray:
        """Return N at the end of the last step, or before the first."""
        if self._first_rate is not None:
            return self._first_rate
        terms = self._terms(np.array([self.time + self._dt]), self._dt)[0, 0]
        return self._rate(self.time, self._nudges[0], self.state, terms)

    def advance(self, end: float, length: float, halvings: int = 0) -> None:
        """Go on to the time `end`. `length` is the way there, free of the rounding of the times."""
        if self._try_step(end, length):
            return
        if halvings == _HALVINGS:
            raise DivergedError
        self.advance(end - length / 2, length / 2, halvings + 1)
        self.advance(end, length / 2, halvings + 1)

    def _weights_of(self, length: float) -> tuple[ComplexArray, ComplexArray]:
        """Return what takes y, and what takes N at the three nodes, to the change of y.

        The first axis of both is for the middle and the end of the step.
        """
        shares = _NODES[1:, None, None]
        z = -1j * length * shares * self._motion.frequencies
        first, second, third = _phi_functions(z)
        moments = length * np.array([shares * first, shares**2 * second, 2 * shares**3 * third])
        return z * first, np.einsum("pn,ps...->sn...", _PARABOLA, moments)

    def _terms(self, ends: RealArray, length: float) -> RealArray:
        """Return the drive `(steps, nodes, 1 + lags, terms)`: at each node, then at each lag."""
        times = ends[:, None] + (_NODES - 1) * length + self._nudges
        return self._field(times[..., None] - np.append(0.0, self._lags))

    def _terms_of_block(self, block: int) -> RealArray:
        last = min((block + 1) * _BLOCK_STEPS, self._field.drive.steps)
        return self._terms(self._dt * np.arange(block * _BLOCK_STEPS + 1, last + 1), self._dt)

    def _rate(self, time: float, nudge: float, state: Array, terms: RealArray) -> ComplexArray:
        """Return N. `terms` has the drive now, and then at each lag."""
        if self._shortest_lag == np.inf:
            states = state[None].repeat(len(self._lags), axis=0)
        else:
            states = self._history.at(time - self._lags, nudge)
            states[self._is_present] = state
        past = Past(time, terms[1:], states, self._motion.occupations)
        return self._motion.rate(state, terms[0], past)

    def _predicted(self, first: ComplexArray, length: float) -> ComplexArray:
        """Return a guess of N at the three nodes."""
        if self._last_step is None or length > _FARTHEST * self._last_step[0]:
            return np.array([first] * len(_NODES))
        last_length, last_rates = self._last_step
        shares = 1 + _NODES * length / last_length
        changes = (shares[:, None] ** np.arange(3) - 1) @ _PARABOLA
        return np.asarray(first + np.einsum("sn,nab->sab", changes, last_rates))

    def _record(self, length: float, later: ComplexArray, rates: ComplexArray) -> None:
        """Put the present step in the history. `later` is y at its middle and its end."""
        values = np.concatenate([self._coordinates[None], later])
        slopes = length * (rates[::2] - 1j * self._motion.frequencies * values[::2])
        states = self._motion.state(np.concatenate([values, slopes]))
        self._history.record(self.time, length, np.einsum("pn,nab->pab", _QUARTIC, states))

    def _try_step(self, end: float, length: float) -> bool:
        """Take one step, unless its iteration fails."""
        motion = self._motion
        times = [self.time, end - length / 2, end]
        if length == self._dt:
            block, row = divmod(round(end / length) - 1, _BLOCK_STEPS)
            terms = self._block(block)[row]
        else:
            terms = self._terms(np.array([end]), length)[0]
        nudges = self._nudges
        if self._first_rate is None:
            self._first_rate = self._rate(times[0], nudges[0], self.state, terms[0])
        rates = self._predicted(self._first_rate, length)
        free, weights = self._weights(length)
        unforced = self._coordinates + free * self._coordinates

        later = unforced + (weights * rates).sum(axis=1)
        if not np.abs(later).max() < _RUNAWAY:
            return False
        last_change = np.inf
        setbacks = 0
        for _ in range(_ITERATIONS):
            trial = motion.constrained(later, self._coordinates, length)
            if self._shortest_lag <= length:
                self._record(length, trial, rates)
            for node, state in enumerate(motion.state(trial), start=1):
                rates[node] = self._rate(times[node], nudges[node], state, terms[node])
            improved = unforced + (weights * rates).sum(axis=1)
            change = np.abs(improved - later).max()
            later = improved
            ratio = change / last_change
            remaining = change * min(ratio or 1.0, 1.0)
            if remaining < motion.tolerance or (ratio > _SLOW and change < _NOISE):
                later = motion.constrained(later, self._coordinates, length)
                self._accept(end, length, later, rates)
                return True
            setbacks += ratio > 1
            if setbacks > _SETBACKS or not change < _ROUGH:
                return False
            last_change = change
        return False

    def _accept(self, end: float, length: float, later: ComplexArray, rates: ComplexArray) -> None:
        if self._shortest_lag < np.inf:
            self._record(length, later, rates)
        self.time = end
        self._coordinates = later[-1]
        self.state = self._motion.state(later[-1])
        self._first_rate = rates[-1]
        self._last_step = (length, rates)
