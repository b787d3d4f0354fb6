"""Text as people save it, and the numbers in it."""

import codecs
import os
import re
from pathlib import Path

from rdmcore.base.errors import FileFormatError

MAX_TEXT_BYTES = 2**30

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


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
    if len(plain) > 400 or not _NUMBER.fullmatch(plain):
        return None
    value = float(plain.lower().replace("d", "e"))
    return value if abs(value) < float("inf") else None


def excerpt(text: str) -> str:
    """Return the start of a line, quoted for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
