"""The values and the directions of a field of any kind, without a time grid."""

import numpy as np
import scipy.linalg

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive, spanned_directions
from rdmcore.fields.field import Field, FieldSource, TimeFunction
from rdmcore.fields.potential import operators_of, refuse_absorber, separated


def field_vectors(values: object) -> RealArray:
    """Return numbers, which mean z, or 3-vectors as an array `(count, 3)`."""
    given = checks.real_array("field", values)
    if given.ndim == 1:
        return np.outer(given, (0.0, 0.0, 1.0))
    if given.shape[1:] != (3,):
        raise ValueError(
            f"field must give a number or a 3-vector at each time, got shape {given.shape[1:]}"
        )
    return given


def field_at(field: TimeFunction, times: RealArray) -> RealArray:
    """Return a pulse object's or a function's vectors `(len(times), 3)`."""
    if isinstance(field, Field):
        return field(times)
    # A function may fill and return the same array at each call.
    values = [
        value if isinstance(value, float) else np.array(checks.to_host(value))
        for value in map(field, times.tolist())
    ]
    if any(np.size(value) == 3 for value in values if not isinstance(value, float)):
        values = [np.array((0, 0, value)) if np.ndim(value) == 0 else value for value in values]
    return field_vectors(values)


def terms_at(field: object, time: float) -> RealArray:
    """Return the strength of each term of a `Drive` at one time. No term may be an array."""

    def vector(source: FieldSource) -> RealArray:
        if callable(source):
            return field_at(source, np.array([time])).ravel()
        if np.ndim(source):
            raise ValueError("field must be a pulse or a function, to have a value at every time")
        return field_vectors([source]).ravel()

    electric, potentials = separated(field)
    total = sum(map(vector, electric), start=np.zeros(3))
    return np.append(total, [vector(potential.strength)[2] for potential in potentials])


def possible_directions(field: object, axes: str) -> tuple[RealArray, Array | None]:
    """Return `directions` and `operators` that cover those of the field's `Drive` on any grid."""
    refuse_absorber(field)
    if isinstance(field, Drive):
        return field.directions, field.operators
    electric, potentials = separated(field)
    vectors = np.vstack([np.zeros((0, 3)), *(_vectors_of(source, axes) for source in electric)])
    rows = scipy.linalg.block_diag(spanned_directions(vectors), np.eye(len(potentials)))
    return rows, operators_of(potentials)


def _vectors_of(field: FieldSource, axes: str) -> RealArray:
    if isinstance(field, Field):
        return field.directions
    if callable(field):  # Its values at other times are unknown, so a vector may point anywhere.
        used = "z" if np.ndim(field(0.0)) == 0 else axes
        return np.eye(3)[["xyz".index(axis) for axis in used]]
    values = checks.real_array("field", field)
    if values.ndim > 1 and values.shape[1:] != (3,):
        raise ValueError(f"field must have shape (steps,) or (steps, 3), got {values.shape}")
    return field_vectors(np.atleast_1d(values))
