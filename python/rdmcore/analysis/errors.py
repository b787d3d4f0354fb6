"""The paper's two measures of error."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.runs.results import Trajectory
from rdmcore.systems.dynamics import kept_rows


def _distances(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike) -> RealArray:
    first, second = (np.asarray(checks.to_host(getattr(item, "rdm", item))) for item in (a, b))
    for name, matrices in (("a", first), ("b", second)):
        _require_matrices(name, matrices)
    if first.shape != second.shape:
        raise ValueError(f"a and b must have one shape, got {first.shape} and {second.shape}")
    grids = [item.times for item in (a, b) if hasattr(item, "times")]
    if len(grids) == 2 and not np.allclose(grids[0], grids[1], rtol=1e-9, atol=0):
        raise ValueError(
            f"a and b must have the same times, got runs that end at {grids[0][-1]} and "
            f"{grids[1][-1]}"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        distances: RealArray = np.abs(first - second)
    distances[np.isnan(distances)] = np.inf  # A run that overflowed must not pass a comparison.
    return distances


def _require_matrices(name: str, matrices: Array) -> None:
    if matrices.dtype.kind not in "ifc":
        raise TypeError(f"{name} must be a result or an array of numbers, got {matrices.dtype}")
    if matrices.ndim != 3:
        raise ValueError(f"{name} must have shape (steps, K, K), got {matrices.shape}")


def mae(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike) -> RealArray:
    """MAE(t) = Σ |a[t,b,c] − b[t,b,c]| / K², for two results or arrays. Overflow gives inf."""
    with np.errstate(over="ignore"):
        errors: RealArray = _distances(a, b).mean(axis=(1, 2))
    return errors


def rmse(a: Trajectory | ArrayLike, b: Trajectory | ArrayLike) -> float:
    """RMSE = √(mean of |a − b|²) over the entries and the steps from the later `start` on."""
    first = max(
        kept_rows(getattr(item, "start", 0), getattr(item, "every", 1))[0] for item in (a, b)
    )
    distances = _distances(a, b)[first:]
    if len(distances) == 0:
        raise ValueError("rmse needs at least one computed step, got none")
    with np.errstate(over="ignore"):
        return float(np.sqrt((distances**2).mean()))
