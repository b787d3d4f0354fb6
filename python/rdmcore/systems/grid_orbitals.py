"""The few orbitals that states on a grid use. B has n²K² entries, so K must be small.

`kept` is `(points, K)`, with one kept orbital in each column, or None if every point is one.
"""

import numpy as np

from rdmcore.base.types import Array
from rdmcore.ci.spaces.space import Space

# Natural occupations of a mean Q below this are rounding errors.
EMPTY_OCCUPATION = 2e-14
# If more than this share of the orbitals is needed, dropping the rest saves too little.
_LARGEST_KEPT_SHARE = 0.9


def natural_orbitals_above(rdm: Array, occupation: float) -> Array | None:
    """Return the natural orbitals `(K, K')` above an occupation, or None if that is nearly all."""
    occupations, orbitals = np.linalg.eigh(rdm)
    count = int((occupations > occupation).sum())
    return orbitals[:, ::-1][:, :count].copy() if count < _LARGEST_KEPT_SHARE * len(rdm) else None


def mean_rdm(space: Space, vectors: Array) -> Array:
    """Return the mean Q of the CI vectors in the rows of `vectors`."""
    return np.asarray(sum(space.rdm(vector) for vector in vectors) / len(vectors))


def occupied_orbitals(space: Space, vectors: Array) -> Array | None:
    """Return the orbitals that hold the rows of `vectors` to rounding, or None for all."""
    if space.integrals.orbitals.spacing is None or len(vectors) == space.size:
        return None
    return natural_orbitals_above(mean_rdm(space, vectors), EMPTY_OCCUPATION)


def to_kept_orbitals(kept: Array | None, operators: Array) -> Array:
    """Move operators on a grid's points to the kept orbitals. Others stay as they are."""
    if kept is None or operators.shape[-2:] != (len(kept), len(kept)):
        return operators
    return np.asarray(kept.conj().T @ operators @ kept)


def to_points(kept: Array | None, rdm: Array) -> Array:
    """Move Q `(..., K, K)` from the kept orbitals to the grid's points."""
    if kept is None:
        return rdm
    half = rdm @ kept.conj().T
    if np.iscomplexobj(kept) or not np.iscomplexobj(half):
        return np.asarray(kept @ half)
    # A real product with the real and imaginary parts is half the work of a complex one.
    return np.asarray(kept @ half.view(np.float64)).view(np.complex128)
