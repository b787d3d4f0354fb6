import errno
import fcntl
import os
import signal
import stat
import subprocess
import sys
from contextlib import ExitStack

import pytest

import rdmcore
from rdmcore.storage import journal
from rdmcore.storage.locks import lock_contents, owned
from rdmcore.storage.replacing import replacing
from tests.synthetic import PULSE, STEP, synthetic

OPTIONS = {"dt": STEP, "steps": 100, "delay": 20, "stride": 2}


def test_a_file_is_owned_before_it_exists_by_any_name(tmp_path):
    path, link = tmp_path / "run.h5", tmp_path / "link.h5"
    link.symlink_to(path)
    with owned(path) as ours:
        for name in (path, link):
            with pytest.raises(OSError, match="being written"):
                rdmcore.propagate_to(name, synthetic(2), PULSE, **OPTIONS)
        synthetic(2).save(ours)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["link.h5", "run.h5"]
    synthetic(3).save(link)
    assert link.is_symlink()


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_a_running_writer_keeps_its_file_though_it_is_read(tmp_path, monkeypatch):
    path, commit, refused = tmp_path / "run.h5", journal.Writer.commit, []
    script = (
        "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'rb+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    )

    def intruding(*arguments):
        monkeypatch.undo()
        rdmcore.load(path)
        os.link(path, tmp_path / "alias.h5")
        for write in (
            lambda: rdmcore.resume(path),
            lambda: rdmcore.resume(tmp_path / "alias.h5"),
            lambda: rdmcore.propagate_to(path, synthetic(3), PULSE, overwrite=True, **OPTIONS),
            lambda: synthetic(3).save(path),
        ):
            with pytest.raises(OSError, match="being written"):
                write()
        other = subprocess.run([sys.executable, "-c", script, path], capture_output=True)
        refused.append(b"BlockingIOError" in other.stderr)
        commit(*arguments)

    monkeypatch.setattr(journal.Writer, "commit", intruding)
    result = rdmcore.load(rdmcore.propagate_to(path, synthetic(2), PULSE, **OPTIONS))
    assert refused == [True]
    assert (result.complete, result.system.n_states) == (True, synthetic(2).n_states)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode_and_is_never_more_open(tmp_path, mode):
    path = tmp_path / "private.h5"
    path.touch()
    path.chmod(mode)
    with replacing(path) as temporary:
        assert not stat.S_IMODE(temporary.stat().st_mode) & ~mode
    rdmcore.propagate_to(path, synthetic(2), PULSE, overwrite=True, **OPTIONS)
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_the_longest_names_work_and_a_longer_one_is_refused(tmp_path):
    for name in ("ℓ" * 82 + ".h5", "x" * 252 + ".h5"):
        path = rdmcore.propagate_to(tmp_path / name, synthetic(2), PULSE, **OPTIONS)
        assert rdmcore.load(path).complete
    with pytest.raises(OSError, match="too long"), owned(tmp_path / ("x" * 256)):
        pass


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, synced = tmp_path / "new.txt", []

    def record(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", record)
    with replacing(path) as temporary:
        temporary.write_text("whole")
    assert synced == [(False, False), (True, True)]


def test_only_linux_gets_its_struct_flock(tmp_path, monkeypatch):
    path, calls = tmp_path / "run.h5", []
    with path.open("wb") as stream, monkeypatch.context() as patch:
        patch.setattr(fcntl, "F_OFD_SETLK", 90, raising=False)
        patch.setattr(fcntl, "fcntl", lambda *_: calls.append("fcntl"))
        patch.setattr(fcntl, "lockf", lambda *_: calls.append("lockf"))
        for platform in ("linux", "darwin"):
            patch.setattr(sys, "platform", platform)
            lock_contents(stream.fileno(), path)
    assert calls == ["fcntl", "lockf"]


def test_the_next_owner_removes_what_a_killed_writer_left(tmp_path):
    path, neighbour = (tmp_path / ("x" * 70 + ending) for ending in "ab")
    path.write_text("former")
    script = (
        "import signal, sys\n"
        "from rdmcore.storage.replacing import replacing\n"
        "with replacing(sys.argv[1]) as temporary:\n"
        "    temporary.write_text('half')\n"
        "    signal.raise_signal(signal.SIGKILL)"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    with owned(neighbour):
        assert [left.read_text() for left in tmp_path.glob(".*.part")] == ["half"]
    with owned(path):
        pass
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "former")


def test_a_refused_writer_leaves_the_temporary_of_the_owner(tmp_path):
    path = tmp_path / "new.txt"
    with replacing(path) as temporary:
        temporary.write_text("whole")
        with pytest.raises(FileExistsError, match="being written"), replacing(path):
            pass
    assert path.read_text() == "whole"


def test_without_locks_a_writer_never_publishes_the_half_of_another(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    path = tmp_path / "shared.txt"
    path.write_text("former")
    first, second = ExitStack(), ExitStack()
    first.enter_context(replacing(path)).write_text("whole")
    second.enter_context(replacing(path)).write_text("half")
    with pytest.raises(FileExistsError, match="being written"):
        first.close()
    with pytest.raises(FileNotFoundError):
        second.close()
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "former")
