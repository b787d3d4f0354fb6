"""What is written is read again, and prose in a comment changes no number."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import ao2mo, gto
from pyscf.data.elements import ELEMENTS
from pyscf.tools import fcidump
from scipy import constants

import rdmcore
from rdmcore.readers.array_files import read_array_file
from rdmcore.readers.xyz import read_geometry
from tests.readers.fuzz import numbers_of, read_integrals

SEEDS = st.integers(0, 2**32 - 1)
TIME_UNITS = {"a.u.": 1, "fs": 1e-15 / constants.value("atomic unit of time")}
FIELD_UNITS = {"a.u.": 1, "MV/cm": 1e8 / constants.value("atomic unit of electric field")}
LENGTH_UNITS = {"angstrom": 1, "bohr": 1e10 * constants.value("Bohr radius"), "pm": 0.01}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("laws") / "file.txt"


@given(
    seed=SEEDS,
    axes=st.permutations("xyz").flatmap(lambda a: st.sampled_from([a[:1], a[:2], a])),
    delimiter=st.sampled_from([" ", "\t", ",", ";", " | "]),
    mark=st.sampled_from(["", "# ", "% "]),
    time_unit=st.sampled_from(list(TIME_UNITS)),
    field_unit=st.sampled_from(list(FIELD_UNITS)),
)
def test_a_field_that_numpy_writes_is_read(
    path, seed, axes, delimiter, mark, time_unit, field_unit
):
    random = np.random.default_rng(seed)
    times = np.sort(random.normal(0, 100, random.integers(2, 40)))
    vectors = random.normal(size=(len(times), 3)) * [axis in axes for axis in "xyz"]
    columns = [vectors[:, "xyz".index(axis)] / FIELD_UNITS[field_unit] for axis in axes]
    header = delimiter.join([f"t ({time_unit})", *(f"E{axis} ({field_unit})" for axis in axes)])
    rows = np.column_stack([times / TIME_UNITS[time_unit], *columns])
    np.savetxt(path, rows, delimiter=delimiter, header=header, comments=mark)
    field = rdmcore.read_field(path)
    np.testing.assert_allclose(field.times, times, rtol=1e-8)
    np.testing.assert_allclose(field.values, vectors, rtol=1e-8)


@given(seed=SEEDS, delimiter=st.sampled_from([" ", "\t", ",", ";"]))
def test_an_array_that_numpy_writes_is_read(path, seed, delimiter):
    random = np.random.default_rng(seed)
    array = random.normal(size=random.integers(2, 7, 2)) * 10.0 ** random.integers(-200, 200)
    np.savetxt(path, array, delimiter=delimiter)
    np.testing.assert_array_equal(read_array_file(path), array)


@given(
    seed=SEEDS,
    numbers=st.lists(st.integers(1, 18), min_size=2, max_size=5),
    unit=st.sampled_from(list(LENGTH_UNITS)),
    charge=st.integers(-2, 1),
    multiplicity=st.integers(1, 4),
)
def test_a_geometry_is_read_as_it_is_written(path, seed, numbers, unit, charge, multiplicity):
    positions = np.random.default_rng(seed).uniform(-0.5, 0.5, (len(numbers), 3))
    positions[:, 1] += 2 * np.arange(len(numbers))
    lines = [str(len(numbers)), f"charge={charge} multiplicity={multiplicity} length_unit={unit}"]
    for number, position in zip(numbers, positions / LENGTH_UNITS[unit], strict=True):
        lines.append(" ".join([ELEMENTS[number], *map(repr, position.tolist())]))
    path.write_text("\n".join(lines))
    geometry = read_geometry(path)
    assert geometry.numbers == numbers
    assert geometry.charge_and_spin(None, None) == (charge, multiplicity - 1)
    np.testing.assert_allclose(geometry.positions, positions, rtol=1e-8)

    mol = gto.M(atom=list(zip(numbers, positions, strict=True)), spin=None, verbose=0)
    mol.tofile(str(path), format="xyz")
    np.testing.assert_allclose(read_geometry(path).positions, positions, atol=1e-5)


@given(seed=SEEDS, orbitals=st.integers(1, 4))
def test_integrals_that_pyscf_writes_are_read(path, seed, orbitals):
    random = np.random.default_rng(seed)
    one_body = random.normal(size=(orbitals, orbitals))
    one_body += one_body.T
    pairs = orbitals * (orbitals + 1) // 2
    packed = random.normal(size=pairs * (pairs + 1) // 2)
    constant = random.normal()
    fcidump.from_integrals(
        str(path), one_body, packed, orbitals, 2, constant, float_format=" %.17g"
    )
    records = read_integrals(path)
    np.testing.assert_array_equal(records.one_body, one_body)
    np.testing.assert_array_equal(records.two_body, ao2mo.restore(1, packed, orbitals))
    assert records.constant == constant


# Words that a reader might be tempted by, and others that belong to no header or statement.
WORDS = (
    "fs (fs) [ps] as V/nm (V/nm) a.u. bohr nm pm Å eV Debye atomic units unit: in time time: delay "
    "tau field Ex Ez x y z polarized along charge cation HeH+ multiplicity triplet coordinates "
    "lattice column 1 2 1. 2: 0.5 -7.86 330 , ; : ( ) / ' \" # ! % &END of and"
)
TEMPTING = st.sampled_from(WORDS.split())
FREE_TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0\r\n="), max_size=20)
PROSE = st.builds(
    lambda opening, words: " ".join([opening, *words]),
    st.sampled_from(["Bob noted", "we guess", "not sure"]),
    st.lists(TEMPTING | TEMPTING | TEMPTING | FREE_TEXT, max_size=7),
)


def read_molecule(path):
    geometry = read_geometry(path)
    assert geometry.charge_and_spin(None, None) == (0, None)
    return geometry


@settings(max_examples=60)
@given(prose=PROSE)
@pytest.mark.parametrize(
    ("reader", "template"),
    [
        (rdmcore.read_field, "# {0}\n0 0\n5 1 # {0}\n# {0}\n10 0\n# {0}\n"),
        (rdmcore.read_field, "% {0}\nt (fs),Ex\n# {0}\n0,0\n5,1 # {0}\n10,0\n"),
        (rdmcore.read_field, "# {0}\n0;0;0;0\n5;1,5;2;3\n10;0;0;0\n"),
        (read_molecule, "2\n{0}\nLi 0 0 0 # {0}\nH 0 0 1.6\n# {0}\n"),
        (read_array_file, "# {0}\n1.5 2 # {0}\n3 4\n# {0}\n"),
        (read_integrals, "! {0}\n&FCI NORB=1 ! {0}\nNELEC=2 /\n1 1 1 0 0 ! {0}\n2 0 0 0 0\n# {0}"),
    ],
    ids=["field", "field with a header", "vector field", "xyz", "array", "fcidump"],
)
def test_prose_in_a_comment_changes_no_number_and_refuses_nothing(path, reader, template, prose):
    path.write_text(template.format("a note"), encoding="utf-8")
    expected = numbers_of(reader(path))
    path.write_text(template.format(prose), encoding="utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.testing.assert_array_equal(numbers_of(reader(path)), expected)
    assert len(caught) <= 1


def test_each_statement_in_the_manual_is_followed(path):
    manual = (Path(__file__).parents[2] / "docs" / "reading-files.md").read_text(encoding="utf-8")
    rows = manual.partition("| in | pairs |")[2].partition("| an array |")[0]
    of_tables, of_xyz = (re.findall("`(.*?)`", part) for part in rows.split("| an XYZ file |"))
    assert min(len(of_tables), len(of_xyz)) > 10
    for statement in of_tables:
        path.write_text(f"# {statement}\n0 0\n1 1\n")
        field = rdmcore.read_field(path)
        is_default = field.times[1] == 1 and field.values[1, 2] == 1
        assert is_default == (statement == "atomic units"), statement
    for statement in of_xyz:
        bond = {"nm": 0.15, "pm": 150}.get(statement[-2:], 1.5)
        path.write_text(f"2\n{statement}\nH 0 0 0\nH 0 0 {bond}\n")
        geometry = read_geometry(path)
        found = (geometry.positions[1, 2], *geometry.charge_and_spin(None, None))
        assert found != (bond, 0, None), statement
