"""Moving an orbital under a potential that is known at even times."""

import math

import numpy as np

from rdmcore.base.types import ComplexArray, RealArray

# A phase that samples miss by more than this, on a site with fewer electrons than that.
_MISSED_TURN, _NEAR_NODE = 1e-3, 1e-4
# Over a longer step, in a.u., a whole turn of the phase could pass unseen.
_LONGEST_STEP = 0.11


def unresolved_part(
    dt: float, orbitals: ComplexArray, rates: RealArray, hxc: RealArray
) -> RealArray:
    """Return what a grid's potential `(times, sites)` lacks, for its samples to have its integral.

    Where the density nearly has a node, the phase across it can turn within a step, and the
    potential beyond it has a spike that no sample sees. `rates` is dθ/dt, and `hxc` is
    v_H + v_xc.
    """
    part = np.zeros(rates.shape)
    if len(rates) < 4 or dt > _LONGEST_STEP:
        return part
    bonds, turning = orbitals[:, 1:] * orbitals[:, :-1].conj(), np.diff(rates, axis=1)
    sampled = dt * (13 * (turning[1:-2] + turning[2:-1]) - turning[:-3] - turning[3:]) / 24
    missed = np.angle(bonds[2:-1] * bonds[1:-2].conj() * np.exp(-1j * np.nan_to_num(sampled)))
    spiked = (np.abs(missed) > _MISSED_TURN) & (2 * np.abs(bonds[1:-2]) < _NEAR_NODE)
    # A spike shows in the samples beside it. Without one, the kinetic energy turned the phase.
    seen = np.nan_to_num(np.abs(np.diff(hxc[1:-2] + hxc[2:-1], axis=1))) / 2
    steps = np.cumsum(np.where(spiked, -missed / (2 * dt), 0.0).clip(-seen, seen), axis=1)
    part[1:-2, 1:] += steps
    part[2:-1, 1:] += steps
    return part


def moved_density(
    kinetic: RealArray, times: RealArray, potentials: RealArray, orbital: ComplexArray
) -> RealArray:
    """Return the density `(times, sites)` of an orbital that moves under the potentials.

    A spline joins them in time, and Yoshida's splitting, of fourth order, takes the steps.
    """
    from scipy.interpolate import CubicSpline

    densities = np.empty(potentials.shape)
    densities[0] = 2 * np.abs(orbital) ** 2
    if len(times) == 1:
        return densities
    energies, vectors = np.linalg.eigh(kinetic)
    weights = densities[0] / densities[0].sum()
    spread = math.sqrt(((potentials - (potentials @ weights)[:, None]) ** 2 @ weights).max())
    dt = float(times[1] - times[0])
    parts = min(math.ceil(4 * dt * (np.ptp(energies) + 2 * spread)) or 1, 200)
    outer = 1 / (2 - 2 ** (1 / 3))
    drifts = np.tile([outer, 1 - 2 * outer, outer], parts) * dt / parts
    free = [(vectors * np.exp(-1j * drift * energies)) @ vectors.T for drift in drifts[:3]]
    offsets = np.append(0.0, np.cumsum(drifts))
    durations = (np.append(drifts, 0.0) + np.append(0.0, drifts))[:, None] / 2
    spline = CubicSpline(times, potentials)
    for row, time in enumerate(times[:-1], start=1):
        factors = np.exp(-1j * durations * spline(time + offsets))
        orbital = factors[0] * orbital
        for stage, factor in enumerate(factors[1:]):
            orbital = factor * (free[stage % 3] @ orbital)
        densities[row] = 2 * np.abs(orbital) ** 2
    return densities
