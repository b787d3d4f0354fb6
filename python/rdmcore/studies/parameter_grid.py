"""The points of a grid, and the arguments at each."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.fields.drive import Drive
from rdmcore.fields.field import Field, FieldSum
from rdmcore.fields.potential import Potential
from rdmcore.fields.sampling import sample
from rdmcore.systems.system import System

MAX_POINTS = 100_000

_FIELD_AXIS = re.compile(r"field(\d{0,4})\.(.+)")


def checked_grid(grid: Mapping[str, Any]) -> tuple[dict[str, Array], list[list[Any]]]:
    """Return each axis's coordinates, and its values."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(name, str) for name in grid):
        raise ValueError(f"grid must map at least one name to its values, got {grid!r:.70}")
    for name, axis in grid.items():
        if isinstance(axis, str) or not hasattr(axis, "__len__") or len(axis) == 0:
            raise ValueError(f"grid[{name!r}] must be a list of values, got {axis!r:.70}")
    if (count := math.prod(map(len, grid.values()))) > MAX_POINTS:
        raise ValueError(f"grid must have at most {MAX_POINTS:,} points, got {count:,}")
    coords, values = {}, []
    for name, axis in grid.items():
        labels = list(axis)
        values.append(list(axis.values()) if isinstance(axis, Mapping) else labels)
        numeric = all(isinstance(label, int | float | np.integer | np.floating) for label in labels)
        if numeric and np.array(labels).dtype != object:  # A seed may have any number of bits.
            coords[name] = np.array(labels)
        else:
            coords[name] = np.array([_label(label, i) for i, label in enumerate(labels)])
    return coords, values


def _label(value: Any, index: int) -> str:
    if isinstance(value, System):
        return value.title()
    if value is None or isinstance(value, str | int | float | Field | list | tuple):
        return str(value).replace("\0", " ")[:200]
    return f"#{index}"


def grid_points(coords: Mapping[str, Array], values: list[list[Any]]) -> list[dict[str, Any]]:
    """Return the value of each axis at each point. The last axis varies fastest."""
    return [dict(zip(coords, point, strict=True)) for point in itertools.product(*values)]


def is_parameter(name: str) -> bool:
    """Tell whether an axis is a parameter of the field or the system, such as `"field.omega"`."""
    return name.startswith("system.") or _FIELD_AXIS.fullmatch(name) is not None


def _changed_part(part: Any, changes: dict[str, Any]) -> Any:
    if isinstance(part, Potential):
        inner = {name.removeprefix("strength."): value for name, value in changes.items()}
        operator, strength = inner.pop("operator", part.operator), part.strength
        if "strength" in changes and not hasattr(strength, "strength"):  # A kick has its own.
            strength = inner.pop("strength")
        return Potential(operator, _changed_part(strength, inner) if inner else strength)
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    names = [field.name for field in fields]
    for name in changes.keys() - set(names):
        hint = checks.suggestion(name, names)
        if isinstance(part, FieldSum):
            hint = f"; it is a sum, whose parts are field1.{name} to field{len(part.parts)}.{name}"
        raise TypeError(f"the field has no parameter {name!r}{hint}")
    return dataclasses.replace(part, **changes)


def _changed_field(field: Any, axes: dict[str, Any]) -> Any:
    by_part: dict[str, dict[str, Any]] = {}
    for name, value in axes.items():
        number, _, parameter = name.removeprefix("field").partition(".")
        by_part.setdefault(number, {})[parameter] = value
    if "" in by_part:
        field = _changed_part(field, by_part.pop(""))
    if not by_part:
        return field
    parts = list(field.parts) if isinstance(field, Field) else [field]
    for number, changes in by_part.items():
        if not 1 <= int(number) <= len(parts):
            raise ValueError(f"the field has the parts 1 to {len(parts)}, got field{number}")
        parts[int(number) - 1] = _changed_part(parts[int(number) - 1], changes)
    return FieldSum(tuple(parts))


def _built_system(build: Any, axes: dict[str, Any]) -> Any:
    if not callable(build):
        raise TypeError(
            f"the axis {next(iter(axes))!r} needs a function as system, which builds one from such "
            f"keyword arguments, got {type(build).__name__}"
        )
    return build(**{name.removeprefix("system."): value for name, value in axes.items()})


def arguments_on_grid(fixed: Mapping[str, Any]) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """Return the function from a point to its arguments. Equal parameters give one object."""
    built: dict[tuple[Any, ...], Any] = {}

    def arguments_at(point: dict[str, Any]) -> dict[str, Any]:
        arguments = {**fixed, **{name: v for name, v in point.items() if not is_parameter(name)}}
        for target, build in (("field", _changed_field), ("system", _built_system)):
            axes = {n: v for n, v in point.items() if is_parameter(n) and n.startswith(target)}
            if axes:
                key = (target, id(arguments[target]), *map(id, axes.values()))
                if key not in built:
                    built[key] = build(arguments[target], axes)
                arguments[target] = built[key]
        return arguments

    return arguments_at


class Sampler:
    """Puts each field on its grid once, so that no user's function has to reach a worker."""

    def __init__(self) -> None:
        self._drives: dict[tuple[Any, ...], tuple[Any, Drive | Exception]] = {}

    def __call__(self, arguments: Mapping[str, Any]) -> Drive | Exception:
        """Return the drive of a point, or the error that makes it a failure."""
        for name in ("dt", "steps"):
            if arguments.get(name) is None:
                raise TypeError(f"sweep needs {name}, as an argument or in the grid")
        field = arguments.get("field")
        grid = (arguments["dt"], arguments["steps"], arguments.get("sampling", "left"))
        key = (id(field), *map(repr, grid))
        if key not in self._drives:
            try:
                self._drives[key] = field, sample(field, *grid)
            except (TypeError, ValueError) as error:
                self._drives[key] = field, error
        return self._drives[key][1]
