"""Stationary states in a space of determinants, one spin and symmetry at a time."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, identity
from scipy.sparse.csgraph import connected_components

from rdmcore.base.progress import Progress, announce
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.b_tensor import require_b_tensor_memory
from rdmcore.ci.determinants import irreps_of
from rdmcore.ci.selection import Selection
from rdmcore.ci.slater_condon import spin_squared_matrix
from rdmcore.ci.spaces.space import Space

_SECONDS_PER_CUBE = 2.5e-10  # Of LAPACK's eigensolver, on one core of a 2 GHz Xeon.
_WHOLE_SPIN = 1e-9  # In a space that is closed under S², each 2S is this close to an integer.


class Eigenstates(NamedTuple):
    """Stationary states by ascending energy, with the labels that they have."""

    energies: RealArray
    vectors: Array  # (determinants, states)
    spins: IntArray | None  # 2S
    symmetries: Array | None


def _blockwise_eigh(matrix: csr_matrix, sizes: IntArray) -> tuple[RealArray, csr_matrix]:
    """Return the eigenvalues, and the eigenvectors as rows, of diagonal blocks of these sizes."""
    values = np.empty(matrix.shape[0])
    starts = np.cumsum(sizes) - sizes
    entries = []
    for size in np.unique(sizes):
        members = starts[sizes == size, None] + np.arange(size)
        rows, columns = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = np.asarray(matrix[rows, columns]).reshape(-1, size, size)
        values[members], vectors = np.linalg.eigh(blocks)
        entries.append((vectors.ravel(), columns, rows))
    data, state, determinant = (np.concatenate(part) for part in zip(*entries, strict=True))
    basis: csr_matrix = csr_matrix((data, (state, determinant)), shape=matrix.shape)
    basis.eliminate_zeros()
    return values, basis


def _spin_adapted_basis(occupations: Array) -> tuple[csr_matrix, IntArray | None, IntArray]:
    """Return eigenvectors of S² as rows, their 2S, and a determinant from each.

    An eigensolver mixes near-degenerate states of different spin; this basis keeps them apart.
    Where the determinants are not closed under S², they are themselves the basis.
    """
    spin_squared = spin_squared_matrix(occupations)
    configuration = connected_components(spin_squared, directed=False)[1]
    order = np.argsort(configuration, kind="stable")
    values, rows = _blockwise_eigh(spin_squared[order][:, order], np.bincount(configuration))
    twice_spin = np.sqrt(1 + 4 * values) - 1
    spins = np.rint(twice_spin).astype(np.int64)
    wrong_parity = (spins - occupations[0].sum()) % 2
    if np.abs(twice_spin - spins).max() > _WHOLE_SPIN or wrong_parity.any():
        return csr_matrix(identity(len(order))), None, np.arange(len(order))
    return rows[:, np.argsort(order)], spins, order


def eigenstates(space: Space, selection: Selection) -> Eigenstates:
    """Diagonalise H0 in the wanted spins and symmetries, and keep the lowest states."""
    integrals = space.integrals
    occupations = space.occupations()
    basis, spins, examples = _spin_adapted_basis(occupations)
    label = np.zeros(space.size, np.int64) if spins is None else spins  # Names a block of H0.
    symmetries = None
    if integrals.orbital_irreps is not None:
        irreps = irreps_of(occupations[examples], integrals.orbital_irreps)
        symmetries = np.array(integrals.irrep_names)[irreps]
        label = label + (label.max() + 1) * np.unique(symmetries, return_inverse=True)[1]
    wanted = selection.matches_labels(space.size, spins, symmetries)
    if selection.max_energy is None:
        kept_at_most = min(int(wanted.sum()), selection.count or space.size)
        require_b_tensor_memory(kept_at_most, space.n_orbitals)

    blocks = [np.flatnonzero(wanted & (label == each)) for each in np.unique(label[wanted])]
    largest = max(len(rows) for rows in blocks)
    what = f"diagonalising {largest:,} configurations"
    require_memory(48 * largest**2, what, "give a small count=, or use a smaller CI space")

    seconds = _SECONDS_PER_CUBE * sum(len(rows) ** 3 for rows in blocks)
    announce("finding all states", seconds, advice="count= finds the lowest much sooner")
    hamiltonian = space.matrix()
    # Rounding in the eigenvectors scales with the matrix's norm, which a shift reduces.
    shift = hamiltonian.diagonal().real.mean()
    solved = []
    with Progress(len(blocks), "block", what=None) as bar:
        for rows in blocks:
            block_matrix = (basis[rows] @ hamiltonian @ basis[rows].T).toarray()
            solved.append(np.linalg.eigh(block_matrix - shift * np.eye(len(rows))))
            bar.reach(len(solved))
    energies = np.concatenate([values for values, _ in solved]) + shift + integrals.constant
    kept = selection.lowest(energies)

    vectors = np.zeros((space.size, len(kept)), dtype=hamiltonian.dtype)
    first = 0
    for rows, (_, block_vectors) in zip(blocks, solved, strict=True):
        inside = (kept >= first) & (kept < first + len(rows))
        vectors[:, inside] = basis[rows].T @ block_vectors[:, kept[inside] - first]
        first += len(rows)
    leading = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(kept))]
    vectors *= np.abs(leading) / leading

    labelled = np.concatenate(blocks)[kept]
    return Eigenstates(
        energies[kept],
        vectors,
        None if spins is None else spins[labelled],
        None if symmetries is None else symmetries[labelled],
    )
