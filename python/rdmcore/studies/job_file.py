"""Job files: a system, a field and the arguments of a run, in TOML."""

import copy
import dataclasses
import inspect
import json
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from rdmcore.base import checks, units
from rdmcore.base.array_files import read_array_file
from rdmcore.base.files import FileFormatError, read_text
from rdmcore.chemistry.readers.xyz import parse_atoms
from rdmcore.fields import pulses as fields
from rdmcore.fields.sampling import FieldLike
from rdmcore.fields.table_file import read_field
from rdmcore.runs.options import OPTIONS
from rdmcore.systems.load import load_system
from rdmcore.systems.molecule import system_of_geometry
from rdmcore.systems.system import System

MAX_BYTES = 2**22

_SHAPES: dict[str, Any] = {
    "sine": fields.SinePulse,
    "sin2": fields.Sin2Pulse,
    "gaussian": fields.GaussianPulse,
    "kick": fields.Kick,
    "constant": fields.ConstantField,
}
_FILE_KEYS = {
    "samples": ["file", "time_unit", "field_unit", "interpolation", "delay"],
    "array": ["file"],
}
# Keys in other units: the key that each stands for, and its conversion.
_CONVERTED: dict[str, tuple[str, Callable[[float], float]]] = {
    "omega_ev": ("omega", units.from_ev),
    "wavelength_nm": ("omega", units.from_nm),
    "intensity_w_cm2": ("amplitude", units.from_w_cm2),
    **{
        f"{name}_fs": (name, units.from_fs)
        for name in ("start", "center", "width", "duration", "time", "delay", "dt")
    },
}
_MOLECULE_KEYS = ["atoms", "file", *list(inspect.signature(load_system).parameters)[1:]]
_PROPAGATION_KEYS = [name for name in OPTIONS if name != "progress"]
_ARRAY_KEYS = ("history", "initial", "states", "observables")


class JobFile:
    """A job's tables, with every key checked. Nothing is computed until it is asked for."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.files_read: list[Path] = []
        text = read_text(path, MAX_BYTES)
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise FileFormatError(path, f"this is not valid TOML: {error}") from None
        self._require_keys(tables, ["molecule", "field", "propagation", "sweep"], "the job")
        for name in ("molecule", "field", "propagation"):
            if name not in tables:
                raise FileFormatError(path, f"the table [{name}] is missing")
        if isinstance(tables["field"], dict):
            tables["field"] = [tables["field"]]
        if not isinstance(tables["field"], list) or not tables["field"]:
            raise FileFormatError(path, "field must be a table [field], or several [[field]]")
        self.grid = self._flattened(self._table(tables.pop("sweep", {}), "[sweep]"))
        self._tables = tables
        self._built: dict[str, Any] = {}
        self._checked({name: values[0] for name, values in self.grid.items()})

    def _table(self, value: object, where: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise FileFormatError(self.path, f"{where} must be a table, got {value!r:.60}")
        return value

    def _require_keys(self, table: Iterable[str], known: list[str], where: str) -> None:
        for key in table:
            if key not in known:
                homes = {"[molecule]": _MOLECULE_KEYS, "[propagation]": _PROPAGATION_KEYS}
                moved = [f"; it belongs in {home}" for home, keys in homes.items() if key in keys]
                hint = (
                    "".join(moved)
                    or checks.suggestion(key, known)
                    or f"; it takes {', '.join(known)}"
                )
                raise FileFormatError(self.path, f"{where} has no key {key!r:.60}{hint}")

    def _flattened(self, sweep: dict[str, Any]) -> dict[str, list[Any]]:
        grid = {}
        for name, value in sweep.items():
            inner = (
                {f"{name}.{key}": v for key, v in value.items()}
                if isinstance(value, dict)
                else {name: value}
            )
            for key, values in inner.items():
                if not isinstance(values, list) or not values:
                    raise FileFormatError(
                        self.path, f"{key!r:.60} in [sweep] must be a list of values"
                    )
                grid[key] = values
        return grid

    def _converted(self, table: dict[str, Any], known: list[str], where: str) -> dict[str, Any]:
        """Check a table's keys, and bring those in other units to atomic ones."""
        others = [key for key, (name, _) in _CONVERTED.items() if name in known]
        if where == "[propagation]":
            others.remove("delay_fs")  # There the delay is a count.
        self._require_keys(table, known + others, where)
        converted = {key: value for key, value in table.items() if key in known}
        for key in (key for key in others if key in table):
            name, convert = _CONVERTED[key]
            if name in converted:
                raise FileFormatError(self.path, f"{where} gives {name} twice, once as {key}")
            converted[name] = convert(
                (checks.positive if key == "wavelength_nm" else checks.real)(key, table[key])
            )
        return converted

    def _checked(self, point: dict[str, Any]) -> dict[str, Any]:
        """Return the tables with the values of one point of the sweep, in atomic units."""
        tables = copy.deepcopy(self._tables)
        molecule = self._table(tables["molecule"], "[molecule]")
        propagation = self._table(tables["propagation"], "[propagation]")
        pulses = [self._table(table, "[field]") for table in tables["field"]]
        homes = {"": propagation, "propagation": propagation, "molecule": molecule}
        homes |= {f"field{i}": table for i, table in enumerate(pulses, start=1)}
        homes |= {"field": pulses[0]} if len(pulses) == 1 else {}
        for name, value in point.items():
            home, _, key = name.rpartition(".")
            self._require_keys([home], list(homes), "[sweep]")
            plain = _CONVERTED.get(key, (key,))[0]
            for other in [
                other for other in homes[home] if _CONVERTED.get(other, (other,))[0] == plain
            ]:
                del homes[home][other]
            homes[home][key] = value

        self._require_keys(molecule, _MOLECULE_KEYS, "[molecule]")
        if ("atoms" in molecule) == ("file" in molecule):
            raise FileFormatError(self.path, "[molecule] needs either atoms or file")
        propagation = self._converted(propagation, _PROPAGATION_KEYS, "[propagation]")
        self._require_present(propagation, ["dt", "steps"], "[propagation]")
        return {
            "molecule": molecule,
            "field": list(map(self._pulse_table, pulses)),
            "propagation": propagation,
        }

    def _require_present(self, table: dict[str, Any], names: list[str], where: str) -> None:
        if missing := [name for name in names if name not in table]:
            raise FileFormatError(self.path, f"{where} lacks {' and '.join(missing)}")

    def _pulse_table(self, table: dict[str, Any]) -> dict[str, Any]:
        if "shape" not in table and "file" not in table:
            misspelt = [
                key for key in table if checks.suggestion(key, ["shape"]) and key != "phase"
            ]
            self._require_keys(misspelt, ["shape"], "[field]")
            self._require_present(table, ["shape"], "[field]")
        shape = checks.choice("shape", table.get("shape", "samples"), [*_SHAPES, *_FILE_KEYS])
        known, needed = _FILE_KEYS.get(shape, []), ["file"]
        if shape in _SHAPES:
            parameters = dataclasses.fields(_SHAPES[shape])
            known = [parameter.name for parameter in parameters] + ["delay"]
            needed = [p.name for p in parameters if p.default is dataclasses.MISSING]
        converted = self._converted(table, ["shape", *known], "[field]") | {"shape": shape}
        self._require_present(converted, needed, "[field]")
        return converted

    def _file(self, key: str, name: object) -> Path:
        if not isinstance(name, str) or "\0" in name:
            raise FileFormatError(self.path, f"{key} must be the name of a file, got {name!r:.60}")
        self.files_read.append(self.path.parent / name)
        return self.files_read[-1]

    def _system(self, table: dict[str, Any]) -> System:
        options = dict(table)
        for key in ("dipole", "position"):
            if isinstance(options.get(key), str):
                options[key] = self._file(key, options[key])
        if "file" in options:
            return load_system(self._file("file", options.pop("file")), **options)
        atoms = options.pop("atoms")
        self._require_keys(
            options,
            [k for k in _MOLECULE_KEYS if k not in ("dipole", "position")],
            "[molecule] with atoms",
        )
        self._require_present(options, ["basis"], "[molecule]")
        text = "\n".join(map(str, atoms)) if isinstance(atoms, list) else str(atoms)
        return system_of_geometry(parse_atoms(text, options.pop("unit", None)), **options)

    def _field(self, tables: list[dict[str, Any]]) -> FieldLike:
        parts = []
        for table in tables:
            options = dict(table)
            shape, delay = options.pop("shape"), options.pop("delay", 0.0)
            if shape == "array":
                if len(tables) > 1:
                    raise FileFormatError(
                        self.path, "a field of shape 'array' must be the only one"
                    )
                return read_array_file(self._file("file", options["file"]))
            if isinstance(options.get("polarization"), list):
                options["polarization"] = _complex_numbers("polarization", options["polarization"])
            if shape == "samples":
                parts.append(
                    read_field(self._file("file", options.pop("file")), **options).delayed(delay)
                )
            else:
                parts.append(_SHAPES[shape](**options).delayed(delay))
        return parts[0] if len(parts) == 1 else fields.FieldSum(tuple(parts))

    def _array(self, key: str, value: Any) -> Any:
        if isinstance(value, str) and (key != "observables" or "." in value):
            array = read_array_file(self._file(key, value))
            return (
                array.astype(int)
                if key == "states" and array.ndim == 1 and not (array % 1).any()
                else array
            )
        return _complex_numbers(key, value) if key == "initial" else value

    def _once(self, build: Callable[..., Any], *arguments: Any) -> Any:
        """Return one object for equal tables, so that the points of a sweep share it."""
        key = json.dumps([build.__name__, *arguments], sort_keys=True, default=str)
        if key not in self._built:
            self._built[key] = build(*arguments)
        return self._built[key]

    def arguments(self, point: dict[str, Any] | None = None) -> dict[str, Any]:
        """Return the arguments of `propagate`, for the job or for one point of its sweep."""
        tables = self._checked(point or {})
        arguments: dict[str, Any] = tables["propagation"]
        for key in set(_ARRAY_KEYS) & set(arguments):
            arguments[key] = self._once(self._array, key, arguments[key])
        field = self._once(self._field, tables["field"])
        return arguments | {"system": self._once(self._system, tables["molecule"]), "field": field}


def _complex_numbers(key: str, value: Any) -> Any:
    """TOML has no complex numbers, so a list may hold tables `{re = 0, im = 1}`."""
    if isinstance(value, list):
        return [_complex_numbers(key, entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if not value.keys() <= {"re", "im"}:
        raise ValueError(f"a complex number in {key} has the keys re and im, got {list(value)}")
    return complex(checks.real(key, value.get("re", 0)), checks.real(key, value.get("im", 0)))
