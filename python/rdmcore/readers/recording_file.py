"""Another program's run: a table of time, field and dipole, or an `.npz` file of such arrays."""

from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError
from rdmcore.base.types import Array, RealArray
from rdmcore.readers.array_files import ZIP_SIGNATURE, first_bytes, read_npz
from rdmcore.readers.claims import Claim, Doubt, Weight, settle, warn_once
from rdmcore.readers.field_table import MAX_BYTES, unit_scale
from rdmcore.readers.recording_header import (
    DIPOLE,
    Heading,
    dipole_claims,
    dipole_scale,
    read_headings,
)
from rdmcore.readers.table_comments import AXIS, comment_claims
from rdmcore.readers.table_header import Column
from rdmcore.readers.table_words import FIELD, TIME
from rdmcore.readers.tables import Table, parse_table
from rdmcore.readers.text import Line, read_text

_FIELD_WORDS = {"field", "efield", "strength", "potential", "laser", "pulse"}
# Printed times are rounded by less than this share of a step. A missing row moves one by half.
_UNEVEN = 0.2


class RecordedArrays(NamedTuple):
    """What a file holds, in atomic units. What it lacks is None.

    Attributes:
        field, dipole: One entry or one vector for each row. An unknown axis of the dipole is NaN.
        kick: The impulse at the first row, as a vector or along z. It is 0 if there is none.
    """

    dt: float
    field: RealArray | None
    dipole: Array
    kick: Array
    rdm: Array | None = None


class Units(NamedTuple):
    """The units that the user gives, which prevail over a table's own."""

    time: str | None = None
    field: str | None = None
    dipole: str | None = None


def read_recording(
    path: str | Path, dt: float | None, given: Units, kick: RealArray
) -> RecordedArrays:
    """Read a table or an archive. A `dt` is checked against its times, and then prevails.

    Args:
        kick: The user's impulse, as one number or three. It is 0 if there is none.
    """
    if not first_bytes(path).startswith(ZIP_SIGNATURE):
        return _read_table(path, dt, given, kick)
    if any(given):
        raise FileFormatError(path, "an .npz file is in atomic units; give no unit for it")
    arrays, present = read_npz(path, ("times", "dt", "field", "dipole", "rdm", "kick"))
    if "operators" in present:
        raise FileFormatError(path, "this run had a Potential; learn from its HDF5 file")
    if "dipole" not in arrays or not (dt or {"times", "dt"} & set(arrays)):
        cause = "the arrays must be dipole, times or dt, field or kick, and rdm if it is known"
        raise FileFormatError(path, f"{cause}, got {', '.join(present)}")
    if "kick" in arrays and kick.any():
        raise FileFormatError(path, "it has a kick of its own; give no other")
    kick = arrays.get("kick", kick)
    if dt is None and "dt" in arrays:
        dt = checks.positive("dt", arrays["dt"].squeeze()[()])
    if "times" in arrays:
        times = checks.real_array("times", arrays["times"])
        if times.shape != arrays["dipole"].shape[:1] or len(times) < 2:
            raise FileFormatError(path, "times must have one entry for each row of dipole")
        dt = _time_step(path, times, dt)
        _require_kick_at_zero(path, times[0], dt, kick)
    assert dt is not None
    return RecordedArrays(dt, arrays.get("field"), arrays["dipole"], kick, arrays.get("rdm"))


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


def _require_kick_at_zero(path: str | Path, start: float, dt: float, kick: Array) -> None:
    """Many programs print their first row after a step. A kick there would shift every phase."""
    if kick.any() and abs(start) > _UNEVEN * dt:
        raise FileFormatError(
            path,
            f"a kick acts at time 0, and the first row is at {start:.6g} a.u.; add the row for "
            "time 0, or shift the times so that the kick is at 0 and drop the rows before it",
        )


def _columns(headings: list[Heading], role: str) -> dict[int, Heading]:
    """Return the columns of one role. Beside named axes, one without is a norm or an energy."""
    every = {i: heading for i, heading in enumerate(headings) if heading.role == role}
    chosen = {i: heading for i, heading in every.items() if heading.axis} or every
    if len({heading.axis for heading in chosen.values()}) < len(chosen):
        line = next(iter(chosen.values())).line
        raise line.refusal(f"two columns hold the {role} along one axis; keep one of them")
    return chosen


def _unnamed_axis(
    table: Table,
    fields: dict[int, Heading],
    dipoles: dict[int, Heading],
    kick: RealArray,
    claims: list[Claim[str]],
) -> tuple[str, list[Doubt]]:
    """Return the axis of the field, the dipole or the kick, where one of them names none."""
    observed = {heading.axis for heading in dipoles.values() if heading.axis}
    named = {i: heading.axis for i, heading in fields.items() if heading.axis}
    driven = {axis for i, axis in named.items() if table.values[:, i].any()}
    driven |= set(compress("xyz", kick)) if kick.shape else set()
    if observed and len(named) == len(fields) and (kick.shape or not kick):
        return "z", []  # Nothing needs it.
    line = next(iter(dipoles.values())).line
    advice = "name the axes in a header, such as 't Ex mu_x', and give a kick as a vector"
    if not observed and len(driven) > 1:
        raise line.refusal(f"the dipole's axis is not clear; {advice}")
    if len(driven or observed) == 1:
        return (driven or observed).pop(), []
    stated = [claim for claim in claims if claim.weight == Weight.STATEMENT]
    axis, doubts = settle("axis", None, stated or claims, "z", advice)
    if observed and axis not in observed:
        raise line.refusal(f"the field's axis is not clear; {advice}")
    return axis, doubts


def _vectors(table: Table, columns: dict[int, Heading], unnamed: str, absent: float) -> RealArray:
    """Return `(rows, 3)`. An axis that no column has is `absent`."""
    vectors = np.full((len(table.rows), 3), absent)
    for i, heading in columns.items():
        if np.isnan(table.values[0, i]) and not np.isnan(absent):
            raise table.rows[0].refusal(f"{heading.name.text!r} holds no numbers")
        vectors[:, "xyz".index(heading.axis or unnamed)] = table.values[:, i]
    return vectors


def _doubts_of_columns(headings: list[Heading], is_kicked: bool) -> list[Doubt]:
    doubts = []
    for heading in headings:
        name = heading.name
        if heading.role is None and (_FIELD_WORDS & set(name.words) or name.is_vector_potential):
            cause = f"the column {name.text!r} is not read; if it is the field E, name it so"
            doubts.append(Doubt(heading.line, cause))
        elif heading.role == FIELD and name.words == ["e"] and is_kicked:
            cause = f"{name.text!r} is read as a field beside the kick; name it field or energy"
            doubts.append(Doubt(heading.line, cause))
    return doubts


def _read_table(
    path: str | Path, dt: float | None, given: Units, kick: RealArray
) -> RecordedArrays:
    table = parse_table(read_text(path, MAX_BYTES), path)
    is_kicked = bool(kick.any())
    headings, comments, doubts = read_headings(table, is_kicked)
    clocks = dict([(i, each) for i, each in enumerate(headings) if each.role == TIME][:1])
    fields = _columns(headings, FIELD)
    dipoles = _columns(headings, DIPOLE)
    if not fields and not is_kicked:
        raise headings[0].line.refusal(
            "it holds no field; name its column field or Ez or, if the run starts with a kick, "
            "give kick"
        )
    if not clocks and dt is None:
        raise headings[0].line.refusal("no column holds the time; name it t, or give dt")
    doubts += _doubts_of_columns(headings, is_kicked)

    of_dipole, comments = dipole_claims(comments, table.within)
    claims = comment_claims(comments, table.within)
    scales = {}
    scales[DIPOLE], more = dipole_scale(list(dipoles.values()), of_dipole, given.dipole)
    doubts += more
    for role, chosen, unit in ((TIME, clocks, given.time), (FIELD, fields, given.field)):
        columns = [Column([(heading.name, heading.line)]) for heading in chosen.values()]
        scales[role], more = unit_scale(role, columns, claims[role] if columns else [], unit)
        doubts += more
    axis, more = _unnamed_axis(table, fields, dipoles, kick, claims[AXIS])
    doubts += more

    if clocks:
        times = table.values[:, min(clocks)] * scales[TIME]
        dt = _time_step(path, times, dt, table.rows)
        _require_kick_at_zero(path, times[0], dt, kick)
    assert dt is not None
    field = _vectors(table, fields, axis, absent=0.0) * scales[FIELD] if fields else None
    dipole = _vectors(table, dipoles, axis, absent=np.nan) * scales[DIPOLE]
    warn_once(doubts)
    return RecordedArrays(
        dt, field, dipole, kick if kick.shape else kick * np.eye(3)["xyz".index(axis)]
    )
