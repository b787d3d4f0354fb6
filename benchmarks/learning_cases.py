"""The recordings and the unseen fields of benchmarks/learning.py."""

import re
from typing import NamedTuple

import numpy as np
from common import COARSE, FINE, ROOT

import rdmcore
from rdmcore.figures.paper_molecules import MOLECULES, molecule

TRAJECTORIES = ROOT.parent / "shared" / "reference" / "trajectories"
BANDS = {"H2": 3.0, "HeH+": 4.5}  # They cover the lines of 6-31G.


class Task(NamedTuple):
    """Fields to record and unseen ones, on their grids. The grid is `dt` and `steps`."""

    system: rdmcore.System
    fields: list
    grid: dict
    unseen: list
    unseen_grid: dict

    def recordings(self, noise=0.0, seed=0):
        random = np.random.default_rng(seed)
        found = []
        for field in self.fields:
            run = rdmcore.tdci(self.system, field, **self.grid, progress=False)
            dipole = rdmcore.dipole(run)[:, 2] + noise * random.standard_normal(len(run.rdm))
            errors = random.standard_normal((*run.rdm.shape, 2)) @ [1, 1j]
            rdm = run.rdm + noise * (errors + errors.conj().swapaxes(1, 2)) / 2
            found.append(rdmcore.Recording(field, dt=run.dt, dipole=dipole, rdm=rdm))
        return found

    def exact(self, field):
        return rdmcore.tdci(self.system, field, **self.unseen_grid, progress=False)


def papers_pulse(name, basis, seed):
    grid = {"dt": COARSE[0], "steps": 400}
    fields = rdmcore.probe_fields(amplitude=0.5, band=BANDS[name], **grid, seed=seed)
    fine = {"dt": FINE[0], "steps": FINE[1]}
    return Task(molecule(name, basis), fields, grid, [MOLECULES[name].pulse], fine)


def lithium_hydride():
    """The unseen pulse is resonant with the first line along z, and has the area π/2."""
    system = molecule("LiH", "sto-3g")
    couplings = np.abs(system.dipole[2, 0])
    first = 1 + np.argmax(couplings[1:] > 1e-3)
    omega = system.energies[first] - system.energies[0]
    duration = 6 * 2 * np.pi / omega
    pulse = rdmcore.Sin2Pulse(np.pi / (couplings[first] * duration), omega, cycles=6)
    grid = {"dt": 0.2, "steps": 1000}
    fields = rdmcore.probe_fields(amplitude=2 * pulse.amplitude, band=1.0, **grid, count=16)
    return Task(system, fields, grid, [pulse], {"dt": 0.2, "steps": round(1.3 * duration / 0.2)})


def hydrogen_six():
    grid = {"dt": 0.25, "steps": 400}
    omegas = (0.35, 0.45, 0.55, 0.7)
    fields = [rdmcore.Sin2Pulse(size, w, cycles=3) for w in omegas for size in (0.01, 0.02)]
    unseen = [rdmcore.Sin2Pulse(0.012, 0.5, cycles=3), rdmcore.Sin2Pulse(0.005, 0.474, cycles=6)]
    return Task(molecule("H6", "sto-3g"), fields, grid, unseen, grid)


def hydrogen_ten():
    from pyscf import gto

    from rdmcore.figures.paper_molecules import hydrogen_chain

    chain = rdmcore.Hamiltonian.from_pyscf(gto.M(atom=hydrogen_chain(10), verbose=0))
    grid = {"dt": 0.25, "steps": 400}
    omegas = (0.25, 0.35, 0.45, 0.6)
    fields = [rdmcore.Sin2Pulse(size, w, cycles=3) for w in omegas for size in (0.002, 0.005)]
    return Task(chain, fields, grid, [rdmcore.Sin2Pulse(0.0035, 0.4, cycles=3)], grid)


def authors_tables():
    """Return the recordings of HeH+/STO-3G that the paper's authors published."""
    recordings = []
    for path in sorted((TRAJECTORIES / "heh_tdci").glob("*.npz")):
        pulse = np.load(path)
        dipole = np.loadtxt(path.with_name(f"time_dipole.{path.stem}.txt"))[1:, 1]
        omega, steps = float(pulse["freq"]), np.arange(1, len(dipole))
        is_on = steps < 2 * np.pi // (omega * COARSE[0])
        field = float(pulse["emax"]) * np.sin(omega * COARSE[0] * steps) * is_on
        recordings.append(rdmcore.Recording(field, dt=COARSE[0], dipole=dipole))
    return recordings


def nwchem_water():
    """Return NWChem's three kicks of water. Each is a field of 0.001 for one step of 0.2."""
    (log,) = (TRAJECTORIES / "water_tdhf").glob("*.out")
    recordings = []
    for axis, direction in zip("xyz", np.eye(3), strict=True):
        rows = re.findall(rf"^kick{axis}(.*)# Dipole moment \[system\]", log.read_text(), re.M)
        dipole = np.loadtxt(rows)[:, 1:]
        field = np.outer(1e-3 * (np.arange(len(dipole) - 1) == 0), direction)
        recordings.append(rdmcore.Recording(field, dt=0.2, dipole=dipole))
    return recordings


def hydrogen_kick(axis):
    """Return the dipole of H2 along an axis, after a kick of 0.001, at steps of 0.1."""
    return np.load(TRAJECTORIES / "h2_tddft" / "H2.npz")["dipole_moment"][axis].real
