from functools import cache

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh

import rdmcore
from rdmcore import models
from rdmcore.analysis.kohn_sham import kohn_sham
from rdmcore.plot import xc_potential
from tests.molecules import molecule

RESONANT = rdmcore.SinePulse(0.02, 0.5336, cycles=10)
TILT = rdmcore.SinePulse(0.3, 1.1, cycles=10)


@cache
def helium(points, reach, stencil=13, repulsion=1.0):
    return models.grid_1d(
        np.linspace(-reach, reach, points),
        lambda x: -2 / np.sqrt(1 + x**2),
        interaction=lambda d: repulsion / np.sqrt(1 + d**2),
        stencil=stencil,
    )


def dimer(u=1.0):
    return models.hubbard(2, u=u, hopping=0.5, potential=[0.5, -0.5])


def run(system, field, dt, steps, sampling="magnus4", **options):
    return rdmcore.tdci(
        system, field, dt=dt, steps=steps, sampling=sampling, keep_state=True, **options
    )


def miss(result, exact, orbital=None):
    """Move one orbital by the midpoint rule, from `potential` and the density alone."""
    density, kinetic = rdmcore.density(result), result.system.hamiltonian.kinetic
    orbital, worst = np.sqrt(density[0] / 2) if orbital is None else orbital, 0.0
    for row in range(1, len(density)):
        middle = exact.potential[row - 1 : row + 1].mean(axis=0)
        energies, vectors = np.linalg.eigh(kinetic + np.diag(middle))
        phases = np.exp(-1j * energies * result.dt * result.every)
        orbital = vectors @ (phases * (orbital @ vectors))
        worst = max(worst, np.abs(2 * np.abs(orbital) ** 2 - density[row]).sum())
    return worst


@pytest.mark.parametrize("sampling", ["left", "magnus4"])
def test_the_round_trip_on_the_dimer(sampling):
    result = run(dimer().solve(), TILT, 0.002, 800, sampling)
    exact = kohn_sham(result)
    assert np.ptp(exact.density[:, 0]) > 0.05
    assert exact.valid.all()
    assert miss(result, exact) < 1e-6
    assert exact.round_trip.max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("stencil", "bound"), [(3, 1e-4), (13, 1e-3)])
def test_the_round_trip_for_helium(stencil, bound):
    result = run(helium(49, 12, stencil), RESONANT, 0.025, 400)
    exact = kohn_sham(result)
    assert np.abs(exact.density - exact.density[0]).sum(axis=1).max() > 0.05
    assert miss(result, exact) < bound
    assert exact.round_trip.max() < bound
    assert exact.valid[:, 18:31].all()
    assert not exact.valid[0, [0, -1]].any()
    x, field = exact.positions, RESONANT(result.times)[:, 2:]
    assert_allclose(exact.external, -2 / np.sqrt(1 + x**2) + field * x, atol=1e-8)
    assert_allclose(exact.hartree, exact.density @ (1 + (x[:, None] - x) ** 2) ** -0.5, atol=1e-12)
    assert_allclose(exact.potential, exact.external + exact.hartree + exact.xc, atol=1e-12)
    assert_allclose((exact.density * (exact.xc + exact.hartree / 2)).sum(axis=1), 0, atol=1e-12)


def test_dense_reduced_and_matrix_free_runs_agree():
    atom, grid = helium(17, 6), {"dt": 0.05, "steps": 60, "sampling": "magnus4"}
    whole = kohn_sham(run(atom, RESONANT, **grid))
    dense = whole.density > 1e-3
    for system, allowed in [
        (atom.solve(spin="singlet"), 1e-6),
        (atom.reduce(RESONANT, tolerance=1e-9, **grid), 1e-3),
    ]:
        exact = kohn_sham(run(system, RESONANT, **grid))
        assert exact.valid[dense].all()
        assert_allclose(exact.xc[dense], whole.xc[dense], atol=allowed)
    with pytest.warns(rdmcore.AccuracyWarning, match="states are too few"):
        kohn_sham(run(atom.solve(count=2, spin="singlet"), RESONANT, **grid))


@pytest.mark.parametrize("shape", [{"sites": 5}, {"sites": 5, "periodic": True}, {"sites": (2, 3)}])
def test_the_round_trip_on_lattices_under_a_potential(shape):
    lattice = models.hubbard(**shape, u=2.0, electrons=2)
    wells = np.random.default_rng(0).normal(size=lattice.n_orbitals)
    result = run(lattice, rdmcore.Potential(wells, TILT), 0.005, 200)
    assert miss(result, kohn_sham(result)) < 3e-5


def test_a_complex_start_and_a_kick():
    system = models.hubbard(3, u=1.5, electrons=2).solve(spin="singlet")
    start = np.array([0.9, 0.3j, 0.2 - 0.1j, 0, 0.2, 0.1j])
    result = run(system, TILT, 0.005, 150, initial=start / np.linalg.norm(start))
    exact = kohn_sham(result)
    assert miss(result, exact, exact.orbital[0]) < 3e-5
    kicked = kohn_sham(run(system, rdmcore.Kick(0.2) + rdmcore.Kick(0.3, time=1.01), 0.02, 100))
    assert kicked.round_trip.max() < 1e-6


def test_a_mixture_and_a_scheme_give_their_potential():
    system, grid = dimer().solve(spin="singlet"), {"dt": 0.02, "steps": 150}
    mixed = run(system, TILT, **grid, initial=np.diag([0.8, 0.15, 0.05]))
    assert miss(mixed, kohn_sham(mixed)) < 1e-4
    true = kohn_sham(run(system, TILT, **grid, sampling="left"))
    for method in ("constrained", "pure"):
        scheme = rdmcore.propagate(system, TILT, **grid, method=method, keep_state=True)
        exact = kohn_sham(scheme)
        assert not exact.valid[: scheme.start].any()
        assert_allclose(exact.xc[scheme.start :], true.xc[scheme.start :], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "field"),
    [
        (lambda: helium(41, 10, repulsion=0.0), RESONANT),
        (lambda: models.hubbard(2, u=0.0, hopping=0.3), rdmcore.ConstantField(1.5)),
        (lambda: models.hubbard(4, u=0.0, hopping=-1.0, electrons=2), TILT),
    ],
)
def test_without_repulsion_there_is_no_hartree_exchange_correlation(model, field):
    exact = kohn_sham(run(model(), field, 0.05, 100))
    assert np.abs(exact.hartree + exact.xc)[exact.valid].max() < 1e-5
    assert np.abs(exact.adiabatic_xc(-1))[exact.valid[-1]].max() < 1e-6


@pytest.mark.parametrize(
    "model",
    [
        lambda: dimer(8.0),
        lambda: models.hubbard(5, u=4.0, hopping=-1.0, electrons=2, potential=[0, 1, -1, 0.3, 0]),
        lambda: helium(41, 10),
        lambda: models.grid_1d(
            np.linspace(-10, 10, 41),
            lambda x: -((1 + (x - 3) ** 2) ** -0.5) - 1.1 * (1 + (x + 3) ** 2) ** -0.5,
        ),
    ],
)
def test_in_a_ground_state_xc_is_adiabatic(model):
    exact = kohn_sham(run(model(), None, 0.1, 2))
    assert_allclose(exact.xc[2][exact.valid[2]], exact.adiabatic_xc(2)[exact.valid[2]], atol=1e-4)
    assert np.ptp((exact.xc + exact.hartree / 2)[2][exact.valid[2]]) > 0.01


def test_the_adiabatic_part_of_the_dimer_is_that_of_its_three_singlets():
    exact = kohn_sham(run(dimer(3.0), TILT, 0.02, 200))
    left, right = exact.density[-1]
    hop = -0.5 * np.sqrt(2)

    def excess(bias):
        matrix = [[3 + bias, hop, 0], [hop, 0, hop], [0, hop, 3 - bias]]
        return scipy.linalg.eigh(matrix)[1][:, 0] ** 2 @ (2, 1, 0) - left

    static = 0.5 * (np.sqrt(right / left) - np.sqrt(left / right))
    expected = static - brentq(excess, -50, 50) - 3 * (left - right)
    assert exact.adiabatic_xc(-1) @ (1, -1) == pytest.approx(expected, abs=1e-7)
    assert abs(exact.xc[-1] @ (1, -1) - expected) > 0.01
    with pytest.raises(ValueError, match="index"):
        exact.adiabatic_xc(201)


def test_the_adiabatic_ground_state_is_found_despite_a_near_node_in_a_tail():
    exact = kohn_sham(run(helium(49, 12), RESONANT, 0.05, 100, every=4))
    density, atom = exact.density[-1], helium(49, 12)
    assert density[-2] < 0.1 * min(density[-3], density[-1])
    roots, valid = np.sqrt(density), exact.valid[-1]
    static = -(atom.kinetic @ roots) / roots - exact.hartree[-1] - exact.adiabatic_xc(-1)
    walled = models.grid_1d(exact.positions, np.where(valid, static, 2.0))
    found = rdmcore.density(rdmcore.tdci(walled, None, dt=0.1, steps=0))[0]
    assert np.abs(found - density).sum() < 1e-5


def scattering(points, reach, centre):
    """An electron comes towards a hydrogen atom. The two are 2 `centre` apart."""
    x = np.linspace(-reach, reach, points)
    well = -1 / np.sqrt(1 + (x + centre) ** 2)
    atom = models.grid_1d(x, well)
    bound = np.linalg.eigh(atom.kinetic + np.diag(well))[1][:, 0]
    wave = np.outer(bound, np.exp(-0.1 * (x - centre) ** 2 - 1.5j * (x - centre)))
    wave = (wave + wave.T).ravel()
    return run(atom, None, 0.1, 0, initial=wave / np.linalg.norm(wave))


@pytest.mark.parametrize("size", [(41, 14, 5), pytest.param((81, 20, 7), marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*edge")
def test_the_adiabatic_ground_state_of_two_separate_electrons_is_found(size):
    result = scattering(*size)
    exact = kohn_sham(result)
    density, atom = exact.density[0], result.system
    roots = np.sqrt(density)
    static = -(atom.kinetic @ roots) / roots - exact.hartree[0] - exact.adiabatic_xc(0)
    one = sparse.csr_matrix(atom.kinetic + np.diag(np.where(density > 1e-12, static, 3.0)))
    matrix = sparse.kronsum(one, one) + sparse.diags(atom.interaction.ravel())
    wave = eigsh(matrix, 1, which="SA", v0=np.outer(roots, roots).ravel())[1].reshape(one.shape)
    assert np.abs((wave**2).sum(axis=0) + (wave**2).sum(axis=1) - density).sum() < 1e-6


def test_the_adiabatic_part_of_a_stretched_bond_is_its_exact_potential():
    x = np.linspace(-12, 12, 41)
    bond = models.grid_1d(x, -((1 + (x - 5) ** 2) ** -0.5) - 1.1 * (1 + (x + 5) ** 2) ** -0.5)
    exact = kohn_sham(run(bond.solve(count=1, spin="singlet"), None, 0.1, 0))
    dense = exact.density[0] > 1e-3
    assert_allclose(exact.adiabatic_xc(0)[dense], exact.xc[0, dense], atol=1e-5)


def test_a_step_that_the_density_does_not_fix_warns():
    exact = kohn_sham(scattering(61, 20, 10))
    for _ in range(2):  # The second result comes from the cache.
        with pytest.warns(rdmcore.AccuracyWarning, match="does not fix the step"):
            exact.adiabatic_xc(0)
    with pytest.warns(rdmcore.AccuracyWarning, match="empty sites part the electrons"):
        kohn_sham(scattering(101, 30, 17))


def test_both_electrons_may_start_on_one_site():
    for sites in (1, 3):
        chain = models.hubbard(sites, u=1.0, electrons=2)
        exact = kohn_sham(run(chain, None, 0.02, 20, initial=np.eye(sites**2)[0]))
        assert exact.valid[0].tolist() == [True, False, False][:sites]
        assert exact.round_trip.max() < 1e-6
        assert exact.adiabatic_xc(0)[0] == pytest.approx(-1.0)


def test_a_ring_loses_its_kohn_sham_system():
    ring = models.hubbard(6, u=0.5, electrons=2, periodic=True).solve()
    field = rdmcore.Potential([5, -4, 0, 3, -3, 2], rdmcore.SinePulse(1.0, 2.0))
    with pytest.warns(rdmcore.AccuracyWarning) as caught:
        exact = kohn_sham(run(ring, field, 0.005, 120))
    # The flows' Jacobian turns singular there, as a square root, so the solution truly ends.
    rows = np.flatnonzero(exact.times < exact.lost_at)[-2:]
    smallest = []
    for orbital in exact.orbital[rows]:
        weights = (orbital.conj()[:, None] * ring.hamiltonian.kinetic * orbital).real
        smallest.append(np.sort(np.abs(np.linalg.eigvalsh(weights - np.diag(weights.sum(1)))))[1])
    steps_to_zero = smallest[1] ** 2 / (smallest[0] ** 2 - smallest[1] ** 2)
    assert 0 < steps_to_zero < 2
    assert f"from t = {exact.lost_at:.4g} no Kohn-Sham system" in str(caught[0].message)
    assert exact.valid[:20].all()
    assert not exact.valid[exact.times >= exact.lost_at].any()
    assert np.isnan(exact.potential[-1]).all()


def test_times_that_are_too_far_apart_fail_the_round_trip():
    with pytest.warns(rdmcore.AccuracyWarning, match="round trip misses"):
        exact = kohn_sham(run(dimer(), TILT, 0.1, 200, every=20))
    assert exact.valid[0].all()
    assert not exact.valid[-1].any()


def test_what_has_no_such_potential_is_refused():
    solved, grid = dimer().solve(), {"dt": 0.1, "steps": 2}
    arrays = rdmcore.System(solved.energies, solved.dipole, solved.b_tensor)
    for result, message in [
        (run(molecule("H2", "sto-3g"), None, **grid), "Gaussian"),
        (run(models.hubbard(4, u=1.0), None, **grid), "got 4 electrons"),
        (run(models.hubbard(3, u=1.0, electrons=(2, 0)), None, **grid), "same spin"),
        (run(solved, None, **grid, initial=int(solved.spins.argmax())), "triplet"),
        (run(solved, rdmcore.Potential([[0, 1], [1, 0]], 0.1), **grid), "diagonal"),
        (run(arrays, None, **grid), "models.grid_1d"),
        (rdmcore.tdci(solved, None, **grid), "keep_state=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            kohn_sham(result)


def test_it_prints_and_plots():
    exact = kohn_sham(run(dimer(), TILT, 0.05, 40))
    assert "round trip" in repr(exact)
    full, adiabatic = xc_potential(exact, 30).lines
    assert_allclose(full.get_ydata(), exact.xc[30])
    assert_allclose(adiabatic.get_ydata(), exact.adiabatic_xc(30))
