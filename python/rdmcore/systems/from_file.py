"""A `System` from a file of any format, which is told from the content."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError, collected_warnings
from rdmcore.base.types import Array
from rdmcore.chemistry.core_potentials import Names
from rdmcore.ci.integrals import checked_integrals
from rdmcore.ci.reference_determinant import reference_determinant
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.building import FCIDUMP, Ci, checked_ci, require_space
from rdmcore.readers import array_files, fcidump, xyz
from rdmcore.readers.text import read_text
from rdmcore.storage import hdf5
from rdmcore.systems.from_geometry import hamiltonian_of_geometry
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System, with_details

_Options = dict[str, Any]
_SELECTION = ("spin", "symmetry", "max_energy", "count")
# The two sets of names under which an .npz archive may hold the arguments of `System`.
_PSI4_KEYS = ("ham", "CIdimatz", "Bten")
_OWN_KEYS = ("energies", "dipole", "b_tensor")
_HEADER_CHARACTERS = 10_000  # An FCIDUMP's header is looked for within so many.


def load_system(
    path: str | Path,
    basis: Names | None = None,
    *,
    ecp: Names | None = None,
    charge: int | None = None,
    spin: int | str | None = None,
    unit: str | None = None,
    ci: Ci | None = None,
    symmetry: str | Sequence[str] | None = None,
    max_energy: float | None = None,
    count: int | None = None,
    repulsion: float | None = None,
    active_space: Sequence[int] | None = None,
    casscf: int | None = None,
    dipole: ArrayLike | str | Path | None = None,
    position: ArrayLike | str | Path | None = None,
) -> System:
    r"""Read an XYZ, FCIDUMP or `.npz` file, or a saved system or result.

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

    Examples:
        >>> import rdmcore
        >>> with open("h2.xyz", "w") as file:
        ...     print(2, "hydrogen", "H 0 0 0", "H 0 0 0.74", sep="\n", file=file)
        >>> system = rdmcore.load_system("h2.xyz", "sto-3g", spin="singlet")
        >>> print(system.n_states, f"{system.energies[0]:.4f}")
        3 -1.1373
    """
    options = _given(
        basis=basis, ecp=ecp, charge=charge, spin=spin, unit=unit, ci=ci, symmetry=symmetry,
        max_energy=max_energy, count=count, repulsion=repulsion, active_space=active_space,
        casscf=casscf, dipole=dipole, position=position,
    )  # fmt: skip
    if _is_solved(path):
        _check_options(path, "a solved system", options, _SELECTION)
        is_hdf5 = array_files.first_bytes(path) == hdf5.SIGNATURE
        system = _from_hdf5(path) if is_hdf5 else _from_npz(path)
        return system.select(**options) if options else system
    selection = Selection(spin, symmetry, max_energy, count)
    return System.solved(_unsolved(path, options, selection), selection)


def load_hamiltonian(path: str | Path, basis: Names | None = None, **options: Any) -> Hamiltonian:
    """Read the unsolved `Hamiltonian` of an XYZ or FCIDUMP file, or of a saved system or result.

    The arguments are those of `load_system`, without `max_energy` and `count`. `spin` is that of
    the states which an index in `initial` counts, if the lowest state has another. `symmetry=True`
    labels the orbitals, so that `solve` can select by symmetry.

    Examples:
        >>> import rdmcore
        >>> rdmcore.models.hubbard(2, u=4.0).solve(count=1).save("ground.h5")
        >>> rdmcore.load_hamiltonian("ground.h5").solve().n_states
        4
    """
    known = inspect.signature(load_system).parameters.keys() - {"max_energy", "count"}
    if unknown := options.keys() - known:
        name = min(unknown)
        raise TypeError(f"load_hamiltonian takes no {name}{checks.suggestion(name, known)}")
    options = _given(basis=basis, **options)
    if not _is_solved(path):
        return _unsolved(path, options, None)
    _check_options(path, "a solved system", options, ())
    if array_files.first_bytes(path) == hdf5.SIGNATURE:
        with hdf5.opened(path) as file:
            stored = file.get("system/hamiltonian", file.get("system"))
            if stored is not None and "one_body" in stored:
                return Hamiltonian.from_tree(hdf5.read_tree(stored))
    raise FileFormatError(path, "this file holds no Hamiltonian")


def _given(**options: Any) -> _Options:
    """Return the options that were given, since each kind of file takes only some."""
    return {name: value for name, value in options.items() if value is not None}


def _is_solved(path: str | Path) -> bool:
    """Tell whether the file is HDF5 or an .npz archive, and not text."""
    start = array_files.first_bytes(path)
    if start.startswith(array_files.NPY_SIGNATURE):
        cause = "this is a single .npy array, whatever its name. An .npz archive is needed, with "
        raise FileFormatError(path, cause + ", ".join(_PSI4_KEYS))
    if start == hdf5.SIGNATURE or start.startswith(array_files.ZIP_SIGNATURE + b"\3"):
        return True
    if Path(path).suffix.lower() in (".npz", ".h5", ".hdf5"):
        raise FileFormatError(path, "this is neither an .npz archive nor HDF5; is it cut off?")
    return False


def _unsolved(path: str | Path, options: _Options, selection: Selection | None) -> Hamiltonian:
    text = read_text(path)
    options = {key: value for key, value in options.items() if key not in ("max_energy", "count")}
    named_fcidump = "fcidump" in Path(path).name.lower()
    if fcidump.HEADER_START.search(text, 0, _HEADER_CHARACTERS) or named_fcidump:
        allowed = ("ci", "spin", "repulsion", "dipole", "position")
        _check_options(path, "an FCIDUMP file", options, allowed)
        return _from_fcidump(text, path, selection, options)
    geometry = xyz.read_geometry(path, options.pop("unit", None))
    _check_options(path, "an XYZ file", options, options.keys() - {"dipole", "position"})
    if "basis" not in options:
        raise ValueError(f"{path} is an XYZ file, so basis must be given, such as '6-31g'")
    return hamiltonian_of_geometry(geometry, selection=selection, **options)


def _check_options(path: str | Path, kind: str, options: _Options, allowed: Iterable[str]) -> None:
    if unused := set(options) - set(allowed):
        raise ValueError(f"{min(unused)} does not apply to {path}, which is {kind}")


def _from_hdf5(path: str | Path) -> System:
    with hdf5.opened(path) as file:
        if "system" not in file:
            raise FileFormatError(path, "this file holds no single system")
        if "one_body" in file["system"]:
            raise FileFormatError(path, "it holds an unsolved Hamiltonian; use load_hamiltonian")
        return System.from_tree(hdf5.read_tree(file["system"]))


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
        cause = f"with {', '.join(keys)} as the system's arrays, {error}"
        raise FileFormatError(path, cause) from None
    if "C" in arrays and "overlap" not in arrays and arrays["C"].shape[1:] == b.shape[3:]:
        orbitals = replace(system.orbitals, coefficients=arrays["C"], overlap=arrays.get("S"))
        return with_details(system, orbitals=orbitals)
    return system


def _from_fcidump(
    text: str, path: str | Path, selection: Selection | None, options: _Options
) -> Hamiltonian:
    header = fcidump.parse_header(text, path)
    ci = checked_ci(options.get("ci", "fci"))
    require_space(ci, selection, header.orbitals, *header.electrons, advice=FCIDUMP)
    records = fcidump.parse_records(text, header, path)
    if ("dipole" in options) == ("position" in options):
        raise ValueError(
            f"{path} holds no dipole integrals, so exactly one of dipole (−r) and position (+r) "
            "must be given"
        )
    two_body = checks.real("repulsion", options.get("repulsion", 1.0)) * records.two_body
    if "dipole" in options:
        dipole = _operator("dipole", options["dipole"], header.orbitals)
    else:
        dipole = -_operator("position", options["position"], header.orbitals)
    integrals = checked_integrals(
        records.one_body, two_body, dipole, header.electrons, records.constant
    )
    if ci in ("cis", "cisd"):
        with collected_warnings() as texts:
            reference = reference_determinant(
                records.one_body, records.two_body, header.electrons, grouped=header.grouped
            )
        integrals = replace(integrals, reference=reference, warnings=tuple(texts))
    twice_spin = Selection(options.get("spin")).twice_spin()
    return Hamiltonian(replace(integrals, twice_spin=twice_spin), ci)


def _operator(name: str, source: object, size: int) -> Array:
    """Return integrals from an array or a file, with 3K rows split into x, y and z."""
    values = array_files.read_array_file(source) if isinstance(source, str | Path) else source
    integrals = checks.array(name, values)
    return integrals.reshape(3, size, size) if integrals.shape == (3 * size, size) else integrals
