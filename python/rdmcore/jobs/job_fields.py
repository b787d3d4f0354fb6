"""The `[field]` tables of a job file."""

import dataclasses
from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import RealArray
from rdmcore.fields import pulses
from rdmcore.fields.field import FieldSum
from rdmcore.fields.potential import Absorber, PlainField, Potential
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
_ABSORBER_KEYS = ["shape", "width", "height", "strength"]
# The default height of an absorber, in hartree, is this over its width in bohr. Of the electrons
# that cross it twice at 54 eV, 2e-5 are then left.
_HEIGHT_TIMES_WIDTH = 16.0


def is_absorber(table: Table) -> bool:
    """Tell whether a `[field]` is an absorber."""
    return table.get("shape") == "absorber"


def checked_shape(checker: TableChecker, table: Table) -> str:
    """Return the shape of a `[field]`."""
    if "shape" not in table and "file" not in table:
        misspelt = [key for key in table if checks.suggestion(key, ["shape"]) and key != "phase"]
        checker.require_keys(misspelt, ["shape"], "[field]")
        checker.require_present(table, ["shape"], "[field]")
    shapes = [*_PULSES, *_OTHER_KEYS, "absorber"]
    return checks.choice("shape", table.get("shape", "samples"), shapes)


def _checked_absorber(checker: TableChecker, table: Table) -> Table:
    checker.require_keys(table, _ABSORBER_KEYS, "an absorber")
    if table.keys() - {"shape"} not in ({"width"}, {"width", "height"}, {"strength"}):
        raise checker.mistake(
            "an absorber needs either width, with a height if you like, or a strength for each site"
        )
    return table


def _absorber(checker: TableChecker, table: Table, sites: list[float] | None) -> Absorber:
    """By its width, W = height · (depth / width)² at both ends of the z axis."""
    if "strength" in table:
        return Absorber(checker.array("strength", table["strength"]))
    if sites is None:
        raise checker.mistake("an absorber with a width needs a [model], a lattice or a grid")
    z: RealArray = np.array(sites)
    width = checks.positive("width", table["width"])
    if 2 * width >= np.ptp(z):
        cause = f"an absorber's width must be below {np.ptp(z) / 2:g}, half of the model's length"
        raise checker.mistake(f"{cause}, got {width:g}")
    height = checks.real("height", table.get("height", _HEIGHT_TIMES_WIDTH / width), minimum=0.0)
    depth = width - np.minimum(z - z.min(), z.max() - z)
    return Absorber(height * (depth.clip(min=0) / width) ** 2)


def checked_field(checker: TableChecker, table: Table) -> Table:
    """Return one table with its keys checked, in atomic units."""
    shape = checked_shape(checker, table)
    if is_absorber(table):
        return _checked_absorber(checker, table)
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


def build_field(checker: TableChecker, tables: list[Table], sites: list[float] | None) -> FieldLike:
    """Return the sum of the checked tables. An absorber needs `sites`, the z of a model's sites."""
    parts = [
        _absorber(checker, table, sites) if is_absorber(table) else _part(checker, table)
        for table in tables
    ]
    if len(parts) == 1:
        return parts[0]  # type: ignore[no-any-return]
    plain = (np.ndarray, float)
    return FieldSum(tuple(PlainField(p) if isinstance(p, plain) else p for p in parts))
