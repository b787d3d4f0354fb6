"""The columns of an XYZ file: those that extended XYZ defines, or that a comment names."""

import re
from typing import NamedTuple

from rdmcore.readers.claims import QUOTED_VALUE, Doubt
from rdmcore.readers.text import Line, parse_number

_KEY = re.compile(
    r"""\b(properties(?=\s*=\s*["']?\w+:\w:\d)|pbc|lattice(?=\s*=\W*\d))\s*=\s*"""
    r"""("[^"]*"|'[^']*'|\[[^=]*\]|\{[^}]*\}|\S+)"""
    f"|{QUOTED_VALUE}",
    re.IGNORECASE,
)
_EXTRA_COLUMN = re.compile("mass(?:es)?|charges?|q|index|id")
_OTHER_COLUMN = re.compile("atoms?|element|symbol|species|label|[xyz]")
_LARGEST_CHARGE = 1000  # Well beyond that of any nucleus.


class Columns(NamedTuple):
    """Where an extended XYZ file has each atom's element, x and charge, among so many columns."""

    element: int
    position: int
    charge: int | None
    width: int

    def pick(self, line: Line) -> tuple[list[str], float]:
        """Return an atom's element and position, and its charge."""
        words = line.words.split()
        if len(words) != self.width:
            raise line.refusal(f"Properties lists {self.width} columns, got {len(words)}")
        charge = 0.0 if self.charge is None else parse_number(words[self.charge])
        if charge is None or abs(charge) > _LARGEST_CHARGE:
            raise line.refusal(f"the atom's charge must be a number below {_LARGEST_CHARGE}")
        return [words[self.element], *words[self.position : self.position + 3]], charge


def extended(comment: Line) -> tuple[Line, Columns | None, list[Doubt]]:
    """Return a comment without the keys of extended XYZ, their columns, and any doubt."""
    keys = {key.lower(): value.strip("\"'") for key, value in _KEY.findall(comment.words)}
    flags = re.findall(r"\w+", keys.get("pbc", "T" if "lattice" in keys else "F").lower())
    doubts = []
    if set(flags) & {"t", "true", "1"}:
        cause = 'the periodic cell is ignored; if the atoms are one molecule, write pbc="F F F"'
        doubts.append(Doubt(comment, cause))
    columns = _columns(keys["properties"], comment) if "properties" in keys else None
    rest = _KEY.sub(lambda match: " " if match[1] else match[0], comment.words)
    return comment._replace(words=rest), columns, doubts


def _columns(properties: str, comment: Line) -> Columns:
    starts = {}
    width = 0
    for name, size in re.findall(r"([^:]+):[SRIL]:(\d{1,3})(?::|$)", properties, re.IGNORECASE):
        starts[name.lower(), int(size)] = width
        width += int(size)

    def column(size: int, *names: str) -> int | None:
        return next((starts[name, size] for name in names if (name, size) in starts), None)

    element = column(1, "species", "z", "numbers")
    position = column(3, "pos", "positions")
    if element is None or position is None or properties.count(":") != 3 * len(starts) - 1:
        raise comment.refusal("Properties must list species:S:1 and pos:R:3")
    return Columns(element, position, column(1, "initial_charges", "charges", "charge"), width)


def require_plain_order(comment: Line, extra_column: bool) -> None:
    """Refuse a comment that is nothing but a header, unless x, y and z follow the element."""
    words = re.findall(r"\w+", re.sub(r"\([^()]*\)|\[[^\[\]]*\]", " ", comment.words.lower()))
    if re.fullmatch("(fractional|scaled|crystal) (coord(inate)?|position)s", " ".join(words)):
        raise comment.refusal("the coordinates must be Cartesian")
    if not all(_OTHER_COLUMN.fullmatch(word) or _EXTRA_COLUMN.fullmatch(word) for word in words):
        return
    for i in range(len(words) - 2):
        if sorted(words[i : i + 3]) == ["x", "y", "z"] and words[i + 1 : i + 4] != ["x", "y", "z"]:
            is_shifted = extra_column and i > 0 and _EXTRA_COLUMN.fullmatch(words[i - 1])
            if words[i : i + 3] != ["x", "y", "z"] or is_shifted:
                raise comment.refusal("the columns must be the element, x, y and z, in that order")
            return
