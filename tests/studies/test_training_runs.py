"""A training set gives its runs back as `tdci` made them."""

from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf, scf

import rdmcore
from rdmcore import models, training_set
from tests.molecules import molecule
from tests.synthetic import synthetic

PULSE = rdmcore.Sin2Pulse(0.2, 1.5, cycles=1)
GRID = {"dt": 0.1, "steps": 40}
DIMER = models.hubbard(2, u=1.0)


def two_body(exact, steps):
    terms = rdmcore.equation_of_motion(exact, steps)
    return terms.mean_field + terms.correlation


@pytest.mark.parametrize(
    ("options", "last"),
    [
        ({"delay": 3, "stride": 4}, 40),
        ({"delay": 3, "stride": 4, "targets": "two_body"}, 36),
        ({"delay": 2, "every": 3}, 39),
        ({"delay": 2, "stride": 2, "lags": "paper", "every": 2}, None),
        ({"delay": 2, "stride": 3, "every": 2}, None),
        ({"delay": 1, "stride": 15}, None),
    ],
)
def test_a_run_is_whole_if_its_windows_cover_its_steps(tmp_path, options, last):
    system = molecule("HeH+", "6-31g")
    grid = {"sampling": "magnus4", **GRID}
    found = training_set(system, PULSE, path=tmp_path / "set.h5", **grid, **options)
    exact = rdmcore.tdci(system, PULSE, **grid, keep_state=True)
    (part,) = found.runs(whole=False)
    np.testing.assert_allclose(part.rdm, exact.rdm[part.steps], atol=1e-12)
    np.testing.assert_allclose(part.two_body, two_body(exact, part.target_steps), atol=1e-11)
    if last is None:
        with pytest.raises(ValueError, match="every=1, delay=0 and stride=1"):
            found.runs()
        advised = options | {"every": 1, "delay": 0, "stride": 1}
        found = training_set(system, PULSE, path=tmp_path / "advised.h5", **grid, **advised)
        last = 40
    (run,) = found.runs()
    assert run.steps.tolist() == list(range(last + 1))
    np.testing.assert_allclose(run.dipole, rdmcore.dipole(exact)[: last + 1], atol=1e-12)
    again = rdmcore.tdci(run.system, run.drive, dt=run.drive.dt, steps=run.drive.steps)
    np.testing.assert_allclose(run.rdm, again.rdm, atol=1e-12)


def lithium_hydride():
    mean_field = scf.RHF(gto.M(atom="Li 0 0 0.3; H 0 0 1.9", verbose=0)).run()
    return rdmcore.System.from_pyscf(mcscf.CASCI(mean_field, 2, 2))


@pytest.mark.parametrize("observables", [None, "dipole"])
@pytest.mark.parametrize("build", [lithium_hydride, lambda: DIMER])
def test_the_dipole_is_that_of_the_result(tmp_path, build, observables):
    system = build()
    options = {"observables": observables, "targets": "rdm", "delay": 0, **GRID}
    (run,) = training_set(system, PULSE, path=tmp_path / "set.h5", **options).runs()
    expected = rdmcore.dipole(rdmcore.tdci(system, PULSE, **GRID))
    np.testing.assert_allclose(run.dipole, expected, atol=1e-12)
    assert (run.rdm is None) == (observables == "dipole")


def test_a_system_from_arrays_gives_its_q(tmp_path):
    system = synthetic(3)
    options = {"targets": "rdm", "delay": 0, **GRID}
    (run,) = training_set(system, PULSE, path=tmp_path / "set.h5", **options).runs()
    np.testing.assert_allclose(run.rdm, rdmcore.tdci(system, PULSE, **GRID).rdm, atol=1e-12)


def test_the_few_orbitals_of_a_grid_come_back_on_its_points(tmp_path):
    atom = models.grid_1d(np.linspace(-6, 6, 31), lambda x: 2 * x**2)
    choice = {"count": 2, "spin": "singlet"}
    found = training_set(atom, PULSE, path=tmp_path / "set.h5", delay=0, **GRID, **choice)
    exact = rdmcore.tdci(atom.solve(**choice), PULSE, **GRID)
    assert exact.system.n_orbitals < 31
    (run,) = found.runs()
    np.testing.assert_allclose(run.rdm[-1], rdmcore.site_rdm(exact), atol=1e-9)
    np.testing.assert_allclose(run.dipole, rdmcore.dipole(exact), atol=1e-9)
    assert run.two_body is None


def test_a_released_set_gives_what_it_holds_and_leaves_its_failure_out():
    released = rdmcore.load(Path(__file__).parent / "data" / "v2_training_set.h5")
    (run,) = released.runs(whole=False)
    exact = rdmcore.tdci(DIMER, rdmcore.Sin2Pulse(0.1, 1.5, 1), dt=0.1, steps=12)
    assert run.steps.tolist() == [0, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12]
    np.testing.assert_allclose(run.rdm, exact.rdm[run.steps], atol=1e-10)


def test_a_part_of_q_is_refused(tmp_path):
    options = {"observables": "density", "delay": 0, **GRID}
    with pytest.raises(ValueError, match="only a part of Q, its 'density'"):
        training_set(DIMER, PULSE, path=tmp_path / "set.h5", **options).runs()
