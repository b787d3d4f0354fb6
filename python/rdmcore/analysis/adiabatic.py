"""The potential in which the interacting ground state of two electrons has a given density.

It maximises Lieb's concave functional E[v] − Σ v n. Newton's method is applied to the Kohn-Sham
potential of the ground state's density and not to that density, because without repulsion that
problem is linear, even in the tails. Where that step fails, as it does between two electrons that
are far apart, a damped Newton step on the functional itself takes its place.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, eigsh

from rdmcore.analysis.orbital_inversion import NO_DENSITY, interpolated
from rdmcore.analysis.site_flows import Sites
from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import ROUNDING, TINY
from rdmcore.base.types import RealArray

_ITERATIONS = 40
_DENSE = 200  # Up to this many pairs of sites, H is diagonalised as a dense matrix.
_TAIL_DENSITY = 1e-4  # A site with fewer electrons counts less in the residual.
_LOWEST_ORBITAL = 1e-6  # In hartree: an orbital this close to the lowest counts as the lowest.

# Energies, in units of the largest entry of the kinetic matrix.
_CONVERGED = 1e-9  # The residual of the potential at which Newton's method stops.
_NO_GAIN = 1e-13  # A smaller change of Lieb's functional is rounding.
_SEARCH_GAP = 0.003  # The eigensolver's shift starts this far below the energy of its guess.
_RESPONSE_GAP = 1e-10  # This shift keeps H − E invertible in the response function.
_WALL = 1e6  # The potential that keeps the electrons off the empty sites of a lattice.

# The search for a step.
_LONGEST_STEP = 1e3  # In units of the largest energy. A longer step comes from a singular Jacobian.
_BOLD_SHARES = 0.5 ** np.arange(3)  # Of Newton's step, tried before the damped steps,
_TIMID_SHARES = 0.5 ** np.arange(3, 16)  # and after them.
_DAMPINGS = 8.0 ** np.arange(5)  # In units of the miss, so that the damping fades near the end.


class _GroundState(NamedTuple):
    potential: RealArray
    energy: float
    vector: RealArray
    density: RealArray


class _Singlets:
    """H of two electrons over the singlet pairs of sites, ordered so that it is a narrow band."""

    def __init__(self, kinetic: RealArray, interaction: RealArray) -> None:
        size = len(kinetic)
        first, second = np.triu_indices(size)
        pairs = np.tile(np.arange(len(first)), 2)
        places = np.append(first * size + second, second * size + first)
        norms = np.where(first == second, 0.5, 0.5**0.5)
        embedding = sparse.csr_matrix((np.tile(norms, 2), (places, pairs)))
        hopping = sparse.csr_matrix(kinetic)
        matrix = embedding.T @ sparse.kronsum(hopping, hopping) @ embedding
        matrix = sparse.csr_matrix(matrix + sparse.diags(interaction[first, second]))
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        self.matrix = matrix[order][:, order]
        counts = sparse.csr_matrix((np.ones(len(pairs)), (pairs, np.append(first, second))))
        self.counts = counts[order]  # The electrons of each pair on each site.
        lower = sparse.tril(self.matrix, format="coo")
        width = int((lower.row - lower.col).max(initial=0)) + 1
        require_memory(
            8.0 * len(first) * (2 * width + 4 * size),
            f"the ground state of two electrons on {size:,} sites",
            "use fewer points or a smaller stencil",
        )
        self.band = np.zeros((width, len(first)), order="F")
        self.band[lower.row - lower.col, lower.col] = lower.data
        self.scale = float(np.abs(kinetic).max()) or 1.0

    def _factor(self, potential: RealArray, energy: float, gap: float) -> tuple[RealArray, float]:
        """Return the Cholesky factor of H − shift, and the shift.

        The shift is `energy` − `gap`, and the gap widens until that lies below the spectrum.
        """
        while gap < np.inf:
            band = self.band.copy(order="F")
            band[0] += self.counts @ potential - (energy - gap)
            factor, failed = scipy.linalg.lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                return factor, energy - gap
            gap *= 8
        raise FloatingPointError("the adiabatic potential is not finite")

    def ground(self, potential: RealArray, guess: RealArray) -> _GroundState:
        matrix = self.matrix + sparse.diags(self.counts @ potential)
        if len(guess) <= _DENSE:
            energies, vectors = np.linalg.eigh(matrix.toarray())
        else:
            energy = guess @ (matrix @ guess)
            factor, shift = self._factor(potential, energy, _SEARCH_GAP * self.scale)
            solve = partial(scipy.linalg.cho_solve_banded, (factor, True), check_finite=False)
            inverse = LinearOperator(matrix.shape, solve, dtype=float)
            energies, vectors = eigsh(matrix, 1, sigma=shift, OPinv=inverse, v0=guess, ncv=10)
        vector = vectors[:, 0]
        return _GroundState(potential, float(energies[0]), vector, self.counts.T @ vector**2)

    def response(self, ground: _GroundState) -> RealArray:
        """Return χ = ∂n/∂v = −2 ⟨δn (H − E)⁻¹ δn⟩, `(sites, sites)`."""
        factor = self._factor(ground.potential, ground.energy, _RESPONSE_GAP * self.scale)[0]
        sides = ground.vector[:, None] * (self.counts.toarray() - ground.density)
        halves = scipy.linalg.lapack.dtbtrs(factor, sides, uplo="L")[0]
        return np.asarray(-2 * halves.T @ halves)

    def product_state(self, moduli: RealArray) -> RealArray:
        """Return the singlet with both electrons in one positive orbital."""
        vector = np.exp(self.counts @ np.log(moduli)) * np.sqrt(self.counts.getnnz(axis=1))
        return np.asarray(vector / np.linalg.norm(vector))


def _static_potential(kinetic: RealArray, density: RealArray) -> RealArray:
    """Return the Kohn-Sham potential whose lowest orbital, of energy 0, has this density."""
    moduli = np.sqrt(density.clip(TINY))
    return np.asarray(-(kinetic @ moduli) / moduli)


def _representable(kinetic: RealArray, density: RealArray) -> RealArray:
    """Fill dips a point or two wide, until the root of the density is a lowest orbital.

    Under a wide stencil, no ground state has a dip that sharp.
    """
    padded = np.pad(density, 2)
    rims = np.minimum(np.maximum(padded[:-4], padded[1:-3]), np.maximum(padded[3:-1], padded[4:]))
    used = density > NO_DENSITY
    for share in (0.0, 0.01, 0.03, 0.1, 0.3, 1.0):
        filled = np.maximum(density, share * rims)
        matrix = kinetic + np.diag(_static_potential(kinetic, filled))
        if np.linalg.eigvalsh(matrix[np.ix_(used, used)])[0] > -_LOWEST_ORBITAL:
            break
    return filled


def _jacobian(kinetic: RealArray, density: RealArray, response: RealArray) -> RealArray:
    """Return the derivative of `_static_potential` by v, from the `response` χ = ∂n/∂v."""
    moduli = np.sqrt(density.clip(TINY))[:, None]
    hamiltonian = kinetic + np.diag(_static_potential(kinetic, density))
    return np.asarray(-hamiltonian @ (response / (2 * moduli)) / moduli)


def _softness(response: RealArray, density: RealArray) -> float:
    """Return the lowest λ of −χ δv = λ n δv, but for that of a constant δv.

    For a step between two electrons, λ is about the electrons that one hartree of it moves.
    """
    used = density > NO_DENSITY
    weights = np.sqrt(density[used])
    changes = scipy.linalg.null_space(weights[None]) / weights[:, None]
    values = np.linalg.eigvalsh(-changes.T @ response[np.ix_(used, used)] @ changes)
    return float(np.abs(values).min(initial=np.inf))


class Adiabatic(NamedTuple):
    """What the search for a ground state found.

    Attributes:
        hxc: v_H + v_xc, up to a constant. It is NaN on sites without density.
        density: That of the ground state.
        softness: Its response to the change of potential that it feels least, per hartree.
    """

    hxc: RealArray
    density: RealArray
    softness: float


def adiabatic_hxc(sites: Sites, density: RealArray) -> Adiabatic:
    """Search for the ground state with this density."""
    kinetic = sites.kinetic
    if sites.spacing is None:
        # A sign on each site turns a lattice's hopping negative, and changes no density.
        signs = np.where(np.linalg.eigh(kinetic)[1][:, 0] < 0, -1, 1)
        kinetic = kinetic * np.outer(signs, signs)
    else:
        density = _representable(kinetic, density)
    singlets = _Singlets(kinetic, sites.interaction)
    density = 2 * density / density.sum()
    used = density > NO_DENSITY
    wanted = _static_potential(kinetic, density)
    weights = np.sqrt(density / (density + _TAIL_DENSITY))[used]
    guess = wanted - sites.interaction @ density / 2  # Exact exchange, and no correlation.
    outside = interpolated(guess[used], used).clip(0) if sites.spacing else _WALL * singlets.scale
    guess = np.where(used, guess, outside)
    ground = singlets.ground(guess, singlets.product_state(np.sqrt(density.clip(NO_DENSITY))))
    longest = _LONGEST_STEP * (singlets.scale + np.abs(sites.interaction).max())

    def mismatch(ground: _GroundState) -> RealArray:
        difference = (_static_potential(kinetic, ground.density) - wanted)[used]
        return np.asarray(weights * (difference - np.average(difference, weights=weights**2)))

    def lieb(ground: _GroundState) -> float:
        return float(ground.energy - ground.potential @ density)

    def steps(ground: _GroundState, response: RealArray) -> Iterator[RealArray]:
        """Yield changes of the potential on the used sites, the most promising first."""
        jacobian = _jacobian(kinetic, ground.density, response[:, used])[used]
        # The last unknown is the constant between the two potentials, and the last row a gauge.
        bordered = np.block([[jacobian, np.ones((used.sum(), 1))], [density[used], np.zeros(1)]])
        sides = np.append(-mismatch(ground) / weights, 0.0)
        newton = np.linalg.lstsq(bordered, sides, rcond=1e-14)[0][:-1]
        yield from np.outer(_BOLD_SHARES, newton)
        excess = (ground.density - density)[used]
        metric = np.diag(np.maximum(ground.density, density)[used]) / singlets.scale
        for damping in np.abs(excess).sum() * _DAMPINGS + ROUNDING:
            yield np.linalg.solve(damping * metric - response[np.ix_(used, used)], excess)
        yield from np.outer(_TIMID_SHARES, newton)

    def improved(ground: _GroundState, response: RealArray) -> _GroundState | None:
        for step in steps(ground, response):
            if np.abs(weights * step).max() > longest:
                continue
            trial = singlets.ground(ground.potential + interpolated(step, used), ground.vector)
            gain = (lieb(trial) - lieb(ground)) / singlets.scale
            closer = np.linalg.norm(mismatch(trial)) < np.linalg.norm(mismatch(ground))
            if gain > _NO_GAIN or (closer and gain > -_NO_GAIN):
                return trial
        return None

    for _ in range(_ITERATIONS):
        response = singlets.response(ground)
        if np.abs(mismatch(ground)).max() < _CONVERGED * singlets.scale:
            break
        better = improved(ground, response)
        if better is None:
            break
        ground = better
    hxc = np.where(used, wanted - ground.potential, np.nan)
    return Adiabatic(hxc, ground.density, _softness(response, ground.density))
