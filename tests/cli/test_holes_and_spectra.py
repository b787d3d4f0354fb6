"""Charges, cubes and spectra from saved files alone."""

from pathlib import Path

import numpy as np
import pytest
from pyscf import mcscf
from pyscf.tools import cubegen

import rdmcore
from rdmcore import Kick
from rdmcore.chemistry import pyscf_integrals
from rdmcore.cli import outputs
from rdmcore.cli.main import main
from tests.molecules import molecule, water

JOB = """
[molecule]
atoms = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.79 -0.5"
basis = "sto-3g"
active_space = [4, 4]
ionize = 3
[field]
shape = "none"
[propagation]
method = "tdci"
dt = 0.1
steps = 20
"""


@pytest.fixture
def lines(monkeypatch):
    """The lines of the last plot."""
    from matplotlib.figure import Figure

    drawn = []

    def save_image(path, panels):
        ax = Figure().subplots()
        panels[0](ax=ax)
        drawn[:] = [line.get_ydata() for line in ax.lines]

    monkeypatch.setattr(outputs, "save_image", save_image)
    return drawn


def test_a_job_with_a_hole_gives_its_charges_and_cubes(cli, lines):
    neutral = rdmcore.Hamiltonian.from_pyscf(mcscf.CASCI(water(), 4, 4))
    cation, hole = rdmcore.ionize(neutral, 3)
    run = rdmcore.tdci(cation, None, dt=0.1, steps=20, initial=hole)
    charges = rdmcore.atomic_charges(run)
    cli("run job.toml -o out.h5", job=JOB)
    cli("run job.toml -o out.h5 --resume")
    assert cli("info job.toml --json")["charge"] == 1
    Path("job.toml").unlink()
    cli("export out.h5 --kind charges -o charges.csv")
    assert Path("charges.csv").read_text().startswith("time_au,charge_O0,charge_H1,charge_H2")
    table = np.loadtxt("charges.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 1:], charges, atol=1e-6)
    cli("export out.h5 --kind charges -o charges.npz")
    assert np.load("charges.npz")["atomic_numbers"].tolist() == [8, 1, 1]
    cli("plot out.h5 --kind charges -o charges.png")
    np.testing.assert_allclose(lines, charges.T, atol=1e-6)

    neutral.solve(count=1).save("system.h5")
    rdmcore.tdci(neutral, None, dt=0.1, steps=1).save("neutral.h5")
    read = cubegen.Cube(water().mol).read
    for flags, index, reference in [
        ("", -1, None),
        ("--time 1.04 --reference start", 10, 0),
        ("--reference neutral", -1, neutral),
        ("--reference system.h5", -1, neutral),
        ("--reference neutral.h5", -1, neutral),
    ]:
        cli(f"export out.h5 -f -o a.cube --spacing 0.7 --margin 2 {flags}")
        rdmcore.write_cube(run, "b.cube", index, reference, spacing=0.7, margin=2)
        np.testing.assert_allclose(read("a.cube"), read("b.cube"), rtol=1e-4, atol=1e-6)


def test_a_hole_resumes_though_the_scf_mixes_degenerate_orbitals_anew(cli, monkeypatch):
    job = JOB.replace("O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.79 -0.5", "F 0 0 0; H 0 0 0.92")
    job = job.replace("[4, 4]\nionize = 3", "[5, 8]\nionize = 2")
    cli("run job.toml -o out.h5", job=job)
    hartree_fock = pyscf_integrals.hartree_fock

    def mixed(mol):
        mean_field = hartree_fock(mol)
        mean_field.mo_coeff[:, 3:5] = mean_field.mo_coeff[:, 3:5] @ [[0.6, 0.8], [-0.8, 0.6]]
        return mean_field

    monkeypatch.setattr(pyscf_integrals, "hartree_fock", mixed)
    cli("run job.toml -o out.h5 --resume")
    other = job.replace("ionize = 2", "ionize = 1")
    assert "another job" in cli("run job.toml -o out.h5 --resume", 1, job=other)


def test_spectra_are_exported_saved_and_plotted(cli, lines):
    system = rdmcore.System.from_pyscf(mcscf.CASCI(water(), 5, 6), spin=0)
    pump = rdmcore.Sin2Pulse(0.05, 0.5, cycles=2)
    fields = {axis: Kick(1e-4, polarization=axis) for axis in "xyz"}
    fields |= {"pump": pump, "probe": pump + Kick(1e-4, 30.0)}
    runs = {name: rdmcore.tdci(system, field, dt=0.2, steps=400) for name, field in fields.items()}
    for name, run in runs.items():
        run.save(f"{name}.h5")
    for flags, expected in [
        ("z.h5 --kind absorption", rdmcore.absorption_spectrum(runs["z"])),
        (
            "x.h5 --kind absorption --average y.h5 z.h5",
            rdmcore.averaged_spectrum(system, dt=0.2, steps=400),
        ),
        (
            "probe.h5 --kind absorption --reference pump.h5",
            rdmcore.absorption_spectrum(runs["probe"], reference=runs["pump"]),
        ),
        ("pump.h5 --kind harmonics", rdmcore.harmonic_spectrum(runs["pump"])),
    ]:
        cli(f"export {flags} -f -o spectrum.csv")
        table = np.genfromtxt("spectrum.csv", delimiter=",", names=True)
        cli(f"export {flags} -f -o spectrum.h5")
        assert cli("info spectrum.h5 --json")["kind"] == expected.kind
        cli("export spectrum.h5 -f -o spectrum.npz")
        for columns in (table, np.load("spectrum.npz")):
            for name in ("energy_ev", "intensity", "floor"):
                np.testing.assert_allclose(columns[name], getattr(expected, name), atol=1e-9)
        for source in (flags, "spectrum.h5"):
            cli(f"plot {source} -o spectrum.png")
            np.testing.assert_allclose(lines[0], expected.intensity[: len(lines[0])], atol=1e-9)
    np.testing.assert_allclose(table["orders"], table["omega_au"] / expected.fundamental)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("export run.h5 -o a.csv --reference other.h5", "--reference goes with"),
        ("plot run.h5 -o a.png --average other.h5 run.h5", "--average goes with"),
        ("export run.h5 -o a.csv --spacing 0.1", "ends in .cube"),
        ("export run.h5 -o a.cube --kind charges", "leave out --kind"),
        ("export run.h5 -o a.h5", "suffix of the output"),
        ("export run.h5 -o a.cube --reference neutral", "needs a cation from ionize"),
        ("export run.h5 -o a.cube --reference missing.h5", "missing.h5"),
        ("export system.h5 -o a.cube", "must hold the result of a run"),
        ("export run.h5 --kind absorption -o a.csv --reference system.h5", "system.h5 must hold"),
        ("export run.h5 --kind absorption -f -o other.h5 --reference other.h5", "is an input"),
        ("plot system.h5 --kind absorption -o a.png --reference run.h5", "system.h5 must hold"),
        ("export old.h5 -o a.cube", "saved without them"),
        ("plot old.h5 --kind charges -o a.png", "saved without them"),
    ],
)
def test_mistakes(cli, line, message):
    system = molecule("H2", "sto-3g")
    system.save("system.h5")
    for name in ("run.h5", "other.h5"):
        rdmcore.tdci(system, Kick(1e-4), dt=0.1, steps=5).save(name)
    Path("old.h5").symlink_to(Path(__file__).parents[1] / "storage/data/v2_trajectory.h5")
    assert message in cli(line, 1)
    assert not list(Path().glob("a.*"))


@pytest.mark.parametrize("states", ["", "matrix_free = true"])
def test_a_sweep_goes_on_after_degenerate_orbitals_are_mixed_anew(cli, monkeypatch, capsys, states):
    job = f"""
        [molecule]
        atoms = "F 0 0 0; H 0 0 0.92"
        basis = "sto-3g"
        active_space = [4, 6]
        ionize = 2
        {states}
        [field]
        shape = "kick"
        strength = 0.1
        polarization = [1, 0, 1]
        [propagation]
        method = "tdci"
        dt = 0.2
        steps = 10
        [sweep]
        field.delay = [0, 1]
    """
    in_pi = job.replace("ionize = 2", "ionize = 3")
    first = cli("sweep job.toml -o sigma.h5 --json", job=job)
    cli("sweep job.toml -o pi.h5", job=in_pi)
    hartree_fock = pyscf_integrals.hartree_fock

    def mixed(mol):
        mean_field = hartree_fock(mol)
        mean_field.mo_coeff[:, 3:5] @= [[0.6, 0.8], [-0.8, 0.6]]
        return mean_field

    monkeypatch.setattr(pyscf_integrals, "hartree_fock", mixed)
    assert cli("sweep job.toml -o sigma.h5 --json", job=job)["seconds"] == first["seconds"]
    assert np.allclose(cli("sweep job.toml --json")["dipole"], first["dipole"], rtol=0, atol=1e-8)
    Path("job.toml").write_text(in_pi)
    # A hole in a mixed orbital points elsewhere, and so is another one.
    for store in ["sigma.h5", "pi.h5"] if states else ["sigma.h5"]:
        assert main(["sweep", "job.toml", "-o", store]) == 1
        assert "other inputs" in capsys.readouterr().err
