"""Drives that are not dipoles: H(t) = H0 + Σ f_q(t) V_q − iW."""

import math
import numbers
from dataclasses import replace
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import AN_ARRAY, Drive
from rdmcore.fields.field import Field, FieldSource, FieldSum, TimeFunction


class _SeparateTerm(Field):
    """A term of a sum that the drive samples separately. Calling it gives zeros."""

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def directions(self) -> RealArray:
        return np.zeros((0, 3))

    def _vectors(self, times: RealArray) -> RealArray:
        return np.zeros((len(times), 3))

    def _as_term(self, other: object) -> Field | None:
        if isinstance(other, Field):
            return other
        if callable(other) or isinstance(other, numbers.Real | np.ndarray | list | tuple):
            return PlainField(other)
        return None


class PlainField(_SeparateTerm):
    """An electric field given as a function, a number or an array, in a sum with other terms."""

    def __init__(self, values: object) -> None:
        self.values = _checked_source("field", values)

    def __repr__(self) -> str:
        return described(self.values)

    def delayed(self, delay: float) -> Self:
        return type(self)(_delayed(self.values, delay))


class Potential(_SeparateTerm):
    """Adds strength(t) · Σ operator[p,q] p† q to H. It adds to other fields with `+`.

    Args:
        operator: A Hermitian one-electron operator `(K, K)` in the orbitals of Q, or its diagonal
            `(K,)`, such as an energy for each site. It does not act on a frozen core.
        strength: A function of time; a number, for a constant; an array with one entry a step; or a
            pulse object with the default polarisation, such as `Sin2Pulse` or `Kick`.

    Examples:
        Raising the first site of a dimer pushes charge to the second:

        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=0.0).solve()
        >>> run = rdmcore.tdci(dimer, rdmcore.Potential([1.0, 0.0], 1.5), dt=0.1, steps=10)
        >>> print(run.rdm[-1].diagonal().real.round(3))
        [0.135 1.865]
    """

    def __init__(self, operator: ArrayLike, strength: FieldSource) -> None:
        given = checks.array("operator", operator)
        matrix = np.diag(given) if given.ndim == 1 else given
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
            raise ValueError(f"operator must have shape (K, K) or (K,), got {given.shape}")
        self.operator = checks.hermitian("operator", matrix, INPUT_ROUNDING * np.abs(matrix).max())
        self.strength = _checked_source("strength", strength)
        if isinstance(strength, Field):
            if _has_separate_terms(strength) or strength.directions[:, :2].any():
                raise ValueError(
                    "strength must be one number at each time, so a pulse must keep its default "
                    f"polarization along z, got {strength!r:.100}"
                )
        elif not callable(self.strength) and self.strength.ndim > 1:
            shape = self.strength.shape
            raise ValueError(f"strength must have one entry a step, got shape {shape}")

    def __repr__(self) -> str:
        return f"Potential(on {len(self.operator)} orbitals, {described(self.strength)})"

    def delayed(self, delay: float) -> Self:
        return type(self)(self.operator, _delayed(self.strength, delay))


class Absorber(_SeparateTerm):
    """Adds −i · strength on each site, which removes the electrons that come there.

    It adds to other fields with `+`, and is on at all times. `tdci` takes it, and so do
    Hartree-Fock and Kohn-Sham runs of `propagate_functional`. Everything else refuses it.

    Args:
        strength: `(sites,)`, in hartree, and nowhere negative. An electron on a site is lost at
            twice this rate.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=2.0)
        >>> field = rdmcore.Kick(0.1) + rdmcore.Absorber([0.05, 0.05])
        >>> run = rdmcore.tdci(dimer, field, dt=0.1, steps=50)
        >>> print(f"{rdmcore.survival(run)[-1]:.4f}")  # exp(−2 · 0.05 · t) for each electron.
        0.3679
    """

    def __init__(self, strength: ArrayLike) -> None:
        self.strength = checks.real_array("strength", strength).copy()
        if self.strength.ndim != 1 or self.strength.size == 0:
            raise ValueError(
                "an Absorber's strength must have one entry for each site, got shape "
                f"{self.strength.shape}"
            )
        if self.strength.min() < 0:
            raise ValueError(
                f"an Absorber's strength must not be negative, which would create electrons, got "
                f"{self.strength.min():g} at index {self.strength.argmin()}; give the W ≥ 0 of −iW"
            )

    def __repr__(self) -> str:
        return f"Absorber(on {len(self.strength)} sites, up to {self.strength.max():g})"

    def delayed(self, delay: float) -> Self:
        checks.real("delay", delay)
        return self


def absorber_of(field: object) -> RealArray | None:
    """Return the sum of the absorbers in a field or a drive, or None if it has none."""
    if isinstance(field, Drive):
        return field.absorber
    parts = field.parts if isinstance(field, Field) else ()
    strengths = [part.strength for part in parts if isinstance(part, Absorber)]
    sizes = {len(strength) for strength in strengths}
    if len(sizes) > 1:
        raise ValueError(f"absorbers must act on the same sites, got lengths {sorted(sizes)}")
    return np.sum(strengths, axis=0) if strengths else None


def without_absorber(field: FieldSource | Drive | None) -> FieldSource | Drive | None:
    """Return the rest of a field or a drive. Only code that applies the absorber may call this."""
    if isinstance(field, Drive):
        return replace(field, absorber=None)
    if not isinstance(field, Field) or absorber_of(field) is None:
        return field
    rest = tuple(part for part in field.parts if not isinstance(part, Absorber))
    return FieldSum(rest) if len(rest) > 1 else next(iter(rest), None)


def refuse_absorber(field: object) -> None:
    """Refuse a field or a drive with an absorber. All that reads one does so by default."""
    if absorber_of(field) is not None:
        raise ValueError(
            "this calculation cannot take an Absorber, or a run that had one: it relies on unitary "
            "steps, under which no electron leaves, as do the delay schemes and reduce. Leave the "
            "absorber out, on a wider grid if need be. It goes with tdci, which a job, a sweep or "
            'propagate_to chooses by method="tdci"'
        )


def _checked_source(name: str, values: object) -> TimeFunction | RealArray:
    return values if callable(values) else checks.real_array(name, values).copy()


def _has_separate_terms(field: Field) -> bool:
    return any(isinstance(part, _SeparateTerm) for part in field.parts)


def described(values: TimeFunction | RealArray) -> str:
    """Return the words for a field or a strength, as results and messages show it."""
    if isinstance(values, Field):
        return repr(values)
    if callable(values):
        return "a function of time"
    return AN_ARRAY if values.ndim else f"the constant {float(values):g}"


def _delayed(values: TimeFunction | RealArray, delay: float) -> FieldSource:
    """A function or a constant begins at time 0, so it is zero until the delay has passed."""
    if isinstance(values, Field):
        return values.delayed(delay)
    if checks.real("delay", delay) == 0:
        return values
    if not callable(values) and values.ndim:
        raise ValueError("an array has no time step, so it cannot be delayed; shift its entries")
    function = values if callable(values) else lambda _: values
    return lambda time: function(time - delay) if time >= delay else 0.0


def separated(field: object) -> tuple[list[FieldSource], list[Potential]]:
    """Split a field into its electric sources and its potentials. All pulses make one source."""
    refuse_absorber(field)
    if not isinstance(field, Field) or not _has_separate_terms(field):
        return [0.0 if field is None else cast(FieldSource, field)], []
    pulses = tuple(part for part in field.parts if not isinstance(part, _SeparateTerm))
    electric: list[FieldSource] = [FieldSum(pulses)] if pulses else []
    electric += [part.values for part in field.parts if isinstance(part, PlainField)]
    potentials = [part for part in field.parts if isinstance(part, Potential)]
    sizes = {len(potential.operator) for potential in potentials}
    if len(sizes) > 1:
        raise ValueError(f"potentials must act on the same orbitals, got sizes {sorted(sizes)}")
    return electric, potentials


def operators_of(potentials: list[Potential]) -> Array | None:
    """Return the operators as `(count, K, K)`, or None if there are none."""
    return np.array([potential.operator for potential in potentials]) if potentials else None
