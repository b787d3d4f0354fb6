"""The full dynamics of a system, and Q from its states."""

import math
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base.execution import core_execution
from rdmcore.base.linalg import real_matmul
from rdmcore.base.thresholds import ROUNDING
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.b_tensor import operator_matrices
from rdmcore.dynamics.absorption import AbsorbedEvolution
from rdmcore.dynamics.evolution import Evolution, phases_after
from rdmcore.dynamics.kept import Rows, acceleration, count_of, field_reader
from rdmcore.fields.drive import Drive
from rdmcore.systems import subspace
from rdmcore.systems.system import System

Chunk: TypeAlias = tuple[int, Rows]  # The first row of a result that it fills, and those rows.
Report: TypeAlias = Callable[[int], None]  # It receives the number of steps that are done.
# What a run needs in order to go on. The shapes and types stay the same throughout the run.
Saved: TypeAlias = dict[str, Array]
Pause: TypeAlias = Callable[[Saved], None]

_CHUNK_ENTRIES = 2**17  # Of P at once, so that the temporaries stay small.
# A chunk has no more entries than this, and reads no more of B, which takes a few seconds.
_MOST_RESULT_ENTRIES = 2**21
_MOST_B_ENTRIES = 2**34
# From so many states and times on, Q comes faster from the vectors than from P.
_STATES_WITHOUT_P = 48
_TIMES_WITHOUT_P = 32


def kept_rows(step: int, every: int) -> tuple[int, slice]:
    """For a chunk that starts at `step`, return its first row in a result and the steps to keep."""
    return -(-step // every), slice(-step % every, None, every)


def density_matrices(states: Array, weights: RealArray) -> ComplexArray:
    """Return P = Σ weights[i] a_i a_i† for states `(times, rows, n)`."""
    if len(weights) == 1:
        return np.asarray(states[:, 0, :, None] * (weights[0] * states[:, 0, None, :].conj()))
    return np.asarray((states.swapaxes(1, 2) * weights) @ states.conj())


def _contracted(tensor: Array, states: Array, weights: RealArray) -> ComplexArray:
    """Return Σ P[k,l] tensor[k,l,...] for states `(times, rows, n)`."""
    size = len(tensor)
    table = tensor.reshape(size * size, -1)
    values = np.empty((len(states), table.shape[1]), dtype=np.complex128)
    chunk = max(16, _CHUNK_ENTRIES // size**2)
    for first in range(0, len(states), chunk):
        flat = density_matrices(states[first : first + chunk], weights).reshape(-1, size * size)
        part = values[first : first + chunk]
        if np.iscomplexobj(table):
            part[:] = flat @ table
        else:  # Two real products spare a complex copy of B.
            part.real = flat.real.copy() @ table
            part.imag = flat.imag.copy() @ table
    return values.reshape(-1, *tensor.shape[2:])


class _Contraction:
    """Q[b,c] = Σ P[k,l] B[k,l,b,c] for states `(times, rows, n)`, with B laid out only once."""

    def __init__(self, b: Array, threads: int = 1) -> None:
        self._b = b
        self._threads = threads

    def __call__(self, states: Array, weights: RealArray) -> ComplexArray:
        size = len(self._b)
        if size < _STATES_WITHOUT_P or len(weights) > 1 or len(states) < _TIMES_WITHOUT_P:
            return _contracted(self._b, states, weights)
        rows, columns, table = self._upper
        per_thread = math.ceil(len(states) / self._threads)
        length = min(max(64, _CHUNK_ENTRIES * 16 // table.shape[1]), per_thread)
        pieces = [states[first : first + length, 0] for first in range(0, len(states), length)]
        with ThreadPoolExecutor(self._threads) as pool:
            upper = weights[0] * np.concatenate(list(pool.map(self._from_vectors, pieces)))
        rdm = np.zeros((len(states), *self._b.shape[2:]), dtype=np.complex128)
        upper[:, rows == columns] = upper[:, rows == columns].real
        rdm[:, columns, rows] = upper.conj()
        rdm[:, rows, columns] = upper
        return rdm

    @cached_property
    def _upper(self) -> tuple[IntArray, IntArray, Array]:
        """The entries b ≤ c of Q that symmetry does not make zero, and their B[k, (l, entry)]."""
        size, orbitals = self._b.shape[1:3]
        flat = self._b.reshape(size * size, -1)
        # A few random combinations of the pairs of states show every entry that any pair has.
        probes = np.random.default_rng(0).random((3, size * size)) - 0.5
        present = np.abs(probes @ flat).max(axis=0).reshape(orbitals, orbitals) > size * ROUNDING
        rows, columns = np.nonzero(np.triu(present))
        return rows, columns, flat.take(rows * orbitals + columns, axis=1).reshape(size, -1)

    def _from_vectors(self, vectors: Array) -> ComplexArray:
        """Return the entries of Q that `_upper` lists, for vectors `(times, n)`, without P."""
        table = self._upper[2]
        count, size = vectors.shape
        if np.iscomplexobj(table):
            half = (vectors @ table).reshape(count, size, -1)
            return np.asarray(vectors.conj()[:, None] @ half)[:, 0]
        parts = np.stack([vectors.real, vectors.imag], axis=1)
        # sums[t, i, j] = Σ part i of a_k · B[k,l] · part j of a_l
        sums = parts[:, None] @ (parts.reshape(-1, size) @ table).reshape(count, 2, size, -1)
        return np.asarray(sums[:, 0, 0] + sums[:, 1, 1] + 1j * (sums[:, 1, 0] - sums[:, 0, 1]))


def reduced_matrices(b: Array, states: Array, weights: RealArray) -> ComplexArray:
    """Return Q[b,c] = Σ P[k,l] B[k,l,b,c] for states `(times, rows, n)`."""
    return _Contraction(b)(states, weights)


def _applied(operator: Array, states: Array) -> Array:
    return np.asarray(np.tensordot(states, operator, axes=(-1, 1)))


class _ExactRun:
    """A run among the states that couplings join to the start, and what is read off it.

    This run is the ground truth, so it keeps every coupling above ROUNDING, also those that the
    schemes drop as NO_COUPLING. Its states are `(times, rows, used)`.
    """

    def __init__(self, system: System, drive: Drive, mixture: subspace.Mixture, every: int):
        self._system = system
        self._drive = drive
        self._mixture = mixture
        self._every = every
        operators = system.couplings(drive.directions, drive.operators)
        count = len(operators)
        if drive.absorber is not None:
            absorber = system.in_orbitals(np.diag(drive.absorber)[None])
            operators = np.concatenate([operators, operator_matrices(system.b_tensor, absorber)])
        labels = subspace.components(subspace.links(operators, ROUNDING))
        self.used = used = np.flatnonzero(np.isin(labels, labels[mixture.vectors.any(axis=1)]))
        operators = operators[:, used][:, :, used]
        self._couplings = operators[:count]
        energies = system.energies[used]
        self.evolution = (
            Evolution(energies, operators, drive)
            if drive.absorber is None
            else AbsorbedEvolution(energies, self._couplings, operators[count], drive)
        )
        is_whole = len(used) == system.n_states
        self.b = system.b_tensor if is_whole else system.b_tensor[np.ix_(used, used)]
        self.execution = core_execution(None if len(used) >= _STATES_WITHOUT_P else 1)
        self._contraction = _Contraction(self.b, self.execution.threads)
        self._terms_at = field_reader(drive, every)

    def embedded(self, states: Array) -> Array:
        """Return states `(..., used)` among all the states of the system."""
        whole = np.zeros((*states.shape[:-1], self._system.n_states), dtype=states.dtype)
        whole[..., self.used] = states
        return whole

    def read(self, name: str, steps: IntArray, states: ComplexArray) -> Array:
        """Return `"rdm"`, `"state"` or one of `OBSERVED` at those steps."""
        weights = self._mixture.weights
        match name:
            case "rdm":
                return self._contraction(states, weights)
            case "state" if self._mixture.pure:
                phases = phases_after(self.evolution.shift * self._drive.dt, steps)
                return np.asarray(self.embedded(states[:, 0]) * phases[:, None])
            case "state":
                return density_matrices(self.embedded(states), weights)
            case "populations":
                return self.embedded(weights @ np.abs(states) ** 2)
            case "survival":
                return np.asarray((np.abs(states) ** 2).sum(axis=2) @ weights)
            case "dipole":
                return self._system.whole_dipole(_contracted(self._dipoles, states, weights).real)
            case "density":
                return _contracted(self._densities, states, weights).real
            case "edge":
                return _contracted(self._edge, states, weights).real
        assert name == "acceleration"
        return self._acceleration(steps, states)

    def _tensor_of(self, operators: Array) -> Array:
        """Return operators `(m, K, K)` among the states, as `_contracted` takes them."""
        return np.ascontiguousarray(operator_matrices(self.b, operators).T)

    @cached_property
    def _dipoles(self) -> Array:
        return self._tensor_of(self._system.dipole_integrals())

    @cached_property
    def _densities(self) -> Array:
        kept = self._system.kept_orbitals
        if kept is None:
            return self.b.diagonal(axis1=2, axis2=3).copy()
        return self._tensor_of(kept.conj()[:, :, None] * kept[:, None])

    @cached_property
    def _edge(self) -> Array:
        weights = np.diag(self._system.edge_weights(self._drive.absorber))
        return self._tensor_of(self._system.in_orbitals(weights[None]))[:, :, 0]

    def _acceleration(self, steps: IntArray, states: ComplexArray) -> RealArray:
        terms = np.array([self._terms_at(step // self._every) for step in steps.tolist()])
        strengths = self._drive.directions @ terms.reshape(-1, self._drive.samples.shape[2]).T
        energies = self._system.energies[self.used] - self.evolution.shift

        def hamiltonian(vectors: Array) -> Array:
            moved: Array = vectors * energies
            for strength, coupling in zip(strengths, self._couplings, strict=True):
                moved -= strength[:, None, None] * _applied(coupling, vectors)
            return moved

        values = np.full((len(steps), 3), np.nan)
        for axis in map("xyz".index, self._system.dipole_axes):
            dipole = partial(_applied, self._system.dipole[axis][np.ix_(self.used, self.used)])
            values[:, axis] = acceleration(hamiltonian, dipole, states) @ self._mixture.weights
        return values


def exact_chunks(
    system: System,
    drive: Drive,
    mixture: subspace.Mixture,
    every: int,
    names: Collection[str] = ("rdm",),
    first: int = 0,
    pause: Pause | None = None,
) -> Iterator[Chunk]:
    """Yield the arrays `names` at every `every`-th step, in chunks. `mixture` is at `first`."""
    run = _ExactRun(system, drive, mixture, every)
    entries = max(system.n_orbitals**2, system.n_sites)
    if "state" in names:
        entries += system.n_states if mixture.pure else system.n_states**2
    rows = min(_MOST_RESULT_ENTRIES // entries, _MOST_B_ENTRIES // run.b.size)
    start = mixture.vectors[run.used].T
    chunks = run.evolution.trajectory(start, first, drive.steps, run.execution)
    for steps, states in _in_parts(chunks, every * max(rows, 1)):
        row, kept = kept_rows(int(steps[0]), every)
        yield row, {name: run.read(name, steps[kept], states[kept]) for name in names}
        if pause is not None:
            vectors = run.embedded(states[-1]).T
            pause({"reached": np.array(steps[-1]), "vectors": vectors, "weights": mixture.weights})


def _in_parts(
    chunks: Iterator[tuple[IntArray, ComplexArray]], length: int
) -> Iterator[tuple[IntArray, ComplexArray]]:
    for steps, states in chunks:
        for begin in range(0, len(steps), length):
            yield steps[begin : begin + length], states[begin : begin + length]


@dataclass
class DenseDynamics:
    """The `FullDynamics` of a `System`. Its steps are exact to rounding."""

    system: System
    drive: Drive

    def trajectory(
        self,
        initial: ArrayLike,
        every: int,
        names: Collection[str],
        tolerance: float,
        report: Report,
        pause: Pause | None = None,
        saved: Saved | None = None,
    ) -> Iterator[Chunk]:
        mixture = subspace.initial_mixture(initial, self.system.n_states)
        if saved is None:
            subspace.warn_of_default_start("tdci", initial, self.system.energies)
            first = 0
        else:
            mixture = mixture._replace(vectors=saved["vectors"], weights=saved["weights"])
            first = int(saved["reached"])
        chunks = exact_chunks(self.system, self.drive, mixture, every, names, first, pause)
        if saved is not None:
            next(chunks)  # That of the step `first`, which the earlier run gave.
        for row, rows in chunks:
            yield row, rows
            report(min((row + count_of(rows)) * every, self.drive.steps))

    @cached_property
    def _couplings(self) -> Array:
        return self.system.couplings(self.drive.directions, self.drive.operators)

    def rates(self, states: Array, strengths: RealArray) -> ComplexArray:
        """Contract B with dP/dt = −i H P + its adjoint."""
        system = self.system
        columns = states[:, :, None] if states.ndim == 2 else states
        moved = (system.energies - system.energies.min())[:, None] * columns
        for strength, coupling in zip(strengths.T, self._couplings, strict=True):
            moved -= strength[:, None, None] * (coupling @ columns)
        if states.ndim == 2:
            moved = moved * states[:, None].conj()
        table = system.b_tensor.reshape(system.n_states**2, -1)
        half = -1j * real_matmul(table.T, moved.reshape(len(moved), -1).T).T
        half = half.reshape(len(moved), *system.b_tensor.shape[2:])
        return half + half.conj().swapaxes(1, 2)

    def internal_energies(self, states: Array) -> RealArray:
        populations = np.abs(states) ** 2 if states.ndim == 2 else np.einsum("tkk->tk", states).real
        return np.asarray(populations @ self.system.energies)
