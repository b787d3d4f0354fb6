"""The weights of the best linear forecast, as a function of the lag."""

from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.summary import Summarised, duration
from rdmcore.base.types import Array, RealArray
from rdmcore.memory.measure.forecast import Forecaster, qr_update
from rdmcore.memory.measure.observations import chunks, observed
from rdmcore.window.coordinates import Coordinates

_SLACK = 1 + 1e-9  # A time may exceed its limit by this factor, since both are rounded.


class ForecastKernel(Summarised):
    """y(t) ≈ ȳ(t) + S(t, 0) δy(0) + ∫ S(t, lag) δy(−lag) d lag, over lags from 0 to `memory`.

    y holds the values that `coordinates` gives, ȳ is `mean`, δy = y − ȳ, and S is `weights`.

    Attributes:
        memory, horizon, noise: As in `memory_curve`.
        error: ε, the root-mean-square error of this forecast.
        warnings: Those of its curve.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
        >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
        >>> kernel = curve.kernel(1.0)
        >>> print(f"{kernel.error:.2e}")
        6.89e-04
    """

    def __init__(
        self, forecaster: Forecaster, memory: float, warnings: tuple[str, ...] = ()
    ) -> None:
        self._forecaster = forecaster
        self._inputs = forecaster.inputs
        self.memory = memory
        self.warnings = warnings
        self.horizon = forecaster.inputs.horizon
        self.noise = forecaster.inputs.noise

    @cached_property
    def error(self) -> float:
        return float(self._forecaster.errors(np.array([self.memory]))[0])

    @cached_property
    def _factor(self) -> RealArray:
        return next(self._forecaster.factors(np.array([self.memory])))

    def summary(self) -> dict[str, str]:
        rows = {
            "memory": duration(self.memory),
            "horizon": duration(self.horizon),
            "noise": f"{self.noise:g}",
            "error": f"{self.error:.3e}",
        }
        if self.warnings:
            rows["warnings"] = "; ".join(self.warnings)
        return rows

    def coordinates(self, rdm: ArrayLike) -> RealArray:
        """Return the values `(..., m)` of matrices Q `(..., K, K)`.

        They are tr(O Q) for each of the curve's observables. Without any, they are √2 Re Q[a, b]
        and √2 Im Q[a, b] for each a < b, and then the diagonal.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> kernel = curve.kernel(1.0)
            >>> print(kernel.coordinates([[1.5, 0.5], [0.5, 0.5]]).round(4).tolist())
            [0.7071, 0.0, 1.5, 0.5]
        """
        matrices = checks.array("rdm", rdm)
        size = self._inputs.system.n_orbitals
        if matrices.shape[-2:] != (size, size):
            raise ValueError(f"rdm must have shape (..., {size}, {size}), got {matrices.shape}")
        return observed(matrices, self._inputs.observables).real

    def mean(self, times: ArrayLike) -> RealArray:
        """Return ȳ as `(..., m)`, at times from −`memory` to `horizon`.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> kernel = curve.kernel(1.0)
            >>> print(f"{kernel.mean(0.0)[-1]:.4f} electrons on the second site")
            1.0000 electrons on the second site
        """
        given = _within("times", times, -self.memory, self.horizon)
        return self._forecaster.model.mean(given.ravel()).reshape(*given.shape, -1)

    def weights(self, lags: ArrayLike, ahead: float | None = None) -> RealArray:
        """Return S(`ahead`, lag) as `(..., m, m)`, per a.u. By default `ahead` is the horizon.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> kernel = curve.kernel(1.0)
            >>> kernel.weights([0.0, 0.5, 1.0], ahead=2.0).shape
            (3, 4, 4)
        """
        basis = self._forecaster.model.basis
        require_memory(
            16.0 * np.size(lags) * basis.shape[1] ** 2, "the kernel", "ask for fewer lags at once"
        )
        return np.asarray(basis.T @ self._blocks(lags, ahead) @ basis)

    def norms(self, lags: ArrayLike, ahead: float | None = None) -> RealArray:
        """Return the Frobenius norm of `weights` at each lag.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> kernel = curve.kernel(1.0)
            >>> print(f"{kernel.norms(0.5):.2f}")
            2.68
        """
        return np.asarray(np.linalg.norm(self._blocks(lags, ahead), axis=(-2, -1)))

    def _blocks(self, lags: ArrayLike, ahead: float | None) -> RealArray:
        model = self._forecaster.model
        given = _within("lags", lags, 0.0, self.memory)
        ahead = self.horizon if ahead is None else checks.real("ahead", ahead)
        future = model.rows(_within("ahead", [ahead], 0.0, self.horizon))[0]
        gain = scipy.linalg.cho_solve((self._factor, False), future.T).T / self.noise**2
        blocks = np.empty((given.size, len(gain), len(gain)))
        for part in chunks(given.size, gain.size):
            blocks[part] = gain @ model.rows(-given.ravel()[part]).swapaxes(1, 2)
        return blocks.reshape(*given.shape, len(gain), len(gain))

    def __call__(
        self, history: ArrayLike, ahead: ArrayLike | None = None, *, dt: float | None = None
    ) -> Array:
        """Return the forecast from a history at even times, the last of which is the present.

        The last entry counts as having the noise σ, and the others σ/√dt. The weights are fitted to
        these times, and tend to `weights` · dt as dt shrinks. Prefer this call to a sum over
        `weights`, which are large and would amplify the sum's own error.

        Args:
            history: Q as `(..., times, K, K)`, oldest first. For a curve of observables, also
                their values `(..., times, m)`.
            ahead: The time, or times, after the present. By default the horizon.
            dt: The history's spacing. Entries older than `memory` are then ignored. By default
                the history spans `memory` exactly.

        Returns:
            Q as `(..., *ahead.shape, K, K)`, or the values of the observables.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> kernel = curve.kernel(1.0)
            >>> run = rdmcore.tdci(system, None, dt=0.02, steps=150, initial=[0.8, 0.6, 0])
            >>> forecast = kernel(run.rdm[:51], ahead=2.0, dt=0.02)
            >>> print(f"{forecast[0, 1].real:.3f} {run.rdm[150, 0, 1].real:.3f}")
            0.621 0.621
        """
        model = self._forecaster.model
        later = _within("ahead", self.horizon if ahead is None else ahead, 0.0, self.horizon)
        values, spacing = self._window(self._values(history), dt)
        *batch, count, _ = values.shape
        times = spacing * np.arange(1 - count, 1)
        weights = np.append(np.full(count - 1, spacing), 1.0) / self.noise**2
        data = (values - model.mean(times)) @ model.basis.T * np.sqrt(weights)[:, None]
        data = data.reshape(-1, *data.shape[-2:])

        # Least squares by QR, a few times at once. The prior adds the rows of the identity.
        factor: RealArray = np.eye(model.unknowns)
        fitted = np.zeros((model.unknowns, len(data)))
        for part, rows in self._forecaster.weighted_rows(times, weights):
            factor, reflectors, block = qr_update(factor, rows)
            sides = data[:, part].reshape(len(data), -1).T
            fitted = scipy.linalg.lapack.dtpmqrt(0, reflectors, block, fitted, sides, trans="T")[0]
        unknowns = scipy.linalg.solve_triangular(factor, fitted)
        forecast = np.moveaxis(model.rows(later.ravel()) @ unknowns, 2, 0) @ model.basis
        forecast = (forecast + model.mean(later.ravel())).reshape(*batch, *later.shape, -1)
        if self._inputs.observables is None:
            return Coordinates.complete(self._inputs.system.n_orbitals).matrices(forecast)
        return np.asarray(forecast)

    def _values(self, history: ArrayLike) -> RealArray:
        given = checks.array("history", history)
        size = self._inputs.system.n_orbitals
        operators = self._inputs.observables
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
