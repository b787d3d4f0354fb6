import tracemalloc

import numpy as np
import pytest

import rdmcore
from rdmcore import Kick, Potential, Sin2Pulse, models
from rdmcore.dynamics import matrix_free
from rdmcore.fields.sampling import sample
from tests.hamiltonians import KINDS, hamiltonian, hermitian, random_state, solved

EDGE = pytest.mark.filterwarnings("ignore:the density reaches")
PULSE = Sin2Pulse(0.3, 1.5, cycles=0.3)


def both(kind, field, start, **options):
    """Runs without a matrix, and in all the states. Checks that they agree."""
    options |= {"dt": 0.1, "steps": 24, "keep_state": True}
    free = rdmcore.tdci(hamiltonian(kind), field, initial=start, **options)
    initial = solved(kind).state(start) if np.ndim(start) else start
    dense = rdmcore.tdci(solved(kind), field, initial=initial, **options)
    np.testing.assert_allclose(free.rdm, dense.rdm, atol=1e-11, rtol=0)
    np.testing.assert_allclose(free.ci_vector(), dense.ci_vector(), atol=1e-11, rtol=0)
    np.testing.assert_allclose(rdmcore.dipole(free), rdmcore.dipole(dense), atol=1e-10, rtol=0)
    return free


@EDGE
@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_the_dense_run_from_a_complex_state(kind):
    problem = hamiltonian(kind)
    operator = hermitian(np.random.default_rng(1), problem.n_orbitals, problem.n_orbitals)
    field = PULSE + Kick(0.2, 0.53) + Potential(operator, Sin2Pulse(0.4, 2, cycles=0.2))
    both(kind, field, random_state(problem.n_determinants), sampling="magnus4")


@pytest.mark.parametrize("kind", ["full CI", "chain", "grid"])
@pytest.mark.parametrize(
    ("sampling", "index", "every"), [("left", 0, 1), ("midpoint", 1, 5), ("magnus4", 1, 3)]
)
def test_it_agrees_from_a_singlet_and_a_triplet(kind, sampling, index, every):
    sites = np.cos(np.arange(hamiltonian(kind).n_orbitals))
    field = Kick(0.1) + PULSE + Potential(sites, Kick(0.3, 0.4) + Kick(0.1, 0.45))
    result = both(kind, field, index, sampling=sampling, every=every)
    assert len(result.times) == 24 // every + 1


def test_a_long_step_is_cut_into_short_ones():
    start, grid = random_state(36), {"dt": 40.0, "steps": 3}
    free = rdmcore.tdci(hamiltonian("chain"), 0.2, initial=start, **grid)
    dense = rdmcore.tdci(solved("chain"), 0.2, initial=solved("chain").state(start), **grid)
    assert rdmcore.mae(free, dense).max() < 1e-11


def test_the_tolerance_bounds_the_error():
    options = {"dt": 0.1, "steps": 30, "initial": random_state(36), "keep_state": True}
    loose, tight = (
        rdmcore.tdci(hamiltonian("chain"), PULSE, tolerance=value, **options).ci_vector()
        for value in (1e-5, 1e-12)
    )
    assert 1e-11 < np.linalg.norm(loose - tight) < 1e-5


def test_it_holds_only_a_few_vectors():
    lattice = models.hubbard(9, u=4)
    start = random_state(lattice.n_determinants)
    tracemalloc.start()
    rdmcore.tdci(lattice, PULSE, dt=0.05, steps=40, initial=start, every=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * start.nbytes


def test_its_result_is_saved_with_the_hamiltonian(tmp_path):
    result = rdmcore.tdci(hamiltonian("chain"), PULSE, dt=0.1, steps=5, keep_state=True)
    result.save(tmp_path / "run.h5")
    loaded = rdmcore.load(tmp_path / "run.h5")
    assert "36 determinants" in repr(loaded)
    again = rdmcore.tdci(loaded.system, PULSE, dt=0.1, steps=5)
    np.testing.assert_allclose(rdmcore.dipole(loaded), rdmcore.dipole(again), atol=1e-13)
    with pytest.raises(rdmcore.FileFormatError, match="load_hamiltonian"):
        rdmcore.load_system(tmp_path / "run.h5")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": 36}, "index below 36"),
        ({"initial": np.ones(36)}, "norm 1, got norm 6"),
        ({"initial": np.eye(36) / 36}, r"CI vector of shape \(36,\) or \(6, 6\)"),
        ({"field": Potential(np.ones(3), 1.0)}, "4 orbitals, got 3"),
        ({"field": Kick(0.1, polarization="x")}, "component along x"),
        ({"field": 1e12}, "must be below"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        rdmcore.tdci(hamiltonian("chain"), **({"field": 0.0} | options), dt=0.1, steps=2)


def test_a_degenerate_start_warns():
    with pytest.warns(rdmcore.AccuracyWarning, match="one of the 2 states"):
        rdmcore.tdci(models.hubbard(3, u=2, periodic=True), 0.0, dt=0.1, steps=1)


def test_a_scheme_asks_for_a_system():
    with pytest.raises(TypeError, match="reduce"):
        rdmcore.propagate(hamiltonian("chain"), PULSE, dt=0.1, steps=50)


@pytest.mark.parametrize(("every", "points"), [(1, None), (7, None), (1000, None), (1, 3)])
@pytest.mark.parametrize("sampling", ["left", "magnus4"])
def test_a_run_goes_on_from_each_bookmark_to_the_last_bit(monkeypatch, sampling, every, points):
    monkeypatch.setattr(matrix_free, "_MOST_STOPS", 16)
    chain = rdmcore.models.hubbard(4, u=4.0)
    field = rdmcore.SinePulse(0.3, 9.0, cycles=1) + rdmcore.Kick(0.4, time=0.33)
    drive = sample(field, 0.1, 1000 if every == 1000 else 42, sampling)

    def events_from(start):
        events = []
        watcher = None if points is None else matrix_free.Watcher(events.append, points)
        arguments = (chain, drive, start, every, 1e-11, lambda _: None, watcher, events.append)
        for step, vector in matrix_free.ci_trajectory(*arguments):
            events.append(np.append(vector, step))
        return events

    def vectors(events):
        return np.concatenate([event for event in events if isinstance(event, np.ndarray)])

    whole = events_from(chain.start(0)[0])
    marks = [i for i, event in enumerate(whole) if isinstance(event, matrix_free.Bookmark)]
    assert len(marks) > 12
    for index in marks[:12] + marks[12 :: len(marks) // 5]:
        bookmark = matrix_free.Bookmark.from_tree(whole[index].to_tree())
        assert np.array_equal(vectors(events_from(bookmark)), vectors(whole[index:]))
