"""Gauss's rule on panels that are fitted to a function."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special
from numpy.polynomial import chebyshev, legendre

from rdmcore.base.types import Array, RealArray

_COUNTS = (16, 40, 96, 224)
_MOST_NODES = 200_000


@cache
def _gauss(count: int) -> tuple[RealArray, RealArray]:
    points, weights = scipy.special.roots_legendre(count)
    return points, weights


class Panel(NamedTuple):
    """An interval, and the number of nodes that resolve a function on it."""

    start: float
    end: float
    size: int

    def at(self, points: RealArray) -> RealArray:
        """Return the times of points in [−1, 1]."""
        return (self.start + self.end) / 2 + (self.end - self.start) / 2 * points

    def points(self, times: RealArray) -> RealArray:
        """Return the points in [−1, 1] of times."""
        return (2 * times - self.start - self.end) / (self.end - self.start)

    def halves(self) -> list["Panel"]:
        middle = (self.start + self.end) / 2
        return [self._replace(end=middle), self._replace(start=middle)]

    @property
    def nodes(self) -> RealArray:
        return self.at(_gauss(self.size)[0])

    @property
    def weights(self) -> RealArray:
        return _gauss(self.size)[1] * (self.end - self.start) / 2

    def interpolation(self, times: RealArray) -> RealArray:
        """Return the matrix that takes a function at the nodes to its values at `times`."""
        points, degree = _gauss(self.size)[0], self.size - 1
        wanted = legendre.legvander(self.points(times), degree)
        return np.linalg.solve(legendre.legvander(points, degree).T, wanted.T).T


def chebyshev_points(count: int) -> RealArray:
    """Return the points at which `chebyshev_series` needs a function. None is at an end."""
    return chebyshev.chebpts1(count)[::-1]


def chebyshev_series(values: Array) -> Array:
    """Return a function's coefficients, along the first axis."""
    series: Array = scipy.fft.dct(values, axis=0) / len(values)
    series[0] /= 2
    return series


def terms_above(series: Array, tolerance: float) -> int:
    """Return how many leading terms leave a remainder below `tolerance`."""
    squares = (np.abs(series.reshape(len(series), -1)) ** 2).sum(axis=1)
    return max(int((np.cumsum(squares[::-1]) > tolerance**2).sum()), 1)


def resolving_panels(
    function: Callable[[RealArray], RealArray], edges: RealArray, tolerance: float
) -> list[Panel]:
    """Return panels, in order, whose nodes interpolate `function` to `tolerance`.

    The function is smooth between `edges`, except at a few places that bisection finds.
    """
    pending = [Panel(start, end, 0) for start, end in itertools.pairwise(edges.tolist())][::-1]
    panels, total = [], 0
    while pending:
        panel = pending.pop()
        # A short panel has little weight in an integral.
        allowed = tolerance / math.sqrt(min(panel.end - panel.start, 1.0))
        for count in _COUNTS:
            series = chebyshev_series(function(panel.at(chebyshev_points(count))))
            size = terms_above(series, allowed)
            if size <= count - 3 - count // 16:
                panels.append(panel._replace(size=size))
                total += size
                break
        else:
            pending += panel.halves()[::-1]
        if total > _MOST_NODES:
            raise ValueError(
                f"the quadrature over {edges[-1] - edges[0]:g} a.u. needs more than "
                f"{_MOST_NODES:,} nodes; give shorter memories or a smoother field"
            )
    return panels


def nodes_and_weights(panels: list[Panel]) -> tuple[RealArray, RealArray]:
    """Return the rule of all the panels together."""
    return (
        np.concatenate([panel.nodes for panel in panels]),
        np.concatenate([panel.weights for panel in panels]),
    )
