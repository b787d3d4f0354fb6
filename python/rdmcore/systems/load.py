"""A `System` from a file of any format, which is told from the content."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import array_files, checks, storage
from rdmcore.base.files import FileFormatError, read_text
from rdmcore.base.types import Array
from rdmcore.chemistry.core_potentials import Names
from rdmcore.chemistry.determinants import DeterminantList, require_full_space
from rdmcore.chemistry.integrals import checked_integrals
from rdmcore.chemistry.readers import fcidump, xyz
from rdmcore.chemistry.reference import reference_determinant
from rdmcore.chemistry.selection import Selection
from rdmcore.systems.molecule import system_of_geometry
from rdmcore.systems.system import System, _checked_ci

_SELECTION = ("spin", "symmetry", "max_energy", "count")
_PSI4_KEYS, _OWN_KEYS = ("ham", "CIdimatz", "Bten"), ("energies", "dipole", "b_tensor")


def load_system(
    path: str | Path,
    basis: Names | None = None,
    *,
    ecp: Names | None = None,
    charge: int | None = None,
    spin: int | str | None = None,
    unit: str | None = None,
    ci: str | DeterminantList | None = None,
    symmetry: str | Sequence[str] | None = None,
    max_energy: float | None = None,
    count: int | None = None,
    repulsion: float | None = None,
    active_space: Sequence[int] | None = None,
    casscf: int | None = None,
    dipole: ArrayLike | str | Path | None = None,
    position: ArrayLike | str | Path | None = None,
) -> System:
    """Read an XYZ, FCIDUMP or `.npz` file, or a saved system or result.

    Args:
        basis: For XYZ: the name of a basis set, or one for each element.
        ecp: For XYZ: the name of a core potential, or one for each element that needs it. By
            default, a valence basis gets the potential that it was made for.
        charge: For XYZ. By default, what the file states, or 0.
        spin: Keep states of this spin, 2S or a name. For XYZ it is also the reference's spin.
        unit: For XYZ: `"angstrom"` (the default) or `"bohr"`.
        ci, repulsion: For XYZ and FCIDUMP, as in `System.from_pyscf`.
        symmetry, max_energy, count: The states to keep, as in `System.from_pyscf`.
        active_space: For XYZ: `(orbitals, electrons)` around the Fermi level.
        casscf: Optimise those orbitals for the average of this many of the lowest states, of the
            reference's spin and within `symmetry`. By default, CASCI.
        dipole: For FCIDUMP: one electron's dipole −⟨p|r|q⟩ in the same orbitals, `(3, K, K)` or
            `(K, K)` for z alone; an array, an `.npy` file, or a text file of 3K or K rows.
        position: In place of `dipole`: +⟨p|r|q⟩, as PySCF's `int1e_r` gives it.
    """
    options = {name: value for name, value in locals().items() if value is not None}
    del options["path"]
    start = array_files.first_bytes(path)
    if start.startswith(array_files.NPY_SIGNATURE):
        cause = "this is a single .npy array, whatever its name. An .npz archive is needed, with "
        raise FileFormatError(path, cause + ", ".join(_PSI4_KEYS))
    if start == storage.SIGNATURE or start.startswith(array_files.ZIP_SIGNATURE + b"\3"):
        _require_applicable(path, "a solved system", options, _SELECTION)
        system = _saved(path) if start == storage.SIGNATURE else _from_npz(path)
        return system.select(**options) if options else system
    if Path(path).suffix.lower() in (".npz", ".h5", ".hdf5"):
        raise FileFormatError(path, "this is neither an .npz archive nor HDF5; is it cut off?")

    text = read_text(path)
    if fcidump.HEADER_START.search(text, 0, 10_000) or "fcidump" in Path(path).name.lower():
        allowed = ("ci", "spin", "max_energy", "count", "repulsion", "dipole", "position")
        _require_applicable(path, "an FCIDUMP file", options, allowed)
        return _from_fcidump(text, path, **options)
    geometry = xyz.read_geometry(path, options.pop("unit", None))
    _require_applicable(path, "an XYZ file", options, [*options.keys() - {"dipole", "position"}])
    if basis is None:
        raise ValueError(f"{path} is an XYZ file, so basis must be given, such as '6-31g'")
    return system_of_geometry(geometry, **options)


def _require_applicable(
    path: str | Path, kind: str, options: dict[str, Any], allowed: Sequence[str]
) -> None:
    for name in options.keys() - set(allowed):
        raise ValueError(f"{name} does not apply to {path}, which is {kind}")


def _saved(path: str | Path) -> System:
    with storage.opened(path) as file:
        if "system" not in file:
            raise FileFormatError(path, "this file holds no single system")
        return System.from_tree(storage.read_tree(file["system"]))


def _from_npz(path: str | Path) -> System:
    arrays, present = array_files.read_npz(path, (*_PSI4_KEYS, *_OWN_KEYS, "overlap", "C", "S"))
    keys = _OWN_KEYS if "b_tensor" in arrays else _PSI4_KEYS
    if missing := [key for key in keys if key not in arrays]:
        raise FileFormatError(path, f"the archive lacks {', '.join(missing)}; it has {present}")
    energies, dipole, b = (arrays[key] for key in keys)
    if energies.ndim == 2 and np.array_equal(energies, np.diag(np.diag(energies))):
        energies = np.diag(energies)
    try:
        system = System(energies, dipole, b, overlap=arrays.get("overlap"))
    except ValueError as error:
        raise FileFormatError(
            path, f"with {', '.join(keys)} as the system's arrays, {error}"
        ) from None
    if "C" in arrays and "overlap" not in arrays and arrays["C"].shape[1:] == b.shape[3:]:
        system.orbitals = replace(
            system.orbitals, coefficients=arrays["C"], overlap=arrays.get("S")
        )
    return system


def _from_fcidump(
    text: str,
    path: str | Path,
    *,
    dipole: ArrayLike | str | Path | None = None,
    position: ArrayLike | str | Path | None = None,
    repulsion: float = 1.0,
    ci: str | DeterminantList = "fci",
    **selection: Any,
) -> System:
    header, ci = fcidump.parse_header(text, path), _checked_ci(ci)
    if ci == "fci":
        require_full_space(header.orbitals, *header.electrons)
    records = fcidump.parse_records(text, header, path)
    if (dipole is None) == (position is None):
        raise ValueError(
            f"{path} holds no dipole integrals, so exactly one of dipole (−r) and position (+r) "
            "must be given"
        )
    size = header.orbitals
    integrals = checked_integrals(
        records.one_body,
        checks.real("repulsion", repulsion) * records.two_body,
        dipole=-_integrals("position", position, size)
        if dipole is None
        else _integrals("dipole", dipole, size),
        electrons=header.electrons,
        constant=records.constant,
    )
    if ci in ("cis", "cisd"):
        reference = reference_determinant(
            records.one_body, records.two_body, header.electrons, grouped=header.grouped
        )
        integrals = replace(integrals, reference=reference)
    return System._solved(integrals, ci, Selection(**selection))


def _integrals(name: str, source: object, size: int) -> Array:
    values = array_files.read_array_file(source) if isinstance(source, str | Path) else source
    integrals = checks.array(name, values)
    return integrals.reshape(3, size, size) if integrals.shape == (3 * size, size) else integrals
