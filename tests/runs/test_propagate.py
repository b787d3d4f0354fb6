import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdmcore
from rdmcore.schemes import scheme
from tests.molecules import mole, molecule, pulse
from tests.synthetic import (
    PULSE,
    STEP,
    noisy,
    random_density,
    random_hermitian,
    random_unitary,
    synthetic,
)

GRID = {"dt": STEP, "steps": 300}
WINDOW = GRID | {"delay": 20, "stride": 4}
TRUTH = rdmcore.tdci(synthetic(3), PULSE, **GRID)
HISTORY = TRUTH.rdm[:84]


def run(field=PULSE, **options):
    return rdmcore.propagate(synthetic(3), field, **WINDOW | options)


def test_the_shape_of_a_result():
    result = run(keep_state=True)
    assert (result.start, result.delay, result.stride) == (84, 20, 4)
    assert result.memory == pytest.approx(8.4)
    np.testing.assert_array_equal(result.times, np.arange(301) * STEP)
    assert (result.rank[:84] == -1).all()
    assert (result.rank[84:] == 35).all()
    for values in (result.residual, result.condition, result.error_estimate, result.state):
        assert np.isnan(values[:84]).all()
        assert np.isfinite(values[84:]).all()
    assert run(lags="paper").start == 81
    assert "35 unknowns" in repr(result)
    assert "<td" in result._repr_html_()


@given(st.integers(0, 2**32 - 1), st.sampled_from(["constrained", "raw"]))
def test_a_mixed_state_is_reconstructed_and_q_stays_physical(seed, method):
    initial = random_density(np.random.default_rng(seed), 6)
    result = run(initial=initial, method=method, keep_state=True)
    truth = rdmcore.tdci(synthetic(3), PULSE, initial=initial, keep_state=True, **GRID)
    assert np.abs(result.state - truth.state)[84:].max() < 1e-10
    assert np.abs(result.rdm - result.rdm.conj().swapaxes(1, 2)).max() < 1e-14
    assert np.abs(np.trace(result.rdm, axis1=1, axis2=2) - 2).max() < 1e-12


@given(st.integers(0, 2**32 - 1))
def test_signs_of_states_and_orbitals_do_not_matter(seed):
    system, random = molecule("H2", "6-31g"), np.random.default_rng(seed)
    s, o = random.choice([-1, 1], 16), random.choice([-1, 1], 4)
    b = system.b_tensor * np.einsum("k,l,b,c->klbc", s, s, o, o)
    flipped = rdmcore.System(system.energies, system.dipole * np.outer(s, s), b)
    ours, theirs = (
        rdmcore.propagate(x, pulse("H2"), **WINDOW | {"stride": 6}) for x in (flipped, system)
    )
    assert np.abs(ours.rdm - theirs.rdm * np.outer(o, o)).max() < 1e-10


@pytest.mark.parametrize("polarization", ["x", (1, 1, 1)])
def test_the_mixing_of_degenerate_states_and_orbitals_does_not_matter(polarization):
    system, random = (
        molecule("LiH", "sto-3g").select(spin=0, max_energy=0.9),
        np.random.default_rng(0),
    )
    mixing = np.eye(system.n_states, dtype=complex)
    for first in np.flatnonzero(np.diff(system.energies) < 1e-10):
        mixing[first : first + 2, first : first + 2] = random_unitary(random, 2)
    rotation = np.eye(6, dtype=complex)
    rotation[3:5, 3:5] = random_unitary(random, 2)
    b = rotation @ system.b_tensor_in(mixing) @ rotation.conj().T
    mixed = rdmcore.System(system.energies, mixing.conj().T @ system.dipole @ mixing, b)
    field = rdmcore.SinePulse(0.05, 0.5, 3, polarization=polarization)
    options = {"dt": 0.5, "steps": 400, "delay": 29, "stride": 8}
    truth = rdmcore.tdci(system, field, dt=0.5, steps=400)
    for method in ("constrained", "pure"):
        ours, theirs = (
            rdmcore.propagate(x, field, method=method, **options) for x in (mixed, system)
        )
        assert ours.kept_states == theirs.kept_states < system.n_states
        assert rdmcore.mae(theirs, truth).max() < 1e-9
        assert rdmcore.mae(rotation.conj().T @ ours.rdm @ rotation, truth).max() < 1e-9


def test_each_q_comes_from_its_own_window():
    history = noisy(HISTORY, 1e-4)
    result = run(history=history, noise=1e-4, tolerance=1.0, keep_state=True)
    restarted = run(history=result.rdm[:200], noise=1e-4, tolerance=1.0)
    assert rdmcore.mae(result, restarted).max() < 1e-12
    # Carrying one fit forward would keep the eigenvalues of P.
    spectra = np.linalg.eigvalsh(result.state[[84, 88, 200]])
    assert np.abs(np.diff(spectra, axis=0)).max(axis=1).min() > 1e-7


@pytest.mark.parametrize("options", [{}, {"lags": "paper"}, {"method": "pure"}])
def test_segments_and_thinning_change_nothing(monkeypatch, options):
    options |= {"history": noisy(HISTORY, 1e-8), "tolerance": 1e-4, "keep_state": True}
    whole = run(**options)
    monkeypatch.setattr(scheme, "segment_length", lambda model, layout: 5)
    pieces = run(every=7, **options)
    np.testing.assert_array_equal(pieces.times, whole.times[::7])
    assert np.abs(pieces.rdm - whole.rdm[::7]).max() < 1e-12
    np.testing.assert_allclose(pieces.residual, whole.residual[::7], rtol=1e-3, atol=1e-13)
    np.testing.assert_allclose(np.abs(pieces.state), np.abs(whole.state[::7]), atol=1e-11)


def test_a_history_from_another_field_or_with_hidden_noise_warns():
    other = rdmcore.tdci(synthetic(3), rdmcore.SinePulse(0.41, 1.3, 3), **GRID).rdm[:84]
    for history in (other, noisy(HISTORY, 1e-5) - 0j):
        history = history - (np.trace(history, axis1=1, axis2=2) - 2)[:, None, None] * np.eye(3) / 3
        with pytest.warns(rdmcore.AccuracyWarning, match="the history has an error of about"):
            run(history=history)


def test_the_window_holds_only_the_observables():
    history = HISTORY + 0.1j * np.random.default_rng(0).random(84)[:, None, None] * np.array(
        [[0, 1, 0], [-1, 0, 0], [0, 0, 0]]
    )
    result = run(history=history, observables="real")
    assert rdmcore.mae(result, TRUTH)[84:].max() < 1e-10
    with pytest.warns(rdmcore.AccuracyWarning, match="42 independent|21 independent"):
        run(observables=random_hermitian(np.random.default_rng(0), 3))


@pytest.mark.parametrize("name", ["real", "populations", "dipole"])
def test_ready_made_observables(name):
    options = {"dt": 0.2, "steps": 600, "observables": rdmcore.observable_set(synthetic(3), name)}
    result = rdmcore.propagate(synthetic(3), PULSE, **options)
    assert rdmcore.mae(result, rdmcore.tdci(synthetic(3), PULSE, dt=0.2, steps=600)).max() < 1e-8


@pytest.mark.parametrize("method", ["constrained", "raw", "pure"])
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_no_field_leaves_an_eigenstate_alone(method, backend):
    result = run(np.zeros(90), steps=90, initial=2, method=method, backend=backend, keep_state=True)
    assert np.abs(result.rdm - synthetic(3).b_tensor[2, 2]).max() < 1e-12


def test_a_kick_at_time_zero_leaves_one_factorisation(monkeypatch):
    windows, driven = [], rdmcore._core.run_driven

    def counted(segment, *others):
        windows.append(len(segment.values) - segment.layout.span)
        return driven(segment, *others)

    monkeypatch.setattr(rdmcore._core, "run_driven", counted)
    result = run(rdmcore.Kick(0.3))
    assert windows == [1]
    assert rdmcore.mae(result, rdmcore.tdci(synthetic(3), rdmcore.Kick(0.3), **GRID)).max() < 1e-11


def test_read_only_strided_single_precision_and_integer_input():
    field = np.zeros(600, dtype=np.int16)[::2]
    field[:40] = 1
    truth = rdmcore.tdci(synthetic(3), field.astype(float), **GRID)
    history = np.asfortranarray(truth.rdm[:84].astype(np.complex64))
    history.flags.writeable = field.flags.writeable = False
    result = run(
        field,
        history=history,
        delay=np.int8(20),
        steps=np.uint16(300),
        dt=np.array(STEP),
        tolerance=1e-5,
    )
    assert rdmcore.mae(result, truth).max() < 1e-6
    source = synthetic(3)
    single = rdmcore.System(
        source.energies.astype(np.float32),
        source.dipole.astype(np.complex64),
        source.b_tensor.astype(np.complex64),
    )
    assert rdmcore.mae(rdmcore.propagate(single, field, **WINDOW), truth).max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt must be positive, got 0"),
        ({"dt": np.nan}, "dt must be finite"),
        ({"dt": 1e300, "field": 0.1}, "dt times the energies"),
        ({"steps": 300.5}, "steps must be an integer, got 300.5"),
        ({"steps": 83}, "window must fit.*84, got 83"),
        ({"delay": 2.5}, "delay must be an integer, got 2.5"),
        ({"delay": -1}, "delay must be at least 0, got -1"),
        ({"delay": 10**30}, "window must fit"),
        ({"delay": "long"}, "delay must be an integer or"),
        ({"stride": 0}, "stride must be at least 1, got 0"),
        ({"lags": "alined"}, "lags must be.*did you mean 'aligned'"),
        ({"method": "exact"}, "method must be one of"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"r_tol": 1}, "r_tol must be.*got 1"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"noise": -1}, "noise must be at least 0"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"history": HISTORY[:83]}, "history must have at least 84 entries.*got 83"),
        ({"history": TRUTH.rdm}, "history included"),
        ({"history": HISTORY[:, :2]}, r"history must have shape \(steps, 3, 3\)"),
        ({"history": HISTORY / 2}, "history must have trace 2.*got 1"),
        ({"history": np.triu(HISTORY)}, "history must be Hermitian"),
        ({"history": HISTORY * np.nan}, "history must be finite"),
        ({"history": HISTORY, "initial": 0}, "not both"),
        ({"initial": 6}, "initial must be a state's index below 6"),
        ({"initial": np.ones(6)}, "norm 1"),
        ({"initial": np.diag([2.0, -1, 0, 0, 0, 0])}, "positive semidefinite"),
        ({"states": [0, 1]}, "states must be closed under the dipole"),
        ({"states": np.ones((6, 1)) / 6**0.5}, "states must be closed under H0"),
        ({"states": [1], "field": 0.0}, "initial must lie within states"),
        ({"observables": np.eye(3)}, "observables must vary"),
        ({"observables": np.ones((2, 2))}, "observables must have shape"),
        ({"field": np.zeros(301)}, r"field array must have shape \(300,\).*\(301,\)"),
        ({"field": lambda t: np.nan}, "field must be finite"),
        ({"field": lambda t: 1j}, "field must be real"),
        ({"field": lambda t: (0, 1)}, "number or a 3-vector"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.parametrize(
    "options", [{"field": "sine"}, {"dt": "0.1"}, {"delay": None}, {"history": TRUTH}]
)
def test_a_wrong_type_is_named(options):
    with pytest.raises(TypeError, match=next(iter(options))):
        run(**options)


def test_a_problem_that_cannot_fit_is_refused():
    with pytest.raises(rdmcore.TooLargeError, match=r"needs about [\d,.]+ GB.*reduce steps"):
        rdmcore.propagate(synthetic(7, 24), lambda t: 1 / 0, dt=STEP, steps=10**9, delay=1)
    with pytest.raises(rdmcore.TooLargeError, match=r"30,624 unknowns.*reduce.*pure"):
        rdmcore.propagate(
            molecule("H6", "sto-3g"), pulse("H6"), dt=STEP, steps=10**5, delay=2000, stride=40
        )


@pytest.mark.slow
def test_a_short_window_is_refused_where_no_sufficient_one_could_be_held():
    options = {"dt": STEP, "steps": 3, "delay": 1}
    with pytest.raises(rdmcore.TooLargeError, match=r"only 70 equations.*GB.*pure.*tolerance=inf"):
        rdmcore.propagate(molecule("H6", "sto-3g"), pulse("H6"), **options)
    asked = rdmcore.propagate(molecule("H6", "sto-3g"), pulse("H6"), tolerance=np.inf, **options)
    assert 0 < asked.rank[-1] < asked.unknowns

    free = rdmcore.System.from_pyscf(mole("H6", "sto-3g"), repulsion=0)
    everything = {"states": range(free.n_states), "dt": STEP, "steps": 3}
    without_memory = rdmcore.propagate(free, pulse("H6"), delay=0, **everything)
    assert without_memory.unknowns > 30_000
    truth = rdmcore.tdci(free, pulse("H6"), dt=STEP, steps=3)
    assert rdmcore.mae(without_memory, truth).max() < 1e-11
