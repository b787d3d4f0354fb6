"""Each row provokes an error or a warning, and then does what its message recommends.

A row is a call, the options that make it fail, a pattern of the advice, and each way of following
it, as the options that change. `SAID` stands for the number that the pattern captures.
"""

import re
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import fcidump

import rdmcore
from rdmcore import Kick, linear, models
from rdmcore.base import resources
from tests.molecules import DT, molecule, pulse

SAID = object()
SMALL_MEMORY = 35_000_000
PULSE = rdmcore.SinePulse(0.5, 0.9, cycles=2)
CHAIN = "\n".join(f"H 0 0 {0.9 * i}" for i in range(12))
H2 = "H 0 0 0; H 0 0 0.74"

dimer = models.hubbard(2, u=2).solve(spin=0)
four = models.hubbard(4, u=2, potential=[0.3, 0, -0.2, 0.1])
five = models.hubbard(5, u=2, potential=[0.3, 0, -0.2, 0.1, 0]).solve()
tdci = partial(rdmcore.tdci, system=dimer, field=PULSE, dt=0.1, steps=100)
propagate = partial(rdmcore.propagate, system=dimer, field=PULSE, dt=0.1, steps=100)
window = {"system": dimer, "field": PULSE, "dt": 0.1}
continuous = partial(
    rdmcore.propagate_continuous, **window, steps=24, delay=4, spacing=0.4, tolerance=1e-2
)
kernel = partial(rdmcore.memory_kernel, **window, step=50)
choose = partial(rdmcore.choose_memory, **window)
curve = partial(rdmcore.memory_curve, system=dimer, prior=[0.6, 0.3, 0.1], noise=1e-4, horizon=5)
exact = tdci(sampling="magnus4").rdm
noisy = exact + 1e-5 * np.random.default_rng(0).normal(size=exact.shape)
history = tdci().rdm[:40]
reduced = four.reduce(Kick(0.01), dt=0.1, steps=20)


@cache
def mean_field(atoms=CHAIN, basis="sto-3g"):
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run()


def from_fcidump(orbitals=12, **options):
    active = mcscf.CASCI(mean_field(), orbitals, orbitals)
    fcidump.from_integrals("FCIDUMP", active.get_h1eff()[0], active.get_h2eff(), orbitals, orbitals)
    return rdmcore.load_system("FCIDUMP", dipole=np.eye(orbitals), **options)


def from_xyz(**options):
    Path("chain.xyz").write_text(f"12\n\n{CHAIN}\n")
    return rdmcore.load_system("chain.xyz", "sto-3g", **options)


def from_pyscf(active=None, **options):
    source = mean_field() if active is None else mcscf.CASCI(mean_field(), active, active)
    return rdmcore.System.from_pyscf(source, **options)


def from_integrals(size=12, **options):
    levels = np.diag(np.arange(size) ** 1.1)
    return rdmcore.System.from_integrals(levels, dipole=levels, electrons=size, **options)


def lattice(sites, electrons=None, **options):
    return models.hubbard(sites, u=4, electrons=electrons).solve(**options)


def grid(points=25, electrons=2, edge=5, **options):
    x = np.linspace(-edge, edge, points)
    return models.grid_1d(x, x**2 / 2, electrons=electrons).solve(count=1, **options)


def hydrogen(kind=scf.RHF, run=True, symmetric=False, **options):
    source = kind(gto.M(atom=H2, symmetry=symmetric, verbose=0))
    return rdmcore.System.from_pyscf(source.run() if run else source, **options)


def of_run(analysis, run=tdci):
    return lambda **options: analysis(run(**options))


def memory_time(share=0.1, **options):
    return curve(**options).time(share)


def curve_after_history(**options):
    return curve(prior=propagate(history=history, **options))


def rounded_history(scheme=continuous, **options):
    return scheme(**{"history": noisy[:20]} | options)


def terms(**options):
    run = tdci(system=five.select(count=2), steps=35_000, keep_state=True)
    return rdmcore.equation_of_motion(run, **options)


def paper_run(lags):
    options = {"dt": DT, "steps": 20_000, "delay": 8, "stride": 10, "lags": lags}
    return rdmcore.propagate(molecule("HeH+", "sto-3g"), pulse("HeH+"), **options)


def solvated(undo=False):
    source = scf.RHF(gto.M(atom=H2, verbose=0)).ddCOSMO()
    return rdmcore.System.from_pyscf((source.undo_solvent() if undo else source).run())


def ion(**options):
    neutral = mean_field("Li 0 0 0; H 0 0 1.6")
    return rdmcore.System.from_pyscf(mcscf.CASCI(neutral, 2, (1, 0), **options))


def on_first_site(system):
    return system.state(np.eye(36)[0])


def decay(**options):
    a = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    y = [np.linalg.matrix_power(a, step)[:1, 1] for step in range(12)]
    return linear.propagate(a, np.eye(1, 4), y, steps=30, **options)


TOO_LARGE = [
    (from_fcidump, {}, "give ci='cisd' or ci='cis', and count=.*a file with fewer orbitals",
     {"ci": "cisd", "count": 1}, {"ci": "cis", "count": 1}, {"orbitals": 4}),
    (from_integrals, {"size": 20}, "give ci='cis', and count=.*integrals over fewer orbitals",
     {"ci": "cis", "count": 1}, {"size": 4}),
    (from_xyz, {}, "ci='cis'.*active_space=", {"ci": "cis", "count": 1}, {"active_space": (4, 4)}),
    (from_xyz, {"active_space": (12, 12), "casscf": 1, "ci": "cis"}, "; give a smaller active_s",
     {"active_space": (2, 2)}),
    (from_pyscf, {}, "ci='cis'.*a CASCI object", {"ci": "cis", "count": 1}, {"active": 4}),
    (from_pyscf, {"active": 10}, "a small active space", {"active": 4}),
    (lattice, {"sites": 12, "count": 1}, r"; use fewer sites.*fewer electrons.* (\d+) electrons in",
     {"sites": SAID}, {"electrons": 2}),
    (grid, {"electrons": 6}, "; use fewer sites or points, or fewer electrons", {"electrons": 2}),
    (lattice, {"sites": 6}, "count= or max_energy=", {"count": 3}, {"max_energy": 1}),
    (lattice, {"sites": 8, "max_energy": 99}, "lower max_energy, give count=", {"count": 1}),
    (tdci, {"steps": 10**6, "field": None}, "reduce steps, keep fewer with every=",
     {"steps": 10}, {"every": 10**4}),
    (tdci, {"steps": 10**6, "every": 10**6, "field": np.sin}, "fewer steps, or a pulse object that",
     {"field": PULSE}),
    (curve, {"system": five, "prior": np.full(100, 0.01)}, "select fewer states",
     {"system": five.select(count=3), "prior": [0.6, 0.3, 0.1]}),
    (terms, {}, "choose fewer with indices=", {"indices": [0, -1]}),
    (propagate, {"system": five, "delay": 90, "states": range(100)}, "the number of states",
     {"system": five.select(count=3), "states": range(3)}),
]  # fmt: skip

OTHERS = [
    (hydrogen, {"kind": scf.UHF}, "use RHF or ROHF", {"kind": scf.RHF}, {"kind": scf.ROHF}),
    (hydrogen, {"run": False}, r"call its kernel\(\)", {"run": True}),
    (hydrogen, {"symmetry": "A1g"}, "with symmetry=True", {"symmetric": True, "symmetry": "Ag"}),
    (solvated, {}, r"Use undo_solvent\(\)", {"undo": True}),
    (ion, {}, "give the active space its ncore=", {"ncore": 1}),
    (on_first_site, {"system": four.solve(count=3)}, "keep more states, or give it as initial to",
     {"system": four.solve()},
     {"system": four.reduce(None, dt=0.1, steps=5, initial=np.eye(36)[0])}),
    (lattice, {"sites": (2, 2), "electrons": 1, "count": 2}, "keep 1 more, or drop the level",
     {"count": 3}, {"count": 1}),
    (grid, {"edge": 2}, "use a grid wider than", {"edge": 5}),
    (tdci, {"dt": 3.0}, r"use a dt of ([\d.]+) or less", {"dt": SAID}),
    (tdci, {"field": lambda t: np.sin(31.4 * t)}, "use a smaller dt", {"dt": 0.005}),
    (tdci, {"field": tdci().drive, "dt": 0.05}, "give the field itself", {"field": PULSE}),
    (tdci, {"system": reduced}, "call reduce with this run's field",
     {"system": four.reduce(PULSE, dt=0.1, steps=100)}),
    (partial(four.reduce, PULSE, dt=0.1, steps=20), {"tolerance": 1e-18}, "raise tolerance",
     {"tolerance": 1e-9}),
    (propagate, {"system": four}, r"its reduce\(field, dt=, steps=\) or solve\(count=\)",
     {"system": four.solve(count=3, spin="singlet")}),
    (propagate, {"delay": 1}, r"Use a delay of at least (\d+)", {"delay": SAID}),
    (propagate, {"delay": 1}, "Leave delay out", {"delay": "auto"}),
    (propagate, {"initial": np.diag([0.6, 0.3, 0.1]), "method": "pure"}, 'use method="constrained"',
     {"method": "constrained"}),
    (propagate, {"history": history.swapaxes(1, 2)}, r"give history.swapaxes\(1, 2\)",
     {"history": history}),
    (propagate, {"history": tdci()}, "use a slice of its rdm", {"history": history}),
    (partial(propagate, sampling="magnus4", tolerance=1e-2), {"history": noisy[:40]},
     r"give noise=(\S+)", {"noise": SAID}),
    (rounded_history, {}, r"give it in full precision, or use propagate with noise=(\S+)",
     {"history": exact[:20]},
     {"scheme": partial(propagate, sampling="magnus4", tolerance=1e-2), "noise": SAID}),
    (continuous, {"dt": 20, "spacing": 20, "delay": 1, "field": 0.3}, r"use less than ([\d.]+),",
     {"dt": SAID, "steps": 100, "tolerance": np.inf}),
    (continuous, {"tolerance": 1e-5}, "Use a smaller dt", {"dt": 0.02, "steps": 120}),
    (choose, {"steps": 2}, "use .*a longer run", {"steps": 100}),
    (kernel, {"delay": 1}, "Use a larger delay", {"delay": 5}),
    (decay, {"delay": 1}, "Increase the delay", {"delay": 5}),
    (of_run(rdmcore.energy), {}, "pass keep_state=True", {"keep_state": True}),
    (of_run(rdmcore.kohn_sham), {"steps": 9}, "pass keep_state=True", {"keep_state": True}),
    (of_run(rdmcore.absorption_spectrum), {"field": Kick(0.5), "steps": 500},
     r"Use a weaker kick, such as", {"field": Kick(1e-3)}),
    (of_run(rdmcore.kohn_sham, partial(tdci, steps=9, keep_state=True)),
     {"system": models.hubbard(2, u=2).solve(spin=2)}, "start from a singlet", {"system": dimer}),
    (paper_run, {"lags": "paper"}, 'Use lags="aligned"', {"lags": "aligned"}),
    (curve, {"system": reduced, "prior": np.full(reduced.n_states, 1 / reduced.n_states)},
     "give that run as prior", {"prior": tdci(system=reduced, field=Kick(0.01), steps=20)}),
    (curve, {"prior": [1, 0, 0]}, "the populations of several states", {"prior": [0.9, 0.1, 0]}),
    (curve, {"field": np.ones(200), "time": 9}, "give rdmcore.SampledField",
     {"field": rdmcore.SampledField(np.arange(200) / 10, np.ones(200)), "memories": [1]}),
    (curve, {"field": tdci().drive, "time": 9, "memories": [1]}, "the field itself",
     {"field": PULSE}),
    (memory_time, {"noise": 0.1}, "lower noise or raise share", {"noise": 1e-4}, {"share": 0.9}),
    (curve_after_history, {}, 'method="pure" and keep_state=True',
     {"method": "pure", "keep_state": True}),
]  # fmt: skip


def follow(call, failing, advice, remedies):
    with pytest.raises((ValueError, TypeError, rdmcore.AccuracyWarning), match=advice) as raised:
        call(**failing)
    numbers = [float(text) for text in re.search(advice, str(raised.value)).groups()]
    said = [int(number) if number.is_integer() else number for number in numbers]
    for remedy in remedies:
        call(**failing | {key: said[0] if new is SAID else new for key, new in remedy.items()})


def rows(table):
    return [pytest.param(*row[:3], row[3:], id=re.sub(r"\W+", " ", row[2])[:40]) for row in table]


@pytest.mark.parametrize(("call", "failing", "advice", "remedies"), rows(TOO_LARGE))
def test_advice_on_size(call, failing, advice, remedies, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(resources, "memory_limit", lambda: SMALL_MEMORY)
    follow(call, failing, advice, remedies)


@pytest.mark.parametrize(("call", "failing", "advice", "remedies"), rows(OTHERS))
def test_other_advice(call, failing, advice, remedies):
    follow(call, failing, advice, remedies)
