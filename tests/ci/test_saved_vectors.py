"""An eigensolver that is stopped goes on from its saved vectors."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from pyscf import scf

import rdmcore
from rdmcore import AccuracyWarning, Hamiltonian, Kick, models
from rdmcore.ci import davidson, stationary_states
from rdmcore.ci.eigenstates import eigenstates
from rdmcore.ci.lowest_states import lowest_states
from rdmcore.ci.saved_vectors import SavedSearch, saving_vectors
from rdmcore.ci.selection import Selection
from rdmcore.cli.main import main
from rdmcore.storage.locks import owned
from tests.hamiltonians import hamiltonian
from tests.molecules import mole
from tests.runs.test_streaming import assert_same, python

GRID = {"dt": 0.1, "steps": 10}
JOB = """
[model]
kind = "hubbard"
sites = {sites}
u = 4
{states}
[field]
shape = "sin2"
amplitude = 0.02
omega = 1.5
cycles = 1
[propagation]
dt = 0.1
steps = 10
method = "tdci"
"""


def chain():
    return models.hubbard(6, u=4.0, potential=np.sin(np.arange(6)))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.h5"


class Solver:
    """Counts the eigensolver's iterations and products, and can press Ctrl-C at a checkpoint."""

    def __init__(self, monkeypatch):
        self.products = 0
        self.iterations = 0
        self._last = None
        offer = SavedSearch.offer
        extend = davidson._Subspace.extend

        def counting(subspace, count):
            added = extend(subspace, count)
            self.products += added
            return added

        def stopping(search, *state):
            self.iterations += 1
            if self.iterations == self._last:
                search._timer._due = 0.0
                offer(search, *state)
                raise KeyboardInterrupt

        monkeypatch.setattr(stationary_states, "_iteration_is_cheaper", lambda *_: True)
        monkeypatch.setattr(davidson._Subspace, "extend", counting)
        monkeypatch.setattr(SavedSearch, "offer", stopping)

    @contextmanager
    def stopping_after(self, iterations):
        self._last = self.iterations + iterations
        yield
        assert self.iterations == self._last
        self._last = None

    def stop(self, call, iterations):
        with self.stopping_after(iterations), pytest.raises(KeyboardInterrupt):
            call()

    def measure(self, call):
        """Return the result, the products and the iterations."""
        self.products = self.iterations = 0
        return call(), self.products, self.iterations


@pytest.fixture
def solver(monkeypatch):
    return Solver(monkeypatch)


def search(path, problem, **selection):
    with owned(path) as ours, saving_vectors(ours):
        return lowest_states(problem.space, Selection(**selection, whole_levels=True))


@pytest.mark.parametrize(
    ("problem", "selection"),
    [
        (chain(), {"count": 1}),
        (chain(), {"count": 3, "spin": 0}),
        (chain(), {"max_energy": 2.5}),  # The block grows several times.
        (hamiltonian("complex"), {"count": 1}),
    ],
)
def test_a_resumed_search_needs_fewer_products_for_the_same_states(
    path, solver, problem, selection
):
    call = partial(search, path, problem, **selection)
    unbroken, whole, iterations = solver.measure(call)
    solver.stop(call, iterations - max(iterations // 8, 1))
    resumed, rest, _ = solver.measure(call)
    assert rest < whole / 2
    np.testing.assert_array_equal(resumed.vectors, unbroken.vectors)
    dense = eigenstates(problem.space, Selection(**selection))
    np.testing.assert_allclose(resumed.energies, dense.energies, atol=1e-11)
    assert os.listdir(path.parent) == []


def test_wherever_it_is_stopped_it_finds_the_whole_of_a_degenerate_level(path, solver):
    call = partial(search, path, models.hubbard(4, u=0.0, periodic=True), count=5)
    unbroken, _, iterations = solver.measure(call)
    assert len(unbroken.energies) == 4 + 8  # The levels at −4 and −2 of free electrons.
    for stop in range(1, iterations + 1):
        solver.stop(call, stop)
        resumed = call()
        np.testing.assert_allclose(resumed.energies, [-4] * 4 + [-2] * 8, atol=1e-11)
        np.testing.assert_array_equal(resumed.vectors, unbroken.vectors)


def test_the_eigenvectors_of_another_hamiltonian_are_not_taken(path, solver):
    one_body = np.random.default_rng(0).standard_normal((6, 6))
    one_body += one_body.T
    first, second = (
        Hamiltonian.from_integrals(sign * one_body, dipole=np.eye(6), electrons=4)
        for sign in (1, -1)
    )
    call = partial(search, path, first, count=1)
    solver.stop(call, solver.measure(call)[2])
    lowest = 2 * np.linalg.eigvalsh(-one_body)[:2].sum()
    assert search(path, second, count=1).energies == pytest.approx([lowest], abs=1e-10)


def test_damaged_vectors_are_ignored(path, solver):
    call = partial(search, path, chain(), count=1)
    unbroken = call()
    solver.stop(call, 5)
    (saved,) = path.parent.glob(".*.vectors/*.h5")
    saved.write_bytes(saved.read_bytes()[:-3000])
    np.testing.assert_array_equal(call().vectors, unbroken.vectors)


def test_resume_goes_on_with_the_start_and_keeps_every_warning(path, solver, capsys):
    def begin(**options):
        ring = models.hubbard(5, u=2.0, periodic=True, electrons=(3, 2))
        field = rdmcore.Potential(np.arange(5.0), Kick(0.1) + Kick(0.1, time=9.0))
        return rdmcore.propagate_to(path, ring, field, **GRID, **options)

    with pytest.warns(AccuracyWarning):
        _, whole, iterations = solver.measure(begin)
    expected = rdmcore.load(path).warnings
    assert len(expected) == 2  # A degenerate start, and a kick that comes too late.
    solver.stop(partial(begin, overwrite=True), iterations - 2)
    with pytest.raises(rdmcore.FileFormatError, match=r"out\.h5: it holds no step yet.*resume"):
        rdmcore.load(path)
    assert main(["info", str(path)]) == 1
    assert "no step yet" in capsys.readouterr().err
    with pytest.warns(AccuracyWarning) as raised:
        assert solver.measure(partial(rdmcore.resume, path))[1] < whole / 2
    assert sorted(str(warning.message) for warning in raised) == sorted(expected)
    assert sorted(rdmcore.load(path).warnings) == sorted(expected)
    assert os.listdir(path.parent) == [path.name]


def test_a_run_that_is_stopped_twice_has_the_unbroken_state_with_its_sign(path, solver):
    options = GRID | {"initial": 2, "keep_state": True}
    solver.stop(partial(rdmcore.propagate_to, path, chain(), Kick(0.1), **options), 8)
    solver.stop(partial(rdmcore.resume, path), 8)
    resumed = rdmcore.load(rdmcore.resume(path))
    assert_same(resumed, rdmcore.tdci(chain(), Kick(0.1), **options), 1e-10)


def test_reduce_goes_on_although_the_orbitals_have_changed_sign(path, solver):
    mean_field = scf.RHF(mole("LiH", "sto-3g")).run(chkfile=None, conv_tol=1e-12)

    def reduce(store):
        return Hamiltonian.from_pyscf(mean_field).reduce(Kick(0.01), **GRID, store=store)

    unbroken, whole, iterations = solver.measure(partial(reduce, None))
    solver.stop(partial(reduce, path), iterations - 2)
    mean_field.mo_coeff = mean_field.mo_coeff * [1, -1, -1, 1, 1, -1]
    with pytest.warns(UserWarning, match="other signs"):
        resumed, rest, _ = solver.measure(partial(reduce, path))
    assert rest < whole / 2
    np.testing.assert_allclose(resumed.ci_vectors[:, 0], unbroken.ci_vectors[:, 0], atol=1e-10)
    assert os.listdir(path.parent) == [path.name]


def test_a_tolerance_out_of_reach_leaves_no_vectors(path, solver):
    problem = models.hubbard(4, u=4.0)
    hopeless = partial(problem.reduce, Kick(0.1), **GRID, tolerance=1e-18, store=path)
    solver.stop(hopeless, 2)
    with pytest.raises(ValueError, match="raise tolerance"):
        hopeless()
    assert os.listdir(path.parent) == []


def command(path, states, sites=6):
    job = path.with_name("job.toml")
    job.write_text(JOB.format(states=states, sites=sites))
    return ["run", str(job), "-o", str(path)]


@pytest.mark.parametrize("states", ["matrix_free = true", "reduce = 1e-6", "count = 4"])
def test_a_job_goes_on(path, solver, states):
    arguments = command(path, states)
    _, whole, iterations = solver.measure(partial(main, arguments))
    unbroken = rdmcore.load(path)
    path.unlink()
    with solver.stopping_after(iterations - 3):
        assert main(arguments) == 130
    status, rest, _ = solver.measure(partial(main, [*arguments, "--resume"]))
    assert status == 0
    assert rest < whole / 2
    np.testing.assert_allclose(rdmcore.load(path).rdm, unbroken.rdm, atol=1e-10)
    assert sorted(os.listdir(path.parent)) == ["job.toml", "out.h5"]


def test_another_job_clears_the_vectors_of_a_reduction(path, solver):
    with solver.stopping_after(3):
        assert main(command(path, "reduce = 1e-6")) == 130
    assert main([*command(path, "matrix_free = true"), "--force"]) == 0
    assert sorted(os.listdir(path.parent)) == ["job.toml", "out.h5"]


@pytest.mark.slow
@pytest.mark.parametrize("states", ["matrix_free = true", "reduce = 1e-6"])
def test_kills_during_the_eigensolver_change_nothing(path, states):
    script = """
import sys
from rdmcore.ci.saved_vectors import SavedSearch
from rdmcore.cli.main import main
from rdmcore.storage import pacing
pacing._SHORTEST_WORK = pacing._LONGEST_WORK = 0.0
offer = SavedSearch.offer
def reporting(*arguments):
    print("iteration", flush=True)
    offer(*arguments)
SavedSearch.offer = reporting
if sys.argv[1] == "last":
    pacing._SHORTEST_WORK = pacing._LONGEST_WORK = 1.0
sys.exit(main(sys.argv[2:]))
"""
    arguments = [*command(path, states, sites=8), "--resume"]

    def iterations_to_the_end():
        with python(script, "last", *arguments, stdout=subprocess.PIPE) as child:
            count = child.communicate()[0].count("iteration")
        assert child.returncode == 0
        return count

    whole = iterations_to_the_end()
    unbroken = rdmcore.load(path)
    path.unlink()
    for pause in (0.0, 0.004, 0.011):
        with python(script, "killed", *arguments, stdout=subprocess.PIPE) as child:
            for _ in range(whole // 4):
                assert child.stdout.readline() == "iteration\n"
            time.sleep(pause)
            child.kill()
        assert child.returncode == -signal.SIGKILL
    assert 0 < iterations_to_the_end() < 0.7 * whole
    np.testing.assert_allclose(rdmcore.load(path).rdm, unbroken.rdm, atol=1e-10)
    assert sorted(os.listdir(path.parent)) == ["job.toml", "out.h5"]
