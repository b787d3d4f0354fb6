"""Job files: a system, a field and the arguments of a run, in TOML."""

import copy
import json
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rdmcore.base import checks
from rdmcore.base.unit_keys import atomic_key
from rdmcore.fields.sampling import FieldLike
from rdmcore.jobs import job_systems
from rdmcore.jobs.job_fields import build_field, checked_field, checked_shape, is_absorber
from rdmcore.jobs.job_start import StartReader
from rdmcore.jobs.job_tables import Table, TableChecker
from rdmcore.readers.text import excerpt, read_text
from rdmcore.runs.options import OPTIONS
from rdmcore.studies.parameter_grid import Keywords
from rdmcore.studies.state_choice import EIGENSTATE_KEYS, STATE_KEYS, StateChoice
from rdmcore.studies.sweep_point import CURVE_KEYS, MOTION_KEYS
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.run_checks import marked_ambiguous
from rdmcore.systems.system import System

# A job is written by hand, and its arrays lie in other files. A larger file is not a job.
MAX_BYTES = 2**22

_PROPAGATION_KEYS = [name for name in OPTIONS if name != "progress"] + ["initial_as", "keep"]
_KEYS_BY_TABLE = {
    "[molecule]": job_systems.MOLECULE_KEYS,
    "[propagation]": _PROPAGATION_KEYS,
    "[model]": job_systems.MODEL_KEYS,
    "[memory]": CURVE_KEYS,
}
_TABLES = ["molecule", "model", "field", "propagation", "memory", "sweep"]
_ARRAY_KEYS = ("history", "initial", "states", "observables", "prior", "memories")
_START_KEYS = ("history", "initial", "initial_as")
_SWITCHES = ("keep_state", "periodic", "matrix_free")


class JobFile:
    """A job's tables, with every key checked. Nothing is computed until it is asked for.

    Attributes:
        grid: The values along each axis of `[sweep]`.
        files_read: The other files that have been read so far.
    """

    def __init__(self, path: str | Path, *, needs_system: bool = True) -> None:
        self.path = Path(path)
        self._needs_system = needs_system
        self._checker = checker = TableChecker(self.path, _KEYS_BY_TABLE)
        self.files_read = checker.files_read
        text = read_text(path, MAX_BYTES)
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            place = re.search(r"at line (\d+)", str(error))
            line = ": " + excerpt(text.split("\n")[int(place[1]) - 1]) if place else ""
            raise checker.mistake(f"this is not valid TOML: {error}{line}") from None
        if "potential" in tables:
            raise checker.mistake("a potential is a [[field]] that has an operator")
        checker.require_keys(tables, _TABLES, "the job")
        if needs_system and ("molecule" in tables) == ("model" in tables):
            raise checker.mistake("the job needs either the table [molecule] or [model]")
        fields = tables.get("field")
        if fields is not None and (not isinstance(fields, dict | list) or fields == []):
            raise checker.mistake("field must be a table [field], or several [[field]]")
        tables["field"] = [fields] if isinstance(fields, dict) else fields or []
        self.grid = self._flattened(checker.table(tables.pop("sweep", {}), "[sweep]"))
        self._tables = tables
        self._built: dict[str, Any] = {}
        self._starts = StartReader(checker)
        first = self._checked({name: values[0] for name, values in self.grid.items()})
        self.has_memory = "memory" in first
        self.is_tdci = first.get("propagation", {}).get("method") == "tdci"

    def _flattened(self, table: Table, prefix: str = "") -> dict[str, list[Any]]:
        grid: dict[str, list[Any]] = {}
        for name, values in table.items():
            if isinstance(values, dict) and prefix.count(".") < 2:
                grid |= self._flattened(values, f"{prefix}{name}.")
            elif isinstance(values, list) and values:
                grid[prefix + name] = values
            else:
                cause = f"{prefix + name!r:.60} in [sweep] must be a list of values"
                raise self._checker.mistake(cause)
        return grid

    def _tables_at(self, point: dict[str, Any]) -> Table:
        """Return the tables with the values of one point of the sweep."""
        checker = self._checker
        tables = copy.deepcopy(self._tables)
        if any(name.startswith("memory.") for name in point):
            tables.setdefault("memory", {})
        by_name = {n: checker.table(table, f"[{n}]") for n, table in tables.items() if n != "field"}
        pulses = [checker.table(table, "[field]") for table in tables["field"]]
        by_name |= {f"field{i}": table for i, table in enumerate(pulses, start=1)}
        driving = [table for table in pulses if not is_absorber(table)] or pulses
        if len(driving) == 1:
            by_name["field"] = driving[0]
        elif any(name.startswith("field.") for name in point):
            for table in pulses:  # The cause may be a misspelt absorber.
                checked_shape(checker, table)
        by_name["system"] = by_name.get("model", by_name.get("molecule", {}))
        for name, value in point.items():
            implied = "system" if name in STATE_KEYS else "propagation"
            outer, *inner, key = name.split(".") if "." in name else (implied, name)
            checker.require_keys([outer], list(by_name), "[sweep]")
            table = by_name[outer]
            for part in inner:
                table = checker.table(table.setdefault(part, {}), f"{outer}.{part}")
            for other in [other for other in table if atomic_key(other) == atomic_key(key)]:
                del table[other]
            table[key] = copy.deepcopy(value)
        return tables

    def _checked(self, point: dict[str, Any]) -> Table:
        """Return the tables of one point, checked and in atomic units."""
        checker = self._checker
        tables = self._tables_at(point)
        if "model" in tables:
            job_systems.check_model(checker, tables["model"])
        elif "molecule" in tables:
            job_systems.check_molecule(checker, tables["molecule"])
        if "memory" in tables:
            tables["memory"] = checker.converted(tables["memory"], CURVE_KEYS, "[memory]")
        if "prior" not in tables.get("memory", {}):
            self._require_motion(tables)
        if "propagation" in tables:
            known = _PROPAGATION_KEYS
            tables["propagation"] = checker.converted(tables["propagation"], known, "[propagation]")
            checker.require_present(tables["propagation"], ["dt", "steps"], "[propagation]")
        for name in tables.keys() - {"field"}:
            for key in tables[name].keys() & _SWITCHES:
                checks.boolean(key, tables[name][key])
        return tables | {"field": [checked_field(checker, table) for table in tables["field"]]}

    def _require_motion(self, tables: Table) -> None:
        if not tables["field"]:
            raise self._checker.mistake('the table [field] is missing; shape = "none" is no field')
        if "propagation" not in tables and self._needs_system:
            raise self._checker.mistake("the table [propagation] is missing")

    def _once(self, build: Callable[..., Any], *arguments: Any) -> Any:
        """Return one object for equal tables, so that the points of a sweep share it."""
        key = json.dumps([build.__name__, *arguments], sort_keys=True, default=str)
        if key not in self._built:
            self._built[key] = build(self._checker, *arguments)
        return self._built[key]

    def _keywords(self, tables: Table, given: Table) -> Keywords:
        keywords = {
            key: self._once(_array, key, value) if key in _ARRAY_KEYS else value
            for key, value in given.items()
        }
        if any(map(is_absorber, tables["field"])):
            positions = self._system_keywords(tables)["system"].orbitals.positions
            sites = None if positions is None else positions[:, 2].tolist()
            keywords["field"] = self._once(build_field, tables["field"], sites)
        elif tables["field"]:
            keywords["field"] = self._once(build_field, tables["field"], None)
        system = self._system_keywords(tables)
        if "initial" in system and (starts := keywords.keys() & _START_KEYS):
            raise self._checker.mistake(f"ionize gives the start, so leave out {min(starts)}")
        keywords |= system
        if "initial" in system:
            return self._starts.resolved_hole(keywords)
        return self._starts.resolved(keywords) if "initial_as" in keywords else keywords

    def _system_keywords(self, tables: Table) -> Keywords:
        table = dict(tables["model" if "model" in tables else "molecule"])
        if "ionize" in table:
            return self._cation_keywords(table)
        # A molecule's eigenstates are chosen as it is built. All other choices are made later.
        later = STATE_KEYS if "model" in tables else ("reduce", "matrix_free")
        states = {key: table.pop(key) for key in later if key in table}
        states = {key: value for key, value in states.items() if value is not False}
        if "model" in tables:
            system = self._once(job_systems.build_model, table)
        else:
            system = self._once(job_systems.build_molecule, table, not states)
        return states | {"system": system}

    def _cation_keywords(self, table: Table) -> Keywords:
        """Return the cation, its hole, and the keys that choose its states."""
        given = {key: table.pop(key) for key in STATE_KEYS if key in table and key != "spin"}
        states = {key: value for key, value in given.items() if value is not False}
        if "symmetry" in states and "kind" not in table:
            table["symmetry"] = True  # The irreps are the cation's. The neutral only needs labels.
            if states["symmetry"] is True:
                del states["symmetry"]
        cation, hole = self._once(job_systems.build_cation, table)
        return states | {"system": cation, "initial": hole}

    def system(self) -> System | Hamiltonian:
        """Return the job's `System` or, if it needs the field or may be huge, its `Hamiltonian`."""
        keywords = self._system_keywords(self._checked({}))
        system: System | Hamiltonian = keywords["system"]
        if keywords.keys() & EIGENSTATE_KEYS:
            system, _ = StateChoice.from_keywords(keywords).apply(system, None, None)
        return system

    def hole(self, point: dict[str, Any] | None = None) -> str | None:
        """Return the orbital and the neutral's spin as text, if `ionize` gives an index."""
        tables = self._tables_at(point or {})
        table = tables["model" if "model" in tables else "molecule"]
        if not isinstance(table.get("ionize"), int):
            return None
        return f"orbital {table['ionize']}, spin {table.get('spin')}"

    def motion(self) -> tuple[FieldLike, Table]:
        """Return the job's field, and its table [propagation], which may be empty."""
        tables = self._checked({})
        self._require_motion(tables)
        if any(map(is_absorber, tables["field"])):
            raise self._checker.mistake("a learned model is unitary, and takes no absorber")
        return build_field(self._checker, tables["field"], None), tables.get("propagation", {})

    def keywords(self, point: dict[str, Any] | None = None) -> Keywords:
        """Return the keywords of `sweep`, for the job or a point of its grid."""
        tables = self._checked(point or {})
        self._require_motion(tables)
        return self._keywords(tables, tables["propagation"])

    def curve_keywords(self, point: dict[str, Any] | None = None) -> Keywords:
        """Return the keywords of `sweep(measure="memory")`, for the job or a point of its grid."""
        tables = self._checked(point or {})
        propagation = tables.get("propagation", {})
        memory = tables.get("memory", {})
        self._checker.require_present(memory, ["noise", "horizon"], "[memory]")
        if "history" in propagation and "prior" not in memory:
            raise self._checker.mistake("[memory] needs prior, since a history gives no state")
        motion = {
            key: propagation[key] for key in (*MOTION_KEYS, "initial_as") if key in propagation
        }
        return self._keywords(tables, motion | memory)


def _array(checker: TableChecker, key: str, value: Any) -> Any:
    if key == "observables" and isinstance(value, str) and "." not in value:
        return value
    array = checker.array(key, value)
    if key == "initial" and isinstance(value, list | str):
        is_index = isinstance(value, str) and array.ndim == 0
        return array if is_index else marked_ambiguous(checks.array(key, array))
    indices = key == "states" and isinstance(value, str) and array.ndim == 1
    return array.astype(int) if indices and not (array % 1).any() else array
