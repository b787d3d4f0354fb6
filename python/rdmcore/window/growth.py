"""The fastest mode of a recursion y(t) = Σ blocks[j] y(t − lags[j])."""

import math

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.base.types import Array, IntArray

_DENSE_SIZE = 600
_SPARE_DIRECTIONS = 60


class _Companion:
    """Advances the last `span` values, oldest first, without forming the companion matrix."""

    def __init__(self, blocks: Array, lags: IntArray) -> None:
        self.span, self.width = int(lags.max()), blocks.shape[1]
        self.row, self.places = np.hstack(list(blocks)), self.span - lags

    def __call__(self, state: Array, steps: int) -> Array:
        values = np.empty((self.span + steps, self.width), dtype=self.row.dtype)
        values[: self.span] = state.reshape(self.span, self.width)
        for step in range(steps):
            values[self.span + step] = self.row @ values[self.places + step].ravel()
        return values[steps:].ravel()


def growth_per_step(blocks: Array, lags: IntArray, neutral_modes: int) -> float:
    """Return ln |λ| of the largest eigenvalue. About `neutral_modes` may lie on the unit circle."""
    common = math.gcd(*lags.tolist())  # Lanes are copies of one shorter recursion.
    advance = _Companion(blocks, lags // common)
    size = advance.span * advance.width
    if size <= max(_DENSE_SIZE, neutral_modes + 2 * _SPARE_DIRECTIONS):
        matrix = np.array([advance(unit, 1) for unit in np.eye(size)]).reshape(size, size)
        radius = np.abs(np.linalg.eigvals(matrix)).max(initial=0.0)
        return math.log(radius) / common if radius else -math.inf

    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    # The eigenvalues crowd the unit circle. A power of the matrix pulls them apart, and Arnoldi's
    # method then finds the few that have not decayed.
    state, logarithm = np.random.default_rng(0).standard_normal(size), 0.0
    for round_number in range(advance.span):
        state = advance(state, 8)
        length = np.linalg.norm(state)
        if length == 0:
            return -math.inf
        state /= length
        logarithm += math.log(length) if round_number >= advance.span // 2 else 0.0
    rough = logarithm / (4 * advance.span)
    power = int(np.clip(3 / max(abs(rough), 1e-300), 1, 2 * advance.span))
    operator = LinearOperator((size, size), lambda v: advance(v, power), dtype=state.dtype)
    directions = neutral_modes + _SPARE_DIRECTIONS
    try:
        largest = eigs(
            operator, 1, v0=state, ncv=directions, maxiter=50, tol=1e-6, return_eigenvectors=False
        )
    except ArpackError:
        warn("the fastest mode could not be isolated, so the growth rate is a rough estimate")
        return rough / common
    return math.log(np.abs(largest).max()) / power / common
