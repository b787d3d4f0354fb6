"""The tables of a job file: their keys, their units and the files that they name."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError
from rdmcore.base.unit_keys import OTHER_UNITS, atomic_key, atomic_value
from rdmcore.readers.array_files import read_array_file

Table = dict[str, Any]


def complex_numbers(key: str, value: Any) -> Any:
    """TOML has no complex numbers, so a list may hold tables `{re = 0, im = 1}`."""
    if isinstance(value, list):
        return [complex_numbers(key, entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if not value.keys() <= {"re", "im"}:
        raise ValueError(f"a complex number in {key} has the keys re and im, got {list(value)}")
    return complex(checks.real(key, value.get("re", 0)), checks.real(key, value.get("im", 0)))


class TableChecker:
    """Checks the tables of one job file, and finds the files that they name."""

    def __init__(self, path: Path, keys_by_table: Mapping[str, Sequence[str]]) -> None:
        self.path = path
        self._keys_by_table = keys_by_table
        self.files_read: list[Path] = []

    def mistake(self, cause: str) -> FileFormatError:
        """Return the error that names the job file and the cause."""
        return FileFormatError(self.path, cause)

    def table(self, value: object, where: str) -> Table:
        """Return `value` if it is a table."""
        if not isinstance(value, dict):
            raise self.mistake(f"{where} must be a table, got {value!r:.60}")
        return value

    def require_keys(self, table: Iterable[str], known: Sequence[str], where: str) -> None:
        """Refuse a key that is not known, and say where it belongs or what was meant."""
        for key in table:
            if key in known:
                continue
            hint = checks.suggestion(key, known) or f"; it takes {', '.join(known)}"
            for other, keys in self._keys_by_table.items():
                if key in keys and other != where:
                    hint = f"; it belongs in {other}"
                    break
            raise self.mistake(f"{where} has no key {key!r:.60}{hint}")

    def require_present(self, table: Table, names: Sequence[str], where: str) -> None:
        """Refuse a table that lacks one of the names."""
        if missing := [name for name in names if name not in table]:
            raise self.mistake(f"{where} lacks {' and '.join(missing)}")

    def converted(self, table: Table, known: Sequence[str], where: str) -> Table:
        """Check a table's keys, and bring those in other units to atomic ones."""
        others = [key for key, (name, _) in OTHER_UNITS.items() if name in known]
        if where == "[propagation]":
            others.remove("delay_fs")  # There the delay is a count.
        self.require_keys(table, [*known, *others], where)
        converted = {key: value for key, value in table.items() if key in known}
        for key in [key for key in others if key in table]:
            name = atomic_key(key)
            if name in converted:
                raise self.mistake(f"{where} gives {name} twice, once as {key}")
            converted[name] = atomic_value(key, table[key])
        return converted

    def file(self, key: str, name: object) -> Path:
        """Return the path of a file that the job reads."""
        if not isinstance(name, str) or "\0" in name:
            raise self.mistake(f"{key} must be the name of a file, got {name!r:.60}")
        self.files_read.append(self.path.parent / name)
        return self.files_read[-1]

    def array(self, key: str, value: Any) -> Any:
        """Return numbers that the job lists, or that lie in the file that it names."""
        if isinstance(value, str):
            return read_array_file(self.file(key, value))
        return complex_numbers(key, value)
