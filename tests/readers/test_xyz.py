import numpy as np
import pytest

import rdmcore
from rdmcore.readers.xyz import read_geometry
from tests.molecules import molecule

ATOMS = "H 0 0 -0.386\nHe 0 0 0.386\n"
CLEAN = f"2\nhelium hydride\n{ATOMS}"


@pytest.fixture
def write(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "heh.xyz").write_bytes(text.encode(encoding))
        return tmp_path / "heh.xyz"

    return written


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "\ufeff" + CLEAN,
        CLEAN.replace(" ", "\t"),
        CLEAN.replace("helium hydride", ""),
        CLEAN.replace("helium hydride", "-2.93"),
        CLEAN.replace("helium hydride", "H 1 2 3"),
        CLEAN.replace("386\n", "386 0.1 0.2 label\n"),
        CLEAN + "\n \n\n",
        CLEAN.replace("He ", "HE "),
        CLEAN.replace("He ", "he "),
        CLEAN.replace("He ", "2 ").replace("H ", "1 "),
        CLEAN.replace("He ", "He2 "),
        CLEAN.replace("0.386", "3.86D-01").replace("-3", "−3"),
        CLEAN.rstrip(),
        ATOMS,
        "\n" + ATOMS,
        "HeH+ at 0.772\n" + ATOMS,
        "2\n" + ATOMS,
        "# made by hand\n" + CLEAN,
        CLEAN + "written by a script\n2 atoms\n",
        CLEAN.replace("386\n", "386# 1 2 3\n# He 0 0 9\n"),
        ATOMS + "! the end\n",
    ],
)
def test_a_file_as_people_save_it(write, text):
    geometry = read_geometry(write(text))
    assert geometry.numbers == [1, 2]
    np.testing.assert_array_equal(geometry.positions, [[0, 0, -0.386], [0, 0, 0.386]])


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_other_encodings(write, encoding):
    assert read_geometry(write(CLEAN.replace("helium", "Å"), encoding)).numbers == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN * 2, "line 5: a second frame"),
        (f"{ATOMS}\n{ATOMS}", "line 4: a second frame"),
        ("3" + CLEAN[1:], "line 1: the count says 3 atoms, and 2 follow"),
        ("1" + CLEAN[1:], "line 1: the count says 1 atoms, and 2 follow"),
        (CLEAN[:-9], "line 4: an atom needs"),
        (CLEAN.replace("He ", "Xx "), "line 4: 'Xx' is not an element"),
        (ATOMS.replace("-0.386", "-0,386"), "line 1: .*decimals with a point"),
        (ATOMS.replace("-0.386", "nan"), "line 1: a coordinate must be a number"),
        (ATOMS.replace("0 -0.386", "0"), "line 1: an atom needs"),
        (CLEAN.replace("-0.386", "0.386"), "at one place"),
        ("H 1.0 0 0 0\nHe 2.0 0 0 1\n", "nuclear charge"),
        ("H 1.008 0 0 0\nHe 4.003 0 0 1\n", "is the (mass|nuclear charge)"),
        ("1 1\n" + ATOMS, "line 1"),
        ("", "empty"),
        ("\0\1\2", "not a text file"),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_cause(write, text, message):
    with pytest.raises(rdmcore.FileFormatError, match=rf"heh\.xyz.*{message}"):
        rdmcore.load_system(write(text), basis="sto-3g", charge=1)


def test_angstrom_and_bohr_give_the_molecule(write):
    expected = molecule("HeH+", "6-31g").energies
    system = rdmcore.load_system(write(CLEAN), basis="6-31g", charge=1)
    np.testing.assert_allclose(system.energies, expected, atol=1e-10)
    in_bohr = write(CLEAN.replace("0.386", str(0.386 / 0.529177210903)))
    system = rdmcore.load_system(in_bohr, basis="6-31g", charge=1, unit="Bohr")
    np.testing.assert_allclose(system.energies, expected, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("0.386", "0.0386"),
        CLEAN.replace("0.386", "38.6"),
        CLEAN.replace("hydride", "in Bohr"),
    ],
)
def test_a_doubtful_unit_warns(write, text):
    with pytest.warns(rdmcore.AccuracyWarning, match="unit"):
        rdmcore.read_xyz(write(text), "sto-3g")


def test_nothing_is_evaluated(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expression = "open('evaluated','w').write('x')"
    basis = f"H S\n {expression} 1.0\n"
    (tmp_path / "mine").write_text(basis)
    for text, name in [
        (CLEAN.replace("-0.386", expression), "sto-3g"),
        (CLEAN, basis),
        (CLEAN, "mine"),
        (CLEAN, "uncmine"),
        (CLEAN, {"H": basis, "He": "sto-3g"}),
    ]:
        with pytest.raises(ValueError, match=r"coordinate|basis"):
            rdmcore.load_system(write(text), basis=name, charge=1)
    assert not (tmp_path / "evaluated").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "basis must be given"),
        ({"basis": "sto-99g"}, "known to PySCF"),
        ({"basis": "sto-3g", "spin": 0}, "3 electrons and 2S = 0"),
        ({"basis": "sto-3g", "dipole": np.eye(2)}, "dipole does not apply"),
        ({"basis": "sto-3g", "charge": 1, "active_space": (3, 2)}, "active_space"),
    ],
)
def test_bad_options(write, options, message):
    with pytest.raises(ValueError, match=message):
        rdmcore.load_system(write(CLEAN), **options)


def test_an_active_space_and_a_core_potential(write):
    path = write("H 0 0 0\nNa 0 0 1.9\n")
    assert rdmcore.read_xyz(path, {"Na": "lanl2dz", "H": "sto-3g"}).nelectron == 2
    casci, casscf = (
        rdmcore.load_system(path, "sto-3g", active_space=(2, 2), casscf=states) for states in (0, 1)
    )
    assert casci.n_orbitals == 2
    assert casscf.energies[0] < casci.energies[0] - 1e-3


BOHR = 0.529177210903


def with_comment(comment, atoms="H 0 0 0\nHe 0 0 1.5\n"):
    return f"2\n{comment}\n{atoms}"


@pytest.mark.parametrize(
    ("text", "scale"),
    [
        *((f"2 {unit}" + with_comment("")[1:], BOHR) for unit in ("au", "bohr", "AU", "(a.u.)")),
        ("2 Å" + with_comment("")[1:], 1),
        *(
            (with_comment(comment), BOHR)
            for comment in (
                "bohr",
                "coordinates in Bohr",
                "atomic units",
                "HeH units=au",
                "charge=0, coordinates in bohr",
                'units="bohr" energy=-2.9',
                "length_unit=bohr",
                "geometry (a.u.)",
                "converted from angstrom to bohr",
                "atom x/bohr y/bohr z/bohr",
            )
        ),
        *(
            (with_comment(comment), 1)
            for comment in (
                "on Au(111), PM6",
                "properties = fine, lattice = fcc, rotated to z y x",
                "R = 1.5 Å",
                "HeH + field, HeH -- a test",
                "no charge",
                "charge: neutral",
                "R = 2.83 bohr, length_unit=angstrom",
                "atom Z x y z",
                'Lattice="9 0 0 0 9 0 0 0 9" Properties=species:S:1:pos:R:3 pbc="F F F"',
            )
        ),
        (with_comment("", "H 0 0 0 bohr\nHe 0 0 1.5 bohr\n"), BOHR),
        (with_comment("in pm", "H 0 0 0\nHe 0 0 150\n"), 1),
        (with_comment("units: nm", "H 0 0 0\nHe 0 0 0.15\n"), 1),
        (with_comment("Properties=species:S:1:masses:R:1:pos:R:3", "H 1 0 0 0\nHe 4 0 0 1.5"), 1),
        (with_comment("Properties=pos:R:3:Z:I:1", "0 0 0 1\n0 0 1.5 2"), 1),
    ],
)
def test_a_unit_or_a_column_that_the_file_states_is_honoured(write, text, scale):
    geometry = read_geometry(write(text))
    assert geometry.numbers == [1, 2]
    np.testing.assert_allclose(geometry.positions, [[0, 0, 0], [0, 0, 1.5 * scale]], rtol=1e-8)
    assert geometry.charge_and_spin(None, None) == (0, None)


@pytest.mark.parametrize(
    ("comment", "expected"),
    [
        ("charge=1", (1, None)),
        ("HeH+ cation, Charge: +1, multiplicity: 3", (1, 2)),
        ("charge 1, mult 3", (1, 2)),
        ("HeH Charge = 1 Multiplicity = 1", (1, 0)),
        ('total_charge="-1.0" spin_multiplicity=1', (-1, 0)),
        ("charge 2+ uhf=1", (2, 1)),
        ("charge=0 mult=2", (0, 1)),
        ("2S+1 = 4", (0, 3)),
        ("0 2", (0, None)),
        ("charge-transfer state, B3LYP/6-31+G, C++ - run 2, singlet-triplet gap", (0, None)),
    ],
)
def test_a_stated_charge_and_spin(write, comment, expected):
    geometry = read_geometry(write(with_comment(comment)))
    assert geometry.charge_and_spin(None, None) == expected == geometry.charge_and_spin(*expected)


def test_the_charges_of_the_atoms_add_up(write):
    text = with_comment(
        "Properties=species:S:1:pos:R:3:initial_charges:R:1", "H 0 0 0 0.7\nHe 0 0 1.5 0.3"
    )
    assert read_geometry(write(text)).charge_and_spin(None, None) == (1, None)


@pytest.mark.parametrize(
    "comment",
    [
        "Properties=species:S:1:velo:R:3",
        "atom z y x",
        "fractional coordinates",
        "charge=1 charge=2",
        "units=bohr length_unit=nm",
    ],
)
def test_a_statement_that_cannot_be_followed_is_quoted(write, comment):
    with pytest.raises(rdmcore.FileFormatError, match="line 2") as caught:
        rdmcore.read_xyz(write(with_comment(comment)), "sto-3g")
    assert comment in str(caught.value)


LIH = "Li 0 0 0\nH 0 0 1.6\n"


def bond_and_charge(path, **options):
    mol = rdmcore.read_xyz(path, "sto-3g", **options)
    return round(mol.atom_coords("Angstrom")[1, 2], 6), mol.charge


@pytest.mark.parametrize(
    "comment",
    [
        "SCF energy -7.86, atomic units",
        "wavelength in nm: 330",
        "bond length in pm: 160",
        "wavelength=330 unit=nm",
        "energy: -7.86, units: a.u.",
        "lithium hydride, atomic units",
        "geometry (a.u.), E = -2.9 a.u.",
        "E = -2.9 a.u.",
        "SCF done -2.9 au",
        "energy (a.u.): -2.9, dipole 0.5 au, gradient in hartree/bohr",
        "polarizability 5.4 au, mu=0.7 au",
        "on Au(111), 800 nm, PM6, 3 pm",
        "in Angstrom, R = 3.02 bohr",
        "R = 1.5 a.u.",
        "bohr or angstrom",
        "heh_au.xyz",
        "/data/bohr/heh",
        "a0 = 0.529",
        "made from fractional coordinates",
        "water with Mulliken charges",
        "HeH+ cation",
        "LiH+",
        "[LiH]2+ at rest",
        "LiH⁺",
        "LiH +",
        "the cation, R = 3.02 bohr",
        "nuclear charge = 3",
        "Mulliken charge: 1",
        "a charge of 1 sits on Li",
        "partial_charge=1",
        "charge=0.5",
        "1 1",
        "SCF energy, units=au",
        "LiH dipole moment units=au",
        "wavelength, unit=nm",
        'comment="old run had units=bohr"',
        'comment="was charge=1"',
        "note='first try, charge: 1'",
        r'comment="the \"old\" one, q=1"',
        'comment="old run, coordinates in bohr"',
        "scan point 3 q=2",
        "normal mode q=2",
        "radius in bohr",
        "LiH radius in bohr",
        "LiH energy, atomic units",
        "NaH in bohr",
        "H in au",
        "Li charge: 1",
        "step 3, atomic units",
        "normal coordinates in bohr",
        "old run had coordinates in bohr",
        "originally: coordinates in bohr",
        "in angstrom, coordinates in bohr",
    ],
)
@pytest.mark.parametrize(
    "template",
    ["2\n{}\n" + LIH, "2\n\nLi 0 0 0\nH 0 0 1.6 # {}\n", "2\n\n" + LIH + "# {}\n"],
    ids=["comment", "trailing", "footer"],
)
def test_prose_with_a_unit_or_a_charge_changes_nothing_and_warns_once(write, template, comment):
    path = write(template.format(comment))
    with pytest.warns(rdmcore.AccuracyWarning, match="give (unit|charge)=") as caught:
        assert bond_and_charge(path) == (1.6, 0)
    assert len(caught) == 1
    assert comment in str(caught[0].message)
    assert bond_and_charge(path, unit="angstrom", charge=0) == (1.6, 0)
    assert bond_and_charge(path, unit="bohr", charge=1) == (round(1.6 * BOHR, 6), 1)


@pytest.mark.parametrize(
    ("comment", "options", "charge"),
    [
        ("charge=0", {"charge": 1}, 1),
        ("charge=1", {"charge": 0}, 0),
        ("charge=1 charge=2", {"charge": 1}, 1),
        ("in bohr", {"unit": "angstrom"}, 0),
        ("charge=2 units=bohr", {"unit": "angstrom", "charge": 1}, 1),
        ('Lattice="20 0 0 0 20 0 0 0 20"', {}, 0),
        ('Lattice="20 0 0 0 20 0 0 0 20" LiH+', {}, 0),
        ('pbc="T T T"', {}, 0),
        ("pbc=[False, False, True]", {}, 0),
    ],
)
def test_a_statement_that_is_overruled_is_quoted_in_one_warning(write, comment, options, charge):
    with pytest.warns(rdmcore.AccuracyWarning) as caught:
        assert bond_and_charge(write(with_comment(comment, LIH)), **options) == (1.6, charge)
    assert len(caught) == 1
    assert comment in str(caught[0].message)


@pytest.mark.parametrize(
    ("comment", "scale", "charge"),
    [
        ("LiH in bohr", BOHR, 0),
        ("LiH (bohr)", BOHR, 0),
        ("LiH, bohr", BOHR, 0),
        ("LiH: atomic units", BOHR, 0),
        ("LiH, coordinates in bohr", BOHR, 0),
        ("LiH optimized geometry in bohr", BOHR, 0),
        ("final geometry, coordinates in bohr", BOHR, 0),
        ("LiH charge: 1", 1, 1),
        ("LiH q=1 mult=2", 1, 1),
        ("[LiH]+ charge 1, in bohr", BOHR, 1),
        ("lithium hydride units=au", BOHR, 0),
        ("lithium hydride (geometry in a.u.)", BOHR, 0),
        ("step 3, E = -7.86 au, coordinates in bohr, charge 1", BOHR, 1),
        ('comment="was charge=2, pbc=T" charge=1 units="bohr"', BOHR, 1),
    ],
)
def test_a_title_may_precede_the_statements(write, comment, scale, charge):
    assert bond_and_charge(write(with_comment(comment, LIH))) == (round(1.6 * scale, 6), charge)


@pytest.mark.parametrize("comment", ["LiH+ in bohr", "Li has charge 1, coordinates in bohr"])
def test_a_charge_in_a_title_still_warns(write, comment):
    with pytest.warns(rdmcore.AccuracyWarning, match="give charge="):
        assert bond_and_charge(write(with_comment(comment, LIH))) == (round(1.6 * BOHR, 6), 0)


def test_the_advice_about_a_comment_works(write):
    cell = with_comment('Lattice="20 0 0 0 20 0 0 0 20" pbc="F F F"', LIH)
    assert bond_and_charge(write(cell)) == (1.6, 0)
    in_pm = with_comment("bond length in pm: 160 length_unit=pm", LIH.replace("1.6", "160"))
    assert bond_and_charge(write(in_pm)) == (1.6, 0)


@pytest.mark.parametrize(
    ("comment", "spin"),
    [
        ("triplet", None),
        ("of high multiplicity", None),
        ("spin=1", None),
        ('comment="was uhf=2"', None),
        ("mult=1", 2),
        ("spin=3", 1),
    ],
)
def test_a_spin_that_is_not_honoured_is_quoted_in_a_warning(write, comment, spin):
    with pytest.warns(rdmcore.AccuracyWarning, match=f"line 2.*{comment}"):
        assert read_geometry(write(with_comment(comment))).charge_and_spin(0, spin) == (0, spin)


def test_arguments_settle_what_a_comment_only_hints_at(write):
    geometry = read_geometry(write(with_comment("HeH+, triplet, R = 1.5 bohr")), "bohr")
    assert geometry.charge_and_spin(1, 2) == (1, 2)
    assert geometry.positions[1, 2] == pytest.approx(1.5 * BOHR)
