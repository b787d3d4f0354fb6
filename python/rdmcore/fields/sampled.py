"""A field given by samples."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.fields.field import Field
from rdmcore.fields.values import field_vectors

# A sample's influence on a spline at least halves from knot to knot, so these many hold all of it.
_SPLINE_REACH = 80
_END_SLACK = 1e-9  # A grid point may round past an end, by up to this share of the duration.


class SampledField(Field):
    """A field that is interpolated between samples, and zero before the first and after the last.

    Args:
        times: Ascending, in a.u.
        values: `(len(times),)`, which means along z, or `(len(times), 3)`.
        interpolation: `"linear"`, or `"cubic"` for a spline, which `sampling="magnus4"` needs.

    Examples:
        >>> import rdmcore
        >>> ramp = rdmcore.SampledField([0.0, 10.0, 20.0], [0.0, 0.02, 0.02])
        >>> print(ramp([5.0, 15.0, 25.0])[:, 2].round(4))
        [0.01 0.02 0.  ]
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, interpolation: str = "linear") -> None:
        self.times = checks.real_array("times", times).copy()
        self.values = field_vectors(values).copy()
        self.interpolation = checks.choice("interpolation", interpolation, ("linear", "cubic"))
        if self.times.shape != (len(self.values),) or len(self.times) < 2:
            got = f"shapes {self.times.shape} and {np.shape(values)}"
            raise ValueError(f"times must have one entry for each of at least 2 values, got {got}")
        gaps = np.diff(self.times)
        if not (gaps > 0).all():
            raise ValueError(f"times must ascend, got a fall at index {gaps.argmin()}")

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]]
        return f"SampledField({len(self.times)} samples from t = {first:g} to {last:g})"

    @property
    def support(self) -> tuple[float, float]:
        first, last = self.times[[0, -1]].tolist()
        slack = _END_SLACK * (last - first)
        return first - slack, last + slack

    @property
    def directions(self) -> RealArray:
        return self.values

    @property
    def timescale(self) -> float:
        """The reciprocal of the root-mean-square frequency, or the duration if that is shorter."""
        widths = np.diff(self.times)[:, None]
        size = (widths * (self.values[1:] ** 2 + self.values[:-1] ** 2) / 2).sum()
        slope = (np.diff(self.values, axis=0) ** 2 / widths).sum()
        return min(math.sqrt(size / slope) if slope else math.inf, float(widths.sum()))

    def _vectors(self, times: RealArray) -> RealArray:
        if len(times) == 0:
            return np.zeros((0, 3))
        first, last = np.searchsorted(self.times, [times.min(), times.max()])
        near = slice(max(first - _SPLINE_REACH, 0), last + _SPLINE_REACH)
        knots = self.times[near]
        values = self.values[near]
        if self.interpolation == "linear":
            return np.stack([np.interp(times, knots, column) for column in values.T], -1)
        from scipy.interpolate import CubicSpline

        return np.asarray(CubicSpline(knots, values)(times), dtype=np.float64)

    def delayed(self, delay: float) -> Self:
        return type(self)(self.times + checks.real("delay", delay), self.values, self.interpolation)
