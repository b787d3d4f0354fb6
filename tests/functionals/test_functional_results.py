"""Results that are Q alone, from a functional or from arrays, in the functions that take one."""

import pickle
from functools import cache

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import rdmcore
from rdmcore import AccuracyWarning, Kick, Trajectory, models, propagate_functional
from rdmcore.functionals import Correlation, HartreeFock
from tests.hamiltonians import soft_nucleus

PULSE = rdmcore.Sin2Pulse(0.1, 1.0, cycles=3)
GRID = {"dt": 0.1, "steps": 200}


@cache
def free_chain():
    """Without repulsion, Hartree-Fock is exact."""
    return models.hubbard(4, u=0.0, potential=[0.3, 0.0, -0.2, 0.1])


@cache
def exact(field=PULSE):
    return rdmcore.tdci(free_chain().solve(), field, sampling="magnus4", **GRID)


@cache
def result(kind, field=PULSE):
    if kind == "arrays":
        return Trajectory.from_rdm(exact().system, exact(field).rdm, dt=0.1, field=field)
    functional = HartreeFock() if kind == "orbitals" else Correlation(lambda _: np.zeros((4, 4)))
    return propagate_functional(free_chain(), field, functional, **GRID)


each_kind = pytest.mark.parametrize("kind", ["orbitals", "matrices", "arrays"])


@each_kind
def test_what_follows_from_q_is_as_for_tdci(kind):
    run = result(kind)
    for read in (rdmcore.dipole, rdmcore.density, rdmcore.natural_occupations, rdmcore.site_rdm):
        assert_allclose(read(run), read(exact()), atol=1e-6)
    assert rdmcore.mae(run, exact()).max() < 1e-6
    assert rdmcore.rmse(exact().rdm, run) < 1e-6
    for spectrum, field in (
        (rdmcore.harmonic_spectrum, PULSE),
        (rdmcore.absorption_spectrum, Kick(1e-3)),
    ):
        found, expected = (spectrum(x).intensity for x in (result(kind, field), exact(field)))
        assert_allclose(found, expected, atol=1e-4 * expected.max())


@each_kind
def test_it_is_saved_exported_and_plotted(kind, tmp_path):
    run = result(kind)
    run.save(tmp_path / "run.h5")
    for copy in (rdmcore.load(tmp_path / "run.h5"), pickle.loads(pickle.dumps(run))):
        assert np.array_equal(copy.rdm, run.rdm)
        assert (type(copy), copy.summary()) == (type(run), run.summary())
        assert not copy.has_wave_function
    rdmcore.export(run, tmp_path / "run.npz")
    assert np.array_equal(np.load(tmp_path / "run.npz")["rdm"], run.rdm)
    rdmcore.export(run, tmp_path / "run.csv", "density")
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert np.array_equal(table["density"], rdmcore.density(run).ravel())
    assert_allclose(rdmcore.plot.entries(run).lines[0].get_ydata(), run.rdm[:, 0, 0].real)
    for plot in (rdmcore.plot.dipole, rdmcore.plot.density, rdmcore.plot.occupations):
        assert plot(run).has_data()
    pyplot.close("all")


@each_kind
def test_what_needs_a_many_electron_state_says_so(kind):
    for function in (
        rdmcore.equation_of_motion,
        rdmcore.two_rdm,
        rdmcore.cumulant,
        rdmcore.kohn_sham,
        rdmcore.plot.terms,
        rdmcore.plot.xc_potential,
        Trajectory.ci_vector,
    ):
        with pytest.raises(ValueError, match="has only Q"):
            function(result(kind))
    if kind != "orbitals":
        with pytest.raises(ValueError, match=r"has only Q|comes from an energy"):
            rdmcore.energy(result(kind))


def test_the_energy_has_the_parts_of_tdcis():
    kept = rdmcore.tdci(exact().system, PULSE, sampling="magnus4", keep_state=True, **GRID)
    found = rdmcore.energy(result("orbitals")).arrays()
    for name, values in rdmcore.energy(kept).arrays().items():
        assert_allclose(found[name], values, atol=1e-6)


def test_a_run_on_a_grid_never_forms_all_of_q(tmp_path):
    atom = models.grid_1d(np.linspace(-10, 10, 31), soft_nucleus(2))
    run = propagate_functional(atom, Kick(1e-3), HartreeFock(), dt=0.2, steps=100)
    solved = rdmcore.tdci(atom.solve(count=1), None, dt=0.2, steps=100)  # It keeps fewer orbitals.
    assert 1e-4 < rdmcore.mae(run, solved).max() < 1e-2
    rdmcore.absorption_spectrum(run)
    rdmcore.harmonic_spectrum(run)
    rdmcore.energy(run)
    run.save(tmp_path / "run.h5")
    assert "rdm" not in vars(run)
    assert rdmcore.load(tmp_path / "run.h5").values.shape == (101, 31, 1)


def test_the_density_and_the_dipole_of_orbitals_need_no_q_at_any_time(monkeypatch):
    atom = models.grid_1d(np.linspace(-10, 10, 31), soft_nucleus(4), electrons=4)
    with monkeypatch.context() as patch:
        patch.setattr(rdmcore.FunctionalRun, "rdm_at", lambda *_: pytest.fail("Q was formed"))
        run = propagate_functional(atom, Kick(0.1), HartreeFock(), dt=0.1, steps=10)
        density = rdmcore.density(run)
        dipole = rdmcore.dipole(run)
    assert np.abs(density - np.einsum("tpp->tp", run.rdm)).max() < 1e-14
    assert np.abs(dipole[:, 2] + density @ atom.points).max() < 1e-14


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": np.diag([2.0, 0, 2, 0])}, "not stationary"),
        ({"field": Kick(1e-3) + rdmcore.ConstantField(0.01)}, "not stationary under the constant"),
        ({"field": Kick(0.5)}, "not linear"),
        ({"every": 30}, "aliased"),
    ],
)
def test_a_spectrum_checks_a_functionals_run(options, message):
    arguments = {"field": Kick(1e-3), "functional": HartreeFock(), **GRID} | options
    with pytest.warns(AccuracyWarning, match=message):
        rdmcore.absorption_spectrum(propagate_functional(models.hubbard(4, u=1.0), **arguments))


def test_arrays_are_copied_and_may_lack_times():
    given = exact().rdm.copy()
    given[:3] = np.nan
    run = Trajectory.from_rdm(free_chain(), given, dt=0.1)
    given[:] = 0
    assert rdmcore.mae(run, exact()).tolist() == [np.inf] * 3 + [0.0] * 198


@pytest.mark.parametrize(
    ("rdm", "message"),
    [
        (np.eye(4), "shape"),
        ([np.eye(3)], r"shape \(times, 4, 4\)"),
        ([np.eye(4) / 2], "trace 4"),
        ([np.triu(np.ones((4, 4)))], "Hermitian"),
    ],
)
def test_arrays_that_are_no_q_of_the_system_are_refused(rdm, message):
    with pytest.raises(ValueError, match=message):
        Trajectory.from_rdm(free_chain(), rdm, dt=0.1)
