"""The baselines against known values. Usage: python benchmarks/functional_accuracy.py

The dimer's and helium's values come from separate NumPy programs, and water's from PySCF.
"""

import numpy as np
from common import publish
from pyscf import gto, scf, tdscf
from scipy.interpolate import CubicSpline

import rdmcore
from rdmcore import Kick, propagate_functional
from rdmcore.functionals import LDA, AdiabaticallyExact, HartreeFock

# The field's amplitude and the last time. Then n₀ − n₁ at t = 0, at t = 100, and at its least.
DIMER = [
    (HartreeFock(), 0.09, 600, (1.963758, 1.954728, 1.761773)),
    (HartreeFock(), 0.18, 200, (1.963758, 1.692605, 1.662338)),
    (AdiabaticallyExact(), 0.09, 600, (1.961971, 1.171200, 0.974107)),
    (AdiabaticallyExact(), 0.18, 200, (1.961971, 1.005393, 0.616863)),
]
ENERGIES = [(HartreeFock(), -2.224210), (LDA(), -2.201376), (AdiabaticallyExact(), -2.238258)]
SINGLETS = [(HartreeFock(), 0.5486), (LDA(), 0.4756)]
WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
BRIGHT = 1e-3  # The least oscillator strength of a line that is compared.

X = np.linspace(-40, 40, 201)  # The LDA's first singlet is diffuse, and feels nearer walls.
HELIUM = rdmcore.models.grid_1d(X, -2 / np.sqrt(1 + X**2))


def dimer():
    model = rdmcore.models.hubbard(2, u=1, hopping=0.05, potential=[-0.75, 0.75])
    for functional, amplitude, end, expected in DIMER:
        pulse = rdmcore.SinePulse(amplitude, 0.517678417133, cycles=50)
        bias = rdmcore.Potential([0.5, -0.5], pulse)
        run = propagate_functional(model, bias, functional, dt=0.1, steps=10 * end)
        excess = CubicSpline(run.times, rdmcore.density(run) @ [1, -1])
        least = excess([*excess.derivative().roots(extrapolate=False), end]).min()
        yield from np.array([excess(0), excess(100), least]) - expected


def helium_energies():
    for functional, energy in ENERGIES:
        yield propagate_functional(HELIUM, None, functional, dt=0.1, steps=0).energies[0] - energy


def line_misses(run, lines):
    peaks, _ = rdmcore.absorption_spectrum(run).peaks(threshold=BRIGHT)
    return [np.abs(peaks - line).min() for line in lines]


def helium_singlets():
    for functional, line in SINGLETS:
        run = propagate_functional(HELIUM, Kick(1e-3), functional, dt=0.3, steps=8000)
        yield from line_misses(run, [line])


def water_lines():
    mean_field = scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0)).run(conv_tol=1e-12)
    response = tdscf.TDHF(mean_field).run(nstates=6, conv_tol=1e-6)
    water = rdmcore.Hamiltonian.from_pyscf(mean_field, ci="none")
    kick = Kick(1e-4, polarization=(1, 1, 1))
    run = propagate_functional(water, kick, HartreeFock(), dt=0.1, steps=15_000)
    return line_misses(run, response.e[response.oscillator_strength() > BRIGHT])


def energy_drifts():
    pulse = rdmcore.Sin2Pulse(0.03, np.pi / 5, cycles=1)  # It ends at t = 10.
    for functional, _ in ENERGIES:
        run = propagate_functional(HELIUM, pulse, functional, dt=0.1, steps=400)
        yield np.ptp(run.energies[100:])


CHECKS = [
    ("n₀ − n₁ of a driven dimer, to t = 600: Hartree-Fock and adiabatically exact", dimer, 1e-5),
    ("helium's energy: all three", helium_energies, 1e-5),
    ("helium's first singlet, from a kick: Hartree-Fock and LDA", helium_singlets, 1e-3),
    ("the lowest bright lines of water/6-31G, from a kick: Hartree-Fock", water_lines, 1e-4),
    ("the drift of helium's energy in 30 a.u. after a pulse: all three", energy_drifts, 1e-6),
]

if __name__ == "__main__":
    rows = [
        {"quantity": name, "largest error (a.u.)": float(max(map(abs, misses()))), "goal": goal}
        for name, misses, goal in CHECKS
    ]
    publish("functional_accuracy", rows, "functionals.md")
    missed = any(not row["largest error (a.u.)"] < row["goal"] for row in rows)
    raise SystemExit("a goal is missed" if missed else 0)
