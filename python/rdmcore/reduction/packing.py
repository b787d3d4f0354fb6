"""CI vectors with ψᵀ = ±ψ, held by one triangle, so that snapshots take half the work and room."""

import numpy as np

from rdmcore.base.types import Array
from rdmcore.ci.spaces.space import Space


def shared_parity(space: Space, rows: Array) -> int:
    """Return the parity that all `rows` have, or 0."""
    parities = set(map(space.parity, rows))
    return parities.pop() if len(parities) == 1 else 0


class Packing:
    """Shortens the vectors of one `parity`, and keeps their overlaps. For 0 it changes nothing."""

    def __init__(self, space: Space, parity: int) -> None:
        self._size = space.size
        self._parity = parity
        if parity == 0:
            return
        positions = np.arange(space.size)
        images = space.spin_flipped(positions)
        assert images is not None
        # An odd vector is zero on the diagonal.
        self._kept = np.flatnonzero(positions <= images if parity > 0 else positions < images)
        self._images = images[self._kept]
        self._weights = np.where(self._kept == self._images, 1.0, np.sqrt(2))

    def packed(self, vectors: Array) -> Array:
        """Return the triangle of a vector, or of each row."""
        if self._parity == 0:
            return vectors
        return np.asarray(vectors.take(self._kept, axis=-1) * self._weights)

    def unpacked(self, rows: Array) -> Array:
        """Return the whole vector of each packed row."""
        if self._parity == 0:
            return rows
        vectors = np.zeros((len(rows), self._size), rows.dtype)
        for vector, row in zip(vectors, rows, strict=True):
            entries = row / self._weights
            vector[self._images] = self._parity * entries
            vector[self._kept] = entries
        return vectors
