"""The one orbital φ = r exp(iθ) that has a given density, and the potential that moves it.

With T the kinetic matrix and the modulus r = √(n/2), Newton's method finds θ from continuity:

    dn_j/dt = 4 Σ_k r_j T_jk r_k sin(θ_k − θ_j).

The time derivative of that equation is linear in dθ/dt, and v_s = −dθ/dt − Re(Tφ / φ).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from rdmcore.analysis.site_flows import Flows, Sites
from rdmcore.base.linalg import real_matmul
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import Array, ComplexArray, RealArray

NO_DENSITY = 1e-14  # A site with fewer electrons holds only rounding, and is left out.
SMALL_DENSITY = 1e-8  # On a site with fewer electrons, the potential is not marked as valid.
_SOME_DENSITY = 1e-4  # A group of sites matters if one of them has more electrons.
_ITERATIONS = 30
_LARGEST_STEP = 0.5  # In radians between neighbours, so that θ stays on its branch of the sine.
_ONE_ORBITAL = 1e-10  # Up to this impurity, 1 − tr Q² / (tr Q)², Q is that of one orbital.

# Residuals of continuity, in units of the largest hopping.
_CONVERGED = 1e-13  # On each site, over r²: Newton's method stops.
_SOLVED = 1e-7  # On each site, over r²: the potential is valid there.
_LATTICE_MISFIT = 1e-7  # Summed over the sites: above it, no Kohn-Sham system exists.
_GRID_MISFIT = 1e-4  # The same on a grid.


class Orbital(NamedTuple):
    """The solution at one time. `phase_rates` and `potential` are NaN on sites without density."""

    values: ComplexArray
    phase_rates: RealArray
    potential: RealArray
    valid: Array


def interpolated(values: RealArray, known: Array) -> RealArray:
    """Extend `values` from the `known` sites to all: linear in a gap, and constant at the ends."""
    return np.asarray(np.interp(np.arange(len(known)), np.flatnonzero(known), values))


class _Continuity:
    """The continuity equation among the sites with density, each row divided by its r.

    It fixes only differences of phases, so the densest site of each connected group keeps its own.
    """

    def __init__(self, kinetic: RealArray, moduli: RealArray, density_rate: RealArray) -> None:
        self.hopping = 4 * (kinetic - np.diag(np.diagonal(kinetic)))
        self.bonds = np.nonzero(self.hopping)
        self.moduli = moduli
        self.target = density_rate / moduli
        self.free = np.ones(len(moduli), dtype=bool)
        is_chain = np.diagonal(self.hopping, 1).all()
        groups = np.zeros(len(moduli)) if is_chain else connected_components(self.hopping != 0)[1]
        for group in np.unique(groups):
            self.free[np.where(groups == group, moduli, 0).argmax()] = False

    def residual(self, phases: RealArray) -> RealArray:
        sines, cosines = np.sin(phases), np.cos(phases)
        inflow = cosines * (self.hopping @ (self.moduli * sines))
        inflow -= sines * (self.hopping @ (self.moduli * cosines))
        return np.where(self.free, inflow - self.target, 0.0)

    def solve_linearised(self, phases: RealArray, change: RealArray) -> RealArray:
        """Return the δθ that changes the residual by `change`, or zero if none does.

        The unknown is r δθ, in which the Jacobian is symmetric and banded.
        """
        rows, columns = self.bonds
        weights = self.hopping[rows, columns] * np.cos(phases[columns] - phases[rows])
        diagonal = -np.bincount(rows, weights * self.moduli[columns], len(phases)) / self.moduli
        width = int((rows - columns).max(initial=0))
        band = np.zeros((3 * width + 1, len(phases)))  # As LAPACK stores it.
        band[2 * width + rows - columns, columns] = weights * (self.free[rows] & self.free[columns])
        band[2 * width] = np.where(self.free, diagonal, 1.0)
        *_, scaled, singular = scipy.linalg.lapack.dgbsv(width, width, band, change * self.free)
        return np.zeros(len(phases)) if singular else np.asarray(scaled / self.moduli)

    def solve(self, phases: RealArray, scale: float) -> tuple[RealArray, RealArray]:
        """Return the phases and their residual, by Newton's method with steps that are halved."""
        residual = self.residual(phases)
        for _ in range(_ITERATIONS):
            if np.abs(residual / self.moduli).max() <= _CONVERGED * scale:
                break
            step = self.solve_linearised(phases, -residual)
            step *= _LARGEST_STEP / np.abs(np.diff(step)).max(initial=_LARGEST_STEP)
            size = np.linalg.norm(residual / self.moduli)
            for share in 0.5 ** np.arange(8):
                trial = self.residual(phases + share * step)
                if np.linalg.norm(trial / self.moduli) < size:
                    break
            else:
                break  # No step lowers the residual.
            phases = phases + share * step
            residual = trial
        return phases, residual


class Inverter:
    """Finds the orbital at one time after another.

    Attributes:
        is_split: Whether empty sites parted the electrons of the last time into several groups.
    """

    def __init__(self, sites: Sites) -> None:
        self.is_split = False
        self._kinetic = sites.kinetic
        self._on_grid = sites.spacing is not None
        self._scale = float(np.abs(np.triu(sites.kinetic, 1)).max(initial=0.0)) or 1.0
        self._last_phases: RealArray | None = None
        self._defect = 0.0  # The largest |defect| / r so far: the error that left-out states cause.

    def _guesses(self, rdm: ComplexArray, moduli: RealArray) -> list[RealArray]:
        """Return the phases to start from, the best first.

        Phases that move continuously cannot pass a maximum of the flow, unless Q is that of one
        orbital. So on a lattice the last phases keep them on their branch of the sine, even where
        those of Q leave it. On a grid the last phases are no guide: past a near node they can
        follow a spurious branch.
        """
        impurity = 1 - np.linalg.norm(rdm) ** 2 / np.trace(rdm).real ** 2
        if self._on_grid:
            bonds = np.diagonal(rdm, -1)
            differences = [np.angle(bonds)]
            if impurity > _ONE_ORBITAL:  # This is the solution for a stencil of three points.
                sines = bonds.imag / (2 * moduli[1:] * moduli[:-1]).clip(TINY)
                differences.insert(0, np.arcsin(sines.clip(-1, 1)))
            return [np.append(0.0, np.cumsum(difference)) for difference in differences]
        if self._last_phases is not None and impurity > _ONE_ORBITAL:
            return [self._last_phases]
        natural = np.angle(np.linalg.eigh(rdm)[1][:, -1])
        lowest = np.angle(np.linalg.eigh(-self._kinetic)[1][:, -1])
        # Two equally occupied orbitals have an impurity of 1/2. Under half of that, one dominates.
        return [natural, lowest] if impurity < 0.25 else [lowest, natural]

    def _phases(
        self, equation: _Continuity, guesses: list[RealArray], used: Array
    ) -> tuple[RealArray, RealArray]:
        """Return the best phases on all sites, and their residual on the `used` ones."""
        attempts = []
        for guess in guesses:
            solved, residual = equation.solve(guess[used], self._scale)
            attempts.append((guess.copy(), solved, residual))
            if np.abs(residual / equation.moduli).max() < _SOLVED * self._scale:
                break
        phases, solved, residual = min(attempts, key=lambda attempt: np.linalg.norm(attempt[2]))
        if self._on_grid:  # The empty sites follow their neighbours.
            phases += interpolated(solved - phases[used], used)
        phases[used] = solved
        return phases, residual

    def invert(self, flows: Flows) -> Orbital | None:
        """Return the orbital at the next time, or None if no phases give its dn/dt."""
        moduli = np.sqrt(flows.density / 2)
        used = flows.density > NO_DENSITY
        r = moduli[used]

        # Fade the defect out where it outweighs the density, as no orbital could follow it there.
        self._defect = max(self._defect, float(np.abs(flows.defect[used] / r).max()))
        taper = r**4 / (r**4 + self._defect**4)
        defect = taper * flows.defect[used]
        # The flows to empty sites are taken to be the interacting ones, so they cancel.
        rate = (flows.bonds @ used)[used] + defect
        acceleration = (flows.bonds_rate @ used)[used] + taper * flows.defect_rate[used]

        equation = _Continuity(self._kinetic[used][:, used], r, rate)
        phases, residual = self._phases(equation, self._guesses(flows.rdm, moduli), used)
        self._last_phases = phases
        self.is_split = bool((2 * r[~equation.free] ** 2 > _SOME_DENSITY).sum() > 1)
        misfit = np.abs(residual) @ r / self._scale
        if not misfit < (_GRID_MISFIT if self._on_grid else _LATTICE_MISFIT):
            return None

        # Part of d²n/dt² comes from the changing moduli, and dθ/dt must give the rest.
        orbital = moduli * np.exp(1j * phases)
        unwind = np.exp(-1j * phases[used])
        growth = (flows.bonds[used].sum(axis=1) + defect) / (4 * r**2)  # d(ln r)/dt
        sources = np.stack([orbital[used], growth * orbital[used]], axis=1)
        inflow, from_neighbours = (unwind[:, None] * real_matmul(equation.hopping, sources)).imag.T
        from_phases = acceleration / r - (growth * inflow + from_neighbours)
        phase_rates, potential = np.full((2, len(used)), np.nan)
        phase_rates[used] = equation.solve_linearised(phases[used], from_phases)
        kinetic = (unwind * real_matmul(self._kinetic, orbital)[used]).real / r
        potential[used] = -phase_rates[used] - kinetic

        valid = (flows.density > SMALL_DENSITY) & (moduli > 10 * self._defect)
        valid[used] &= np.abs(residual / r) < _SOLVED * self._scale
        return Orbital(orbital, phase_rates, potential, valid)
