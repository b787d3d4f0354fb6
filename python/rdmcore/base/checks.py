"""Argument checks. Each error names the argument, the requirement and the value received."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from rdmcore.base.types import Array, RealArray

# A longer integer is close to overflowing a float, whose range ends at 2¹⁰²⁴.
_MAX_INTEGER_BITS = 1000


def _scalar(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def integer(name: str, value: object, *, minimum: int | None = None) -> int:
    """Return `value` as an int. Floats and booleans are refused."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        error = ValueError if isinstance(value, float | np.floating) else TypeError
        raise error(f"{name} must be an integer, got {reprlib.repr(value)}")
    if minimum is not None and int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def boolean(name: str, value: object) -> bool:
    """Return `value` as a bool. Text is refused, since "false" and "no" would count as true."""
    value = _scalar(value)
    if not isinstance(value, np.bool_ | int | np.integer | None):
        raise TypeError(f"{name} must be true or false, got {reprlib.repr(value)}")
    return bool(value)


def real(name: str, value: object, *, minimum: float | None = None) -> float:
    """Return `value` as a finite float."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {reprlib.repr(value)}")
    is_huge = isinstance(value, int) and value.bit_length() > _MAX_INTEGER_BITS
    if is_huge or not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!s:.30}")
    if minimum is not None and float(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def tolerance(value: object) -> float:
    """Return a positive tolerance. Infinity turns its warning off."""
    is_infinite = isinstance(value, float) and value == math.inf
    return math.inf if is_infinite else positive("tolerance", value)


def suggestion(word: object, options: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the closest option, or nothing."""
    close = difflib.get_close_matches(str(word).lower(), list(options), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(
            f"{name} must be one of {listed}, got {reprlib.repr(value)}{suggestion(value, options)}"
        )
    return value


def is_device_array(value: object) -> bool:
    """Tell whether `value` is a CuPy array, without importing CuPy."""
    return type(value).__module__.partition(".")[0] == "cupy"


def to_host(value: Any) -> Any:
    """Copy a CuPy array to the host, and return anything else as it is."""
    return value.get() if is_device_array(value) else value


def array(name: str, value: object) -> Array:
    """Return `value` as a finite float64 or complex128 array, which may share its memory."""
    try:
        converted = np.asarray(to_host(value))
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if converted.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be an array of numbers, got {reprlib.repr(value)}")
    dtype = np.complex128 if converted.dtype.kind == "c" else np.float64
    converted = converted.astype(dtype, copy=False)
    finite = np.isfinite(converted)
    if not finite.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(finite), finite.shape))
        raise ValueError(f"{name} must be finite, got {converted[index]} at index {index}")
    return converted


def real_array(name: str, value: object) -> RealArray:
    """Return `value` as a finite float64 array. A complex one must have no imaginary part."""
    converted = array(name, value)
    if np.iscomplexobj(converted) and converted.imag.any():
        largest = np.abs(converted.imag).max()
        raise ValueError(f"{name} must be real, got imaginary parts up to {largest:.3g}")
    return converted.real


def hermitian(name: str, matrices: Array, tolerance: float) -> Array:
    """Return the Hermitian part over the last two axes, if the rest is within `tolerance`."""
    adjoint = matrices.conj().swapaxes(-1, -2)
    asymmetry = np.abs(matrices - adjoint).max(initial=0.0)
    if asymmetry > tolerance:
        raise ValueError(
            f"{name} must be Hermitian to {tolerance:.1e}, "
            f"got entries that differ from their mirror image by {asymmetry:.3g}"
        )
    return np.asarray((matrices + adjoint) / 2)
