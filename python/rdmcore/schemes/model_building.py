"""Building a `StateSpaceModel`, without the states and the observables that do not matter."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base.linalg import triangular_factor
from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import NO_COUPLING
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.b_tensor import operator_matrices
from rdmcore.dynamics.evolution import Evolution
from rdmcore.fields.drive import Drive
from rdmcore.schemes.model import LARGEST_LEAK, StateSpaceModel
from rdmcore.systems import subspace
from rdmcore.systems.observable_sets import checked_observables
from rdmcore.systems.system import System, initial_or_ground
from rdmcore.window.coordinates import Coordinates, split_range

_CHUNK_ENTRIES = 2**21
# A user's observables count as linearly dependent below this share of their largest entry.
_DEPENDENT = 1e-10


def build_model(
    system: System,
    drive: Drive,
    *,
    initial: ArrayLike | None,
    states: ArrayLike | None,
    observables: ArrayLike | str | None,
    has_history: bool,
    raw: bool = False,
) -> StateSpaceModel:
    """Validate the choice of states and observables, and find the entries of P that stay zero.

    With `raw`, neither the trace of P nor the states that the field reaches are taken as known.
    """
    if has_history and initial is not None:
        raise ValueError("give history or initial, not both: a history needs no initial state")
    start = initial_or_ground(system, initial)
    mixture = None if has_history else subspace.initial_mixture(start, system.n_states)
    couplings = system.couplings(drive.directions, drive.operators)
    energies, basis, leak = _kept_states(system, couplings, drive, raw, mixture, states)
    couplings = basis.conj().T @ couplings @ basis
    if mixture is not None:
        mixture = mixture._replace(vectors=basis.conj().T @ mixture.vectors)

    size = basis.shape[1]
    orbitals = system.n_orbitals
    require_memory(
        48.0 * (size * orbitals) ** 2 + 48.0 * orbitals**4,
        f"the observables of {size:,} states and {orbitals} orbitals",
        "keep fewer states with System.select or states=",
    )
    b = system.b_tensor_in(basis)
    mean = np.einsum("kkbc->bc", b).astype(np.complex128) * (0 if raw else 1 / size)
    chosen = None if observables is None else checked_observables(observables, system)
    directions, observed, idle = _varying_directions(b, mean, chosen)
    operators = np.zeros((0, size, size), dtype=np.complex128)
    if len(directions):
        operators = operator_matrices(b, directions).astype(np.complex128, copy=False)
    means = np.einsum("mbc,cb->m", directions, mean).real
    operators[:, np.arange(size), np.arange(size)] -= means[:, None]

    seen = np.zeros((size, size), dtype=bool)
    for operator in operators:
        seen |= np.abs(operator) > NO_COUPLING
    sectors = subspace.components(subspace.links(couplings, NO_COUPLING) | seen)
    together = sectors[:, None] == sectors
    operators *= together
    evolution = Evolution(energies, couplings * together, drive)
    varying = (mean, directions, operators, observed, idle)
    return StateSpaceModel(system, basis, b, evolution, sectors, *varying, leak, mixture, chosen)


def _varying_directions(
    b: Array, mean: ComplexArray, chosen: Array | None
) -> tuple[ComplexArray, int, ComplexArray]:
    """Return the directions along which Q varies, how many a window holds, and its idle ones."""
    space = Coordinates.complete(len(mean))
    every = np.arange(space.size)
    if chosen is None:
        # With a real B, Re Q and Im Q have real and imaginary operators, which are kept unmixed.
        imaginary = every[1 : 2 * len(space.pairs) : 2]
        groups = [every] if np.iscomplexobj(b) else [np.delete(every, imaginary), imaginary]
        parts = [
            [_padded(rows, group, space.size) for rows in split_range(triangle.T, NO_COUPLING)]
            for group, triangle in zip(groups, _triangles(b, mean, space, groups), strict=True)
        ]
        seen, idle = map(np.vstack, zip(*parts, strict=True))
        return space.matrices(seen), len(seen), space.matrices(idle)

    block = _triangles(b, mean, space, [every])[0].T
    wanted = space.of(chosen)
    held, hidden = split_range(wanted.T, _DEPENDENT * np.abs(wanted).max())
    seen, idle = (rows @ held for rows in split_range(held @ block, NO_COUPLING))
    directions = np.vstack([seen, split_range(hidden @ block, NO_COUPLING)[0] @ hidden])
    if len(seen) == 0 and len(directions) > 0:
        raise ValueError("observables must vary with the state, got only constants of this system")
    return space.matrices(directions), len(seen), space.matrices(idle)


def _padded(rows: RealArray, columns: IntArray, width: int) -> RealArray:
    full = np.zeros((len(rows), width))
    full[:, columns] = rows
    return full


def _triangles(
    b: Array, mean: ComplexArray, space: Coordinates, groups: list[IntArray]
) -> list[RealArray]:
    """For each group of Q's coordinates, return R with RᵀR the Gram matrix of their operators."""
    kets, bras = np.triu_indices(len(b))
    triangles: list[RealArray] = [np.zeros((0, len(group))) for group in groups]
    chunk = max(_CHUNK_ENTRIES // space.size, space.size // 2)
    for first in range(0, len(kets), chunk):
        ket, bra = kets[first : first + chunk], bras[first : first + chunk]
        entries = b[ket, bra].astype(np.complex128)
        entries[ket == bra] = (entries[ket == bra] - mean) / np.sqrt(2)
        mirrored = entries.conj().swapaxes(1, 2)
        rows = np.vstack([space.of(entries + mirrored), space.of(1j * (entries - mirrored))])
        for index, group in enumerate(groups):
            part = rows[:, group] / np.sqrt(2)
            stacked = np.vstack([triangles[index], part[part.any(axis=1)]])
            triangles[index] = triangular_factor(stacked) if stacked.size else stacked
    return triangles


def _kept_states(
    system: System,
    couplings: Array,
    drive: Drive,
    everything: bool,
    mixture: subspace.Mixture | None,
    states: ArrayLike | None,
) -> tuple[RealArray, Array, float]:
    """Return the energies and basis of the states kept, and a bound on what leaks out of them."""
    if states is not None:
        basis = subspace.given_basis("states", states, system.n_states)
    elif mixture is None or everything:
        return system.energies, np.eye(system.n_states), 0.0
    else:
        basis = subspace.reachable_basis(system.energies, couplings, mixture.vectors)

    free = subspace.leakage((system.energies - system.energies.min())[:, None] * basis, basis)
    driven = subspace.leakage(couplings @ basis, basis)
    outside = 0.0 if mixture is None else subspace.leakage(mixture.vectors, basis)
    if states is not None:
        field = "the dipole along the field" if drive.operators is None else "the field"
        largest = np.abs(couplings).max(initial=0.0)
        for leak, scale, name in ((free, np.ptp(system.energies), "H0"), (driven, largest, field)):
            if leak > LARGEST_LEAK * max(scale, 1.0):
                raise ValueError(
                    f"states must be closed under {name}, got a coupling of {leak:.3g} to other "
                    "states; System.reachable gives a closed set, and System.select an "
                    "approximation"
                )
        if outside > LARGEST_LEAK:
            raise ValueError(
                f"initial must lie within states, got an amplitude of {outside:.3g} outside them"
            )
    exposure = drive.strengths @ drive.lengths * drive.dt + np.abs(drive.kicks[:, 1:]).sum()
    leak = outside + driven * exposure + free * drive.steps * drive.dt
    return *subspace.diagonalised(system.energies, basis), float(leak)
