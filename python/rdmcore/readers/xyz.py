"""Geometries: XYZ files, and atoms written in one line."""

import itertools
import re
from pathlib import Path
from string import digits
from typing import NamedTuple

import numpy as np

from rdmcore.base import checks, units
from rdmcore.base.errors import FileFormatError, warn
from rdmcore.base.types import RealArray
from rdmcore.readers import xyz_columns
from rdmcore.readers.claims import Claim, Doubt, Weight, settle, warn_once
from rdmcore.readers.text import Line, excerpt, parse_number, read_text
from rdmcore.readers.xyz_comment import Claims, comment_claims

MAX_ATOMS = 1000  # Far beyond any CI calculation, and their distances still fit in memory.
MAX_BYTES = 2**22

_ANGSTROMS = {"angstrom": 1.0, "bohr": units.ANGSTROM_PER_BOHR, "nm": 10.0, "pm": 0.01}
_SAME_PLACE = 1e-4  # In Å, the last digit that many programs print.
_SHORTEST_BOND = 0.35  # In Å, half of the bond of H2.
_SHORTEST_IF_CONVERTED = 0.6  # A comment that shrinks a bond below that of H2 may be out of date.
_LONGEST_BOND = 10.0  # In Å. An atom this far from all others hints at pm.
_LARGEST_COORDINATE = 1e6  # Beyond it, double precision loses the digits of a bond.
_MASS_TOLERANCE = 0.015  # Relative. It lets a mass number pass for the mean mass.
_CHARGE_TOLERANCE = 0.05  # By how much rounded partial charges may miss a whole number.

_LABEL = re.compile(r"([A-Za-z]{1,2})\d{0,4}|(\d{1,3})", re.ASCII)
_COUNT = re.compile(r"\s*(\d{1,9})(\s+[^\s\d+.−-].*|[#!].*)?\s*", re.ASCII)
_COMMENT = re.compile(r"\s*[#!]")


class Geometry(NamedTuple):
    """Atomic numbers, positions `(atoms, 3)` in Å, and what else the file says."""

    numbers: list[int]
    positions: RealArray
    claims: Claims
    doubts: list[Doubt]

    @property
    def twice_spin(self) -> int | None:
        """The 2S that the file states, if any."""
        stated = [claim for claim in self.claims.twice_spin if claim.weight >= Weight.STATEMENT]
        return stated[0].values[0] if stated else None

    def charge_and_spin(self, charge: int | None, twice_spin: int | None) -> tuple[int, int | None]:
        """Return the arguments, or the file's values where they are None.

        The one warning about the file's comments is issued here, where all arguments are known.
        """
        charge, charge_doubts = settle("charge", charge, self.claims.charge, 0, "give charge=")
        spins = self.claims.twice_spin
        twice_spin, spin_doubts = settle("spin 2S", twice_spin, spins, None, "give spin=")
        warn_once(self.doubts + charge_doubts + spin_doubts)
        return charge, twice_spin


class _Atom(NamedTuple):
    line: Line  # With the words after the position.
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


def _atom(line: Line, words: list[str]) -> _Atom:
    """Return the atom whose element and coordinates are the first of these words of a line."""
    if len(words) < 4:
        raise line.refusal("an atom needs an element and three coordinates, apart by spaces")
    number = _atomic_number(words[0])
    if number is None:
        raise line.refusal(f"{excerpt(words[0])} is not an element")
    values = [parse_number(word) for word in words[1:5]]
    for word, value in zip(words[1:4], values, strict=False):
        if value is None or abs(value) > _LARGEST_COORDINATE:
            hint = "; write decimals with a point" if "," in word else ""
            cause = f"a coordinate must be a number below 1e6, got {excerpt(word)}{hint}"
            raise line.refusal(cause)
    comment = line.text.removeprefix(line.words)
    remark = " ".join([*itertools.dropwhile(_is_number, words[4:]), comment]).strip()
    return _Atom(line._replace(words=remark), number, [v for v in values if v is not None])


def _is_number(word: str) -> bool:
    return parse_number(word) is not None


def _without_comment(line: Line) -> Line:
    return line._replace(words=_COMMENT.split(line.text, maxsplit=1)[0])


def _has_data(line: Line) -> bool:
    """Tell a faulty atom from a comment, which must not take its place unnoticed."""
    words = _without_comment(line).words.replace(",", " ").replace(";", " ").split()
    numbers = [_is_number(word) for word in words]
    starts_as_atom = bool(words) and _atomic_number(words[0]) is not None
    return sum(numbers[1:4]) >= (2 if starts_as_atom else 3) or (len(words) > 1 and all(numbers))


def _top(lines: list[Line]) -> tuple[Line | None, Line | None, list[Line]]:
    """Return the line of the count and that of the comment, if they are there, and the others."""
    marked = list(itertools.takewhile(lambda line: not _without_comment(line).words.strip(), lines))
    rest = lines[len(marked) :]
    if not rest or not _COUNT.fullmatch(rest[0].text):
        lines = list(itertools.dropwhile(lambda line: not line.text.strip(), lines))
        if not _has_data(lines[0]):
            return None, lines[0], lines[1:]
        return None, None, lines
    filled = [line for line in rest[1:] if _without_comment(line).words.strip()]
    atoms_only = filled[:1] == rest[1:2] and len(filled) == _count(rest[0])
    if len(rest) == 1 or (atoms_only and _has_data(rest[1])):
        return rest[0], None, marked + rest[1:]
    return rest[0], rest[1], marked + rest[2:]


def _count(line: Line) -> int:
    return int(re.findall("[0-9]+", line.text)[0])


def _atom_lines(lines: list[Line], count: int | None) -> tuple[list[Line], list[Line]]:
    """Separate the lines of one frame's atoms from comments, and from a footer below the count."""
    atoms: list[Line] = []
    comments = []
    after_gap = False
    for i, line in enumerate(lines):
        if not line.text.strip():
            after_gap = count is None and bool(atoms)
        elif _COMMENT.match(line.text):
            comments.append(line)
        elif len(atoms) == count and not any(map(_has_data, lines[i:])):
            return atoms, comments + lines[i:]
        elif after_gap or (atoms and _COUNT.fullmatch(line.text)):
            raise line.refusal("a second frame starts here; the file must hold one geometry")
        elif len(atoms) == MAX_ATOMS:
            raise line.refusal(f"there must be at most {MAX_ATOMS} atoms")
        else:
            atoms.append(_without_comment(line))
    return atoms, comments


def parse_xyz(text: str, source: str | Path, unit: str | None = None) -> Geometry:
    """Read one frame: a count and a comment, either of which may be missing, and the atoms."""
    if not text.strip():
        raise FileFormatError(source, "the file is empty, where atoms were expected")
    lines = [Line(source, i, line, line) for i, line in enumerate(text.rstrip().split("\n"), 1)]
    count_line, comment, lines = _top(lines)
    lines, comments = _atom_lines(lines, _count(count_line) if count_line else None)
    columns = None
    doubts: list[Doubt] = []
    if comment:
        comment, columns, doubts = xyz_columns.extended(comment)
        comments.insert(0, comment)
    picked = [columns.pick(line) if columns else (line.words.split(), 0.0) for line in lines]
    atoms = [_atom(line, words) for line, (words, _) in zip(lines, picked, strict=True)]
    if count_line:
        count = _count(count_line)
        if count != len(atoms):
            hint = "; is it cut off?" if count > len(atoms) else ""
            raise count_line.refusal(f"the count says {count} atoms, and {len(atoms)} follow{hint}")
        comments.insert(0, count_line._replace(words=count_line.text.lstrip().lstrip(digits)))
    geometry = _geometry(atoms, comments, source, unit)
    total = sum(charge for _, charge in picked)
    if comment and abs(total) > _CHARGE_TOLERANCE:
        is_whole = abs(total - round(total)) < _CHARGE_TOLERANCE
        claim = Claim(comment, Weight.GENERAL, (round(total),))
        geometry.claims.charge.append(claim if is_whole else Claim(comment, Weight.MENTION))
    return geometry._replace(doubts=geometry.doubts + doubts)


def read_geometry(path: str | Path, unit: str | None = None) -> Geometry:
    """Read an XYZ file."""
    return parse_xyz(read_text(path, MAX_BYTES), path, unit)


def parse_atoms(text: str, unit: str | None = None) -> Geometry:
    """Read atoms that semicolons or line ends separate, such as `"H 0 0 0; He 0 0 0.77"`."""
    entries = [entry for entry in re.split(r"[;\n]", text) if entry.strip()]
    if len(entries) > MAX_ATOMS:
        raise FileFormatError("atoms", f"there must be at most {MAX_ATOMS} atoms")
    lines = [_without_comment(Line("atoms", i, entry)) for i, entry in enumerate(entries, 1)]
    return _geometry([_atom(line, line.words.split()) for line in lines], [], "atoms", unit)


def _require_positions_first(atoms: list[_Atom], comments: list[Line]) -> None:
    from pyscf.data.elements import MASSES

    extra_column = all(len(atom.values) == 4 for atom in atoms)
    for comment in comments:
        xyz_columns.require_plain_order(comment, extra_column)
    for name, values in (("nuclear charge", range(len(MASSES))), ("mass", MASSES)):
        errors = [abs(atom.values[0] / values[atom.number] - 1) for atom in atoms]
        if extra_column and max(errors) < _MASS_TOLERANCE:
            cause = f"the first of four numbers is the {name}, so x is ambiguous; remove a column"
            raise atoms[0].line.refusal(cause)


def _geometry(
    atoms: list[_Atom], comments: list[Line], source: str | Path, given: str | None
) -> Geometry:
    from pyscf.data.elements import ELEMENTS

    if not atoms:
        raise FileFormatError(source, "no atoms were found")
    _require_positions_first(atoms, comments)
    if given is not None:
        given = checks.choice("unit", str(given).lower(), ("angstrom", "bohr"))
    symbols = {ELEMENTS[atom.number] for atom in atoms}
    claims = comment_claims(comments, [atom.line for atom in atoms if atom.line.words], symbols)
    advice = 'give unit="angstrom" or unit="bohr", or add a pair such as length_unit=pm'
    unit, doubts = settle("unit", given, claims.unit, "angstrom", advice)
    positions = _ANGSTROMS[unit] * np.array([atom.values[:3] for atom in atoms])
    shrunk = given is None and _ANGSTROMS[unit] < 1
    _check_distances(atoms, positions, source, _SHORTEST_IF_CONVERTED if shrunk else _SHORTEST_BOND)
    return Geometry([atom.number for atom in atoms], positions, claims, doubts)


def _check_distances(
    atoms: list[_Atom], positions: RealArray, source: str | Path, shortest: float
) -> None:
    lines = [atom.line.number for atom in atoms]
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    np.fill_diagonal(distances, np.inf)
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    pair = f"the atoms on lines {lines[first]} and {lines[second]}"
    if distances.min() < _SAME_PLACE:
        raise FileFormatError(source, f"{pair} are at one place", lines[second])
    nearest = distances.min(axis=1)
    if distances.min() < shortest:
        warn(f"{source}: {pair} are only {distances.min():.3g} Å apart; check the unit")
    elif len(atoms) > 1 and nearest.max() > _LONGEST_BOND:
        atom = f"the atom on line {lines[nearest.argmax()]}"
        warn(f"{source}: {atom} is {nearest.max():.3g} Å from any other; check the unit")
