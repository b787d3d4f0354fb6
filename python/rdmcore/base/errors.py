"""The errors and the warning that every room raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE_DIRECTORY = str(Path(__file__).parent.parent)


class AccuracyWarning(UserWarning):
    """The computation finished, and its result should not be trusted."""


class FileFormatError(ValueError):
    """A file is cut off, is of another format, or is ambiguous."""

    def __init__(self, path: str | Path, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)

    def __str__(self) -> str:
        path, cause, line = self.args
        return f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}"


_recording: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar(
    "recording", default=None
)


@contextmanager
def recorded() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Yield a list that receives this thread's warnings, which Python's filters cannot do."""
    raised: list[tuple[str, type[Warning]]] = []
    token = _recording.set(raised)
    try:
        yield raised
    finally:
        _recording.reset(token)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    if (raised := _recording.get()) is not None:
        raised.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_DIRECTORY):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
