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
from rdmcore.jobs.job_tables import Table, TableChecker, complex_numbers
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
# These keys mean nothing for a potential.
_ELECTRIC_KEYS = ("polarization", "intensity_w_cm2", "field_unit")


def checked_field(checker: TableChecker, table: Table) -> Table:
    """Return one table with its keys checked, in atomic units."""
    if "shape" not in table and "file" not in table:
        misspelt = [key for key in table if checks.suggestion(key, ["shape"]) and key != "phase"]
        checker.require_keys(misspelt, ["shape"], "[field]")
        checker.require_present(table, ["shape"], "[field]")
    shape = checks.choice("shape", table.get("shape", "samples"), [*_PULSES, *_OTHER_KEYS])
    if shape in _PULSES:
        parameters = dataclasses.fields(_PULSES[shape])
        known = [parameter.name for parameter in parameters] + ["delay"]
        needed = [p.name for p in parameters if p.default is dataclasses.MISSING]
    else:
        known = _OTHER_KEYS[shape]
        needed = ["file"] if "file" in known else []
    converted = checker.converted(table, ["shape", *known, "operator"], "[field]")
    checker.require_present(converted, needed, "[field]")
    electric = [key for key in _ELECTRIC_KEYS if key in table]
    if electric and "operator" in table:
        cause = f"{electric[0]} is for an electric field, and this [field] has an operator"
        raise checker.mistake(cause)
    return converted | {"shape": shape}


def _part(checker: TableChecker, table: Table) -> Any:
    options = dict(table)
    shape = options.pop("shape")
    delay = options.pop("delay", 0.0)
    operator = options.pop("operator", None)
    part: Any = 0.0
    if shape == "array":
        part = read_array_file(checker.file("file", options["file"]))
    elif shape == "samples":
        part = read_field(checker.file("file", options.pop("file")), **options).delayed(delay)
    elif shape in _PULSES:
        if "polarization" in options:
            options["polarization"] = complex_numbers("polarization", options["polarization"])
        part = _PULSES[shape](**options).delayed(delay)
    return part if operator is None else Potential(checker.array("operator", operator), part)


def build_field(checker: TableChecker, tables: list[Table]) -> FieldLike:
    """Return the sum of the checked tables."""
    parts = [_part(checker, table) for table in tables]
    if len(parts) == 1:
        return parts[0]  # type: ignore[no-any-return]
    plain = (np.ndarray, float)
    return FieldSum(tuple(PlainField(p) if isinstance(p, plain) else p for p in parts))
