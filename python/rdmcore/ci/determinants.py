"""Lists of Slater determinants, and what is left of them when electrons are removed.

A list is a boolean array `(D, 2K)`: the K alpha spin orbitals, then the K beta ones. A determinant
is the product of its creation operators in that order, which matches PySCF's CI vectors.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_matrix

from rdmcore.base import checks
from rdmcore.base.types import Array, IntArray

DeterminantList: TypeAlias = Iterable[tuple[Sequence[int], Sequence[int]]]


def from_list(determinants: DeterminantList, orbitals: int) -> Array:
    """Return the occupations of determinants given as `(alpha orbitals, beta orbitals)`.

    Orbitals count from 0 and ascend, since their order would otherwise hide a sign.
    """
    listed = list(determinants)
    occupations = np.zeros((len(listed), 2, orbitals), dtype=bool)
    for row, determinant in enumerate(listed):
        try:
            alpha, beta = ([checks.integer("orbital", p) for p in part] for part in determinant)
        except (TypeError, ValueError):
            raise ValueError(
                "each determinant must be a pair (alpha orbitals, beta orbitals) of integer "
                f"sequences, got {determinant!r} at index {row}"
            ) from None
        for spin, part in enumerate((alpha, beta)):
            if part != sorted(set(part)) or not all(0 <= p < orbitals for p in part):
                raise ValueError(
                    f"a determinant's orbitals must ascend and lie in 0..{orbitals - 1}, "
                    f"got {determinant!r} at index {row}"
                )
            occupations[row, spin, part] = True
    flat = occupations.reshape(len(listed), 2 * orbitals)
    counts = set(flat.sum(axis=1).tolist())
    if len(counts) != 1 or 0 in counts:
        raise ValueError(
            f"determinants must share one positive electron count, got counts {sorted(counts)}"
        )
    if len(np.unique(flat, axis=0)) < len(flat):
        raise ValueError("determinants must be distinct, got one of them twice")
    return flat


def to_list(occupations: Array) -> DeterminantList:
    """Return occupations `(D, 2K)` as `from_list` takes them."""
    halves = (np.split(row, 2) for row in occupations)
    return [(np.flatnonzero(a).tolist(), np.flatnonzero(b).tolist()) for a, b in halves]


def _excited_strings(reference: Array, level: int) -> Array:
    """Return every way to move `level` electrons of one spin's `reference` `(K,)`."""
    holes = itertools.combinations(np.flatnonzero(reference), level)
    particles = itertools.combinations(np.flatnonzero(~reference), level)
    moves = np.array([h + p for h, p in itertools.product(holes, particles)], dtype=np.int64)
    strings = np.tile(reference, (len(moves), 1))
    strings[np.arange(len(moves))[:, None], moves] = ~reference[moves]
    return strings


def excitation_counts(
    orbitals: int, alpha: int, beta: int, highest_level: int
) -> dict[tuple[int, int], int]:
    """Count the determinants by their excited `(alpha, beta)` electrons, without the zeros."""

    def strings(electrons: int, level: int) -> int:
        return math.comb(electrons, level) * math.comb(max(orbitals - electrons, 0), level)

    return {
        (a, b): strings(alpha, a) * strings(beta, b)
        for a in range(min(alpha, highest_level) + 1)
        for b in range(min(beta, highest_level - a) + 1)
        if strings(alpha, a) * strings(beta, b)
    }


def excitations(reference: Array, highest_level: int) -> Array:
    """Return `reference` `(2, K)` and every determinant within `highest_level` excitations."""
    alpha, beta = (int(count) for count in reference.sum(axis=1))
    blocks = [
        all_pairs(_excited_strings(reference[0], a), _excited_strings(reference[1], b))
        for a, b in excitation_counts(reference.shape[1], alpha, beta, highest_level)
    ]
    return np.vstack(blocks)


def all_pairs(alpha: Array, beta: Array) -> Array:
    """Return the determinants that join each row of `alpha` to each row of `beta`."""
    return np.hstack([alpha.repeat(len(beta), axis=0), np.tile(beta, (len(alpha), 1))])


def irreps_of(occupations: Array, orbital_irreps: IntArray) -> IntArray:
    """Return each row's irreducible representation. A row may hold one spin or both."""
    labels = np.resize(orbital_irreps.astype(np.int8), occupations.shape[1])
    return np.array(np.bitwise_xor.reduce(occupations * labels, axis=1), dtype=np.int64)


def excitation_order(reference: Array, determinant: Array) -> tuple[object, ...]:
    """Return a key that sorts determinants `(2, K)` as `excitations` lists them."""
    removed = [np.flatnonzero(half).tolist() for half in reference & ~determinant]
    added = [np.flatnonzero(half).tolist() for half in determinant & ~reference]
    return len(added[0]), len(added[1]), removed[0], added[0], removed[1], added[1]


class Removals(NamedTuple):
    """Taking the electrons in `removed` from `parent` leaves `sign` times `remainder`."""

    parent: IntArray
    removed: IntArray
    remainder: IntArray  # Equal for equal remaining determinants.
    sign: Array


def labels_after_flips(occupations: Array, determinant: IntArray, flipped: IntArray) -> IntArray:
    """Number the distinct results of filling or emptying the spin orbitals in each row."""
    bits = np.packbits(occupations, axis=1, bitorder="little")[determinant]
    for orbital in flipped.T:
        bits[np.arange(len(bits)), orbital // 8] ^= (1 << orbital % 8).astype(np.uint8)
    return np.unique(bits.view(np.dtype((np.void, bits.shape[1]))).ravel(), return_inverse=True)[1]


def removals(occupations: Array, electrons: int) -> Removals:
    """Annihilate `electrons` electrons of each determinant in every way, sorted by what remains.

    Each row of `removed` lists ascending spin orbitals.
    """
    count = len(occupations)
    occupied = np.nonzero(occupations)[1].reshape(count, -1)
    positions = np.array(list(itertools.combinations(range(occupied.shape[1]), electrons)), int)
    determinant = np.arange(count).repeat(len(positions))
    removed = occupied[:, positions].reshape(len(determinant), electrons)
    # Each operator passes the electrons before it; the common factor cancels between bra and ket.
    sign = np.tile(1 - 2 * (positions.sum(axis=1) % 2), count)

    remainder = labels_after_flips(occupations, determinant, removed)
    order = np.argsort(remainder, kind="stable")
    return Removals(determinant[order], removed[order], remainder[order], sign[order])


def annihilation_matrix(occupations: Array, orbitals: int) -> csr_matrix:
    """Return ⟨x| q |I⟩ as `[(x, q), I]`, for remainders x. A row I may hold one spin or both."""
    parent, removed, remainder, sign = removals(occupations, 1)
    spin, orbital = np.divmod(removed[:, 0], orbitals)
    # Only operators of one spin pair up, so the spin counts as part of what remains.
    remainder = np.unique(2 * remainder + spin, return_inverse=True)[1]
    shape = ((remainder.max() + 1) * orbitals, len(occupations))
    return csr_matrix((sign, (remainder * orbitals + orbital, parent)), shape, np.float64)
