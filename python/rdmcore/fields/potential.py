"""Drives that are not dipoles: H(t) = H0 + Σ f_q(t) V_q."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.field import Field, FieldSum

_ASYMMETRY = 1e-6  # Of the largest entry, so that single precision passes.


class _Term(Field):
    """A term of a sum that the drive samples on its own. It has no part in E(t)."""

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def directions(self) -> RealArray:
        return np.zeros((0, 3))

    def _vectors(self, times: RealArray) -> RealArray:
        return np.zeros((len(times), 3))

    def _joined(self, other: object) -> Field | None:
        if isinstance(other, Field):
            return other
        plain = callable(other) or isinstance(other, numbers.Real | np.ndarray | list | tuple)
        return PlainField(other) if plain else None


class PlainField(_Term):
    """An electric field given as a function, a number or an array, beside a `Potential`."""

    def __init__(self, values: Any) -> None:
        self.values = values if callable(values) else checks.real_array("field", values).copy()

    def __repr__(self) -> str:
        return _described(self.values)

    def delayed(self, delay: float) -> Self:
        return type(self)(_delayed(self.values, delay))


class Potential(_Term):
    """Adds strength(t) · Σ operator[p,q] p† q to H. It adds to other fields with `+`.

    Args:
        operator: A Hermitian one-electron operator `(K, K)` in the orbitals of Q, or its diagonal
            `(K,)`, such as an energy for each site. It does not act on a frozen core.
        strength: A function of time; a number, for a constant; an array with one entry a step; or a
            pulse object with the default polarisation, such as `Sin2Pulse` or `Kick`.
    """

    def __init__(
        self, operator: ArrayLike, strength: Field | Callable[[float], Any] | ArrayLike
    ) -> None:
        given = checks.array("operator", operator)
        matrix = np.diag(given) if given.ndim == 1 else given
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
            raise ValueError(f"operator must have shape (K, K) or (K,), got {given.shape}")
        self.operator: Array = checks.hermitian(
            "operator", matrix, _ASYMMETRY * np.abs(matrix).max()
        )
        if isinstance(strength, Field):
            if any(isinstance(part, _Term) for part in strength.parts) or np.any(
                strength.directions[:, :2]
            ):
                raise ValueError(
                    "strength must be one number at each time, so a pulse must keep its default "
                    f"polarization along z, got {strength!r:.100}"
                )
        elif not callable(strength):
            strength = checks.real_array("strength", strength).copy()
            if strength.ndim > 1:
                raise ValueError(f"strength must have one entry a step, got shape {strength.shape}")
        self.strength: Any = strength

    def __repr__(self) -> str:
        return f"Potential(on {len(self.operator)} orbitals, {_described(self.strength)})"

    def delayed(self, delay: float) -> Self:
        return type(self)(self.operator, _delayed(self.strength, delay))


def _described(values: Any) -> str:
    if isinstance(values, Field):
        return repr(values)
    if callable(values):
        return "a function of time"
    return "an array" if values.ndim else f"the constant {float(values):g}"


def _delayed(values: Any, delay: float) -> Any:
    """A function or a constant begins at time 0, so it is zero until the delay has passed."""
    if isinstance(values, Field):
        return values.delayed(delay)
    if checks.real("delay", delay) == 0:
        return values
    if not callable(values) and values.ndim:
        raise ValueError("an array has no time step, so it cannot be delayed; shift its entries")
    function = values if callable(values) else lambda _: values
    return lambda time: function(time - delay) if time >= delay else 0.0


def separated(field: Any) -> tuple[list[Any], list[Potential]]:
    """Return the electric fields, each of a kind that is sampled whole, and the potentials."""
    if not isinstance(field, Field):
        return [0.0 if field is None else field], []
    if not any(isinstance(part, _Term) for part in field.parts):
        return [field], []
    pulses = tuple(part for part in field.parts if not isinstance(part, _Term))
    plain = [part.values for part in field.parts if isinstance(part, PlainField)]
    potentials = [part for part in field.parts if isinstance(part, Potential)]
    if len(sizes := {len(potential.operator) for potential in potentials}) > 1:
        raise ValueError(f"potentials must act on the same orbitals, got sizes {sorted(sizes)}")
    return ([FieldSum(pulses)] if pulses else []) + plain, potentials


def operators_of(potentials: list[Potential]) -> Array | None:
    """Return the operators as `(count, K, K)`, or None if there are none."""
    return np.array([potential.operator for potential in potentials]) if potentials else None
