"""Geometries: XYZ files, and atoms written in one line."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError, warn
from rdmcore.base.types import RealArray
from rdmcore.readers import xyz_columns, xyz_comment
from rdmcore.readers.tables import Line
from rdmcore.readers.text import excerpt, parse_number, read_text
from rdmcore.readers.xyz_comment import Stated

MAX_ATOMS = 1000
MAX_BYTES = 2**22

# In Å. No bond is shorter than the first, and none longer than the second.
_CLOSEST, _FARTHEST = 0.35, 10.0
_CLOSEST_IF_CONVERTED = 0.6  # A comment that shrinks a bond below that of H2 may be out of date.
_LABEL = re.compile(r"([A-Za-z]{1,2})\d{0,4}|(\d{1,3})", re.ASCII)
_COUNT = re.compile(r"\s*(\d{1,9})(\s+[^\s\d+.−-].*)?\s*", re.ASCII)


class Geometry(NamedTuple):
    """Atomic numbers, positions `(atoms, 3)` in Å, and any charge and 2S that the file states."""

    numbers: list[int]
    positions: RealArray
    charge: Stated | None = None
    twice_spin: Stated | None = None

    def charge_and_spin(self, charge: int | None, twice_spin: int | None) -> tuple[int, int | None]:
        """Return the arguments, or the file's values where they are None.

        A doubtful charge is refused. A doubtful spin only warns, since the same molecule has states
        of every spin.
        """
        if self.charge is not None:
            if objection := self.charge.objection(charge, "charge"):
                raise objection
            charge = self.charge.value if charge is None else charge
        if self.twice_spin is not None:
            if objection := self.twice_spin.objection(twice_spin, "spin"):
                warn(f"the file's spin is not used: {objection}")
            twice_spin = self.twice_spin.value if twice_spin is None else twice_spin
        return charge or 0, twice_spin


class _Atom(NamedTuple):
    line: int
    number: int
    values: list[float]  # The position, and the next column if that is a number too.
    remark: Line  # With the words after them.


def _atomic_number(word: str) -> int | None:
    from pyscf.data.elements import ELEMENTS

    match = _LABEL.fullmatch(word)
    if match is None:
        return None
    if match[2]:
        return int(match[2]) if 0 < int(match[2]) < len(ELEMENTS) else None
    symbol = match[1].capitalize()
    return int(ELEMENTS.index(symbol)) if symbol in ELEMENTS[1:] else None


def _atom(source: str | Path, line: int, text: str, words: list[str] | None = None) -> _Atom:
    words = text.split() if words is None else words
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
    remark = Line(source, line, text, " ".join(w for w in words[4:] if parse_number(w) is None))
    return _Atom(line, number, [value for value in values if value is not None], remark)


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
    count_line, count, remarks, columns = lines[0][0], None, [], None
    if match := _COUNT.fullmatch(lines[0][1]):
        remarks.append(Line(source, *lines[0], match[2] or ""))
        count, lines = int(match[1]), lines[1:]
    filled = sum(bool(line.strip()) for _, line in lines)
    if lines and not (_resembles_data(lines[0][1]) and count in (None, filled)):
        comment, columns = xyz_columns.extended(Line(source, *lines[0], lines[0][1]))
        remarks, lines = [*remarks, comment], lines[1:]

    atoms: list[_Atom] = []
    charges = []
    for line, content in lines:
        if not content.strip():
            continue
        after_gap = count is None and bool(atoms) and line > atoms[-1].line + 1
        if after_gap or (atoms and _COUNT.fullmatch(content)):
            cause = "a second frame starts here; the file must hold one geometry"
            raise FileFormatError(source, cause, line)
        words = None
        if columns is not None:
            words, charge = columns.pick(Line(source, line, content))
            charges.append(charge)
        atoms.append(_atom(source, line, content, words))
        if len(atoms) > MAX_ATOMS:
            raise FileFormatError(source, f"there must be at most {MAX_ATOMS} atoms", line)
    if count is not None and count != len(atoms):
        cause = f"the count says {count} atoms, and {len(atoms)} follow"
        raise FileFormatError(source, cause + "; is it cut off?" * (count > len(atoms)), count_line)
    geometry = _geometry(atoms, remarks, source, unit)
    if geometry.charge is None and abs(total := sum(charges)) > 0.05:
        whole = round(total) if abs(total - round(total)) < 0.05 else None
        return geometry._replace(charge=Stated(whole, remarks[-1]))
    return geometry


def read_geometry(path: str | Path, unit: str | None = None) -> Geometry:
    """Read an XYZ file."""
    return parse_xyz(read_text(path, MAX_BYTES), path, unit)


def parse_atoms(text: str, unit: str | None = None) -> Geometry:
    """Read atoms that semicolons or line ends separate, such as `"H 0 0 0; He 0 0 0.77"`."""
    entries = [entry for entry in re.split(r"[;\n]", text) if entry.strip()]
    if len(entries) > MAX_ATOMS:
        raise FileFormatError("atoms", f"there must be at most {MAX_ATOMS} atoms")
    atoms = [_atom("atoms", i, entry) for i, entry in enumerate(entries, 1)]
    return _geometry(atoms, [], "atoms", unit)


def _require_positions_first(atoms: list[_Atom], remarks: list[Line]) -> None:
    from pyscf.data.elements import MASSES

    extra = all(len(atom.values) == 4 for atom in atoms)
    for remark in remarks:
        xyz_columns.require_plain_order(remark, extra)
    for name, values in (("nuclear charge", range(len(MASSES))), ("mass", MASSES)):
        if extra and all(abs(atom.values[0] / values[atom.number] - 1) < 0.015 for atom in atoms):
            raise atoms[0].remark.refusal(
                f"the first of four numbers is the {name}, so x is ambiguous; remove a column"
            )


def _geometry(
    atoms: list[_Atom], remarks: list[Line], source: str | Path, unit: str | None
) -> Geometry:
    from pyscf.data.elements import ELEMENTS

    if not atoms:
        raise FileFormatError(source, "no atoms were found")
    _require_positions_first(atoms, remarks)
    if unit is not None:
        unit = checks.choice("unit", str(unit).lower(), ("angstrom", "bohr"))
    symbols = {ELEMENTS[atom.number] for atom in atoms}
    beside = [atom.remark for atom in atoms if atom.remark.words]
    scale = xyz_comment.angstroms_per_unit(remarks + beside, unit, symbols)
    positions = scale * np.array([atom.values[:3] for atom in atoms])
    converted = unit is None and scale < 1
    _check_distances(atoms, positions, source, _CLOSEST_IF_CONVERTED if converted else _CLOSEST)
    # A charge beside an atom is that atom's, so it leaves the total in doubt.
    partial = xyz_comment.charge(beside, symbols)
    charge = xyz_comment.charge(remarks, symbols) or (partial and Stated(None, partial.line))
    spin = xyz_comment.twice_spin(remarks)
    return Geometry([atom.number for atom in atoms], positions, charge, spin)


def _check_distances(
    atoms: list[_Atom], positions: RealArray, source: str | Path, closest: float
) -> None:
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    np.fill_diagonal(distances, np.inf)
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    pair = f"the atoms on lines {atoms[first].line} and {atoms[second].line}"
    if distances.min() < 1e-4:
        raise FileFormatError(source, f"{pair} are at one place", atoms[second].line)
    nearest = distances.min(axis=1)
    if distances.min() < closest:
        warn(f"{source}: {pair} are only {distances.min():.3g} Å apart; check the unit")
    elif len(atoms) > 1 and nearest.max() > _FARTHEST:
        warn(
            f"{source}: the atom on line {atoms[nearest.argmax()].line} is {nearest.max():.3g} Å "
            "from any other; check the unit"
        )
