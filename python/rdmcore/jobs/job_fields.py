"""The `[field]` tables of a job file."""

import dataclasses
from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.fields import pulses
from rdmcore.fields.field import FieldSum
from rdmcore.fields.potential import PlainField, Potential
from rdmcore.fields.sampling import FieldLike
from rdmcore.fields.table_file import read_field
from rdmcore.jobs.job_tables import Reader, Table, complex_numbers
from rdmcore.readers.array_files import read_array_file

_PULSES: dict[str, Any] = {
    "sine": pulses.SinePulse,
    "sin2": pulses.Sin2Pulse,
    "gaussian": pulses.GaussianPulse,
    "kick": pulses.Kick,
    "constant": pulses.ConstantField,
}
_OTHER_KEYS = {
    "samples": ["file", "time_unit", "field_unit", "interpolation", "delay"],
    "array": ["file"],
    "none": [],
}
# They mean something only for an electric field.
_ELECTRIC_KEYS = ("polarization", "intensity_w_cm2", "field_unit")


def checked_field(reader: Reader, table: Table) -> Table:
    """Return one table with its keys checked, in atomic units."""
    if "shape" not in table and "file" not in table:
        misspelt = [key for key in table if checks.suggestion(key, ["shape"]) and key != "phase"]
        reader.require_keys(misspelt, ["shape"], "[field]")
        reader.require_present(table, ["shape"], "[field]")
    shape = checks.choice("shape", table.get("shape", "samples"), [*_PULSES, *_OTHER_KEYS])
    if shape in _PULSES:
        parameters = dataclasses.fields(_PULSES[shape])
        known = [parameter.name for parameter in parameters] + ["delay"]
        needed = [p.name for p in parameters if p.default is dataclasses.MISSING]
    else:
        known, needed = _OTHER_KEYS[shape], _OTHER_KEYS[shape][:1]
    converted = reader.converted(table, ["shape", *known, "operator"], "[field]")
    reader.require_present(converted, needed, "[field]")
    for key in _ELECTRIC_KEYS if "operator" in table else ():
        if key in table:
            raise reader.mistake(
                f"{key} is for an electric field, and this [field] has an operator"
            )
    return converted | {"shape": shape}


def _part(reader: Reader, table: Table) -> Any:
    options = dict(table)
    shape, delay = options.pop("shape"), options.pop("delay", 0.0)
    operator = options.pop("operator", None)
    part: Any = 0.0
    if shape == "array":
        part = read_array_file(reader.file("file", options["file"]))
    elif shape == "samples":
        part = read_field(reader.file("file", options.pop("file")), **options).delayed(delay)
    elif shape in _PULSES:
        if "polarization" in options:
            options["polarization"] = complex_numbers("polarization", options["polarization"])
        part = _PULSES[shape](**options).delayed(delay)
    return part if operator is None else Potential(reader.array("operator", operator), part)


def build_field(reader: Reader, tables: list[Table]) -> FieldLike:
    """Return the sum of the checked tables."""
    parts = [_part(reader, table) for table in tables]
    if len(parts) == 1:
        return parts[0]  # type: ignore[no-any-return]
    plain = (np.ndarray, float)
    return FieldSum(tuple(PlainField(p) if isinstance(p, plain) else p for p in parts))
