import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from pyscf import fci, scf

import rdmcore
from rdmcore import plot, units
from rdmcore.models import hubbard
from tests.molecules import mole, molecule


@pytest.mark.slow
def test_a_weak_kick_on_lih_gives_pyscfs_energies_and_oscillator_strengths():
    mean_field = scf.RHF(mole("LiH", "sto-3g")).run()
    solver = fci.FCI(mean_field, singlet=True)
    energies, vectors = solver.kernel(nroots=105)
    z = mean_field.mo_coeff.T @ mean_field.mol.intor("int1e_r")[2] @ mean_field.mo_coeff
    moments = np.array([np.vdot(z, solver.trans_rdm1(vectors[0], v, 6, 4)) for v in vectors])
    omega = energies - energies[0]
    strengths = 2 * omega * moments**2
    bright = strengths > 0.02 * strengths.max()

    result = rdmcore.propagate(molecule("LiH", "sto-3g"), rdmcore.Kick(1e-4), dt=0.25, steps=20_000)
    assert result.start < 1000
    spectrum = rdmcore.absorption_spectrum(result)
    positions, heights = spectrum.peaks(threshold=0.02)
    assert bright.sum() >= 4
    np.testing.assert_allclose(positions, omega[bright], atol=2e-5)
    np.testing.assert_allclose(
        heights / heights.max(), strengths[bright] / strengths.max(), rtol=5e-3
    )
    assert spectrum.intensity.sum() * spectrum.omega[1] == pytest.approx(strengths.sum(), rel=1e-3)


@pytest.mark.parametrize("window", ["gaussian", "hann", "blackman", "exponential", "none"])
def test_each_window_finds_the_line_of_a_late_kick(window):
    system = molecule("H2", "sto-3g")
    result = rdmcore.tdci(system, rdmcore.Kick(1e-3, 7.03), dt=0.05, steps=20_000, every=4)
    positions, heights = rdmcore.absorption_spectrum(result, window=window).peaks()
    assert positions[heights.argmax()] == pytest.approx(
        system.energies[2] - system.energies[0], abs=1e-4
    )


def test_a_symmetric_molecule_has_odd_harmonics_only():
    field = rdmcore.Sin2Pulse(0.15, 0.1, 20)
    result = rdmcore.propagate(molecule("H2", "sto-3g"), field, dt=0.1, steps=12_566, method="pure")
    spectrum = rdmcore.harmonic_spectrum(result)
    first, second, third, fourth, fifth = np.interp(
        0.1 * np.arange(1, 6), spectrum.omega, spectrum.intensity
    )
    assert min(first, third, fifth) > 1e3 * max(second, fourth)
    with pytest.raises(ValueError, match=r"one rdmcore\.Kick"):
        rdmcore.absorption_spectrum(result)


HEH, GRID, LINES = (
    molecule("HeH+", "6-31g"),
    {"dt": 0.1, "steps": 20_000},
    [0.968, 1.579, 2.357, 3.375],
)
KICK, STATIC = rdmcore.Kick(1e-4), rdmcore.ConstantField(1e-3)
LASER = rdmcore.Sin2Pulse(units.from_w_cm2(1e14), units.from_nm(800), cycles=10)


def absorption(field, run=rdmcore.tdci, **options):
    return rdmcore.absorption_spectrum(run(HEH, field, **GRID | options))


def test_aliasing_names_the_lines_and_the_largest_safe_every():
    with pytest.warns(rdmcore.AccuracyWarning, match=r"aliased.*1\.579.*every=9 is the largest"):
        assert "aliased" in absorption(KICK, every=25).warning
    with pytest.warns(rdmcore.AccuracyWarning, match=r"aliased.*3\.375"):
        absorption(KICK, every=10)
    with pytest.warns(rdmcore.AccuracyWarning, match=r"aliased.*dt below 0\.93"):
        absorption(KICK, dt=1.0, steps=2000)
    np.testing.assert_allclose(absorption(KICK, every=9).peaks()[0], LINES, atol=1e-3)


def test_a_start_must_be_stationary_under_the_constant_field():
    superposition = np.sqrt(0.5) * (np.eye(16)[0] + 1j * np.eye(16)[2])
    for field, initial in ((KICK + STATIC, 0), (KICK, superposition)):
        with pytest.warns(rdmcore.AccuracyWarning, match="not stationary"):
            absorption(field, initial=initial)
    energies, states = np.linalg.eigh(np.diag(HEH.energies) - 1e-3 * HEH.dipole[2])
    first = absorption(KICK + STATIC, initial=states[:, 0]).peaks()[0][0]
    assert first == pytest.approx(energies[2] - energies[0], abs=1e-5)
    assert not absorption(KICK, initial=np.diag([0.7, 0.1, 0.2] + [0] * 13)).warning


def test_a_history_is_checked_by_its_first_matrix():
    def from_history(field):
        history = rdmcore.tdci(HEH, field, dt=0.1, steps=300).rdm
        return absorption(field, rdmcore.propagate, history=history, delay=50, stride=5)

    np.testing.assert_allclose(from_history(KICK).peaks()[0], LINES, atol=1e-3)
    with pytest.warns(rdmcore.AccuracyWarning, match="not stationary"):
        from_history(KICK + STATIC)


def test_a_strong_kick_warns_and_a_usual_one_does_not():
    with pytest.warns(rdmcore.AccuracyWarning, match="not linear"):
        absorption(rdmcore.Kick(0.5))
    np.testing.assert_allclose(absorption(rdmcore.Kick(0.01)).peaks()[0], LINES, atol=1e-3)


@pytest.mark.parametrize(("strength", "at_least"), [(1e-9, 2), (1e-11, 0)])
def test_no_line_is_only_the_runs_error(strength, at_least):
    exact = absorption(rdmcore.Kick(strength))
    with pytest.warns(rdmcore.AccuracyWarning, match="own error"):
        spectrum = absorption(rdmcore.Kick(strength), rdmcore.propagate)
    assert len(spectrum.peaks()[0]) >= at_least
    assert all(np.abs(line - np.array(LINES)).min() < 1e-3 for line in spectrum.peaks()[0])
    assert (np.abs(spectrum.intensity - exact.intensity) <= spectrum.floor + exact.floor).all()


def test_a_weak_kick_keeps_the_lines_above_the_runs_error():
    for run, strength in ((rdmcore.tdci, 1e-9), (rdmcore.propagate, 1e-6)):
        np.testing.assert_allclose(
            absorption(rdmcore.Kick(strength), run).peaks()[0], LINES, atol=1e-3
        )


@pytest.mark.slow
def test_the_beat_of_the_lanes_is_no_harmonic():
    spectrum, exact = (
        rdmcore.harmonic_spectrum(run(molecule("H2", "6-31g"), LASER, dt=0.02, steps=55_500))
        for run in (rdmcore.propagate, rdmcore.tdci)
    )
    assert spectrum.intensity[spectrum.orders > 100].max() < 1e-15
    assert spectrum.peaks(1e-20)[0].max() < 100 * spectrum.fundamental
    fifth = np.searchsorted(spectrum.orders, 5)
    assert spectrum.trusted[fifth] == pytest.approx(exact.intensity[fifth], rel=1e-2, abs=0)
    ax = plot.spectrum(spectrum, spectrum.fundamental, Figure().subplots())
    assert 9 < ax.get_xlim()[1] < 30


def test_harmonics_warn_of_aliasing_and_of_a_ringing_start():
    def harmonics(**options):
        return rdmcore.harmonic_spectrum(rdmcore.tdci(HEH, LASER, dt=0.1, steps=11_100, **options))

    with pytest.warns(rdmcore.AccuracyWarning, match="aliased") as caught:
        harmonics(every=100)
    assert not harmonics(every=int(re.findall(r"every=(\d+)", str(caught[0].message))[-1])).warning
    with pytest.warns(rdmcore.AccuracyWarning, match="not stationary"):
        harmonics(initial=0.6 * np.eye(16)[0] + 0.8 * np.eye(16)[2])


@pytest.mark.parametrize(
    ("field", "omega"),
    [
        (rdmcore.SinePulse(0.01, 0.3, 2).delayed(20), 0.3),
        (rdmcore.Sin2Pulse(0.01, 0.2, 3, polarization="xy") + STATIC, 0.2),
        (rdmcore.Sin2Pulse(0.01, 0.3, 12) + rdmcore.Sin2Pulse(0.02, 0.6, 24), 0.3),
        (lambda t: 1e-3 * np.sin(0.25 * t), 0.25),
        (rdmcore.Potential([1, 0, 0, 0], rdmcore.Sin2Pulse(0.01, 0.4, 6)), 0.4),
        (lambda t: 1e-3 * np.exp(-(((t - 50) / 9) ** 2)), None),
        (KICK, None),
    ],
)
def test_the_fundamental_is_found_from_the_drive(field, omega):
    spectrum = rdmcore.harmonic_spectrum(rdmcore.tdci(HEH, field, dt=0.1, steps=2600))
    assert spectrum.fundamental == (omega and pytest.approx(omega, rel=5e-3))


def test_a_kick_by_a_potential_gives_the_strengths_of_its_operator():
    random = np.random.default_rng(0).normal(size=(2, 4, 4))
    operator = random[0] + random[0].T + 1j * (random[1] - random[1].T)
    spectrum = absorption(rdmcore.Potential(operator, KICK) + rdmcore.Potential(np.ones(4), 0.3))
    elements = np.einsum("cb,lbc->l", operator, HEH.b_tensor[0])
    areas = 2 * (HEH.energies - HEH.energies[0]) * np.abs(elements) ** 2
    assert spectrum.intensity.sum() * spectrum.omega[1] == pytest.approx(areas.sum(), rel=1e-3)
    strongest = spectrum.omega[spectrum.intensity.argmax()]
    assert strongest == pytest.approx(HEH.energies[areas.argmax()] - HEH.energies[0], abs=1e-3)


def test_a_matrix_free_run_has_the_same_spectrum_and_the_same_checks():
    hamiltonian = hubbard(4, u=4.0, potential=[0.3, 0, 0, -0.1])
    kick = rdmcore.Potential(np.diag([1, 0, -1, 0]) + 1j * (np.eye(4, k=1) - np.eye(4, k=-1)), KICK)

    def spectrum(field, problem=hamiltonian, **options):
        return rdmcore.absorption_spectrum(
            rdmcore.tdci(problem, field, dt=0.2, steps=400, **options)
        )

    for field in (KICK, kick):
        free, dense = spectrum(field), spectrum(field, hamiltonian.solve())
        np.testing.assert_allclose(free.intensity, dense.intensity, atol=1e-4)
        np.testing.assert_allclose(free.peaks()[0], dense.peaks()[0], atol=1e-5)
        with pytest.warns(rdmcore.AccuracyWarning, match="aliased"):
            free, dense = (spectrum(field, h, every=10) for h in (hamiltonian, hamiltonian.solve()))
        assert free.warning == dense.warning
    for field, cause in ((KICK + STATIC, "not stationary"), (rdmcore.Kick(0.8), "not linear")):
        with pytest.warns(rdmcore.AccuracyWarning, match=cause):
            spectrum(field)
    driven = rdmcore.tdci(hamiltonian, rdmcore.Sin2Pulse(0.1, 0.5, 4), dt=0.2, steps=260)
    assert rdmcore.harmonic_spectrum(driven).fundamental == pytest.approx(0.5, rel=1e-3)
