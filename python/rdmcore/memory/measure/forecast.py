"""The best linear forecast: J(T) = I + [W(0)ᵀW(0) + ∫ WᵀW ds] / σ², and ε² = tr(F J⁻¹)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from rdmcore.base.errors import warn
from rdmcore.base.linalg import triangular_factor
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.memory.measure.observations import Moving, Signal, Stationary, chunks
from rdmcore.memory.measure.prior import mixture_of, populations_of
from rdmcore.memory.measure.quadrature import Panel, nodes_and_weights, resolving_panels
from rdmcore.memory.measure.resolved_field import ResolvedField, resolve
from rdmcore.memory.measure.tabulated import ADVICE, Tabulated, covariance_root
from rdmcore.systems.system import System

# The shares of ε that dropped pairs and the quadrature may cost: in general, and where the
# unknowns are so few that more digits are free.
_TOLERANCE, _FINE_TOLERANCE, _FEW_UNKNOWNS = 1e-4, 1e-8, 600
# Up to this condition number of J, forming it keeps five digits of ε. Beyond it, QR is used.
_LARGEST_CONDITION = 3e10
_LARGEST_TURN = 1e6
_ROUNDING = 2e-14


@dataclass(frozen=True, eq=False)
class Problem:
    """The checked arguments of `memory_curve`. `prior` is populations or a density matrix."""

    system: System
    prior: Array
    noise: float
    horizon: float
    observables: Array | None = None
    field: Any = None
    time: float | None = None


def absorb(
    factor: RealArray, rows: RealArray, sides: tuple[RealArray, RealArray] | None = None
) -> tuple[RealArray, RealArray | None]:
    """Return the QR factor of a triangular `factor` over `rows`, and Qᵀ times their `sides`."""
    lapack = scipy.linalg.lapack
    factor, vectors, block, _ = lapack.dtpqrt(0, min(len(factor), 48), factor, rows)
    return factor, None if sides is None else lapack.dtpmqrt(0, vectors, block, *sides, trans="T")[
        0
    ]


class _ClosedForm:
    """The mean of WᵀW over an interval, from sinc functions."""

    def __init__(self, signal: Stationary) -> None:
        amplitudes, self._frequencies = signal.amplitudes, signal.frequencies
        self._products = amplitudes.conj().T @ amplitudes, amplitudes.T @ amplitudes

    def __call__(self, end: float) -> RealArray:
        """Return the mean between 0 and `end`."""
        angles = self._frequencies * end / 2
        phases = np.exp(-1j * angles)

        def mean_phase(sign: int) -> ComplexArray:
            sinc = np.sinc(np.add.outer(sign * angles, angles) / np.pi)
            return np.asarray(sinc * np.outer(phases if sign > 0 else phases.conj(), phases) / 2)

        beats, sums = self._products[0] * mean_phase(-1), self._products[1] * mean_phase(1)
        mean = np.empty((2 * len(angles), 2 * len(angles)))
        mean[0::2, 0::2], mean[1::2, 1::2] = beats.real + sums.real, beats.real - sums.real
        mean[0::2, 1::2], mean[1::2, 0::2] = sums.imag + beats.imag, sums.imag - beats.imag
        return mean


class Forecaster:
    """Solves a problem for any memory up to `reach`, in the smaller of its two forms.

    Attributes:
        signal: The model, over pairs of states or over the span of the data.
        variances: The eigenvalues of the covariance of the values at the present.
        form: How it is solved, in words.
    """

    def __init__(self, problem: Problem, reach: float) -> None:
        self.problem, self.reach = problem, reach
        noise, span = problem.noise, 1 + reach
        turned = float(np.ptp(problem.system.energies)) * max(reach, problem.horizon)
        if turned > _LARGEST_TURN:
            raise ValueError(
                "memories and horizon, times the spread of the energies, must be at most "
                f"{_LARGEST_TURN:g}, got {turned:.3g}; all are in atomic units"
            )
        self.field: ResolvedField | None = problem.field
        if not isinstance(problem.field, ResolvedField | None):
            assert problem.time is not None
            start = -reach - 1e-6 * span  # A kick at −reach acts after the oldest Q.
            fit = max(1e-3 * _FINE_TOLERANCE * noise, _ROUNDING)
            self.field = resolve(problem.field, problem.time, start, problem.horizon, fit)
        few = np.count_nonzero(np.abs(populations_of(problem.prior)) > 1e-20) ** 2 <= _FEW_UNKNOWNS
        tolerance = _FINE_TOLERANCE if few else _TOLERANCE
        self.signal = signal = self._signal(tolerance * noise**2 / span)

        present = signal.rows(np.zeros(1))[0]
        self.variances = np.linalg.svd(triangular_factor(present.T), compute_uv=False) ** 2
        spread = math.sqrt(self.variances.sum())
        rounding = _ROUNDING * max(spread, 1.0) * (1 + turned / 20)
        if noise < 100 * rounding * math.sqrt(span):
            warn(f"noise = {noise:g} is near the rounding of Q, which then sets the curve")
        self._resolution = max(tolerance * noise, rounding)

        squares_suffice = bool(span * self.variances[0] < _LARGEST_CONDITION * noise**2)
        self.form = "quadrature"
        self._closed: _ClosedForm | None = None
        if signal.unknowns > _FEW_UNKNOWNS:
            panels = self._panels(-max(reach, 1e-6), 0.0) + self._panels(0.0, problem.horizon)
            if sum(panel.size for panel in panels) * len(signal.basis) < signal.unknowns:
                self.signal = Tabulated(signal, panels, squares_suffice=squares_suffice)
                self.form = "over the data"
        size = self.signal.unknowns
        require_memory(56.0 * size**2, f"a forecast from {size:,} unknowns", ADVICE)
        if isinstance(self.signal, Stationary) and squares_suffice:
            self._closed, self.form = _ClosedForm(self.signal), "closed form"

    def _signal(self, allowance: float) -> Signal:
        problem = self.problem
        if self.field is None and problem.prior.ndim == 1:
            return Stationary(problem.system, problem.prior, problem.observables, allowance)
        prior = mixture_of(problem.prior)
        return Moving(problem.system, prior, self.field, problem.observables, allowance)

    def _panels(self, start: float, end: float) -> list[Panel]:
        breaks = self.signal.breaks
        edges = np.concatenate([[start], breaks[(breaks > start) & (breaks < end)], [end]])
        return resolving_panels(self.signal.sample, edges, self._resolution)

    def weighted_rows(
        self, times: RealArray, weights: RealArray
    ) -> Iterator[tuple[slice, RealArray]]:
        """Yield √weight · W for a few of the times at once, as one matrix."""
        signal = self.signal
        for part in chunks(len(times), len(signal.basis) * min(signal.unknowns, 2048)):
            rows = signal.rows(times[part]) * np.sqrt(weights[part])[:, None, None]
            yield part, rows.reshape(-1, signal.unknowns)

    def _with(self, factor: RealArray, times: RealArray, weights: RealArray) -> RealArray:
        for _, rows in self.weighted_rows(times, weights):
            factor = absorb(factor, rows)[0]
        return factor

    def factors(self, memories: RealArray) -> Iterator[RealArray]:
        """Yield the triangular R with RᵀR = J(T), for each of the ascending `memories`."""
        identity, precision = np.eye(self.signal.unknowns), self.problem.noise**-2
        if self._closed is not None:
            present = identity + precision * self._closed(0.0)
            for memory in memories:
                information = present + precision * memory * self._closed(-memory)
                yield scipy.linalg.cholesky(information.T, overwrite_a=True, check_finite=False)
            return
        factor, reached = self._with(identity, np.zeros(1), np.full(1, precision)), 0.0
        for memory in memories:
            if memory > reached:
                times, weights = nodes_and_weights(self._panels(-memory, -reached))
                factor, reached = self._with(factor, times, precision * weights), memory
            yield factor

    @cached_property
    def _future(self) -> RealArray:
        """Return G with G Gᵀ = F."""
        horizon, size = self.problem.horizon, self.signal.unknowns
        if self._closed is not None:
            return covariance_root(self._closed(horizon))
        times, weights = nodes_and_weights(self._panels(0.0, horizon))
        if len(times) * len(self.signal.basis) > size:
            return self._with(np.zeros((size, size)), times, weights / horizon).T
        return np.vstack([rows for _, rows in self.weighted_rows(times, weights / horizon)]).T

    def errors(self, memories: RealArray) -> RealArray:
        """Return ε for memories in any order."""
        distinct, order = np.unique(memories, return_inverse=True)
        errors = [
            np.linalg.norm(
                scipy.linalg.solve_triangular(factor, self._future, trans="T", check_finite=False)
            )
            for factor in self.factors(distinct)
        ]
        # More data never hurt, so a rise is rounding.
        return np.asarray(np.minimum.accumulate(errors)[order])

    def floor(self, memories: RealArray) -> RealArray:
        """Return ε of a signal with the same covariance at the present, and no memory."""
        gains = (1 + memories[:, None]) / self.problem.noise**2
        return np.asarray(np.sqrt((self.variances / (1 + gains * self.variances)).sum(axis=1)))

    def dropped_bound(self, memories: RealArray, errors: RealArray) -> RealArray:
        """Return how far above `errors` ε can be with every pair of states kept. It is not below.

        This forecast misses the dropped part of the future, and amplifies that of the data by at
        most ε / σ. The best forecast does no worse.
        """
        gain = errors * np.sqrt(1 + memories) / self.problem.noise
        added = self.signal.dropped * (1 + gain) ** 2
        total = np.sqrt(errors**2 + added) + errors
        return np.asarray(added / np.where(total > 0, total, 1.0))
