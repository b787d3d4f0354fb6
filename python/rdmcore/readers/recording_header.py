"""The words of a recording's table: which column holds what, and the unit of the dipole."""

import re
from typing import NamedTuple

from rdmcore.base import checks, units
from rdmcore.readers import table_words
from rdmcore.readers.claims import Claim, Doubt, Weight, settle, split_title
from rdmcore.readers.table_header import ways_to_cut
from rdmcore.readers.table_words import FIELD, TIME, Name
from rdmcore.readers.tables import Table
from rdmcore.readers.text import LONGEST_COMMENT, Line

DIPOLE = "dipole"
DIPOLE_SCALES = {"au": 1.0, "debye": 1 / units.DEBYE_PER_AU, "eÅ": 1 / units.ANGSTROM_PER_BOHR}

_SPELLINGS = {
    "au": r"a\.? ?u\.?|atomic units?|e ?[*·.]? ?(?:bohr|a_?0)",
    "debye": r"debyes?|(?-i:D)",
    "eÅ": r"e ?[*·.]? ?(?:[aå]ngstr[oö]ms?|ang|å|(?-i:A))",
}
_UNIT = "|".join(_SPELLINGS.values())
_UNIT_AT_END = re.compile(rf"(?<=.)(?:[(\[](?:in )?({_UNIT})[)\]]|[ _/]({_UNIT}))$", re.IGNORECASE)
_KINDS = "total|induced|electronic|electric"
_DIPOLE_NAME = re.compile(
    rf"(?:(?:{_KINDS}) )?(?:([xyz]) )?(?:dipole(?: moment)?|dip|mu|μ|d) ?([xyz])?"
)
# These spaces lie within the name of one column.
_WITHIN_NAME = re.compile(
    rf"\b({_KINDS}) (?=dipole)|(dipole) (?=moment)| in (?=debye)| (?=debye)", re.IGNORECASE
)
_STATEMENT = re.compile(  # As "dipole in debye", "dipole_unit=D", or the end of "units: fs, debye".
    r" *(?:(?:the )?(?:dipole(?: moment)?|mu)s?(?:[ _]units?)?(?: is| are)?(?: given)?"
    rf"(?: in | ?[=:(\[] ?)({_UNIT})[)\]]?|(debye))\.? *(?:[,;]|$)",
    re.IGNORECASE,
)
_MENTION = re.compile(r"debye|\bdipole.*\bin (?:(?-i:D)|C ?[*·.]? ?m|e ?[*·.]? ?[aå]\w*)\b", re.I)
_NUMBERED = re.compile(r"(?:^|[\s,;]+)(?:col(?:umn|\.)? ?)?[(\[]?(\d\d?)(?:[:)\]]|\. ) *", re.I)
_UNNAMED_COLUMNS = {3: "t field dipole", 7: "t Ex Ey Ez mu_x mu_y mu_z"}
_UNNAMED_KICKED_COLUMNS = {2: "t dipole", 4: "t mu_x mu_y mu_z"}


class Heading(NamedTuple):
    """What a column holds, and the line that says so. `role` is None for one that is not read."""

    role: str | None
    axis: str | None
    name: Name
    line: Line
    dipole_unit: str | None = None


def _dipole_unit(text: str) -> str | None:
    fitting = (name for name, spelt in _SPELLINGS.items() if re.fullmatch(spelt, text, re.I))
    return next(fitting, None)


def _heading(cell: str, line: Line) -> Heading:
    unit = _UNIT_AT_END.search(cell)
    without_unit = cell[: unit.start()] if unit else cell
    name = table_words.parse_name(re.sub(r"^[<⟨](.*?)[>⟩]", r"\1", without_unit))
    if found := _DIPOLE_NAME.fullmatch(" ".join(name.words)):
        dipole_unit = _dipole_unit(unit[1] or unit[2]) if unit else None
        return Heading(DIPOLE, found[1] or found[2], name, line, dipole_unit)
    name = table_words.parse_name(cell)
    is_bare_axis = name.words in (["x"], ["y"], ["z"])
    is_field = name.role == FIELD and name.plain and not is_bare_axis
    return Heading(TIME if name.is_t else FIELD if is_field else None, name.axis, name, line)


def _text(line: Line) -> str:
    return table_words.normalised(line.words[:LONGEST_COMMENT])


def _cuts(line: Line, table: Table) -> list[list[str]]:
    """Return the ways to cut a line into the names of columns."""
    text = _WITHIN_NAME.sub(lambda match: f"{match[1] or match[2] or ''}_", _text(line))
    return [cells for cells, _ in ways_to_cut(text, table)]


def _numbered(above: list[Line], width: int) -> list[Heading]:
    """Read entries such as `column 2: dipole` or `1:t 2:mu`, if they name every column."""
    headings = {}
    for line in above:
        before, *parts = _NUMBERED.split(_text(line))
        if before.lower().strip(" :") in ("", "columns"):
            for number, cell in zip(parts[::2], parts[1::2], strict=True):
                headings[int(number)] = _heading(cell.strip(), line)
    numbers = sorted(headings)
    is_complete = numbers in (list(range(width)), list(range(1, width + 1)))
    return [headings[number] for number in numbers] if is_complete else []


def _is_unit(text: str) -> bool:
    spans = [(unit.start, unit.end) for unit in table_words.units_in(text)]
    return bool(_dipole_unit(text)) or spans == [(0, len(text))]


def _units_row(line: Line, table: Table, width: int) -> list[str]:
    """Return a unit for each column, or "" for one that has none, if the line is a row of them."""
    for cells in [*_cuts(line, table), _text(line).split()]:
        bare = [cell.strip("()[]- ") for cell in cells]
        if len(bare) == width and any(bare) and all(_is_unit(cell) for cell in bare if cell):
            return bare
    return []


def _with_units(
    cells: list[str], lines: list[Line], table: Table
) -> tuple[list[Heading], list[Line]]:
    """Return the headings of the first line, with any row of units below it, and those lines."""
    header = lines[0]
    for below in lines[1:]:
        if row := _units_row(below, table, len(cells)):
            pairs = zip(cells, row, strict=True)
            named = [f"{cell} ({unit})" if unit else cell for cell, unit in pairs]
            return [_heading(cell, header) for cell in named], [header, below]
    return [_heading(cell, header) for cell in cells], [header]


def _names_columns(headings: list[Heading], table: Table) -> bool:
    """Tell whether these are the names of the columns, with a dipole among them."""
    width = table.values.shape[1]
    roles = [heading.role for heading in headings]
    # Last columns of NaN, which stand for unknown axes, are not among a table's values.
    ends_with_nan = table.rows[0].text.lower().rstrip().endswith("nan")
    fits = len(roles) >= width and (ends_with_nan or not any(roles[width:]))
    others = [heading for heading in headings[:width] if heading.role != DIPOLE]
    are_known = all(each.role or set(each.name.words) <= table_words.COUNTERS for each in others)
    return fits and DIPOLE in roles[:width] and (TIME in roles[:width] or are_known)


def _looks_like_a_header(headings: list[Heading], width: int) -> bool:
    has_value = any(re.match(r"[\d=:]", heading.name.text) for heading in headings)
    starts_with_time = headings[0].name.plain and headings[0].name.role == TIME
    return all(heading.role for heading in headings) or (
        len(headings) == width and starts_with_time and not has_value
    )


def read_headings(table: Table, is_kicked: bool) -> tuple[list[Heading], list[Line], list[Doubt]]:
    """Return what each column holds, the lines of words that are not its header, and doubts."""
    width = table.values.shape[1]
    above = [line for line in table.around if line.number < table.rows[0].number]
    headings = _numbered(above, width)
    if any(heading.role == DIPOLE for heading in headings):
        used = [heading.line for heading in headings]
        return headings, [line for line in table.around if line not in used], []

    misfit = headings  # Names that do not fit the columns.
    doubts = []
    for index, line in reversed(list(enumerate(above))):
        for cells in _cuts(line, table):
            headings = [_heading(cell, line) for cell in cells]
            if _names_columns(headings, table):
                headings, used = _with_units(cells[:width], above[index:], table)
                return headings, [each for each in table.around if each not in used], []
            if not misfit and len(cells) > 1 and _looks_like_a_header(headings, width):
                misfit = headings
            if [each.role for each in headings if each.role] == [TIME, DIPOLE, FIELD]:
                cause = "the field is read before the dipole; name the columns in a header"
                doubts.append(Doubt(line, cause))
    usual = (_UNNAMED_KICKED_COLUMNS if is_kicked else _UNNAMED_COLUMNS).get(width)
    if not misfit and usual is not None:
        return [_heading(cell, table.rows[0]) for cell in usual.split()], table.around, doubts
    advice = "" if is_kicked or misfit else "; if the run starts with a kick, give kick"
    if misfit and len(misfit) != width:
        advice = f"; this one names {len(misfit)}, and the rows have numbers in {width}"
    raise (misfit[0].line if misfit else table.rows[0]).refusal(
        f"a header must name each of the {width} columns, with a time and a dipole among them, as "
        f"in 't field dipole' or 't (fs), Ex, mu_x, mu_y'{advice}"
    )


def dipole_claims(comments: list[Line], within: list[Line]) -> tuple[list[Claim[str]], list[Line]]:
    """Return what comments say of the dipole's unit, and the comments without those statements."""
    claims: list[Claim[str]] = []
    rests = []
    for line in comments:
        text = _text(line)
        title, rest = "", text
        if not _STATEMENT.match(text):
            title, rest = split_title(text, "dipole(?:s|_units?)?|mu|debye")
        if stated := _STATEMENT.match(rest):
            unit = _dipole_unit(stated[1] or stated[2])
            assert unit is not None
            claims.append(Claim(line, Weight.STATEMENT, (unit,)))
            rests.append(line._replace(words=title + rest[stated.end() :]))
            continue
        rests.append(line)
        if _MENTION.search(text):
            claims.append(Claim(line, Weight.MENTION))
    claims += [Claim(line, Weight.MENTION) for line in within if _MENTION.search(_text(line))]
    return claims, rests


def dipole_scale(
    headings: list[Heading], comments: list[Claim[str]], given: str | None
) -> tuple[float, list[Doubt]]:
    """Return the size in a.u. of the unit that the argument, the columns or the comments give."""
    advice = f"give dipole_unit, one of {', '.join(DIPOLE_SCALES)}"
    if given is not None:
        given = checks.choice("dipole_unit", _dipole_unit(str(given)) or given, DIPOLE_SCALES)
    claims = []
    for heading in headings:
        unit = heading.dipole_unit
        if heading.name.unit:
            unit = None if unit else _dipole_unit(heading.name.unit.name)
            if unit is None and given is None:
                cause = f"the unit of {heading.name.text!r} is unknown; {advice}"
                raise heading.line.refusal(cause)
        if unit:
            claims.append(Claim(heading.line, Weight.HEADER, (unit,)))
    name, doubts = settle("unit of the dipole", given, claims + comments, "au", advice)
    return DIPOLE_SCALES[name], doubts
