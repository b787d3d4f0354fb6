"""`rdmcore COMMAND`: how reports, warnings and mistakes are printed."""

import json
import math
import os
import sys
import warnings
from collections.abc import Sequence

from rdmcore.base.errors import AccuracyWarning
from rdmcore.base.resources import allocating
from rdmcore.base.summary import aligned
from rdmcore.cli.arguments import command_parser

# Exit statuses. A wrong command line gives 2, and shells report Ctrl-C as 130.
MISTAKE = 1
INACCURATE = 3
INTERRUPTED = 130

_ADVICE = "keep fewer states with count or reduce, fewer steps with every, or allow more memory"


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


def _for_json(value: object) -> object:
    """Return what strict JSON can hold: NaN and infinity become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _for_json(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_for_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _describe(error: Exception) -> str:
    return " ".join([_cause(error), *(f"({note})" for note in getattr(error, "__notes__", ()))])


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    expected = isinstance(
        error, ValueError | TypeError | OSError | RuntimeError | MemoryError | ImportError
    )
    return _one_line(error if expected and str(error) else f"{type(error).__name__}: {error}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. `RDMCORE_TRACEBACK=1` shows errors in full."""
    options = command_parser().parse_args(arguments)
    raised: list[tuple[type[Warning], str]] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if (category, _one_line(message)) not in raised:
            raised.append((category, _one_line(message)))
            print(f"rdmcore: warning: {raised[-1][1]}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), allocating("this command", _ADVICE):
            warnings.simplefilter("always", AccuracyWarning)
            warnings.showwarning = show
            report = options.action(options)
        if options.json:
            print(json.dumps(_for_json(report.data | {"warnings": [text for _, text in raised]})))
        else:
            encoding = sys.stdout.encoding or "utf-8"
            text = aligned(report.title, report.rows) if report.rows else report.title
            print(text.encode(encoding, "replace").decode(encoding))
    except KeyboardInterrupt:
        print("rdmcore: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("RDMCORE_TRACEBACK"):
            raise
        print(f"rdmcore: error: {_describe(error)}", file=sys.stderr)
        return MISTAKE
    inaccurate = any(issubclass(category, AccuracyWarning) for category, _ in raised)
    return INACCURATE if inaccurate and getattr(options, "strict", False) else 0
