"""Runs that keep some observables in place of Q."""

import copy
import csv
import pickle
import tracemalloc

import numpy as np
import pytest
from matplotlib import pyplot

import rdmcore
import rdmcore.plot
from rdmcore import Absorber, Kick, Potential, Sin2Pulse, models
from rdmcore.base import resources
from rdmcore.ci.spaces.full import FullSpace
from rdmcore.dynamics import dense
from tests.hamiltonians import KINDS, hamiltonian, random_state, soft_nucleus, solved
from tests.runs.test_streamed_tdci import interrupted, path  # noqa: F401  They are fixtures.

PULSE = Sin2Pulse(0.3, 2.0, cycles=1)
GRID = {"dt": 0.1, "steps": 45}
DRAIN = Absorber([0.2, 0, 0, 0.1])

pytestmark = pytest.mark.filterwarnings("ignore:.*unfinished")


def close(a, b):
    return np.allclose(a, b, rtol=0, atol=1e-12, equal_nan=True)


@pytest.mark.filterwarnings("ignore:.*grid's edge")
@pytest.mark.parametrize("build", [hamiltonian, solved])
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_kept_is_what_q_gives(kind, build):
    problem = build(kind)
    options = GRID | {"every": 4, "initial": random_state(problem.state_shape(0)[0])}
    names = ["dipole", "survival", *(["density"] if problem.has_sites else [])]
    whole = rdmcore.tdci(problem, PULSE, **options)
    lean = rdmcore.tdci(problem, PULSE, **options, keep=names)
    for name in names:
        assert close(getattr(rdmcore, name)(lean), getattr(rdmcore, name)(whole))
    shifted = {"origin": (1, 2, 3), "total": not problem.has_sites}
    assert close(rdmcore.dipole(lean, **shifted), rdmcore.dipole(whole, **shifted))


@pytest.mark.filterwarnings("ignore:.*grid's edge", "ignore:this system has 3 of")
def test_a_mixture_in_the_few_orbitals_of_a_grid():
    x = np.linspace(-6, 6, 41)
    system = models.grid_1d(x, x**2 + 0.1 * x**3 / 6).solve(count=3, spin=0)
    assert system.n_orbitals < 41
    vectors = np.array([random_state(3, seed) for seed in (1, 2)])
    options = GRID | {"initial": vectors.T * [0.3, 0.7] @ vectors.conj()}
    field = PULSE + Absorber(0.02 * (x + 1) ** 2)
    whole = rdmcore.tdci(system, field, **options, keep_state=True)
    lean = rdmcore.tdci(system, field, **options, keep=["density", "populations"])
    for read in (rdmcore.density, rdmcore.dipole, rdmcore.survival, rdmcore.populations):
        assert close(read(lean), read(whole))
    assert close(rdmcore.populations(lean).sum(axis=1), rdmcore.survival(whole))
    assert close(
        lean.kept["edge"], rdmcore.density(whole) @ system.edge_weights(field.terms[1].strength)
    )


def test_populations_follow_rabi():
    levels = rdmcore.System.from_integrals(np.diag([0.0, 0.6]), dipole=1 - np.eye(2), electrons=1)
    run = rdmcore.tdci(levels, 0.4, dt=0.1, steps=100, keep="populations")
    assert close(rdmcore.populations(run)[:, 1], 0.64 * np.sin(0.5 * run.times) ** 2)


def test_populations_of_a_scheme_need_a_pure_state():
    system = models.hubbard(2, u=2.0).solve(spin=0)
    exact = rdmcore.populations(rdmcore.tdci(system, PULSE, **GRID, keep_state=True))
    with pytest.raises(ValueError, match='method="pure" and keep_state=True'):
        rdmcore.populations(rdmcore.propagate(system, PULSE, **GRID, keep_state=True))
    run = rdmcore.propagate(system, PULSE, **GRID, method="pure", keep_state=True)
    assert np.abs(rdmcore.populations(run) - exact)[run.start :].max() < 1e-7


def test_q_is_neither_formed_nor_stored(monkeypatch):
    x = np.linspace(-25, 25, 101)
    atom = models.grid_1d(x, soft_nucleus(1), electrons=1)
    system = solved("chain")
    monkeypatch.setattr(resources, "memory_limit", lambda: 10**8)
    with pytest.raises(rdmcore.TooLargeError, match=r'keep less with keep=\["dipole"\]'):
        rdmcore.tdci(atom, Kick(1e-3), dt=0.1, steps=1000)
    monkeypatch.setattr(FullSpace, "rdm", None)
    monkeypatch.setattr(dense._Contraction, "__call__", None)
    rdmcore.tdci(system, PULSE, **GRID, keep=["dipole", "density", "populations"])
    atom.start(0)
    tracemalloc.start()
    run = rdmcore.tdci(atom, Kick(1e-3), dt=0.1, steps=1000, keep=["dipole", "density"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 1001 * 101**2 / 30
    assert np.allclose(rdmcore.density(run).sum(axis=1), 1)


@pytest.mark.parametrize("kind", ["frozen core", "chain"])
@pytest.mark.parametrize("build", [hamiltonian, solved])
def test_spectra_need_only_the_dipole(kind, build):
    for spectrum, field in (
        (rdmcore.absorption_spectrum, Kick(1e-4)),
        (rdmcore.harmonic_spectrum, Sin2Pulse(0.02, 0.5, cycles=2)),
    ):
        whole, lean = (
            spectrum(rdmcore.tdci(build(kind), field, dt=0.1, steps=260, keep=keep))
            for keep in ("rdm", "dipole")
        )
        assert np.abs(lean.intensity - whole.intensity).max() < 1e-8 * whole.intensity.max()
        assert np.array_equal(lean.floor, whole.floor)


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    assert ours.keep == theirs.keep
    assert ours.kept.keys() == theirs.kept.keys()
    assert np.array_equal(ours.drive.absorber, theirs.drive.absorber)
    assert all(close(ours.kept[name], values) for name, values in theirs.kept.items())
    assert not ours.has_rdm or close(ours.rdm, theirs.rdm)


@pytest.mark.parametrize("keep", [["rdm"], ["dipole", "density"]])
@pytest.mark.parametrize("build", [hamiltonian, solved])
def test_a_run_is_saved_copied_and_resumed(interrupted, path, monkeypatch, build, keep):  # noqa: F811
    arguments = (build("chain"), PULSE + Kick(0.2, 0.73) + DRAIN)
    options = GRID | {"keep": keep, "every": 2, "sampling": "magnus4"}
    run = rdmcore.tdci(*arguments, **options)
    run.save(path.with_name("whole.h5"))
    assert_same(rdmcore.load(path.with_name("whole.h5")), run)
    assert_same(pickle.loads(pickle.dumps(copy.copy(run))), run)
    monkeypatch.setattr(dense, "_MOST_RESULT_ENTRIES", 50)
    assert len(set(interrupted(*arguments, method="tdci", **options, commits=3))) >= 2
    assert_same(rdmcore.load(path), run)


def test_a_streamed_run_without_q_still_warns_of_the_edge(tmp_path):
    atom = models.grid_1d(np.linspace(-8, 8, 33), soft_nucleus(1), electrons=1)
    with pytest.warns(rdmcore.AccuracyWarning, match="grid's edge"):
        run = rdmcore.tdci(atom, Kick(1.0), dt=0.2, steps=50)
    with pytest.warns(rdmcore.AccuracyWarning, match="grid's edge"):
        rdmcore.propagate_to(tmp_path / "a.h5", atom, Kick(1.0), dt=0.2, steps=50, keep=["dipole"])
    assert rdmcore.load(tmp_path / "a.h5").warnings == run.warnings


def test_plots_and_exports_show_what_was_kept(tmp_path):
    names = ["dipole", "density", "populations", "survival"]
    run = rdmcore.tdci(solved("chain"), PULSE + DRAIN, **GRID, keep=names)
    for name in names:
        assert getattr(rdmcore.plot, name)(run).has_data()
    pyplot.close("all")
    rdmcore.export(run, tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as arrays:
        assert set(arrays) == {*names, "times", "field", "acceleration", "absorber"}
        assert all(close(arrays[name], getattr(rdmcore, name)(run)) for name in names)
    for kind in (None, "populations"):
        rdmcore.export(run, tmp_path / "a.csv", kind)
        with (tmp_path / "a.csv").open() as table:
            last = list(csv.DictReader(table))[-1]
        assert float(last["population_2"]) == rdmcore.populations(run)[-1, 2]
        assert ("density_3" in last) == ("survival" in last) == (kind is None)


@pytest.mark.parametrize(
    ("read", "name"),
    [
        (lambda run: run.rdm, "rdm"),
        (rdmcore.natural_occupations, "rdm"),
        (rdmcore.site_rdm, "rdm"),
        (lambda run: rdmcore.expectation(run, np.eye(4)), "rdm"),
        (lambda run: rdmcore.mae(run, run), "rdm"),
        (rdmcore.plot.entries, "rdm"),
        (rdmcore.density, "density"),
        (rdmcore.dipole, "dipole"),
        (rdmcore.harmonic_spectrum, "dipole"),
        (rdmcore.populations, "populations"),
    ],
)
def test_what_was_not_kept_is_named(read, name):
    with pytest.raises(ValueError, match=f'did not keep; run tdci with "{name}" in keep='):
        read(rdmcore.tdci(solved("chain"), PULSE, **GRID, keep=["survival"]))
    read(rdmcore.tdci(solved("chain"), PULSE, **GRID, keep=[name]))
    pyplot.close("all")


def test_a_probe_is_told_from_its_pump_whatever_each_run_kept():
    def run(field, keep="rdm", kind="frozen core"):
        return rdmcore.tdci(solved(kind), field, dt=0.1, steps=200, keep=keep)

    probed = run(PULSE + Kick(1e-4, 5.0))
    whole, lean = (
        rdmcore.absorption_spectrum(probed, reference=run(PULSE, keep))
        for keep in ("rdm", "dipole")
    )
    assert np.abs(lean.intensity - whole.intensity).max() < 1e-8 * whole.intensity.max()
    on_site = run(PULSE + Potential([1, 0, 0, 0], Kick(1e-4, 5.0)), kind="chain")
    with pytest.raises(ValueError, match='"rdm" in keep='):
        rdmcore.absorption_spectrum(on_site, reference=run(PULSE, "dipole", "chain"))
    with pytest.raises(ValueError, match="the same absorber"):
        rdmcore.absorption_spectrum(on_site, reference=run(PULSE + DRAIN, kind="chain"))


def test_the_spectrum_of_a_potential_needs_q():
    run = rdmcore.tdci(solved("chain"), Potential([1, 0, 0, 0], Kick(1e-4)), **GRID, keep="dipole")
    with pytest.raises(ValueError, match='"rdm" in keep='):
        rdmcore.absorption_spectrum(run)


@pytest.mark.parametrize(
    ("kind", "keep", "message"),
    [
        ("chain", ["dipol"], "did you mean 'dipole'"),
        ("chain", None, "keep must be a list"),
        ("chain", [["dipole"]], "each of keep must be one of"),
        ("chain", ["populations"], r"run the System that its solve\(\) gives"),
        ("full CI", ["density"], 'needs a lattice or a grid.*keep "dipole"'),
    ],
)
def test_a_bad_keep_is_named(kind, keep, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rdmcore.tdci(hamiltonian(kind), PULSE, **GRID, keep=keep)


def test_a_streamed_system_is_told_how_to_keep_less(tmp_path):
    dimer = rdmcore.models.hubbard(2, u=1.0).solve()
    options = {"dt": 0.1, "steps": 3, "keep": ["dipole"]}
    with pytest.raises(TypeError, match='keep needs method="tdci"'):
        rdmcore.propagate_to(tmp_path / "a.h5", dimer, 0.1, **options)
    rdmcore.propagate_to(tmp_path / "a.h5", dimer, 0.1, **options, method="tdci")
    assert rdmcore.load(tmp_path / "a.h5").keep == ("dipole", "survival")
