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


def test_a_delay_scheme_refuses_an_absorber_before_it_seeks_its_states(cli):
    job = ATOM.replace("electrons = 1\nmatrix_free = true", "").partition("keep")[0]
    assert 'by method="tdci"' in cli("run job.toml", 1, job.replace('method = "tdci"', ""))


def test_a_misspelt_absorber_is_not_blamed_on_the_sweep(cli):
    job = ATOM.replace('"absorber"', '"absorbr"') + "[sweep]\nfield.omega = [1, 2]"
    assert "did you mean 'absorber'" in cli("sweep job.toml", 1, job)


def test_a_job_scans_the_yield_against_the_intensity(cli):
    grid = {"field.intensity_w_cm2": [1e14, 1e15], "system.electrons": [1], "field1.delay": [0, 2]}
    axes = "".join(f"{name} = {values}\n" for name, values in grid.items())
    job = f"{ATOM}every = 50\n[sweep]\n{axes}stride = [1, 2]"
    report = cli("sweep job.toml -o a.h5 --plot a.png --json", job=job)

    def atom(electrons):
        return models.grid_1d(X, soft_nucleus(1), electrons=electrons)

    found = rdmcore.sweep(atom, PULSE + DRAIN, grid=grid, dt=0.2, steps=150, keep="survival")
    assert list(report["coords"]) == list(grid)
    assert np.allclose(report["ion_yield"], found.ion_yield, rtol=1e-8, atol=0)
    assert found.ion_yield[1, 0, 0] > 5 * found.ion_yield[0, 0, 0]
    cli("export a.h5 -o a.csv")
    assert float(last_row("a.csv")["ion_yield"]) == pytest.approx(found.ion_yield[-1, 0, -1])
    cli("export a.h5 -o a.npz")
    with np.load("a.npz") as arrays:
        assert arrays["density"].shape == (2, 1, 2, 4, 61)
        assert np.allclose(arrays["ion_yield"], found.ion_yield, rtol=1e-8, atol=0)
    assert "yield of ions" in cli("info a.h5")
    cli("plot a.h5 --quantity dipole --along field1.delay -o b.png")
    assert "cannot take an Absorber" in cli("sweep job.toml --measure error", 1)


def test_a_job_scans_the_states_under_their_names_in_python(cli):
    job = """
        model = {kind = "hubbard", sites = 2, u = 2, spin = 0}
        field = {shape = "kick", strength = 0.1}
        propagation = {dt = 0.1, steps = 3, keep = ["populations", "rdm"]}
        sweep = {count = [2, 3], system.u = [1, 2]}
    """
    report = cli("sweep job.toml --measure tdci --json", job=job)
    dimer = models.hubbard(2, u=1).solve(spin=0)
    run = rdmcore.tdci(dimer, rdmcore.Kick(0.1), dt=0.1, steps=3, keep="populations")
    assert np.allclose(report["populations"][1][0], rdmcore.populations(run)[-1])
    assert report["populations"][0][0][2] is None


def test_one_electron_on_a_wide_grid_is_not_solved(cli):
    job = ATOM.replace("matrix_free = true", "").replace("points = 61", "points = 201")
    assert (
        cli("run job.toml --json", job=job.replace("steps = 150", "steps = 2"))["determinants"]
        == 201
    )
