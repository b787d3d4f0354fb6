"""Times one call in a new process, and prints what it took as JSON.

It uses only names that release 344fb5a has too, so PYTHONPATH decides which version is timed.

Usage: python benchmarks/timed_call.py REQUEST_AS_JSON
"""

import json
import re
import signal
import sys
import time
from pathlib import Path

import numpy as np

import rdmcore


def give_up(*_):
    raise TimeoutError


def main(*, system, pulse, function, grid, options, truth=None, kept=None, patience=0):
    field = getattr(rdmcore, pulse[0])(*pulse[1:])
    loaded = rdmcore.load(system)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(patience)
    result, note, started = None, function, time.perf_counter()
    try:
        result = getattr(rdmcore, function)(loaded, field, **grid, **options, progress=False)
    except TimeoutError:
        note = "stopped unfinished"
    seconds = time.perf_counter() - started
    signal.alarm(0)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())

    if hasattr(result, "delay"):
        note = f"{result.method}, ℓ = {result.delay}, k = {result.stride}"
    if kept is not None:
        np.save(kept, result.rdm)
    error = 0.0 if truth is None else np.abs(result.rdm - np.load(truth)).mean(axis=(1, 2)).max()
    return {
        "seconds": seconds,
        "megabytes": int(peak[1]) * 1024 / 1e6,
        "error": float(error),
        "note": note,
        "package": str(Path(rdmcore.__file__).parents[1]),
    }


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
