"""The lowest eigenvectors of a Hermitian operator, by Davidson's method on a block of vectors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rdmcore.base.types import Array, RealArray
from rdmcore.ci.spaces.space import Preconditioner, Product

# A guard's residual, as a share of its distance from the wanted states. A state that was missed
# can have no larger amplitude in it.
_GUARD_RESIDUALS = (1e-3, 3e-2)
_PATIENCE = 150  # Iterations in which the residual must halve.
_DEPENDENT = 1e-9


class Ritz(NamedTuple):
    values: RealArray
    vectors: Array  # (block, D)
    residual: float  # The largest among the wanted.
    converged: bool


def subspace_size(block: int) -> int:
    """Return how many vectors the method holds, each with its image."""
    return 4 * block + max(block, 9)


class _Subspace:
    """Orthonormal rows within a sector, their images, and the operator between them."""

    def __init__(self, product: Product, sector: Product, shape: tuple[int, int], like: Array):
        self._product, self._sector = product, sector
        self.rows, self.images = np.empty(shape, like.dtype), np.empty(shape, like.dtype)
        self.matrix = np.zeros((shape[0], shape[0]), like.dtype)
        self.size = 0

    def _orthonormal(self, vectors: Array, least: float = _DEPENDENT) -> Array:
        """Return orthonormal rows for what is new, by more than `least`, in rows of norm 1."""
        rows = self.rows[: self.size]
        vectors = vectors - (vectors.conj() @ rows.T).conj() @ rows
        norms = np.linalg.norm(vectors, axis=1)
        vectors = vectors[norms > least] / norms[norms > least, None]
        weights, mixing = np.linalg.eigh(vectors @ vectors.conj().T)
        kept = weights > max(least**2, 1e-12)
        independent: Array = (mixing[:, kept] / np.sqrt(weights[kept])).conj().T @ vectors
        return independent

    def extend(self, vectors: Array) -> int:
        """Add what is new in `vectors`, and return the number of rows that this makes."""
        new = self._orthonormal(vectors / np.linalg.norm(vectors, axis=1)[:, None])
        for row in new:
            row[:] = self._sector(row)
        new = self._orthonormal(new, 0.1)  # What shrinks here was only a rounding error.
        added = slice(self.size, self.size + len(new))
        self.rows[added] = new
        for image, row in zip(self.images[added], new, strict=True):
            image[:] = self._product(row)
        self.size = added.stop
        self.matrix[added, : self.size] = self.images[added].conj() @ self.rows[: self.size].T
        return len(new)

    def solve(self) -> tuple[RealArray, Array]:
        values, mixing = np.linalg.eigh(self.matrix[: self.size, : self.size], UPLO="L")
        return values, mixing

    def shrink(self, mixing: Array) -> None:
        """Keep the combinations that the orthonormal columns of `mixing` give."""
        old, new = mixing.shape
        for vectors in (self.rows, self.images):
            vectors[:new] = mixing.T @ vectors[:old]
        lower = np.tril(self.matrix[:old, :old], -1)
        matrix = lower + lower.conj().T + np.diag(np.diagonal(self.matrix)[:old].real)
        self.matrix[:new, :new] = mixing.conj().T @ matrix @ mixing
        self.size = new


def davidson(
    product: Product,
    correct: Preconditioner,
    sector: Product,
    start: Array,
    wanted: int,
    tolerance: float,
    report: Callable[[float], None],
) -> Ritz:
    """Converge the `wanted` lowest states, and loosely the guards that make up the block.

    Args:
        sector: The projector on the states that count. It commutes with `product`.
        start: `(block, D)`. Fewer vectors come back if the sector has no more.
        tolerance: On the norm of each residual.
        report: Receives the share of the work that is done.
    """
    block = len(start)
    subspace = _Subspace(product, sector, (subspace_size(block), start.shape[1]), start)
    block = subspace.extend(start)
    if block == 0:
        return Ritz(np.zeros(0), start[:0], 0.0, True)
    wanted = min(wanted, block)
    shares = np.full(block, _GUARD_RESIDUALS[1])
    shares[: wanted + 1] = _GUARD_RESIDUALS[0]
    best, waited, earlier = math.inf, 0, np.zeros((0, 0))
    norms, active = np.full(block, np.inf), np.arange(block)
    digits: list[float] = []  # How far the wanted states have yet to go, at each iteration.
    while True:
        values, mixing = subspace.solve()
        rows, images = subspace.rows[: subspace.size], subspace.images[: subspace.size]
        allowed = np.maximum(tolerance, shares * (values[:block] - values[wanted - 1]))
        for checked in (active, np.arange(block)):  # Those that had converged are checked last.
            part = mixing[:, checked].T
            residuals = part @ images - (values[checked, None] * part) @ rows
            norms[checked] = np.linalg.norm(residuals, axis=1)
            open_ = norms[checked] > allowed[checked]
            active, residuals = checked[open_], residuals[open_]
            if len(active):
                break
        excess = float(np.log(np.maximum(norms / allowed, 1)).sum())
        best, waited = (excess, 0) if excess < best - math.log(2) else (best, waited + 1)
        digits.append(float(np.log(np.maximum(norms[:wanted] / tolerance, 1)).sum()))
        report(1 - min(digits) / (digits[0] or 1))
        if len(active) == 0 or waited > _PATIENCE:
            break
        if subspace.size + len(active) > len(subspace.rows):
            # The last iteration's vectors keep the pace of conjugate gradients across a restart.
            padded = np.pad(earlier, ((0, subspace.size - len(earlier)), (0, 0)))
            kept = np.linalg.qr(np.hstack([mixing[:, : 2 * block], padded]))[0]
            subspace.shrink(kept)
            mixing = kept.conj().T @ mixing
        earlier = mixing[:, active]
        corrections = [
            correct(residual, values[index], values[0])
            for index, residual in zip(active, residuals, strict=True)
        ]
        if not subspace.extend(np.array(corrections)) and not subspace.extend(residuals):
            break
    vectors = mixing[:, :block].T @ subspace.rows[: len(mixing)]
    return Ritz(values[:block], vectors, float(norms[:wanted].max()), len(active) == 0)
