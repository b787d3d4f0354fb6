"""Telling whether two sets of inputs are the same problem.

A hash would not do: PySCF can return the same molecule with other rounding errors, signs and
mixtures of degenerate states. So arrays become a few numbers that are compared to a tolerance.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.systems.system import System

# They change how a result is computed, and not what it is.
_IRRELEVANT = ("threads", "progress")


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
    weights = 1 / (1 + system.energies - system.energies.min())
    strengths = np.einsum("k,akl,l,blk->ab", weights, system.dipole, weights**2, system.dipole).real
    permanent = np.einsum("k,akk->a", weights, system.dipole).real
    reduced = weights @ np.linalg.norm(system.b_tensor, axis=(2, 3)) ** 2 @ weights
    return [*_projections(system.energies), *strengths.ravel(), *permanent, reduced]


class Fingerprinter:
    """Takes fingerprints, and examines an object that several of them share only once."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, bool], int] = {}
        self._kept: list[Any] = []  # An object that was freed could pass on its id.
        self._entries: list[Any] = []
        self._numbers: list[float] = []

    def add(self, arguments: Mapping[str, Any]) -> None:
        """Take in the arguments of one run, with the field as a `Drive`."""
        # Arrays in the basis of the states or orbitals give their signs a meaning.
        with_phases = any(
            np.ndim(checks.to_host(arguments.get(name))) >= dimensions
            for name, dimensions in (
                ("initial", 1),
                ("states", 2),
                ("history", 1),
                ("observables", 1),
            )
        )
        relevant = sorted(name for name in arguments if name not in _IRRELEVANT)
        self._entries.append({name: self._entry(arguments[name], with_phases) for name in relevant})

    def _entry(self, value: Any, with_phases: bool) -> Any:
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            value = value.item()
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, int | float):
            return float(value)
        key = id(value), with_phases
        if key not in self._seen:
            self._kept.append(value)
            self._seen[key] = len(self._numbers)
            if isinstance(value, System):
                self._numbers += [
                    value.n_orbitals,
                    *_system_numbers(value, with_phases=with_phases),
                ]
            elif isinstance(value, Drive):
                for values in (value.starts, value.samples, value.kicks):
                    self._numbers += _projections(values)
            elif (values := np.asarray(checks.to_host(value))).dtype.kind in "biufc":
                self._numbers += _projections(values.astype(np.complex128))
        return [self._seen[key]]

    def fingerprint(self) -> Fingerprint:
        """Return the fingerprint of all that was added, in order."""
        text = hashlib.sha256(json.dumps(self._entries).encode()).hexdigest()
        return Fingerprint(text, np.array(self._numbers, dtype=np.float64))
