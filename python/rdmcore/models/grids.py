"""Electrons on a line of evenly spaced points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.models.sites import filling, site_hamiltonian
from rdmcore.systems.hamiltonian import Hamiltonian

_UNEVEN = 1e-6  # Of the spacing, beyond the rounding of single precision.


def grid_1d(
    x: ArrayLike,
    potential: ArrayLike | Callable[[Any], Any],
    *,
    electrons: int | tuple[int, int] = 2,
    interaction: Callable[[Any], Any] | None = None,
    stencil: int = 13,
) -> Hamiltonian:
    """H = Σ_i [−½ d²/dz_i² + potential(z_i)] + Σ_(i<j) interaction(|z_i − z_j|).

    Each point is an orbital, so Q[p,p] is the density times the spacing. The wave function is zero
    beyond the ends.

    Args:
        x: `(K,)`, ascending and evenly spaced points along z, in bohr.
        potential: Its value at each point, or a function of the position.
        electrons: Their number, or `(alpha, beta)`.
        interaction: A function of the distance. By default 1/√(1 + d²).
        stencil: The odd number of points in the second derivative.
    """
    points, spacing = _even_points(x)
    reference = filling(len(points), electrons)
    if checks.integer("stencil", stencil, minimum=3) % 2 == 0 or stencil > 10**6:
        raise ValueError(f"stencil must be an odd number of points, such as 13, got {stencil}")
    if interaction is not None and not callable(interaction):
        raise TypeError(
            f"interaction must be a function of the distance, got {type(interaction).__name__}"
        )
    pair = interaction or (lambda distance: 1 / np.sqrt(1 + distance**2))
    return site_hamiltonian(
        np.outer(points, (0.0, 0.0, 1.0)),
        scipy.linalg.toeplitz(-_second_derivative(stencil, len(points)) / (2 * spacing**2)),
        _values("potential", potential, points),
        scipy.linalg.toeplitz(_values("interaction", pair, spacing * np.arange(len(points)))),
        reference,
        spacing,
    )


def _even_points(x: ArrayLike) -> tuple[RealArray, float]:
    points = checks.real_array("x", x)
    if points.ndim != 1 or len(points) < 2:
        raise ValueError(f"x must have shape (K,) with K ≥ 2, got {points.shape}")
    gaps, spacing = np.diff(points), float(points[-1] - points[0]) / (len(points) - 1)
    allowed = _UNEVEN * spacing + 2.4e-7 * min(np.abs(points).max(), 1e3 * spacing)
    if spacing <= 0 or np.abs(gaps - spacing).max() > allowed:
        raise ValueError(
            "x must be ascending and evenly spaced, as from numpy.linspace, got a spacing from "
            f"{gaps.min():.8g} to {gaps.max():.8g}"
        )
    return points, spacing


def _second_derivative(stencil: int, size: int) -> RealArray:
    """Return the central difference's weights at the distances 0 to `size` − 1."""
    reach = stencil // 2
    distance = np.arange(1.0, reach + 1)
    weights = -2 * np.cumprod((distance - 1 - reach) / (reach + distance)) / distance**2
    return np.concatenate([[-2 * weights.sum()], weights, np.zeros(size)])[:size]


def _values(name: str, source: Any, points: RealArray) -> RealArray:
    """Return an array, or a function's values, as one finite number for each point."""
    if callable(source):
        with np.errstate(divide="ignore", invalid="ignore"):
            try:
                source = source(points.copy())
            except (TypeError, ValueError):  # It was written for one number at a time.
                source = [source(point) for point in points]
    values = checks.real_array(name, source)
    if values.shape not in ((), points.shape):
        raise ValueError(
            f"{name} must have one value for each of the {len(points)} points, "
            f"got shape {values.shape}"
        )
    return np.zeros(len(points)) + values
