"""Absorption and harmonic spectra, from the dipole of a result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from rdmcore.analysis import spectrum_checks, spectrum_runs
from rdmcore.analysis.carrier import carrier_frequency
from rdmcore.analysis.derived import Derived, reduction_of, repeat, warnings_of
from rdmcore.analysis.spectrum_signal import RunSignal, acceleration_of, finer_values, signal_of
from rdmcore.analysis.spectrum_start import Start, coupling, start_of
from rdmcore.base import checks, units
from rdmcore.base.errors import collected_warnings
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.runs.results import Propagation, Trajectory, require_result
from rdmcore.storage import hdf5, kinds
from rdmcore.systems.problem import Problem

# Functions of the distance from a window's top, which is 1 at its ends.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda x: np.exp(-8 * x**2),
    "hann": lambda x: np.cos(np.pi * x / 2) ** 2,
    "blackman": lambda x: 0.42 + 0.5 * np.cos(np.pi * x) + 0.08 * np.cos(2 * np.pi * x),
    "exponential": lambda x: np.exp(-8 * np.abs(x)),
    "none": np.ones_like,
}
_MARGIN = 3  # The factor on a measured error, which may ride on the flank of a true line.
_ALIASED = 1e-7  # The share of the strongest harmonic from which a lost line matters.
_BROAD = 1e-4  # The same at the end of a spectrum, where a kink in the field leaves a weaker tail.
_CUT_OFF = 1.15  # A scheme's spectrum is zero beyond this multiple of its last line's ω.


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Derived):
    """`intensity` against the angular frequency `omega`, both in a.u.

    Attributes:
        kind: `"absorption"`; `"averaged"` over orientations; `"transient"`, the absorption of a
            probe, which is negative where the system emits; or `"harmonic"`.
        intensity: For a run of `propagate`, zero past the last line that stands above `floor`.
        floor: At each ω, the largest intensity that the run's own error could produce, that of
            a reduced system included.
        fundamental: For harmonics, the carrier ω of the drive, or None if it does not oscillate.
        last_line: For absorption, the ω at which the system's bright lines end, if it is known.
        system, drive: Those of the run. An average has no one drive, and a file keeps no system.
        warnings, reduction: The texts of all warnings, the run's too, and of its reduction's error.
        warning: Those warnings as one text, or `""`.
    """

    kind: str
    omega: RealArray
    intensity: RealArray
    floor: RealArray | None = None
    fundamental: float | None = None
    last_line: float | None = None
    system: Problem | None = None
    drive: Drive | None = None
    warning: str = ""

    @property
    def orders(self) -> RealArray:
        """`omega` as a multiple of `fundamental`."""
        if self.fundamental is None:
            raise ValueError("orders need a harmonic spectrum of a field that oscillates")
        return self.omega / self.fundamental

    @property
    def trusted(self) -> RealArray:
        """`intensity` where it stands above the run's own error, and zero elsewhere."""
        floor = 0.0 if self.floor is None else self.floor
        return np.where(np.abs(self.intensity) > floor, self.intensity, 0.0)

    @property
    def energy_ev(self) -> RealArray:
        """`omega` as a photon's energy in eV."""
        return units.to_ev(self.omega)

    def peaks(self, threshold: float = 0.01) -> tuple[RealArray, RealArray]:
        """Return the frequencies and heights of maxima above that share of the highest.

        A maximum that does not stand above `floor` is left out. A transient spectrum also gives
        its lines of emission, which are minima and have negative heights.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
            >>> result = rdmcore.tdci(system, rdmcore.Kick(1e-4), dt=0.1, steps=2000)
            >>> omega, heights = rdmcore.absorption_spectrum(result).peaks()
            >>> print(len(omega), f"{omega[0]:.3f}")
            1 3.236
        """
        threshold = checks.real("threshold", threshold)
        trusted = self.trusted
        left, middle, right = self.intensity[:-2], self.intensity[1:-1], self.intensity[2:]
        sizes = np.abs(trusted) if self.kind == "transient" else trusted
        sign = np.sign(middle) if self.kind == "transient" else 1
        found = (sign * middle > sign * left) & (sign * middle >= sign * right)
        found &= sizes[1:-1] > threshold * sizes.max()
        left, middle, right = left[found], middle[found], right[found]
        shift = (left - right) / (2 * (left - 2 * middle + right))  # To the top of a parabola.
        return self.omega[1:-1][found] + shift * self.omega[1], middle - (left - right) * shift / 4

    def save(self, path: str | Path) -> None:
        """Write the spectrum and its warnings to an HDF5 file, which `load` reads.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
            >>> result = rdmcore.tdci(system, rdmcore.Kick(1e-4), dt=0.1, steps=2000)
            >>> rdmcore.absorption_spectrum(result).save("spectrum.h5")
            >>> print(f"{rdmcore.load('spectrum.h5').peaks()[0][0]:.3f}")
            3.236
        """
        tree = {field.name: getattr(self, field.name) for field in fields(self)} | {
            "system": None,
            "warning": None,
            "drive": None if self.drive is None else self.drive.to_tree(),
            "warnings": np.array(self.warnings) if self.warnings else None,
        }
        hdf5.save(path, "spectrum", {"spectrum": tree})

    @classmethod
    def from_tree(cls, tree: hdf5.Tree) -> Self:
        """Return a stored spectrum."""
        stored = {field.name: tree[field.name] for field in fields(cls) if field.name in tree}
        stored["drive"] = Drive(**tree["drive"]) if "drive" in tree else None
        stored["warnings"] = tuple(str(text) for text in tree.get("warnings", ()))
        return cls(**stored, warning=". ".join(stored["warnings"]))

    def summary(self) -> dict[str, str]:
        positions, heights = self.peaks()
        highest = np.sort(np.argsort(-np.abs(heights))[:6])
        listed = [
            f"{units.to_ev(positions[peak]):.4g}" + (" (emitted)" if heights[peak] < 0 else "")
            for peak in highest
        ]
        rows = {
            "kind": self.kind,
            "range": f"{len(self.omega):,} frequencies up to {self.energy_ev[-1]:.4g} eV",
            "highest peaks": f"{', '.join(listed)} eV" if listed else "none",
        }
        if self.drive is not None:
            rows["field"] = self.drive.description
        if self.fundamental is not None:
            rows["fundamental"] = f"{units.to_ev(self.fundamental):.4g} eV"
        return rows | self._caveat_rows()


kinds.register_tree("spectrum", lambda tree: Spectrum.from_tree(tree["spectrum"]))


def checked_transform(window: str, padding: int) -> None:
    """Refuse a wrong `window` or `padding`, before any work is done."""
    checks.choice("window", window, _WINDOWS)
    checks.integer("padding", padding, minimum=1)


def _transform(signal: RealArray, spacing: float, padding: int) -> tuple[RealArray, Array]:
    """Return ω and ∫ signal(t) exp(iωt) dt, with t = 0 at the first sample."""
    if len(signal) < 4:
        raise ValueError(f"a spectrum needs at least 4 times of signal, got {len(signal)}")
    length = int(padding) * len(signal)
    what = f"a spectrum with padding={padding}"
    require_memory(48 * length * signal[0].size, what, "use a smaller padding")
    omega = 2 * np.pi * np.fft.rfftfreq(length, spacing).astype(np.float64)
    return omega, spacing * np.fft.rfft(signal, length, axis=0).conj()


def _advice(result: Trajectory, start: Start | None) -> str:
    """Return what would lift a line above the run's error."""
    is_scheme = isinstance(result, Propagation)
    if set(result.warnings) - {getattr(result, "warning", "")}:
        return "First mend what the run itself warns of"
    if start is not None and start.is_dark:
        return "The kick leaves this start as it is: kick along another axis, or keep more states"
    if (system := result.system.as_system) is not None and system.origin == "learned":
        return "Learn from longer or more exact recordings, or shorten the run"
    if result.system.reduction is not None:  # Its error grows with the response.
        both = ", and give the run one too or use tdci" if is_scheme else ""
        return f"Call reduce with a lower tolerance{both}"
    return (
        "Use a stronger field, a lower tolerance or tdci" if is_scheme else "Use a stronger field"
    )


def _finished(
    spectrum: Spectrum, runs: Sequence[Trajectory], warnings: list[str], start: Start | None = None
) -> Spectrum:
    """Cut off what is only the run's error, and issue the warnings of all `runs` and these."""
    result = runs[0]
    assert spectrum.floor is not None
    sizes = np.abs(spectrum.intensity)
    floor = spectrum.floor
    above = np.flatnonzero(sizes > floor)
    last_line = spectrum.last_line or 0
    share = spectrum_checks.VISIBLE ** (2 if spectrum.kind == "harmonic" else 1)
    is_scheme = isinstance(result, Propagation)
    if len(above) == 0:
        warnings.append(f"no line stands above the run's own error. {_advice(result, start)}")
    else:
        top = above[sizes[above].argmax()]
        worst = floor[spectrum.omega <= last_line].max(initial=floor[top])
        if worst > share * sizes[top]:
            warnings.append(
                f"the run's own error may reach {worst / sizes[top]:.2%} of the strongest line, "
                f"and lines below it are left out. {_advice(result, start)}"
            )
    if len(above) and is_scheme:
        # A stride interleaves sequences of steps. Their errors beat at multiples of 2π/(stride dt).
        end = _CUT_OFF * max(spectrum.omega[above[-1]], last_line)
        spectrum.intensity[spectrum.omega > end + spectrum.omega[1]] = 0
    with collected_warnings() as texts:
        repeat(dict.fromkeys(text for run in runs for text in warnings_of(run)))
        repeat(dict.fromkeys(warnings))
    return replace(
        spectrum,
        system=result.system,
        drive=None if spectrum.kind == "averaged" else result.drive,
        warning=". ".join(texts),
        warnings=tuple(texts),
        reduction="; ".join(dict.fromkeys(filter(None, map(reduction_of, runs)))),
    )


def absorption_spectrum(
    result: Trajectory | Sequence[Trajectory],
    *,
    reference: Trajectory | None = None,
    window: str = "gaussian",
    padding: int = 8,
) -> Spectrum:
    """S(ω) = (2ω/π) Im α(ω) along a weak kick ε. A peak's area is 2ω |⟨k|ε·μ|0⟩|².

    The oscillator strength is the mean of that over three perpendicular kicks. If a `Potential`
    gives the kick, its operator takes the place of ε·μ. There is a warning if a line is aliased,
    the start is not stationary, the response is not linear, or the run's error hides a line.

    Args:
        result: A run from a stationary state, under one `Kick` and at most a constant field. A
            list of three, with perpendicular kicks, gives their mean, as `averaged_spectrum` does.
        reference: For transient absorption, the same run without the kick. Both may then have
            any other field, the pump, and any start. α comes from the difference of the dipoles.
        window: How the signal falls from the kick to the end: `"gaussian"`, `"hann"`,
            `"blackman"`, `"exponential"` (Lorentzian lines) or `"none"`.
        padding: The transform is this many times as long as the signal, for smoother lines.

    Returns:
        S at each ω, both `(frequencies,)`. α is the polarisability.

    Examples:
        The dimer's one bright line lies at (U + √(U² + 16)) / 2 = 3.236.

        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> result = rdmcore.tdci(system, rdmcore.Kick(1e-4), dt=0.1, steps=2000)
        >>> spectrum = rdmcore.absorption_spectrum(result)
        >>> print(f"{spectrum.omega[spectrum.intensity.argmax()]:.2f}")
        3.24
    """
    checked_transform(window, padding)
    if isinstance(result, list | tuple):
        if reference is not None:
            raise ValueError(
                "reference goes with one result: a pump does not turn with the molecule, so the "
                "mean of three probes is not the average over orientations"
            )
        spectrum_runs.require_perpendicular([require_result(run) for run in result])
        return mean_absorption(result, window, padding)
    runs = [require_result(result)]
    if reference is not None:
        runs.append(require_result(reference))
    found = _absorption(runs[0], reference, window, padding)
    return _finished(found.spectrum, runs, found.warnings, found.start)


def mean_absorption(results: Sequence[Trajectory], window: str, padding: int) -> Spectrum:
    """Return the average over three perpendicular kicks. One that is not given adds zero."""
    axes = [_absorption(result, None, window, padding) for result in results]
    spectra = [axis.spectrum for axis in axes]
    # A dark axis has no last line, and leaves that of the others as it is.
    ends = [axis.spectrum.last_line for axis in axes if not (axis.start and axis.start.is_dark)]
    mean = Spectrum(
        "averaged",
        spectra[0].omega,
        np.sum([spectrum.intensity for spectrum in spectra], axis=0) / 3,
        np.sum([np.asarray(spectrum.floor) for spectrum in spectra], axis=0) / 3,
        last_line=None if None in ends else max(filter(None, ends), default=None),
    )
    return _finished(mean, results, [text for axis in axes for text in axis.warnings])


class _Absorption(NamedTuple):
    """A spectrum that is not yet `_finished`, and the texts of the warnings of its checks."""

    spectrum: Spectrum
    warnings: list[str]
    start: Start | None


def _absorption(
    result: Trajectory, reference: Trajectory | None, window: str, padding: int
) -> _Absorption:
    if reference is None:
        probe = spectrum_runs.only_kick(result.drive)
        operator = coupling(result, probe.direction)[None]
        signal = signal_of(result, operator, probe.direction[None])
    else:
        probe = spectrum_runs.added_kick(result, reference)
        operator = coupling(result, probe.direction)[None]
        signal = spectrum_runs.probe_signal(result, reference, probe)
    spacing = result.dt * result.every
    after = result.times >= probe.time
    elapsed = result.times[after] - probe.time
    duration = max(elapsed.max(initial=0.0), result.dt)
    weights = _WINDOWS[window](elapsed / duration) / probe.strength
    response = signal.values[after, 0] - signal.values[0, 0]
    omega, alpha = _transform(response * weights, spacing, padding)
    intensity = 2 * omega / np.pi * (alpha * np.exp(1j * omega * elapsed[0])).imag
    error: RealArray = np.full(len(omega), _error_integral(signal.bound[after], weights, spacing))
    if signal.known_error is not None:
        known = _transform(signal.known_error[after, 0] * weights, spacing, padding)[1]
        error += _envelope(np.abs(known), padding)
    kind = "absorption" if reference is None else "transient"
    spectrum = Spectrum(kind, omega, intensity, 2 * omega / np.pi * error)
    probed = result if reference is None else spectrum_runs.started_at(result, probe.time)
    if (start := start_of(probed, result.drive.samples[-1, 0], operator)) is None:
        return _Absorption(spectrum, [], None)
    warnings, last_line = spectrum_checks.check_absorption(
        result, start, probe.strength, duration, is_transient=reference is not None
    )
    return _Absorption(replace(spectrum, last_line=last_line), warnings, start)


def _error_integral(errors: RealArray, weights: RealArray, spacing: float) -> float:
    """Bound a transform of the error. It is reached if all of the error has one frequency."""
    return 2 / math.pi * spacing * float(errors @ np.abs(weights))  # The mean of |cos| is 2/π.


def _envelope(sizes: RealArray, padding: int) -> RealArray:
    """Bound the transform of a measured error, without the zeros between its lobes."""
    from scipy.ndimage import maximum_filter1d

    return np.asarray(_MARGIN * maximum_filter1d(sizes, 4 * padding + 1))


def _emission(
    dipole: RunSignal, spacing: float, window: str, padding: int, recorded: RealArray | None = None
) -> Spectrum:
    """`recorded` is μ̈, where the second difference of the dipole does not give it."""
    weights = _WINDOWS[window](np.linspace(-1, 1, max(len(dipole.values) - 2, 0)))

    def emitted(values: RealArray) -> tuple[RealArray, RealArray]:
        acceleration = np.diff(values, 2, axis=0) / spacing**2
        omega, amplitudes = _transform(acceleration * weights[:, None], spacing, padding)
        # A second difference weakens each frequency by a known factor.
        response = np.sinc(omega * spacing / (2 * np.pi)) ** 2
        return omega, (np.abs(amplitudes) ** 2).sum(axis=1) / response**2

    omega, intensity = emitted(dipole.values)
    if recorded is not None:
        amplitudes = _transform(recorded[1:-1] * weights[:, None], spacing, padding)[1]
        intensity = (np.abs(amplitudes) ** 2).sum(axis=1)
    # The window spreads a line over a few steps of 2π/T, and so its error too.
    reach = omega + 2 * np.pi / (spacing * len(dipole.values))
    # A run's estimate can fall short by half, and a logarithmic scale has room for a margin.
    error = 2 * reach**2 * _error_integral(dipole.bound[1:-1], weights, spacing)
    if dipole.known_error is not None:
        error += _envelope(np.sqrt(emitted(dipole.known_error)[1]), padding)
    return Spectrum("harmonic", omega, intensity, error**2)


def harmonic_spectrum(result: Trajectory, *, window: str = "hann", padding: int = 4) -> Spectrum:
    """S(ω) = |∫ w(t) μ̈(t) exp(iωt) dt|², summed over the axes, with a window over the whole run.

    There is a warning if a line is aliased, if a driven run does not start from a stationary
    state, or if the run's error hides the strongest line. The arguments are as for absorption.
    Under an `Absorber`, μ̈ comes from the forces, since the lost charge distorts the dipole.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 0.5, cycles=10)
        >>> spectrum = rdmcore.harmonic_spectrum(rdmcore.tdci(system, pulse, dt=0.1, steps=1260))
        >>> third = abs(spectrum.orders - 3).argmin()
        >>> print(f"{spectrum.intensity[third] / spectrum.intensity.max():.1e}")
        7.0e-04
    """
    checked_transform(window, padding)
    known_axes = [axis in require_result(result).system.dipole_axes for axis in "xyz"]
    operators = result.system.dipole_integrals()[known_axes]
    dipole = signal_of(result, operators, np.eye(3)[known_axes])
    spectrum = _emission(dipole, result.dt * result.every, window, padding, acceleration_of(result))
    fundamental = carrier_frequency(result.drive)
    warnings = []
    if result.drive.absorber is not None and result.drive.kicks[:, 0].any():
        warnings.append(
            "under an absorber the spectrum comes from the forces at the kept times, and so lacks "
            "the impulse of a kick after t = 0; use a short pulse in place of the kick"
        )
    if fundamental is not None:
        amplitude = 2 * math.sqrt(spectrum.intensity.max()) / result.times[-1]
        warnings += spectrum_checks.check_harmonic_start(result, operators, amplitude)
    # Electrons that a grid's edge reflects radiate at every frequency, and no `every` mends that.
    at_edge = spectrum_checks.check_edge(result)
    if not at_edge:
        warnings += _check_range(result, spectrum, operators, dipole)
    elif not warnings_of(result):  # An older file does not hold the run's warning.
        warnings += at_edge
    return _finished(replace(spectrum, fundamental=fundamental), [result], warnings)


def _check_range(
    result: Trajectory, spectrum: Spectrum, operators: Array, dipole: RunSignal
) -> list[str]:
    """Warn of aliased harmonics, from a finer signal if there is one."""
    every = result.every
    if (finer := finer_values(result, operators)) is not None:
        every, values = finer
        exact = RunSignal(values, None, np.full(len(values), dipole.bound.min()))
        spectrum = _emission(exact, every * result.dt, "blackman", padding=2)
    omega, heights = spectrum.peaks(_ALIASED)
    trusted = spectrum.trusted
    # A broad line may run over the end without a peak. A kick's flat spectrum always reaches it.
    if every > 1 and len(result.drive.kicks) == 0 and trusted[-1] > _BROAD * trusted.max():
        omega = np.append(omega, spectrum.omega[-1])
        heights = np.append(heights, trusted[-1])
    return spectrum_checks.check_harmonic_range(result, operators, omega, heights, every)
