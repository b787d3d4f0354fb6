import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf

import rdmcore
from rdmcore import System, models
from rdmcore.ci import davidson
from rdmcore.ci.lowest_states import lowest_states
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces import building
from tests.hamiltonians import KINDS, hamiltonian, solved
from tests.molecules import mole

pytestmark = pytest.mark.filterwarnings("ignore:the density reaches")


def assert_as_dense(problem, **selection):
    wanted = Selection(**selection, whole_levels=True)
    assert problem.n_determinants <= 1000  # So that `states` diagonalises.
    iterated, dense = lowest_states(problem.space, wanted), problem.states(wanted)
    # A dense eigenvalue is rounded relative to the norm of H, which is 3e4 at U = 1e4. The
    # Rayleigh quotient of its vector is of second order in that error.
    quotients = [np.vdot(v, problem.apply(v)).real / np.vdot(v, v).real for v in dense.vectors.T]
    np.testing.assert_allclose(iterated.energies, quotients, atol=1e-11, rtol=0)
    rounding = 16 * np.finfo(float).eps * np.abs(problem.space.diagonal()).max()
    np.testing.assert_allclose(dense.energies, quotients, atol=max(1e-11, rounding), rtol=0)
    overlaps = np.linalg.svd(dense.vectors.conj().T @ iterated.vectors, compute_uv=False)
    np.testing.assert_allclose(overlaps, 1, atol=1e-12, rtol=0)
    for ours, theirs in ((iterated.spins, dense.spins), (iterated.symmetries, dense.symmetries)):
        assert ours is theirs or sorted(ours) == sorted(theirs)
    return iterated


@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_what_diagonalising_does(kind):
    states = assert_as_dense(hamiltonian(kind), count=3)
    if states.spins is not None:
        assert_as_dense(hamiltonian(kind), count=2, spin=int(solved(kind).spins.max()))


@pytest.mark.parametrize(
    "selection",
    [
        {"count": 7},
        {"count": 4, "spin": 0},
        {"count": 3, "spin": "triplet", "symmetry": ["B1", "B2"]},
        {"count": 500, "spin": 4, "symmetry": "A2"},
        {"max_energy": 0.7},
        {"max_energy": 0.3, "count": 50, "spin": 0},
    ],
)
def test_spin_symmetry_and_energy_select(selection):
    problem = rdmcore.Hamiltonian.from_pyscf(mole("LiH", "sto-3g", symmetry=True))
    assert_as_dense(problem, **selection)


@pytest.mark.parametrize(
    ("options", "count", "found"),
    [
        ({"u": 0.0, "periodic": True}, 2, 9),
        ({"u": 4.0, "hopping": 0.0}, 1, 20),
        ({"u": 4.0, "periodic": True, "electrons": 5}, 1, 2),
        ({"u": 1e4}, 3, 3),
    ],
)
def test_no_state_of_a_level_or_cluster_is_missed(options, count, found):
    assert len(assert_as_dense(models.hubbard(6, **options), count=count).energies) == found


def test_a_cut_level_warns():
    with pytest.warns(rdmcore.AccuracyWarning, match="keep 1 more"):
        models.hubbard(7, u=4, periodic=True).solve(count=1)


def test_an_unconverged_state_is_never_returned(monkeypatch):
    monkeypatch.setattr(davidson, "_PATIENCE", -1)
    with pytest.raises(RuntimeError, match="did not converge"):
        models.hubbard(8, u=4).solve(count=1)


def test_an_absent_spin_is_named():
    with pytest.raises(ValueError, match="no state has spin='doublet'"):
        models.hubbard(8, u=4).solve(count=1, spin="doublet")


def test_a_count_lifts_the_limit_and_b_is_pyscf_s():
    mean_field = scf.RHF(gto.M(atom="H 0 0 0; Li 0 0 1.6", basis="cc-pvdz", verbose=0))
    cas = mcscf.CASCI(mean_field.run(chkfile=None), 18, 4)
    with pytest.raises(rdmcore.TooLargeError, match="got 23,409; give count="):
        System.from_pyscf(cas)
    system = System.from_pyscf(cas, count=2, spin=0)
    ket, bra = (vector.copy() for vector in system.ci_vectors.T)
    one_body, constant = cas.get_h1eff()
    energy = fci.direct_spin1.energy(one_body, cas.get_h2eff(), ket, 18, 4) + constant
    assert system.energies[0] == pytest.approx(energy, abs=1e-10)
    expected = fci.direct_spin1.trans_rdm1(bra, ket, 18, 4)
    np.testing.assert_allclose(system.b_tensor[0, 1], expected, atol=1e-12)


def test_both_solvers_give_a_state_the_same_sign():
    # A triplet's two largest entries are equal and opposite, so their order decides.
    problem = rdmcore.Hamiltonian.from_pyscf(mole("LiH", "sto-3g"))
    rng = np.random.default_rng(0)
    tilt = 0.05 * rng.normal(size=(6, 6))
    problem = rdmcore.Hamiltonian.from_integrals(
        problem.one_body / 3 + tilt + tilt.T + np.diag(np.arange(6) / 5),
        problem.repulsion.values / 3,
        dipole=np.eye(6),
        electrons=6,
    )
    wanted = Selection(spin=2, count=6)
    iterated, dense = lowest_states(problem.space, wanted), problem.states(wanted)
    leading = problem.occupations[np.abs(dense.vectors).argmax(axis=0)]
    two_open = (leading[:, :6] != leading[:, 6:]).sum(axis=1) == 2
    assert two_open.sum() >= 4
    np.testing.assert_allclose(iterated.vectors[:, two_open], dense.vectors[:, two_open], atol=1e-8)


@pytest.mark.parametrize("electrons", [1, 4, 5, (3, 1)])
def test_too_many_states_of_a_spin_are_refused_before_any_is_sought(electrons, monkeypatch):
    problem = models.hubbard(4, u=1, electrons=electrons)
    spins, counted = problem.solve().spins, []
    monkeypatch.setattr(building, "require_b_tensor_memory", lambda count, _: counted.append(count))
    for spin in range(6):
        building.require_space("fci", Selection(spin), 4, *problem.integrals.reference.sum(axis=1))
    assert counted == np.bincount(spins, minlength=6).tolist()
