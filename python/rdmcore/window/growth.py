"""The fastest mode of a recursion y(t) = Σ blocks[j] y(t − lags[j])."""

import math

import numpy as np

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
    rough = abs(logarithm) / (4 * advance.span)
    power = int(np.clip(3 / max(rough, 1e-300), 1, 2 * advance.span))
    return math.log(_largest_ritz_value(advance, state, power, neutral_modes)) / power / common


def _largest_ritz_value(advance: _Companion, start: Array, power: int, neutral_modes: int) -> float:
    most = neutral_modes + _SPARE_DIRECTIONS
    basis = np.zeros((most + 1, len(start)), dtype=start.dtype)
    hessenberg = np.zeros((most + 1, most), dtype=start.dtype)
    basis[0] = start
    for count in range(1, most + 1):
        image = advance(basis[count - 1], power)
        for _ in range(2):
            overlaps = basis[:count].conj() @ image
            image -= overlaps @ basis[:count]
            hessenberg[:count, count - 1] += overlaps
        remainder = np.linalg.norm(image)
        if remainder < 1e-10 * np.abs(hessenberg).max():
            break
        hessenberg[count, count - 1], basis[count] = remainder, image / remainder
    values, vectors = np.linalg.eig(hessenberg[:count, :count])
    residuals = remainder * np.abs(vectors[-1]) / np.abs(values).clip(1e-300)
    return float(np.abs(values[residuals <= max(1e-6, residuals.min())]).max())
