"""Sweeps that run `tdci`, and keep what `keep` names."""

import csv
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from matplotlib import pyplot
from pyscf import gto, scf

import rdmcore
import rdmcore.plot
from rdmcore import Absorber, Kick, Potential, Sin2Pulse, models, units
from rdmcore.base import execution, resources
from rdmcore.studies import tdci_sweep
from tests.hamiltonians import hamiltonian, random_state, solved

PULSE = Sin2Pulse(0.3, 2.0, cycles=1)
DRAIN = Absorber([0.2, 0, 0, 0.1])
GRID = {"dt": 0.1, "steps": 40}


def close(a, b):
    return np.allclose(a, b, rtol=0, atol=1e-11, equal_nan=True)


def test_a_delay_between_two_kicks_gives_ramsey_fringes():
    levels = rdmcore.System.from_integrals(np.diag([0.0, 0.9]), dipole=1 - np.eye(2), electrons=1)
    delays = np.linspace(0.25, 7, 10)
    found = rdmcore.sweep(
        levels,
        Kick(0.3) + Kick(0.3),
        grid={"field2.delay": delays},
        dt=0.5,
        steps=16,
        keep="populations",
    )
    expected = (np.sin(0.6) * np.cos(0.45 * delays)) ** 2
    assert close(found.final("populations")[:, 1], expected)
    assert found.ion_yield is None
    ax = rdmcore.plot.sweep(found)
    assert ax.lines[1].get_label() == "state 1"
    assert close(ax.lines[1].get_ydata(), expected)
    pyplot.close("all")


def test_each_point_is_the_run_of_tdci_with_its_ci_vector():
    chain = hamiltonian("chain")
    options = GRID | {"initial": random_state(36), "sampling": "midpoint", "every": 5}
    options["keep"] = ["dipole", "density", "rdm"]
    grid = {"field.intensity_w_cm2": [1e14, 1e15], "field2.strength": [[0.1] * 4, DRAIN.strength]}
    found = rdmcore.sweep(chain, PULSE + DRAIN, grid=grid, method="tdci", **options)
    assert (found.status == "ok").all()
    for i, intensity in enumerate(grid["field.intensity_w_cm2"]):
        pulse = Sin2Pulse(units.from_w_cm2(intensity), 2.0, cycles=1)
        run = rdmcore.tdci(chain, pulse + DRAIN, **options)
        assert close(found.rdm[i, 1], run.rdm)
        for name in ("dipole", "density", "survival"):
            assert close(getattr(found, name)[i, 1], getattr(rdmcore, name)(run))
    assert close(found.ion_yield[:, 0], 1 - np.exp(-3.2))
    assert rdmcore.plot.sweep(found).get_ylabel() == "yield of ions"
    assert len(rdmcore.plot.sweep(found, "dipole").lines) == 2
    pyplot.close("all")
    assert found.to_xarray().density.dims == (*grid, "point", "site")


def test_a_potential_is_delayed_in_femtoseconds():
    field = Potential([1, 0, 0, 0], np.sin)
    grid = {"field.delay_fs": [0.01]}
    found = rdmcore.sweep(solved("chain"), field, grid=grid, measure="tdci", **GRID)
    run = rdmcore.tdci(solved("chain"), field.delayed(units.from_fs(0.01)), **GRID)
    assert close(found.dipole[0], rdmcore.dipole(run))


def test_runs_of_other_sizes_are_padded_and_a_store_is_resumed(tmp_path, monkeypatch):
    grid = {"system.sites": [2, 3], "steps": [10, 30]}
    build = partial(models.hubbard, u=2.0, electrons=2)
    options = {"dt": 0.1, "keep": ["populations"], "spin": 0, "store": tmp_path / "a.h5"}
    calls = []

    def failing_once(system, drive, **arguments):
        calls.append((system.n_states, drive.steps))
        if calls.count((6, 10)) == 1 and calls[-1] == (6, 10):
            raise OSError("the node went down")
        return rdmcore.tdci(system, drive, **arguments)

    monkeypatch.setattr(tdci_sweep, "tdci", failing_once)
    monkeypatch.setattr("rdmcore.studies.executors.thread_count", lambda _: 1)
    first = rdmcore.sweep(build, PULSE, grid=grid, **options)
    assert first.status.tolist() == [["ok", "ok"], ["failed", "ok"]]
    assert np.isnan(first.final("populations")[1, 0]).all()
    found = rdmcore.sweep(build, PULSE, grid=grid, **options)
    assert len(calls) == 5
    assert found.populations.shape == (2, 2, 31, 6)
    assert close(rdmcore.load(tmp_path / "a.h5").populations, found.populations)
    assert close(found.final("times"), [[1, 3], [1, 3]])
    assert close(np.nansum(found.final("populations"), axis=2), 1)
    with pytest.raises(ValueError, match="made with other inputs"):
        rdmcore.sweep(build, PULSE, grid=grid, **options | {"keep": ["dipole"]})
    with pytest.raises(ValueError, match='"dipole" in keep='):
        found.final("dipole")

    rdmcore.export(found, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert [row["system.sites"] for row in rows] == ["2", "2", "3", "3"]
    assert float(rows[2]["population_1"]) == found.populations[1, 0, 10, 1]


def test_a_store_knows_its_absorber(tmp_path):
    options = GRID | {"grid": {"every": [10]}, "measure": "tdci", "store": tmp_path / "a.h5"}
    found = rdmcore.sweep(solved("chain"), DRAIN, **options)
    assert rdmcore.load(tmp_path / "a.h5").ion_yield == found.ion_yield > 0.5
    with pytest.raises(ValueError, match="made with other inputs"):
        rdmcore.sweep(solved("chain"), Absorber([0.2, 0, 0, 0.2]), **options)


def test_a_run_uses_one_thread_and_its_warning_is_recorded(monkeypatch):
    threads = []

    def spy(*arguments, **options):
        threads.append(execution.core_execution().threads)
        return rdmcore.tdci(*arguments, **options)

    monkeypatch.setattr(resources, "available_cores", lambda: 4)
    monkeypatch.setattr(tdci_sweep, "tdci", spy)
    grid = {"field.delay": [0, 50]}
    found = rdmcore.sweep(hamiltonian("chain"), PULSE, grid=grid, measure="tdci", **GRID)
    assert threads == [1, 1]
    assert found.status.tolist() == ["ok", "inaccurate"]
    assert "never acts" in found.message[1]


@pytest.mark.slow
def test_points_reach_other_processes():
    options = GRID | {"grid": {"field.omega": [1.0, 2.0]}, "keep": ["density"]}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = rdmcore.sweep(hamiltonian("chain"), PULSE + DRAIN, executor=pool, **options)
    assert close(
        found.density, rdmcore.sweep(hamiltonian("chain"), PULSE + DRAIN, **options).density
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 3}, "a sweep of tdci has no argument 'delay'"),
        ({"keep": ["dipol"]}, "did you mean 'dipole'"),
        ({"grid": {"field.omega": [1], "field.omega_ev": [1]}}, "set one parameter"),
        ({"field": Absorber([1, 2])}, "this system's 4 sites"),
        ({"steps": 10**9, "keep": ["rdm"]}, "keep fewer times with every="),
    ],
)
def test_mistakes_are_named_at_once(options, message):
    given = GRID | {"field": PULSE, "grid": {"initial": [0, 1]}, "measure": "tdci"} | options
    with pytest.raises((TypeError, ValueError, rdmcore.TooLargeError), match=message):
        rdmcore.sweep(solved("chain"), **given)


@pytest.mark.parametrize(
    ("field", "status"),
    [(DRAIN, "inaccurate"), (0.1, "inaccurate"), (Kick(0.1, 3.6), "inaccurate"), (PULSE, "ok")],
)
def test_final_values_that_miss_a_part_of_the_field_are_warned_of(field, status):
    found = rdmcore.sweep(solved("chain"), field, grid={"every": [35, 20]}, measure="tdci", **GRID)
    assert found.status.tolist() == [status, "ok"]
    assert status == "ok" or "those at t = 3.5, and leave out" in found.message[0]


def test_a_store_of_q_knows_the_signs_of_its_orbitals(tmp_path):
    plain = scf.RHF(gto.M(atom="He 0 0 0; H 0 0 0.77", charge=1, verbose=0)).run()
    flipped = plain.copy().set(mo_coeff=plain.mo_coeff * [1, -1])

    def swept(mean_field, kept):
        system = rdmcore.Hamiltonian.from_pyscf(mean_field)
        return rdmcore.sweep(system, PULSE, grid={"keep": [kept]}, store=tmp_path / kept, **GRID)

    assert swept(plain, "dipole").seconds == swept(flipped, "dipole").seconds
    assert swept(plain, "rdm").seconds == swept(plain, "rdm").seconds
    with pytest.raises(ValueError, match="made with other inputs"):
        swept(flipped, "rdm")
