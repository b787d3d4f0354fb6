"""The time and the memory of a curve of 30 points. Usage: python benchmarks/memory_curve.py"""

import resource
import time

import numpy as np

import rdmcore
from rdmcore.figures.paper_molecules import molecule

PULSE = rdmcore.Sin2Pulse(0.1, 0.5, cycles=3)
# The molecule, its basis, the prior, and the most seconds that its curve may take.
CASES = [
    ("HeH+", "6-31g", "after the pulse", 0.2),
    ("HeH+", "6-31g", "during the pulse", None),
    ("H4", "sto-3g", "during the pulse", None),
    ("H6", "sto-3g", "after the pulse", 60),
    ("H6", "sto-3g", "all states alike", 60),
]
MOST_GIGABYTES = 4


def arguments(system, prior):
    if prior == "all states alike":
        return {"prior": np.full(system.n_states, 1 / system.n_states)}
    driven = prior == "during the pulse"
    run = rdmcore.tdci(system, PULSE, dt=0.1, steps=250 if driven else 380, keep_state=True)
    return {"prior": run, "field": PULSE if driven else None}


if __name__ == "__main__":
    missed = False
    for name, basis, prior, goal in CASES:
        system = molecule(name, basis)
        given = arguments(system, prior)
        wall, cpu = time.perf_counter(), time.process_time()
        curve = rdmcore.memory_curve(system, **given, noise=1e-4, horizon=5)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        missed |= goal is not None and (min(wall, cpu) > goal or peak > MOST_GIGABYTES)
        print(
            f"{name}/{basis}, {prior}: {wall:.3g} s ({cpu:.3g} s of CPU; goal {goal or 'none'}), "
            f"peak {peak:.2f} GB; {curve.summary()['solved']}",
            flush=True,
        )
    raise SystemExit("a goal is missed" if missed else 0)
