"""A general linear system, validated, and the matrices of its windows."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array
from rdmcore.window.layout import Layout

# One matrix, one for each step, or a function of the step (an int) or of the time (a float).
Matrices: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]

BATCH_ENTRIES = 2**22  # Blocks are built about this many entries at a time, to bound their memory.
# If ‖A†A − I‖ is below this, no singular value of A is below √0.1, and so no SVD is needed.
_NEARLY_UNITARY = 0.9


def checked_reduction(r: ArrayLike) -> Array:
    """Return R as a matrix `(m, n)`."""
    matrix = checks.array("r", r)
    if matrix.ndim != 2 or not matrix.any():
        raise ValueError(f"r must be a nonzero matrix (m, n), got shape {matrix.shape}")
    return matrix


def checked_square(name: str, value: ArrayLike, size: int) -> Array:
    """Return a finite matrix that fits R."""
    matrix = checks.array(name, value)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must have shape ({size}, {size}) to fit r, got {matrix.shape}")
    return matrix


class LinearSystem:
    """A(t) and R. Each A is checked as it is first needed, and kept for a window's length."""

    def __init__(self, a: Matrices, r: ArrayLike, steps: int, layout: Layout) -> None:
        self.r = checked_reduction(r)
        self.layout = layout
        rows, size = self.r.shape
        self.batch = max(1, min(4 * layout.span, BATCH_ENTRIES // (layout.blocks * self.r.size)))
        require_memory(
            16.0 * (self.batch + layout.span + 1) * (size + 2 * rows) * size
            + 160.0 * layout.blocks * self.r.size,
            f"a window of {size:,} unknowns with {layout}",
            "reduce the delay or the stride",
        )
        self._given = a if callable(a) else checks.array("a", a)
        self.constant = False
        if isinstance(self._given, np.ndarray):
            shape = self._given.shape
            if len(shape) not in (2, 3) or (len(shape) == 3 and shape[0] < steps):
                raise ValueError(
                    f"a must be one matrix, {steps} of them (one a step) or a function of the "
                    f"step, got shape {shape}"
                )
            self.constant = len(shape) == 2
            self._given = self._given[None] if self.constant else self._given
        self._cached = lru_cache(self.batch + layout.span + 1)(self._checked)

    def _checked(self, step: int) -> Array:
        name = "a" if self.constant else f"a at step {step}"
        given = self._given(step) if callable(self._given) else self._given[step]
        matrix = checked_square(name, given, self.r.shape[1]).copy()
        with np.errstate(over="ignore", invalid="ignore"):
            if np.linalg.norm(matrix.conj().T @ matrix - np.eye(len(matrix))) < _NEARLY_UNITARY:
                return matrix
        sigma = np.linalg.svd(matrix, compute_uv=False)
        if not sigma[-1] > len(sigma) * np.finfo(float).eps * sigma[0]:
            raise ValueError(
                f"{name} must be invertible, got a singular matrix, with singular values from "
                f"{sigma[0]:.3g} down to {sigma[-1]:.3g}"
            )
        return matrix

    def a(self, step: int) -> Array:
        """Return the matrix that takes z(step) to z(step + 1)."""
        return self._cached(0 if self.constant else step)

    def windows(self, first: int, last: int) -> Iterator[Array]:
        """Yield blocks `(ℓ + 2, m, n)` for each predicted step from `first` to `last`.

        The first block is the predicted step's, and the window's follow. That of time t is
        R A(t − 1) ⋯ A(oldest), which acts on z at the window's oldest time. So no inverse is taken,
        and nothing grows or decays for longer than one window.
        """
        span = self.layout.span
        places = span - np.append(0, self.layout.lags)
        if self.constant:
            powers = [self.r]
            with np.errstate(over="ignore", invalid="ignore"):
                for _ in range(span):
                    powers.append(powers[-1] @ self.a(0))
            yield from repeat(_finite(np.array(powers)[places], first), last + 1 - first)
            return
        for begin in range(first, last + 1, self.batch):
            end = min(begin + self.batch, last + 1) - 1
            matrices = [self.a(step) for step in range(begin - span, end)]
            rows = self.r  # The blocks of all later times, which act on z(oldest).
            found = []
            for oldest in range(end - 1, begin - span - 1, -1):
                with np.errstate(over="ignore", invalid="ignore"):
                    moved = rows[: span * len(self.r)] @ matrices[oldest - begin + span]
                rows = np.vstack([self.r, moved])
                if oldest <= end - span:
                    found.append(_finite(rows.reshape(-1, *self.r.shape)[places], oldest + span))
            yield from reversed(found)


def _finite(blocks: Array, step: int) -> Array:
    if not np.isfinite(blocks).all():
        raise ValueError(
            f"the product of a over the window of step {step} overflows; reduce the delay or stride"
        )
    return blocks
