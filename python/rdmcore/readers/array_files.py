"""NumPy's `.npy` and `.npz` files and plain tables of numbers, read without unpickling."""

import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from rdmcore.base.errors import FileFormatError
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array
from rdmcore.readers.claims import Doubt, warn_once
from rdmcore.readers.tables import COMMENT, parse_table
from rdmcore.readers.text import Line, read_text

NPY_SIGNATURE = b"\x93NUMPY"
ZIP_SIGNATURE = b"PK"

_DATA = re.compile(r"\d\.\d|\d[ij]\b|^\W*(?:\d|nan|inf|[ij]$)", re.IGNORECASE)
# After a number, as in "H2 at 0.74 Å", a unit is not that of the array.
_OTHER_UNIT = re.compile(
    r"(?<![\d/])(?<!\d )(?<![^\W\d_])(?:debyes?|e? ?[*·]?(?:å|[aå]ngstr[oö]ms?)|[mk]?ev"
    r"|[kmg]?v ?/ ?\w+)(?![^\W\d_])|[(\[](?-i:D)[)\]]",
    re.IGNORECASE,
)
_ATOMIC_UNITS = re.compile(r"\W*(?:in |units? ?[:=] ?)?(?:atomic units|a\.?u\.?)\W*", re.IGNORECASE)
_AXIS = re.compile(r"(?:\b|_)[ef]?([xyz])\b")
_TITLE_WORDS = 3  # A line of numbers and fewer words than this may be a faulty row.
# What NumPy, and the modules that it calls, raise for a damaged file.
_BAD_NPY = (ValueError, EOFError, RuntimeError, SyntaxError, TypeError, tokenize.TokenError)
_BAD_NPZ = (*_BAD_NPY, OSError, zipfile.BadZipFile, zlib.error)


def first_bytes(path: str | Path) -> bytes:
    """Return enough of a file to tell its format."""
    with Path(path).open("rb") as stream:
        return stream.read(8)


def _read_npy(stream: IO[bytes], path: str | Path, name: str) -> Array:
    is_old = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.kind not in "iufc":
        raise FileFormatError(path, f"{name} must hold numbers, got {dtype}; nothing is unpickled")
    require_memory(16.0 * math.prod(shape), f"{name} in {path}", "keep fewer states")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def read_npz(path: str | Path, names: Iterable[str]) -> tuple[dict[str, Array], list[str]]:
    """Return those of the named arrays that the archive has, and the names of all that it has."""
    try:
        with zipfile.ZipFile(path) as archive:
            present = [member.removesuffix(".npy") for member in archive.namelist()]
            arrays = {}
            for name in set(names) & set(present):
                with archive.open(archive.namelist()[present.index(name)]) as stream:
                    arrays[name] = _read_npy(stream, path, name)
    except (FileFormatError, MemoryError):
        raise
    except _BAD_NPZ as error:
        raise FileFormatError(path, f"the .npz archive is cut off or damaged: {error}") from None
    return arrays, present


def read_array_file(path: str | Path) -> Array:
    """Return the array of an `.npy` file, or of a text file with one row a line."""
    if first_bytes(path).startswith(NPY_SIGNATURE):
        try:
            with Path(path).open("rb") as stream:
                return _read_npy(stream, path, "the array")
        except (FileFormatError, MemoryError):
            raise
        except _BAD_NPY as error:
            raise FileFormatError(path, f"the .npy file is cut off or damaged: {error}") from None
    if first_bytes(path).startswith(ZIP_SIGNATURE):
        raise FileFormatError(path, "one array is needed, as .npy or as text, got an archive")
    return _read_table(path)


def _doubts(comments: list[Line]) -> list[Doubt]:
    """Return the first mention of another unit, and of another order of the axes."""
    is_settled = any(_ATOMIC_UNITS.fullmatch(line.words) for line in comments)
    doubts = {}
    for line in reversed(comments):
        if not is_settled and _OTHER_UNIT.search(line.words):
            cause = 'the numbers are read in atomic units; if they are so, add "# atomic units"'
            doubts["unit"] = Doubt(line, cause)
        axes = "".join(_AXIS.findall(line.words.lower()))
        if len(axes) == 3 == len(set(axes)) and axes != "xyz":
            if len(line.words.replace(",", " ").strip("#%! ").split()) == 3:  # A header.
                raise line.refusal("the axes must be in the order x, y, z")
            doubts["axes"] = Doubt(line, "the axes are read in the order x, y, z")
    return list(doubts.values())


def _read_table(path: str | Path) -> Array:
    table = parse_table(read_text(path), path, fewest=1)
    values = table.values
    if np.isnan(values[0]).any():
        raise table.rows[0].refusal("a row must start with its numbers, and have no gaps")
    for line in table.around + table.within:
        is_comment = COMMENT.match(line.text) or re.search(r"#|\s(?:[%!]|//)", line.text)
        is_title = len(re.findall(r"[^\W\d_]{2,}", line.words)) >= _TITLE_WORDS
        if not is_comment and not is_title and _DATA.search(line.words):
            raise line.refusal("each line must have equally many real numbers, or start with #")
    if table.split_decimals and values.shape[1] == 2 < len(values):
        raise table.rows[0].refusal("the comma may be a decimal mark; write decimals with a point")
    warn_once(_doubts(table.around + table.within))
    return values[:, 0] if values.shape[1] == 1 else values
