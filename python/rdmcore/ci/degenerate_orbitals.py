"""Whether a CI space treats orbitals unequally that symmetry makes degenerate.

An unequal filling splits the orbital energies, so they do not show the degeneracy. The levels of
the one-electron Hamiltonian do. A set of orbitals that respects the symmetry holds the same share
of every vector in such a level, by Schur's lemma.
"""

from collections.abc import Callable, Iterable

import numpy as np

from rdmcore.base.types import Array

# In hartree. A geometry that was typed with four decimals splits a level by about this much.
_DEGENERATE = 1e-4
# Such a geometry, or a loosely converged CASSCF, leaves shares that differ by less.
_SAME_SHARE = 1e-2


def degenerate_levels(one_body: Array, symmetric: Callable[[], Array]) -> list[Array]:
    """Return an orthonormal basis `(K, size)` of each degenerate level of `one_body`.

    Args:
        symmetric: Computes another operator `(K, K)` of the same symmetry. It splits the levels
            that are degenerate by accident, and those are left out.
    """
    energies, vectors = np.linalg.eigh(one_body)
    # A model may have a far smaller scale of energy than a molecule.
    allowed = _DEGENERATE * min(1.0, float(np.ptp(energies)))
    starts = np.flatnonzero(np.diff(energies) > allowed) + 1
    levels = [level for level in np.hsplit(vectors, starts) if level.shape[1] > 1]
    if not levels:
        return []
    operator = symmetric()
    return [level for level in levels if _spread(level.conj().T @ operator @ level) <= allowed]


def splits_a_level(levels: list[Array], orbital_sets: Iterable[Array | slice]) -> bool:
    """Tell whether one of these sets of orbitals holds more of one part of a level than another."""
    parts = (level[orbitals] for orbitals in orbital_sets for level in levels)
    return any(_spread(part.conj().T @ part) > _SAME_SHARE for part in parts)


def _spread(matrix: Array) -> float:
    return float(np.ptp(np.linalg.eigvalsh(matrix)))
