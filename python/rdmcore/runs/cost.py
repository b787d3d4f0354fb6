"""What a run will cost, before it is paid."""

from dataclasses import dataclass
from typing import Any

from rdmcore.base.resources import single_threaded_blas
from rdmcore.base.summary import Summarised
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs.job import prepare
from rdmcore.runs.options import Options
from rdmcore.systems.system import System


@dataclass(frozen=True, repr=False)
class Cost(Summarised):
    """The predicted cost of a run. With `delay="auto"` it is for a likely window and its choice.

    Attributes:
        seconds: The time, for cores of the usual speed.
        memory_bytes: The most that the solver and the result take on the host.
        method, backend: Those that `"auto"` would take.
        unknowns: The size of the problem that each window solves.
    """

    seconds: float
    memory_bytes: float
    method: str
    backend: str
    unknowns: int

    def summary(self) -> dict[str, str]:
        return {
            "scheme": f"{self.method}, {self.unknowns:,} unknowns, back end {self.backend}",
            "time": f"about {self.seconds:.2g} s",
            "memory": f"about {self.memory_bytes / 1e6:,.0f} MB",
        }


def predict_cost(system: System, field: FieldLike, **options: Any) -> Cost:
    """Return the time and the memory that `propagate` would take with these arguments."""
    checked = Options.named(options)
    with single_threaded_blas():
        job = prepare(system, field, checked, in_memory=False)
    scheme, layout = job.scheme, job.likely_layout()
    entries = system.n_orbitals**2 + 3 + checked.keep_state * system.n_states**scheme.state_axes
    result_bytes = 16.0 * entries * (checked.steps // checked.every + 1)
    backend = job.backend_for(scheme.work(layout))
    peak = job.peak_bytes(layout) + result_bytes
    return Cost(job.seconds(), peak, scheme.name, backend.name, scheme.unknowns)
