"""A system and a field, reduced to the unknowns that matter and the observables that vary."""

from dataclasses import dataclass

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.dynamics.dense import reduced_matrices
from rdmcore.dynamics.evolution import Evolution
from rdmcore.fields.drive import Drive
from rdmcore.systems import subspace
from rdmcore.systems.system import System

# States or observables are closed under the dynamics if at most this share leads out of them.
LARGEST_LEAK = 1e-8
_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """A state P that evolves, and its outputs y_m = tr(operators[m] P).

    They give Q = mean + Σ y_m directions[m].

    Attributes:
        basis: `(n, r)`, the eigenvectors of H0 among which P lies.
        b_tensor: B in that basis.
        sectors: A label for each state. Neither the field nor Q joins states of different labels.
        directions: Orthonormal Hermitian matrices `(m, K, K)`.
        observed: How many of the y a window holds. These come first.
        idle: Further directions that a window holds, along which Q is the same for every P.
        leak: A bound on the amplitude that the neglected couplings take out of `basis`.
        initial: The state at time 0, in `basis`, if no history was given.
        chosen: The operators `(count, K, K)` to which the window was restricted, or None.
    """

    system: System
    basis: Array
    b_tensor: Array
    evolution: Evolution
    sectors: IntArray
    mean: ComplexArray
    directions: ComplexArray
    operators: ComplexArray
    observed: int
    idle: ComplexArray
    leak: float
    initial: subspace.Mixture | None
    chosen: Array | None

    @property
    def drive(self) -> Drive:
        return self.evolution.drive

    @property
    def n_states(self) -> int:
        """r, the number of states kept."""
        return int(self.basis.shape[1])

    def has_memory(self) -> bool:
        """Tell whether Q's rate of change under H0 depends on more of P than Q holds."""
        angles = self.evolution.angles
        rates = _flat(1j * np.subtract.outer(angles, angles) * self.operators).T
        known = _flat(np.ascontiguousarray(self.operators)).T
        rest = rates - known @ np.linalg.lstsq(known, rates, rcond=None)[0]
        return bool(np.linalg.norm(rest) > LARGEST_LEAK * np.linalg.norm(rates))

    def values(self, rdm: Array, directions: Array | None = None) -> RealArray:
        """Return y `(times, m)` for matrices Q, or their components along other directions."""
        along = self.directions if directions is None else directions
        deviations = np.ascontiguousarray(rdm - self.mean, dtype=np.complex128)
        return _flat(deviations) @ _flat(along).T

    def rdm(self, values: RealArray, out: ComplexArray | None = None) -> ComplexArray:
        """Return the Q that have these y, in the contiguous array `out` if that is given."""
        rdm = np.empty((len(values), *self.mean.shape), np.complex128) if out is None else out
        weights = np.empty((len(self.directions) + 1, len(values)))
        weights[0] = 1
        weights[1:] = values.T
        terms = _flat(np.concatenate([self.mean[None], self.directions]))
        np.matmul(weights.T, terms, out=_flat(rdm))
        return rdm

    def true_history(self, length: int, execution: Execution) -> ComplexArray:
        """Return Q at the first `length` steps of the full dynamics."""
        assert self.initial is not None
        chunks = self.evolution.trajectory(self.initial.vectors.T, 0, length - 1, execution)
        return np.concatenate(
            [reduced_matrices(self.b_tensor, states, self.initial.weights) for _, states in chunks]
        )

    def expectations(self, states: Array) -> RealArray:
        """Return y `(count, m)` for unit vectors `(count, r)`."""
        values = np.empty((len(states), len(self.operators)))
        chunk = max(16, _CHUNK_ENTRIES // (self.operators[..., 0].size + 1))
        for first in range(0, len(states), chunk):
            part = states[first : first + chunk]
            images = applied(self.operators, part)
            values[first : first + chunk] = (images @ part.conj()[:, :, None])[..., 0].real
        return values

    def embedded(self, states: Array) -> ComplexArray:
        """Return vectors `(times, r)` or matrices `(times, r, r)` in the system's own states."""
        basis = self.basis
        with np.errstate(over="ignore", invalid="ignore"):
            return states @ basis.T if states.ndim == 2 else basis @ states @ basis.conj().T


def applied(operators: Array, states: Array) -> ComplexArray:
    """Return O_m a as `(..., m, n)`, for states `(..., n)`."""
    size = states.shape[-1]
    images = states.reshape(-1, size) @ operators.reshape(-1, size).T
    return np.asarray(images.reshape(*states.shape[:-1], len(operators), size))


def _flat(matrices: ComplexArray) -> RealArray:
    return matrices.reshape(len(matrices), matrices.shape[-1] ** 2).view(np.float64)
