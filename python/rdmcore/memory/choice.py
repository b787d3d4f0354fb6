"""How much memory a system needs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.resources import allocating, single_threaded_blas
from rdmcore.base.summary import Summarised, duration
from rdmcore.base.types import IntArray, RealArray
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs.options import Options
from rdmcore.runs.plan import prepare
from rdmcore.runs.search import WINDOWS_PER_DOUBLING, Search, no_window_is_enough
from rdmcore.systems.system import System


@dataclass(frozen=True, eq=False, repr=False)
class MemoryChoice(Summarised):
    """The shortest window that is predicted to meet a tolerance, and the evidence for it.

    Attributes:
        delay, stride: ℓ and k, for `propagate`.
        memory: The time from the window's oldest Q to the one that it predicts, in a.u.
        sufficient: False if no window inside the run is enough. The best one is then given.
        estimated_error: The predicted largest MAE.
        memories, delays, strides: Every window that was examined, by ascending memory.
        ranks: The lowest rank among the sampled windows, out of `unknowns`.
        unseen: The MAE due to what the windows cannot see and later steps need.
        noise_gain: The MAE for each unit of noise in a window's entries.
        errors: The predicted largest MAE.
    """

    delay: int
    stride: int
    memory: float
    sufficient: bool
    estimated_error: float
    tolerance: float
    method: str
    unknowns: int
    memories: RealArray
    delays: IntArray
    strides: IntArray
    ranks: IntArray
    unseen: RealArray
    noise_gain: RealArray
    errors: RealArray

    def summary(self) -> dict[str, str]:
        verdict = "meets" if self.sufficient else "is the best inside the run, and misses"
        return {
            "scheme": f"{self.method}, {self.unknowns} unknowns",
            "window": f"delay {self.delay}, stride {self.stride}",
            "memory": duration(self.memory),
            "predicted MAE": f"{self.estimated_error:.1e}, which {verdict} {self.tolerance:.1e}",
        }


def choose_memory(
    system: System,
    field: FieldLike,
    *,
    dt: float,
    steps: int,
    tolerance: float = 1e-8,
    method: str = "constrained",
    stride: int | None = None,
    r_tol: float = 1e-12,
    history: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    states: ArrayLike | None = None,
    observables: ArrayLike | str | None = None,
    noise: float = 0.0,
    seed: int = 0,
    sampling: str = "left",
    scan: bool = False,
) -> MemoryChoice:
    """Find the shortest aligned window for which `propagate` is predicted to meet `tolerance`.

    It examines windows before, during and after the pulse, without running the scheme. The
    arguments are those of `propagate`. `history` limits the window, and `initial` tells which
    states are reachable; for the pure scheme they also give the state at which it is linearised.
    `scan=True` also examines every doubling of the memory, for a plot.

    Warns:
        AccuracyWarning: If no window inside the run is enough.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> choice = rdmcore.choose_memory(system, pulse, dt=0.1, steps=200, tolerance=1e-6)
        >>> print(choice.delay, choice.stride, f"{choice.memory:.1f}")
        2 1 0.3
    """
    options = Options(
        dt=dt, steps=steps, tolerance=checks.positive("tolerance", tolerance), method=method,
        stride=stride, r_tol=r_tol, history=history, initial=initial, states=states,
        observables=observables, noise=noise, seed=seed, sampling=sampling, backend="cpu",
    )  # fmt: skip
    with single_threaded_blas():
        plan = prepare(system, field, options, in_memory=False)
        with allocating("the choice of memory", plan.memory_advice):
            search = Search(plan, thorough=checks.boolean("scan", scan))
            if scan:
                for index in range(0, len(search.windows), WINDOWS_PER_DOUBLING):
                    search.passes(index)
            found = search.best()
    chosen = len(search.windows) - 1 if found is None else found
    if found is None:
        warn(no_window_is_enough(search.plan_of(chosen)))
    examined = sorted(search.findings)
    layouts = [search.windows[index] for index in examined]
    findings = [search.findings[index] for index in examined]
    ranks, unseen, gains, errors, _ = map(np.array, zip(*findings, strict=True))
    return MemoryChoice(
        delay=search.windows[chosen].blocks - 1,
        stride=search.windows[chosen].stride,
        memory=search.windows[chosen].span * options.dt,
        sufficient=found is not None,
        estimated_error=search.findings[chosen].error,
        tolerance=options.largest_error,
        method=plan.scheme.name,
        unknowns=plan.scheme.unknowns,
        memories=np.array([layout.span for layout in layouts]) * options.dt,
        delays=np.array([layout.blocks - 1 for layout in layouts]),
        strides=np.array([layout.stride for layout in layouts]),
        ranks=ranks,
        unseen=unseen,
        noise_gain=gains,
        errors=errors,
    )
