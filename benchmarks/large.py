"""Large spaces, from the molecule to a checked delay run, and a time step beside other programs.

    python benchmarks/large.py [helium] [h10] [benzene] [hubbard] [idea] [quspin]

Each row runs in a process of its own, and joins the manual's table as it ends. The peers are no
dependencies: without `idea-latest` or `quspin`, SciPy's `expm_multiply` stands in, as the row says.
"""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import publish

import rdmcore
from rdmcore import Sin2Pulse, models

HUBBARD_ENERGY = -4.913259209075605  # From the examples of ExactDiagonalization.jl.


def helium():
    return models.grid_1d(np.linspace(-20, 20, 201), lambda x: -2 / np.sqrt(1 + x**2))


def molecule(atoms, basis, ci):
    from pyscf import gto

    return rdmcore.Hamiltonian.from_pyscf(gto.M(atom=atoms, basis=basis, verbose=0), ci)


def hydrogen_chain(atoms=10):
    return molecule([("H", (0, 0, 0.9 * i)) for i in range(atoms)], "sto-3g", "fci")


def benzene():
    ring = [np.array([0, np.cos(angle), np.sin(angle)]) for angle in np.arange(6) * np.pi / 3]
    atoms = [(name, radius * at) for name, radius in (("C", 1.39), ("H", 2.48)) for at in ring]
    return molecule(atoms, "6-31g", "cis")


def hubbard():
    return models.hubbard((3, 4), u=8)


# name: its title, Hamiltonian, pulse, dt, steps, and the goal in seconds and GB
CASES = {
    "helium": ("1D helium, 201 points", helium, Sin2Pulse(0.01, 0.5336, 3), 0.05, 2000, 60, 1),
    "h10": ("H10/STO-3G", hydrogen_chain, Sin2Pulse(0.01, 0.4, 3), 0.1, 1000, 600, 2),
    "benzene": ("benzene/6-31G, CIS", benzene, Sin2Pulse(0.01, 0.3, 3), 0.1, 1000, 300, 4),
    "hubbard": ("Hubbard 3 × 4, U = 8", hubbard, Sin2Pulse(0.05, 2.0, 3), 0.05, 500, 900, 4),
}


def delay_run(name):
    title, build, pulse, dt, steps, *_ = CASES[name]
    started, grid = time.perf_counter(), {"dt": dt, "steps": steps}
    hamiltonian = build()
    system = hamiltonian.reduce(pulse, **grid)
    reduced = time.perf_counter() - started
    run = rdmcore.propagate(system, pulse, **grid, method="auto")
    error = system.reduction.error + rdmcore.mae(run, rdmcore.tdci(system, pulse, **grid)).max()
    seconds = time.perf_counter() - started
    if not error < 2e-6 or (name == "hubbard" and abs(system.energies[0] - HUBBARD_ENERGY) > 1e-8):
        sys.exit(f"{title}: an MAE of {error:.1e}, and a ground energy of {system.energies[0]}")
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return {
        "system": title,
        "field": f"{pulse.amplitude:g} at ω = {pulse.omega:g}",
        "steps": f"{steps:,} of {dt:g}",
        "determinants": hamiltonian.n_determinants,
        "states": system.n_states,
        "MAE": float(error),
        "to reduce (s)": reduced,
        "in all (s)": seconds,
        "peak (GB)": int(peak[1]) * 1024 / 1e9,
    }


def peer_row(name):
    import peers

    title, build, pulse, dt, *_ = CASES["helium" if name == "idea" else "hubbard"]
    return {"system": title} | peers.compare(name, build(), pulse, dt)


def main(names):
    if names[:1] == ["--row"]:
        print(json.dumps(delay_run(names[1]) if names[1] in CASES else peer_row(names[1])))
        return
    tables = {"large": list(CASES), "peers": ["idea", "quspin"]}
    if unknown := set(names).difference(*tables.values()):
        sys.exit(f"unknown rows {sorted(unknown)}\n{__doc__}")
    for table, members in tables.items():
        for name in (name for name in members if name in names or not names):
            printed = subprocess.check_output([sys.executable, __file__, "--row", name])
            row = json.loads(printed.splitlines()[-1])
            publish(table, [row], "large-systems.md", merged_by="system")
            if name in CASES:
                print("goal for {}: {} s, {} GB".format(name, *CASES[name][-2:]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
