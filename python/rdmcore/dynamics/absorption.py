"""Steps under H − iW, where W is an absorber, with and without a matrix."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import expm_multiply

from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.spaces.products import PlainOperator
from rdmcore.dynamics.evolution import MAGNUS_WEIGHT, require_angle
from rdmcore.fields.drive import Drive

# A vector is kept from falling far below this norm, since its square must not underflow.
_LEAST_NORM = 1e-100
_LARGEST_ANGLE = 1e6  # As for a run without a matrix: each radian of a step may cost a product.
# For one step, forming exp(−iH dt) takes as long as applying it by products at about 50 states.
_WORTH_A_MATRIX = 50**3
_CHUNK_STEPS = 256


class AbsorbingOperator(PlainOperator):
    """A product with H − iW, for `Lanczos`.

    The recurrence defines each new vector so that (H − iW) V = V T + β v e_mᵀ, whatever the
    operator. V is no longer orthogonal, but the bound on the error needs only that equation and a
    norm that cannot rise. So the step and its control stay, and the norm is carried along.
    """

    def combine(self, weights: ComplexArray, start: ComplexArray, basis: ComplexArray) -> Array:
        """The weights are those of a start of norm 1."""
        norm = max(float(np.linalg.norm(start)), _LEAST_NORM)
        return super().combine(norm * weights, start, basis)


class AbsorbedEvolution:
    """The counterpart of `Evolution` under H0 − `shift` − E·μ − iW.

    Args:
        absorber: W among the states, `(n, n)`.
    """

    def __init__(self, energies: RealArray, couplings: Array, absorber: Array, drive: Drive):
        self.drive = drive
        self.shift = float(energies.max() + energies.min()) / 2
        self._free = np.diag(energies - self.shift) - 1j * absorber
        self._couplings = couplings
        strongest = drive.strengths.max() * np.abs(couplings).max(initial=0.0)
        require_angle((np.abs(self._free).max() + strongest) * drive.dt, _LARGEST_ANGLE)

    def _coupling(self, terms: RealArray) -> Array:
        return np.tensordot(self.drive.directions @ terms, self._couplings, axes=1)

    def _exponent(self, samples: RealArray) -> ComplexArray:
        """Return −iH dt of a step, for `samples` at its nodes."""
        at_nodes = [self.drive.dt * (self._free - self._coupling(terms)) for terms in samples]
        exponent = sum(at_nodes) / len(at_nodes)
        if len(at_nodes) == 2:
            earlier, later = at_nodes
            exponent += MAGNUS_WEIGHT * (later @ earlier - earlier @ later)
        return np.asarray(-1j * exponent)

    def _through_kicks(self, step: int, exponent: Array, columns: Array) -> ComplexArray:
        reached = float(step)
        for position, *impulse in self.drive.kicks[self.drive.kicks[:, 0] // 1 == step]:
            columns = expm_multiply((position - reached) * exponent, columns)
            columns = scipy.linalg.expm(1j * self._coupling(np.array(impulse))) @ columns
            reached = position
        return np.asarray(expm_multiply((step + 1 - reached) * exponent, columns))

    def _states(self, columns: Array, first: int) -> Iterator[ComplexArray]:
        """Yield the states `(rows, n)` after each step from `first` on."""
        drive = self.drive
        kicked = set(drive.kicks[:, 0].astype(np.int64).tolist())
        lengths = drive.lengths
        for row in range(int(drive.rows(np.array(first))), len(lengths)):
            exponent = self._exponent(drive.samples[row])
            advance = partial(expm_multiply, exponent)
            if len(exponent) ** 3 < _WORTH_A_MATRIX * int(lengths[row]):
                advance = partial(np.matmul, scipy.linalg.expm(exponent))
            start = int(drive.starts[row])
            for step in range(max(start, first), start + int(lengths[row])):
                if step in kicked:
                    columns = self._through_kicks(step, exponent, columns)
                else:
                    columns = advance(columns)
                yield columns.T

    def trajectory(
        self, states: Array, first: int, last: int, execution: Execution
    ) -> Iterator[tuple[IntArray, ComplexArray]]:
        """Yield `(times, states)` in chunks, as `Evolution.trajectory` does."""
        yield np.array([first]), states[None].astype(np.complex128)
        later = self._states(np.array(states.T, np.complex128, order="C"), first)
        for begin in range(first, last, _CHUNK_STEPS):
            times = 1 + np.arange(begin, min(begin + _CHUNK_STEPS, last))
            yield times, np.array([next(later) for _ in times])
