"""The initial state of a run, written in the eigenstates of its constant Hamiltonian.

In that basis the frequency and the strength of each line of a spectrum can be read off.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from rdmcore.base.resources import memory_limit
from rdmcore.base.thresholds import NO_COUPLING
from rdmcore.base.types import Array, RealArray
from rdmcore.ci.b_tensor import operator_matrices
from rdmcore.dynamics.dense import density_matrices
from rdmcore.dynamics.mean_field import commutator_rate
from rdmcore.runs.results import FunctionalRun, Trajectory
from rdmcore.systems import subspace

_MOST_VECTORS = 90  # In the Krylov space that stands in for a Hamiltonian's eigenstates.
_FEWEST_VECTORS = 24  # If RAM holds fewer, the start is not analysed.
_INDEPENDENT = 1e-9  # A new vector must keep this share of its length when it is orthogonalised.


class Start(NamedTuple):
    """The initial state and some operators, in the eigenstates of H under the constant field.

    Attributes:
        energies: `(n,)`, of those eigenstates.
        density: `(n, n)`, the initial many-electron density matrix P.
        operators: `(m, n, n)`.
        misfit: If P had to be fitted to a history, the norm by which its Q misses Q(0).
    """

    energies: RealArray
    density: Array
    operators: Array
    misfit: float = 0.0

    @property
    def is_dark(self) -> bool:
        """Whether no kick by one of the operators, however strong, changes the state."""
        commutators = self.operators @ self.density - self.density @ self.operators
        return bool(np.abs(commutators).max() <= NO_COUPLING)


def coupling(result: Trajectory, terms: RealArray) -> Array:
    """Return E·μ − Σ f_q V_q, `(K, K)`, which the drive subtracts from H. `terms` is E, then f."""
    operator: Array = np.zeros((result.system.n_orbitals,) * 2)
    if terms[:3].any():
        operator = np.tensordot(terms[:3], result.system.dipole_integrals(), axes=1)
    if result.drive.operators is not None:
        potentials = result.system.in_orbitals(result.drive.operators)
        operator = operator - np.tensordot(terms[3:], potentials, axes=1)
    return operator


def known_mixture(result: Trajectory) -> subspace.Mixture | None:
    """Return the initial state of a run of a `System`, unless it began from a history."""
    system = result.system.as_system
    if result.inputs.get("history_given") or system is None or not result.has_wave_function:
        return None
    initial = result.inputs.get("initial", system.ground_index)
    return subspace.initial_mixture(initial, system.n_states)


def start_of(result: Trajectory, constant: RealArray, operators: Array) -> Start | None:
    """Return the start of a run, or None if it is unknown or there is too little RAM to find it.

    Args:
        constant: The strength of each of the drive's terms in the constant field.
        operators: `(m, K, K)`, one-electron operators to write in the same eigenstates.
    """
    if isinstance(result, FunctionalRun):
        return _mean_field_start(result, constant, operators)
    if not result.has_wave_function:
        return None
    system = result.system.as_system
    if system is None:
        return _krylov_start(result, constant, operators)
    energies = system.energies
    basis = np.eye(system.n_states)
    if constant.any():
        shift = system.couplings(constant[None], result.drive.operators)[0]
        energies, basis = linalg.eigh(np.diag(energies) - shift)
    matrices = basis.conj().T @ operator_matrices(system.b_tensor, operators) @ basis
    if (mixture := known_mixture(result)) is not None:
        vectors = (basis.conj().T @ mixture.vectors).T
        return Start(energies, density_matrices(vectors[None], mixture.weights)[0], matrices)
    # A history gives only Q(0), so take the mixture of eigenstates that comes closest to it.
    from scipy.optimize import nnls

    b = system.b_tensor_in(basis) if constant.any() else system.b_tensor
    state_rdms = np.einsum("kkbc->kbc", b).astype(complex).reshape(len(b), -1).view(float)
    first_rdm = np.array(result.rdm_at(0), dtype=complex).ravel().view(float)
    populations, misfit = nnls(state_rdms.T, first_rdm, maxiter=100 * len(b))
    return Start(energies, np.diag(populations), matrices, float(misfit))


def _mean_field_start(result: FunctionalRun, constant: RealArray, operators: Array) -> Start:
    """Let the orbitals of the start's mean field stand for the eigenstates, and Q for P.

    Their lines lie near those of the functional. The misfit is the norm of its own dQ/dt.
    """
    rdm = result.rdm_at(0)
    field = -coupling(result, constant)
    energies, basis = np.linalg.eigh(result.inputs["reference"] + field)
    occupations = np.diagonal(basis.conj().T @ rdm @ basis).real
    rate = np.linalg.norm(result.inputs["start_rate"] + commutator_rate(field, rdm))
    return Start(energies, np.diag(occupations), basis.conj().T @ operators @ basis, float(rate))


def _krylov_start(result: Trajectory, constant: RealArray, operators: Array) -> Start | None:
    """Diagonalise H in the block Krylov space of ψ, each Oψ, and O²ψ for the first O.

    This serves where the eigenstates are unknown. Nearby lines merge, but keep their moments.
    """
    hamiltonian = result.system.hamiltonian
    assert hamiltonian is not None
    space = hamiltonian.space
    count = int(min(_MOST_VECTORS, memory_limit() / (64 * space.size)))
    if count < _FEWEST_VECTORS:
        return None
    apply_h = space.hamiltonian(-coupling(result, constant) if constant.any() else None)
    products = [space.one_body(operator) for operator in operators]
    state = hamiltonian.start(result.inputs["initial"])[0]
    pending = [state, *(product(state) for product in products)]
    pending.append(products[0](pending[1]))
    basis = np.empty((count, space.size), np.result_type(*pending, apply_h(state)))
    projected = np.zeros((count, count), basis.dtype)
    kept = 0
    while pending and kept < count:
        vector = pending.pop(0)
        length = np.linalg.norm(vector)
        for _ in range(2):  # A second pass of Gram-Schmidt removes the rounding of the first.
            vector = vector - (basis[:kept] @ vector.conj()).conj() @ basis[:kept]
        if np.linalg.norm(vector) > _INDEPENDENT * length:
            basis[kept] = vector / np.linalg.norm(vector)
            pending.append(apply_h(basis[kept]))
            projected[kept, : kept + 1] = basis[: kept + 1] @ pending[-1].conj()
            kept += 1
    energies, states = np.linalg.eigh(projected[:kept, :kept], UPLO="L")
    basis = basis[:kept]
    matrices = np.array([[basis @ product(row).conj() for row in basis] for product in products])
    density = np.outer(states[0].conj(), states[0])  # ψ is the first vector of the basis.
    return Start(energies, density, states.conj().T @ matrices @ states)
