"""Steps under a functional, for 1D helium on 201 points. Usage: python benchmarks/functionals.py

Hartree-Fock is timed beside iDEA (`idea-latest`, which is no dependency), and the adiabatically
exact functional beside `tdci`. Each program is timed over the same steps, without its start.
"""

import contextlib
import importlib.util
import io
import time

import numpy as np
from common import publish
from functional_accuracy import WATER
from large import helium, molecule

import rdmcore
from rdmcore.base.progress import checking

DT = 0.05
STEPS = 200
PULSE = rdmcore.SinePulse(0.02, 0.5336)
ROUNDS = 2
TIMES_FASTER_THAN_IDEA = 10
MOST_EXACT_STEPS = 20


def ours(atom, functional):
    """Return the seconds of a step, from the first to the last, and the run."""
    clock = []
    with checking(lambda: clock.append(time.perf_counter())):
        run = rdmcore.propagate_functional(atom, PULSE, functional, dt=DT, steps=STEPS)
    return (clock[-1] - clock[-1 - STEPS]) / STEPS, run


def exact(atom):
    atom.start(0)  # The ground state is found once, and kept.
    started = time.perf_counter()
    rdmcore.tdci(atom, PULSE, dt=DT, steps=STEPS, progress=False)
    return (time.perf_counter() - started) / STEPS


def idea(atom):
    import iDEA
    from iDEA.methods import hartree_fock

    x = atom.points
    system = iDEA.system.System(x, atom.external, atom.interaction, "ud", stencil=13)
    times = DT * np.arange(STEPS + 1)
    potential = np.outer(PULSE(times - DT / 2)[:, 2], x)  # Of the step that ends at each time.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        state = hartree_fock.solve(system, tol=1e-6, silent=True)
        started = time.perf_counter()
        evolution = hartree_fock.propagate(system, state, potential, times)
    seconds = (time.perf_counter() - started) / STEPS
    return seconds, 2 * atom.spacing * np.abs(evolution.up.td_orbitals[-1, :, 0]) ** 2


def fastest(action):
    return min((action() for _ in range(ROUNDS)), key=lambda found: found[0])


def row(name, step, rival="", its_step=None, note=""):
    found = {"functional": name, "a step (ms)": 1e3 * step, "beside": rival}
    if its_step is None:
        return found | {"its step (ms)": "", "ratio": "", "note": note}
    return found | {"its step (ms)": 1e3 * its_step, "ratio": its_step / step, "note": note}


if __name__ == "__main__":
    if importlib.util.find_spec("iDEA") is None:
        raise SystemExit("this needs iDEA: pip install idea-latest")
    atom = helium()
    step, run = fastest(lambda: ours(atom, rdmcore.functionals.HartreeFock()))
    its_step, its_density = idea(atom)
    difference = np.abs(rdmcore.density(run)[-1] - its_density).sum()
    note = f"goal {TIMES_FASTER_THAN_IDEA}; the densities differ by {difference:.1e} electrons"
    rows = [row("Hartree-Fock", step, "iDEA's Hartree-Fock", its_step, note)]
    missed = its_step < TIMES_FASTER_THAN_IDEA * step or not difference < 0.01

    rows.append(row("LDA", fastest(lambda: ours(atom, rdmcore.functionals.LDA()))[0]))

    step = fastest(lambda: ours(atom, rdmcore.functionals.AdiabaticallyExact()))[0]
    exact_step = min(exact(atom) for _ in range(ROUNDS))
    note = f"goal {1 / MOST_EXACT_STEPS:g}"
    rows.append(row("adiabatically exact", step, "`tdci`", exact_step, note))
    missed |= step > MOST_EXACT_STEPS * exact_step

    water = molecule(WATER, "cc-pvtz", "none")
    step = ours(water, rdmcore.functionals.HartreeFock())[0]
    rows.append(row(f"Hartree-Fock of water/cc-pVTZ, {water.n_orbitals} orbitals", step))
    publish("functionals", rows, "functionals.md")
    raise SystemExit("a goal is missed" if missed else 0)
