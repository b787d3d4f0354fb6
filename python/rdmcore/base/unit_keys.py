"""The names that give a parameter in other units, in a job file and as the axis of a sweep."""

from collections.abc import Callable

from rdmcore.base import checks, units

# Keys in other units: the key that each stands for, and its conversion.
OTHER_UNITS: dict[str, tuple[str, Callable[[float], float]]] = {
    "omega_ev": ("omega", units.from_ev),
    "wavelength_nm": ("omega", units.from_nm),
    "intensity_w_cm2": ("amplitude", units.from_w_cm2),
    **{
        f"{name}_fs": (name, units.from_fs)
        for name in ("start", "center", "width", "duration", "time", "delay", "dt", "horizon")
    },
}


def atomic_key(key: str) -> str:
    """Return the key in atomic units that `key` stands for."""
    return OTHER_UNITS[key][0] if key in OTHER_UNITS else key


def atomic_value(key: str, value: object) -> float:
    """Return the value of one of `OTHER_UNITS` in atomic units."""
    check = checks.positive if key == "wavelength_nm" else checks.real
    return OTHER_UNITS[key][1](check(key, value))
