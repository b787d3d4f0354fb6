import json
from pathlib import Path

import pytest

from rdmcore.cli.main import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, after writing `job` there as job.toml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RDMCORE_CACHE", str(tmp_path / "cache"))

    def call(line, status=0, job=None):
        if job is not None:
            Path("job.toml").write_text(job)
        try:
            returned = main(line.split())
        except SystemExit as stopped:
            returned = stopped.code
        out, err = capsys.readouterr()
        assert returned == status, err
        if status in (1, 2):
            assert (out, err.count("\n")) == ("", 1)
        return err if status else json.loads(out) if "--json" in line else out

    return call
