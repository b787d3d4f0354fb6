import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rdmcore
from rdmcore.figures.paper import FIGURES
from rdmcore.jobs.job_file import JobFile
from rdmcore.storage import journal
from rdmcore.storage.locks import owned
from tests.molecules import molecule

EXAMPLE = Path(__file__).parents[2] / "examples" / "heh.toml"
JOB = EXAMPLE.read_text().replace("6-31g", "sto-3g").replace("20000", "3000")


@pytest.fixture(autouse=True)
def _job(cli):
    Path("job.toml").write_text(JOB)


def test_run_info_plot_and_export(cli):
    summary = cli("run job.toml -o out.h5 --compare --plot out.png")
    for expected in (
        "3 states kept, 8 unknowns",
        "6.656 a.u. (0.161 fs)",
        "largest MAE",
        "back end cpu",
    ):
        assert expected in summary
    result = rdmcore.load("out.h5")
    truth = rdmcore.tdci(result.system, rdmcore.SinePulse(0.5, 0.9, 5), dt=0.008268, steps=3000)
    for line in ("run job.toml --compare --json", "run job.toml -f -o out.h5 --compare --json"):
        report = cli(line)
        assert report["max_mae"] == pytest.approx(rdmcore.mae(result, truth).max(), abs=1e-15)
        assert report["rmse"] == pytest.approx(rdmcore.rmse(result, truth), abs=1e-15)
    described = cli("info out.h5 --json")
    assert (described["unknowns"], described["complete"]) == (8, True)
    assert described["estimated_mae"] == np.nanmax(result.error_estimate)
    assert cli("info job.toml --json")["states"] == 4
    assert "backend cuda" in cli("info")

    cli("plot out.h5 -o orders.svg --kind harmonics")
    assert r"with $\omega_0$ = 0.9 a.u." in Path("orders.svg").read_text()
    for kind in ("entries", "error --compare"):
        cli(f"plot out.h5 -f -o out.png --kind {kind}")
        assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    cli("export out.h5 -o out.csv")
    cli("export out.h5 -o out.npz")
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["im_q_0_1"], result.rdm[:, 0, 1].imag)
    np.testing.assert_array_equal(np.load("out.npz")["rdm"], result.rdm)


@pytest.mark.parametrize(
    "extra",
    [*(f'method = "{m}"' for m in ("tdci", "pure", "raw", "auto")), 'backend = "reference"'],
)
def test_every_method_and_back_end(cli, extra):
    Path("job.toml").write_text(JOB.replace("3000", "820") + extra)
    assert cli("run job.toml -o out.h5 --compare --json")["max_mae"] < 1e-10
    assert cli("run job.toml -o out.h5 --resume --json")["complete"]


def test_resume_finishes_the_same_job_only(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(journal.Writer, "commit", interrupt)
        assert "interrupted" in cli("run job.toml -o out.h5 --resume", 130)
    assert "unfinished" in cli("info out.h5")
    for right, wrong in (
        ("0.9", "0.8"),
        ("160", "150"),
        ("0.386;", "0.39;"),
        ("stride = 5", "stride = 5\ninitial = 2"),
    ):
        Path("other.toml").write_text(JOB.replace(right, wrong))
        assert "another job" in cli("run other.toml -o out.h5 --resume", 1)
    assert cli("run job.toml -o out.h5 --resume --compare --json")["max_mae"] < 1e-12


def test_a_warning_goes_to_standard_error_and_into_the_json(cli):
    Path("job.toml").write_text(JOB.replace("delay = 160", "delay = 0"))
    assert "does not determine" in cli("run job.toml --json")["warnings"][0]
    assert cli("run job.toml --strict", 3).startswith("rdmcore: warning: the estimated MAE")


@pytest.mark.slow
def test_memory_and_sweep(cli):
    from distributed import LocalCluster

    # A tight tolerance gives a long window, whose error scatters little with the rounding.
    chosen = cli("memory job.toml --tolerance 1e-12 --plot memory.svg --json")
    assert chosen["sufficient"]
    grid = "[sweep]\ndelay = [0, {delay}]\nstride = [{stride}]\nfield.omega = [0.9, 1.0]".format(
        **chosen
    )
    Path("job.toml").write_text(JOB + grid)
    local = cli("sweep job.toml -o grid.h5 --workers 2 --json")
    assert local["max_mae"][1][0][0] < 1e-12
    assert cli("sweep job.toml -o grid.h5 --json")["seconds"] == local["seconds"]
    local_only = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **local_only) as cluster:
        remote = cli(f"sweep job.toml --scheduler {cluster.scheduler_address} --json")
    np.testing.assert_allclose(remote["max_mae"], local["max_mae"], atol=1e-10)
    cli("plot grid.h5 -o grid.pdf")
    assert "delay (2) × stride (1) × field.omega (2)" in cli("info grid.h5")


def test_the_window_that_a_job_needs_whatever_its_own(cli):
    system, field = molecule("HeH+", "sto-3g"), rdmcore.SinePulse(0.5, 0.9, 5)
    expected = rdmcore.choose_memory(system, field, dt=0.008268, steps=3000, tolerance=1e-5)
    chosen = cli("memory job.toml --tolerance 1e-5 --json")
    assert (chosen["delay"], chosen["stride"]) == (expected.delay, expected.stride)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("run missing.toml", 1, "missing.toml: No such file"),
        ("run job.toml -o kept.h5", 1, "exists; give --force"),
        ("run job.toml -f -o job.toml", 1, "is an input"),
        ("run job.toml -o nowhere/out.h5", 1, "folder is missing"),
        ("run job.toml --plot out.doc", 1, "suffix of the image"),
        ("run job.toml --compair", 2, "did you mean '--compare'"),
        ("sweep job.toml --resume", 2, "--resume; see rdmcore sweep --help"),
        ("--json run job.toml", 2, "--json; see rdmcore --help"),
        ("sweep job.toml --worker 2", 2, "did you mean '--workers'"),
        ("run job.toml -o kept.h5 --resume", 1, "not an HDF5 file"),
        ("sweep job.toml", 1, "needs a [sweep] table"),
        ("export kept.h5 -o out.csv", 1, "not an HDF5 file"),
        ("plot job.toml -o out.png", 1, "not an HDF5 file"),
        ("run job.toml -o o.png --plot ./o.png", 1, "named for two outputs"),
        ("memory job.toml --noise 1e-4", 1, "[memory] lacks horizon"),
        ("walk", 2, "invalid choice"),
    ],
)
def test_a_mistake_is_one_line_and_loses_nothing(cli, line, status, message):
    Path("kept.h5").write_text("kept")
    assert message in cli(line, status)
    assert (Path("kept.h5").read_text(), Path("job.toml").read_text()) == ("kept", JOB)


@pytest.mark.parametrize("command", ["run", "sweep", "memory --noise 1e-4 --horizon 1"])
def test_no_command_overwrites_a_file_that_its_job_reads(cli, command):
    molecule("HeH+", "sto-3g").save("in.h5")
    Path("alias.h5").symlink_to("in.h5")
    before = Path("in.h5").read_bytes()
    job = '[molecule]\nfile = "in.h5"\n' + JOB[JOB.index("[field]") :] + "[sweep]\ndelay = [9]"
    for name in ("in.h5", "alias.h5"):
        assert "is an input" in cli(f"{command} job.toml -o {name} --force", 1, job)
    assert Path("in.h5").read_bytes() == before


def test_a_second_job_on_one_output_is_refused_whatever_its_flags(cli):
    Path("job.toml").write_text(JOB + "[sweep]\ndelay = [9]")
    with owned("out.h5"):
        for line in ("run", "run --force", "run --resume", "sweep", "sweep --force"):
            assert "being written" in cli(f"{line} job.toml -o out.h5", 1)


def test_resume_tells_histories_apart(cli):
    job, system = JOB.replace("3000", "820") + 'history = "q.npy"', molecule("HeH+", "sto-3g")
    field = rdmcore.SinePulse(0.5, 0.9, 5)
    for initial, status in ((0, 0), (2, 1), (0, 0)):
        np.save("q.npy", rdmcore.tdci(system, field, dt=0.008268, steps=810, initial=initial).rdm)
        system.save("system.h5")
        text = '[molecule]\nfile = "system.h5"\n' + job[job.index("[field]") :]
        cli(
            "run job.toml -o out.h5 --resume", status, text + "\nseed = 0" * Path("out.h5").exists()
        )


def test_a_saved_run_is_known_though_its_stride_had_no_effect(cli):
    job = JOB.replace("3000", "9").replace("160", "0") + 'lags = "paper"\nbackend = "reference"'
    cli("run job.toml -o out.h5", job=job)
    assert cli("run job.toml -o out.h5 --resume --json")["stride"] == 1


def test_a_failed_allocation_ends_in_advice(cli, monkeypatch):
    def fail(*_):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setattr(JobFile, "keywords", fail)
    assert "ran out of memory" in cli("run job.toml", 1)


def test_help_imports_neither_pyscf_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "rdmcore", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "figures" in done.stdout
    assert "numpy" in imported
    assert not imported & {"pyscf", "matplotlib"}


@pytest.mark.slow
def test_the_papers_figures_in_quick_mode(cli, monkeypatch):
    from matplotlib.figure import Figure

    def save_cheaply(figure, *arguments, save=Figure.savefig, **options):
        save(figure, *arguments, **options | {"dpi": 30})
        figure.set_layout_engine(None)  # One layout serves both formats.

    monkeypatch.setattr(Figure, "savefig", save_cheaply)
    assert len(cli("figures --quick --json")["written"]) == 3 * len(FIGURES)
    with Path("figures/rmse_against_stride.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["system"] == "HeH+/6-31G"]
    assert float(rows[0]["rmse"]) > 100 * float(rows[2]["rmse"])
    assert "exists" in cli("figures --quick", 1)
