"""Spectra of several runs, against sums over states, and spectra as files."""

from functools import cache

import numpy as np
import pytest
from pyscf import mcscf, tdscf
from scipy.linalg import expm

import rdmcore
from rdmcore import AccuracyWarning, Kick, absorption_spectrum, averaged_spectrum, tdci
from tests.molecules import mole, molecule, water
from tests.synthetic import random_hermitian

HEH = molecule("HeH+", "6-31g").select(spin=0)
GRID = {"dt": 0.1, "steps": 6000}
PUMP = rdmcore.Sin2Pulse(0.15, 0.968, cycles=6)  # It all but inverts the first line.
PROBE = Kick(1e-5, 50.03)


def areas(spectrum, centres, width):
    within = np.abs(spectrum.omega - np.array(centres)[:, None]) < width
    return within @ spectrum.intensity * spectrum.omega[1]


def assert_has_lines(spectrum, omega, strengths, width, atol):
    """Lines that lie closer than `width` are compared by their sum."""
    omega = np.asarray(omega)
    distances = np.abs(omega[:, None] - omega)
    on_an_edge = (np.abs(distances / width - 1) < 0.5) & (np.abs(strengths) > atol / 10)
    clear = ~on_an_edge.any(axis=1) & (np.abs(strengths) > 10 * atol)
    assert clear.sum() >= 3
    expected = (distances < width) @ strengths
    np.testing.assert_allclose(areas(spectrum, omega[clear], width), expected[clear], atol=atol)


def test_waters_average_has_pyscfs_oscillator_strengths():
    active = mcscf.CASCI(water(), 6, 8)
    active.fcisolver.nroots = 225
    active.run()
    orbitals = active.mo_coeff[:, 1:]
    positions = orbitals.T @ active.mol.intor("int1e_r") @ orbitals
    transitions = [active.fcisolver.trans_rdm1(active.ci[0], ci, 6, 8) for ci in active.ci]
    omega = active.e_tot - active.e_tot[0]
    strengths = 2 / 3 * omega * (np.einsum("apq,kpq->ka", positions, transitions) ** 2).sum(axis=1)
    system = rdmcore.System.from_pyscf(mcscf.CASCI(water(), 6, 8), spin=0)
    spectrum = averaged_spectrum(system, dt=0.5, steps=12_000)
    assert_has_lines(spectrum, omega, strengths, width=0.006, atol=1e-4)
    assert spectrum.intensity.sum() * spectrum.omega[1] == pytest.approx(strengths.sum(), rel=1e-4)
    assert (spectrum.kind, spectrum.drive, spectrum.warnings) == ("averaged", None, ())


def test_the_average_under_hartree_fock_has_pyscfs_strengths_of_tdhf():
    mean_field = mole("HeH+", "6-31g").RHF().run()
    response = tdscf.TDHF(mean_field).run(nstates=3)
    spectrum = averaged_spectrum(
        rdmcore.Hamiltonian.from_pyscf(mean_field),
        dt=0.1,
        steps=1000,
        run=rdmcore.propagate_functional,
        functional=rdmcore.functionals.HartreeFock(),
    )
    np.testing.assert_allclose(
        areas(spectrum, response.e, 0.2), response.oscillator_strength(), atol=2e-4
    )


@cache
def small_water():
    return rdmcore.System.from_pyscf(mcscf.CASCI(water(), 5, 6), spin=0)


def kicked(polarization, field=None, system=None, **options):
    kick = Kick(1e-4, polarization=polarization)
    options = {"dt": 0.2, "steps": 400} | options
    return tdci(system or small_water(), kick if field is None else kick + field, **options)


def test_any_three_perpendicular_kicks_and_any_run_give_the_same_average():
    expected = averaged_spectrum(small_water(), dt=0.2, steps=400)
    turned = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    hamiltonian = small_water().hamiltonian
    kicks = [Kick(1e-4, polarization=axis) for axis in "xyz"]
    reduced = hamiltonian.reduce(kicks, dt=0.2, steps=400, tolerance=1e-10)
    for spectrum in (
        absorption_spectrum([kicked(axis) for axis in turned]),
        averaged_spectrum(hamiltonian, dt=0.2, steps=400),
        averaged_spectrum(reduced, dt=0.2, steps=400),
    ):
        np.testing.assert_allclose(spectrum.intensity, expected.intensity, atol=2e-3)
    assert spectrum.reduction
    assert expected.intensity.max() > 5


def test_a_linear_molecule_needs_only_its_axis():
    along = absorption_spectrum(tdci(HEH, Kick(1e-4), **GRID))
    scheme = averaged_spectrum(HEH, run=rdmcore.propagate, **GRID)
    np.testing.assert_allclose(averaged_spectrum(HEH, **GRID).intensity, along.intensity / 3)
    np.testing.assert_allclose(scheme.peaks()[1], along.peaks()[1] / 3, rtol=1e-3)


def test_an_average_is_checked():
    x, y, z = (kicked(axis) for axis in "xyz")
    other = rdmcore.System.from_pyscf(mcscf.CASCI(water(), 5, 6), spin=0, repulsion=0.9)
    for runs, message in [
        ([x, y], "three runs"),
        ([x, y, kicked((0, 1, 1))], "perpendicular"),
        ([x, y, kicked("z", steps=300)], "same times"),
        ([x, y, kicked("z", initial=1)], "from one start"),
        ([x, y, kicked("z", system=other)], "of one system"),
        ([x, y, kicked("z", rdmcore.ConstantField(0.01))], "kicks alone"),
        ([x, y, tdci(z.system, Kick(1e-4, 2.0), dt=0.2, steps=400)], "at the same time"),
    ]:
        with pytest.raises(ValueError, match=message):
            absorption_spectrum(runs)
    with pytest.raises(ValueError, match="goes with one result"):
        absorption_spectrum([x, y, z], reference=x)
    with pytest.raises(ValueError, match="only along z; use absorption_spectrum"):
        averaged_spectrum(rdmcore.models.hubbard(2, u=1.0), dt=0.1, steps=10)
    with pytest.raises(TypeError, match="run must be a function"):
        averaged_spectrum(HEH, run="tdci", **GRID)
    with pytest.warns(AccuracyWarning, match="aliased"):
        assert "aliased" in averaged_spectrum(HEH, every=25, **GRID).warning


def transient(system=HEH, pump=PUMP, probe=PROBE, run=tdci, **options):
    probed = run(system, probe if pump is None else pump + probe, **GRID | options)
    return absorption_spectrum(probed, reference=run(system, pump, **GRID | options))


def response_by_states(system, state, operator, spectrum, elapsed):
    """S(ω) of the Kubo formula i⟨[O(t), O]⟩, in a state that is given at the kick."""
    phases = np.exp(-1j * np.outer(elapsed, system.energies))
    response = (
        -2
        * np.einsum(
            "tk,kl,tl->t", (phases * state).conj(), operator, phases * (operator @ state)
        ).imag
    )
    weighted = response * np.exp(-8 * (elapsed / elapsed[-1]) ** 2)
    omega = spectrum.omega[:3000:7]
    return 2 * omega / np.pi * 0.1 * (np.sin(np.outer(omega, elapsed)) @ weighted)


@pytest.mark.parametrize("sampling", ["left", "magnus4"])
def test_a_probe_sees_the_linear_response_of_the_pumped_state(sampling):
    spectrum = transient(sampling=sampling)
    pumped = tdci(HEH, PUMP, dt=0.1, steps=500, sampling=sampling, keep_state=True).state[-1]
    state = pumped * np.exp(-0.03j * HEH.energies)
    elapsed = np.arange(501, 6001) * 0.1 - 50.03
    expected = response_by_states(HEH, state, HEH.dipole[2], spectrum, elapsed)
    np.testing.assert_allclose(spectrum.intensity[:3000:7], expected, atol=1e-4 * np.ptp(expected))
    omega, heights = spectrum.peaks()
    # The pump leaves a coherence, which skews the line within its width of 4 / 550.
    assert omega[heights.argmin()] == pytest.approx(0.968, abs=4 / 550)
    assert heights.min() < -10 < 10 < heights.max()
    assert f"{rdmcore.units.to_ev(omega[heights.argmin()]):.4g} (emitted)" in repr(spectrum)


def test_an_excited_state_emits_what_the_ground_state_absorbs():
    spectrum = transient(pump=None, probe=Kick(1e-5), initial=1)
    gaps = HEH.energies - HEH.energies[1]
    strengths = 2 * gaps * np.abs(HEH.dipole[2, 1]) ** 2
    visible = np.abs(strengths) > 0.01 * np.abs(strengths).max()
    order = np.argsort(np.abs(gaps[visible]))
    omega, heights = spectrum.peaks()
    np.testing.assert_allclose(omega, np.abs(gaps[visible])[order], atol=1e-3)
    np.testing.assert_allclose(
        heights / heights.max(), strengths[visible][order] / strengths.max(), atol=2e-3
    )


def test_a_pump_may_be_a_kick_and_a_probe_a_complex_potential():
    operator = random_hermitian(np.random.default_rng(1), 4)
    pump = Kick(0.5) + rdmcore.Potential([1, 0, 0, 0], Kick(0.3, 1.0))
    spectrum = transient(pump=pump, probe=rdmcore.Potential(operator, Kick(1e-6, 2.0)))
    state = tdci(HEH, pump, dt=0.1, steps=20, keep_state=True).state[-1]
    matrix = np.einsum("cb,klbc->lk", operator, HEH.b_tensor)
    expected = response_by_states(HEH, state, matrix, spectrum, np.arange(5981) * 0.1)
    np.testing.assert_allclose(spectrum.intensity[:3000:7], expected, atol=1e-4 * np.ptp(expected))


def test_every_kind_of_run_gives_the_transient_spectrum():
    grid = {"steps": 1200}
    expected = transient(**grid)
    reduced = HEH.hamiltonian.reduce([PUMP, PUMP + PROBE], dt=0.1, tolerance=1e-11, **grid)
    for spectrum in (
        transient(HEH.hamiltonian, **grid),
        transient(reduced, **grid),
        transient(run=rdmcore.propagate, method="pure", **grid),
    ):
        np.testing.assert_allclose(spectrum.peaks(0.1), expected.peaks(0.1), rtol=1e-3)
    # Without repulsion, Hartree-Fock is exact.
    free = rdmcore.Hamiltonian.from_pyscf(mole("HeH+", "6-31g"), repulsion=0)
    functional = rdmcore.functionals.HartreeFock()
    spectrum = transient(free, run=rdmcore.propagate_functional, functional=functional, **grid)
    exact = transient(free, sampling="magnus4", **grid)
    np.testing.assert_allclose(spectrum.peaks(0.1), exact.peaks(0.1), rtol=1e-3)


def test_the_dipole_is_all_that_the_runs_need_keep():
    for spectrum_of in (transient, lambda **keep: averaged_spectrum(HEH, **GRID, **keep)):
        expected = spectrum_of().intensity
        np.testing.assert_allclose(spectrum_of(keep=["dipole"]).intensity, expected, atol=1e-6)
        with pytest.raises(ValueError, match='"dipole" in keep'):
            spectrum_of(keep=["populations"])
    probe = rdmcore.Potential([1, 0, 0, 0], PROBE)
    with pytest.raises(ValueError, match='"rdm" in keep'):
        transient(probe=probe, keep=["dipole"])


@pytest.mark.parametrize("is_solved", [False, True])
def test_an_absorbed_pump_and_probe_against_the_exponential(tmp_path, is_solved):
    chain = rdmcore.models.hubbard(3, u=2.0, electrons=2)
    strength = np.array([0, 0, 0.02])
    pump = Kick(0.5) + rdmcore.Absorber(strength)
    system = chain.solve() if is_solved else chain
    spectrum = transient(system, pump, Kick(1e-6, 5.0), steps=650, keep=["dipole"])

    def matrix(operator):
        return np.array([chain.apply(unit, operator) - chain.apply(unit) for unit in np.eye(9)]).T

    h = np.array([chain.apply(unit) for unit in np.eye(9)]) - 1j * matrix(strength)
    z = matrix(chain.dipole_integrals()[2])
    state = expm(-5j * h) @ expm(0.5j * z) @ chain.start(0)[0]
    elapsed = np.arange(601) * 0.1
    steps = [expm(-1j * time * h) for time in elapsed]
    response = np.array([-2 * np.vdot(u @ state, z @ u @ z @ state).imag for u in steps])
    weighted = response * np.exp(-8 * (elapsed / 60) ** 2)
    omega = spectrum.omega[:500]
    expected = 2 * omega / np.pi * 0.1 * (np.sin(np.outer(omega, elapsed)) @ weighted)
    np.testing.assert_allclose(spectrum.intensity[:500], expected, atol=1e-4 * np.ptp(expected))
    spectrum.save(tmp_path / "spectrum.h5")
    np.testing.assert_array_equal(rdmcore.load(tmp_path / "spectrum.h5").drive.absorber, strength)


def test_a_probe_is_checked_in_the_pumped_state():
    with pytest.warns(AccuracyWarning, match="not linear"):
        transient(probe=Kick(0.5, 50.0))
    with pytest.warns(AccuracyWarning, match=r"aliased.*every=(\d+)"):
        transient(every=25)
    with pytest.warns(AccuracyWarning, match="own error"):
        transient(probe=Kick(1e-13, 50.0))


def test_a_reference_must_be_the_run_without_the_probe():
    def run(field, **options):
        return tdci(HEH, field, **{"dt": 0.1, "steps": 600} | options)

    probed = run(PUMP + PROBE)
    with pytest.raises(ValueError, match="pump alone as reference"):
        absorption_spectrum(probed)
    for reference, message in [
        (probed, "plus one rdmcore.Kick"),
        (run(None), "plus one rdmcore.Kick"),
        (run(PUMP.delayed(0.1)), "plus one rdmcore.Kick"),
        (run(PUMP, sampling="midpoint"), "same sampling"),
        (run(PUMP, every=2), "same times"),
        (run(PUMP, initial=1), "from one start"),
    ]:
        with pytest.raises(ValueError, match=message):
            absorption_spectrum(probed, reference=reference)
    mixed, opposite = (np.append([0.6, sign * 0.8], np.zeros(8)) for sign in (1, -1))
    with pytest.raises(ValueError, match="before the probe"):
        absorption_spectrum(run(PROBE, initial=mixed), reference=run(None, initial=opposite))
    with pytest.raises(TypeError, match="must come from tdci"):
        absorption_spectrum(probed, reference=PUMP)


def test_a_spectrum_comes_back_from_its_file(tmp_path):
    with pytest.warns(AccuracyWarning, match="aliased"):
        aliased = averaged_spectrum(HEH, every=25, **GRID)
    harmonics = rdmcore.harmonic_spectrum(tdci(HEH, PUMP, dt=0.1, steps=400))
    for spectrum in (aliased, harmonics, transient()):
        spectrum.save(tmp_path / "spectrum.h5")
        loaded = rdmcore.load(tmp_path / "spectrum.h5")
        for name in vars(spectrum).keys() - {"system", "drive"}:
            np.testing.assert_array_equal(getattr(loaded, name), getattr(spectrum, name))
        assert loaded.summary() == spectrum.summary()
