"""The header of a field table: the lines that have one entry for each column."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from rdmcore.readers import table_words as vocabulary
from rdmcore.readers.table_words import TIME, Name, parse_name
from rdmcore.readers.tables import COMMENT, Line, Table, split_cells, wrong_width
from rdmcore.readers.text import parse_number

_LABEL = re.compile(r"^[^\W\d][\w ]{0,30}[:=]\s*|^(?i:long name|units?|columns?)[\t,; ]\s*")
_ORDINALS = ("first", "second", "third", "fourth", "1st", "2nd", "3rd", "4th")
_NUMBERED = re.compile(
    rf"(?:\bcol(?:umn|\.)?[ _#]*(\d\d?)\b|(?:\bthe )?\b({'|'.join(_ORDINALS)})"
    r"(?: col(?:umn)?\b|(?: one)?(?= is\b))"
    r"|(?:^|(?<=[\s,;]))[(\[$]?(\d\d?)(?:[:)\]=]|\. )(?=\s*[^\W\d]))\s*(?:[:=)-]|is\b)?(?: the\b)?",
    re.IGNORECASE,
)
_PLOTTED = re.compile(r"(?<![^\s,;])([xy])(?:[ -]?axis)? ?[:=](?=\s*[^\W\d])", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"(var|v|col|column|spalte) ?\d+|[a-d]|", re.IGNORECASE)
_CONNECTIVES = {"unit", "units", "axis", "is", "are", "given", "measured"}
_PARAMETERS = {"duration", "fwhm", "width", "period", "dt", "sigma", "center", "centre", "t0"}
_TOKEN = re.compile(r'"[^"]*"|(?:\([^()]*\)|\[[^\[\]]*\]|\S)+')


@dataclass
class Column:
    """All that the header says of one column, each name with its line."""

    names: list[tuple[Name, Line]] = field(default_factory=list)
    role: str | None = None
    axis: str | None = None
    plain: bool = False

    def add(self, name: Name, line: Line) -> None:
        for ours, theirs in ((self.role, name.role), (self.axis, name.axis)):
            if ours and theirs and ours != theirs:
                earlier = self.names[0][1].number
                raise line.refusal(f"{name.text!r} contradicts line {earlier} about its column")
        self.role, self.axis = self.role or name.role, self.axis or name.axis
        self.plain |= name.plain
        if name.unit or name.plain or not _PLACEHOLDER.fullmatch(name.text):
            self.names.append((name, line))

    @property
    def words(self) -> set[str]:
        return {word for name, _ in self.names for word in name.words}


def _grouped(text: str) -> list[str]:
    """Split at single spaces, but keep a name of several words together, and with its unit."""
    for unit in vocabulary.units_in(text):  # A space within a unit must not split it.
        inside = text[unit.start : unit.end].replace(" ", "_").replace("._u", ".u.")
        text = text[: unit.start] + inside + text[unit.end :]
    groups: list[str] = []
    for token in _TOKEN.findall(text):
        new, last = parse_name(token), parse_name(groups[-1] if groups else "")
        qualifies = token.lower() in ("in", "/") or (not new.words and token[0] != '"')
        continues = new.plain and last.plain and new.role == last.role and not last.unit
        if last.words and (qualifies or (continues and not (new.axis and last.axis))):
            groups[-1] += " " + token
        else:
            groups.append(token.strip('",;'))
    return groups


def _splits(text: str, table: Table) -> Iterator[tuple[list[str], bool]]:
    """Yield the ways to cut a line into cells, and whether a true delimiter made the cut."""
    width = table.values.shape[1]
    label = _LABEL.match(text)
    rest = text[label.end() :] if label and not _named(label[0]) else text
    for part in dict.fromkeys([rest, text, text.lstrip("; ")]):
        for delimiter in "\t;|,":
            if delimiter in part:
                cells = split_cells(part, delimiter)
                blanks = min(part.count(delimiter) + 1, width) - len(cells)
                yield cells + [""] * blanks, delimiter == table.delimiter
        yield re.split(r"\s{2,}(?![\s(\[])", part.strip()), False
        yield _grouped(part), False
        if table.delimiter == " " and not vocabulary.units_in(part):
            yield part.split(), False


def _named(text: str) -> bool:
    """Tell whether a text names the time or an axis."""
    words = vocabulary.words_of(text)
    return any(vocabulary.role_of(word) == TIME or vocabulary.axis_of(word) for word in words)


def _is_one_name(name: Name) -> bool:
    roles = {vocabulary.role_of(word) for word in name.words} - {None}
    axes = {vocabulary.axis_of(word) for word in name.words} - {None}
    continues_a_sentence = bool(name.words) and set(name.words) <= _CONNECTIVES
    measures = {unit.measures for unit in vocabulary.units_in(name.text)} - {None}
    return max(len(roles), len(axes), len(measures)) < 2 and not continues_a_sentence


def _lists_parameters(names: list[Name]) -> bool:
    """Tell "FWHM (fs), peak (V/nm)" and "duration (fs) 30" from a header."""
    first = names[0]
    has_value = any(parse_number(name.text) is not None for name in names[1:])
    return not first.plain and (has_value or bool(_PARAMETERS & set(first.words)))


def _is_phrase(names: list[Name]) -> bool:
    """Tell "short fs pulse" from a header: its unit follows no name of the time, or bracket."""
    first = names[0]
    bare = first.unit is not None and not first.plain and not re.search(r"[(\[/_]", first.text)
    return bare and any(name.words and not name.unit for name in names[1:])


def _heading(line: Line, text: str, table: Table) -> tuple[list[Name], str] | None:
    """Return a name for each column and the words that are left, if the line is a heading."""
    width, commented = table.values.shape[1], bool(COMMENT.match(line.text))
    if re.match(r"\W*\w+\(X\)", text):  # Origin marks the abscissa and the ordinates.
        text = re.sub(r"\([XY]\)", "", text)
    for cells, delimited in _splits(text, table):
        if len(cells) < width:
            continue
        names, extra = [parse_name(cell) for cell in cells[:width]], " ".join(cells[width:])
        telling = [
            name.plain
            or (
                (name.unit is not None and bool(vocabulary.units_in(name.unit.name)))
                and not re.search(r"[:=]|(?<![\w^-])\d", name.text)
            )
            for name in names
        ]
        one_phrase = not delimited and names[0].role and len({name.role for name in names}) == 1
        if one_phrase or _named(extra) or not all(map(_is_one_name, names)):
            continue
        if extra and not (delimited and not commented) and not all(name.plain for name in names):
            continue
        if _lists_parameters(names) or (not delimited and _is_phrase(names)):
            continue
        if sum(telling) > 1 or (telling[0] and names[0].role == TIME):
            return names, "" if delimited and not commented else extra
        if any(telling) and delimited and not commented:
            return names, ""
    return None


def _numbered(line: Line, text: str) -> list[tuple[int, Name, Line]]:
    """Read entries such as `column 2: Ez (V/nm)` or `1:time 2:Ez`."""
    marks = list(_NUMBERED.finditer(text))
    entries = []
    for mark, end in zip(marks, [*(mark.start() for mark in marks), len(text)][1:], strict=True):
        number = _ORDINALS.index(mark[2].lower()) % 4 + 1 if mark[2] else int(mark[1] or mark[3])
        cell = re.sub(r"\band\s*$", "", text[mark.end() : end]).strip(" \t,;")
        entries.append((number, parse_name(cell), line))
    before = vocabulary.words_of(_LABEL.sub("", text[: marks[0].start()])) if marks else []
    return entries if not before and any(name.role for _, name, _ in entries) else []


def read_header(table: Table) -> tuple[list[Column], list[Line]]:
    """Return what the headings say of each column, and the words that are not in headings."""
    width = table.values.shape[1]
    columns, prose = [Column() for _ in range(width)], []
    numbered: list[tuple[int, Name, Line]] = []
    for line in table.around:
        text = vocabulary.normalised(line.words)
        if width == 2:  # As in "x: time (fs)", these are the abscissa and the ordinate.
            text = _PLOTTED.sub(lambda match: f"{'xy'.index(match[1].lower()) + 1}:", text)
        if vocabulary.words_of(text) in (["x", "y"], ["x", "y", "type"]) and width == 2:
            if not COMMENT.match(line.text):
                raise line.refusal("y may be an axis or the ordinate; name the columns t and Ez")
            _require_defined(table)
        elif len(text) > 2000:
            prose.append(line)
        elif entries := _numbered(line, text):
            numbered += entries
        elif heading := _heading(line, text, table):
            for column, name in zip(columns, heading[0], strict=True):
                column.add(name, line)
            prose.append(line._replace(words=heading[1]))
        else:
            _require_no_other_width(line, text, table)
            prose.append(line)
    first = min([1, *(number for number, _, _ in numbered)])
    for number, name, line in numbered:
        if number - first >= width:
            raise line.refusal(f"there is no column {number}: the rows have {width}")
        columns[number - first].add(name, line)
    return columns, prose


def _require_defined(table: Table) -> None:
    """gnuplot calls every table "x y type", and marks the points that have no value with u."""
    for note in table.within:
        if note.words == "u":
            raise note.refusal("gnuplot marks this point as undefined")


def _require_no_other_width(line: Line, text: str, table: Table) -> None:
    """Refuse a line of nothing but names, which do not match the columns."""
    width = table.values.shape[1]
    for cells, delimited in _splits(text, table):
        names = [parse_name(cell) for cell in cells]
        if len(names) in (1, width) or not all(name.plain for name in names):
            continue
        if delimited and not COMMENT.match(line.text) and len(names) < width:
            raise wrong_width(table.rows[0], len(names), width, table.delimiter)
        vector = width == 4 and len(names) == 2 and names[0].role == TIME and not names[1].axis
        if not vector and any(name.role == TIME for name in names):
            raise line.refusal(f"{len(names)} columns are named, and the rows have {width}")
