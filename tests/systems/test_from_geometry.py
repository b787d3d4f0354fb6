"""Molecules from XYZ files: core potentials, state averages, and spaces that are too large."""

import numpy as np
import pytest
from pyscf import gto, scf

import rdmcore
from tests.molecules import mole, molecule

HF, LIH = "H 0 0 0\nF 0 0 0.92", "H 0 0 -0.765\nLi 0 0 0.765"


@pytest.fixture
def xyz(tmp_path):
    def written(atoms, comment=""):
        (tmp_path / "m.xyz").write_text(f"{len(atoms.splitlines())}\n{comment}\n{atoms}\n")
        return tmp_path / "m.xyz"

    return written


@pytest.mark.parametrize(
    ("atoms", "basis", "ecp", "electrons"),
    [
        (HF, "ccecp-cc-pvdz", "ccecp", 8),
        (HF, "bfd-vdz", "bfd", 8),
        ("Ag 0 0 0", "aug-cc-pvdz-pp", "cc-pvdz-pp", 19),
        ("I 0 0 0", "unc-def2-svp", "def2-svp", 25),
        ("I 0 0 0", "def2-mtzvp", "def2-svp", 25),
        ("Na 0 0 0", "lanl2dz", "lanl2dz", 1),
    ],
)
def test_a_valence_basis_gets_its_potential(xyz, atoms, basis, ecp, electrons):
    if basis == "def2-mtzvp" and "def2mtzvp" not in gto.basis.ALIAS:
        pytest.skip("this PySCF has no def2-mTZVP")
    ours = rdmcore.read_xyz(xyz(atoms), basis)
    settings = {"atom": atoms, "basis": basis, "spin": electrons % 2, "verbose": 0}
    assert ours.nelectron == electrons
    np.testing.assert_allclose(
        scf.hf.get_hcore(ours), scf.hf.get_hcore(gto.M(**settings, ecp=ecp)), atol=1e-12
    )
    with pytest.raises(ValueError, match="give ecp="):
        rdmcore.System.from_pyscf(gto.M(**settings), ci="cis")


def test_a_potential_by_name(xyz):
    with pytest.raises(ValueError, match="give ecp='gth-pade'"):
        rdmcore.load_system(xyz(HF), "gth-szv")
    system = rdmcore.load_system(xyz(HF), "gth-szv", ecp="gth-pade", ci="cis", count=1)
    expected = scf.RHF(gto.M(atom=HF, basis="gth-szv", pseudo="gth-pade", verbose=0)).kernel()
    assert system.energies[0] == pytest.approx(expected, abs=1e-8)
    assert (system.n_electrons, system.orbitals.charge) == (8, 0)
    assert "gth-pade on F (2 core electrons)" in system.orbitals.core_potential
    assert rdmcore.read_xyz(xyz(HF), "6-31g", ecp={"f": "ccecp"}, charge=1).nelec == (4, 3)
    for ecp in ("nonsense", {"F": "lanl2dz"}, "F nelec 2\nF ul\n2 1 __import__('os')", 3):
        with pytest.raises(ValueError, match="ecp must"):
            rdmcore.read_xyz(xyz(HF), "6-31g", ecp=ecp)


def test_a_valence_basis_without_a_name_is_known_by_its_functions():
    basis = {"H": "sto-3g", "F": gto.basis.load("sbkjc", "F")}
    with pytest.raises(ValueError, match="no functions for the core"):
        rdmcore.System.from_pyscf(gto.M(atom=HF, basis=basis, verbose=0), ci="cis")


@pytest.mark.parametrize(
    ("basis", "options", "energy"),
    [
        ("sto-3g", {"active_space": (2, 2), "casscf": 3, "spin": 0}, -7.864160),
        ("6-31g", {"active_space": (5, 2), "casscf": 4}, -7.993869),
        (
            "6-31g",
            {"active_space": (5, 2), "casscf": 4, "symmetry": ["A1", "A2", "B1", "B2"]},
            -7.993869,
        ),
    ],
)
def test_the_average_has_the_lowest_states_of_one_spin(xyz, basis, options, energy):
    system = rdmcore.load_system(xyz(LIH), basis, **options)
    assert system.energies[0] == pytest.approx(energy, abs=2e-6)


def test_an_average_of_more_states_than_there_are(xyz):
    with pytest.raises(ValueError, match="at most the 3 states"):
        rdmcore.load_system(xyz(LIH), "sto-3g", active_space=(2, 2), casscf=4)


@pytest.mark.parametrize("options", [{"ci": "cis"}, {}, {"active_space": (40, 40)}])
def test_a_thousand_atoms_are_refused_before_any_scf(xyz, monkeypatch, options):
    monkeypatch.setattr(scf.hf, "kernel", lambda *_, **__: pytest.fail("an SCF was run"))
    with pytest.raises(ValueError, match=r"active.space"):
        rdmcore.load_system(xyz("\n".join(f"H 0 0 {i}" for i in range(1000))), "sto-3g", **options)


def test_b_in_atomic_orbitals_from_rounded_coefficients():
    exact, overlap = molecule("HeH+", "6-31g"), mole("HeH+", "6-31g").intor("int1e_ovlp")
    rounded = exact.orbitals.coefficients.round(5)
    arrays = exact.energies, exact.dipole, rounded @ exact.b_tensor @ rounded.T
    with pytest.warns(rdmcore.AccuracyWarning, match=r"misses 2 δ_kl by \d.*repaired"):
        system = rdmcore.System(*arrays, overlap=overlap)
    ours, theirs = (rdmcore.tdci(s, 0.05, dt=0.1, steps=20) for s in (system, exact))
    np.testing.assert_allclose(
        rdmcore.ao_density(ours, -1), rdmcore.ao_density(theirs, -1), atol=1e-4
    )
    with pytest.raises(ValueError, match="a misfit of"):
        rdmcore.System(*arrays, overlap=overlap[::-1, ::-1])
