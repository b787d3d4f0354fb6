import numpy as np
import pytest

import rdmcore

PLAIN = "0.0,0.0\n0.5,0.25\n1.0,-0.125\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
VALUES = np.array([0, 0.25, -0.125])


@pytest.fixture
def read(tmp_path):
    def field(text, **options):
        (tmp_path / "field.csv").write_text(text, newline="", encoding="utf-8")
        return rdmcore.read_field(tmp_path / "field.csv", **options)

    return field


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "t,E\n" + PLAIN,
        "\ufefftime (a.u.),Ez (a.u.)\r\n" + PLAIN.replace("\n", "\r\n") + ",\r\n\r\n",
        "Pulse of run 7\n\nt,E\n" + PLAIN.replace("\n", ",,\n"),
        "# t E\n" + PLAIN.replace(",", "   "),
        "# made by hand, quickly\n" + PLAIN.replace(",", ", "),
        PLAIN.replace(",", "\t"),
        "Run,7\nt,Ez,power,note\n" + PLAIN.replace("\n", ",3,checked\n"),
        "Pulse of run 7\n" + PLAIN.replace(",", " "),
        GERMAN,
        "sep=;\nZeit;Feld\n" + GERMAN,
        GERMAN.replace(";", " "),
        '"t","E"\n"0,0","0,0"\n"0,5","0,25"\n"1,0","-0,125"\n',
        ",t,Ez\n0,0.0,0.0\n1,0.5,0.25\n2,1.0,-0.125\n",
        "Ez,t\n0,0\n0.25,0.5\n-0.125,1\n",
        "0,0,0,0\n0.5,0,0,2.5D-1\n1,0,0,-0.125",
    ],
)
def test_a_table_as_people_save_it(read, text):
    field = read(text)
    np.testing.assert_array_equal(field.times, [0, 0.5, 1])
    np.testing.assert_array_equal(field.values, np.outer(VALUES, (0, 0, 1)))


def test_a_header_names_axes_and_units(read):
    for header in ("time (fs),Ex [V/nm]\n", "t_fs,E_x / V/nm\n", "t,Ex\nfs,V/nm\n"):
        field = read(header + PLAIN)
        assert field.times[-1] == pytest.approx(41.341373)
        np.testing.assert_allclose(field.values, np.outer(VALUES / 514.220674763, (1, 0, 0)))
    assert read(PLAIN, time_unit="fs").times[-1] == pytest.approx(41.341373)
    with pytest.raises(rdmcore.FileFormatError, match="header says fs"):
        read("t (fs),E\n" + PLAIN, time_unit="au")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,E\n" + PLAIN.replace(".", ","), "line 2: 2 columns are expected.*semicolons"),
        (PLAIN.replace(".", ","), "line 1: .*decimal commas"),
        (PLAIN.replace("0.25", "n/a"), "line 2: 'n/a' is not a number"),
        (PLAIN.replace("0.0,0.0", "0.0,nan"), "line 1: 'nan' is not a number"),
        (PLAIN.replace("0.0,0.0", "O.0,0.0"), "line 1: 'O.0' is not a number"),
        (PLAIN.replace("0.5,", "#DIV/0!,"), "line 2: '#DIV/0!' is not a number"),
        ("t,E\nabout " + PLAIN, "line 2: 'about 0.0' is not a number"),
        (PLAIN + "1.5\n", "line 4: 2 columns are expected"),
        (PLAIN + "1.0,3\n", "line 4: times must ascend"),
        (GERMAN + "1.000;0\n", "line 4: both points and commas"),
        (PLAIN.replace("\n", ",1\n"), "line 1: the columns must be"),
        ("t (s),E\n" + PLAIN, "line 1: the unit of 't \\(s\\)' is unknown"),
        ("t,E (mV/cm)\n" + PLAIN, "line 1: the unit"),
        ("0.0,0.0\n", "at least 2 rows"),
        ("", "no line holds"),
    ],
)
def test_an_ambiguous_table_names_the_line_and_the_cause(read, text, message):
    with pytest.raises(rdmcore.FileFormatError, match=rf"field\.csv.*{message}"):
        read(text)
