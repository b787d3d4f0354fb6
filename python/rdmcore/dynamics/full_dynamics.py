"""What the full dynamics provides, among a `System`'s states or over all determinants."""

from collections.abc import Collection, Iterator
from typing import Protocol

from numpy.typing import ArrayLike

from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.dynamics.dense import Chunk, DenseDynamics, Pause, Report, Saved
from rdmcore.dynamics.matrix_free import MatrixFreeDynamics
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System


class FullDynamics(Protocol):
    """Schrödinger's equation of one problem under one drive.

    States are vectors `(times, n)` or, from a mixed start, matrices `(times, n, n)`.
    """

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
        """Find the start, and return the chunks of the run. Most arguments are as in `tdci`.

        Args:
            names: The arrays of a chunk: any of `"rdm"`, `"state"` and `OBSERVED`.
            pause: It is called often, with what the run needs to go on after the chunks so far.
            saved: What `pause` received in an earlier run, which then goes on from there.
        """

    def rates(self, states: Array, strengths: RealArray) -> ComplexArray:
        """Return dQ/dt of each state, under the drive's `strengths` `(times, directions)`."""

    def internal_energies(self, states: Array) -> RealArray:
        """Return ⟨H0⟩ of each state."""


def full_dynamics(problem: System | Hamiltonian, drive: Drive) -> FullDynamics:
    """Return the dense dynamics of a `System`, or the matrix-free one of a `Hamiltonian`."""
    if problem.as_system is None:
        return MatrixFreeDynamics(problem, drive)
    return DenseDynamics(problem, drive)
