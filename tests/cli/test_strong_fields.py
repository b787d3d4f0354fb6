"""Jobs with an absorber, with `keep`, and with sweeps of TDCI."""

import csv
from pathlib import Path

import numpy as np
import pytest

import rdmcore
from rdmcore import Absorber, Sin2Pulse, models
from tests.hamiltonians import soft_nucleus

ATOM = """
[model]
kind = "grid_1d"
x = {start = -20, stop = 20, points = 61}
charges = [1]
electrons = 1
matrix_free = true

[[field]]
shape = "sin2"
amplitude = 0.2
omega = 0.8
cycles = 2

[[field]]
shape = "absorber"
width = 10

[propagation]
method = "tdci"
dt = 0.2
steps = 150
keep = ["dipole", "density"]
"""
X = np.linspace(-20, 20, 61)
DRAIN = Absorber(0.016 * np.clip(np.abs(X) - 10, 0, None) ** 2)
PULSE = Sin2Pulse(0.2, 0.8, cycles=2)


def last_row(path):
    with Path(path).open() as table:
        return list(csv.DictReader(table))[-1]


def test_a_job_gives_an_absorber_by_its_width(cli):
    atom = models.grid_1d(X, soft_nucleus(1), electrons=1)
    exact = rdmcore.tdci(atom, PULSE + DRAIN, dt=0.2, steps=150)
    survival = rdmcore.survival(exact)[-1]
    assert survival < 0.99
    report = cli("run job.toml -o a.h5 --plot a.png --strict --json", job=ATOM)
    assert report["survival"] == pytest.approx(survival)
    stored = rdmcore.load("a.h5")
    assert stored.keep == ("dipole", "density", "survival")
    assert np.allclose(rdmcore.density(stored), rdmcore.density(exact), rtol=0, atol=1e-12)
    for kind in ("harmonics", "survival"):
        cli(f"plot a.h5 --kind {kind} -o {kind}.png")
    cli("export a.h5 --kind survival -o a.csv")
    assert float(last_row("a.csv")["survival"]) == pytest.approx(survival)
    assert '"rdm" in keep=' in cli("plot a.h5 --kind occupations -o b.png", 1)

    cli("run job.toml -o a.h5 --resume")
    for old, new in ((', "density"', ""), ("width = 10", "width = 10\nheight = 1")):
        assert "made by another job" in cli(
            "run job.toml -o a.h5 --resume", 1, ATOM.replace(old, new)
        )


def test_a_job_finds_the_states_whose_populations_it_keeps(cli):
    job = """
        model = {kind = "hubbard", sites = 7, u = 2, electrons = 4}
        field = [{shape = "kick", strength = 0.1}, {shape = "absorber", strength = "w.txt"}]
        propagation = {method = "tdci", dt = 0.1, steps = 3, keep = ["populations"]}
    """
    np.savetxt("w.txt", np.full(7, 0.1))
    cli("run job.toml -o a.h5", job=job)
    assert rdmcore.populations(rdmcore.load("a.h5"))[-1].sum() == pytest.approx(np.exp(-0.24))
    cli("plot a.h5 --kind populations -o a.png")
    cli("export a.h5 --kind populations -o a.csv")
    assert "population_440" in last_row("a.csv")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("width = 10", "width = 20", "width must be below 20, half of"),
        ("width = 10", "width = -1", "width must be positive"),
        ("width = 10", "widht = 10", "did you mean 'width'"),
        ("width = 10", "width = 10\nheight = -1", "height must be at least 0"),
        ("width = 10", "", "needs either width"),
        ("width = 10", "strength = [1, 2]", "this system's 61 sites, got 2"),
        ('method = "tdci"', "", 'keep needs method = "tdci"'),
        ("matrix_free = true", "reduce = true", "cannot take an Absorber"),
        ('"density"', '"densty"', "did you mean 'density'"),
    ],
)
def test_mistakes_are_named_before_a_file_is_made(old, new, message, cli):
    assert message in cli("run job.toml -o a.h5", 1, ATOM.replace(old, new))
    assert not Path("a.h5").exists()
