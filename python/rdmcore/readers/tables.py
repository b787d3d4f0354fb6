"""Tables of numbers, as spreadsheets and other programs save them."""

import csv
import math
import re
from contextlib import suppress
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np

from rdmcore.base.errors import FileFormatError
from rdmcore.base.types import RealArray
from rdmcore.readers.text import Line, excerpt, parse_number

# A spreadsheet's errors, such as #N/A, are cells and not comments.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|##+\s*[,;\t])"
COMMENT = re.compile(rf'\s*"?(?:{_HASH}|[%!@*]|//|;+\s*[^\W\d][^;]*$)')
_END_COMMENT = re.compile(rf'(?<=[\d."])(?:[\s,;]*{_HASH}|\s+(?:!|//|%(?=.*[^\W\d_]{{2}})))')
_MISSING = re.compile(r"[+-]?(nan|inf\w*)|n/?a|none|null|missing|#.*|\?*", re.IGNORECASE)
_DATE = re.compile(r"\d+([-/:.])\d+\1\d|\d:\d\d")
_NUMBER_FIRST = re.compile(r'\s*"?[+−-]?[.,]?\d')
_WORD = re.compile(r"[^\W\d_]{2,}")
_DECIMAL = re.compile(r"(?<![\w.])[+−-]?\d+(?:[.,]\d+)?(?:[eEdD][+-]?\d+)?(?![\w.])")
_SAMPLE = 30  # So many of the last lines show what a row looks like.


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
    if re.search(r'\d"[\d.]', text):  # The csv module would join "1.5"2 into one number.
        return [text]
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


def _data(line: Line) -> str:
    return _END_COMMENT.split(line.text, maxsplit=1)[0]


def _row_shape(lines: list[Line], fewest: int) -> tuple[str, tuple[int, ...]]:
    """Return the delimiter that makes most rows of numbers, and the columns that have them."""
    last = [line for line in lines if not COMMENT.match(line.text)][-_SAMPLE:]
    best_score = (0, 0)
    best: tuple[str, tuple[int, ...]] = (" ", (0,) if fewest == 1 else ())
    for delimiter in (";", "\t", "|", ",", " "):
        texts = [_data(line) for line in last if not _is_comment(line, delimiter)]
        rows = [split_cells(text, delimiter) for text in texts]
        rows = [row for row in rows if len(_numeric(row)) > 1]
        without_words = sum(len(row) - row.count("") == len(_numeric(row)) for row in rows)
        if (len(rows), without_words) > best_score:
            best_score = (len(rows), without_words)
            best = (delimiter, mode(map(_numeric, rows)))
    return best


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
    if all(_MISSING.fullmatch(cell) or _is_damaged_number(cell) for cell in wrong):
        return True
    damaged = all(re.search(r"\d", cell) for cell in wrong)
    return len(cells) == columns[-1] + 1 and (columns[0] in found or (bool(found) and damaged))


def _is_damaged_number(text: str) -> bool:
    """Tell "1.5e" or "~2" from "800 nm" and from a date."""
    return bool(re.match(r"[^a-zA-Z]*\d", text)) and not (_WORD.search(text) or _DATE.search(text))


def _continues(cells: list[str], rows: list[list[str]], columns: tuple[int, ...]) -> bool:
    """Tell whether a line, without its words, would be the next step after two rows."""
    numbers = [number for cell in cells for number in _DECIMAL.findall(cell)]
    if len(numbers) != len(columns) or len(rows) < 2:
        return False
    starts = [numbers[0], *(cell for row in rows for cell in row[columns[0] :][:1])]
    steps = [number for number in map(_number, starts) if number is not None]
    return len(steps) == 3 and math.isclose(steps[0] - steps[2], steps[2] - steps[1], rel_tol=0.01)


def _rows(lines: list[Line], delimiter: str, columns: tuple[int, ...], fewest: int) -> list[Line]:
    """Return the lines from the first row to the last, faulty ones included."""

    def cells(k: int) -> list[str]:
        return split_cells(_data(lines[k]), delimiter)

    def is_row(k: int) -> bool:
        row = cells(k)
        found = _numeric(row)
        return found == columns or len(row) == len(found) > 1

    def is_faulty(k: int, neighbours: range) -> bool:
        row = cells(k)
        if fewest > 1 and all(cell.lower() == "nan" for cell in row):
            return False
        rows = [cells(i) for i in neighbours if 0 <= i < len(lines)]
        return _is_faulty_row(row, columns) or _continues(row, rows, columns)

    first = next(filter(is_row, range(len(lines))), None)
    if first is None or not columns:
        return []
    last = next(filter(is_row, reversed(range(len(lines)))))
    while first > 0 and is_faulty(first - 1, range(first + 1, first - 1, -1)):
        first -= 1
    for k in range(last + 1, len(lines)):  # A row that is cut off must not pass for a footer.
        data = _data(lines[k])
        is_cut_off = _NUMBER_FIRST.match(data) and _is_damaged_number(data)
        if is_cut_off or is_faulty(k, range(k - 2, k)):
            last = k
    return lines[first : last + 1]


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
    uncommented = [line for line in lines if not _is_comment(line, delimiter)]
    rows = _rows(uncommented, delimiter, columns, fewest)
    if not rows:
        where = " in two columns" if fewest > 1 else ""
        raise FileFormatError(source, f"no line holds numbers{where}")
    if len(rows) < fewest:
        raise FileFormatError(source, f"at least 2 rows of numbers are needed, got {len(rows)}")
    top = lines.index(rows[0])
    bottom = lines.index(rows[-1]) + 1
    values, within = _values(rows, delimiter, columns)
    if bottom - top > len(rows):
        within += [line for line in lines[top:bottom] if _is_comment(line, delimiter)]
    has_points = (re.search('[."]', _data(row)) for row in rows)
    split_decimals = delimiter == "," and not any(has_points)
    return Table(values, rows, lines[:top] + lines[bottom:], within, delimiter, split_decimals)


def wrong_width(line: Line, expected: int, found: int, delimiter: str) -> FileFormatError:
    """Return the error for a row with too few or too many cells."""
    cause = f"{expected} columns are expected, got {found}"
    if delimiter == "," and found > expected:
        cause += "; decimal commas need semicolons between the columns"
    return line.refusal(cause)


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
    values = np.full((len(rows), width), np.nan)
    marks: set[str] = set()
    notes: dict[str, Line] = {}
    for row, line in zip(values, rows, strict=True):
        data, *words = _END_COMMENT.split(line.text, maxsplit=1)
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
            cause = "both points and commas occur in numbers"
            raise line.refusal(f"{cause}; use one for decimals, none for thousands")
        for note in words:
            notes.setdefault(note, line._replace(words=note))
    return values, list(notes.values())
