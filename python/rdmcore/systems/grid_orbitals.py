"""The few orbitals that states on a grid use. B has n²K² entries, so K must be small."""

from dataclasses import replace

import numpy as np

from rdmcore.base.types import Array
from rdmcore.chemistry.integrals import Orbitals
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.snapshots import combine_in_place

# Natural occupations of a mean Q below this are rounding errors.
_EMPTY = 2e-14
# An initial state is held so far, which leaves its energy exact to about 1e-9.
_EMPTY_AT_START = 1e-11
_WORTH_KEEPING_FEWER = 0.9


def _leading(rdm: Array, threshold: float) -> Array | None:
    """Return the natural orbitals `(K, K')` above an occupation, or None if that is nearly all."""
    occupations, orbitals = np.linalg.eigh(rdm)
    count = int((occupations > threshold).sum())
    return orbitals[:, ::-1][:, :count].copy() if count < _WORTH_KEEPING_FEWER * len(rdm) else None


def _mean_rdm(hamiltonian: Hamiltonian, vectors: Array) -> Array:
    return np.asarray(sum(hamiltonian.space.rdm(vector) for vector in vectors) / len(vectors))


def used(hamiltonian: Hamiltonian, vectors: Array) -> Array | None:
    """Return the orbitals that hold the rows of `vectors` to rounding, or None for all."""
    if hamiltonian.spacing is None or len(vectors) == hamiltonian.n_determinants:
        return None
    return _leading(_mean_rdm(hamiltonian, vectors), _EMPTY)


def visited(hamiltonian: Hamiltonian, fixed: Array, mean: Array, occupation: float) -> Array | None:
    """Return the orbitals that hold `fixed`, and a run's `mean` Q down to `occupation`."""
    weighted = mean.real / max(occupation, _EMPTY) + _mean_rdm(hamiltonian, fixed) / _EMPTY_AT_START
    return _leading(weighted, 1.0)


def confined(hamiltonian: Hamiltonian, rows: Array, orbitals: Array) -> Array:
    """Return orthonormal rows, in their order, for what has every electron in `orbitals`."""
    outside = hamiltonian.space.one_body(np.eye(len(orbitals)) - orbitals @ orbitals.conj().T)
    rows = rows.copy()
    for row in rows:  # `outside` counts electrons, so its eigenvalues are 0 to N.
        for count in range(hamiltonian.n_electrons, 0, -1):
            row -= outside(row) / count
    overlap, mixing = rows @ rows.conj().T, np.zeros((0, len(rows)), rows.dtype)
    for unit in np.eye(len(rows)):
        rest = unit - (unit @ overlap @ mixing.conj().T) @ mixing
        rest = rest - (rest @ overlap @ mixing.conj().T) @ mixing
        weight = (rest @ overlap @ rest.conj()).real
        if weight > 1e-2:
            mixing = np.vstack([mixing, rest / np.sqrt(weight)])
    combine_in_place(mixing, rows)
    return rows[: len(mixing)]


def described(hamiltonian: Hamiltonian, orbitals: Array | None) -> Orbitals:
    """Return what is known of the kept orbitals."""
    if orbitals is None:
        return hamiltonian.orbitals
    dipole = orbitals.conj().T @ hamiltonian.dipole_integrals() @ orbitals
    return replace(hamiltonian.orbitals, dipole=dipole, coefficients=orbitals)
