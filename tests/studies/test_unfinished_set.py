"""A training set that is interrupted keeps its finished runs, and ends as the unbroken one."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import gto, scf

import rdmcore
from rdmcore.base import resources
from rdmcore.storage.locks import owned
from rdmcore.studies import training_file
from rdmcore.studies.training_point import TrainingPoint
from rdmcore.studies.unfinished_set import UnfinishedSet
from tests.molecules import molecule
from tests.synthetic import random_hermitian, random_unitary, synthetic

PULSE = rdmcore.Sin2Pulse(0.1, 1.5, 1)
DIMER = rdmcore.models.hubbard(2, u=1.0)
SMALL = {"dt": 0.1, "steps": 12, "delay": 2, "stride": 2, "every": 3}
OMEGAS = {"field.omega": [1.0, 1.5, 2.0]}


def write(path, system=DIMER, grid=OMEGAS, **options):
    with ThreadPoolExecutor(1) as executor:
        options = SMALL | options | {"path": path, "grid": grid, "executor": executor}
        return rdmcore.training_set(system, PULSE, **options)


def contents(path):
    """Return every dataset and attribute, as plain h5py reads them."""
    found = {}

    def add(name, member):
        found[name] = np.asarray(member[()] if isinstance(member, h5py.Dataset) else 0)
        found.update({f"{name}@{key}": np.asarray(x) for key, x in member.attrs.items()})

    with h5py.File(path) as file:
        add("", file)
        file.visititems(add)
    return {name: x for name, x in found.items() if not name.startswith(("versions", "text_copy"))}


def assert_same_set(path, expected_path, atol=1e-13, added=frozenset()):
    found, expected = contents(path), contents(expected_path)
    assert found.keys() == expected.keys() | added
    for name, value in expected.items():
        assert (found[name].shape, found[name].dtype) == (value.shape, value.dtype), name
        if value.dtype.kind in "fc":
            np.testing.assert_allclose(found[name], value, rtol=0, atol=atol, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], value, err_msg=name)


@contextmanager
def failing(owner, name, call, error):
    """Make that call of a method raise the error, and expect it."""
    calls, original = [], getattr(owner, name)

    def method(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise error
        return original(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, method)
        with pytest.raises(type(error)):
            yield


@pytest.fixture
def computed(monkeypatch):
    points, compute = [], TrainingPoint.compute
    monkeypatch.setattr(TrainingPoint, "compute", lambda *a: points.append(a[0]) or compute(*a))
    return points


@pytest.mark.filterwarnings("ignore:1 of 2 runs failed")
def test_a_set_is_written_as_release_33c7f5b_wrote_it(tmp_path):
    kept = Path(__file__).parent / "data" / "v2_training_set.h5"
    assert rdmcore.load(kept).status.tolist() == ["ok", "failed"]
    found = write(tmp_path / "set.h5", grid={"initial": [0, 9]})
    added = {"fingerprint", "fingerprint@text", "fingerprint/numbers"}
    assert_same_set(found.path, kept, atol=1e-10, added=added)


@pytest.mark.parametrize(
    ("owner", "name", "call", "error", "left"),
    [
        (TrainingPoint, "compute", 3, KeyboardInterrupt(), 1),
        (TrainingPoint, "compute", 3, BrokenExecutor("a worker was killed"), 1),
        (os, "fsync", 5, OSError(errno.ENOSPC, "No space left on device"), 2),
        (training_file, "_write_samples", 2, OSError(errno.ENOSPC, "No space left on device"), 0),
        (UnfinishedSet, "publish", 1, KeyboardInterrupt(), 0),
    ],
)
def test_the_same_call_computes_the_rest(tmp_path, computed, owner, name, call, error, left):
    path = tmp_path / "set.h5"
    with failing(owner, name, call, error):
        write(path)
    assert os.listdir(tmp_path) == ["set.h5.unfinished"]
    (tmp_path / "set.h5.unfinished" / ".assembled.h5.0123abcd.part").write_text("of a killed call")
    computed.clear()
    write(path)
    assert len(computed) == left
    assert os.listdir(tmp_path) == ["set.h5"]
    assert_same_set(path, write(tmp_path / "unbroken.h5").path)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: molecule("HeH+", "sto-3g"), {"spin": 0, "observables": "dipole"}),
        (lambda: synthetic(3), {"targets": "rdm"}),
        (lambda: DIMER, {"reduce": 1e-6, "initial": [0.5, 0.5j, 0.5j, 0.5]}),
        (lambda: rdmcore.models.grid_1d(np.linspace(-4, 4, 9), np.square), {"targets": "xc"}),
    ],
)
def test_any_system_resumes(tmp_path, build, options):
    system = build()
    with failing(TrainingPoint, "compute", 2, KeyboardInterrupt()):
        write(tmp_path / "set.h5", system, **options)
    found = write(tmp_path / "set.h5", system, **options)
    assert_same_set(found.path, write(tmp_path / "unbroken.h5", system, **options).path)


def test_a_system_that_comes_back_with_other_signs_does_not_mix_them_in(tmp_path):
    system = synthetic(3)
    signs = np.array([1, -1, 1])
    flipped = rdmcore.System(
        system.energies, system.dipole, system.b_tensor * np.outer(signs, signs)
    )
    with failing(TrainingPoint, "compute", 2, KeyboardInterrupt()):
        write(tmp_path / "set.h5", system, targets="rdm")
    found = write(tmp_path / "set.h5", flipped, targets="rdm")
    assert_same_set(found.path, write(tmp_path / "unbroken.h5", system, targets="rdm").path)


def in_orbitals(rotation, form):
    random = np.random.default_rng(0)
    one_body, dipole = rotation.conj().T @ random_hermitian(random, 2, 3) @ rotation
    hamiltonian = rdmcore.Hamiltonian.from_integrals(one_body, dipole=dipole, electrons=1)
    if form == "hamiltonian":
        return hamiltonian
    system = hamiltonian.solve()
    bare = rdmcore.System(system.energies, system.dipole, system.b_tensor)
    return system if form == "solved" else bare


@pytest.mark.parametrize("form", ["hamiltonian", "solved", "bare"])
def test_runs_in_other_orbitals_are_not_taken_over(tmp_path, computed, form):
    path = tmp_path / "set.h5"
    rotated = in_orbitals(random_unitary(np.random.default_rng(1), 3), form)
    with failing(TrainingPoint, "compute", 3, KeyboardInterrupt()):
        write(path, in_orbitals(np.eye(3), form), targets="rdm")
    with pytest.raises(ValueError, match="other inputs"):
        write(path, rotated, targets="rdm")
    computed.clear()
    write(path, in_orbitals(np.diag([1, -1, 1j]), form), targets="rdm")
    assert len(computed) == 1


def test_a_molecule_resumes_with_other_mixtures_of_its_degenerate_orbitals(tmp_path, computed):
    hartree_fock = scf.RHF(gto.M(atom="He 0 0 0", basis="cc-pvdz", verbose=0)).run()
    with failing(TrainingPoint, "compute", 3, KeyboardInterrupt()):
        write(tmp_path / "set.h5", rdmcore.Hamiltonian.from_pyscf(hartree_fock), targets="rdm")
    mixture = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    hartree_fock.mo_coeff[:, 2:] = hartree_fock.mo_coeff[:, 2:] @ mixture
    computed.clear()
    write(tmp_path / "set.h5", rdmcore.Hamiltonian.from_pyscf(hartree_fock), targets="rdm")
    assert len(computed) == 1


def test_runs_among_other_determinants_are_not_taken_over(tmp_path):
    def among(*orbitals):
        one_body, dipole = np.diag([0.0, 1.0, 2.0]), np.ones((3, 3))
        ci = [([orbital], [0]) for orbital in orbitals]
        return rdmcore.Hamiltonian.from_integrals(one_body, dipole=dipole, electrons=2, ci=ci)

    with failing(TrainingPoint, "compute", 3, KeyboardInterrupt()):
        write(tmp_path / "set.h5", among(0, 1), targets="rdm")
    with pytest.raises(ValueError, match="other inputs"):
        write(tmp_path / "set.h5", among(0, 2), targets="rdm")


def test_the_runs_of_other_inputs_are_refused_unless_they_may_be_replaced(tmp_path):
    path = tmp_path / "set.h5"
    with failing(TrainingPoint, "compute", 3, KeyboardInterrupt()):
        write(path)
    for change in (
        {"system": rdmcore.models.hubbard(2, u=1.000001)},
        {"grid": {"field.omega": [1.0, 1.6, 2.0]}},
        *({name: 2 * value} for name, value in SMALL.items()),
        {"lags": "paper"},
        {"targets": "rdm"},
        {"observables": "real"},
        {"sampling": "midpoint"},
        {"initial": 1},
        {"spin": 0},
    ):
        with pytest.raises(ValueError, match=r"set\.h5\.unfinished was made with other inputs"):
            write(path, **change)
    assert UnfinishedSet(path).runs() == {0, 1}
    write(path, initial=1, overwrite=True)
    assert_same_set(path, write(tmp_path / "unbroken.h5", initial=1).path)


def test_a_finished_set_stays_until_its_successor_is_complete(tmp_path, computed):
    path = write(tmp_path / "set.h5", grid=None).path
    path.chmod(0o640)
    before = path.read_bytes()
    with failing(TrainingPoint, "compute", 3, KeyboardInterrupt()):
        write(path, overwrite=True)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)
    assert path.read_bytes() == before
    assert len(write(path, overwrite=True)) == 3
    assert (len(computed), path.stat().st_mode & 0o777) == (4, 0o640)


def test_what_cannot_be_written_is_refused_before_any_run(tmp_path, monkeypatch, computed):
    path, large = tmp_path / "set.h5", {"steps": 1000, "delay": 40, "every": 1}
    size = write(path, **large).path.stat().st_size
    path.unlink()
    computed.clear()
    with owned(path), pytest.raises(FileExistsError, match="being written"):
        write(path)
    monkeypatch.setattr(resources, "memory_limit", lambda: 10**9)
    with pytest.raises(rdmcore.TooLargeError, match="give fewer steps"):
        write(path, steps=10**9)
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0.9 * size))
    with pytest.raises(OSError, match="needs at least 8 MB and its disk has 7 MB free"):
        write(path, **large)
    assert (computed, os.listdir(tmp_path)) == ([], [])
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1.2 * size))
    assert len(write(path, **large)) == 3


def test_every_may_exceed_the_run(tmp_path):
    assert write(tmp_path / "set.h5", every=10**30)[0]["steps"].tolist() == [6]


KILLED = """
import sys, h5py, rdmcore
dimer, pulse = rdmcore.models.hubbard(2, u=1.0), rdmcore.Sin2Pulse(0.1, 1.5, 1)
grid = {"field.omega": [1 + n / 16 for n in range(16)]}
print(flush=True)
rdmcore.training_set(dimer, pulse, path=sys.argv[1], grid=grid, dt=0.1, steps=300, delay=9)
"""


@pytest.mark.slow
def test_a_set_that_is_killed_at_random_moments_equals_the_unbroken_one(tmp_path):
    def run(path, seconds=None, stop=signal.SIGKILL):
        command = [sys.executable, "-c", KILLED, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            child.stdout.readline()
            started = time.monotonic()
            try:
                assert child.wait(seconds) == 0
            except subprocess.TimeoutExpired:
                child.send_signal(stop)
        return time.monotonic() - started

    whole = run(tmp_path / "unbroken.h5")
    path, random, kills = tmp_path / "set.h5", np.random.default_rng(0), 0
    unfinished = UnfinishedSet(path)
    while not path.exists():
        kept = unfinished.runs()
        # The moments grow later, so that the assembly too is interrupted, and at last ends.
        seconds = whole * random.uniform(0.02, 0.1 + 0.04 * kills)
        run(path, seconds, signal.SIGINT if kills % 3 == 2 else signal.SIGKILL)
        assert kept <= unfinished.runs() or unfinished.assembled.exists() or path.exists()
        kills += 1
        assert kills < 100
    assert kills > 2
    with pytest.raises(FileExistsError):  # Any call clears what a kill after the end has left.
        write(path)
    assert sorted(os.listdir(tmp_path)) == ["set.h5", "unbroken.h5"]
    assert_same_set(path, tmp_path / "unbroken.h5")
