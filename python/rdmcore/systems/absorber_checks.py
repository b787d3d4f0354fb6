"""Warnings that an absorber did something else than remove electrons."""

import math
from itertools import pairwise

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.base.types import RealArray
from rdmcore.ci.spaces.building import count_of_spin
from rdmcore.systems.problem import EDGE_ELECTRONS, FAST_ELECTRON
from rdmcore.systems.system import System

_ROUNDED_NORM = 1e-9  # Rounding raises the norm by less, even in a step of a million radians.


def reflectance(absorber: RealArray, spacing: float) -> float:
    """Return the share of fast, free electrons that an absorber turns back, at its worse end.

    Each point is a slab of constant W, and the last one has no end (Parratt's recursion).
    """
    # Four points to a wave: one of two points would be reflected by the slabs themselves.
    speed = min(FAST_ELECTRON, math.pi / (2 * spacing))
    half = len(absorber) // 2 + 1
    inwards = np.column_stack([absorber[:half], absorber[::-1][:half]])
    waves = np.sqrt(speed**2 + 2j * inwards)
    amplitudes = np.zeros(2, complex)
    for outer, inner in pairwise(waves):
        step = (inner - outer) / (inner + outer)
        returned = amplitudes * np.exp(2j * outer * spacing)
        amplitudes = (step + returned) / (1 + step * returned)
    return float(np.abs(amplitudes).max() ** 2)


def warn_of_steep_absorber(absorber: RealArray, spacing: float | None, lost: float) -> None:
    """Warn if an absorber on a grid, which took `lost` electrons, must have sent many back."""
    if spacing is None:
        return
    share = reflectance(absorber, spacing)
    if lost * share > EDGE_ELECTRONS * (1 - share):
        warn(
            f"the absorber is so steep that it reflects {share:.1%} of even the fast electrons, "
            "like the grid's edge; use a wider one, which rises smoothly from 0, such as "
            "0.002 * depth**2 over 20 bohr"
        )


def warn_of_rising_norm(survival: RealArray, times: RealArray, tolerance: float) -> None:
    """Warn if ‖ψ‖² rose by more than an error of `tolerance` in ψ explains.

    Magnus's commutator of a drive with W has either sign, so a long step can create electrons.
    """
    rises = np.diff(survival)
    risen = np.flatnonzero(rises > _ROUNDED_NORM + 2 * tolerance)
    if len(risen):
        warn(
            f"the norm rises by up to {rises.max():.2g} from t = {times[risen[0]]:.4g}, since the "
            'steps of "magnus4" are too long for this absorber and drive; use a smaller dt, or '
            'sampling="midpoint"'
        )


def warn_of_missing_states(system: System) -> None:
    """Warn if a system lacks some states of its spins. An absorber couples it to all of them."""
    hamiltonian = system.hamiltonian
    if hamiltonian is None:
        return
    whole = hamiltonian.n_determinants
    if system.spins is not None:
        if not (isinstance(hamiltonian.ci, str) and hamiltonian.ci == "fci"):
            return  # Only full CI has a formula for the number of states of a spin.
        alpha, beta = hamiltonian.integrals.reference.sum(axis=1).tolist()
        spins = set(system.spins.tolist())
        whole = sum(count_of_spin(spin, hamiltonian.n_orbitals, alpha, beta) for spin in spins)
    if system.n_states < whole:
        warn(
            f"this system has {system.n_states:,} of {whole:,} states, and electrons reach an "
            "absorber through the high ones, so the loss may be far off; give tdci the Hamiltonian "
            "itself, or solve it without count and max_energy"
        )
