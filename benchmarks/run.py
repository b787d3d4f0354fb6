"""Runs the CPU benchmarks, and writes benchmarks/results.json and the tables in the docs.

Usage: python benchmarks/run.py [TABLE ...]
"""

import os
import platform
import sys
from pathlib import Path

# These would hold NumPy's BLAS below its best kernel, and make the baselines unfair.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)


def machine():
    from threadpoolctl import threadpool_info

    from rdmcore.backends.config import configuration

    lines = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = max(pools, key=lambda pool: "numpy" in pool["filepath"])  # SciPy brings another.
    found = configuration()
    return [
        {
            "processor": models[0] if models else platform.processor(),
            "cores": found["threads"],
            "kernels": found["instruction set"].partition(",")[0],
            "compiler": found["compiler"],
            "NumPy": found["numpy"],
            "BLAS": f"{blas['internal_api']} {blas['version']}, {blas.get('architecture')}",
        }
    ]


def main(wanted):
    import growth
    import many_states
    import speed
    from common import publish

    tables = [machine, speed.against_the_svd, speed.share_of_dgemm, speed.second_thread]
    tables += [speed.window_kernels]
    tables += [growth.growth, growth.peak_memory, speed.pure_scheme, speed.sweeps]
    tables += [many_states.many_states, many_states.pure_step]
    named = {table.__name__: table for table in tables}
    if unknown := set(wanted) - set(named):
        sys.exit(f"there is no table {unknown.pop()}; the tables are {', '.join(named)}")
    for name in wanted or named:
        publish(name, named[name](), "benchmarks.md")


if __name__ == "__main__":
    main(sys.argv[1:])
