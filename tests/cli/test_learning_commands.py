"""`rdmcore learn` and `rdmcore predict`, from files to files."""

from pathlib import Path

import numpy as np
import pytest

import rdmcore

DIMER = rdmcore.models.hubbard(2, u=3.0).solve(spin="singlet")
GRID = {"dt": 0.1, "steps": 120}
PULSE = rdmcore.Sin2Pulse(0.8, 4.0, cycles=5)
JOB = """
[field]
shape = "sin2"
amplitude = 0.8
omega = 4.0
cycles = 5
"""


@pytest.fixture
def runs(cli):
    """Writes two runs in each format."""
    fields = rdmcore.probe_fields(amplitude=1.0, band=5.0, **GRID, count=2)
    for name, field in zip("ab", fields, strict=True):
        run = rdmcore.tdci(DIMER, field, **GRID)
        run.save(f"{name}.h5")
        rdmcore.export(run, f"{name}.npz")
        rows = np.column_stack([run.times, run.field[:, 2], rdmcore.dipole(run)[:, 2]])
        np.savetxt(f"{name}.txt", rows, header="t field dipole")


@pytest.mark.usefixtures("runs")
@pytest.mark.parametrize("files", ["a.h5 b.h5", "a.npz b.npz", "a.txt b.txt", "a.txt b.h5"])
def test_learn_and_predict(cli, files):
    learned = cli(f"learn {files} -o model.h5 --json")
    assert learned["energies"] == pytest.approx([0, 4, 5], abs=1e-9)
    cli("predict model.h5 job.toml --dt 0.05 --steps 400 -o new.h5 --strict", job=JOB)
    exact = rdmcore.dipole(rdmcore.tdci(DIMER, PULSE, dt=0.05, steps=400))
    assert np.abs(rdmcore.load("new.h5").dipole - exact)[:, 2].max() < 1e-9


@pytest.mark.usefixtures("runs")
def test_plots_exports_and_descriptions(cli):
    assert "5.00000000" in cli("learn a.h5 b.h5 -o model.h5 --plot fit.png")
    job = JOB + '[model]\nkind = "hubbard"\nsites = 2\nu = 1\n[propagation]\ndt = 0.1\nsteps = 90'
    cli("predict model.h5 job.toml -o new.csv --plot new.png", job=job)
    table = np.genfromtxt("new.csv", delimiter=",", names=True)
    exact = rdmcore.tdci(DIMER, PULSE, dt=0.1, steps=90)
    assert np.abs(table["re_q_0_1"] - exact.rdm[:, 0, 1].real).max() < 1e-9
    assert cli("info model.h5 --json")["energies"] == pytest.approx([0, 4, 5], abs=1e-9)
    cli("export model.h5 -o levels.csv")
    assert np.loadtxt("levels.csv", delimiter=",", skiprows=1)[:, 1] == pytest.approx([0, 4, 5])
    cli("plot model.h5 -o again.png")
    assert Path("again.png").read_bytes() == Path("fit.png").read_bytes()


@pytest.mark.usefixtures("runs")
def test_a_table_as_the_new_field(cli):
    cli("learn a.h5 b.h5 -o model.h5")
    times = 0.1 * np.arange(101)
    np.savetxt("pulse.txt", np.column_stack([times, PULSE(times)[:, 2]]))
    cli("predict model.h5 pulse.txt -o new.npz")
    exact = rdmcore.tdci(DIMER, PULSE, dt=0.1, steps=100)
    assert np.abs(np.load("new.npz")["rdm"] - exact.rdm).max() < 1e-9
    np.savetxt("rounded.txt", np.column_stack([times * (1 + 1e-6), PULSE(times)[:, 2]]))
    assert cli("predict model.h5 rounded.txt --json")["steps"] == 100
    assert "above the tolerance" in cli("predict model.h5 pulse.txt --tolerance 1e-20 --strict", 3)


def test_kicks(cli):
    for name, strength in (("a", 0.1), ("b", 0.5)):
        run = rdmcore.tdci(DIMER, rdmcore.Kick(strength), **GRID)
        np.savetxt(f"{name}.txt", np.column_stack([run.times, rdmcore.dipole(run)[:, 2]]))
    learned = cli("learn a.txt b.txt --kick 0.1 --kick 0,0,0.5 --json")
    assert learned["energies"] == pytest.approx([0, 4, 5], abs=1e-8)
    assert "one number, or three" in cli("learn a.txt --kick z", 2)
    assert "once for each" in cli("learn a.txt b.txt --kick 1 --kick 2 --kick 3", 1)


@pytest.mark.usefixtures("runs")
def test_mistakes(cli):
    assert "is an input" in cli("learn a.h5 b.h5 -o a.h5 --force", 1)
    assert "--dt is for tables" in cli("learn a.h5 --dt 0.1", 1)
    assert "not a model from rdmcore learn" in cli("predict a.h5 job.toml", 1, job=JOB)
    cli("learn a.h5 b.h5 -o model.h5")
    assert "--force" in cli("learn a.h5 b.h5 -o model.h5", 1)
    assert "LearnedModel in model.h5" in cli("learn model.h5", 1)
    assert "end its name in .h5" in cli("learn a.h5 b.h5 -o levels.csv", 1)
    assert "for a table, in .csv" in cli("predict model.h5 job.toml -o new.txt", 1)
    np.savetxt("early.txt", [[-9, 0], [-8, 0.1], [-7, 0]])
    assert "shift the table's times" in cli("predict model.h5 early.txt", 1)
    assert "give --dt and --steps" in cli("predict model.h5 job.toml", 1)
    excited = JOB + "[propagation]\ndt = 0.1\nsteps = 9\ninitial = 1"
    assert "sets initial" in cli("predict model.h5 job.toml", 1, job=excited)
