import numpy as np
import pytest
from numpy.testing import assert_allclose

import rdmcore
from rdmcore.figures.plots import memory_plots
from rdmcore.memory.measure import forecast
from rdmcore.memory.measure.curve import memory_curve
from tests.memory.measure import plain
from tests.memory.measure.plain import POPULATIONS, SETTINGS, dimer
from tests.molecules import mole, molecule
from tests.synthetic import random_density, random_hermitian, random_unitary, synthetic

MEMORIES = [0, 1, 5, 20]
PULSE = rdmcore.Sin2Pulse(0.1, 0.5, cycles=3)


def falling(size, ratio=0.5):
    return ratio ** np.arange(size) / (ratio ** np.arange(size)).sum()


@pytest.mark.parametrize(
    ("u", "expected"),
    [
        (0, [1.732e-4, 1.225e-4, 7.071e-5, 3.780e-5]),
        (0.01, [9.477e-3, 1.360e-3, 1.941e-4, 7.888e-5]),
        (0.1, [9.419e-2, 1.370e-3, 1.920e-4, 7.547e-5]),
        (1, [5.251e-1, 6.892e-4, 1.105e-4, 5.825e-5]),
    ],
)
def test_the_dimer_has_its_known_curve(u, expected):
    curve = memory_curve(dimer(u), POPULATIONS, memories=MEMORIES, **SETTINGS)
    assert_allclose(curve.errors, expected, rtol=5e-4)
    assert curve.memoryless_error == curve.errors[0]


@pytest.mark.parametrize(
    ("name", "basis", "expected"),
    [
        ("H2", "6-31g", [0.271, 6.65e-2, 1.00e-2, 4.02e-4]),
        ("H2", "cc-pvdz", [7.48e-2, 1.64e-2, 3.37e-3, 4.91e-4]),
        ("H4", "sto-3g", [0.306, 0.163, 9.30e-2, 2.18e-2]),
    ],
)
def test_molecules_have_their_known_curves(name, basis, expected):
    system = molecule(name, basis)
    run = rdmcore.tdci(system, PULSE, dt=0.05, steps=800, sampling="magnus4", keep_state=True)
    curve = memory_curve(system, run, memories=MEMORIES, **SETTINGS)
    assert_allclose(curve.errors, expected, rtol=5e-3)


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("observed", [None, 2])
def test_a_complex_system_matches_plain_conditioning(noise, coherent, observed):
    random, system = np.random.default_rng(1), synthetic(3)
    prior = random_density(random, 6) if coherent else falling(6)
    operators = None if observed is None else random_hermitian(random, observed, 3)
    settings, memories = {"noise": noise, "horizon": 2.0}, [3.0, 0.0, 0.4]
    curve = memory_curve(system, prior, memories=memories, observables=operators, **settings)
    expected = [plain.error(system, prior, t, operators=operators, **settings) for t in memories]
    assert_allclose(curve.errors, expected, rtol=1e-5)


@pytest.mark.parametrize(("noise", "coherent"), [(1e-4, False), (1e-7, False), (1e-4, True)])
def test_the_dual_formulation_matches_plain_conditioning(noise, coherent):
    random, system = np.random.default_rng(2), synthetic(7, 26)
    prior = random_density(random, 26) if coherent else falling(26, 0.8)
    operators = random_hermitian(random, 3, 7) / 7
    settings = {"noise": noise, "horizon": 2.0}
    curve = memory_curve(system, prior, memories=[0, 1.5, 4], observables=operators, **settings)
    assert "over the data" in repr(curve)
    expected = plain.error(system, prior, 1.5, operators=operators, count=20, **settings)
    assert curve.errors[1] == pytest.approx(expected, rel=1e-4)


def test_the_bound_covers_what_dropped_pairs_change(monkeypatch):
    system, prior = synthetic(4), falling(10, 0.03)
    whole = memory_curve(system, prior, memories=MEMORIES, **SETTINGS)
    monkeypatch.setattr(forecast, "_FINE_TOLERANCE", 10.0)
    cut = memory_curve(system, prior, memories=MEMORIES, **SETTINGS)
    assert whole.dropped_bound.max() < 1e-8
    assert (whole.errors - cut.errors > 1e-6 * cut.errors).any()
    assert (cut.errors <= whole.errors * (1 + 1e-6)).all()
    assert (whole.errors <= cut.errors + cut.dropped_bound).all()


@pytest.mark.parametrize("observables", [None, "real"])
def test_rotated_orbitals_and_unpopulated_states_change_nothing(observables):
    random, system, prior = np.random.default_rng(3), synthetic(4), falling(6)
    turn = np.linalg.qr(random.normal(size=(4, 4)))[0] if observables else random_unitary(random, 4)
    turned = rdmcore.System(system.energies, system.dipole, turn @ system.b_tensor @ turn.conj().T)
    few = memory_curve(system.select(count=6), prior, observables=observables, **SETTINGS)
    many = memory_curve(turned, np.pad(prior, (0, 4)), observables=observables, **SETTINGS)
    assert len(few.memories) == 30
    assert (np.diff(few.errors) < 0).all()
    assert_allclose(many.errors, few.errors, rtol=1e-6)


def test_without_repulsion_the_curve_is_the_floor_and_has_no_time():
    system = rdmcore.System.from_pyscf(mole("H2", "6-31g"), spin="singlet", repulsion=0)
    curve = memory_curve(system, falling(10), **SETTINGS)
    assert_allclose(curve.errors, curve.floor, rtol=1e-5)
    assert_allclose(curve.floor, 1e-4 * np.sqrt(15 / (1 + curve.memories)), rtol=1e-4)
    with pytest.warns(rdmcore.AccuracyWarning, match="noise hides"):
        assert np.isnan(curve.time(0.5))


def test_the_error_without_memory_grows_as_a_small_repulsion():
    first, second = (
        memory_curve(dimer(u), POPULATIONS, noise=1e-8, horizon=5, memories=[1]).memoryless_error
        for u in (1e-4, 3e-4)
    )
    assert second / first == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("memories", [None, [0], [30]])
def test_the_time_is_a_root_whatever_the_memories(memories):
    system, prior = synthetic(4), falling(10)
    curve = memory_curve(system, prior, memories=memories, **SETTINGS)
    for share in (0.9, 0.01):
        error = plain.error(system, prior, curve.time(share), **SETTINGS)
        assert error == pytest.approx(share * curve.memoryless_error, rel=1e-4)


def test_a_time_beyond_reach_is_infinite(monkeypatch):
    monkeypatch.setattr("rdmcore.memory.measure.curve._SEARCHED_HORIZONS", 1)
    curve = memory_curve(synthetic(4), falling(10), memories=[1], observables="dipole", **SETTINGS)
    with pytest.warns(rdmcore.AccuracyWarning, match="longer memories"):
        assert curve.time(0.01) == np.inf


def test_a_scheme_gives_the_same_prior_as_the_full_dynamics():
    system, grid = molecule("H2", "sto-3g"), {"dt": 0.1, "steps": 400, "keep_state": True}
    exact = rdmcore.tdci(system, PULSE, **grid)
    expected = memory_curve(system, np.abs(exact.state[-1]) ** 2, **SETTINGS).errors
    for run in (
        rdmcore.tdci(system, PULSE, dt=0.1, steps=400),
        rdmcore.propagate(system, PULSE, **grid),
        rdmcore.propagate(system, PULSE, method="pure", **grid),
    ):
        assert_allclose(memory_curve(system, run, **SETTINGS).errors, expected, rtol=1e-4)
    continued = rdmcore.propagate(system, PULSE, history=exact.rdm[:200], **grid)
    with pytest.raises(ValueError, match="keep_state=True"):
        memory_curve(system, continued, **SETTINGS)
    with pytest.raises(ValueError, match="must be a run of"):
        memory_curve(system.select(count=2), exact, **SETTINGS)


def test_a_reduced_system_answers_only_for_its_own_run():
    chain, grid = rdmcore.models.hubbard(6, u=2.0), {"dt": 0.1, "steps": 60}
    pulse, settings = rdmcore.Sin2Pulse(0.02, 1.5, cycles=1), SETTINGS | {"memories": [1]}
    system = chain.reduce(pulse, **grid)
    own = memory_curve(system, rdmcore.tdci(system, pulse, **grid), **settings)
    assert "reduced for one run" in repr(own)
    whole = memory_curve(system, rdmcore.tdci(chain, pulse, **grid), **settings)
    assert_allclose(whole.errors, own.errors, rtol=1e-2)
    with pytest.warns(rdmcore.AccuracyWarning, match="cannot represent the prior"):
        memory_curve(system, falling(system.n_states, 0.99), **settings)
    with pytest.warns(rdmcore.AccuracyWarning, match="another field"):
        memory_curve(system, own.prior, field=0.1, time=0, **settings)
    with pytest.raises(ValueError, match="cannot represent"):
        memory_curve(system, rdmcore.tdci(chain, 0.5, **grid), **settings)


def test_a_pure_prior_is_warned_of():
    with pytest.warns(rdmcore.AccuracyWarning, match="one pure state"):
        assert not memory_curve(dimer(1), [1, 0, 0], **SETTINGS).errors.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": [0.8, 0.3, -0.1]}, "negative population"),
        ({"prior": [[0.5, 0.6, 0], [0.6, 0.5, 0], [0, 0, 0]]}, "negative population"),
        ({"prior": [0.5, 0.5]}, r"populations \(3,\)"),
        ({"prior": [0.5, 0.3, 0.1]}, "sum to 1"),
        ({"prior": [0.6, 0.8j, 0]}, "prior must be real"),
        ({"prior": np.triu(np.ones((3, 3))) / 3}, "Hermitian"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": np.nan}, "noise must be finite"),
        ({"horizon": -1}, "horizon must be positive"),
        ({"memories": [1, -1]}, "memories must not be negative"),
        ({"memories": [1e9]}, "atomic units"),
        ({"memories": []}, "at least one"),
        ({"observables": "density matrix"}, "observables must be one of"),
        ({"field": PULSE}, "field needs time"),
        ({"field": np.zeros(9), "time": 1}, "SampledField"),
        ({"field": 1e9, "time": 1}, "atomic units"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        memory_curve(dimer(1), **{"prior": POPULATIONS} | SETTINGS | change)


@pytest.mark.parametrize("share", [0, -0.1, 1.5])
def test_a_share_outside_the_curve_is_refused(share):
    with pytest.raises(ValueError, match="share"):
        memory_curve(dimer(1), POPULATIONS, **SETTINGS).time(share)


def test_the_curve_and_its_kernel_print_and_plot():
    curve = memory_curve(dimer(1), POPULATIONS, **SETTINGS)
    assert "5.251e-01" in repr(curve)
    assert "6.892e-04" in repr(curve.kernel(1))
    error, floor = memory_plots.memory_curve(curve).lines
    assert_allclose(error.get_xydata().T, [curve.memories, curve.errors])
    assert_allclose(floor.get_ydata(), curve.floor)
    (line,) = memory_plots.forecast_kernel(curve.kernel(2)).lines
    assert line.get_ydata()[-1] == pytest.approx(np.linalg.norm(curve.kernel(2).weights(2)))


def test_the_density_of_a_grid_is_on_its_points_whatever_orbitals_are_kept():
    grid = rdmcore.models.grid_1d(np.linspace(-5, 5, 21), lambda x: x**2 + 0.3 * x)
    system = grid.solve(count=3, spin="singlet")
    kept, points = system.kept_orbitals, np.eye(21)[:, :, None] * np.eye(21)
    whole = rdmcore.System(system.energies, system.dipole[2], kept @ system.b_tensor @ kept.T)
    expected = plain.error(whole, POPULATIONS, 1.0, operators=points, **SETTINGS)
    for observables in ("density", "populations", points):
        curve = memory_curve(system, POPULATIONS, memories=[1], observables=observables, **SETTINGS)
        assert curve.errors[0] == pytest.approx(expected, rel=1e-5)


def test_the_density_of_a_molecule_is_the_real_part():
    system = molecule("H2", "sto-3g")
    sets = (rdmcore.observable_set(system, name) for name in ("density", "real"))
    assert_allclose(*sets)


@pytest.mark.parametrize("electrons", [4, (1, 2)])
def test_a_run_of_other_electrons_in_as_many_determinants_is_no_prior(electrons):
    system = rdmcore.models.hubbard(3, u=1, electrons=(2, 1)).solve()
    other = rdmcore.models.hubbard(3, u=1, electrons=electrons)
    assert other.n_determinants == system.n_states
    with pytest.raises(ValueError, match="must be a run of"):
        memory_curve(system, rdmcore.tdci(other, PULSE, dt=0.1, steps=3), **SETTINGS)
