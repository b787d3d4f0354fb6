"""Geometries: XYZ files, and atoms written in one line."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rdmcore.base import checks, units
from rdmcore.base.errors import warn
from rdmcore.base.files import FileFormatError, excerpt, parse_number, read_text
from rdmcore.base.types import RealArray

MAX_ATOMS = 1000
MAX_BYTES = 2**22
UNITS = ("angstrom", "bohr")

# In Å. No bond is shorter than the first, and none longer than the second.
_CLOSEST, _FARTHEST = 0.35, 10.0
_LABEL = re.compile(r"([A-Za-z]{1,2})\d{0,4}|(\d{1,3})", re.ASCII)
_COUNT = re.compile(r"\s*(\d{1,9})(\s+[A-Za-z#!].*)?\s*", re.ASCII)


class Stated(NamedTuple):
    """A number that a file states, and where."""

    value: int
    source: str | Path
    line: int
    text: str


class Geometry(NamedTuple):
    """Atomic numbers, positions `(atoms, 3)` in Å, and any charge and 2S that the file states."""

    numbers: list[int]
    positions: RealArray
    charge: Stated | None = None
    twice_spin: Stated | None = None

    def charge_and_spin(self, charge: int | None, twice_spin: int | None) -> tuple[int, int | None]:
        """Return the arguments, or the file's values where they are None. A conflict is refused."""
        charge = _agreed(self.charge, charge, "charge")
        return charge or 0, _agreed(self.twice_spin, twice_spin, "spin (2S)")


def _agreed(stated: Stated | None, given: int | None, name: str) -> int | None:
    if stated is None:
        return given
    if given not in (None, stated.value):
        cause = f"{excerpt(stated.text)} makes {name} {stated.value}, and the argument is {given}"
        raise FileFormatError(stated.source, cause, stated.line)
    return stated.value


class _Atom(NamedTuple):
    line: int
    number: int
    values: list[float]  # The position, and the next column if that is a number too.


def _atomic_number(word: str) -> int | None:
    from pyscf.data.elements import ELEMENTS

    match = _LABEL.fullmatch(word)
    if match is None:
        return None
    if match[2]:
        return int(match[2]) if 0 < int(match[2]) < len(ELEMENTS) else None
    symbol = match[1].capitalize()
    return int(ELEMENTS.index(symbol)) if symbol in ELEMENTS[1:] else None


def _atom(source: str | Path, line: int, text: str) -> _Atom:
    words = text.split()
    if len(words) < 4:
        cause = (
            f"an atom needs an element and three coordinates, apart by spaces, got {excerpt(text)}"
        )
        raise FileFormatError(source, cause, line)
    number, values = _atomic_number(words[0]), [parse_number(word) for word in words[1:5]]
    if number is None:
        raise FileFormatError(source, f"{excerpt(words[0])} is not an element", line)
    for word, value in zip(words[1:4], values, strict=False):
        if value is None or abs(value) > 1e6:
            hint = "; write decimals with a point" if "," in word else ""
            cause = f"a coordinate must be a number below 1e6, got {excerpt(word)}{hint}"
            raise FileFormatError(source, cause, line)
    return _Atom(line, number, [value for value in values if value is not None])


def _resembles_data(text: str) -> bool:
    """Tell a faulty atom from a comment, which must not take its place unnoticed."""
    words = text.replace(",", " ").replace(";", " ").split()
    numbers = [parse_number(word) is not None for word in words]
    starts_as_atom = bool(words) and _atomic_number(words[0]) is not None
    return sum(numbers[1:4]) >= (2 if starts_as_atom else 3) or (len(words) > 1 and all(numbers))


def parse_xyz(text: str, source: str | Path, unit: str | None = None) -> Geometry:
    """Read one frame: a count and a comment, either of which may be missing, and the atoms."""
    lines = list(enumerate(text.rstrip().split("\n"), start=1))
    lines = lines[next((i for i, (_, line) in enumerate(lines) if line.strip()), len(lines)) :]
    if not lines:
        raise FileFormatError(source, "the file is empty, where atoms were expected")
    count_line, count, comment = lines[0][0], None, ""
    if match := _COUNT.fullmatch(lines[0][1]):
        count, lines = int(match[1]), lines[1:]
    filled = sum(bool(line.strip()) for _, line in lines)
    if lines and not (_resembles_data(lines[0][1]) and count in (None, filled)):
        comment, lines = lines[0][1], lines[1:]

    atoms: list[_Atom] = []
    for line, content in lines:
        if not content.strip():
            continue
        after_gap = count is None and bool(atoms) and line > atoms[-1].line + 1
        if after_gap or (atoms and _COUNT.fullmatch(content)):
            cause = "a second frame starts here; the file must hold one geometry"
            raise FileFormatError(source, cause, line)
        atoms.append(_atom(source, line, content))
        if len(atoms) > MAX_ATOMS:
            raise FileFormatError(source, f"there must be at most {MAX_ATOMS} atoms", line)
    if count is not None and count != len(atoms):
        cause = f"the count says {count} atoms, and {len(atoms)} follow"
        raise FileFormatError(source, cause + "; is it cut off?" * (count > len(atoms)), count_line)
    if unit is None and re.search(r"\bbohrs?\b", comment, re.IGNORECASE):
        warn(f'{source} mentions Bohr and is read in Å; give unit="bohr" or unit="angstrom"')
    return _geometry(atoms, source, unit)


def read_geometry(path: str | Path, unit: str | None = None) -> Geometry:
    """Read an XYZ file."""
    return parse_xyz(read_text(path, MAX_BYTES), path, unit)


def parse_atoms(text: str, unit: str | None = None) -> Geometry:
    """Read atoms that semicolons or line ends separate, such as `"H 0 0 0; He 0 0 0.77"`."""
    entries = [entry for entry in re.split(r"[;\n]", text) if entry.strip()]
    if len(entries) > MAX_ATOMS:
        raise FileFormatError("atoms", f"there must be at most {MAX_ATOMS} atoms")
    return _geometry(
        [_atom("atoms", i, entry) for i, entry in enumerate(entries, 1)], "atoms", unit
    )


def _geometry(atoms: list[_Atom], source: str | Path, unit: str | None) -> Geometry:
    if not atoms:
        raise FileFormatError(source, "no atoms were found")
    if all(len(atom.values) == 4 and atom.values[0] == atom.number for atom in atoms):
        cause = (
            "the first of four numbers is the nuclear charge, so x is ambiguous; remove a column"
        )
        raise FileFormatError(source, cause, atoms[0].line)
    name = "angstrom" if unit is None else checks.choice("unit", str(unit).lower(), UNITS)
    scale = units.ANGSTROM_PER_BOHR if name == "bohr" else 1.0
    positions = scale * np.array([atom.values[:3] for atom in atoms])

    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    np.fill_diagonal(distances, np.inf)
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    pair = f"the atoms on lines {atoms[first].line} and {atoms[second].line}"
    if distances.min() < 1e-4:
        raise FileFormatError(source, f"{pair} are at one place", atoms[second].line)
    nearest = distances.min(axis=1)
    if distances.min() < _CLOSEST:
        warn(f"{source}: {pair} are only {distances.min():.3g} Å apart; check the unit")
    elif len(atoms) > 1 and nearest.max() > _FARTHEST:
        warn(
            f"{source}: the atom on line {atoms[nearest.argmax()].line} is {nearest.max():.3g} Å "
            "from any other; check the unit"
        )
    return Geometry([atom.number for atom in atoms], positions)
