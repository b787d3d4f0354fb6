"""The dual formulation, for more unknowns than observations."""

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from rdmcore.base.resources import require_memory
from rdmcore.base.types import RealArray
from rdmcore.memory.measure import observations, quadrature
from rdmcore.memory.measure.observations import ObservationModel, StationaryModel, chunks
from rdmcore.memory.measure.quadrature import Panel

SIZE_ADVICE = "give shorter memories or fewer observables, raise noise, or select fewer states"


def covariance_root(covariance: RealArray) -> RealArray:
    """Return L with L Lᵀ = `covariance`, and as many columns as its rank. Overwrites the input."""
    smallest = observations.FACTOR_ROUNDING * np.diagonal(covariance).max()
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
        covariance.T, tol=smallest, lower=1, overwrite_a=1
    )
    return np.asarray(np.tril(factor[:, : max(rank, 1)])[np.argsort(pivots)])


def _stationary_covariance(model: StationaryModel, times: RealArray) -> RealArray:
    """Return the upper blocks of W(s) W(t)ᵀ, interpolated, since it depends on t − s alone."""
    size = len(model.basis)
    lags = Panel(0.0, float(times[-1] - times[0]) + 1e-9)  # Never of zero width.
    phase = float(np.abs(model.frequencies).max()) * lags.end / 2
    count = int(phase + 12 * phase ** (1 / 3)) + 16  # Where Bessel's J(phase) falls below 1e-16.
    present = model.rows(np.zeros(1))[0]
    sampled_lags = lags.times_of(quadrature.chebyshev_points(count))
    values = [present @ model.rows(lag[None])[0].T for lag in sampled_lags]
    series = quadrature.chebyshev_series(np.array(values)).reshape(count, -1)
    covariance = np.zeros((len(times), size, len(times), size))
    for index, time in enumerate(times):
        blocks = chebyshev.chebvander(lags.points_of(times[index:] - time), count - 1) @ series
        covariance[index, :, index:] = blocks.reshape(-1, size, size).swapaxes(0, 1)
    return covariance.reshape(len(times) * size, -1)


class DualModel:
    """An observation model with the same covariance as `model` on the panels, and fewer unknowns.

    The values at the nodes determine those between them, so only the span of their rows of W
    matters. Its basis comes from the Gram matrix W Wᵀ if `use_gram`, and else by QR.
    """

    def __init__(self, model: ObservationModel, panels: list[Panel], use_gram: bool) -> None:
        times = quadrature.nodes_and_weights(panels)[0]
        size = len(model.basis)
        count = len(times) * size
        what = f"{size:,} values at each of {len(times):,} times"
        require_memory(32.0 * count**2, f"the covariance of {what}", SIZE_ADVICE)
        if isinstance(model, StationaryModel) and use_gram:
            root = covariance_root(_stationary_covariance(model, times))
        else:
            require_memory(8.0 * count * (model.unknowns + 4 * count), what, SIZE_ADVICE)
            rows = np.empty((len(times), size, model.unknowns))
            for part in chunks(len(times), size * model.unknowns):
                rows[part] = model.rows(times[part])
            flat = rows.reshape(count, -1)
            if use_gram:
                root = covariance_root(flat @ flat.T)
            else:
                root = scipy.linalg.qr(flat.T, overwrite_a=True, mode="raw")[1].T
        self.basis = model.basis
        self.dropped = model.dropped
        self.sample = model.sample
        self.mean = model.mean
        self.unknowns = root.shape[1]
        self.breaks: RealArray = np.array([panel.end for panel in panels[:-1]])
        self._panels = panels
        firsts = np.cumsum([panel.size for panel in panels[:-1]], dtype=np.int64)
        self._tables = np.split(root.reshape(len(times), -1), firsts)

    def rows(self, times: RealArray) -> RealArray:
        indices = np.searchsorted(self.breaks, times)
        rows = np.empty((len(times), len(self.basis) * self.unknowns))
        for index in np.unique(indices):
            interpolation = self._panels[index].interpolation(times[indices == index])
            rows[indices == index] = interpolation @ self._tables[index]
        return rows.reshape(len(times), len(self.basis), -1)
