"""`rdmcore score`: the functionals and cases that a command line names, and their scoreboard."""

import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.cli import outputs, report
from rdmcore.cli.report import Report
from rdmcore.cli.study_commands import chosen_executor
from rdmcore.functionals import LDA, AdiabaticallyExact, HartreeFock
from rdmcore.functionals.functional import Functional
from rdmcore.storage.kinds import load
from rdmcore.studies import scoring
from rdmcore.studies.cases import Case, require_distinct
from rdmcore.studies.scoreboard import NOT_APPLICABLE, OK, Scoreboard

BASELINES: dict[str, Functional] = {
    "hartree-fock": HartreeFock(),
    "lda": LDA(),
    "adiabatically-exact": AdiabaticallyExact(),
}

# A user's file runs under this name, so that its `if __name__ == "__main__":` does not.
_MODULE = "rdmcore_user_file"


def _python_source(word: str) -> tuple[Path, str] | None:
    """Return the file and the name of `FILE.py:NAME`. Any other word is never run as code."""
    if word.endswith(".py"):
        raise ValueError(f"say what to take from {word}, as in {word}:NAME")
    file, _, name = word.rpartition(":")
    return (Path(file), name) if file.endswith(".py") else None


class _PythonFiles:
    """The Python files that a command line names. Each runs once."""

    def __init__(self) -> None:
        self._namespaces: dict[Path, dict[str, Any]] = {}

    def take(self, path: Path, name: str) -> Any:
        """Return what a file calls `name`."""
        if path.resolve() not in self._namespaces:
            self._namespaces[path.resolve()] = self._run(path)
        namespace = self._namespaces[path.resolve()]
        if name not in namespace:
            raise ValueError(f"{path} defines no {name!r}{checks.suggestion(name, namespace)}")
        return namespace[name]

    @staticmethod
    def _run(path: Path) -> dict[str, Any]:
        # `import` could take old bytecode for a file that was edited within the same second.
        source = path.read_bytes()
        module = ModuleType(_MODULE)
        module.__file__ = str(path)
        sys.path.insert(0, str(path.resolve().parent))  # It may import its neighbours.
        sys.modules[_MODULE] = module  # Dataclasses look their module up.
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
            cause = f"{type(error).__name__}: {error}"
            raise RuntimeError(f"{path}{''.join(lines[-1:])}: {cause}") from error
        finally:
            del sys.modules[_MODULE]  # Dask then sends its functions whole, and not by name.
        return vars(module)


@contextmanager
def _python_files() -> Iterator[_PythonFiles]:
    """While users' code may run, keep what it prints out of the report."""
    folders = list(sys.path)
    try:
        with redirect_stdout(sys.stderr):
            yield _PythonFiles()
    finally:
        sys.path[:] = folders


def _functionals_of(word: str, files: _PythonFiles) -> dict[str, Any]:
    if word.lower() in BASELINES:
        return {word: BASELINES[word.lower()]}
    if source := _python_source(word):
        found = files.take(*source)
        return dict(found) if isinstance(found, Mapping) else {source[1]: found}
    if not Path(word).exists():
        raise ValueError(
            f"a functional is {', '.join(BASELINES)}, a saved file, or FILE.py:NAME, and there "
            f"is no file {word!r}{checks.suggestion(word, BASELINES)}"
        )
    stored = load(word)
    if not isinstance(stored, Functional):
        raise ValueError(f"{word} holds a {type(stored).__name__}, and not a functional")
    return {Path(word).stem: stored}


def _functionals(words: list[str], files: _PythonFiles) -> dict[str, Any]:
    """Return the functionals by their short names, or with their source where two would clash."""
    found = [(word, *item) for word in words for item in _functionals_of(word, files).items()]
    short = [name for _, name, _ in found]
    names = [name if short.count(name) == 1 else f"{name} ({word})" for word, name, _ in found]
    require_distinct("functional", names)
    return {name: functional for name, (*_, functional) in zip(names, found, strict=True)}


def _cases_of(word: str, files: _PythonFiles) -> list[str | Case]:
    source = _python_source(word)
    found = word if source is None else files.take(*source)
    return list(found) if isinstance(found, list | tuple) else [found]


def _report_trouble(board: Scoreboard) -> None:
    """Print each distinct traceback, and warn once of the entries that got no number."""
    for text in dict.fromkeys(entry.traceback for entry in board.entries.values()):
        print(text, end="", file=sys.stderr)
    lost = [entry for entry in board.entries.values() if entry.status not in (OK, NOT_APPLICABLE)]
    if lost:
        warn(f"{len(lost)} of the {len(board.entries)} entries got no number; the table says why")


def score(options: Namespace) -> Report:
    """Score functionals against the exact dynamics."""
    words = options.functionals or list(BASELINES)
    sources = map(_python_source, [*words, *(options.case or ())])
    inputs = [source[0] for source in sources if source]
    inputs += [Path(word) for word in words if word.lower() not in BASELINES]
    paths = [options.output, outputs.image(options.plot)]
    cache = False if options.no_cache else options.cache or True
    with outputs.claimed(paths, inputs, force=options.force) as (output, image):
        with _python_files() as files, chosen_executor(options) as executor:
            functionals = _functionals(words, files)
            cases = options.case and [c for word in options.case for c in _cases_of(word, files)]
            board = scoring.score(functionals, cases, executor=executor, cache=cache)
        if output is not None:
            board.save(output)
        if image is not None:
            outputs.save_scoreboard(image, board)
    _report_trouble(board)
    return report.with_written(report.of_scoreboard(board), paths)
