"""Tables of numbers, as spreadsheets and other programs save them."""

import csv
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rdmcore.base.errors import FileFormatError
from rdmcore.base.types import RealArray
from rdmcore.readers.text import excerpt, parse_number

# A spreadsheet's errors, such as #N/A, are cells and not comments.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|##+\s*[,;\t])"
COMMENT = re.compile(rf'\s*"?(?:{_HASH}|[%!@*]|//|;+\s*[^\W\d][^;]*$)')
_END_COMMENT = re.compile(rf"(?<=[\d.])(?:\s*{_HASH}|\s+(?:[%!]|//)\s*(?=[^\W\d]))")
_MISSING = re.compile(r"[+-]?(nan|inf\w*)|n/?a|none|null|missing|#.*|\?*", re.IGNORECASE)
_DATE = re.compile(r"\d+([-/:.])\d+\1\d|\d:\d\d")
_SAMPLE = 30  # So many of the last lines show what a row looks like.


class Line(NamedTuple):
    """A line of a file, and the words on it that are not data."""

    source: str | Path
    number: int
    text: str
    words: str = ""

    def refusal(self, cause: str) -> FileFormatError:
        """Return an error that quotes the line."""
        shown = "".join(c if c.isprintable() or c == "\t" else "?" for c in self.text.strip()[:300])
        return FileFormatError(self.source, f"{cause}. The line is: {shown}", self.number)


class Table(NamedTuple):
    """Numbers, and all the words around them.

    Attributes:
        values: `(rows, columns)`. NaN throughout a column of notes, which has no number at all.
        rows: The line of each row.
        around: The lines of words above and below the numbers.
        within: Comments among the rows, and each distinct note.
        split_decimals: Whether the commas between the columns could be decimal marks.
    """

    values: RealArray
    rows: list[Line]
    around: list[Line]
    within: list[Line]
    delimiter: str
    split_decimals: bool


def split_cells(text: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without the empty ones at its end."""
    plain = text.strip().rstrip(",;").replace("\t", " ") if delimiter == " " else text
    try:
        row = next(csv.reader([plain], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [text]
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    return parse_number(cell.replace(",", "."))


def _numeric(cells: list[str]) -> tuple[int, ...]:
    return tuple(i for i, cell in enumerate(cells) if _number(cell) is not None)


def _is_comment(line: Line, delimiter: str) -> bool:
    return bool(COMMENT.match(line.text)) or (delimiter != ";" and line.text.lstrip()[0] == ";")


def _data_and_comment(line: Line) -> list[str]:
    return _END_COMMENT.split(line.text, maxsplit=1)


def _row_shape(lines: list[Line], fewest: int) -> tuple[str, tuple[int, ...]]:
    """Return the delimiter that makes most rows of numbers, and the columns that have them."""
    last = [line for line in lines if not COMMENT.match(line.text)][-_SAMPLE:]
    best: tuple[tuple[int, int], str, tuple[int, ...]] = ((0, 0), " ", (0,) * (fewest == 1))
    for delimiter in (";", "\t", "|", ",", " "):
        rows = [split_cells(_data_and_comment(line)[0], delimiter) for line in last]
        numeric = [(row, columns) for row in rows if len(columns := _numeric(row)) > 1]
        score = len(numeric), sum(len(row) - row.count("") == len(at) for row, at in numeric)
        if score > best[0]:
            best = score, delimiter, Counter(at for _, at in numeric).most_common(1)[0][0]
    return best[1:]


def _is_faulty_row(cells: list[str], columns: tuple[int, ...]) -> bool:
    """A faulty first or last row must not pass for a title or a footer."""
    found = _numeric(cells)
    if len(cells) <= columns[-1]:
        return 0 < len(found) == len(cells)
    if len(found) >= max(len(columns), len(cells) - 1, 2):
        return True
    wrong = [cells[i] for i in columns if i not in found]
    if any(_DATE.search(cell) for cell in wrong):
        return False
    if all(_MISSING.fullmatch(cell) or re.match(r"[^a-zA-Z]*\d", cell) for cell in wrong):
        return True
    damaged = all(re.search(r"\d", cell) for cell in wrong)
    return len(cells) == columns[-1] + 1 and (columns[0] in found or (bool(found) and damaged))


def parse_table(text: str, source: str | Path, fewest: int = 2) -> Table:
    """Read columns apart by commas, semicolons, tabs or spaces, with decimal points or commas.

    There must be `fewest` rows and columns. Rows of nothing but NaN may pad the ends.
    """
    lines = [
        Line(source, number, content, content)
        for number, content in enumerate(text.split("\n"), 1)
        if content.strip().strip(' \t,;|"')
    ]
    delimiter, columns = _row_shape(lines, fewest)

    def cells(index: int) -> list[str]:
        return split_cells(_data_and_comment(lines[index])[0], delimiter)

    def is_row(index: int) -> bool:
        found = _numeric(row := cells(index))
        return found == columns or len(row) == len(found) > 1

    plain = [i for i, line in enumerate(lines) if not _is_comment(line, delimiter)]
    first = next((k for k, i in enumerate(plain) if columns and is_row(i)), None)
    if first is None:
        raise FileFormatError(source, "no line holds numbers" + " in two columns" * (fewest > 1))
    last = next(k for k in reversed(range(len(plain))) if is_row(plain[k]))

    def is_data(k: int) -> bool:
        row = cells(plain[k])
        padding = fewest > 1 and all(cell.lower() == "nan" for cell in row)
        return not padding and _is_faulty_row(row, columns)

    while first > 0 and is_data(first - 1):
        first -= 1
    for k in range(last + 1, len(plain)):  # A row that is cut off must not pass for a footer.
        if is_data(k) or re.match(r'\s*"?[+−-]?[.,]?\d', lines[plain[k]].text):
            last = k
    rows = [lines[i] for i in plain[first : last + 1]]
    if len(rows) < fewest:
        raise FileFormatError(source, f"at least 2 rows of numbers are needed, got {len(rows)}")
    top, bottom = plain[first], plain[last] + 1
    values, within = _values(rows, delimiter, columns)
    if bottom - top > len(rows):
        within += [line for line in lines[top:bottom] if _is_comment(line, delimiter)]
    split = delimiter == "," and not any("." in row.text or '"' in row.text for row in rows)
    return Table(values, rows, lines[:top] + lines[bottom:], within, delimiter, split)


def wrong_width(line: Line, expected: int, found: int, delimiter: str) -> FileFormatError:
    """Return the error for a row with too few or too many cells."""
    hint = "; decimal commas need semicolons between the columns"
    cause = f"{expected} columns are expected, got {found}"
    return line.refusal(cause + hint * (delimiter == "," and found > expected))


def _values(
    rows: list[Line], delimiter: str, columns: tuple[int, ...]
) -> tuple[RealArray, list[Line]]:
    """Return the numbers, and the words in the rows."""
    with suppress(ValueError):  # NumPy is far faster, where the rows are clean.
        texts = [row.text for row in rows]
        values = np.loadtxt(texts, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
        if np.isfinite(values).all():
            return values, []
    width = columns[-1] + 1
    values, marks = np.full((len(rows), width), np.nan), set()
    notes: dict[str, Line] = {}
    for row, line in zip(values, rows, strict=True):
        data, *words = _data_and_comment(line)
        cells = split_cells(data, delimiter)
        if len(cells) < width or _numeric(cells[width:]):
            raise wrong_width(line, width, len(cells), delimiter)
        for i, cell in enumerate(cells):
            value = _number(cell)
            if i in columns and value is not None:
                row[i] = value
                marks |= {".", ","} & set(cell)
            elif i in columns:
                raise line.refusal(f"{excerpt(cell)} is not a number")
            elif value is not None:
                raise line.refusal(f"column {i + 1} has a number here, and none in other rows")
            elif cell:
                words.append(cell)
        if len(marks) == 2:
            raise line.refusal(
                "both points and commas occur in numbers; use one for decimals, none for thousands"
            )
        for note in words:
            notes.setdefault(note, line._replace(words=note))
    return values, list(notes.values())
