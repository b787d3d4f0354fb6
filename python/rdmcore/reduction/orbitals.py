"""The orbitals that a run on a grid visits, and the part of a basis that stays within them."""

from collections.abc import Iterator

import numpy as np

from rdmcore.base.linalg import combine_in_place
from rdmcore.base.types import Array
from rdmcore.reduction.snapshots import DEPENDENT_WEIGHT
from rdmcore.systems.grid_orbitals import EMPTY_OCCUPATION, mean_rdm, natural_orbitals_above
from rdmcore.systems.hamiltonian import Hamiltonian

# The initial state keeps its orbitals down to this occupation, so its energy is exact to 1e-9.
_EMPTY_AT_START = 1e-11
# The occupations below which a grid drops orbitals, as shares of the tolerance, tried in turn.
_OCCUPATION_SHARES = (1e-2, 1e-4, 1e-7)


def candidate_bases(
    hamiltonian: Hamiltonian, basis: Array, fixed: Array, rdms: list[Array], tolerance: float
) -> Iterator[tuple[Array, Array | None]]:
    """Yield the bases to try, each with the orbitals that hold it: on a grid, the fewest first.

    The orbitals hold the rows `fixed`, and more and more of the runs' matrices Q in `rdms`.
    """
    if hamiltonian.spacing is not None:
        visited = sum(rdm.mean(axis=0).real for rdm in rdms)
        at_start = mean_rdm(hamiltonian.space, fixed) / _EMPTY_AT_START
        for share in _OCCUPATION_SHARES:
            occupation = max(share * tolerance, EMPTY_OCCUPATION)
            orbitals = natural_orbitals_above(visited / occupation + at_start, 1.0)
            if orbitals is None:
                break
            yield _confined(hamiltonian, basis, orbitals), orbitals
    yield basis, None


def _confined(hamiltonian: Hamiltonian, rows: Array, orbitals: Array) -> Array:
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
