"""Electric fields of a given shape, in atomic units."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.field import Field

Polarization: TypeAlias = str | Sequence[complex] | Array

_NAMED_POLARIZATIONS = {
    "x": (1, 0, 0),
    "y": (0, 1, 0),
    "z": (0, 0, 1),
    # Circular: the field turns from the first axis toward the second.
    "xy": (1, -1j, 0),
    "yx": (-1j, 1, 0),
    "yz": (0, 1, -1j),
    "zy": (0, -1j, 1),
    "zx": (-1j, 0, 1),
    "xz": (1, 0, -1j),
}
# Beyond this many widths a Gaussian is below 1e-18, and counts as off.
_GAUSSIAN_REACH = 9.2
# A time within this share of a pulse's edge lies on it: step × dt and start + duration both round.
_EDGE = 2e-15
# A pulse jumps at an edge where it exceeds this share of its amplitude. Less is a rounded zero.
_JUMP = 1e-9


@dataclass(frozen=True)
class _PolarizedField(Field):
    """A field with one polarisation, which its subclass gives an envelope."""

    _: KW_ONLY
    polarization: Polarization = "z"

    _time_parameter = "start"
    _oscillating = False

    def _validate(self, real: Sequence[str] = (), positive: Sequence[str] = ()) -> None:
        for name in (*real, *positive):
            check = checks.positive if name in positive else checks.real
            object.__setattr__(self, name, check(name, getattr(self, name)))
        self._unit_vector()  # It raises for a bad polarisation.
        if not isinstance(self.polarization, str):
            object.__setattr__(self, "polarization", tuple(np.asarray(self.polarization).tolist()))

    def _is_on(self, times: RealArray) -> Array:
        """A field that jumps is on at its start and off at its end, even if the times round."""
        if not self._jumps():
            return super()._is_on(times)
        start, end = self.support
        slack = _EDGE * max(abs(start), abs(end) if math.isfinite(end) else 0.0)
        return (times >= start - slack) & (times < end - slack)

    def _jumps(self) -> bool:
        """Tell whether it is switched on or off at once, so that its edges matter."""
        return True

    def _unit_vector(self) -> Array:
        given = self.polarization
        if isinstance(given, str):
            given = _NAMED_POLARIZATIONS[checks.choice("polarization", given, _NAMED_POLARIZATIONS)]
        vector = checks.array("polarization", given)
        if vector.shape != (3,) or not vector.any():
            raise ValueError(f"polarization must be a nonzero 3-vector or a name, got {given}")
        if not self._oscillating and vector.imag.any():
            raise ValueError(f"polarization must be linear for this field, got {given}")
        return np.asarray((vector if self._oscillating else vector.real) / np.linalg.norm(vector))

    def _carrier(self, envelope: RealArray | float, angles: RealArray) -> RealArray:
        """Return envelope × Im(ε exp(i angle)), which is ε sin(angle) for a real ε."""
        unit = self._unit_vector()
        vectors = np.outer(unit.real, envelope * np.sin(angles))
        if unit.imag.any():
            vectors += np.outer(unit.imag, envelope * np.cos(angles))
        return vectors.T

    @property
    def directions(self) -> RealArray:
        return np.array([self._unit_vector().real, self._unit_vector().imag])

    def delayed(self, delay: float) -> Self:
        name = self._time_parameter
        moved: dict[str, Any] = {name: getattr(self, name) + checks.real("delay", delay)}
        return replace(self, **moved)


@dataclass(frozen=True)
class SinePulse(_PolarizedField):
    """E(t) = amplitude · sin(ω (t − start) + phase), for `cycles` periods from `start`.

    Args:
        amplitude: In a.u.; see `units.from_w_cm2`.
        omega: The angular frequency in a.u.; see `units.from_ev` and `units.from_nm`.
        cycles: The number of periods.
        polarization: `"x"`, `"y"`, `"z"` or any 3-vector, which is normalised. A complex vector ε
            gives the elliptical field amplitude · Im(ε exp(iωt)). `"xy"` is the circular one that
            turns from x toward y, and likewise for any two axes.

    Examples:
        A pulse of 800 nm and 10¹⁴ W/cm², and its field after a quarter of a period:

        >>> import math
        >>> import rdmcore
        >>> omega = rdmcore.units.from_nm(800)
        >>> pulse = rdmcore.SinePulse(rdmcore.units.from_w_cm2(1e14), omega, cycles=3)
        >>> print(pulse(math.pi / 2 / omega).round(4))
        [0.     0.     0.0534]
    """

    amplitude: float
    omega: float
    cycles: float = 5
    _: KW_ONLY
    phase: float = 0.0
    start: float = 0.0

    _oscillating = True

    def __post_init__(self) -> None:
        self._validate(real=("amplitude", "phase", "start"), positive=("omega", "cycles"))

    @property
    def support(self) -> tuple[float, float]:
        return self.start, self.start + self.cycles * 2 * math.pi / self.omega

    @property
    def timescale(self) -> float:
        return min(1.0, self.cycles * math.pi) / self.omega

    def _jumps(self) -> bool:
        at_edges = np.abs(self._vectors(np.array(self.support))).max()
        return bool(at_edges > _JUMP * abs(self.amplitude))

    def _envelope(self, angles: RealArray) -> RealArray | float:
        return self.amplitude

    def _vectors(self, times: RealArray) -> RealArray:
        angles = self.omega * (times - self.start)
        return self._carrier(self._envelope(angles), angles + self.phase)


@dataclass(frozen=True)
class Sin2Pulse(SinePulse):
    """A `SinePulse` under the envelope sin²(π (t − start) / duration), of duration 2π cycles / ω.

    Examples:
        >>> import math
        >>> import rdmcore
        >>> pulse = rdmcore.Sin2Pulse(amplitude=0.1, omega=1.0, cycles=1)
        >>> print(f"{pulse(math.pi / 2)[2]:.4f}")  # The envelope has reached a half.
        0.0500
    """

    def _envelope(self, angles: RealArray) -> RealArray:
        return np.asarray(self.amplitude * np.sin(angles / (2 * self.cycles)) ** 2)


@dataclass(frozen=True)
class GaussianPulse(_PolarizedField):
    """E(t) = amplitude · exp(−(t − center)² / 2 width²) · cos(ω (t − center) + phase).

    `width` is the standard deviation of the field's envelope; the intensity's full width at half
    maximum is 2 √(ln 2) times that. `omega` may be 0. The rest is as in `SinePulse`.

    Examples:
        >>> import rdmcore
        >>> pulse = rdmcore.GaussianPulse(amplitude=0.1, omega=0.0, center=50.0, width=10.0)
        >>> print(pulse([50.0, 60.0])[:, 2].round(4))
        [0.1    0.0607]
    """

    amplitude: float
    omega: float
    center: float
    width: float
    _: KW_ONLY
    phase: float = 0.0

    _time_parameter = "center"
    _oscillating = True

    def __post_init__(self) -> None:
        self._validate(real=("amplitude", "omega", "center", "phase"), positive=("width",))
        checks.real("omega", self.omega, minimum=0.0)

    @property
    def support(self) -> tuple[float, float]:
        reach = _GAUSSIAN_REACH * self.width
        return self.center - reach, self.center + reach

    @property
    def timescale(self) -> float:
        return 1 / max(self.omega, 1 / self.width)

    def _jumps(self) -> bool:
        return False

    def _vectors(self, times: RealArray) -> RealArray:
        offsets = times - self.center
        envelope = self.amplitude * np.exp(-0.5 * (offsets / self.width) ** 2)
        return self._carrier(envelope, self.omega * offsets + self.phase + math.pi / 2)


@dataclass(frozen=True)
class ConstantField(_PolarizedField):
    """E(t) = amplitude from `start` on, for `duration` or for ever.

    Examples:
        >>> import rdmcore
        >>> field = rdmcore.ConstantField(0.01, start=1.0, duration=2.0)
        >>> print(field([0.0, 1.0, 2.0, 3.0])[:, 2])
        [0.   0.01 0.01 0.  ]
    """

    amplitude: float
    _: KW_ONLY
    start: float = 0.0
    duration: float | None = None

    def __post_init__(self) -> None:
        self._validate(("amplitude", "start"), () if self.duration is None else ("duration",))

    @property
    def support(self) -> tuple[float, float]:
        return self.start, self.start + (self.duration or math.inf)

    @property
    def changes(self) -> list[tuple[float, float]]:
        return [(edge, edge) for edge in self.support]

    @property
    def timescale(self) -> float:
        return self.duration or math.inf

    def _vectors(self, times: RealArray) -> RealArray:
        return np.outer(np.full(len(times), self.amplitude), self._unit_vector())


@dataclass(frozen=True)
class Kick(_PolarizedField):
    """E(t) = strength · δ(t − time), applied exactly, as exp(i strength ε·μ).

    A kick on a grid point acts just after it, so Q at that step is still the one before the kick.
    Calling a kick gives zeros: it has no value to sample.

    Examples:
        A kick sets the charge of a dimer swinging:

        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=0.0).solve()
        >>> run = rdmcore.tdci(dimer, rdmcore.Kick(0.1), dt=0.1, steps=10)
        >>> print(f"{rdmcore.dipole(run)[-1, 2]:.4f}")  # sin(0.1) sin(2t) at t = 1
        0.0908
    """

    strength: float
    time: float = 0.0

    _time_parameter = "time"

    def __post_init__(self) -> None:
        self._validate(real=("strength", "time"))

    @property
    def support(self) -> tuple[float, float]:
        return self.time, self.time

    @property
    def impulse(self) -> RealArray:
        """The vector ∫E dt."""
        return np.asarray(self.strength * self._unit_vector())

    def _vectors(self, times: RealArray) -> RealArray:
        return np.zeros((len(times), 3))
