"""CIS and CISD warn unless they are built on the determinant of Hartree-Fock."""

import numpy as np
import pytest
from pyscf import ao2mo, ci, gto, scf
from pyscf.tools import fcidump

import rdmcore
from rdmcore.cli.main import main
from tests.hamiltonians import WATER
from tests.synthetic import random_unitary

HOPPING = -np.eye(6, k=1) - np.eye(6, k=-1)
ON_SITE = 2 * np.einsum("pq,pr,ps->pqrs", *[np.eye(6)] * 3)
WAVES = np.linalg.eigh(HOPPING)[1]  # Hartree-Fock's orbitals, as the density is uniform.


def warns(cause="couples occupied and empty"):
    return pytest.warns(rdmcore.AccuracyWarning, match=f"not that of Hartree-Fock: .*{cause}")


def rotated(orbitals, one_body=HOPPING, two_body=ON_SITE):
    bra = orbitals.conj()
    two_body = np.einsum("pqrs,pa,qb,rc,sd", two_body, bra, orbitals, bra, orbitals, optimize=True)
    return bra.T @ one_body @ orbitals, two_body


def lowest(integrals, space, electrons=6):
    options = {"dipole": np.eye(len(integrals[0])), "electrons": electrons, "count": 1}
    return rdmcore.System.from_integrals(*integrals, ci=space, **options).energies[0]


def dump(path, orbitals):
    fcidump.from_integrals(str(path), *rotated(orbitals), 6, 6)
    return {"path": path, "dipole": np.eye(6), "count": 1}


@pytest.mark.parametrize(("space", "released"), [("cis", 1.1412), ("cisd", -2.6118)])
def test_sites_are_warned_of_and_keep_their_energy(tmp_path, space, released):
    with warns():
        system = rdmcore.load_system(**dump(tmp_path / "FCIDUMP", np.eye(6)), ci=space)
    assert system.energies[0] == pytest.approx(released, abs=5e-5)


def test_each_piece_of_the_advice(tmp_path):
    options = dump(tmp_path / "FCIDUMP", WAVES)
    assert rdmcore.load_system(**options, ci="cis").energies[0] == pytest.approx(-3.9879, abs=5e-5)
    exact = rdmcore.models.hubbard(6, u=2).solve(count=1).energies[0]
    assert lowest((HOPPING, ON_SITE), "fci") == pytest.approx(exact)
    assert lowest((HOPPING, ON_SITE), [((0, 1, 2), (0, 1, 2))]) == pytest.approx(6)


def test_a_job_and_an_unsolved_hamiltonian(tmp_path, capsys):
    dump(tmp_path / "FCIDUMP", np.eye(6))
    np.save(tmp_path / "z.npy", np.diag(np.arange(6.0)))
    chain = rdmcore.load_hamiltonian(tmp_path / "FCIDUMP", ci="cis", dipole=tmp_path / "z.npy")
    with warns():
        run = rdmcore.tdci(chain, 0.1, dt=0.1, steps=2, initial=np.eye(19)[0])
    assert "Hartree-Fock" in run.warnings[0]
    (tmp_path / "job.toml").write_text(
        '[molecule]\nfile = "FCIDUMP"\nci = "cis"\ndipole = "z.npy"\n'
        '[field]\nshape = "none"\n[propagation]\nmethod = "tdci"\ndt = 0.1\nsteps = 2\n'
    )
    main(["run", str(tmp_path / "job.toml")])
    assert "not that of Hartree-Fock" in capsys.readouterr().err


@pytest.mark.parametrize("electrons", [6, 5, (2, 4)])
@pytest.mark.parametrize("scale", [1e-4, 1, 27.2])
def test_integrals_of_any_spin_and_scale(electrons, scale):
    with warns():
        lowest((scale * HOPPING, scale * ON_SITE), "cis", electrons)


def test_stationary_orbitals_that_are_not_the_lowest():
    # Waves on a ring satisfy Brillouin's condition whichever are filled, and for either spin.
    ring = HOPPING - np.eye(6, k=5) - np.eye(6, k=-5)
    waves = np.exp(2j * np.pi * np.outer(range(6), [0, 1, -1, 2, -2, 3]) / 6) / np.sqrt(6)
    assert lowest(rotated(waves, ring), "cis") == pytest.approx(-8 + 3)
    for electrons in (6, (3, 2)):
        with warns("another filling"):
            lowest(rotated(waves[:, [0, 1, 5, 2, 3, 4]], ring), "cisd", electrons)
    with warns("an empty orbital lies 2 Ha below"):
        lowest((np.diag([0.0, 3, 1, 2]), None), "cis", (2, 1))


def test_hartree_fock_in_mixed_complex_orbitals_is_silent():
    rng = np.random.default_rng(0)
    mixed = np.hstack([half @ random_unitary(rng, 3) for half in np.hsplit(WAVES, 2)])
    assert lowest(rotated(mixed), "cis") == pytest.approx(-3.9879, abs=5e-5)


def test_a_space_that_is_complete_needs_no_reference():
    assert lowest((HOPPING, ON_SITE), "cis", 1) == pytest.approx(-2 * np.cos(np.pi / 7))
    assert lowest((HOPPING, ON_SITE), "cisd", 2) == pytest.approx(
        lowest((HOPPING, ON_SITE), "fci", 2)
    )


@pytest.mark.parametrize("spin", [0, 2])
def test_a_molecule_from_integrals(spin):
    mean_field = scf.RHF(gto.M(atom=WATER, spin=spin, verbose=0)).run()
    orbitals, mol = mean_field.mo_coeff, mean_field.mol
    atomic = mean_field.get_hcore(), ao2mo.restore(1, mol.intor("int2e"), 7)
    energy = lowest(rotated(orbitals, *atomic), "cisd", mol.nelec) + mol.energy_nuc()
    assert energy == pytest.approx(ci.CISD(mean_field).run().e_tot, abs=1e-6)
    with warns():
        lowest(rotated(orbitals[:, [0, 1, 2, 6, 4, 5, 3]], *atomic), "cis", mol.nelec)
