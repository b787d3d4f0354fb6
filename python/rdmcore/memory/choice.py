"""How much memory a system needs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.resources import single_threaded_blas
from rdmcore.base.summary import Summarised, duration
from rdmcore.base.types import IntArray, RealArray
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs.job import prepare
from rdmcore.runs.search import RUNGS_PER_DOUBLING, Search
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

    It examines windows before, during and after the pulse, and never the true trajectory. The
    arguments are those of `propagate`; `history` only limits the window, and `initial` only tells
    which states are reachable. `scan=True` also examines every doubling of the memory, for a plot.

    Warns:
        AccuracyWarning: If no window inside the run is enough.
    """
    arguments = dict(locals())
    checks.positive("tolerance", tolerance)
    del arguments["scan"]
    with single_threaded_blas():
        job = prepare(**arguments, in_memory=False)
        search = Search(job, thorough=scan)
        found = search.shortest()
        for rung in range(0, len(search.ladder), RUNGS_PER_DOUBLING) if scan else ():
            search.passes(rung)
    if found is None:
        warn(search.advice())
    chosen = len(search.ladder) - 1 if found is None else found
    rungs = sorted(search.findings)
    layouts = [search.ladder[rung] for rung in rungs]
    ranks, unseen, gains, errors = map(np.array, zip(*map(search.findings.get, rungs), strict=True))
    return MemoryChoice(
        delay=search.ladder[chosen].blocks - 1,
        stride=search.ladder[chosen].stride,
        memory=search.ladder[chosen].span * job.model.drive.dt,
        sufficient=found is not None,
        estimated_error=search.findings[chosen].error,
        tolerance=job.settings.tolerance,
        method=method,
        unknowns=job.model.unknowns,
        memories=np.array([layout.span for layout in layouts]) * job.model.drive.dt,
        delays=np.array([layout.blocks - 1 for layout in layouts]),
        strides=np.array([layout.stride for layout in layouts]),
        ranks=ranks,
        unseen=unseen,
        noise_gain=gains,
        errors=errors,
    )
