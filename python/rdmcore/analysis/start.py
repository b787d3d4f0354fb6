"""The initial state of a run, among the stationary states of its constant Hamiltonian."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from rdmcore.base import checks
from rdmcore.base.resources import memory_limit
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.b_tensor import operator_matrices
from rdmcore.dynamics.dense import density_matrices
from rdmcore.runs.results import Trajectory
from rdmcore.systems import subspace
from rdmcore.systems.hamiltonian import Hamiltonian

_MOST_VECTORS, _FEWEST_VECTORS = 90, 24


class Start(NamedTuple):
    """The initial P and some operators, among the eigenstates of H under the constant field.

    `misfit` is by how much Q(0) misses P's, where P had to be guessed from a history.
    """

    energies: RealArray
    density: Array
    operators: Array
    misfit: float = 0.0


def coupling(result: Trajectory, terms: RealArray) -> Array:
    """Return −∂H/∂strength, `(K, K)`, for a drive's terms in these proportions."""
    size, drive = result.rdm.shape[1], result.drive
    operator: Array = np.zeros((size, size))
    if terms[:3].any():
        operator = np.tensordot(terms[:3], result.system.dipole_integrals(), axes=1)
    if drive.operators is not None:
        operator = operator - np.tensordot(
            terms[3:], result.system.in_orbitals(drive.operators), axes=1
        )
    return operator


def known_mixture(result: Trajectory) -> subspace.Mixture | None:
    """Return the initial state of a run of a `System`, unless it began from a history."""
    system = result.system.as_system
    if result.inputs.get("history_given") or system is None:
        return None
    initial = result.inputs.get("initial", system.ground_index)
    return subspace.initial_mixture(initial, system.n_states)


def start_of(result: Trajectory, constant: RealArray, operators: Array) -> Start | None:
    """Return the start of a run whose drive has these constant terms, if it can be found."""
    system = result.system.as_system
    if system is None:
        hamiltonian = result.system.hamiltonian
        assert hamiltonian is not None
        shift = -coupling(result, constant) if constant.any() else None
        return _in_krylov_space(hamiltonian, result.inputs["initial"], shift, operators)
    energies, basis = system.energies, np.eye(system.n_states)
    if constant.any():
        shift = system.couplings(constant[None], result.drive.operators)[0]
        energies, basis = linalg.eigh(np.diag(energies) - shift)
    matrices = basis.conj().T @ operator_matrices(system.b_tensor, operators) @ basis
    if (mixture := known_mixture(result)) is not None:
        vectors = (basis.conj().T @ mixture.vectors).T
        return Start(energies, density_matrices(vectors[None], mixture.weights)[0], matrices)
    # A history gives only Q(0), so take the stationary mixture that comes closest to it.
    from scipy.optimize import nnls

    b = system.b_tensor_in(basis) if constant.any() else system.b_tensor
    table = np.einsum("kkbc->kbc", b).astype(complex).reshape(len(b), -1).view(float)
    first = np.array(checks.to_host(result.rdm[0]), dtype=complex).ravel().view(float)
    populations, misfit = nnls(table.T, first, maxiter=100 * len(b))
    return Start(energies, np.diag(populations), matrices, float(misfit))


def _in_krylov_space(
    hamiltonian: Hamiltonian, initial: Array, shift: Array | None, operators: Array
) -> Start | None:
    """Project on what H reaches from ψ, Oψ and O²ψ. Lines then merge, and keep their moments."""
    space, state = hamiltonian.space, hamiltonian.start(initial)[0]
    count = int(min(_MOST_VECTORS, memory_limit() / (64 * space.size)))
    if count < _FEWEST_VECTORS:
        return None
    energy, products = space.hamiltonian(shift), [space.one_body(o) for o in operators]
    pending = [state, *(product(state) for product in products)]
    pending.append(products[0](pending[1]))
    basis = np.empty((count, space.size), np.result_type(*pending, energy(state)))
    projected, kept = np.zeros((count, count), basis.dtype), 0
    while pending and kept < count:
        vector = pending.pop(0)
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (basis[:kept] @ vector.conj()).conj() @ basis[:kept]
        if np.linalg.norm(vector) > 1e-9 * length:
            basis[kept] = vector / np.linalg.norm(vector)
            pending.append(energy(basis[kept]))
            projected[kept, : kept + 1] = basis[: kept + 1] @ pending[-1].conj()
            kept += 1
    energies, states = np.linalg.eigh(projected[:kept, :kept])  # It reads the lower triangle.
    basis = basis[:kept]
    matrices = np.array([[basis @ product(v).conj() for v in basis] for product in products])
    density = np.outer(states[0].conj(), states[0])
    return Start(energies, density, states.conj().T @ matrices @ states)
