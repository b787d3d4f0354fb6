"""What a run will cost, before it is paid."""

from dataclasses import dataclass
from typing import Any

from rdmcore.base.resources import single_threaded_blas
from rdmcore.base.summary import Summarised
from rdmcore.fields.sampling import FieldLike
from rdmcore.runs.options import Options
from rdmcore.runs.plan import prepare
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
    """Return the time and the memory that `propagate` would take with these arguments.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve()
        >>> pulse = rdmcore.SinePulse(0.5, 0.9, cycles=2)
        >>> cost = rdmcore.predict_cost(system, pulse, dt=0.1, steps=200)
        >>> print(cost.method, cost.unknowns, cost.seconds < 1)
        constrained 8 True
    """
    checked = Options.named(options)
    with single_threaded_blas():
        plan = prepare(system, field, checked, in_memory=False)
    result_bytes = 16.0 * checked.rows * checked.row_entries(system, plan.scheme.state_axes)
    peak = plan.solver_bytes + result_bytes
    return Cost(plan.seconds, peak, plan.scheme.name, plan.backend.name, plan.work.unknowns)
