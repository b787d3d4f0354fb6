"""The form over data: no more unknowns than there are numbers to observe."""

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from rdmcore.base.resources import require_memory
from rdmcore.base.types import RealArray
from rdmcore.memory.measure.observations import Signal, Stationary, chunks
from rdmcore.memory.measure.quadrature import (
    Panel,
    chebyshev_points,
    chebyshev_series,
    nodes_and_weights,
)

_ROUNDING = 1e-14
ADVICE = "give shorter memories or fewer observables, raise noise, or select fewer states"


def covariance_root(covariance: RealArray) -> RealArray:
    """Return L with L Lᵀ = `covariance`, and as few columns as its rank. It is overwritten."""
    smallest = _ROUNDING * np.diagonal(covariance).max()
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
        covariance.T, tol=smallest, lower=1, overwrite_a=1
    )
    return np.asarray(np.tril(factor[:, : max(rank, 1)])[np.argsort(pivots)])


def _stationary_covariance(signal: Stationary, times: RealArray) -> RealArray:
    """Return the upper blocks of W(s) W(t)ᵀ, interpolated, since it depends on t − s alone."""
    lags, size = Panel(0.0, float(times[-1] - times[0]) + 1e-9, 0), len(signal.basis)
    turn = float(np.abs(signal.frequencies).max()) * lags.end / 2
    count = int(turn + 12 * turn ** (1 / 3)) + 16  # Where Bessel's J(turn) falls below 1e-16.
    present = signal.rows(np.zeros(1))[0]
    values = [present @ signal.rows(lag[None])[0].T for lag in lags.at(chebyshev_points(count))]
    series = chebyshev_series(np.array(values)).reshape(count, -1)
    covariance = np.zeros((len(times), size, len(times), size))
    for index, time in enumerate(times):
        blocks = chebyshev.chebvander(lags.points(times[index:] - time), count - 1) @ series
        covariance[index, :, index:] = blocks.reshape(-1, size, size).swapaxes(0, 1)
    return covariance.reshape(len(times) * size, -1)


class Tabulated:
    """A signal that has the covariance of another, on the panels, from fewer unknowns.

    The values at the nodes determine the signal between them, so only the span of their rows of W
    matters. Its basis comes from their covariance, or by QR if `squares_suffice` is False.
    """

    def __init__(self, signal: Signal, panels: list[Panel], *, squares_suffice: bool) -> None:
        times, size = nodes_and_weights(panels)[0], len(signal.basis)
        count, what = len(times) * size, f"{size:,} values at each of {len(times):,} times"
        require_memory(32.0 * count**2, f"the covariance of {what}", ADVICE)
        if isinstance(signal, Stationary) and squares_suffice:
            root = covariance_root(_stationary_covariance(signal, times))
        else:
            require_memory(8.0 * count * (signal.unknowns + 4 * count), what, ADVICE)
            rows = np.empty((len(times), size, signal.unknowns))
            for part in chunks(len(times), size * signal.unknowns):
                rows[part] = signal.rows(times[part])
            flat = rows.reshape(count, -1)
            if squares_suffice:
                root = covariance_root(flat @ flat.T)
            else:
                root = scipy.linalg.qr(flat.T, overwrite_a=True, mode="raw")[1].T
        self.basis, self.dropped, self.unknowns = signal.basis, signal.dropped, root.shape[1]
        self.breaks: RealArray = np.array([panel.end for panel in panels[:-1]])
        self._signal, self._panels = signal, panels
        firsts = np.cumsum([panel.size for panel in panels[:-1]], dtype=np.int64)
        self._tables = np.split(root.reshape(len(times), -1), firsts)

    def rows(self, times: RealArray) -> RealArray:
        indices = np.searchsorted(self.breaks, times)
        rows = np.empty((len(times), len(self.basis) * self.unknowns))
        for index in np.unique(indices):
            interpolation = self._panels[index].interpolation(times[indices == index])
            rows[indices == index] = interpolation @ self._tables[index]
        return rows.reshape(len(times), len(self.basis), -1)

    def sample(self, times: RealArray) -> RealArray:
        return self._signal.sample(times)

    def mean(self, times: RealArray) -> RealArray:
        return self._signal.mean(times)
