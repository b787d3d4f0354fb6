"""A reduction that is stopped goes on from its store, and ends as the unbroken one does."""

import errno
import multiprocessing
import os
import shutil
import signal
import time
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from pyscf import scf

import rdmcore
from rdmcore import AccuracyWarning, Hamiltonian, Kick, Potential, Sin2Pulse, models
from rdmcore.reduction import reducer, work_store
from rdmcore.storage import hdf5, pacing
from rdmcore.storage.locks import owned
from tests.hamiltonians import hamiltonian, random_state, soft_nucleus
from tests.molecules import mole

PULSE = Sin2Pulse(0.03, 1.0, cycles=1)
GRID = {"dt": 0.1, "steps": 100}


def chain(u=4.0):
    return models.hubbard(4, u=u, potential=np.sin(np.arange(4)))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store.h5"


@pytest.fixture
def interrupt(monkeypatch):
    """Return a function that makes each `every`-th pause a checkpoint, and presses Ctrl-C there."""
    save = work_store.WorkStore.save_if_due

    def arm(every):
        pauses = []

        def pause(self, work):
            pauses.append(work)
            if len(pauses) % every == 0:
                self._timer._due = 0.0
                save(self, work)
                raise KeyboardInterrupt

        monkeypatch.setattr(work_store.WorkStore, "save_if_due", pause)

    return arm


def stopped(call, interrupt):
    interrupt(30)
    with pytest.raises(KeyboardInterrupt):
        call()
    interrupt(10**9)


def forbid_computing(monkeypatch):
    monkeypatch.setattr(Hamiltonian, "states", lambda *_: pytest.fail("the eigensolver ran"))
    monkeypatch.setattr(reducer, "ci_trajectory", lambda *_: pytest.fail("a full run was made"))


def assert_same(system, unbroken):
    assert system.b_tensor.shape == unbroken.b_tensor.shape
    for name in ("energies", "b_tensor", "ci_vectors"):
        np.testing.assert_allclose(getattr(system, name), getattr(unbroken, name), atol=1e-9)
    for name in ("errors", "signal_errors", "responses", "initial"):
        ours, theirs = (getattr(each.reduction, name) for each in (system, unbroken))
        np.testing.assert_allclose(ours, theirs, atol=1e-14)


def complex_case():
    problem = hamiltonian("complex")
    field = PULSE + Potential(np.arange(problem.n_orbitals) ** 0.5, Kick(0.1, 0.25))
    start = random_state(problem.n_determinants)
    return partial(problem.reduce, field, dt=0.2, steps=6, initial=start, sampling="magnus4"), 61


def grid_case():
    atom = models.grid_1d(np.linspace(-9, 9, 21), soft_nucleus(2))
    return partial(atom.reduce, [PULSE, Kick(1e-6)], dt=0.1, steps=51), 13


def second_attempt_case():
    return partial(chain().reduce, Sin2Pulse(1e-7, 9.0, cycles=8), dt=0.05, steps=120), 41


@pytest.mark.parametrize("case", [complex_case, grid_case, second_attempt_case])
def test_it_goes_on_from_any_phase(case, store, interrupt):
    reduce, every = case()
    unbroken = reduce()
    interrupt(every)
    system, calls = None, 0
    while system is None and calls < 100:
        calls += 1
        with suppress(KeyboardInterrupt):
            system = reduce(store=store)
    assert calls > 3
    assert_same(system, unbroken)


def reduce_with_frequent_checkpoints(store):
    pacing._SHORTEST_WORK = pacing._LONGEST_WORK = 0.03
    problem = models.hubbard(8, u=4, electrons=6)
    return problem.reduce([PULSE, Kick(1e-5)], dt=0.1, steps=150, store=store)


@pytest.mark.slow
def test_killed_at_random_moments_it_equals_the_unbroken_one(store, monkeypatch):
    for name in ("_SHORTEST_WORK", "_LONGEST_WORK"):
        monkeypatch.setattr(pacing, name, getattr(pacing, name))
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["rdmcore", "h5py", __name__])
    rng = np.random.default_rng(0)
    for kills in range(200):
        child = context.Process(target=reduce_with_frequent_checkpoints, args=(store,))
        child.start()
        child.join(rng.uniform(0.05, 0.25 + 0.01 * kills))
        child.kill()
        child.join()
        if child.exitcode == 0:
            break
        assert child.exitcode == -signal.SIGKILL
    assert child.exitcode == 0
    assert kills >= 3
    assert_same(rdmcore.load(store), reduce_with_frequent_checkpoints(None))
    assert os.listdir(store.parent) == [store.name]


def test_a_finished_store_returns_at_once_and_repeats_its_warnings(store, monkeypatch):
    def reduce():
        with pytest.warns(AccuracyWarning, match="reaches the grid's edge"):
            return models.grid_1d(np.linspace(-3, 3, 11), soft_nucleus(2)).reduce(
                lambda t: 0.3 * np.sin(t), **GRID, store=store
            )

    first = reduce()
    written = store.stat().st_mtime_ns
    forbid_computing(monkeypatch)
    assert_same(reduce(), first)
    assert_same(rdmcore.load(store), first)
    assert "grid's edge" in rdmcore.load(store).reduction.warnings[-1]
    assert store.stat().st_mtime_ns == written


def test_the_eigensolver_runs_only_once(store, interrupt, monkeypatch):
    interrupt(1)
    with pytest.raises(KeyboardInterrupt):
        chain().reduce(PULSE, **GRID, store=store)
    with pytest.raises(rdmcore.FileFormatError, match="unfinished"):
        rdmcore.load(store)
    interrupt(10**9)
    unbroken = chain().reduce(PULSE, **GRID)
    monkeypatch.setattr(Hamiltonian, "states", lambda *_: pytest.fail("the eigensolver ran"))
    assert_same(chain().reduce(PULSE, **GRID, store=store), unbroken)


@pytest.mark.parametrize("finished", [False, True])
def test_a_store_of_other_inputs_is_refused_and_kept(finished, store, interrupt):
    inputs = GRID | {"field": PULSE, "store": store}
    stopped(partial(chain().reduce, **inputs), interrupt)
    if finished:
        chain().reduce(**inputs)
    before = store.read_bytes()
    for changes, name in [
        ({"field": PULSE + Kick(1e-12, 8.0)}, "field"),
        ({"field": PULSE + Sin2Pulse(1e-12, 4.0, cycles=1, start=8.0)}, "field"),
        ({"field": [PULSE, None]}, "field"),
        ({"steps": 101}, "field, dt, steps"),
        ({"sampling": "midpoint"}, "field, dt, steps or sampling"),
        ({"initial": 1}, "initial"),
        ({"initial": random_state(36)}, "initial"),
        ({"tolerance": 1e-7}, "tolerance"),
    ]:
        with pytest.raises(ValueError, match=f"with another {name}"):
            chain().reduce(**inputs | changes)
    for other in (chain(u=4.000001), models.hubbard(4, u=4.0), models.hubbard(2, u=4.0)):
        with pytest.raises(ValueError, match="with another Hamiltonian"):
            other.reduce(**inputs)
    assert store.read_bytes() == before


def test_another_kind_of_file_is_not_overwritten(store):
    chain().solve().save(store)
    with pytest.raises(rdmcore.FileFormatError, match="no store of reduce"):
        chain().reduce(PULSE, **GRID, store=store)
    with pytest.raises(TypeError, match="store must be a file's path"):
        chain().reduce(PULSE, **GRID, store=True)


@pytest.mark.parametrize("ci", ["fci", "cis"])
def test_orbitals_of_other_signs_give_way_to_the_stored_ones(ci, store, interrupt):
    mean_field = scf.RHF(mole("H4", "sto-3g")).run(chkfile=None, conv_tol=1e-12)
    first = Hamiltonian.from_pyscf(mean_field, ci)
    mean_field.mo_coeff = mean_field.mo_coeff * [1, -1, -1, 1]
    flipped = Hamiltonian.from_pyscf(mean_field, ci)
    stopped(partial(first.reduce, PULSE, **GRID, store=store), interrupt)
    with pytest.warns(UserWarning, match="other signs.*system.hamiltonian"):
        system = flipped.reduce(PULSE, **GRID, store=store)
    assert_same(system, first.reduce(PULSE, **GRID))
    runs = [rdmcore.tdci(each, PULSE, **GRID) for each in (system, system.hamiltonian)]
    assert rdmcore.mae(*runs).max() < 1e-6

    store.unlink()
    inputs = GRID | {"initial": random_state(first.n_determinants), "store": store}
    stopped(partial(first.reduce, PULSE, **inputs), interrupt)
    with pytest.raises(ValueError, match=r"meaning of a CI vector.*load_hamiltonian"):
        flipped.reduce(PULSE, **inputs)
    system = rdmcore.load_hamiltonian(store).reduce(PULSE, **inputs)
    assert_same(system, first.reduce(PULSE, **inputs | {"store": None}))


def test_a_foreign_writer_and_a_full_disk_are_found_before_any_work(store, monkeypatch):
    forbid_computing(monkeypatch)
    with owned(store), pytest.raises(FileExistsError, match="another process"):
        chain().reduce(PULSE, **GRID, store=store)
    with pytest.raises(FileNotFoundError, match="no folder"):
        chain().reduce(PULSE, **GRID, store=store / "store.h5")
    usage = shutil.disk_usage(store.parent)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10_000))
    with pytest.raises(OSError, match="make room") as raised:
        chain().reduce(PULSE, **GRID, store=store)
    assert raised.value.errno == errno.ENOSPC
    assert os.listdir(store.parent) == []


def test_a_disk_that_fills_later_leaves_the_last_checkpoint(store, interrupt, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    stopped(partial(chain().reduce, PULSE, **GRID, store=store), interrupt)
    before = store.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(hdf5.checksums, "copy_text", full)
        with pytest.raises(OSError, match="No space"):
            chain().reduce(PULSE, **GRID, store=store)
    assert store.read_bytes() == before
    assert_same(chain().reduce(PULSE, **GRID, store=store), chain().reduce(PULSE, **GRID))


def test_a_call_that_was_refused_does_not_block_the_corrected_one(store, interrupt):
    with pytest.raises(ValueError, match="index below 36"):
        chain().reduce(PULSE, **GRID, initial=36, store=store)
    hopeless = partial(chain().reduce, PULSE, dt=0.1, steps=10, store=store)
    stopped(partial(hopeless, tolerance=1e-18), interrupt)
    with pytest.raises(ValueError, match="raise tolerance"):
        hopeless(tolerance=1e-18)
    assert hopeless(tolerance=1e-8).reduction.error < 1e-8


@pytest.mark.parametrize(("writing", "working"), [(0.001, 1), (0.5, 10), (4, 25)])
def test_checkpoints_are_rarer_the_longer_they_take(writing, working, store, monkeypatch):
    now, written = [0.0], []

    def save(*_):
        written.append(now[0])
        now[0] += writing

    work = reducer.new_work(chain(), [], 0, 1e-6)
    monkeypatch.setattr(hdf5, "save", save)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    kept = work_store.WorkStore(store, chain(), {})
    while now[0] < 100:
        now[0] += 0.01
        kept.save_if_due(work)
    np.testing.assert_allclose(np.diff(written), writing + working, atol=0.02)


def test_a_warning_about_the_sampling_is_recorded_and_each_call_gives_it_once(store):
    for _ in range(2):
        with pytest.warns(AccuracyWarning, match="is not resolved") as raised:
            system = chain().reduce(rdmcore.SinePulse(1e-3, 40.0), dt=0.1, steps=10, store=store)
        assert len(raised) == 1
        assert system.reduction.warnings == (str(raised[0].message),)
