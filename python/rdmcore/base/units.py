"""Conversions to and from atomic units, in which the whole library works (CODATA 2018).

Frequencies are angular: a photon's energy in hartree is its ω in atomic units.

The constants are fixed here, and not taken from SciPy, whose revision changes with its version. A
dt in fs or an intensity in W/cm² would move with them, and a stored sweep would no longer be
recognised as the same problem. A test holds them to SciPy's.
"""

import math
from typing import TypeVar

from rdmcore.base.types import RealArray

Quantity = TypeVar("Quantity", float, RealArray)

EV_PER_HARTREE = 27.211386245988
FS_PER_AU = 0.024188843265857
ANGSTROM_PER_BOHR = 0.529177210903
DEBYE_PER_AU = 2.541746473
SPEED_OF_LIGHT = 137.035999084
V_M_PER_AU = 5.14220674763e11
W_CM2_PER_AU = 0.5 * 8.8541878128e-12 * 299792458.0 * V_M_PER_AU**2 * 1e-4  # ½ ε₀ c E²
_NM_TIMES_OMEGA = 2 * math.pi * SPEED_OF_LIGHT * ANGSTROM_PER_BOHR / 10


def from_ev(energy: Quantity) -> Quantity:
    """Convert an energy, or a photon's ħω, from eV to hartree. It may be a number or an array.

    Examples:
        >>> import rdmcore
        >>> print(f"{rdmcore.units.from_ev(13.6057):.4f}")
        0.5000
    """
    return energy / EV_PER_HARTREE


def to_ev(energy: Quantity) -> Quantity:
    """Convert an energy, or a photon's ħω, from hartree to eV. It may be a number or an array.

    Examples:
        >>> import rdmcore
        >>> print(f"{rdmcore.units.to_ev(0.5):.4f}")
        13.6057
    """
    return energy * EV_PER_HARTREE


def from_nm(wavelength: Quantity) -> Quantity:
    """Return ω = 2πc / λ in a.u., for a wavelength λ in vacuum in nm (a number or an array).

    Examples:
        >>> import rdmcore
        >>> print(f"{rdmcore.units.from_nm(800):.4f}")
        0.0570
    """
    return _NM_TIMES_OMEGA / wavelength


def to_nm(omega: Quantity) -> Quantity:
    """Return the wavelength in vacuum λ = 2πc / ω in nm, for ω in a.u. (a number or an array).

    Examples:
        >>> import rdmcore
        >>> print(f"{rdmcore.units.to_nm(0.375):.1f}")
        121.5
    """
    return _NM_TIMES_OMEGA / omega


def from_fs(time: Quantity) -> Quantity:
    """Convert a time from femtoseconds to atomic units. It may be a number or an array.

    Examples:
        >>> import rdmcore
        >>> print(f"{rdmcore.units.from_fs(1.0):.2f}")
        41.34
    """
    return time / FS_PER_AU


def to_fs(time: Quantity) -> Quantity:
    """Convert a time from atomic units to femtoseconds. It may be a number or an array.

    Examples:
        >>> import rdmcore
        >>> print(f"{rdmcore.units.to_fs(1000.0):.2f}")
        24.19
    """
    return time * FS_PER_AU


def from_w_cm2(intensity: float) -> float:
    """Return the field amplitude E in a.u., for one cycle-averaged intensity ½ ε₀ c E² in W/cm².

    Examples:
        >>> import rdmcore
        >>> print(f"{rdmcore.units.from_w_cm2(1e14):.4f}")
        0.0534
    """
    if intensity < 0:
        raise ValueError(f"intensity must be at least 0, got {intensity}")
    return math.sqrt(intensity / W_CM2_PER_AU)


def to_w_cm2(amplitude: Quantity) -> Quantity:
    """Return the cycle-averaged intensity ½ ε₀ c E² in W/cm², for amplitudes E in a.u.

    Examples:
        >>> import rdmcore
        >>> print(f"{rdmcore.units.to_w_cm2(1.0):.2e}")
        3.51e+16
    """
    return amplitude * amplitude * W_CM2_PER_AU
