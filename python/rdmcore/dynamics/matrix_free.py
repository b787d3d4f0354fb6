"""The full dynamics of a `Hamiltonian`, one CI vector at a time."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, pairwise, starmap
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.repulsion import AtomicRepulsion, DenseRepulsion, SiteRepulsion
from rdmcore.ci.spaces.full import FullSpace
from rdmcore.ci.spaces.products import Operator, PlainOperator, Product
from rdmcore.ci.spaces.space import Space
from rdmcore.dynamics.absorption import AbsorbingOperator
from rdmcore.dynamics.dense import Chunk, Pause, Report, Saved
from rdmcore.dynamics.evolution import MAGNUS_WEIGHT, phases_after, require_angle
from rdmcore.dynamics.kept import acceleration, field_reader
from rdmcore.dynamics.lanczos import Lanczos, Place
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian

# Each radian of a step costs a product or two, so a step of this many would never end.
_LARGEST_ANGLE = 1e6
_POINTS_IN_A_KICK = 8  # A watcher sees the vector so many times more often than in a step.
_MOST_STOPS = 2**16  # The times that are listed at once, so that memory does not grow with a run.


class Watcher(NamedTuple):
    """`see` receives the vector `points` times in each step, and on its way through a kick."""

    see: Callable[[Array], None]
    points: int


class Bookmark(NamedTuple):
    """A moment of `ci_trajectory`, from which it can go on.

    Attributes:
        step: Where the present stretch of constant H began.
        leg: The index of the `_Leg` of that stretch.
        parity: That of the start under the exchange of spins.
        place: How far that leg has come.
    """

    step: int
    leg: int
    parity: int
    place: Place

    def to_tree(self) -> dict[str, Array]:
        """Return it as arrays, whose shapes and types stay the same throughout a run."""
        members = {"edge": self.step, "leg": self.leg, "parity": self.parity}
        return {name: np.asarray(value) for name, value in (members | self.place._asdict()).items()}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Array]) -> Self:
        """Return a stored bookmark. Other members of `tree` are ignored."""
        place = Place(tree["vector"], *(tree[name].item() for name in Place._fields[1:]))
        return cls(int(tree["edge"]), int(tree["leg"]), int(tree["parity"]), place)


class _Leg(NamedTuple):
    """An evolution under one operator, to ascending `times`. Unless it is a kick or leads up to
    one, `stops` are the steps that end at those times."""

    operator: Operator
    times: RealArray
    stops: IntArray | None = None
    finer: int = 1


def _repulsion_angle(hamiltonian: Hamiltonian, dt: float) -> float:
    """Return about how many radians the repulsion adds to a step."""
    match hamiltonian.repulsion if hamiltonian.n_electrons > 1 else None:
        case AtomicRepulsion(factor=factor):  # The integrals themselves are of the order of 1.
            return dt * abs(factor)
        case DenseRepulsion(values=values):
            return dt * float(max(np.abs(part).max() for part in values))
        case SiteRepulsion(values=values) if dt * np.abs(values).max() >= _LARGEST_ANGLE:
            # Electrons of one spin never share a site, so they do not feel its U.
            return dt * float(np.ptp(hamiltonian.space.diagonal()))
    return 0.0


class DriveOperator:
    """The one-electron operator that a drive adds to H, for given strengths of its terms.

    It refuses a drive and a Hamiltonian whose steps would never end.
    """

    def __init__(self, hamiltonian: Hamiltonian, drive: Drive) -> None:
        hamiltonian.require_terms(drive.directions, drive.operators)
        self._hamiltonian = hamiltonian
        self._absorber = drive.absorber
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
        largest += drive.dt * np.abs(hamiltonian.one_body).max()
        if drive.absorber is not None:
            largest += drive.dt * drive.absorber.max()
        require_angle(largest + _repulsion_angle(hamiltonian, drive.dt), _LARGEST_ANGLE)

    def __call__(self, strengths: RealArray) -> Array:
        """Return the operator, `(K, K)` or its diagonal."""
        return np.tensordot(strengths[self._used], self._operators, axes=1)

    @cached_property
    def absorption(self) -> ComplexArray | None:
        """−iW of each determinant, which is all that an absorber adds to H. None without one."""
        if self._absorber is None:
            return None
        space = self._hamiltonian.space
        return np.asarray(-1j * space.one_body(self._absorber)(np.ones(space.size)))


def direction_products(hamiltonian: Hamiltonian, drive: Drive) -> list[Operator]:
    """Return the product with ∂H/∂strength along each of `drive.directions`."""
    operator = DriveOperator(hamiltonian, drive)
    return [hamiltonian.space.one_body(operator(direction)) for direction in drive.directions]


def _step_operator(
    space: Space, operator: DriveOperator, samples: RealArray, dt: float, parity: int
) -> Operator:
    """Return the H whose exponential makes a step, for `samples` at its nodes."""
    strengths = samples.mean(axis=0)
    hermitian = space.hamiltonian(operator(strengths) if strengths.any() else None, parity)
    is_constant = np.array_equal(samples[0], samples[-1])
    absorption = operator.absorption
    if is_constant and absorption is None:
        return hermitian

    def mean(vector: Array) -> Array:
        image = hermitian(vector)
        if absorption is not None:
            image += absorption * vector
        return image

    kind = PlainOperator if absorption is None else AbsorbingOperator
    symmetrise = partial(space.with_parity, parity=parity)
    if is_constant:
        return kind(mean, symmetrise)
    # Magnus's commutator [H(later), H(earlier)] equals [change, mean].
    change = space.one_body(operator(samples[1] - samples[0]), parity)

    def product(vector: Array) -> Array:
        image = mean(vector)
        image += MAGNUS_WEIGHT * dt * (change(image) - mean(change(vector)))
        return image

    return kind(product, symmetrise)


def _stretches(drive: Drive, first: int, last: int, every: int) -> Iterator[tuple[int, int]]:
    """Yield the ranges of steps in which H is constant. A step with a kick has one of its own."""
    kicked = drive.kicks[:, 0].astype(np.int64)
    edges = np.unique(np.concatenate([drive.starts, kicked, kicked + 1, [0, last]]))
    edges = edges[(edges >= first) & (edges <= last)]
    longest = every * _MOST_STOPS
    for step, end in pairwise(map(int, np.union1d(edges, [first]))):
        for begin in range(step, end, longest):
            yield begin, min(begin + longest, end)


def _legs(
    space: Space, operator: DriveOperator, drive: Drive, steps: range, every: int, parity: int
) -> Iterator[_Leg]:
    """Yield the legs of a stretch: up to each kick, through it, and then to the stretch's end."""
    step = steps.start
    samples = drive.samples[drive.rows(np.array(step))]
    stepping = _step_operator(space, operator, samples, drive.dt, parity)
    reached = float(step)
    for position, *impulse in drive.kicks[drive.kicks[:, 0].astype(np.int64) == step]:
        if position > reached:
            yield _Leg(stepping, np.array([(position - reached) * drive.dt]))
        kick = space.one_body(operator(np.array(impulse)), parity)
        if operator.absorption is not None:  # The norm is no longer 1.
            kick = AbsorbingOperator(kick, partial(space.with_parity, parity=parity))
        yield _Leg(kick, np.ones(1), finer=_POINTS_IN_A_KICK)
        reached = position
    stops = np.append(np.arange(step + every - step % every, steps.stop, every), steps.stop)
    yield _Leg(stepping, (stops - reached) * drive.dt, stops)


def parity_of_run(space: Space, start: Array | Bookmark) -> int:
    """Return the parity that every vector of `ci_trajectory` has."""
    return start.parity if isinstance(start, Bookmark) else space.parity(start)


def ci_trajectory(
    hamiltonian: Hamiltonian,
    drive: Drive,
    start: Array | Bookmark,
    every: int,
    tolerance: float,
    report: Report,
    watcher: Watcher | None = None,
    pause: Callable[[Bookmark], None] | None = None,
) -> Iterator[tuple[int, ComplexArray]]:
    """Yield `(step, CI vector)` for every `every`-th step, less the phase of H's constant.

    Args:
        start: The CI vector at time 0, or a bookmark of a run with the same other arguments. That
            run then goes on: it yields and shows just what it had not yet, to the last bit.
        tolerance: A bound on the error of the last vector. A kick counts as one unit of time.
        pause: It receives a bookmark before each Krylov basis, and between the vectors that one
            basis gives. So it is called often, however long a step is or few are kept.
    """
    space = hamiltonian.space
    dt = drive.dt
    operator = DriveOperator(hamiltonian, drive)
    last = drive.steps - drive.steps % every
    duration = last * dt + len(drive.kicks)
    lanczos = Lanczos(space.size, tolerance / duration if duration > 0 else tolerance)

    def evolve(leg: _Leg, bookmark: Bookmark) -> Iterator[tuple[int, ComplexArray]]:
        """Yield the index of each time with its vector. The watcher also sees points between."""

        def paused(place: Place) -> None:
            report(min(bookmark.step + round(place.time / dt), last))
            if pause is not None:
                pause(bookmark._replace(place=place))

        points = 1 if watcher is None else leg.finer * watcher.points
        earlier = np.arange(points - 1, -1, -1) / points
        times = np.ravel(leg.times[:, None] - np.diff(leg.times, prepend=0.0)[:, None] * earlier)
        vectors = lanczos.evolve(leg.operator, bookmark.place, times, paused)
        for count, reached in enumerate(vectors, start=bookmark.place.given + 1):
            if watcher is not None:
                watcher.see(reached)
            if count % points == 0:
                yield count // points - 1, reached

    if isinstance(start, Bookmark):
        first, skipped, parity, place = start
    else:
        first = skipped = 0
        parity = space.parity(start)
        place = Place(space.with_parity(start, parity).astype(np.complex128))
        yield 0, place.vector
    is_resumed = isinstance(start, Bookmark)
    for step, end in _stretches(drive, first, last, every):
        samples = drive.samples[drive.rows(np.array(step))]
        if watcher is not None and watcher.points > 1 and len(samples) > 1 and not is_resumed:
            # Magnus's commutator passes through this vector.
            watcher.see(dt * space.one_body(operator(samples[1] - samples[0]))(place.vector))
        legs = enumerate(_legs(space, operator, drive, range(step, end), every, parity))
        for number, leg in islice(legs, skipped, None):
            for index, vector in evolve(leg, Bookmark(step, number, parity, place)):
                if leg.stops is not None and leg.stops[index] % every == 0:
                    yield int(leg.stops[index]), vector
            place = lanczos.place_of(vector)
        skipped = 0
        is_resumed = False
    report(last)


def _density(space: Space, vector: Array) -> RealArray:
    """Return the diagonal of Q."""
    if not isinstance(space, FullSpace):
        return space.rdm(vector).diagonal().real
    weights = (vector.real**2 + vector.imag**2).reshape(space.shape)
    alpha = weights.sum(axis=1) @ space.alpha.occupations
    return np.asarray(alpha + weights.sum(axis=0) @ space.beta.occupations)


class _Readout:
    """What a run keeps of each CI vector, which has that `parity`."""

    def __init__(self, hamiltonian: Hamiltonian, drive: Drive, every: int, parity: int) -> None:
        self._hamiltonian = hamiltonian
        self._space = hamiltonian.space
        self._drive = drive
        self._every = every
        self._parity = parity
        self._terms_at = field_reader(drive, every)

    @cached_property
    def _operator(self) -> DriveOperator:
        return DriveOperator(self._hamiltonian, self._drive)

    @cached_property
    def _dipoles(self) -> dict[int, Product]:
        """The product with μ along each axis that is known."""
        products: dict[int, Product] = {}
        for axis in map("xyz".index, self._hamiltonian.dipole_axes):
            operator = self._hamiltonian.dipole_integrals()[axis]
            if np.count_nonzero(operator) == np.count_nonzero(operator.diagonal()):
                diagonal = self._space.one_body(operator.diagonal().real)(np.ones(self._space.size))
                products[axis] = partial(np.multiply, diagonal)
            else:
                products[axis] = self._space.one_body(operator, self._parity)
        return products

    def __call__(self, name: str, step: int, vector: ComplexArray) -> ArrayLike:
        """Return `"rdm"`, `"state"` or one of `OBSERVED` at that step."""
        hamiltonian = self._hamiltonian
        match name:
            case "rdm":
                return self._space.rdm(vector, self._parity)
            case "state":
                return vector * phases_after(hamiltonian.constant * self._drive.dt, step)
            case "survival":
                return float(np.vdot(vector, vector).real)
            case "density":
                return _density(self._space, vector)
            case "edge":
                weights = hamiltonian.edge_weights(self._drive.absorber)
                return _density(self._space, vector) @ weights
            case "dipole":
                values = self._along_axes(lambda dipole: np.vdot(vector, dipole(vector)).real)
                return hamiltonian.whole_dipole(values[None]).ravel()
        assert name == "acceleration"
        terms = self._terms_at(step // self._every)
        now = self._space.hamiltonian(self._operator(terms) if terms.any() else None, self._parity)
        return self._along_axes(lambda dipole: acceleration(now, dipole, vector))

    def _along_axes(self, function: Callable[[Product], ArrayLike]) -> RealArray:
        values = np.full(3, np.nan)
        for axis, dipole in self._dipoles.items():
            values[axis] = function(dipole)
        return values


@dataclass
class MatrixFreeDynamics:
    """The `FullDynamics` of a `Hamiltonian`, over all of its determinants."""

    hamiltonian: Hamiltonian
    drive: Drive

    def __post_init__(self) -> None:
        DriveOperator(self.hamiltonian, self.drive)  # It refuses before the eigensolver runs.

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
        space = self.hamiltonian.space
        first = self.hamiltonian.start(initial)[0] if saved is None else Bookmark.from_tree(saved)
        read = _Readout(self.hamiltonian, self.drive, every, parity_of_run(space, first))

        def chunk(step: int, vector: ComplexArray) -> Chunk:
            rows = {name: np.asarray(read(name, step, vector))[None] for name in names}
            return step // every, rows

        paused = None if pause is None else lambda bookmark: pause(bookmark.to_tree())
        vectors = ci_trajectory(
            self.hamiltonian, self.drive, first, every, tolerance, report, pause=paused
        )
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
