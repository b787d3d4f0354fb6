"""Q(t) from its own past."""

import importlib
import itertools
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.resources import single_threaded_blas
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs.attempts import announce_if_long, run_plan
from rdmcore.runs.options import Options
from rdmcore.runs.plan import ModelCache, prepare
from rdmcore.runs.results import Propagation
from rdmcore.runs.run import Run
from rdmcore.systems.system import System


def propagate(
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
) -> Propagation:
    """Q(t) = B U M(t)⁺ [Q(t − lag₀); …; Q(t − lag_ℓ)]: each Q from a window of earlier ones alone.

    Q is the one-electron reduced density matrix, `(K, K)`, and P the density matrix of the whole
    system, with Q = B P. The matrix M(t) takes P to the window's Q. Its pseudoinverse gives P back,
    and the propagator U takes that to the time t. The MAE is the mean absolute error of Q.

    Args:
        system: The molecule.
        field: A pulse object, a function of time, or an array `(steps,)` or `(steps, 3)` that is
            constant within each step. One number means along z, and None no field. A `Potential`
            adds any one-electron operator.
        dt: The time step, in a.u.
        steps: The number of steps from time 0, history included.
        delay: ℓ: a window holds ℓ + 1 matrices. `"auto"` chooses it for `tolerance`.
        stride: k, the steps between them. By default 1, or chosen along with `delay="auto"`.
        lags: `"aligned"` predicts t from t − k, …, t − (ℓ+1)k. `"paper"` predicts it from
            t − 1, …, t − 1 − ℓk, which for k > 1 can amplify rounding exponentially.
        method: `"constrained"` (Hermitian P of trace 1, among the states that matter), `"raw"`
            (all of P, with no trace constraint), `"pure"` (P = a a†), or `"auto"`: the pure scheme
            where `initial` is pure and it is cheaper, and else the constrained one.
        r_tol: The pseudoinverse keeps singular values above `r_tol` times the largest.
        history: Q at steps 0, 1, …, in the system's orbitals or in its atomic orbitals; the run
            starts after its last entry. Without it, the shortest history needed comes from the
            full dynamics.
        initial: Where those start: an index, a vector or a density matrix. By default, the
            ground state. It cannot be given with `history`.
        states: Where P is known to lie: indices, or a basis as from `System.reachable`. By default
            what is reachable; with `history` or `method="raw"`, everything.
        observables: One-electron operators `(m, K, K)`, or a name as in `observable_set`. The
            window then holds only their expectation values.
        tolerance: Warn when the estimated largest MAE exceeds this: by default 1e-8 with
            `delay="auto"`, else 1e-6.
        noise: The error in the history's entries.
        seed: For the error estimate's random states, and the first fit of `method="pure"`.
        sampling: `"left"`, `"midpoint"` or `"magnus4"`, as in `tdci`.
        keep_state: Also return the reconstructed P or, with `method="pure"`, the CI vector up to a
            phase.
        backend: `"cpu"`; `"cuda"`; `"auto"`, which takes a GPU where it is predicted to be twice
            as fast; or `"reference"`, the paper's equations as printed.
        threads: By default, one for each core.
        every: Keep one step in this many.
        progress: Whether to show a bar. By default, at a terminal. Unless it is False, a run
            that will take over 30 s says so on standard error.

    Returns:
        A `Propagation`, whose `rdm` is `(steps // every + 1, K, K)`.

    Warns:
        AccuracyWarning: If the result should not be trusted. It says what to change.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> run = rdmcore.propagate(system, pulse, dt=0.1, steps=200)
        >>> print(run.rdm.shape, f"{run.rdm[-1, 0, 0].real:.4f}")
        (201, 2, 2) 1.0010
        >>> exact = rdmcore.tdci(system, pulse, dt=0.1, steps=200)
        >>> print(rdmcore.mae(run, exact).max() < 1e-8)
        True
    """
    started = time.perf_counter()
    options = Options(
        dt=dt, steps=steps, delay=delay, stride=stride, lags=lags, method=method, r_tol=r_tol,
        history=history, initial=initial, states=states, observables=observables,
        tolerance=tolerance, noise=noise, seed=seed, sampling=sampling, keep_state=keep_state,
        backend=backend, threads=threads, every=every, progress=progress,
    )  # fmt: skip
    with single_threaded_blas(), collected_warnings() as warnings:
        result, warning = run_plan(prepare(system, field, options), _in_memory)
        if warning:
            warn(warning)
    on_device = checks.is_device_array(history)
    rdm = importlib.import_module("cupy").asarray(result.rdm) if on_device else result.rdm
    seconds = time.perf_counter() - started
    return replace(result, rdm=rdm, warning=warning, warnings=tuple(warnings), seconds=seconds)


def propagate_point(
    system: System,
    field: FieldLike,
    options: Options,
    *,
    cache: ModelCache,
    report: Callable[[int], None],
    announced: threading.Event | None,
) -> Propagation:
    """Run one of many related propagations. Its warning is recorded in the result, not raised.

    Args:
        cache: Shares the model, with its propagators, between the points that have the same one.
        report: Is called as steps finish, and may raise to cancel the run.
        announced: Is set once a point has been announced as long. With None, no point is.
    """
    with collected_warnings() as warnings:
        plan = prepare(system, field, options, cache=cache)
        if announced is not None and not announced.is_set() and announce_if_long(plan):
            announced.set()
        reporting = replace(plan, execution=plan.execution._replace(report=report))
        result, warning = run_plan(reporting, _in_memory)
    if warning:
        warnings.append(warning)
    return replace(result, warning=warning, warnings=tuple(warnings))


def _in_memory(run: Run) -> Propagation:
    arrays: dict[str, Any] = {name: np.empty(*column) for name, column in run.columns().items()}
    for first, piece in itertools.chain([(0, run.history_rows())], run.segments(arrays["rdm"])):
        for name, rows in piece.items():
            arrays[name][first : first + len(rows)] = rows
    # Times made beside the segments would fragment the heap, and slow a small run by a tenth.
    arrays["times"] = run.times(0, run.options.rows)
    state = arrays.pop("state", None)
    return Propagation(state=state, warning="", **arrays, **run.description())
