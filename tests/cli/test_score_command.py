import sys
from pathlib import Path

import pytest

import rdmcore
from rdmcore.cli.main import main

MINE = """
from __future__ import annotations
from dataclasses import dataclass
import rdmcore
from rdmcore.functionals import XC
from neighbour_of_mine import U

print("a word from the file")

@dataclass
class Exchange:
    strength: float

    def __call__(self, past):
        return -self.strength * past.density[0]

exchange = XC(Exchange(U / 2))
several = {"exchange": exchange, "built": lambda hamiltonian: XC(Exchange(0.0))}
broken = XC(lambda past: 1 / 0)
kick = rdmcore.Case("kick", rdmcore.models.hubbard(2, u=U), rdmcore.Kick(0.3), dt=0.2, steps=20)

if __name__ == "__main__":
    raise SystemExit("this must not run")
"""
KICK = "--case own/mine.py:kick"


@pytest.fixture(autouse=True)
def files(cli):
    Path("own").mkdir()
    Path("own/mine.py").write_text(MINE)
    Path("own/neighbour_of_mine.py").write_text("U = 2.0")


def test_baselines_and_a_users_file_give_a_table_a_file_and_a_figure(cli):
    folders = list(sys.path)
    report = cli(f"score Hartree-Fock lda own/mine.py:exchange {KICK} -o b.h5 --plot b.svg --json")
    baseline, lda, mine = report["entries"]
    assert (lda["functional"], lda["status"], lda["error"]) == ("lda", "n/a", None)
    assert mine["error"] == pytest.approx(baseline["error"], rel=1e-3)
    board = rdmcore.load("b.h5")
    assert board["exchange", "kick"].error == mine["error"] > 0.01
    assert cli("info b.h5") == f"{board}\n"
    cli("plot b.h5 -o again.png")
    assert Path("again.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in Path("b.svg").read_text()
    assert sys.path == folders


def test_the_default_is_the_three_baselines(cli):
    entries = cli(f"score {KICK} --json")["entries"]
    assert {entry["functional"]: entry["status"] for entry in entries} == {
        "hartree-fock": "ok",
        "lda": "n/a",
        "adiabatically-exact": "ok",
    }


def test_names_that_clash_get_their_source(cli):
    entries = cli("score own/mine.py:several own/mine.py:exchange --case HeH+ --json")["entries"]
    assert [entry["functional"] for entry in entries] == [
        "exchange (own/mine.py:several)",
        "built",
        "exchange (own/mine.py:exchange)",
    ]


def test_where_the_exact_runs_go(cli):
    cli(f"score hartree-fock {KICK} --no-cache")
    cli(f"score hartree-fock {KICK} --cache there --workers 1")
    assert not Path("cache").exists()
    cli(f"score hartree-fock {KICK}")
    assert len(list(Path("cache").iterdir())) == len(list(Path("there").iterdir())) == 1


@pytest.mark.slow
def test_a_users_file_reaches_dask_workers_that_cannot_import_it(cli):
    from distributed import LocalCluster

    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **local) as cluster:
        where = f"--scheduler {cluster.scheduler_address}"
        (sent,) = cli(f"score own/mine.py:exchange {KICK} {where} --json")["entries"]
    (here,) = cli(f"score own/mine.py:exchange {KICK} --json")["entries"]
    assert sent["error"] == pytest.approx(here["error"])


def test_a_functional_that_raises_shows_its_traceback(cli, capsys):
    assert main(f"score own/mine.py:broken hartree-fock {KICK}".split()) == 0
    out, err = capsys.readouterr()
    assert "broken on kick: ZeroDivisionError: division by zero; mine.py, line 19" in out
    assert "broken = XC(lambda past: 1 / 0)" in err
    assert err.count("a word from the file") == 1
    assert "1 of the 2 entries got no number" in cli(
        f"score own/mine.py:broken lda {KICK} --strict", status=3
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("hartree_fock", "did you mean 'hartree-fock'"),
        ("quiet.py", "as in quiet.py:NAME"),
        ("quiet.py:numbr", "defines no 'numbr'; did you mean 'number'"),
        ("quiet.py:number", "'number' must be a functional"),
        ("missing.py:name", "missing.py: No such file"),
        ("wrong.py:name", "wrong.py, line 2: NameError"),
        ("system.h5", "holds a System, and not a functional"),
        ("lda lda", "a name of its own"),
        ("lda --case dimmer", "did you mean 'dimer'"),
        ("lda --case quiet.py:number", "a standard case must be one of"),
        ("lda -o system.h5", "give --force"),
        ("quiet.py:number -o quiet.py --force", "is an input of this command"),
        ("lda --plot board.doc", "the suffix of the image"),
    ],
)
def test_mistakes(cli, line, message):
    Path("quiet.py").write_text("number = 3")
    Path("wrong.py").write_text("\nname = unknown")
    rdmcore.models.hubbard(2, u=1).solve().save("system.h5")
    assert message in cli(f"score {line}", status=1)


def test_only_a_python_file_on_the_command_line_is_run(cli, capsys):
    for name in ("lda", "dimer", "other"):
        Path(f"{name}.py").write_text("open('it ran', 'w').close()\nname = 'dimer'")
    Path("naming.py").write_text("name = 'other.py:name'")
    Path("job.toml").write_text('functional = "other.py:name"')
    rdmcore.score({"other.py:name": rdmcore.functionals.LDA()}, "dimer").save("board.h5")
    cli("score lda --case dimer")
    assert "other.py:name" in cli("info board.h5")
    for line in ("other", "other:name", "other.py", "job.toml", "board.h5", "naming.py:name"):
        cli(f"score {line} --case dimer", status=1)
        cli(f"score lda --case {line}", status=1)
    assert not Path("it ran").exists()
    cli("score lda --case other.py:name")
    assert Path("it ran").exists()

    with pytest.raises(SystemExit):
        main(["score", "--help"])
    assert " ".join(capsys.readouterr().out.split()).count("runs that Python file") == 2


def test_a_training_set_with_the_lags_of_a_functional(cli):
    job = """
    model = {kind = "hubbard", sites = 2, u = 2}
    field = {shape = "sin2", amplitude = 0.1, omega = 1, cycles = 1}
    propagation = {dt = 0.1, steps = 20, stride = 3}
    sweep = {delay = [4, 5, 6], field.omega = [1, 2]}
    """
    cli("training-set job.toml -o set.h5 --lags 0 0.2 0.5", job=job)
    found = rdmcore.load("set.h5")
    assert len(found) == 2
    assert found[0]["windows"].shape[1:] == (3, 2, 2)
