"""The best linear forecast: J(T) = I + [W(0)ᵀW(0) + ∫ WᵀW ds] / σ², and ε² = tr(F J⁻¹)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from rdmcore.base.errors import warn
from rdmcore.base.linalg import triangular_factor
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.sampling import FieldLike
from rdmcore.memory.measure import observations
from rdmcore.memory.measure.dual import SIZE_ADVICE, DualModel, covariance_root
from rdmcore.memory.measure.observations import EvolvingModel, ObservationModel, StationaryModel
from rdmcore.memory.measure.prior import mixture_of, populations_of
from rdmcore.memory.measure.quadrature import Panel, nodes_and_weights, resolving_panels
from rdmcore.memory.measure.resolved_field import ResolvedField, resolve
from rdmcore.systems.system import System

_TOLERANCE = 1e-4  # The share of ε that dropped pairs and the quadrature may cost.
_FINE_TOLERANCE = 1e-8  # The same for few unknowns, where more digits cost nothing.
_FEW_UNKNOWNS = 600
_EMPTY = 1e-20  # A state with a lower population is not counted towards the unknowns.
# Up to this condition number of J, forming it keeps five digits of ε. Beyond it, QR is used.
_LARGEST_CONDITION = 3e10
_LARGEST_PHASE = 1e6  # In radians. A larger one suggests that the input is not in atomic units.
_RDM_ROUNDING = 2e-14  # The relative rounding of Q at the present. It grows with the phase.


@dataclass(frozen=True, eq=False)
class ForecastInputs:
    """The checked arguments of `memory_curve`, which a saved curve stores under these names.

    `prior` is populations or a density matrix. `field` is resolved if it was read from a file.
    """

    system: System
    prior: Array
    noise: float
    horizon: float
    observables: Array | None = None
    field: FieldLike | ResolvedField = None
    time: float | None = None


def qr_update(factor: RealArray, rows: RealArray) -> tuple[RealArray, RealArray, RealArray]:
    """Return R of a triangular `factor` stacked on `rows`, and LAPACK's two arrays that hold Q."""
    factor, reflectors, block, _ = scipy.linalg.lapack.dtpqrt(0, min(len(factor), 48), factor, rows)
    return factor, reflectors, block


class Forecaster:
    """Computes the forecast for any memory up to `reach`, in the formulation with fewer unknowns.

    Attributes:
        model: W, over pairs of states or, in the dual formulation, over the span of the data.
        variances: The eigenvalues of the covariance of the values at the present.
        form: How it is solved, in the words that a curve prints and stores.
    """

    def __init__(self, inputs: ForecastInputs, reach: float) -> None:
        self.inputs = inputs
        self.reach = reach
        noise = inputs.noise
        data_weight = 1 + reach  # The present counts as much as 1 a.u. of the past.
        phase = float(np.ptp(inputs.system.energies)) * max(reach, inputs.horizon)
        if phase > _LARGEST_PHASE:
            raise ValueError(
                "memories and horizon, times the spread of the energies, must be at most "
                f"{_LARGEST_PHASE:g}, got {phase:.3g}; all are in atomic units"
            )
        self.field = self._resolved_field()
        populated = np.count_nonzero(np.abs(populations_of(inputs.prior)) > _EMPTY)
        tolerance = _FINE_TOLERANCE if populated**2 <= _FEW_UNKNOWNS else _TOLERANCE
        self.model = model = self._model_over_pairs(tolerance * noise**2 / data_weight)

        present = model.rows(np.zeros(1))[0]
        self.variances = np.linalg.svd(triangular_factor(present.T), compute_uv=False) ** 2
        rounding = _RDM_ROUNDING * max(math.sqrt(self.variances.sum()), 1.0) * (1 + phase / 20)
        if noise < 100 * rounding * math.sqrt(data_weight):
            warn(f"noise = {noise:g} is near the rounding of Q, which then sets the curve")
        self._resolution = max(tolerance * noise, rounding)

        use_gram = bool(data_weight * self.variances[0] < _LARGEST_CONDITION * noise**2)
        self.form = "quadrature"
        self._mean_gram: Callable[[float], RealArray] | None = None
        if model.unknowns > _FEW_UNKNOWNS:
            past = self._panels(-max(reach, 1e-6), 0.0)  # A panel needs a width.
            panels = past + self._panels(0.0, inputs.horizon)
            if sum(panel.size for panel in panels) * len(model.basis) < model.unknowns:
                self.model = DualModel(model, panels, use_gram)
                self.form = "over the data"
        size = self.model.unknowns
        require_memory(56.0 * size**2, f"a forecast from {size:,} unknowns", SIZE_ADVICE)
        if isinstance(self.model, StationaryModel) and use_gram:
            self._mean_gram = self.model.mean_gram
            self.form = "closed form"

    def _resolved_field(self) -> ResolvedField | None:
        inputs = self.inputs
        if inputs.field is None or isinstance(inputs.field, ResolvedField):
            return inputs.field
        assert inputs.time is not None
        start = -self.reach - 1e-6 * (1 + self.reach)  # A kick at −reach acts after the oldest Q.
        tolerance = max(1e-3 * _FINE_TOLERANCE * inputs.noise, _RDM_ROUNDING)
        return resolve(inputs.field, inputs.time, start, inputs.horizon, tolerance)

    def _model_over_pairs(self, allowance: float) -> ObservationModel:
        """Return the model that drops pairs of states whose variances add up to `allowance`."""
        inputs = self.inputs
        if self.field is None and inputs.prior.ndim == 1:
            return StationaryModel(inputs.system, inputs.prior, inputs.observables, allowance)
        prior = mixture_of(inputs.prior)
        return EvolvingModel(inputs.system, prior, self.field, inputs.observables, allowance)

    def _panels(self, start: float, end: float) -> list[Panel]:
        breaks = self.model.breaks
        edges = np.concatenate([[start], breaks[(breaks > start) & (breaks < end)], [end]])
        return resolving_panels(self.model.sample, edges, self._resolution)

    def weighted_rows(self, times: Array, weights: Array) -> Iterator[tuple[slice, RealArray]]:
        """Yield √weight · W for a few of the times at once, as one matrix."""
        model = self.model
        for part in observations.chunks(len(times), len(model.basis) * min(model.unknowns, 2048)):
            rows = model.rows(times[part]) * np.sqrt(weights[part])[:, None, None]
            yield part, rows.reshape(-1, model.unknowns)

    def _with_rows(self, factor: RealArray, times: RealArray, weights: RealArray) -> RealArray:
        for _, rows in self.weighted_rows(times, weights):
            factor = qr_update(factor, rows)[0]
        return factor

    def factors(self, memories: RealArray) -> Iterator[RealArray]:
        """Yield the triangular R with RᵀR = J(T), for each of the ascending `memories`."""
        identity = np.eye(self.model.unknowns)
        precision = self.inputs.noise**-2
        if self._mean_gram is not None:
            present = identity + precision * self._mean_gram(0.0)
            for memory in memories:
                information = present + precision * memory * self._mean_gram(-memory)
                yield scipy.linalg.cholesky(information.T, overwrite_a=True, check_finite=False)
            return
        factor = self._with_rows(identity, np.zeros(1), np.full(1, precision))
        reached = 0.0
        for memory in memories:
            if memory > reached:
                times, weights = nodes_and_weights(self._panels(-memory, -reached))
                factor = self._with_rows(factor, times, precision * weights)
                reached = memory
            yield factor

    @cached_property
    def _future_root(self) -> RealArray:
        """G with G Gᵀ = F, the mean of WᵀW over the horizon."""
        horizon = self.inputs.horizon
        size = self.model.unknowns
        if self._mean_gram is not None:
            return covariance_root(self._mean_gram(horizon))
        times, weights = nodes_and_weights(self._panels(0.0, horizon))
        if len(times) * len(self.model.basis) > size:
            return self._with_rows(np.zeros((size, size)), times, weights / horizon).T
        return np.vstack([rows for _, rows in self.weighted_rows(times, weights / horizon)]).T

    def errors(self, memories: RealArray) -> RealArray:
        """Return ε for memories in any order."""
        distinct, order = np.unique(memories, return_inverse=True)
        solve = partial(scipy.linalg.solve_triangular, trans="T", check_finite=False)
        errors = [np.linalg.norm(solve(r, self._future_root)) for r in self.factors(distinct)]
        # More data never hurt, so a rise is rounding.
        return np.asarray(np.minimum.accumulate(errors)[order])

    def floor(self, memories: RealArray) -> RealArray:
        """Return ε of values that have the same covariance at the present, and no memory."""
        gains = (1 + memories[:, None]) / self.inputs.noise**2
        return np.asarray(np.sqrt((self.variances / (1 + gains * self.variances)).sum(axis=1)))

    def dropped_bound(self, memories: RealArray, errors: RealArray) -> RealArray:
        """Return by how much ε with every pair of states kept can exceed `errors`.

        This forecast misses the dropped part of the future, and amplifies that of the data by at
        most ε / σ. The best forecast does no worse, and dropping pairs never raises ε.
        """
        gain = errors * np.sqrt(1 + memories) / self.inputs.noise
        added = self.model.dropped * (1 + gain) ** 2
        total = np.sqrt(errors**2 + added) + errors
        return np.asarray(added / np.where(total > 0, total, 1.0))
