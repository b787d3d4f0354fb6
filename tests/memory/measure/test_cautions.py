"""What a memory curve is not: the unseen current, open shells, and inputs that are in doubt."""

from dataclasses import replace

import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import gto

import rdmcore
from rdmcore import AccuracyWarning, memory_curve, models
from rdmcore.systems.system import with_details
from tests.memory.measure import plain
from tests.memory.measure.plain import POPULATIONS, SETTINGS, dimer
from tests.molecules import mole
from tests.synthetic import random_hermitian, random_unitary

PULSE = rdmcore.Sin2Pulse(0.3, 1.5, cycles=1)
GRID = {"dt": 0.05, "steps": 100}


def curve_of(system, observables=None, prior=POPULATIONS):
    return memory_curve(system, prior, observables=observables, memories=[0, 1], **SETTINGS)


@pytest.mark.parametrize(("u", "expected"), [(0, 0.4477), (2, 0.4540)])
def test_the_density_has_memory_without_repulsion(u, expected):
    curve = curve_of(dimer(u), "density")
    assert (curve.memoryless_error, curve.floor[0]) == pytest.approx((expected, 1e-4), rel=2e-4)
    assert "density_and_current" in curve.summary()["unseen part of Q"]
    assert "unseen" not in repr(curve_of(dimer(u)))


def test_density_with_current_is_at_the_floor_for_the_free_dimer():
    free = curve_of(dimer(0), "density_and_current")
    assert_allclose(free.errors, free.floor, rtol=0.06)
    operators = np.array([np.diag([1, 0]), np.diag([0, 1]), [[0, -1j], [1j, 0]]])
    expected = plain.error(dimer(2), POPULATIONS, 1.0, operators=operators, **SETTINGS)
    assert curve_of(dimer(2), "density_and_current").errors[1] == pytest.approx(expected, rel=1e-5)


def test_density_with_current_of_a_molecule_is_all_of_q():
    system = rdmcore.System.from_pyscf(mole("H2", "sto-3g"), spin=0)
    curve = curve_of(system, "density_and_current")
    assert_allclose(curve.errors, curve_of(system).errors, rtol=1e-6)
    assert "unseen" not in repr(curve)


@pytest.mark.parametrize("kind", ["complex bonds", "grid"])
def test_the_current_is_what_changes_the_density(kind):
    if kind == "grid":
        system = models.grid_1d(np.linspace(-5, 5, 21), lambda x: x**2 + 0.3 * x)
        system = system.solve(count=3, spin=0)
        sites, (tails, heads) = 21, (np.arange(20), np.arange(1, 21))
    else:
        hopping = random_hermitian(np.random.default_rng(0), 3)
        system = rdmcore.System.from_integrals(hopping, dipole=np.eye(3), electrons=1)
        sites, (tails, heads) = 3, np.triu_indices(3, 1)
    operators = rdmcore.observable_set(system, "density_and_current")
    rdm = rdmcore.tdci(system, None, dt=1e-4, steps=2, initial=[0.6, 0.48j, 0.64]).rdm
    density, current = np.hsplit(np.einsum("mbc,tcb->tm", operators, rdm).real, [sites])
    gains = current[1] @ (np.eye(sites)[heads] - np.eye(sites)[tails])
    assert np.abs(gains).max() > 0.01
    assert_allclose(gains, (density[2] - density[0]) / 2e-4, atol=1e-4)


def test_an_open_shell_is_named():
    ion = gto.M(atom="H 0 0 0; H 0 0 2", unit="bohr", charge=1, spin=1, verbose=0)
    system = rdmcore.System.from_pyscf(ion)
    run = rdmcore.tdci(system, None, dt=0.1, steps=1, keep_state=True)
    assert rdmcore.energy(run).correlation[0] == pytest.approx(-0.154, abs=5e-4)
    assert "part of exchange" in curve_of(system, prior=[0.6, 0.4]).summary()["open shell"]
    all_spins = models.hubbard(2, u=1).solve()
    assert "open shell" in curve_of(all_spins, prior=[0.6, 0.4, 0, 0]).summary()
    assert "open shell" not in curve_of(all_spins, prior=[0.6, 0, 0.4, 0]).summary()


@pytest.mark.parametrize(
    ("observables", "unit"), [("density", "(electrons)"), ("dipole", "(a.u.)"), (np.eye(2), "$")]
)
def test_the_plot_fits_a_column(observables, unit):
    figure = matplotlib.figure.Figure(figsize=(3.4, 2.1), layout="constrained")
    ax = figure.subplots()
    for u in (0, 2):
        rdmcore.plot.memory_curve(curve_of(dimer(u), observables), ax, label=f"U = {u}")
    figure.draw_without_rendering()
    box = ax.yaxis.label.get_window_extent()
    assert 0 < box.y0 < box.y1 < figure.bbox.height
    assert ax.get_ylabel().endswith(unit)
    assert [text.get_text() for text in ax.get_legend().texts] == ["U = 0", "noise floor", "U = 2"]


def test_the_warnings_of_a_run_reach_its_curve_and_kernel(tmp_path):
    with pytest.warns(AccuracyWarning, match="not resolved"):
        run = rdmcore.tdci(dimer(1), rdmcore.SinePulse(0.1, 5.0), dt=1.0, steps=9, keep_state=True)
    with pytest.warns(AccuracyWarning, match="not resolved"):
        curve_of(dimer(1), "density", run).save(tmp_path / "curve.h5")
    curve = rdmcore.load(tmp_path / "curve.h5")
    assert curve.warnings == curve.kernel(1).warnings == run.warnings
    assert "not resolved" in repr(curve)
    assert "not resolved" in repr(curve.kernel(1))
    assert curve.unit == "electrons"


def test_a_kernel_of_a_reduced_system_answers_only_for_its_run():
    system = models.hubbard(2, u=2).reduce(PULSE, **GRID)
    window = {"dt": 0.05, "delay": 8, "stride": 6}
    assert rdmcore.memory_kernel(system, PULSE, step=100, **window).warnings == ()
    for field, step, cause in [(0.2, 100, "another field"), (PULSE, 120, "goes past")]:
        with pytest.warns(AccuracyWarning, match=cause):
            kernel = rdmcore.memory_kernel(system, field, step=step, **window)
        assert cause in repr(kernel)


def test_the_warnings_of_a_reduction_reach_its_curve_and_kernel():
    system = models.hubbard(2, u=2).reduce(PULSE, **GRID)
    system = with_details(system, reduction=replace(system.reduction, warnings=("an edge",)))
    with pytest.warns(AccuracyWarning, match="an edge"):
        curve = curve_of(system)
    with pytest.warns(AccuracyWarning, match="an edge"):
        kernel = rdmcore.memory_kernel(system, PULSE, dt=0.05, step=100, delay=8, stride=6)
    assert curve.warnings == kernel.warnings == ("an edge",)


def test_a_run_of_another_system_with_the_same_energies():
    left, right = (models.hubbard(2, u=2, potential=v).solve() for v in ([1, 0], [0, 1]))
    assert_allclose(left.energies, right.energies)
    with pytest.warns(AccuracyWarning, match="run of another system"):
        curve_of(left, prior=rdmcore.tdci(right, PULSE, **GRID))


def test_a_run_of_the_same_states_in_other_orbitals_is_a_prior():
    system = dimer(2)
    mixing = random_unitary(np.random.default_rng(0), 2)
    b = mixing @ system.b_tensor @ mixing.conj().T
    run = rdmcore.tdci(rdmcore.System(system.energies, system.dipole[2], b), PULSE, **GRID)
    own = rdmcore.tdci(system, PULSE, **GRID, keep_state=True)
    assert_allclose(curve_of(system, prior=run).prior, np.abs(own.state[-1]) ** 2)


def test_a_run_in_other_mixtures_of_a_degenerate_level_is_projected():
    system = models.hubbard(2, u=0).solve()  # Its singlet and triplet share an energy.
    swap = [0, 2, 1, 3]
    other = with_details(
        system,
        b_tensor=system.b_tensor[swap][:, swap],
        dipole=system.dipole[:, swap][:, :, swap],
        ci_vectors=system.ci_vectors[:, swap],
    )
    own = rdmcore.tdci(system, PULSE, **GRID, keep_state=True)
    curve = curve_of(system, prior=rdmcore.tdci(other, PULSE, **GRID))
    assert_allclose(curve.prior, np.abs(own.state[-1]) ** 2, atol=1e-12)
