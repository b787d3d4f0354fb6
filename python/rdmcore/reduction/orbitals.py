"""The orbitals that a run on a grid visits, and the part of a basis that stays within them."""

import numpy as np

from rdmcore.base.linalg import combine_in_place
from rdmcore.base.types import Array
from rdmcore.reduction.snapshots import DEPENDENT_WEIGHT
from rdmcore.systems.grid_orbitals import EMPTY_OCCUPATION, mean_rdm, natural_orbitals_above
from rdmcore.systems.hamiltonian import Hamiltonian

# The initial state keeps its orbitals down to this occupation, so its energy is exact to 1e-9.
_EMPTY_AT_START = 1e-11


def orbitals_along_run(
    hamiltonian: Hamiltonian, fixed: Array, mean: Array, occupation: float
) -> Array | None:
    """Return the orbitals that hold `fixed`, and a run's `mean` Q down to `occupation`."""
    weighted = mean.real / max(occupation, EMPTY_OCCUPATION)
    weighted = weighted + mean_rdm(hamiltonian.space, fixed) / _EMPTY_AT_START
    return natural_orbitals_above(weighted, 1.0)


def confined_to_orbitals(hamiltonian: Hamiltonian, rows: Array, orbitals: Array) -> Array:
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
