"""The Mori-Zwanzig equation of a constant linear system."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.resources import require_memory
from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array
from rdmcore.linear.linear_system import checked_reduction, checked_square

_LARGEST_GROWTH = 1e8  # Terms that grow by more, and then cancel, lose half of y's digits.


@dataclass(frozen=True, eq=False, repr=False)
class MoriZwanzig(Summarised):
    """y = markov + memory + closure at every step after the first, where all three are zero.

    Attributes:
        y, markov, memory, closure: `(steps + 1, m)`. A dropped closure term is zero.
        spectral_radius: That of B₂₂. The memory and the closure term decay only if it is below 1.
        b11, b12, b21, b22: The blocks of [R; R̃] A [R; R̃]⁻¹.
    """

    y: Array
    markov: Array
    memory: Array
    closure: Array
    spectral_radius: float
    b11: Array
    b12: Array
    b21: Array
    b22: Array

    def summary(self) -> dict[str, str]:
        rows = {
            "steps": f"{len(self.y) - 1:,} of {self.y.shape[1]} observables",
            "spectral radius of B22": f"{self.spectral_radius:.4g}",
        }
        for name in ("markov", "memory", "closure"):
            rows[f"last {name} term"] = f"{np.abs(getattr(self, name)[-1]).max():.2e}"
        return rows


def _completed(r: Array, completion: str | ArrayLike, seed: int) -> Array:
    """Return the invertible matrix [R; R̃]."""
    rows, size = r.shape
    rank = np.linalg.matrix_rank(r)
    if rows >= size or rank < rows:
        got = f"shape {r.shape} and rank {rank}"
        raise ValueError(f"r must have independent rows, and fewer than columns, got {got}")
    if not isinstance(completion, str):
        extra = checks.array("completion", completion)
    elif checks.choice("completion", completion, ("orthonormal", "random")) == "random":
        random = np.random.default_rng(checks.integer("seed", seed, minimum=0))
        extra = random.standard_normal((size - rows, size))
    else:
        extra = scipy.linalg.null_space(r).conj().T
    if extra.shape != (size - rows, size):
        raise ValueError(f"completion must have shape ({size - rows}, {size}), got {extra.shape}")
    completed = np.vstack([r, extra])
    if np.linalg.matrix_rank(completed) < size:
        raise ValueError("completion must make r invertible, got rows that depend on each other")
    return completed


def mori_zwanzig(
    a: ArrayLike,
    r: ArrayLike,
    initial: ArrayLike,
    *,
    steps: int,
    completion: str | ArrayLike = "orthonormal",
    cut: int | None = None,
    closure: bool = True,
    seed: int = 0,
) -> MoriZwanzig:
    """y(t+1) = B₁₁ y(t) + Σ_s B₁₂ B₂₂ˢ B₂₁ y(t − 1 − s) + B₁₂ B₂₂ᵗ ỹ(0), with ỹ = R̃ z.

    The rows R̃ complete R to an invertible matrix, and B = [R; R̃] A [R; R̃]⁻¹. The three terms are
    the Markov, the memory and the closure term. The sum runs from s = 0 to t − 1.

    Args:
        a: One matrix `(n, n)`.
        r: `(m, n)`, with independent rows.
        initial: `(n,)`, z(0), of which the closure term needs the unobserved part.
        completion: R̃: `"orthonormal"` rows orthogonal to R's, `"random"` ones, or `(n − m, n)`.
        cut: Keep this many terms of the sum, which is the memory of `delay=cut`.
        closure: Whether to keep the last term.
        seed: For a random completion.

    Warns:
        AccuracyWarning: If powers of B₂₂ grow enough to swamp y with rounding errors.

    Examples:
        One coordinate of a point that turns in a plane:

        >>> import numpy as np
        >>> import rdmcore
        >>> rotation = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
        >>> terms = rdmcore.linear.mori_zwanzig(rotation, [[1, 0]], [1, 0], steps=2)
        >>> print(f"{terms.y[2, 0]:.4f} = {terms.markov[2, 0]:.4f} {terms.memory[2, 0]:+.4f}")
        0.8253 = 0.9127 -0.0873
    """
    reduction = checked_reduction(r)
    rows, size = reduction.shape
    matrix = checked_square("a", a, size)
    state = checks.array("initial", initial)
    if state.shape != (size,):
        raise ValueError(f"initial must be z(0), of shape ({size},), got {state.shape}")
    steps = checks.integer("steps", steps, minimum=0)
    terms = None if cut is None else min(checks.integer("cut", cut, minimum=0), steps)
    require_memory(16.0 * rows * (4 * steps + (terms or 0) * rows), f"{steps:,} steps", "use fewer")
    completed = _completed(reduction, completion, seed)
    b = np.linalg.solve(completed.T, (completed @ matrix).T).T
    b11, b12 = np.hsplit(b[:rows], [rows])
    b21, b22 = np.hsplit(b[rows:], [rows])

    y, markov, memory, closing = np.zeros((4, steps + 1, rows), dtype=np.result_type(b, state))
    y[0] = reduction @ state
    from_initial = completed[rows:] @ state  # B₂₂ᵗ ỹ(0)
    from_past = np.zeros(size - rows, dtype=y.dtype)  # Σ B₂₂ˢ B₂₁ y(t − 1 − s), without a cut.
    kernels = np.zeros((terms or 0, rows, rows), dtype=b.dtype)  # B₁₂ B₂₂ˢ B₂₁, with a cut.
    power = b21
    with np.errstate(over="ignore", invalid="ignore"):
        for kernel in kernels:
            kernel[:] = b12 @ power
            power = b22 @ power
        for step in range(steps):
            markov[step + 1] = b11 @ y[step]
            if terms is None:
                memory[step + 1] = b12 @ from_past
                from_past = b22 @ from_past + b21 @ y[step]
            else:
                past = y[:step][::-1][:terms]
                memory[step + 1] = np.einsum("sij,sj->i", kernels[: len(past)], past)
            if closure:
                closing[step + 1] = b12 @ from_initial
                from_initial = b22 @ from_initial
            y[step + 1] = markov[step + 1] + memory[step + 1] + closing[step + 1]

    radius = float(np.abs(np.linalg.eigvals(b22)).max())
    highest_power = steps if closure or terms is None else terms
    if radius > 1 and highest_power * math.log(radius) > math.log(_LARGEST_GROWTH):
        warn(
            f"B22 has spectral radius {radius:.3g}, so the terms grow as its powers and y is "
            "lost to rounding. For a unitary A, the orthonormal completion keeps it at 1 or below"
        )
    return MoriZwanzig(y, markov, memory, closing, radius, b11, b12, b21, b22)
