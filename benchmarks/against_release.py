"""This version beside release 344fb5a or a stated baseline, printed row by row as measured.

The release is a folder that holds its package: `pip install --no-deps --target FOLDER CHECKOUT`.
Each of the two runs in a process of its own, and this one is checked against the release's TDCI.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import speed
from common import COARSE, ROOT, Case, checked_error, interleaved, markdown, publish

from rdmcore.figures.paper_molecules import MOLECULES

# The release builds and saves each system, since a later version's file may be new to it.
MOLECULE = "System.from_pyscf(gto.M(atom={!r}, basis={!r}, verbose=0))"
NITROGEN = """System.from_pyscf(mcscf.CASCI(scf.RHF(gto.M(
    atom="N 0 0 -0.549; N 0 0 0.549", basis="6-31g", symmetry="D2h", verbose=0)).run(), 8, 8),
    spin=0, symmetry=["Ag", "B1u"])"""
HUBBARD = """System.from_integrals(-np.eye(6, k=1) - np.eye(6, k=-1),
    {} * np.einsum("pq,qr,rs->pqrs", *[np.eye(6)] * 3),
    dipole=np.multiply.outer([0, 0, 1], np.diag(np.arange(6) - 2.5)), electrons=6)"""


class Problem(NamedTuple):
    name: str
    source: str
    pulse: tuple
    grid: dict


H6 = Problem(
    "h6",
    MOLECULE.format(MOLECULES["H6"].atoms, "STO-3G"),
    ("SinePulse", MOLECULES["H6"].amplitude, MOLECULES["H6"].omega, 5),
    {"dt": COARSE[0], "steps": COARSE[1]},
)
N2 = Problem("n2", NITROGEN, ("Sin2Pulse", 0.05, 0.5, 3), {"dt": 0.1, "steps": 1000})


def hubbard(u):
    return Problem(f"hubbard-{u}", HUBBARD.format(u), ("Sin2Pulse", 0.5, 1, 5), N2.grid)


def row(case, baseline, ours, goal, error, note="", *, also=True):
    ratio = baseline / ours
    met = (ratio >= goal if goal else True) and also
    return {
        "case": case,
        "baseline (s)": baseline,
        "now (s)": ours,
        "ratio": ratio,
        "goal": f"{goal or 'no growth'}, {'met' if met else 'missed'}",
        "largest MAE": error,
        "note": note,
    }


class Rows:
    """Each public method yields the rows of one group."""

    def __init__(self, release, folder, patience):
        self._release, self._folder, self._patience = release.resolve(), folder, patience

    def _python(self, *arguments, released):
        environment = os.environ | ({"PYTHONPATH": str(self._release)} if released else {})
        return subprocess.check_output([sys.executable, *arguments], env=environment)

    def _call(self, problem, function, options, *, released, **more):
        system = self._folder / f"{problem.name}.h5"
        if not system.exists():
            imports = "import numpy as np; from pyscf import gto, mcscf, scf; from rdmcore import *"
            self._python("-c", f"{imports}\n{problem.source}.save({str(system)!r})", released=True)
        request = {"system": str(system), "pulse": problem.pulse, "grid": problem.grid}
        request |= {"function": function, "options": options, **more}
        script = ROOT / "benchmarks" / "timed_call.py"
        found = json.loads(self._python(script, json.dumps(request), released=released))
        if (Path(found["package"]) == self._release) != released:
            sys.exit(f"the wrong version ran, from {found['package']}")
        return found

    def _compared(self, case, problem, goal, bound, function="propagate", cap=np.inf, **options):
        truth = str(self._folder / f"{problem.name}.npy")
        if not Path(truth).exists():
            self._call(problem, "tdci", {}, released=True, kept=truth)
        theirs = options | ({"method": "pure"} if options.get("method") == "auto" else {})
        before = self._call(problem, function, theirs, released=True, patience=self._patience)
        now = self._call(problem, function, options, released=False, truth=truth)
        note = "; ".join(
            f"{name}: {found['note']} ({found['megabytes']:.0f} MB)"
            for name, found in (("now", now), ("release", before))
        )
        within = now["error"] < bound and now["megabytes"] < cap
        return row(case, before["seconds"], now["seconds"], goal, now["error"], note, also=within)

    def h6(self):
        case = "H6/STO-3G, pure, ℓ = 24, k = 10, 2,000 steps"
        yield self._compared(case, H6, 5, 1e-11, method="pure", delay=24, stride=10)

    def h6_automatic(self):
        yield self._compared("the same with automatic memory", H6, 10, 1e-8, method="pure")

    def hubbard(self):
        for u in (1, 2, 4, 8):
            case = f"six-site Hubbard chain, U = {u}, auto (the release: pure), 1,000 steps"
            yield self._compared(case, hubbard(u), 10, 1e-8, method="auto")

    def n2(self):
        case = "N2/6-31G CAS(8,8), 492 states, pure, automatic memory, 1,000 steps"
        yield self._compared(case, N2, 6, 1e-8, cap=1000, method="pure")

    def n2_tdci(self):
        yield self._compared("`tdci` of that case", N2, 5, 1e-12, "tdci")

    def second_thread(self):
        linear, pure = Case("H2/6-31G**", *COARSE, 24, 5), Case("H6/STO-3G", *COARSE, 24, 10)
        one_lane = {"delay": 120, "stride": 1}
        for case, method in [
            (linear, "constrained"),
            (linear._replace(**one_lane), "constrained"),
            (linear._replace(**one_lane, steps=600, cycles=99), "constrained"),
            (pure, "pure"),
            (pure._replace(**one_lane), "pure"),
        ]:
            yield self._threads(case, method)

    def _threads(self, case, method):
        runs = [lambda count=count: case.run(method=method, threads=count) for count in (1, 2)]
        (one, two), results = interleaved(2, *runs)
        error = checked_error(case, results[0] + results[1], 1e-8)
        note = f"{method}, {results[0][0].unknowns} unknowns"
        return row(f"two threads against one: {case}", one, two, 1.7, error, note)

    def headline(self):
        found = speed.svd_row(speed.HEADLINE)
        case, goal = f"against one SVD a step: {found['case']}", speed.GOALS[speed.HEADLINE][0]
        ours = found["rdmcore (ms)"] / 1e3
        yield row(case, found["baseline (s)"], ours, goal, found["largest MAE"])

    def pure_step(self):
        """The time of 4,000 more driven steps, so that the first window's is left out."""

        def added(delay):
            short = Case("LiH/STO-3G", COARSE[0], 3 * delay + 1000, delay, 3, cycles=999)
            cases = short, short._replace(steps=short.steps + 4000)
            runs = [lambda case=case: case.run(method="pure") for case in cases]
            (before, after), results = interleaved(5, *runs)
            return after - before, checked_error(cases[1], results[1], 1e-8)

        (short, _), (long, error) = added(32), added(320)
        case = "4,000 driven pure steps of LiH/STO-3G, ℓ = 320 against ℓ = 32"
        yield row(case, short, long, None, error, "met within 25%", also=long < 1.25 * short)


def main():
    groups = [name for name in vars(Rows) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the folder that holds the release's package")
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(groups)}; all by default")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the systems between runs")
    parser.add_argument("--patience", type=int, default=0, help="stop the release after so many s")
    given = parser.parse_args()
    if unknown := set(given.rows) - set(groups):
        parser.error(f"there is no row {unknown.pop()}; the rows are {', '.join(groups)}")
    if not (given.release / "rdmcore").is_dir():
        parser.error(f"{given.release} holds no package rdmcore")

    table = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for group in given.rows or groups:
            for measured in getattr(Rows(given.release, folder, given.patience), group)():
                lines = markdown([measured]).splitlines()
                print(*(lines[-1:] if table else lines), sep="\n", flush=True)
                table.append(measured)
    publish("against_release", table, "benchmarks.md", merged_by="case")


if __name__ == "__main__":
    main()
