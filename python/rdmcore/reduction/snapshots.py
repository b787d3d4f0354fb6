"""The leading singular vectors of a trajectory, found without keeping its snapshots."""

from typing import Self

import numpy as np

from rdmcore.base.linalg import thin_svd, triangular_factor
from rdmcore.base.types import Array
from rdmcore.ci.long_rows import overlaps, recombine
from rdmcore.storage.hdf5 import Tree

BATCH = 32  # So many vectors are handled in one matrix product.
# A Gram matrix shows singular values down to this share of the largest.
_RESOLVED = 1e-5
# A unit vector that keeps less weight than this, once it is made orthogonal to others, depends on
# them and is dropped. If all keep `_CLEAN_WEIGHT`, little has cancelled, and one pass is enough.
DEPENDENT_WEIGHT = 1e-2
_CLEAN_WEIGHT = 0.9
_GROWTH = 1.3  # The basis is compressed again when it has grown by this factor and a batch.


class Snapshots:
    """An orthonormal basis that holds `fixed` exactly, and each snapshot to within `threshold`.

    A real basis takes the real and the imaginary part of each snapshot.

    Attributes:
        limited: Whether `capacity`, the most rows that it may have, has raised the threshold.
    """

    def __init__(self, fixed: Array, threshold: float, capacity: int) -> None:
        self._rows = np.array(fixed, order="C")
        self._fixed = self._compressed = len(fixed)
        self._threshold = threshold
        self._capacity = capacity
        self.limited = False
        # The triangular factor of all snapshots' coefficients, which has their singular values.
        self._factor = np.zeros((0, len(fixed)), fixed.dtype)
        self._batch = np.empty((BATCH, fixed.shape[1]), fixed.dtype)
        self._waiting = 0

    def to_tree(self) -> Tree:
        """Return all that is needed to go on, without a copy of the rows."""
        tree = {name.lstrip("_"): value for name, value in vars(self).items()}
        return tree | {"batch": self._batch[: self._waiting]}

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        """Return the snapshots as they were stored. They take over the tree's rows."""
        snapshots = cls(tree["rows"][: tree["fixed"]], tree["threshold"], tree["capacity"])
        snapshots._rows = np.require(tree.pop("rows"), requirements=["C", "OWNDATA"])
        snapshots._compressed = tree["compressed"]
        snapshots.limited = tree["limited"]
        snapshots._factor = tree["factor"]
        snapshots._waiting = tree["waiting"]
        snapshots._batch[: tree["waiting"]] = tree["batch"]
        return snapshots

    def add(self, vector: Array, weight: float = 1.0) -> None:
        """Take in one snapshot, which may be missed by `threshold / weight`."""
        parts = [vector] if np.iscomplexobj(self._rows) else [vector.real, vector.imag]
        for part in parts:
            np.multiply(part, weight, out=self._batch[self._waiting])
            self._waiting += 1
        if self._waiting == BATCH:
            self._absorb()

    def basis(self) -> Array:
        """Return the rows: `fixed`, then the others by falling singular value."""
        if self._waiting:
            self._absorb()
        self._compress()
        return self._rows

    def _resize(self, count: int) -> None:
        """Resize in place, so that the basis is never held twice. No view of it may be alive."""
        self._rows.resize((count, self._rows.shape[1]), refcheck=False)

    def _absorb(self) -> None:
        """Extend the basis until it holds the waiting snapshots."""
        rest = self._batch[: self._waiting]
        self._waiting = 0
        coefficients, gram = _project_out(rest, self._rows)
        while len(self._rows) < self._rows.shape[1]:
            squares, mixing = np.linalg.eigh(gram)
            kept = squares > max(self._threshold**2, _RESOLVED**2 * squares[-1])
            if not kept.any():
                break
            new = np.empty_like(rest[: kept.sum()])
            recombine((mixing[:, kept] / np.sqrt(squares[kept])).conj().T, [rest], new)
            for _ in range(2):  # A second pass mends what cancellation did to the first.
                weights, mixing = np.linalg.eigh(_project_out(new, self._rows)[1])
                kept = weights > DEPENDENT_WEIGHT
                new = _mixed_in_place((mixing[:, kept] / np.sqrt(weights[kept])).conj().T, new)
                if weights[0] > _CLEAN_WEIGHT or len(new) == 0:
                    break
            if len(new) == 0:
                break
            along_new, gram = _project_out(rest, new)
            coefficients = np.hstack([coefficients, along_new])
            self._resize(len(self._rows) + len(new))
            self._rows[-len(new) :] = new
        padded = np.pad(self._factor, ((0, 0), (0, len(self._rows) - self._factor.shape[1])))
        self._factor = triangular_factor(np.vstack([padded, coefficients]))
        if len(self._rows) > min(_GROWTH * self._compressed + BATCH, self._capacity):
            self._compress()

    def _compress(self) -> None:
        """Keep the singular vectors above the threshold, which rises if they do not fit."""
        fixed = self._fixed
        if len(self._rows) == fixed:
            return
        left, sizes, right = thin_svd(self._factor[:, fixed:])
        count = int((sizes > self._threshold).sum())
        if fixed + count > self._capacity:
            count = max(self._capacity - fixed, 0)
            self.limited = True
            self._threshold = float(sizes[count])
        _mixed_in_place(right[:count], self._rows[fixed:])
        self._compressed = fixed + count
        self._resize(self._compressed)
        self._factor = np.hstack([self._factor[:, :fixed], left[:, :count] * sizes[:count]])


def _mixed_in_place(mixing: Array, rows: Array) -> Array:
    """Overwrite the first rows with `mixing @ rows`, and return those."""
    recombine(mixing, [rows], rows[: len(mixing)])
    return rows[: len(mixing)]


def _project_out(vectors: Array, rows: Array) -> tuple[Array, Array]:
    """Subtract from `vectors` their part along orthonormal `rows`.

    Returns:
        The coefficients of that part, and the Gram matrix of what is left.
    """
    coefficients = overlaps(vectors, rows)
    return coefficients, recombine(-coefficients, [rows], vectors, [vectors], adds=True)
