"""Job files: a system, a field and the arguments of a run, in TOML."""

import copy
import json
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rdmcore.base import checks
from rdmcore.jobs import job_systems
from rdmcore.jobs.job_fields import build_field, checked_field
from rdmcore.jobs.job_tables import Reader, Table, plain_key
from rdmcore.readers.text import excerpt, read_text
from rdmcore.runs.options import OPTIONS
from rdmcore.studies.memory_point import CURVE_ARGUMENTS, MOTION_ARGUMENTS
from rdmcore.studies.solving import SELECTION, UNSOLVED, solved

MAX_BYTES = 2**22

_PROPAGATION_KEYS = [name for name in OPTIONS if name != "progress"]
_HOMES = {
    "[molecule]": job_systems.MOLECULE_KEYS,
    "[propagation]": _PROPAGATION_KEYS,
    "[model]": job_systems.MODEL_KEYS,
    "[memory]": CURVE_ARGUMENTS,
}
_TABLES = ["molecule", "model", "field", "propagation", "memory", "sweep"]
_ARRAY_KEYS = ("history", "initial", "states", "observables", "prior", "memories")
_SWITCHES = ("keep_state", "periodic", "matrix_free")


class JobFile:
    """A job's tables, with every key checked. Nothing is computed until it is asked for.

    Attributes:
        grid: The values along each axis of `[sweep]`.
        files_read: The other files that the arguments asked for so far came from.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._reader = reader = Reader(self.path, _HOMES)
        self.files_read = reader.files_read
        text = read_text(path, MAX_BYTES)
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            place = re.search(r"at line (\d+)", str(error))
            line = ": " + excerpt(text.split("\n")[int(place[1]) - 1]) if place else ""
            raise reader.mistake(f"this is not valid TOML: {error}{line}") from None
        if "potential" in tables:
            raise reader.mistake("a potential is a [[field]] that has an operator")
        reader.require_keys(tables, _TABLES, "the job")
        if ("molecule" in tables) == ("model" in tables):
            raise reader.mistake("the job needs either the table [molecule] or [model]")
        fields = tables.get("field")
        if fields is not None and (not isinstance(fields, dict | list) or fields == []):
            raise reader.mistake("field must be a table [field], or several [[field]]")
        tables["field"] = [fields] if isinstance(fields, dict) else fields or []
        self.grid = self._flattened(reader.table(tables.pop("sweep", {}), "[sweep]"))
        self._tables = tables
        self._built: dict[str, Any] = {}
        first = self._checked({name: values[0] for name, values in self.grid.items()})
        self.has_memory = "memory" in first

    def _flattened(self, table: Table, prefix: str = "") -> dict[str, list[Any]]:
        grid: dict[str, list[Any]] = {}
        for name, values in table.items():
            if isinstance(values, dict) and prefix.count(".") < 2:
                grid |= self._flattened(values, f"{prefix}{name}.")
            elif isinstance(values, list) and values:
                grid[prefix + name] = values
            else:
                cause = f"{prefix + name!r:.60} in [sweep] must be a list of values"
                raise self._reader.mistake(cause)
        return grid

    def _at(self, point: dict[str, Any]) -> Table:
        """Return the tables with the values of one point of the sweep."""
        reader, tables = self._reader, copy.deepcopy(self._tables)
        if any(name.startswith("memory.") for name in point):
            tables.setdefault("memory", {})
        homes = {n: reader.table(table, f"[{n}]") for n, table in tables.items() if n != "field"}
        pulses = [reader.table(table, "[field]") for table in tables["field"]]
        homes |= {f"field{i}": table for i, table in enumerate(pulses, start=1)}
        homes |= {"field": pulses[0]} if len(pulses) == 1 else {}
        for name, value in point.items():
            home, *inner, key = name.split(".") if "." in name else ("propagation", name)
            reader.require_keys([home], list(homes), "[sweep]")
            table = homes[home]
            for part in inner:
                table = reader.table(table.setdefault(part, {}), f"{home}.{part}")
            for other in [other for other in table if plain_key(other) == plain_key(key)]:
                del table[other]
            table[key] = copy.deepcopy(value)
        return tables

    def _checked(self, point: dict[str, Any]) -> Table:
        """Return the tables of one point, checked and in atomic units."""
        reader, tables = self._reader, self._at(point)
        if "model" in tables:
            job_systems.check_model(reader, tables["model"])
        else:
            job_systems.check_molecule(reader, tables["molecule"])
        if "memory" in tables:
            tables["memory"] = reader.converted(tables["memory"], CURVE_ARGUMENTS, "[memory]")
        if "prior" not in tables.get("memory", {}):
            self._require_motion(tables)
        if "propagation" in tables:
            known = _PROPAGATION_KEYS
            tables["propagation"] = reader.converted(tables["propagation"], known, "[propagation]")
            reader.require_present(tables["propagation"], ["dt", "steps"], "[propagation]")
        for name in tables.keys() - {"field"}:
            for key in tables[name].keys() & _SWITCHES:
                checks.boolean(key, tables[name][key])
        return tables | {"field": [checked_field(reader, table) for table in tables["field"]]}

    def _require_motion(self, tables: Table) -> None:
        if not tables["field"]:
            raise self._reader.mistake('the table [field] is missing; shape = "none" is no field')
        if "propagation" not in tables:
            raise self._reader.mistake("the table [propagation] is missing")

    def _once(self, build: Callable[..., Any], *arguments: Any) -> Any:
        """Return one object for equal tables, so that the points of a sweep share it."""
        key = json.dumps([build.__name__, *arguments], sort_keys=True, default=str)
        if key not in self._built:
            self._built[key] = build(self._reader, *arguments)
        return self._built[key]

    def _arguments(self, tables: Table, given: Table) -> dict[str, Any]:
        arguments = {
            key: self._once(_array, key, value) if key in _ARRAY_KEYS else value
            for key, value in given.items()
        }
        if tables["field"]:
            arguments["field"] = self._once(build_field, tables["field"])
        return arguments | self._system_arguments(tables)

    def _system_arguments(self, tables: Table) -> dict[str, Any]:
        table = dict(tables["model" if "model" in tables else "molecule"])
        later = UNSOLVED if "model" in tables else ("reduce", "matrix_free")
        solving = {key: table.pop(key) for key in later if key in table}
        solving = {key: value for key, value in solving.items() if value is not False}
        if "model" in tables:
            system = self._once(job_systems.build_model, table)
        else:
            system = self._once(job_systems.build_molecule, table, not solving)
        return solving | {"system": system}

    def system(self) -> Any:
        """Return the job's `System` or, if it needs the field or may be huge, its `Hamiltonian`."""
        arguments = self._system_arguments(self._checked({}))
        return solved(arguments)["system"] if arguments.keys() & SELECTION else arguments["system"]

    def unsolved(self, point: dict[str, Any] | None = None) -> dict[str, Any]:
        """Return `arguments` as `sweep` takes them: a `Hamiltonian` is still to be solved."""
        tables = self._checked(point or {})
        self._require_motion(tables)
        return self._arguments(tables, tables["propagation"])

    def arguments(self, point: dict[str, Any] | None = None) -> dict[str, Any]:
        """Return the arguments of `propagate` or `tdci`, for the job or a point of its sweep."""
        return solved(self.unsolved(point))

    def curve_arguments(self, point: dict[str, Any] | None = None) -> dict[str, Any]:
        """Return the arguments of a memory curve, as `sweep` takes them."""
        tables = self._checked(point or {})
        propagation, memory = tables.get("propagation", {}), tables.get("memory", {})
        self._reader.require_present(memory, ["noise", "horizon"], "[memory]")
        if "history" in propagation and "prior" not in memory:
            raise self._reader.mistake("[memory] needs prior, since a history gives no state")
        motion = {key: propagation[key] for key in MOTION_ARGUMENTS if key in propagation}
        return self._arguments(tables, motion | memory)


def _array(reader: Reader, key: str, value: Any) -> Any:
    if key == "observables" and isinstance(value, str) and "." not in value:
        return value
    array = reader.array(key, value)
    indices = key == "states" and isinstance(value, str) and array.ndim == 1
    return array.astype(int) if indices and not (array % 1).any() else array
