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
from rdmcore.readers.tables import COMMENT, parse_table
from rdmcore.readers.text import read_text

NPY_SIGNATURE, ZIP_SIGNATURE = b"\x93NUMPY", b"PK"

_DATA = re.compile(r"\d\.\d|\d[ij]\b|^\W*(?:\d|nan|inf|[ij]$)", re.IGNORECASE)
# After a number, as in "H2 at 0.74 Å", a unit is not that of the array.
_OTHER_UNIT = re.compile(
    r"(?<![\d/])(?<!\d )(?<![^\W\d_])(?:debyes?|e? ?[*·]?(?:å|[aå]ngstr[oö]ms?)|[mk]?ev"
    r"|[kmg]?v ?/ ?\w+)(?![^\W\d_])|[(\[](?-i:D)[)\]]",
    re.IGNORECASE,
)
_DAMAGE = (ValueError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError, tokenize.TokenError)


def first_bytes(path: str | Path) -> bytes:
    """Return enough of a file to tell its format."""
    with Path(path).open("rb") as stream:
        return stream.read(8)


def _read_npy(stream: IO[bytes], path: str | Path, name: str) -> Array:
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )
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
    except (*_DAMAGE, OSError, SyntaxError, TypeError) as error:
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
        except (*_DAMAGE, SyntaxError, TypeError) as error:
            raise FileFormatError(path, f"the .npy file is cut off or damaged: {error}") from None
    if first_bytes(path).startswith(ZIP_SIGNATURE):
        raise FileFormatError(path, "one array is needed, as .npy or as text, got an archive")
    return _read_table(path)


def _read_table(path: str | Path) -> Array:
    table = parse_table(read_text(path), path, fewest=1)
    for line in table.around + table.within:
        if _OTHER_UNIT.search(line.words):
            raise line.refusal("an array must be in atomic units; convert it, and remove this line")
        axes = "".join(re.findall(r"(?:\b|_)[ef]?([xyz])\b", line.words.lower()))
        if len(axes) == 3 == len(set(axes)) and axes != "xyz":
            raise line.refusal("the axes must be in the order x, y, z")
    values = table.values
    if np.isnan(values[0]).any():
        raise table.rows[0].refusal("a row must start with its numbers, and have no gaps")
    for line in table.around + table.within:
        if "#" not in line.text and not COMMENT.match(line.text) and _DATA.search(line.words):
            raise line.refusal("each line must have equally many real numbers, or start with #")
    if table.split_decimals and values.shape[1] == 2 < len(values):
        raise table.rows[0].refusal("the comma may be a decimal mark; write decimals with a point")
    return values[:, 0] if values.shape[1] == 1 else values
