"""TDCI that is written to a file, interrupted and resumed."""

import errno
import itertools
import os
import random
import re
import subprocess
import time
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
import scipy.linalg

import rdmcore
from rdmcore import Kick, Potential, Sin2Pulse, models
from rdmcore.base import resources
from rdmcore.dynamics import dense, lanczos
from rdmcore.runs import checkpoint
from rdmcore.schemes import scheme
from rdmcore.storage import journal
from tests.runs.test_streaming import assert_same, python
from tests.synthetic import random_hermitian

pytestmark = pytest.mark.filterwarnings("ignore:.*unfinished")

CHAIN = models.hubbard(4, u=4.0)
# Without the mirror symmetry, the field couples even the lowest few states.
TILTED = models.hubbard(4, u=4.0, potential=np.arange(4.0))
FIELD = Sin2Pulse(0.3, 4.0, cycles=1) + Kick(0.2, time=0.73)
GRID = {"dt": 0.1, "steps": 45}
START = np.exp(1j * np.arange(36.0) ** 2) / 6
X = np.linspace(-6, 6, 25)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def interrupted(monkeypatch, path):
    """Streams a run that is stopped every few checkpoints. Returns its rows at each stop."""
    commit = journal.Writer.commit

    def run(*arguments, commits, **options):
        count = itertools.count(1)

        def stopping(writer, state):
            if next(count) % (commits + 1) == 0:
                raise KeyboardInterrupt
            commit(writer, state)

        lengths = []
        with monkeypatch.context() as patch:
            patch.setattr(checkpoint.Pace, "is_due", lambda _: True)
            patch.setattr(journal.Writer, "commit", stopping)
            while len(lengths) < 100:
                try:
                    if lengths:
                        rdmcore.resume(path)
                    else:
                        rdmcore.propagate_to(path, *arguments, **options)
                    return lengths
                except KeyboardInterrupt:
                    lengths.append(len(rdmcore.load(path).times))
                    patch.delattr(rdmcore.Hamiltonian, "states_through", raising=False)
        raise AssertionError("the run makes no progress")

    return run


@pytest.mark.parametrize(
    ("field", "options", "commits"),
    [
        (FIELD, {"keep_state": True}, 11),
        (
            FIELD
            + Potential(
                random_hermitian(np.random.default_rng(0), 4), Sin2Pulse(0.2, 3.0, cycles=1)
            ),
            {"sampling": "magnus4", "every": 7},
            7,
        ),
        (Kick(0.5), {"steps": 400, "every": 400, "initial": START, "tolerance": 1e-9}, 9),
    ],
)
def test_a_resumed_hamiltonian_equals_tdci_to_the_last_bit(
    interrupted, path, field, options, commits
):
    assert len(interrupted(CHAIN, field, **GRID | options, commits=commits)) >= 2
    assert_same(rdmcore.load(path), rdmcore.tdci(CHAIN, field, **GRID | options))


@pytest.mark.parametrize("mixed", [False, True])
def test_a_resumed_system_equals_tdci(interrupted, path, monkeypatch, mixed):
    system = TILTED.solve(count=5)
    vector = np.array([0.6, 0, 0.8j, 0, 0])
    initial = (np.outer(vector, vector.conj()) + np.diag([0, 1, 0, 0, 0])) / 2 if mixed else vector
    options = {"dt": 0.1, "steps": 130, "every": 3, "keep_state": True, "initial": initial}
    expected = rdmcore.tdci(system, FIELD, **options)
    monkeypatch.setattr(dense, "_MOST_RESULT_ENTRIES", 150)
    lengths = interrupted(system, FIELD, method="tdci", **options, commits=3)
    assert len(set(lengths)) >= 2
    assert_same(rdmcore.load(path), expected, 1e-13)


def test_a_streamed_run_follows_scipy(path):
    rdmcore.propagate_to(path, CHAIN, None, **GRID, initial=START, keep_state=True)
    matrix = np.array([CHAIN.apply(unit) for unit in np.eye(36)])
    exact = scipy.linalg.expm(-4.5j * matrix) @ START
    np.testing.assert_allclose(rdmcore.load(path).ci_vector(), exact, atol=1e-10)


@pytest.mark.parametrize("system", [CHAIN, TILTED.solve(count=3, spin=0)])
@pytest.mark.parametrize(("steps", "every"), [(5, 9), (5, 5), (1, 1)])
def test_the_shortest_runs_stream_and_stay_as_they_are(path, system, steps, every):
    options = {"dt": 0.1, "steps": steps, "every": every}
    before = rdmcore.propagate_to(path, system, Kick(0.1), method="tdci", **options).read_bytes()
    assert rdmcore.resume(path).read_bytes() == before
    assert_same(rdmcore.load(path), rdmcore.tdci(system, Kick(0.1), **options), 1e-14)


def test_a_repacked_file_resumes(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Pace, "commit", lambda *_: 1 / 0)
        patch.setattr(checkpoint.Pace, "is_due", lambda _: True)
        with pytest.raises(ZeroDivisionError):
            rdmcore.propagate_to(path, CHAIN, FIELD, **GRID)
    with h5py.File(path, "a") as file:
        file.create_dataset("rdm", data=file.pop("rdm")[...], compression="gzip")
    assert_same(rdmcore.load(rdmcore.resume(path)), rdmcore.tdci(CHAIN, FIELD, **GRID))


@pytest.mark.parametrize("system", [CHAIN, TILTED.solve(count=3, spin=0)])
def test_the_advice_for_a_result_that_is_too_large_works(path, monkeypatch, system):
    options = {"dt": 0.01, "steps": 4000}
    with monkeypatch.context() as patch:
        patch.setattr(resources, "memory_limit", lambda: 1e6)
        with pytest.raises(rdmcore.TooLargeError, match=r'propagate_to\(\.\.\., method="tdci"\)'):
            rdmcore.tdci(system, Kick(0.1), **options)
        rdmcore.propagate_to(path, system, Kick(0.1), method="tdci", **options)
    assert_same(rdmcore.load(path), rdmcore.tdci(system, Kick(0.1), **options), 1e-13)


def test_memory_does_not_grow_with_the_rows(path):
    chain = models.hubbard(30, u=0.0, electrons=1)
    tracemalloc.start()
    rdmcore.propagate_to(path, chain, Kick(0.1), dt=0.01, steps=1000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < path.stat().st_size / 5


@pytest.mark.parametrize("method", ["tdci", "constrained"])
def test_a_full_disk_is_found_before_anything_long(tmp_path, monkeypatch, method):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    system = models.hubbard(4, u=3.0) if method == "tdci" else TILTED.solve(count=3, spin=0)
    monkeypatch.delattr(rdmcore.Hamiltonian, "states_through")
    monkeypatch.delattr(rdmcore.runs.streaming, "prepare")
    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(OSError, match=r"quota exceeded: it needs .* MB.*run\.h5"):
        rdmcore.propagate_to(tmp_path / "run.h5", system, FIELD, method=method, **GRID)
    assert not list(tmp_path.iterdir())


def test_a_run_that_no_disk_holds_is_refused_at_once(path):
    chain = models.hubbard(14, u=4.0)
    with pytest.raises(OSError, match="No space left"):
        rdmcore.propagate_to(path, chain, FIELD, dt=0.1, steps=10**9, keep_state=True)


def test_wrong_arguments_are_named_and_leave_no_file(tmp_path):
    for wrong, message in [
        ({"delay": 4}, "needs a System.*no argument 'delay'"),
        ({"evry": 4}, "did you mean 'every'"),
        ({"method": "pure"}, "System"),
        ({"method": "tcdi"}, "did you mean 'tdci'"),
        ({"initial": 36}, "below 36"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            rdmcore.propagate_to(tmp_path / "run.h5", CHAIN, FIELD, **GRID | wrong)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["tdci", "pure"])
def test_warnings_are_kept_across_resumes(interrupted, path, monkeypatch, method):
    monkeypatch.setattr(scheme, "segment_length", lambda model, layout: 20)
    atom = models.grid_1d(X, -1 / np.hypot(1, X), electrons=1)
    field = Kick(1.0) + rdmcore.SinePulse(1e-3, 40.0)  # The step does not resolve the pulse.
    options = {"dt": 0.1, "steps": 90}
    with warnings.catch_warnings(action="ignore"):
        if method == "tdci":
            expected = rdmcore.tdci(atom, field, **options)
        else:
            atom = atom.solve(count=4)
            options |= {"method": method, "delay": 3}
            expected = rdmcore.propagate(atom, field, **options)
        assert interrupted(atom, field, **options, commits=30 if method == "tdci" else 2)
    assert re.search("not resolved.*grid's edge", " ".join(expected.warnings))
    assert rdmcore.load(path).warnings == expected.warnings
    with pytest.warns(rdmcore.AccuracyWarning) as raised:
        rdmcore.resume(path)
    assert {str(warning.message) for warning in raised} == set(expected.warnings)


def test_a_degenerate_start_is_told_and_kept(path):
    ring = models.hubbard(3, u=2.0, periodic=True)
    with pytest.warns(rdmcore.AccuracyWarning, match="degenerate"):
        rdmcore.propagate_to(path, ring, Potential([1, 0, 0], Kick(0.1)), **GRID)
    assert "degenerate" in rdmcore.load(path).warnings[0]


@pytest.mark.parametrize(
    ("hamiltonian", "field"),
    [
        (models.hubbard(4, u=1e12), Kick(0.1)),
        (models.hubbard(4, u=-1e7), Kick(0.1)),
        (models.hubbard(4, u=1, potential=[1e12, 0, 0, 0]), Kick(0.1)),
        (CHAIN, Potential([1e12, 0, 0, 0], np.ones(3))),
        (
            rdmcore.Hamiltonian.from_integrals(
                np.eye(2), np.full((2, 2, 2, 2), 1e12), dipole=np.diag([1, 0]), electrons=2
            ),
            Kick(0.1),
        ),
    ],
)
def test_steps_that_would_never_end_are_refused_at_once(path, monkeypatch, hamiltonian, field):
    monkeypatch.delattr(rdmcore.Hamiltonian, "states_through")
    monkeypatch.delattr(lanczos.Lanczos, "evolve")
    for run in (
        rdmcore.tdci,
        rdmcore.Hamiltonian.reduce,
        lambda *a, **k: rdmcore.propagate_to(path, *a, **k),
    ):
        with pytest.raises(ValueError, match=r"must be below 1e\+06"):
            run(hamiltonian, field, dt=0.1, steps=3)


def test_a_repulsion_that_no_electron_feels_is_no_obstacle():
    chains = [models.hubbard(4, u=u, electrons=(2, 0)) for u in (1e12, 0.0)]
    runs = [rdmcore.tdci(chain, FIELD, **GRID) for chain in chains]
    assert rdmcore.mae(*runs).max() < 1e-10


@pytest.mark.slow
def test_kills_at_random_moments_change_nothing(tmp_path, path):
    script = """
import os, sys, rdmcore
from rdmcore.runs import checkpoint
checkpoint.SHORTEST_INTERVAL = 0.02
field = rdmcore.Sin2Pulse(0.3, 1.0, cycles=8) + rdmcore.Kick(0.2, time=0.73)
print(flush=True)
if os.path.exists(sys.argv[1]):
    rdmcore.resume(sys.argv[1])
else:
    rdmcore.propagate_to(sys.argv[1], rdmcore.models.hubbard(6, u=4), field, dt=0.1, steps=1000)
"""
    field = Sin2Pulse(0.3, 1.0, cycles=8) + Kick(0.2, time=0.73)
    began = time.perf_counter()
    expected = rdmcore.tdci(models.hubbard(6, u=4), field, dt=0.1, steps=1000)
    share = (time.perf_counter() - began) / 4
    moments = random.Random(0)
    for kills in range(40):
        with python(script, path, stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(moments.uniform(0, share) + 0.05 * kills)
            child.kill()
        if child.returncode == 0:
            break
        if path.exists():
            partial = rdmcore.load(path)
            np.testing.assert_array_equal(partial.rdm, expected.rdm[: len(partial.rdm)])
    assert kills >= 2
    assert_same(rdmcore.load(path), expected)
    assert list(tmp_path.iterdir()) == [path]
