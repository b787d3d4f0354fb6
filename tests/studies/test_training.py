"""Training sets, read back with plain h5py."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import rdmcore
from rdmcore import TrainingSet, models, training_set
from rdmcore.analysis.correlation import equation_of_motion
from rdmcore.analysis.kohn_sham import kohn_sham
from tests.molecules import molecule

ONE_ORBITAL = rdmcore.System([0.0], [[0.0]], [[[[2.0]]]])  # From arrays, without integrals.
PULSE = rdmcore.Sin2Pulse(0.1, 0.9, cycles=1)
GRID = {"dt": 0.05, "steps": 60}
SMALL = {"delay": 2, "stride": 4, "every": 6, **GRID}


def test_each_run_has_its_field_windows_targets_and_provenance(tmp_path):
    system, path = molecule("HeH+", "6-31g"), tmp_path / "set.h5"
    grid = {"field.omega": [0.9, 1.3], "initial": [0, 2]}
    found = training_set(system, PULSE, path=path, grid=grid, **SMALL)
    assert (len(found), found.samples.sum(), set(found.status)) == (4, 36, {"ok"})
    exact = rdmcore.tdci(system, replace(PULSE, omega=1.3), **GRID, initial=2, keep_state=True)
    with h5py.File(path) as file:
        run = file["runs/00003"]
        steps = run["steps"][:]
        assert steps.tolist() == list(range(12, 61, 6))
        windows = exact.rdm[steps[:, None] - [4, 8, 12]]
        np.testing.assert_allclose(run["windows"], windows, atol=1e-12)
        np.testing.assert_allclose(run["targets/rdm"], exact.rdm[steps], atol=1e-12)
        correlation = equation_of_motion(exact, steps).correlation
        np.testing.assert_allclose(run["targets/correlation"], correlation, atol=1e-11)
        np.testing.assert_array_equal(run["field"], exact.field)
        assert dict(run["point"].attrs) == {"field.omega": 1.3, "initial": 2}
        assert (run.attrs["dt"], run.attrs["delay"], run.attrs["layout"]) == (0.05, 2, "aligned")
        assert "omega=1.3" in run["drive"].attrs["description"]
        for name in ("windows", "times", "lags", "field", "targets/rdm", "targets/correlation"):
            assert run[name].attrs["units"]
        assert list(file["systems"]) == [run.attrs["system"]]
        np.testing.assert_array_equal(
            file["systems"][run.attrs["system"]]["energies"], system.energies
        )
        assert "rdmcore" in file["versions"].attrs
    np.testing.assert_allclose(TrainingSet(path)[-1]["windows"], windows, atol=1e-12)


@pytest.mark.parametrize(
    ("observables", "part"),
    [
        ("real", lambda run: run.rdm.real),
        ("populations", lambda run: np.einsum("tbb->tb", run.rdm).real),
        ("dipole", rdmcore.dipole),
        (np.array([[0, -1j], [1j, 0]]), lambda run: -2 * run.rdm[:, :1, 1].imag),
    ],
)
def test_a_window_holds_only_what_is_observed(tmp_path, observables, part):
    system = molecule("HeH+", "sto-3g")
    options = {"observables": observables, "targets": "rdm", "lags": "paper", **SMALL}
    run = training_set(system, PULSE, path=tmp_path / "set.h5", **options)[0]
    expected = part(rdmcore.tdci(system, PULSE, **GRID))
    assert run["windows"].dtype == run["targets"]["rdm"].dtype == np.float64
    np.testing.assert_allclose(
        run["windows"], expected[run["steps"][:, None] - [1, 5, 9]], atol=1e-12
    )


def test_the_potential_of_a_family_of_dimers_on_dask(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"targets": ["xc", "two_body"], "observables": "density", **SMALL}
    grid = {"system.sites": [2], "system.u": [1.0, 2.0]}
    cluster = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**cluster) as client:
        found = training_set(
            models.hubbard, PULSE, path=tmp_path / "set.h5", grid=grid, executor=client, **options
        )
    exact = rdmcore.tdci(models.hubbard(2, u=2.0), PULSE, **GRID, keep_state=True)
    run = found[1]
    np.testing.assert_allclose(run["targets"]["xc"], kohn_sham(exact).xc[run["steps"]], atol=1e-10)
    assert run["targets"]["xc_valid"].all()
    np.testing.assert_allclose(run["windows"][:, 0], rdmcore.density(exact)[run["steps"] - 4])


def test_a_run_that_fails_is_recorded(tmp_path):
    system, path = molecule("HeH+", "sto-3g"), tmp_path / "set.h5"
    with pytest.warns(rdmcore.AccuracyWarning, match="1 of 2 runs failed"):
        found = training_set(system, PULSE, path=path, grid={"initial": [9, 0]}, spin=0, **SMALL)
    assert found.status.tolist() == ["failed", "ok"]
    with pytest.raises(ValueError, match=r"run 0 failed.*initial"):
        found[0]
    with pytest.raises(FileExistsError, match="overwrite=True"):
        training_set(system, PULSE, path=path, **SMALL)
    with pytest.raises(ValueError, match="Gaussian"):
        training_set(system, PULSE, path=path, targets="xc", overwrite=True, **SMALL)
    assert len(TrainingSet(path)) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"targets": ["corelation"]}, "did you mean 'correlation'"),
        ({"targets": []}, "targets must list"),
        ({"observables": "imaginary"}, "observables must be one of"),
        ({"field": [PULSE, PULSE]}, "for a run with each, give grid"),
        ({"delay": None}, "needs delay"),
        ({"delay": 20}, "window must fit"),
        ({"grid": {"strides": [1]}}, "did you mean 'stride'"),
        ({"overwrite": "no"}, "overwrite must"),
        ({"system": ONE_ORBITAL}, "needs the system's integrals"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, changes, message):
    arguments = {"system": molecule("HeH+", "sto-3g"), "field": PULSE, **SMALL} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        training_set(path=tmp_path / "set.h5", **arguments)
    assert not list(tmp_path.iterdir())


def test_a_run_holds_the_field_of_its_times_and_its_reductions_error(tmp_path):
    pulse = rdmcore.Sin2Pulse(0.2, 1.1, cycles=2)
    grid = {"dt": 0.05, "steps": 100, "sampling": "magnus4"}
    system = rdmcore.models.hubbard(3, u=1.0, electrons=2).reduce(pulse, **grid)
    run = rdmcore.training_set(system, pulse, path=tmp_path / "set.h5", delay=2, **grid)[0]
    np.testing.assert_allclose(run["field"], pulse(0.05 * np.arange(101)), atol=1e-6)
    assert run["reduction"] == rdmcore.tdci(system, pulse, **grid).summary()["reduction"]


@pytest.mark.parametrize("sampling", ["midpoint", "magnus4"])
def test_an_array_keeps_its_entries_beside_a_pulse(tmp_path, sampling):
    entries = np.random.default_rng(0).normal(0, 0.1, (2, 60))
    site = rdmcore.Potential([1, 0], entries[1])
    fields = [entries[0], PULSE + site + rdmcore.Potential([0, 1], PULSE) + entries[0]]
    options = {"grid": {"field": fields}, "sampling": sampling, **SMALL}
    alone, mixed = training_set(models.hubbard(2, u=1.0), path=tmp_path / "set.h5", **options)
    np.testing.assert_array_equal(alone["field"][:, 2], [*entries[0], entries[0, -1]])
    pulse = PULSE(0.05 * np.arange(60))[:, 2]
    np.testing.assert_allclose(mixed["field"][:-1, 2], entries[0] + pulse, rtol=0, atol=1e-5)
    np.testing.assert_allclose(mixed["strengths"][:-1].T, [entries[1], pulse], rtol=0, atol=1e-5)


def test_a_file_says_when_its_field_is(tmp_path):
    path, grid = tmp_path / "set.h5", {"sampling": ["left", "midpoint"]}
    field = rdmcore.Potential([1, 0], PULSE)
    training_set(models.hubbard(2, u=1.0), field, path=path, grid=grid, **SMALL)
    with h5py.File(path) as file:
        assert "strength at the start of the step" in file.attrs["readme"]
        for name in ("field", "strengths"):
            units = [run[name].attrs["units"] for run in file["runs"].values()]
            assert units[1] == units[0] + ", at the start of each step"


@pytest.mark.parametrize(
    "system",
    [models.hubbard(3, u=1.0, electrons=2), models.grid_1d(np.linspace(-4, 4, 9), np.square)],
)
def test_the_current_in_a_window_is_what_changes_its_density(tmp_path, system):
    options = {"dt": 0.002, "steps": 100, "delay": 1, "targets": "rdm"}
    path, sites = tmp_path / "set.h5", system.n_orbitals
    kick = rdmcore.Kick(0.2)
    run = training_set(system, kick, path=path, observables="density_and_current", **options)[0]
    now, before = run["windows"][-1]
    rate = (run["targets"]["rdm"][-1] - before)[:sites] / (2 * 0.002)
    assert np.abs(rate).max() > 0.05
    np.testing.assert_allclose(-np.cumsum(rate)[:-1], now[sites:], rtol=0, atol=1e-5)
    with h5py.File(path) as file:
        assert (
            "per atomic unit of time for the current" in file["runs/00000/windows"].attrs["units"]
        )


def test_a_set_needs_a_path():
    with pytest.raises(TypeError, match="PathLike"):
        training_set(models.hubbard(2, u=1.0), PULSE, path=None, **SMALL)
