"""The lowest stationary states of a space that is too large to diagonalise."""

import itertools

import numpy as np

from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, IntArray
from rdmcore.ci.davidson import Ritz, davidson, subspace_size
from rdmcore.ci.eigenstates import Eigenstates
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.space import Preconditioner, Product, Space

_GUARDS = (2, 10, 40)  # More of them resolve a cluster of states on which fewer have stalled.
_FIRST_COUNT = 6
_ACCEPTED_RESIDUAL = 1e-9


class _Sector:
    """The states of the wanted spin and symmetries, and the labels that states can have."""

    def __init__(self, space: Space, selection: Selection) -> None:
        self.space, self.twice_spin = space, selection.twice_spin()
        self.spins, orbital_irreps = space.twice_spins(), space.integrals.orbital_irreps
        self.irreps = None if orbital_irreps is None else space.irreps(orbital_irreps)
        self.names = np.array(space.integrals.irrep_names)
        present = [0] if self.irreps is None else np.unique(self.irreps)
        spins, irreps = np.array(list(itertools.product(self.spins or [0], present))).T
        wanted = selection.matches_labels(
            len(spins),
            None if self.spins is None else spins,
            None if self.irreps is None else self.names[irreps],
        )
        self.inside = None if self.irreps is None else np.isin(self.irreps, irreps[wanted])
        self.parity = 0 if self.twice_spin is None else space.spin_parity(self.twice_spin)

    def __call__(self, vector: Array) -> Array:
        if self.twice_spin is not None:
            vector = self.space.with_spin(vector, self.twice_spin)
        return vector if self.inside is None else vector * self.inside

    def separated(self, vectors: Array) -> list[tuple[int, int, Array]]:
        """Split the span of `vectors` into `(2S, irrep, orthonormal rows)`."""
        stride = 8  # More than any irrep's number, so that one operator carries both labels.
        images = np.zeros_like(vectors) if self.irreps is None else vectors * self.irreps
        if self.spins is not None:
            images += 4 * stride * np.array([self.space.spin_squared(v) for v in vectors])
        values, mixing = np.linalg.eigh(vectors.conj() @ images.T)
        labels, groups = np.rint(values).astype(np.int64), []
        for label in np.unique(labels):
            spin, irrep = round(np.sqrt(1 + label // stride)) - 1, int(label % stride)
            rows = mixing[:, labels == label].T @ vectors
            if self.spins is not None:
                rows = np.array([self.space.with_spin(row, spin) for row in rows])
            if self.irreps is not None:
                rows *= self.irreps == irrep
            groups.append(
                (spin, irrep, (1.5 * np.eye(len(rows)) - rows @ rows.conj().T / 2) @ rows)
            )
        return groups


def lowest_states(space: Space, selection: Selection) -> Eigenstates:
    """Return the selected states. `selection` has a `count` or a `max_energy`."""
    sector = _Sector(space, selection)
    diagonal = space.diagonal()
    product = space.hamiltonian(parity=sector.parity)
    tolerance = 1e-12 + 2e-14 * float(np.abs(diagonal).max())
    vectors = _whole_levels(space, sector, product, selection, tolerance)
    if len(vectors) == 0:
        raise ValueError(
            f"no state has spin={selection.spin!r} and symmetry={selection.symmetry!r}"
        )

    states: list[tuple[float, Array, int, int]] = []
    for spin, irrep, rows in sector.separated(vectors):
        images = np.array([product(row) for row in rows])
        values, mixing = np.linalg.eigh(rows.conj() @ images.T)
        rows, images = mixing.T @ rows, mixing.T @ images
        residual = np.linalg.norm(images - values[:, None] * rows, axis=1).max()
        _require_converged(residual, 100 * max(tolerance, _ACCEPTED_RESIDUAL))
        states += [(value, row, spin, irrep) for value, row in zip(values, rows, strict=True)]
    energies = np.array([state[0] for state in states]) + space.integrals.constant
    kept = selection.lowest(energies)
    _, vectors, spins, irreps = (np.array(c) for c in zip(*(states[k] for k in kept), strict=True))
    return Eigenstates(
        energies[kept],
        _with_positive_lead(space, vectors).T,
        None if sector.spins is None else spins,
        None if sector.irreps is None else sector.names[irreps],
    )


def _with_positive_lead(space: Space, vectors: Array) -> Array:
    """Make each row's largest entry positive, in place, and settle ties as `eigenstates` does."""
    for vector in vectors:
        sizes = np.abs(vector)
        lead = space.first_excited(np.flatnonzero(sizes > (1 - 1e-6) * sizes.max()))
        vector *= sizes[lead] / vector[lead]
    return vectors


def _whole_levels(
    space: Space, sector: _Sector, product: Product, selection: Selection, tolerance: float
) -> Array:
    """Return converged rows that hold the selected states, and all states of their levels."""
    correct, rng = space.preconditioner(), np.random.default_rng(0)
    least = float(space.diagonal().min())
    wanted = selection.count or _FIRST_COUNT
    if selection.max_energy is not None:
        wanted = min(wanted, _FIRST_COUNT)
    ritz, attempt = Ritz(np.zeros(0), np.zeros((0, space.size), space.dtype), 0.0, True), 0
    while True:
        block = min(wanted + _GUARDS[attempt] + wanted // 8, space.size)
        require_memory(
            (2 * subspace_size(block) + 6 * block) * space.size * space.dtype.itemsize,
            f"finding {wanted:,} states among {space.size:,} determinants",
            "lower count or max_energy, or use a smaller CI space",
        )
        # Random vectors overlap every state, whatever symmetry it has that no label tells.
        noise = rng.standard_normal((max(block - len(ritz.values), 0), space.size))
        fresh = [sector(_smoothed(row, correct, least)) for row in noise]
        start = np.array([*ritz.vectors, *(row for row in fresh if row.any())], space.dtype)
        if len(start) == 0:
            return start
        with Progress(100, unit="%", what="finding the lowest states") as bar:
            ritz = davidson(
                product, correct, sector, start, wanted, tolerance,
                lambda share: bar.reach(int(100 * share)),
            )  # fmt: skip
        if not ritz.converged and attempt + 1 < len(_GUARDS):
            attempt += 1
            continue
        _require_converged(ritz.residual, max(tolerance, _ACCEPTED_RESIDUAL))
        needed = selection.counted(ritz.values, whole_levels=True)
        if needed <= wanted:
            return ritz.vectors[:needed]
        wanted = needed if needed < len(ritz.values) else 3 * needed // 2


def _smoothed(noise: Array, correct: Preconditioner, least: float) -> Array:
    """Weight a random vector to low energies, but leave enough for such vectors to differ."""
    low = correct(correct(noise, least, least), least, least)
    mixed: Array = low / np.linalg.norm(low) + 0.01 * noise / np.linalg.norm(noise)
    return mixed


def _require_converged(residual: float, allowed: float) -> None:
    if not residual <= allowed:
        raise RuntimeError(
            f"the eigensolver did not converge: a residual stayed at {residual:.1e} Ha, above "
            f"{allowed:.1e}. Many states lie close together; raise count so that it takes them "
            "all, or choose one spin= or symmetry="
        )


def definite_spins(space: Space, vectors: Array) -> IntArray | None:
    """Return 2S of each row of `vectors`, or None if one of them mixes spins."""
    if space.twice_spins() is None:
        return None
    spins = []
    for vector in vectors:
        image = space.spin_squared(vector)
        spins.append(round(np.sqrt(1 + 4 * abs(np.vdot(vector, image)))) - 1)
        if np.linalg.norm(image - spins[-1] * (spins[-1] + 2) / 4 * vector) > 1e-4:
            return None
    return np.array(spins, dtype=np.int64)
