import math

import numpy as np
import pytest
import scipy.linalg
from pyscf import fci

import rdmcore
from rdmcore import AccuracyWarning, Potential, models
from tests.hamiltonians import soft_nucleus
from tests.molecules import exact

X = np.linspace(-5, 5, 21)


def test_helium_on_a_line():
    helium = models.grid_1d(np.linspace(-20, 20, 201), soft_nucleus(2))
    system = helium.solve(count=2, spin="singlet")
    assert system.energies[0] == pytest.approx(-2.23825782, abs=1e-7)
    assert np.diff(system.energies)[0] == pytest.approx(0.533603, abs=1e-6)
    assert abs(system.dipole[2, 0, 1]) == pytest.approx(1.106313, abs=1e-6)
    assert system.n_orbitals < 50


def test_the_interaction_cannot_be_changed_behind_a_models_back():
    with pytest.raises(ValueError, match="read-only"):
        models.hubbard(2, u=3.0).interaction[:] = 0


def test_the_dimer():
    dimer = models.hubbard(2, u=1, hopping=0.5, potential=[0.5, -0.5]).solve(spin=0)
    gaps = dimer.energies[1:] - dimer.energies[0]
    np.testing.assert_allclose(gaps, [1.35689587, 3.04891734], atol=1e-8, rtol=0)


@pytest.mark.parametrize("electrons", [1, (3, 1), 7, 12])
def test_a_periodic_rectangle_at_any_filling(electrons):
    potential, u = np.sin(np.arange(6)).reshape(2, 3), 1 + np.arange(6)
    lattice = models.hubbard((2, 3), u=u, electrons=electrons, potential=potential, periodic=True)
    one_body, two_body = np.diag(potential.ravel()), np.zeros((6,) * 4)
    for p, q in [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (0, 3), (1, 4), (2, 5)]:
        one_body[p, q] = one_body[q, p] = -1
    two_body[(np.arange(6),) * 4] = u
    expected = fci.direct_spin1.kernel(one_body, two_body, 6, electrons, tol=1e-13)[0]
    assert lattice.solve(count=1).energies[0] == pytest.approx(expected, abs=1e-10)


def test_a_chain_driven_on_two_sites_and_tilted():
    chain = models.hubbard(4, u=2.5, electrons=2)
    first, second, tilt = math.sin, lambda t: 0.3 * t, 0.2
    field = Potential(np.eye(4)[0], first) + Potential(np.eye(4)[2], second) + tilt
    hopping = -np.eye(4, k=1) - np.eye(4, k=-1)

    def two_electrons(potential):
        one = hopping + np.diag(potential)
        return np.kron(one, np.eye(4)) + np.kron(np.eye(4), one) + np.diag(2.5 * np.eye(4).ravel())

    state = np.linalg.eigh(two_electrons(np.zeros(4)))[1][:, 0]
    for t in 0.1 * np.arange(30):
        potential = np.array([first(t), 0, second(t), 0]) + tilt * np.arange(4)
        state = scipy.linalg.expm(-0.1j * two_electrons(potential)) @ state
    expected = 2 * (np.abs(state.reshape(4, 4)) ** 2).sum(axis=1)
    for problem in (chain, chain.solve()):
        density = rdmcore.density(rdmcore.tdci(problem, field, dt=0.1, steps=30))
        np.testing.assert_allclose(density[-1], expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize(("electrons", "filled"), [(3, (0, 0, 1)), ((3, 0), (0, 1, 2))])
def test_three_electrons_with_a_harmonic_repulsion(electrons, filled):
    """The centre of mass keeps the trap's frequency, and the rest has √(1 − 3k)."""
    trap = models.grid_1d(
        X, lambda z: math.pow(z, 2) / 2, electrons=electrons, interaction=lambda d: -0.05 * d**2
    )
    expected = 0.5 + math.sqrt(0.7) * (1 + sum(filled))
    assert trap.solve(count=1).energies[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("stencil", "weights"), [(3, [-2, 1, 0, 0]), (5, [-5 / 2, 4 / 3, -1 / 12, 0])]
)
def test_the_stencil(stencil, weights):
    grid = models.grid_1d(X, X, stencil=stencil)
    np.testing.assert_allclose(grid.kinetic[0, :4], -2 * np.array(weights), atol=1e-13)
    np.testing.assert_allclose(grid.one_body, grid.kinetic + np.diag(grid.points), atol=1e-13)


def test_density_at_the_edge_warns():
    with pytest.warns(AccuracyWarning, match="edge in the lowest state"):
        models.grid_1d(X, 0.0).solve(count=1)
    atom = models.grid_1d(2 * X, soft_nucleus(1), electrons=1)
    for problem in (atom, atom.solve()):
        with pytest.warns(AccuracyWarning, match="reaches the grid's edge from t = "):
            rdmcore.tdci(problem, 0.2, dt=0.5, steps=40)
    with pytest.warns(AccuracyWarning, match="reaches the grid's edge"):
        atom.reduce(0.2, dt=0.5, steps=40)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.grid_1d(X**3, X), "evenly spaced.*from 0.125"),
        (lambda: models.grid_1d(X[::-1], X), "ascending"),
        (lambda: models.grid_1d(X, X[1:]), r"each of the 21 points, got shape \(20,\)"),
        (lambda: models.grid_1d(X, X, electrons=43), "at most 21 of each spin"),
        (lambda: models.grid_1d(X, X, stencil=4), "odd"),
        (lambda: models.grid_1d(X, X, interaction=lambda d: 1 / d), "interaction must be finite"),
        (lambda: models.grid_1d(np.arange(400), 0, electrons=6), "determinants.*would fit"),
        (lambda: models.grid_1d(np.arange(201), 0).solve(), "40,401; give count="),
        (lambda: models.hubbard(4, u=1, electrons=9), "at most 4 of each spin"),
        (lambda: models.hubbard(4, u=1, potential=[1, 2]), "each of the 4 sites"),
        (lambda: models.hubbard((2, 2, 2), u=1), "a length or a pair"),
        (lambda: models.hubbard((6, 6), u=1), r"10\^20 determinants.*would fit"),
        (lambda: models.hubbard(10**9, u=1), "1,000,000,000 sites"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_density_is_plotted_per_bohr():
    result = rdmcore.tdci(models.grid_1d(X, X**2), 0.1, dt=0.1, steps=5)
    for options in ({"log": True}, {"change": True}, {}):
        mesh = rdmcore.plot.density(result, **options).collections[0]
    np.testing.assert_allclose(mesh.get_array().sum(axis=0) * 0.5, 2)
    with pytest.raises(ValueError, match="use ao_density"):
        rdmcore.density(exact("H2", "sto-3g", steps=2))
