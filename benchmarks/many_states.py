"""The pure scheme on systems of many states."""

from functools import partial

from common import COARSE, Case, checked_error, interleaved
from pyscf import gto, mcscf, scf

import rdmcore

H6 = Case("H6/STO-3G", *COARSE, 24, 10)


def nitrogen():
    mol = gto.M(atom="N 0 0 -0.549; N 0 0 0.549", basis="6-31g", symmetry="D2h", verbose=0)
    active = mcscf.CASCI(scf.RHF(mol).run(), 8, 8)
    system = rdmcore.System.from_pyscf(active, spin=0, symmetry=["Ag", "B1u"])
    return {"system": system, "field": rdmcore.Sin2Pulse(0.05, 0.5, 3), "dt": 0.1, "steps": 1000}


def hubbard(u):
    system = rdmcore.models.hubbard(6, u=u).solve()
    return {"system": system, "field": rdmcore.Sin2Pulse(0.5, 1, 5), "dt": 0.1, "steps": 1000}


# Each case's name, the function that builds its arguments, and its options.
CASES = {
    "H6/STO-3G, ℓ = 24, k = 10, 2,000 steps": (lambda: H6.given, {"delay": 24, "stride": 10}),
    "the same with automatic memory": (lambda: H6.given, {}),
    "N2/6-31G CAS(8,8), 492 states, automatic memory, 1,000 steps": (nitrogen, {}),
    **{
        f"six-site Hubbard chain, U = {u}, automatic memory, 1,000 steps": (partial(hubbard, u), {})
        for u in (1, 2, 4, 8)
    },
}


def many_states():
    rows = []
    for name, (build, options) in CASES.items():
        given = build() | {"progress": False}
        run, exact = rdmcore.propagate(**given, method="pure", **options), rdmcore.tdci(**given)
        error = float(rdmcore.mae(run, exact).max())
        assert error < 1e-8, name
        rows.append(
            {
                "case": name,
                "unknowns": run.unknowns,
                "`propagate` (s)": run.seconds,
                "`tdci` (s)": exact.seconds,
                "largest MAE": error,
            }
        )
    return rows


def pure_step():
    """Time 4,000 more driven steps, so that the first window's cost is left out."""
    rows = []
    for delay in (32, 320):
        short = Case("LiH/STO-3G", COARSE[0], 3 * delay + 1000, delay, 3, cycles=999)
        long = short._replace(steps=short.steps + 4000)
        runs = [partial(case.run, method="pure") for case in (short, long)]
        (before, after), results = interleaved(5, *runs)
        rows.append(
            {
                "ℓ": delay,
                "a driven step (µs)": 1e6 * (after - before) / 4000,
                "goal": "the same within 25%",
                "largest MAE": checked_error(long, results[1], 1e-8),
            }
        )
    return rows
