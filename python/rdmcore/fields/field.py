"""What every electric field E(t) provides, and their sums. It enters as H(t) = H0 − E(t)·μ."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray


class Field:
    """Calling a field on times `(...)` gives vectors `(..., 3)`. Fields add with `+`."""

    __array_ufunc__ = None  # So that an array on the left of `+` leaves the sum to the field.

    def __call__(self, time: ArrayLike) -> RealArray:
        times = checks.real_array("time", time)
        vectors = np.zeros((*times.shape, 3))
        places = np.flatnonzero(self._is_on(times))
        vectors.reshape(-1, 3).T[:, places] = self._vectors(times.ravel()[places]).T
        return vectors

    def _is_on(self, times: RealArray) -> Array:
        start, end = self.support
        return (times >= start) & (times <= end)

    def _vectors(self, times: RealArray) -> RealArray:
        raise NotImplementedError

    @property
    def support(self) -> tuple[float, float]:
        """The times between which the field may be nonzero."""
        raise NotImplementedError

    @property
    def changes(self) -> list[tuple[float, float]]:
        """The intervals of time outside which the field is constant."""
        return [self.support]

    @property
    def directions(self) -> RealArray:
        """Rows that span the field's directions."""
        raise NotImplementedError

    @property
    def timescale(self) -> float:
        """The longest step that resolves the field."""
        return math.inf

    @property
    def parts(self) -> tuple["Field", ...]:
        """The terms of a sum, or the field alone."""
        return (self,)

    def delayed(self, delay: float) -> Self:
        """Return the same field, later by `delay`."""
        raise NotImplementedError

    def _joined(self, other: object) -> "Field | None":
        """Return `other` as a field, if it can be added to this one."""
        return other if isinstance(other, Field) else None

    def __add__(self, other: object) -> "FieldSum":
        term = self._joined(other)
        return NotImplemented if term is None else FieldSum(self.parts + term.parts)

    def __radd__(self, other: object) -> "Field":
        if isinstance(other, int) and other == 0:  # For sum().
            return self
        term = self._joined(other)
        return NotImplemented if term is None else FieldSum(term.parts + self.parts)


@dataclass(frozen=True)
class FieldSum(Field):
    """The sum of fields, as `first + second.delayed(90)` builds it."""

    terms: tuple[Field, ...]

    def __post_init__(self) -> None:
        terms = tuple(self.terms)
        if not terms or not all(isinstance(term, Field) for term in terms):
            raise TypeError(f"terms must be one or more pulse objects, got {terms!r}")
        object.__setattr__(self, "terms", tuple(part for term in terms for part in term.parts))

    @property
    def parts(self) -> tuple[Field, ...]:
        return self.terms

    @property
    def support(self) -> tuple[float, float]:
        starts, ends = zip(*(term.support for term in self.terms), strict=True)
        return min(starts), max(ends)

    @property
    def changes(self) -> list[tuple[float, float]]:
        return [interval for term in self.terms for interval in term.changes]

    def _is_on(self, times: RealArray) -> Array:
        return np.ones(times.shape, dtype=bool)  # Each term knows its own edges.

    def _joined(self, other: object) -> Field | None:
        return next(filter(None, (term._joined(other) for term in self.terms)), None)

    @property
    def directions(self) -> RealArray:
        return np.vstack([term.directions for term in self.terms])

    def _vectors(self, times: RealArray) -> RealArray:
        return sum((term(times) for term in self.terms), start=np.zeros((len(times), 3)))

    def delayed(self, delay: float) -> Self:
        return type(self)(tuple(term.delayed(delay) for term in self.terms))
