"""The large spaces beside a release: the ratio of the times, and the difference of the results.

The release is a folder that holds its package, as for against_release.py. The two versions take
turns, each in a new process. The rows are printed, and are not part of the manual.
"""

import json
import re
import sys
import time
from pathlib import Path

import numpy as np

import rdmcore

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
# name: the system, and the factor by which this version should be faster
GOALS = {
    "h10_step": ("h10", 4),
    "water_step": ("water", 4),
    "hubbard_step": ("hubbard", 1.7),
    "helium_step": ("helium", 2),
    "hubbard_ground": ("hubbard", 3),
    "h10_delay_run": ("h10", 5),
}
# The field's amplitude and frequency, dt, and the steps that are timed.
DRIVES = {
    "h10": (0.01, 0.4, 0.1, 12),
    "water": (0.01, 0.4, 0.1, 12),
    "hubbard": (0.05, 2.0, 0.05, 12),
    "helium": (0.01, 0.5336, 0.05, 200),
}
RUNS = 3


def build(system):
    """Use only names that every release has, so that PYTHONPATH decides which version is timed."""
    if system == "hubbard":
        return rdmcore.models.hubbard((3, 4), u=8)
    if system == "helium":
        return rdmcore.models.grid_1d(np.linspace(-20, 20, 201), lambda x: -2 / np.sqrt(1 + x**2))
    from pyscf import gto, mcscf, scf

    if system == "water":
        mean_field = scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0)).run()
        return rdmcore.Hamiltonian.from_pyscf(mcscf.CASCI(mean_field, 10, 8))
    atoms = [("H", (0, 0, 0.9 * i)) for i in range(10)]
    return rdmcore.Hamiltonian.from_pyscf(gto.M(atom=atoms, basis="sto-3g", verbose=0))


def prepare(system, path):
    """Keep a ground state and a molecule's integrals, since PySCF's orbitals may change sign."""
    hamiltonian = build(system)
    arrays = {"start": hamiltonian.solve(count=1).ci_vectors[:, 0]}
    if hamiltonian.points is None:
        arrays |= {
            "one_body": hamiltonian.one_body,
            "two_body": hamiltonian.repulsion.values,
            "dipole": hamiltonian.dipole_integrals(),
            "electrons": hamiltonian.n_electrons,
        }
    np.savez(path, **arrays)


def step(system, path):
    """A driven step from the ground state, with its Q. Returns the seconds and the last Q."""
    arrays = dict(np.load(path))
    start = arrays.pop("start")
    if arrays:
        electrons = int(arrays.pop("electrons"))
        hamiltonian = rdmcore.Hamiltonian.from_integrals(**arrays, electrons=electrons)
    else:
        hamiltonian = build(system)
    amplitude, omega, dt, steps = DRIVES[system]
    field = amplitude * np.sin(1 + omega * dt * np.arange(steps))
    options = {"dt": dt, "initial": start, "progress": False}
    seconds = []
    # The first run builds the tables. It also touches new pages of memory for its result, which on
    # a virtual machine can take longer than a grid's steps.
    for _ in range(RUNS):
        started = time.perf_counter()
        last = rdmcore.tdci(hamiltonian, field, steps=steps, **options).rdm[-1].copy()
        seconds.append(time.perf_counter() - started)
    return min(seconds) / steps, last


def ground(system, _):
    hamiltonian = build(system)
    started = time.perf_counter()
    solved = hamiltonian.solve(count=1)
    return time.perf_counter() - started, solved.ci_vectors[:, 0] ** 2


def delay_run(system, _):
    """From the geometry to a delay run, checked against TDCI. Returns the seconds and a dipole."""
    amplitude, omega, dt, _ = DRIVES[system]
    pulse = rdmcore.Sin2Pulse(amplitude, omega, 3)
    grid = {"dt": dt, "steps": 1000, "progress": False}
    started = time.perf_counter()
    reduced = build(system).reduce(pulse, **grid)
    run = rdmcore.propagate(reduced, pulse, **grid, method="auto")
    error = reduced.reduction.error + rdmcore.mae(run, rdmcore.tdci(reduced, pulse, **grid)).max()
    if not error < 2e-6:
        sys.exit(f"{system}: an MAE of {error:.1e}")
    return time.perf_counter() - started, rdmcore.dipole(run)


def measure(name, prepared, kept):
    task = {"step": step, "ground": ground, "delay_run": delay_run}[name.partition("_")[2]]
    seconds, result = task(GOALS[name][0], prepared)
    np.save(kept, result)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    package = str(Path(rdmcore.__file__).parents[1])
    return {"seconds": seconds, "kilobytes": int(peak[1]), "package": package}


def compared(name, release, folder, rounds):
    from against_release import python

    system, goal = GOALS[name]
    prepared = folder / f"{system}.npz"
    if name.endswith("step"):
        prepare(system, prepared)
    files = {release: folder / "before.npy", None: folder / "after.npy"}

    def timed(package):
        printed = python([__file__, "--measure", name, prepared, files[package]], package)
        found = json.loads(printed.splitlines()[-1])
        if (Path(found["package"]) == release) != (package is not None):
            sys.exit(f"the wrong version ran, from {found['package']}")
        return found

    turns = [(timed(release), timed(None)) for _ in range(rounds if name.endswith("step") else 1)]
    before, after = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True))
    return {
        "case": name,
        "release (s)": before["seconds"],
        "this version (s)": after["seconds"],
        "times faster": before["seconds"] / after["seconds"],
        "goal": goal,
        "peak memory, ratio": after["kilobytes"] / before["kilobytes"],
        "results differ by": float(np.abs(np.subtract(*map(np.load, files.values()))).max()),
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        from against_release import main  # A release could not import it.

        main(__doc__, GOALS, compared, rounds=2)
