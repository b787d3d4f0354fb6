"""Another program's run is read the same, however it was saved."""

import numpy as np
import pytest

import rdmcore
from rdmcore import FileFormatError, Recording, units
from rdmcore.base.units import DEBYE_PER_AU, V_M_PER_AU

DT = 0.25
TIMES = DT * np.arange(8)
FIELD = 0.01 * np.sin(TIMES + 0.3)
DIPOLE = 0.5 + TIMES**2 / 7


def saved(tmp_path, header, columns=(TIMES, FIELD, DIPOLE), delimiter=" ", encoding="utf-8"):
    rows = (delimiter.join(map(repr, row)) for row in np.column_stack(columns).tolist())
    path = tmp_path / "run.txt"
    path.write_text("\n".join([header, *rows]), encoding=encoding)
    return path


def assert_holds(recording, axis=2):
    assert recording.dt == pytest.approx(DT, rel=1e-12)
    samples = recording.drive.samples.repeat(recording.drive.lengths, axis=0)[:, 0]
    assert np.allclose(samples, np.outer(FIELD[:-1], np.eye(3)[axis]), rtol=1e-12, atol=0)
    assert np.allclose(recording.dipole[:, axis], DIPOLE, rtol=1e-12, atol=0)
    assert np.isnan(np.delete(recording.dipole, axis, axis=1)).all()


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("", " "),
        ("# t field dipole", " "),
        ("Water, run 7\n\ntime (a.u.),E_z,mu_z", ","),
        ("Time;Field [au];Dipole moment [au]", ";"),
        ("t\tEz\tμz", "\t"),
        ("t E(t) d(t)", " "),
        ("t, Ez, <mu_z>", ","),
        ("# t field total dipole moment", " "),
        ("t field dipole (e*bohr)", " "),
        ("# time step 0.25", " "),
        ("# the dipole of a 30 electron ion, as Bob computed it\n# t Ez dz", " "),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_headers(tmp_path, header, delimiter, encoding):
    assert_holds(
        Recording.from_file(saved(tmp_path, header, delimiter=delimiter, encoding=encoding))
    )


def test_columns_in_any_order_and_unit(tmp_path):
    columns = (
        np.arange(8),
        DIPOLE * DEBYE_PER_AU,
        -TIMES,
        FIELD * V_M_PER_AU / 1e9,
        units.to_fs(TIMES),
    )
    header = "step,mu_x (Debye),energy,Ex (V/nm),t (fs)"
    assert_holds(Recording.from_file(saved(tmp_path, header, columns, ",")), axis=0)


@pytest.mark.parametrize(
    "header",
    [
        "# time (fs) dipole moment in debye field (V/nm)",
        "t_fs mu_D E_V_per_nm",
        "# 1:time (fs) 2:dipole (D) 3:field (V/nm)",
        "# column 1: time (fs)\n# column 2: dipole (debye)\n# column 3: field (V/nm)",
        "time dipole field\nfs debye V/nm",
        "# time dipole field\n# [fs] [D] [V/nm]",
        "# units: fs, V/nm, debye\n# t mu E",
        "# time in fs, dipole in debye, field in V/nm\n# t mu E",
        "# time_unit=fs\n# field_unit=V/nm\n# dipole_unit=D\n# t mu E",
    ],
)
def test_ways_to_state_the_order_and_the_units(tmp_path, header):
    columns = (units.to_fs(TIMES), DIPOLE * DEBYE_PER_AU, FIELD * V_M_PER_AU / 1e9)
    assert_holds(Recording.from_file(saved(tmp_path, header, columns)))


@pytest.mark.parametrize("header", ["t field dipole (eÅ)", "# dipole in e*Angstrom"])
def test_a_dipole_in_electron_angstroms(tmp_path, header):
    columns = (TIMES, FIELD, DIPOLE * 0.529177210903)
    assert_holds(Recording.from_file(saved(tmp_path, header, columns)))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("# polarized along x", (TIMES, FIELD, DIPOLE)),
        ("t field mu_x", (TIMES, FIELD, DIPOLE)),
        ("t Ex Ey Ez dipole", (TIMES, FIELD, 0 * FIELD, 0 * FIELD, DIPOLE)),
        ("t E Ex mu_x |mu|", (TIMES, TIMES - 76, FIELD, DIPOLE, 2 * DIPOLE)),
        ("t(au) t(fs) Ex mu_x", (TIMES, units.to_fs(TIMES), FIELD, DIPOLE)),
    ],
)
def test_the_axis_of_a_column_that_names_none(tmp_path, header, columns):
    assert_holds(Recording.from_file(saved(tmp_path, header, columns)), axis=0)


@pytest.mark.parametrize(("header", "kick"), [("t mu_x", 2e-3), ("t dipole", [2e-3, 0, 0])])
def test_a_kick_and_a_single_dipole_share_their_axis(tmp_path, header, kick):
    recording = Recording.from_file(saved(tmp_path, header, (TIMES, DIPOLE)), kick=kick)
    assert np.allclose(recording.drive.kicks, [[0, 2e-3, 0, 0]])
    assert np.array_equal(recording.dipole[:, 0], DIPOLE)


@pytest.mark.parametrize("start", [DT, -2 * DT])
def test_a_kicked_table_must_start_at_time_zero(tmp_path, start):
    with pytest.raises(FileFormatError, match="add the row for time 0"):
        Recording.from_file(saved(tmp_path, "", (TIMES + start, DIPOLE)), kick=1e-3)


def test_a_step_counter_is_no_time(tmp_path):
    path = saved(tmp_path, "step field dipole", (np.arange(8), FIELD, DIPOLE))
    with pytest.raises(FileFormatError, match="give dt"):
        Recording.from_file(path)
    assert_holds(Recording.from_file(path, dt=DT))


@pytest.mark.parametrize(
    ("header", "kick", "message"),
    [
        ("# the time, then the dipole, then the field", None, "field is read before the dipole"),
        ("# dipole in C m", None, "give dipole_unit"),
        ("t E dipole", 1e-3, "name it field or energy"),
    ],
)
def test_words_that_may_mean_something_else_warn(tmp_path, header, kick, message):
    with pytest.warns(rdmcore.AccuracyWarning, match=message):
        assert_holds(Recording.from_file(saved(tmp_path, header), kick=kick))


def test_units_from_arguments_and_statements(tmp_path):
    columns = (units.to_fs(TIMES), FIELD, DIPOLE * DEBYE_PER_AU)
    path = saved(tmp_path, "# time in fs\n# t field dipole", columns)
    assert_holds(Recording.from_file(path, dipole_unit="debye"))


def test_a_comment_that_mentions_debye_changes_nothing_and_warns(tmp_path):
    path = saved(tmp_path, "# The experiment found 1.85 debye.\n# t field dipole")
    with pytest.warns(rdmcore.AccuracyWarning, match="give dipole_unit"):
        assert_holds(Recording.from_file(path))
    assert_holds(Recording.from_file(path, dipole_unit="au"))


def test_rounded_times_and_an_exact_step(tmp_path):
    path = saved(tmp_path, "t(fs) field dipole", (units.to_fs(TIMES).round(4), FIELD, DIPOLE))
    assert Recording.from_file(path).dt == pytest.approx(DT, rel=2e-3)
    assert_holds(Recording.from_file(path, dt=DT))
    with pytest.raises(FileFormatError, match=r"dt is 0\.1, but"):
        Recording.from_file(path, dt=0.1)


def test_a_kick_needs_no_field(tmp_path):
    path = saved(tmp_path, "", (TIMES, DIPOLE, 2 * DIPOLE, 3 * DIPOLE))
    recording = Recording.from_file(path, kick=[0, 2e-3, 0])
    assert np.allclose(recording.drive.kicks, [[0, 0, 2e-3, 0]])
    assert np.allclose(recording.dipole, np.outer(DIPOLE, [1, 2, 3]))


def test_a_continuous_field_is_read_between_its_rows(tmp_path):
    drive = Recording.from_file(saved(tmp_path, ""), sampling="midpoint").drive
    between = 0.01 * np.sin(TIMES[:-1] + DT / 2 + 0.3)
    assert np.abs(drive.samples[:, 0, 2] - between).max() < 5e-8  # A cubic misses by 1e-6.
    given = Recording(FIELD, dt=DT, dipole=DIPOLE, sampling="midpoint")
    assert np.array_equal(given.drive.samples, drive.samples)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("t dipole", (TIMES, DIPOLE), "holds no field; .* give kick"),
        ("", (TIMES, FIELD, DIPOLE, DIPOLE), "a header must name each of the 4 columns"),
        ("t energy norm", (TIMES, FIELD, DIPOLE), "a header must name each"),
        (
            "t field dipole",
            (TIMES, FIELD, DIPOLE, DIPOLE),
            "names 3, and the rows have numbers in 4",
        ),
        ("t Ez mu_z dipole_z", (TIMES, FIELD, DIPOLE, DIPOLE), "two columns hold the dipole"),
        ("t field mu_x mu_y", (TIMES, FIELD, DIPOLE, DIPOLE), "field's axis is not clear"),
        ("t Ex Ey dipole", (TIMES, FIELD, FIELD, DIPOLE), "dipole's axis is not clear"),
        ("Zeit Dipol Feld", (TIMES, DIPOLE, FIELD), "a header must name each"),
        ("t,field,dipole (C m)", (TIMES, FIELD, DIPOLE), "give dipole_unit"),
        ("", (np.delete(DT * np.arange(9), 4), FIELD, DIPOLE), "line 6.*equal steps"),
    ],
)
def test_tables_that_are_refused(tmp_path, header, columns, message):
    with pytest.raises(FileFormatError, match=message):
        Recording.from_file(saved(tmp_path, header, columns, "," if "," in header else " "))


@pytest.mark.parametrize(
    "arrays", [{"times": TIMES, "field": FIELD}, {"dt": DT, "field": FIELD[:-1]}]
)
def test_an_archive(tmp_path, arrays):
    np.savez(tmp_path / "run.npz", dipole=DIPOLE, **arrays)
    assert_holds(Recording.from_file(tmp_path / "run.npz"))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"dt": DT, "field": FIELD, "mu": DIPOLE}, "the arrays must be dipole.*got dt, field, mu"),
        ({"dt": DT, "field": FIELD[:3], "dipole": DIPOLE}, "differ in length"),
        ({"times": TIMES[:3], "field": FIELD, "dipole": DIPOLE}, "one entry for each row"),
        ({"dt": DT, "field": FIELD, "dipole": DIPOLE * np.nan}, "finite"),
        ({"dt": DT, "field": FIELD, "dipole": DIPOLE, "operators": np.eye(2)}, "HDF5"),
    ],
)
def test_archives_that_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "run.npz", **arrays)
    with pytest.raises(FileFormatError, match=message):
        Recording.from_file(tmp_path / "run.npz")


@pytest.mark.parametrize("suffix", [".csv", ".npz"])
def test_our_own_exports(tmp_path, suffix):
    system = rdmcore.models.hubbard(2, u=2.0).solve()
    run = rdmcore.tdci(system, rdmcore.SinePulse(0.3, 2.0, cycles=2), dt=0.1, steps=50)
    rdmcore.export(run, tmp_path / f"run{suffix}")
    recording = Recording.from_file(tmp_path / f"run{suffix}")
    assert recording.dt == 0.1
    assert np.array_equal(recording.dipole, rdmcore.dipole(run), equal_nan=True)
    assert np.array_equal(recording.drive.samples, run.drive.samples)
