"""The one orbital φ = r exp(iθ) that has a given density, and the potential that moves it.

With T the kinetic matrix and r = √(n/2), Newton's method finds θ from

    dn_j/dt = 4 Σ_k r_j T_jk r_k sin(θ_k − θ_j).

The time derivative of that equation is linear in dθ/dt, and v_s = −dθ/dt − Re(Tφ / φ).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from rdmcore.analysis.site_flows import Flows, Sites
from rdmcore.base.linalg import real_matmul
from rdmcore.base.types import Array, ComplexArray, RealArray

# Electrons on a site: below the first it takes no part, and below the second it is not trusted.
NO_DENSITY, SMALL_DENSITY = 1e-14, 1e-8
_ITERATIONS = 30
_LARGEST_TURN = 0.5
_CONVERGED, _SOLVED = 1e-13, 1e-7
_PURE = 1e-10


class Orbital(NamedTuple):
    """The solution at one time. `rates` and `potential` are NaN on the sites that take no part."""

    values: ComplexArray
    rates: RealArray  # dθ/dt
    potential: RealArray
    valid: Array
    misfit: float  # Σ |dn/dt| that no phases give, over the largest hopping.


class _Equation:
    """The continuity equation among the sites that take part, each row divided by its r.

    The densest site of each connected group keeps its phase.
    """

    def __init__(self, kinetic: RealArray, radii: RealArray, rates: RealArray) -> None:
        self.hopping = 4 * (kinetic - np.diag(np.diagonal(kinetic)))
        self._bonds = np.nonzero(self.hopping)
        self.radii, self.target = radii, rates / radii
        self.free = np.ones(len(radii), dtype=bool)
        chained = np.diagonal(self.hopping, 1).all()
        labels = np.zeros(len(radii)) if chained else connected_components(self.hopping != 0)[1]
        for label in np.unique(labels):
            self.free[np.argmax(radii * (labels == label))] = False

    def residual(self, phases: RealArray) -> RealArray:
        sines, cosines = np.sin(phases), np.cos(phases)
        flows = cosines * (self.hopping @ (self.radii * sines))
        flows -= sines * (self.hopping @ (self.radii * cosines))
        return np.asarray((flows - self.target) * self.free)

    def turn(self, phases: RealArray, change: RealArray) -> RealArray:
        """Return the turn of the phases that changes the residual so, to first order."""
        rows, columns = self._bonds
        weights = self.hopping[rows, columns] * np.cos(phases[columns] - phases[rows])
        diagonal = -np.bincount(rows, weights * self.radii[columns], len(phases)) / self.radii
        width = int((rows - columns).max(initial=0))
        band = np.zeros((3 * width + 1, len(phases)))  # As LAPACK stores it.
        band[2 * width + rows - columns, columns] = weights * (self.free[rows] & self.free[columns])
        band[2 * width] = np.where(self.free, diagonal, 1.0)
        *_, turn, singular = scipy.linalg.lapack.dgbsv(width, width, band, change * self.free)
        return np.zeros(len(phases)) if singular else np.asarray(turn / self.radii)

    def solve(self, phases: RealArray, scale: float) -> tuple[RealArray, RealArray]:
        """Return the phases, and what remains of the residual where there is no solution."""
        residual = self.residual(phases)
        for _ in range(_ITERATIONS):
            if np.abs(residual / self.radii).max() <= _CONVERGED * scale:
                break
            turn = self.turn(phases, -residual)
            # A long step between neighbours could land on another branch of the sine.
            turn *= _LARGEST_TURN / max(np.abs(np.diff(turn)).max(initial=0.0), _LARGEST_TURN)
            size = np.linalg.norm(residual / self.radii)
            for share in 0.5 ** np.arange(8):
                trial = self.residual(phases + share * turn)
                if np.linalg.norm(trial / self.radii) < size:
                    phases, residual = phases + share * turn, trial
                    break
            else:
                break
        return phases, residual


class Inverter:
    """Inverts one time after another."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self._scale = float(np.abs(np.triu(sites.kinetic, 1)).max(initial=0.0)) or 1.0
        self._last: RealArray | None = None
        self._defect = 0.0  # The largest rate of an amplitude that left-out states have caused.

    def _guesses(self, rdm: ComplexArray, radii: RealArray) -> list[RealArray]:
        """Return the phases to start from, the best first.

        Phases that move continuously cannot pass a maximum of the flow, unless Q is that of one
        orbital. So they stay on their branch of the sine, even where those of Q leave it. On a
        grid the last phases are no guide: past a near node they can follow a spurious branch.
        """
        impurity = 1 - np.linalg.norm(rdm) ** 2 / np.trace(rdm).real ** 2
        if self._sites.spacing is None:
            if self._last is not None and impurity > _PURE:
                return [self._last]
            matrices = (rdm, -self._sites.kinetic)[:: 1 if impurity < 0.25 else -1]
            return [np.angle(np.linalg.eigh(matrix)[1][:, -1]) for matrix in matrices]
        bonds = np.diagonal(rdm, -1)
        steps = [np.angle(bonds)]
        if impurity > _PURE:  # This is the solution for a stencil of three points.
            sines = bonds.imag / (2 * radii[1:] * radii[:-1]).clip(1e-300)
            steps.insert(0, np.arcsin(sines.clip(-1, 1)))
        return [np.append(0.0, np.cumsum(step)) for step in steps]

    def __call__(self, flows: Flows) -> Orbital:
        kinetic, density = self._sites.kinetic, np.diagonal(flows.rdm).real.clip(0)
        radii, used = np.sqrt(density / 2), density > NO_DENSITY
        own = radii[used]

        # Where left-out states outweigh the state, no orbital could follow their defect.
        self._defect = max(self._defect, float(np.abs(flows.defect[used] / own).max()))
        taper = own**4 / (own**4 + self._defect**4)
        # The flows to the other sites are taken to be the interacting ones, so they cancel.
        rates = (flows.bonds @ used)[used] + taper * flows.defect[used]
        accelerations = (flows.bonds_rate @ used)[used] + taper * flows.defect_rate[used]

        equation, attempts = _Equation(kinetic[used][:, used], own, rates), []
        for guess in self._guesses(flows.rdm, radii):
            found, residual = equation.solve(guess[used], self._scale)
            attempts.append((np.linalg.norm(residual), guess.copy(), found, residual))
            if np.abs(residual / own).max() < _SOLVED * self._scale:
                break
        _, phases, found, residual = min(attempts, key=lambda attempt: attempt[0])
        if self._sites.spacing is not None:
            phases += np.interp(np.arange(len(used)), np.flatnonzero(used), found - phases[used])
        phases[used] = found
        self._last = phases

        growth = (flows.bonds[used].sum(axis=1) + taper * flows.defect[used]) / (4 * own**2)
        orbital, turns = radii * np.exp(1j * phases), np.exp(-1j * found)
        moved = np.stack([orbital[used], growth * orbital[used]], axis=1)
        inflows = (turns[:, None] * real_matmul(equation.hopping, moved)).imag
        stretching = growth * inflows[:, 0] + inflows[:, 1]
        turning, potential = np.full((2, len(used)), np.nan)
        turning[used] = equation.turn(found, accelerations / own - stretching)
        potential[used] = -turning[used] - (turns * real_matmul(kinetic, orbital)[used]).real / own

        valid = (density > SMALL_DENSITY) & (radii > 10 * self._defect)
        valid[used] &= np.abs(residual / own) < _SOLVED * self._scale
        misfit = float(np.abs(residual) @ own) / self._scale
        return Orbital(orbital, turning, potential, valid, misfit)
