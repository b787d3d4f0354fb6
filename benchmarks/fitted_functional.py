"""`functionals.fit` under an unseen pulse. Usage: python benchmarks/fitted_functional.py"""

import time
import warnings

import numpy as np
from common import publish
from pyscf import gto

import rdmcore
from rdmcore.functionals import HartreeFock, fit

LAGS = 0.2 * np.arange(21)
GRID = {"dt": 0.1, "steps": 600}
OVER_NO_MEMORY = 2
OVER_HARTREE_FOCK = 5


def cases():
    """Yield a system, the frequencies and amplitudes to train on, and the unseen pulse."""
    chain = rdmcore.models.hubbard(4, u=2.0).solve()
    unseen = rdmcore.Sin2Pulse(0.2, 1.6, cycles=4)
    yield "Hubbard, 4 sites, U = 2", chain, np.linspace(1, 2.6, 5), (0.05, 0.15, 0.3), unseen
    mol = gto.M(atom="H 0 0 -0.386; He 0 0 0.386", basis="6-31g", charge=1, verbose=0)
    ion = rdmcore.System.from_pyscf(mol)
    unseen = rdmcore.Sin2Pulse(0.1, 0.92, cycles=4)
    yield "HeH⁺/6-31G", ion, np.linspace(0.7, 1.3, 5), (0.03, 0.08, 0.15), unseen


def measured(name, system, omegas, amplitudes, unseen):
    pulses = [rdmcore.Sin2Pulse(size, omega, cycles=4) for omega in omegas for size in amplitudes]
    training = [rdmcore.tdci(system, pulse, **GRID, sampling="magnus4") for pulse in pulses]
    exact = rdmcore.tdci(system, unseen, **GRID, sampling="magnus4")

    def error(functional):
        run = rdmcore.propagate_functional(system, unseen, functional, **GRID)
        return float(rdmcore.mae(run, exact).max())

    started = time.process_time()
    functional = fit(training, lags=LAGS)
    seconds = time.process_time() - started
    longer = rdmcore.propagate_functional(system, unseen, functional, dt=0.2, steps=3000)
    # The rival without memory may pick its ridge on the unseen pulse itself.
    no_memory = min(error(fit(training, lags=[0], ridge=10.0**-power)) for power in range(2, 9))
    return {
        "system": name,
        "Hartree-Fock": error(HartreeFock()),
        "best fit without memory": no_memory,
        "fit with memory": error(functional),
        "its ridge": functional.ridge,
        "its held-out error": functional.held_out_error,
        "seconds to fit": seconds,
        "note": "stable to t = 600" if longer.complete else "blew up",
    }


def meets_goals(row):
    rivals = (
        row["best fit without memory"] / OVER_NO_MEMORY,
        row["Hartree-Fock"] / OVER_HARTREE_FOCK,
    )
    return row["fit with memory"] < min(rivals) and row["note"] != "blew up"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the occupations leave")
    rows = [measured(*case) for case in cases()]
    publish("fitted_functional", rows, "fitting.md")
    raise SystemExit(0 if all(map(meets_goals, rows)) else "a goal is missed")
