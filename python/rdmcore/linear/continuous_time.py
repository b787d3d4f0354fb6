"""The delay differential equation of a general linear system."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.resources import single_threaded_blas
from rdmcore.base.types import Array
from rdmcore.linear.linear_system import Matrices, checked_reduction, checked_square
from rdmcore.window import delay_equation
from rdmcore.window.delay_equation import ContinuousSolution, History
from rdmcore.window.layout import checked_r_tol

# Real input gives a real y if its imaginary part is below this share of its largest value. The
# integration is complex, since a function A(t) that is real at time 0 need not stay so.
_IMAGINARY_ROUNDING = 1e-10


def propagate_continuous(
    a: Matrices,
    r: ArrayLike,
    history: History,
    *,
    dt: float,
    steps: int,
    delay: int,
    spacing: float,
    r_tol: float = 1e-12,
    tolerance: float = 1e-6,
) -> ContinuousSolution:
    """dy/dt = R A(t) M(t)⁺ [y(t); y(t − Δs); …; y(t − ℓ Δs)], for dz/dt = A(t) z and y = R z.

    M(t) takes z(t) to the ℓ + 1 values of y in the brackets, and M⁺ is its pseudoinverse.

    Args:
        a: One matrix `(n, n)`, or a function of time.
        r: `(m, n)`.
        history: y as a function of time, or at the times 0, dt, … up to ℓ Δs at least.
        dt, steps: The grid of the fourth-order integrator, from time 0.
        delay, spacing: ℓ and Δs, which need not be a multiple of `dt`.
        r_tol: Singular values of M below this share of the largest are dropped.
        tolerance: Warn when the estimated relative error exceeds this.

    Examples:
        The position of an oscillator, without its velocity:

        >>> import numpy as np
        >>> import rdmcore
        >>> solution = rdmcore.linear.propagate_continuous(
        ...     [[0, 1], [-1, 0]], [[1, 0]], lambda t: [np.cos(t)],
        ...     dt=0.05, steps=40, delay=1, spacing=0.5,
        ... )
        >>> print(f"{solution.y[-1, 0]:.4f} {np.cos(2.0):.4f}")
        -0.4161 -0.4161
    """
    delays = delay_equation.checked_delays(delay, spacing, dt, steps)
    reduction = checked_reduction(r)
    rows, size = reduction.shape
    given = delay_equation.history_on_grid(history, delays)
    if given.shape[1:] != (rows,):
        raise ValueError(f"history must have shape (steps, {rows}), got {given.shape}")

    def generator(time: float) -> Array:
        return checked_square("a", a(time) if callable(a) else a, size)

    flow = delay_equation.Flow(
        generator,
        rows=lambda propagators: reduction @ propagators,
        rates=lambda time, propagator: reduction @ generator(time) @ propagator,
        moved=np.matmul,
    )
    probe = np.random.default_rng(0).standard_normal((size,))
    r_tol = checked_r_tol(r_tol)
    tolerance = checks.tolerance(tolerance)
    with single_threaded_blas():
        solution = delay_equation.integrate(flow, given, probe, delays, r_tol, tolerance)
    real_input = not any(map(np.iscomplexobj, (given, reduction, generator(0.0))))
    largest = np.abs(solution.y).max()
    if real_input and not np.abs(solution.y.imag).max() > _IMAGINARY_ROUNDING * largest:
        return replace(solution, y=solution.y.real.copy())
    return solution
