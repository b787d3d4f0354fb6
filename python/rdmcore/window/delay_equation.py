"""dy/dt = R A(t) M(t)⁺ [y(t); y(t − Δs); …; y(t − ℓ Δs)], the delay equation in continuous time.

The integrator is the classical Runge-Kutta method. Delayed values come from six-point
interpolation, so Δs need not be a multiple of its step. The order is four.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.linalg import truncated_svd
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory
from rdmcore.base.summary import Summarised
from rdmcore.base.thresholds import ROUNDING, TINY
from rdmcore.base.types import Array, RealArray

# Values on the grid from time 0, or a function of time.
History: TypeAlias = ArrayLike | Callable[[float], ArrayLike]
_Propagators: TypeAlias = Callable[[RealArray], Array]  # From times to `(len(times), n, n)`.

_POINTS = 6  # Of the interpolation.
_FRAME_STEPS = 64  # One integration of the propagator serves at least this many steps.
_PROPAGATOR_TOLERANCE = 1e-13  # Relative; SciPy accepts little less.
# The largest dt × rate. Runge-Kutta is unstable from 2.8 on, and the propagator's cost grows.
_LARGEST_ANGLE = 20.0
_CALLS_PER_CHECK = 200  # That angle may need eigenvalues, so it is checked only now and then.
_STEP_ROUNDING = 1e-9  # A window that rounding makes longer by so many steps needs no further one.
_BLAMED_GROWTH = 30  # A perturbation that grows by this factor is named as an error's cause.


class Flow(NamedTuple):
    """A linear system dX/dt = generator(t) X, and how its observables depend on the unknowns.

    Attributes:
        rows: From propagators `(count, n, n)` to blocks of M, `(count, m, unknowns)`.
        rates: From a time and one propagator to the time derivative of its block.
        moved: From a propagator and the unknowns to the unknowns at the later time.
    """

    generator: Callable[[float], Array]
    rows: Callable[[Array], Array]
    rates: Callable[[float, Array], Array]
    moved: Callable[[Array, Array], Array]


class Delays(NamedTuple):
    """ℓ, Δs and the integrator's grid."""

    delay: int
    spacing: float
    dt: float
    steps: int

    @property
    def shortest_history(self) -> int:
        """The number of grid points that cover one window, and suffice to interpolate."""
        return max(math.ceil(self.delay * self.spacing / self.dt - _STEP_ROUNDING) + 1, _POINTS)


@dataclass(frozen=True, eq=False, repr=False)
class ContinuousSolution(Summarised):
    """A solution of the delay differential equation on the grid `times`.

    Attributes:
        y: `(steps + 1, m)`, or for a molecule Q as `(steps + 1, K, K)`, also named `rdm`.
        start: The first computed step.
        error_estimate: The error of a random state's known trajectory, relative to its size.
        growth_rate: γ of the growth exp(γ t) of a perturbation over the run's second half.
    """

    times: RealArray
    y: Array
    start: int
    error_estimate: RealArray
    growth_rate: float

    @property
    def rdm(self) -> Array:
        """Another name of `y`."""
        return self.y

    def summary(self) -> dict[str, str]:
        return {
            "steps": f"{len(self.times) - 1:,}, to t = {self.times[-1]:.4g}",
            "estimated error": f"{self.error_estimate[self.start :].max():.1e}",
            "growth rate": f"{self.growth_rate:.3g}",
        }


def checked_delays(delay: int, spacing: float, dt: float, steps: int) -> Delays:
    """Validate the delays and the grid."""
    delays = Delays(
        checks.integer("delay", delay, minimum=0),
        checks.positive("spacing", spacing),
        checks.positive("dt", dt),
        checks.integer("steps", steps, minimum=1),
    )
    reach = delays.delay * delays.spacing / delays.dt
    if not math.isfinite(reach) or delays.shortest_history > delays.steps:
        needed = delays.shortest_history if reach < 1e15 else f"{reach:.1e}"
        raise ValueError(
            f"the window must fit in the run: steps must be at least {needed}, got {steps}"
        )
    if not math.isfinite(delays.steps * delays.dt):
        raise ValueError(f"steps times dt must be finite, got {steps} and {dt}")
    _require_run_memory(delays, 1, 1)  # Before a history is made.
    return delays


def _require_run_memory(delays: Delays, rows: int, unknowns: int) -> None:
    blocks = 4 * delays.delay + 2 * delays.shortest_history
    require_memory(
        16.0 * rows * (6 * delays.steps + 3 * _POINTS * delays.delay + blocks * unknowns),
        f"a solution of {delays.steps:,} steps with a delay of {delays.delay:,}",
        "reduce steps or delay",
    )


def history_on_grid(history: object, delays: Delays) -> Array:
    """Return a history, an array on the grid or a function of time, as an array."""
    if callable(history):
        history = [history(step * delays.dt) for step in range(delays.shortest_history)]
    given = checks.array("history", history)
    if given.ndim == 0 or not delays.shortest_history <= len(given) <= delays.steps:
        raise ValueError(
            f"history must have from {delays.shortest_history} to {delays.steps} entries, one for "
            f"each step from time 0, got shape {given.shape}"
        )
    return given


def _require_resolved(generator: Array, time: float, dt: float) -> None:
    if dt * np.linalg.norm(generator, 1) <= _LARGEST_ANGLE:
        return
    rate = np.abs(np.linalg.eigvals(generator)).max()
    if dt * rate > _LARGEST_ANGLE:
        raise ValueError(
            f"dt must resolve the fastest mode, whose rate is {rate:.3g} at t = {time:.4g}: use "
            f"less than {1 / rate:.3g}, got {dt:g}"
        )


def propagator_function(
    generator: Callable[[float], Array], first: float, last: float, dt: float
) -> _Propagators:
    """Return a function that gives the propagators from `first` to any times up to `last`."""
    from scipy.integrate import solve_ivp

    size = len(generator(first))
    calls = itertools.count()

    def slope(time: float, flat: Array) -> Array:
        matrix = generator(time)
        if next(calls) % _CALLS_PER_CHECK == 0:
            _require_resolved(matrix, time, dt)
        return np.ravel(matrix @ flat.reshape(size, size))

    solved = solve_ivp(
        slope,
        (first, last),
        np.eye(size, dtype=np.complex128).ravel(),
        method="DOP853",
        dense_output=True,
        rtol=_PROPAGATOR_TOLERANCE,
        atol=ROUNDING,
        max_step=4 * dt,
    )
    dense = solved.sol
    if not solved.success or dense is None:
        raise RuntimeError(f"the propagator could not be integrated: {solved.message}")
    return lambda times: dense(times).T.reshape(-1, size, size)


def _interpolated(values: Array, positions: RealArray, known: int) -> Array:
    """Return `values` at fractional steps, by Lagrange's formula on the first `known` of them."""
    first = np.clip(np.floor(positions).astype(int) - (_POINTS // 2 - 1), 0, known - _POINTS)
    nodes = np.arange(_POINTS)
    gaps = np.subtract.outer(nodes, nodes) + np.eye(_POINTS)
    factors = ((positions - first)[:, None, None] - nodes) / gaps
    factors[:, nodes, nodes] = 1
    weights = factors.prod(axis=2)
    return np.asarray(np.einsum("jp,jpmc->jmc", weights, values[first[:, None] + nodes]))


def integrate(
    flow: Flow, history: Array, probe: Array, delays: Delays, r_tol: float, tolerance: float
) -> ContinuousSolution:
    """Integrate from `history` `(count, m)`. `probe` holds random unknowns at time 0."""
    dt = delays.dt
    steps = delays.steps
    start = len(history)
    _require_run_memory(delays, history.shape[1], len(probe))
    # Beside the data, a probe with a known trajectory shows the error, and noise shows any growth.
    values = np.zeros((steps + 1, history.shape[1], 3), dtype=np.complex128)
    data, probed, noise = np.moveaxis(values, 2, 0)
    data[:start] = history
    noise[:start] = np.random.default_rng(0).standard_normal(history.shape)
    truth = np.zeros_like(probed)

    # Each stretch has propagators from its own origin. Those from time 0 overflow under damping.
    reach = delays.shortest_history - 1
    stretch = max(reach, _FRAME_STEPS)
    origin = 0
    with Progress(steps) as bar:
        for first in range(start - 1, steps, stretch):
            last = min(first + stretch, steps)
            at = propagator_function(flow.generator, origin * dt, last * dt, dt)
            truth[origin : last + 1] = flow.rows(at(np.arange(origin, last + 1) * dt)) @ probe
            if first == start - 1:
                probed[:start] = truth[:start]
            with np.errstate(over="ignore", invalid="ignore"):
                _runge_kutta(flow, at, values, range(first, last), delays, r_tol)
            origin = last - reach
            probe = flow.moved(at(np.array([origin * dt]))[0], probe)
            bar.reach(last)

    with np.errstate(over="ignore", invalid="ignore"):
        peak = np.maximum.accumulate(np.linalg.norm(truth, axis=1)).clip(TINY)
        errors = np.nan_to_num(np.linalg.norm(probed - truth, axis=1) / peak, nan=np.inf)
        perturbation = np.linalg.norm(noise[start:], axis=1)
    errors[:start] = np.nan
    rate = _growth_rate(perturbation, dt)
    worst = errors[start:].max()
    if not np.isfinite(data).all() or worst > tolerance:
        advice = "Use a smaller dt, or a larger delay or spacing"
        if rate * (steps - start) * dt > math.log(_BLAMED_GROWTH):
            advice = (
                f"A mode grows as exp({rate:.3g} t), as it can in the continuous equation. Use "
                "another delay or spacing, or the discrete scheme with aligned lags"
            )
        warn(f"the estimated relative error reaches {worst:.1e}, above {tolerance:.1e}. {advice}")
    return ContinuousSolution(np.arange(steps + 1) * dt, data.copy(), start, errors, rate)


def _runge_kutta(
    flow: Flow, at: _Propagators, values: Array, steps: range, delays: Delays, r_tol: float
) -> None:
    """Fill `values` after each of `steps`. Positions and lags are counted in steps."""
    dt = delays.dt
    lags = np.arange(delays.delay + 1) * delays.spacing / dt

    def kernel(position: float) -> Array:
        propagators = at((position - lags) * dt)
        blocks = flow.rows(propagators)
        left, sigma, right = truncated_svd(blocks.reshape(-1, blocks.shape[2]), r_tol)
        rates = flow.rates(position * dt, propagators[0])
        return np.asarray(dt * (rates @ right.conj().T / sigma) @ left.conj().T)

    def change(matrix: Array, position: float, present: Array, known: int) -> Array:
        delayed = _interpolated(values, position - lags[1:], known).reshape(-1, present.shape[1])
        return np.asarray(matrix @ np.vstack([present, delayed]))

    end = kernel(steps.start)
    for step in steps:
        k1 = change(end, step, values[step], step + 1)  # The step begins where the last one ended.
        middle = kernel(step + 0.5)
        end = kernel(step + 1)
        k2 = change(middle, step + 0.5, values[step] + k1 / 2, step + 1)
        k3 = change(middle, step + 0.5, values[step] + k2 / 2, step + 1)
        k4 = change(end, step + 1, values[step] + k3, step + 1)
        values[step + 1] = values[step] + (k1 + 2 * k2 + 2 * k3 + k4) / 6


def _growth_rate(sizes: RealArray, dt: float) -> float:
    """Compare the peaks of the second and the last quarter, up to where the sizes overflow."""
    sizes = sizes[np.logical_and.accumulate(np.isfinite(sizes))]
    quarter = len(sizes) // 4
    if quarter == 0:
        return math.nan
    peaks = sizes[: 4 * quarter].reshape(4, quarter).max(axis=1).clip(TINY)
    return (math.log(peaks[3]) - math.log(peaks[1])) / (2 * quarter * dt)
