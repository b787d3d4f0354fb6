"""`rdmcore run --resume` for TDCI and for reductions."""

import errno
import os
import random
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import rdmcore
from rdmcore import models
from rdmcore.runs import checkpoint
from rdmcore.runs.plan import Plan
from tests.runs.test_streaming import python

pytestmark = pytest.mark.filterwarnings("ignore:.*unfinished")

DATA = Path(__file__).parent / "data"
KEPT = Path(__file__).parents[1] / "storage" / "data"
PULSE = rdmcore.Sin2Pulse(0.02, 1.5, 2)
RESUME = "run job.toml -o out.h5 --resume"


def chain_job(states, method="tdci", sites=4, steps=120):
    return (
        f'[model]\nkind = "hubbard"\nsites = {sites}\nu = 4\n{states}\n'
        '[field]\nshape = "sin2"\namplitude = 0.02\nomega = 1.5\ncycles = 2\n'
        f'[propagation]\ndt = 0.1\nsteps = {steps}\nmethod = "{method}"\n'
    )


def interrupt(*_, **__):
    raise KeyboardInterrupt


def files():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("states", ["matrix_free = true", "", "reduce = 1e-7"])
def test_tdci_goes_on_without_finding_its_states_again(cli, monkeypatch, states):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Pace, "is_due", lambda _: True)
        patch.setattr(checkpoint.Pace, "commit", interrupt)
        cli(RESUME, 130, chain_job(states))
    assert not cli("info out.h5 --json")["complete"]
    assert "another job" in cli(RESUME, 1, chain_job(states).replace("u = 4", "u = 5"))
    exact = rdmcore.tdci(models.hubbard(4, u=4), PULSE, dt=0.1, steps=120)
    for name in ("states", "reduce"):
        monkeypatch.delattr(rdmcore.Hamiltonian, name)
    assert cli(f"{RESUME} --json", job=chain_job(states))["complete"]
    assert rdmcore.mae(rdmcore.load("out.h5"), exact).max() < (
        1e-7 if "reduce" in states else 1e-10
    )
    assert files() == ["job.toml", "out.h5"]


@pytest.mark.parametrize("flag", ["--resume", "--force"])
def test_a_finished_reduction_outlasts_an_interrupt_before_the_output_exists(
    cli, monkeypatch, flag
):
    with monkeypatch.context() as patch:
        patch.setattr(Plan, "require_room", interrupt)
        cli(RESUME, 130, chain_job("reduce = 1e-4", "pure"))
    assert not Path("out.h5").exists()
    if flag == "--resume":
        monkeypatch.delattr(rdmcore.Hamiltonian, "states")
        job = None
    else:
        job = chain_job("reduce = 1e-5", "pure")
        assert "another tolerance; remove it" in cli(RESUME, 1, job)
    assert cli(f"run job.toml -o out.h5 {flag} --json", job=job)["complete"]
    assert files() == ["job.toml", "out.h5"]


@pytest.mark.parametrize("states", ["matrix_free = true", "count = 3", "reduce = 1e-4"])
def test_a_full_disk_is_found_before_any_states(cli, monkeypatch, states):
    def fallocate(descriptor, offset, size):
        if size > 10**6:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", fallocate, raising=False)
    monkeypatch.delattr(rdmcore.Hamiltonian, "states")
    assert "out.h5: No space left" in cli(RESUME, 1, chain_job(states, steps=10**4))
    assert files() == ["job.toml"]


def test_a_resumed_job_is_as_strict_as_an_unbroken_one(cli):
    job = chain_job("reduce = 1e-4\nperiodic = true", sites=3).replace(
        "[field]", "[field]\noperator = [1, 0, 0]"
    )
    for _ in range(2):
        assert "degenerate" in cli(f"{RESUME} --strict", 3, job)


@pytest.mark.parametrize(("version", "states"), [(1, ""), (2, "matrix_free = true")])
def test_tdci_of_either_release_counts_as_finished(cli, version, states):
    job = (
        '[molecule]\natoms = "H 0 0 -0.386; He 0 0 0.386"\nbasis = "sto-3g"\ncharge = 1\n'
        f'{states}\n[field]\nshape = "sine"\namplitude = 0.5\nomega = 0.9\ncycles = 5\n'
        '[propagation]\ndt = 0.1\nsteps = 60\nmethod = "tdci"\n'
    )
    stored = KEPT / f"v{version}_trajectory.h5"
    shutil.copy(stored, "out.h5")
    assert cli(f"{RESUME} --json", job=job)["complete"]
    assert Path("out.h5").read_bytes() == stored.read_bytes()


def test_tdci_in_a_reduction_of_an_earlier_release_counts_as_finished(cli, monkeypatch):
    job = (DATA / "reduced_tdci.toml").read_text()
    shutil.copy(DATA / "reduced_tdci_33c7f5b.h5", "out.h5")
    for ours, other in [("u = 4", "u = 5"), ("true", "1e-9"), ("1e-4", "2e-4"), ("= 40", "= 30")]:
        assert "another job" in cli(RESUME, 1, job.replace(ours, other))
    monkeypatch.delattr(rdmcore.Hamiltonian, "reduce")
    assert cli(f"{RESUME} --json", job=job)["complete"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "steps"), [("matrix_free = true", 1500), ("reduce = 1e-4", 900)]
)
def test_a_job_that_is_killed_at_random_moments_ends_as_an_unbroken_one(cli, states, steps):
    script = f"""
import os, sys
from rdmcore.cli.main import main
from rdmcore.runs import checkpoint
from rdmcore.storage import pacing
import h5py
checkpoint.SHORTEST_INTERVAL = pacing._SHORTEST_WORK = 0.02
pacing._WORK_PER_WRITE = 2
os.chdir(sys.argv[1])
print(flush=True)
sys.exit(main({RESUME.split()}))
"""
    job = chain_job(states, sites=6, steps=steps).replace("cycles = 2", "cycles = 30")
    began = time.perf_counter()
    cli("run job.toml -o whole.h5", job=job)
    share = (time.perf_counter() - began) / 3
    moments = random.Random(1)
    for kills in range(40):
        with python(script, Path.cwd(), stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            try:
                child.communicate(timeout=moments.uniform(0, share) + 0.1 * kills)
                break
            except subprocess.TimeoutExpired:
                child.kill()
    assert (child.returncode, kills >= 2) == (0, True)
    np.testing.assert_allclose(*(rdmcore.load(f"{n}.h5").rdm for n in ("out", "whole")), atol=1e-11)
    assert files() == ["job.toml", "out.h5", "whole.h5"]
