"""Another program's run: a table of time, field and dipole, or an `.npz` file of such arrays."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rdmcore.base import checks, units
from rdmcore.base.errors import FileFormatError
from rdmcore.base.types import Array, RealArray
from rdmcore.readers import table_words
from rdmcore.readers.array_files import ZIP_SIGNATURE, first_bytes, read_npz
from rdmcore.readers.claims import Claim, Doubt, Weight, settle, warn_once
from rdmcore.readers.field_table import MAX_BYTES, unit_scale
from rdmcore.readers.table_comments import comment_claims
from rdmcore.readers.table_header import Column, ways_to_cut
from rdmcore.readers.table_words import FIELD, TIME, Name
from rdmcore.readers.tables import Table, parse_table
from rdmcore.readers.text import LONGEST_COMMENT, Line, read_text

DIPOLE = "dipole"
DIPOLE_SCALES = {"au": 1.0, "debye": 1 / units.DEBYE_PER_AU}

_DIPOLE_NAME = re.compile(r"(?:([xyz]) )?(?:dipole(?: moment)?|dip|mu|μ|d(?= ?[xyz])) ?([xyz])?")
_DEBYE = re.compile(r"(?:\bin |[ _/])?(?<![^\W_])(?i:debyes?)\b|(?<=[(\[])D(?=[)\]])")
_UNNAMED_COLUMNS = {3: "t field dipole", 7: "t Ex Ey Ez mu_x mu_y mu_z"}
_UNNAMED_KICKED_COLUMNS = {2: "t dipole", 4: "t mu_x mu_y mu_z"}
# Printed times are rounded by less than this share of a step. A missing row moves one by half.
_UNEVEN = 0.2


class RecordedArrays(NamedTuple):
    """What a file holds, in atomic units. What it lacks is None.

    Attributes:
        field, dipole: One entry or one vector for each row. An unknown axis of the dipole is NaN.
    """

    dt: float
    field: RealArray | None
    dipole: Array
    rdm: Array | None = None
    kick: Array | None = None


class Units(NamedTuple):
    """The units that the user gives, which prevail over a table's own."""

    time: str | None = None
    field: str | None = None
    dipole: str | None = None


class _Heading(NamedTuple):
    """What a column holds. `role` is None for one that is not read."""

    role: str | None
    axis: str | None
    name: Name
    is_debye: bool = False


def read_recording(
    path: str | Path, dt: float | None, given: Units, *, is_kicked: bool
) -> RecordedArrays:
    """Read a table or an archive. A `dt` is checked against its times, and then prevails."""
    if not first_bytes(path).startswith(ZIP_SIGNATURE):
        return _read_table(path, dt, given, is_kicked)
    if any(given):
        raise FileFormatError(path, "an .npz file is in atomic units; give no unit for it")
    arrays, present = read_npz(path, ("times", "dt", "field", "dipole", "rdm", "kick"))
    if "operators" in present:
        raise FileFormatError(path, "this run had a Potential; learn from its HDF5 file")
    if "dipole" not in arrays or not (dt or {"times", "dt"} & set(arrays)):
        cause = "the arrays must be dipole, times or dt, field or kick, and rdm if it is known"
        raise FileFormatError(path, f"{cause}, got {', '.join(present)}")
    if dt is None and "dt" in arrays:
        dt = checks.positive("dt", arrays["dt"][()])
    if "times" in arrays:
        times = checks.real_array("times", arrays["times"])
        if times.shape != arrays["dipole"].shape[:1] or len(times) < 2:
            raise FileFormatError(path, "times must have one entry for each row of dipole")
        dt = _time_step(path, times, dt)
    assert dt is not None
    return RecordedArrays(
        dt, arrays.get("field"), arrays["dipole"], arrays.get("rdm"), arrays.get("kick")
    )


def _time_step(
    path: str | Path, times: RealArray, dt: float | None, rows: list[Line] | None = None
) -> float:
    """Return the slope of the times. A fit to all of them averages their rounding out."""
    steps = np.arange(len(times))
    slope, start = np.polyfit(steps, times, 1)
    if not slope > 0 or np.abs(times - start - slope * steps).max() > _UNEVEN * slope:
        gaps = np.diff(times)
        row = 1 + int(np.abs(gaps - np.median(gaps)).argmax())
        cause = (
            f"the times must rise in equal steps, got {times[row]:g} a.u. after {times[row - 1]:g}"
        )
        raise rows[row].refusal(cause) if rows else FileFormatError(path, cause)
    if dt is None:
        return float(f"{slope:.13g}")  # The fit's own rounding would turn 0.1 into 0.0999….
    if abs(dt - slope) * steps[-1] > _UNEVEN * slope:
        raise FileFormatError(path, f"dt is {dt:g}, but the times rise by {slope:.8g} a.u.")
    return dt


def _heading(cell: str) -> _Heading:
    is_debye = bool(_DEBYE.search(cell))
    name = table_words.parse_name(_DEBYE.sub("", cell))
    if found := _DIPOLE_NAME.fullmatch(" ".join(name.words)):
        return _Heading(DIPOLE, found[1] or found[2], name, is_debye)
    is_bare_axis = name.words in (["x"], ["y"], ["z"])
    is_field = name.role == FIELD and name.plain and not is_bare_axis
    return _Heading(TIME if name.is_t else FIELD if is_field else None, name.axis, name)


def _header(table: Table, is_kicked: bool) -> tuple[list[_Heading], Line]:
    """Return the last line above the rows that names a time and a dipole, and what it says."""
    width = table.values.shape[1]
    above = [line for line in table.around if line.number < table.rows[0].number]
    misfit = None
    for line in reversed(above):
        text = table_words.normalised(line.words[:LONGEST_COMMENT])
        for cells, _ in ways_to_cut(text, table):
            headings = [_heading(cell) for cell in cells]
            roles = [heading.role for heading in headings]
            fits = len(headings) >= width and (not any(roles[width:]) or _ends_with_nan(table))
            if fits and TIME in roles[:width] and DIPOLE in roles[:width]:
                return headings[:width], line
            if misfit is None and len(cells) > 1 and _looks_like_a_header(headings, width):
                misfit = line
    usual = (_UNNAMED_KICKED_COLUMNS if is_kicked else _UNNAMED_COLUMNS).get(width)
    if misfit is None and usual is not None:
        return [_heading(cell) for cell in usual.split()], table.rows[0]
    raise (misfit or table.rows[0]).refusal(
        f"a header must name each of the {width} columns, with a time and a dipole among them, as "
        "in 't field dipole' or 't (fs), Ex, mu_x, mu_y'"
    )


def _ends_with_nan(table: Table) -> bool:
    """Last columns of NaN, which stand for unknown axes, are not among a table's values."""
    return table.rows[0].text.lower().rstrip().endswith("nan")


def _looks_like_a_header(headings: list[_Heading], width: int) -> bool:
    roles = [heading.role for heading in headings]
    return all(roles) or (len(roles) == width and roles[0] == TIME)


def _vectors(
    table: Table, headings: list[_Heading], role: str, header: Line, absent: float
) -> RealArray | None:
    """Return `(rows, 3)` from the columns of one role. An axis that none has is `absent`."""
    columns = [i for i, heading in enumerate(headings) if heading.role == role]
    if not columns:
        return None
    named = {heading.axis for heading in headings if heading.role in (FIELD, DIPOLE)} - {None}
    only_axis = named.pop() if len(named) == 1 else "z"  # As in "t Ex dipole".
    axes = [headings[i].axis or only_axis for i in columns]
    if len(set(axes)) < len(axes):
        raise header.refusal(f"two columns hold the {role} along one axis; keep one of them")
    vectors = np.full((len(table.rows), 3), absent)
    vectors[:, ["xyz".index(axis or "z") for axis in axes]] = table.values[:, columns]
    return vectors


def _dipole_scale(
    headings: list[_Heading], header: Line, comments: list[Line], given: str | None
) -> tuple[float, list[Doubt]]:
    advice = f"give dipole_unit, one of {', '.join(DIPOLE_SCALES)}"
    if given is not None:
        given = checks.choice("dipole_unit", str(given).lower(), DIPOLE_SCALES)
    claims: list[Claim[str]] = []
    for heading in headings:
        unit = heading.name.unit
        if heading.role == DIPOLE and (heading.is_debye or (unit and unit.name == "au")):
            claims.append(Claim(header, Weight.HEADER, ("debye" if heading.is_debye else "au",)))
        elif heading.role == DIPOLE and unit and given is None:
            raise header.refusal(f"the unit of {heading.name.text!r} is unknown; {advice}")
    claims += [Claim(line, Weight.MENTION) for line in comments if _DEBYE.search(line.words)]
    name, doubts = settle("unit of the dipole", given, claims, "au", advice)
    return DIPOLE_SCALES[name], doubts


def _read_table(
    path: str | Path, dt: float | None, given: Units, is_kicked: bool
) -> RecordedArrays:
    table = parse_table(read_text(path, MAX_BYTES), path)
    headings, header = _header(table, is_kicked)
    comments = [line for line in table.around if line != header]
    claims = comment_claims(comments, table.within)
    scales = {}
    scales[DIPOLE], doubts = _dipole_scale(headings, header, comments, given.dipole)
    for role, unit in ((TIME, given.time), (FIELD, given.field)):
        columns = [Column([(each.name, header)]) for each in headings if each.role == role]
        scales[role], more = unit_scale(role, columns, claims[role] if columns else [], unit)
        doubts += more
    for heading in headings:
        words = set(heading.name.words)
        if heading.role is None and words & {"field", "efield", "strength", "potential"}:
            doubts.append(Doubt(header, f"the column {heading.name.text!r} is not read"))

    clock = [heading.role for heading in headings].index(TIME)
    dt = _time_step(path, table.values[:, clock] * scales[TIME], dt, table.rows)
    field = _vectors(table, headings, FIELD, header, absent=0.0)
    dipole = _vectors(table, headings, DIPOLE, header, absent=np.nan)
    assert dipole is not None
    warn_once(doubts)
    return RecordedArrays(
        dt, None if field is None else field * scales[FIELD], dipole * scales[DIPOLE]
    )
