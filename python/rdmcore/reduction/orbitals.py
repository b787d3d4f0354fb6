"""The orbitals that a run on a grid visits, and the part of a basis that stays within them."""

from collections.abc import Iterator

import numpy as np

from rdmcore.base.linalg import combine_in_place
from rdmcore.base.types import Array, RealArray
from rdmcore.reduction.snapshots import DEPENDENT_WEIGHT
from rdmcore.systems.grid_orbitals import EMPTY_OCCUPATION, mean_rdm, natural_orbitals_above
from rdmcore.systems.hamiltonian import Hamiltonian

# The initial state keeps its orbitals down to this occupation, so its energy is exact to 1e-9.
_EMPTY_AT_START = 1e-11
# The occupations below which a grid drops orbitals, as shares of the tolerance, tried in turn.
_OCCUPATION_SHARES = (1e-2, 1e-4, 1e-7)
# The change of Q that a dropped orbital may hold, as a share of K times the bound on the MAE. With
# ten times more, helium's weak kick meets its bound only with twice the states.
_CHANGE_SHARE = 0.01
_WEAK_SHARE = 0.1  # Down to this share of the tolerance, the later occupations serve a bound too.


def candidate_orbitals(
    hamiltonian: Hamiltonian, fixed: Array, rdms: list[Array], tolerance: float, bounds: RealArray
) -> Iterator[Array | None]:
    """Yield the orbitals to try: on a grid the fewest first, and at last None, for all of them.

    They hold the rows `fixed`, and more and more of the runs' matrices Q in `rdms`. A weak response
    hardly occupies its orbitals, so they are read from the change of Q, wherever it has set a run's
    entry of `bounds` far below `tolerance`.
    """
    if hamiltonian.spacing is not None:
        visited = sum(rdm.mean(axis=0).real for rdm in rdms)
        empty = np.clip(bounds.min(), EMPTY_OCCUPATION, _EMPTY_AT_START)
        at_start = mean_rdm(hamiltonian.space, fixed) / empty
        changed = sum(
            _mean_square_change(rdm) / (_CHANGE_SHARE * hamiltonian.n_orbitals * bound) ** 2
            for rdm, bound in zip(rdms, bounds, strict=True)
            if bound < _WEAK_SHARE * tolerance
        )
        for share in _OCCUPATION_SHARES:
            occupation = max(share * tolerance, EMPTY_OCCUPATION)
            weights = visited / occupation + changed / share + at_start
            orbitals = natural_orbitals_above(weights, 1.0)
            if orbitals is None:
                break
            yield orbitals
    yield None


def _mean_square_change(rdm: Array) -> RealArray:
    """Return the real part of the mean of (Q − Q(0))² over time."""
    changes = (matrix - rdm[0] for matrix in rdm)
    return np.asarray(sum((change @ change).real for change in changes) / len(rdm))


def confined(hamiltonian: Hamiltonian, rows: Array, orbitals: Array) -> Array:
    """Project `rows` on the states with every electron in `orbitals`, and orthonormalise them.

    With n the number of electrons outside, the projector is the product of 1 − n/m for m = 1 … N.
    Gram-Schmidt then keeps the order of the rows. It works on their overlaps, and so changes the
    long rows themselves only once.
    """
    outside = hamiltonian.space.one_body(np.eye(len(orbitals)) - orbitals @ orbitals.conj().T)
    rows = rows.copy()
    for row in rows:
        for count in range(hamiltonian.n_electrons, 0, -1):
            row -= outside(row) / count
    overlap = rows @ rows.conj().T
    mixing = np.zeros((0, len(rows)), rows.dtype)
    for unit in np.eye(len(rows)):
        rest = unit - (unit @ overlap @ mixing.conj().T) @ mixing
        rest = rest - (rest @ overlap @ mixing.conj().T) @ mixing
        weight = (rest @ overlap @ rest.conj()).real
        if weight > DEPENDENT_WEIGHT:
            mixing = np.vstack([mixing, rest / np.sqrt(weight)])
    combine_in_place(mixing, rows)
    return rows[: len(mixing)]
