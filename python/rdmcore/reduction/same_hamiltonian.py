"""Recognising a Hamiltonian that PySCF has built again, in orbitals of other signs or mixtures."""

import numpy as np

from rdmcore.base.types import Array
from rdmcore.systems.hamiltonian import Hamiltonian

# A molecule that is built again agrees to within this share of each matrix's largest entry.
_AGREEMENT = 1e-9
_PROBE_FREQUENCY = 0.7390851332  # Arbitrary, so that the probing density resembles no data.


def rotation_between(first: Hamiltonian, second: Hamiltonian) -> Array | None:
    """Return U[p,q] = ⟨first's p|second's q⟩ if both are one problem, and otherwise None."""
    if _labels(first) != _labels(second):
        return None
    size = first.n_orbitals
    rotation = np.eye(size)
    ours, theirs = first.orbitals, second.orbitals
    if ours.overlap is not None and ours.coefficients is not None:
        assert theirs.coefficients is not None
        rotation = ours.coefficients.conj().T @ ours.overlap @ theirs.coefficients
    density = np.cos(_PROBE_FREQUENCY * np.arange(size**2) ** 1.5).reshape(size, size)
    matrices = _matrices(first, density)
    rotated = _matrices(second, rotation.conj().T @ density @ rotation)
    for matrix, other in zip(matrices, rotated, strict=True):
        allowed = _AGREEMENT * max(np.abs(matrix).max(), 1.0)
        if np.abs(matrix - rotation @ other @ rotation.conj().T).max() > allowed:
            return None
    return rotation


def _labels(hamiltonian: Hamiltonian) -> tuple[object, ...]:
    """Return what two equal problems share exactly."""
    orbitals = hamiltonian.orbitals
    return (
        np.asarray(hamiltonian.ci).tolist(),
        hamiltonian.integrals.reference.tolist(),
        hamiltonian.integrals.twice_spin,
        hamiltonian.dipole_axes,
        hamiltonian.repulsion is None,
        np.shape(orbitals.coefficients),  # type: ignore[arg-type]
        orbitals.spacing,
    )


def _matrices(hamiltonian: Hamiltonian, density: Array) -> list[Array]:
    """Return matrices over the orbitals that tell problems apart. `density` probes (pq|rs)."""
    identity = np.eye(hamiltonian.n_orbitals)
    matrices = [
        hamiltonian.one_body,
        hamiltonian.dipole_integrals(),
        hamiltonian.constant * identity,
    ]
    if hamiltonian.repulsion is not None:
        matrices += hamiltonian.repulsion.coulomb_exchange(density)
    if not isinstance(hamiltonian.ci, str):  # Listed determinants name each orbital.
        matrices.append(np.diag(np.arange(hamiltonian.n_orbitals)))
    elif hamiltonian.ci != "fci":
        matrices.append(hamiltonian.integrals.reference[:, None] * identity)
    return matrices
