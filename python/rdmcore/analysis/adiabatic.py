"""The potential in which the interacting ground state of two electrons has a given density.

It maximises Lieb's concave functional E[v] − Σ v n. Newton's method is applied to the Kohn-Sham
potential of the ground state's density and not to that density, because without repulsion that
problem is linear, even in the tails.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, eigsh

from rdmcore.analysis.orbital_inversion import NO_DENSITY, SMALL_DENSITY
from rdmcore.analysis.site_flows import Sites
from rdmcore.base.resources import require_memory
from rdmcore.base.types import RealArray

_ITERATIONS = 40
_DENSE = 200
_CONVERGED = 1e-9


class _Ground(NamedTuple):
    potential: RealArray
    energy: float
    vector: RealArray
    density: RealArray


class _Singlets:
    """H over the pairs of sites, in an order that makes it a narrow band."""

    def __init__(self, sites: Sites) -> None:
        size = len(sites.kinetic)
        first, second = np.triu_indices(size)
        pairs = np.tile(np.arange(len(first)), 2)
        places = np.append(first * size + second, second * size + first)
        norms = np.where(first == second, 0.5, 0.5**0.5)
        embedding = sparse.csr_matrix((np.tile(norms, 2), (places, pairs)))
        kinetic = sparse.csr_matrix(sites.kinetic)
        matrix = embedding.T @ sparse.kronsum(kinetic, kinetic) @ embedding
        matrix = sparse.csr_matrix(matrix + sparse.diags(sites.interaction[first, second]))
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
        self.scale = float(np.abs(sites.kinetic).max()) or 1.0

    def _below(self, potential: RealArray, energy: float, gap: float) -> tuple[RealArray, float]:
        """Return the Cholesky factor of H − shift, and that shift, which is below the spectrum."""
        while gap < np.inf:
            band = self.band.copy(order="F")
            band[0] += self.counts @ potential - (energy - gap)
            factor, failed = scipy.linalg.lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                return factor, energy - gap
            gap *= 8
        raise FloatingPointError("the adiabatic potential is not finite")

    def ground(self, potential: RealArray, guess: RealArray) -> _Ground:
        matrix = self.matrix + sparse.diags(self.counts @ potential)
        if len(guess) <= _DENSE:
            energies, vectors = np.linalg.eigh(matrix.toarray())
        else:
            factor, shift = self._below(potential, guess @ (matrix @ guess), 0.003 * self.scale)
            inverse = LinearOperator(matrix.shape, lambda side: _solved(factor, side), dtype=float)
            energies, vectors = eigsh(matrix, 1, sigma=shift, OPinv=inverse, v0=guess, ncv=10)
        vector = vectors[:, 0]
        return _Ground(potential, float(energies[0]), vector, self.counts.T @ vector**2)

    def response(self, ground: _Ground) -> RealArray:
        """Return χ = ∂n/∂v."""
        factor = self._below(ground.potential, ground.energy, 1e-10 * self.scale)[0]
        sides = ground.vector[:, None] * (self.counts.toarray() - ground.density)
        halves = scipy.linalg.lapack.dtbtrs(factor, sides, uplo="L")[0]
        return np.asarray(-2 * halves.T @ halves)

    def product(self, radii: RealArray) -> RealArray:
        """Return the singlet with both electrons in one positive orbital."""
        logarithms = self.counts @ np.log(radii)
        vector = np.exp(logarithms) * np.sqrt(self.counts.getnnz(axis=1))
        return np.asarray(vector / np.linalg.norm(vector))


def _solved(factor: RealArray, side: RealArray) -> RealArray:
    return scipy.linalg.cho_solve_banded((factor, True), side, check_finite=False)


def _static_potential(kinetic: RealArray, density: RealArray) -> RealArray:
    """Return the Kohn-Sham potential whose lowest orbital, of energy 0, has this density."""
    radii = np.sqrt(density.clip(1e-300))
    return np.asarray(-(kinetic @ radii) / radii)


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
        if np.linalg.eigvalsh(matrix[np.ix_(used, used)])[0] > -1e-6:
            break
    return filled


def adiabatic_hxc(sites: Sites, density: RealArray) -> tuple[RealArray, RealArray]:
    """Return v_H + v_xc of the ground state with this density, and the density that was reached.

    The potential is NaN on sites without density, and its constant is arbitrary.
    """
    # A sign on each site turns a lattice's hopping negative, and changes no density.
    signs = np.where(np.linalg.eigh(sites.kinetic)[1][:, 0] < 0, -1, 1)
    if sites.spacing is None:
        sites = sites._replace(kinetic=sites.kinetic * np.outer(signs, signs))
    kinetic, singlets = sites.kinetic, _Singlets(sites)
    if sites.spacing is not None:
        density = _representable(kinetic, density)
    density = 2 * density / density.sum()
    used = density > NO_DENSITY
    wanted = _static_potential(kinetic, density)
    weights = np.sqrt(density / (density + 1e4 * SMALL_DENSITY))[used]
    # Exact exchange is the first guess, and walls keep the electrons off the empty sites.
    wall = 0.0 if sites.spacing else 1e6 * singlets.scale
    start = np.where(used, wanted - sites.interaction @ density / 2, np.nan)
    if sites.spacing is not None:
        start = np.interp(np.arange(len(used)), np.flatnonzero(used), start[used])
    start = np.where(used, start, np.maximum(np.nan_to_num(start), wall))
    product = singlets.product(np.sqrt(density.clip(NO_DENSITY)))
    ground = singlets.ground(start, product)

    def mismatch(ground: _Ground) -> RealArray:
        difference = (_static_potential(kinetic, ground.density) - wanted)[used]
        return np.asarray(weights * (difference - np.average(difference, weights=weights**2)))

    def lieb(ground: _Ground) -> float:
        return float(ground.energy - ground.potential @ density)

    for _ in range(_ITERATIONS):
        residual = mismatch(ground)
        if np.abs(residual).max() < _CONVERGED * singlets.scale:
            break
        radii, response = np.sqrt(ground.density.clip(1e-300)), singlets.response(ground)[:, used]
        closed = kinetic + np.diag(_static_potential(kinetic, ground.density))
        jacobian = (-closed @ (response / (2 * radii[:, None])) / radii[:, None])[used]
        # The last unknown is the constant between the two potentials, and the last row a gauge.
        bordered = np.block([[jacobian, np.ones((used.sum(), 1))], [density[used], np.zeros(1)]])
        step = np.zeros(len(used))
        step[used] = np.linalg.lstsq(bordered, np.append(-residual / weights, 0.0), rcond=1e-14)[0][
            :-1
        ]
        step = np.interp(np.arange(len(used)), np.flatnonzero(used), step[used])
        rounding = 1e-13 * singlets.scale
        for share in 0.5 ** np.arange(16):
            trial = singlets.ground(ground.potential + share * step, ground.vector)
            gain = lieb(trial) - lieb(ground)
            closer = np.linalg.norm(mismatch(trial)) < np.linalg.norm(residual)
            if gain > rounding or (closer and gain > -rounding):
                break
        else:
            break
        ground = trial
    return np.where(used, wanted - ground.potential, np.nan), ground.density
