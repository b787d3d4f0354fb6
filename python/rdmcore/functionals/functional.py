"""The two kinds of functional: an operator that moves orbitals, and a term of dQ/dt."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.functionals.past import Past
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import require_problem

# A step is iterated until the state is settled to this. Over 10⁴ steps, that adds up to far less
# than the error of any useful dt.
STEP_TOLERANCE = 1e-11


class NotApplicableError(ValueError):
    """A functional does not suit the system. The message says what it needs.

    Examples:
        >>> import rdmcore
        >>> try:
        ...     rdmcore.functionals.HartreeFock().require(rdmcore.models.hubbard(3, u=1.0))
        ... except rdmcore.functionals.NotApplicableError as error:
        ...     print(error)
        HartreeFock() needs a closed shell, got 2 alpha and 1 beta electrons
    """


def require_integrals(system: object, needed_by: str) -> Hamiltonian:
    """Return a Hamiltonian, or the one that a system was solved or reduced from."""
    hamiltonian = require_problem(system).hamiltonian
    if hamiltonian is None:
        raise ValueError(
            f"{needed_by} needs the integrals, and this system has none: give a Hamiltonian, from "
            "Hamiltonian.from_pyscf, Hamiltonian.from_integrals or rdmcore.models"
        )
    return hamiltonian


class Functional:
    """What stands in for the repulsion in `propagate_functional`. It is the base of all of them.

    Attributes:
        lags: How far back it looks, in a.u. 0 is the present.
        takes_absorber: Whether it is defined for orbitals that lose their norm.

    Examples:
        >>> import rdmcore
        >>> isinstance(rdmcore.functionals.HartreeFock(), rdmcore.functionals.Functional)
        True
    """

    lags: tuple[float, ...] = (0.0,)
    takes_absorber = False

    def require(self, hamiltonian: Hamiltonian) -> None:
        """Raise `NotApplicableError` unless the functional suits this Hamiltonian.

        Examples:
            >>> import rdmcore
            >>> rdmcore.functionals.HartreeFock().require(rdmcore.models.hubbard(4, u=1.0))
        """
        alpha, beta = hamiltonian.integrals.reference.sum(axis=1).tolist()
        if alpha != beta:
            raise NotApplicableError(
                f"{self!r} needs a closed shell, got {alpha} alpha and {beta} beta electrons"
            )

    def _under(self, hamiltonian: Hamiltonian, drive: Drive) -> Self:
        """Return it as it runs under this drive, or raise `NotApplicableError`."""
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Interaction(ABC):
    """The operator V that a functional adds to h, for one Hamiltonian and one run.

    Its methods take the present `orbitals` `(K, r)` and their `occupations` `(r,)`.

    Attributes:
        tolerance: To what a step is iterated. It must lie above the noise of V times dt.
    """

    tolerance = STEP_TOLERANCE

    @abstractmethod
    def operator(self, orbitals: Array, occupations: RealArray, past: Past) -> Array:
        """Return V, `(K, K)`."""

    @abstractmethod
    def applied(self, orbitals: Array, occupations: RealArray, past: Past) -> Array:
        """Return V times the orbitals."""

    def energy(self, orbitals: Array, occupations: RealArray) -> float:
        """Return the energy whose derivative by Q is V, or NaN if none is known."""
        return np.nan

    def ground_orbitals(self) -> Array | None:
        """Return the filled orbitals of the ground state, or None to have them searched for."""
        return None


class OrbitalFunctional(Functional, ABC):
    """i dφ/dt = (h(t) + V) φ for each natural orbital φ of Q, so the occupations stay fixed."""

    @abstractmethod
    def interaction(self, hamiltonian: Hamiltonian) -> Interaction:
        """Return V. What it remembers from call to call belongs to one run."""


class RateFunctional(Functional, ABC):
    """dQ/dt = −i[h(t), Q] + rate(past).

    Attributes:
        has_mean_field: Whether `rate` includes −i[J − X/2, Q]. If not, the run adds that.
    """

    has_mean_field = True

    @abstractmethod
    def rate(self, past: Past) -> Array:
        """Return the term of dQ/dt, `(K, K)`. It is Hermitian and has no trace."""

    def ground_state(self, hamiltonian: Hamiltonian) -> Array | None:
        """Return its own Q `(K, K)` at rest, or None to have a determinant searched for."""
        return None
