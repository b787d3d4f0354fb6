import dataclasses
import errno
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import rdmcore
from rdmcore.backends.cpu import CpuBackend
from rdmcore.runs import checkpoint, results
from rdmcore.runs.search import Search
from rdmcore.schemes import scheme
from rdmcore.storage import journal
from tests.molecules import molecule, pulse
from tests.synthetic import PULSE, STEP, noisy, synthetic

OPTIONS = {"dt": STEP, "steps": 400, "delay": 20, "stride": 4}


def assert_same(a, b, tolerance=0.0):
    assert type(a) is type(b)
    for field in dataclasses.fields(a):
        ours, theirs = getattr(a, field.name), getattr(b, field.name)
        if field.name in ("rdm", "state", "residual", "error_estimate") and ours is not None:
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
        elif field.name == "condition":
            np.testing.assert_allclose(ours, theirs, rtol=0.5 if tolerance else 0)
        elif field.name in ("system", "drive"):
            np.testing.assert_equal(ours.to_tree(), theirs.to_tree())
        elif field.name != "seconds":
            np.testing.assert_equal(ours, theirs)


def test_systems_and_results_come_back_whole(tmp_path):
    path, system = tmp_path / "saved.h5", molecule("HeH+", "sto-3g")
    system.save(path)
    for loaded in (rdmcore.load(path), rdmcore.load_system(path)):
        np.testing.assert_equal(loaded.to_tree(), system.to_tree())
    field = pulse("HeH+") + rdmcore.Kick(0.1, 3)
    with pytest.warns(rdmcore.AccuracyWarning):
        warned = rdmcore.propagate(system, field, **OPTIONS | {"delay": 0}, observables="real")
    for result in (
        rdmcore.tdci(system, field, dt=STEP, steps=39, keep_state=True, sampling="magnus4"),
        rdmcore.propagate(
            system, field, **OPTIONS, keep_state=True, every=3, initial=[0.6, 0, 0.8j, 0]
        ),
        warned,
    ):
        result.save(path)
        assert_same(rdmcore.load(path), result)
    assert rdmcore.load_system(path, spin=0).n_states == 3


def test_plain_h5py_reads_the_documented_layout(tmp_path):
    result = rdmcore.propagate(synthetic(3), PULSE, **OPTIONS)
    with h5py.File(
        rdmcore.propagate_to(tmp_path / "run.h5", synthetic(3), PULSE, **OPTIONS)
    ) as file:
        assert (file.attrs["format_version"], file.attrs["kind"], file.attrs["delay"]) == (
            2,
            "propagation",
            20,
        )
        assert file["versions"].attrs["numpy"] == np.__version__
        assert file["inputs/field"].attrs["dt"] == STEP
        assert file["system/energies"].attrs["units"] == "hartree"
        np.testing.assert_array_equal(file["rdm"], result.rdm)


def test_other_files_are_refused_by_name(tmp_path):
    path = tmp_path / "other.h5"

    def refused(message):
        with pytest.raises(rdmcore.FileFormatError, match=rf"other\.h5.*{message}"):
            rdmcore.load(path)

    synthetic(2).save(path)
    with h5py.File(path, "a") as file:
        del file["system/dipole"]
    refused("lacks 'dipole'")
    with h5py.File(path, "a") as file:
        file["system/dipole"] = h5py.ExternalLink("elsewhere.h5", "/dipole")
    refused("is a link")
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 3
    refused("version 3 is newer.*upgrade")
    path.write_bytes(path.read_bytes()[:3000])
    refused("cut off")
    h5py.File(path, "w").close()
    refused("not written by rdmcore")
    path.write_text("text")
    refused("not an HDF5 file")


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr(scheme, "segment_length", lambda model, layout: 90)
    monkeypatch.setattr(checkpoint.Pace, "is_due", lambda _: True)


@pytest.mark.usefixtures("short_segments")
@pytest.mark.parametrize(
    "extra",
    [
        pytest.param({"keep_state": True, "every": 7}, marks=pytest.mark.slow),
        {"method": "pure", "delay": 6},
        {
            "history": noisy(rdmcore.tdci(synthetic(3), PULSE, dt=STEP, steps=99).rdm, 1e-8),
            "lags": "paper",
        },
    ],
)
def test_a_disk_that_fills_at_any_write_leaves_a_checkpoint(tmp_path, monkeypatch, extra):
    expected, real_write, lengths = (
        rdmcore.propagate(synthetic(3), PULSE, **OPTIONS | extra),
        os.pwrite,
        set(),
    )
    for allowed in range(0, 100, 5 if "every" in extra else 23):
        budget = iter(range(allowed))

        def write(descriptor, data, offset, budget=budget):
            if next(budget, None) is None:
                real_write(descriptor, data[: len(data) // 16 * 8], offset)
                raise OSError(errno.ENOSPC, "No space left on device")
            return real_write(descriptor, data, offset)

        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", write)
            with pytest.raises(OSError, match="No space"):
                rdmcore.propagate_to(
                    tmp_path / "run.h5", synthetic(3), PULSE, overwrite=True, **OPTIONS | extra
                )
        with pytest.warns(UserWarning, match="unfinished"):
            partial = rdmcore.load(tmp_path / "run.h5")
        lengths.add(len(partial.rdm))
        np.testing.assert_array_equal(partial.rdm, expected.rdm[: len(partial.rdm)])
        assert_same(rdmcore.load(rdmcore.resume(tmp_path / "run.h5")), expected, 1e-13)
    assert len(lengths) >= 3


def python(script, *arguments, **options):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **options)


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.slow
def test_kill_9_at_several_moments(tmp_path):
    path, options = tmp_path / "run.h5", OPTIONS | {"steps": 200_000, "every": 10}
    script = f"""
import os, sys, rdmcore
from rdmcore.runs import checkpoint, results
from rdmcore.schemes import scheme
from tests.synthetic import PULSE, synthetic
scheme.segment_length, checkpoint.Pace.is_due = (lambda model, layout: 100), (lambda _: True)
if os.path.exists(sys.argv[1]):
    rdmcore.resume(sys.argv[1])
else:
    rdmcore.propagate_to(sys.argv[1], synthetic(3), PULSE, **{options})
"""
    expected, reached = rdmcore.propagate(synthetic(3), PULSE, **options), 0
    for pause in (0.0, 0.003, 0.011, 0.027):
        before = path.exists() and path.stat().st_mtime_ns
        with python(script, path) as child:
            while child.poll() is None and not (
                path.exists()
                and path.stat().st_mtime_ns != before
                and len(rdmcore.load(path).rdm) > reached
            ):
                time.sleep(0.01)
            time.sleep(pause)
            child.kill()
        partial = rdmcore.load(path)
        reached = len(partial.rdm)
        assert not partial.complete
        assert rdmcore.mae(partial, expected.rdm[:reached]).max() < 1e-11
    assert rdmcore.mae(rdmcore.load(rdmcore.resume(path)), expected).max() < 1e-10


@pytest.mark.parametrize(
    "call",
    [
        "propagate(*given, **options).save(path)",
        "propagate_to(path, *given, overwrite=True, **options)",
    ],
)
def test_no_room_for_a_new_file_leaves_the_old_one(tmp_path, call):
    synthetic(2).save(tmp_path / "old.h5")
    script = f"""
import sys, rdmcore
from tests.synthetic import PULSE, synthetic
path, given, options = sys.argv[1], (synthetic(3), PULSE), {OPTIONS}
try:
    rdmcore.{call}
except OSError:
    sys.exit(7)
"""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    assert python(script, tmp_path / "old.h5", preexec_fn=limit).wait() == 7
    assert [path.name for path in tmp_path.iterdir()] == ["old.h5"]
    assert rdmcore.load(tmp_path / "old.h5").n_states == 3


def test_streaming_asks_before_it_overwrites_and_names_a_misspelling(tmp_path):
    path = rdmcore.propagate_to(tmp_path / "run.h5", synthetic(2), PULSE, dt=STEP, steps=99)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        rdmcore.propagate_to(path, synthetic(2), PULSE, dt=STEP, steps=99)
    with pytest.raises(TypeError, match="did you mean 'stride'"):
        rdmcore.propagate_to(path, synthetic(2), PULSE, strid=1)
    before = path.read_bytes()
    assert rdmcore.resume(path).read_bytes() == before


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.usefixtures("short_segments")
@pytest.mark.slow
def test_a_resumed_run_repeats_the_retries_of_automatic_memory(tmp_path, monkeypatch):
    best, commit, layouts = Search.best, journal.Writer.commit, set()
    monkeypatch.setattr(Search, "best", lambda search: best(search) - 3)  # As if it had misjudged.
    path, job = (
        tmp_path / "run.h5",
        {"system": synthetic(3), "field": PULSE, "dt": STEP, "steps": 400},
    )
    expected = rdmcore.load(rdmcore.propagate_to(path, **job))
    for allowed in (0, 1, 3):
        budget = iter(range(allowed))

        def interrupted(*arguments, budget=budget):
            if next(budget, None) is None:
                raise KeyboardInterrupt
            commit(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(journal.Writer, "commit", interrupted)
            with pytest.raises(KeyboardInterrupt):
                rdmcore.propagate_to(path, overwrite=True, **job)
        layouts.add(rdmcore.load(path).memory)
        assert_same(rdmcore.load(rdmcore.resume(path)), expected, 1e-11)
    assert min(layouts) < expected.memory


def test_a_finished_run_announces_no_wait(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(CpuBackend, "seconds", lambda *_: 600.0)
    path = rdmcore.propagate_to(tmp_path / "run.h5", synthetic(2), PULSE, **OPTIONS)
    assert "will take about 10 minutes" in capsys.readouterr().err
    rdmcore.resume(path)
    assert not capsys.readouterr().err


def test_a_seed_of_any_size_is_kept(tmp_path):
    options = OPTIONS | {"seed": 2**64 + 5}
    rdmcore.propagate(synthetic(2), PULSE, **options).save(tmp_path / "whole.h5")
    rdmcore.resume(rdmcore.propagate_to(tmp_path / "run.h5", synthetic(2), PULSE, **options))
    for name in ("whole.h5", "run.h5"):
        assert rdmcore.load(tmp_path / name).inputs["seed"] == 2**64 + 5


def test_overwrite_takes_no_word_for_yes(tmp_path):
    with pytest.raises(TypeError, match="overwrite"):
        rdmcore.propagate_to(tmp_path / "run.h5", synthetic(2), PULSE, overwrite="no", **OPTIONS)


def test_a_streamed_state_keeps_its_ci_vectors_however_large(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_SMALL_ORIGIN_BYTES", -(2**40))
    system, path = molecule("HeH+", "sto-3g"), tmp_path / "run.h5"
    for kept in (True, False):
        rdmcore.propagate_to(
            path, system, pulse("HeH+"), overwrite=True, keep_state=kept, **OPTIONS
        )
        assert (rdmcore.load(path).system.ci_vectors is not None) == kept
