"""The CUDA back end against the paper's equations on CuPy, and against the CPU.

It needs neither PySCF nor a network: the systems are random ones of two electrons.
Usage: python benchmarks/gpu.py
"""

import itertools
import sys

from common import ROOT, interleaved, publish
from rdmcore.runs.reference_run import reference_steps

import rdmcore
from rdmcore.backends.cuda import cuda_module
from rdmcore.runs.job import prepare
from rdmcore.runs.run import Run

# The arguments of `synthetic`, ℓ, k, and the steps to compute. All of them are driven.
CASES = [
    ((4,), 160, 5, 2000),
    ((7, 24), 24, 10, 500),
    ((10, 45), 48, 10, 100),
    ((12, 70), 72, 10, 30),
]
BASELINE_STEPS = 5


def compared(system, delay, stride, count, backend="cuda", on_device=True):
    field = rdmcore.SinePulse(0.4, 1.3, cycles=9999)
    given = {"system": system, "field": field, "dt": 0.1, "steps": (delay + 1) * stride + count - 1}
    options = given | {"delay": delay, "stride": stride, "progress": False}
    job = prepare(**options)
    reference = reference_steps(Run(job.model, job.layout, job.settings, None), on_device=on_device)
    next(reference)  # The first step also compiles CuPy's kernels.
    (device, cpu, baseline), (results, others, _) = interleaved(
        3,
        lambda: rdmcore.propagate(**options, backend=backend),
        lambda: rdmcore.propagate(**options, backend="cpu"),
        lambda: [step.residual for step in itertools.islice(reference, BASELINE_STEPS)],
    )
    exact = rdmcore.tdci(**given)
    error = max(rdmcore.mae(result, exact).max() for result in results + others)
    if not error < 1e-8:
        sys.exit(f"an error of {error:.1e} with {job.model.unknowns} unknowns")
    return {
        "unknowns": job.model.unknowns,
        "CUDA (ms a step)": 1e3 * device / count,
        "against CuPy (aim 100)": baseline / BASELINE_STEPS / (device / count),
        "against the CPU": cpu / device,
        "largest MAE": float(error),
    }


def main():
    sys.path.insert(0, str(ROOT))
    from tests.synthetic import synthetic

    try:
        device = cuda_module().describe_device()
    except rdmcore.BackendUnavailableError as error:
        sys.exit(str(error))
    rows = [{"device": device} | compared(synthetic(*system), *rest) for system, *rest in CASES]
    publish("gpu", rows, "gpus.md")


if __name__ == "__main__":
    main()
