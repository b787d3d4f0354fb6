"""The memory that each molecule needs. `--scan` also compares it with all powers of two."""

import sys
from functools import cache

import numpy as np
from common import COARSE, FINE, Case, checked_error, interleaved, publish

import rdmcore

CASES = [
    *(
        Case(f"{formula}/{basis}", *FINE)
        for formula in ("HeH+", "H2")
        for basis in ("STO-3G", "6-31G")
    ),
    Case("H4/STO-3G", *COARSE),
]
MOST_LINEAR_UNKNOWNS = 1_000  # LiH's 960 already take a minute and 2 GB.


@cache
def error(case, delay, stride):
    return case.error(case.run(delay=delay, stride=stride, tolerance=np.inf))


def scanned_span(case, tolerance, choice):
    """Return the fewest steps of memory among the powers of two that meet the tolerance."""
    observed = choice.ranks[0]
    windows = [
        (2**i, 2**j)
        for i in range(11)
        for j in range(8)
        if (2**i + 1) * observed >= choice.unknowns
    ]
    for delay, stride in sorted(windows, key=lambda window: (window[0] + 1) * window[1]):
        span = (delay + 1) * stride
        # Shorter windows take an SVD at each step, and miss by orders of magnitude.
        hopeless = choice.unknowns > 20 and span < 0.4 * choice.memory / case.dt
        if not hopeless and span < case.steps and error(case, delay, stride) <= tolerance:
            return span
    raise RuntimeError(f"no window of the scan is enough for {case}")


def choices():
    rows = []
    for case in CASES:
        for tolerance in (1e-4, 1e-8):
            options = case.given | {"tolerance": tolerance}
            choice, result = rdmcore.choose_memory(**options), case.run(tolerance=tolerance)
            window = {"delay": choice.delay, "stride": choice.stride, "tolerance": np.inf}
            (choosing, running), _ = interleaved(
                3,
                lambda options=options: rdmcore.choose_memory(**options),
                lambda case=case, window=window: case.run(**window),
            )
            rows.append(
                {
                    "system": case.name,
                    "tolerance": tolerance,
                    "ℓ, k": f"{result.delay}, {result.stride}",
                    "largest MAE": checked_error(case, [result], tolerance),
                    "memory over the shortest that is enough": result.memory
                    / case.dt
                    / scanned_span(case, tolerance, choice),
                    "time to choose over time to run": choosing / running,
                }
            )
    return rows


def checked_window(case, result):
    checked_error(case, [result], 1e-8)
    return f"{result.memory:.3g} (ℓ = {result.delay}, k = {result.stride})"


def memory_needed():
    rows = []
    for case in [
        *CASES,
        Case("H2/6-31G**", *COARSE),
        Case("LiH/STO-3G", *FINE),
        Case("H6/STO-3G", *COARSE),
    ]:
        pure = case.run(method="pure")
        linear_unknowns = (pure.unknowns // 2 + 1) ** 2 - 1
        rows.append(
            {
                "system": case.name.replace("*", r"\*"),
                "dt": str(case.dt),
                "linear: unknowns": linear_unknowns,
                "linear: memory (a.u.)": checked_window(case, case.run())
                if linear_unknowns <= MOST_LINEAR_UNKNOWNS
                else "not tried",
                "pure: unknowns": pure.unknowns,
                "pure: memory (a.u.)": checked_window(case, pure),
            }
        )
    return rows


if __name__ == "__main__":
    publish("memory_needed", memory_needed(), "memory.md")
    if "--scan" in sys.argv:
        publish("choices", choices(), "memory.md")
