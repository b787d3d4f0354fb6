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

    The arguments are those of `linear.propagate`. By default `step` is the first that has a whole
    window. The kernel's blocks are `(ℓ + 1, m, m)`, and its lags and rates are in steps.

    Examples:
        A cosine obeys y(t) = 2 cos(0.3) y(t − 1) − y(t − 2):

        >>> import numpy as np
        >>> import rdmcore
        >>> rotation = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
        >>> kernel = rdmcore.linear.memory_kernel(rotation, [[1, 0]], delay=1)
        >>> print(kernel.blocks.ravel().round(4))
        [ 1.9107 -1.    ]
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
    """Return the kernel, the window and the target at each of `steps`, from a trajectory `y`.

    Args:
        y: `(count, m)`, the observables at steps 0, 1, …
        steps: The steps to predict. The other arguments are those of `linear.propagate`.

    Examples:
        >>> import numpy as np
        >>> import rdmcore
        >>> rotation = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
        >>> y = np.cos(0.3 * np.arange(20))[:, None]
        >>> data = rdmcore.linear.kernel_dataset(rotation, [[1, 0]], y, steps=[5, 10], delay=1)
        >>> predicted = np.einsum("sjab,sjb->sa", data.blocks, data.windows)
        >>> print(predicted.ravel().round(4), data.targets.ravel().round(4))
        [ 0.0707 -0.99  ] [ 0.0707 -0.99  ]
    """
    layout = checked_layout(delay, stride, lags)
    values = checks.array("y", y)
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
    """Return the singular values and rank of M at `step`, for each ℓ up to `delay`.

    M = [R; R A⁻¹; R A⁻²; …] for a constant A and a stride of 1. At rank n, the window determines z.
    The arguments are those of `linear.memory_kernel`.

    Examples:
        Three values pass in turn through one that is observed, so each delay reveals another:

        >>> import numpy as np
        >>> import rdmcore
        >>> cycle = np.roll(np.eye(3), 1, axis=0)
        >>> print(rdmcore.linear.rank_profile(cycle, [[1, 0, 0]], delay=3).ranks)
        [1 2 3 3]
    """
    system, step = _system_at(a, r, step, delay, stride, lags)
    blocks = _paper_blocks(system, step)
    return rank.rank_profile(blocks, system.layout.lags.astype(float), checked_r_tol(r_tol))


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
    """Return the Schur complement of R's best columns in M at `step`, and its rank.

    Write M = [B₁ B₂; D₁ D₂], where [B₁ B₂] is R with its columns ordered so that B₁ is invertible.
    M has full rank if and only if the complement D₂ − D₁ B₁⁻¹ B₂, of shape `(ℓ m, n − m)`, has.
    The arguments are those of `linear.memory_kernel`.

    Examples:
        With two of three values observed, one earlier step suffices:

        >>> import numpy as np
        >>> import rdmcore
        >>> cycle = np.roll(np.eye(3), 1, axis=0)
        >>> criterion = rdmcore.linear.schur_criterion(cycle, [[1, 0, 0], [0, 1, 0]])
        >>> print(criterion.complement_rank, criterion.full_rank)
        1 True
    """
    blocks = _paper_blocks(*_system_at(a, r, step, delay, stride, lags))
    return rank.schur_criterion(blocks, checked_r_tol(r_tol))
