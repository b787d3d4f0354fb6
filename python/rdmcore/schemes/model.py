"""A system and a field, reduced to the unknowns that matter and the observables that vary."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rdmcore import _core
from rdmcore.base import checks
from rdmcore.base.execution import Execution
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.chemistry.b_tensor import operator_matrices
from rdmcore.fields.drive import Drive
from rdmcore.systems import subspace
from rdmcore.systems.dynamics import reduced_matrices
from rdmcore.systems.evolution import Evolution
from rdmcore.systems.observable_sets import checked_observables
from rdmcore.systems.system import System
from rdmcore.window.coordinates import Coordinates, split_range

METHODS = ("constrained", "raw", "pure")

# B is of order one, so an entry or a singular value below this is an eigensolver's rounding.
_ROUNDING = 1e-12
_CLOSURE = 1e-8


@dataclass(frozen=True, eq=False)
class Model:
    """Q = mean + Σ y_m directions[m], with y_m = tr(operators[m] P).

    Attributes:
        basis: `(n, r)`, the eigenvectors of H0 among which P lies.
        b_tensor: B in that basis.
        coordinates: The linear schemes' unknowns: those of P − I/r, or of P for the raw scheme.
        directions: Orthonormal Hermitian matrices `(m, K, K)`.
        observed: The window holds the first so many y.
        idle: Directions that the window holds too, along which no P can move Q.
        leak: A bound on the amplitude that the neglected couplings take out of `basis`.
        initial: The state at time 0, in `basis`, if no history was given.
    """

    system: System
    method: str
    basis: Array
    b_tensor: Array
    evolution: Evolution
    coordinates: Coordinates
    mean: ComplexArray
    directions: ComplexArray
    operators: ComplexArray
    observed: int
    idle: ComplexArray
    leak: float
    initial: subspace.Mixture | None

    @property
    def drive(self) -> Drive:
        return self.evolution.drive

    @property
    def levels(self) -> int:
        """r, the number of states kept."""
        return int(self.basis.shape[1])

    @property
    def unknowns(self) -> int:
        """The number of real unknowns that a window must determine."""
        return 2 * self.levels - 2 if self.method == "pure" else self.coordinates.size

    def has_memory(self) -> bool:
        """Tell whether Q's rate of change under H0 depends on more of P than Q holds."""
        angles = self.evolution.angles
        rates = _flat(1j * np.subtract.outer(angles, angles) * self.operators).T
        known = _flat(np.ascontiguousarray(self.operators)).T
        rest = rates - known @ np.linalg.lstsq(known, rates, rcond=None)[0]
        return bool(np.linalg.norm(rest) > _CLOSURE * np.linalg.norm(rates))

    def values(self, rdm: Array, directions: Array | None = None) -> RealArray:
        """Return y `(times, m)` for matrices Q, or their components along other directions."""
        along = self.directions if directions is None else directions
        deviations = np.ascontiguousarray(rdm - self.mean, dtype=np.complex128)
        return _flat(deviations) @ _flat(along).T

    def write_rdm(self, values: RealArray, rdm: ComplexArray) -> None:
        """Fill the contiguous array `rdm` with the Q that have these y."""
        weights = np.ones((len(self.directions) + 1, len(values)))
        weights[1:] = values.T
        terms = _flat(np.concatenate([self.mean[None], self.directions]))
        np.matmul(weights.T, terms, out=_flat(rdm))

    def true_history(self, length: int, execution: Execution) -> ComplexArray:
        """Return Q at the first `length` steps of the full dynamics."""
        assert self.initial is not None
        chunks = self.evolution.trajectory(self.initial.vectors.T, 0, length - 1, execution)
        return np.concatenate(
            [reduced_matrices(self.b_tensor, states, self.initial.weights) for _, states in chunks]
        )

    def blocks(self, propagators: Array, execution: Execution) -> RealArray:
        """Return the coordinates of U† O_m U as `(len(propagators), m, unknowns)`."""
        transposed = propagators.swapaxes(1, 2)
        return _core.build_blocks(transposed, self.operators, self.coordinates, execution)


def _flat(matrices: ComplexArray) -> RealArray:
    return matrices.reshape(len(matrices), matrices.shape[-1] ** 2).view(np.float64)


def initial_or_ground(system: System, initial: ArrayLike | None) -> ArrayLike:
    """Return where a run starts. The energies of a system from arrays need not ascend."""
    return int(system.energies.argmin()) if initial is None else initial


def build_model(
    system: System,
    drive: Drive,
    *,
    method: str,
    initial: ArrayLike | None,
    states: ArrayLike | None,
    observables: ArrayLike | str | None,
    has_history: bool,
) -> Model:
    """Validate the choice of states and observables, and find the a-priori zeros."""
    checks.choice("method", method, METHODS)
    if has_history and initial is not None:
        raise ValueError("give history or initial, not both: a history needs no initial state")
    start = initial_or_ground(system, initial)
    mixture = None if has_history else subspace.initial_mixture(start, system.n_states)
    if method == "pure" and mixture is not None and np.abs(mixture.weights).max() < 1 - 1e-9:
        raise ValueError(
            'method="pure" needs a pure initial state, got a mixed one of purity '
            f'{(mixture.weights**2).sum():.6g}; use method="constrained"'
        )
    couplings = system.couplings(drive.directions, drive.operators)
    energies, basis, leak = _kept_states(system, couplings, drive, method, mixture, states)
    couplings = basis.conj().T @ couplings @ basis
    if mixture is not None:
        mixture = mixture._replace(vectors=basis.conj().T @ mixture.vectors)

    levels, orbitals = basis.shape[1], system.n_orbitals
    require_memory(
        80.0 * (levels * orbitals) ** 2,
        f"the observables of {levels:,} states and {orbitals} orbitals",
        "keep fewer states with System.select or states=",
    )
    b = system.b_tensor_in(basis)
    orbital_space = Coordinates.complete(orbitals)
    complete = operator_matrices(b, orbital_space.matrices(np.eye(orbitals**2)))
    means = np.trace(complete, axis1=1, axis2=2).real / levels * (method != "raw")
    complete[:, np.arange(levels), np.arange(levels)] -= means[:, None]

    sectors = subspace.components(
        subspace.links(couplings, _ROUNDING) | (np.abs(complete).max(axis=0) > _ROUNDING)
    )
    coordinates = _coordinates(complete, sectors)
    held: RealArray = np.eye(orbitals**2)
    hidden: RealArray = np.zeros((0, orbitals**2))
    if observables is not None:
        chosen = orbital_space.of(checked_observables(observables, system))
        held, hidden = split_range(chosen.T, 1e-10 * np.abs(chosen).max())
    block = coordinates.of(complete)
    seen, idle = (rows @ held for rows in split_range(held @ block, _ROUNDING))
    directions = np.vstack([seen, split_range(hidden @ block, _ROUNDING)[0] @ hidden])
    if len(seen) == 0 < len(directions):
        raise ValueError("observables must vary with the state, got only constants of this system")
    return Model(
        system,
        method,
        basis,
        b,
        Evolution(energies, couplings * (sectors[:, None] == sectors), drive),
        coordinates,
        orbital_space.matrices(means),
        orbital_space.matrices(directions),
        coordinates.matrices(directions @ block),
        len(seen),
        orbital_space.matrices(idle),
        leak,
        mixture,
    )


def _kept_states(
    system: System,
    couplings: Array,
    drive: Drive,
    method: str,
    mixture: subspace.Mixture | None,
    states: ArrayLike | None,
) -> tuple[RealArray, Array, float]:
    """Return the energies and basis of the states kept, and a bound on what leaks out of them."""
    if states is not None:
        basis = subspace.given_basis("states", states, system.n_states)
    elif mixture is None or method == "raw":
        return system.energies, np.eye(system.n_states), 0.0
    else:
        basis = subspace.reachable_basis(system.energies, couplings, mixture.vectors)

    free = subspace.leakage((system.energies - system.energies.min())[:, None] * basis, basis)
    driven = subspace.leakage(couplings @ basis, basis)
    outside = 0.0 if mixture is None else subspace.leakage(mixture.vectors, basis)
    if states is not None:
        for leak, scale, name in (
            (free, np.ptp(system.energies), "H0"),
            (
                driven,
                np.abs(couplings).max(initial=0.0),
                "the dipole along the field" if drive.operators is None else "the field",
            ),
        ):
            if leak > _CLOSURE * max(scale, 1.0):
                raise ValueError(
                    f"states must be closed under {name}, got a coupling of {leak:.3g} to other "
                    "states; System.reachable gives a closed set, "
                    "and System.select an approximation"
                )
        if outside > _CLOSURE:
            raise ValueError(
                f"initial must lie within states, got an amplitude of {outside:.3g} outside them"
            )
    exposure = drive.strengths @ drive.lengths * drive.dt + np.abs(drive.kicks[:, 1:]).sum()
    leak = outside + driven * exposure + free * drive.steps * drive.dt
    return *subspace.diagonalised(system.energies, basis), float(leak)


def _coordinates(operators: Array, sectors: IntArray) -> Coordinates:
    """Leave out the coherences between sectors, and those populations of whole sectors that no
    observable depends on. Both are null directions of every window and of every prediction."""
    pairs = np.argwhere(np.triu(sectors[:, None] == sectors, 1))
    members = sectors == np.flatnonzero(sectors == np.arange(len(sectors)))[:, None]
    populations = members / np.sqrt(members.sum(axis=1, keepdims=True))
    traces = populations @ np.diagonal(operators, axis1=1, axis2=2).real.T
    unobservable = split_range(traces, _ROUNDING)[1] @ populations
    return Coordinates(pairs, np.ascontiguousarray(split_range(unobservable.T, 0.5)[1]))
