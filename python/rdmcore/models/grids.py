"""Electrons on a line of evenly spaced points."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.models.sites import on_each_site, reference_determinant, site_hamiltonian
from rdmcore.systems.hamiltonian import Hamiltonian

# A gap may differ from the spacing by this share of it, plus the rounding of its two ends in single
# precision. That rounding is counted only up to so many spacings from the origin.
_UNEVENNESS = 1e-6
_SINGLE_ROUNDING = 2.4e-7
_FARTHEST_SPACINGS = 1e3
_MAX_STENCIL = 10**6  # It bounds the array of weights, and is far wider than any grid.


def grid_1d(
    x: ArrayLike,
    potential: ArrayLike | Callable[[RealArray], ArrayLike],
    *,
    electrons: int | tuple[int, int] = 2,
    interaction: Callable[[RealArray], ArrayLike] | None = None,
    stencil: int = 13,
    ci: str = "fci",
) -> Hamiltonian:
    """H = Σ_i [−½ d²/dz_i² + potential(z_i)] + Σ_(i<j) interaction(|z_i − z_j|).

    Each point is an orbital, so Q[p,p] is the density times the spacing. The wave function is zero
    beyond the ends.

    Args:
        x: `(K,)`, ascending and evenly spaced points along z, in bohr.
        potential: Its value at each point, or a function of the position.
        electrons: Their number, or `(alpha, beta)`.
        interaction: A function of the distance. By default 1/√(1 + d²).
        stencil: The odd number of points in the finite difference for the second derivative.
        ci: As in `hubbard`.

    Examples:
        One electron in a harmonic well has the energies n + ½:

        >>> import numpy as np
        >>> import rdmcore
        >>> x = np.linspace(-6, 6, 41)
        >>> well = rdmcore.models.grid_1d(x, lambda z: z**2 / 2, electrons=1)
        >>> print(well.solve(count=3).energies.round(3))
        [0.5 1.5 2.5]
    """
    points, spacing = _even_points(x)
    reference = reference_determinant(len(points), electrons, ci)
    if checks.integer("stencil", stencil, minimum=3) % 2 == 0 or stencil > _MAX_STENCIL:
        raise ValueError(f"stencil must be an odd number of points, such as 13, got {stencil}")
    if interaction is None:
        interaction = _soft_coulomb
    if not callable(interaction):
        kind = type(interaction).__name__
        raise TypeError(f"interaction must be a function of the distance, got {kind}")
    distances = spacing * np.arange(len(points))
    return site_hamiltonian(
        np.outer(points, (0.0, 0.0, 1.0)),
        scipy.linalg.toeplitz(-_second_derivative(stencil, len(points)) / (2 * spacing**2)),
        _values("potential", potential, points),
        scipy.linalg.toeplitz(_values("interaction", interaction, distances)),
        reference,
        ci,
        spacing,
    )


def _soft_coulomb(distance: RealArray) -> RealArray:
    return 1 / np.sqrt(1 + distance**2)


def _even_points(x: ArrayLike) -> tuple[RealArray, float]:
    points = checks.real_array("x", x)
    if points.ndim != 1 or len(points) < 2:
        raise ValueError(f"x must have shape (K,) with K ≥ 2, got {points.shape}")
    gaps = np.diff(points)
    spacing = float(points[-1] - points[0]) / (len(points) - 1)
    extent = min(np.abs(points).max(), _FARTHEST_SPACINGS * spacing)
    allowed = _UNEVENNESS * spacing + _SINGLE_ROUNDING * extent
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


def _values(name: str, source: object, points: RealArray) -> RealArray:
    """Return an array, or a function's values, as one finite number for each point."""
    if callable(source):
        with np.errstate(divide="ignore", invalid="ignore"):
            try:
                source = source(points.copy())
            except (TypeError, ValueError):  # It was written for one number at a time.
                source = [source(point) for point in points]
    return on_each_site(name, source, points.shape, "points")
