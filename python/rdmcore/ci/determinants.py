"""Lists of Slater determinants, and what is left of them when electrons are removed.

A list is a boolean array `(D, 2K)`: the K alpha spin orbitals, then the K beta ones. A determinant
is the product of its creation operators in that order, which matches PySCF's CI vectors.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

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


def _excited_strings(reference: Array, level: int) -> Array:
    occupied, empty = np.flatnonzero(reference), np.flatnonzero(~reference)
    moves = list(
        itertools.product(
            itertools.combinations(occupied, level), itertools.combinations(empty, level)
        )
    )
    strings = np.tile(reference, (len(moves), 1))
    for string, (removed, added) in zip(strings, moves, strict=True):
        string[list(removed)], string[list(added)] = False, True
    return strings


def excitation_counts(
    orbitals: int, alpha: int, beta: int, highest_level: int
) -> dict[tuple[int, int], int]:
    """Return how many determinants excite so many alpha and beta electrons, where any do."""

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
    levels = excitation_counts(reference.shape[1], alpha, beta, highest_level)
    blocks = []
    for a, b in levels:
        left, right = _excited_strings(reference[0], a), _excited_strings(reference[1], b)
        blocks.append(np.hstack([left.repeat(len(right), axis=0), np.tile(right, (len(left), 1))]))
    return np.vstack(blocks)


def excitation_order(reference: Array, determinant: Array) -> tuple[object, ...]:
    """Return a key that sorts determinants `(2, K)` as `excitations` lists them."""
    removed = [np.flatnonzero(half).tolist() for half in reference & ~determinant]
    added = [np.flatnonzero(half).tolist() for half in determinant & ~reference]
    return len(added[0]), len(added[1]), removed[0], added[0], removed[1], added[1]


class Removals(NamedTuple):
    """Every way to annihilate some electrons of each determinant, sorted by what remains."""

    determinant: IntArray
    removed: IntArray  # (entries, electrons removed), ascending spin orbitals
    remainder: IntArray  # equal for equal remaining determinants
    sign: IntArray


def labels_after_flips(occupations: Array, determinant: IntArray, flipped: IntArray) -> IntArray:
    """Number the distinct results of filling or emptying the spin orbitals in each row."""
    bits = np.packbits(occupations, axis=1, bitorder="little")[determinant]
    for orbital in flipped.T:
        bits[np.arange(len(bits)), orbital // 8] ^= (1 << orbital % 8).astype(np.uint8)
    return np.unique(bits.view(np.dtype((np.void, bits.shape[1]))).ravel(), return_inverse=True)[1]


def removals(occupations: Array, electrons: int) -> Removals:
    """Annihilate `electrons` electrons of each determinant in every possible way."""
    count = len(occupations)
    occupied = np.nonzero(occupations)[1].reshape(count, -1)
    positions = np.array(list(itertools.combinations(range(occupied.shape[1]), electrons)))
    determinant = np.arange(count).repeat(len(positions))
    removed = occupied[:, positions].reshape(-1, electrons)
    # Each operator passes the electrons before it; the common factor cancels between bra and ket.
    sign = np.tile(1 - 2 * (positions.sum(axis=1) % 2), count)

    remainder = labels_after_flips(occupations, determinant, removed)
    order = np.argsort(remainder, kind="stable")
    return Removals(determinant[order], removed[order], remainder[order], sign[order])
