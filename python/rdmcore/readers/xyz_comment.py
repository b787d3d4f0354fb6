"""What the words in an XYZ file say about its unit, its charge and its spin."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from rdmcore.base import units
from rdmcore.base.errors import FileFormatError
from rdmcore.readers.tables import Line
from rdmcore.readers.text import parse_number

_ANGSTROMS = {"angstrom": 1.0, "bohr": units.ANGSTROM_PER_BOHR, "nm": 10.0, "pm": 0.01}
_LENGTH = re.compile(
    r"""(?<![^\W\d_])(?:(?P<bohr>bohrs?|a_?0)|(?P<au>a\.\ ?u\.?|au|atomic(?:[ _]units?|(?=\W*$)))
    |(?P<angstrom>[aå]ngstr(?:o|ö|oe)ms?|angs?|å)|(?P<nm>nm|nanomet\w+)|(?P<pm>pm|picomet\w+)
    )(?![^\W_])""",
    re.IGNORECASE | re.VERBOSE,
)
_GEOMETRIC = re.compile(r"coord|position|geometr|length|distance|bond|\b[rd]\b|\bxyz\b", re.I)
_OTHER_QUANTITY = re.compile(
    r"energ|\be(?:tot|scf)?\b|\be_|hartree|dipole|force|grad|veloc|\btime|\bd?t\b|field|freq"
    r"|polari|moment|amplitude|\b(?:mu|omega|gap)\b",
    re.IGNORECASE,
)
_VALUE = r"""\s*(?:[:=]|\bis\b|\bof\b)?\s*["']?([+-]?\d+(?:\.\d*)?[+-]?)(?![\w./])"""
_CHARGE = re.compile(rf"(?<![a-z])(?:(?:net|tot(?:al)?)?charge|chrg|chg|q(?=\s*=)){_VALUE}", re.I)
_CHARGED = re.compile(
    r"(?<![a-z])(?:charge[ds]?(?![ -](?:transfer|densit|migrat|neutral))|(?:di|tri)?(?:cat|an)ion"
    r"(?:ic)?|ion|(?:de)?protonated|chrg)(?![a-z])",
    re.IGNORECASE,
)
_ION = re.compile(
    r"(?<![\w-])\[?((?:[A-Z][a-z]?\d*)+)\]?(?:[\^({]?\d?[+-]+| \d[+-]| \++(?! +\w))(?![\w+-])"
)
_NEUTRAL = re.compile(r"\b(?:no|zero)(?: net)? charge\b|\bcharge\W+(?:is )?(?:neutral|zero)", re.I)
_PAIR = re.compile(r"\s*([+-]?\d)[ ,\t]+([1-9])\s*")  # Gaussian's charge and multiplicity.
_MULTIPLICITY = re.compile(
    rf"(?<![a-z])(?:(?:spin)?mult(?:iplicity|ip|i)?|2s ?\+ ?1){_VALUE}", re.I
)
_UNPAIRED = re.compile(
    rf"\b(?:2s(?= ?[:=])|ms2|uhf(?= ?[:=])|unpaired(?:[ _]electrons)?){_VALUE}", re.I
)
_SPIN = re.compile(rf"(?:(?<![a-z])spin|(?<![\w*^])(?-i:S)(?= ?=)){_VALUE}", re.IGNORECASE)
_HIGH_SPIN = re.compile(
    r"\b(?:triplet|quartet|quintet|sextet|septet|multiplicity)\b", re.IGNORECASE
)


class Stated(NamedTuple):
    """A number that a line states. It is None if the line only hints that there is one."""

    value: int | None
    line: Line
    readings: tuple[int, ...] = ()  # What an unclear value could mean.

    def objection(self, given: int | None, argument: str) -> FileFormatError | None:
        """Return an error if the value is unclear and not given, or the argument contradicts it."""
        allowed = self.readings if self.value is None else (self.value,)
        if given is not None and allowed and given not in allowed:
            stated = " or ".join(map(str, allowed)) + " (2S)" * (argument == "spin")
            return self.line.refusal(
                f"the file's {argument} is {stated}, and {argument}= is {given}"
            )
        if given is None and self.value is None:
            return self.line.refusal(f"the {argument} is in doubt; give {argument}=")
        return None


def _text(remark: Line) -> str:
    return unicodedata.normalize("NFKC", remark.words[:2000]).replace("−", "-")


def _is_certain(match: re.Match[str], before: str, after: str, symbols: set[str]) -> bool | None:
    """Tell whether a unit is that of the coordinates or may be another's. None if it is no length.

    `before` and `after` are the rest of its clause, back to any unit that came earlier.
    """
    introduced = re.search(r"(?:\bin|units?\W*|[(\[])\s*$", before, re.IGNORECASE)
    alone = not re.search(r"\w", before + after)
    of_number = re.search(r"(?<![\w.])([+-]?)[\d.]+(?:e[+-]?\d+)?\s*\(?$", before, re.IGNORECASE)
    geometric, other = _GEOMETRIC.search(before), _OTHER_QUANTITY.search(before)
    if before.rstrip().endswith("/") and (other or "V/" in before):
        return None  # A force.
    if match["au"]:
        gold = match[0] == "Au" or (match[0].lower() == "au" and "Au" in symbols)
        if gold and not introduced and (not alone or "Au" in symbols):
            return None
        if not geometric and (other or (of_number and of_number[1] == "-")):
            return None  # An energy, a dipole or a time.
    if (match["nm"] or match["pm"]) and not geometric and (of_number or not (introduced or alone)):
        return None  # A wavelength, or the afternoon.
    if match[0].lower() in ("au", "a0") and not (introduced or alone or geometric):
        return False
    denied = re.search(r"\b(?:from|not|was|were)\b|\bniels", before, re.IGNORECASE)
    in_name = re.match(r"[\w.-]*(?:/|\.xyz)|\s*=\s*\d", after)  # That of a file or a variable.
    return not (denied or in_name or of_number or (other and not geometric))


def _lengths(remark: Line, symbols: set[str]) -> Iterator[tuple[str, bool]]:
    """Yield each unit of length, and whether it is certain to be that of the coordinates."""
    for clause in re.split(r"[,;|]", _text(remark)):
        start = 0
        for match in _LENGTH.finditer(clause):
            before, start = clause[start : match.start()], match.end()
            if (certain := _is_certain(match, before, clause[start:], symbols)) is not None:
                yield "bohr" if match["au"] else str(match.lastgroup), certain


def angstroms_per_unit(remarks: list[Line], given: str | None, symbols: set[str]) -> float:
    """Return the size of the coordinates' unit, which is Å unless something says otherwise."""
    found = [(*length, remark) for remark in remarks for length in _lengths(remark, symbols)]
    stated = {name: remark for name, certain, remark in found if certain}
    if given is not None:
        if stated and given not in stated:
            name, remark = stated.popitem()
            raise remark.refusal(f"the file's unit is {name}, and unit= is {given!r}")
        return _ANGSTROMS[given]
    unit = next(iter(stated), "angstrom")
    for name, certain, remark in found:
        if name != unit and (certain or not stated):
            raise remark.refusal('the unit is in doubt; give unit="bohr" or unit="angstrom"')
    return _ANGSTROMS[unit]


def _integers(pattern: re.Pattern[str], remark: Line) -> list[int | None]:
    """Return the values of a key, which may be written as 1, +1, 1.0 or 1+."""
    signed = [v[-1] + v[:-1] if v[-1] in "+-" else v for v in pattern.findall(_text(remark))]
    values = [parse_number(value) for value in signed]
    return [int(v) if v is not None and v.is_integer() and abs(v) < 1e4 else None for v in values]


def _single(found: list[Stated], name: str) -> Stated | None:
    """Return what is certain, or else what is hinted at."""
    certain = [stated for stated in found if stated.value is not None]
    if len({stated.value for stated in certain}) > 1:
        raise certain[-1].line.refusal(f"the {name} is given twice, with two values")
    return next(iter(certain + found), None)


def charge(remarks: list[Line], symbols: set[str]) -> Stated | None:
    """Return the charge that the lines state, or hint at as "cation" and "HeH+" do."""
    found = []
    for remark in remarks:
        text = _NEUTRAL.sub("", _text(remark))
        found += [Stated(value, remark) for value in _integers(_CHARGE, remark)]
        ion = any(set(re.findall("[A-Z][a-z]?", name)) <= symbols for name in _ION.findall(text))
        pair = _PAIR.fullmatch(text)
        if ion or _CHARGED.search(text) or (pair and int(pair[1])):
            found.append(Stated(None, remark))
    return _single(found, "charge")


def twice_spin(remarks: list[Line]) -> Stated | None:
    """Return the 2S that the lines state, or hint at. Programs mean S, 2S or 2S + 1 by "spin"."""
    found = []
    for remark in remarks:
        text = _text(remark)
        for value in _integers(_MULTIPLICITY, remark):
            found.append(Stated(value - 1 if value and value > 0 else None, remark))
        found += [Stated(value, remark) for value in _integers(_UNPAIRED, remark)]
        for value in _integers(_SPIN, remark):
            readings = () if value is None else (value - 1, value, 2 * value)
            found.append(Stated(0 if value == 0 else None, remark, readings))
        pair = _PAIR.fullmatch(text)
        if (_HIGH_SPIN.search(text) and "singlet" not in text.lower()) or (pair and pair[2] > "2"):
            found.append(Stated(None, remark))
    return _single(found, "spin")
