import numpy as np
import pytest

import rdmcore
from rdmcore import units
from rdmcore.jobs.job_file import JobFile
from rdmcore.jobs.job_run import JobRun
from tests.molecules import molecule
from tests.synthetic import synthetic

MOLECULE = '[molecule]\natoms = "H 0 0 -0.386; He 0 0 0.386"\nbasis = "sto-3g"\ncharge = 1\n'
FIELD = '[field]\nshape = "sine"\namplitude = 0.5\nomega = 0.9\n'
PROPAGATION = "[propagation]\ndt = 0.1\nsteps = 100\n"


def solved(job_file, point=None):
    return JobRun.from_keywords(job_file.keywords(point)).solved()


@pytest.fixture
def job(tmp_path):
    def parsed(text):
        (tmp_path / "job.toml").write_text(text, encoding="utf-8", newline="")
        return JobFile(tmp_path / "job.toml")

    return parsed


def test_every_shape_of_field_in_any_unit(job, tmp_path):
    (tmp_path / "samples.csv").write_text("0;0\n1,5;2\n")
    text = """
        [[field]]
        shape = "sin2"
        intensity_w_cm2 = 1e14
        wavelength_nm = 800
        polarization = [1, {im = 1}, 0]
        [[field]]
        shape = "gaussian"
        amplitude = 0.1
        omega_ev = 3
        center_fs = 1
        width = 2
        delay = 5
        [[field]]
        shape = "kick"
        strength = 1e-3
        [[field]]
        shape = "constant"
        amplitude = 0.2
        polarization = "x"
        [[field]]
        file = "samples.csv"
        delay = 1
    """
    parts = solved(
        job("\ufeff" + (MOLECULE + PROPAGATION + text).replace("\n", "\r\n"))
    ).field.parts
    assert parts[:4] == (
        rdmcore.Sin2Pulse(units.from_w_cm2(1e14), units.from_nm(800), polarization=(1, 1j, 0)),
        rdmcore.GaussianPulse(0.1, units.from_ev(3), units.from_fs(1) + 5, 2),
        rdmcore.Kick(1e-3),
        rdmcore.ConstantField(0.2, polarization="x"),
    )
    assert parts[4](2.5)[2] == 2


def test_files_are_found_beside_the_job(job, tmp_path):
    synthetic(2).save(tmp_path / "system.h5")
    np.savetxt(tmp_path / "field.txt", np.linspace(0, 1, 100))
    truth = rdmcore.tdci(synthetic(2), np.linspace(0, 1, 100), dt=0.1, steps=100, initial=1)
    np.save(tmp_path / "history.npy", truth.rdm[:50])
    np.save(tmp_path / "operators.npy", rdmcore.observable_set(synthetic(2), "real"))
    text = (
        '[molecule]\nfile = "system.h5"\n[field]\nshape = "array"\nfile = "field.txt"\n'
        + PROPAGATION
    )
    text += 'history = "history.npy"\nobservables = "operators.npy"\n'
    text += 'states = [0, 1, 2]\nmethod = "pure"'
    assert rdmcore.mae(solved(job(text)).compute(), truth).max() < 1e-8


def test_determinants_and_a_sweep_over_the_molecule(job):
    text = (
        MOLECULE + "ci = [[[0], [0]], [[0], [1]], [[1], [0]], [[1], [1]]]\n" + FIELD + PROPAGATION
    )
    parsed = job(
        text + "[sweep]\nmolecule.repulsion = [0, 1]\nfield.omega_ev = [20]\ndelay = [3, 4]"
    )
    first, second, other = (
        solved(parsed, {"molecule.repulsion": r, "field.omega_ev": 20, "delay": d})
        for r, d in ((1, 3), (1, 4), (0, 3))
    )
    assert first.system is second.system is not other.system
    np.testing.assert_allclose(first.system.energies, molecule("HeH+", "sto-3g").energies)
    assert (first.field.omega, second.options.delay) == (units.from_ev(20), 4)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("steps", "stpes", "no key 'stpes'; did you mean 'steps'"),
        ("amplitude", "amplitdue", "did you mean 'amplitude'"),
        ("shape", "shap", "did you mean 'shape'"),
        ("[molecule]", "[molecules]", "did you mean 'molecule'"),
        ("dt = 0.1", "dt = 0.1\nbasis = 'x'", r"belongs in \[molecule\]"),
        ('"sine"', '"sinus"', "shape must be one of"),
        ("omega = 0.9", "", r"\[field\] lacks omega"),
        ("omega = 0.9", "omega = 0.9\nomega_ev = 2", "gives omega twice"),
        ("omega = 0.9", "omega = 0.9\noperator = [1, 0]\npolarization = 'x'", "electric field"),
        ("[field]", "[potential]", "that has an operator"),
        ("charge = 1", "charge = 1\ncount = 2\nreduce = 1e-6", "cannot go with reduce"),
        ("charge = 1", "charge = 1\nmatrix_free = true", 'needs method = "tdci"'),
        ("[field]", "[model]\n[field]", r"either the table \[molecule\] or"),
        ("dt = 0.1", "dt = 0,1", "not valid TOML.*line 10.*'dt = 0,1'"),
        ("charge = 1", "charge = 1\nfile = 'a.xyz'", "either atoms or file"),
        ("-0.386", "__import__('os')", "coordinate must be a number"),
        ("steps = 100", "steps = 100\n[sweep]\ndelay = 3", "must be a list"),
        ("steps = 100", "steps = 100\n[sweep]\nfield.omga = [3]", "did you mean 'omega'"),
    ],
)
def test_a_mistake_is_named(job, right, wrong, message):
    with pytest.raises(ValueError, match=message):
        solved(job((MOLECULE + FIELD + PROPAGATION).replace(right, wrong)))


@pytest.mark.parametrize("word", ['"false"', '"no"'])
def test_a_switch_is_true_or_false(job, word):
    with pytest.raises((TypeError, ValueError), match="keep_state must be"):
        job(f"{MOLECULE}{FIELD}{PROPAGATION}keep_state = {word}")


def test_a_bond_length_scales_the_atoms_in_their_unit(job):
    text = (
        MOLECULE.replace("0.386", "1") + f'unit = "bohr"\nbond_length = {0.772 / 0.52917721092}\n'
    )
    system = solved(job(text + FIELD + PROPAGATION)).system
    np.testing.assert_allclose(system.energies, molecule("HeH+", "sto-3g").energies, atol=1e-8)
