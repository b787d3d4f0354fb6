"""Times one call in a new process, and prints what it took as JSON.

It uses only names that every release has, so PYTHONPATH decides which version is timed.

Usage: python benchmarks/timed_call.py REQUEST_AS_JSON
"""

import json
import re
import sys
import time
from pathlib import Path

import numpy as np

import rdmcore


def main(*, system, pulse, function, options, kept=None, other=None):
    field = getattr(rdmcore, pulse[0])(*pulse[1:])
    loaded = rdmcore.load(system)
    seconds = []
    while sum(seconds) < 1:  # A short call is repeated, and its best time is kept.
        started = time.perf_counter()
        result = getattr(rdmcore, function)(loaded, field, **options, progress=False)
        seconds.append(time.perf_counter() - started)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())

    if kept is not None:
        np.save(kept, result.rdm)
    difference = 0 if other is None else np.abs(result.rdm - np.load(other)).mean(axis=(1, 2)).max()
    return {
        "seconds": min(seconds),
        "megabytes": int(peak[1]) * 1024 / 1e6,
        "difference": float(difference),
        "window": f"ℓ = {result.delay}, k = {result.stride}" if function == "propagate" else "none",
        "package": str(Path(rdmcore.__file__).parents[1]),
    }


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
