"""Telling whether two sets of inputs are the same problem.

A hash would not do: PySCF can return the same molecule with other rounding errors, signs and
mixtures of degenerate states. So arrays become a few numbers that are compared to a tolerance.
Stored files hold these numbers, so their definitions and their order must not change.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.runs.results import Trajectory
from rdmcore.storage import hdf5
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, require_system

if TYPE_CHECKING:
    import h5py

# These options change how a result is computed, and not what it is.
_IRRELEVANT = ("threads", "progress")
# With at least this many dimensions, an input is an array over states or orbitals. Their signs
# are then part of the problem.
_BASIS_DEPENDENT = {"initial": 1, "states": 2, "history": 1, "observables": 1, "prior": 2}
# A molecule that is built again agrees to within these, and one changed by 1e-6 does not.
_RELATIVE_AGREEMENT = 1e-9
_ABSOLUTE_AGREEMENT = 1e-11
# Orbitals depend on how far Hartree-Fock has converged, so their numbers need agree only to this.
_ORBITAL_AGREEMENT = 1e-4
# Arbitrary frequencies, of two sequences that resemble no data.
_PROBE_FREQUENCIES = (0.7390851332, 2.2360679775)


class Fingerprint(NamedTuple):
    """A hash of the plain settings, and a few numbers for each array."""

    text: str
    numbers: RealArray

    def matches(self, other: "Fingerprint") -> bool:
        """Tell whether both describe one problem."""
        if self.text != other.text or self.numbers.shape != other.numbers.shape:
            return False
        return np.allclose(
            self.numbers, other.numbers, _RELATIVE_AGREEMENT, _ABSOLUTE_AGREEMENT, equal_nan=True
        )


def stored_fingerprint(file: "h5py.File", kind: str, axes: list[str]) -> Fingerprint:
    """Return a study's fingerprint or, for another kind or other axes, one that matches nothing."""
    if hdf5.kind_of(file) != kind or hdf5.read_array(file["axes"]).tolist() != axes:
        return Fingerprint("", np.zeros(0))
    return Fingerprint(**hdf5.read_tree(file["fingerprint"]))


def _projections(*arrays: Array) -> list[float]:
    """Return the norm of each array, and its products with the two probing sequences."""
    numbers = []
    for flat in map(np.ravel, arrays):
        probes = np.cos(np.outer(_PROBE_FREQUENCIES, np.arange(1, len(flat) + 1) ** 1.5))
        numbers += [float(np.linalg.norm(flat)), *(probes @ flat.real), *(probes @ flat.imag)]
    return numbers


def _system_numbers(system: System, with_phases: bool) -> list[float]:
    first = [system.n_orbitals, *_projections(system.energies)]
    if with_phases:
        return first + _projections(system.dipole, system.b_tensor)
    weights = _weights(system)
    b_size = weights @ np.linalg.norm(system.b_tensor, axis=(2, 3)) ** 2 @ weights
    return [*first, *_operator_numbers(system, system.dipole), b_size]


def _weights(system: System) -> RealArray:
    weights: RealArray = 1 / (1 + system.energies - system.energies.min())
    return weights


def _operator_numbers(system: System, matrices: Array) -> list[float]:
    """Return numbers of matrices `(m, n, n)` that no phase or mixing of equal states changes."""
    weights = _weights(system)
    strengths = np.einsum("k,akl,l,blk->ab", weights, matrices, weights**2, matrices).real
    return [*strengths.ravel(), *np.einsum("k,akk->a", weights, matrices).real]


def _hamiltonian_numbers(hamiltonian: Hamiltonian, with_phases: bool) -> list[float]:
    sizes = [hamiltonian.n_electrons, np.log(hamiltonian.n_determinants), hamiltonian.constant]
    matrices = [hamiltonian.one_body, *hamiltonian.dipole_integrals()]
    if hamiltonian.repulsion is not None:
        values, vectors = np.linalg.eigh(hamiltonian.one_body)
        density = vectors / (1 + values - values[0]) @ vectors.conj().T
        matrices += hamiltonian.repulsion.coulomb_exchange(density)
    if hamiltonian.points is not None:  # Sites have no signs, and the kinetic term is large.
        parts: Any = (hamiltonian.kinetic, hamiltonian.external, hamiltonian.interaction)
        return sizes + _projections(*parts, hamiltonian.points)
    if with_phases:
        return sizes + _projections(*matrices)
    return [*sizes, *np.einsum("apq,bqp->ab", matrices, matrices).real.ravel()]


def _numbers(value: object, with_phases: bool) -> list[float]:
    if isinstance(value, System):
        return _system_numbers(value, with_phases)
    if isinstance(value, Hamiltonian):
        return _hamiltonian_numbers(value, with_phases)
    if isinstance(value, Drive):
        optional = [array for array in (value.operators, value.absorber) if array is not None]
        return _projections(value.starts, value.samples, value.kicks, *optional)
    values = np.asarray(checks.to_host(value.rdm[-1] if isinstance(value, Trajectory) else value))
    return _projections(values.astype(np.complex128)) if values.dtype.kind in "biufc" else []


def _coupling_numbers(system: System, operators: Array) -> list[float]:
    """What a `Potential` does depends on the signs of the orbitals, and not on those of states."""
    try:
        couplings = system.couplings(np.eye(3 + len(operators))[3:], operators)
    except ValueError:  # The run will say what is wrong with them.
        return []
    return _operator_numbers(system, np.concatenate([system.dipole, couplings]))


def fingerprint_of(runs: Iterable[Mapping[str, Any]]) -> Fingerprint:
    """Return the fingerprint of the inputs of some runs, by name, with each field as a `Drive`."""
    numbers: list[float] = []
    # The objects are kept beside their offset, since one that was freed could pass on its id.
    offsets: dict[tuple[int, ...], tuple[int, object]] = {}

    def offset(examine: Callable[..., list[float]], *objects: object) -> int:
        """Return where the objects' numbers begin. What several runs share is examined once."""
        key = tuple(map(id, objects))
        if key not in offsets:
            offsets[key] = len(numbers), objects
            numbers.extend(examine(*objects))
        return offsets[key][0]

    def entry(value: object, with_phases: bool) -> object:
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            value = value.item()
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, int | float):
            return hex(value) if isinstance(value, int) and abs(value) >= 2**64 else float(value)
        if isinstance(value, list | tuple) and value and isinstance(value[0], str):
            return repr(list(value))
        return [offset(_numbers, value, with_phases)]

    entries = []
    for inputs in runs:
        system = inputs["system"].as_system
        operators = getattr(inputs.get("field"), "operators", None)
        with_phases = (operators is not None and system is None) or any(
            np.ndim(checks.to_host(inputs.get(name))) >= dimensions
            for name, dimensions in _BASIS_DEPENDENT.items()
        )
        relevant = sorted(name for name in inputs if name not in _IRRELEVANT)
        entries.append({name: entry(inputs[name], with_phases) for name in relevant})
        if operators is not None and system is not None:
            offset(_coupling_numbers, system, operators)
    text = hashlib.sha256(json.dumps(entries).encode()).hexdigest()
    return Fingerprint(text, np.array(numbers, dtype=np.float64))


def _basis_numbers(problem: System | Hamiltonian) -> list[float]:
    """Return numbers of the orbitals and determinants, blind to signs and degenerate mixtures."""
    hamiltonian = problem.hamiltonian
    # A reduction can favour one direction, and its populations then depend on the mixture.
    if hamiltonian is None or (problem.as_system is not None and problem.reduction is None):
        system = require_system(problem)
        weights = _weights(system)
        return _projections(np.einsum("k,kkbb->b", weights / weights.sum(), system.b_tensor))
    listed = [] if isinstance(hamiltonian.ci, str) else [hamiltonian.ci.astype(float)]
    twice_spin = hamiltonian.integrals.twice_spin
    spin = -1 if twice_spin is None else twice_spin
    return [spin, *_projections(np.diag(hamiltonian.one_body), *listed)]


def with_bases(fingerprint: Fingerprint, problems: Iterable[System | Hamiltonian]) -> Fingerprint:
    """Return a fingerprint that also changes if orbitals are rotated, or determinants exchanged.

    That of `fingerprint_of` forgives any rotation, and a file of Q does not.
    """
    distinct = {id(problem): problem for problem in problems}.values()
    numbers = np.concatenate([_basis_numbers(problem) for problem in distinct])
    scaled = numbers * (_ABSOLUTE_AGREEMENT / _ORBITAL_AGREEMENT)
    return fingerprint._replace(numbers=np.concatenate([fingerprint.numbers, scaled]))
