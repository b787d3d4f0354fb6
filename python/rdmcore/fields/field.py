"""What every electric field E(t) provides, and their sums. It enters as H(t) = H0 − E(t)·μ."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray


class Field:
    """Calling a field on times `(...)` gives vectors `(..., 3)`. Fields add with `+`.

    Examples:
        >>> import rdmcore
        >>> along_x = rdmcore.ConstantField(0.5, polarization="x")
        >>> print((along_x + rdmcore.ConstantField(0.25, start=5.0))([1.0, 6.0]))
        [[0.5  0.   0.  ]
         [0.5  0.   0.25]]
    """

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
        """Return the field E(t − delay), with `delay` in a.u.

        Examples:
            >>> import rdmcore
            >>> print(rdmcore.ConstantField(0.1, duration=10.0).delayed(90).support)
            (90.0, 100.0)
        """
        raise NotImplementedError

    def _as_term(self, other: object) -> "Field | None":
        """Return `other` as a field, if it can be added to this one."""
        return other if isinstance(other, Field) else None

    def __add__(self, other: object) -> "FieldSum":
        term = self._as_term(other)
        return NotImplemented if term is None else FieldSum(self.parts + term.parts)

    def __radd__(self, other: object) -> "Field":
        if isinstance(other, int) and other == 0:  # For sum().
            return self
        term = self._as_term(other)
        return NotImplemented if term is None else FieldSum(term.parts + self.parts)


# A pulse object or a function of time. A function gives a number, which means z, or a 3-vector.
TimeFunction: TypeAlias = Field | Callable[[float], ArrayLike]
# The same, or a constant, or an array with one entry a step.
FieldSource: TypeAlias = TimeFunction | ArrayLike


@dataclass(frozen=True)
class FieldSum(Field):
    """E(t) = Σ E_i(t), the sum of fields that `+` builds.

    Examples:
        >>> import rdmcore
        >>> pump = rdmcore.Sin2Pulse(amplitude=0.05, omega=0.5, cycles=2)
        >>> pump_and_probe = pump + rdmcore.Kick(1e-3).delayed(90)
        >>> print(len(pump_and_probe.terms), pump_and_probe.support)
        2 (0.0, 90.0)
    """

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

    def _as_term(self, other: object) -> Field | None:
        candidates = (term._as_term(other) for term in self.terms)
        return next((field for field in candidates if field is not None), None)

    @property
    def directions(self) -> RealArray:
        return np.vstack([term.directions for term in self.terms])

    def _vectors(self, times: RealArray) -> RealArray:
        return sum((term(times) for term in self.terms), start=np.zeros((len(times), 3)))

    def delayed(self, delay: float) -> Self:
        return type(self)(tuple(term.delayed(delay) for term in self.terms))
