"""The header of a field table: the lines that have one entry for each column."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from rdmcore.readers import table_words
from rdmcore.readers.claims import Doubt
from rdmcore.readers.table_words import COUNTERS, FIELD, OTHER_QUANTITIES, TIME, Name, parse_name
from rdmcore.readers.tables import COMMENT, Table, split_cells, wrong_width
from rdmcore.readers.text import LONGEST_COMMENT, Line

_LABEL = re.compile(r"^[^\W\d][\w ]{0,30}[:=]\s*|^(?i:long name|units?|columns?)[\t,; ]\s*")
_ONE_QUOTE = re.compile(r"""'[^']*'|"[^"]*\"""")
_ORDINALS = ("first", "second", "third", "fourth", "1st", "2nd", "3rd", "4th")
_NUMBERED = re.compile(
    rf"(?:\bcol(?:umn|\.)?[ _#]*(\d\d?)\b|(?:\bthe )?\b({'|'.join(_ORDINALS)})"
    r"(?: col(?:umn)?\b|(?: one)?(?= is\b))"
    r"|(?:^|(?<=[\s,;]))[(\[$]?(\d\d?)(?:[:)\]=]|\. )(?=\s*[^\W\d]))\s*(?:[:=)-]|is\b)?(?: the\b)?",
    re.IGNORECASE,
)
_PLOTTED = re.compile(r"(?<![^\s,;])([xy])(?:[ -]?axis)? ?[:=](?=\s*[^\W\d])", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"(var|v|col|column|spalte) ?\d+|[b-d]|", re.IGNORECASE)
# A cell that has a value, or that goes on with a sentence, is not the name of a column.
_VALUE = re.compile(r"^[~≈<>+−-]?\s*\.?\d[\d.,e+-]*(?!\w\w)|^[^(\[]*[:=]|[)\]],\d")
_SENTENCE = re.compile(
    r"(?:and|or|of|the(?! (?:\w+ )?field)|an|is|are|was|were|to|for|with|from|by|at|on|not|see"
    r"|about|versus|vs|units?|axis|given|measured)(?:\s|$)",
    re.IGNORECASE,
)
_PULSE_LABEL = re.compile(r"\d[\d.]*(?: [^\W\d]|[^\W\d]{2}).*|[\w ]*\d ?nm")  # As "800 nm".
_TIME_AND_LABEL = re.compile(r"(t(?:ime)? ?[(\[][^)\]]+[)\]])[\s,;|]+([^:=\s].*)", re.IGNORECASE)
_SIGNAL_WORDS = {"signal", "value", "amp", "pump", "probe", "envelope", "phase", "error"}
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
        self.role = self.role or name.role
        self.axis = self.axis or name.axis
        self.plain |= name.plain
        if name.unit or name.plain or not _PLACEHOLDER.fullmatch(name.text):
            self.names.append((name, line))

    @property
    def words(self) -> set[str]:
        return {word for name, _ in self.names for word in name.words} - {"a"}


def _grouped(text: str) -> list[str]:
    """Split at single spaces, but keep a name of several words together, and with its unit."""
    for unit in table_words.units_in(text):  # A space within a unit must not split it.
        inside = text[unit.start : unit.end].replace(" ", "_").replace("._u", ".u.")
        text = text[: unit.start] + inside + text[unit.end :]
    groups: list[str] = []
    for token in _TOKEN.findall(text):
        new = parse_name(token)
        last = parse_name(groups[-1] if groups else "")
        qualifies = token.lower() in ("in", "/") or (not new.words and token[0] != '"')
        continues = new.plain and last.plain and new.role == last.role and not last.unit
        continues |= last.words + new.words[:1] == ["vector", "potential"]
        if last.words and (qualifies or (continues and not (new.axis and last.axis))):
            groups[-1] += " " + token
        else:
            groups.append(token.strip('",;'))
    return groups


def ways_to_cut(text: str, table: Table) -> Iterator[tuple[list[str], bool]]:
    """Yield the ways to cut a line into cells, and whether a true delimiter made the cut."""
    width = table.values.shape[1]
    label = _LABEL.match(text)
    rest = text[label.end() :] if label and not _named(label[0]) else text
    if label and "col" not in label[0].lower() and _ONE_QUOTE.fullmatch(rest):
        return  # As in comment="old run, t (fs)".
    for part in dict.fromkeys([rest, text, text.lstrip("; ")]):
        for delimiter in "\t;|,":
            if delimiter in part:
                cells = split_cells(part, delimiter)
                cuts = _ONE_QUOTE.sub("", part).count(delimiter)
                blanks = min(cuts + 1, width) - len(cells)
                yield cells + [""] * blanks, delimiter == table.delimiter
        yield re.split(r"\s{2,}(?![\s(\[])", part.strip()), False
        groups = _grouped(part)
        yield groups, False
        if table.delimiter == " " and not table_words.units_in(part):
            yield part.split(), False
        if width == 2 < len(groups):
            cells = [groups[0], " ".join(groups[1:])]
            if _is_time_and_field(*map(parse_name, cells)):
                yield cells, False


def _named(text: str) -> bool:
    """Tell whether a text names the time or an axis."""
    words = table_words.words_of(text)
    return TIME in table_words.roles_in(words) or bool(table_words.axes_in(words))


def _is_time_column(name: Name) -> bool:
    """Only a header has "t (fs)" or "delay_ps". "tau (fs)" is more often a parameter."""
    is_time = name.plain and name.role == TIME and not {"tau", "τ"} & set(name.words)
    return is_time and name.has_marked_unit


def _is_time_and_field(time: Name, other: Name) -> bool:
    """After "t (fs)", any phrase that starts with the field is its name, as "field at sample"."""
    words = [word for word in other.words if word not in ("the", "laser")]
    is_field = table_words.roles_in(words[:1]) == {FIELD} and not table_words.PARAMETERS & set(
        words
    )
    may_be_a_plot = set(words) & {"x", "y", "z"}  # As in "time (fs) x axis".
    return _is_time_column(time) and is_field and not may_be_a_plot


def _is_one_name(name: Name) -> bool:
    """Tell whether a cell could name a column. Its unit must come last, unlike in "fs pulse"."""
    measures = {unit.measures for unit in table_words.units_in(name.text)} - {None}
    kinds = (table_words.roles_in(name.words), set(table_words.axes_in(name.words)), measures)
    is_phrase = any(unit.measures for unit in table_words.evident_units(" ".join(name.words)))
    return not is_phrase and not _VALUE.search(name.text) and all(len(kind) < 2 for kind in kinds)


def _are_names(names: list[Name], delimited: bool) -> bool:
    """Tell the cells of a header from the parts of a sentence."""
    is_heading = delimited and names[0].is_t and names[0].has_marked_unit
    if not is_heading and any(_SENTENCE.match(name.text) for name in names):
        return False
    return all(map(_is_one_name, names))


def _is_understood(name: Name) -> bool:
    """Tell whether a cell names what a field table holds, as "THz signal (V/nm)" does."""
    if name.plain or name.is_vector_potential or (name.axis and len(name.words) <= 2):
        return True
    if not name.has_known_unit:
        return name.unit is None and set(name.words) <= COUNTERS | _SIGNAL_WORDS
    if not name.words or table_words.PARAMETERS & set(name.words):
        return False
    is_signal = name.words[-1] in _SIGNAL_WORDS or name.words[-1] in table_words.ROLES
    return bool(is_signal or (name.role and name.has_marked_unit))


def _is_header(names: list[Name], is_row: bool, is_last: bool) -> bool:
    """Tell a header from prose that happens to have as many parts as the table has columns.

    Args:
        is_row: Whether the line has the delimiter of the rows, and no comment mark.
        is_last: Whether it is the last line above them that has no comment mark.
    """
    if len(names) == 2 and _is_time_and_field(*names):
        return True
    has_bare_unit = any(not name.words and name.has_known_unit for name in names)
    if has_bare_unit and (is_row or not any(name.words for name in names)):
        return True
    understood = [name for name in names if name.words and _is_understood(name)]
    has_time = any(name.role == TIME for name in understood)
    has_axis = any(name.plain and name.axis for name in names)
    if is_row:
        is_labelled = has_time or has_axis or any(name.has_marked_unit for name in names)
        return understood == names or any(name.is_t for name in names) or (is_last and is_labelled)
    if all(name.role == TIME or set(name.words) & COUNTERS for name in names):
        return False
    if has_time and all(map(_is_understood, names)):
        return True
    # Other names may follow "t" or "t (fs)", unlike "time in fs", if the field's column is clear.
    time, second = names[:2]
    has_units = time.has_marked_unit or (time.has_known_unit and second.has_known_unit)
    if not time.is_t or (time.unit and not has_units):
        return False
    if not has_units and any(name.unit and not name.has_known_unit for name in names):
        return False
    if len(names) == 2:
        return second.unit is not None or not set(second.words) & OTHER_QUANTITIES
    return has_axis or (second.plain and second.role == FIELD)


def _heading(line: Line, text: str, table: Table, is_last: bool) -> tuple[list[Name], str] | None:
    """Return a name for each column and the words that are left, if the line is a header."""
    width = table.values.shape[1]
    if re.match(r"\W*\w+\(X\)", text):  # Origin marks the abscissa and the ordinates.
        text = re.sub(r"\([XY]\)", "", text)
    for cells, delimited in ways_to_cut(text, table):
        names = [parse_name(cell) for cell in cells[:width]]
        extra = " ".join(cells[width:])
        is_row = delimited and not COMMENT.match(line.text)
        has_label = len(cells) == width == 2 and _PULSE_LABEL.fullmatch(cells[1])
        is_heading = has_label and (is_row or ((delimited or is_last) and names[0].is_t))
        if is_heading and _is_time_column(names[0]):
            without_values = re.sub(r"\d[\d.]* ?\S+", "", cells[1]).strip()
            return [names[0], parse_name(without_values)], cells[1]
        if len(names) < width or _named(extra) or not _are_names(names, delimited):
            continue
        if not delimited and names[0].role and len({name.role for name in names}) == 1:
            continue  # One name of several words, such as "electric field".
        if extra and not is_row:
            is_complete = names[0].is_t and all(name.plain for name in names)
            if not is_complete or _VALUE.search(extra) or _SENTENCE.match(extra):
                continue
        if _is_header(names, is_row, is_last):
            return names, "" if is_row else extra
    # Right above two columns and without a comment mark, "t (fs)" may be followed by any label.
    labelled = _TIME_AND_LABEL.fullmatch(text.strip())
    if not labelled or not is_last or width != 2:
        return None
    time, label = map(parse_name, labelled.groups())
    if not time.has_known_unit or set(label.words) & OTHER_QUANTITIES:
        return None
    return [time, parse_name("")], label.text


def _numbered(line: Line, text: str) -> list[tuple[int, Name, Line]]:
    """Read a line of nothing but entries such as `column 2: Ez (V/nm)` or `1:time 2:Ez`."""
    marks = list(_NUMBERED.finditer(text))
    if not marks or table_words.words_of(_LABEL.sub("", text[: marks[0].start()])):
        return []
    ends = [mark.start() for mark in marks[1:]] + [len(text)]
    entries = []
    for mark, end in zip(marks, ends, strict=True):
        number = _ORDINALS.index(mark[2].lower()) % 4 + 1 if mark[2] else int(mark[1] or mark[3])
        cell = re.sub(r"\band\s*$", "", text[mark.end() : end]).strip(" \t,;")
        entries.append((number, parse_name(cell), line))
    names = [name for _, name, _ in entries]
    # A lone "1. delay in fs" may be an item of any list.
    if "col" in text.lower() or (len(names) > 1 and any(name.plain for name in names)):
        is_header = any(name.plain or (name.role and _is_understood(name)) for name in names)
    else:
        is_header = names[0].plain and (names[0].role == FIELD or names[0].is_t)
    return entries if is_header and _are_names(names, False) else []


def read_header(table: Table) -> tuple[list[Column], list[Line], list[Doubt]]:
    """Return what the header says of each column, the other lines, and those that do not fit."""
    width = table.values.shape[1]
    columns = [Column() for _ in range(width)]
    comments = []
    misfits = []
    numbered: list[tuple[int, Name, Line]] = []
    titles = [line.number for line in table.around if not COMMENT.match(line.text)]
    last_title = max((number for number in titles if number < table.rows[0].number), default=0)
    for line in table.around:
        text = table_words.normalised(line.words[:LONGEST_COMMENT])
        if width == 2:  # As in "x: time (fs)", these are the abscissa and the ordinate.
            text = _PLOTTED.sub(lambda match: f"{'xy'.index(match[1].lower()) + 1}:", text)
        if table_words.words_of(text) in (["x", "y"], ["x", "y", "type"]) and width == 2:
            if not COMMENT.match(line.text):
                raise line.refusal("y may be an axis or the ordinate; name the columns t and Ez")
            for note in table.within:  # gnuplot calls every table "x y type".
                if note.words == "u":
                    raise note.refusal("gnuplot marks this point as undefined")
        elif entries := _numbered(line, text):
            numbered += entries
        elif heading := _heading(line, text, table, line.number == last_title):
            for column, name in zip(columns, heading[0], strict=True):
                column.add(name, line)
            comments.append(line._replace(words=heading[1]))
        else:
            comments.append(line)
            if _is_misfit(line, text, table):
                misfits.append(line)
    first = min([1, *(number for number, _, _ in numbered)])
    for number, name, line in numbered:
        if number - first < width:
            columns[number - first].add(name, line)
        else:
            misfits.append(line)
    cause = f"these names are not used, as they do not fit a time and a field in {width} columns"
    return columns, comments, [Doubt(line, cause) for line in misfits]


def _is_misfit(line: Line, text: str, table: Table) -> bool:
    """Tell whether a comment looks like the header of another table. Refuse a row that does."""
    width = table.values.shape[1]
    for cells, delimited in ways_to_cut(text, table):
        names = [parse_name(cell) for cell in cells]
        if len(names) < 2 or not _are_names(names, False):
            continue
        if len(names) == width:
            is_only_a_unit = width == 2 and names[0].has_known_unit  # That has its own warning.
            if names[0].is_t and not is_only_a_unit and not set(names[1].words) & COUNTERS:
                return any(name.role != TIME for name in names)
        elif all(name.plain for name in names):
            is_row = delimited and not COMMENT.match(line.text)
            if is_row and len(names) < width:
                raise wrong_width(table.rows[0], len(names), width, table.delimiter)
            is_vector = width == 4 and len(names) == 2 and not names[1].axis
            if {name.role for name in names} == {TIME, FIELD} and not is_vector:
                if is_row:
                    raise line.refusal(f"{len(names)} columns are named, and the rows have {width}")
                return True
    return False
