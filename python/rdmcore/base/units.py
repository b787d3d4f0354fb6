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
SPEED_OF_LIGHT = 137.035999084
V_M_PER_AU = 5.14220674763e11
W_CM2_PER_AU = 0.5 * 8.8541878128e-12 * 299792458.0 * V_M_PER_AU**2 * 1e-4  # ½ ε₀ c E²
_NM_TIMES_OMEGA = 2 * math.pi * SPEED_OF_LIGHT * ANGSTROM_PER_BOHR / 10


def from_ev(energy: Quantity) -> Quantity:
    """Return an energy or angular frequency in a.u., from eV."""
    return energy / EV_PER_HARTREE


def to_ev(energy: Quantity) -> Quantity:
    """Return an energy or angular frequency in eV, from a.u."""
    return energy * EV_PER_HARTREE


def from_nm(wavelength: Quantity) -> Quantity:
    """Return the angular frequency in a.u. of light with this wavelength in vacuum."""
    return _NM_TIMES_OMEGA / wavelength


def to_nm(omega: Quantity) -> Quantity:
    """Return the wavelength in nm of light with this angular frequency in a.u."""
    return _NM_TIMES_OMEGA / omega


def from_fs(time: Quantity) -> Quantity:
    """Return a time in a.u., from fs."""
    return time / FS_PER_AU


def to_fs(time: Quantity) -> Quantity:
    """Return a time in fs, from a.u."""
    return time * FS_PER_AU


def from_w_cm2(intensity: float) -> float:
    """Return the field amplitude in a.u. of a wave with this cycle-averaged intensity."""
    if intensity < 0:
        raise ValueError(f"intensity must be at least 0, got {intensity}")
    return math.sqrt(intensity / W_CM2_PER_AU)


def to_w_cm2(amplitude: Quantity) -> Quantity:
    """Return the cycle-averaged intensity in W/cm² of a wave with this amplitude in a.u."""
    return amplitude * amplitude * W_CM2_PER_AU
