"""PySCF's objects give the system that they mean, or are refused."""

import numpy as np
import pytest
from pyscf import dft, fci, gto, lo, mcscf, qmmm, scf

import rdmcore
from rdmcore import AccuracyWarning
from tests.molecules import mole, molecule

from_pyscf = rdmcore.System.from_pyscf


def lih(**options):
    return scf.RHF(mole("LiH", "sto-3g", **options)).set(conv_tol=1e-11, chkfile=None)


def ground(source, **options):
    return from_pyscf(source, count=1, **options).energies[0]


def localised(mean_field):
    mean_field.run().mo_coeff = lo.orth_ao(mean_field.mol, "lowdin")
    return mean_field


def with_orbitals_of(other):
    return lih().set(mo_coeff=other.mo_coeff, mo_occ=other.mo_occ, converged=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda: with_orbitals_of(lih().run()),
        lambda: dft.RKS(mole("LiH", "sto-3g"), xc="b3lyp").set(chkfile=None).run(),
        lambda: lih().density_fit().run(),
        lambda: lih().newton().run(conv_tol=1e-9),
        lambda: scf.addons.smearing(lih(), sigma=0.1).run(),
        lambda: localised(lih()),
    ],
)
def test_any_orbitals_give_the_same_full_ci(build):
    assert ground(build()) == pytest.approx(molecule("LiH", "sto-3g").energies[0], abs=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda: lih().PCM(),
        lambda: lih().ddCOSMO(),
        lambda: mcscf.CASCI(lih().run(), 5, 2).PCM(),
        lambda: mcscf.CASSCF(lih().run(), 2, 2).ddCOSMO(),
    ],
)
def test_a_solvent_is_refused(build):
    with pytest.raises(ValueError, match="solvent model"):
        from_pyscf(build())


def test_terms_outside_the_integrals_are_refused():
    class HalfExchange(scf.hf.RHF):
        def get_jk(self, *args, **kwargs):
            coulomb, exchange = super().get_jk(*args, **kwargs)
            return coulomb, exchange / 2

    class Embedded(mcscf.casci.CASCI):
        def kernel(self, *args, **kwargs):
            _, *rest = super().kernel(*args, **kwargs)
            self.e_tot -= 0.01
            return self.e_tot, *rest

    with pytest.raises(ValueError, match="give its determinant the energy"):
        from_pyscf(HalfExchange(mole("LiH", "sto-3g")).run(chkfile=None))
    with pytest.raises(ValueError, match="give its CI vector the energy"):
        from_pyscf(Embedded(lih().run(), 2, 2).run())


def test_an_object_that_changed_after_it_ran_warns_and_is_left_alone():
    charged = qmmm.mm_charge(lih().run(), [(3, 0, 0)], [1.0])
    before = charged.e_tot, charged.mo_coeff.copy()
    with pytest.warns(AccuracyWarning, match="changed after it ran"):
        assert ground(charged) == pytest.approx(-7.900348, abs=1e-6)
    assert charged.e_tot == before[0]
    np.testing.assert_array_equal(charged.mo_coeff, before[1])

    cas = mcscf.CASCI(lih().run(), 2, 2).run()
    energy = cas.e_tot
    cas.mo_coeff = cas.mo_coeff.copy()
    cas.mo_coeff[:, 1:3] = cas.mo_coeff[:, 1:3] @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert ground(cas) == pytest.approx(energy, abs=1e-9)
    cas.mo_coeff = mcscf.CASCI(cas._scf, 2, 2).sort_mo([2, 6])
    with pytest.warns(AccuracyWarning, match="changed after it ran"):
        found = ground(cas)
    assert cas.e_tot == energy
    assert found == pytest.approx(cas.kernel()[0], abs=1e-8)


def test_a_point_charge_breaks_the_symmetry():
    charged = qmmm.mm_charge(lih(symmetry=True), [(3, 0, 0)], [1.0]).run()
    system = from_pyscf(charged, count=1)
    assert system.energies[0] == pytest.approx(-7.900348, abs=1e-6)
    assert system.symmetries is None
    with pytest.warns(AccuracyWarning, match=r"Coov|not that of Hartree-Fock") as caught:
        from_pyscf(charged, ci="cis")
    assert "lacks the Coov symmetry" in str(caught[0].message)
    from_pyscf(qmmm.mm_charge(lih(), [(3, 0, 0)], [1.0]).run(), ci="cis")  # As it advises.
    on_axis = qmmm.mm_charge(lih(symmetry=True), [(0, 0, 4)], [1.0]).run()
    assert from_pyscf(on_axis, count=1).symmetries.tolist() == ["A1"]


def test_the_electrons_are_those_of_the_object():
    cation = scf.ROHF(mole("LiH", "sto-3g")).set(nelec=(2, 1), chkfile=None).run()
    system = from_pyscf(cation, count=1)
    assert (system.n_electrons, system.orbitals.charge) == (3, 1)
    assert system.energies[0] == pytest.approx(-7.609743, abs=1e-6)

    dication = mole("LiH", "sto-3g")
    dication.nelectron = 2
    assert from_pyscf(dication, count=1).orbitals.charge == 2

    neutral = lih().run()
    solved = mcscf.CASCI(mole("LiH", "sto-3g").set(charge=1, spin=1), 5, (1, 0))
    solved.kernel(neutral.mo_coeff)
    for cas in (solved, mcscf.CASCI(neutral, 5, (1, 0), ncore=1)):
        system = from_pyscf(cas, count=1)
        assert system.orbitals.charge == 1
        assert system.energies[0] == pytest.approx(solved.e_tot, abs=1e-9)


def test_the_solvers_spin_overrides_the_active_electrons():
    cas = mcscf.CASSCF(lih().run(), 2, 2).set(chkfile=None)
    cas.fcisolver.spin = 2
    system = from_pyscf(cas.run())
    assert system.energies[0] == pytest.approx(-7.762398, abs=1e-6)
    assert system.spins.tolist() == [2]


def test_an_excited_root_keeps_the_states_of_every_spin():
    cas = mcscf.CASCI(lih().run(), 2, 2).state_specific_(1).run()
    with pytest.warns(UserWarning, match="not the lowest.*initial=1"):
        system = from_pyscf(cas)
    assert system.spins.tolist() == [0, 2, 0, 0]
    assert system.energies[1] == pytest.approx(cas.e_tot, abs=1e-8)


def test_averages_and_several_roots_pass():
    mean_field = lih().run()
    roots = mcscf.CASCI(mean_field, 2, 2)
    roots.fcisolver.nroots = 3
    np.testing.assert_allclose(from_pyscf(roots.run()).energies[:3], roots.e_tot, atol=1e-8)
    singlet, triplet = (fci.direct_spin1.FCI(mean_field.mol).set(spin=s) for s in (0, 2))
    mixed = mcscf.CASSCF(mean_field, 2, 2).set(chkfile=None)
    mixed = mcscf.state_average_mix(mixed, [triplet, singlet], [0.5, 0.5]).run()
    np.testing.assert_allclose(from_pyscf(mixed).energies[:2], sorted(mixed.e_states), atol=1e-7)


def test_a_triplet_in_an_average_of_singlets_warns():
    cas = mcscf.CASSCF(lih().run(), 2, 2).set(chkfile=None).fix_spin_(shift=0.01, ss=0)
    with pytest.warns(AccuracyWarning, match="another spin than fix_spin_"):
        from_pyscf(cas.state_average_([1 / 3] * 3).run())


def test_too_few_orbitals_for_the_active_space():
    mol = gto.M(atom="N 0 0 0; N 0 0 1.1", verbose=0)
    with pytest.raises(ValueError, match="10 orbitals, got 3 core and 8 active"):
        from_pyscf(mcscf.CASCI(scf.RHF(mol).run(chkfile=None), 8, 8))


@pytest.mark.parametrize("run", [False, True])
def test_a_singlet_above_a_triplet(run):
    mol = gto.M(atom="C 0 0 0; H 0 0.99 0.6; H 0 -0.99 0.6", basis="6-31g", verbose=0)
    cas = mcscf.CASCI(scf.RHF(mol).run(chkfile=None), 4, 4).fix_spin_(ss=0)
    system = from_pyscf(cas.run() if run else cas)
    assert system.spins[0] == 0
    assert system.energies[0] == pytest.approx(cas.kernel()[0], abs=1e-7)
    assert from_pyscf(cas, spin=2).energies[0] < cas.e_tot
