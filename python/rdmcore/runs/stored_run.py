"""A run as a training set gives it back, for the rooms that learn from runs."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StoredRun:
    """What a training set holds of one run, in order of time.

    Attributes:
        system: As it was given to `training_set`. Q is in its orbitals.
        drive: The field as the run saw it, with its `dt` and `sampling`, up to the last of `steps`.
        steps: `(times,)`, the steps that the next two belong to.
        rdm: `(times, K, K)`, or None if the set holds only the dipole.
        dipole: `(times, 3)`, as from `rdmcore.dipole`. It is NaN along an axis that is unknown.
        target_steps: `(samples,)`, the steps that the next belongs to.
        two_body: `(samples, K, K)`, the mean-field and correlation terms together. It is None
            if the set lacks them, or has them only in some orbitals of a grid.
        warnings: The text of the run's warnings.
    """

    system: System | Hamiltonian
    drive: Drive
    steps: IntArray
    rdm: Array | None
    dipole: RealArray
    target_steps: IntArray
    two_body: Array | None
    warnings: tuple[str, ...]


@runtime_checkable
class StoredRuns(Protocol):
    """A `TrainingSet`, as the rooms below it know it."""

    def runs(self, *, whole: bool = True) -> list[StoredRun]:
        """Return the runs that did not fail. If `whole`, each has all of its steps from 0."""
