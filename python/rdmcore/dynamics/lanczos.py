"""exp(−iHt)ψ from products with H, by Lanczos's method with a bound on its error."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rdmcore.base.thresholds import ROUNDING
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.ci.spaces.products import Operator, StoppingRule

DIMENSION = 16  # The most vectors in a basis. Each takes the memory of a CI vector.

# The times at which the defect is read, as shares of the longest: six for each factor of two.
_SHARES = 2.0 ** (np.arange(-95, 1) / 6)
_LAST_SHARES = 16  # These tell whether a basis that can still grow is enough.
_LONGEST_ANGLE = 1e3  # In radians. It caps the longest time, so that the shortest stays short.
_REACH_MARGIN = 1.5  # Beyond this times the last full basis's reach, no smaller one is tried.


class Place(NamedTuple):
    """All that `Lanczos.evolve` needs to go on, with the same result to the last bit.

    Attributes:
        vector, time: Where the next basis starts.
        given: How many of the wanted times have been yielded.
        first_checked, full_reach: What the earlier bases tell about the size of the next.
    """

    vector: Array
    time: float = 0.0
    given: int = 0
    first_checked: int = 1
    full_reach: float = np.inf


class _Expansion(NamedTuple):
    """T's eigenvalues and eigenvectors, the norms of the basis, and how long they serve."""

    energies: RealArray
    mixing: RealArray
    norms: RealArray
    reach: float

    def weights(self, time: float) -> ComplexArray:
        """Return those of the basis in the vector after `time`."""
        turned = np.exp(-1j * time * self.energies) * self.mixing[0]
        return np.asarray(self.mixing @ turned / self.norms)


class Lanczos:
    """Propagates vectors of one size, in a workspace of `DIMENSION` of them.

    With the basis V, T = V†HV and the next coupling β, the error of V exp(−iTt) e₁ is at most the
    integral of the defect β |e_mᵀ exp(−iTs) e₁| up to t. A step ends where that defect would pass
    `rate`, so the error grows by no more than `rate` in a unit of time.
    """

    def __init__(self, size: int, rate: float) -> None:
        self._basis = np.empty((DIMENSION, size), dtype=np.complex128)
        self._rate = rate
        self._first_checked = 1
        self._full_reach = np.inf

    def place_of(self, vector: Array) -> Place:
        """Return the place from which `vector` is evolved next."""
        return Place(vector, 0.0, 0, self._first_checked, self._full_reach)

    def evolve(
        self, operator: Operator, place: Place, times: RealArray, pause: Callable[[Place], None]
    ) -> Iterator[ComplexArray]:
        """Yield the vector at ascending `times`. Call `pause` before each basis and each vector."""
        vector, now, given, self._first_checked, self._full_reach = place
        while given < len(times):
            place = Place(vector, now, given, self._first_checked, self._full_reach)
            pause(place)
            remaining = float(times[-1] - now)
            expansion = self._expand(operator, vector, remaining)
            reach = expansion.reach
            end = len(times) if reach >= remaining else np.searchsorted(times, now + reach, "right")
            stops = times[given:end] if end > given else np.array([now + reach])
            for count, stop in enumerate(stops):
                if count:
                    pause(place._replace(given=given + count))
                vector = operator.combine(expansion.weights(stop - now), place.vector, self._basis)
                if end > given:
                    yield vector
            now = float(stops[-1])
            given = max(int(end), given)

    def _expand(self, operator: Operator, vector: Array, span: float) -> _Expansion:
        """Build a basis that serves for `span`, or else the largest."""
        # The last bases tell where it is worth asking whether this one is large enough.
        if span > _REACH_MARGIN * self._full_reach:
            self._first_checked = DIMENSION
        tried = []

        def is_enough(diagonal: RealArray, norms: RealArray) -> bool:
            energies, mixing, reach = self._solve(diagonal, norms[1:], span)
            tried.append(_Expansion(energies, mixing, norms[:-1], reach))
            return reach >= span

        rule = StoppingRule(self._first_checked, self._rate, is_enough)
        operator.recur(vector, self._basis, rule)
        expansion = tried[-1]
        is_short = expansion.reach < span
        self._first_checked = DIMENSION // 2 if is_short else len(expansion.energies) - 1
        self._full_reach = expansion.reach if is_short else np.inf
        return expansion

    def _solve(
        self, diagonal: RealArray, couplings: RealArray, span: float
    ) -> tuple[RealArray, RealArray, float]:
        """Diagonalise T, and find up to which time within `span` the defect stays below `rate`."""
        if not np.isfinite(couplings[-1]):
            raise ValueError("the field or the Hamiltonian is so large that H·ψ overflows")
        off_diagonal = couplings[: max(len(diagonal) - 1, 1)]  # SciPy refuses an empty one.
        relative, mixing, _ = lapack.dstev(diagonal - diagonal[0], off_diagonal)
        if couplings[-1] <= self._rate:
            return relative + diagonal[0], mixing, span
        shares = _SHARES if len(diagonal) == DIMENSION else _SHARES[-_LAST_SHARES:]
        times = shares * min(span, _LONGEST_ANGLE / max(np.ptp(relative), couplings[-1]))
        defects = np.abs(np.exp(-1j * np.outer(times, relative)) @ (mixing[0] * mixing[-1]))
        good = np.logical_and.accumulate(defects <= max(self._rate / couplings[-1], ROUNDING))
        return relative + diagonal[0], mixing, float(times[good].max(initial=times[0] / 2))
