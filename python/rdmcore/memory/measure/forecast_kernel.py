"""The weights of the best linear forecast, as a function of the lag."""

from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.summary import Summarised, duration
from rdmcore.base.types import Array, RealArray
from rdmcore.memory.measure.forecast import Forecaster, absorb
from rdmcore.memory.measure.observations import chunks, observed
from rdmcore.window.coordinates import Coordinates

_SLACK = 1 + 1e-9


class ForecastKernel(Summarised):
    """y(t) ≈ ȳ(t) + S(t, 0) δy(0) + ∫ S(t, lag) δy(−lag) d lag, over lags from 0 to `memory`.

    y holds the values that `coordinates` gives, ȳ is `mean`, δy = y − ȳ, and S is `weights`.

    Attributes:
        memory, horizon, noise: As in `memory_curve`.
        error: ε, the root-mean-square error of this forecast.
    """

    def __init__(self, forecaster: Forecaster, memory: float) -> None:
        self._forecaster, self._problem = forecaster, forecaster.problem
        self.memory, self.horizon, self.noise = memory, self._problem.horizon, self._problem.noise

    @cached_property
    def error(self) -> float:
        return float(self._forecaster.errors(np.array([self.memory]))[0])

    @cached_property
    def _factor(self) -> RealArray:
        return next(self._forecaster.factors(np.array([self.memory])))

    def summary(self) -> dict[str, str]:
        return {
            "memory": duration(self.memory),
            "horizon": duration(self.horizon),
            "noise": f"{self.noise:g}",
            "error": f"{self.error:.3e}",
        }

    def coordinates(self, rdm: ArrayLike) -> RealArray:
        """Return the values `(..., m)` of matrices Q `(..., K, K)`.

        They are tr(O Q) for each of the curve's observables. Without any, they are √2 Re Q[a, b]
        and √2 Im Q[a, b] for each a < b, and then the diagonal.
        """
        matrices, size = checks.array("rdm", rdm), self._problem.system.n_orbitals
        if matrices.shape[-2:] != (size, size):
            raise ValueError(f"rdm must have shape (..., {size}, {size}), got {matrices.shape}")
        return observed(matrices, self._problem.observables).real

    def mean(self, times: ArrayLike) -> RealArray:
        """Return ȳ as `(..., m)`, at times from −`memory` to `horizon`."""
        given = _within("times", times, -self.memory, self.horizon)
        return self._forecaster.signal.mean(given.ravel()).reshape(*given.shape, -1)

    def weights(self, lags: ArrayLike, ahead: float | None = None) -> RealArray:
        """Return S(`ahead`, lag) as `(..., m, m)`, per a.u. By default `ahead` is the horizon."""
        basis = self._forecaster.signal.basis
        require_memory(
            16.0 * np.size(lags) * basis.shape[1] ** 2, "the kernel", "ask for fewer lags at once"
        )
        return np.asarray(basis.T @ self._blocks(lags, ahead) @ basis)

    def norms(self, lags: ArrayLike, ahead: float | None = None) -> RealArray:
        """Return the Frobenius norm of `weights` at each lag."""
        return np.asarray(np.linalg.norm(self._blocks(lags, ahead), axis=(-2, -1)))

    def _blocks(self, lags: ArrayLike, ahead: float | None) -> RealArray:
        signal, given = self._forecaster.signal, _within("lags", lags, 0.0, self.memory)
        future = signal.rows(
            self._ahead(ahead if ahead is None else [checks.real("ahead", ahead)]).ravel()
        )[0]
        gain = scipy.linalg.cho_solve((self._factor, False), future.T).T / self.noise**2
        blocks = np.empty((given.size, len(gain), len(gain)))
        for part in chunks(given.size, gain.size):
            blocks[part] = gain @ signal.rows(-given.ravel()[part]).swapaxes(1, 2)
        return blocks.reshape(*given.shape, len(gain), len(gain))

    def _ahead(self, ahead: ArrayLike | None) -> RealArray:
        return _within("ahead", self.horizon if ahead is None else ahead, 0.0, self.horizon)

    def __call__(
        self, history: ArrayLike, ahead: ArrayLike | None = None, *, dt: float | None = None
    ) -> Array:
        """Return the forecast from a history at even times, the last of which is the present.

        The last entry counts as having the noise σ, and the others σ/√dt. The weights are the best
        for these times. They tend to `weights` · dt, and so does their error to `error`, while a
        plain sum over `weights` would amplify its own error as it does the noise.

        Args:
            history: Q as `(..., times, K, K)`, oldest first. For a curve of observables, also
                their values `(..., times, m)`.
            ahead: The time, or times, after the present. By default the horizon.
            dt: The history's spacing. Entries older than `memory` are then ignored. By default
                the history spans `memory` exactly.

        Returns:
            Q as `(..., *ahead.shape, K, K)`, or the values of the observables.
        """
        forecaster, signal = self._forecaster, self._forecaster.signal
        later = self._ahead(ahead)
        values, spacing = self._window(self._values(history), dt)
        times = spacing * np.arange(1 - values.shape[-2], 1)
        weights = np.append(np.full(len(times) - 1, spacing), 1.0) / self.noise**2
        data = (values - signal.mean(times)) @ signal.basis.T * np.sqrt(weights)[:, None]
        data = data.reshape(-1, *data.shape[-2:])

        factor: RealArray = np.eye(signal.unknowns)
        fitted: RealArray = np.zeros((signal.unknowns, len(data)))
        for part, rows in forecaster.weighted_rows(times, weights):
            factor, top = absorb(factor, rows, (fitted, data[:, part].reshape(len(data), -1).T))
            assert top is not None
            fitted = top
        unknowns = scipy.linalg.solve_triangular(factor, fitted)
        moved = np.moveaxis(signal.rows(later.ravel()) @ unknowns, 2, 0) @ signal.basis
        forecast = (signal.mean(later.ravel()) + moved).reshape(
            *values.shape[:-2], *later.shape, -1
        )
        if self._problem.observables is None:
            return Coordinates.complete(self._problem.system.n_orbitals).matrices(forecast)
        return np.asarray(forecast)

    def _values(self, history: ArrayLike) -> RealArray:
        given, size = checks.array("history", history), self._problem.system.n_orbitals
        operators = self._problem.observables
        if given.size and given.ndim >= 3 and given.shape[-2:] == (size, size):
            return self.coordinates(given)
        if given.size and operators is not None:
            values = given[:, None] if given.ndim == 1 and len(operators) == 1 else given
            if values.ndim >= 2 and values.shape[-1] == len(operators):
                return checks.real_array("history", values)
        other = "" if operators is None else f" or (..., times, {len(operators)})"
        raise ValueError(
            f"history must have shape (..., times, {size}, {size}){other}, got {given.shape}"
        )

    def _window(self, values: RealArray, dt: float | None) -> tuple[RealArray, float]:
        """Return the entries within the memory, and their spacing."""
        count = values.shape[-2]
        spacing = self.memory / max(count - 1, 1) if dt is None else checks.positive("dt", dt)
        needed = 1 + int(self.memory / spacing * _SLACK) if self.memory else 1
        if count < needed:
            raise ValueError(
                f"history must cover the memory of {self.memory:g} a.u., with at least {needed:,} "
                f"times, got {count:,}"
            )
        return values[..., -needed:, :], spacing


def _within(name: str, value: ArrayLike, low: float, high: float) -> RealArray:
    times = checks.real_array(name, value)
    outside = times[(times < low * _SLACK) | (times > high * _SLACK)]
    if outside.size or not times.size:
        got = f"{outside[0]:g}" if outside.size else "none"
        raise ValueError(f"{name} must lie between {low:g} and {high:g} a.u., got {got}")
    return times
