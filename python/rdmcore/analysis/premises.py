"""What a spectrum assumes of its run. Each check returns the texts of its warnings."""

import math

import numpy as np

from rdmcore.analysis.signals import true_signal
from rdmcore.analysis.start import Start, start_of
from rdmcore.base.types import Array, RealArray
from rdmcore.runs.results import Trajectory

VISIBLE = 0.01  # The share of the strongest line from which `Spectrum.peaks` reports another.
_DISTORTED = 0.02


def _lines(start: Start, density: Array, operator: Array, duration: float) -> tuple[Array, Array]:
    """Return ω > 0 and the amplitudes of exp(−iωt) in ⟨O⟩, merged where a run cannot part them."""
    gaps = (start.energies[:, None] - start.energies).ravel()
    amplitudes = (density * operator.T).ravel()
    moving = gaps * duration > 0.1
    if not moving.any():
        return np.zeros(1), np.zeros(1)
    gaps, amplitudes = gaps[moving], amplitudes[moving]
    bins = np.unique(np.round(gaps * duration), return_inverse=True)[1]
    populations = np.abs(np.diag(start.density))
    weights = (np.abs(operator) ** 2 * (populations[:, None] + populations)).ravel()[moving] + 1e-99
    merged = np.bincount(bins, amplitudes.real) + 1j * np.bincount(bins, amplitudes.imag)
    return np.bincount(bins, weights * gaps) / np.bincount(bins, weights), merged


def _not_stationary(result: Trajectory, consequence: str) -> str:
    under = " under the constant field" if result.drive.samples[0].any() else ""
    return (
        f"the start is not stationary{under}, so {consequence}. Start from an eigenstate of "
        f"H{under}, or from a mixture of them"
    )


def _aliasing(result: Trajectory, lines: str, highest: float) -> str:
    safe = math.floor(math.pi / (highest * result.dt))
    advice = f"every={safe} is the largest that is safe"
    return (
        f"the spectrum is aliased: dt={result.dt:g} and every={result.every} reach "
        f"ω = {math.pi / (result.dt * result.every):.4g}, and {lines}; "
        + (advice if safe else f"use every=1 and a dt below {math.pi / highest:.3g}")
    )


def of_absorption(
    result: Trajectory, start: Start, strength: float, duration: float
) -> tuple[list[str], float | None]:
    """Compare the lines after a kick with linear response. If they agree, return the last too."""
    density, operator = start.density, start.operators[0]
    steady = density * (np.abs(start.energies[:, None] - start.energies) * duration <= 0.1)
    values, vectors = np.linalg.eigh(operator)
    kick = (vectors * np.expm1(1j * strength * values)) @ vectors.conj().T  # Less the identity.

    def heights(change: Array) -> Array:
        omega, amplitudes = _lines(start, change, operator, duration)
        sizes: Array = omega * np.abs(amplitudes) / strength
        return sizes

    def first_order(matrix: Array) -> Array:
        change: Array = 1j * strength * (operator @ matrix - matrix @ operator)
        return change

    omega, ideal = _lines(start, steady, operator, duration)[0], heights(first_order(steady))
    moving = heights(density - steady + first_order(density - steady)).max()
    half = kick @ density
    beyond = heights(half + half.conj().T + half @ kick.conj().T - first_order(density)).max()
    # A line this weak is rounding, as is the ringing of a state that was given to 16 digits.
    strongest = max(ideal.max(), 1e-12 * omega.max() * np.abs(values).max() / strength, 1e-300)
    allowed = VISIBLE * strength * np.ptp(values) + 10 * _history_error(result)
    found = []
    if moving > VISIBLE * strongest or start.misfit > allowed:
        found.append(_not_stationary(result, "the lines are not those of the kick"))
    elif beyond > _DISTORTED * strongest:
        found.append(
            f"the response is not linear: a kick of {strength:.3g} changes a line by "
            f"{beyond / strongest:.0%} of the strongest. Use a weaker kick, such as "
            f"{min(1e-3 / np.ptp(values), strength / 10):.0e}"
        )
    reach = omega + 4 / duration  # A line's width, by which it overlaps its mirror image.
    lost = (ideal > VISIBLE * strongest) & (reach * result.dt * result.every > math.pi)
    if lost.any():
        listed = ", ".join(f"{line:.3f}" for line in omega[lost][np.argsort(-ideal[lost])[:5]])
        lines = f"lines at ω = {listed} fold back below it, some with the wrong sign"
        found.append(_aliasing(result, lines, reach[lost].max()))
    bright = reach[ideal > VISIBLE / 2 * strongest]
    is_exact = result.system.as_system is not None and len(bright) and not found
    return found, float(bright.max()) if is_exact else None


def _history_error(result: Trajectory) -> float:
    return float(result.rdm.shape[1] * max(result.inputs.get("noise", 0.0), 1e-12))


def of_harmonic_start(result: Trajectory, dipoles: Array, amplitude: float) -> list[str]:
    """Compare the ringing of the start with the `amplitude` of the strongest line of μ̈."""
    if not result.inputs.get("history_given") and np.ndim(result.inputs.get("initial", 0)) == 0:
        return []  # An index means an eigenstate.
    first = result.drive.samples[0].mean(axis=0)
    for constant in [np.zeros_like(first), first][: 1 + first.any()]:
        if (start := start_of(result, constant, dipoles)) is None:
            return []
        lines = [_lines(start, start.density, o, result.times[-1]) for o in start.operators]
        ringing = max((omega**2 * np.abs(sizes)).max() for omega, sizes in lines)
        if ringing <= VISIBLE * amplitude and start.misfit <= 1e-4 + 10 * _history_error(result):
            return []
    return [_not_stationary(result, "it rings at frequencies that are not harmonics")]


def finer_dipole(result: Trajectory) -> tuple[int, RealArray] | None:
    """Return a smaller `every` and the true dipole at it, if the result's could hide a line."""
    system = result.system.as_system
    if system is None:
        return None
    every = max(int(math.pi / (1.2 * np.ptp(system.energies) * result.dt + 1e-9)), 1)
    if every >= result.every:
        return None
    dipoles = true_signal(result, dipole_operators(result), every)
    return None if dipoles is None else (every, dipoles)


def dipole_operators(result: Trajectory) -> Array:
    """Return the dipole's operators `(axes, K, K)`, for the axes that the system has."""
    known = [axis in result.system.dipole_axes for axis in "xyz"]
    operators: Array = result.system.dipole_integrals()[known]
    return operators


def of_harmonic_range(result: Trajectory, omega: RealArray, heights: RealArray) -> list[str]:
    """Warn of the visible lines at `omega` that lie at or past the end of the spectrum."""
    lost = omega * result.dt * result.every > 0.95 * math.pi
    if not lost.any():
        return []
    lines = f"the dipole has a line at ω = {omega[lost][heights[lost].argmax()]:.3f} or above"
    return [_aliasing(result, lines, omega.max() / 0.95)]
