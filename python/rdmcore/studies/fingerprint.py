"""Telling whether two sets of inputs are the same problem.

A hash would not do: PySCF can return the same molecule with other rounding errors, signs and
mixtures of degenerate states. So arrays become a few numbers that are compared to a tolerance.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.runs.results import Trajectory
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

# They change how a result is computed, and not what it is.
_IRRELEVANT = ("threads", "progress")
# Arrays in the basis of the states or orbitals, from so many dimensions on, give signs a meaning.
_PHASED = {"initial": 1, "states": 2, "history": 1, "observables": 1, "prior": 2}


class Fingerprint(NamedTuple):
    text: str
    numbers: RealArray

    def matches(self, other: "Fingerprint") -> bool:
        return (
            self.text == other.text
            and self.numbers.shape == other.numbers.shape
            and np.allclose(self.numbers, other.numbers, rtol=1e-9, atol=1e-11, equal_nan=True)
        )


def _projections(values: Array) -> list[float]:
    """Return the norm, and the products with two sequences that resemble no data."""
    flat = np.ravel(values)
    weights = np.cos(np.outer((0.7390851332, 2.2360679775), np.arange(1, len(flat) + 1) ** 1.5))
    return [float(np.linalg.norm(flat)), *(weights @ flat.real), *(weights @ flat.imag)]


def _system_numbers(system: System, *, with_phases: bool) -> list[float]:
    if with_phases:
        return [
            x for a in (system.energies, system.dipole, system.b_tensor) for x in _projections(a)
        ]
    weights = _weights(system)
    reduced = weights @ np.linalg.norm(system.b_tensor, axis=(2, 3)) ** 2 @ weights
    return [*_projections(system.energies), *_operator_numbers(system, system.dipole), reduced]


def _weights(system: System) -> RealArray:
    weights: RealArray = 1 / (1 + system.energies - system.energies.min())
    return weights


def _operator_numbers(system: System, matrices: Array) -> list[float]:
    """Return numbers of matrices `(m, n, n)` that no phase or mixing of equal states changes."""
    weights = _weights(system)
    strengths = np.einsum("k,akl,l,blk->ab", weights, matrices, weights**2, matrices).real
    return [*strengths.ravel(), *np.einsum("k,akk->a", weights, matrices).real]


def _hamiltonian_numbers(hamiltonian: Hamiltonian, *, with_phases: bool) -> list[float]:
    sizes = [hamiltonian.n_electrons, np.log(hamiltonian.n_determinants), hamiltonian.constant]
    matrices = [hamiltonian.one_body, *hamiltonian.dipole_integrals()]
    if hamiltonian.repulsion is not None:
        values, vectors = np.linalg.eigh(hamiltonian.one_body)
        density = vectors / (1 + values - values[0]) @ vectors.conj().T
        matrices += hamiltonian.repulsion.coulomb_exchange(density)
    if hamiltonian.points is not None:  # Sites have no signs, and the kinetic term is large.
        parts: Any = (hamiltonian.kinetic, hamiltonian.external, hamiltonian.interaction)
        return sizes + [x for part in (*parts, hamiltonian.points) for x in _projections(part)]
    if with_phases:
        return sizes + [x for matrix in matrices for x in _projections(matrix)]
    return [*sizes, *np.einsum("apq,bqp->ab", matrices, matrices).real.ravel()]


def _numbers(value: Any, with_phases: bool) -> list[float]:
    if isinstance(value, System):
        return [value.n_orbitals, *_system_numbers(value, with_phases=with_phases)]
    if isinstance(value, Hamiltonian):
        return _hamiltonian_numbers(value, with_phases=with_phases)
    if isinstance(value, Drive):
        arrays = [value.starts, value.samples, value.kicks]
        arrays += [] if value.operators is None else [value.operators]
        return [x for array in arrays for x in _projections(array)]
    values = np.asarray(checks.to_host(value.rdm[-1] if isinstance(value, Trajectory) else value))
    return _projections(values.astype(np.complex128)) if values.dtype.kind in "biufc" else []


def _coupling_numbers(system: System, operators: Array) -> list[float]:
    """What a `Potential` does depends on the signs of the orbitals, and not on those of states."""
    try:
        couplings = system.couplings(np.eye(3 + len(operators))[3:], operators)
    except ValueError:  # The run will say what is wrong with them.
        return []
    return _operator_numbers(system, np.concatenate([system.dipole, couplings]))


class Fingerprinter:
    """Takes fingerprints, and examines an object that several of them share only once."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, int], int] = {}
        self._kept: list[Any] = []  # An object that was freed could pass on its id.
        self._entries: list[Any] = []
        self._numbers: list[float] = []

    def add(self, arguments: Mapping[str, Any]) -> None:
        """Take in the arguments of one run, with the field as a `Drive`."""
        system, operators = (
            arguments.get("system"),
            getattr(arguments.get("field"), "operators", None),
        )
        with_phases = (operators is not None and isinstance(system, Hamiltonian)) or any(
            np.ndim(checks.to_host(arguments.get(name))) >= dimensions
            for name, dimensions in _PHASED.items()
        )
        relevant = sorted(name for name in arguments if name not in _IRRELEVANT)
        self._entries.append({name: self._entry(arguments[name], with_phases) for name in relevant})
        if operators is not None and isinstance(system, System):
            self._place((id(system), id(operators)), lambda: _coupling_numbers(system, operators))

    def _place(self, key: tuple[int, int], numbers: Callable[[], list[float]]) -> int:
        if key not in self._seen:
            self._seen[key] = len(self._numbers)
            self._numbers += numbers()
        return self._seen[key]

    def _entry(self, value: Any, with_phases: bool) -> Any:
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            value = value.item()
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, int | float):
            return hex(value) if isinstance(value, int) and abs(value) >= 2**64 else float(value)
        if isinstance(value, list | tuple) and value and isinstance(value[0], str):
            return repr(list(value))
        self._kept.append(value)
        return [self._place((id(value), with_phases), lambda: _numbers(value, with_phases))]

    def fingerprint(self) -> Fingerprint:
        """Return the fingerprint of all that was added, in order."""
        text = hashlib.sha256(json.dumps(self._entries).encode()).hexdigest()
        return Fingerprint(text, np.array(self._numbers, dtype=np.float64))
