"""The absorption of a molecule that tumbles freely, in one call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rdmcore.analysis.spectra import Spectrum, checked_transform, mean_absorption
from rdmcore.base import checks
from rdmcore.fields.pulses import Kick
from rdmcore.runs.results import Trajectory, require_result
from rdmcore.runs.tdci import tdci
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, require_problem

# A dipole below this share of the largest gives lines below 1e-8 of the strongest.
_UNFELT = 1e-4


def _felt_axes(system: System | Hamiltonian) -> list[str]:
    """Return the axes along which a kick does more to the orbitals than change their phase."""
    if system.dipole_axes != "xyz":
        raise ValueError(
            "an average over orientations needs the dipole along x, y and z, and this system has "
            f"it only along {system.dipole_axes}; use absorption_spectrum of a run with one Kick"
        )
    spreads = np.ptp(np.linalg.eigvalsh(system.dipole_integrals()), axis=1)
    is_felt = spreads >= _UNFELT * spreads.max()
    return [axis for axis, felt in zip("xyz", is_felt, strict=True) if felt]


def averaged_spectrum(
    system: System | Hamiltonian,
    *,
    dt: float,
    steps: int,
    strength: float = 1e-4,
    run: Callable[..., Trajectory] = tdci,
    window: str = "gaussian",
    padding: int = 8,
    **options: Any,
) -> Spectrum:
    """Kick along x, y and z in turn, and return the absorption averaged over orientations.

    A peak's area is its oscillator strength, (2/3) ω |⟨k|μ|0⟩|². An axis that the orbitals cannot
    feel adds zero, and needs no run.

    Args:
        system, dt, steps: As in `tdci`.
        strength: Of each kick.
        run: `tdci`, `propagate` or `propagate_functional`.
        window, padding: As in `absorption_spectrum`.
        options: Further arguments of `run`, such as `every`, `initial` or `functional`.

    Examples:
        >>> import rdmcore
        >>> from pyscf import gto
        >>> mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
        >>> spectrum = rdmcore.averaged_spectrum(rdmcore.System.from_pyscf(mol), dt=0.1, steps=2000)
        >>> strength = spectrum.intensity.sum() * spectrum.omega[1]
        >>> print(f"{spectrum.peaks()[0][0]:.2f} {strength:.2f}")
        0.97 0.87
    """
    checked_transform(window, padding)
    strength = checks.positive("strength", strength)
    if not callable(run):
        raise TypeError(
            f"run must be a function such as rdmcore.tdci or rdmcore.propagate, got {run!r:.70}"
        )
    kicks = [Kick(strength, polarization=axis) for axis in _felt_axes(require_problem(system))]
    results = [require_result(run(system, kick, dt=dt, steps=steps, **options)) for kick in kicks]
    return mean_absorption(results, window, padding)
