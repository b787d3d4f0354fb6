"""The small `System` that a drive needs: the full dynamics, its leading directions, their error."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import resources
from rdmcore.base.execution import core_execution
from rdmcore.base.linalg import real_matmul
from rdmcore.base.progress import Progress
from rdmcore.base.resources import TooLargeError, single_threaded_blas
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.eigenstates import Eigenstates
from rdmcore.ci.lowest_states import definite_spins
from rdmcore.ci.spaces.space import Product
from rdmcore.dynamics.dense import reduced_matrices
from rdmcore.dynamics.evolution import Evolution
from rdmcore.dynamics.matrix_free import Terms, Watcher, ci_trajectory
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import sample
from rdmcore.reduction.orbitals import confined_to_orbitals, orbitals_along_run
from rdmcore.reduction.snapshots import BATCH, Snapshots
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.reduction_record import Reduction
from rdmcore.systems.system import System, with_details

# What a snapshot may miss, as a share of the tolerance, and the snapshots in each step. A later
# attempt takes another full run. It is needed where the state turns far within one step.
_ATTEMPTS = ((1 / 4, 1), (1 / 30, 4), (1 / 1000, 32))
_FEWEST_SNAPSHOTS = 100
_OCCUPATION_SHARES = (1e-2, 1e-4, 1e-7)  # The same for the orbitals that a grid drops.
_ROUNDING = 1e-13
# The error is measured at every step where that is cheap. Otherwise it is measured at about so
# many, and held this far below the tolerance for the sake of those between.
_CHECKED_STEPS, _SAMPLED_MARGIN = 200, 0.7
_CHECKED_BYTES, _CHEAP_SIZE = 2**26, 10**5
_PROBED_STEPS = 12


class _Run(NamedTuple):
    """Q of the full space at some steps of one drive."""

    drive: Drive
    steps: IntArray
    rdm: Array


def sampled_fields(field: Any, dt: float, steps: int, sampling: str) -> list[Drive]:
    """Return the drive of one field, or of each in a list. A list of values is one field."""
    several = isinstance(field, list | tuple) and any(
        item is None
        or callable(item)
        or isinstance(item, Drive)
        or (np.shape(item)[:1] == (steps,) and np.shape(field[0]) != (3,))
        for item in field
    )
    return [sample(item, dt, steps, sampling) for item in (field if several else [field])]


def reduced_system(
    hamiltonian: Hamiltonian,
    drives: list[Drive],
    initial: ArrayLike,
    tolerance: float,
    progress: bool | None,
) -> System:
    """Do the work of `Hamiltonian.reduce`."""
    for drive in drives:
        Terms(hamiltonian, drive)  # It refuses a drive before the eigensolver is paid for.
    start, eigenstates = hamiltonian.start(initial)
    fixed = _spanning(start, hamiltonian) if eigenstates is None else eigenstates
    itemsize, size = fixed.itemsize, hamiltonian.n_determinants
    capacity = int(resources.memory_limit() / (3 * itemsize * size)) - BATCH
    best = (math.inf, 0)
    for attempt, (share, points) in enumerate(_ATTEMPTS):
        threshold = max(share * tolerance, _ROUNDING)
        snapshots = Snapshots(fixed, threshold, max(capacity, len(fixed)))
        watcher = Watcher(
            snapshots.add, points * max(_FEWEST_SNAPSHOTS // max(drives[0].steps, 1), 1)
        )
        runs = [_full_run(hamiltonian, d, start, watcher, threshold, progress) for d in drives]
        if attempt == 0:
            for run in runs:
                hamiltonian.warn_of_edge(run.rdm, run.steps * run.drive.dt)
        basis, limited = snapshots.basis(), snapshots.limited
        del snapshots, watcher
        target = tolerance * (0.99 if len(runs[0].steps) > drives[0].steps else _SAMPLED_MARGIN)
        for rows, orbitals in _bases(hamiltonian, basis, fixed, runs, tolerance):
            known = 0 if eigenstates is None else len(eigenstates)
            search = _Search(hamiltonian, rows, orbitals, known, start, runs)
            system, error, count = search.smallest(len(fixed), target, progress)
            if system is not None:
                amplitudes = search.frame(count)[2]
                record = Reduction(error, tolerance, tuple(drives), amplitudes, size)
                return with_details(system, reduction=record)
            best, limited = min(best, (error, count)), limited or count < len(rows)
        if limited or best[0] < _ROUNDING:
            break
    reached = (
        f"reduce cannot reach tolerance={tolerance:g}: it got as far as an MAE of {best[0]:.1e}, "
        f"with {best[1]:,} states"
    )
    if limited:
        raise TooLargeError(
            f"{reached}, and no more fit in memory",
            "raise tolerance, use a weaker or shorter field, or run tdci on the Hamiltonian",
        )
    raise ValueError(f"{reached}, and rounding or too long a step allows no less; raise tolerance")


def _spanning(start: Array, hamiltonian: Hamiltonian) -> Array:
    """Return orthonormal rows that hold `start`, and are real if the Hamiltonian is."""
    if hamiltonian.space.dtype.kind == "c":
        return start[None].astype(np.complex128)
    _, sizes, rows = np.linalg.svd([start.real, start.imag], full_matrices=False)
    return rows[sizes > _ROUNDING]


def _full_run(
    hamiltonian: Hamiltonian,
    drive: Drive,
    start: Array,
    watcher: Watcher,
    threshold: float,
    progress: bool | None,
) -> _Run:
    size = hamiltonian.n_orbitals
    affordable = _CHECKED_BYTES // (16 * size**2) if len(start) <= _CHEAP_SIZE else 0
    count = min(max(affordable, _CHECKED_STEPS), drive.steps + 1)
    steps = np.linspace(0, drive.steps, count).round().astype(np.int64)
    rdm, row = np.empty((count, size, size), dtype=np.complex128), 0
    with single_threaded_blas(), Progress(drive.steps, shown=progress, what="reduce") as bar:
        vectors = ci_trajectory(hamiltonian, drive, start, 1, threshold / 8, bar.reach, watcher)
        for step, vector in vectors:
            if step == steps[row]:
                rdm[row] = hamiltonian.space.rdm(vector)
                row += 1
    return _Run(drive, steps, rdm)


def _bases(
    hamiltonian: Hamiltonian, basis: Array, fixed: Array, runs: list[_Run], tolerance: float
) -> Iterator[tuple[Array, Array | None]]:
    """Yield the bases to try, each with the orbitals that hold it: on a grid, the fewest first."""
    if hamiltonian.spacing is not None:
        mean = np.sum([run.rdm.mean(axis=0) for run in runs], axis=0)
        for share in _OCCUPATION_SHARES:
            orbitals = orbitals_along_run(hamiltonian, fixed, mean, share * tolerance)
            if orbitals is None:
                break
            yield confined_to_orbitals(hamiltonian, basis, orbitals), orbitals
    yield basis, None


class _Search:
    """The systems that the leading `rows` make. The first `known` rows are eigenstates."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        rows: Array,
        orbitals: Array | None,
        known: int,
        start: Array,
        runs: list[_Run],
    ) -> None:
        self._hamiltonian, self._rows, self._orbitals = hamiltonian, rows, orbitals
        self._known, self._runs = known, runs
        self._start = real_matmul(rows.conj(), start)
        space = hamiltonian.space
        self._matrix = self._projected(space.hamiltonian())
        self._couplings = []
        for run in runs:
            terms = Terms(hamiltonian, run.drive)
            parts = [-self._projected(space.one_body(terms(row))) for row in run.drive.directions]
            self._couplings.append(np.reshape(parts, (-1, len(rows), len(rows))))

    def _projected(self, product: Product) -> Array:
        chunks = np.array_split(self._rows, len(self._rows) // BATCH + 1)
        bras = self._rows.conj()
        matrix = np.hstack([bras @ np.transpose([product(row) for row in c]) for c in chunks])
        hermitian: Array = (matrix + matrix.conj().T) / 2
        return hermitian

    def frame(self, count: int) -> tuple[RealArray, Array, Array]:
        """Return H0's eigenvalues and eigenvectors in `count` rows, and the start in those."""
        known, matrix = self._known, self._matrix[:count, :count]
        energies, turn = np.diagonal(matrix).real.copy(), np.eye(count, dtype=matrix.dtype)
        energies[known:], turn[known:, known:] = np.linalg.eigh(matrix[known:, known:])
        start = turn.conj().T @ self._start[:count]
        if known:  # The start is one of them, but for the orbitals that a grid dropped.
            start = np.eye(count)[np.abs(start).argmax()]
        return energies, turn, start / np.linalg.norm(start)

    def _probed_error(self, count: int, probes: list[IntArray]) -> float:
        """Return the error at a few steps, from CI vectors: it needs no B."""
        energies, turn, start = self.frame(count)
        worst = 0.0
        for run, couplings, chosen in zip(self._runs, self._couplings, probes, strict=True):
            turned = turn.conj().T @ couplings[:, :count, :count] @ turn
            states = _states_at(energies, turned, run.drive, start, run.steps[chosen])
            vectors = real_matmul(self._rows[:count].T, turn @ states.T)
            for vector, exact in zip(vectors.T, run.rdm[chosen], strict=True):
                rdm = self._hamiltonian.space.rdm(vector.copy())
                worst = max(worst, float(np.abs(rdm - exact).mean()))
        return worst

    def _system(self, count: int) -> System:
        energies, turn, _ = self.frame(count)
        vectors = turn.T @ self._rows[:count]
        spins = definite_spins(self._hamiltonian.space, vectors)
        states = Eigenstates(energies + self._hamiltonian.constant, vectors.T, spins, None)
        return System.of_states(self._hamiltonian, states, self._orbitals)

    def smallest(
        self, fewest: int, target: float, progress: bool | None
    ) -> tuple[System | None, float, int]:
        """Return the smallest system within `target`, or None, with its error and its states."""
        size = self._hamiltonian.n_orbitals if self._orbitals is None else self._orbitals.shape[1]
        room = int(math.sqrt(resources.memory_limit() / (4 * self._rows.itemsize)) / size)
        most = max(min(len(self._rows), room), fewest)
        probes = [
            np.unique(np.linspace(0, len(run.steps) - 1, _PROBED_STEPS + 1).astype(np.int64)[1:])
            for run in self._runs
        ]
        if (error := self._probed_error(most, probes)) > target:
            return None, error, most
        while True:
            high, rounds = most, (most - fewest).bit_length()
            with Progress(rounds, "trial", progress, "choosing the states") as bar:
                while fewest < high:
                    middle = (fewest + high) // 2
                    # The steps that are not probed are likely to be somewhat worse.
                    if self._probed_error(middle, probes) <= 0.7 * target:
                        high = middle
                    else:
                        fewest = middle + 1
                    bar.reach(rounds - (high - fewest).bit_length())
            system = self._system(high)
            errors = [_errors(system, run, self.frame(high)[2]) for run in self._runs]
            error = float(max(map(np.max, errors)))
            if error <= target or high == most:
                return (system if error <= target else None), error, high
            probes = [np.union1d(p, e.argmax()) for p, e in zip(probes, errors, strict=True)]
            fewest = high + 1
            del system


def _states_at(
    energies: RealArray, couplings: Array, drive: Drive, start: Array, steps: IntArray
) -> Array:
    """Return the amplitudes `(len(steps), n)` at ascending steps."""
    evolution, wanted = Evolution(energies, couplings, drive), np.union1d(0, steps)
    chunks = evolution.trajectory(start[None], 0, int(steps[-1]), core_execution(1), wanted)
    return np.concatenate([states[:, 0] for _, states in chunks])[-len(steps) :]


def _errors(system: System, run: _Run, start: Array) -> RealArray:
    """Return the MAE of the system's own TDCI at each of the run's steps."""
    couplings = system.couplings(run.drive.directions, run.drive.operators)
    states = _states_at(system.energies, couplings, run.drive, start, run.steps)
    rdm = reduced_matrices(system.b_tensor, states[:, None], np.ones(1))
    pairs = zip(rdm, run.rdm, strict=True)
    return np.array([np.abs(system.on_sites(ours) - exact).mean() for ours, exact in pairs])
