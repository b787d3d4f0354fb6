"""CI spaces that treat degenerate orbitals unequally, and how their warnings reach results."""

import pickle

import numpy as np
import pytest

import rdmcore
from rdmcore import AccuracyWarning, Hamiltonian, Kick, System
from rdmcore.ci.degenerate_orbitals import degenerate_levels, splits_a_level

pytest.importorskip("pyscf")
from pyscf import dft, fci, gto, mcscf

GRID = {"dt": 0.1, "steps": 20}
LIH = "Li 0 0 0; H 0 0 1.6"
AMMONIA = "N 0 0 0.1173; H 0 0.9377 -0.2737; H 0.8121 -0.4689 -0.2737; H -0.8121 -0.4689 -0.2737"


def molecule(atoms, basis="sto-3g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def active(atoms, *size):
    return mcscf.CASCI(molecule(atoms).RHF().run(), *size)


@pytest.mark.parametrize(("gap", "split"), [(0.0, True), (0.01, False)])
def test_a_level_counts_only_if_a_second_operator_keeps_it(gap, split):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)))[0]
    one_body = basis * [0, 1, 1, 2] @ basis.conj().T
    levels = degenerate_levels(one_body, lambda: basis * [3, 5, 5 + gap, 4] @ basis.conj().T)
    assert splits_a_level(levels, [slice(2)]) == split
    assert not splits_a_level(levels, [slice(4)])


@pytest.mark.parametrize(
    ("atoms", "spin", "ci"),
    [("O 0 0 0; H 0 0 0.97", 1, "cis"), ("O 0 0 0; H 0.56 0.56 0.56", 1, "cisd"),
     ("N 0 0 0; H 0 0 1.04", 0, "cis")],
)  # fmt: skip
def test_a_reference_that_fills_one_of_a_pair(atoms, spin, ci):
    mol = molecule(atoms, spin=spin)
    with pytest.warns(AccuracyWarning, match="fills degenerate orbitals unequally.*ci='fci'"):
        System.from_pyscf(mol, ci=ci)
    exact = fci.FCI(mol.RHF().run()).kernel(nroots=3)[0][0]
    assert System.from_pyscf(mol, ci="fci").energies[0] == pytest.approx(exact)


@pytest.mark.parametrize(
    ("atoms", "size", "wider"), [(LIH, (3, 2), (4, 2)), (AMMONIA, (3, 4), (4, 6))]
)
def test_an_active_space_that_cuts_a_pair(atoms, size, wider):
    with pytest.warns(AccuracyWarning, match=r"unequally.*such as \({}, {}\)".format(*wider)):
        System.from_pyscf(active(atoms, *size))
    cas = active(atoms, *wider)
    assert System.from_pyscf(cas).energies[0] == pytest.approx(cas.kernel()[0])


def test_an_active_space_of_a_geometry(tmp_path):
    path = tmp_path / "lih.xyz"
    path.write_text("2\n\nLi 0 0 0\nH 0 0 1.6\n")
    with pytest.warns(AccuracyWarning, match=r"such as \(4, 2\)"):
        rdmcore.load_system(path, "sto-3g", active_space=(3, 2))
    system = rdmcore.load_system(path, "sto-3g", active_space=(4, 2))
    along_x, along_y = (
        rdmcore.dipole(rdmcore.tdci(system, Kick(0.01, polarization=axis), **GRID))[:, index]
        for index, axis in enumerate("xy")
    )
    np.testing.assert_allclose(along_x, along_y, atol=1e-9)


@pytest.mark.parametrize(
    ("atoms", "spin"), [(LIH, 0), (AMMONIA, 0), ("N 0 0 0; H 0 0 1.04", 2), ("Li 0 0 0", 1)]
)
def test_whole_levels_are_silent(atoms, spin):
    assert System.from_pyscf(molecule(atoms, spin=spin), ci="cis").build_warnings is None


def kohn_sham_singles():
    return Hamiltonian.from_pyscf(dft.RKS(molecule(LIH), xc="lda").run(), ci="cis")


@pytest.mark.parametrize(
    ("build", "cause"),
    [(kohn_sham_singles, "not that of Hartree-Fock"),
     (lambda: Hamiltonian.from_pyscf(active(LIH, 3, 2)), "degenerate orbitals")],
)  # fmt: skip
def test_results_and_sweeps_hold_the_warning(tmp_path, build, cause):
    with pytest.warns(AccuracyWarning, match=cause):  # noqa: PT031
        hamiltonian = build()
        system = hamiltonian.solve()
    system.save(tmp_path / "system.h5")
    for problem in (
        hamiltonian,
        pickle.loads(pickle.dumps(hamiltonian)),
        rdmcore.load_hamiltonian(tmp_path / "system.h5"),
        rdmcore.load(tmp_path / "system.h5").select(spin=0),
        System.from_tree(system.to_tree(with_origin=False)),
    ):
        with pytest.warns(AccuracyWarning, match=cause):
            run = rdmcore.tdci(problem, Kick(0.01), **GRID)
        assert [cause in text for text in run.warnings] == [True]
    few = system.select(spin=0, count=2)
    found = rdmcore.sweep(few, Kick(0.01), grid={"delay": [4]}, **GRID)
    assert found.status.tolist() == ["inaccurate"]
    assert cause in found.outcomes()[0].message
