"""A general linear system, validated, and the matrices of its windows."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array
from rdmcore.window.layout import Layout

Matrices: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]

_BATCH_ENTRIES = 2**22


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
        self.r, self.layout = checked_reduction(r), layout
        rows, size = self.r.shape
        self.batch = max(1, min(4 * layout.span, _BATCH_ENTRIES // (layout.blocks * self.r.size)))
        require_memory(
            16.0 * (self.batch + layout.span + 1) * (size + 2 * rows) * size
            + 160.0 * layout.blocks * self.r.size,
            f"a window of {size:,} unknowns with {layout}",
            "reduce the delay or the stride",
        )
        self.constant = False
        self._source: Callable[[int], ArrayLike]
        if callable(a):
            self._source = a
        else:
            table = checks.array("a", a)
            if table.ndim not in (2, 3) or (table.ndim == 3 and len(table) < steps):
                raise ValueError(
                    f"a must be one matrix, {steps} of them (one a step) or a function of the "
                    f"step, got shape {table.shape}"
                )
            self.constant = table.ndim == 2
            self._source = lambda step: table if self.constant else table[step]
        self._cached = lru_cache(self.batch + layout.span + 1)(self._checked)

    def _checked(self, step: int) -> Array:
        name = "a" if self.constant else f"a at step {step}"
        matrix = checked_square(name, self._source(step), self.r.shape[1]).copy()
        with np.errstate(over="ignore", invalid="ignore"):
            if np.linalg.norm(matrix.conj().T @ matrix - np.eye(len(matrix))) < 0.9:
                return matrix  # It is near a unitary one, which is far cheaper to tell.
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
        """For each predicted step from `first` to `last`, yield its block and then its window's.

        They are R A(t − 1) ⋯ A(oldest): in the frame of the window's oldest time. No inverse is
        taken, and nothing grows or decays for longer than one window.
        """
        span = self.layout.span
        places = span - np.append(0, self.layout.lags)
        if self.constant:
            powers = [self.r]
            with np.errstate(over="ignore", invalid="ignore"):
                powers.extend(powers[-1] @ self.a(0) for _ in range(span))
            blocks = _finite(np.array(powers)[places], first)
            yield from (blocks for _ in range(first, last + 1))
            return
        for begin in range(first, last + 1, self.batch):
            end = min(begin + self.batch, last + 1) - 1
            matrices = [self.a(step) for step in range(begin - span, end)]
            rows, found = self.r, []  # Those of every later time, moved back to `oldest`.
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
