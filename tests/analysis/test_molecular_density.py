"""Charges and cubes against PySCF's, from its own density matrices."""

import dataclasses
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.linalg
from pyscf import dft, fci, gto, lo, mcscf, scf
from pyscf.tools import cubegen

import rdmcore
from rdmcore import Hamiltonian, atomic_charges, write_cube
from tests.molecules import water

DATA = Path(__file__).parents[1] / "storage" / "data"
SULFIDE = "S 0 0 0; H 0.2 0 1.3; H 0 1.3 0"
KICK = rdmcore.Kick(0.1, polarization=(1, 2, 3))


def lowdin_charges(mol, density):
    overlap = mol.intor("int1e_ovlp")
    inverse = lo.orth_ao(mol, "lowdin", pre_orth_ao=None).T @ overlap
    return scf.hf.mulliken_pop(mol, inverse @ density @ inverse.T, np.eye(mol.nao), verbose=0)[1]


def read_cube(path):
    """Return PySCF's reader, the values, and the volume of one point."""
    cube = cubegen.Cube(water().mol)
    values = cube.read(path)
    return cube, values, np.linalg.det(cube.box) / np.prod(np.array(values.shape) - 1)


def assert_cube_holds(path, mol, density):
    cube, values, _ = read_cube(path)
    expected = dft.numint.eval_rho(mol, dft.numint.eval_ao(mol, cube.get_coords()), density)
    # A cube has six digits, and the places of its points have six decimals.
    np.testing.assert_allclose(values.ravel(), expected, rtol=1e-4, atol=1e-6)
    nuclei = mol.atom_coords()[mol.atom_charges() > 0]
    np.testing.assert_allclose(cube.mol.atom_coords(), nuclei, atol=1e-6)


@cache
def hole_run():
    cation, hole = rdmcore.ionize(Hamiltonian.from_pyscf(water()), 3)
    return rdmcore.tdci(cation, None, dt=1.0, steps=3, initial=hole)


@cache
def pyscf_densities():
    """Return water's density matrix, and its cation's at t = 0 to 3, with no part of rdmcore."""
    active = mcscf.CASCI(water(), 7, 10)
    active.fcisolver.pspace_size = 441  # All of the space, which PySCF then diagonalises.
    active.run()
    hole = fci.addons.des_b(active.ci, 7, (5, 5), 3).ravel()
    integrals = (active.get_h1eff()[0], active.get_h2eff())
    order, matrix = fci.direct_spin1.pspace(*integrals, 7, (5, 4), np=735)
    energies, states = scipy.linalg.eigh(matrix)
    amplitudes = states.T @ hole[order] / np.linalg.norm(hole)
    densities = []
    for time in range(4):
        state = (states @ (np.exp(-1j * energies * time) * amplitudes))[np.argsort(order)]
        parts = (state.real.copy(), state.imag.copy())
        rdm = sum(fci.direct_spin1.make_rdm1(part, 7, (5, 4)) for part in parts)
        densities.append(water().mo_coeff @ rdm @ water().mo_coeff.T)
    return active.make_rdm1(), densities


def test_the_hole_of_water_moves_as_in_pyscf():
    charges = atomic_charges(hole_run())
    for row, density in enumerate(pyscf_densities()[1]):
        np.testing.assert_allclose(rdmcore.ao_density(hole_run(), row), density, atol=1e-9)
        np.testing.assert_allclose(charges[row], lowdin_charges(water().mol, density), atol=1e-9)
    np.testing.assert_allclose(charges.sum(axis=1), 1, atol=1e-10)
    assert np.ptp(charges, axis=0).min() > 0.01


def test_a_saved_hole_gives_a_cube_of_one_electron(tmp_path):
    hole_run().save(tmp_path / "run.h5")
    loaded = rdmcore.load(tmp_path / "run.h5")
    np.testing.assert_array_equal(atomic_charges(loaded), atomic_charges(hole_run()))
    write_cube(loaded, tmp_path / "hole.cube", reference="neutral")
    neutral, cations = pyscf_densities()
    assert_cube_holds(tmp_path / "hole.cube", water().mol, cations[-1] - neutral)
    cube, values, volume = read_cube(tmp_path / "hole.cube")
    assert values.sum() * volume == pytest.approx(-1, abs=1e-3)
    assert cube.mol.atom_charges().tolist() == [8, 1, 1]


def test_each_kind_of_reference(tmp_path):
    neutral, cations = pyscf_densities()
    hamiltonian = Hamiltonian.from_pyscf(water().mol)  # Its orbitals may have other signs.
    kicked = rdmcore.tdci(hamiltonian, KICK, dt=0.5, steps=4)
    larger = Hamiltonian.from_pyscf(mcscf.CASCI(water("6-31g"), 1, 2))
    for reference, density in [
        (None, 0),
        (0, cations[0]),
        (hamiltonian, neutral),
        (hamiltonian.solve(count=1), neutral),
        (hamiltonian.reduce(None, dt=0.1, steps=1, initial=np.eye(441)[1]), neutral),
        (rdmcore.tdci(hamiltonian, None, dt=0.1, steps=1), neutral),
        (kicked, rdmcore.ao_density(kicked, 2)),
    ]:
        write_cube(hole_run(), tmp_path / "a.cube", 1, reference, spacing=0.7, margin=2)
        assert_cube_holds(tmp_path / "a.cube", water().mol, cations[1] - density)
    write_cube(hole_run(), tmp_path / "a.cube", 1, larger, spacing=0.7, margin=2)
    both = scipy.linalg.block_diag(cations[1], -water("6-31g").make_rdm1())
    joined = gto.conc_mol(water().mol, water("6-31g").mol)
    cube, values, _ = read_cube(tmp_path / "a.cube")
    expected = dft.numint.eval_rho(joined, dft.numint.eval_ao(joined, cube.get_coords()), both)
    np.testing.assert_allclose(values.ravel(), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "elements"),
    [
        ({"atom": "Li 0 0 0; H 0 0.3 1.6", "basis": "cc-pvdz"}, [3, 1]),
        ({"atom": "Li 0 0 0; H 0 0.3 1.6", "basis": "6-31g*", "cart": True}, [3, 1]),
        ({"atom": SULFIDE, "basis": "lanl2dz", "ecp": {"S": "lanl2dz"}}, [16, 1, 1]),
        ({"atom": SULFIDE, "basis": "gth-szv", "pseudo": "gth-pade"}, [16, 1, 1]),
        ({"atom": "H1 0 0 0; ghost-He 0 1 0; H2 0 0 0.8", "basis": "6-31g"}, [1, 1]),
    ],
    ids=["frozen core", "cartesian", "core potential", "gth", "ghost"],
)
def test_an_active_space_from_its_file_alone(tmp_path, options, elements):
    mol = gto.M(verbose=0, **options)
    active = mcscf.CASCI(scf.RHF(mol).run(), 2, 2).run()
    rdmcore.tdci(rdmcore.System.from_pyscf(active), None, dt=0.1, steps=1).save(tmp_path / "a.h5")
    run = rdmcore.load(tmp_path / "a.h5")
    expected = lowdin_charges(mol, active.make_rdm1())
    np.testing.assert_allclose(atomic_charges(run), [expected] * 2, atol=1e-7)
    write_cube(run, tmp_path / "a.cube", spacing=0.7, margin=2)
    assert_cube_holds(tmp_path / "a.cube", mol, active.make_rdm1())
    assert read_cube(tmp_path / "a.cube")[0].mol.atom_charges().tolist() == elements


def test_reduced_systems_schemes_and_streams_keep_the_atoms(tmp_path):
    cation, hole = rdmcore.ionize(Hamiltonian.from_pyscf(mcscf.CASCI(water(), 4, 4)), 3)
    grid = {"dt": 0.1, "steps": 300}
    exact = rdmcore.tdci(cation, None, initial=hole, **grid)
    reduced = cation.reduce(None, initial=hole, tolerance=1e-9, **grid)
    rdmcore.propagate_to(tmp_path / "a.h5", reduced, None, initial=reduced.state(hole), **grid)
    run = rdmcore.load(tmp_path / "a.h5")
    np.testing.assert_allclose(atomic_charges(run), atomic_charges(exact), atol=1e-6)
    write_cube(run, tmp_path / "a.cube", reference="neutral", spacing=0.7)
    neutral = mcscf.CASCI(water(), 4, 4).run().make_rdm1()
    assert_cube_holds(tmp_path / "a.cube", water().mol, rdmcore.ao_density(exact) - neutral)


def test_a_run_under_a_functional(tmp_path):
    functional = rdmcore.functionals.HartreeFock()
    neutral = Hamiltonian.from_pyscf(water())
    rdmcore.propagate_functional(neutral, KICK, functional, dt=0.02, steps=5).save(
        tmp_path / "a.h5"
    )
    run = rdmcore.load(tmp_path / "a.h5")
    expected = lowdin_charges(water().mol, water().make_rdm1())
    np.testing.assert_allclose(atomic_charges(run)[0], expected, atol=1e-6)
    write_cube(run, tmp_path / "a.cube", 0, spacing=0.7)
    assert_cube_holds(tmp_path / "a.cube", water().mol, water().make_rdm1())
    write_cube(run, tmp_path / "a.cube", reference=0, spacing=0.7)
    assert_cube_holds(
        tmp_path / "a.cube", water().mol, rdmcore.ao_density(run) - water().make_rdm1()
    )


@pytest.mark.parametrize("function", [atomic_charges, lambda run: write_cube(run, "unused.cube")])
def test_a_system_without_atoms(function):
    lattice = rdmcore.tdci(rdmcore.models.hubbard(2, u=1.0), None, dt=0.1, steps=1)
    with pytest.raises(ValueError, match=r"has no atoms; density\(result\)"):
        function(lattice)
    for name in ("v1_trajectory.h5", "v2_propagation.h5"):
        with pytest.raises(ValueError, match=r"saved without them.*build it again"):
            function(rdmcore.load(DATA / name))
    with pytest.raises(TypeError, match="must come from tdci"):
        function(water())


def test_a_run_that_kept_no_q(tmp_path):
    cation, hole = rdmcore.ionize(Hamiltonian.from_pyscf(water()), 3)
    lean = rdmcore.tdci(cation, None, dt=1.0, steps=3, initial=hole, keep=["dipole"])
    for call in (
        lambda: atomic_charges(lean),
        lambda: write_cube(lean, tmp_path / "a.cube"),
        lambda: write_cube(hole_run(), tmp_path / "a.cube", reference=lean, spacing=1.0),
    ):
        with pytest.raises(ValueError, match='run tdci with "rdm" in keep'):
            call()
    assert not list(tmp_path.glob("*.cube"))


def test_a_mistake_leaves_the_former_cube(tmp_path):
    path = tmp_path / "a.cube"
    path.write_text("former")
    run = hole_run()
    moved = water().mol.set_geom_(water().mol.atom_coords() + 0.1, "bohr", inplace=False)
    early = dataclasses.replace(run, times=run.times[:2], rdm=run.rdm[:2])
    for options, error, message in [
        ({"index": 4}, ValueError, "one of 4 times"),
        ({"reference": 4}, ValueError, "one of 4 times"),
        ({"reference": run}, ValueError, "reference=0"),
        ({"reference": early}, ValueError, "no row at t = 3"),
        ({"reference": "anion"}, ValueError, "neutral"),
        ({"reference": np.eye(7)}, TypeError, "reference must be a result"),
        ({"reference": Hamiltonian.from_pyscf(moved)}, ValueError, "the result's atoms"),
        ({"reference": rdmcore.models.hubbard(2, u=1.0)}, ValueError, "a reference needs"),
        ({"spacing": 0}, ValueError, "spacing"),
        ({"margin": -1}, ValueError, "margin"),
        ({"spacing": 1e-5}, rdmcore.TooLargeError, "larger spacing"),
    ]:
        with pytest.raises(error, match=message):
            write_cube(run, path, **{"spacing": 1.0} | options)
    neutral = rdmcore.tdci(Hamiltonian.from_pyscf(water()), None, dt=0.1, steps=1)
    with pytest.raises(ValueError, match="needs a cation from ionize"):
        write_cube(neutral, path, reference="neutral")
    with pytest.raises(ValueError, match="not finite"):
        write_cube(dataclasses.replace(run, rdm=run.rdm * np.nan), path, spacing=1.0)
    assert path.read_text() == "former"


def test_the_stored_basis_is_numbers_whose_indices_are_checked(tmp_path):
    hole_run().save(tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5", "a") as file:
        basis = file["system/basis"]
        assert {member.dtype.kind for member in basis.values()} == {"i", "f"}
        np.testing.assert_array_equal(basis["positions"], water().mol.atom_coords())
        basis["shells"][0, 5] = 10**6
    with pytest.raises(ValueError, match="basis set is damaged"):
        write_cube(rdmcore.load(tmp_path / "run.h5"), tmp_path / "a.cube")
