"""The molecules and pulses that many tests share, each built once."""

import math
from functools import cache
from pathlib import Path

import pytest

import rdmcore
from rdmcore.figures.paper_molecules import MOLECULES

DT = 0.008268
COARSE_DT = 0.08268
PSI4_DIRECTORY = Path(__file__).resolve().parents[2] / "shared" / "reference" / "psi4"


def mole(name, basis, **options):
    from pyscf import gto

    atoms, charge, _, _ = MOLECULES[name]
    return gto.M(atom=atoms, basis=basis, charge=charge, verbose=0, **options)


@cache
def molecule(name, basis):
    return rdmcore.System.from_pyscf(mole(name, basis))


@cache
def water(basis="sto-3g"):
    """Hartree-Fock for a water whose bonds differ, so that no two atoms are alike."""
    from pyscf import gto, scf

    atoms = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.79 -0.5"
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run(conv_tol=1e-12)


def pulse(name):
    return MOLECULES[name].pulse


def psi4_file(name):
    path = PSI4_DIRECTORY / name
    if not path.exists():
        pytest.skip("the Psi4 reference files are not beside this checkout")
    return path


@cache
def exact(name, basis, dt=DT, steps=20_000):
    return rdmcore.tdci(molecule(name, basis), pulse(name), dt=dt, steps=steps)


# For H2: the pulse started late, the pulse twice, and a late Gaussian.
LATE_FIELDS = [
    pulse("H2").delayed(40),
    pulse("H2") + pulse("H2").delayed(90),
    lambda t: 0.5 * math.exp(-((t - 60) ** 2) / 50) * math.sin(1.5 * t),
]
