"""Predicted against measured time and memory: `python benchmarks/cost_model.py [THREADS]`."""

import json
import resource
import subprocess
import sys
import time

import psutil

import rdmcore
from rdmcore.figures.paper_molecules import MOLECULES, molecule

FINE, COARSE = {"dt": 0.008268}, {"dt": 0.08268, "steps": 2000}
CASES = [
    ("HeH+", "sto-3g", FINE | {"steps": 2_000_000, "delay": 160, "stride": 4}),
    ("HeH+", "6-31g", FINE | {"steps": 300_000, "delay": 160, "stride": 5}),
    ("H2", "6-31g**", COARSE | {"delay": 24, "stride": 5}),
    ("HeH+", "6-31g", FINE | {"steps": 20_000}),
    ("LiH", "sto-3g", COARSE | {"steps": 1500, "delay": 150, "stride": 6}),
    ("H4", "sto-3g", COARSE),
    ("HeH+", "6-31g", COARSE | {"steps": 150, "delay": 30, "stride": 2, "backend": "reference"}),
    ("HeH+", "6-31g", FINE | {"steps": 300_000, "delay": 8, "stride": 20, "method": "pure"}),
    ("LiH", "sto-3g", FINE | {"steps": 20_000, "delay": 16, "stride": 25, "method": "pure"}),
    ("H6", "sto-3g", COARSE | {"delay": 24, "stride": 10, "method": "pure"}),
    ("H6", "sto-3g", COARSE | {"method": "auto"}),
]


def measured(index, threads):
    name, basis, options = CASES[index]
    given = (molecule(name, basis), MOLECULES[name].pulse)
    options = options | {"threads": threads, "progress": False}
    before = psutil.Process().memory_info().rss
    clock = time.process_time if threads == 1 else time.perf_counter
    started = clock()
    rdmcore.propagate(*given, **options)
    seconds = clock() - started
    grown = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    cost = rdmcore.predict_cost(*given, **options)
    return seconds, cost.seconds, grown / 1e6, cost.memory_bytes / 1e6


def main(threads=0, index=None):
    if index is not None:
        print(json.dumps(measured(index, threads or None)))
        return
    for number, (name, basis, options) in enumerate(CASES):  # A process each, for its peak memory.
        printed = subprocess.check_output([sys.executable, __file__, str(threads), str(number)])
        seconds, predicted, megabytes, expected = json.loads(printed)
        print(
            f"{seconds:5.1f} s, predicted × {predicted / seconds:.2f}; {megabytes:4.0f} MB, "
            f"predicted × {expected / megabytes:.2f}: {name}/{basis} {options}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
