"""Checks of what a spectrum assumes: a stationary start, linear response and no aliasing.

Each check returns the texts of its warnings.
"""

import decimal
import math

import numpy as np

from rdmcore.analysis.spectrum_start import Start, start_of
from rdmcore.base.errors import recorded_warnings
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import Array, RealArray
from rdmcore.runs.results import Trajectory

VISIBLE = 0.01  # The share of the strongest line from which `Spectrum.peaks` reports another.
_NONLINEAR = 0.02  # Warn if higher orders of a kick change a line by this share of the strongest.
_STATIC_PHASE = 0.1  # A term whose phase moves by fewer radians in a whole run gives no line.
_STATE_ROUNDING = 1e-12  # The error of a state or a history that was given to all digits.
_HARMONIC_MISFIT = 1e-4  # By this norm, Q(0) of a driven run may miss that of a stationary state.
_NYQUIST_SHARE = 0.95  # A harmonic above this share of the highest frequency counts as aliased.


def _lines(start: Start, density: Array, operator: Array, duration: float) -> tuple[Array, Array]:
    """Return the frequencies ω > 0 in ⟨O⟩(t) from P = `density`, and the size of each term.

    Lines within 1 / duration are merged, as the run cannot resolve them. The frequencies do not
    depend on `density`, so the sizes for two densities can be compared entry by entry.
    """
    gaps = (start.energies[:, None] - start.energies).ravel()
    moving = gaps * duration > _STATIC_PHASE
    if not moving.any():
        return np.zeros(1), np.zeros(1)
    gaps = gaps[moving]
    bins = np.unique(np.round(gaps * duration), return_inverse=True)[1]
    amplitudes = (density * operator.T).ravel()[moving]
    sizes = np.hypot(np.bincount(bins, amplitudes.real), np.bincount(bins, amplitudes.imag))
    # A merged line lies at the mean of its parts, weighted by strength. No weight may be zero.
    populations = np.abs(np.diag(start.density))
    weights = (np.abs(operator) ** 2 * (populations[:, None] + populations)).ravel()[moving] + 1e-99
    return np.bincount(bins, weights * gaps) / np.bincount(bins, weights), sizes


def _not_stationary(result: Trajectory, consequence: str) -> str:
    under = " under the constant field" if result.drive.samples[0].any() else ""
    return (
        f"the start is not stationary{under}, so {consequence}. Start from an eigenstate of "
        f"H{under}, or from a mixture of them"
    )


def _aliased(result: Trajectory, lines: str, highest: float, *, is_bound: bool = False) -> str:
    """`highest` is the ω that a spectrum must reach, or with `is_bound` one that surely serves."""
    safe = math.floor(math.pi / (highest * result.dt))
    advice = f"every={safe} is safe" if is_bound else f"every={safe} is the largest that is safe"
    if safe == 0:
        limit = decimal.Context(3, decimal.ROUND_DOWN).create_decimal(math.pi / highest)
        advice = f"use every=1 and a dt below {float(limit):g}"
    return (
        f"the spectrum is aliased: dt={result.dt:g} and every={result.every} reach "
        f"ω = {math.pi / (result.dt * result.every):.4g}, and {lines}; {advice}"
    )


def _misfit_from_noise(result: Trajectory) -> float:
    """Return ten times the norm of the noise in a history's Q(0), which excuses as much misfit."""
    noise = max(result.inputs.get("noise", 0.0), _STATE_ROUNDING)
    return float(10 * result.system.n_orbitals * noise)


def check_absorption(
    result: Trajectory,
    start: Start,
    strength: float,
    duration: float,
    *,
    is_transient: bool = False,
) -> tuple[list[str], float | None]:
    """Compare the lines after the kick exp(iκO) with those of linear response.

    The start of a transient spectrum need not be stationary, since its own motion is subtracted.

    Returns:
        The warnings. If there are none and all lines are known, also the ω at which they end.
    """
    operator = start.operators[0]
    eigenvalues, vectors = np.linalg.eigh(operator)

    def heights(change: Array) -> Array:
        """Return the height of each line that a change of P causes, per unit of κ."""
        omega, sizes = _lines(start, change, operator, duration)
        return np.asarray(omega * sizes / strength)

    def first_order(density: Array) -> Array:
        return np.asarray(1j * strength * (operator @ density - density @ operator))

    gaps = np.abs(start.energies[:, None] - start.energies)
    static = np.where(gaps * duration <= _STATIC_PHASE, start.density, 0)
    if is_transient:
        static = start.density
    omega = _lines(start, static, operator, duration)[0]
    linear = heights(first_order(static))
    moving = start.density - static
    ringing = heights(moving + first_order(moving)).max()
    # With X = exp(iκO) − 1, the kick adds XP + PX† + XPX† to P, and no digits cancel.
    x = (vectors * np.expm1(1j * strength * eigenvalues)) @ vectors.conj().T
    xp = x @ start.density
    nonlinear = heights(xp + xp.conj().T + xp @ x.conj().T - first_order(start.density)).max()

    rounding = _STATE_ROUNDING * omega.max() * np.abs(eigenvalues).max() / strength
    strongest = max(linear.max(), rounding, TINY)
    allowed_misfit = VISIBLE * strength * np.ptp(eigenvalues) + _misfit_from_noise(result)
    warnings = []
    rings = ringing > VISIBLE * strongest or start.misfit > allowed_misfit
    if rings and not is_transient:
        warnings.append(_not_stationary(result, "the lines are not those of the kick"))
    elif nonlinear > _NONLINEAR * strongest:
        warnings.append(
            f"the response is not linear: a kick of {strength:.3g} changes a line by "
            f"{nonlinear / strongest:.0%} of the strongest. Use a weaker kick, such as "
            f"{min(1e-3 / np.ptp(eigenvalues), strength / 10):.0e}"
        )
    upper_edges = omega + 4 / duration  # A line overlaps its mirror image by its own width.
    lost = (linear > VISIBLE * strongest) & (upper_edges * result.dt * result.every > math.pi)
    if lost.any():
        listed = ", ".join(f"{line:.3f}" for line in omega[lost][np.argsort(-linear[lost])[:5]])
        lines = f"lines at ω = {listed} fold back below it, some with the wrong sign"
        highest = upper_edges[lost].max()
        if highest * result.dt > math.pi:  # As many steps of a smaller dt give wider lines.
            highest = omega[lost].max() / (1 - 4 * result.dt / (math.pi * duration))
        warnings.append(_aliased(result, lines, highest))
    bright = linear > VISIBLE / 2 * strongest
    # A pump that comes after the probe may add lines.
    knows_all_lines = result.system.as_system is not None and not is_transient
    is_known = not warnings and knows_all_lines and bright.any()
    return warnings, float(upper_edges[bright].max()) if is_known else None


def check_harmonic_start(result: Trajectory, dipoles: Array, amplitude: float) -> list[str]:
    """Warn if the start alone makes μ̈ ring visibly, against the `amplitude` of its strongest line.

    The start may be stationary with no field, or under the field of the first step.
    """
    if not result.inputs.get("history_given") and np.ndim(result.inputs.get("initial", 0)) == 0:
        return []  # An index means an eigenstate.
    first = result.drive.samples[0].mean(axis=0)
    constants = [np.zeros_like(first), first] if first.any() else [first]
    allowed_misfit = _HARMONIC_MISFIT + _misfit_from_noise(result)
    for constant in constants:
        if (start := start_of(result, constant, dipoles)) is None:
            return []
        lines = [_lines(start, start.density, axis, result.times[-1]) for axis in start.operators]
        ringing = max((omega**2 * sizes).max() for omega, sizes in lines)
        if ringing <= VISIBLE * amplitude and start.misfit <= allowed_misfit:
            return []
    return [_not_stationary(result, "it rings at frequencies that are not harmonics")]


def check_edge(result: Trajectory) -> list[str]:
    """Warn, as the run did, if a grid's edge was reached."""
    with recorded_warnings() as raised:
        result.warn_of_edge()
    return [text for text, _ in raised]


def _widest_gap(result: Trajectory, dipoles: Array) -> float:
    """Return the range of the energies under the strongest field, which no transition exceeds."""
    drive = result.drive
    start = start_of(result, drive.samples[drive.strengths.argmax(), 0], dipoles)
    return 0.0 if start is None else float(np.ptp(start.energies))


def check_harmonic_range(
    result: Trajectory, dipoles: Array, omega: RealArray, heights: RealArray, every: int
) -> list[str]:
    """Warn of lines at `omega` that lie at or past the end of the run's spectrum.

    The lines are those of a signal that keeps one step in `every`.
    """
    lost = omega * result.dt * result.every > _NYQUIST_SHARE * math.pi
    if not lost.any():
        return []
    lines = f"the dipole has a line at ω = {omega[lost][heights[lost].argmax()]:.3f} or above"
    highest = omega.max() / _NYQUIST_SHARE
    if highest * result.dt * every < math.pi:
        return [_aliased(result, lines, highest)]
    # The lines go on past the end of that signal too, so it does not tell where they stop.
    bound = max(_widest_gap(result, dipoles) / _NYQUIST_SHARE, 2 * highest)
    return [_aliased(result, lines, bound, is_bound=True)]
