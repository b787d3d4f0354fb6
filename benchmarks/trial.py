"""The trial of tests/trial.py at length: `python benchmarks/trial.py [RUNS [FIRST SEED]]`."""

import math
import runpy
import sys
from pathlib import Path


def main(runs=5000, first=0):
    root = Path(__file__).resolve().parents[1]
    sys.path.insert(0, str(root))
    outcome = runpy.run_path(str(root / "tests/trial.py"))["outcome"]
    silent = missed = well_within = false_alarms = refused = 0
    for seed in range(first, first + runs):
        found = outcome(seed)
        needless, unfit = found.well_within and bool(found.message), math.isnan(found.error)
        silent += found.silent
        missed += found.error > found.tolerance
        well_within += found.well_within
        false_alarms += needless
        refused += unfit
        if found.silent or needless or unfit:
            kind = "SILENT" if found.silent else "refused" if unfit else "needless"
            print(f"{kind} {found.error:.1e} {found.description} {found.message}", flush=True)
    print(
        f"{runs:,} runs: {missed:,} missed their tolerance, {silent} of them in silence; "
        f"{false_alarms} of the {well_within:,} that were ten times within it warned; "
        f"{refused} found no pure fit"
    )
    return int(silent > 0 or false_alarms >= 0.02 * well_within)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
