"""The round trip: moving an orbital under a Kohn-Sham potential known at evenly spaced times."""

import math

import numpy as np

from rdmcore.base.types import ComplexArray, RealArray

_MISSED_PHASE = 1e-3  # A spike is suspected if the samples miss a step's phase by more radians,
_NEAR_NODE = 1e-4  # on a bond with fewer electrons than this.
_LONGEST_STEP = 0.11  # Over a longer step, in a.u., a whole turn of the phase could pass unseen.
_MOST_SUBSTEPS = 200  # Between two times. It bounds the cost of a potential with huge spikes.
_YOSHIDA = 1 / (2 - 2 ** (1 / 3))  # The share of a step that each of the two outer stages takes.


def unresolved_spikes(
    dt: float, orbitals: ComplexArray, phase_rates: RealArray, hxc: RealArray
) -> RealArray:
    """Return what to add to a grid's potential, so that its samples have its integral over time.

    Where the density nearly has a node, the phase across it can jump within a step. The potential
    beyond the node then has a spike between two samples, and each of them gets half of its area.

    Args:
        orbitals, phase_rates, hxc: φ, dθ/dt and v_H + v_xc, each `(times, sites)`.
    """
    addition = np.zeros(phase_rates.shape)
    if len(phase_rates) < 4 or dt > _LONGEST_STEP:
        return addition
    before = slice(1, -2)  # The two ends of each step that has a further sample on either side.
    after = slice(2, -1)
    bonds = orbitals[:, 1:] * orbitals[:, :-1].conj()
    rates = np.diff(phase_rates, axis=1)
    # Compare the change of each bond's phase with the integral of a cubic through four rates.
    integral = dt * (13 * (rates[before] + rates[after]) - rates[:-3] - rates[3:]) / 24
    missed = np.angle(bonds[after] * bonds[before].conj() * np.exp(-1j * np.nan_to_num(integral)))
    is_spike = (np.abs(missed) > _MISSED_PHASE) & (2 * np.abs(bonds[before]) < _NEAR_NODE)
    # A spike shows in the samples beside it. If they show none, kinetic energy moved the phase.
    limit = np.nan_to_num(np.abs(np.diff(hxc[before] + hxc[after], axis=1))) / 2
    jumps = np.where(is_spike, -missed / (2 * dt), 0.0).clip(-limit, limit)
    halves = np.cumsum(jumps, axis=1)
    addition[before, 1:] += halves
    addition[after, 1:] += halves
    return addition


def propagated_density(
    kinetic: RealArray, times: RealArray, potentials: RealArray, orbital: ComplexArray
) -> RealArray:
    """Return the density `(times, sites)` of an orbital that moves under the potentials.

    A spline joins them in time. Yoshida's splitting, of fourth order, alternates free motion
    (drifts) with the phase of the potential (kicks).
    """
    from scipy.interpolate import CubicSpline

    densities = np.empty(potentials.shape)
    densities[0] = 2 * np.abs(orbital) ** 2
    if len(times) == 1:
        return densities
    # In a substep, the spread of the kinetic and potential energies turns a phase by 1/4 at most.
    energies, vectors = np.linalg.eigh(kinetic)
    weights = densities[0] / densities[0].sum()
    spread = math.sqrt(((potentials - (potentials @ weights)[:, None]) ** 2 @ weights).max())
    dt = float(times[1] - times[0])
    substeps = min(math.ceil(4 * dt * (np.ptp(energies) + 2 * spread)) or 1, _MOST_SUBSTEPS)
    drifts = np.tile([_YOSHIDA, 1 - 2 * _YOSHIDA, _YOSHIDA], substeps) * dt / substeps
    free = [(vectors * np.exp(-1j * drift * energies)) @ vectors.T for drift in drifts[:3]]
    kick_times = np.append(0.0, np.cumsum(drifts))
    kick_lengths = (np.append(drifts, 0.0) + np.append(0.0, drifts))[:, None] / 2
    spline = CubicSpline(times, potentials)
    for row, time in enumerate(times[:-1], start=1):
        kicks = np.exp(-1j * kick_lengths * spline(time + kick_times))
        orbital = kicks[0] * orbital
        for stage, kick in enumerate(kicks[1:]):
            orbital = kick * (free[stage % 3] @ orbital)
        densities[row] = 2 * np.abs(orbital) ** 2
    return densities
