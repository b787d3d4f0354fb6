"""The lowest stationary states of a space that is too large to diagonalise."""

import bisect
import itertools
import json
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from rdmcore.base import resources
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.davidson import davidson, first_state, subspace_size
from rdmcore.ci.eigenstates import Eigenstates
from rdmcore.ci.saved_vectors import SavedSearch
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.products import Product
from rdmcore.ci.spaces.space import Preconditioner, Space

_GUARDS = (2, 10, 40)  # For each attempt. More resolve a cluster on which fewer have stalled.
_FIRST_COUNT = 6  # How many states to seek first, when `max_energy` leaves their number open.
_TARGET_RESIDUAL = 1e-12  # In hartree. The rounding of H·ψ is allowed on top of it.
_PRODUCT_ROUNDING = 2e-14  # That rounding, as a share of H's largest diagonal entry.
_ACCEPTED_RESIDUAL = 1e-9  # In hartree, for an iteration that stalls short of the target.
_PROJECTION_LOSS = 100  # The factor by which separating spins and irreps may raise a residual.
_SAME_AMPLITUDE = 1e-6  # Entries that differ by less than this share tie for the largest.
_MIXED_SPIN = 1e-4  # A unit vector with a larger residual under S² has no definite spin.
_MAX_IRREPS = 8  # Those of D2h, the largest group in which orbitals are labelled.


class Sector:
    """The states of the wanted spin and symmetries. Calling it projects a vector on them.

    Attributes:
        spins: The values that 2S can take, or None.
        irreps: Each determinant's irrep, or None.
    """

    def __init__(self, space: Space, selection: Selection) -> None:
        self.space = space
        self.twice_spin = selection.twice_spin()
        self.spins = space.twice_spins
        orbital_irreps = space.integrals.orbital_irreps
        self.irreps = None if orbital_irreps is None else space.irreps(orbital_irreps)
        present = [0] if self.irreps is None else np.unique(self.irreps)
        spins, irreps = np.array(list(itertools.product(self.spins or [0], present))).T
        wanted = selection.matches_labels(len(spins), *self.labels(spins, irreps))
        self.inside = None if self.irreps is None else np.isin(self.irreps, irreps[wanted])
        self.parity = 0 if self.twice_spin is None else space.spin_parity(self.twice_spin)

    def __call__(self, vector: Array) -> Array:
        if self.twice_spin is not None:
            vector = self.space.with_spin(vector, self.twice_spin)
        return vector if self.inside is None else vector * self.inside

    def labels(self, spins: IntArray, irreps: IntArray) -> tuple[IntArray | None, Array | None]:
        """Return 2S and the irreps' names, with None for a label that this space lacks."""
        names = None if self.irreps is None else np.array(self.space.integrals.irrep_names)[irreps]
        return None if self.spins is None else spins, names

    def separated(self, vectors: Array) -> tuple[IntArray, IntArray, Array]:
        """Mix the rows so that each has one spin and one irrep. Return 2S, irreps and rows."""
        # One operator carries both labels: its eigenvalues are irrep + _MAX_IRREPS · 4S(S + 1).
        images = np.zeros_like(vectors) if self.irreps is None else vectors * self.irreps
        if self.spins is not None:
            images += 4 * _MAX_IRREPS * np.array([self.space.spin_squared(v) for v in vectors])
        values, mixing = np.linalg.eigh(vectors.conj() @ images.T)
        four_s_squared, irreps = np.divmod(np.rint(values).astype(np.int64), _MAX_IRREPS)
        spins = np.rint(np.sqrt(1 + four_s_squared)).astype(np.int64) - 1
        rows = mixing.T @ vectors
        if self.spins is not None:
            rows = np.array(list(map(self.space.with_spin, rows, spins.tolist())))
        if self.irreps is not None:
            rows[self.irreps != irreps[:, None]] = 0
        return spins, irreps, rows


def lowest_states(space: Space, selection: Selection) -> Eigenstates:
    """Return the selected states. `selection` has a `count` or a `max_energy`."""
    sector = Sector(space, selection)
    product = space.hamiltonian(parity=sector.parity)
    tolerance = _TARGET_RESIDUAL + _PRODUCT_ROUNDING * float(np.abs(space.diagonal()).max())
    vectors = _whole_levels(space, sector, product, selection, tolerance)
    if len(vectors) == 0:
        raise ValueError(
            f"no state has spin={selection.spin!r} and symmetry={selection.symmetry!r}"
        )

    spins, irreps, vectors = sector.separated(vectors)
    energies = np.empty(len(vectors))
    for spin, irrep in np.unique([spins, irreps], axis=1).T:
        group = (spins == spin) & (irreps == irrep)
        energies[group], vectors[group] = _rayleigh_ritz(product, vectors[group], tolerance)
    energies += space.integrals.constant
    kept = selection.lowest(energies)
    vectors = _with_positive_lead(space, vectors[kept])
    return Eigenstates(energies[kept], vectors.T, *sector.labels(spins[kept], irreps[kept]))


def _rayleigh_ritz(product: Product, rows: Array, tolerance: float) -> tuple[RealArray, Array]:
    """Return the energies and the states, as rows, in the span of nearly orthonormal `rows`."""
    rows = (1.5 * np.eye(len(rows)) - rows @ rows.conj().T / 2) @ rows  # Löwdin, to first order.
    images = np.array([product(row) for row in rows])
    values, mixing = np.linalg.eigh(rows.conj() @ images.T)
    rows = mixing.T @ rows
    residual = np.linalg.norm(mixing.T @ images - values[:, None] * rows, axis=1).max()
    _require_converged(residual, _PROJECTION_LOSS * max(tolerance, _ACCEPTED_RESIDUAL))
    return values, rows


def _with_positive_lead(space: Space, vectors: Array) -> Array:
    """Make each row's largest entry positive, in place, and settle ties as `eigenstates` does."""
    for vector in vectors:
        sizes = np.abs(vector)
        tied = np.flatnonzero(sizes > (1 - _SAME_AMPLITUDE) * sizes.max())
        lead = space.first_by_excitation(tied)
        vector *= sizes[lead] / vector[lead]
    return vectors


def _block_size(space: Space, wanted: int, attempt: int = 0) -> int:
    return min(wanted + _GUARDS[attempt] + wanted // 8, space.size)


def _block_bytes(space: Space, block: int) -> int:
    return (2 * subspace_size(block) + 6 * block) * space.size * space.dtype.itemsize


def most_iterated_states(space: Space) -> int:
    """Return the largest number of states that `lowest_states` has the memory to find."""
    return bisect.bisect_right(
        range(1, space.size + 1),
        resources.memory_limit(),
        key=lambda wanted: _block_bytes(space, _block_size(space, wanted)),
    )


def _whole_levels(
    space: Space, sector: Sector, product: Product, selection: Selection, tolerance: float
) -> Array:
    """Return converged rows that hold the selected states, and all states of their levels."""
    correct = space.preconditioner()
    least = float(space.diagonal().min())
    wanted = selection.count or _FIRST_COUNT
    if selection.max_energy is not None:
        wanted = min(wanted, _FIRST_COUNT)
    saved = SavedSearch(
        repr((selection, space.size, space.dtype)), partial(_probe, sector, product)
    )
    found = np.zeros((0, space.size), space.dtype)
    attempt = 0
    rng = np.random.default_rng(0)
    state = None
    if (tree := saved.read()) is not None:
        state = tree["state"]
        wanted = tree["search"]["wanted"]
        attempt = tree["search"]["attempt"]
        rng.bit_generator.state = json.loads(tree["search"]["random"])
    while True:
        block = _block_size(space, wanted, attempt)
        require_memory(
            _block_bytes(space, block),
            f"finding {wanted:,} states among {space.size:,} determinants",
            "lower count or max_energy, or use a smaller CI space",
        )
        if state is None:
            # Random vectors overlap every state, even one of a symmetry that has no label.
            noise = rng.standard_normal((max(block - len(found), 0), space.size))
            fresh = [sector(_smoothed(row, correct, least, space.dtype)) for row in noise]
            start = np.array([*found, *(row for row in fresh if row.any())], space.dtype)
            if len(start) == 0:
                return start
            state = first_state(product, sector, start)
        search = {
            "wanted": wanted,
            "attempt": attempt,
            "random": json.dumps(rng.bit_generator.state),
        }
        offer = partial(saved.offer, search)
        with Progress(100, unit="%", what="finding the lowest states") as bar:
            ritz = davidson(product, correct, sector, state, wanted, tolerance, bar, offer)
        state = None
        found = ritz.vectors
        if not ritz.converged and attempt + 1 < len(_GUARDS):
            attempt += 1
            continue
        _require_converged(ritz.residual, max(tolerance, _ACCEPTED_RESIDUAL))
        needed = selection.count_kept(ritz.values, whole_levels=True)
        if needed <= wanted:
            return found[:needed]
        wanted = needed if needed < len(ritz.values) else 3 * needed // 2


def _probe(sector: Sector, product: Product) -> Array:
    """Return H times a fixed random vector of the sector."""
    noise = np.random.default_rng(0).standard_normal(sector.space.size)
    return product(sector(noise.astype(sector.space.dtype)))


def _smoothed(noise: Array, correct: Preconditioner, least: float, dtype: DTypeLike) -> Array:
    """Weight a random vector to low energies, but leave enough for such vectors to differ."""
    low = noise.astype(dtype)
    for _ in range(2):
        correct(low, least, least, low)
    return np.asarray(low / np.linalg.norm(low) + 0.01 * noise / np.linalg.norm(noise))


def _require_converged(residual: float, allowed: float) -> None:
    if not residual <= allowed:
        raise RuntimeError(
            f"the eigensolver did not converge: a residual stayed at {residual:.1e} Ha, above "
            f"{allowed:.1e}. Many states lie close together; raise count so that it takes them "
            "all, or choose one spin= or symmetry="
        )


def definite_spins(space: Space, vectors: Array) -> IntArray | None:
    """Return 2S of each row of `vectors`, or None if one of them mixes spins."""
    if space.twice_spins is None:
        return None
    spins = []
    for vector in vectors:
        image = space.spin_squared(vector)
        spins.append(round(np.sqrt(1 + 4 * abs(np.vdot(vector, image)))) - 1)
        if np.linalg.norm(image - spins[-1] * (spins[-1] + 2) / 4 * vector) > _MIXED_SPIN:
            return None
    return np.array(spins, dtype=np.int64)
