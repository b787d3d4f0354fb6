"""Results as CSV and `.npz`, for programs that do not read HDF5."""

import csv
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from rdmcore.analysis.correlation import Energy, EquationOfMotion, energy, equation_of_motion
from rdmcore.analysis.derived import Derived, reduction_of, repeat, warnings_of
from rdmcore.analysis.kohn_sham import KohnSham, kohn_sham
from rdmcore.analysis.molecular_density import atomic_charges, basis_of
from rdmcore.analysis.observables import density, dipole, populations, survival
from rdmcore.analysis.spectra import Spectrum, absorption_spectrum, harmonic_spectrum
from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings
from rdmcore.base.types import Array
from rdmcore.learning.learned_model import LearnedModel
from rdmcore.learning.prediction import Prediction
from rdmcore.memory.measure.curve import MemoryCurve
from rdmcore.runs.results import Trajectory, require_result
from rdmcore.runs.run import DIAGNOSTICS
from rdmcore.storage.replacing import replacing
from rdmcore.studies.scoreboard import Scoreboard
from rdmcore.studies.sweep_result import GridResult
from rdmcore.studies.tdci_sweep import TdciSweep
from rdmcore.systems.system import System

_ANALYSES: dict[str, Callable[[Trajectory], object]] = {
    "terms": equation_of_motion,
    "energy": energy,
    "xc": kohn_sham,
    "absorption": absorption_spectrum,
    "harmonics": harmonic_spectrum,
}
SUFFIXES = (".csv", ".npz")
_SERIES = {"populations": populations, "survival": survival}
KINDS = (*_ANALYSES, "density", "charges", *_SERIES)

_ROWS_AT_ONCE = 4096  # Only this many rows of a CSV file are held as Python objects.

# The arrays of an `.npz` file, and a function that makes the columns of a CSV file.
_Contents = tuple[dict[str, Array], Callable[[], dict[str, Array]]]


def _escaped(text: str) -> str:
    """A spreadsheet takes text that starts like a formula for one, unless an apostrophe leads."""
    is_formula = text.lstrip().startswith(tuple("=+-@")) or text.startswith(tuple("\t\r\n"))
    return f"'{text}" if is_formula else text


def write_csv(path: str | Path, columns: Mapping[str, Array]) -> None:
    """Write columns of equal length. Numbers keep every digit."""
    arrays = list(columns.values())
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_escaped, columns))
        for first in range(0, len(arrays[0]), _ROWS_AT_ONCE):
            parts = [array[first : first + _ROWS_AT_ONCE] for array in arrays]
            cells = [map(_escaped, p) if p.dtype.kind == "U" else p.tolist() for p in parts]
            writer.writerows(zip(*cells, strict=True))


def _triangle(name: str, matrices: Array) -> dict[str, Array]:
    """Return a column for each real number in the upper triangle of Hermitian matrices."""
    columns = {}
    for b, c in zip(*np.triu_indices(matrices.shape[1]), strict=True):
        columns[f"re_{name}_{b}_{c}"] = matrices[:, b, c].real
        if b != c:
            columns[f"im_{name}_{b}_{c}"] = matrices[:, b, c].imag
    return columns


def _named_columns(arrays: Mapping[str, Array], names: Iterable[str]) -> dict[str, Array]:
    """Return a column for each real number in a row of those arrays, where they are present."""
    columns: dict[str, Array] = {}
    for name in [name for name in names if name in arrays]:
        values = arrays[name]
        if name == "rdm":
            columns |= _triangle("q", values)
        elif values.ndim == 1:
            columns[name] = values
        elif name in ("field", "dipole", "acceleration"):
            columns |= {f"{name}_{axis}_au": values[:, i] for i, axis in enumerate("xyz")}
        else:
            columns |= {f"{name.removesuffix('s')}_{i}": each for i, each in enumerate(values.T)}
    return columns


def _raveled(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return a row for each entry of the arrays, which share their leading axes."""
    most = max(array.ndim for array in arrays.values())
    padded = [array.reshape(array.shape + (1,) * (most - array.ndim)) for array in arrays.values()]
    return dict(zip(arrays, map(np.ravel, np.broadcast_arrays(*padded)), strict=True))


def _result_arrays(result: Trajectory) -> dict[str, Array]:
    arrays = {"times": result.times, "field": result.field}
    if result.has_rdm:
        arrays["rdm"] = checks.to_host(result.rdm)
    arrays |= {name: values for name, values in result.kept.items() if name != "edge"}
    if result.drive.absorber is not None:
        arrays |= {"survival": survival(result), "absorber": result.drive.absorber}
    with suppress(ValueError):  # A dipole from arrays need not be a one-electron operator.
        arrays["dipole"] = dipole(result)
    others = {name: getattr(result, name, None) for name in (*DIAGNOSTICS, "state")}
    arrays |= {name: values for name, values in others.items() if values is not None}
    if result.drive.operators is not None:
        arrays |= {"strengths": result.strengths, "operators": result.drive.operators}
    return arrays


def _result_columns(result: Trajectory, arrays: dict[str, Array]) -> dict[str, Array]:
    columns = {"time_au": result.times}
    columns |= _named_columns(arrays, ("field", "dipole", "acceleration"))
    columns |= {f"strength_{i}_au": values for i, values in enumerate(result.strengths.T, 1)}
    columns |= _named_columns(arrays, ("survival", "populations", "density", "rdm"))
    return columns | {name: arrays[name] for name in DIAGNOSTICS if name in arrays}


def _final_columns(sweep: TdciSweep) -> dict[str, Array]:
    """Return a row for each run, with its values at its last time."""
    axes = np.meshgrid(*sweep.coords.values(), indexing="ij")
    arrays = dict(zip(sweep.coords, axes, strict=True)) | sweep.per_point()
    rows = {
        "time_au" if name == "times" else name: values.reshape(-1, *values.shape[len(axes) :])
        for name, values in arrays.items()
    }
    return _named_columns(rows, rows)


def _series_columns(series: EquationOfMotion | Energy) -> dict[str, Array]:
    arrays = series.arrays()
    columns = {"time_au": arrays.pop("times")}
    for name, values in arrays.items():
        columns |= _triangle(name, values) if values.ndim == 3 else {name: values}
    return columns


def _on_sites(times: Array, positions: Array, values: dict[str, Array]) -> _Contents:
    """`values` are `(times, sites)`, and `positions` are along z."""
    places = {"time_au": times, "site": np.arange(len(positions))[None], "z_au": positions[None]}
    return {"times": times, "positions": positions} | values, lambda: _raveled(places | values)


def _of_potentials(found: KohnSham, index: int | None) -> _Contents:
    adiabatic = {} if index is None else {"adiabatic_xc": found.adiabatic_xc(index)[None]}
    rows = slice(None) if index is None else [index]
    names = ("density", "potential", "external", "hartree", "xc", "valid")
    values = {name: getattr(found, name)[rows] for name in names}
    return _on_sites(found.times[rows], found.positions, values | adiabatic)


def _of_charges(result: Trajectory) -> _Contents:
    charges = atomic_charges(result)
    basis = basis_of(result.system, "charges")
    arrays: dict[str, Array] = {"times": result.times, "charges": charges}
    arrays |= {"atomic_numbers": basis.atomic_numbers, "positions": basis.positions}
    columns = {f"charge_{label}": charges[:, atom] for atom, label in enumerate(basis.labels)}
    return arrays, lambda: {"time_au": result.times} | columns


def _of_spectrum(spectrum: Spectrum) -> _Contents:
    values = {"energy_ev": spectrum.energy_ev}
    if spectrum.fundamental is not None:
        values["orders"] = spectrum.orders
    values["intensity"] = spectrum.intensity
    if spectrum.floor is not None:
        values["floor"] = spectrum.floor
    return {"omega": spectrum.omega} | values, lambda: {"omega_au": spectrum.omega} | values


def _of_prediction(predicted: Prediction) -> _Contents:
    arrays = {"times": predicted.times, "field": predicted.field, "dipole": predicted.dipole}
    for name in ("error_estimate", "dipole_error_estimate"):
        arrays[name] = np.array(getattr(predicted, name))
    if predicted.rdm is not None:
        arrays["rdm"] = predicted.rdm
    names = ("field", "dipole", "rdm")
    return arrays, lambda: {"time_au": predicted.times} | _named_columns(arrays, names)


def _of_model(model: LearnedModel) -> _Contents:
    start = int(np.abs(model.energies).argmin())
    columns = {"state": np.arange(model.n_states), "energy_hartree": model.energies}
    for axis, moments in zip("xyz", model.dipole[:, start], strict=True):
        columns[f"transition_dipole_{axis}_au"] = np.abs(moments)
    return {"energies": model.energies, "dipole": model.dipole}, lambda: columns


def _contents(item: object, kind: str | None, index: int | None) -> _Contents:
    if kind is not None:
        result = require_result(item)
        if kind == "density":
            values = density(result)
            places = result.system.orbitals.positions
            along_z = np.full(values.shape[1], np.nan) if places is None else places[:, 2]
            return _on_sites(result.times, along_z, {"density": values})
        if kind == "charges":
            return _of_charges(result)
        if kind in _SERIES:
            series = {"times": result.times, kind: _SERIES[kind](result)}
            return series, lambda: {"time_au": result.times} | _named_columns(series, [kind])
        item = _ANALYSES[kind](result)
    if isinstance(item, Spectrum):
        return _of_spectrum(item)
    if isinstance(item, KohnSham):
        return _of_potentials(item, index)
    if isinstance(item, Trajectory):
        arrays = _result_arrays(item)
        return arrays, partial(_result_columns, item, arrays)
    if isinstance(item, EquationOfMotion | Energy):
        return item.arrays(), partial(_series_columns, item)
    if isinstance(item, System):
        moments = item.dipole[2] if item.dipole_axes == "z" else item.dipole
        arrays = {"energies": item.energies, "dipole": moments, "b_tensor": item.b_tensor}
        return arrays, lambda: {"state": np.arange(item.n_states), "energy_hartree": item.energies}
    if isinstance(item, TdciSweep):
        ions = {} if item.ion_yield is None else {"ion_yield": item.ion_yield}
        return item.coords | item.arrays() | ions, partial(_final_columns, item)
    if isinstance(item, GridResult):
        axes = np.meshgrid(*item.coords.values(), indexing="ij", sparse=True)
        columns = dict(zip(item.coords, axes, strict=True)) | item.arrays()
        return item.coords | item.arrays(), partial(_raveled, columns)
    if isinstance(item, Prediction):
        return _of_prediction(item)
    if isinstance(item, LearnedModel):
        return _of_model(item)
    if isinstance(item, MemoryCurve):
        arrays = {n: getattr(item, n) for n in ("memories", "errors", "floor", "dropped_bound")}
        return arrays, lambda: arrays
    if isinstance(item, Scoreboard):
        return item.arrays(), item.columns
    raise TypeError(
        "export takes a result, a sweep, a system, a memory curve, a scoreboard, a learned model, "
        f"its prediction or the analysis of a result, got {type(item).__name__}"
    )


def _repeat_caveats(item: object, kind: str | None) -> str:
    """Repeat an item's warnings, unless its analysis will. Return its reduction's error as text."""
    if isinstance(item, Derived):
        repeat(item.warnings)
        return item.reduction
    if isinstance(item, LearnedModel | Prediction | MemoryCurve | Scoreboard):
        repeat(item.warnings)
    if not isinstance(item, Trajectory):
        return ""
    if kind not in _ANALYSES:
        repeat(warnings_of(item))
    return reduction_of(item)


def require_suffix(path: str | Path) -> str:
    """Return the suffix of an export, in lower case."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be text or a Path, got {type(path).__name__}")
    return checks.choice("the suffix of the output", Path(path).suffix.lower(), SUFFIXES)


def export(
    item: object, path: str | Path, kind: str | None = None, *, index: int | None = None
) -> None:
    """Write an item as `.csv` or `.npz`, as the suffix of `path` says.

    The warnings of the run behind the item are repeated. An `.npz` file holds them as `warnings`,
    and the error of a reduced system as `reduction`, both as text.

    Args:
        item: A result, a sweep, a system, a memory curve, a scoreboard, a spectrum, a learned
            model, its prediction, or what `equation_of_motion`, `energy` or `kohn_sham` returns.
        kind: In place of a result itself, its `"terms"` of the equation of motion, its `"energy"`,
            `"density"`, `"populations"` or `"survival"`, its atoms' `"charges"`, its `"absorption"`
            or `"harmonics"`, or `"xc"` for its Kohn-Sham potentials.
        index: Of the potentials, write this time alone, with the adiabatic part of v_xc.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 2.0, cycles=2)
        >>> result = rdmcore.tdci(system, pulse, dt=0.05, steps=200)
        >>> rdmcore.export(result, "density.csv", "density")
        >>> with open("density.csv") as table:
        ...     print(table.readline().strip())
        time_au,site,z_au,density
    """
    suffix = require_suffix(path)
    if kind is not None:
        checks.choice("kind", kind, KINDS)
    if index is not None:
        index = checks.integer("index", index)
        if kind != "xc" and not isinstance(item, KohnSham):
            raise ValueError(f"index is for the Kohn-Sham potentials alone, got {index}")
    with collected_warnings() as warnings:
        arrays, columns = _contents(item, kind, index)
        reduction = _repeat_caveats(item, kind)
    if suffix == ".csv":
        write_csv(path, columns())
        return
    caveats = {"warnings": warnings, "reduction": reduction}
    arrays |= {name: np.array(text) for name, text in caveats.items() if text}
    with replacing(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]
