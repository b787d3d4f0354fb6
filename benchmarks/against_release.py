"""This version beside a release: the ratio of their times, and the difference of their results.

The release is a folder that holds its package: `pip install --no-deps --target FOLDER CHECKOUT`.
The two take turns, each in a new process. The rows are printed, and are not part of the manual.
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
from common import COARSE, FINE, ROOT, markdown

from rdmcore.figures.paper_molecules import MOLECULES

# The release builds and saves each system, since a later version's file may be new to it.
IMPORTS = "import numpy as np; from pyscf import gto, mcscf, scf; from rdmcore import *"
MOLECULE = "System.from_pyscf(gto.M(atom={!r}, basis={!r}, charge={}, verbose=0))"
NITROGEN = """System.from_pyscf(mcscf.CASCI(scf.RHF(gto.M(
    atom="N 0 0 -0.549; N 0 0 0.549", basis="6-31g", symmetry="D2h", verbose=0)).run(), 8, 8),
    spin=0, symmetry=["Ag", "B1u"])"""
HUBBARD = """System.from_integrals(-np.eye(6, k=1) - np.eye(6, k=-1),
    4 * np.einsum("pq,qr,rs->pqrs", *[np.eye(6)] * 3),
    dipole=np.multiply.outer([0, 0, 1], np.diag(np.arange(6) - 2.5)), electrons=6)"""


class Call(NamedTuple):
    source: str
    pulse: tuple
    grid: tuple
    options: dict
    function: str = "propagate"


def of_molecule(name, basis, grid, cycles=5, **options):
    atoms, charge, amplitude, omega = MOLECULES[name]
    pulse = ("SinePulse", amplitude, omega, cycles)
    return Call(MOLECULE.format(atoms, basis, charge), pulse, grid, options)


CALLS = {
    "headline": of_molecule("HeH+", "6-31g", FINE, delay=160, stride=5),
    "automatic": of_molecule("HeH+", "6-31g", FINE),
    "one_lane": of_molecule("HeH+", "6-31g", COARSE, delay=80, stride=1),
    "smallest": of_molecule("HeH+", "sto-3g", FINE, delay=160, stride=1),
    "wide": of_molecule("H2", "6-31g**", COARSE, delay=24, stride=5),
    "widest": of_molecule("LiH", "sto-3g", COARSE, cycles=99, delay=150, stride=6),
    "truncating": of_molecule("HeH+", "6-31g", FINE, delay=16, stride=1, tolerance=np.inf),
    "h6": of_molecule("H6", "sto-3g", COARSE, method="pure", delay=24, stride=10),
    "h6_automatic": of_molecule("H6", "sto-3g", COARSE, method="pure"),
    "hubbard": Call(HUBBARD, ("Sin2Pulse", 0.5, 1, 5), (0.1, 1000), {"method": "pure"}),
    "n2": Call(NITROGEN, ("Sin2Pulse", 0.05, 0.5, 3), (0.1, 1000), {"method": "pure"}),
    "n2_tdci": Call(NITROGEN, ("Sin2Pulse", 0.05, 0.5, 3), (0.1, 1000), {}, "tdci"),
}


def python(arguments, package=None):
    environment = os.environ | ({} if package is None else {"PYTHONPATH": str(package)})
    return subprocess.check_output([sys.executable, *arguments], env=environment)


def compared(name, release, folder, rounds):
    call, system, theirs = CALLS[name], str(folder / "system.h5"), str(folder / "rdm.npy")
    python(["-c", f"{IMPORTS}\n{call.source}.save({system!r})"], release)
    request = {"system": system, "pulse": call.pulse, "function": call.function}
    request["options"] = call.options | dict(zip(("dt", "steps"), call.grid, strict=True))

    def timed(package, **more):
        script = ROOT / "benchmarks" / "timed_call.py"
        found = json.loads(python([script, json.dumps(request | more)], package))
        if (Path(found["package"]) == release) != (package is not None):
            sys.exit(f"the wrong version ran, from {found['package']}")
        return found

    turns = [(timed(release, kept=theirs), timed(None, other=theirs)) for _ in range(rounds)]
    before, after = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True))
    return {
        "case": name,
        "release (s)": before["seconds"],
        "this version (s)": after["seconds"],
        "times faster": before["seconds"] / after["seconds"],
        "peak memory, ratio": after["megabytes"] / before["megabytes"],
        "MAE between them": after["difference"],
        "window": f"{before['window']}; {after['window']}",
    }


def main(description, cases, compare, rounds):
    """Print the row `compare(case, release, folder, rounds)` of each case that is asked for."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("release", type=Path, help="the folder that holds the release's package")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; all by default")
    parser.add_argument("--rounds", type=int, default=rounds, help="the best of so many is kept")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(cases):
        parser.error(f"there is no case {unknown.pop()}; the cases are {', '.join(cases)}")
    if not (given.release / "rdmcore").is_dir():
        parser.error(f"{given.release} holds no package rdmcore")

    with tempfile.TemporaryDirectory() as folder:
        for index, name in enumerate(given.cases or cases):
            row = compare(name, given.release.resolve(), Path(folder), given.rounds)
            lines = markdown([row]).splitlines()
            print(*(lines[-1:] if index else lines), sep="\n", flush=True)


if __name__ == "__main__":
    main(__doc__, CALLS, compared, rounds=3)
