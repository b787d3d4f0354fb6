"""Hartree-Fock and Kohn-Sham runs under an absorber."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rdmcore
from rdmcore import Absorber, Kick, Sin2Pulse, functionals, models
from tests.hamiltonians import hamiltonian, soft_nucleus

PULSE = Sin2Pulse(0.6, 2.0, cycles=1)
STRENGTH = np.array([0.4, 0.0, 0.05, 0.2])
FIELD = PULSE + Absorber(STRENGTH)


@pytest.mark.parametrize("name", ["XC", "HartreeFock"])
def test_a_run_agrees_with_scipy_to_fourth_order(name):
    chain = hamiltonian("chain")
    # On a Hubbard site, exchange takes away half of the Hartree potential U n.
    is_xc = name == "XC"
    functional = (
        functionals.XC(lambda past: -1.5 * past.density[0]) if is_xc else functionals.HartreeFock()
    )
    runs = [
        rdmcore.propagate_functional(chain, FIELD, functional, dt=0.05 / n, steps=60 * n, every=n)
        for n in (1, 2)
    ]

    def fock(time, orbitals):
        density = 2 * (np.abs(orbitals) ** 2).sum(axis=1)
        return chain.one_body + np.diag(1.5 * density + PULSE(time)[2] * chain.points)

    def slope(time, flat):
        orbitals = flat.reshape(4, 2)
        return np.ravel(-1j * fock(time, orbitals) @ orbitals - STRENGTH[:, None] * orbitals)

    times = runs[0].times
    solution = solve_ivp(
        slope, times[[0, -1]], runs[0].values[0].ravel(), "DOP853", times, rtol=1e-12, atol=1e-13
    )
    orbitals = solution.y.T.reshape(-1, 4, 2)
    rdm = 2 * orbitals @ orbitals.conj().swapaxes(1, 2)
    coarse, fine = (np.abs(run.rdm - rdm).max() for run in runs)
    assert fine < min(coarse / 12, 1e-7)
    inner = (chain.points[:, None] - chain.points) * chain.one_body  # [h, μ]
    focks = np.array([fock(*pair) for pair in zip(times, orbitals, strict=True)])
    expected = -np.einsum("tpq,tqp->t", focks @ inner - inner @ focks, rdm).real
    assert np.abs(runs[1].kept["acceleration"][:, 2] - expected).max() < 1e-6


def test_without_repulsion_the_survival_is_that_of_tdci(tmp_path):
    chain = models.hubbard(4, u=0.0, potential=[0.1, -0.4, 0.3, 0.0])
    field, grid = FIELD + Kick(0.3, 1.01), {"dt": 0.02, "steps": 200, "every": 2}
    rdmcore.propagate_functional(chain, field, functionals.HartreeFock(), **grid).save(
        tmp_path / "a.h5"
    )
    run = rdmcore.load(tmp_path / "a.h5")
    exact = rdmcore.tdci(chain, field, **grid, sampling="magnus4", keep="survival")
    assert rdmcore.survival(exact)[-1] < 0.1
    assert np.abs(rdmcore.survival(run) - rdmcore.survival(exact)).max() < 1e-6
    with pytest.warns(rdmcore.AccuracyWarning, match="lacks the impulse of a kick"):
        assert rdmcore.harmonic_spectrum(run).intensity.max() > 0


def test_a_tiny_yield_is_not_lost_in_the_error_of_a_step():
    x = np.linspace(-16, 16, 65)
    helium = models.grid_1d(x, soft_nucleus(2))
    field = Sin2Pulse(1e-3, 1.2, cycles=3) + Absorber(0.04 * np.clip(np.abs(x) - 9, 0, None) ** 2)
    yields = []
    for dt in (0.2, 0.05):
        run = rdmcore.propagate_functional(
            helium, field, functionals.LDA(), dt=dt, steps=round(30 / dt)
        )
        assert np.diff(rdmcore.survival(run)).max() < 1e-14
        yields.append(1 - rdmcore.survival(run)[-1])
    assert 1e-7 < yields[1] < 1e-3
    assert yields[0] == pytest.approx(yields[1], rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "functional", "message"),
    [
        ("chain", functionals.Correlation(lambda _: np.zeros((4, 4))), "fixed number of electrons"),
        ("grid", functionals.AdiabaticallyExact(), "use HartreeFock, LDA or XC"),
        ("sites as integrals", functionals.HartreeFock(), "needs a model"),
    ],
)
def test_other_functionals_refuse_an_absorber(kind, functional, message):
    problem = hamiltonian(kind)
    with pytest.raises(functionals.NotApplicableError, match=message):
        rdmcore.propagate_functional(
            problem, Absorber(np.ones(problem.n_orbitals)), functional, dt=0.1, steps=2
        )
