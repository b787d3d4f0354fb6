"""What a sweep returns, and keeps in its store."""

import collections
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.storage import hdf5, kinds
from rdmcore.studies.fingerprint import Fingerprint

if TYPE_CHECKING:
    import xarray


class ErrorOutcome(NamedTuple):
    """One point of a `Sweep`, under the names of its arrays."""

    status: str = "pending"
    message: str = ""
    max_mae: float = np.nan
    rmse: float = np.nan
    error_estimate: float = np.nan
    final_residual: float = np.nan
    max_condition: float = np.nan
    memory: float = np.nan
    used_delay: int = -1
    used_stride: int = -1
    seconds: float = np.nan
    reduction_error: float = np.nan
    used_method: str = ""


class CurveOutcome(NamedTuple):
    """One point of a `MemorySweep`."""

    status: str = "pending"
    message: str = ""
    memoryless_error: float = np.nan
    memory_time: float = np.nan
    seconds: float = np.nan
    memories: RealArray = np.zeros(0)
    errors: RealArray = np.zeros(0)
    floor: RealArray = np.zeros(0)


def _stacked(values: Sequence[Any]) -> Array | None:
    """Stack one field of all outcomes. NaN pads the arrays that are smaller, or missing."""
    present = {row: np.asarray(value) for row, value in enumerate(values) if value is not None}
    if not present:
        return None
    first = next(iter(present.values()))
    if first.ndim == 0:
        return np.array(values)
    shape = np.max([array.shape for array in present.values()], axis=0)
    stacked = np.full((len(values), *shape), np.nan, np.result_type(first, np.float64))
    for row, array in present.items():
        stacked[row][tuple(map(slice, array.shape))] = array
    return stacked


def _dataset_name(axis: str) -> str:
    """HDF5 would read a slash in an axis, as in `system.U/t`, as a path."""
    return axis.replace("/", "%2F")


def _stored_axis(coords: Any, axis: str) -> Any:
    """Return the values along an axis. Older stores hold one with a slash in nested groups."""
    if _dataset_name(axis) in coords:
        return coords[_dataset_name(axis)]
    return functools.reduce(operator.getitem, axis.split("/"), coords)


class GridResult(Summarised):
    """What sweeps of any measure share. A subclass has an array for each field of `OUTCOME`."""

    KIND: ClassVar[str]
    OUTCOME: ClassVar[Any]
    RANGES: ClassVar[dict[str, str]]  # The arrays whose range the summary shows.
    OPTIONAL: ClassVar[
        tuple[str, ...]
    ] = ()  # The arrays that may be None, and are then not stored.
    INNER_AXES: ClassVar[dict[str, tuple[str, ...]]] = {}  # An array's axes after "point".

    coords: dict[str, Array]
    status: Array
    message: Array
    seconds: RealArray
    inputs: dict[str, Any]
    fingerprint: Fingerprint

    @classmethod
    def of(
        cls,
        coords: dict[str, Array],
        outcomes: list[Any],
        inputs: hdf5.Tree,
        fingerprint: Fingerprint,
    ) -> Self:
        """Gather outcomes that are in the grid's order."""
        shape = [len(values) for values in coords.values()]
        arrays = map(_stacked, zip(*outcomes, strict=True))
        members: dict[str, Any] = {
            name: None if array is None else array.reshape(*shape, *array.shape[1:])
            for name, array in zip(cls.OUTCOME._fields, arrays, strict=True)
        }
        return cls(**members | {"coords": coords, "inputs": inputs, "fingerprint": fingerprint})

    def arrays(self) -> dict[str, Array]:
        """Return the arrays whose first axes are the grid's."""
        arrays = {name: getattr(self, name) for name in self.OUTCOME._fields}
        return {name: values for name, values in arrays.items() if values is not None}

    def per_point(self) -> dict[str, Array]:
        """Return the arrays that a table or a plot against the grid shows."""
        return self.arrays()

    def outcomes(self) -> list[Any]:
        """Return the points in the grid's order."""
        columns = {}
        for name, array in self.arrays().items():
            flat = array.reshape(self.status.size, *array.shape[self.status.ndim :])
            columns[name] = flat.tolist() if flat.ndim == 1 else list(flat)
        rows = zip(*columns.values(), strict=True)
        return [self.OUTCOME(**dict(zip(columns, row, strict=True))) for row in rows]

    def to_xarray(self) -> "xarray.Dataset":
        """Return an `xarray.Dataset`. A curve or a run lies along the dimension `"point"`.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=1.0).solve(spin=0)
            >>> grid = {"delay": [8, 9], "stride": [2, 4]}
            >>> found = rdmcore.sweep(dimer, rdmcore.Kick(0.1), grid=grid, dt=0.1, steps=50)
            >>> print(f"{found.to_xarray().memory.sel(delay=9, stride=4).item():.1f} a.u.")
            4.0 a.u.
        """
        try:
            import xarray
        except ModuleNotFoundError:
            raise ModuleNotFoundError("to_xarray needs xarray: pip install xarray") from None
        axes = [*self.coords, "point"]
        arrays = self.arrays()
        if "memories" in self.coords:  # An axis cannot share its name with another array.
            arrays["used_memories"] = arrays.pop("memories")
        variables = {
            name: ([*axes, *self.INNER_AXES.get(name, ())][: values.ndim], values)
            for name, values in arrays.items()
        }
        simple = {k: v for k, v in self.inputs.items() if type(v) in (int, float, str)}
        return xarray.Dataset(variables, coords=self.coords, attrs=simple)

    def save(self, path: str | Path) -> None:
        """Write the sweep to an HDF5 file, which `load` reads and `store=` continues.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=1.0).solve(spin=0)
            >>> found = rdmcore.sweep(dimer, grid={"delay": [8, 9]}, stride=4, dt=0.1, steps=50)
            >>> found.save("sweep.h5")
            >>> rdmcore.load("sweep.h5").used_delay.tolist()
            [8, 9]
        """
        inputs = dict(self.inputs)
        coords = {_dataset_name(axis): values for axis, values in self.coords.items()}
        tree = self.arrays() | {"axes": np.array(list(self.coords)), "coords": coords}
        others = {"system": inputs.pop("system", None), "fingerprint": self.fingerprint._asdict()}
        hdf5.save(path, self.KIND, tree | others | {"inputs": inputs})

    @classmethod
    def from_tree(cls, tree: hdf5.Tree) -> Self:
        """Return a stored sweep."""
        tree = dict.fromkeys(cls.OPTIONAL) | tree
        members = {name: tree[name] for name in cls.OUTCOME._fields} | {
            "coords": {name: _stored_axis(tree["coords"], name) for name in tree["axes"].tolist()},
            "fingerprint": Fingerprint(**tree["fingerprint"]),
            "inputs": tree["inputs"] | ({"system": tree["system"]} if "system" in tree else {}),
        }
        return cls(**members)

    def summary(self) -> dict[str, str]:
        counts = collections.Counter(self.status.ravel().tolist())
        rows = {
            "grid": " × ".join(f"{name} ({len(values)})" for name, values in self.coords.items()),
            "points": ", ".join(f"{count} {status}" for status, count in counts.most_common()),
        }
        for name, row in self.RANGES.items():
            values = getattr(self, name)
            if values is not None and not np.isnan(values).all():
                style = ".3g" if name in ("memory_time", "ion_yield") else ".1e"
                rows[row] = f"{np.nanmin(values):{style}} to {np.nanmax(values):{style}}"
        if (methods := getattr(self, "used_method", None)) is not None:
            taken = collections.Counter(filter(None, methods.ravel().tolist()))
            rows["schemes taken"] = ", ".join(f"{count} {name}" for name, count in taken.items())
        if not np.isnan(self.seconds).all():
            rows["time"] = f"{np.nansum(self.seconds):.3g} s in all"
        for status, row in (("inaccurate", "first warning"), ("failed", "first failure")):
            if counts[status]:
                rows[row] = str(self.message[self.status == status][0])
        return rows


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(GridResult):
    """The runs of a grid. Each array has one axis for each entry of `coords`, in order.

    Attributes:
        coords: The values along each axis, or their labels.
        status: `"ok"`; `"inaccurate"` if the run warned; `"diverged"` if its error exceeds any that
            a physical Q can have; `"failed"` if it raised an error; `"pending"` in a store.
        message: The text of the warning or the error.
        max_mae, rmse: Against TDCI in the same states. NaN where a run failed.
        error_estimate: The largest of the run's own estimates.
        final_residual, max_condition: The last of the run's `residual`, and its worst `condition`.
        memory: In a.u., for `used_delay` and `used_stride`.
        inputs: The arguments that all points share.
        reduction_error: With `reduce`, the MAE of those states against the whole space; else None.
        used_method: With `method="auto"`, the scheme that each run took; else None.
    """

    KIND = "sweep"
    OUTCOME = ErrorOutcome
    OPTIONAL = ("reduction_error", "used_method")
    RANGES: ClassVar = {"max_mae": "largest MAE", "reduction_error": "MAE of the reduction"}

    coords: dict[str, Array]
    status: Array
    message: Array
    max_mae: RealArray
    rmse: RealArray
    error_estimate: RealArray
    final_residual: RealArray
    max_condition: RealArray
    memory: RealArray
    used_delay: IntArray
    used_stride: IntArray
    seconds: RealArray
    inputs: dict[str, Any]
    fingerprint: Fingerprint
    reduction_error: RealArray | None = None
    used_method: Array | None = None

    def __post_init__(self) -> None:
        if self.reduction_error is not None and np.isnan(self.reduction_error).all():
            object.__setattr__(self, "reduction_error", None)
        if self.used_method is not None and (self.used_method == "").all():
            object.__setattr__(self, "used_method", None)


@dataclass(frozen=True, eq=False, repr=False)
class MemorySweep(GridResult):
    """The memory curves of a grid. Each array has one axis for each entry of `coords`, in order.

    Attributes:
        coords, status, message, inputs: As in a `Sweep`.
        memoryless_error: ε(0).
        memory_time: The memory at which ε has fallen to `share` · ε(0), in a.u. It is NaN where the
            noise hides it, and infinite where it is too long to find.
        memories, errors, floor: The curves as in a `MemoryCurve`, along one more axis.
    """

    KIND = "memory_sweep"
    OUTCOME = CurveOutcome
    RANGES: ClassVar = {
        "memoryless_error": "error without memory",
        "memory_time": "memory time (a.u.)",
    }

    coords: dict[str, Array]
    status: Array
    message: Array
    memoryless_error: RealArray
    memory_time: RealArray
    seconds: RealArray
    memories: RealArray
    errors: RealArray
    floor: RealArray
    inputs: dict[str, Any]
    fingerprint: Fingerprint


kinds.register_tree(Sweep.KIND, Sweep.from_tree)
kinds.register_tree(MemorySweep.KIND, MemorySweep.from_tree)
