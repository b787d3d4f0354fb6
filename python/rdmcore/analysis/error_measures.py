"""The paper's two measures of error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base.linalg import CHUNK_ENTRIES
from rdmcore.base.types import Array, RealArray, Shape
from rdmcore.dynamics.dense import kept_rows
from rdmcore.runs.results import FunctionalRun, Trajectory, rdm_of
from rdmcore.systems.problem import Problem

_SAME_TIMES = 1e-9  # The relative difference that rounding of dt may leave between two runs.


class Series(NamedTuple):
    """Q against time, from a result or an array, which is read a few rows at a time.

    Attributes:
        shape: That of all of Q, with the rows that a run did not reach since it blew up.
        reached: The number of rows that exist.
    """

    rows: Callable[[slice], Array]
    shape: Shape
    reached: int
    system: Problem | None


def series_of(name: str, item: Trajectory | ArrayLike) -> Series:
    """Return the Q of a result or of an array."""
    if isinstance(item, FunctionalRun):
        size = item.system.n_orbitals
        shape = (item.steps // item.every + 1, size, size)
        return Series(item.rdm_at, shape, len(item.times), item.system)
    matrices = rdm_of(name, item)
    system = getattr(item, "system", None)
    return Series(matrices.__getitem__, matrices.shape, len(matrices), system)


def _on_sites(system: Problem | None, matrices: Array) -> Array:
    return matrices if system is None else system.on_sites(matrices)


def _mean_distances(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike, power: int) -> RealArray:
    """Return the mean of |a − b| to that power, at each time. On a grid, it is over its points."""
    first = series_of("a", a)
    second = series_of("b", b)
    system_a = first.system
    system_b = second.system
    if first.shape == second.shape:  # A bare array is then in the orbitals of the result.
        system_a, system_b = system_a or system_b, system_b or system_a
    shape = _on_sites(system_a, first.rows(slice(0))).shape[1:]
    other_shape = _on_sites(system_b, second.rows(slice(0))).shape[1:]
    if first.shape[0] != second.shape[0] or shape != other_shape:
        raise ValueError(f"a and b must have one shape, got {first.shape} and {second.shape}")
    reached = min(first.reached, second.reached)
    times = [item.times[:reached] for item in (a, b) if hasattr(item, "times")]
    if len(times) == 2 and not np.allclose(times[0], times[1], rtol=_SAME_TIMES, atol=0):
        raise ValueError(
            f"a and b must have the same times, got runs that end at {times[0][-1]} and "
            f"{times[1][-1]}"
        )
    means = np.full(first.shape[0], np.nan)
    length = CHUNK_ENTRIES // (math.prod(shape) or 1) + 1
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, reached, length):
            rows = slice(start, min(start + length, reached))
            rdm_a = first.rows(rows)
            rdm_b = second.rows(rows)
            if system_a is system_b:
                difference = _on_sites(system_a, rdm_a - rdm_b)
            else:
                difference = _on_sites(system_a, rdm_a) - _on_sites(system_b, rdm_b)
            means[rows] = (np.abs(difference) ** power).mean(axis=(1, 2))
    means[np.isnan(means)] = np.inf  # A run that overflowed must not pass a comparison.
    return means


def mae(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike) -> RealArray:
    """MAE(t) = Σ |a[t,b,c] − b[t,b,c]| / K², the mean absolute error of Q, as `(times,)`.

    `a` and `b` are results or arrays `(times, K, K)`. A run that overflowed or blew up gives inf
    from there. On a grid, K counts its points, however few orbitals a system keeps.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> finer = rdmcore.tdci(system, pulse, dt=0.025, steps=400, every=2)
        >>> print(f"{rdmcore.mae(result, finer).max():.5f}")
        0.00526
    """
    return _mean_distances(a, b, 1)


def rmse(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike) -> float:
    """RMSE = √(mean of |a − b|²), over the entries of Q and the computed steps.

    `a` and `b` are as for `mae`. The steps before a delay scheme's `start` are left out.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> finer = rdmcore.tdci(system, pulse, dt=0.025, steps=400, every=2)
        >>> print(f"{rdmcore.rmse(result, finer):.5f}")
        0.00438
    """
    first = max(kept_rows(getattr(run, "start", 0), getattr(run, "every", 1))[0] for run in (a, b))
    squares = _mean_distances(a, b, 2)[first:]
    if len(squares) == 0:
        raise ValueError("rmse needs at least one computed step, got none")
    with np.errstate(over="ignore"):
        return float(np.sqrt(squares.mean()))
