"""A CI vector less one beta electron.

The electron leaves the orbital φ = Σ c[p] |p⟩, so the operator is Σ c[p]* p.
"""

import numpy as np

from rdmcore.base.types import Array
from rdmcore.ci.determinants import removals
from rdmcore.ci.spaces.full import FullSpace
from rdmcore.ci.spaces.strings import Strings


def annihilated_in_full_space(space: FullSpace, vector: Array, orbital: Array) -> Array:
    """Return the vector in the full CI of one beta electron fewer."""
    matrix = vector.reshape(space.shape)
    remainders = Strings(space.n_orbitals, space.beta.electrons - 1)
    left = np.zeros((len(matrix), remainders.size), np.result_type(vector, orbital))
    links = space.beta.links("removed")
    for p in np.flatnonzero(orbital):
        left[:, links.remainder[p]] += (
            orbital[p].conj() * links.sign[p] * matrix[:, links.parent[p]]
        )
    left *= (-1) ** space.alpha.electrons  # The operator passes each alpha electron.
    return left.ravel()


def annihilated_in_list(occupations: Array, vector: Array, orbital: Array) -> tuple[Array, Array]:
    """Return every determinant that one of `occupations` leaves, and the vector over those.

    The determinants do not depend on the orbital, so that the hole can move to any other.
    """
    size = len(orbital)
    links = removals(occupations, 1)
    is_beta = links.removed[:, 0] >= size
    parent = links.parent[is_beta]
    removed = links.removed[is_beta, 0]
    _, first, place = np.unique(links.remainder[is_beta], return_index=True, return_inverse=True)
    determinants = occupations[parent[first]]
    determinants[np.arange(len(first)), removed[first]] = False
    terms = orbital[removed - size].conj() * links.sign[is_beta] * vector[parent]
    left = np.zeros(len(first), terms.dtype)
    np.add.at(left, place, terms)
    return determinants, left
