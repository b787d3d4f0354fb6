"""Files as earlier versions wrote them. All are of HeH+/STO-3G, for 60 steps of 0.1."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import rdmcore
from rdmcore.cli.main import main
from tests.molecules import pulse
from tests.synthetic import random_unitary

DATA = Path(__file__).parent / "data"


def test_files_of_format_version_1_open(tmp_path):
    system = rdmcore.load_system(DATA / "v1_system.h5")
    assert system.energies[0] == pytest.approx(-2.851024030, abs=1e-9)
    truth = rdmcore.tdci(system, pulse("HeH+"), dt=0.1, steps=60)
    for name in ("trajectory", "propagation"):
        stored = rdmcore.load(DATA / f"v1_{name}.h5")
        assert rdmcore.mae(stored, truth).max() < 1e-11
        assert np.isfinite(rdmcore.dipole(stored, total=True)).all()
    assert (stored.start, stored.delay, stored.stride) == (20, 9, 2)
    sweep = rdmcore.load(DATA / "v1_sweep.h5")
    assert sweep.status.tolist() == ["inaccurate", "ok", "failed"]
    rerun = {"dt": 0.1, "steps": 60, "stride": 2, "grid": {"delay": [0, 9, 99]}}
    again = rdmcore.sweep(
        system, pulse("HeH+"), store=shutil.copy(DATA / "v1_sweep.h5", tmp_path), **rerun
    )
    np.testing.assert_array_equal(again.seconds, sweep.seconds)
    unfinished = shutil.copy(DATA / "v1_checkpoint.h5", tmp_path)
    with pytest.warns(UserWarning, match="unfinished"):
        assert len(rdmcore.load(unfinished).times) == 40
    assert rdmcore.mae(rdmcore.load(rdmcore.resume(unfinished)), truth).max() < 1e-11


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_a_checkpoint_in_other_bases_resumes(tmp_path):
    path = shutil.copy(DATA / "v1_checkpoint.h5", tmp_path / "rotated.h5")
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    unitary = random_unitary(np.random.default_rng(0), 3)
    with h5py.File(path, "a") as file:
        saved = file["checkpoint"]
        saved["directions"][...] = np.tensordot(rotation, saved["directions"], 1)
        basis = saved.pop("basis")[()]
        saved["basis"] = basis @ unitary
        for slot in "01":
            saved[slot]["values"][...] = rotation @ saved[slot]["values"]
            saved[slot]["vectors"][...] = saved[slot]["vectors"] @ unitary.conj()
    assert (
        rdmcore.mae(
            rdmcore.load(rdmcore.resume(path)), rdmcore.load(DATA / "v1_trajectory.h5")
        ).max()
        < 1e-11
    )


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.parametrize("sample", sorted(DATA.glob("*checkpoint.h5")), ids=lambda path: path.stem)
def test_every_kept_checkpoint_resumes_in_the_present_format(tmp_path, sample):
    path = shutil.copy(sample, tmp_path)
    before = rdmcore.load(path)
    after = rdmcore.load(rdmcore.resume(path))
    assert (before.complete, after.complete) == (False, True)
    np.testing.assert_array_equal(after.rdm[: len(before.rdm)], before.rdm)
    np.testing.assert_equal(after.inputs, before.inputs)
    assert (after.delay, after.stride, after.method) == (before.delay, before.stride, before.method)
    truth = rdmcore.tdci(after.system, after.drive, dt=0.1, steps=60, every=after.every)
    assert rdmcore.mae(after, truth).max() < 1e-8
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2


def test_a_job_goes_on_with_the_files_that_version_1_made_of_it(tmp_path):
    job = str(DATA / "v1_job.toml")
    run, store = (
        shutil.copy(DATA / f"v1_job_{name}.h5", tmp_path) for name in ("checkpoint", "sweep")
    )
    assert main(["run", job, "-o", run, "--resume"]) == 0
    assert rdmcore.load(run).complete
    assert main(["sweep", job, "-o", store]) == 0
    kept = rdmcore.load(DATA / "v1_job_sweep.h5")
    np.testing.assert_array_equal(rdmcore.load(store).seconds, kept.seconds)


def test_files_of_format_version_2_open_and_extend(tmp_path):
    system, grid = rdmcore.load(DATA / "v2_system.h5"), {"dt": 0.1, "steps": 60}
    truth = rdmcore.load(DATA / "v1_trajectory.h5")
    assert rdmcore.mae(rdmcore.tdci(system.hamiltonian, pulse("HeH+"), **grid), truth).max() < 1e-8
    for name in ("trajectory", "propagation"):
        assert rdmcore.mae(rdmcore.load(DATA / f"v2_{name}.h5"), truth).max() < 1e-8
    curve = rdmcore.load(DATA / "v2_memory_curve.h5")
    assert curve.error(1.0) == pytest.approx(curve.errors[1])
    for command, name in (("sweep", "sweep"), ("memory", "memory_sweep")):
        store = shutil.copy(DATA / f"v2_{name}.h5", tmp_path)
        flags = ["--noise", "1e-4", "--horizon", "2"] if command == "memory" else []
        assert main([command, str(DATA / "v1_job.toml"), "-o", store, *flags]) == 0
        kept = rdmcore.load(DATA / f"v2_{name}.h5")
        np.testing.assert_array_equal(rdmcore.load(store).seconds, kept.seconds)
