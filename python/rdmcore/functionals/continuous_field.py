"""A field at any time, and the times at which a run under it is not smooth."""

import math

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.field import Field, FieldSource, TimeFunction
from rdmcore.fields.potential import separated, without_absorber
from rdmcore.fields.sampled import SampledField
from rdmcore.fields.sampling import NODES, FieldLike, sample_with_absorber
from rdmcore.fields.values import field_at, field_vectors

SAME_TIME = 1e-9  # Times that differ by less than this share of dt differ by rounding.
# A function of time jumps if it changes by this share of its peak from just before a time to just
# after it. One that dt resolves changes by about 1e-8.
_JUMP = 1e-6
# A corner comes back after each lag, one derivative higher. From its fourth return on, a step
# across it keeps the fourth order.
_RETURNS = 3
_MOST_CUTS_PER_STEP = 8  # The returns of corners may add so many steps for each dt,
_MOST_CUTS = 4096  # and this many more.


class ContinuousField:
    """The strength of each term of H(t), as a function of time. It is zero before time 0.

    Attributes:
        drive: The field on the grid of the steps, which a result keeps.
        nudge: How far from a jump the field is read, in a.u. It exceeds the rounding of any time.
    """

    def __init__(self, field: FieldLike, dt: float, steps: int) -> None:
        self._is_drive = isinstance(field, Drive)
        # The default sampling accepts a result's drive however that was sampled.
        sampling = "left" if self._is_drive else "magnus4"
        self.drive = sample_with_absorber(field, dt, steps, sampling)
        self.nudge = (2 * SAME_TIME + 4 * math.ulp(steps)) * dt
        electric, potentials = separated(None if self._is_drive else without_absorber(field))
        self._electric = [_prepared(source) for source in electric]
        self._strengths = [_prepared(potential.strength) for potential in potentials]

    def __call__(self, times: RealArray) -> RealArray:
        """Return `(*times.shape, terms)`: E, and then the strength of each `Potential`."""
        terms = np.zeros((*times.shape, self.drive.samples.shape[2]))
        is_on = times > 0
        if self._is_drive:
            terms[is_on] = self._of_drive(times[is_on])
            return terms
        for source in self._electric:
            terms[is_on, :3] += self._vectors(source, times[is_on])
        for term, source in enumerate(self._strengths, start=3):
            terms[is_on, term] = self._vectors(source, times[is_on])[:, 2]
        return terms

    def _vectors(self, source: FieldSource, times: RealArray) -> RealArray:
        if callable(source):
            return field_at(source, times)
        vectors = np.asarray(source)
        return np.asarray(vectors.take((times / self.drive.dt).astype(int), axis=0, mode="clip"))

    def _of_drive(self, times: RealArray) -> RealArray:
        """Hold a step's one sample, or follow the line through its two."""
        steps, shares = np.divmod(times / self.drive.dt, 1)
        samples = self.drive.samples[self.drive.rows(steps.astype(np.int64))]
        if samples.shape[1] == 1:
            return samples[:, 0]
        first, second = NODES["magnus4"]
        weights = (shares[:, None] - first) / (second - first)
        return np.asarray(samples[:, 0] + weights * (samples[:, 1] - samples[:, 0]))

    def _own_corners(self) -> RealArray:
        """Return the times, in steps, at which the field or its slope may jump."""
        drive = self.drive
        corners: list[Array] = [np.zeros(1), drive.kicks[:, 0]]
        if self._is_drive:
            corners.append(drive.starts)
        for source in (*self._electric, *self._strengths):
            if isinstance(source, Field):
                for part in source.parts:
                    corners.append(np.array(part.support) / drive.dt)
                    if isinstance(part, SampledField) and part.interpolation == "linear":
                        corners.append(part.times / drive.dt)
            elif callable(source):
                corners.append(self._jumps(source))
            else:
                corners.append(1 + np.flatnonzero(np.diff(source, axis=0).any(axis=1)))
        return self._distinct(np.concatenate(corners))

    def _jumps(self, function: TimeFunction) -> IntArray:
        """Return the steps at whose start a function jumps. Within a step, no jump can be seen."""
        times = self.drive.dt * np.arange(1, self.drive.steps)
        before = field_at(function, times - self.nudge)
        after = field_at(function, times + self.nudge)
        peak = np.abs([before, after]).max(initial=0.0)
        return 1 + np.flatnonzero((np.abs(after - before) > _JUMP * peak).any(axis=1))

    def _distinct(self, positions: RealArray) -> RealArray:
        """Sort those within the run, and merge those that only rounding parts."""
        inside = positions[(positions >= 0) & (positions < self.drive.steps)]
        nearest = np.round(inside)
        snapped = np.sort(np.where(np.abs(inside - nearest) < SAME_TIME, nearest, inside))
        return snapped[np.diff(snapped, prepend=-1.0) > SAME_TIME]

    def corners(self, lags: RealArray) -> RealArray:
        """Return the times, in steps, that no step may straddle, for a functional with `lags`."""
        corners = self._own_corners()
        most = len(corners) + _MOST_CUTS + _MOST_CUTS_PER_STEP * self.drive.steps
        for _ in range(_RETURNS):
            returns = corners
            for lag in lags[lags > 0] / self.drive.dt:
                returns = self._distinct(np.concatenate([returns, corners + lag]))
                if len(returns) > most:
                    return corners
            corners = returns
        return corners


def _prepared(source: FieldSource) -> FieldSource:
    """Return a function of time as it is, and numbers as `(1, 3)` or `(steps, 3)`."""
    if callable(source):
        return source
    return field_vectors(np.atleast_1d(checks.real_array("field", source)))
