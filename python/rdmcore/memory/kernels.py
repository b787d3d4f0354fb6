"""A molecule's memory kernel, and the rank of its window."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.execution import core_execution
from rdmcore.base.types import Array
from rdmcore.dynamics import instant_field
from rdmcore.dynamics.dense import density_matrices
from rdmcore.fields.sampling import FieldLike
from rdmcore.memory.windows import SchemeArguments, WindowEquations, drive_until, selected_states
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
    default, those that the field can reach from `initial`. The blocks S_j have the shape
    `(delay + 1, K, K, K, K)` for K orbitals, and the offset `(K, K)`.

    Args:
        target: What to predict at `step`, in place of Q. `"two_body"` is the mean-field and the
            correlation term of dQ/dt together. `"correlation"` has the same blocks, and a call of
            the kernel subtracts the mean-field term of the Q that it predicts. An array O of shape
            `(K, K, K, K)` gives Σ O[p,q,r,s] Γ[p,q,r,s], with Γ as in `two_rdm`; one of shape
            `(n, n)` is an operator among the states. Either may be a stack.

    Warns:
        AccuracyWarning: If the window misses part of what the prediction depends on.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.SinePulse(0.5, 1.0)
        >>> kernel = rdmcore.memory_kernel(system, pulse, dt=0.1, step=50, delay=5, stride=4)
        >>> rdm = rdmcore.tdci(system, pulse, dt=0.1, steps=50).rdm
        >>> predicted = kernel(rdm[50 - kernel.lag_steps])
        >>> print(f"{predicted[0, 0].real:.4f} {rdm[50, 0, 0].real:.4f}")
        0.9008 0.9008
    """
    layout = checked_layout(delay, stride, lags)
    step = checks.integer("step", step)
    # The terms of dQ/dt at a time hold the field at that time, which later samples help to give.
    is_rate = isinstance(target, str) and target != "rdm"
    ahead = 1 if sampling == "left" else instant_field.SAMPLES
    drive = drive_until(field, dt, step + ahead if is_rate else step, sampling)
    scheme = SchemeArguments(method, initial, states, observables)
    with collected_warnings() as warnings:
        found = WindowEquations(system, drive, step, layout, scheme, r_tol, target).kernel(step)
        kernel.warn_if_inexact([found])
    return replace(found, warnings=tuple(warnings))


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
    Q that they see: for `"real"`, its real part. For the target Q, `windows` has the shape
    `(len(steps), delay + 1, K, K)`, newest first, and `targets` has `(len(steps), K, K)`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.SinePulse(0.5, 1.0)
        >>> run = rdmcore.tdci(system, pulse, dt=0.1, steps=50)
        >>> data = rdmcore.kernel_dataset(run, steps=[30, 40, 50], delay=5, stride=4)
        >>> data.windows.shape, data.blocks.shape
        ((3, 6, 2, 2), (3, 6, 2, 2, 2, 2))
    """
    if require_result(result).every != 1:
        raise ValueError(f"result must keep every step, got every={result.every}")
    system = require_system(result.system)
    drive = result.drive
    layout = checked_layout(delay, stride, lags)
    rdm = checks.to_host(result.rdm)
    chosen = kernel.checked_steps(steps, layout.span, len(rdm) - 1)
    states = selected_states(result) if states is None else states
    scheme = SchemeArguments(method, result.inputs.get("initial"), states, observables)
    windows = WindowEquations(system, drive, chosen, layout, scheme, r_tol, target)
    targets = _true_targets(result, windows, rdm[chosen])
    kernels = [windows.kernel(int(step)) for step in chosen]
    for text in result.warnings:
        warn(text)
    terms = instant_field.terms_at(drive, np.arange(len(rdm)))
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
        "initial": scheme.initial,
        "states": states,
        "sampling": drive.sampling,
        "field": terms[:, :3],
        "strengths": terms[:, 3:],
        "potentials": drive.operators,
        "kicks": drive.kicks,
        "field_description": drive.description,
        "system": repr(system),
        "warnings": np.array(result.warnings, dtype=str),
        "reduction": result.summary().get("reduction", ""),
        "energies": system.energies,
        "units": "Hartree atomic units",
    }
    return kernel.dataset(kernels, windows.observed_part(rdm), targets, settings)


def _true_targets(result: Trajectory, windows: WindowEquations, rdm: Array) -> Array:
    """Return the targets from the result's state, so that they do not rest on the kernels."""
    target = windows.target
    if target is None:
        return rdm
    model = windows.model
    states = None if result.state is None else result.state[windows.steps]
    if states is not None and np.isfinite(states).all():
        states = states if states.ndim == 3 else density_matrices(states[:, None], np.ones(1))
        densities = model.basis.conj().T @ states @ model.basis
    elif model.initial is not None:
        moved = model.evolution.propagators(np.append(0, windows.steps), core_execution(1))[1:]
        vectors = (moved @ model.initial.vectors).swapaxes(1, 2)
        densities = density_matrices(vectors, model.initial.weights)
    else:
        raise ValueError(
            f"target={target.name!r} needs the state at each of steps: pass keep_state=True to "
            "propagate, and steps from its first computed one"
        )
    values = np.array(list(map(target.value, windows.steps, densities)))
    return values if target.mean_field is None else values - target.mean_field(rdm)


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

    M maps the unknown coordinates of the state to the ℓ + 1 matrices Q of a window. Where its rank
    equals the number of unknowns, the window determines the state. The coordinates are orthonormal,
    and `singular_values` is `(delay + 1, unknowns)`. The arguments are those of `memory_kernel`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.SinePulse(0.5, 1.0)
        >>> profile = rdmcore.rank_profile(system, pulse, dt=0.1, step=50, delay=3, stride=4)
        >>> print(profile.ranks, "of", profile.unknowns)
        [3 6 8 8] of 8
    """
    layout = checked_layout(delay, stride, lags)
    step = checks.integer("step", step)
    drive = drive_until(field, dt, step, sampling)
    scheme = SchemeArguments(method, initial, states, observables)
    windows = WindowEquations(system, drive, step, layout, scheme, r_tol)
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

    Write the window's matrix as M = [B; D], with B the rows of its newest Q and D all the others.
    Split the columns so that B₁ is square and invertible. M has full rank if and only if the Schur
    complement D₂ − D₁ B₁⁻¹ B₂ has. The paper states this for a delay of 1. The arguments are
    those of `memory_kernel`.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.SinePulse(0.5, 1.0)
        >>> criterion = rdmcore.schur_criterion(system, pulse, dt=0.1, step=50, delay=2, stride=4)
        >>> print(criterion.complement.shape, criterion.full_rank)
        (6, 5) True
    """
    layout = checked_layout(delay, stride, lags)
    step = checks.integer("step", step)
    drive = drive_until(field, dt, step, sampling)
    scheme = SchemeArguments("constrained", initial, states, observables)
    windows = WindowEquations(system, drive, step, layout, scheme, r_tol)
    return rank.schur_criterion(windows.matrix(step), windows.r_tol)
