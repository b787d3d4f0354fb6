"""Basis sets by name, and the core potentials that valence sets need.

PySCF loads a valence basis without its potential and says nothing. All the electrons then go into
functions that cannot hold the core, and every energy is wrong.
"""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from pyscf.gto import Mole

Names: TypeAlias = str | Mapping[str, str]

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9*+(),_ -]{0,60}", re.ASCII)
_PYSCF_ERRORS = (RuntimeError, KeyError, OSError, TypeError, ValueError)

# Families whose potential PySCF keeps under another name than the basis.
_FAMILIES = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", r"\1"),
    (r"bfdv.z", "bfd"),
    (r"(?:aug)?ccp(?:wc)?v.zpp", "ccpvdzpp"),
    (r"(?:ma)?def2m?(?:sv|tzv|qzv)p+d?", "def2svp"),
    (r"qavgvszps", "ecpqvszp"),
)
_ALWAYS_VALENCE = re.compile(r".*gth.*|(?:ccecp(?!reg)|bfd).*|.*ccp(?:wc)?v.zpp(?:nr)?")

# The share of a bare nucleus's 1s energy below which a basis has no core functions.
_CORE_SHARE = 0.8
_TIGHT_EXPONENT = 100  # In units of Z². Only an all-electron basis has a tighter s function.
_DEPENDENT = 1e-10  # Eigenvectors of the overlap below this are dropped as linearly dependent.


def name_for(argument: str, names: object, symbol: str) -> str:
    """Return the name for an element. PySCF would evaluate inline text, or a file of that name."""
    if isinstance(names, Mapping):
        by_symbol = {str(key).capitalize(): name for key, name in names.items()}
        names = by_symbol.get(symbol, by_symbol.get("Default"))
    if not isinstance(names, str) or not _NAME.fullmatch(names):
        kind, example = {"basis": ("basis set", "6-31g"), "ecp": ("potential", "ccecp")}[argument]
        raise ValueError(
            f"{argument} must name a {kind} for {symbol}, such as {example!r}, got {names!r:.70}"
        )
    if any(Path(name).is_file() for name in (names, names[3:])):  # PySCF drops a prefix "unc".
        raise ValueError(
            f"{argument} {names!r} is also the name of a file here, which PySCF would read"
        )
    return names


def load_shells(name: str, symbol: str) -> object:
    """Return an element's basis functions in PySCF's form."""
    from pyscf import gto

    with warnings.catch_warnings(action="ignore"):  # PySCF advertises a package before it raises.
        try:
            return gto.format_basis({symbol: name})[symbol]
        except _PYSCF_ERRORS:
            raise ValueError(f"basis must be known to PySCF for {symbol}, got {name!r}") from None


def _plain(name: str) -> str:
    """Return a name as PySCF looks it up: without "unc", separators or a contraction after "@"."""
    return re.sub(r"^unc|[-_ ]", "", name.lower()).partition("@")[0]


def _load_potential(name: str, symbol: str) -> object:
    """Return the potential; an empty list if the set omits the element; None for no such set."""
    from pyscf import gto

    load = gto.basis.load_pseudo if is_gth(name) else gto.basis.load_ecp
    with warnings.catch_warnings(action="ignore"):
        try:
            return load(name, symbol)
        except _PYSCF_ERRORS:
            return [] if _plain(name) in gto.basis.ALIAS else None


def is_gth(name: str) -> bool:
    """Tell whether PySCF takes this potential as `pseudo` and not as `ecp`."""
    return name.lower().startswith("gth")


def own_potential(basis: str, symbol: str) -> str | None:
    """Return the name of the potential that a basis was made for, if PySCF has it."""
    plain = _plain(basis)
    if "gth" in plain:  # There is one for each functional.
        return None
    matches = ((re.fullmatch(pattern, plain), name) for pattern, name in _FAMILIES)
    related = [match.expand(name) for match, name in matches if match]
    candidates = (name for name in (plain, *related) if not Path(name).is_file())
    return next((name for name in candidates if _load_potential(name, symbol)), None)


def chosen_potentials(bases: Mapping[str, str], ecp: Names | None) -> dict[str, str]:
    """Return each element's potential: the one in `ecp`, or else that of its basis."""
    listed = {str(key).capitalize() for key in ecp} if isinstance(ecp, Mapping) else set()
    chosen = {}
    for symbol, basis in bases.items():
        name = None
        if ecp is not None and (not isinstance(ecp, Mapping) or listed & {symbol, "Default"}):
            asked = name_for("ecp", ecp, symbol)
            potential = _load_potential(asked, symbol)
            name = asked if potential else own_potential(asked, symbol)
            if name is None and (potential is None or symbol in listed):
                raise ValueError(f"ecp must be known to PySCF for {symbol}, got {asked!r}")
        name = name or own_potential(basis, symbol)
        if name is not None:
            chosen[symbol] = name
    return chosen


def require_core_functions(mol: "Mole", bases: object) -> None:
    """Refuse a `Mole` in which an atom has a valence basis and all of its electrons.

    `bases` is as `Mole.basis`. A name is judged by its family, and any basis by its functions.
    """
    for label, atom in {mol.atom_symbol(i): i for i in range(mol.natm)}.items():
        symbol = mol.atom_pure_symbol(atom)
        has_potential = {label, symbol} & {*mol._ecp, *mol._pseudo}
        if has_potential or mol.atom_charge(atom) <= 2:
            continue
        name = bases
        if isinstance(bases, Mapping):
            name = next((bases[key] for key in (label, symbol, "default") if key in bases), None)
        if not isinstance(name, str) or not _NAME.fullmatch(name.partition("@")[0]):
            name = ""  # The basis was given by its functions.
        potential = own_potential(name, symbol) if name else None
        if potential or _ALWAYS_VALENCE.fullmatch(_plain(name)) or _lacks_core(mol, atom):
            basis = f"basis {name}" if name else "basis"
            example = "'gth-pade' (pseudo= in a Mole)" if "gth" in name.lower() else "<its name>"
            raise ValueError(
                f"the {basis} of {symbol} has no functions for the core, and {symbol} has no core "
                f"potential: give ecp={repr(potential) if potential else example}, "
                "or use an all-electron basis"
            )


def _lacks_core(mol: "Mole", atom: int) -> bool:
    """Compare the lowest level of the bare nucleus, in the atom's s functions, with −Z²/2."""
    shells = [shell for shell in mol.atom_shell_ids(atom) if mol.bas_angular(shell) == 0]
    if not shells:  # A bare nucleus, or functions that were chosen for a model.
        return False
    charge = mol.atom_charge(atom)
    if max(mol.bas_exp(shell).max() for shell in shells) > _TIGHT_EXPONENT * charge**2:
        return False  # All-electron, though a relativistic contraction misses the level.
    block = (min(shells), max(shells) + 1) * 2
    with mol.with_rinv_origin(mol.atom_coord(atom)):
        overlap, kinetic, inverse_distance = (
            mol.intor(name, shls_slice=block) for name in ("int1e_ovlp", "int1e_kin", "int1e_rinv")
        )
    weights, vectors = np.linalg.eigh(overlap)
    basis = vectors[:, weights > _DEPENDENT] / np.sqrt(weights[weights > _DEPENDENT])
    lowest = np.linalg.eigvalsh(basis.T @ (kinetic - charge * inverse_distance) @ basis)[0]
    return bool(lowest > -_CORE_SHARE * charge**2 / 2)


def describe_potentials(mol: "Mole") -> str | None:
    """Return a line such as "ccecp on F (2 core electrons)", or None for all electrons."""
    parts = []
    for atom in range(mol.natm):
        label = mol.atom_symbol(atom)
        symbol = mol.atom_pure_symbol(atom)
        for loaded, given in ((mol._ecp, mol.ecp), (mol._pseudo, mol.pseudo)):
            if label in loaded or symbol in loaded:
                name = given.get(label, given.get(symbol)) if isinstance(given, Mapping) else given
                name = name if isinstance(name, str) and _NAME.fullmatch(name) else "a potential"
                parts.append(f"{name} on {symbol} ({mol.atom_nelec_core(atom)} core electrons)")
    return ", ".join(dict.fromkeys(parts)) or None
