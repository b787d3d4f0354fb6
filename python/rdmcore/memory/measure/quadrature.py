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

_TRIAL_SIZES = (16, 40, 96, 224)  # The numbers of points that are tried before a panel is halved.
_MOST_NODES = 200_000  # Ends the bisection of a function that is nowhere smooth.
_gauss: Callable[[int], tuple[RealArray, RealArray]] = cache(scipy.special.roots_legendre)


class Panel(NamedTuple):
    """An interval, and the number of nodes that resolve a function on it."""

    start: float
    end: float
    size: int = 0

    def times_of(self, points: RealArray) -> RealArray:
        """Return the times of points in [−1, 1]."""
        return (self.start + self.end) / 2 + (self.end - self.start) / 2 * points

    def points_of(self, times: RealArray) -> RealArray:
        """Return the points in [−1, 1] of times."""
        return (2 * times - self.start - self.end) / (self.end - self.start)

    def split(self, count: int) -> list["Panel"]:
        """Return so many equal parts, in order."""
        cuts = np.linspace(self.start, self.end, count + 1).tolist()
        return [Panel(start, end) for start, end in itertools.pairwise(cuts)]

    def interpolation(self, times: RealArray) -> RealArray:
        """Return the matrix that takes a function at the nodes to its values at `times`."""
        at_nodes = legendre.legvander(_gauss(self.size)[0], self.size - 1)
        at_times = legendre.legvander(self.points_of(times), self.size - 1)
        return np.linalg.solve(at_nodes.T, at_times.T).T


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
    pending = [Panel(start, end) for start, end in itertools.pairwise(edges.tolist())][::-1]
    panels = []
    total = 0
    while pending:
        panel = pending.pop()
        # A short panel has little weight in an integral.
        allowed = tolerance / math.sqrt(min(panel.end - panel.start, 1.0))
        for count in _TRIAL_SIZES:
            series = chebyshev_series(function(panel.times_of(chebyshev_points(count))))
            size = terms_above(series, allowed)
            if size <= count - 3 - count // 16:  # The last few terms are all negligible.
                panels.append(panel._replace(size=size))
                total += size
                break
        else:
            pending += panel.split(2)[::-1]
        if total > _MOST_NODES:
            raise ValueError(
                f"the quadrature over {edges[-1] - edges[0]:g} a.u. needs more than "
                f"{_MOST_NODES:,} nodes; give shorter memories or a smoother field"
            )
    return panels


def nodes_and_weights(panels: list[Panel]) -> tuple[RealArray, RealArray]:
    """Return Gauss's rule on all the panels together."""
    nodes = [panel.times_of(_gauss(panel.size)[0]) for panel in panels]
    weights = [_gauss(panel.size)[1] * (panel.end - panel.start) / 2 for panel in panels]
    return np.concatenate(nodes), np.concatenate(weights)
