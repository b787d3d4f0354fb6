"""Absorption and harmonic spectra, from the dipole of a result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rdmcore.analysis.observables import dipole
from rdmcore.base import checks, units
from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array, RealArray
from rdmcore.runs.results import Trajectory, require_result

# Functions of the distance from a window's top, which is 1 at its ends.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda x: np.exp(-8 * x**2),
    "hann": lambda x: np.cos(np.pi * x / 2) ** 2,
    "blackman": lambda x: 0.42 + 0.5 * np.cos(np.pi * x) + 0.08 * np.cos(2 * np.pi * x),
    "exponential": lambda x: np.exp(-8 * np.abs(x)),
    "none": np.ones_like,
}


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Summarised):
    """`intensity` against the angular frequency `omega`, both in a.u.

    `kind` is `"absorption"` or `"harmonic"`.
    """

    kind: str
    omega: RealArray
    intensity: RealArray

    @property
    def energy_ev(self) -> RealArray:
        """`omega` as a photon's energy in eV."""
        return units.to_ev(self.omega)

    def peaks(self, threshold: float = 0.01) -> tuple[RealArray, RealArray]:
        """Return the frequencies and heights of maxima above that share of the highest."""
        left, middle, right = self.intensity[:-2], self.intensity[1:-1], self.intensity[2:]
        found = (middle > left) & (middle >= right) & (middle > threshold * self.intensity.max())
        left, middle, right = left[found], middle[found], right[found]
        shift = (left - right) / (2 * (left - 2 * middle + right))  # To the top of a parabola.
        return self.omega[1:-1][found] + shift * self.omega[1], middle - (left - right) * shift / 4

    def summary(self) -> dict[str, str]:
        positions, heights = self.peaks()
        highest = np.sort(positions[np.argsort(-heights)[:6]])
        return {
            "kind": self.kind,
            "range": f"{len(self.omega):,} frequencies up to {self.energy_ev[-1]:.4g} eV",
            "highest peaks": ", ".join(f"{energy:.4g}" for energy in units.to_ev(highest)) + " eV",
        }


def _transform(result: Trajectory, signal: RealArray, padding: int) -> tuple[RealArray, Array]:
    """Return ω and ∫ signal(t) exp(iωt) dt, with t = 0 at the first sample."""
    if len(signal) < 4:
        raise ValueError(f"a spectrum needs at least 4 times of signal, got {len(signal)}")
    spacing = result.dt * result.every
    length = checks.integer("padding", padding, minimum=1) * len(signal)
    omega = 2 * np.pi * np.fft.rfftfreq(length, spacing).astype(np.float64)
    return omega, spacing * np.fft.rfft(signal, length, axis=0).conj()


def _known_dipole(result: Trajectory) -> RealArray:
    values = dipole(result)
    values[:, [axis not in result.system.dipole_axes for axis in "xyz"]] = 0
    return values


def absorption_spectrum(
    result: Trajectory, *, window: str = "gaussian", padding: int = 8
) -> Spectrum:
    """S(ω) = (2ω/π) Im α(ω) along a weak kick ε. A peak's area is 2ω |⟨k|ε·μ|0⟩|².

    The oscillator strength is the mean of that over three perpendicular kicks.

    Args:
        result: A run from a stationary state, under one `Kick` and at most a constant field.
        window: How the signal falls from the kick to the end: `"gaussian"`, `"hann"`,
            `"blackman"`, `"exponential"` (Lorentzian lines) or `"none"`.
        padding: The transform is this many times as long as the signal, for smoother lines.
    """
    drive, shape = require_result(result).drive, _WINDOWS[checks.choice("window", window, _WINDOWS)]
    if len(drive.kicks) != 1 or not drive.kicks[0, 1:].any() or np.ptp(drive.samples, axis=0).any():
        raise ValueError(
            f"absorption needs a field that is one rdmcore.Kick, got {drive.description}"
        )
    moment, impulse = drive.kicks[0, 0] * drive.dt, drive.kicks[0, 1:]
    along = _known_dipole(result) @ impulse / (impulse @ impulse)
    after = result.times >= moment
    elapsed = result.times[after] - moment
    response = (along[after] - along[0]) * shape(elapsed / max(elapsed.max(initial=0.0), drive.dt))
    omega, alpha = _transform(result, response, padding)
    return Spectrum(
        "absorption", omega, 2 * omega / np.pi * (alpha * np.exp(1j * omega * elapsed[0])).imag
    )


def harmonic_spectrum(result: Trajectory, *, window: str = "hann", padding: int = 4) -> Spectrum:
    """S(ω) = |∫ w(t) μ̈(t) exp(iωt) dt|², summed over the axes, with a window over the whole run."""
    shape = _WINDOWS[checks.choice("window", window, _WINDOWS)]
    acceleration = np.diff(_known_dipole(result), 2, axis=0) / (result.dt * result.every) ** 2
    weights = shape(np.linspace(-1, 1, len(acceleration)))
    omega, amplitudes = _transform(result, acceleration * weights[:, None], padding)
    # A second difference weakens each frequency by a known factor.
    response = np.sinc(omega * result.dt * result.every / (2 * np.pi)) ** 2
    return Spectrum("harmonic", omega, (np.abs(amplitudes) ** 2).sum(axis=1) / response**2)
