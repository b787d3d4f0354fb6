"""Initial states, and the subspaces of the CI states that the dynamics never leaves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.linalg import real_matmul
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, IntArray, RealArray

# A coupling below this share of the largest reaches no state. It is above NO_COUPLING, since the
# search chains couplings, and one rounding error would bring in a whole forbidden symmetry.
_UNREACHABLE_COUPLING = 1e-10
_NO_AMPLITUDE = 1e-13  # In an initial state of norm 1, a smaller amplitude is rounding.
_EIGH_ROUNDING = 1e-14  # What a dense eigensolver leaves, as a share of the largest eigenvalue.
_DEGENERATE_GAP = 1e-11  # In hartree. States this close, beyond that rounding, form one level.
# The weight that a CI vector may have outside the kept states: what PySCF's solvers leave.
_MISSING_WEIGHT = 1e-8


class _NotGiven(int):
    """An index that tells by its type that the caller left it to the default."""


FIRST_STATE = _NotGiven(0)


def warn_of_default_start(caller: str, initial: object, energies: RealArray) -> None:
    """Warn if `initial` was left at state 0, and that is not the lowest."""
    lowest = int(energies.argmin())
    if initial is FIRST_STATE and lowest != 0:
        warn(
            f"{caller} starts from state 0, but this system's lowest state, from which propagate "
            f"starts, is state {lowest}; give initial={lowest} or initial=0"
        )


class Mixture(NamedTuple):
    """P = Σ weights[i] |vectors[:, i]⟩⟨vectors[:, i]|. `pure` says that it came as a vector."""

    vectors: Array
    weights: RealArray
    pure: bool


def unit_vector(initial: Array) -> Array:
    """Return an initial vector with norm 1 exactly, if it misses that only by rounding."""
    norm = np.linalg.norm(initial)
    if abs(norm - 1) > INPUT_ROUNDING:
        raise ValueError(f"initial must be a vector of norm 1, got norm {norm:.8g}")
    return np.asarray(initial / norm)


def initial_mixture(initial: ArrayLike, states: int) -> Mixture:
    """Validate a state's index, a normalised vector or a density matrix."""
    if np.ndim(checks.to_host(initial)) == 0:
        index = checks.integer("initial", initial, minimum=0)
        if index >= states:
            raise ValueError(f"initial must be a state's index below {states}, got {index}")
        return Mixture(np.eye(states, 1, -index), np.ones(1), pure=True)
    given = checks.array("initial", initial)
    if given.shape == (states,):
        return Mixture(unit_vector(given)[:, None], np.ones(1), pure=True)
    if given.shape != (states, states):
        raise ValueError(
            f"initial must be an index, a vector ({states},) or a density matrix "
            f"({states}, {states}), got shape {given.shape}"
        )
    weights, vectors = np.linalg.eigh(checks.hermitian("initial", given, INPUT_ROUNDING))
    if abs(weights.sum() - 1) > INPUT_ROUNDING:
        raise ValueError(f"initial must be a density matrix of trace 1, got {weights.sum():.8g}")
    if weights[0] < -INPUT_ROUNDING:
        raise ValueError(
            f"initial must be positive semidefinite, got an eigenvalue {weights[0]:.3g}"
        )
    present = np.abs(weights) > _EIGH_ROUNDING
    return Mixture(vectors[:, present], weights[present] / weights[present].sum(), pure=False)


def _levels(energies: RealArray) -> list[IntArray]:
    """Return the indices of the states in each degenerate level, lowest first."""
    order = np.argsort(energies, kind="stable")
    same = _DEGENERATE_GAP + _EIGH_ROUNDING * np.abs(energies).max()
    return np.split(order, np.flatnonzero(np.diff(energies[order]) > same) + 1)


def reachable_basis(energies: RealArray, couplings: Array, seeds: Array) -> Array:
    """Return eigenvectors of H0 spanning the least invariant subspace that holds `seeds`.

    The search works level by level, so it does not depend on how degenerate states are mixed.
    """
    levels = _levels(energies)
    scale = np.abs(couplings).max(initial=0.0) or 1.0
    seeds = seeds * (_UNREACHABLE_COUPLING / _NO_AMPLITUDE)  # One threshold then serves for both.
    basis = seeds[:, :0]
    while True:
        # Every round starts afresh, so that the strongest couplings set each level's directions.
        images = np.hstack([seeds, *(couplings @ basis / scale)])
        weights = np.linalg.norm(images, axis=1)
        grown = np.zeros((len(energies), len(energies)), dtype=images.dtype)
        size = 0
        for level in levels:
            if len(level) == 1:
                if weights[level[0]] > _UNREACHABLE_COUPLING:
                    grown[level[0], size] = 1
                    size += 1
                continue
            directions, sizes, _ = np.linalg.svd(images[level], full_matrices=False)
            rank = int((sizes > _UNREACHABLE_COUPLING).sum())
            inside = np.eye(rank) if rank == len(level) else directions[:, :rank]
            grown[level, size : size + rank] = inside
            size += rank
        if size <= basis.shape[1]:
            return grown[:, :size] if size == basis.shape[1] else basis
        basis = grown[:, :size]


def components(linked: Array) -> IntArray:
    """Label each state with the lowest state that a chain of links `(n, n)` joins it to."""
    size = len(linked)
    if (linked[0] | linked[:, 0])[1:].all():
        return np.zeros(size, dtype=np.int64)
    # Built from its parts: SciPy's conversion of a dense graph would slow a small run.
    columns = np.nonzero(linked)[1].astype(np.int32)
    starts = np.append(0, linked.sum(axis=1).cumsum()).astype(np.int32)
    graph = csr_matrix((np.ones(len(columns)), columns, starts), shape=(size, size))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def links(matrices: Array, negligible: float) -> Array:
    """Tell which entries of any of `matrices` exceed that share of the largest."""
    sizes = np.abs(matrices).max(axis=0, initial=0.0)
    return np.asarray(sizes > negligible * sizes.max())


def given_basis(name: str, states: ArrayLike, size: int) -> Array:
    """Return the orthonormal columns that indices or a basis `(size, r)` stand for."""
    given = np.asarray(checks.to_host(states))
    if given.ndim == 1:
        in_range = given.dtype.kind in "iu" and np.all((given >= 0) & (given < size))
        if not in_range or len(given) == 0 or len(np.unique(given)) < len(given):
            raise ValueError(
                f"{name} must be distinct integers in 0..{size - 1}, got {given.tolist()}"
            )
        return np.eye(size)[:, given]
    basis = checks.array(name, given)
    if basis.ndim != 2 or len(basis) != size or not 1 <= basis.shape[1] <= size:
        raise ValueError(f"{name} must be indices or a basis ({size}, r), got shape {basis.shape}")
    overlap = basis.conj().T @ basis
    error = np.abs(overlap - np.eye(len(overlap))).max()
    if error > INPUT_ROUNDING:
        raise ValueError(f"{name} must have orthonormal columns, got overlaps off by {error:.3g}")
    # This is overlap^(−1/2) to first order, which squares the error.
    return np.asarray(basis @ (1.5 * np.eye(len(overlap)) - 0.5 * overlap))


def diagonalised(energies: RealArray, basis: Array) -> tuple[RealArray, Array]:
    """Return H0's eigenvalues and eigenvectors within the span of `basis`."""
    shift = energies.min()
    projected = basis.conj().T @ ((energies - shift)[:, None] * basis)
    diagonal = np.diagonal(projected).real
    if np.abs(projected - np.diag(diagonal)).max() <= _EIGH_ROUNDING * np.ptp(energies):
        return diagonal + shift, basis
    values, rotation = np.linalg.eigh(projected)
    return values + shift, basis @ rotation


def leakage(images: Array, basis: Array) -> float:
    """Return the size of the part of `images` that lies outside the span of `basis`."""
    outside = images - basis @ (basis.conj().T @ images)
    return float(np.linalg.norm(outside, axis=-2).max(initial=0.0))


class OutsideStatesError(ValueError):
    """A CI vector has a part that a system's states do not hold."""


def amplitudes_within(states: Array, vector: Array) -> Array:
    """Return the normalised amplitudes of a CI vector in orthonormal columns that must hold it."""
    if not vector.any():
        raise ValueError("ci_vector must not be zero")
    vector = vector / np.abs(vector).max()
    amplitudes = real_matmul(states.conj().T, vector / np.linalg.norm(vector))
    weight = np.vdot(amplitudes, amplitudes).real
    if 1 - weight > _MISSING_WEIGHT:
        raise OutsideStatesError(
            f"ci_vector must lie within this system's {len(amplitudes)} states, but a weight of "
            f"{1 - weight:.3g} is missing; keep more states, or give it as initial to "
            "Hamiltonian.reduce"
        )
    return np.asarray(amplitudes / np.sqrt(weight))
