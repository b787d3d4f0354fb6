"""Orthonormal real coordinates of Hermitian matrices."""

import math
from typing import NamedTuple, Self

import numpy as np

from rdmcore.base.linalg import triangular_factor
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray


class Coordinates(NamedTuple):
    """√2 Re X[a,b] and √2 Im X[a,b] for each of `pairs`, then `diagonals @ diag(X)`.

    With orthonormal rows in `diagonals`, tr(XY) is the dot product of the coordinates of X and Y.
    """

    pairs: IntArray  # (count, 2), a < b
    diagonals: RealArray  # (count, size)

    @classmethod
    def complete(cls, size: int) -> Self:
        """Return the coordinates of all Hermitian matrices of this size."""
        return cls(np.argwhere(~np.tri(size, dtype=bool)), np.eye(size))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return 2 * len(self.pairs) + len(self.diagonals)

    def of(self, matrices: Array) -> RealArray:
        """Return `(..., size)` for Hermitian matrices `(..., n, n)`."""
        coherences = math.sqrt(2) * matrices[..., self.pairs[:, 0], self.pairs[:, 1]]
        values = np.empty((*matrices.shape[:-2], self.size))
        end = 2 * len(self.pairs)
        values[..., 0:end:2] = coherences.real
        values[..., 1:end:2] = coherences.imag
        values[..., end:] = np.diagonal(matrices, axis1=-2, axis2=-1).real @ self.diagonals.T
        return values

    def matrices(self, values: RealArray) -> ComplexArray:
        """Return the Hermitian matrices that have these coordinates and no other component."""
        size = self.diagonals.shape[1]
        end = 2 * len(self.pairs)
        matrices = np.zeros((*values.shape[:-1], size, size), dtype=np.complex128)
        coherences = (values[..., 0:end:2] + 1j * values[..., 1:end:2]) / math.sqrt(2)
        rows, columns = self.pairs.T
        matrices[..., rows, columns] = coherences
        matrices[..., columns, rows] = coherences.conj()
        matrices[..., np.arange(size), np.arange(size)] = values[..., end:] @ self.diagonals
        return matrices


def split_range(matrix: RealArray, negligible: float) -> tuple[RealArray, RealArray]:
    """Return orthonormal rows that span the columns of `matrix`, and rows that span the rest."""
    if matrix.shape[1] > len(matrix):
        matrix = triangular_factor(matrix.T).T
    if matrix.size == 0:
        return np.zeros((0, len(matrix))), np.eye(len(matrix))
    vectors, sizes, _ = np.linalg.svd(matrix)
    rank = int((sizes > negligible).sum())
    return vectors.T[:rank], vectors.T[rank:]
