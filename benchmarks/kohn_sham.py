"""The inversion for 1D helium on 121 points. Usage: python benchmarks/kohn_sham.py"""

import time

import numpy as np

import rdmcore

MOST_MILLISECONDS = 10
STRETCH = 100  # The times of the adiabatic part that follow its first.
# The points of the stencil, and the most electrons that the round trip may miss.
CASES = [(3, 1e-4), (13, 1e-3)]

if __name__ == "__main__":
    missed = False
    for stencil, bound in CASES:
        helium = rdmcore.models.grid_1d(
            np.linspace(-15, 15, 121), lambda x: -2 / np.sqrt(1 + x**2), stencil=stencil
        )
        field = rdmcore.SinePulse(0.02, 0.5336)
        run = rdmcore.tdci(helium, field, dt=0.02, steps=1000, sampling="midpoint", keep_state=True)
        wall, cpu = time.perf_counter(), time.process_time()
        exact = rdmcore.kohn_sham(run)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        each, miss = 1e3 * min(wall, cpu) / run.steps, exact.round_trip.max()
        started = time.perf_counter()
        exact.adiabatic_xc(-STRETCH - 1)
        first = time.perf_counter() - started
        exact.adiabatic_xc(slice(-STRETCH, None))
        further = (time.perf_counter() - started - first) / STRETCH
        print(
            f"stencil {stencil}: {each:.2f} ms a step (goal {MOST_MILLISECONDS}), round trip "
            f"{miss:.1e} (goal {bound:g}), adiabatic part {1e3 * first:.0f} ms, and "
            f"{1e3 * further:.0f} ms for each further time",
            flush=True,
        )
        missed |= each > MOST_MILLISECONDS or not miss < bound
    raise SystemExit("a goal is missed" if missed else 0)
