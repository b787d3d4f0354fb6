"""Writing a file so that a failure leaves the former one, and reading text as people save it."""

import codecs
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rdmcore.base.ownership import hidden_beside, owned

MAX_TEXT_BYTES = 2**30

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


class FileFormatError(ValueError):
    """A file is cut off, is of another format, or is ambiguous."""

    def __init__(self, path: str | Path, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)

    def __str__(self) -> str:
        path, cause, line = self.args
        return f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}"


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written in full.

    A file that is replaced passes on its permissions. One that has another writer is refused.
    """
    with owned(path):
        destination = Path(path).resolve()
        former = destination.stat() if destination.exists() else None
        temporary = hidden_beside(destination, f"{uuid.uuid4().hex[:8]}.part")
        try:
            temporary.touch(0o666 if former is None else 0o600, exist_ok=False)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        try:
            yield temporary
            _sync(temporary)
            if former is not None:
                for user in (former.st_uid, -1):  # Only root may keep the user.
                    with suppress(OSError):
                        os.chown(temporary, user, former.st_gid)
                with suppress(OSError):  # Not every file system has modes.
                    temporary.chmod(stat.S_IMODE(former.st_mode))
            temporary.replace(destination)
            with suppress(OSError):  # Nor can every one sync a folder.
                _sync(destination.parent)
        finally:
            temporary.unlink(missing_ok=True)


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
