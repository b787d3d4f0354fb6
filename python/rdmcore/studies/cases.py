"""The problems on which `score` compares functionals, and the measure of their error."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.analysis.observables import density
from rdmcore.base import checks
from rdmcore.base.linalg import read_only
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.potential import Potential
from rdmcore.fields.pulses import Sin2Pulse, SinePulse
from rdmcore.fields.sampling import FieldLike, checked_every, checked_grid
from rdmcore.fields.values import terms_at
from rdmcore.models.grids import grid_1d
from rdmcore.models.lattices import hubbard
from rdmcore.readers.xyz import parse_atoms
from rdmcore.runs.results import Trajectory
from rdmcore.systems.from_geometry import hamiltonian_of_geometry
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.subspace import unit_vector
from rdmcore.systems.system import require_problem

# A case's dt is divided by each of these in turn. Halving would not do: a run halves a step that it
# cannot solve, so two runs could take the same steps, and agree however wrong they are.
_DIVISORS = (1, 3, 9)


class TimeGrid(NamedTuple):
    """The arguments of a run that set its steps."""

    dt: float
    steps: int
    every: int

    def divided(self, factor: int) -> "TimeGrid":
        """Return the grid with so many times as many steps, which keeps the same times."""
        return TimeGrid(self.dt / factor, self.steps * factor, self.every * factor)


def checked_name(what: str, name: object) -> str:
    """Return `name` if it can stand in a table."""
    if not isinstance(name, str):
        raise TypeError(f"the name of a {what} must be text, got {name!r:.70}")
    if not name.strip() or not name.isprintable():
        raise ValueError(f"the name of a {what} must be one line of text, got {name!r:.70}")
    return name


@dataclass(frozen=True, eq=False)
class Case:
    """A system and a field on which `score` compares functionals with the exact dynamics.

    Args:
        name: The heading of its column.
        hamiltonian: A `Hamiltonian` in full CI, small enough for `tdci`.
        field: A pulse object, a `Potential`, a function of time, or None.
        dt, steps: The first time step that is tried, in a.u., and the number of such steps.
            `score` also runs with a third of it and, if they disagree, with a ninth.
        every: The error is measured after every so many steps of `dt`.
        initial: An eigenstate's index or a CI vector. Each functional then starts from its Q. By
            default, the exact dynamics and each functional start in their own ground states.
        observable: What the figure shows: a Hermitian one-electron operator `(K, K)`, or its
            diagonal `(K,)`. By default, the dipole along the axis on which it changes most.
        label: The name of that observable.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=4.0)
        >>> rdmcore.Case("kicked dimer", dimer, rdmcore.Kick(0.1), dt=0.2, steps=50)
        Case('kicked dimer', 4 determinants, 2 orbitals, 2 electrons, to t = 10)
    """

    name: str
    hamiltonian: Hamiltonian
    field: FieldLike
    _: KW_ONLY
    dt: float
    steps: int
    every: int = 1
    initial: ArrayLike | None = None
    observable: ArrayLike | None = None
    label: str = "observable"

    def __post_init__(self) -> None:
        checked_name("case", self.name)
        checked_name("case's observable", self.label)
        require_problem(self.hamiltonian)
        if self.hamiltonian.as_system is not None:
            raise TypeError("a case needs a Hamiltonian, got a System; give system.hamiltonian")
        if not isinstance(self.hamiltonian.ci, str) or self.hamiltonian.ci != "fci":
            raise ValueError('only full CI is exact; build the Hamiltonian with ci="fci"')
        terms_at(self.field, 0.0)  # It refuses an array, which has no values for a smaller dt.
        dt, steps = checked_grid(self.dt, self.steps)
        every = checked_every(self.every)
        if steps == 0 or steps % every:
            raise ValueError(f"steps must be a positive multiple of every = {every}, got {steps}")
        checked = {
            "dt": dt,
            "steps": steps,
            "every": every,
            "initial": self._checked_initial(),
            "observable": self._checked_observable(),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_initial(self) -> ArrayLike | None:
        if self.initial is None:
            return None
        if np.ndim(self.initial) == 0:
            return checks.integer("initial", self.initial, minimum=0)
        return read_only(unit_vector(self.hamiltonian.flat_vector("initial", self.initial)).copy())

    def _checked_observable(self) -> Array | None:
        if self.observable is None:
            return None
        given = checks.array("observable", self.observable)
        size = self.hamiltonian.n_orbitals
        if given.shape not in ((size,), (size, size)):
            raise ValueError(
                f"observable must have shape ({size}, {size}) or ({size},), got {given.shape}"
            )
        matrix = np.diag(given) if given.ndim == 1 else given
        if self.hamiltonian.has_sites and np.count_nonzero(matrix - np.diag(matrix.diagonal())):
            raise ValueError(
                "on sites only the density is compared, so observable must be diagonal"
            )
        return read_only(
            checks.hermitian("observable", matrix, INPUT_ROUNDING * np.abs(matrix).max())
        )

    @staticmethod
    def standard(name: str) -> "Case":
        """Return `"dimer"`, `"chain"`, `"helium"`, `"scattering"` or `"HeH+"`.

        `dataclasses.replace` makes a variant of it.

        Examples:
            >>> import rdmcore
            >>> chain = rdmcore.Case.standard("chain")
            >>> print(chain.hamiltonian.n_orbitals, chain.field.omega)
            4 1.6
        """
        return STANDARD[checks.choice("a standard case", name, STANDARD)]()

    def __repr__(self) -> str:
        end = self.dt * self.steps
        return f"Case({self.name!r}, {self.hamiltonian.size_text()}, to t = {end:g})"


def time_grids(case: Case) -> list[TimeGrid]:
    """Return the case's own grid and the finer ones."""
    first = TimeGrid(case.dt, case.steps, case.every)
    return [first.divided(divisor) for divisor in _DIVISORS]


def compared(run: Trajectory) -> Array:
    """Return what a functional must get right: the density `(times, sites)`, or a molecule's Q.

    The Q of a Kohn-Sham system is not meant to be the true one.
    """
    return density(run) if run.system.has_sites else run.rdm


def misplaced(first: Array, second: Array) -> RealArray:
    """Return the electrons that must move to turn one `compared` into another, at each time.

    That is half the sum of |δn| over the sites, or over the eigenvalues of δQ.
    """
    difference = first - second
    changes = difference if difference.ndim == 2 else np.linalg.eigvalsh(difference)
    return np.asarray(np.abs(changes).sum(axis=1) / 2)


@cache
def _dimer() -> Case:
    """Charge transfer at the singlet gap, which adiabatic functionals leave incomplete."""
    dimer = hubbard(2, u=1.0, hopping=0.05, potential=[-0.75, 0.75])
    drive = Potential([0.5, -0.5], SinePulse(0.18, 0.517678417133, cycles=17))
    label = "n₀ − n₁"
    return Case("dimer", dimer, drive, dt=0.5, steps=400, observable=[1, -1], label=label)


@cache
def _chain() -> Case:
    return Case("chain", hubbard(4, u=2.0), Sin2Pulse(0.2, 1.6, cycles=4), dt=0.2, steps=300)


@cache
def _helium() -> Case:
    """One-dimensional helium, driven at its first singlet."""
    x = np.linspace(-24, 24, 121)
    atom = grid_1d(x, -2 / np.sqrt(1 + x**2))
    return Case("helium", atom, SinePulse(0.01, 0.5336, cycles=9), dt=0.25, steps=384, every=2)


@cache
def _scattering() -> Case:
    """An electron comes from the right, and meets a hydrogen atom at x = −10."""
    x = np.linspace(-40, 40, 201)
    atom = grid_1d(x, -1 / np.sqrt(1 + (x + 10) ** 2))
    bound = np.linalg.eigh(atom.one_body)[1][:, 0]
    packet = np.exp(-0.1 * (x - 10) ** 2 - 1.5j * (x - 10))
    singlet = np.outer(bound, packet) + np.outer(packet, bound)
    return Case(
        "scattering",
        atom,
        None,
        dt=0.2,
        steps=80,
        initial=singlet / np.linalg.norm(singlet),
        observable=1.0 * (x > -5),
        label="electrons at x > −5",
    )


@cache
def _heh() -> Case:
    atoms = parse_atoms("H 0 0 -0.386; He 0 0 0.386")
    ion = hamiltonian_of_geometry(atoms, basis="6-31g", charge=1)
    return Case("HeH+", ion, Sin2Pulse(0.1, 0.92, cycles=4), dt=0.2, steps=300)


STANDARD: dict[str, Callable[[], Case]] = {
    "dimer": _dimer,
    "chain": _chain,
    "helium": _helium,
    "scattering": _scattering,
    "HeH+": _heh,
}


def chosen_cases(cases: Iterable[str | Case] | str | Case | None) -> list[Case]:
    """Return the cases that the argument of `score` names."""
    if cases is None:
        cases = list(STANDARD)
    if isinstance(cases, str | Case):
        cases = [cases]
    if not isinstance(cases, Iterable) or isinstance(cases, dict):
        raise TypeError(f"cases must be a list of names and of Case objects, got {cases!r:.70}")
    chosen = [case if isinstance(case, Case) else Case.standard(case) for case in cases]
    require_distinct("case", [case.name for case in chosen])
    return chosen


def require_distinct(what: str, names: list[str]) -> None:
    """Refuse a table with no rows or columns, or with two of one name."""
    if not names:
        raise ValueError(f"score needs at least one {what}")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"each {what} needs a name of its own, got {name!r} twice")
