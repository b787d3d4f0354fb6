"""The ground state of two electrons that has a given density, and its potential v_H + v_xc.

This is Levy's constrained search. Let φ² = n/2, and let h be the Kohn-Sham Hamiltonian whose lowest
orbital is φ, at energy 0. Among the singlets ψ(x, y) with Σ_y ψ² = φ², Newton's method finds the
one with the least ⟨h(x) + h(y) + w(x, y)⟩. That least value is E_Hxc, and the Lagrange multipliers
are v_Hxc. Everything is a product of matrices over the sites, and each search starts from the
correlation factors ψ / φφ of the last ones.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import RealArray

_FLOOR = 1e-13  # This is added to φ² on each site, so that rounding never decides the orbital.
# Under a wide stencil, no ground state has a dip in which the density falls below this share of
# that of its neighbours, or its square of that of their neighbours. Such a dip is filled.
_DEEPEST_DIP = 0.15
_TAIL = 1e-9  # On a grid, the correlation potential goes on flat where φ² is less.

_SCALED = 1e-11  # The relative error of the density at which the scaling of ψ stops.
_SCALING_STEPS = 60
_LONGEST_SCALING = 2.0  # Of the logarithm of a site's factor, in one step.
_RIDGE = 1e-12  # It keeps the overlap of the constraints positive, between separate electrons too.

_NEWTON_STEPS = 60
_GRADIENT_STEPS = 60
_LONGEST_STEP = 0.5  # In the norm of ψ.
_FAINT_NODE = 1e-7  # A negative amplitude that is smaller changes no energy beyond rounding.
_BACKTRACKS = 8
_FAINT = 1e-6  # A site whose φ² is less counts less in the residual.
_SHIFT = 0.3  # The preconditioner takes this share of the repulsion on one site for a typical gap.
_STALE = 0.1  # It is renewed when φ has changed by this, in the norm of the root of φ.

_REMEMBERED = 8  # A guess combines so many earlier solutions.
_POOR_GUESS = 0.03  # With a larger residual it may have false nodes, and the nearest one serves.


class Solution(NamedTuple):
    """What a search found.

    Attributes:
        density: That of the state, `(sites,)`. It is the one asked for, but for filled dips.
        xc: v_xc `(sites,)`. v_xc + v_H / 2 has a mean of zero over the electrons.
        energy: E_Hxc.
        residual: How far ψ is from an eigenstate, in hartree.
        overlap: δ(x, y) + ψ² / φφ. If the electrons are far apart, its least eigenvalue is about
            twice the chance of finding both on one side.
    """

    density: RealArray
    xc: RealArray
    energy: float
    residual: float
    overlap: RealArray


def _both(values: RealArray) -> RealArray:
    """Return values(x) + values(y)."""
    return np.asarray(values[:, None] + values)


class _Singlet:
    """A ψ that is scaled to the density, as d(x) ψ(x, y) d(y), by Newton's method for ln d."""

    def __init__(self, wave: RealArray, orbital: RealArray) -> None:
        self.orbital = orbital
        wanted = orbital**2
        for _ in range(_SCALING_STEPS):
            squares = wave * wave
            found = squares.sum(axis=1)
            self._roots = np.sqrt(found)
            # The overlap of the gradients of the constraints, each of which is normalised.
            self.overlap = squares / self._roots / self._roots[:, None]
            self.overlap.flat[:: len(wave) + 1] += 1 + _RIDGE
            self._factor = lapack.dpotrf(self.overlap.T, clean=False)[0]
            misses = np.log(wanted / found)
            if np.abs(misses).max() < _SCALED:
                break
            step = self.multipliers(found * misses)
            longest = np.abs(step).max()
            if longest > _LONGEST_SCALING:  # Sinkhorn's step, which always gains, goes first.
                step = misses / 2 + (step - misses / 2) * (_LONGEST_SCALING / longest)
            scales = np.exp(step / 2)
            wave = wave * np.outer(scales, scales)  # No step would mend a rounded symmetry.
        self.wave = wave

    def multipliers(self, sums: RealArray) -> RealArray:
        """Return the u for which Σ_y (u(x) + u(y)) ψ² has these `sums`."""
        return np.asarray(lapack.dpotrs(self._factor, sums / self._roots)[0] / self._roots)

    def split(self, change: RealArray) -> tuple[RealArray, RealArray]:
        """Write `change` as (u(x) + u(y)) ψ plus a rest that keeps the density. Return both."""
        local = self.multipliers(np.einsum("xy,xy->x", self.wave, change))
        return local, change - _both(local) * self.wave


class _Trial(NamedTuple):
    singlet: _Singlet
    energy: float
    hxc: RealArray
    gradient: RealArray
    residual: float


class ConstrainedSearch:
    """Finds v_xc for one density after another.

    Args:
        kinetic, interaction: `(sites, sites)`, of one electron and between two.
        is_grid: Whether the sites are the points of a grid, whose tails need care.
        tolerance: The `residual` at which a search stops.
    """

    def __init__(
        self, kinetic: RealArray, interaction: RealArray, is_grid: bool, tolerance: float
    ) -> None:
        size = len(kinetic)
        what = f"the ground state of two electrons on {size:,} sites"
        require_memory(8.0 * (30 + _REMEMBERED) * size**2, what, "use fewer points")
        signs = orbital_signs(kinetic)
        self._kinetic = kinetic * np.outer(signs, signs)
        self._interaction = interaction
        self._is_grid = is_grid
        self.tolerance = tolerance
        self._rounding = _SCALED * (np.abs(kinetic).max() + np.abs(interaction).max())
        self._earlier: deque[tuple[RealArray, RealArray]] = deque(maxlen=_REMEMBERED)
        self._preconditioned_for = np.zeros(size)

    def _orbital(self, density: RealArray) -> RealArray:
        squares = density.clip(0) / density.sum() + _FLOOR
        if self._is_grid:
            roots = np.sqrt(np.concatenate([np.zeros(2), squares, np.zeros(2)]))
            rims = np.maximum(roots[1:-3] * roots[3:-1], _DEEPEST_DIP * roots[:-4] * roots[4:])
            squares = np.maximum(squares, _DEEPEST_DIP * rims)
        return np.asarray(np.sqrt(squares / squares.sum()))

    def _guess(self, orbital: RealArray) -> RealArray:
        """Combine earlier correlation factors as their orbitals best combine to this one."""
        product = orbital[:, None] * orbital
        if not self._earlier:
            return np.asarray(product)
        misses = np.array([earlier for earlier, _ in self._earlier]) - orbital
        overlaps = misses @ misses.T
        overlaps.flat[:: len(misses) + 1] += self.tolerance**2 + 1e-13 * overlaps.diagonal()
        weights = np.linalg.solve(overlaps, np.ones(len(misses)))
        weights /= weights.sum()
        factor = sum(x * earlier for x, (_, earlier) in zip(weights, self._earlier, strict=True))
        return np.asarray(factor * product)

    def _renew_preconditioner(self, orbital: RealArray, one_body: RealArray) -> None:
        if np.linalg.norm(np.sqrt(orbital) - self._preconditioned_for) < _STALE:
            return
        self._preconditioned_for = np.sqrt(orbital)
        levels, orbitals = np.linalg.eigh(one_body)
        # Single precision is twice as fast. Entries that it would hold as subnormal are slow.
        self._orbitals = np.where(np.abs(orbitals) > _FLOOR, orbitals, 0).astype(np.float32)
        shift = _SHIFT * np.abs(self._interaction).max() + self.tolerance
        self._inverse_gaps = (1 / (_both(np.abs(levels)) + shift)).astype(np.float32)

    def _preconditioned(self, change: RealArray) -> RealArray:
        """Return (h(x) + h(y) + shift)⁻¹ times `change`."""
        orbitals = self._orbitals
        size = np.linalg.norm(change) + TINY
        single = (change / size).astype(np.float32)
        solved = orbitals @ (orbitals.T @ single @ orbitals * self._inverse_gaps) @ orbitals.T
        return np.asarray((solved + solved.T).astype(np.float64) * (size / 2))

    def _trial(self, wave: RealArray, orbital: RealArray, one_body: RealArray) -> _Trial:
        singlet = _Singlet(wave, orbital)
        half = one_body @ singlet.wave
        image = half + half.T + self._interaction * singlet.wave
        hxc, gradient = singlet.split(image)
        squares = np.einsum("xy,xy->x", gradient, gradient) / (orbital**2 + _FAINT)
        energy = float(np.vdot(singlet.wave, image))
        return _Trial(singlet, energy, hxc, gradient, float(np.sqrt(squares.mean())))

    def _best_signs(self, wave: RealArray, orbital: RealArray, one_body: RealArray) -> _Trial:
        """Try |ψ| too. A node would trap the search, but a wide stencil may make a faint one."""
        waves = [wave, np.abs(wave)] if wave.min() < -_FAINT_NODE else [wave]
        return min((self._trial(x, orbital, one_body) for x in waves), key=lambda x: x.energy)

    def _newton_step(self, trial: _Trial, one_body: RealArray) -> RealArray:
        """Solve (H − E) step = −gradient among the steps that keep the density.

        These are conjugate gradients, which stop early far from the solution.
        """
        singlet = trial.singlet
        diagonal = self._interaction - _both(trial.hxc)
        share = max(min(0.1, trial.residual), 0.3 * self.tolerance / trial.residual)
        weights = 1 / (singlet.orbital**2 + _FAINT) / len(diagonal)
        step = np.zeros_like(diagonal)
        direction = step
        rest = -trial.gradient
        last_size = np.inf
        for _ in range(_GRADIENT_STEPS):
            descent = singlet.split(self._preconditioned(rest))[1]
            size = float(np.vdot(rest, descent))
            if size <= 0:  # Only rounding is left.
                break
            direction = descent + size / last_size * direction
            last_size = size
            half = one_body @ direction
            image = singlet.split(half + half.T + diagonal * direction)[1]
            curvature = np.vdot(direction, image)
            if curvature <= 0:
                return step if step.any() else direction
            step = step + size / curvature * direction
            rest = rest - size / curvature * image
            if np.einsum("xy,xy->x", rest, rest) @ weights < (share * trial.residual) ** 2:
                break
        return step

    def _improved(self, trial: _Trial, one_body: RealArray) -> _Trial | None:
        step = self._newton_step(trial, one_body)
        step *= min(1.0, _LONGEST_STEP / (np.linalg.norm(step) + TINY))
        for _ in range(_BACKTRACKS):
            better = self._best_signs(trial.singlet.wave + step, trial.singlet.orbital, one_body)
            if better.energy < trial.energy + self._rounding:
                return better
            step /= 2
        return None

    def __call__(self, density: RealArray) -> Solution:
        """Search for the ground state with this density, `(sites,)`."""
        orbital = self._orbital(density)
        one_body = self._kinetic - np.diag(self._kinetic @ orbital / orbital)
        trial = self._best_signs(self._guess(orbital), orbital, one_body)
        if trial.residual > _POOR_GUESS and self._earlier:
            nearest = max(self._earlier, key=lambda earlier: earlier[0] @ orbital)[1]
            trial = self._trial(np.abs(nearest) * np.outer(orbital, orbital), orbital, one_body)
        if trial.residual > self.tolerance:
            self._renew_preconditioner(orbital, one_body)
            for _ in range(_NEWTON_STEPS):
                better = self._improved(trial, one_body)
                if better is None:
                    break
                trial = better
                if trial.residual < self.tolerance:
                    break
            self._earlier.append((orbital, trial.singlet.wave / np.outer(orbital, orbital)))
        return self._solution(trial)

    def _solution(self, trial: _Trial) -> Solution:
        squares = trial.singlet.orbital**2
        exchange = -self._interaction @ squares
        correlation: RealArray = trial.hxc + exchange
        if self._is_grid:
            correlation = _flat_in_tails(correlation, squares)
        xc = exchange + correlation - squares @ correlation
        return Solution(2 * squares, xc, trial.energy, trial.residual, trial.singlet.overlap)


def _flat_in_tails(values: RealArray, squares: RealArray) -> RealArray:
    """Keep `values` where there is density, and go on linearly in a gap and flat at an end."""
    weights = (squares / _TAIL) ** 2
    diagonal = weights + 2
    diagonal[[0, -1]] -= 1
    return np.asarray(lapack.dptsv(diagonal, -np.ones(len(values) - 1), weights * values)[2])


def orbital_signs(kinetic: RealArray) -> RealArray:
    """Return the signs of the lowest free orbital. They make the hopping negative, if any can."""
    lowest = np.linalg.eigh(kinetic)[1][:, 0]
    return np.where(lowest * lowest[np.abs(lowest).argmax()] < 0, -1.0, 1.0)
