"""The fastest mode of a recursion y(t) = Σ blocks[j] y(t − lags[j])."""

import math
from functools import partial

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import Array, IntArray

_DENSE_SIZE = 600  # Up to this size, all eigenvalues of the companion matrix are computed.
_SPARE_DIRECTIONS = 60  # Arnoldi's basis has this many vectors beyond the modes that never decay.
_EIGENVALUE_TOLERANCE = 1e-6  # Arnoldi's, relative to the eigenvalue of the matrix's power.


def _advanced(matrix: Array, lags: IntArray, state: Array, steps: int) -> Array:
    """Apply a power of the companion matrix to the last `max(lags)` values, oldest first."""
    span = int(lags.max())
    values = np.empty((span + steps, len(matrix)), dtype=matrix.dtype)
    values[:span] = state.reshape(span, len(matrix))
    for step in range(span, span + steps):
        values[step] = matrix @ values[step - lags].ravel()
    return values[steps:].ravel()


def growth_per_step(blocks: Array, lags: IntArray, neutral_modes: int) -> float:
    """Return ln |λ| of the largest eigenvalue. About `neutral_modes` may lie on the unit circle."""
    common = math.gcd(*lags.tolist())  # The recursion is this many copies of a shorter one.
    advance = partial(_advanced, np.hstack(list(blocks)), lags // common)
    span = int(lags.max()) // common
    size = span * blocks.shape[1]
    if size <= max(_DENSE_SIZE, neutral_modes + 2 * _SPARE_DIRECTIONS):
        matrix = np.array([advance(unit, 1) for unit in np.eye(size)]).reshape(size, size)
        radius = np.abs(np.linalg.eigvals(matrix)).max(initial=0.0)
        return math.log(radius) / common if radius else -math.inf

    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    # Power iteration gives a rough rate, from the second half of its steps.
    state = np.random.default_rng(0).standard_normal(size)
    log_growth = 0.0
    for iteration in range(span):
        state = advance(state, 8)
        length = np.linalg.norm(state)
        if length == 0:
            return -math.inf
        state /= length
        if iteration >= span // 2:
            log_growth += math.log(length)
    rough = log_growth / (4 * span)

    # The eigenvalues crowd the unit circle. A power of the matrix pulls them apart, and Arnoldi's
    # method then finds the few that have not decayed.
    power = int(np.clip(3 / max(abs(rough), TINY), 1, 2 * span))
    operator = LinearOperator((size, size), lambda v: advance(v, power), dtype=state.dtype)
    arnoldi = partial(eigs, ncv=neutral_modes + _SPARE_DIRECTIONS, tol=_EIGENVALUE_TOLERANCE)
    try:
        largest = arnoldi(operator, 1, v0=state, maxiter=50, return_eigenvectors=False)
    except ArpackError:
        warn("the fastest mode could not be isolated, so the growth rate is a rough estimate")
        return rough / common
    return math.log(np.abs(largest).max()) / power / common
