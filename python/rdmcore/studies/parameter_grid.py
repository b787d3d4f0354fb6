"""The points of a grid, and the keywords at each."""

import dataclasses
import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.base.unit_keys import OTHER_UNITS, atomic_key, atomic_value
from rdmcore.fields.drive import Drive
from rdmcore.fields.field import Field, FieldSum
from rdmcore.fields.potential import Absorber, Potential, refuse_absorber
from rdmcore.fields.sampling import sample_with_absorber

# The keywords of one point, as a user or a job file gives them, before they become a typed point.
Keywords: TypeAlias = dict[str, Any]
# The values along each axis. A dictionary in place of a list gives them labels.
Axes: TypeAlias = Mapping[str, Collection[Any]]

# Every point is built and submitted before the first one ends, so their number is bounded.
MAX_POINTS = 100_000
_LONGEST_LABEL = 200

_FIELD_AXIS = re.compile(r"field(\d{0,4})\.(.+)")


def checked_axes(grid: Axes) -> Axes:
    """Return a user's `grid`, if it has axes with values."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(name, str) for name in grid):
        raise ValueError(f"grid must map at least one name to its values, got {grid!r:.70}")
    for name, axis in grid.items():
        if isinstance(axis, str) or not hasattr(axis, "__len__") or len(axis) == 0:
            raise ValueError(f"grid[{name!r}] must be a list of values, got {axis!r:.70}")
    if (count := math.prod(map(len, grid.values()))) > MAX_POINTS:
        raise ValueError(f"grid must have at most {MAX_POINTS:,} points, got {count:,}")
    return grid


def require_given(keywords: Keywords, names: Iterable[str], caller: str) -> None:
    """Refuse a point that has no value for one of the names."""
    for name in names:
        if keywords.get(name) is None:
            raise TypeError(f"{caller} needs {name}, as an argument or in the grid")


def coordinates(axes: Axes) -> dict[str, Array]:
    """Return the numbers, or else the labels, along each axis."""
    coords = {}
    for name, axis in axes.items():
        labels = list(axis)
        numeric = all(isinstance(label, int | float | np.integer | np.floating) for label in labels)
        if not numeric or np.array(labels).dtype == object:  # A seed may have any number of bits.
            labels = [_label(label, index) for index, label in enumerate(labels)]
        coords[name] = np.array(labels)
    return coords


def _label(value: Any, index: int) -> str:
    if getattr(value, "as_system", None) is not None:
        return str(value.title())
    if value is None or isinstance(value, str | int | float | Field | list | tuple):
        return str(value).replace("\0", " ")[:_LONGEST_LABEL]
    return f"#{index}"


def grid_positions(axes: Axes) -> list[dict[str, Any]]:
    """Return the value of each axis at each point. The last axis varies fastest."""
    values = [axis.values() if isinstance(axis, Mapping) else axis for axis in axes.values()]
    return [dict(zip(axes, position, strict=True)) for position in itertools.product(*values)]


def is_parameter(name: str) -> bool:
    """Tell whether an axis is a parameter of the field or the system, such as `"field.omega"`."""
    return name.startswith("system.") or _FIELD_AXIS.fullmatch(name) is not None


def _in_atomic_units(changes: dict[str, Any]) -> dict[str, Any]:
    converted = {
        atomic_key(name): atomic_value(name, value) if name in OTHER_UNITS else value
        for name, value in changes.items()
    }
    if len(converted) < len(changes):
        raise ValueError(f"two of the axes {sorted(changes)} set one parameter of the field")
    return converted


def _changed_part(part: Any, changes: dict[str, Any]) -> Any:
    changes = _in_atomic_units(changes)
    if isinstance(part, Field) and "delay" in changes:
        delay = changes.pop("delay")
        return (_changed_part(part, changes) if changes else part).delayed(delay)
    if isinstance(part, Absorber) and changes.keys() == {"strength"}:
        return Absorber(changes["strength"])
    if isinstance(part, Potential):
        inner = {name.removeprefix("strength."): value for name, value in changes.items()}
        operator = inner.pop("operator", part.operator)
        strength = part.strength
        if "strength" in changes and not hasattr(strength, "strength"):  # A `Kick` has one too.
            strength = inner.pop("strength")
        return Potential(operator, _changed_part(strength, inner) if inner else strength)
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    names = [field.name for field in fields]
    if unknown := changes.keys() - set(names):
        name = min(unknown)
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
    parts = list(field.parts) if isinstance(field, Field) else [field]
    driving = [str(i) for i, part in enumerate(parts, start=1) if not isinstance(part, Absorber)]
    if "" in by_part and len(driving) == 1 < len(parts):  # An absorber does not make it a sum.
        by_part.setdefault(driving[0], {}).update(by_part.pop(""))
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


def _built_system(build: object, axes: dict[str, Any]) -> object:
    if not callable(build):
        raise TypeError(
            f"the axis {next(iter(axes))!r} needs a function as system, which builds one from such "
            f"keyword arguments, got {type(build).__name__}"
        )
    return build(**{name.removeprefix("system."): value for name, value in axes.items()})


def keywords_on_grid(fixed: Keywords, axes: Axes) -> list[Keywords]:
    """Return the keywords at each point. Equal parameters give one field, or one system."""
    built: dict[tuple[object, ...], object] = {}
    points = []
    for position in grid_positions(axes):
        parameters = {name: position.pop(name) for name in axes if is_parameter(name)}
        keywords = fixed | position
        for target, build in (("field", _changed_field), ("system", _built_system)):
            changes = {name: x for name, x in parameters.items() if name.startswith(target)}
            if changes:
                key = (target, id(keywords[target]), *map(id, changes.values()))
                if key not in built:
                    built[key] = build(keywords[target], changes)
                keywords[target] = built[key]
        points.append(keywords)
    return points


class FieldSampler:
    """Puts each field on its grid once, so that no user's function has to reach a worker."""

    def __init__(self, *, takes_absorber: bool = False) -> None:
        self._takes_absorber = takes_absorber
        # Each field is kept beside its drive, since one that was freed could pass on its id.
        self._drives: dict[tuple[object, ...], tuple[object, Drive | Exception]] = {}

    def drive(self, keywords: Keywords) -> Drive | Exception:
        """Return the drive of a point, or the error that makes it a failure."""
        require_given(keywords, ("dt", "steps"), "sweep")
        field = keywords.get("field")
        if not self._takes_absorber:
            refuse_absorber(field)
        grid = (keywords["dt"], keywords["steps"], keywords.get("sampling", "left"))
        key = (id(field), *map(repr, grid))
        if key not in self._drives:
            try:
                self._drives[key] = field, sample_with_absorber(field, *grid)
            except (TypeError, ValueError) as error:
                self._drives[key] = field, error
        return self._drives[key][1]
