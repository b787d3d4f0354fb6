"""A molecule's memory kernel, and the rank of its window."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.execution import core_execution
from rdmcore.base.types import Array
from rdmcore.dynamics.dense import density_matrices
from rdmcore.fields.sampling import FieldLike
from rdmcore.memory.windows import Unknowns, Windows, drive_until
from rdmcore.runs.results import Trajectory, require_result
from rdmcore.systems.system import System, require_system
from rdmcore.window import kernel, rank
from rdmcore.window.kernel import KernelDataset, MemoryKernel
from rdmcore.window.layout import checked_layout
from rdmcore.window.rank import RankProfile, SchurCriterion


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
    target: str | ArrayLike = "rdm",
) -> MemoryKernel:
    """Q(step) = offset + Σ_j S_j Q(step − lag_j): the affine map that `propagate` applies there.

    The arguments are those of `propagate`. The map holds for every state among `states`: by
    default, those that the field can reach from `initial`.

    Args:
        target: What to predict at `step`, in place of Q. `"two_body"` is the mean-field and the
            correlation term of dQ/dt together. `"correlation"` has the same blocks, and a call of
            the kernel subtracts the mean-field term of the Q that it predicts. An array O of shape
            `(K, K, K, K)` gives Σ O[p,q,r,s] Γ[p,q,r,s], with Γ as in `two_rdm`; one of shape
            `(n, n)` is an operator among the states. Either may be a stack.

    Warns:
        AccuracyWarning: If the window misses part of what the prediction depends on.
    """
    layout, step = checked_layout(delay, stride, lags), checks.integer("step", step)
    # The terms of dQ/dt at a time hold the field of the step that starts there.
    is_rate = isinstance(target, str) and target != "rdm"
    drive = drive_until(field, dt, step + is_rate, sampling)
    unknowns = Unknowns(method, initial, states, observables)
    found = Windows(system, drive, step, layout, unknowns, r_tol, target).kernel(step)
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
    target: str | ArrayLike = "rdm",
) -> KernelDataset:
    """Return the kernel, the window and the target at each of `steps` of a result, for training.

    The arguments are those of `memory_kernel`. With `observables`, a window holds only the part of
    Q that they see: for `"real"`, its real part.
    """
    if require_result(result).every != 1:
        raise ValueError(f"result must keep every step, got every={result.every}")
    system, drive = require_system(result.system), result.drive
    layout, rdm = checked_layout(delay, stride, lags), checks.to_host(result.rdm)
    chosen = kernel.checked_steps(steps, layout.span, len(rdm) - 1)
    unknowns = Unknowns.of(result, method, states, observables)
    windows = Windows(system, drive, chosen, layout, unknowns, r_tol, target)
    targets = _targets(result, windows)
    kernels = [windows.kernel(int(step)) for step in chosen]
    settings = {
        "dt": drive.dt,
        "delay": layout.blocks - 1,
        "stride": layout.stride,
        "layout": lags,
        "method": method,
        "r_tol": windows.r_tol,
        "target": kernels[0].target,
        "target_operator": None if isinstance(target, str) else checks.array("target", target),
        "observables": windows.operators,
        "initial": unknowns.initial,
        "states": unknowns.states,
        "sampling": drive.sampling,
        "field": result.field,
        "strengths": result.strengths,
        "potentials": drive.operators,
        "kicks": drive.kicks,
        "field_description": drive.description,
        "system": repr(system),
        "energies": system.energies,
        "units": "Hartree atomic units",
    }
    return kernel.dataset(kernels, windows.held(rdm), targets, settings)


def _targets(result: Trajectory, windows: Windows) -> Array:
    """Return the targets from the result's state, so that they do not rest on the kernels."""
    target, model, steps = windows.target, windows.model, windows.steps
    rdm: Array = checks.to_host(result.rdm)[steps]
    if target is None:
        return rdm
    if result.state is not None and np.isfinite(states := result.state[steps]).all():
        states = states if states.ndim == 3 else density_matrices(states[:, None], np.ones(1))
        densities = model.basis.conj().T @ states @ model.basis
    elif model.initial is not None:
        moved = model.evolution.propagators(np.append(0, steps), core_execution(1))[1:]
        vectors = (moved @ model.initial.vectors).swapaxes(1, 2)
        densities = density_matrices(vectors, model.initial.weights)
    else:
        raise ValueError(
            f"target={target.name!r} needs the state at each of steps: pass keep_state=True to "
            "propagate, and steps from its first computed one"
        )
    values = np.array([target.value(*pair) for pair in zip(steps, densities, strict=True)])
    return values if target.equation is None else values - target.equation.mean_field(rdm)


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
    layout, step = checked_layout(delay, stride, lags), checks.integer("step", step)
    unknowns = Unknowns(method, initial, states, observables)
    windows = Windows(system, drive_until(field, dt, step, sampling), step, layout, unknowns, r_tol)
    return rank.rank_profile(windows.matrix(step), layout.lags * dt, windows.r_tol)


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
    layout, step = checked_layout(delay, stride, lags), checks.integer("step", step)
    unknowns = Unknowns("constrained", initial, states, observables)
    windows = Windows(system, drive_until(field, dt, step, sampling), step, layout, unknowns, r_tol)
    return rank.schur_criterion(windows.matrix(step), windows.r_tol)
