import tracemalloc
from functools import cache

import numpy as np
import pytest
from pyscf import gto

import rdmcore
from rdmcore import AccuracyWarning, Potential, Sin2Pulse, models
from rdmcore.base import resources
from tests.hamiltonians import hamiltonian, random_state, soft_nucleus

PULSE, OTHER = Sin2Pulse(0.03, 1.0, cycles=1), Sin2Pulse(0.02, 2.0, cycles=2)
GRID = {"dt": 0.1, "steps": 100}
CHAIN = models.hubbard(6, u=4, potential=np.sin(np.arange(6)))


@cache
def reduced():
    return CHAIN.reduce(PULSE, **GRID)


def error(system, field, initial=0, **grid):
    amplitudes = system.state(initial) if np.ndim(initial) else initial
    full = rdmcore.tdci(system.hamiltonian, field, initial=initial, **GRID | grid)
    return rdmcore.mae(rdmcore.tdci(system, field, initial=amplitudes, **GRID | grid), full).max()


def test_it_records_the_error_that_it_has():
    system = reduced()
    assert system.n_states < 30
    assert system.reduction.error == pytest.approx(error(system, PULSE), rel=1e-2)
    assert system.reduction.error <= system.reduction.tolerance == 1e-6
    run = rdmcore.propagate(system, PULSE, **GRID, method="pure")
    assert (
        run.summary()["reduction"] == f"MAE {system.reduction.error:.1e} against 400 determinants"
    )


def test_an_index_means_the_same_state_afterwards():
    system = CHAIN.reduce(PULSE, **GRID, initial=2, tolerance=1e-8, sampling="magnus4")
    np.testing.assert_allclose(system.energies[:3], CHAIN.solve(count=3).energies, atol=1e-11)
    assert error(system, PULSE, 2, sampling="magnus4") <= 1e-8


@pytest.mark.parametrize("kind", ["chain", "complex", "CIS", "frozen core"])
def test_it_holds_a_complex_initial_state(kind):
    problem = hamiltonian(kind)
    start = random_state(problem.n_determinants)
    field = PULSE + Potential(np.arange(problem.n_orbitals) ** 0.5, OTHER)
    system = problem.reduce(field, **GRID | {"steps": 20}, initial=start)
    np.testing.assert_allclose(system.ci_vectors @ system.state(start), start, atol=1e-12)
    assert error(system, field, start, steps=20) <= 1e-6


def test_steps_in_which_the_state_turns_far():
    field, grid = rdmcore.Kick(0.5, 1.0) + rdmcore.ConstantField(0.3), {"dt": 2.0, "steps": 3}
    assert error(CHAIN.reduce(field, **grid), field, **grid) <= 1e-6


def test_one_system_serves_several_fields():
    table = 0.002 * np.sin(np.arange(100) / 9)
    system = CHAIN.reduce([PULSE, OTHER, table], **GRID)
    assert max(error(system, field) for field in (PULSE, OTHER, table)) <= 1e-6
    assert len(CHAIN.reduce(table.tolist(), **GRID).reduction.drives) == 1


@pytest.mark.parametrize("run", [rdmcore.tdci, rdmcore.propagate])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"field": OTHER}, "another field"),
        ({"field": PULSE + Potential(np.arange(6), 1e-3)}, "another field"),
        ({"field": PULSE + rdmcore.Kick(1e-3, 2)}, "another field"),
        ({"steps": 101}, "past that, to 10.1"),
        ({"initial": 1}, "another initial state"),
    ],
)
def test_any_other_run_warns(run, changes, message, tmp_path):
    reduced().save(tmp_path / "system.h5")
    options = {} if run is rdmcore.tdci else {"delay": 4, "method": "pure", "tolerance": np.inf}
    with pytest.warns(AccuracyWarning, match=message):
        result = run(
            rdmcore.load(tmp_path / "system.h5"), **{"field": PULSE} | GRID | options | changes
        )
    assert message in result.summary()["reduction"]


def test_a_shorter_or_finer_run_does_not_warn_but_a_smaller_system_does():
    assert error(reduced(), PULSE, dt=0.05, steps=150) < 1e-6
    with pytest.warns(AccuracyWarning, match="select has since dropped"):
        rdmcore.tdci(reduced().select(count=3), PULSE, **GRID)


def test_a_grid_keeps_few_orbitals_and_answers_on_its_points(tmp_path):
    x = np.linspace(-12, 12, 49)
    helium = models.grid_1d(x, soft_nucleus(2))
    field = Sin2Pulse(0.02, 0.6, cycles=1) + Potential(np.exp(-((x - 1) ** 2)), PULSE)
    system = helium.reduce(field, **GRID)
    assert system.n_orbitals < 35
    rdmcore.tdci(system, field, **GRID).save(tmp_path / "run.h5")
    ours, full = rdmcore.load(tmp_path / "run.h5"), rdmcore.tdci(helium, field, **GRID)
    assert rdmcore.mae(ours, full).max() == pytest.approx(system.reduction.error, rel=1e-2)
    assert rdmcore.rmse(full, ours) < 1e-5
    for observable in (rdmcore.density, rdmcore.ao_density, rdmcore.site_rdm):
        np.testing.assert_allclose(observable(ours), observable(full), atol=5e-5, rtol=0)
    np.testing.assert_allclose(rdmcore.dipole(ours)[:, 2], -rdmcore.density(ours) @ x, atol=1e-12)
    squares = rdmcore.expectation(ours, np.diag(x**2))
    np.testing.assert_allclose(squares, rdmcore.density(ours) @ x**2, atol=1e-12)


@pytest.mark.slow
def test_h8_needs_few_states_and_the_scheme_runs_in_them():
    atoms = [("H", (0, 0, 0.9 * i)) for i in range(8)]
    h8 = rdmcore.Hamiltonian.from_pyscf(gto.M(atom=atoms, basis="sto-3g", verbose=0))
    pulse, grid = Sin2Pulse(0.01, 0.4, cycles=3), {"dt": 0.25, "steps": 400}
    system = h8.reduce(pulse, **grid)
    assert system.n_states <= 120
    run = rdmcore.propagate(system, pulse, **grid, method="pure")
    assert (
        system.reduction.error + rdmcore.mae(run, rdmcore.tdci(system, pulse, **grid)).max() < 2e-6
    )


def test_it_does_not_hold_every_snapshot():
    lattice = models.hubbard(8, u=4)
    tracemalloc.start()
    lattice.reduce(rdmcore.Kick(1e-3), dt=0.005, steps=800, tolerance=1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 800 * 16 * lattice.n_determinants / 4


def test_a_tolerance_out_of_reach_says_how_far_it_got(monkeypatch):
    with pytest.raises(ValueError, match=r"as far as an MAE of \d\.\de-1\d.*rounding"):
        CHAIN.reduce(PULSE, dt=0.1, steps=10, tolerance=1e-18)
    monkeypatch.setattr(resources, "memory_limit", lambda: 400_000)
    with pytest.raises(rdmcore.TooLargeError, match=r"as far as an MAE of .* states.*memory"):
        CHAIN.reduce(Sin2Pulse(1.0, 3.0, cycles=3), **GRID, initial=random_state(400))
