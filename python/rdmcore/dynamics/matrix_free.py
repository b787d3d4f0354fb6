"""The full dynamics of a `Hamiltonian`, one CI vector at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.ci.spaces.space import Product, Space
from rdmcore.dynamics.dense import Chunk, Report
from rdmcore.dynamics.evolution import MAGNUS_WEIGHT, phases_after, require_angle
from rdmcore.dynamics.lanczos import Lanczos
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian

# Each radian of a step costs a product or two, so a step of this many would never end.
_LARGEST_ANGLE = 1e6
_POINTS_IN_A_KICK = 8  # A watcher sees the vector so many times more often than in a step.


class Watcher(NamedTuple):
    """`see` receives the vector `points` times in each step, and on its way through a kick."""

    see: Callable[[Array], None]
    points: int


class DriveOperator:
    """The one-electron operator that a drive adds to H, for given strengths of its terms."""

    def __init__(self, hamiltonian: Hamiltonian, drive: Drive) -> None:
        hamiltonian.require_terms(drive.directions, drive.operators)
        operators = -hamiltonian.dipole_integrals()
        core = hamiltonian.orbitals.core_dipole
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
        require_angle(largest + drive.dt * np.abs(hamiltonian.one_body).max(), _LARGEST_ANGLE)

    def __call__(self, strengths: RealArray) -> Array:
        """Return the operator, `(K, K)` or its diagonal."""
        return np.tensordot(strengths[self._used], self._operators, axes=1)


def direction_products(hamiltonian: Hamiltonian, drive: Drive) -> list[Product]:
    """Return the product with ∂H/∂strength along each of `drive.directions`."""
    operator = DriveOperator(hamiltonian, drive)
    return [hamiltonian.space.one_body(operator(direction)) for direction in drive.directions]


def _step_product(
    space: Space, operator: DriveOperator, samples: RealArray, dt: float, parity: int
) -> Product:
    """Return the product with the H whose exponential makes a step, for `samples` at its nodes."""
    strengths = samples.mean(axis=0)
    mean = space.hamiltonian(operator(strengths) if strengths.any() else None, parity)
    if np.array_equal(samples[0], samples[-1]):
        return mean
    # Magnus's commutator [H(later), H(earlier)] equals [change, mean].
    change = space.one_body(operator(samples[1] - samples[0]))

    def product(vector: Array) -> Array:
        image = mean(vector)
        image += MAGNUS_WEIGHT * dt * (change(image) - mean(change(vector)))
        return image

    return product


def ci_trajectory(
    hamiltonian: Hamiltonian,
    drive: Drive,
    start: Array,
    every: int,
    tolerance: float,
    report: Report,
    watcher: Watcher | None = None,
) -> Iterator[tuple[int, ComplexArray]]:
    """Yield `(step, CI vector)` for every `every`-th step, less the phase of H's constant.

    `tolerance` bounds the error of the last vector. A kick counts as one unit of time.
    """
    space = hamiltonian.space
    dt = drive.dt
    operator = DriveOperator(hamiltonian, drive)
    parity = space.parity(start)
    last = drive.steps - drive.steps % every
    duration = last * dt + len(drive.kicks)
    lanczos = Lanczos(space.size, tolerance / duration if duration > 0 else tolerance)

    def evolve(
        product: Product, vector: Array, step: int, times: RealArray, finer: int = 1
    ) -> Iterator[ComplexArray]:
        """Yield `vector` after each of `times`, and show the watcher the points between them."""
        points = 1 if watcher is None else finer * watcher.points
        earlier = np.arange(points - 1, -1, -1) / points
        vectors = lanczos.evolve(
            product,
            vector,
            np.ravel(times[:, None] - np.diff(times, prepend=0.0)[:, None] * earlier),
            lambda reached: space.with_parity(reached, parity),
            lambda time: report(min(step + round(time / dt), last)),
        )
        for count, reached in enumerate(vectors, start=1):
            if watcher is not None:
                watcher.see(reached)
            if count % points == 0:
                yield reached

    vector = space.with_parity(start, parity).astype(np.complex128)
    yield 0, vector
    kicked = drive.kicks[:, 0].astype(np.int64)
    # H is constant from each edge to the next, and a step with a kick has edges of its own.
    edges = np.unique(np.concatenate([drive.starts, kicked, kicked + 1, [0, last]]))
    for step, end in pairwise(edges[(edges >= 0) & (edges <= last)].tolist()):
        samples = drive.samples[drive.rows(np.array(step))]
        product = _step_product(space, operator, samples, dt, parity)
        if watcher is not None and watcher.points > 1 and len(samples) > 1:
            # Magnus's commutator passes through this vector.
            watcher.see(dt * space.one_body(operator(samples[1] - samples[0]))(vector))
        reached = float(step)
        for position, *impulse in drive.kicks[kicked == step]:
            if position > reached:
                (vector,) = evolve(product, vector, step, np.array([(position - reached) * dt]))
            kick = space.one_body(operator(np.array(impulse)))
            (vector,) = evolve(kick, vector, step, np.ones(1), _POINTS_IN_A_KICK)
            reached = position
        stops = np.append(np.arange(step + every - step % every, end, every), end)
        vectors = evolve(product, vector, step, (stops - reached) * dt)
        for stop, vector in zip(stops, vectors, strict=True):
            if stop % every == 0:
                yield int(stop), vector


@dataclass
class MatrixFreeDynamics:
    """The `FullDynamics` of a `Hamiltonian`, over all of its determinants."""

    hamiltonian: Hamiltonian
    drive: Drive

    def trajectory(
        self, initial: ArrayLike, every: int, keep_state: bool, tolerance: float, report: Report
    ) -> Iterator[Chunk]:
        def chunk(step: int, vector: ComplexArray) -> Chunk:
            phase = phases_after(self.hamiltonian.constant * self.drive.dt, step)
            state = (vector * phase)[None] if keep_state else None
            return step // every, self.hamiltonian.space.rdm(vector)[None], state

        start, _ = self.hamiltonian.start(initial)
        vectors = ci_trajectory(self.hamiltonian, self.drive, start, every, tolerance, report)
        return starmap(chunk, vectors)

    def rates(self, states: Array, strengths: RealArray) -> ComplexArray:
        """Take the transition density between ψ and dψ/dt = −i H ψ, plus its adjoint."""
        space = self.hamiltonian.space
        free = space.hamiltonian()
        driven = direction_products(self.hamiltonian, self.drive)
        rates = np.empty((len(states), space.n_orbitals, space.n_orbitals), np.complex128)
        for rate, vector, values in zip(rates, states, strengths, strict=True):
            moved = free(vector)
            for strength, product in zip(values, driven, strict=True):
                if strength:
                    moved = moved + strength * product(vector)
            half = -1j * space.transition(vector, moved)
            rate[:] = half + half.conj().T
        return rates

    def internal_energies(self, states: Array) -> RealArray:
        free = self.hamiltonian.space.hamiltonian()
        constant = self.hamiltonian.constant
        return np.array([np.vdot(vector, free(vector)).real + constant for vector in states])
