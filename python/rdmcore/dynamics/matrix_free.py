"""The full dynamics of a `Hamiltonian`, one CI vector at a time."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.ci.spaces.space import Product
from rdmcore.dynamics.dense import Chunk
from rdmcore.dynamics.evolution import phases_after
from rdmcore.dynamics.lanczos import Lanczos
from rdmcore.dynamics.mean_field import MeanField
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian

# Each radian of a step costs a product or two, so a step of this many would never end.
_LARGEST_ANGLE = 1e6
_POINTS_IN_A_KICK = 8


class Watcher(NamedTuple):
    """`see` receives the vector at so many `points` in each step, and on its way through a kick."""

    see: Callable[[Array], None]
    points: int


class Terms:
    """The one-electron operator that a drive adds to H, for given strengths of its terms."""

    def __init__(self, hamiltonian: Hamiltonian, drive: Drive) -> None:
        hamiltonian.require_terms(drive.directions, drive.operators)
        operators, core = -hamiltonian.dipole_integrals(), hamiltonian.orbitals.core_dipole
        if core is not None:  # A multiple of the electron count, which sets only the phase.
            share = np.eye(hamiltonian.n_orbitals) / hamiltonian.n_electrons
            operators = operators - np.multiply.outer(core, share)
        if drive.operators is not None:
            operators = np.concatenate([operators, drive.operators])
        self._used = drive.directions.any(axis=0)
        operators = operators[self._used]
        diagonals = np.diagonal(operators, axis1=1, axis2=2)
        on_sites = np.count_nonzero(diagonals) == np.count_nonzero(operators)
        self._operators = diagonals.real.copy() if on_sites else operators
        strongest = max(drive.strengths.max() * drive.dt, np.abs(drive.kicks[:, 1:]).max(initial=0))
        largest = strongest * np.abs(operators).max(initial=0.0)
        largest += drive.dt * np.abs(hamiltonian.one_body).max()
        if not largest < _LARGEST_ANGLE:
            raise ValueError(
                f"dt times the energies and the field's coupling must be below {_LARGEST_ANGLE:g}, "
                f"got {largest:.3g}; all three are in atomic units"
            )

    def __call__(self, strengths: RealArray) -> Array:
        """Return the operator, `(K, K)` or its diagonal."""
        return np.tensordot(strengths[self._used], self._operators, axes=1)


def _step_product(
    hamiltonian: Hamiltonian, terms: Terms, samples: RealArray, dt: float, parity: int
) -> Product:
    """Return the product with the H whose exponential makes a step, for `samples` at its nodes."""
    space, strengths = hamiltonian.space, samples.mean(axis=0)
    mean = space.hamiltonian(terms(strengths) if strengths.any() else None, parity)
    if np.array_equal(samples[0], samples[-1]):
        return mean
    # Magnus's second term: −i (√3/12) dt [H(later), H(earlier)], which is that times [ΔH, mean].
    change = space.one_body(terms(samples[1] - samples[0]))
    weight = -1j * math.sqrt(3) / 12 * dt

    def product(vector: Array) -> Array:
        image = mean(vector)
        image += weight * (change(image) - mean(change(vector)))
        return image

    return product


def ci_trajectory(
    hamiltonian: Hamiltonian,
    drive: Drive,
    start: Array,
    every: int,
    tolerance: float,
    report: Callable[[int], None],
    watcher: Watcher | None = None,
) -> Iterator[tuple[int, ComplexArray]]:
    """Yield `(step, CI vector)` for every `every`-th step, less the phase of H's constant.

    `tolerance` bounds the error of the last vector. `report` receives the steps finished.
    """
    space, dt, terms = hamiltonian.space, drive.dt, Terms(hamiltonian, drive)
    parity, last = space.parity(start), drive.steps - drive.steps % every
    vector = space.with_parity(start, parity).astype(np.complex128)
    lanczos = Lanczos(space.size, tolerance / (last * dt + len(drive.kicks) or 1.0))
    step = 0

    def evolve(product: Product, times: RealArray, finer: int = 1) -> Iterator[ComplexArray]:
        points = 1 if watcher is None else finer * watcher.points
        earlier = np.arange(points - 1, -1, -1) / points
        vectors = lanczos.evolve(
            product,
            vector,
            np.ravel(times[:, None] - np.diff(times, prepend=0.0)[:, None] * earlier),
            lambda reached: space.with_parity(reached, parity),
            lambda time: report(min(step + int(time / dt + 1e-9), last)),
        )
        for count, reached in enumerate(vectors, start=1):
            if watcher is not None:
                watcher.see(reached)
            if count % points == 0:
                yield reached

    yield 0, vector
    kicked = drive.kicks[:, 0].astype(np.int64)
    edges = np.unique(np.concatenate([drive.starts, kicked, kicked + 1, [last]]))
    for end in edges[(edges > 0) & (edges <= last)].tolist():
        samples = drive.samples[drive.rows(np.array(step))]
        product, reached = _step_product(hamiltonian, terms, samples, dt, parity), float(step)
        if watcher is not None and watcher.points > 1 and len(samples) > 1:
            # Magnus's commutator passes through this vector.
            watcher.see(dt * space.one_body(terms(samples[1] - samples[0]))(vector))
        for position, *impulse in drive.kicks[kicked == step]:
            if position > reached:
                (vector,) = evolve(product, np.array([(position - reached) * dt]))
            (vector,) = evolve(
                space.one_body(terms(np.array(impulse))), np.ones(1), _POINTS_IN_A_KICK
            )
            reached = position
        stops = np.append(np.arange(step + every - step % every, end, every), end)
        for stop, vector in zip(stops, evolve(product, (stops - reached) * dt), strict=True):
            if stop % every == 0:
                yield int(stop), vector
        step = end


class MatrixFreeDynamics:
    """The `FullDynamics` of a `Hamiltonian`, over all of its determinants."""

    def __init__(self, hamiltonian: Hamiltonian, drive: Drive) -> None:
        self._hamiltonian = hamiltonian
        self._drive = drive

    def trajectory(
        self,
        initial: ArrayLike,
        every: int,
        keep_state: bool,
        tolerance: float,
        report: Callable[[int], None],
    ) -> Iterator[Chunk]:
        hamiltonian, drive = self._hamiltonian, self._drive

        def chunk(step: int, vector: ComplexArray) -> Chunk:
            phase = phases_after(hamiltonian.constant * drive.dt, step)
            state = (vector * phase)[None] if keep_state else None
            return step // every, hamiltonian.space.rdm(vector)[None], state

        start = hamiltonian.start(initial)[0]
        return starmap(chunk, ci_trajectory(hamiltonian, drive, start, every, tolerance, report))

    @cached_property
    def _operators(self) -> Array:
        return MeanField(self._hamiltonian.integrals, self._drive).operators

    def rates(self, states: Array, strengths: RealArray) -> ComplexArray:
        space = self._hamiltonian.space
        free = space.hamiltonian()
        driven = [space.one_body(operator) for operator in self._operators]
        rates = np.empty((len(states), space.n_orbitals, space.n_orbitals), np.complex128)
        for rate, vector, values in zip(rates, states, strengths, strict=True):
            moved = free(vector)
            for strength, product in zip(values, driven, strict=True):
                if strength:
                    moved = moved - strength * product(vector)
            half = -1j * space.transition(vector, moved)
            rate[:] = half + half.conj().T
        return rates

    def internal_energies(self, states: Array) -> RealArray:
        free = self._hamiltonian.space.hamiltonian()
        constant = self._hamiltonian.constant
        return np.array([np.vdot(vector, free(vector)).real + constant for vector in states])
