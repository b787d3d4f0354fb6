"""Lattices, grids, potentials and memory curves from job files."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import rdmcore
from rdmcore import models
from rdmcore.analysis.correlation import equation_of_motion
from rdmcore.analysis.kohn_sham import kohn_sham
from rdmcore.figures.memory_study import PARTS
from rdmcore.jobs.job_file import JobFile
from rdmcore.storage import journal
from rdmcore.studies.training_point import TrainingPoint

CHAIN = '[model]\nkind = "hubbard"\nsites = 4\nu = 4\n'
GRID = '[model]\nkind = "grid_1d"\nx = {start = -9, stop = 9, points = 25}\nstencil = 3\n'
FIELD = '[[field]]\nshape = "sin2"\namplitude = 0.02\nomega = 1.5\ncycles = 2\n'
STEPS = "[propagation]\ndt = 0.1\nsteps = 120\n"
PULSE, X = rdmcore.Sin2Pulse(0.02, 1.5, 2), np.linspace(-9, 9, 25)


def table(name):
    return np.genfromtxt(name, delimiter=",", names=True)


def test_potentials_run_save_and_export(cli):
    np.savetxt("strength.txt", ramp := np.linspace(0, 0.1, 120))
    hop = np.diag([0.5j, 0, 0], 1) + np.diag([-0.5j, 0, 0], -1)
    np.save("hop.npy", hop)
    fields = f"{FIELD}{FIELD}operator = [1, 0, 0, 0]\ndelay = 1\n"
    fields += '[[field]]\nshape = "array"\nfile = "strength.txt"\noperator = "hop.npy"\n'
    job = f'{CHAIN}spin = 0\n{fields}{STEPS}method = "auto"'
    assert cli("run job.toml -o out.h5 --compare --json", job=job)["method"] != "auto"
    field = PULSE + rdmcore.Potential([1, 0, 0, 0], PULSE.delayed(1)) + rdmcore.Potential(hop, ramp)
    exact = rdmcore.tdci(models.hubbard(4, u=4), field, dt=0.1, steps=120)
    assert rdmcore.mae(rdmcore.load("out.h5"), exact).max() < 1e-8
    cli("export out.h5 -o out.csv")
    np.testing.assert_allclose(table("out.csv")["strength_2_au"][:120], ramp)
    other = job.replace("[1, 0, 0, 0]", "[0, 0, 0, 1]")
    assert "another job" in cli("run job.toml -o out.h5 --resume", 1, other)


def test_a_reduced_run_resumes_without_reducing_again(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    job = f'{CHAIN}reduce = 1e-4\n{FIELD}{STEPS}method = "pure"'
    with monkeypatch.context() as patch:
        patch.setattr(journal.Writer, "commit", interrupt)
        cli("run job.toml -o out.h5", 130, job)
    monkeypatch.delattr(rdmcore.systems.hamiltonian.Hamiltonian, "reduce")
    report = cli("run job.toml -o out.h5 --resume --json")
    exact = rdmcore.tdci(models.hubbard(4, u=4), PULSE, dt=0.1, steps=120)
    error = rdmcore.mae(rdmcore.load("out.h5"), exact).max()
    assert error == pytest.approx(report["reduction_error"], abs=1e-7)
    assert report["states"] < 20


def test_a_grid_runs_without_a_matrix_and_exports_what_follows(cli):
    job = f"{GRID}charges = [1, 1]\nbond_length = 1.6\nmatrix_free = true\n{FIELD}{STEPS}"
    job += 'method = "tdci"\nkeep_state = true\nevery = 2'
    assert cli("run job.toml -o out.h5 --plot out.png --json", job=job)["determinants"] == 625
    assert cli("run job.toml -o out.h5 --resume --json")["complete"]
    molecule = models.grid_1d(X, -1 / np.hypot(1, X - 0.8) - 1 / np.hypot(1, X + 0.8), stencil=3)
    exact = rdmcore.tdci(molecule, PULSE, dt=0.1, steps=120, every=2, keep_state=True)
    for kind in ("density", "terms", "energy"):
        cli(f"export out.h5 -o {kind}.csv --kind {kind}")
        cli(f"plot out.h5 -o {kind}.png --kind {kind}")
    found = table("density.csv").reshape(61, 25)
    np.testing.assert_allclose(found["density"], exact.rdm.diagonal(0, 1, 2).real, atol=1e-9)
    np.testing.assert_allclose(found["z_au"][3], X)
    terms = equation_of_motion(exact).correlation[:, 11, 12]
    np.testing.assert_allclose(table("terms.csv")["im_correlation_11_12"], terms.imag, atol=1e-9)
    assert "nothing to compare" in cli("plot out.h5 -o no.png --compare", 1)


def test_the_parts_of_a_grids_potential_add(cli):
    keys = "charges = 2\npositions = 0.5\nsoftening = 2\ntrap = 0.1\npotential = 1\n"
    Path("job.toml").write_text(f"{GRID}{keys}interaction.strength = 0.5\n{FIELD}{STEPS}")
    model = JobFile("job.toml").keywords({"model.interaction.softening": 3})["system"]
    np.testing.assert_allclose(model.external, 1 + 0.005 * X**2 - 2 / np.hypot(2, X - 0.5))
    np.testing.assert_allclose(model.interaction[0], 0.5 / np.hypot(3, X - X[0]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GRID + "potential = \"__import__('os').getcwd()\"", "No such file"),
        (GRID + 'trap = 1\ninteraction = "1 / d"', "must be a table"),
        (GRID + "potential = [1, 2]", "each of the 25 points"),
        (GRID + "charges = [1, 1]", "needs bond_length"),
        (GRID, "needs charges, trap or potential"),
        (GRID.replace("25", "10_000_000_000") + "trap = 1", "GB of memory"),
        (CHAIN + 'periodic = "false"', "periodic must be"),
        (CHAIN + "stencil = 3", "no key 'stencil'"),
        (CHAIN.replace("hubbard", "hubard"), "did you mean 'hubbard'"),
    ],
)
def test_a_wrong_model_is_named(cli, model, message):
    assert message in cli("run job.toml", 1, f"{model}\n{FIELD}{STEPS}")


def test_info_shows_charge_spin_and_core_potential(cli):
    molecule = '[molecule]\natoms = "Na 0 0 0; H 0 0 1.9"\ncharge = 1\n'
    molecule += 'basis = {Na = "lanl2dz", H = "sto-3g"}\necp = {Na = "lanl2dz"}\n'
    found = cli("info job.toml --json", job=molecule + FIELD + STEPS)
    assert (found["charge"], found["spin"], found["electrons"]) == (1, "doublet", 1)
    assert "lanl2dz" in found["core_potential"]
    huge = CHAIN.replace("sites = 4", "sites = [3, 4]") + "reduce = true\n"
    assert cli("info job.toml --json", job=huge + FIELD + STEPS)["determinants"] == 853_776


def test_a_memory_curve_and_a_sweep_of_them(cli):
    job = CHAIN.replace("4\nu = 4", "2\nu = 1") + "spin = 0\n[memory]\nprior = [0.6, 0.3, 0.1]\n"
    job += "noise = 1e-4\nhorizon = 5\nmemories = [0, 1, 5]\n"
    curve = cli("memory job.toml -o curve.h5 --plot curve.png --json", job=job)
    np.testing.assert_allclose(curve["errors"], [5.251e-1, 6.892e-4, 1.105e-4], rtol=1e-3)
    assert cli("info curve.h5 --json")["errors"] == curve["errors"]
    cli("export curve.h5 -o curve.csv")
    assert table("curve.csv")["errors"].tolist() == curve["errors"]
    assert cli("memory job.toml --noise 1e-2 --json")["errors"][1] > curve["errors"][1]

    found = cli("sweep job.toml -o grid.h5 --json", job=job + "[sweep]\nmodel.u = [0.1, 1]")
    assert found["memory_time"][1] == pytest.approx(curve["memory_time"])
    assert cli("memory job.toml -o grid.h5 --plot u.svg --json")["seconds"] == found["seconds"]
    assert "model.u" in Path("u.svg").read_text()
    cli("export grid.h5 -o grid.csv")
    assert table("grid.csv")["modelu"].tolist() == [0.1] * 3 + [1] * 3


def test_a_sweep_over_geometry_plots_against_it(cli):
    chains = ", ".join(f'"H 0 0 0; H 0 0 {length}"' for length in (0.71, 0.93))
    job = f'[molecule]\nbasis = "sto-3g"\n{FIELD}{STEPS}[sweep]\nmolecule.atoms = [{chains}]'
    cli("sweep job.toml -o grid.h5", job=job)
    ax = rdmcore.plot.error_against_memory(rdmcore.load("grid.h5"))
    assert ax.get_xlabel() == "molecule.atoms"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.71", "0.93"]


def test_the_exact_potential_and_a_training_set(cli):
    job = CHAIN.replace("4\nu = 4", "2\nu = 1") + FIELD + STEPS + "keep_state = true\ndelay = 9\n"
    cli("run job.toml -o out.h5", job=job + 'method = "tdci"')
    exact = kohn_sham(rdmcore.load("out.h5"))
    cli("export out.h5 -o xc.npz --kind xc")
    np.testing.assert_array_equal(np.load("xc.npz")["xc"], exact.xc)
    cli("export out.h5 -o xc.csv --kind xc --time 5")
    np.testing.assert_allclose(table("xc.csv")["adiabatic_xc"], exact.adiabatic_xc(50), atol=1e-12)
    cli("plot out.h5 -o xc.svg --kind xc")
    assert "$t$ = 12 a.u." in Path("xc.svg").read_text()
    assert "between 0 and 12" in cli("plot out.h5 -o late.png --kind xc --time 13", 1)

    cli("training-set job.toml -o set.h5 --target xc", job=job + "[sweep]\nmodel.u = [2, 1]")
    run = rdmcore.load("set.h5")[1]
    np.testing.assert_allclose(run["targets"]["xc"], exact.xc[run["steps"]], atol=1e-9)
    assert "2 ok" in cli("info set.h5")


def test_the_basis_of_the_start_can_be_an_axis_of_a_training_set(cli):
    job = CHAIN.replace("4\nu = 4", "2\nu = 1") + FIELD + STEPS + "delay = 0\n"
    job += 'initial = [1, 0, 0, 0]\n[sweep]\ninitial_as = ["amplitudes", "ci_vector"]'
    cli("training-set job.toml -o set.h5", job=job)
    densities = [np.diag(run["windows"][0, 0]) for run in rdmcore.load("set.h5")]
    np.testing.assert_allclose(densities, [[1, 1], [2, 0]], atol=1e-12)


@pytest.mark.parametrize("first", ["", "--resume", "--force"])
def test_a_training_set_resumes(cli, monkeypatch, first):
    job = CHAIN.replace("4\nu = 4", "2\nu = 1") + FIELD + STEPS + "delay = 2\n[sweep]\n"
    line, computed, compute = (
        "training-set job.toml -o set.h5 --workers 1",
        [],
        TrainingPoint.compute,
    )
    if first == "--force":
        cli(line, job=job + "initial = [0]")

    def second_is_interrupted(point, context):
        computed.append(point.initial)
        if len(computed) == 2:
            raise KeyboardInterrupt
        return compute(point, context)

    monkeypatch.setattr(TrainingPoint, "compute", second_is_interrupted)
    cli(f"{line} {first}", 130, job + "initial = [0, 1]")
    assert "other inputs" in cli(f"{line} --resume", 1, job + "initial = [0, 2]")
    assert "2 ok" in cli(f"{line} --resume", job=job + "initial = [0, 1]")
    assert computed == [0, 1, 1]
    finished = Path("set.h5").read_bytes()
    assert "2 ok" in cli(f"{line} --resume")
    assert "give --force" in cli(line, 1)
    for other in ("initial = [0, 2]", "initial = [0, 1]\nstride = [1]"):
        assert "set.h5 was made with other inputs" in cli(f"{line} --resume", 1, job + other)
    assert (computed, Path("set.h5").read_bytes()) == ([0, 1, 1], finished)
    shutil.copyfile(Path(__file__).parents[1] / "studies/data/v2_training_set.h5", "set.h5")
    assert "nothing to resume" in cli(f"{line} --resume", 1)
    assert sorted(path.name for path in Path().iterdir()) == ["job.toml", "set.h5"]


@pytest.mark.slow
def test_the_study_of_memory(cli):
    part = next(iter(PARTS))
    assert len(cli(f"memory-study --quick --part {part} --json")["written"]) == 3
    assert "exists" in cli(f"memory-study --quick --part {part}", 1)
