"""The cases, the timing and the tables that the benchmarks share."""

import json
import re
import subprocess
import sys
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rdmcore
from rdmcore.figures.paper_molecules import MOLECULES, molecule

ROOT = Path(__file__).resolve().parents[1]
UNPUBLISHED = ("goal", "note")  # These columns are printed, and left out of the manual.
FINE, COARSE = (0.008268, 20_000), (0.08268, 2_000)


class Case(NamedTuple):
    name: str
    dt: float
    steps: int
    delay: int | str = "auto"
    stride: int | None = None
    cycles: float = 5

    @property
    def pulse(self):
        _, _, amplitude, omega = MOLECULES[self.name.split("/")[0]]
        return rdmcore.SinePulse(amplitude, omega, self.cycles)

    @property
    def given(self):
        return {
            "system": molecule(*self.name.split("/")),
            "field": self.pulse,
            "dt": self.dt,
            "steps": self.steps,
        }

    def run(self, **options):
        window = {"delay": self.delay, "stride": self.stride, "progress": False}
        return rdmcore.propagate(**self.given, **window | options)

    def error(self, result):
        return float(rdmcore.mae(result, exact(self.name, self.dt, self.steps, self.cycles)).max())

    def __str__(self):
        name = self.name.replace("*", r"\*")
        return f"{name}, ℓ = {self.delay}, k = {self.stride}, {self.steps:,} steps of {self.dt}" + (
            ", always driven" if self.cycles > 5 else ""
        )


@cache
def exact(name, dt, steps, cycles):
    return rdmcore.tdci(**Case(name, dt, steps, cycles=cycles).given, progress=False)


def interleaved(rounds, *actions):
    """Call the actions in turn, again and again. Return each one's median time, and its results."""
    seconds, results = np.zeros((len(actions), rounds)), [[] for _ in actions]
    for turn in range(rounds):
        for index, action in enumerate(actions):
            started = time.perf_counter()
            results[index].append(action())
            seconds[index, turn] = time.perf_counter() - started
    return np.median(seconds, axis=1).tolist(), results


def checked_error(case, results, bound):
    """Return the largest error of all the timed runs, or stop: a fast wrong answer is no result."""
    worst = max(case.error(result) for result in results)
    if not worst <= bound:
        sys.exit(f"{case}: an error of {worst:.1e} exceeds {bound:.1e}")
    return worst


def peak_megabytes(statement):
    """Return the peak resident memory and the time of a new process that runs `statement`."""
    script = f"""
import time
from common import *
started = time.perf_counter()
{statement}
peak = re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())
print(int(peak[1]) * 1024 / 1e6, time.perf_counter() - started)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT / "benchmarks")
    megabytes, seconds = map(float, printed.split())
    return megabytes, seconds


def markdown(rows):
    def cell(value):
        if not isinstance(value, float):
            return f"{value:,}" if type(value) is int else str(value)
        return (
            f"{value:.1e}"
            if 0 < abs(value) < 1e-3
            else f"{value:,.0f}"
            if value >= 100
            else f"{value:.3g}"
        )

    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([cell(v) for v in row.values()] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def publish(name, rows, page, merged_by=None):
    """Print a table, keep it in benchmarks/results.json, and put it between its marks in a page.

    With the name of a column as `merged_by`, the rows kept from earlier runs stay unless renewed.
    """
    store = ROOT / "benchmarks" / "results.json"
    kept = json.loads(store.read_text()) if store.exists() else {}
    if merged_by is not None:
        rows = list({row[merged_by]: row for row in [*kept.get(name, []), *rows]}.values())
    print(f"\n{name}\n{markdown(rows)}", flush=True)
    table = markdown([{key: row[key] for key in row if key not in UNPUBLISHED} for row in rows])
    store.write_text(json.dumps(kept | {name: rows}, indent=1))
    path = ROOT / "docs" / page
    if path.exists():
        marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        path.write_text(
            marked.sub(lambda found: f"{found[1]}{table}\n{found[2]}", path.read_text())
        )
