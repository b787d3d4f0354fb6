"""The memory kernel and the rank of a general system's window."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.linear.linear_system import LinearSystem, Matrices
from rdmcore.window import kernel, rank
from rdmcore.window.kernel import KernelDataset, MemoryKernel
from rdmcore.window.layout import checked_layout, checked_r_tol
from rdmcore.window.rank import RankProfile, SchurCriterion


def _kernel(system: LinearSystem, step: int, r_tol: float) -> MemoryKernel:
    blocks = next(system.windows(step, step))
    solved = kernel.solve_kernel(blocks[0], blocks[1:], checked_r_tol(r_tol))
    return MemoryKernel(
        **vars(solved),
        step=step,
        dt=1.0,
        offset=np.zeros(len(system.r)),
        lag_steps=system.layout.lags,
        unknowns=system.r.shape[1],
        _recursion=solved.blocks if system.constant else None,
    )


def _system_at(
    a: Matrices, r: ArrayLike, step: int | None, delay: int, stride: int, lags: str
) -> tuple[LinearSystem, int]:
    layout = checked_layout(delay, stride, lags)
    step = layout.span if step is None else checks.integer("step", step)
    kernel.checked_steps(step, layout.span)
    return LinearSystem(a, r, step, layout), step


def memory_kernel(
    a: Matrices,
    r: ArrayLike,
    *,
    step: int | None = None,
    delay: int,
    stride: int = 1,
    lags: str = "aligned",
    r_tol: float = 1e-12,
) -> MemoryKernel:
    """S(t) = R A ⋯ M(t)⁺, the linear map from the window (newest first) to y at `step`.

    By default `step` is the first that has a whole window. Lags and rates are in steps.
    """
    found = _kernel(*_system_at(a, r, step, delay, stride, lags), r_tol)
    kernel.warn_if_inexact([found])
    return found


def kernel_dataset(
    a: Matrices,
    r: ArrayLike,
    y: ArrayLike,
    *,
    steps: ArrayLike,
    delay: int,
    stride: int = 1,
    lags: str = "aligned",
    r_tol: float = 1e-12,
) -> KernelDataset:
    """Return the kernel, the window and the target at each of `steps`, from a trajectory `y`."""
    layout, values = checked_layout(delay, stride, lags), checks.array("y", y)
    chosen = kernel.checked_steps(steps, layout.span, len(np.atleast_1d(values)) - 1)
    system = LinearSystem(a, r, int(chosen.max()), layout)
    if values.shape[1:] != (len(system.r),):
        raise ValueError(f"y must have shape (steps, {len(system.r)}), got {values.shape}")
    return kernel.dataset([_kernel(system, int(step), r_tol) for step in chosen], values)


def _paper_blocks(system: LinearSystem, step: int) -> Array:
    """Return M's blocks as the paper has them: R, R A⁻¹, …, in the frame of the newest time."""
    layout = system.layout
    blocks = [system.r]
    backward: Array = np.eye(system.r.shape[1])
    for lag in range(1, layout.span - layout.lead + 1):
        backward = np.linalg.solve(system.a(step - layout.lead - lag), backward)
        if lag % layout.stride == 0:
            blocks.append(system.r @ backward)
    return np.array(blocks)


def rank_profile(
    a: Matrices,
    r: ArrayLike,
    *,
    step: int | None = None,
    delay: int,
    stride: int = 1,
    lags: str = "aligned",
    r_tol: float = 1e-12,
) -> RankProfile:
    """Return the singular values and rank of M at `step`, for each ℓ up to `delay`."""
    system, step = _system_at(a, r, step, delay, stride, lags)
    blocks = _paper_blocks(system, step)
    return rank.rank_profile(blocks, 1.0 * system.layout.lags, checked_r_tol(r_tol))


def schur_criterion(
    a: Matrices,
    r: ArrayLike,
    *,
    step: int | None = None,
    delay: int = 1,
    stride: int = 1,
    lags: str = "aligned",
    r_tol: float = 1e-12,
) -> SchurCriterion:
    """Return the Schur complement of R's best columns in M at `step`, and its rank."""
    blocks = _paper_blocks(*_system_at(a, r, step, delay, stride, lags))
    return rank.schur_criterion(blocks, checked_r_tol(r_tol))
