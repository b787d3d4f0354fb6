"""What a run of the full dynamics keeps at each time."""

import math
import reprlib
from collections.abc import Callable, Collection, Iterable
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray, Shape
from rdmcore.dynamics.instant_field import terms_at
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

KEEPABLE = ("rdm", "dipole", "density", "populations", "survival")
DEFAULT_KEEP = ("rdm",)
# All real arrays that a run may hold beside Q. It adds the last two itself, where it needs them.
OBSERVED = (*KEEPABLE[1:], "acceleration", "edge")

Rows: TypeAlias = dict[str, Array]  # Arrays by their names, with equally many times.
Columns: TypeAlias = dict[str, tuple[Shape, type]]  # The shape and the type of each in a result.

_BLOCK_ROWS = 4096  # The field is read for so many rows at once, since each call has a fixed cost.


def count_of(rows: Rows) -> int:
    """Return the number of times in some rows."""
    return len(next(iter(rows.values())))


def bytes_of(columns: Columns) -> float:
    """Return the size of a result's arrays."""
    sizes = (np.dtype(dtype).itemsize * math.prod(shape) for shape, dtype in columns.values())
    return float(sum(sizes))


def checked_keep(keep: str | Iterable[str]) -> tuple[str, ...]:
    """Return the names in `keep`, in the order of `KEEPABLE`. A run without Q keeps its norm."""
    if not isinstance(keep, Iterable):
        raise TypeError(f'keep must be a list such as ["dipole"], got {reprlib.repr(keep)}')
    given = [keep] if isinstance(keep, str) else keep
    names = {checks.choice("each of keep", name, KEEPABLE) for name in given}
    if "rdm" not in names:
        names.add("survival")
    return tuple(name for name in KEEPABLE if name in names)


def real_shapes(
    problem: System | Hamiltonian, keep: Collection[str], is_absorbed: bool
) -> dict[str, Shape]:
    """Return the shape at one time of each of `OBSERVED` that a run holds."""
    shapes: dict[str, Shape] = {}
    if "dipole" in keep:
        shapes["dipole"] = (3,)
    if "density" in keep:
        problem.require_sites('keep=["density"]', 'keep "dipole", or "rdm" for ao_density')
        shapes["density"] = (problem.n_sites,)
    if "populations" in keep:
        shapes["populations"] = (require_states(problem).n_states,)
    if "survival" in keep:
        shapes["survival"] = ()
    if is_absorbed and ("rdm" in keep or "dipole" in keep):
        shapes["acceleration"] = (3,)
    if "rdm" not in keep and problem.orbitals.spacing is not None:
        shapes["edge"] = ()
    return shapes


def require_states(problem: System | Hamiltonian) -> System:
    """Return a problem whose stationary states are known."""
    if problem.as_system is None:
        raise ValueError(
            "populations are those of a System's stationary states, and a Hamiltonian has none "
            "yet; run the System that its solve() gives, with system.state(vector) for a CI vector "
            "as initial. In a job, leave out matrix_free"
        )
    return problem


def acceleration(
    hamiltonian: Callable[[Array], Array], dipole: Callable[[Array], Array], states: Array
) -> RealArray:
    """Return −⟨[H, [H, μ]]⟩ of states along their last axis, from the products with H and μ.

    That is d²⟨μ⟩/dt² from the forces alone, without the charge that an absorber removes.
    """
    moved = hamiltonian(states)
    commutator = dipole(moved) - hamiltonian(dipole(states))
    return np.asarray(2 * np.einsum("...k,...k->...", moved.conj(), commutator).real)


def field_reader(drive: Drive, every: int) -> Callable[[int], RealArray]:
    """Return a function from a result's row to the strength of each term at that time."""

    @lru_cache(1)
    def block(number: int) -> RealArray:
        last = min((number + 1) * _BLOCK_ROWS, drive.steps // every + 1)
        return terms_at(drive, every * np.arange(number * _BLOCK_ROWS, last))

    return lambda row: block(row // _BLOCK_ROWS)[row % _BLOCK_ROWS]
