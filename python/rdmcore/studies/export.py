"""Results as CSV and `.npz`, for programs that do not read HDF5."""

import csv
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rdmcore.analysis.observables import dipole
from rdmcore.base import checks
from rdmcore.base.files import replacing
from rdmcore.base.types import Array
from rdmcore.runs.results import Trajectory
from rdmcore.runs.run import DIAGNOSTICS
from rdmcore.studies.sweep_result import Sweep
from rdmcore.systems.system import System

_ROWS_AT_ONCE = 4096


def _cell(value: Any) -> Any:
    """A spreadsheet takes text that starts like a formula for one, unless an apostrophe leads."""
    if isinstance(value, str) and (value.lstrip()[:1] in set("=+-@") or value[:1] in set("\t\r\n")):
        return f"'{value}"
    return value


def write_csv(path: str | Path, columns: Mapping[str, Any]) -> None:
    """Write columns of equal length. Numbers keep every digit."""
    arrays = [np.asarray(column) for column in columns.values()]
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_cell, columns))
        for first in range(0, len(arrays[0]), _ROWS_AT_ONCE):
            parts = [array[first : first + _ROWS_AT_ONCE].tolist() for array in arrays]
            safe = [
                map(_cell, part) if array.dtype.kind == "U" else part
                for part, array in zip(parts, arrays, strict=True)
            ]
            writer.writerows(zip(*safe, strict=True))


def _arrays(item: System | Trajectory | Sweep) -> dict[str, Array]:
    if isinstance(item, Sweep):
        return item.coords | item.arrays()
    if isinstance(item, System):
        moments = item.dipole if item.dipole_axes == "xyz" else item.dipole[2]
        return {"energies": item.energies, "dipole": moments, "b_tensor": item.b_tensor}
    arrays = {"times": item.times, "rdm": checks.to_host(item.rdm), "field": item.field}
    with suppress(ValueError):  # A dipole from arrays need not be a one-electron operator.
        arrays["dipole"] = dipole(item)
    others = {name: getattr(item, name, None) for name in (*DIAGNOSTICS, "state")}
    return arrays | {name: values for name, values in others.items() if values is not None}


def _columns(item: System | Trajectory | Sweep) -> dict[str, Any]:
    if isinstance(item, System):
        return {"state": np.arange(item.n_states), "energy_hartree": item.energies}
    if isinstance(item, Sweep):
        axes = np.meshgrid(*item.coords.values(), indexing="ij")
        arrays = dict(zip(item.coords, axes, strict=True)) | item.arrays()
        return {name: values.ravel() for name, values in arrays.items()}
    arrays = _arrays(item)
    columns = {"time_au": arrays["times"]}
    for name in ("field", "dipole"):
        if name in arrays:
            columns |= {f"{name}_{axis}_au": arrays[name][:, i] for i, axis in enumerate("xyz")}
    for b, c in zip(*np.triu_indices(item.system.n_orbitals), strict=True):
        columns[f"re_q_{b}_{c}"] = arrays["rdm"][:, b, c].real
        if b != c:
            columns[f"im_q_{b}_{c}"] = arrays["rdm"][:, b, c].imag
    return columns | {name: arrays[name] for name in DIAGNOSTICS if name in arrays}


def export(item: System | Trajectory | Sweep, path: str | Path) -> None:
    """Write a result, a sweep or a system as `.csv` or `.npz`, as the suffix of `path` says."""
    if not isinstance(item, System | Trajectory | Sweep):
        raise TypeError(f"export takes a result, a sweep or a system, got {type(item).__name__}")
    if (
        checks.choice("the suffix of the output", Path(path).suffix.lower(), (".csv", ".npz"))
        == ".csv"
    ):
        write_csv(path, _columns(item))
        return
    with replacing(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **_arrays(item))  # type: ignore[arg-type]
