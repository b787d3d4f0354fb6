"""The arguments of `propagate`, validated and turned into a `Run`."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.backends.cuda import BACKENDS, cuda_module
from rdmcore.base import checks
from rdmcore.base.execution import core_execution
from rdmcore.base.types import ComplexArray
from rdmcore.fields.sampling import FieldLike, checked_grid, sample
from rdmcore.runs.results import Trajectory, require_result_memory
from rdmcore.runs.run import Settings
from rdmcore.schemes.model import Model, build_model
from rdmcore.systems.system import System, require_system
from rdmcore.window.layout import Layout, checked_layout, checked_r_tol, first_computed_step

AUTO_TOLERANCE = 1e-8
FIXED_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Job:
    """A model and its settings. `layout` is None while the memory is still to be chosen."""

    model: Model
    settings: Settings
    history: ComplexArray | None
    layout: Layout | None
    stride: int | None


def require_options(options: Iterable[str]) -> None:
    """Refuse a name that is not a keyword argument of `propagate`."""
    for name in options:
        if name not in OPTIONS:
            raise TypeError(f"propagate has no argument {name!r}{checks.suggestion(name, OPTIONS)}")


def checked_history(history: ArrayLike, system: System, noise: float) -> ComplexArray:
    """Return the Hermitian part of matrices Q that have the right shape, symmetry and trace."""
    if isinstance(history, Trajectory):
        raise TypeError("history must be an array, got a result; use a slice of its rdm")
    given, size = checks.array("history", history), system.n_orbitals
    if given.ndim != 3 or given.shape[1:] != (size, size) or len(given) == 0:
        raise ValueError(f"history must have shape (steps, {size}, {size}), got {given.shape}")
    allowed = max(1e-6, 10 * size * noise)
    matrices = checks.hermitian("history", given, allowed).astype(np.complex128)
    traces = np.trace(matrices, axis1=1, axis2=2).real
    worst = int(np.abs(traces - system.n_electrons).argmax())
    if abs(traces[worst] - system.n_electrons) > allowed:
        raise ValueError(
            f"history must have trace {system.n_electrons} to {allowed:.1e}, got "
            f"{traces[worst]:.8g} at step {worst}; Q is summed over spin, in orthonormal orbitals "
            "and without a frozen core, and noise= widens the check"
        )
    return matrices


def prepare(
    system: System,
    field: FieldLike,
    *,
    dt: float,
    steps: int,
    delay: int | str = "auto",
    stride: int | None = None,
    lags: str = "aligned",
    method: str = "constrained",
    r_tol: float = 1e-12,
    history: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    states: ArrayLike | None = None,
    observables: ArrayLike | str | None = None,
    tolerance: float | None = None,
    noise: float = 0.0,
    seed: int = 0,
    sampling: str = "left",
    keep_state: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    every: int = 1,
    progress: bool | None = None,
    in_memory: bool = True,
    model: Model | None = None,
) -> Job:
    """Check the arguments of `propagate`, cheap ones first, and build the model unless given."""
    require_system(system)
    dt, steps = checked_grid(dt, steps)
    automatic = isinstance(delay, str)
    if automatic and delay != "auto":
        raise ValueError(f'delay must be an integer or "auto", got {delay!r}')
    layout = checked_layout(1 if automatic else delay, stride, lags)
    if tolerance is None:
        tolerance = AUTO_TOLERANCE if automatic else FIXED_TOLERANCE
    tolerance = (
        checks.positive("tolerance", tolerance) if automatic else checks.tolerance(tolerance)
    )
    noise = checks.real("noise", noise, minimum=0.0)
    if checks.choice("backend", backend, BACKENDS) == "cuda":
        if method == "pure":
            raise ValueError('method="pure" is CPU-only; use backend="cpu", got backend="cuda"')
        cuda_module()

    matrices = None if history is None else checked_history(history, system, noise)
    length = None if matrices is None else len(matrices)
    first_computed_step(checked_layout(0, stride, lags) if automatic else layout, steps, length)
    every = checks.integer("every", every, minimum=1)
    if in_memory:
        state_size = system.n_states ** (1 if method == "pure" else 2) if keep_state else 0
        require_result_memory(steps // every + 1, system.n_orbitals**2 + state_size + 3)

    inputs: dict[str, Any] = {
        "r_tol": checked_r_tol(r_tol),
        "tolerance": tolerance,
        "noise": noise,
        "seed": checks.integer("seed", seed, minimum=0),
    }
    settings = Settings(
        **inputs,
        lags=lags,
        keep_state=bool(keep_state),
        every=every,
        backend="cpu" if backend == "auto" else backend,
        execution=core_execution(threads),
        progress=progress,
        inputs=inputs,
    )
    if model is None:
        model = build_model(
            system,
            sample(field, dt, steps, sampling),
            method=method,
            initial=initial,
            states=states,
            observables=observables,
            has_history=matrices is not None,
        )
    inputs["history_given"] = matrices is not None
    for name, value in (("initial", initial), ("states", states), ("observables", observables)):
        if value is not None:
            inputs[name] = value if isinstance(value, str) else np.array(checks.to_host(value))
    return Job(model, settings, matrices, None if automatic else layout, stride)


OPTIONS = [
    name
    for name in inspect.signature(prepare).parameters
    if name not in ("system", "field", "in_memory", "model")
]
