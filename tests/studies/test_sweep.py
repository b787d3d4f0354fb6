import csv
import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import rdmcore
from rdmcore.dynamics import evolution
from rdmcore.runs import attempts, plan, propagate
from rdmcore.studies import sweep_point, workers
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
    plans, solve = [], propagate.run_plan
    monkeypatch.setattr(propagate, "run_plan", lambda *a: plans.append(a[0]) or solve(*a))
    return plans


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
    counted(plan, "build_model")
    counted(evolution.Evolution, "share_propagators")
    sweep()
    assert sorted(calls) == ["build_model", "share_propagators", "tdci"]
    assert solved[0].scheme.model.evolution.propagating_steps(0, 300).propagators is not None
    assert {each.execution.threads for each in solved} == {1}


def test_workers_hold_blas_to_one_thread(monkeypatch):
    seen, solve = set(), propagate.run_plan

    def watched(*arguments):
        seen.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return solve(*arguments)

    monkeypatch.setattr(propagate, "run_plan", watched)
    sweep()
    assert seen == {1}


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "start", ["fork", pytest.param("spawn", marks=pytest.mark.slow), "threads"]
)
def test_any_executor(start):
    def field(t):
        return PULSE(t)[2]

    expected = sweep()
    context = None if start == "threads" else multiprocessing.get_context(start)
    with ProcessPoolExecutor(2, context) if context else ThreadPoolExecutor(3) as executor:
        assert_agree(sweep(field=field, executor=executor), expected)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    grid, store = {"delay": list(range(30, 46))}, tmp_path / "store.h5"
    options = {"system": synthetic(4), "field": rdmcore.SinePulse(0.4, 1.3, 999), "stride": 3}
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    killed_at, save = [], rdmcore.Sweep.save

    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        victim = min(client.run(os.getpid).values())

        def save_and_kill(partial, path):
            save(partial, path)
            if not killed_at and (done := (partial.status == "ok").sum()):
                os.kill(victim, signal.SIGKILL)
                killed_at.append(done)

        monkeypatch.setattr(rdmcore.Sweep, "save", save_and_kill)
        found = sweep(grid, executor=client, store=store, steps=500, **options)
    assert killed_at[0] < 16
    assert (found.status == "ok").all()
    assert found.max_mae.max() < 1e-10


def test_a_store_keeps_finished_points_through_an_interruption(tmp_path, monkeypatch, solved):
    store, grid, solve = tmp_path / "store.h5", {"delay": list(range(10, 20))}, propagate.run_plan

    def interrupted(*arguments):
        if len(solved) == 4:
            time.sleep(0.2)
            raise KeyboardInterrupt
        return solve(*arguments)

    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as executor:
        patch.setattr(propagate, "run_plan", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sweep(grid, stride=5, store=store, executor=executor)
    assert rdmcore.load(store).status.tolist() == ["ok"] * 4 + ["pending"] * 6
    found = sweep(grid, stride=5, store=store, threads=2)
    assert len(solved) == 10
    assert_agree(found, rdmcore.load(store))
    assert rdmcore.load_system(store).n_states == 6


def test_finished_points_are_stored_while_a_long_one_follows(tmp_path, monkeypatch, solved):
    store, seen, solve = tmp_path / "store.h5", [], propagate.run_plan

    def last_is_long(*arguments):
        deadline = time.monotonic() + 10
        while len(solved) == 4 and 4 not in seen and time.monotonic() < deadline:
            time.sleep(0.05)
            seen.append((rdmcore.load(store).status == "ok").sum())
        return solve(*arguments)

    monkeypatch.setattr(propagate, "run_plan", last_is_long)
    with ThreadPoolExecutor(1) as executor:
        sweep({"delay": range(20, 25)}, stride=4, steps=100, store=store, executor=executor)
    assert seen[-1] == 4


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


def test_an_axis_may_have_a_slash_in_its_name(tmp_path, solved):
    def dimer(**parameters):
        return rdmcore.models.hubbard(2, u=parameters["U/t"] + parameters["U"])

    grid, store = {"system.U/t": [1, 2], "system.U": [0.5]}, tmp_path / "store.h5"
    for _ in range(2):
        sweep(grid, dimer, steps=60, delay=9, store=store)
    assert len(solved) == 2
    assert {name: axis.tolist() for name, axis in rdmcore.load(store).coords.items()} == grid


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


def test_dask_workers_get_one_copy_and_keep_nothing(monkeypatch):
    from distributed import Client

    copies, unpickle = [], lambda system, state: vars(system).update(state)
    monkeypatch.setattr(
        rdmcore.System, "__setstate__", lambda *a: copies.append(unpickle(*a)), raising=False
    )
    local = {"processes": False, "dashboard_address": None, "protocol": "inproc://"}
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **local) as client:
        found = sweep({"delay": list(range(20, 32))}, stride=4, steps=200, executor=client)
        assert (found.status == "ok").all()
        assert 1 <= len(copies) <= 2
        for _ in range(100):
            if not any(client.run(lambda dask_worker: len(dask_worker.data)).values()):
                break
            time.sleep(0.05)
        else:
            pytest.fail("the workers still hold the sweep's data")


def count_caches():
    return len(workers.live_results)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_an_idle_process_forgets_the_sweep(monkeypatch):
    monkeypatch.setattr(workers, "_IDLE_SECONDS", 0.2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        sweep({"delay": [20, 21]}, stride=4, steps=200, executor=executor)
        assert any(time.sleep(0.1) or not executor.submit(count_caches).result() for _ in range(50))


def test_the_axes_of_a_potential_and_of_a_sum(tmp_path):
    model, site = rdmcore.models.hubbard(3, u=2, electrons=2).solve(spin=0), np.eye(3)
    options = {"dt": 0.1, "steps": 150, "delay": 1, "stride": 2, "tolerance": np.inf}

    def field(operator, omega):
        return rdmcore.Kick(0.1) + rdmcore.Potential(operator, rdmcore.SinePulse(0.5, omega, 2))

    grid = {"field2.operator": {"end": site[0], "middle": site[1]}, "field2.omega": [1.0, 2.0]}
    found = rdmcore.sweep(model, field(site[2], 3), grid=grid, **options)
    run = rdmcore.propagate(model, field(site[1], 1), **options)
    truth = rdmcore.tdci(model, field(site[1], 1), dt=0.1, steps=150)
    assert found.max_mae[1, 0] == pytest.approx(rdmcore.mae(run, truth).max())
    assert len(set(found.max_mae.ravel())) == 4
    same = {"grid": {"seed": [0]}, "store": tmp_path / "store.h5"} | options
    for _ in range(2):
        rdmcore.sweep(model, field(site[0], 1), **same)
    with pytest.raises(ValueError, match="other inputs"):
        rdmcore.sweep(model, field(site[2], 1), **same)
    with pytest.raises(TypeError, match=r"field1\.omega to field2\.omega"):
        rdmcore.sweep(model, field(site[0], 1), grid={"field.omega": [1]}, **options)


def test_workers_solve_or_reduce_a_model_for_each_value_of_u(tmp_path):
    chain, field = partial(rdmcore.models.hubbard, 4), rdmcore.Sin2Pulse(0.02, 1.5, 2)
    options = {"dt": 0.1, "steps": 200, "method": "pure", "store": tmp_path / "store.h5"}
    found = rdmcore.sweep(chain, field, grid={"system.u": [1, 4]}, reduce=1e-4, **options)
    assert (found.max_mae < 1e-7).all()
    reduced = chain(u=4).reduce(field, dt=0.1, steps=200, tolerance=1e-4)
    assert found.reduction_error[1] == pytest.approx(reduced.reduction.error, rel=1e-3)
    again = rdmcore.sweep(chain, field, grid={"system.u": [1, 4]}, reduce=1e-4, **options)
    np.testing.assert_array_equal(again.seconds, found.seconds)
    with pytest.raises(ValueError, match="other inputs"):
        rdmcore.sweep(chain, field, grid={"system.u": [1, 4.001]}, reduce=1e-4, **options)
    del options["store"]
    found = rdmcore.sweep(chain(u=4), field, grid={"count": [3, 0]}, spin=0, **options)
    assert found.status.tolist() == ["ok", "failed"]
    assert rdmcore.plot.error_against_memory(found).get_xlabel() == "count"


def test_memory_curves_over_a_grid(tmp_path):
    options = {"measure": "memory", "noise": 1e-4, "horizon": 5, "store": tmp_path / "store.h5"}
    grid = {"system.u": [0, 0.1, 1], "memories": [[0, 1, 5], [-1]]}
    dimer = partial(rdmcore.models.hubbard, 2)
    for _ in range(2):
        found = rdmcore.sweep(dimer, grid=grid, spin=0, prior=[0.6, 0.3, 0.1], **options)
    table = [[1.732e-4, 1.225e-4, 7.071e-5], [9.419e-2, 1.370e-3, 1.920e-4]]
    np.testing.assert_allclose(found.errors[:2, 0], table, rtol=1e-3)
    assert found.status[:, 0].tolist() == ["inaccurate", "ok", "ok"]
    assert "noise hides" in found.message[0, 0]
    assert (found.status[:, 1] == "failed").all()
    assert (
        found.to_xarray().errors.shape == rdmcore.load(options["store"]).errors.shape == (3, 2, 3)
    )


def test_the_prior_of_a_curve_is_what_the_field_has_left():
    system, field = molecule("HeH+", "sto-3g"), rdmcore.Sin2Pulse(0.3, 1, 2)
    curve = {"noise": 1e-4, "horizon": 2, "memories": [0, 1]}
    found = rdmcore.sweep(
        system, field, grid={"time": [None, 6]}, dt=0.1, steps=150, measure="memory", **curve
    )
    for index, (steps, on) in enumerate([(150, None), (60, field)]):
        prior = rdmcore.tdci(system, field, dt=0.1, steps=steps, keep_state=True)
        expected = rdmcore.memory_curve(system, prior, field=on, **curve)
        np.testing.assert_allclose(found.errors[index], expected.errors, rtol=1e-8)
        assert found.memory_time[index] == pytest.approx(expected.time(0.1), rel=1e-5)


def test_a_sweep_says_which_scheme_it_took_and_that_a_run_is_long(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(attempts, "announce", lambda what, *_, **__: print(what) or True)
    options = {"delay": 20, "stride": 4, "steps": 200, "store": tmp_path / "store.h5"}
    with ThreadPoolExecutor(1) as executor:
        for _ in range(2):
            found = sweep({"method": ["auto", "raw"]}, executor=executor, **options)
    taken = rdmcore.propagate(
        synthetic(3),
        PULSE,
        dt=STEP,
        steps=200,
        delay=20,
        stride=4,
        method="auto",
        threads=1,
        progress=False,
    ).method
    assert found.used_method.tolist() == [taken, ""]
    assert capsys.readouterr().out.count("this run") == 1
