"""The paper's two measures of error."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.dense import kept_rows
from rdmcore.runs.results import Trajectory
from rdmcore.systems.problem import Problem

_CHUNK_ENTRIES = 2**20


def _mean_distances(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike, power: int) -> RealArray:
    """Return the mean of |a − b| to that power, at each time. On a grid, it is over its points."""
    first, second = (np.asarray(checks.to_host(getattr(item, "rdm", item))) for item in (a, b))
    for name, matrices in (("a", first), ("b", second)):
        _require_matrices(name, matrices)
    systems = [getattr(item, "system", None) for item in (a, b)]
    if first.shape == second.shape:  # A bare array is then in the orbitals of the result.
        systems = [systems[0] or systems[1], systems[1] or systems[0]]

    def on_sites(rows: slice) -> list[Array]:
        pairs = zip(systems, (first[rows], second[rows]), strict=True)
        return [part if system is None else system.on_sites(part) for system, part in pairs]

    def difference(rows: slice) -> Array:
        if systems[0] is systems[1] and isinstance(systems[0], Problem):
            return np.asarray(systems[0].on_sites(first[rows] - second[rows]))
        return np.asarray(np.subtract(*on_sites(rows)))

    shapes = [part.shape[1:] for part in on_sites(slice(0))]
    if len(first) != len(second) or shapes[0] != shapes[1]:
        raise ValueError(f"a and b must have one shape, got {first.shape} and {second.shape}")
    grids = [item.times for item in (a, b) if hasattr(item, "times")]
    if len(grids) == 2 and not np.allclose(grids[0], grids[1], rtol=1e-9, atol=0):
        raise ValueError(
            f"a and b must have the same times, got runs that end at {grids[0][-1]} and "
            f"{grids[1][-1]}"
        )
    means, length = np.empty(len(first)), _CHUNK_ENTRIES // (math.prod(shapes[0]) or 1) + 1
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, len(first), length):
            rows = slice(start, start + length)
            means[rows] = (np.abs(difference(rows)) ** power).mean(axis=(1, 2))
    means[np.isnan(means)] = np.inf  # A run that overflowed must not pass a comparison.
    return means


def _require_matrices(name: str, matrices: Array) -> None:
    if matrices.dtype.kind not in "ifc":
        raise TypeError(f"{name} must be a result or an array of numbers, got {matrices.dtype}")
    if matrices.ndim != 3:
        raise ValueError(f"{name} must have shape (steps, K, K), got {matrices.shape}")


def mae(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike) -> RealArray:
    """MAE(t) = Σ |a[t,b,c] − b[t,b,c]| / K², for two results or arrays. Overflow gives inf.

    On a grid, K counts its points, however few orbitals a system keeps.
    """
    return _mean_distances(a, b, 1)


def rmse(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike) -> float:
    """RMSE = √(mean of |a − b|²) over the entries and the steps from the later `start` on."""
    first = max(
        kept_rows(getattr(item, "start", 0), getattr(item, "every", 1))[0] for item in (a, b)
    )
    squares = _mean_distances(a, b, 2)[first:]
    if len(squares) == 0:
        raise ValueError("rmse needs at least one computed step, got none")
    with np.errstate(over="ignore"):
        return float(np.sqrt(squares.mean()))
