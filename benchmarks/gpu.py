"""The time of a step on the GPU, against the CPU and against the paper's equations on CuPy.

It needs neither PySCF nor a network: the systems are random ones of two electrons. A time is that
of the whole `propagate` call, divided by the steps that it computes.
Usage: python benchmarks/gpu.py
"""

import importlib.util
import math
import sys
import time
from typing import NamedTuple

from common import ROOT, interleaved, markdown, publish

import rdmcore
from rdmcore.backends.cuda import cuda_module
from rdmcore.runs.options import Options
from rdmcore.runs.plan import prepare
from rdmcore.runs.run import Run

sys.path.insert(0, str(ROOT))
from tests.synthetic import synthetic

DRIVEN = rdmcore.SinePulse(0.4, 1.3, cycles=9999)
# No case starts after this, so that a slow device also ends within about three minutes.
LAST_START_SECONDS = 150


class Case(NamedTuple):
    name: str
    system: tuple[int, ...]  # The arguments of `synthetic`.
    delay: int
    stride: int
    count: int  # The steps to compute.
    aim: float | None = None  # Microseconds a step on an H100.
    options: tuple[tuple[str, object], ...] = ()
    on_cpu: bool = True


CASES = [
    Case("driven", (4,), 160, 5, 16_100, 15),
    Case("driven", (7, 24), 24, 10, 5_000, 80),
    Case("driven", (10, 45), 48, 10, 1_470, 1_200),
    Case("driven", (12, 70), 72, 10, 1_460, 8_000, on_cpu=False),  # The CPU would take minutes.
    Case("ill-conditioned", (4,), 47, 1, 2_000, options=(("dt", 0.01),)),
    Case("ill-conditioned", (7, 24), 39, 5, 1_000, options=(("dt", 0.01),)),
    Case("truncating", (4,), 9, 1, 500, options=(("r_tol", 1e-6),)),
    Case("truncating", (7, 24), 13, 1, 60, options=(("r_tol", 1e-6),)),
    Case("the paper's lags", (7, 24), 24, 10, 1_000, options=(("lags", "paper"),)),
    Case("field-free", (10, 45), 48, 10, 3_000, options=(("field", rdmcore.ConstantField(0.2)),)),
    Case("pure", (14,), 7, 10, 2_000, options=(("method", "pure"),)),
]


def cupy_seconds(system, field, options):
    """Return the time of one step of the paper's equations, after one that compiles kernels."""
    import cupy

    plan = prepare(system, field, Options.named(options))
    layout = plan.options.layout
    steps = plan.scheme.reference_pieces(cupy, layout, Run(plan).history, plan.execution)
    next(steps)
    return interleaved(2, lambda: next(steps))[0][0]


def measured(case):
    system = synthetic(*case.system)
    options = {"dt": 0.1, "field": DRIVEN, "delay": case.delay, "stride": case.stride}
    options |= {"steps": (case.delay + 1) * case.stride + case.count - 1, "tolerance": math.inf}
    options |= {"progress": False, **dict(case.options)}
    field = options.pop("field")
    exact = rdmcore.tdci(system, field, dt=options["dt"], steps=options["steps"], progress=False)

    def timed(backend, rounds):
        (seconds,), (results,) = interleaved(
            rounds, lambda: rdmcore.propagate(system, field, backend=backend, **options)
        )
        error = max(float(rdmcore.mae(result, exact).max()) for result in results)
        return seconds / (len(exact.rdm) - results[0].start), error, results[0]

    step, error, result = timed("cuda", 3 if case.on_cpu else 1)
    cpu_step, cpu_error, _ = timed("cpu", 1) if case.on_cpu else (None, 1e-12, None)
    if not error < 10 * cpu_error + 1e-13:
        sys.exit(f"{case}: an error of {error:.1e}, against {cpu_error:.1e}")
    has_baseline = case.aim and case.on_cpu and importlib.util.find_spec("cupy")
    return {
        "windows": case.name,
        "unknowns": result.unknowns,
        "ℓ, k": f"{case.delay}, {case.stride}",
        "condition": f"{result.condition[result.start :].max():.0e}",
        "µs a step": 1e6 * step,
        "aim": case.aim or "",
        "CPU / GPU": cpu_step / step if cpu_step else "",
        "CuPy / GPU": cupy_seconds(system, field, options) / step if has_baseline else "",
        "largest MAE": error,
    }


def main():
    started, rows = time.perf_counter(), []
    try:
        device = cuda_module().describe_device()
    except rdmcore.BackendUnavailableError as error:
        sys.exit(str(error))
    print(device, flush=True)
    for case in CASES:
        if time.perf_counter() - started > LAST_START_SECONDS:
            print(f"no time is left for {case}", flush=True)
            continue
        rows.append(measured(case) | {"device": device})
        lines = markdown(rows[-1:]).splitlines()
        print(*(lines if len(rows) == 1 else lines[-1:]), sep="\n", flush=True)
    publish("gpu", rows, "gpus.md")


if __name__ == "__main__":
    main()
