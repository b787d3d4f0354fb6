"""Operators on CI vectors: their protocol, and its forms in NumPy and in the compiled core."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.linalg import blas
from scipy.sparse import csr_matrix

from rdmcore import _core
from rdmcore.base.execution import Execution, core_execution
from rdmcore.base.types import Array, ComplexArray, RealArray

Product: TypeAlias = Callable[[Array], Array]  # From a flat CI vector to a new one.


class StoppingRule(NamedTuple):
    """When Lanczos's recurrence ends.

    Attributes:
        first_checked, least_norm: `is_enough` is asked from so many products on, and whenever the
            newest norm is not above `least_norm`.
        is_enough: It receives the diagonal `(m,)` and the norms `(m + 1,)` after m products.
    """

    first_checked: int
    least_norm: float
    is_enough: Callable[[RealArray, RealArray], bool]


class Operator(Protocol):
    """All that a step does with long vectors, so that it can be done wherever they are.

    Only `recur` needs the operator to be Hermitian.
    """

    def __call__(self, vector: Array, /) -> Array:
        """Return the product with a flat CI vector."""

    def recur(self, start: Array, basis: Array, rule: StoppingRule) -> None:
        """Fill the rows of `basis`, of the type of `start`, by Lanczos's recurrence.

        With unit vectors v, H v[j] = norms[j] v[j − 1] + diagonal[j] v[j] + norms[j + 1] v[j + 1].
        `start` is norms[0] v[0], and row j becomes norms[j + 1] v[j + 1].
        """

    def combine(self, weights: ComplexArray, start: ComplexArray, basis: ComplexArray) -> Array:
        """Return the sum of `start` and the first rows of `basis`, each times its weight."""


@dataclass(frozen=True)
class PlainOperator:
    """Any product, with the rest of the protocol in BLAS.

    Attributes:
        symmetrise: Removes the part of a combination that its symmetry forbids, and rounding adds.
    """

    product: Product
    symmetrise: Product = np.asarray

    def __call__(self, vector: Array, /) -> Array:
        return self.product(vector)

    def recur(self, start: Array, basis: Array, rule: StoppingRule) -> None:
        diagonal = np.zeros(len(basis))
        norms = np.zeros(len(basis) + 1)
        norms[0] = np.linalg.norm(start)
        current = previous = start.view(np.float64)
        for j, row in enumerate(basis):
            np.multiply(self.product(current.view(start.dtype)), 1 / norms[j], out=row)
            image = row.view(np.float64)
            if j:
                blas.daxpy(previous, image, a=-norms[j] / norms[j - 1])
            diagonal[j] = blas.ddot(current, image) / norms[j]
            blas.daxpy(current, image, a=-diagonal[j] / norms[j])
            norms[j + 1] = np.sqrt(blas.ddot(image, image))
            is_due = j + 1 >= rule.first_checked or not norms[j + 1] > rule.least_norm
            if is_due and rule.is_enough(diagonal[: j + 1], norms[: j + 2]):
                return
            previous = current
            current = image

    def combine(self, weights: ComplexArray, start: ComplexArray, basis: ComplexArray) -> Array:
        return self.symmetrise(weights[0] * start + weights[1:] @ basis[: len(weights) - 1])


class Side(NamedTuple):
    """A real operator on the strings of one spin: `matrix` + diag(`shifts`)."""

    matrix: csr_matrix
    shifts: RealArray | None = None


class Pairs(NamedTuple):
    """Σ integrals[p,q,r,s] p†q r†s, with p†q on the rows and r†s on the columns, all real.

    `one_body` `(K, K)` acts on both. It joins the integrals, and so costs nothing.
    """

    rows: _core.StringTable
    columns: _core.StringTable
    integrals: RealArray
    one_body: RealArray | None = None


class Terms(NamedTuple):
    """left ψ + ψ rightᵀ + diagonal ∘ ψ + pairs(ψ), for a matrix ψ over the strings of each spin.

    A `parity` of ±1 says that ψᵀ = ±ψ and that both spins are treated alike. It halves the work.
    """

    left: Side
    right: Side
    diagonal: RealArray | None = None
    pairs: Pairs | None = None
    parity: int = 0


def as_doubles(vector: Array) -> Array:
    """Return a vector as the core takes it: contiguous, and real or complex in double precision."""
    return np.ascontiguousarray(vector, np.result_type(vector, np.float64))


@dataclass(frozen=True)
class StringOperator:
    """Real `terms`, on real or complex vectors, in the compiled core."""

    terms: Terms
    execution: Execution = field(default_factory=core_execution)

    def __call__(self, vector: Array, /) -> Array:
        return _core.string_product(self.terms, as_doubles(vector).ravel(), self.execution)

    def recur(self, start: Array, basis: Array, rule: StoppingRule) -> None:
        _core.string_recurrence(self.terms, start, basis, rule, self.execution)

    def combine(self, weights: ComplexArray, start: ComplexArray, basis: ComplexArray) -> Array:
        return _core.string_combination(self.terms, weights, start, basis, self.execution)
