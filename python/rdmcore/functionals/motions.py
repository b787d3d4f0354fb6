"""The equation of a run, as dy/dt = −iω∘y + N(t, y), for orbitals and for all of Q.

y is written in the eigenvectors of a fixed reference, h plus the mean field of the start. ω holds
differences of its levels, which may be large. The rest, N, changes slowly.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.thresholds import INPUT_ROUNDING, TINY
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.dynamics.mean_field import FockOperator, commutator_rate, on_orbitals
from rdmcore.fields.drive import Drive
from rdmcore.functionals.functional import STEP_TOLERANCE, OrbitalFunctional, RateFunctional
from rdmcore.functionals.past import Past, called
from rdmcore.functionals.stationary import stationary_orbitals
from rdmcore.runs.results import rdm_of_orbitals
from rdmcore.systems.grid_orbitals import EMPTY_OCCUPATION
from rdmcore.systems.hamiltonian import Hamiltonian

# A rate may miss being Hermitian and traceless by this share of its largest entry, or of 0.1 a.u.
# That passes a model in single precision.
_RATE_ROUNDING = 1e-5
_SMALL_RATE = 0.1
_AT_REST = 1e-5  # Warn if an entry of a ground state's Q changes faster, per a.u.
_SAME_OCCUPATION = 1e-12  # Natural orbitals whose occupations are closer may be mixed.
# Integrals of the parabola through a step's start, middle and end: to its middle, and to its end.
_SIMPSON = np.array([[5, 8, -1], [4, 16, 4]]) / 24


def checked_rdm(hamiltonian: Hamiltonian, initial: ArrayLike) -> ComplexArray:
    """Return the Q of a start, with its trace made exact."""
    size = hamiltonian.n_orbitals
    electrons = hamiltonian.n_electrons
    rdm = checks.array("initial", initial)
    if rdm.shape != (size, size):
        raise ValueError(
            f"initial must be a matrix Q of shape ({size}, {size}), such as site_rdm(result, 0), "
            f"got shape {rdm.shape}"
        )
    rdm = checks.hermitian("initial", rdm, INPUT_ROUNDING)
    trace = np.trace(rdm).real
    if abs(trace - electrons) > INPUT_ROUNDING * electrons:
        raise ValueError(f"initial must have the trace {electrons}, of both spins, got {trace:.8g}")
    occupations = np.linalg.eigvalsh(rdm)
    if np.abs(occupations - 1).max() > 1 + INPUT_ROUNDING:
        raise ValueError(
            "initial must have occupations between 0 and 2, got eigenvalues from "
            f"{occupations[0]:.8g} to {occupations[-1]:.8g}"
        )
    return np.asarray(rdm * (electrons / trace), dtype=np.complex128)


class Motion(ABC):
    """A `state` is Q or orbitals in the Hamiltonian's basis, and its `coordinates` are y.

    States and coordinates may be stacked along a first axis.

    Attributes:
        start: The state at time 0.
        occupations: Those of the orbitals, or None if the state is Q.
        reference: `(K, K)`.
        frequencies: ω, in the shape of a state.
        tolerance: To what a step is iterated.
    """

    start: ComplexArray
    frequencies: RealArray
    occupations: RealArray | None = None
    tolerance = STEP_TOLERANCE

    def __init__(self, hamiltonian: Hamiltonian, drive: Drive, lags: tuple[float, ...]) -> None:
        self.hamiltonian = hamiltonian
        self._drive = drive
        self.lags = np.array(lags)
        operators = -hamiltonian.dipole_integrals()
        if drive.operators is not None:
            operators = np.concatenate([operators, drive.operators])
        diagonals = operators.diagonal(axis1=1, axis2=2)
        self._is_local = np.count_nonzero(operators) == np.count_nonzero(diagonals)
        self._terms = diagonals.real if self._is_local else operators.reshape(len(operators), -1)

    def _set_reference(self, mean_field: Array) -> None:
        # Any reference gives the same equation, and a real one halves the work.
        self._mean_field = np.ascontiguousarray(mean_field.real)
        self.reference = self.hamiltonian.one_body + self._mean_field
        self._levels, self._basis = np.linalg.eigh(self.reference)
        self._adjoint = np.ascontiguousarray(self._basis.conj().T)

    def _driven(self, terms: RealArray, columns: Array) -> Array:
        """Return the field's part of h(t) times `columns`."""
        operator = terms @ self._terms
        if self._is_local:
            return np.asarray(operator[:, None] * columns)
        return np.asarray(operator.reshape(len(columns), -1) @ columns)

    def _kick(self, impulses: RealArray) -> ComplexArray:
        identity = np.eye(self.hamiltonian.n_orbitals)
        phases, vectors = np.linalg.eigh(self._driven(impulses, identity))
        return np.asarray((vectors * np.exp(-1j * phases)) @ vectors.conj().T)

    def at_rest(self, state: Array, occupations: RealArray | None) -> Past:
        """Return the past of a state that has always been there, at time 0."""
        states = np.broadcast_to(state, (len(self.lags), *state.shape))
        return Past(0.0, np.zeros((len(self.lags), len(self._terms))), states, occupations)

    def energy(self, state: Array) -> float:
        """Return the energy without the field, or NaN if the functional has none."""
        return np.nan

    @abstractmethod
    def coordinates(self, state: Array) -> ComplexArray:
        """Return y of one state."""

    @abstractmethod
    def state(self, coordinates: Array) -> ComplexArray:
        """Undo `coordinates`."""

    @abstractmethod
    def constrained(self, coordinates: Array, start: Array, length: float) -> ComplexArray:
        """Restore what the equation conserves and a step conserves only to its order.

        `coordinates` are y at the middle and the end of a step of that `length` from y = `start`.
        """

    @abstractmethod
    def rate(self, state: Array, terms: RealArray, past: Past) -> ComplexArray:
        """Return N, under a drive whose terms have these strengths."""

    @abstractmethod
    def kicked(self, state: Array, impulses: RealArray) -> ComplexArray:
        """Return the state after a kick, which has this integral for each of the drive's terms."""

    @abstractmethod
    def start_rate(self) -> ComplexArray:
        """Return dQ/dt of the start, with no field."""


class OrbitalMotion(Motion):
    """y holds the natural orbitals `(K, r)`. Each is followed relative to its own mean level."""

    occupations: RealArray

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        drive: Drive,
        functional: OrbitalFunctional,
        initial: ArrayLike | None,
    ) -> None:
        super().__init__(hamiltonian, drive, functional.lags)
        self._interaction = functional.interaction(hamiltonian)
        self.tolerance = self._interaction.tolerance
        if initial is None:
            self.occupations = np.full(hamiltonian.n_electrons // 2, 2.0)
            orbitals = self._interaction.ground_orbitals()
            if orbitals is None:
                orbitals = stationary_orbitals(hamiltonian, self._resting_operator)
        else:
            occupations, orbitals = np.linalg.eigh(checked_rdm(hamiltonian, initial))
            kept = occupations > EMPTY_OCCUPATION
            orbitals = orbitals[:, kept]
            self.occupations = occupations[kept] * hamiltonian.n_electrons / occupations[kept].sum()
        self._first_operator = self._resting_operator(orbitals)
        self._set_reference(self._first_operator)
        self.start = self._canonical(orbitals).astype(np.complex128)
        own_levels = self._levels @ np.abs(self.coordinates(self.start)) ** 2
        self.frequencies = self._levels[:, None] - own_levels

    def _resting_operator(self, orbitals: Array) -> Array:
        past = self.at_rest(orbitals, self.occupations)
        return self._interaction.operator(orbitals, self.occupations, past)

    def _canonical(self, orbitals: Array) -> Array:
        """Mix equally filled orbitals into eigenvectors of the reference, which hardly move."""
        edges = 1 + np.flatnonzero(np.diff(self.occupations) > _SAME_OCCUPATION)
        groups = np.split(orbitals, edges, axis=1)
        return np.hstack([x @ np.linalg.eigh(x.conj().T @ self.reference @ x)[1] for x in groups])

    def coordinates(self, state: Array) -> ComplexArray:
        return on_orbitals(self._adjoint, state)

    def state(self, coordinates: Array) -> ComplexArray:
        if coordinates.ndim == 2:
            return on_orbitals(self._basis, coordinates)
        return on_orbitals(self._basis, coordinates.swapaxes(0, 1)).swapaxes(0, 1)

    def constrained(self, coordinates: Array, start: Array, length: float) -> ComplexArray:
        """Return the nearest orthonormal orbitals."""
        overlap = coordinates.conj().swapaxes(-1, -2) @ coordinates
        if overlap.shape[-1] == 1:
            return np.asarray(coordinates / np.sqrt(overlap.real))
        norms, vectors = np.linalg.eigh(overlap)
        root = (vectors / np.sqrt(norms[..., None, :])) @ vectors.conj().swapaxes(-1, -2)
        return np.asarray(coordinates @ root)

    def rate(self, state: Array, terms: RealArray, past: Past) -> ComplexArray:
        change = self._interaction.applied(state, self.occupations, past)
        change = change + self._driven(terms, state) - on_orbitals(self._mean_field, state)
        # A constant in the potential turns only a phase. Left in, it would limit dt.
        constant = np.vdot(state, change).real / (np.vdot(state, state).real + TINY)
        return -1j * self.coordinates(change - constant * state)

    def kicked(self, state: Array, impulses: RealArray) -> ComplexArray:
        return np.asarray(self._kick(impulses) @ state)

    def energy(self, state: Array) -> float:
        one_body = np.vdot(state * self.occupations, on_orbitals(self.hamiltonian.one_body, state))
        two_body = self._interaction.energy(state, self.occupations)
        return self.hamiltonian.constant + float(one_body.real) + two_body

    def start_rate(self) -> ComplexArray:
        rdm = rdm_of_orbitals(self.start, self.occupations)
        return commutator_rate(self.hamiltonian.one_body + self._first_operator, rdm)


class AbsorbedMotion(OrbitalMotion):
    """The same on a lattice or a grid with an absorber W, under which orbitals lose their norm."""

    @property
    def _absorber(self) -> RealArray:
        assert self._drive.absorber is not None
        return self._drive.absorber

    def constrained(self, coordinates: Array, start: Array, length: float) -> ComplexArray:
        """Give each orbital the norm that d ln‖φ‖/dt = −⟨W⟩ leaves it, which cannot rise."""
        densities = np.abs(self.state(np.concatenate([start[None], coordinates]))) ** 2
        squares = densities.sum(axis=1) + TINY
        losses = length * _SIMPSON @ (self._absorber @ densities / squares)
        scales = np.exp(-losses) * np.sqrt(squares[0] / squares[1:])
        return np.asarray(coordinates * scales[:, None])

    def rate(self, state: Array, terms: RealArray, past: Past) -> ComplexArray:
        return super().rate(state, terms, past) - self.coordinates(self._absorber[:, None] * state)

    def acceleration(self, state: Array, rate: Array) -> RealArray:
        """Return μ̈ = −⟨[F, [h, μ]]⟩ along each axis, where F is what moves the orbitals.

        `rate` is N of that state. The constant that it leaves out of F commutes with all.
        """
        h = self.hamiltonian.one_body
        moved = on_orbitals(self.reference, state) + 1j * self.state(rate)
        moved += 1j * self._absorber[:, None] * state
        assert self.hamiltonian.orbitals.positions is not None
        values = np.full(3, np.nan)
        for axis in map("xyz".index, self.hamiltonian.dipole_axes):
            dipole = -self.hamiltonian.orbitals.positions[:, axis, None]
            commutator = on_orbitals(h, dipole * state) - dipole * on_orbitals(h, state)
            values[axis] = -2 * np.vdot(moved * self.occupations, commutator).real
        return values


class MatrixMotion(Motion):
    """y is all of Q, `(K, K)`."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        drive: Drive,
        functional: RateFunctional,
        initial: ArrayLike | None,
    ) -> None:
        super().__init__(hamiltonian, drive, functional.lags)
        self._functional = functional
        self._fock = FockOperator(hamiltonian.repulsion, hamiltonian.n_orbitals)
        if initial is None:
            initial = functional.ground_state(hamiltonian)
        if initial is None:
            filled = stationary_orbitals(hamiltonian, self._resting_operator)
            self.start = rdm_of_orbitals(filled, np.full(filled.shape[1], 2.0))
        else:
            self.start = checked_rdm(hamiltonian, initial)
        self._set_reference(self._fock(self.start))
        self.frequencies = self._levels[:, None] - self._levels
        if initial is None and (rate := np.abs(self.start_rate()).max()) > _AT_REST:
            warn(
                f"the start is not at rest: the functional changes the occupations of the nearest "
                f"determinant, with entries of dQ/dt up to {rate:.2g}. Give the Q to start from "
                "as initial=, such as site_rdm(exact, 0) of a run of tdci"
            )

    def _resting_operator(self, filled: Array) -> Array:
        """Return J − X/2, plus the operator that turns a determinant's orbitals as C does."""
        rdm = rdm_of_orbitals(filled, np.full(filled.shape[1], 2.0))
        mean_field = self._fock(rdm)
        correlation = self._own_rate(self.at_rest(rdm, None))
        if self._functional.has_mean_field:
            correlation = correlation - commutator_rate(mean_field, rdm)
        return mean_field - commutator_rate(correlation, rdm) / 4

    def _own_rate(self, past: Past) -> Array:
        size = self.hamiltonian.n_orbitals
        rate = called(self._functional.rate, past, (size, size))
        name = f"the functional's term of dQ/dt at t = {past.time:.6g}"
        allowed = _RATE_ROUNDING * max(np.abs(rate).max(), _SMALL_RATE)
        rate = checks.hermitian(name, rate, allowed)
        trace = rate.trace().real
        if abs(trace) > allowed * size:
            raise ValueError(
                f"{name} must have no trace, which would change the number of electrons, got "
                f"{trace:.3g}"
            )
        rate.flat[:: size + 1] -= trace / size
        return rate

    def _beyond_reference(self, rdm: Array, terms: RealArray, past: Past) -> ComplexArray:
        operator = -self._mean_field
        if not self._functional.has_mean_field:
            operator = operator + self._fock(rdm)
        half = -1j * (operator @ rdm + self._driven(terms, rdm))
        return np.asarray(half + half.conj().T + self._own_rate(past))

    def coordinates(self, state: Array) -> ComplexArray:
        return np.asarray(self._adjoint @ state @ self._basis)

    def state(self, coordinates: Array) -> ComplexArray:
        rdm = self._basis @ coordinates @ self._adjoint
        return np.asarray((rdm + rdm.conj().swapaxes(-1, -2)) / 2)

    def constrained(self, coordinates: Array, start: Array, length: float) -> ComplexArray:
        return coordinates  # A step conserves the trace by itself.

    def rate(self, state: Array, terms: RealArray, past: Past) -> ComplexArray:
        return self.coordinates(self._beyond_reference(state, terms, past))

    def kicked(self, state: Array, impulses: RealArray) -> ComplexArray:
        kick = self._kick(impulses)
        return np.asarray(kick @ state @ kick.conj().T)

    def start_rate(self) -> ComplexArray:
        no_field = np.zeros(len(self._terms))
        rest = self._beyond_reference(self.start, no_field, self.at_rest(self.start, None))
        return np.asarray(commutator_rate(self.reference, self.start) + rest)
