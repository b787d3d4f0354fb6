"""The unitary steps of a system under a sampled field."""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.potential import refuse_absorber
from rdmcore.systems.subspace import components

# In radians. A phase of this size has lost half of its digits.
_LARGEST_ANGLE = 1e8
# A chunk of a trajectory has about `_CHUNK_ENTRIES` amplitudes. For large states it grows towards
# `_FEWEST_STEPS` times, but not beyond `_MOST_ENTRIES` amplitudes.
_CHUNK_ENTRIES = 2**19
_MOST_ENTRIES = 2**24
_FEWEST_STEPS = 64  # So many steps of a constant field are also worth diagonalising H.
_MOST_STEPS = 2**16  # In one call of the core, which holds the coefficients of each.
_SHARED_BYTES = 2**24  # For the propagators that the runs of a sweep share.

# Magnus's second term in H·dt is this times dt² [H(later), H(earlier)], at Gauss's two nodes.
MAGNUS_WEIGHT = -1j * math.sqrt(3) / 12


class Steps(NamedTuple):
    """At step j, H·dt = diag(angles) + Σ coefficients[j, q] generators[q]."""

    angles: RealArray
    generators: ComplexArray
    coefficients: RealArray
    # The transposed propagators from the first time to each, where they are known already.
    propagators: ComplexArray | None = None

    def exponent(self, step: int) -> ComplexArray:
        """Return H·dt at one of the steps."""
        driven: ComplexArray = np.tensordot(self.coefficients[step], self.generators, axes=1)
        return driven + np.diag(self.angles)


def phases_after(angles: RealArray | float, steps: IntArray | int) -> ComplexArray:
    """Return exp(−i steps ⊗ angles), without the product's rounding, which grows with the steps."""
    leading = np.asarray(angles, dtype=np.float32).astype(np.float64)  # Its products are exact.
    rest = np.multiply.outer(steps, angles - leading)
    return np.asarray(np.exp(-1j * np.multiply.outer(steps, leading)) * np.exp(-1j * rest))


def require_angle(angle: float, limit: float) -> None:
    """Refuse a step that turns the state by `limit` radians or more, or by NaN."""
    if not angle < limit:
        raise ValueError(
            f"dt times the energies and the field's coupling must be below {limit:g}, "
            f"got {angle:.3g}; all three are in atomic units"
        )


def _next_times(time: int, end: int, most: int, wanted: IntArray | None) -> tuple[IntArray, int]:
    """Return up to `most` wanted times after `time`, and the last time that they cover."""
    if wanted is None:
        return np.arange(time + 1, min(time + most, end) + 1), min(time + most, end)
    times = wanted[slice(*np.searchsorted(wanted, [time + 1, end + 1]))]
    stop = int(times[most - 1]) if len(times) > most else end
    return times[:most], stop


def _unitary(exponent: Array) -> ComplexArray:
    """Return exp(−i exponent) of a Hermitian matrix."""
    angles, vectors = np.linalg.eigh(exponent)
    return np.asarray((vectors * np.exp(-1j * angles)) @ vectors.conj().T)


class Evolution:
    """Steps under H0 − `shift` − E·μ. The shift centres the spectrum, and changes no density.

    Args:
        energies: The diagonal of H0.
        couplings: The dipole along each of `drive.directions`.
    """

    def __init__(self, energies: RealArray, couplings: Array, drive: Drive) -> None:
        refuse_absorber(drive)
        self.drive = drive
        self.shift = float(energies.max() + energies.min()) / 2
        self.angles = (energies - self.shift) * drive.dt
        self._shared: ComplexArray | None = None
        self._couplings = couplings.astype(np.complex128)
        strongest = drive.strengths.max() * np.abs(couplings).max(initial=0.0)
        require_angle(np.abs(self.angles).max() + strongest * drive.dt, _LARGEST_ANGLE)

    def among(self, kept: IntArray) -> "Evolution":
        """Return the evolution of some states, which no coupling joins to the others."""
        part = copy.copy(self)
        part.angles = self.angles[kept]
        part._shared = None
        part._couplings = self._couplings[:, kept][:, :, kept]
        return part

    def steps(self, first: int, last: int) -> Steps:
        """Return the steps from time `first` to time `last`."""
        strengths = self.drive.between(first, last)
        dipoles = self.drive.dt * self._couplings
        terms = list(zip(-dipoles, strengths.sum(axis=0) / len(strengths), strict=True))
        if len(strengths) == 2:  # Magnus's commutator: H0 with each dipole, then their pairs.
            earlier, later = strengths
            gaps = np.subtract.outer(self.angles, self.angles)
            terms += zip(MAGNUS_WEIGHT * gaps * dipoles, later - earlier, strict=True)
            for a, b in itertools.combinations(range(len(dipoles)), 2):
                generator = MAGNUS_WEIGHT * (dipoles[a] @ dipoles[b] - dipoles[b] @ dipoles[a])
                terms.append((generator, later[a] * earlier[b] - later[b] * earlier[a]))
        smooth = self._packed(terms, last - first)

        kicked = sorted({int(time) for time in self.drive.kicks[:, 0] if first <= time < last})
        for step in kicked:
            generator = self._kick_generator(step, smooth.exponent(step - first))
            terms.append((generator, np.arange(first, last) == step))
        return self._packed(terms, last - first) if kicked else smooth

    def share_propagators(self, execution: Execution) -> None:
        """Keep the propagators of the first steps, for many runs that all start at time 0."""
        count = min(self.drive.steps + 1, _SHARED_BYTES // (16 * len(self.angles) ** 2))
        self._shared = self.propagators(np.arange(max(count, 1)), execution).swapaxes(1, 2).copy()

    def propagating_steps(self, first: int, last: int) -> Steps:
        """Return steps that are to be applied to the identity, with their products if shared."""
        steps = self.steps(first, last)
        if first > 0 or self._shared is None or last >= len(self._shared):
            return steps
        return steps._replace(propagators=self._shared[: last + 1])

    def _packed(self, terms: list[tuple[Array, Array]], count: int) -> Steps:
        """Return `count` steps from generators with their coefficients, less the idle ones."""
        used = [term for term in terms if term[1].any()]
        size = len(self.angles)
        generators = np.array([generator for generator, _ in used], np.complex128)
        columns = np.array([column for _, column in used], np.float64).reshape(len(used), count)
        return Steps(self.angles, generators.reshape(-1, size, size), columns.T.copy())

    def _kick_generator(self, step: int, exponent: Array) -> ComplexArray:
        """Return what turns a step's exponent into that of the step with its kicks."""
        unitary: Array = np.eye(len(exponent))
        reached = 0.0
        for position, *impulse in self.drive.kicks[self.drive.kicks[:, 0] // 1 == step]:
            kick = -np.tensordot(self.drive.directions @ impulse, self._couplings, axes=1)
            unitary = _unitary(kick) @ _unitary((position - step - reached) * exponent) @ unitary
            reached = position - step
        unitary = _unitary((1 - reached) * exponent) @ unitary
        triangle, vectors = scipy.linalg.schur(unitary, output="complex")
        logarithm = (vectors * -np.angle(np.diagonal(triangle))) @ vectors.conj().T
        return np.asarray((logarithm + logarithm.conj().T) / 2 - exponent)

    def eigenframe(self, step: int) -> tuple[RealArray, Array]:
        """Return the eigenvalues and eigenvectors of H·dt. Uncoupled states stay unmixed."""
        steps = self.steps(step, step + 1)
        if len(steps.generators) == 0:
            return self.angles, np.eye(len(self.angles))
        exponent = steps.exponent(0)
        angles = np.empty(len(exponent))
        vectors = np.zeros_like(exponent)
        labels = components(exponent != 0)
        for label in np.unique(labels):
            block = np.ix_(labels == label, labels == label)
            angles[labels == label], vectors[block] = np.linalg.eigh(exponent[block])
        return angles, vectors

    def trajectory(
        self,
        states: Array,
        first: int,
        last: int,
        execution: Execution,
        wanted: IntArray | None = None,
    ) -> Iterator[tuple[IntArray, ComplexArray]]:
        """Yield `(times, states)` in chunks, from the states `(rows, n)` at `first` on to `last`.

        With `wanted`, distinct ascending times from `first`, only those are yielded.
        """
        yield np.array([first]), states[None].astype(np.complex128)
        if last <= first:
            return
        fewest = min(_FEWEST_STEPS, _MOST_ENTRIES // states.size)
        chunk = max(_CHUNK_ENTRIES // states.size, fewest, 1)
        for start, end, constant in self.drive.stretches(first, last, _FEWEST_STEPS):
            if constant:
                angles, vectors = self.eigenframe(start)
                field_free = angles is self.angles
                amplitudes = states if field_free else states @ vectors.conj()
            time = start
            while time < end:
                # Each call of the core tabulates the step anew, so it takes as many as it can.
                limit = end if constant else min(end, time + _MOST_STEPS)
                times, stop = _next_times(time, limit, chunk, wanted)
                reached = times if stop in times[-1:] else np.append(times, stop)
                if constant:
                    piece = phases_after(angles, reached - start)[:, None] * amplitudes
                    if not field_free:
                        piece = (piece.reshape(-1, len(angles)) @ vectors.T).reshape(piece.shape)
                else:
                    piece = _core.evolve(self.steps(time, stop), states, execution, reached - time)
                states = piece[-1].copy()
                time = stop
                yield times, piece[: len(times)]

    def states_at(
        self, states: Array, first: int, times: IntArray, execution: Execution
    ) -> ComplexArray:
        """Return what the states `(rows, n)` at `first` become at distinct, ascending times."""
        wanted = np.union1d(times, [first])
        found = np.empty((len(wanted), *states.shape), dtype=np.complex128)
        quiet = execution._replace(report=None)
        for steps, chunk in self.trajectory(states, first, int(wanted[-1]), quiet, wanted):
            found[np.searchsorted(wanted, steps)] = chunk
        return found[len(wanted) - len(times) :]

    def propagators(self, times: IntArray, execution: Execution) -> ComplexArray:
        """Return the propagators from the earliest of `times` to each of them."""
        distinct, order = np.unique(times, return_inverse=True)
        identity = np.eye(len(self.angles))
        transposed = self.states_at(identity, int(distinct[0]), distinct, execution)
        if not np.array_equal(distinct, times):
            transposed = transposed[order.reshape(times.shape)]
        return transposed.swapaxes(-1, -2)
