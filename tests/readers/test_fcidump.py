import itertools
import re

import numpy as np
import pytest
from pyscf import ao2mo, ci, dft, gto, scf
from pyscf.tools import fcidump

import rdmcore
from tests.molecules import mole, pulse

HEADER = "&FCI NORB=4,NELEC=2,MS2=0,\n ORBSYM=1,1,1,1,\n ISYM=1,\n&END\n"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    mean_field = scf.RHF(mole("HeH+", "6-31g")).run()
    path = tmp_path_factory.mktemp("dump") / "FCIDUMP"
    fcidump.from_scf(mean_field, str(path), float_format=" %.16E")
    position = mean_field.mo_coeff.T @ mean_field.mol.intor("int1e_r") @ mean_field.mo_coeff
    return path.read_text().partition("&END\n")[2], position, rdmcore.System.from_pyscf(mean_field)


@pytest.fixture
def load(source, tmp_path):
    def loaded(text, **options):
        (tmp_path / "heh.dump").write_text(text, newline="")
        return rdmcore.load_system(tmp_path / "heh.dump", **options or {"position": source[1]})

    return loaded


@pytest.mark.parametrize(
    "header",
    [
        HEADER,
        "&FCI NORB=4,NELEC=2,MS2=0,ORBSYM=1,1,1,1,ISYM=1 /\n",
        HEADER.lower(),
        "Bob's HeH+\n&FCI NORB=4, # not NORB=3, 1/2\n NELEC=2 / end of the header\n",
        " &FCI\nNORB = 4\nNELEC = 2\nUHF=.FALSE.\nPNTGRP='C2/V', Odd_Key=3*7, IUHF=0\n/\n\n\n",
        "\ufeff$FCI NELEC=2 NORB=4 ! one/two\n$END\n",
    ],
)
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: text.replace("E", "D").replace("\n", "\r\n\r\n"),
        lambda text: text.replace("\n", " ! 1 2\n", 3) + "written by version 2.6\n# 1 1 1 1 1\n",
        lambda text: text + "-1.5 1 0 0 0\n0.25 2 0 0 0\n",
        lambda text: "-1.5 1 0 0 0\n" + "\n".join(reversed(text.splitlines())),
    ],
)
def test_a_file_as_programs_write_it(source, load, header, change):
    records, _, expected = source
    system = load(header + change(records))
    np.testing.assert_allclose(system.energies, expected.energies, atol=1e-12)
    ours, theirs = (rdmcore.tdci(s, pulse("HeH+"), dt=0.1, steps=30) for s in (system, expected))
    assert rdmcore.mae(ours, theirs).max() < 1e-11


def test_dipole_integrals_from_a_file_beside_it(source, load, tmp_path):
    records, position, expected = source
    np.save(tmp_path / "z.npy", -position[2])
    np.savetxt(tmp_path / "r.txt", position.reshape(12, 4), header="x, y, z")
    for options in ({"dipole": tmp_path / "z.npy"}, {"position": tmp_path / "r.txt"}):
        system = load(HEADER + records, **options)
        np.testing.assert_allclose(
            np.diag(system.dipole[2]), np.diag(expected.dipole[2]), atol=1e-11
        )
    with pytest.raises(ValueError, match="no dipole integrals"):
        load(HEADER + records, count=3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("ISYM=1", "UHF=.TRUE."), "unrestricted"),
        (lambda text: text.replace("ISYM=1", "IUHF=1"), "unrestricted"),
        (lambda text: text + text.partition("&END\n")[2], "unrestricted"),
        (lambda text: text.replace("ISYM=1", "TREL=.TRUE."), "relativistic"),
        (lambda text: text[:30], "not closed"),
        (lambda text: text.replace("NELEC=2,", ""), "lacks NELEC"),
        (lambda text: text.replace("MS2=0", "MS2=1"), "do not fit"),
        (lambda text: text.replace("NORB=4", "NORB=3"), r"line \d+: the index 4 exceeds"),
        (lambda text: text.replace("NORB=4", "NORB=999999"), "NORB must be in"),
        (lambda text: "\n".join(text.splitlines()[:20]), "one-electron integrals are missing"),
        (lambda text: "\n".join(text.splitlines()[:-1]), "core energy is missing"),
        (lambda text: text[:-5], r"line \d+: a record must be.*cut off"),
        (lambda text: re.sub("&END\n", "&END\n9.0 1 2 1 1\n", text), "real and restricted"),
        (lambda text: text + "NaN 1 1 1 1\n", r"line \d+: a record must be"),
        (lambda text: text.replace("&END\n", "&END\nlost record\n"), "line 5: a record"),
        (lambda text: text.replace("ISYM=1", "ST=1"), "transcorrelated"),
        (lambda text: re.sub("&END\n", "&END\n(1.0,0.5) 1 1 1 1\n", text), "line 5: a record"),
        (lambda text: re.sub("&END\n", "&END\n1.0 1 0 1 1\n", text), "line 5: no integral"),
    ],
)
def test_a_bad_file_names_the_cause(source, load, change, message):
    with pytest.raises(rdmcore.FileFormatError, match=rf"heh\.dump.*{message}"):
        load(change(HEADER + source[0]))


def test_another_unit_changes_nothing_and_warns_once(source, load):
    records, _, expected = source
    with pytest.warns(rdmcore.AccuracyWarning, match="line 5: .*hartree.*gap of 26 eV") as caught:
        system = load(f"{HEADER}! a gap of 26 eV\n{records}! or 600 kcal/mol\n")
    assert len(caught) == 1
    np.testing.assert_allclose(system.energies, expected.energies, atol=1e-12)


def grouped_by_irrep(mean_field, path):
    """Write the orbitals in the order of Psi4 and Molpro."""
    irreps = mean_field.get_orbsym() % 10
    order = np.argsort(irreps, kind="stable")
    orbitals, mol = np.asarray(mean_field.mo_coeff)[:, order], mean_field.mol
    one_body = orbitals.T @ mean_field.get_hcore() @ orbitals
    integrals = one_body, ao2mo.full(mol, orbitals), mol.nao, mol.nelec, mol.energy_nuc()
    fcidump.from_integrals(str(path), *integrals, orbsym=irreps[order] + 1)
    return {"path": path, "dipole": np.zeros_like(one_body), "count": 1}


def water(**options):
    atoms = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"
    return gto.M(atom=atoms, symmetry=True, verbose=0, **options)


def test_the_reference_is_found_among_orbitals_grouped_by_irrep(tmp_path):
    mean_field = scf.RHF(water()).run(conv_tol=1e-11)
    dump = grouped_by_irrep(mean_field, tmp_path / "FCIDUMP")
    assert rdmcore.load_system(**dump, ci="CIS").energies[0] == pytest.approx(-74.963631, abs=1e-6)
    doubles = rdmcore.load_system(**dump, ci="cisd").energies[0]
    assert doubles == pytest.approx(ci.CISD(mean_field).run().e_tot, abs=1e-7)


@pytest.mark.parametrize("options", [{"charge": 1, "spin": 1}, {"spin": 2}, {"basis": "6-31g"}])
def test_the_reference_of_open_shells_and_larger_bases(tmp_path, options):
    mean_field = scf.RHF(water(**options)).run(conv_tol=1e-11)
    system = rdmcore.load_system(**grouped_by_irrep(mean_field, tmp_path / "FCIDUMP"), ci="cis")
    expected = rdmcore.System.from_pyscf(mean_field, ci="cis", count=1)
    assert system.energies[0] == pytest.approx(expected.energies[0], abs=1e-9)


def test_a_reference_in_doubt_is_named(tmp_path):
    mean_field = dft.RKS(water()).run()
    with pytest.warns(rdmcore.AccuracyWarning) as caught:
        system = rdmcore.load_system(**grouped_by_irrep(mean_field, tmp_path / "FCIDUMP"), ci="cis")
    assert re.search(r"orbitals \[0, 1, 2, 4, 5\].*the lower", str(caught[0].message))
    with pytest.warns(rdmcore.AccuracyWarning, match="not that of Hartree-Fock"):
        expected = rdmcore.System.from_pyscf(mean_field, ci="cis", count=1)
    assert system.energies[0] == pytest.approx(expected.energies[0], abs=1e-9)


def test_the_hubbard_ring_in_momentum_space(load):
    records = [
        f"{4 / 6!r} {p + 1} {q + 1} {r + 1} {(p - q + r) % 6 + 1}"
        for p, q, r in itertools.product(range(6), repeat=3)
    ]
    records += [f"{-2 * np.cos(np.pi * p / 3):.15f} {p + 1} {p + 1} 0 0" for p in range(6)]
    text = "\n".join(["&FCI NORB=6,NELEC=6,MS2=0,IGENERAL=1 /", *records, "0.0 0 0 0 0"])
    options = {"dipole": np.zeros((6, 6)), "count": 1}
    assert load(text, **options).energies[0] == pytest.approx(-3.668706, abs=1e-6)
    with pytest.raises(rdmcore.FileFormatError, match="must have IGENERAL=1"):
        load(text.replace("IGENERAL=1", ""), **options)
    with pytest.raises(rdmcore.FileFormatError, match="one of its equal orders or in all"):
        load(text.replace(f"{4 / 6!r} 1 2 4 3", ""), **options)
