"""The cases of `score`, their measure, and the exact runs that are kept for them."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import gto

import rdmcore
from rdmcore import Case, Hamiltonian, Kick, Potential, Sin2Pulse
from rdmcore.models import hubbard
from rdmcore.storage.locks import owned
from rdmcore.studies import exact_runs
from rdmcore.studies.cases import misplaced
from rdmcore.studies.exact_runs import ExactStudy, cache_folder, key_of
from rdmcore.studies.runner import run_study

DIMER = hubbard(2, u=1.0, potential=[0.3, -0.1])
CASE = Case("pulse", DIMER, Sin2Pulse(0.4, 1.5, cycles=1), dt=0.2, steps=20)


def exact(case=CASE, folder=None):
    study = ExactStudy([case], folder)
    run_study(study, None, None)
    return study.runs[0]


@pytest.fixture
def computed(monkeypatch):
    """Lists the cases whose exact run is computed."""
    names = []
    compute = exact_runs.ExactComputation.compute

    def counted(point, context):
        names.append(point.case.name)
        return compute(point, context)

    monkeypatch.setattr(exact_runs.ExactComputation, "compute", counted)
    return names


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("dimer", {0: 1.961971, 100: 0.268091}),
        pytest.param("scattering", {12: 0.2336205, 16: 0.0455394}, marks=pytest.mark.slow),
    ],
)
def test_known_values_of_the_standard_cases(name, expected):
    case = Case.standard(name)
    signal = exact(case).values @ case.observable.diagonal()
    found = [signal[round(time / (case.dt * case.every))] for time in expected]
    assert found == pytest.approx(list(expected.values()), abs=1e-6)


def test_helium_is_driven_at_its_first_singlet():
    case = Case.standard("helium")
    ground, singlet = case.hamiltonian.solve(count=2, spin=0).energies
    assert singlet - ground == pytest.approx(case.field.omega, abs=1e-4)


@pytest.mark.parametrize("name", ["dimer", "helium"])
def test_a_resonant_field_lasts_to_the_end(name):
    case = Case.standard(name)
    assert getattr(case.field, "strength", case.field).support[1] > case.dt * case.steps


@given(st.integers(0, 10**6))
def test_no_choice_of_sites_shows_more_misplaced_electrons_than_q(seed):
    random = np.random.default_rng(seed)
    raw = random.normal(size=(2, 1, 4, 4)) + 1j * random.normal(size=(2, 1, 4, 4))
    first, second = raw + raw.conj().swapaxes(-1, -2)
    whole = misplaced(first, second)
    assert whole == pytest.approx(np.linalg.norm((first - second)[0], "nuc") / 2)
    assert misplaced(*(q.diagonal(axis1=1, axis2=2).real for q in (first, second))) <= whole


def test_an_exact_run_is_computed_once(tmp_path, computed):
    first = exact(folder=tmp_path / "new" / "folder")
    same = replace(CASE, name="other", hamiltonian=hubbard(2, u=1.0, potential=[0.3, -0.1]))
    again = exact(replace(same, observable=[1, 0]), tmp_path / "new" / "folder")
    assert computed == ["pulse"]
    for one, other in zip(first, again, strict=True):
        assert np.array_equal(one, other)


def test_whatever_changes_the_exact_run_changes_its_key(monkeypatch):
    pulse = CASE.field
    hopping = np.array([[0.3, -1.0], [-1.0, -0.1]])

    def from_integrals(one_body, two_body=None):
        return Hamiltonian.from_integrals(one_body, two_body, dipole=np.diag([1, 0]), electrons=2)

    changes = [
        {},
        {"hamiltonian": hubbard(2, u=1.0 + 1e-9, potential=[0.3, -0.1])},
        {"hamiltonian": hubbard(2, u=1.0, potential=[-0.1, 0.3])},
        {"hamiltonian": hubbard(2, u=1.0, potential=[0.3, -0.1], electrons=(2, 0))},
        {"hamiltonian": from_integrals(hopping)},
        {"hamiltonian": from_integrals(hopping * [[1, -1], [-1, 1]])},  # An orbital's sign.
        {"hamiltonian": from_integrals(hopping, np.full((2, 2, 2, 2), 0.1))},
        {"field": replace(pulse, phase=1e-8)},
        {"field": replace(pulse, amplitude=1e-13)},
        {"field": replace(pulse, amplitude=2e-13)},
        {"field": pulse + Kick(1e-6, time=1.0)},
        {"field": lambda t: np.sin(t)},
        {"field": lambda t: np.sin(t) * (t < 3)},
        {"field": Potential([1, 0], pulse)},
        {"field": Potential([0, 1], pulse)},
        {"field": None},
        {"field": None, "dt": 0.1},
        {"steps": 22},
        {"every": 2},
        {"initial": 1},
        {"initial": [0.6, 0, 0, 0.8j]},
        {"initial": [0.6, 0, 0, -0.8j]},
    ]
    keys = [key_of(replace(CASE, **change)) for change in changes]
    monkeypatch.setattr(exact_runs, "installed_version", lambda _: "99")
    assert len({*keys, key_of(CASE)}) == len(changes) + 1


def test_a_molecule_that_is_built_again_keeps_its_key():
    def key(length):
        molecule = gto.M(atom=f"H 0 0 0; He 0 0 {length}", charge=1, verbose=0)
        return key_of(replace(CASE, hamiltonian=Hamiltonian.from_pyscf(molecule)))

    assert key(0.77) == key(0.77) != key(0.770001)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(exact().values.tobytes()[:16]) + 3] ^= 1
    path.write_bytes(data)


def swap_for_another_run(path):
    exact(replace(CASE, name="another", field=Kick(0.1)), path.parent / "others")
    shutil.copy(*(path.parent / "others").iterdir(), path)


@pytest.mark.parametrize(
    "spoil",
    [
        flip_a_bit,
        swap_for_another_run,
        lambda path: path.write_bytes(path.read_bytes()[:2000]),
        lambda path: path.write_bytes(b""),
        lambda path: DIMER.solve().save(path),
    ],
)
def test_a_spoilt_file_is_named_and_replaced(tmp_path, spoil, computed):
    good = exact(folder=tmp_path)
    (path,) = tmp_path.iterdir()
    spoil(path)
    with pytest.warns(UserWarning, match=f"'pulse' is computed again: .*{path.name}"):
        assert np.array_equal(exact(folder=tmp_path).values, good.values)
    computed.clear()
    assert np.array_equal(exact(folder=tmp_path).values, good.values)
    assert computed == []


@pytest.mark.parametrize("folder", ["file", "file/below"])
def test_a_folder_that_cannot_be_made_loses_no_result(tmp_path, folder):
    (tmp_path / "file").write_text("mine")
    with pytest.warns(UserWarning, match="cannot be kept.*choose another folder"):
        assert exact(folder=tmp_path / folder).motion > 0
    assert (tmp_path / "file").read_text() == "mine"


@pytest.mark.filterwarnings("error")
def test_another_writer_of_the_same_run_is_left_to_it(tmp_path):
    with owned(tmp_path / f"exact-{key_of(CASE)[:32]}.h5"):
        assert exact(folder=tmp_path).motion > 0
    assert list(tmp_path.iterdir()) == []


def test_where_the_runs_are_kept(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    monkeypatch.delenv("RDMCORE_CACHE", raising=False)
    assert cache_folder(True) == tmp_path / ".cache/rdmcore"
    monkeypatch.setenv("XDG_CACHE_HOME", "/caches")
    assert cache_folder(True) == Path("/caches/rdmcore")
    monkeypatch.setenv("RDMCORE_CACHE", "~/ours")
    assert cache_folder(True) == tmp_path / "ours"
    assert cache_folder("here") == Path("here")
    assert cache_folder(False) is None


def test_an_exact_run_that_has_not_converged_says_so_also_when_it_is_read(tmp_path):
    jump = replace(CASE, field=rdmcore.ConstantField(0.5, start=0.31))
    (text,) = exact(jump, tmp_path).warnings
    assert text.endswith("let the field jump only at its multiples")
    assert exact(jump, tmp_path).warnings == (text,)
    aligned = exact(replace(jump, dt=0.01, steps=400, every=20))
    assert aligned.warnings == ()
    assert misplaced(aligned.values, exact(jump).values).mean() < exact(jump).step_error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "two\nlines"}, "one line of text"),
        ({"name": 3}, "must be text"),
        ({"hamiltonian": DIMER.solve()}, "give system.hamiltonian"),
        ({"hamiltonian": "dimer"}, "Hamiltonian, got str"),
        ({"hamiltonian": Hamiltonian(DIMER.integrals, "cis")}, "only full CI is exact"),
        ({"field": np.zeros(20)}, "a pulse or a function"),
        ({"field": Potential([1, 0], np.zeros(20))}, "a pulse or a function"),
        ({"dt": -1}, "dt must be positive"),
        ({"steps": 0}, "a positive multiple of every"),
        ({"every": 3}, "a positive multiple of every"),
        ({"initial": [1, 1, 0, 0]}, "norm 1"),
        ({"initial": np.eye(3)}, "must be a CI vector"),
        ({"observable": [1, 2, 3]}, r"shape \(2, 2\) or \(2,\)"),
        ({"observable": [[0, 1], [1, 0]]}, "must be diagonal"),
        ({"observable": [1j, 0]}, "Hermitian"),
    ],
)
def test_a_bad_case_is_refused_as_it_is_made(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        replace(CASE, **change)
