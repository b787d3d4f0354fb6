"""The search for the fewest rows of a basis whose dynamics stays near the full one."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from rdmcore.base import resources
from rdmcore.base.execution import core_execution
from rdmcore.base.linalg import real_matmul
from rdmcore.base.progress import Progress
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.eigenstates import Eigenstates
from rdmcore.ci.lowest_states import definite_spins
from rdmcore.ci.spaces.products import Product
from rdmcore.dynamics.dense import reduced_matrices
from rdmcore.dynamics.evolution import Evolution
from rdmcore.dynamics.matrix_free import direction_products
from rdmcore.fields.drive import Drive
from rdmcore.reduction.orbitals import confined
from rdmcore.reduction.packing import shared_parity
from rdmcore.reduction.response import largest_distance, weakest_parts
from rdmcore.reduction.snapshots import BATCH
from rdmcore.reduction.work import Work
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.reduction_record import same_field
from rdmcore.systems.system import System

ALL_ORBITALS = "all orbitals"
_PROBED_STEPS = 12  # A trial of the search looks at only so many.
# An error must be this far within its bound, if measured at every step or only at some.
_FULL_MARGIN = 0.99
_SAMPLED_MARGIN = 0.7


class FullRun(NamedTuple):
    """Q of the full space at some steps of one drive."""

    drive: Drive
    steps: IntArray
    rdm: Array


class Outcome(NamedTuple):
    """A number of states, with their MAE under each drive.

    Attributes:
        is_limited: Whether more rows were there, but their B would not fit in memory.
        system: Their system if the errors are small enough, and else None, as are the next two.
        initial, signal_errors: As in `Reduction`.
    """

    states: int
    errors: RealArray
    is_limited: bool = False
    system: System | None = None
    initial: Array | None = None
    signal_errors: RealArray | None = None


@dataclass
class StateSearch:
    """The systems that the leading rows of `work.basis` make, within a grid's `orbitals`.

    `work` remembers each result that takes long, so a resumed search passes quickly over them.
    `label` sets them apart from the results in other orbitals.
    """

    hamiltonian: Hamiltonian
    work: Work
    runs: list[FullRun]
    orbitals: Array | None = None
    label: str = ALL_ORBITALS

    @cached_property
    def rows(self) -> Array:
        """The basis, within the orbitals."""
        basis = self.work.basis
        assert basis is not None
        return basis if self.orbitals is None else confined(self.hamiltonian, basis, self.orbitals)

    @cached_property
    def _parity(self) -> int:
        return shared_parity(self.hamiltonian.space, self.rows)

    @cached_property
    def _amplitudes(self) -> Array:
        return real_matmul(self.rows.conj(), self.work.start)

    @cached_property
    def _matrix(self) -> Array:
        return self._projected("H0", self.hamiltonian.space.hamiltonian(parity=self._parity))

    @cached_property
    def _couplings(self) -> list[Array]:
        couplings = []
        for index, run in enumerate(self.runs):
            products = enumerate(direction_products(self.hamiltonian, run.drive))
            parts = [-self._projected(f"coupling {index} {axis}", each) for axis, each in products]
            couplings.append(np.reshape(parts, (-1, *self._matrix.shape)))
        return couplings

    def _projected(self, name: str, product: Product) -> Array:
        def columns(kets: Array) -> Array:
            return np.asarray(np.array([product(ket) for ket in kets]) @ self.rows.conj().T).T

        chunks = np.array_split(self.rows, len(self.rows) // BATCH + 1)
        matrix = np.hstack(
            [
                self.work.remembered((self.label, name, index), partial(columns, chunk))
                for index, chunk in enumerate(chunks)
            ]
        )
        return np.asarray((matrix + matrix.conj().T) / 2)

    def eigenbasis(self, count: int) -> tuple[RealArray, Array, Array]:
        """Return H0's eigenvalues and eigenvectors in `count` rows, and the start in those."""
        known = self.work.known
        matrix = self._matrix[:count, :count]
        energies = np.diagonal(matrix).real.copy()
        rotation = np.eye(count, dtype=matrix.dtype)
        energies[known:], rotation[known:, known:] = np.linalg.eigh(matrix[known:, known:])
        start = rotation.conj().T @ self._amplitudes[:count]
        if known:  # The start is one of them, but for the orbitals that a grid dropped.
            start = np.eye(count)[np.abs(start).argmax()]
        return energies, rotation, start / np.linalg.norm(start)

    def _rdm_at(self, count: int, index: int, drive: Drive, steps: IntArray) -> Array:
        """Return Q under the drive of run `index` or a part of it, from CI vectors and not B."""
        energies, rotation, start = self.eigenbasis(count)
        couplings = rotation.conj().T @ self._couplings[index][:, :count, :count] @ rotation
        along = drive.directions @ self.runs[index].drive.directions.T
        evolution = Evolution(energies, np.tensordot(along, couplings, axes=1), drive)
        states = evolution.states_at(start[None], 0, steps, core_execution(1))[:, 0]
        weights = states @ rotation.T
        parts = np.split(np.vstack([weights.real, weights.imag]) @ self.rows[:count], 2)
        vectors = (real + 1j * imaginary for real, imaginary in zip(*parts, strict=True))
        return np.array([self.hamiltonian.space.rdm(vector, self._parity) for vector in vectors])

    def signals(self, index: int) -> RealArray:
        """Return the responses in a run: its motion, its weakest parts, and what sets it apart.

        What a part adds is estimated in all rows, and so takes no other full run.
        """
        drive, _, rdm = self.runs[index]
        moves_freely = not self.work.known
        found = [
            largest_distance(rdm, other.rdm)
            for other in self.runs
            if not same_field(other.drive, drive)
        ]
        if moves_freely or len(drive.directions):
            found.append(largest_distance(rdm, rdm[0]))
        for part in weakest_parts(drive):
            if moves_freely or len(part.others.directions):  # Otherwise it is the motion above.
                with_part = self._rdm_at(len(self.rows), index, drive, part.steps)
                without = self._rdm_at(len(self.rows), index, part.others, part.steps)
                found.append(largest_distance(with_part, without))
        return np.array(found)

    def _probed_errors(self, count: int, probes: list[IntArray]) -> RealArray:
        """Return the error of each run at a few of its steps."""

        def error(index: int) -> Array:
            run = self.runs[index]
            rdm = self._rdm_at(count, index, run.drive, run.steps[probes[index]])
            return np.array(largest_distance(rdm, run.rdm[probes[index]]))

        return np.array(
            [
                self.work.remembered((self.label, count, index, *chosen), partial(error, index))
                for index, chosen in enumerate(probes)
            ]
        )

    def _system(self, count: int) -> System:
        energies, rotation, _ = self.eigenbasis(count)
        vectors = rotation.T @ self.rows[:count]
        spins = definite_spins(self.hamiltonian.space, vectors)
        states = Eigenstates(energies + self.hamiltonian.constant, vectors.T, spins, None)
        return System.of_states(self.hamiltonian, states, self.orbitals)

    def _checked(self, count: int, targets: RealArray) -> tuple[Outcome, IntArray]:
        """Check a system at all of the runs' steps. Also return the worst step of each."""
        system = cache(partial(self._system, count))
        initial = self.eigenbasis(count)[2]
        terms = max(run.drive.samples.shape[2] for run in self.runs)

        def measured() -> Array:
            return np.array([_errors(system(), run, initial, terms) for run in self.runs])

        table = self.work.remembered((self.label, count, "checked"), measured)
        worst = table[:, 0].astype(np.int64)
        errors = table[:, 1]
        if (errors > targets).any():
            return Outcome(count, errors), worst
        return Outcome(count, errors, False, system(), initial, table[:, 2:]), worst

    def smallest(self, bounds: RealArray, progress: bool | None) -> Outcome:
        """Return the smallest system within each run's bound, or else the errors of the largest.

        A bisection on a few probed steps proposes a size, which is then checked at all of the runs'
        steps. If it fails there, each run's worst step joins the probes and the search goes on.
        B may fill a quarter of the memory.
        """
        checked = len(self.runs[0].steps)
        targets = bounds * (_FULL_MARGIN if checked > self.runs[0].drive.steps else _SAMPLED_MARGIN)
        size = self.hamiltonian.n_orbitals if self.orbitals is None else self.orbitals.shape[1]
        room = int(math.sqrt(resources.memory_limit() / (4 * self.rows.itemsize)) / size)
        fewest = len(self.work.fixed)
        most = max(min(len(self.rows), room), fewest)
        spread = np.unique(np.linspace(0, checked - 1, _PROBED_STEPS + 1).astype(np.int64)[1:])
        probes = [spread] * len(self.runs)
        errors = self._probed_errors(most, probes)
        if (errors > targets).any():
            return Outcome(most, errors, most < len(self.rows))
        while True:
            high = most
            rounds = (most - fewest).bit_length()
            with Progress(rounds, "trial", progress, "choosing the states") as bar:
                while fewest < high:
                    middle = (fewest + high) // 2
                    if (self._probed_errors(middle, probes) <= _SAMPLED_MARGIN * targets).all():
                        high = middle
                    else:
                        fewest = middle + 1
                    bar.reach(rounds - (high - fewest).bit_length())
            outcome, worst = self._checked(high, targets)
            if outcome.system is not None or high == most:
                return outcome._replace(is_limited=most < len(self.rows))
            probes = [np.union1d(chosen, step) for chosen, step in zip(probes, worst, strict=True)]
            fewest = high + 1


def _errors(system: System, run: FullRun, start: Array, terms: int) -> RealArray:
    """Compare the system's own TDCI with a run, at all of its steps.

    Returns:
        The row of the largest MAE, that MAE, and then the largest error in the expectation of each
        term's operator, filled up with zeros to `terms`.
    """
    drive = run.drive
    assert system.hamiltonian is not None
    operators = system.hamiltonian.dipole_integrals()
    if drive.operators is not None:
        operators = np.concatenate([operators, drive.operators])
    adjoints = operators.conj().reshape(len(operators), -1)
    couplings = system.couplings(drive.directions, drive.operators)
    evolution = Evolution(system.energies, couplings, drive)
    states = evolution.states_at(start[None], 0, run.steps, core_execution(1))
    rdm = reduced_matrices(system.b_tensor, states, np.ones(1))
    errors = np.zeros((len(rdm), 1 + terms))
    for row, ours, exact in zip(errors, rdm, run.rdm, strict=True):
        difference = (system.on_sites(ours) - exact).ravel()
        row[0] = np.abs(difference).mean()
        row[1 : 1 + len(operators)] = np.abs(real_matmul(adjoints, difference))
    return np.append(errors[:, 0].argmax(), errors.max(axis=0))
