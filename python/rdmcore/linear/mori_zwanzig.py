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
        terms = {name: getattr(self, name) for name in ("markov", "memory", "closure")}
        return {
            "steps": f"{len(self.y) - 1:,} of {self.y.shape[1]} observables",
            "spectral radius of B22": f"{self.spectral_radius:.4g}",
            **{
                f"last {name} term": f"{np.abs(term[-1]).max():.2e}" for name, term in terms.items()
            },
        }


def _completed(r: Array, completion: str | ArrayLike, seed: int) -> Array:
    rows, size = r.shape
    if rows >= size or np.linalg.matrix_rank(r) < rows:
        raise ValueError(
            f"r must have independent rows, and fewer than columns, got shape {r.shape} and rank "
            f"{np.linalg.matrix_rank(r)}"
        )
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

    Args:
        a: One matrix `(n, n)`.
        r: `(m, n)`, with independent rows.
        initial: z(0), of which the closure term needs the unobserved part.
        completion: R̃: `"orthonormal"` rows orthogonal to R's, `"random"` ones, or `(n − m, n)`.
        cut: Keep this many terms of the sum, which is the memory of `delay=cut`.
        closure: Whether to keep the last term.
        seed: For a random completion.

    Warns:
        AccuracyWarning: If powers of B₂₂ grow enough to swamp y with rounding errors.
    """
    reduction = checked_reduction(r)
    rows, size = reduction.shape
    matrix, state = checked_square("a", a, size), checks.array("initial", initial)
    if state.shape != (size,):
        raise ValueError(f"initial must be z(0), of shape ({size},), got {state.shape}")
    steps = checks.integer("steps", steps, minimum=0)
    terms = None if cut is None else min(checks.integer("cut", cut, minimum=0), steps)
    require_memory(16.0 * rows * (4 * steps + (terms or 0) * rows), f"{steps:,} steps", "use fewer")
    completed = _completed(reduction, completion, seed)
    b = np.linalg.solve(completed.T, (completed @ matrix).T).T
    b11, b12, b21, b22 = b[:rows, :rows], b[:rows, rows:], b[rows:, :rows], b[rows:, rows:]

    y, markov, memory, last = np.zeros((4, steps + 1, rows), dtype=np.result_type(b, state))
    y[0], hidden = reduction @ state, completed[rows:] @ state
    with np.errstate(over="ignore", invalid="ignore"):
        kernels, power = np.zeros((terms or 0, rows, rows), dtype=b.dtype), b21
        for term in kernels:
            term[:], power = b12 @ power, b22 @ power
        summed = np.zeros(size - rows, dtype=y.dtype)  # The whole sum obeys a recursion.
        for step in range(steps):
            markov[step + 1] = b11 @ y[step]
            if terms is None:
                memory[step + 1], summed = b12 @ summed, b22 @ summed + b21 @ y[step]
            else:
                past = y[:step][::-1][:terms]
                memory[step + 1] = np.einsum("sij,sj->i", kernels[: len(past)], past)
            if closure:
                last[step + 1], hidden = b12 @ hidden, b22 @ hidden
            y[step + 1] = markov[step + 1] + memory[step + 1] + last[step + 1]

    radius = float(np.abs(np.linalg.eigvals(b22)).max())
    highest_power = steps if closure or terms is None else terms
    if radius > 1 and highest_power * math.log(radius) > math.log(1e8):
        warn(
            f"B22 has spectral radius {radius:.3g}, so the terms grow as its powers and y is "
            "lost to rounding. For a unitary A, the orthonormal completion keeps it at 1 or below"
        )
    return MoriZwanzig(y, markov, memory, last, radius, b11, b12, b21, b22)
