"""A molecule's memory kernel, and the rank of its window."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.execution import core_execution
from rdmcore.base.resources import require_memory
from rdmcore.base.types import IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.runs.results import Trajectory, require_result
from rdmcore.schemes.linear import HeisenbergBlocks, state_coordinates
from rdmcore.schemes.reduction import build_model
from rdmcore.schemes.selection import METHODS
from rdmcore.systems.observable_sets import checked_observables
from rdmcore.systems.system import System, require_system
from rdmcore.window import kernel, rank
from rdmcore.window.kernel import KernelDataset, MemoryKernel
from rdmcore.window.layout import checked_layout, checked_r_tol
from rdmcore.window.rank import RankProfile, SchurCriterion


class _Windows:
    """The windows of a molecule at chosen steps."""

    def __init__(
        self,
        system: System,
        field: FieldLike,
        *,
        dt: float,
        step: ArrayLike,
        delay: int,
        stride: int,
        lags: str,
        method: str,
        r_tol: float,
        initial: ArrayLike | None,
        states: ArrayLike | None,
        observables: ArrayLike | str | None,
        sampling: str = "left",
    ) -> None:
        self.layout, self.r_tol = checked_layout(delay, stride, lags), checked_r_tol(r_tol)
        # The pure scheme is not affine.
        (kind,) = METHODS[checks.choice("method", method, ("constrained", "raw"))]
        # An array fixes the number of steps; any other field is sampled as far as it is needed.
        sizes = (field.steps,) if isinstance(field, Drive) else np.shape(checks.to_host(field))
        last = sizes[0] if sizes else np.inf
        self.steps: IntArray = kernel.checked_steps(step, self.layout.span, last)
        self.model = model = build_model(
            require_system(system),
            sample(field, dt, int(last if sizes else self.steps.max()), sampling),
            initial=initial,
            states=states,
            observables=observables,
            has_history=states is not None and initial is None,
            raw=not kind.constrained,
        )
        self.coordinates = state_coordinates(model)
        self._duals = None
        if observables is not None:
            operators = checked_observables(observables, system)
            flat = operators.reshape(len(operators), -1).conj()
            self._duals = np.linalg.pinv(flat, 1e-10).T.reshape(operators.shape)
        window = len(model.operators) * self.coordinates.size * 6 + model.n_states**2 * 4
        require_memory(
            8.0 * self.layout.blocks * (window + 4 * len(self.steps) * model.mean.size**2),
            f"{len(self.steps):,} kernels of {self.coordinates.size:,} unknowns with {self.layout}",
            "reduce the delay, the number of states or the number of steps",
        )

    def blocks(self, step: int) -> tuple[RealArray, RealArray]:
        """Return the predicted block and the window's, in the frame of the window's newest time."""
        execution, model = core_execution(1), self.model
        propagators = model.evolution.propagators(step - np.append(0, self.layout.lags), execution)
        builder = HeisenbergBlocks(model, self.coordinates, execution)
        blocks = builder.of(propagators @ propagators[1].conj().T)
        return blocks[0], blocks[1:, : model.observed]

    def kernel(self, step: int) -> MemoryKernel:
        model, observed = self.model, self.model.observed
        solved = kernel.solve_kernel(*self.blocks(step), self.r_tol)
        flat = model.directions.reshape(len(model.directions), model.mean.size)
        blocks = flat.T @ solved.blocks @ flat[:observed].conj()
        offset = model.mean - (blocks.sum(axis=0) @ model.mean.ravel()).reshape(model.mean.shape)
        first, last = model.drive.rows(np.array([step - self.layout.span, step - 1]))
        constant = first == last and step - 1 not in model.drive.kicks[:, 0] // 1
        return MemoryKernel(
            **vars(replace(solved, blocks=blocks.reshape(len(blocks), *model.mean.shape * 2))),
            step=step,
            dt=model.drive.dt,
            offset=offset,
            lag_steps=self.layout.lags,
            unknowns=self.coordinates.size,
            _recursion=solved.blocks[:, :observed] if constant else None,
            _duals=self._duals,
        )


def _at_one_step(arguments: dict[str, Any]) -> tuple[_Windows, int]:
    step = checks.integer("step", arguments["step"])
    return _Windows(**arguments), step


def memory_kernel(
    system: System,
    field: FieldLike,
    *,
    dt: float,
    step: int,
    delay: int,
    stride: int = 1,
    lags: str = "aligned",
    method: str = "constrained",
    r_tol: float = 1e-12,
    initial: ArrayLike | None = None,
    states: ArrayLike | None = None,
    observables: ArrayLike | str | None = None,
    sampling: str = "left",
) -> MemoryKernel:
    """Q(step) = offset + Σ_j S_j Q(step − lag_j): the affine map that `propagate` applies there.

    The arguments are those of `propagate`. The map holds for every state among `states`: by
    default, those that the field can reach from `initial`.

    Warns:
        AccuracyWarning: If the window misses part of what the prediction depends on.
    """
    windows, step = _at_one_step(dict(locals()))
    found = windows.kernel(step)
    kernel.warn_if_inexact([found])
    return found


def kernel_dataset(
    result: Trajectory,
    *,
    steps: ArrayLike,
    delay: int,
    stride: int = 1,
    lags: str = "aligned",
    method: str = "constrained",
    r_tol: float = 1e-12,
    states: ArrayLike | None = None,
    observables: ArrayLike | str | None = None,
) -> KernelDataset:
    """Return the kernel, the window and the target at each of `steps` of a result, for training."""
    if require_result(result).every != 1:
        raise ValueError(f"result must keep every step, got every={result.every}")
    states = result.inputs.get("states") if states is None else states
    if states is None and result.inputs.get("history_given"):
        states = np.arange(result.system.n_states)
    windows = _Windows(
        result.system,
        result.drive,
        dt=result.dt,
        step=steps,
        delay=delay,
        stride=stride,
        lags=lags,
        method=method,
        r_tol=r_tol,
        initial=result.inputs.get("initial"),
        states=states,
        observables=observables,
    )
    kernels = [windows.kernel(int(step)) for step in windows.steps]
    return kernel.dataset(kernels, checks.to_host(result.rdm))


def rank_profile(
    system: System,
    field: FieldLike,
    *,
    dt: float,
    step: int,
    delay: int,
    stride: int = 1,
    lags: str = "aligned",
    method: str = "constrained",
    r_tol: float = 1e-12,
    initial: ArrayLike | None = None,
    states: ArrayLike | None = None,
    observables: ArrayLike | str | None = None,
    sampling: str = "left",
) -> RankProfile:
    """Return the singular values and rank of M at `step`, for each ℓ up to `delay`.

    The arguments are those of `memory_kernel`. The coordinates are orthonormal.
    """
    windows, step = _at_one_step(dict(locals()))
    return rank.rank_profile(windows.blocks(step)[1], windows.layout.lags * dt, windows.r_tol)


def schur_criterion(
    system: System,
    field: FieldLike,
    *,
    dt: float,
    step: int,
    delay: int = 1,
    stride: int = 1,
    lags: str = "aligned",
    r_tol: float = 1e-12,
    initial: ArrayLike | None = None,
    states: ArrayLike | None = None,
    observables: ArrayLike | str | None = None,
    sampling: str = "left",
) -> SchurCriterion:
    """Apply the paper's criterion for full rank to the independent traceless observables.

    The arguments are those of `memory_kernel`. The paper states it for a delay of 1; with more,
    all older blocks take the place of its second one.
    """
    windows, step = _at_one_step(dict(locals(), method="constrained"))
    return rank.schur_criterion(windows.blocks(step)[1], windows.r_tol)
