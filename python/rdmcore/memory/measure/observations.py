"""What is observed, as y(s) = mean(s) + W(s) x, where the prior makes x standard normal.

In the eigenvectors of the mean state, whose populations are p, each pair k ≤ l of states has two
of the unknowns: the real and the imaginary part of X[k, l]. The condition tr P = 1 is met by
subtracting tr(ρ̄² O) / tr(ρ̄²) from each observed operator O.
"""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import NO_COUPLING
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.fields.drive import spanned_directions
from rdmcore.memory.measure.motion import CollocatedStates
from rdmcore.memory.measure.resolved_field import ResolvedField
from rdmcore.systems import subspace
from rdmcore.systems.system import System
from rdmcore.window.coordinates import Coordinates, split_range

_ENTRIES_AT_ONCE = 2**21  # Keeps a temporary array to 32 MB of complex numbers.
FACTOR_ROUNDING = 1e-14  # What a factorisation cannot tell from zero, as a share of the largest.


class ObservationModel(Protocol):
    """The model of the observed values, in coordinates that leave out the constant ones.

    Attributes:
        basis: `(m, values)`, orthonormal rows that take the values to those coordinates.
        unknowns: The length of x.
        breaks: The times at which W is not smooth.
        dropped: A bound on the variance, at any one time, of what the model leaves out.
    """

    basis: RealArray
    unknowns: int
    breaks: RealArray
    dropped: float

    def rows(self, times: RealArray) -> RealArray:
        """Return W, as `(len(times), m, unknowns)`."""

    def sample(self, times: RealArray) -> RealArray:
        """Return W x for one random x. It is cheap, and panels that resolve it resolve W."""

    def mean(self, times: RealArray) -> RealArray:
        """Return the values of the mean state, as `(len(times), values)`."""


def observed(matrices: Array, operators: Array | None) -> ComplexArray:
    """Return tr(O M) for each operator O, or for each coordinate of Q. M need not be Hermitian."""
    if operators is not None:
        return np.tensordot(matrices, operators, axes=((-2, -1), (2, 1))).astype(np.complex128)
    coordinates = Coordinates.complete(matrices.shape[-1])
    adjoint = matrices.conj().swapaxes(-1, -2)
    return (coordinates.of(matrices + adjoint) + 1j * coordinates.of(1j * (adjoint - matrices))) / 2


def chunks(count: int, entries: int) -> list[slice]:
    """Cut `count` items of so many entries each into pieces of a modest size."""
    length = max(_ENTRIES_AT_ONCE // entries, 1)
    return [slice(first, first + length) for first in range(0, count, length)]


def _kept_pairs(variances: RealArray, allowance: float) -> tuple[IntArray, IntArray, float]:
    """Drop the pairs k ≤ l of least variance, up to `allowance` in all.

    Returns:
        k and l of the other pairs, and the variance that was dropped.
    """
    first, second = np.triu_indices(len(variances))
    weights = variances[first, second] * np.where(first == second, 1, 2)
    order = np.argsort(weights, kind="stable")
    count = int((np.cumsum(weights[order[:-1]]) <= allowance).sum())
    kept = np.sort(order[count:])
    return first[kept], second[kept], float(weights[order[:count]].sum())


def _varying_basis(amplitudes: ComplexArray, allowance: float) -> RealArray:
    """Return orthonormal rows that span the real and imaginary parts of the rows `amplitudes`.

    A direction is left out if it is below 1% of the standard deviation that `allowance` permits.
    """
    columns = np.vstack([amplitudes.real, amplitudes.imag])
    sizes = np.linalg.norm(columns, axis=0)
    negligible = max(math.sqrt(allowance) / 100, FACTOR_ROUNDING * sizes.max())
    used = np.flatnonzero(sizes > negligible / math.sqrt(len(sizes)))
    spanning = split_range(columns[:, used].T, negligible)[0]
    if len(spanning) == 0:
        return np.eye(1, len(sizes))
    basis = np.zeros((len(spanning), len(sizes)))
    basis[:, used] = spanning
    return basis


def _fixed_normal_draw(*shape: int) -> ComplexArray:
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape))
    return np.asarray(real + 1j * imaginary)


class StationaryModel:
    """The observations where the prior has no coherences and the field is off.

    A pair's two columns of W(s) are the real and imaginary parts of amplitude · exp(−i ω s).
    """

    def __init__(
        self, system: System, populations: RealArray, operators: Array | None, allowance: float
    ) -> None:
        b = system.b_tensor
        diagonal = observed(np.einsum("kkbc->kbc", b), operators)
        self._mean = populations @ diagonal.real
        diagonal -= populations**2 @ diagonal / (populations @ populations)
        squares = np.zeros(b.shape[:2])
        for state in np.flatnonzero(populations):
            later = b[state, state:]  # Q's entries have the same norm as its coordinates.
            values = later if operators is None else observed(later, operators)
            squares[state, state:] = (np.abs(values.reshape(len(values), -1)) ** 2).sum(axis=1)
        np.fill_diagonal(squares, (np.abs(diagonal) ** 2).sum(axis=1))
        weights = np.outer(populations, populations)
        first, second, self.dropped = _kept_pairs(weights * squares, allowance)

        require_memory(
            64.0 * len(first) * diagonal.shape[1],
            f"a prior of {len(first):,} pairs of states",
            "raise noise, give observables, or select fewer states",
        )
        amplitudes = np.empty((len(first), diagonal.shape[1]), dtype=np.complex128)
        for part in chunks(len(first), b[0, 0].size):
            amplitudes[part] = math.sqrt(2) * observed(b[first[part], second[part]], operators)
        amplitudes[first == second] = diagonal[first[first == second]].real
        amplitudes *= np.sqrt(weights[first, second])[:, None]
        self.basis = _varying_basis(amplitudes, allowance)
        self.amplitudes = np.ascontiguousarray(self.basis @ amplitudes.T)
        self.frequencies = system.energies[first] - system.energies[second]
        self.unknowns = 2 * len(first)
        self.breaks: RealArray = np.zeros(0)
        self._sampled = (self.amplitudes * _fixed_normal_draw(len(first))).T

    def _phases(self, times: RealArray) -> ComplexArray:
        return np.exp(-1j * np.outer(times, self.frequencies))

    def rows(self, times: RealArray) -> RealArray:
        return np.asarray(self._phases(times)[:, None] * self.amplitudes).view(np.float64)

    def sample(self, times: RealArray) -> RealArray:
        parts = chunks(len(times), self.unknowns)
        return np.vstack([(self._phases(times[part]) @ self._sampled).real for part in parts])

    def mean(self, times: RealArray) -> RealArray:
        return np.tile(self._mean, (len(times), 1))

    @cached_property
    def _products(self) -> tuple[ComplexArray, ComplexArray]:
        return self.amplitudes.conj().T @ self.amplitudes, self.amplitudes.T @ self.amplitudes

    def mean_gram(self, end: float) -> RealArray:
        """Return the mean of WᵀW between the times 0 and `end`, in closed form."""
        angles = self.frequencies * end / 2
        phases = np.exp(-1j * angles)
        # The terms that oscillate at the differences of two frequencies, and at their sums.
        beats = self._products[0] * np.outer(phases.conj(), phases / 2)
        beats *= np.sinc(np.subtract.outer(angles, angles) / np.pi)
        sums = self._products[1] * np.outer(phases, phases / 2)
        sums *= np.sinc(np.add.outer(angles, angles) / np.pi)
        mean = np.empty((self.unknowns, self.unknowns))
        mean[0::2, 0::2] = sums.real + beats.real
        mean[0::2, 1::2] = sums.imag + beats.imag
        mean[1::2, 0::2] = sums.imag - beats.imag
        mean[1::2, 1::2] = beats.real - sums.real
        return mean


class EvolvingModel:
    """The observations where the mean state evolves, through its coherences or a field.

    Args:
        prior: The mean state at the present.
    """

    def __init__(
        self,
        system: System,
        prior: subspace.Mixture,
        field: ResolvedField | None,
        operators: Array | None,
        allowance: float,
    ) -> None:
        terms = np.zeros((0, 3))
        if field is not None:
            strengths = field.series.reshape(-1, field.series.shape[2])
            terms = np.vstack([strengths, field.kicks[:, 1:]])
        directions = spanned_directions(terms)
        couplings = system.couplings(directions, None if field is None else field.operators)

        # No pair of unit vectors has a larger Σ |⟨k|O|l⟩|² than the largest eigenvalue of Σ O².
        size = system.n_states
        squared = np.zeros((size, size), dtype=np.complex128)
        centre = observed(np.trace(system.b_tensor) / size, operators).real
        for state in range(size):
            values = observed(system.b_tensor[:, state], operators)
            values[state] -= centre
            squared += values @ values.conj().T
        largest = np.linalg.eigvalsh(squared)[-1] * (1 + 3 * np.eye(len(prior.weights)))
        variances = np.outer(prior.weights, prior.weights) * largest
        first, second, self.dropped = _kept_pairs(variances, allowance)
        populated, places = np.unique([first, second], return_inverse=True)
        self._first, self._second = places.reshape(2, -1)
        self._populations = prior.weights[populated]
        vectors = prior.vectors[:, populated]

        # Only the states that the field connects to the prior take part.
        labels = subspace.components(subspace.links(couplings, NO_COUPLING))
        used = np.flatnonzero(np.isin(labels, labels[vectors.any(axis=1)]))
        require_memory(
            80.0 * len(used) ** 2 * len(centre),
            f"the observables of {len(used):,} moving states",
            "give observables, or select fewer states",
        )
        table = observed(system.b_tensor[np.ix_(used, used)], operators)
        self._centre = np.trace(table).real / len(used)
        table -= np.eye(len(used))[:, :, None] * self._centre
        self.basis = _varying_basis(table[np.triu_indices(len(used))], allowance)
        self._table = np.tensordot(self.basis, table, axes=(1, 2))
        root = vectors[used] * np.sqrt(self._populations)
        couplings = couplings[:, used][:, :, used]
        self._states = CollocatedStates(system.energies[used], root, field, directions, couplings)
        self.unknowns = 2 * len(first)
        self.breaks = np.zeros(0) if field is None else field.breaks
        self._drawn = _fixed_normal_draw(len(populated), len(populated))

    def rows(self, times: RealArray) -> RealArray:
        rows = np.empty((len(times), len(self.basis), len(self._first)), dtype=np.complex128)
        populations = self._populations
        own = self._first == self._second  # The pairs of a state with itself.
        for part in chunks(len(times), self._table.size):
            states = self._states(times[part])[:, None]
            between = states.swapaxes(2, 3) @ (self._table @ states.conj())
            diagonal = np.diagonal(between, axis1=2, axis2=3).real
            centres = diagonal @ populations / (populations @ populations)
            block = math.sqrt(2) * between[:, :, self._first, self._second]
            block[:, :, own] = (diagonal - centres[:, :, None] * populations)[..., self._first[own]]
            rows[part] = block
        return rows.view(np.float64)

    def _values(self, times: RealArray, middle: Array) -> RealArray:
        """Return the coordinates of Z `middle` Z†, where Z Z† is the mean state at each time."""
        values = np.empty((len(times), len(self.basis)))
        table = self._table.reshape(len(self.basis), -1).T
        for part in chunks(len(times), len(table)):
            states = self._states(times[part])
            matrices = states @ middle @ states.conj().swapaxes(1, 2)
            values[part] = (matrices.reshape(len(states), -1) @ table).real
        return values

    def sample(self, times: RealArray) -> RealArray:
        return self._values(times, self._drawn)

    def mean(self, times: RealArray) -> RealArray:
        moving = self._values(times, np.eye(len(self._populations)))
        return np.asarray(self._centre + moving @ self.basis)
