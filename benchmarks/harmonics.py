"""1D helium in a strong field: its time, and its memory at ten times the steps.

Usage: python benchmarks/harmonics.py [--time-only]
"""

import sys

import numpy as np
from common import peak_megabytes

import rdmcore
from rdmcore import units

MOST_SECONDS = 180
MOST_MEGABYTES = 500
DT = 0.2
STEPS = 2206
X = np.linspace(-72, 72, 289)
# The density, the dipole, its acceleration, the norm, the electrons at the edge and the time.
ROW_BYTES = 8 * (len(X) + 9)


def run(refinement):
    helium = rdmcore.models.grid_1d(X, -2 / np.sqrt(1 + X**2))
    pulse = rdmcore.Sin2Pulse(units.from_w_cm2(5e14), units.from_nm(800), cycles=4)
    field = pulse + rdmcore.Absorber(0.002 * np.clip(np.abs(X) - 52, 0, None) ** 2)
    options = {"sampling": "midpoint", "keep": ["dipole", "density"], "progress": False}
    result = rdmcore.tdci(helium, field, dt=DT / refinement, steps=STEPS * refinement, **options)
    lost = 1 - rdmcore.survival(result)[-1]
    spectrum = rdmcore.harmonic_spectrum(result)
    cutoff = spectrum.orders[spectrum.intensity > 0.05 * spectrum.intensity.max()].max()
    print(f"{result.steps:,} steps: {lost:.2%} lost, cutoff at order {cutoff:.1f}", file=sys.stderr)
    if not (0.165 < lost < 0.175 and 72 < cutoff < 76):
        sys.exit("a fast wrong answer is no result")


if __name__ == "__main__":
    megabytes, seconds = peak_megabytes("import harmonics; harmonics.run(1)")
    print(f"{seconds:.0f} s (goal {MOST_SECONDS}), {megabytes:.0f} MB (goal {MOST_MEGABYTES})")
    missed = seconds > MOST_SECONDS or megabytes > MOST_MEGABYTES
    if "--time-only" not in sys.argv:
        growth = peak_megabytes("import harmonics; harmonics.run(10)")[0] - megabytes
        rows = 9 * STEPS * ROW_BYTES / 1e6
        print(f"ten times the steps: {growth:.1f} MB more, for {rows:.1f} MB of further rows")
        missed |= growth > rows
    raise SystemExit("a goal is missed" if missed else 0)
