"""Kernels of the correlation term and of two-electron observables."""

import numpy as np
import pytest

import rdmcore
from rdmcore.analysis.correlation import equation_of_motion, two_rdm
from tests.molecules import mole, molecule, pulse

ONE_ORBITAL = rdmcore.System([0.0], [[0.0]], [[[[2.0]]]])  # From arrays, without integrals.
FIELD = pulse("HeH+") + rdmcore.Potential(np.array([[0.1, 0.2j], [-0.2j, -0.3]]), np.cos)
WINDOW = {"delay": 10, "stride": 6}


def unseen_run(system, field=FIELD, **options):
    """From a mixed, complex state among the singlets, which no kernel is told of."""
    random = np.random.default_rng(4)
    factor = (random.normal(size=(system.n_states, 2, 2)) @ [1, 1j]) * (system.spins == 0)[:, None]
    initial = factor @ factor.conj().T / np.vdot(factor, factor)
    return rdmcore.tdci(system, field, dt=0.1, steps=160, initial=initial, **options)


@pytest.mark.parametrize(
    "options", [{}, {"lags": "paper"}, {"observables": "real"}, {"method": "raw"}]
)
@pytest.mark.parametrize("ci", ["fci", "cis"])
def test_the_kernel_predicts_the_term_of_a_state_that_it_has_not_seen(ci, options):
    system = rdmcore.System.from_pyscf(mole("HeH+", "sto-3g"), ci=ci)
    run = unseen_run(system, keep_state=True)
    terms = equation_of_motion(run)
    arguments = {"dt": 0.1, "step": 100, **WINDOW, **options}
    kernel = rdmcore.memory_kernel(system, FIELD, target="two_body", **arguments)
    window = run.rdm[100 - kernel.lag_steps]
    affine = kernel.offset + np.einsum("jbcde,jde->bc", kernel.blocks, window)
    np.testing.assert_allclose(affine, (terms.mean_field + terms.correlation)[100], atol=1e-9)
    kernel = rdmcore.memory_kernel(system, FIELD, target="correlation", **arguments)
    np.testing.assert_allclose(kernel(window), terms.correlation[100], atol=1e-9)


def test_any_two_electron_observable():
    system, field = molecule("H4", "sto-3g").select(spin=0, count=4), pulse("H4")
    run = unseen_run(system, field, keep_state=True)
    operators = np.random.default_rng(5).normal(size=(2, 4, 4, 4, 4, 2)) @ [1, 1j]
    arguments = {"dt": 0.1, "step": 100, "states": range(4), **WINDOW}
    kernel = rdmcore.memory_kernel(system, field, target=operators, **arguments)
    window = run.rdm[100 - kernel.lag_steps]
    expected = np.tensordot(operators, two_rdm(run, 100), axes=4)
    np.testing.assert_allclose(kernel(window), expected, atol=1e-8)
    kernel = rdmcore.memory_kernel(system, field, target=np.diag(system.energies), **arguments)
    assert kernel(window).dtype == np.float64
    assert kernel(window) == pytest.approx(np.diag(run.state[100]).real @ system.energies)


def test_a_target_that_the_window_does_not_determine_warns():
    system, arguments = molecule("H2", "sto-3g"), {"dt": 0.1, "step": 100}
    with pytest.warns(rdmcore.AccuracyWarning, match="does not determine the target"):
        rdmcore.memory_kernel(system, pulse("H2"), delay=0, target="correlation", **arguments)
    arguments |= {"states": range(4), **WINDOW}
    rdmcore.memory_kernel(system, pulse("H2"), target="correlation", **arguments)
    double_occupancy = np.zeros((2, 2, 2, 2))
    double_occupancy[0, 0, 0, 0] = 0.5
    with pytest.warns(rdmcore.AccuracyWarning, match="does not determine the target"):
        rdmcore.memory_kernel(system, pulse("H2"), target=double_occupancy, **arguments)


def test_without_repulsion_one_q_determines_the_term():
    system = rdmcore.System.from_pyscf(mole("HeH+", "6-31g"), repulsion=0)
    kernel = rdmcore.memory_kernel(system, 0.1, dt=0.1, step=5, delay=0, target="correlation")
    assert np.abs(kernel.blocks).max() < 1e-10


@pytest.mark.parametrize("keep_state", [False, True])
def test_a_dataset_stands_alone(tmp_path, keep_state):
    system = molecule("HeH+", "sto-3g")
    run = unseen_run(system, keep_state=keep_state)
    options = {"steps": [70, 160], "observables": "real", "target": "correlation", **WINDOW}
    found = rdmcore.kernel_dataset(run, **options)
    found.save(tmp_path / "set.npz")
    data = np.load(tmp_path / "set.npz")
    expected = equation_of_motion(unseen_run(system, keep_state=True), [70, 160]).correlation
    np.testing.assert_allclose(data["targets"], expected, atol=1e-11)
    predicted = data["offsets"] + np.einsum("sjbcde,sjde->sbc", data["blocks"], data["windows"])
    np.testing.assert_allclose(predicted, expected, atol=1e-9)
    assert data["windows"].dtype == np.float64
    np.testing.assert_allclose(data["windows"][0], run.rdm[70 - data["lag_steps"]].real, atol=1e-14)
    np.testing.assert_array_equal(data["field"], run.field)
    np.testing.assert_array_equal(found.strengths, run.strengths)
    assert (data["dt"], data["delay"], data["stride"], data["target"]) == (
        0.1,
        10,
        6,
        "correlation",
    )
    assert all(data[name].dtype != object for name in data.files)


def test_bad_targets():
    system, arguments = molecule("H2", "sto-3g"), {"dt": 0.1, "step": 100, **WINDOW}
    with pytest.raises(ValueError, match="did you mean 'correlation'"):
        rdmcore.memory_kernel(system, 0.1, target="corelation", **arguments)
    with pytest.raises(ValueError, match=r"operator of shape \(2, 2, 2, 2\)"):
        rdmcore.memory_kernel(system, 0.1, target=np.eye(2), **arguments)
    with pytest.raises(ValueError, match="needs the system's integrals"):
        rdmcore.memory_kernel(ONE_ORBITAL, 0.1, target="two_body", **arguments)
    history = rdmcore.tdci(system, pulse("H2"), dt=0.1, steps=70).rdm
    run = rdmcore.propagate(system, pulse("H2"), dt=0.1, steps=90, history=history, **WINDOW)
    with pytest.raises(ValueError, match="keep_state=True"):
        rdmcore.kernel_dataset(run, steps=[80], target="correlation", **WINDOW)


def test_a_potential_given_as_an_array_fixes_the_steps():
    system = molecule("HeH+", "sto-3g")
    field = pulse("HeH+") + rdmcore.Potential([0.1, -0.2], np.sin(np.arange(160) / 9))
    run = unseen_run(system, field, keep_state=True)
    kernel = rdmcore.memory_kernel(system, field, dt=0.1, step=90, target="correlation", **WINDOW)
    expected = equation_of_motion(run, 90).correlation[0]
    np.testing.assert_allclose(kernel(run.rdm[90 - kernel.lag_steps]), expected, atol=1e-9)


@pytest.mark.parametrize("sampling", ["midpoint", "magnus4"])
def test_in_a_truncated_space_the_target_holds_the_field_at_its_time(sampling):
    system = rdmcore.System.from_pyscf(mole("HeH+", "sto-3g"), ci="cis")
    run = unseen_run(system, keep_state=True, sampling=sampling)
    options = {"target": "correlation", **WINDOW}
    kernel = rdmcore.memory_kernel(system, FIELD, dt=0.1, step=100, sampling=sampling, **options)
    expected = equation_of_motion(run, 100).correlation[0]
    np.testing.assert_allclose(kernel(run.rdm[100 - kernel.lag_steps]), expected, atol=1e-9)
    found = rdmcore.kernel_dataset(run, steps=[100], **options)
    np.testing.assert_allclose(found.targets[0], expected, atol=1e-11)
    np.testing.assert_allclose(found.strengths[:, 0], np.cos(run.times), atol=3e-4)
