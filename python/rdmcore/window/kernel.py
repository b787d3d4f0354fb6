"""The memory kernel S(t) = W(t) M(t)⁺, which takes a window to its prediction."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.linalg import truncated_svd
from rdmcore.base.summary import Summarised
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.base.versions import installed_version
from rdmcore.storage.replacing import replacing
from rdmcore.window.growth import growth_per_step

_UNSEEN_LIMIT = 1e-6  # Warn when a window misses more than this share of what its prediction needs.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MemoryKernel(Summarised):
    """prediction = offset + Σ_j blocks[j] · window[j], with the window newest first.

    Calling the kernel on a window gives that prediction. For the target `"correlation"`, the call
    then subtracts the mean-field term, which is quadratic in the window.

    Attributes:
        step: The step that is predicted.
        blocks: For a molecule `(ℓ + 1, K, K, K, K)`, whose last two axes are summed with those of
            Q; another target's shape takes the place of the first `K, K`. For a general system
            `(ℓ + 1, m, m)`.
        offset: In the target's shape, from the trace constraint, or zeros.
        target: `"rdm"`, `"two_body"`, `"correlation"` or `"observable"`.
        lag_steps: How many steps before `step` each entry of the window lies.
        rank, unknowns, condition: Of the window's matrix M.
        unseen: The share of the prediction's dependence on the state that the window misses.
        warnings: The text of each `AccuracyWarning` that `rdmcore.memory_kernel` raised.
    """

    step: int
    dt: float
    blocks: Array
    offset: Array
    lag_steps: IntArray
    rank: int
    unknowns: int
    condition: float
    unseen: float
    target: str = "rdm"
    warnings: tuple[str, ...] = ()
    # The blocks in the window's own coordinates, for `growth_rate`. None if the dynamics varies.
    _recursion: Array | None = None
    # The dual basis of the user's observables, which turns their values into a window of Q.
    _duals: Array | None = None
    _real: bool = False
    # For the target "correlation": the mean-field term, and the kernel that predicts its Q.
    _subtracted: "tuple[Callable[[Array], Array], MemoryKernel] | None" = None

    @property
    def lags(self) -> RealArray:
        """The lag of each block, in a.u."""
        return self.lag_steps * self.dt

    @property
    def norms(self) -> RealArray:
        """The Frobenius norm of each block."""
        return np.asarray(np.linalg.norm(self.blocks.reshape(len(self.blocks), -1), axis=1))

    @property
    def matrix(self) -> Array:
        """S as one matrix, which acts on the flattened window."""
        return np.hstack(list(self.blocks.reshape(len(self.blocks), self.offset.size, -1)))

    @cached_property
    def noise_gain(self) -> float:
        """‖S‖₂: the most by which one prediction amplifies an error in its window."""
        return float(np.linalg.norm(self.matrix, 2))

    @cached_property
    def growth_rate(self) -> float | None:
        """γ of the fastest mode exp(γ t), per a.u.; None unless the dynamics is constant here.

        A stable scheme for unitary dynamics has γ = 0, to rounding.
        """
        if self._recursion is None:
            return None
        return growth_per_step(self._recursion, self.lag_steps, self.rank) / self.dt

    def __call__(self, window: ArrayLike) -> Array:
        """Return the prediction from a window, or from its observables' values `(ℓ + 1, m)`.

        Examples:
            A kernel for y(t) = cos(0.3 t) predicts y(2) from y(1) and y(0):

            >>> import numpy as np
            >>> import rdmcore
            >>> rotation = [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
            >>> kernel = rdmcore.linear.memory_kernel(rotation, [[1, 0]], delay=1)
            >>> print(f"{kernel([[np.cos(0.3)], [1.0]])[0]:.4f} {np.cos(0.6):.4f}")
            0.8253 0.8253
        """
        given = checks.array("window", window)
        shape = (len(self.blocks), *self.blocks.shape[1 + self.offset.ndim :])
        if self._duals is not None and given.shape == (shape[0], len(self._duals)):
            given = np.tensordot(given, self._duals, axes=1)
        if given.shape != shape:
            raise ValueError(f"window must have shape {shape}, newest first, got {given.shape}")
        linear = (self.matrix @ given.ravel()).reshape(self.offset.shape)
        prediction: Array = self.offset_at(given) + linear
        return prediction.real if self._real else prediction

    def offset_at(self, window: Array) -> Array:
        """Return the prediction less its linear part: `offset`, minus any mean-field term."""
        if self._subtracted is None:
            return self.offset
        mean_field, rdm_kernel = self._subtracted
        return self.offset - mean_field(rdm_kernel(window))

    def summary(self) -> dict[str, str]:
        rows = {} if self.target == "rdm" else {"target": self.target}
        rows |= {
            "step": f"{self.step:,}, from {len(self.blocks)} blocks with lags of "
            f"{self.lags[0]:.4g} to {self.lags[-1]:.4g}",
            "rank": f"{self.rank} of {self.unknowns}, condition number {self.condition:.1e}",
            "unseen": f"{self.unseen:.1e}",
            "noise gain": f"{self.noise_gain:.3g}",
        }
        if self.warnings:
            rows["warnings"] = "; ".join(self.warnings)
        return rows


@dataclass(frozen=True)
class Solution:
    """S as blocks `(ℓ + 1, predicted, observed)`, and the diagnostics of `MemoryKernel`."""

    blocks: Array
    rank: int
    condition: float
    unseen: float


def solve_kernel(target: Array, window: Array, r_tol: float) -> Solution:
    """Return `target` times the pseudoinverse of the blocks `window`, stacked."""
    count, observed, unknowns = window.shape
    left, sigma, right = truncated_svd(window.reshape(count * observed, unknowns), r_tol)
    seen = target @ right.conj().T
    unseen = np.linalg.norm(target - seen @ right) / max(float(np.linalg.norm(target)), TINY)
    blocks = ((seen / sigma) @ left.conj().T).reshape(len(target), count, observed).swapaxes(0, 1)
    return Solution(blocks, len(sigma), sigma[0] / sigma[-1] if len(sigma) else 1.0, float(unseen))


def warn_if_inexact(kernels: Sequence[MemoryKernel]) -> None:
    """Warn if a window misses part of what its prediction depends on."""
    worst = max(kernels, key=lambda kernel: kernel.unseen)
    if worst.unseen > _UNSEEN_LIMIT:
        advice = "Use a larger delay or stride"
        if worst.target != "rdm":
            advice = f"The window does not determine the target. {advice}"
            advice += ", though none shows what Q never depends on"
        warn(
            f"the kernel at step {worst.step} is not exact: its window, of rank {worst.rank} for "
            f"{worst.unknowns} unknowns, misses {worst.unseen:.1e} of what the prediction needs. "
            f"{advice}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class KernelDataset(Summarised):
    """Kernels with their windows and targets, one entry for each of `steps`.

    `targets[i]` is `offsets[i]` plus `blocks[i]` applied to `windows[i]`, as in `MemoryKernel`.
    For the correlation term, `offsets[i]` includes minus the mean-field term.

    Attributes:
        settings: What the set was made from. For a molecule it includes `field`, `(times, 3)` at
            every step of the run. Its entries can be read as attributes too.
    """

    steps: IntArray
    times: RealArray
    lags: RealArray
    blocks: Array
    offsets: Array
    windows: Array
    targets: Array
    settings: dict[str, Any] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("settings", ()):
            raise AttributeError(f"KernelDataset has no attribute {name!r}")
        return self.settings[name]

    def _arrays(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if name != "settings"}

    def save(self, path: str | Path) -> None:
        """Write the arrays and the settings under their names to an `.npz` file.

        Examples:
            >>> import numpy as np
            >>> import rdmcore
            >>> y = 0.9 ** np.arange(6)[:, None]
            >>> data = rdmcore.linear.kernel_dataset([[0.9]], [[1]], y, steps=[1, 2], delay=0)
            >>> data.save("kernels.npz")
            >>> with np.load("kernels.npz") as file:
            ...     print(file["targets"].ravel().round(2))
            [0.9  0.81]
        """
        with replacing(path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, **{**self._arrays(), **self.settings})

    def summary(self) -> dict[str, str]:
        return {name: f"{values.shape} {values.dtype}" for name, values in self._arrays().items()}


def checked_steps(steps: ArrayLike, span: int, last: float = math.inf) -> IntArray:
    """Return steps whose windows begin at time 0 or later, and that lie within the data."""
    given = np.atleast_1d(steps)
    if given.ndim != 1 or len(given) == 0 or given.dtype.kind not in "iu":
        raise ValueError(f"steps must be one or more integers, got {steps!r}")
    if (first := given.min()) < span:
        raise ValueError(f"step must be at least {span}, the window's oldest lag, got {first}")
    if given.max() > last:
        raise ValueError(f"step must be at most {last}, the last one given, got {given.max()}")
    return given.astype(np.int64)


def dataset(
    kernels: Sequence[MemoryKernel],
    values: Array,
    targets: Array | None = None,
    settings: Mapping[str, object] | None = None,
) -> KernelDataset:
    """Pair each kernel with its window from the trajectory `values`, and with its target.

    The targets are by default those of `values`.
    """
    warn_if_inexact(kernels)
    steps = np.array([kernel.step for kernel in kernels])
    windows = values[steps[:, None] - kernels[0].lag_steps]
    recorded = {
        "lag_steps": kernels[0].lag_steps,
        "unseen": np.array([kernel.unseen for kernel in kernels]),
        "rdmcore_version": installed_version("rdmcore"),
        **(settings or {}),
    }
    return KernelDataset(
        steps,
        steps * kernels[0].dt,
        kernels[0].lags,
        np.array([kernel.blocks for kernel in kernels]),
        np.array([k.offset_at(window) for k, window in zip(kernels, windows, strict=True)]),
        windows,
        values[steps] if targets is None else targets,
        {name: checks.to_host(value) for name, value in recorded.items() if value is not None},
    )
