import numpy as np
import pytest

import rdmcore
from rdmcore.readers.array_files import read_array_file

MATRIX = "1.5 -2.25\n3 0.004\n"


@pytest.fixture
def read(tmp_path):
    def array(text):
        (tmp_path / "array.txt").write_text(text, encoding="utf-8")
        return read_array_file(tmp_path / "array.txt")

    return array


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        "# H2 at 0.74 Å, in a.u.\n" + MATRIX.replace("25", "25 # first row"),
        "% dipole\n" + MATRIX.replace(" ", ","),
        "Dipole of H2 at 0.74 Å\n" + MATRIX + "written on 2024-05-06 by version 1.2\n",
        MATRIX.replace("25", "25 ! 1.5 is the largest"),
        "Var1\tVar2\n" + MATRIX.replace(" ", "\t"),
        MATRIX.replace(" ", ";").replace(".", ","),
    ],
)
def test_a_matrix_as_people_save_it(read, text):
    np.testing.assert_array_equal(read(text), [[1.5, -2.25], [3, 0.004]])


def test_a_column_a_row_and_one_number(read):
    np.testing.assert_array_equal(read("1\n-0.5\n2e-3\n"), [1, -0.5, 2e-3])
    np.testing.assert_array_equal(read("1 -0.5 2\n"), [[1, -0.5, 2]])
    np.testing.assert_array_equal(read("7\n"), [7])


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("# Ez Ex Ey\n1 2 3\n", 1),
        (MATRIX + "5\n", 3),
        ("5\n" + MATRIX, 1),
        ("nan nan\n" + MATRIX, 1),
        ("x 1.0\n" + MATRIX, 1),
        (MATRIX + "1 2 3\n", 3),
        ("1 2 3+1j\n4 5 6-1j\n", 1),
        ("0,5\n1,25\n0,75\n", 1),
    ],
)
def test_nothing_is_dropped_or_guessed(read, text, line):
    with pytest.raises(rdmcore.FileFormatError, match=f"line {line}:"):
        read(text)


@pytest.mark.parametrize("comment", ["dipole in Debye", "E (V/nm)", "gap in eV, dipole in e Å"])
def test_another_unit_changes_nothing_and_warns_once(read, comment):
    text = f"# {comment}\n{MATRIX}# {comment}\n"
    with pytest.warns(rdmcore.AccuracyWarning, match='line 1: .*add "# atomic units"') as caught:
        np.testing.assert_array_equal(read(text), [[1.5, -2.25], [3, 0.004]])
    assert len(caught) == 1
    np.testing.assert_array_equal(read("# atomic units\n" + text), [[1.5, -2.25], [3, 0.004]])


def test_prose_about_the_axes_changes_nothing(read):
    with pytest.warns(rdmcore.AccuracyWarning, match="order x, y, z"):
        np.testing.assert_array_equal(read("# turned about z, then y and x\n1 2 3\n"), [[1, 2, 3]])
