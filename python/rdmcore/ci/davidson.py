"""The lowest eigenvectors of a Hermitian operator, by Davidson's method on a block of vectors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rdmcore.base.progress import Progress
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.long_rows import overlaps, recombine
from rdmcore.ci.spaces.products import Product
from rdmcore.ci.spaces.space import Preconditioner
from rdmcore.storage.hdf5 import Tree

# Guards are the states of the block above the wanted ones. A guard's residual, as a share of its
# distance from the wanted states, bounds the amplitude that a missed state can have in it.
_FIRST_GUARD_RESIDUAL = 1e-3
_OTHER_GUARD_RESIDUAL = 3e-2
_PATIENCE = 150  # Iterations in which the residual must halve.
_DEPENDENT = 1e-9  # A unit vector with less than this outside the subspace adds nothing to it.
_OUTSIDE_SECTOR = 0.1  # A unit vector that the projector shrinks below this was rounding error.
_SINGULAR_OVERLAP = 1e-12  # Smaller eigenvalues of the unit vectors' overlap are lost in rounding.
# Overlaps that are off by this much leave a tenth of the residual that H·ψ's rounding is allowed.
_ORTHONORMAL = 2e-15
_MOST_PASSES = 3  # Two find what is new in nearly dependent vectors, and a third makes it clean.
# An iteration reads each vector five times, and an endless subspace saves only 2% of the products.
_ITERATIONS_BETWEEN_RESTARTS = 3


class Ritz(NamedTuple):
    """The approximate eigenpairs of a block."""

    values: RealArray
    vectors: Array  # (block, D)
    residual: float  # The largest among the wanted.
    converged: bool


def subspace_size(block: int) -> int:
    """Return how many vectors the method holds, each with its image."""
    return 4 * block + max(block, 9)


class _Subspace:
    """Orthonormal rows within a sector, their images, and the operator between them."""

    def __init__(self, product: Product, sector: Product, saved: Tree):
        self._product = product
        self._sector = sector
        self.matrix = saved["matrix"]  # Only its lower half is kept.
        self.size, length = saved["rows"].shape
        self.rows, self.images = np.empty((2, len(self.matrix), length), self.matrix.dtype)
        self.rows[: self.size] = saved.pop("rows")  # They are large, and are not to be held twice.
        self.images[: self.size] = saved.pop("images")

    def to_tree(self) -> Tree:
        """Return what the constructor takes."""
        used = slice(self.size)
        return {"rows": self.rows[used], "images": self.images[used], "matrix": self.matrix}

    def _orthonormalise(self, count: int, least: float | None = None) -> int:
        """Turn the `count` rows after the subspace into orthonormal ones for what is new in them.

        Args:
            least: The norm that a new direction needs. By default, `_DEPENDENT` times its row's.

        Returns:
            How many they become.
        """
        size = self.size
        found = overlaps(self.rows[size : size + count], self.rows[: size + count])
        scales = np.ones(count)
        if least is None:
            scales /= np.sqrt(np.diagonal(found, size).real + TINY)
        least_weight = (least or _DEPENDENT) ** 2
        for _ in range(_MOST_PASSES):
            if np.abs(found - np.eye(count, size + count, size)).max(initial=0) <= _ORTHONORMAL:
                break
            along, gram = np.hsplit(found, [size])
            rest = (gram - along @ along.conj().T) * np.outer(scales, scales)
            weights, directions = np.linalg.eigh(rest)
            # A weight that is lost in rounding is magnified by this pass, and judged in the next.
            kept = (weights > least_weight) | (least_weight < _SINGULAR_OVERLAP)
            least_weight = min(least_weight / _SINGULAR_OVERLAP, _OUTSIDE_SECTOR**2)
            norms = np.sqrt(np.maximum(weights[kept], _SINGULAR_OVERLAP))
            mixing = (directions[:, kept] / norms).conj().T * scales
            sources = self.rows[: size + count]
            count = len(mixing)
            rows = self.rows[: size + count]
            found = recombine(np.hstack([-mixing @ along, mixing]), [sources], rows[size:], [rows])
            scales = np.ones(count)
        return count

    def next_rows(self, count: int) -> Array:
        """Return the rows in which `extend` expects so many vectors."""
        return np.asarray(self.rows[self.size : self.size + count])

    def extend(self, count: int) -> int:
        """Add what is new in the next rows, and return the number of rows that this makes."""
        count = self._orthonormalise(count)
        is_projected = False
        for row in self.next_rows(count):
            if (inside := self._sector(row)) is not row:
                row[:] = inside
                is_projected = True
        if is_projected:
            count = self._orthonormalise(count, _OUTSIDE_SECTOR)
        added = slice(self.size, self.size + count)
        for image, row in zip(self.images[added], self.rows[added], strict=True):
            image[:] = self._product(row)
        self.size = added.stop
        self.matrix[added, : self.size] = overlaps(
            self.images[added], self.rows[: self.size]
        ).conj()
        return count

    def residuals(self, mixing: Array, values: RealArray, targets: Array) -> RealArray:
        """Write those of the Ritz vectors in the columns of `mixing`, and return their norms."""
        sources = [self.images[: self.size], self.rows[: self.size]]
        gram = recombine(np.vstack([mixing, -values * mixing]).T, sources, targets, [targets])
        return np.asarray(np.sqrt(np.diagonal(gram).real))

    def shrink(self, mixing: Array) -> None:
        """Keep the combinations that the orthonormal columns of `mixing` give."""
        old, new = mixing.shape
        for vectors in (self.rows, self.images):
            recombine(mixing.T, [vectors[:old]], vectors[:new])
        lower = np.tril(self.matrix[:old, :old], -1)
        matrix = lower + lower.conj().T + np.diag(np.diagonal(self.matrix)[:old].real)
        self.matrix[:new, :new] = mixing.conj().T @ matrix @ mixing
        self.size = new


def first_state(product: Product, sector: Product, start: Array) -> Tree:
    """Return the state in which `davidson` begins, from the vectors `(block, D)`."""
    capacity = subspace_size(len(start))
    matrix = np.zeros((capacity, capacity), start.dtype)
    subspace = _Subspace(
        product, sector, {"rows": start[:0], "images": start[:0], "matrix": matrix}
    )
    subspace.next_rows(len(start))[:] = start
    block = subspace.extend(len(start))  # It is smaller if the sector has no more states.
    return subspace.to_tree() | {
        "norms": np.full(block, np.inf),
        "active": np.arange(block),
        "earlier": np.zeros((0, 0)),
        "best_excess": math.inf,
        "waited": 0,
        "remaining": np.zeros(0),
    }


def davidson(
    product: Product,
    correct: Preconditioner,
    sector: Product,
    state: Tree,
    wanted: int,
    tolerance: float,
    bar: Progress,
    offer: Callable[[Tree], None],
) -> Ritz:
    """Converge the `wanted` lowest states, and loosely the guards that make up the block.

    Args:
        sector: The projector on the states that count. It commutes with `product`.
        state: From `first_state`, or one that was offered.
        tolerance: On the norm of each residual.
        bar: Receives the percentage of the work that is done.
        offer: Receives, at each iteration, the state from which it would go on to the last bit.
    """
    subspace = _Subspace(product, sector, state)
    norms = state["norms"]
    block = len(norms)
    if block == 0:
        return Ritz(np.zeros(0), subspace.rows[:0], 0.0, True)
    wanted = min(wanted, block)
    shares = np.where(np.arange(block) <= wanted, _FIRST_GUARD_RESIDUAL, _OTHER_GUARD_RESIDUAL)
    active = state["active"]  # The states that have not converged.
    earlier = state["earlier"]
    best_excess = state["best_excess"]
    waited = state["waited"]
    remaining = list(state["remaining"])  # How far the wanted states had to go, at each iteration.
    buffer = np.empty_like(subspace.rows[:block])
    while True:
        arrays = {"norms": norms, "active": active, "earlier": earlier}
        pace = {"best_excess": best_excess, "waited": waited, "remaining": np.array(remaining)}
        offer(subspace.to_tree() | arrays | pace)
        size = subspace.size
        values, mixing = np.linalg.eigh(subspace.matrix[:size, :size], UPLO="L")
        allowed = np.maximum(tolerance, shares * (values[:block] - values[wanted - 1]))
        for checked in (active, np.arange(block)):  # Those that had converged are checked last.
            norms[checked] = subspace.residuals(
                mixing[:, checked], values[checked], buffer[: len(checked)]
            )
            unconverged = norms[checked] > allowed[checked]
            active = checked[unconverged]
            residuals = [buffer[i] for i in np.flatnonzero(unconverged)]
            if len(active):
                break
        waited += 1
        excess = float(np.log(np.maximum(norms / allowed, 1)).sum())
        if excess < best_excess - math.log(2):
            best_excess = excess
            waited = 0
        remaining.append(float(np.log(np.maximum(norms[:wanted] / tolerance, 1)).sum()))
        bar.reach(int(100 * (1 - min(remaining) / (remaining[0] or 1))))
        if len(active) == 0 or waited > _PATIENCE:
            break
        kept_count = block + len(active)  # Of the Ritz vectors, at a restart.
        longest = kept_count + (_ITERATIONS_BETWEEN_RESTARTS + 1) * len(active)
        if size + len(active) > min(longest, len(subspace.rows)):
            # The last iteration's vectors keep the pace of conjugate gradients across a restart.
            padded = np.pad(earlier, ((0, size - len(earlier)), (0, 0)))
            kept = np.linalg.qr(np.hstack([mixing[:, :kept_count], padded]))[0]
            subspace.shrink(kept)
            mixing = kept.conj().T @ mixing
        earlier = mixing[:, active]
        corrections = subspace.next_rows(len(active))
        for residual, value, correction in zip(residuals, values[active], corrections, strict=True):
            correct(residual, value, values[0], correction)
        if subspace.extend(len(active)) == 0:
            corrections[:] = residuals
            if subspace.extend(len(active)) == 0:
                break
    recombine(mixing[:, :block].T, [subspace.rows[: len(mixing)]], buffer)
    return Ritz(values[:block], buffer, float(norms[:wanted].max()), len(active) == 0)
