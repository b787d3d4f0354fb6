import io
from pathlib import Path

import numpy as np
import pytest
from scipy import constants

import rdmcore

PLAIN = "0.0,0.0\n0.5,0.25\n1.0,-0.125\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
VALUES = np.array([0, 0.25, -0.125])
SECOND = 1 / constants.value("atomic unit of time")
VOLT_PER_METRE = 1 / constants.value("atomic unit of electric field")
FS, V_NM = 1e-15 * SECOND, 1e9 * VOLT_PER_METRE
SPACED = PLAIN.replace(",", " ")
THREE = "0 0 0 0\n0.5 1 2 3\n1 0 0 0\n"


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
        '\n# Curve 0 of 1, 3 points\n# Curve title: "f(x)"\n# x y type\n'
        + SPACED.replace("\n", "  i\n"),
        "# Created by Octave 8.4.0, Fri Dec 25 14:00:00 2026 UTC\n# name: a\n# type: matrix\n"
        "# rows: 3\n# columns: 2\n" + SPACED,
        "Var1,Var2\n" + PLAIN,
        "# same as before\n# Bob's pulse\n# 1s-2p resonance\n# made in 10 s\n" + SPACED,
        "# Hartree atomic units\n# field computed in 100 steps\n" + SPACED,
        "# Ex=Ey=0\n# Ex and Ey are zero\n# t, Ez (Ex = Ey = 0)\n# Ez = 0 at first\n" + SPACED,
        "# first column is time, second is the field\n" + SPACED,
        "# an attosecond field\n# t (a.u.) E (a.u.)\n# femtosecond field\n" + SPACED,
        "# polarized along z\n" + PLAIN.replace(",", " 0 0 "),
        "A(X)\tB(Y)\n" + PLAIN.replace(",", "\t"),
        "# field data\n# same as before, on an Au film\n# 800 nm, 1e14 W/cm2, 5 cycles\n" + SPACED,
        "# Electric field as a function of time\n# dt = 0.5 a.u.\n# it's the second run\n" + PLAIN,
        "# Time series\n# wavelength (nm): 800\n# Ex = 0\n" + SPACED + "end of data\n",
        "step,time,E\n0,0.0,0.0\n1,0.5,0.25\n2,1.0,-0.125\n",
        "t,Ez,Ez_error\n" + PLAIN.replace("\n", ",0.01\n"),
        "t,Ez,note\n" + PLAIN,
        SPACED.replace("0.25", "0.25  # the peak"),
        "t, Re(Ez)\n" + PLAIN,
        "# t Re[Ez] Im[Ez]\n" + SPACED.replace("\n", " 7\n"),
        "# time step\n# time series\n# Time to go\n" + SPACED,
        "Field, measured by Bob\n" + PLAIN + "3 rows were written\n== 3 ==\n2024-05-06 10:30\n",
        "Run 7,2024,Bob\n" + PLAIN,
        PLAIN.replace("0.25", "0.25,# shots 3, 4"),
        SPACED.replace("0.25", "0.25 ! 3 shots").replace("0.125", "0.125 % 4 shots"),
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
    with pytest.warns(rdmcore.AccuracyWarning, match="as the argument says, and not fs"):
        assert read("t (fs),E\n" + PLAIN, time_unit="au").times[-1] == 1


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
        ("about 0.0,0.0,start\n5,1\n10,0\n", "line 1: 'about 0.0' is not.*about 0.0,0.0,start"),
        ("about 0.0,0.0,start\n5,1,on\n10,0,off\n", "line 1: 'about 0.0' is not a number"),
        ("about 0.0 0.0 start\n5 1\n10 0\n", "line 1: .*about 0.0 0.0 start"),
        (PLAIN + "about 1.5,0.0,end\n", "line 4: 'about 1.5' is not a number"),
        (PLAIN.replace("0.25", '"0.2"5'), "line 2: 2 columns are expected"),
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


@pytest.mark.parametrize("path", sorted((Path(__file__).parent / "tables").iterdir()), ids=str)
def test_the_sample_tables(path):
    time, vector = {
        "kv.txt": (0.5 * FS, (0, 0, 1.5e5 * VOLT_PER_METRE)),
        "kv2.txt": (500 * FS, (0, 0, 1.5e5 * VOLT_PER_METRE)),
        "hash_order.txt": (0.5, (0, 0, 1.5)),
        "trailing_separator.dat": (0.5, (0.1, 0, 0.015)),
    }.get(path.name, (20.67069, (0, 0, 0.00291704)))
    field = rdmcore.read_field(path)
    np.testing.assert_allclose([field.times[1], *field.values[1]], [time, *vector], rtol=2e-6)


HEADERS = [
    *(f"{mark}time (fs){gap}Ez (V/nm)" for mark in ("", "# ", "%", "// ", "! ", "; ")
      for gap in (" ", "   ", "\t", ",", "; ", " | ")),
    '"time (fs)" "electric field (V/nm)"',
    "# time fs electric field V/nm",
    "# t / fs  E / V nm⁻¹",
    "t [fs] E [V nm^-1]",
    "time_fs_,Ez_V_nm_",
    "time..fs.,Ez..V.nm.",
    "TimeFs,FieldVperNm",
    r"$t$ (fs),$E_z$ (V nm$^{-1}$)",
    "pump-probe delay (fs)\tTHz signal (V/nm)",
    "Time\tField\nfs\tV/nm\n\tshot 3",
    "Long Name\tTime\tEz\nUnits\tfs\tV/nm\nComments\t\tfirst try",
    "# t Ez\n# (fs) (V/nm)",
    "# t Ez\n# fs V/nm",
    "# columns: time (fs), Ez (V/nm)",
    "# column 1: time (fs)\n# column 2: Ez (V/nm)",
    "# 1:time(fs) 2:Ez(V/nm)",
    "# The first column is time in fs and the second column is the field in V/nm",
    "# time in femtoseconds\n# field in volts per nanometre",
    "# time unit: fs\n# field unit = V/nm\nt,E",
    "# units: fs, V/nm",
    "# pulse, time in fs\n# pulse, field in V/nm",
    "# run 7, time in fs, field in V/nm",
    "# run 7: time in fs\n# second try (Ez in V/nm)",
    "# shot 12 of 800 nm, time_unit=fs field_unit='V/nm' gain=3",
    "# delay (fs) signal (V/nm)",
    "# delay stage (fs), EOS (V/nm)",
    "Aika (fs)   Kenttä (V/nm)",
    "# time (fs), channel 1 (V/nm)",
    "# t/fs  E/(V/nm)",
    "# t E (fs, V/nm)",
    "# x: time (fs)\n# y: field (V/nm)\n# from /data/runs/as/ps/a.txt",
    "# Field in V/nm as a function of time in fs",
    '@ xaxis label "time (fs)"\n@ yaxis label "E (V/nm)"',
    "# a 0.03 ps pulse of 15 MV/cm\ntime (fs),Ez (V/nm)",
    "time (fs),Ez (V/nm)\n\nshot 12\n2024-05-06 10:30\n=====\ngain,3",
]  # fmt: skip


@pytest.mark.parametrize("header", HEADERS)
def test_a_header_is_understood_whatever_separates_the_numbers(read, header):
    for rows in (PLAIN, SPACED, GERMAN, PLAIN.replace(",", "\t")):
        field = read(f"{header}\n{rows}")
        np.testing.assert_allclose(field.times, FS * np.array([0, 0.5, 1]), rtol=1e-8)
        np.testing.assert_allclose(field.values, V_NM * np.outer(VALUES, (0, 0, 1)), rtol=1e-8)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("time (fs)   the field", SPACED),
        ("# time (fs) field at sample", SPACED),
        ("# delay [fs] laser field", SPACED),
        ("time (fs) my nice pulse", SPACED),
        ("time (fs)   800nm", SPACED),
        ("time (fs),E at z=0", PLAIN),
        ("time (fs),30", PLAIN),
        ("t (fs),800 nm", PLAIN),
        ("# t (fs),pump 800 nm", PLAIN),
        ("delay_fs;30 fs pulse", GERMAN),
    ],
)
def test_the_name_of_the_field_may_be_a_phrase_or_a_label(read, header, rows):
    field = read(f"{header}\n{rows}")
    np.testing.assert_allclose(field.times, FS * np.array([0, 0.5, 1]), rtol=1e-8)
    np.testing.assert_array_equal(field.values, np.outer(VALUES, (0, 0, 1)))


@pytest.mark.parametrize(
    ("time", "seconds", "unit", "volts_per_metre"),
    [
        ("as", 1e-18, "kV/cm", 1e5),
        ("ps", 1e-12, "MV/cm", 1e8),
        ("fs", 1e-15, "GV/m", 1e9),
        ("ns", 1e-9, "V/Å", 1e10),
        ("as", 1e-18, "V/\u212b", 1e10),
        ("FS", 1e-15, "v/angstrom", 1e10),
        ("fs", 1e-15, "V/A", 1e10),
        ("fs", 1e-15, "mv/cm", 1e8),
    ],
)
def test_each_unit_in_a_header_a_footer_or_an_argument(read, time, seconds, unit, volts_per_metre):
    saved = io.StringIO()
    np.savetxt(saved, [[0, 0], [1, 2]], footer=f"t ({time}) E ({unit})")
    for field in (
        read(saved.getvalue()),
        read(f"t {time} E {unit}\n0 0\n1 2"),
        read(f"# time in {time}\n# field in {unit}\n0 0\n1 2"),
        read("0 0\n1 2", time_unit=time, field_unit=unit),
    ):
        assert field.times[1] == pytest.approx(seconds * SECOND, rel=1e-8)
        assert field.values[1, 2] == pytest.approx(2 * volts_per_metre * VOLT_PER_METRE, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "vector"),
    [
        ("# t Ez Ex Ey in V/nm\n" + THREE, V_NM * np.array([2, 3, 1])),
        ("# t  field y  field z  field x\n" + THREE, (3, 1, 2)),
        ("t,Ex (V/nm),Ey (a.u.),Ez (GV/m)\n" + THREE, (V_NM, 2, 3 * V_NM)),
        ("# t (a.u.)  E (V/nm)\n" + THREE, V_NM * np.array([1, 2, 3])),
        *(
            (f"# {comment}\n{PLAIN}", (0.25, 0, 0))
            for comment in ("polarized along x", "pol = x", "along x", "polarization = (1, 0, 0)")
        ),
        ("# the molecule lies along x\n" + PLAIN, (0, 0, 0.25)),
        ("# shot 12 polarization=y\n" + PLAIN, (0, 0.25, 0)),
        ("# field in V/nm, otherwise a.u.\n# Ey\n" + PLAIN, (0, 0.25 * V_NM, 0)),
        (
            "####\n# HEADER\n# Iter  t  E(1)  E(2)  E(3)\n#[Iter n.] [hbar/H] [H/b] [H/b] [H/b]\n"
            "0 0.0 0 0 0\n1 0.5 1 2 3\n2 1.0 0 0 0\n",
            (1, 2, 3),
        ),
        ("# Iter t E(1) E(2) E(3)\n0 0.0 0 0 0\n1 0.5 1 2 3\n", (1, 2, 3)),
        ("t (a.u.),800 nm Ey (V/nm)\n" + PLAIN, (0, 0.25 * V_NM, 0)),
        ("t,pump Ey\n" + PLAIN, (0, 0.25, 0)),
        ("t (s),Ex\n0,0\n1.2094421633e-17,7\n", (7, 0, 0)),
    ],
)
def test_axes_are_honoured(read, text, vector):
    field = read(text)
    np.testing.assert_allclose([field.times[1], *field.values[1]], [0.5, *vector], rtol=1e-8)


@pytest.mark.parametrize(
    ("template", "line"),
    [
        *(
            ("{}\n" + PLAIN, line)
            for line in (
                "# t (fs), E (1e9 V/m)",
                "# t (fs), Ez*1000",
                "# t (fs), intensity (W/cm2)",
                "t,Ex,Ey,Ez",
                "time (V/nm),Ez (fs)",
                "t,intensity",
                "t (fs),intensity 800 nm",
                "t,Im(Ez)",
                "step,Ez",
                "Ex,Ez",
                "x,y",
            )
        ),
        ("{}\n" + THREE, "# t E envelope phase"),
        ("# t E\n{}\n" + PLAIN, "# [hbar/eV] [eV/A]"),
        ("t,Ez\n{}\n" + PLAIN, "# t Ex"),
        ("# time in fs\n{}\n" + PLAIN, "# time in ps"),
        (PLAIN + "{}\n2,0\n", "NaN,NaN"),
        (PLAIN + "{}", "1.5e"),
        ("{}\n0.5\t1\n1\t0\n", "about 0.0\t0.0"),
    ],
)
def test_a_header_or_a_row_that_cannot_be_followed_is_quoted(read, template, line):
    with pytest.raises(rdmcore.FileFormatError) as caught:
        read(template.format(line))
    assert line in str(caught.value)


@pytest.mark.parametrize(
    "comment",
    [
        "delay in fs: 10",
        "tau [fs] 30",
        "tau (fs) field decay",
        "delay (fs) between field maxima",
        "delay (fs) 800 nm",
        "time (fs) of the field",
        "time (fs) x axis",
        "time (fs) x 2",
        "800 nm, 30 fs pulse",
        "a 30 fs pulse of 2 V/nm",
        "peak of 2 V/nm",
        "attosecond pulse",
        "short fs pulse",
        "femtosecond field",
        "femtosecond delay, THz field",
        "delay in fs, field off",
        "delay in fs unknown",
        "time in fs unknown",
        "time in fs, not really",
        "attosecond probe",
        "x (nm)  potential (eV)",
        "1. delay in fs: 10",
        "tau (fs), FWHM (fs)",
        "tau [fs]  E0 [V/nm]",
        "time (fs) = 30",
        "dt = 1e-17 s",
        "duration (fs) 30",
        "fwhm(fs) E0(V/nm)",
        "FWHM (fs): 30",
        "pulse width 30, units: fs",
        "the time in fs was wrong",
        "t in Femtosekunden",
        "time in 0.1 atomic units",
        "field in arbitrary units",
        "field in units of 1e-3 a.u.",
        "field in statV/cm",
        "SI units",
        "all in SI",
        "run 7 (cgs)",
        'comment="old run had time_unit=fs"',
        'comment="run 7, time in fs"',
        "run 7, delay in fs",
        "pulse: time step in fs",
        "pulse duration; time in fs",
        "comment='t (fs); Ez (V/nm)'",
        'comment="old; t (fs)" run=3',
        "originally: time in fs",
        "frequency (THz)  E (V/nm)",
    ],
)
@pytest.mark.parametrize(
    "template",
    [
        "# {}\n0 0\n5 1\n10 0\n",
        "% {}\n0,0\n5,1\n10,0\n",
        "{}\nt,E\n0,0\n5,1\n10,0\n",
        "0 0\n# {}\n5 1\n10 0\n",
        "0 0\n5 1  # {}\n10 0\n",
        "0,0\n5,1\n10,0\n# {}\n",
    ],
    ids=["above", "with commas", "title", "between", "trailing", "footer"],
)
def test_prose_with_a_unit_changes_nothing_and_warns_once(read, template, comment):
    text = template.format(comment)
    with pytest.warns(rdmcore.AccuracyWarning, match="give (time|field)_unit") as caught:
        field = read(text)
    assert len(caught) == 1
    assert comment in str(caught[0].message)
    for result in (field, read(text, time_unit="au", field_unit="au")):
        np.testing.assert_array_equal(result.times, [0, 5, 10])
        np.testing.assert_array_equal(result.values, [[0, 0, 0], [0, 0, 1], [0, 0, 0]])
    assert read(text, time_unit="fs", field_unit="V/nm").times[-1] == pytest.approx(10 * FS)


@pytest.mark.parametrize(
    ("template", "line", "time", "vector"),
    [
        *(
            ("{}\n" + PLAIN, line, 0.5, (0, 0, 0.25))
            for line in (
                "# polarization: 0.6 0.8 0",
                "# the pump was polarized along x",
                "# Ey = Ez = 0",
                "# t/T E/E0",
                "# t Ex Ey Ez",
                "# t A",
                "t, vector potential",
                "# t vector potential",
                "t,A(t)",
            )
        ),
        ("{}\n" + THREE, "# the order is Ez, then Ex, then Ey", 0.5, (1, 2, 3)),
        ("{}\n" + THREE, "# t Ez", 0.5, (1, 2, 3)),
        ("{}\n" + THREE, "# t Ax Ay Az", 0.5, (1, 2, 3)),
        ("{}\n" + THREE, "# t one two three", 0.5, (1, 2, 3)),
        ("{}\n" + THREE, "# Ez, its envelope and its phase", 0.5, (1, 2, 3)),
        *(
            ("t (fs),Ez (V/nm)\n{}\n" + PLAIN, line, 0.5 * FS, (0, 0, 0.25 * V_NM))
            for line in ("# time in ps", "# atomic units", "# y-polarised")
        ),
        (PLAIN + "{}\n2,0\n", "# time in ps", 0.5, (0, 0, 0.25)),
        ("t (fs),E\n" + PLAIN + "{}\n2,0\n", "# time in ps", 0.5 * FS, (0, 0, 0.25)),
        ("{}\n" + PLAIN, "t (fs),0.5 V/nm", 0.5 * FS, (0, 0, 0.25)),
        (PLAIN + "{}\n", "2,0,V/nm", 0.5, (0, 0, 0.25)),
        (PLAIN + "{}\n", "2,0 # in kV/cm", 0.5, (0, 0, 0.25)),
    ],
)
def test_a_line_that_is_not_followed_is_quoted_in_one_warning(read, template, line, time, vector):
    with pytest.warns(rdmcore.AccuracyWarning) as caught:
        field = read(template.format(line))
    assert len(caught) == 1
    assert line in str(caught[0].message)
    np.testing.assert_allclose([field.times[1], *field.values[1]], [time, *vector], rtol=1e-8)


@pytest.mark.parametrize(
    "comment",
    ["# field x 1000\n# t Ez", "# the field is scaled by 100", "# the last column is new"],
)
def test_other_prose_changes_nothing(read, comment):
    np.testing.assert_array_equal(read(f"{comment}\n{PLAIN}").values[:, 2], VALUES)


def test_an_argument_prevails(read):
    with pytest.warns(rdmcore.AccuracyWarning, match="# time in fs") as caught:
        field = read("# time in fs\n# field in V/m\n" + PLAIN, time_unit="ps", field_unit="au")
    assert len(caught) == 1
    assert field.times[-1] == pytest.approx(1000 * FS)
    np.testing.assert_array_equal(field.values[:, 2], VALUES)
    with pytest.raises(ValueError, match="field_unit must be one of"):
        read(PLAIN, field_unit="mV/cm")


def test_the_advice_works(read):
    assert read("# the pump was polarized along x\nt Ex\n" + SPACED).values[1, 0] == 0.25
    assert read("# the order is Ez, Ex, Ey\nt Ez Ex Ey\n" + THREE).values[1, 2] == 1
    field = read("t,E (1e9 V/m)\n" + PLAIN, field_unit="GV/m")
    assert field.values[1, 2] == pytest.approx(0.25 * V_NM)
    with pytest.warns(rdmcore.AccuracyWarning, match="and not ps"):
        field = read("# time in fs\n# time in ps\n" + PLAIN, time_unit="fs")
    assert field.times[-1] == pytest.approx(FS)
