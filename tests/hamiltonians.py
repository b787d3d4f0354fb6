"""Small Hamiltonians of every kind, with complex and non-symmetric data where they can have it."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto, mcscf, scf

import rdmcore
from rdmcore.systems.hamiltonian import Hamiltonian
from tests.molecules import mole
from tests.synthetic import random_hermitian, random_vector

WATER = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"


def soft_nucleus(charge):
    return lambda x: -charge / np.sqrt(1 + x**2)


def hermitian(rng, *shape):
    return random_hermitian(rng, *shape[:-1])


def random_state(size, seed=0):
    return random_vector(np.random.default_rng(seed), size)


def random_integrals(electrons, ci="fci", real=False):
    """Their real part has only fourfold symmetry."""
    rng = np.random.default_rng(3)
    one_body = random_hermitian(rng, 4)
    factors = random_hermitian(rng, 3, 4)
    two_body = 0.2 * np.einsum("mpq,mrs->pqrs", factors, factors)
    arrays = (one_body.real, two_body.real) if real else (one_body, two_body)
    return Hamiltonian.from_integrals(
        *arrays, dipole=random_hermitian(rng, 3, 4), electrons=electrons, constant=0.7, ci=ci
    )


def off_hartree_fock(problem):
    """Take the warning that CIS or CISD gives in random orbitals, and spare the runs its repeat."""
    with pytest.warns(rdmcore.AccuracyWarning, match="not that of Hartree-Fock"):
        assert problem.space.size == problem.n_determinants
    problem.space.warnings = ()
    return problem


def _well(points, **options):
    return rdmcore.models.grid_1d(np.linspace(-4, 4, points), lambda x: x**2 + 0.3 * x, **options)


def _frozen_core():
    return mcscf.CASCI(scf.RHF(mole("LiH", "sto-3g")).run(chkfile=None), 4, 2)


KINDS = {
    "full CI": lambda: Hamiltonian.from_pyscf(mole("H4", "sto-3g")),
    "frozen core": lambda: Hamiltonian.from_pyscf(_frozen_core()),
    "few electrons": lambda: Hamiltonian.from_pyscf(mole("HeH+", "6-31g**")),
    "CIS": lambda: Hamiltonian.from_pyscf(gto.M(atom=WATER, verbose=0), "cis"),
    "complex": lambda: random_integrals((2, 1)),
    "fourfold": lambda: random_integrals(4, real=True),
    "one spin": lambda: random_integrals((0, 2)),
    "open-shell CIS": lambda: off_hartree_fock(random_integrals((2, 1), "cis")),
    "CISD": lambda: off_hartree_fock(random_integrals(4, "cisd")),
    "chain": lambda: rdmcore.models.hubbard(4, u=3, potential=[0.1, -0.4, 0.3, 0.0]),
    "sites as integrals": lambda: Hamiltonian.from_integrals(
        random_hermitian(np.random.default_rng(2), 3),
        np.einsum("pq,pr,rs->pqrs", np.eye(3), 1 / (1 + np.indices((3, 3)).sum(axis=0)), np.eye(3)),
        dipole=np.diag([1.0, 0, -2]),
        electrons=4,
    ),
    "rectangle": lambda: rdmcore.models.hubbard((2, 3), u=2, electrons=3, potential=np.arange(6)),
    "grid": lambda: _well(9),
    "three on a grid": lambda: _well(6, electrons=3, stencil=3),
}


@cache
def hamiltonian(kind):
    return KINDS[kind]()


@cache
def solved(kind):
    return hamiltonian(kind).solve()
