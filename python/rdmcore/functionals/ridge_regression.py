"""The least-squares problem of a `Fitted` functional, with a penalty on its weights."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from rdmcore.base.errors import warn
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import RealArray
from rdmcore.functionals.fitted import features
from rdmcore.functionals.training_data import DEGREE, ROUGHER_DEGREE, ExactRun

# Warn if splines of two degrees give samples that differ by more than this share of their size.
_UNRESOLVED = 0.02
_CHUNK_SAMPLES = 2048  # The features of so many samples are held at once.


class Samples(NamedTuple):
    """Windows `(samples, L, D)` of Q − start, the field `(samples, L, m)`, and W − W₀."""

    changes: RealArray
    strengths: RealArray
    targets: RealArray


def rows_per(spacing: float, times: RealArray) -> int:
    """Return how many of the times lie within a spacing on average, and at least 1."""
    return 1 if len(times) < 2 else max(1, math.floor(spacing / np.diff(times).mean()))


def _samples(run: ExactRun, lags: RealArray, spacing: float, degree: int) -> Samples:
    motion = run.motion(degree)
    times, targets = run.two_body or run.two_body_from_slope(motion)
    every = rows_per(spacing, times)
    earlier = times[::every, None] - lags
    return Samples(motion(earlier), run.strengths_at(earlier), targets[::every])


def _relative_distance(values: RealArray, others: RealArray) -> float:
    return float(np.linalg.norm(values - others) / (np.linalg.norm(values) + TINY))


def samples_of(run: ExactRun, lags: RealArray, spacing: float) -> Samples:
    """Return a run's samples, no closer than about `spacing`, since closer ones add nothing."""
    samples = _samples(run, lags, spacing, DEGREE)
    rougher = _samples(run, lags, spacing, ROUGHER_DEGREE)
    known = np.isfinite(samples.changes).all(axis=(1, 2)) & np.isfinite(samples.targets).all(axis=1)
    if not known.any():
        raise ValueError(
            f"a run must hold Q at more than {DEGREE} times after its last kick, or between two; "
            "give runs with a smaller dt or every"
        )
    error = max(
        _relative_distance(samples.changes[known], rougher.changes[known]),
        _relative_distance(samples.targets[known], rougher.targets[known]),
    )
    if error > _UNRESOLVED:
        warn(
            "a training run holds Q too rarely, or with too much noise, for Q and its slope to be "
            "interpolated; give runs with a smaller dt or every. With keep_state=True, lags that "
            "are multiples of their spacing need no interpolation"
        )
    return Samples(*(values[known] for values in samples))


class RidgeRegression:
    """Minimises the mean of ‖W − its fit‖² over the samples, plus ridge × ‖scales × weights‖².

    Args:
        scales: The usual size of each feature, so that the ridge has no unit.
        coordinates: D, the length of a target.
    """

    def __init__(self, scales: RealArray, coordinates: int) -> None:
        self._scales = scales
        self._gram = np.zeros((len(scales), len(scales)))
        self._moments = np.zeros((len(scales), coordinates))
        self._count = 0

    def add(self, samples: Samples) -> None:
        """Take more samples in."""
        for first in range(0, len(samples.targets), _CHUNK_SAMPLES):
            rows = slice(first, first + _CHUNK_SAMPLES)
            table = features(samples.changes[rows], samples.strengths[rows]) / self._scales
            self._gram += table.T @ table
            self._moments += table.T @ samples.targets[rows]
        self._count += len(samples.targets)

    def weights(self, ridge: float) -> RealArray:
        """Return the weights `(features, D)` that the samples so far give."""
        matrix = self._gram.copy(order="F")
        matrix[np.diag_indices_from(matrix)] += self._count * ridge
        factor = scipy.linalg.cho_factor(matrix, overwrite_a=True)
        return np.asarray(scipy.linalg.cho_solve(factor, self._moments) / self._scales[:, None])
