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
    """The computation finished, but its result may be wrong. The message says why.

    Examples:
        Make it an error, as is wise in a script that runs unattended:

        >>> import warnings
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0).solve()
        >>> pulse = rdmcore.SinePulse(amplitude=0.1, omega=5.0)
        >>> with warnings.catch_warnings(action="error", category=rdmcore.AccuracyWarning):
        ...     rdmcore.tdci(dimer, pulse, dt=1.0, steps=10)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        rdmcore.base.errors.AccuracyWarning: the field ... is not resolved with dt = 1; ...
    """


class FileFormatError(ValueError):
    """A file is cut off, is of another format, or is ambiguous."""

    def __init__(self, path: str | Path, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)

    def __str__(self) -> str:
        path, cause, line = self.args
        return f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}"


class NotKeptError(ValueError, AttributeError):
    """A result was asked for what its run did not keep, by a function or as an attribute."""

    def __init__(self, name: str) -> None:
        super().__init__(name)

    def __str__(self) -> str:
        name = self.args[0]
        what = "Q" if name == "rdm" else f"the {name}"
        return f'this needs {what}, which the run did not keep; run tdci with "{name}" in keep='


_Warnings = list[tuple[str, type[Warning]]]
_recording: ContextVar[_Warnings | None] = ContextVar("recording", default=None)
_collecting: ContextVar[tuple[list[str], ...]] = ContextVar("collecting", default=())


@contextmanager
def recorded_warnings() -> Iterator[_Warnings]:
    """Hold this thread's warnings back, in a list. Python's filters would affect all threads."""
    raised: _Warnings = []
    recording = _recording.set(raised)
    collecting = _collecting.set(())  # What is held back does not reach an outer collection.
    try:
        yield raised
    finally:
        _collecting.reset(collecting)
        _recording.reset(recording)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """List the distinct texts of this thread's accuracy warnings, which are still issued."""
    texts: list[str] = []
    token = _collecting.set((*_collecting.get(), texts))
    try:
        yield texts
    finally:
        _collecting.reset(token)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    for texts in _collecting.get():
        if issubclass(category, AccuracyWarning) and message not in texts:
            texts.append(message)
    if (raised := _recording.get()) is not None:
        raised.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_DIRECTORY):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
