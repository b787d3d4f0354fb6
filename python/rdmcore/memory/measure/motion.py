"""The Schrödinger equation solved by Chebyshev collocation, which needs no time step."""

import math
from functools import cache

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from rdmcore.base.linalg import real_matmul
from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import ROUNDING
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.memory.measure.quadrature import Panel, chebyshev_points, chebyshev_series, terms_above
from rdmcore.memory.measure.resolved_field import SAME_TIME, ResolvedField

_POINTS = chebyshev_points(24)
_PANEL_PHASE = 8.0  # The largest phase across a panel, in radians. 24 points follow it to rounding.
_MOST_COLLOCATIONS = 100_000  # More panels suggest that the input is not in atomic units.


@cache
def _integration(forward: bool) -> RealArray:
    """Return the matrix that integrates from one end of [−1, 1] to each of the points."""
    series = chebyshev.chebint(chebyshev_series(np.eye(len(_POINTS))), lbnd=-1 if forward else 1)
    return np.asarray(chebyshev.chebvander(_POINTS, len(_POINTS)) @ series)


class CollocatedStates:
    """Z(s) = U(s, 0) Z(0) at any time s from the present, under the field.

    The Hamiltonian is diag(energies) − Σ strength · coupling.

    Args:
        energies: `(n,)`.
        states: Z(0), as `(n, r)`, with a Frobenius norm of about 1.
        field: The strengths, or None.
        directions, couplings: Rows that span the field's terms, and the matrix of each.
    """

    def __init__(
        self,
        energies: RealArray,
        states: Array,
        field: ResolvedField | None,
        directions: RealArray,
        couplings: Array,
    ) -> None:
        # A constant in H changes only a global phase. Without it, the panels can be wider.
        self.energies = energies - (energies.max() + energies.min()) / 2
        self.states = states.astype(np.complex128)
        self._directions = directions
        centres = np.trace(couplings, axis1=1, axis2=2) / len(energies)
        self._couplings = couplings - centres[:, None, None] * np.eye(len(energies))
        # On each panel, the series of exp(i H0 (s − a)) Z(s), with a its end nearer the present.
        self._pieces: list[tuple[Panel, ComplexArray]] = []
        if field is not None:
            counts = self._panel_counts(field)
            self._march(field, counts, forward=False)
            self._pieces.reverse()
            self._march(field, counts, forward=True)
        self._ends = np.array([panel.end for panel, _ in self._pieces])

    def _panel_counts(self, field: ResolvedField) -> list[int]:
        """Return the parts into which each of the field's panels is cut at first."""
        norms = np.abs(np.linalg.eigvalsh(self._couplings)).max(axis=1, initial=0.0)
        strongest = np.abs(field.series @ self._directions.T).sum(axis=1) @ norms
        rates = np.where(strongest > 0, np.ptp(self.energies) + 4 * strongest, 0.0)
        counts = rates * np.diff(field.edges) / _PANEL_PHASE
        if not counts.sum() < _MOST_COLLOCATIONS:
            raise ValueError(
                f"the energies and the field's coupling, up to {rates.max():.3g} hartree, are too "
                f"large to follow for {np.ptp(field.edges):g} a.u.; all are in atomic units"
            )
        require_memory(
            16.0 * self.states.size * (len(_POINTS) * (counts.sum() + 8) + 6 * len(counts)),
            f"the motion of {len(self.states):,} states under the field",
            "give shorter memories, or select fewer states",
        )
        return [max(math.ceil(count), 1) for count in counts]

    def _march(self, field: ResolvedField, counts: list[int], *, forward: bool) -> None:
        """Solve panel after panel, from the present into the future or into the past."""
        states = self.states
        sign = 1 if forward else -1
        for index in np.flatnonzero((field.edges[:-1] >= 0) == forward)[::sign]:
            whole = Panel(field.edges[index], field.edges[index + 1])
            series = field.series[index] @ self._directions.T
            pending = whole.split(counts[index])[::-sign]  # The next panel is last.
            if forward:
                states = self._kicked(states, field.kicks, whole.start, sign)
            while pending:
                panel = pending.pop()
                points = whole.points_of(panel.times_of(_POINTS))
                strengths = chebyshev.chebvander(points, len(series) - 1) @ series
                solved = self._collocated(panel, strengths, states, forward)
                if len(solved) > len(_POINTS) - 2:  # The series has not converged.
                    pending += panel.split(2)[::-sign]
                    continue
                self._pieces.append((panel, solved))
                far_end = panel.end if forward else panel.start
                states = self._evaluate(panel, solved, np.array([far_end]))[0]
            if not forward:
                states = self._kicked(states, field.kicks, whole.start, sign)

    def _kicked(self, states: Array, kicks: RealArray, time: float, sign: int) -> ComplexArray:
        """Apply the kicks at `time`, or undo them if `sign` is −1."""
        for impulse in kicks[kicks[:, 0] == time, 1:][::sign]:
            exponent = np.tensordot(self._directions @ impulse, self._couplings, axes=1)
            states = scipy.linalg.expm(1j * sign * exponent) @ states
        return states

    def _collocated(self, panel: Panel, strengths: Array, states: Array, forward: bool) -> Array:
        """Sum Dyson's series at the panel's points, and return the Chebyshev series of the sum."""
        if not strengths.any():
            return states[None]
        phases = self._phases(panel, panel.times_of(_POINTS))
        driving = np.tensordot(strengths, self._couplings, axes=1)
        driving = 1j * phases.conj() * driving * phases.swapaxes(1, 2)
        integration = _integration(forward) * (panel.end - panel.start) / 2
        total = term = np.broadcast_to(states, (len(_POINTS), *states.shape))
        while np.abs(term).max() > ROUNDING:
            term = real_matmul(integration, driving @ term)
            total = total + term
        series = chebyshev_series(total)
        return series[: terms_above(series, 10 * ROUNDING)].copy()

    def _phases(self, panel: Panel, times: RealArray) -> ComplexArray:
        anchor = panel.start if panel.start >= 0 else panel.end
        return np.exp(-1j * np.outer(times - anchor, self.energies))[:, :, None]

    def _evaluate(self, panel: Panel, series: ComplexArray, times: RealArray) -> ComplexArray:
        polynomials = chebyshev.chebvander(panel.points_of(times), len(series) - 1)
        return np.asarray(self._phases(panel, times) * real_matmul(polynomials, series))

    def __call__(self, times: RealArray) -> ComplexArray:
        """Return `(len(times), n, r)`. At the time of a kick, it has not acted yet."""
        if not self._pieces:
            return self._evaluate(Panel(0.0, 1.0), self.states[None], times)
        indices = np.searchsorted(self._ends, times - SAME_TIME * np.abs(times))
        indices = indices.clip(max=len(self._pieces) - 1)
        states = np.empty((len(times), *self.states.shape), dtype=np.complex128)
        for index in np.unique(indices):
            panel, series = self._pieces[int(index)]
            states[indices == index] = self._evaluate(panel, series, times[indices == index])
        return states
