import numpy as np
import pytest
import scipy.linalg
from pyscf import fci

import rdmcore
from tests.synthetic import PULSE, STEP, random_hermitian, synthetic

OPERATOR = random_hermitian(np.random.default_rng(3), 3)
GRID = {"dt": STEP, "steps": 200}


def first(time):
    return 0.8 * np.sin(1.1 * time)


def second(time):
    return 0.5 * np.cos(0.3 * time) ** 2 * (time < 12)


def by_scipy(system, terms, steps, kick=None):
    """`terms(t)` gives the electric field and the one-electron operator that is added."""
    state, rdm = np.eye(system.n_states)[0], []
    for step in range(steps + 1):
        rdm.append(np.einsum("k,l,klbc->bc", state, state.conj(), system.b_tensor))
        field, operator = terms(step * STEP)
        added = np.einsum("pq,klqp->lk", operator, system.b_tensor)
        if step == kick:
            state = (
                scipy.linalg.expm(-0.2j * np.einsum("pq,klqp->lk", OPERATOR, system.b_tensor))
                @ state
            )
        hamiltonian = np.diag(system.energies) - np.tensordot(field, system.dipole, 1) + added
        state = scipy.linalg.expm(-1j * STEP * hamiltonian) @ state
    return np.array(rdm)


def test_a_hubbard_chain_driven_on_two_sites():
    hopping, repulsion = -np.eye(4, k=1) - np.eye(4, k=-1), np.zeros((4,) * 4)
    repulsion[(np.arange(4),) * 4] = 3.0

    def matrix(one_body):
        absorbed = fci.direct_spin1.absorb_h1e(one_body, repulsion, 4, (2, 2), 0.5)
        return np.array(
            [fci.direct_spin1.contract_2e(absorbed, row, 4, (2, 2)).ravel() for row in np.eye(36)]
        )

    free = matrix(hopping)
    left, right = (matrix(hopping + np.diag(np.eye(4)[site])) - free for site in (0, 2))
    state = np.linalg.eigh(free)[1][:, 0]
    for time in np.arange(200) * STEP:
        hamiltonian = free + first(time) * left + second(time) * right
        state = scipy.linalg.expm(-1j * STEP * hamiltonian) @ state
    parts = (state.real.copy(), state.imag.copy())
    expected = sum(np.diag(fci.direct_spin1.make_rdm1(part, 4, (2, 2))) for part in parts)

    chain = rdmcore.models.hubbard(4, u=3.0)
    field = rdmcore.Potential([1, 0, 0, 0], first) + rdmcore.Potential([0, 0, 1, 0], second)
    system = chain.solve()
    for result in (
        rdmcore.tdci(chain, field, **GRID),
        rdmcore.tdci(system, field, **GRID),
        rdmcore.propagate(system, field, method="pure", delay=19, stride=4, **GRID),
    ):
        np.testing.assert_allclose(np.diag(result.rdm[-1]).real, expected, atol=1e-10)
    assert system.reachable(field).shape[1] == 20


@pytest.mark.parametrize("method", ["constrained", "raw", "pure"])
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_every_scheme_with_a_complex_operator_a_pulse_and_a_kick(method, backend):
    field = (
        PULSE
        + rdmcore.Potential(OPERATOR, second)
        + rdmcore.Potential(OPERATOR, rdmcore.Kick(0.2, 9))
    )
    truth = by_scipy(synthetic(3), lambda t: (PULSE(t), second(t) * OPERATOR), 110, kick=90)
    options = {"dt": STEP, "steps": 110, "delay": 19, "stride": 4}
    run = rdmcore.propagate(synthetic(3), field, method=method, backend=backend, **options)
    assert rdmcore.mae(run, truth).max() < 1e-10


def test_kernels_the_continuous_equation_and_saved_runs(tmp_path):
    system, field = synthetic(3), rdmcore.Potential(OPERATOR, first)
    truth = rdmcore.tdci(system, field, **GRID)
    kernel = rdmcore.memory_kernel(system, field, dt=STEP, step=150, delay=19, stride=4)
    np.testing.assert_allclose(
        kernel(truth.rdm[150 - kernel.lag_steps]), truth.rdm[150], atol=1e-10
    )
    path = rdmcore.propagate_to(tmp_path / "run.h5", system, field, **GRID)
    saved = rdmcore.load(rdmcore.resume(path))
    np.testing.assert_allclose(saved.strengths[:-1, 0], first(saved.times[:-1]), atol=1e-15)
    assert not saved.field.any()
    assert rdmcore.mae(rdmcore.tdci(saved.system, saved.drive, **GRID), truth).max() < 1e-14

    small, grid = rdmcore.Potential(OPERATOR[:2, :2], first), {"dt": 0.02, "steps": 200}
    continuous = rdmcore.propagate_continuous(
        synthetic(2), small, delay=7, spacing=0.4, tolerance=1e-4, **grid
    )
    fine = rdmcore.tdci(synthetic(2), small, sampling="magnus4", **grid)
    assert rdmcore.mae(continuous.rdm, fine).max() < 1e-6


def test_it_adds_to_functions_arrays_and_constants_and_is_delayed():
    system, potential = synthetic(3), rdmcore.Potential(OPERATOR, 0.3).delayed(5)
    truth = by_scipy(system, lambda t: ((0, 0, first(t)), 0.3 * (t >= 5) * OPERATOR), 200)
    values = first(np.arange(200) * STEP)
    for field in (potential + first, first + potential, values + potential, potential + values):
        assert rdmcore.mae(rdmcore.tdci(system, field, **GRID), truth).max() < 1e-12


def test_a_dipole_as_a_potential_is_the_field_at_fourth_order():
    system, grid = synthetic(3), GRID | {"sampling": "magnus4"}
    along_x = rdmcore.Sin2Pulse(0.3, 0.7, 2, polarization="x")
    as_potential = along_x + rdmcore.Potential(-system.dipole_integrals()[2], PULSE)
    runs = (rdmcore.tdci(system, field, **grid) for field in (as_potential, along_x + PULSE))
    assert rdmcore.mae(*runs).max() < 1e-12


@pytest.mark.parametrize(
    ("operator", "strength", "message"),
    [
        (np.triu(OPERATOR), 1.0, "operator must be Hermitian"),
        (np.ones((2, 3)), 1.0, r"operator must have shape \(K, K\) or \(K,\)"),
        (np.ones(4), 1.0, "3 orbitals"),
        (OPERATOR, lambda t: (1, 0, 0), "one number at each time"),
        (OPERATOR, lambda t: 1j, "must be real"),
        (OPERATOR, rdmcore.SinePulse(1, 1, polarization="x"), "default polarization"),
        (OPERATOR, np.ones(7), "one entry a step"),
    ],
)
def test_bad_input_is_named(operator, strength, message):
    with pytest.raises(ValueError, match=message):
        rdmcore.tdci(synthetic(3), rdmcore.Potential(operator, strength), **GRID)
