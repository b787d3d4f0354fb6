"""Hartree-Fock, the LDA and the adiabatically exact functional, against known values."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose
from pyscf import gto, scf, tdscf
from pyscf.dft import libxc
from scipy.sparse.linalg import eigsh

import rdmcore
from rdmcore import AccuracyWarning, Kick, models, propagate_functional
from rdmcore.functionals import LDA, XC, AdiabaticallyExact, HartreeFock, NotApplicableError
from tests.hamiltonians import WATER, soft_nucleus

slow = pytest.mark.slow


@cache
def helium(points=41, reach=10):
    return models.grid_1d(np.linspace(-reach, reach, points), soft_nucleus(2))


def vertex(values, index):
    """Return the place and the value of the parabola's vertex, through three samples."""
    parabola = np.polyfit([-1, 0, 1], values[index - 1 : index + 2], 2)
    offset = -parabola[1] / (2 * parabola[0])
    return index + offset, np.polyval(parabola, offset)


def line_near(spectrum, omega):
    near = np.abs(spectrum.omega - omega) < 0.02
    index = int((spectrum.intensity * near).argmax())
    # S(ω) has a factor ω, which would move the top of a broad line.
    return vertex(spectrum.intensity / spectrum.omega.clip(1e-9), index)[0] * spectrum.omega[1]


@pytest.mark.parametrize(
    ("functional", "amplitude", "end", "expected"),
    [
        (HartreeFock(), 0.18, 200, (1.963758, 1.692605, 1.662338)),
        pytest.param(HartreeFock(), 0.09, 600, (1.963758, 1.954728, 1.761773), marks=slow),
        pytest.param(AdiabaticallyExact(), 0.18, 200, (1.961971, 1.005393, 0.616863), marks=slow),
        pytest.param(AdiabaticallyExact(), 0.09, 600, (1.961971, 1.171200, 0.974107), marks=slow),
    ],
)
def test_charge_transfer_in_the_dimer(functional, amplitude, end, expected):
    dimer = models.hubbard(2, u=1, hopping=0.05, potential=[-0.75, 0.75])
    field = rdmcore.Potential([0.5, -0.5], lambda t: amplitude * np.sin(0.517678417133 * t))
    run = propagate_functional(dimer, field, functional, dt=0.2, steps=5 * end)
    excess = rdmcore.density(run) @ [1, -1]
    lowest = excess.argmin()
    least = excess[-1] if lowest == 5 * end else vertex(excess, lowest)[1]
    assert_allclose([excess[0], excess[500], least], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("functional", "energy"),
    [(HartreeFock(), -2.224210), (LDA(), -2.201376), (AdiabaticallyExact(), -2.238258)],
)
def test_the_energy_of_helium(functional, energy):
    run = propagate_functional(helium(81, 12), None, functional, dt=0.1, steps=10)
    assert_allclose(rdmcore.energy(run).total, energy, atol=1e-5, rtol=0)
    assert np.ptp(rdmcore.density(run), axis=0).sum() < 1e-6


@slow
@pytest.mark.parametrize(("functional", "line"), [(HartreeFock(), 0.5486), (LDA(), 0.4756)])
def test_the_first_singlet_of_helium(functional, line):
    run = propagate_functional(helium(101, 20), Kick(1e-3), functional, dt=0.3, steps=3000)
    assert line_near(rdmcore.absorption_spectrum(run), line) == pytest.approx(line, abs=1e-3)


@slow
def test_the_lines_of_water_are_those_of_linear_response():
    mean_field = scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0)).run(conv_tol=1e-12)
    response = tdscf.TDHF(mean_field).run(nstates=6, conv_tol=1e-6)
    bright = response.e[response.oscillator_strength() > 1e-3]
    water = rdmcore.Hamiltonian.from_pyscf(mean_field)
    kick = Kick(1e-4, polarization=(1, 1, 1))
    run = propagate_functional(water, kick, HartreeFock(), dt=0.1, steps=5000)
    spectrum = rdmcore.absorption_spectrum(run)
    assert len(bright) >= 4
    assert_allclose([line_near(spectrum, omega) for omega in bright], bright, atol=1e-4, rtol=0)
    assert rdmcore.energy(run, 0).total[0] == pytest.approx(mean_field.e_tot, abs=1e-9)


@pytest.mark.parametrize("functional", [HartreeFock(), LDA(), AdiabaticallyExact()], ids=repr)
def test_energy_is_conserved_once_the_field_is_off(functional):
    pulse = rdmcore.Sin2Pulse(0.03, np.pi / 2, cycles=1)
    run = propagate_functional(helium(), pulse + Kick(0.03), functional, dt=0.1, steps=100)
    energy = rdmcore.energy(run).total
    assert energy[40] - energy[0] > 1e-3
    assert np.ptp(energy[40:]) < 1e-7


def test_many_electrons_on_sites_feel_the_mean_field_of_their_integrals():
    """With few orbitals exchange comes from their pairs, and with many from Q."""
    for electrons in (6, 10):
        x = np.linspace(-2, 2, 7)
        grid = models.grid_1d(x, 0.3 * x, electrons=electrons)
        integrals = grid.repulsion.block(*[np.arange(7)] * 4)
        dense = rdmcore.Hamiltonian.from_integrals(
            grid.one_body, integrals, dipole=-np.diag(x), electrons=electrons
        )
        options = {"field": Kick(0.3), "functional": HartreeFock(), "dt": 0.05, "steps": 10}
        with pytest.warns(AccuracyWarning, match="edge"):
            run = propagate_functional(grid, **options)
        assert rdmcore.mae(run, propagate_functional(dense, **options)).max() < 1e-10


@slow
def test_a_molecule_far_beyond_full_ci_needs_no_determinant():
    ring = [np.array([0, np.cos(angle), np.sin(angle)]) for angle in np.arange(6) * np.pi / 3]
    atoms = [(name, bond * x) for name, bond in (("C", 1.39), ("H", 2.48)) for x in ring]
    mean_field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", verbose=0)).run(conv_tol=1e-11)
    benzene = rdmcore.Hamiltonian.from_pyscf(mean_field, ci="none")
    run = propagate_functional(benzene, Kick(1e-3), HartreeFock(), dt=0.1, steps=5)
    assert rdmcore.energy(run, 0).total[0] == pytest.approx(mean_field.e_tot, abs=1e-8)
    assert rdmcore.dipole(run)[-1, 2] > 1e-3
    assert "space" not in vars(benzene)


def test_the_lda_is_libxcs():
    def from_libxc(past):
        return libxc.eval_xc("LDA_X_1D_SOFT,LDA_C_1D_CSC", past.density[0] / 0.5)[1][0]

    tabulated, direct = (
        propagate_functional(helium(), Kick(0.1), functional, dt=0.1, steps=5)
        for functional in (LDA(), XC(from_libxc))
    )
    assert np.abs(tabulated.rdm - direct.rdm).max() < 1e-9


def ground_density(model, potential):
    one = sparse.csr_matrix(model.kinetic + np.diag(potential))
    matrix = sparse.kronsum(one, one) + sparse.diags(model.interaction.ravel())
    wave = eigsh(matrix, 1, which="SA", v0=np.ones(matrix.shape[0]))[1].reshape(one.shape)
    return (wave**2).sum(axis=0) + (wave**2).sum(axis=1)


@pytest.mark.parametrize("model", [helium(), models.hubbard((2, 3), u=5.0, electrons=2)])
def test_the_potential_of_any_density_is_the_one_that_has_it(model):
    """The first rows are close, so each search starts well. The last ones are not."""
    places = np.linspace(-1, 1, model.n_orbitals)
    potentials = [
        model.external + height * np.sin(3 * places + phase)
        for height, phase in ((0.1, 0), (0.11, 0.05), (0.12, 0.1), (-0.3, 0), (0.4, 1))
    ]
    densities = np.array([ground_density(model, potential) for potential in potentials])
    found = AdiabaticallyExact().xc(model, densities)
    for density, potential, xc in zip(densities, potentials, found, strict=True):
        roots = np.sqrt(density)
        hartree = model.interaction @ density
        constant = (model.kinetic @ roots) / roots + potential + hartree + xc
        assert np.ptp(constant[density > 1e-5]) < 1e-6
        assert density @ (xc + hartree / 2) == pytest.approx(0, abs=1e-10)
    single = AdiabaticallyExact().xc(model, densities[-1])
    assert_allclose(single * densities[-1], found[-1] * densities[-1], atol=1e-8)


def test_a_stretch_of_an_inversion_has_the_potentials_of_its_densities():
    options = {"dt": 0.1, "steps": 12, "sampling": "magnus4", "keep_state": True}
    exact = rdmcore.kohn_sham(rdmcore.tdci(helium(), rdmcore.SinePulse(0.02, 0.5), **options))
    stretch = exact.adiabatic_xc(slice(4, None, 2))
    expected = AdiabaticallyExact().xc(helium(), exact.density[4::2])
    assert_allclose(stretch, expected, atol=1e-12)
    assert np.array_equal(exact.adiabatic_xc([-1, 4]), stretch[[-1, 0]])


def separate_electrons():
    x = np.linspace(-20, 20, 81)
    atom = models.grid_1d(x, -1 / np.sqrt(1 + (x + 8) ** 2))
    packet = np.exp(-0.1 * (x - 8) ** 2 - 1.5j * (x - 8))
    wave = np.outer(np.linalg.eigh(atom.one_body)[1][:, 0], packet)
    wave = (wave + wave.T) / np.linalg.norm(wave + wave.T)
    return atom, 2 * wave @ wave.conj().T


def test_two_electrons_that_meet_keep_their_energy():
    atom, start = separate_electrons()
    run = propagate_functional(atom, None, AdiabaticallyExact(), dt=0.1, steps=80, initial=start)
    assert np.ptp(rdmcore.energy(run).total) < 1e-4
    assert abs(rdmcore.dipole(run)[-1, 2]) > 5


def test_a_stretched_bond_stays_in_its_ground_state():
    x = np.linspace(-18, 18, 55)
    bond = models.grid_1d(x, soft_nucleus(1)(x - 7) + soft_nucleus(1.3)(x + 7))
    run = propagate_functional(bond, None, AdiabaticallyExact(), dt=0.2, steps=50)
    assert np.ptp(rdmcore.density(run), axis=0).sum() < 1e-5


def test_a_negative_hopping_changes_no_density():
    first, second = (
        propagate_functional(
            models.hubbard(4, u=3.0, hopping=hopping, electrons=2, potential=[0, 1, -1, 0.3]),
            Kick(0.2),
            AdiabaticallyExact(),
            dt=0.1,
            steps=20,
        )
        for hopping in (1.0, -1.0)
    )
    assert_allclose(rdmcore.density(first), rdmcore.density(second), atol=1e-8)


def test_densities_with_a_warning_give_one():
    x = helium().points
    apart = np.exp(-((x - 6) ** 2) / 2) + np.exp(-((x + 6) ** 2) / 2)
    with pytest.warns(AccuracyWarning, match=r"density\[0\].*2 more") as caught:
        AdiabaticallyExact().xc(helium(), [2 * apart / apart.sum()] * 3)
    assert len(caught) == 1
    with_node = x**2 * np.exp(-(x**2))
    with pytest.warns(AccuracyWarning, match="no ground state was found with the density"):
        AdiabaticallyExact().xc(helium(), 2 * with_node / with_node.sum())


@pytest.mark.parametrize(
    ("density", "message"),
    [([1, 1, 0], "shape"), ([2, 2], "spacing"), ([2.1, -0.1], "negative"), ([1, np.nan], "finite")],
)
def test_a_bad_density_is_refused(density, message):
    with pytest.raises(ValueError, match=message):
        AdiabaticallyExact().xc(models.hubbard(2, u=1.0), density)


@pytest.mark.parametrize(
    ("functional", "model", "message"),
    [
        (LDA(), models.hubbard(2, u=1.0), "needs a grid"),
        (LDA(), models.grid_1d([0, 1, 2], 0, interaction=lambda d: 1 / (1 + d)), "interaction"),
        (LDA(), models.grid_1d([0, 1, 2], 0, electrons=1), "closed shell"),
        (AdiabaticallyExact(), models.hubbard(4, u=1.0), "two electrons"),
        (AdiabaticallyExact(), models.hubbard(4, u=1.0, electrons=(2, 0)), "closed shell"),
        (AdiabaticallyExact(), models.hubbard(2, u=1.0, hopping=0), "no hopping"),
        (
            AdiabaticallyExact(),
            models.hubbard(3, u=1.0, hopping=-1, electrons=2, periodic=True),
            "odd",
        ),
    ],
)
def test_a_baseline_says_where_it_does_not_apply(functional, model, message):
    with pytest.raises(NotApplicableError, match=message):
        propagate_functional(model, None, functional, dt=0.1, steps=1)
