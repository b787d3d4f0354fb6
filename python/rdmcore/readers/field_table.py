"""Tables of field samples: which column is which, and in what unit."""

from itertools import compress
from pathlib import Path

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.readers import table_words
from rdmcore.readers.claims import Claim, Doubt, Weight, settle, warn_once
from rdmcore.readers.table_comments import AXIS, comment_claims
from rdmcore.readers.table_header import Column, read_header
from rdmcore.readers.table_words import COUNTERS, FIELD, OTHER_QUANTITIES, SCALES, TIME
from rdmcore.readers.tables import Table, parse_table
from rdmcore.readers.text import read_text

MAX_BYTES = 2**28  # Some ten million rows.

_LONGEST_TIME = 1e12  # In a.u., 24 µs. Times in seconds that reach this far are in another unit.
_LARGEST = 1e100  # The square of a time or a field must not overflow.


def _layout(table: Table, columns: list[Column]) -> tuple[int, dict[int, str | None]]:
    """Return the column of the time, and those of the field with any axis that they name."""
    kept = []
    for i, column in enumerate(columns):
        if np.isnan(table.values[0, i]):
            if column.plain:
                raise table.rows[0].refusal(f"{column.names[0][0].text!r} holds no numbers")
        elif column.role or not column.words & COUNTERS:
            kept.append(i)
    clocks = [i for i in kept if columns[i].role == TIME]
    if clocks and kept[0] < clocks[0] and not columns[kept[0]].names:
        del kept[0]  # A data frame's index has no name.
    clock = max(clocks, key=lambda i: columns[i].plain) if clocks else next(iter(kept), 0)
    others = [i for i in kept if i != clock and i not in clocks]
    named = [i for i in others if columns[i].axis and columns[i].plain]
    taken = {columns[i].axis for i in named}
    named += [i for i in others if columns[i].axis and columns[i].axis not in taken]
    fields = {i: columns[i].axis for i in named or others}
    if named:
        valid = len(set(fields.values())) == len(fields)
    else:
        valid = len(fields) == 1 or (len(fields) == 3 and not any(columns[i].words for i in fields))
    foreign = any(
        not columns[i].role and columns[i].words & (OTHER_QUANTITIES | COUNTERS)
        for i in (clock, *fields)
    )
    if foreign or not valid or columns[clock].role == FIELD or columns[clock].axis:
        line = next((line for column in columns for _, line in column.names), table.rows[0])
        found = [column.names[0][0].text for column in columns if column.names] or len(columns)
        cause = "the columns must be a time and either one field or fields named Ex, Ey or Ez"
        raise line.refusal(f"{cause}, got {found}")
    if table.split_decimals and len(columns) == 4 and not named and not clocks:
        cause = "these may be four integers or two numbers with decimal commas; add a header"
        raise table.rows[0].refusal(cause)
    return clock, fields


def _axes(
    table: Table, fields: dict[int, str | None], claims: list[Claim[str]]
) -> tuple[str, list[Doubt]]:
    """Return the axis of each field, such as "xz". A statement may give that of a single one."""
    in_header = "".join(axis or "" for axis in fields.values())
    advice = "name the axes in a header, such as 't Ex Ez'"
    stated = [claim for claim in claims if claim.weight > Weight.MENTION]
    if len(fields) == 1 and not in_header:
        is_decided = any(claim.weight == Weight.STATEMENT for claim in claims)
        return settle("axis", None, stated if is_decided else claims, "z", advice)
    axes = in_header or "xyz"
    driven = "".join(compress(axes, (table.values[:, i].any() for i in fields)))
    for claim in stated if in_header else claims:
        if claim.values[0] not in (axes, driven):
            return axes, [Doubt(claim.line, f"the field is along {', '.join(axes)}; {advice}")]
    return axes, []


def unit_scale(
    role: str, headed: list[Column], comments: list[Claim[str]], given: str | None
) -> tuple[float, list[Doubt]]:
    """Return the size in a.u. of the unit that the argument, the columns or the comments give."""
    scales = SCALES[role]
    advice = f"give {role}_unit, one of {', '.join(scales)}"
    if given is not None:
        spelt = table_words.whole_unit(table_words.normalised(str(given)))
        given = checks.choice(f"{role}_unit", spelt.name, scales)
    claims = []
    for column in headed:
        for name, line in column.names:
            if name.unit and name.unit.name in scales:
                claims.append(Claim(line, Weight.HEADER, (name.unit.name,)))
            elif name.unit and given is None:
                raise line.refusal(f"the unit of {name.text!r} is unknown for a {role}; {advice}")
    unit, doubts = settle(f"unit of the {role}", given, claims + comments, "au", advice)
    return scales[unit], doubts


def _scaled(table: Table, column: int, scale: float) -> RealArray:
    with np.errstate(over="ignore"):
        values: RealArray = table.values[:, column] * scale
    if np.abs(values).max() > _LARGEST:
        raise table.rows[np.abs(values).argmax()].refusal("a number is too large")
    return values


def _times(table: Table, index: int, column: Column, scale: float) -> RealArray:
    times = _scaled(table, index, scale)
    if scale == SCALES[TIME]["s"] and np.abs(times).max() > _LONGEST_TIME:
        named = [(name.text, line) for name, line in column.names]
        name, line = named[0] if named else ("time", table.rows[-1])
        raise line.refusal(f"the unit of {name!r} is unknown: no pulse lasts for so many seconds")
    falls = np.flatnonzero(np.diff(times) <= 0) + 1
    if len(falls):
        earlier, later = table.values[falls[0] - 1 : falls[0] + 1, index]
        raise table.rows[falls[0]].refusal(f"times must ascend, got {later:g} after {earlier:g}")
    return times


def read_field_table(
    path: str | Path, time_unit: str | None = None, field_unit: str | None = None
) -> tuple[RealArray, RealArray]:
    """Return the times `(rows,)` and the field `(rows, 3)` of a table, both in atomic units."""
    table = parse_table(read_text(path, MAX_BYTES), path)
    columns, comments, doubts = read_header(table)
    clock, fields = _layout(table, columns)
    claims = comment_claims(comments, table.within)
    axes, axis_doubts = _axes(table, fields, claims[AXIS])
    scale, time_doubts = unit_scale(TIME, [columns[clock]], claims[TIME], time_unit)
    times = _times(table, clock, columns[clock], scale)
    doubts += axis_doubts + time_doubts

    vectors = np.zeros((len(times), 3))
    for i, axis in zip(fields, axes, strict=True):
        # A column without a unit shares that of the others, as in "t Ex Ey Ez (V/nm)".
        has_unit = any(name.unit for name, _ in columns[i].names)
        headed = [columns[i]] if has_unit else [columns[k] for k in fields]
        scale, field_doubts = unit_scale(FIELD, headed, claims[FIELD], field_unit)
        vectors[:, "xyz".index(axis)] = _scaled(table, i, scale)
        doubts += field_doubts
        for name, line in columns[i].names:
            if name.is_vector_potential:
                cause = "a vector potential is read as the field; write E = −dA/dt, and name it E"
                doubts.append(Doubt(line, cause))
    warn_once(doubts)
    return times, vectors
