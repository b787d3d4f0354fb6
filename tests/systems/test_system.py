import copy
import pickle

import numpy as np
import pytest
import scipy.linalg

import rdmcore
from tests.molecules import molecule, pulse
from tests.synthetic import PULSE, STEP, random_complex, synthetic


def arrays(**changes):
    system = synthetic(2)
    given = {"energies": system.energies, "dipole": system.dipole, "b_tensor": system.b_tensor}
    return {name: changes.get(name, lambda a: a)(values) for name, values in given.items()}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energies": lambda e: e[:, None]}, r"energies must have shape \(n,\).*\(3, 1\)"),
        ({"energies": lambda e: e * np.nan}, "energies must be finite, got nan"),
        ({"energies": lambda e: e + 1j}, "energies must be real"),
        ({"dipole": lambda d: d[:2]}, r"dipole must have shape.*\(2, 3, 3\)"),
        ({"dipole": np.triu}, "dipole must be Hermitian"),
        ({"b_tensor": lambda b: b[..., :1]}, "b_tensor must have shape"),
        ({"b_tensor": lambda b: b.swapaxes(2, 3) * 1j}, "b_tensor must be Hermitian"),
        ({"b_tensor": lambda b: 1.1 * b}, r"trace of b_tensor.*2\.2"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        rdmcore.System(**arrays(**changes))


def test_a_z_dipole_refuses_a_field_along_x():
    system = rdmcore.System(**arrays(dipole=lambda d: d[2]))
    exact = rdmcore.tdci(synthetic(2), PULSE, dt=STEP, steps=50)
    assert rdmcore.mae(rdmcore.tdci(system, PULSE, dt=STEP, steps=50), exact).max() < 1e-14
    with pytest.raises(ValueError, match="component along x"):
        rdmcore.tdci(system, rdmcore.SinePulse(0.1, 1, polarization="x"), dt=STEP, steps=50)


def test_b_in_non_orthogonal_orbitals_gives_the_same_density():
    system = synthetic(3)
    coefficients = np.eye(3) + 0.3 * random_complex(np.random.default_rng(0), 3, 3)
    b = coefficients @ system.b_tensor @ coefficients.conj().T
    with pytest.raises(ValueError, match="give overlap="):
        rdmcore.System(system.energies, system.dipole, b)
    overlap = scipy.linalg.inv(coefficients @ coefficients.conj().T)
    other = rdmcore.System(system.energies, system.dipole, b, overlap=overlap)
    run = rdmcore.propagate(other, PULSE, dt=STEP, steps=200)
    exact = rdmcore.tdci(system, PULSE, dt=STEP, steps=200)
    expected = coefficients @ exact.rdm[-1] @ coefficients.conj().T
    np.testing.assert_allclose(rdmcore.ao_density(run, real=False), expected, atol=1e-7)
    np.testing.assert_allclose(rdmcore.dipole(run), rdmcore.dipole(exact), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "basis", "count"),
    [("H2", "sto-3g", 3), ("HeH+", "6-31g", 10), ("H4", "sto-3g", 20), ("LiH", "sto-3g", 31)],
)
def test_reachable_states_alone_give_the_same_dynamics(name, basis, count):
    system = molecule(name, basis)
    reachable = system.reachable(pulse(name))
    assert reachable.shape == (system.n_states, count)
    full, small = (
        rdmcore.tdci(s, pulse(name), dt=0.1, steps=200) for s in (system, system.select(reachable))
    )
    assert rdmcore.mae(full, small).max() < 1e-10


def test_selection_by_spin_energy_and_count():
    system = molecule("H2", "6-31g")
    assert system.select(spin="triplet").n_states == 6
    assert system.select(spin=0, count=4).spins.tolist() == [0] * 4
    assert (
        system.select(max_energy=0.6).n_states == (system.energies < system.energies[0] + 0.6).sum()
    )
    with pytest.raises(ValueError, match="no state has spin"):
        system.select(spin="quintet")


def test_a_cut_through_a_degenerate_level_warns():
    singlets = molecule("LiH", "sto-3g").select(spin=0)
    assert singlets.energies[3] - singlets.energies[2] < 1e-10
    with pytest.warns(rdmcore.AccuracyWarning, match="degenerate level.*keep 1 more"):
        singlets.select(count=3)


def systems_of_each_origin():
    hamiltonian = rdmcore.models.hubbard(3, u=2.0, electrons=2)
    reduced = hamiltonian.reduce(rdmcore.Kick(0.1), dt=0.1, steps=20)
    solved = hamiltonian.solve()
    bare = rdmcore.System(solved.energies, solved.dipole, solved.b_tensor)
    return {"bare": bare, "solved": solved, "reduced": reduced}


def test_the_origin_survives_a_file_a_pickle_and_a_selection(tmp_path):
    for origin, system in systems_of_each_origin().items():
        system.save(tmp_path / "system.h5")
        copies = [rdmcore.load(tmp_path / "system.h5"), pickle.loads(pickle.dumps(system))]
        for each in (system, *copies, system.select([0])):
            assert each.origin == origin


def test_a_system_never_changes():
    system = systems_of_each_origin()["solved"]
    for each in (system, pickle.loads(pickle.dumps(system)), copy.deepcopy(system)):
        for name in ("energies", "orbitals", "hamiltonian", "reduction", "origin", "n_electrons"):
            with pytest.raises(AttributeError):
                setattr(each, name, None)
            with pytest.raises(AttributeError):
                delattr(each, name)
        for values in (each.energies, each.dipole, each.b_tensor, each.spins, each.ci_vectors):
            with pytest.raises(ValueError, match="read-only"):
                values[0] = 0
    before = system.dipole_integrals().copy()
    system.dipole_integrals()[:] = 0
    assert np.array_equal(system.dipole_integrals(), before)
    assert not system.orbitals.dipole.flags.writeable


def test_a_note_of_the_user_is_allowed_and_is_not_saved():
    system = systems_of_each_origin()["reduced"]
    system.label = "mine"
    assert set(system.to_tree()) == {
        "energies", "dipole", "dipole_axes", "b_tensor", "n_electrons", "orbitals", "spins",
        "symmetries", "hamiltonian", "ci_vectors", "reduction", "cut_levels", "build_warnings",
        "reference_spin", "basis", "neutral_rdm", "evidence",
    }  # fmt: skip
