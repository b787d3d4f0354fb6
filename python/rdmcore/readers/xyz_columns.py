"""The columns of an XYZ file: those that extended XYZ defines, or that a comment names."""

import re
from typing import NamedTuple

from rdmcore.readers.tables import Line
from rdmcore.readers.text import parse_number

_KEY = re.compile(
    r"""\b(properties|pbc|lattice)\s*=\s*("[^"]*"|'[^']*'|\[[^=]*\]|\{[^}]*\}|\S+)""", re.I
)


class Columns(NamedTuple):
    """Where an extended XYZ file has each atom's element, x and charge, among so many columns."""

    element: int
    position: int
    charge: int | None
    width: int

    def pick(self, line: Line) -> tuple[list[str], float]:
        """Return an atom's element and position, and its charge."""
        words = line.text.split()
        if len(words) != self.width:
            raise line.refusal(f"Properties lists {self.width} columns, got {len(words)}")
        charge = 0.0 if self.charge is None else parse_number(words[self.charge])
        if charge is None or abs(charge) > 1000:
            raise line.refusal("the atom's charge must be a number below 1000")
        return [words[self.element], *words[self.position : self.position + 3]], charge


def extended(comment: Line) -> tuple[Line, Columns | None]:
    """Return a comment without the keys of extended XYZ, and the columns that those define."""
    keys = {key.lower(): value.strip("\"'") for key, value in _KEY.findall(comment.words)}
    flags = re.findall(r"\w+", keys.get("pbc", "T" if "lattice" in keys else "F").lower())
    if not set(flags) <= {"f", "false", "0"}:
        raise comment.refusal('a periodic system is not supported; a molecule has pbc="F F F"')
    rest = comment._replace(words=_KEY.sub(" ", comment.words))
    if "properties" not in keys:
        return rest, None
    starts, count = {}, 0
    for name, size in re.findall(r"([^:]+):[SRIL]:(\d{1,3})(?::|$)", keys["properties"], re.I):
        starts[name.lower(), int(size)], count = count, count + int(size)

    def column(size: int, *names: str) -> int | None:
        return next((starts[name, size] for name in names if (name, size) in starts), None)

    element, position = column(1, "species", "z", "numbers"), column(3, "pos", "positions")
    if element is None or position is None or keys["properties"].count(":") != 3 * len(starts) - 1:
        raise comment.refusal("Properties must list species:S:1 and pos:R:3")
    return rest, Columns(
        element, position, column(1, "initial_charges", "charges", "charge"), count
    )


def require_plain_order(remark: Line, extra_column: bool) -> None:
    """Refuse a line that names the columns, unless x, y and z follow the element."""
    words = re.findall(r"[a-z]+", re.sub(r"\([^()]*\)|\[[^\[\]]*\]", " ", remark.words.lower()))
    for i in range(len(words) - 2):
        if sorted(words[i : i + 3]) == ["x", "y", "z"] and words[i + 1 : i + 4] != ["x", "y", "z"]:
            before = re.fullmatch(r"mass(es)?|charges?|q|index|id", words[i - 1]) if i else None
            if words[i : i + 3] != ["x", "y", "z"] or (before and extra_column):
                raise remark.refusal("the columns must be the element, x, y and z, in that order")
            return
    if re.search(r"\b(fractional|scaled|crystal) (coord|pos)", remark.words, re.IGNORECASE):
        raise remark.refusal("the coordinates must be Cartesian")
