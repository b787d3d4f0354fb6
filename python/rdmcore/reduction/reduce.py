"""The small `System` that a drive needs: the full dynamics, its leading directions, their error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks, resources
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
from rdmcore.dynamics.matrix_free import DriveOperator, Watcher, ci_trajectory, direction_products
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.reduction.orbitals import candidate_bases
from rdmcore.reduction.snapshots import BATCH, Snapshots
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.reduction_record import Reduction
from rdmcore.systems.run_checks import check_run
from rdmcore.systems.system import System, with_details

# What a snapshot may miss, as a share of the tolerance, and the snapshots in each step. A later
# attempt takes another full run. It is needed where the state turns far within one step.
_ATTEMPTS = ((1 / 4, 1), (1 / 30, 4), (1 / 1000, 32))
_FEWEST_SNAPSHOTS = 100  # A run of fewer steps takes more snapshots in each.
_LANCZOS_SHARE = 1 / 8  # The error of the full run itself, as a share of what a snapshot may miss.
_RUN_ROUNDING = 1e-13  # What rounding adds up to in a CI vector of norm 1, over a run.
# The error is measured at every step if Q fits in `_CHECKED_BYTES`, up to `_CHEAP_DETERMINANTS`.
# Otherwise it is measured at as many steps as fit, and at least at `_CHECKED_STEPS`.
_CHECKED_BYTES = 2**26
_CHEAP_DETERMINANTS = 10**5
_CHECKED_STEPS = 200
_PROBED_STEPS = 12  # A trial of the search for the fewest states looks at only so many.
# An error must be this far within its bound, if measured at every step or only at some.
_FULL_MARGIN = 0.99
_SAMPLED_MARGIN = 0.7


class _Run(NamedTuple):
    """Q of the full space at some steps of one drive."""

    drive: Drive
    steps: IntArray
    rdm: Array


def _sampled_fields(field: Any, dt: float, steps: int, sampling: str) -> list[Drive]:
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
    field: FieldLike | Sequence[FieldLike],
    dt: float,
    steps: int,
    initial: ArrayLike,
    tolerance: float,
    sampling: str,
    progress: bool | None,
) -> System:
    """Return the smallest system found within `tolerance`. `Hamiltonian.reduce` calls this."""
    tolerance = checks.positive("tolerance", tolerance)
    drives = _sampled_fields(field, dt, steps, sampling)
    for drive in drives:
        DriveOperator(hamiltonian, drive)  # It refuses a drive before the eigensolver is paid for.
    check_run(hamiltonian, initial, *drives)
    start, eigenstates = hamiltonian.start(initial)
    fixed = _spanning(start, hamiltonian) if eigenstates is None else eigenstates
    known = 0 if eigenstates is None else len(eigenstates)
    # The basis may fill a third of the memory, since the search holds copies of it.
    capacity = int(resources.memory_limit() / (3 * fixed[0].nbytes)) - BATCH
    repeats = max(_FEWEST_SNAPSHOTS // max(drives[0].steps, 1), 1)
    best = (math.inf, 0)
    for attempt, (share, points) in enumerate(_ATTEMPTS):
        threshold = max(share * tolerance, _RUN_ROUNDING)
        snapshots = Snapshots(fixed, threshold, max(capacity, len(fixed)))
        watcher = Watcher(snapshots.add, points * repeats)
        allowed = _LANCZOS_SHARE * threshold
        runs = [_full_run(hamiltonian, d, start, watcher, allowed, progress) for d in drives]
        if attempt == 0:
            for run in runs:
                hamiltonian.warn_of_edge(run.rdm, run.steps * run.drive.dt)
        basis = snapshots.basis()
        limited = snapshots.limited
        del snapshots, watcher
        margin = _FULL_MARGIN if len(runs[0].steps) > drives[0].steps else _SAMPLED_MARGIN
        rdms = [run.rdm for run in runs]
        for rows, orbitals in candidate_bases(hamiltonian, basis, fixed, rdms, tolerance):
            search = _Search(hamiltonian, rows, orbitals, known, start, runs)
            system, error, count = search.smallest(len(fixed), margin * tolerance, progress)
            if system is not None:
                amplitudes = search.eigenbasis(count)[2]
                record = Reduction(error, tolerance, tuple(drives), amplitudes, len(start))
                return with_details(system, reduction=record)
            best = min(best, (error, count))
            limited |= count < len(rows)
        if limited or best[0] < _RUN_ROUNDING:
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
    return rows[sizes > _RUN_ROUNDING]


def _full_run(
    hamiltonian: Hamiltonian,
    drive: Drive,
    start: Array,
    watcher: Watcher,
    error: float,
    progress: bool | None,
) -> _Run:
    """Run the full dynamics past `watcher`, and keep Q where the error is to be measured."""
    size = hamiltonian.n_orbitals
    affordable = _CHECKED_BYTES // (16 * size**2) if len(start) <= _CHEAP_DETERMINANTS else 0
    count = min(max(affordable, _CHECKED_STEPS), drive.steps + 1)
    steps = np.linspace(0, drive.steps, count).round().astype(np.int64)
    rdm = np.empty((count, size, size), dtype=np.complex128)
    row = 0
    with single_threaded_blas(), Progress(drive.steps, shown=progress, what="reduce") as bar:
        for step, vector in ci_trajectory(hamiltonian, drive, start, 1, error, bar.reach, watcher):
            if step == steps[row]:
                rdm[row] = hamiltonian.space.rdm(vector)
                row += 1
    return _Run(drive, steps, rdm)


@dataclass
class _Search:
    """The systems that the leading `rows` make. The first `known` rows are eigenstates."""

    hamiltonian: Hamiltonian
    rows: Array
    orbitals: Array | None
    known: int
    start: Array
    runs: list[_Run]

    def __post_init__(self) -> None:
        self._amplitudes = real_matmul(self.rows.conj(), self.start)
        self._matrix = self._projected(self.hamiltonian.space.hamiltonian())
        self._couplings = []
        for run in self.runs:
            parts = [-self._projected(p) for p in direction_products(self.hamiltonian, run.drive)]
            self._couplings.append(np.reshape(parts, (-1, *self._matrix.shape)))

    def _projected(self, product: Product) -> Array:
        chunks = np.array_split(self.rows, len(self.rows) // BATCH + 1)
        bras = self.rows.conj()
        matrix = np.hstack([bras @ np.transpose([product(row) for row in c]) for c in chunks])
        return np.asarray((matrix + matrix.conj().T) / 2)

    def eigenbasis(self, count: int) -> tuple[RealArray, Array, Array]:
        """Return H0's eigenvalues and eigenvectors in `count` rows, and the start in those."""
        known = self.known
        matrix = self._matrix[:count, :count]
        energies = np.diagonal(matrix).real.copy()
        rotation = np.eye(count, dtype=matrix.dtype)
        energies[known:], rotation[known:, known:] = np.linalg.eigh(matrix[known:, known:])
        start = rotation.conj().T @ self._amplitudes[:count]
        if known:  # The start is one of them, but for the orbitals that a grid dropped.
            start = np.eye(count)[np.abs(start).argmax()]
        return energies, rotation, start / np.linalg.norm(start)

    def _probed_error(self, count: int, probes: list[IntArray]) -> float:
        """Return the error at a few steps, from CI vectors: it needs no B."""
        energies, rotation, start = self.eigenbasis(count)
        worst = 0.0
        for run, couplings, chosen in zip(self.runs, self._couplings, probes, strict=True):
            rotated = rotation.conj().T @ couplings[:, :count, :count] @ rotation
            evolution = Evolution(energies, rotated, run.drive)
            states = evolution.states_at(start[None], 0, run.steps[chosen], core_execution(1))[:, 0]
            vectors = real_matmul(self.rows[:count].T, rotation @ states.T)
            for vector, exact in zip(vectors.T, run.rdm[chosen], strict=True):
                rdm = self.hamiltonian.space.rdm(vector.copy())
                worst = max(worst, float(np.abs(rdm - exact).mean()))
        return worst

    def _system(self, count: int) -> System:
        energies, rotation, _ = self.eigenbasis(count)
        vectors = rotation.T @ self.rows[:count]
        spins = definite_spins(self.hamiltonian.space, vectors)
        states = Eigenstates(energies + self.hamiltonian.constant, vectors.T, spins, None)
        return System.of_states(self.hamiltonian, states, self.orbitals)

    def smallest(
        self, fewest: int, target: float, progress: bool | None
    ) -> tuple[System | None, float, int]:
        """Return the smallest system within `target`, or None, with its error and its states.

        A bisection on a few probed steps proposes a size, which is then checked at all of the runs'
        steps. If it fails there, each run's worst step joins the probes and the search goes on.
        B may fill a quarter of the memory.
        """
        size = self.hamiltonian.n_orbitals if self.orbitals is None else self.orbitals.shape[1]
        room = int(math.sqrt(resources.memory_limit() / (4 * self.rows.itemsize)) / size)
        most = max(min(len(self.rows), room), fewest)
        probes = [
            np.unique(np.linspace(0, len(run.steps) - 1, _PROBED_STEPS + 1).astype(np.int64)[1:])
            for run in self.runs
        ]
        error = self._probed_error(most, probes)
        if error > target:
            return None, error, most
        while True:
            high = most
            rounds = (most - fewest).bit_length()
            with Progress(rounds, "trial", progress, "choosing the states") as bar:
                while fewest < high:
                    middle = (fewest + high) // 2
                    if self._probed_error(middle, probes) <= _SAMPLED_MARGIN * target:
                        high = middle
                    else:
                        fewest = middle + 1
                    bar.reach(rounds - (high - fewest).bit_length())
            system = self._system(high)
            errors = [_errors(system, run, self.eigenbasis(high)[2]) for run in self.runs]
            error = float(max(map(np.max, errors)))
            if error <= target or high == most:
                return (system if error <= target else None), error, high
            probes = [np.union1d(p, e.argmax()) for p, e in zip(probes, errors, strict=True)]
            fewest = high + 1
            del system  # Its B would otherwise be held while the next one is built.


def _errors(system: System, run: _Run, start: Array) -> RealArray:
    """Return the MAE of the system's own TDCI at each of the run's steps."""
    couplings = system.couplings(run.drive.directions, run.drive.operators)
    evolution = Evolution(system.energies, couplings, run.drive)
    states = evolution.states_at(start[None], 0, run.steps, core_execution(1))
    rdm = reduced_matrices(system.b_tensor, states, np.ones(1))
    pairs = zip(rdm, run.rdm, strict=True)
    return np.array([np.abs(system.on_sites(ours) - exact).mean() for ours, exact in pairs])
