"""The cost of a step of `linear.propagate` against the delay, for each kind of A.

Usage: python benchmarks/linear.py
"""

import sys
import time

import numpy as np
from scipy.stats import unitary_group

from rdmcore import linear

SIZE, OBSERVED, STEPS, ROUNDS = 20, 4, 3000, 3
DELAYS = (10, 40, 160)


def systems():
    unitary = unitary_group.rvs(SIZE, size=STEPS + max(DELAYS), random_state=0)
    return {
        "constant": unitary[0],
        "varying, unitary": unitary,
        "varying, weakly damped": unitary * np.linspace(0.998, 1, SIZE),
        "varying, strongly damped": unitary * np.linspace(0.9, 1, SIZE),
    }


def microseconds_per_step(a, delay):
    random = np.random.default_rng(1)
    r, z, y = random.standard_normal((OBSERVED, SIZE)), random.standard_normal(SIZE), []
    steps = STEPS + delay
    for step in range(steps):
        y.append(r @ z)
        z = (a if a.ndim == 2 else a[step]) @ z
    y, seconds = np.array([*y, r @ z]), []
    for _ in range(ROUNDS):
        started = time.process_time()
        result = linear.propagate(a, r, y[: delay + 1], steps=steps, delay=delay)
        seconds.append(time.process_time() - started)
        if not (error := (np.abs(result.y - y).max(axis=1) / np.abs(y).max(axis=1)).max()) < 1e-8:
            sys.exit(f"a relative error of {error:.1e} exceeds 1e-8")
    return 1e6 * min(seconds) / STEPS


def linear_systems():
    rows = []
    for name, a in systems().items():
        costs = [microseconds_per_step(a, delay) for delay in DELAYS]
        row = {f"ℓ = {d} (µs)": f"{cost:.0f}" for d, cost in zip(DELAYS, costs, strict=True)}
        rows.append({"A": name, **row, "last over first": f"{costs[-1] / costs[0]:.2f}"})
    return rows


if __name__ == "__main__":
    table = linear_systems()
    for cells in (table[0], ["---"] * len(table[0]), *(row.values() for row in table)):
        print("|", " | ".join(cells), "|")
