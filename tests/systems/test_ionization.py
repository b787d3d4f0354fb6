"""`ionize` against PySCF's operators on its own CI vectors."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci, gto, mcscf, scf

import rdmcore
from rdmcore import AccuracyWarning, Hamiltonian, ionize
from rdmcore.base import resources
from rdmcore.models import hubbard
from tests.molecules import water
from tests.synthetic import random_complex, random_hermitian


@cache
def mean_field(atoms, basis="sto-3g", **options):
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0, **options)).run(conv_tol=1e-12)


def chain(atoms=4, basis="sto-3g", **options):
    return mean_field("; ".join(f"H 0 0 {i**1.1}" for i in range(atoms)), basis, **options)


def in_full_space(hamiltonian, vector):
    full = Hamiltonian(hamiltonian.integrals)
    placed = np.zeros(full.n_determinants, vector.dtype)
    placed[full.space.addresses(hamiltonian.occupations)] = vector
    return placed.reshape(full.space.shape)


def pyscf_hole(ground, size, electrons, orbital):
    """PySCF's operator is real, so it acts on the two parts of a complex vector in turn."""
    hole = sum(
        weight.conjugate() * phase * fci.addons.des_b(part.copy(), size, electrons, p)
        for p, weight in enumerate(orbital)
        for phase, part in ((1, ground.real), (1j, ground.imag))
    )
    return hole / np.linalg.norm(hole)


@pytest.mark.parametrize(("cores", "orbital"), [(0, 4), (0, 0), (2, 3)])
def test_waters_hole_and_cation_are_pyscfs(cores, orbital):
    size, pairs = 7 - cores, 5 - cores
    active = mcscf.CASCI(water(), size, 2 * pairs).run()
    cation, hole = ionize(Hamiltonian.from_pyscf(active if cores else water()), orbital)
    expected = fci.addons.des_b(active.ci, size, (pairs, pairs), orbital - cores).ravel()
    assert abs(hole @ expected) == pytest.approx(np.linalg.norm(expected), abs=1e-9)
    assert np.linalg.norm(hole) == pytest.approx(1, abs=1e-14)
    one_body, constant = active.get_h1eff()
    ion = fci.direct_spin1.kernel(one_body, active.get_h2eff(), size, (pairs, pairs - 1))[0]
    assert cation.solve(count=1).energies[0] == pytest.approx(ion + constant, abs=1e-8)
    assert (cation.n_electrons, cation.orbitals.charge) == (2 * pairs - 1, 1)


@settings(max_examples=10)
@given(
    st.integers(0, 2**32), st.sampled_from([(1, 1), (2, 1), (2, 2), (1, 3), (0, 2)]), st.booleans()
)
def test_a_complex_mixture_leaves_a_complex_state_with_pyscfs_signs(seed, electrons, listed):
    random = np.random.default_rng(seed)
    h = random_hermitian(random, 4)
    neutral = Hamiltonian.from_integrals(h, dipole=h, electrons=electrons)
    if listed:
        rows = random.permutation(neutral.occupations)
        ci = [(np.flatnonzero(row[:4]), np.flatnonzero(row[4:])) for row in rows]
        neutral = Hamiltonian(neutral.integrals, ci)
    ground = in_full_space(neutral, neutral.start(0)[0])
    orbital = np.linalg.eigh(h)[1][:, 0] + 0.1 * random_complex(random, 4)
    cation, hole = ionize(neutral, orbital)
    expected = pyscf_hole(ground, 4, electrons, orbital)
    np.testing.assert_allclose(in_full_space(cation, hole), expected, atol=1e-12)


@pytest.mark.parametrize(("ci", "highest"), [("cis", 1), ("cisd", 2)])
def test_a_truncated_space_keeps_all_of_the_hole_and_its_spin(ci, highest):
    neutral = Hamiltonian.from_pyscf(chain(6), ci)
    cation, hole = ionize(neutral, 1)
    expected = pyscf_hole(in_full_space(neutral, neutral.start(0)[0]), 6, (3, 3), np.eye(6)[1])
    np.testing.assert_allclose(in_full_space(cation, hole), expected, atol=1e-12)
    reference = np.tile(np.arange(6) < 3, 2)
    particles = (Hamiltonian(cation.integrals).occupations & ~reference).sum(axis=1)
    assert cation.n_determinants == (particles <= highest).sum()
    np.testing.assert_allclose(cation.space.spin_squared(hole), 0.75 * hole, atol=1e-10)
    assert rdmcore.tdci(cation, None, dt=0.1, steps=2, initial=hole).warnings == ()


def test_the_hole_of_cis_in_a_large_basis_has_koopmans_energy(monkeypatch):
    field = mean_field("H 0 0 0; H 0 0 0.74", "cc-pvtz")
    neutral = Hamiltonian.from_pyscf(field, "cis")
    assert not isinstance(neutral.integrals.two_body, np.ndarray)
    cation, hole = ionize(neutral, 0)
    assert hole @ cation.apply(hole) == pytest.approx(field.e_tot - field.mo_energy[0], abs=1e-6)
    monkeypatch.setattr(resources, "memory_limit", lambda: 10**6)
    with pytest.raises(rdmcore.TooLargeError, match=r"cation's repulsion.*active space"):
        ionize(neutral, 0)


def test_a_system_gives_its_own_lowest_state_unless_it_is_reduced():
    neutral = Hamiltonian.from_pyscf(chain())
    triplet = neutral.solve(spin=2, count=1)
    expected = pyscf_hole(triplet.ci_vectors.reshape(6, 6), 4, (2, 2), np.eye(4)[2])
    np.testing.assert_allclose(ionize(triplet, 2)[1], expected.ravel(), atol=1e-12)
    reduced = neutral.reduce(None, dt=0.1, steps=3, initial=np.eye(36)[1])
    np.testing.assert_allclose(ionize(reduced, 1)[1], ionize(neutral, 1)[1], atol=1e-12)


def test_a_grid_loses_an_electron_from_a_natural_orbital():
    x = np.linspace(-8, 8, 41)
    helium = rdmcore.models.grid_1d(x, -2 / np.hypot(1, x), electrons=2)
    orbital = np.linalg.eigh(helium.space.rdm(helium.start(0)[0]))[1][:, -1]
    cation, hole = ionize(helium, orbital)
    assert abs(hole @ orbital) == pytest.approx(1, abs=1e-9)  # As for any singlet of two.
    assert cation.solve(count=1).energies[0] == pytest.approx(
        np.linalg.eigvalsh(helium.one_body)[0]
    )


@pytest.mark.parametrize(
    ("orbital", "error", "message"),
    [
        (1, ValueError, "orbital 1 is frozen.*choose among 2 to 5"),
        (5, ValueError, "orbital 5 is empty.*such as 4"),
        (6, ValueError, "orbital 6 is empty or does not exist.*2 to 5"),
        (-1, ValueError, "at least 0"),
        (2.5, ValueError, "integer"),
        ("homo", TypeError, "integer"),
        ([0, 0, 0, 1], ValueError, "mixture of orbitals is empty"),
        ([0, 0, 0, 0], ValueError, "not all zero"),
        ([1, 0], ValueError, "4 coefficients"),
    ],
)
def test_a_wrong_orbital(orbital, error, message):
    with pytest.raises(error, match=message):
        ionize(Hamiltonian.from_pyscf(mcscf.CASCI(water(), 4, 6)), orbital)


def test_a_wrong_neutral():
    with pytest.raises(TypeError, match=r"Hamiltonian\.from_pyscf"):
        ionize(water(), 4)
    with pytest.raises(ValueError, match="needs the integrals"):
        ionize(rdmcore.System([0.0], [[0.0]], np.full((1, 1, 1, 1), 2)), 0)
    for electrons in ((2, 0), (0, 1)):
        with pytest.raises(ValueError, match="takes a beta electron"):
            ionize(hubbard(3, u=1.0, electrons=electrons), 0)
    with pytest.raises(ValueError, match="orbital 1 is empty"):  # Its one electron is alpha.
        ionize(Hamiltonian.from_pyscf(chain(3, spin=1), [([0, 1], [0])]), 1)


def test_an_arbitrary_hole_warns_in_every_run_and_the_advice_works():
    fluoride = "F 0 0 0; H 0 0 0.92"
    neutral = Hamiltonian.from_pyscf(mcscf.CASCI(mean_field(fluoride), 4, 6))
    with pytest.warns(AccuracyWarning, match="orbital 4 is degenerate.*symmetry=True"):
        cation, hole = ionize(neutral, 4)
    with pytest.warns(AccuracyWarning, match="orbital 4 is degenerate"):
        rdmcore.tdci(pickle.loads(pickle.dumps(cation)), None, dt=0.1, steps=1, initial=hole)
    np.testing.assert_array_equal(ionize(neutral, [0, 0, 1, 0])[1], hole)
    ionize(neutral, 2)
    ionize(Hamiltonian.from_pyscf(mcscf.CASCI(mean_field(fluoride, symmetry=True), 4, 6)), 4)


def test_a_doubtful_ground_state_warns_and_the_advice_works():
    apart = hubbard(2, u=1.0, hopping=0.0)
    with pytest.warns(AccuracyWarning, match=r"lowest level is degenerate.*solve\(spin="):
        ionize(apart, 0)
    np.testing.assert_allclose(abs(ionize(apart.solve(spin=0, count=1), 0)[1]), [0, 1])
    stretched = Hamiltonian.from_pyscf(mean_field("H 0 0 0; H 0 0 2"), "cis")
    with pytest.warns(AccuracyWarning, match=r"is a triplet.*solve\(spin=0, count=1\)"):
        ionize(stretched, 0)
    np.testing.assert_allclose(abs(ionize(stretched.solve(spin=0, count=1), 0)[1]).max(), 1)


@pytest.mark.parametrize(
    ("atoms", "basis", "orbital"), [(2, "6-31g", 0), (4, "sto-3g", 0), (4, "sto-3g", 1)]
)
def test_a_hole_that_a_system_would_misread_warns_and_the_advice_works(atoms, basis, orbital):
    neutral = Hamiltonian.from_pyscf(chain(atoms, basis))
    system = ionize(neutral, 0)[0].solve()
    cation, hole = ionize(neutral, orbital)
    grid = {"dt": 0.1, "steps": 5}
    with pytest.warns(AccuracyWarning, match=r"CI vector of a hole.*system\.state\(hole\)"):
        rdmcore.tdci(system, None, initial=hole, **grid)
    advised = rdmcore.tdci(system, None, initial=system.state(hole), **grid)
    expected = rdmcore.tdci(cation, None, initial=hole, **grid)
    np.testing.assert_allclose(advised.rdm, expected.rdm, atol=1e-10)
    for amplitudes in np.eye(system.n_states):
        assert not rdmcore.tdci(system, None, initial=amplitudes, **grid).warnings


@pytest.mark.parametrize("active", [False, True])
def test_a_column_of_mo_coeff_is_refused_and_the_advice_works(active):
    neutral = Hamiltonian.from_pyscf(mcscf.CASCI(chain(), 2, 2) if active else chain())
    column = chain().mo_coeff[:, 1]
    with pytest.raises(ValueError, match=r"atomic orbitals.*orbitals\.coefficients\.T @"):
        ionize(neutral, column)
    mixture = neutral.orbitals.coefficients.T @ neutral.orbitals.overlap @ column
    assert abs(ionize(neutral, mixture)[1] @ ionize(neutral, 1)[1]) == pytest.approx(1)
