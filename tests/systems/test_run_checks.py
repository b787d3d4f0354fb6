"""Warnings of a run that is not the one that its user meant, and the advice that they give."""

import re
from functools import cache, partial

import numpy as np
import pytest

import rdmcore
from rdmcore import AccuracyWarning, Kick, Potential, SinePulse

GRID = {"dt": 0.1, "steps": 60}
DIMER = rdmcore.models.hubbard(2, u=2.0)
PUMP = SinePulse(0.3, 0.9, cycles=2)


def molecule(atoms, **options):
    gto = pytest.importorskip("pyscf.gto")
    return gto.M(atom=atoms, basis="sto-3g", verbose=0, **options)


@cache
def lithium_hydride(axis=(0.0, 0.0, 1.0)):
    from pyscf import mcscf

    mol = molecule(
        [("Li", (0, 0, 0)), ("H", 1.6 * np.array(axis))], symmetry=axis[2] == 1 and "C2v"
    )
    return rdmcore.Hamiltonian.from_pyscf(mcscf.CASCI(mol.RHF().run(), 5, 2).run())


def one_electron(levels, ci="fci"):
    """Return one electron in three orbitals, of which x couples 0 to 1, y 0 to 2, and z 1 to 2."""
    dipole = np.zeros((3, 3, 3), complex)
    dipole[0, 0, 1], dipole[1, 0, 2], dipole[2, 1, 2] = 0.7, 0.4j, 0.5
    dipole += dipole.conj().swapaxes(1, 2)
    options = {"dipole": dipole, "electrons": (1, 0), "ci": ci}
    return rdmcore.Hamiltonian.from_integrals(np.diag(levels), **options)


def streamed(system, field, **options):
    return rdmcore.propagate_to("run.h5", system, field, overwrite=True, **options)


CONTINUOUS = partial(rdmcore.propagate_continuous, delay=4, spacing=0.4, tolerance=np.inf)
RUNS = {
    "tdci": lambda h, *args, **kw: rdmcore.tdci(h.solve(), *args, **kw),
    "matrix-free": rdmcore.tdci,
    "propagate": lambda h, *args, **kw: rdmcore.propagate(h.solve(), *args, **kw),
    "propagate_to": lambda h, *args, **kw: streamed(h.solve(), *args, **kw),
    "continuous": lambda h, *args, **kw: CONTINUOUS(h.solve(), *args, **kw),
    "reduce": rdmcore.Hamiltonian.reduce,
}


@pytest.fixture(params=RUNS)
def run(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return RUNS[request.param]


def test_every_run_warns_of_a_degenerate_default_start(run):
    field = SinePulse(0.3, 0.9, polarization=(0, 1, 1))
    with pytest.warns(AccuracyWarning, match="initial=0 is one of the 2 states") as raised:
        run(one_electron([0.0, 0.0, 1.0]), field, **GRID)
    assert len(raised) == 1


def test_every_run_warns_of_a_late_probe(run):
    with pytest.warns(AccuracyWarning, match="never acts.*begins at t = 7,") as raised:
        run(DIMER, PUMP + PUMP.delayed(7), **GRID)
    assert len(raised) == 1


def test_every_run_warns_of_a_direction_that_the_states_cannot_feel(run):
    hamiltonian = one_electron([0.0, 1.0, 1.5], ci=[([0], []), ([1], [])])
    with pytest.warns(AccuracyWarning, match="kept states cannot feel the field along y") as raised:
        run(hamiltonian, SinePulse(0.3, 0.9, polarization=(1, 1, 0)), **GRID)
    assert len(raised) == 1
    run(hamiltonian, SinePulse(0.3, 0.9, polarization="x"), **GRID)


@pytest.mark.parametrize("bond", [0.97, pytest.param(0.970001, marks=pytest.mark.slow)])
def test_the_advised_average_over_the_ground_level_of_oh_is_the_same_along_x_and_y(bond):
    from pyscf import fci

    mol = molecule(f"O 0 0 0; H 0 0 {bond}", spin=1)
    mean_field = mol.ROHF().run()
    orbitals = mean_field.mo_coeff
    solver = fci.FCI(mean_field)
    solver.nroots = 3
    energies, states = solver.kernel()
    x = orbitals.T @ mol.intor("int1e_r")[0] @ orbitals
    moments = [np.sum(x * solver.trans_rdm1(states[2], v, 6, (5, 4))) for v in states[:2]]
    strength = 2 * (energies[2] - energies[0]) * np.mean(np.square(moments))

    system = rdmcore.System.from_pyscf(mol)
    with pytest.warns(AccuracyWarning, match="degenerate level") as raised:
        rdmcore.tdci(system, Kick(1e-3, polarization="x"), **GRID)
    average = eval(re.search(r"initial=(np\.diag.*?)\. To choose", str(raised[0].message))[1])
    for axis in "xy":
        kick = Kick(1e-4, polarization=axis)
        result = rdmcore.tdci(system, kick, dt=0.1, steps=5000, initial=average)
        spectrum = rdmcore.absorption_spectrum(result)
        line = spectrum.intensity[np.abs(spectrum.omega - 0.2236) < 0.05]
        assert line.max() == pytest.approx(0.461, abs=1e-3)
        assert line.sum() * spectrum.omega[1] == pytest.approx(strength, rel=2e-3)


def test_the_advised_average_for_a_hamiltonian_is_that_of_the_density_matrix():
    hamiltonian = one_electron([0.0, 0.0, 1.0])
    kick = Kick(0.3, polarization=(1, 2, 3))
    with pytest.warns(
        AccuracyWarning, match=r"solve\(count=2\).ci_vectors\[:, k\], for k in \[0, 1"
    ):
        rdmcore.tdci(hamiltonian, kick, **GRID)
    starts = hamiltonian.solve(count=2).ci_vectors.T
    mean = np.mean([rdmcore.tdci(hamiltonian, kick, initial=v, **GRID).rdm for v in starts], axis=0)
    mixed = rdmcore.tdci(hamiltonian.solve(), kick, initial=np.diag([0.5, 0.5, 0]), **GRID)
    np.testing.assert_allclose(mean, mixed.rdm, atol=1e-10)


def test_a_stretched_molecule_warns_of_its_triplet():
    z = np.linspace(-20, 20, 41)
    h2 = rdmcore.models.grid_1d(z, -1 / np.hypot(1, z - 12) - 1 / np.hypot(1, z + 12))
    with pytest.warns(AccuracyWarning, match="degenerate level.*its spins.*triplet.*spin="):
        rdmcore.tdci(h2.solve(count=2), None, **GRID)
    assert rdmcore.tdci(h2.solve(count=1, spin="singlet"), None, **GRID).warnings == ()


@pytest.mark.parametrize(
    "cut",
    [
        lambda h: h.solve(count=1),
        lambda h: h.solve().select(count=1),
        lambda h: h.solve().select([0, 2]),
        lambda h: h.solve().select([0, 2]).select([1, 0]).select(count=1),
    ],
)
def test_a_cut_level_is_remembered_also_in_a_file(cut, tmp_path):
    with pytest.warns(AccuracyWarning, match="cuts through"):
        cut(one_electron([0.0, 0.0, 1.0])).save(tmp_path / "cut.h5")
    system = rdmcore.load(tmp_path / "cut.h5")
    with pytest.warns(AccuracyWarning, match="degenerate level.*dropped a part"):
        rdmcore.tdci(system, None, **GRID)
    assert rdmcore.tdci(system, None, initial=np.eye(system.n_states)[0], **GRID).warnings == ()


def test_a_basis_that_leaves_a_partner_out_cuts_the_level():
    system = one_electron([0.0, 0.0, 1.0]).solve()
    kick = Kick(0.1, polarization="y")
    with pytest.warns(AccuracyWarning, match="dropped a part"):
        rdmcore.tdci(system.select(system.reachable(kick)), kick, **GRID)


def test_a_level_that_is_cut_above_the_start_does_not_warn_again():
    with pytest.warns(AccuracyWarning, match="cuts through"):
        system = one_electron([0.0, 1.0, 1.0]).solve(count=2)
    assert rdmcore.tdci(system, None, **GRID).warnings == ()


def test_a_stationary_ci_vector_given_as_amplitudes():
    system = rdmcore.models.hubbard(4, u=4.0).solve()
    ground = system.ci_vectors[:, 0]
    with pytest.warns(AccuracyWarning, match=r"system.state\(vector\)"):
        rdmcore.tdci(system, None, initial=ground, **GRID)
    result = rdmcore.tdci(system, None, initial=system.state(ground), **GRID)
    np.testing.assert_allclose(result.rdm[-1], system.b_tensor[0, 0], atol=1e-12)
    assert rdmcore.tdci(DIMER.solve(), None, initial=[0.5**0.5, 0, 0, -(0.5**0.5)], **GRID).complete


LATE = [
    Kick(0.1, time=6.0),
    SinePulse(0.1, 1.0, start=5.9),
    rdmcore.Sin2Pulse(0.1, 1.0, start=50),
    rdmcore.GaussianPulse(0.1, 1.0, center=12.0, width=1.0),
    rdmcore.ConstantField(0.1, start=5.95),
    rdmcore.SampledField([0, 8, 9, 10], [0, 0, 0.1, 0]),
    Potential([1.0, 0.0], PUMP).delayed(6),
    Potential([1.0, 0.0], Kick(0.1, time=7.0)),
    Potential([1.0, 0.0], 0.3).delayed(20),
    Potential([1.0, 0.0], lambda t: 0.1 * np.exp(-((t - 30) ** 2))),
]


@pytest.mark.parametrize("probe", LATE, ids=repr)
def test_a_late_probe_of_any_kind_warns_until_the_run_is_longer(probe):
    system = DIMER.solve()
    with pytest.warns(AccuracyWarning, match="never acts"):
        result = rdmcore.tdci(system, PUMP + probe, **GRID)
    np.testing.assert_allclose(result.rdm, rdmcore.tdci(system, PUMP, **GRID).rdm, atol=1e-8)
    assert rdmcore.tdci(system, PUMP + probe, dt=0.1, steps=600).warnings == ()


@pytest.mark.parametrize(
    ("field", "sampling"),
    [
        (Kick(0.1, time=5.99), "left"),
        (rdmcore.ConstantField(0.1, start=5.9), "left"),
        (SinePulse(0.1, 1.0, start=5.9), "midpoint"),
        (SinePulse(0.1, 1.0, start=5.96), "magnus4"),
        (SinePulse(0.0, 1.0), "left"),
        (lambda t: 0.0, "left"),
        (lambda t: np.zeros(61)[round(t * 10)], "left"),
    ],
)
def test_a_field_that_just_acts_or_is_meant_to_be_off_is_silent(field, sampling):
    assert rdmcore.tdci(DIMER, field, sampling=sampling, **GRID).warnings == ()


def test_a_sweep_marks_the_points_whose_probe_is_late():
    fields = [PUMP + Kick(0.1, time=time) for time in (5.0, 7.0)]
    sweep = rdmcore.sweep(DIMER.solve(), grid={"field": fields}, **GRID)
    assert sweep.status.tolist() == ["ok", "inaccurate"]
    assert "never acts" in sweep.message[1]


def test_a_sweep_of_a_hamiltonian_marks_a_vector_that_could_be_either():
    options = {"grid": {"seed": [0, 1]}, "initial": [1, 0, 0, 0]} | GRID
    sweep = rdmcore.sweep(DIMER, PUMP, **options)
    assert all("are taken as amplitudes" in message for message in sweep.message)
    assert rdmcore.sweep(DIMER.solve(), PUMP, **options).status.tolist() == ["ok", "ok"]


def test_a_reused_drive_repeats_its_warnings():
    with pytest.warns(AccuracyWarning, match="not resolved"):
        first = rdmcore.tdci(DIMER, SinePulse(0.1, 15.0), **GRID)
    with pytest.warns(AccuracyWarning, match="not resolved"):
        assert rdmcore.tdci(DIMER, first.drive, **GRID).warnings == first.warnings


@pytest.mark.parametrize("polarization", ["x", "y", "xy", "zx", (1, 1, 0), (1, 0, 1)])
def test_states_of_one_symmetry_cannot_feel_a_field_across_the_bond(polarization):
    hamiltonian = lithium_hydride()
    pulse = SinePulse(0.05, 0.2, polarization=polarization)
    grid = {"dt": 0.2, "steps": 200}
    with pytest.warns(AccuracyWarning, match="kept states cannot feel the field along [xy]"):
        kept = rdmcore.tdci(hamiltonian.solve(symmetry="A1"), pulse, **grid)
    assert np.abs(rdmcore.dipole(kept)[:, :2]).max() < 1e-10
    full = rdmcore.tdci(hamiltonian.solve(), pulse, **grid)
    assert np.abs(rdmcore.dipole(full)[:, :2]).max() > 0.5
    assert rdmcore.tdci(hamiltonian.solve(symmetry="A1"), PUMP, **grid).warnings == ()


@pytest.mark.parametrize("polarization", [(2, -1, 0), (2 + 1j, -1 + 2j, 2j)])
def test_the_same_holds_for_a_tilted_molecule_without_labels(polarization):
    system = lithium_hydride((1 / 3, 2 / 3, 2 / 3)).solve(count=2, spin="singlet")
    with pytest.warns(AccuracyWarning, match=r"cannot feel the field along \(0.894, -0.447, 0.0\)"):
        rdmcore.tdci(system, SinePulse(0.05, 0.2, polarization=polarization), **GRID)
    assert rdmcore.tdci(system, Kick(0.1, polarization=(1, 2, 2)), **GRID).warnings == ()


def test_kept_states_that_couple_only_to_each_other_do_not_count():
    system = rdmcore.models.hubbard(4, u=4.0, potential=[0.3, 0, 0.1, 0]).solve()
    system = system.select([0, *np.flatnonzero(system.spins == 2)])
    assert np.abs(system.dipole[2] - np.diag(system.dipole[2].diagonal())).max() > 0.1
    with pytest.warns(AccuracyWarning, match="kept states cannot feel the field along z"):
        rdmcore.tdci(system, Kick(0.1), **GRID)


def test_a_probe_that_acts_only_after_the_pump_is_silent():
    field = Kick(0.3, polarization="x") + Kick(0.1, time=1.0, polarization="z")
    assert rdmcore.tdci(one_electron([0.0, 1.0, 1.5]).solve(), field, **GRID).warnings == ()


def test_a_potential_that_only_shifts_energies_warns_unless_it_is_a_gauge_beside_a_field():
    uniform = Potential([2.0, 2.0], np.sin)
    with pytest.warns(AccuracyWarning, match="cannot feel potential 1"):
        rdmcore.tdci(DIMER, uniform, **GRID)
    assert rdmcore.tdci(DIMER, PUMP + uniform, **GRID).warnings == ()


def test_orbitals_that_cannot_feel_a_probe():
    h2 = rdmcore.Hamiltonian.from_pyscf(molecule("H 0 0 0; H 0 0 0.74"))
    solved = h2.solve()
    for problem in (h2, solved, rdmcore.System(solved.energies, solved.dipole, solved.b_tensor)):
        with pytest.warns(AccuracyWarning, match="cannot feel the field along x"):
            rdmcore.tdci(problem, PUMP + Kick(0.1, polarization="x"), **GRID)
        assert rdmcore.tdci(problem, Kick(0.1, polarization=(1, 0, 1)), **GRID).warnings == ()


def test_a_state_that_is_dark_in_the_full_space_too_is_silent():
    assert rdmcore.tdci(DIMER.solve(spin="triplet"), PUMP, **GRID).warnings == ()


def test_a_start_of_another_spin_than_the_reference():
    stretched = molecule("H 0 0 0; H 0 0 2.0").set(basis="6-31g").build()
    hamiltonian = rdmcore.Hamiltonian.from_pyscf(stretched, ci="cis")
    system = hamiltonian.solve()
    stored = rdmcore.System.from_tree(system.to_tree(with_origin=False))
    for problem in (hamiltonian, stored, system.select(count=3), hamiltonian.solve(count=3)):
        with pytest.warns(AccuracyWarning, match=r"triplet at -0\.9795.*singlet.*spin=0.*spin=2"):
            rdmcore.tdci(problem, None, **GRID)

    singlet = hamiltonian.solve(spin=0, count=1)
    assert singlet.energies[0] == pytest.approx(stretched.RHF().run().e_tot)
    assert not rdmcore.tdci(hamiltonian, None, initial=singlet.ci_vectors[:, 0], **GRID).warnings
    full = rdmcore.System.from_pyscf(stretched)
    for chosen in (singlet, system.select(spin=0), system.select(spin=2), full):
        assert not rdmcore.tdci(chosen, None, **GRID).warnings
