"""Text as people save it, and the numbers in it."""

import codecs
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

from rdmcore.base.errors import FileFormatError

MAX_TEXT_BYTES = 2**30  # Text is held in memory several times over while it is parsed.
LONGEST_COMMENT = 2000  # Characters that are searched in a line, to bound the time that it takes.

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_LONGEST_NUMBER = 400  # Characters. The largest double has 309 digits.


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


def read_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text with plain line ends, from UTF-8, UTF-16 or a Western code page."""
    with Path(path).open("rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        content = b"" if size > limit else stream.read(size or limit + 1)
    if max(size, len(content)) > limit:
        raise FileFormatError(path, f"this kind of file must have at most {limit:,} bytes")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise FileFormatError(path, "this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_number(word: str) -> float | None:
    """Return a finite decimal number, with an E or D exponent, or None. Nothing is evaluated."""
    plain = word.replace("−", "-")
    if len(plain) > _LONGEST_NUMBER or not _NUMBER.fullmatch(plain):
        return None
    value = float(plain.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def excerpt(text: str) -> str:
    """Return the start of a line, quoted for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
