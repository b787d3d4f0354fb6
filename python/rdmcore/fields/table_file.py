"""Tables of field samples: which column is which, and in what unit."""

import re
from pathlib import Path

import numpy as np

from rdmcore.base import checks, units
from rdmcore.base.files import FileFormatError, read_text
from rdmcore.base.tables import Heading, parse_table
from rdmcore.base.types import RealArray
from rdmcore.fields.sampled import SampledField

MAX_BYTES = 2**28

_VOLTS_PER_METRE = 1 / units.V_M_PER_AU
TIME_UNITS = {
    "au": 1.0,
    "as": units.from_fs(1e-3),
    "fs": units.from_fs(1.0),
    "ps": units.from_fs(1e3),
}
FIELD_UNITS = {
    "au": 1.0,
    "v/m": _VOLTS_PER_METRE,
    "v/cm": 1e2 * _VOLTS_PER_METRE,
    "mv/cm": 1e8 * _VOLTS_PER_METRE,
    "v/nm": 1e9 * _VOLTS_PER_METRE,
    "v/angstrom": 1e10 * _VOLTS_PER_METRE,
}
_UNIT_SPELLINGS = {
    "a.u.": "au",
    "a.u": "au",
    "atomic units": "au",
    "v/å": "v/angstrom",
    "v/a": "v/angstrom",
}
_HEADING = re.compile(
    r"(.*?)\s*(?:\((.+)\)|\[(.+)\]|(?:_| in | ?/ ?| )(au|a\.u\.?|as|fs|ps|ns|s|m?v/\w+))"
)
_AXIS = re.compile(r"(?:e|f|field|efield|e-field)?[ _]?([xyz])")
_TIME = re.compile(r"t|times?")


def _header(headings: list[Heading], width: int) -> tuple[list[str], int]:
    """Return the names of the columns, with any row of units joined to them, and their line."""
    if not headings:
        return [], 0
    line, cells, commented = headings[-1]
    bare = [cell.strip("()[]") for cell in cells]
    known = {*TIME_UNITS, *FIELD_UNITS, *_UNIT_SPELLINGS, "s", "ns"}
    if (
        len(headings) > 1
        and len(headings[-2].cells) == len(cells)
        and known & set(map(str.lower, bare))
    ):
        cells = [f"{name} ({unit})" for name, unit in zip(headings[-2].cells, bare, strict=True)]
    names_time = any(_TIME.fullmatch(_name_and_unit(cell)[0]) for cell in cells)
    return ([], 0) if commented and not (names_time and len(cells) == width) else (cells, line)


def _name_and_unit(heading: str) -> tuple[str, str | None]:
    text = heading.strip().lower()[:100].replace("(t)", "")
    match = _HEADING.fullmatch(text)
    if match is None:
        return text, None
    unit = (match[2] or match[3] or match[4]).strip()
    return match[1], _UNIT_SPELLINGS.get(unit, unit)


def parse_field(
    text: str,
    source: str | Path,
    time_unit: str | None = None,
    field_unit: str | None = None,
    interpolation: str = "linear",
) -> SampledField:
    """Read the text of a table; see `read_field`."""
    found, lines, table = parse_table(text, source)
    headings, line = _header(found, table.shape[1])
    if headings:  # Leave out notes, and a data frame's unnamed index.
        kept = [i for i, name in enumerate(headings) if name and not np.isnan(table[0, i])]
        headings, table = [headings[i] for i in kept], table[:, kept]
    columns = [_name_and_unit(heading) for heading in headings] or [("", None)] * table.shape[1]
    clock = next((i for i, (name, _) in enumerate(columns) if _TIME.fullmatch(name)), 0)
    others = [i for i in range(len(columns)) if i != clock]
    named = {i: match[1] for i in others if (match := _AXIS.fullmatch(columns[i][0]))}
    others, axes = list(named) or others, list(named.values())
    if not axes and (len(others) == 1 or (len(others) == 3 and not headings)):
        axes = list("xyz"[-len(others) :])
    if not others or len(set(axes)) != len(others):
        cause = "the columns must be a time and either one field or fields named Ex, Ey or Ez"
        raise FileFormatError(source, f"{cause}, got {headings or len(columns)}", line or lines[0])

    def scaled(column: int, name: str, given: str | None, known: dict[str, float]) -> RealArray:
        stated = columns[column][1]
        if given is not None:
            spelt = str(given).lower()
            given = checks.choice(name, _UNIT_SPELLINGS.get(spelt, spelt), known)
        if stated in known and given not in (None, stated):
            raise FileFormatError(
                source, f"the header says {stated}, and {name} is {given!r}", line
            )
        # Letter case tells mega from milli.
        if (given or stated or "au") not in known or (
            not given and headings and "mV/" in headings[column]
        ):
            cause = (
                f"the unit of {headings[column]!r} is unknown; give {name}, one of {list(known)}"
            )
            raise FileFormatError(source, cause, line)
        with np.errstate(over="ignore"):
            values = table[:, column] * known[given or stated or "au"]
        if np.abs(values).max() > 1e100:
            raise FileFormatError(source, "a number is too large", lines[np.abs(values).argmax()])
        return values

    times, vectors = scaled(clock, "time_unit", time_unit, TIME_UNITS), np.zeros((len(table), 3))
    for column, axis in zip(others, axes, strict=True):
        vectors[:, "xyz".index(axis)] = scaled(column, "field_unit", field_unit, FIELD_UNITS)
    falls = np.flatnonzero(np.diff(times) <= 0) + 1
    if len(falls):
        earlier, later = table[falls[0] - 1 : falls[0] + 1, clock]
        cause = f"times must ascend, got {later:g} after {earlier:g}"
        raise FileFormatError(source, cause, lines[falls[0]])
    return SampledField(times, vectors, interpolation)


def read_field(
    path: str | Path,
    *,
    time_unit: str | None = None,
    field_unit: str | None = None,
    interpolation: str = "linear",
) -> SampledField:
    """Read a CSV file of a time and the field along z, or along x, y and z.

    Commas, semicolons, tabs or spaces may separate the columns, and decimals may have commas. A
    header may name the axes (`Ex`) and the units (`time (fs)`). Otherwise units are atomic.

    Args:
        time_unit: `"au"`, `"as"`, `"fs"` or `"ps"`.
        field_unit: `"au"`, `"V/m"`, `"V/cm"`, `"MV/cm"`, `"V/nm"` or `"V/angstrom"`.
        interpolation: As in `SampledField`.
    """
    return parse_field(read_text(path, MAX_BYTES), path, time_unit, field_unit, interpolation)
