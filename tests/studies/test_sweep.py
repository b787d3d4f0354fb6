import csv
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import rdmcore
from rdmcore.runs import job
from rdmcore.studies import sweep_point
from rdmcore.systems import evolution
from tests.molecules import mole, molecule, pulse
from tests.synthetic import PULSE, STEP, noisy, synthetic

FIXED = {"dt": STEP, "steps": 1200}
GRID = {"delay": [1, 4, 20], "stride": [12, 60], "lags": ["aligned", "paper"]}


def sweep(grid=GRID, system=None, field=PULSE, **options):
    return rdmcore.sweep(system or synthetic(3), field, grid=grid, **FIXED | options)


def assert_agree(a, b):
    np.testing.assert_array_equal(a.status, b.status)
    np.testing.assert_allclose(a.max_mae, b.max_mae, rtol=1e-6, atol=1e-13)


@pytest.fixture
def solved(monkeypatch):
    jobs, solve = [], sweep_point.solve
    monkeypatch.setattr(sweep_point, "solve", lambda job: jobs.append(job) or solve(job))
    return jobs


def test_each_point_is_a_run_and_bad_points_are_recorded():
    found = sweep()
    assert found.max_mae.shape == found.rmse.shape == (3, 2, 2)
    assert found.status[::2, 0, 0].tolist() == ["inaccurate", "ok"]
    assert (found.status[1, 0, 1], found.status[2, 1, 0]) == ("diverged", "failed")
    assert "window must fit" in found.message[2, 1, 0]
    assert np.isnan(found.max_mae[2, 1, 0])
    result = rdmcore.propagate(synthetic(3), PULSE, delay=1, stride=60, tolerance=np.inf, **FIXED)
    truth = rdmcore.tdci(synthetic(3), PULSE, **FIXED)
    assert found.max_mae[0, 1, 0] == pytest.approx(rdmcore.mae(result, truth).max())
    assert found.rmse[0, 1, 0] == pytest.approx(rdmcore.rmse(result, truth))
    dataset = found.to_xarray()
    assert dataset.rmse.sel(delay=1, stride=60, lags="aligned") == found.rmse[0, 1, 0]


def test_systems_fields_and_grids_can_vary():
    grid = {
        "system": {"two": synthetic(2), "three": synthetic(3)},
        "field": [PULSE, lambda t: 0.1 * np.sin(t)],
        "dt": [0.1, 0.2, -1],
    }
    found = rdmcore.sweep(grid=grid, steps=300, delay=20, stride=4)
    assert found.coords["system"].tolist() == ["two", "three"]
    assert (found.max_mae[..., :2] < 1e-10).all()
    assert (found.status[..., 2] == "failed").all()
    strengths = sweep({"field.amplitude": [1e-6, 0.4]}, delay=0)
    assert (
        strengths.max_mae[1]
        == pytest.approx(sweep({"delay": [0]}).max_mae[0])
        != strengths.max_mae[0]
    )
    history = rdmcore.tdci(synthetic(3), PULSE, dt=STEP, steps=99, initial=1).rdm
    grid = {"history": [history, noisy(history, 1e-7)], "initial": [1, None]}
    found = sweep(grid, delay=20, stride=4)
    assert found.max_mae[0, 0] < 1e-10 < found.max_mae[1, 0] < 1e-6
    assert "give initial" in found.message[0, 1]


def test_points_share_the_model_the_propagators_and_the_truth(monkeypatch, solved):
    calls = []

    def counted(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(name) or original(*a, **k))

    counted(sweep_point, "tdci")
    counted(job, "build_model")
    counted(evolution.Evolution, "share_propagators")
    sweep()
    assert sorted(calls) == ["build_model", "share_propagators", "tdci"]
    assert solved[0].scheme.model.evolution.propagating_steps(0, 300).propagators is not None
    assert {each.execution.threads for each in solved} == {1}


def test_workers_hold_blas_to_one_thread(monkeypatch):
    seen, solve = set(), sweep_point.solve

    def watched(job):
        seen.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return solve(job)

    monkeypatch.setattr(sweep_point, "solve", watched)
    sweep()
    assert seen == {1}


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn", "threads"])
def test_any_executor(start):
    def field(t):
        return PULSE(t)[2]

    expected = sweep()
    context = None if start == "threads" else multiprocessing.get_context(start)
    with ProcessPoolExecutor(2, context) if context else ThreadPoolExecutor(3) as executor:
        assert_agree(sweep(field=field, executor=executor), expected)


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    grid, store = {"delay": list(range(30, 60))}, tmp_path / "store.h5"
    options = {
        "system": synthetic(4),
        "field": rdmcore.SinePulse(0.4, 1.3, 999),
        "stride": 3,
        "steps": 2000,
    }
    killed_at = []

    def kill(victim):
        while not killed_at:
            done = (rdmcore.load(store).status == "ok").sum() if store.exists() else 0
            if done:
                os.kill(victim, signal.SIGKILL)
                killed_at.append(done)
            time.sleep(0.02)

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        killer = threading.Thread(
            target=kill, args=[min(client.run(os.getpid).values())], daemon=True
        )
        killer.start()
        found = sweep(grid, executor=client, store=store, **options)
        killer.join()
    assert killed_at[0] < 30
    assert (found.status == "ok").all()
    assert found.max_mae.max() < 1e-10


def test_a_store_keeps_finished_points_through_an_interruption(tmp_path, monkeypatch, solved):
    store, grid, solve = tmp_path / "store.h5", {"delay": list(range(10, 20))}, sweep_point.solve

    def interrupted(job):
        if len(solved) == 4:
            time.sleep(0.2)
            raise KeyboardInterrupt
        return solve(job)

    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as executor:
        patch.setattr(sweep_point, "solve", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sweep(grid, stride=5, store=store, executor=executor)
    assert rdmcore.load(store).status.tolist() == ["ok"] * 4 + ["pending"] * 6
    found = sweep(grid, stride=5, store=store, threads=2)
    assert len(solved) == 10
    assert_agree(found, rdmcore.load(store))
    assert rdmcore.load_system(store).n_states == 6


def test_a_store_of_other_inputs_is_refused_and_a_rebuilt_molecule_is_not(tmp_path, solved):
    system, store = molecule("HeH+", "sto-3g"), tmp_path / "store.h5"
    same = {
        "grid": {"delay": [9, 12]},
        "system": system,
        "field": pulse("HeH+"),
        "stride": 3,
        "store": store,
    }
    sweep(**same)
    before = store.read_bytes()
    for change in (
        {"grid": {"delay": [9, 13]}},
        {"stride": 4},
        {"dt": 0.11},
        {"r_tol": 1e-13},
        {"initial": 2},
        {"field": rdmcore.SinePulse(0.500001, 0.9, 5)},
        {"system": rdmcore.System(system.energies, system.dipole * 1.000001, system.b_tensor)},
    ):
        with pytest.raises(ValueError, match="made with other inputs"):
            sweep(**same | change)
    assert store.read_bytes() == before
    sweep(**same | {"system": rdmcore.System.from_pyscf(mole("HeH+", "sto-3g", symmetry=True))})
    assert len(solved) == 2


def test_a_users_text_stays_text_in_csv(tmp_path):
    labels = ["=1+1", " @SUM(A1)", '-2, "or"\nso', "plain"]
    found = sweep({"field": dict.fromkeys(labels, PULSE), "seed": [-1]}, delay=20, stride=4)
    found.save(tmp_path / "sweep.h5")
    rdmcore.export(rdmcore.load(tmp_path / "sweep.h5"), tmp_path / "sweep.csv")
    with (tmp_path / "sweep.csv").open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["field"] for row in rows] == [*(f"'{label}" for label in labels[:3]), "plain"]
    assert rows[0]["seed"] == "-1"


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"dealy": [1]}, "did you mean 'delay'"),
        ({"field.omga": [1]}, "did you mean 'omega'"),
        ({"delay": 3}, "must be a list"),
        ({}, "at least one name"),
        ({"delay": range(10**6)}, "at most 100,000 points"),
    ],
)
def test_a_bad_grid_is_refused_at_once(grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(grid)
