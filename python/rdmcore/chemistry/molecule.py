"""From a geometry and names to a `Mole`. PySCF is never given text that it could evaluate."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rdmcore.base import checks
from rdmcore.chemistry.readers.xyz import Geometry, read_geometry
from rdmcore.chemistry.selection import Selection

_BASIS_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9*+(),_ -]{0,60}", re.ASCII)


def _basis_name(basis: object, symbol: str) -> str:
    """PySCF reads a basis from inline text or from a file of that name, and may call `eval`."""
    if isinstance(basis, Mapping):
        by_symbol = {str(key).capitalize(): name for key, name in basis.items()}
        basis = by_symbol.get(symbol, by_symbol.get("Default"))
    if not isinstance(basis, str) or not _BASIS_NAME.fullmatch(basis):
        raise ValueError(
            f"basis must name a basis set for {symbol}, such as '6-31g', got {basis!r:.70}"
        )
    if any(Path(name).is_file() for name in (basis, basis[3:])):  # PySCF drops a prefix "unc".
        raise ValueError(f"basis {basis!r} is also the name of a file here, which PySCF would read")
    return basis


def build_molecule(
    geometry: Geometry,
    basis: str | Mapping[str, str] | None,
    charge: int = 0,
    spin: int | str | None = None,
    symmetry: bool = False,
) -> Any:
    """Return a `Mole`, with the core potential of any basis that has one."""
    from pyscf import gto
    from pyscf.data.elements import ELEMENTS

    symbols = [ELEMENTS[number] for number in geometry.numbers]
    names = {symbol: _basis_name(basis, symbol) for symbol in symbols}
    electrons = sum(geometry.numbers) - checks.integer("charge", charge)
    unpaired = Selection(spin).twice_spin()
    unpaired = electrons % 2 if unpaired is None else unpaired
    if electrons < max(unpaired, 1) or (electrons - unpaired) % 2:
        raise ValueError(
            f"charge and spin must fit the molecule, got {electrons} electrons and 2S = {unpaired}"
        )
    shells: dict[str, Any] = {}
    potentials = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises a package before it raises.
        for symbol, name in names.items():
            try:
                shells |= gto.format_basis({symbol: name})
            except (RuntimeError, KeyError, OSError, ValueError):
                raise ValueError(
                    f"basis must be known to PySCF for {symbol}, got {name!r}"
                ) from None
            try:
                potentials[symbol] = gto.basis.load_ecp(name, symbol)
            except (RuntimeError, KeyError, OSError, TypeError, ValueError):
                continue
    return gto.M(
        atom=list(zip(symbols, geometry.positions.tolist(), strict=True)),
        basis=shells,
        ecp={symbol: potential for symbol, potential in potentials.items() if potential},
        charge=charge,
        spin=unpaired,
        symmetry=symmetry,
        verbose=0,
    )


def read_xyz(
    path: str | Path,
    basis: str | Mapping[str, str],
    *,
    charge: int = 0,
    spin: int | str | None = None,
    unit: str | None = None,
    symmetry: bool = False,
) -> Any:
    """Return the PySCF `Mole` of an XYZ file. The arguments are as in `load_system`."""
    return build_molecule(read_geometry(path, unit), basis, charge, spin, symmetry)
