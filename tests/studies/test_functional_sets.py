"""Training sets whose windows are a functional's past, and the arrays that any set gives."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import rdmcore
from rdmcore import models, training_set
from rdmcore.studies.training_point import TrainingPoint
from tests.molecules import molecule
from tests.studies.test_unfinished_set import assert_same_set, failing

PULSE = rdmcore.Sin2Pulse(0.2, 1.5, cycles=1)
GRID = {"dt": 0.1, "steps": 30, "sampling": "magnus4"}
LAGS = [0.0, 0.6, 0.2]
DIMER = models.hubbard(2, u=1.0, potential=[-0.3, 0.3])
OMEGAS = {"field.omega": [1.0, 1.5, 2.0]}


def test_a_window_holds_the_present_the_field_and_the_resting_past(tmp_path):
    system = molecule("HeH+", "6-31g")
    light = rdmcore.SinePulse(0.1, 0.7, phase=1.0)  # It is not 0 at time 0.
    field = light + rdmcore.Potential([1, 0, 0, 0], PULSE) + rdmcore.Kick(0.05)
    path = tmp_path / "set.h5"
    training_set(system, field, path=path, lags=LAGS, every=2, **GRID)
    exact = rdmcore.tdci(system, field, **GRID, keep_state=True)
    rested = np.concatenate([exact.rdm[[0] * 6], exact.rdm])
    steps = np.arange(0, 31, 2)
    times = 0.1 * (steps[:, None] - [0, 6, 2])
    with h5py.File(path) as file:
        run = file["runs/00000"]
        np.testing.assert_array_equal(run["steps"], steps)
        np.testing.assert_allclose(run["windows"], rested[steps[:, None] + [6, 0, 4]], atol=1e-12)
        correlation = rdmcore.equation_of_motion(exact, steps).correlation
        np.testing.assert_allclose(run["targets/correlation"], correlation, atol=1e-11)
        expected = np.where(times >= 0, light(times.ravel())[:, 2].reshape(times.shape), 0)
        assert abs(expected[0, 0]) > 0.05
        np.testing.assert_allclose(run["field_windows"][:, :, 2], expected, atol=1e-5)
        expected = PULSE(times.ravel())[:, 2].reshape(times.shape)
        np.testing.assert_allclose(run["strength_windows"][:, :, 0], expected, atol=1e-4)
        assert run["field_windows"].attrs["units"] == run["field"].attrs["units"]
        assert run.attrs["layout"] == "times"
        assert "before step 0" in file.attrs["readme"]


def test_such_a_set_gives_its_whole_runs_back(tmp_path):
    (run,) = training_set(DIMER, PULSE, path=tmp_path / "set.h5", lags=LAGS, **GRID).runs()
    np.testing.assert_allclose(run.rdm, rdmcore.tdci(DIMER, PULSE, **GRID).rdm, atol=1e-12)


def test_the_potential_is_split_into_its_adiabatic_part_and_its_memory(tmp_path):
    options = {"lags": [0], "every": 10, "observables": "density", **GRID}
    names = ["xc", "xc_adiabatic", "xc_memory"]
    run = training_set(DIMER, PULSE, path=tmp_path / "set.h5", targets=names, **options)[0]
    whole, adiabatic, memory = (run["targets"][name] for name in names)
    np.testing.assert_allclose(adiabatic + memory, whole, atol=1e-14)
    assert np.abs(memory[0]).max() < 1e-7 < 1e-3 < np.abs(memory[-1]).max()

    # The dimer's ground state has this density under v_s − v_H − v_xc.
    density = run["windows"][-1, 0]
    ratio = np.sqrt(density[1] / density[0])
    external = np.array([ratio, 1 / ratio]) - density - adiabatic[-1]
    ground = rdmcore.tdci(models.hubbard(2, u=1.0, potential=external), None, dt=1, steps=0)
    np.testing.assert_allclose(rdmcore.density(ground)[0], density, atol=1e-7)

    alone = training_set(DIMER, PULSE, path=tmp_path / "one.h5", targets="xc_memory", **options)[0]
    assert sorted(alone["targets"]) == ["xc_memory", "xc_valid"]


def test_such_a_set_resumes_and_other_lags_are_refused(tmp_path):
    options = {"grid": OMEGAS, "targets": ["xc_memory", "two_body"], "every": 5, **GRID}
    path = tmp_path / "set.h5"
    with failing(TrainingPoint, "compute", 3, KeyboardInterrupt()):
        training_set(DIMER, PULSE, path=path, lags=LAGS, **options)
    with pytest.raises(ValueError, match="other inputs"):
        training_set(DIMER, PULSE, path=path, lags=sorted(LAGS), **options)
    training_set(DIMER, PULSE, path=path, lags=np.array(LAGS), **options)
    unbroken = training_set(DIMER, PULSE, path=tmp_path / "unbroken.h5", lags=LAGS, **options)
    assert_same_set(path, unbroken.path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lags": [0, -0.1]}, "from 0 to the run's length, 3, got -0.1"),
        ({"lags": [0, 1e300]}, "from 0 to the run's length"),
        ({"lags": [0, 0.26]}, "multiple of dt = 0.1, got 0.26; the nearest is 0.3"),
        ({"lags": [0, np.nan]}, "lags must be finite"),
        ({"lags": []}, "a list of times"),
        ({"lags": 3}, "a list of times"),
        ({"lags": LAGS, "delay": 2}, "leave out delay and stride"),
        ({"lags": LAGS, "stride": 2}, "leave out delay and stride"),
    ],
)
def test_bad_lags_are_refused_before_any_run(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        training_set(DIMER, PULSE, path=tmp_path / "set.h5", **GRID, **changes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("window", [{"lags": LAGS}, {"delay": 2, "stride": 3}])
def test_the_arrays_join_the_runs_that_did_not_fail(tmp_path, window):
    grid = {"initial": [9, 0], "field.omega": [1.0, 2.0]}
    with pytest.warns(rdmcore.AccuracyWarning, match="2 of 4 runs failed"):
        found = training_set(DIMER, PULSE, path=tmp_path / "set.h5", grid=grid, **GRID, **window)
    data = found.arrays()
    assert data["run"].tolist() == [2] * found.samples[2] + [3] * found.samples[3]
    pulse = replace(PULSE, omega=2.0)
    exact = rdmcore.tdci(DIMER, pulse, **GRID)
    times = data["times"][-1] - data["lags"]
    np.testing.assert_allclose(data["field_windows"][-1], pulse(times), atol=1e-4)
    steps = np.rint(times / 0.1).astype(int)
    np.testing.assert_allclose(data["windows"][-1], exact.rdm[steps], atol=1e-12)
    last = found.arrays([-1])
    np.testing.assert_array_equal(last["targets"]["rdm"], data["targets"]["rdm"][data["run"] == 3])
    np.testing.assert_allclose(last["targets"]["rdm"][-1], exact.rdm[-1], atol=1e-12)
    for runs, error in (
        ([0], "run 0 failed"),
        ([4], "one of 4 runs"),
        ([], "at least"),
        (2, "list"),
    ):
        with pytest.raises((ValueError, IndexError, TypeError), match=error):
            found.arrays(runs)


@pytest.mark.parametrize(
    ("grid", "what"),
    [
        ({"lags": [[0, 0.1], [0, 0.2]]}, "lags"),
        ({"observables": ["real", None]}, "observables"),
        ({"targets": ["rdm", "two_body"]}, "targets"),
        ({"field": [PULSE, rdmcore.Potential([1, 0], PULSE)]}, "number of potentials"),
        ({"system": [DIMER, models.hubbard(3, u=1.0, electrons=2)]}, "number of orbitals"),
    ],
)
def test_runs_that_make_no_one_table_are_refused(tmp_path, grid, what):
    found = training_set(DIMER, PULSE, path=tmp_path / "set.h5", lags=LAGS, grid=grid, **GRID)
    with pytest.raises(ValueError, match=f"runs 0 and 1 differ in their {what}, "):
        found.arrays()
    assert len(found.arrays(runs=[1])["windows"]) == 31


def test_matrices_in_other_orbitals_are_not_joined_and_densities_are(tmp_path):
    atom = models.grid_1d(np.linspace(-6, 6, 31), lambda x: 2 * x**2)
    options = {"grid": {"field.omega": [1.5, 1.6]}, "reduce": 1e-3, "targets": "rdm", **GRID}
    found = training_set(atom, PULSE, path=tmp_path / "set.h5", lags=[0], **options)
    with pytest.raises(ValueError, match=r"differ in their .*orbitals"):
        found.arrays()
    path = tmp_path / "density.h5"
    found = training_set(atom, PULSE, path=path, lags=[0], observables="density", **options)
    assert found.arrays()["windows"].shape == (62, 1, 31)
