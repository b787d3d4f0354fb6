"""Tables of field samples: which column is which, and in what unit."""

from itertools import compress
from pathlib import Path

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.fields.sampled import SampledField
from rdmcore.readers import table_notes
from rdmcore.readers.table_header import Column, read_header
from rdmcore.readers.table_notes import Mention
from rdmcore.readers.table_words import FIELD, SCALES, TIME, normalised, vanishing_axes, whole_unit
from rdmcore.readers.tables import Line, Table, parse_table
from rdmcore.readers.text import read_text

MAX_BYTES = 2**28

_COUNTERS = {"index", "step", "row", "n", "i", "no", "nr"}
_OTHER_QUANTITIES = {"frequency", "omega", "wavelength", "energy", "intensity", "power", "vector"}
_LONGEST = 1e12  # In a.u., 24 µs. Times in seconds that reach this far are in another unit.


def _layout(table: Table, columns: list[Column]) -> tuple[int, dict[int, str | None]]:
    """Return the column of the time, and those of the field with any axis that they name."""
    line = next((line for column in columns for _, line in column.names), table.rows[0])
    kept = []
    for i, column in enumerate(columns):
        if np.isnan(table.values[0, i]):
            if column.plain:
                raise table.rows[0].refusal(f"{column.names[0][0].text!r} holds no numbers")
        elif column.role or not column.words & _COUNTERS:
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
        not columns[i].role and columns[i].words & (_OTHER_QUANTITIES | _COUNTERS)
        for i in (clock, *fields)
    )
    if foreign or not valid or columns[clock].role == FIELD or columns[clock].axis:
        found = [column.names[0][0].text for column in columns if column.names] or len(columns)
        cause = "the columns must be a time and either one field or fields named Ex, Ey or Ez"
        raise line.refusal(f"{cause}, got {found}")
    if table.split_decimals and len(columns) == 4 and not named and not clocks:
        cause = "these may be four integers or two numbers with decimal commas; add a header"
        raise table.rows[0].refusal(cause)
    return clock, fields


def _axes(table: Table, fields: dict[int, str | None], prose: list[Line], clock: bool) -> list[str]:
    """Return the axis of each field. A comment may give that of a single one."""
    axes, default = [axis for axis in fields.values() if axis], list("xyz"[-len(fields) :])
    driven = [table.values[:, i].any() for i in fields]
    for line in prose + table.within:
        if not clock and table_notes.places_a_column(line):
            raise line.refusal("the order of the columns is unclear; name them in a header")
        mentioned = table_notes.axes_mentioned(line)
        if not axes and len(fields) == len(mentioned) == 1 and line not in table.within:
            axes = mentioned
        if axes:
            agrees = set(mentioned) <= set(axes)
        else:
            agrees = mentioned in ([], default, list(compress(default, driven)))
        if not agrees:
            cause = "the axes that this line names do not match the columns"
            raise line.refusal(f"{cause}; name those in a header, such as 't Ex Ez'")
    axes = axes or default
    for line in table.around:
        if vanishing_axes(line.words) & set(compress(axes, driven)):
            raise line.refusal("a column has a field along that axis; name the axes in a header")
    return axes


def _scale(
    role: str, column: Column, peers: list[Column], mentions: list[Mention], given: str | None
) -> float:
    """Return the size in a.u. of a column's unit: its own, or else the one that its peers have."""
    argument, scales = f"{role}_unit", SCALES[role]
    advice = f"give {argument}, one of {', '.join(scales)}"
    if given is not None:
        given = checks.choice(argument, whole_unit(normalised(str(given))).name, scales)
    stated: list[tuple[str, str, Line]] = []
    for group in ([column], peers):
        stated = stated or [
            (name.unit.name, name.text, line) for c in group for name, line in c.names if name.unit
        ]
    mentions = [mention for mention in mentions if role in mention.roles]
    stated += [(m.unit, m.unit, m.line) for m in mentions if m.kind == "stated"]
    unit, origin = given, f"{argument} is {given!r}"
    for name, text, line in stated:
        if name not in scales:
            if given is None:
                raise line.refusal(f"the unit of {text!r} is unknown for a {role}; {advice}")
        elif unit is None:
            unit, origin = name, f"line {line.number} says {name}"
        elif name != unit:
            raise line.refusal(f"the header says {name}, and {origin}")
    for mention in mentions if given is None else []:
        if mention.unit != (unit or "au") and (unit is None or mention.kind == "loose"):
            cause = f"{mention.unit} is mentioned, so the unit of the {role} is in doubt"
            raise mention.line.refusal(f"{cause}; {advice}")
    return scales[unit or "au"]


def _scaled(table: Table, column: int, scale: float) -> RealArray:
    with np.errstate(over="ignore"):
        values: RealArray = table.values[:, column] * scale
    if np.abs(values).max() > 1e100:
        raise table.rows[np.abs(values).argmax()].refusal("a number is too large")
    return values


def parse_field(
    text: str,
    source: str | Path,
    time_unit: str | None = None,
    field_unit: str | None = None,
    interpolation: str = "linear",
) -> SampledField:
    """Read the text of a table; see `read_field`."""
    table = parse_table(text, source)
    columns, prose = read_header(table)
    clock, fields = _layout(table, columns)
    axes = _axes(table, fields, prose, columns[clock].role == TIME)
    mentions = [
        mention
        for lines, binding in ((prose, True), (table.within, False))
        for line in lines
        for mention in table_notes.unit_mentions(line, binding)
    ]
    scale = _scale(TIME, columns[clock], [], mentions, time_unit)
    times = _scaled(table, clock, scale)
    if scale == SCALES[TIME]["s"] and np.abs(times).max() > _LONGEST:
        named = [(name.text, line) for name, line in columns[clock].names]
        name, line = named[0] if named else ("time", table.rows[-1])
        raise line.refusal(f"the unit of {name!r} is unknown: no pulse lasts for so many seconds")
    vectors, peers = np.zeros((len(times), 3)), [columns[i] for i in fields]
    for i, axis in zip(fields, axes, strict=True):
        scale = _scale(FIELD, columns[i], peers, mentions, field_unit)
        vectors[:, "xyz".index(axis)] = _scaled(table, i, scale)
    falls = np.flatnonzero(np.diff(times) <= 0) + 1
    if len(falls):
        earlier, later = table.values[falls[0] - 1 : falls[0] + 1, clock]
        raise table.rows[falls[0]].refusal(f"times must ascend, got {later:g} after {earlier:g}")
    return SampledField(times, vectors, interpolation)


def read_field(
    path: str | Path,
    *,
    time_unit: str | None = None,
    field_unit: str | None = None,
    interpolation: str = "linear",
) -> SampledField:
    """Read a table of a time and the field along z, or along x, y and z.

    Commas, semicolons, tabs or spaces may separate the columns, and decimals may have commas. A
    header or a comment may name the axes (`Ex`) and the units (`time (fs)`). Units are atomic if
    the file mentions none. A line that leaves a unit or a column in doubt is refused.

    Args:
        time_unit: `"au"`, `"as"`, `"fs"`, `"ps"`, `"ns"` or `"s"`.
        field_unit: `"au"`, `"V/m"`, `"kV/m"`, `"MV/m"`, `"GV/m"`, `"TV/m"`, `"V/cm"`, `"kV/cm"`,
            `"MV/cm"`, `"GV/cm"`, `"V/nm"`, or `"V/Å"`, which is also `"V/angstrom"`.
        interpolation: As in `SampledField`.
    """
    return parse_field(read_text(path, MAX_BYTES), path, time_unit, field_unit, interpolation)
