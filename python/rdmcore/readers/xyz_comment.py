"""What the comments of an XYZ file state about its unit, charge and spin, or only mention."""

import re
import unicodedata
from typing import NamedTuple

from rdmcore.readers.claims import Claim, Weight, take_pairs
from rdmcore.readers.text import LONGEST_COMMENT, Line, parse_number

_SPELLINGS = {
    "bohr": r"bohrs?(?: radii)?|a_?0|a\. ?u\.?|(?-i:au|AU)|atomic(?:[ _]units?|(?=\W*$))",
    "angstrom": r"[aå]ngstr(?:o|ö|oe)ms?|angs?|å",
    "nm": r"nm|nanomet\w+",
    "pm": r"pm|picomet\w+",
}
_ANY_UNIT = "|".join(_SPELLINGS.values())
_UNIT = re.compile(rf"(?<![^\W\d_])(?:{_ANY_UNIT})(?![^\W_])", re.IGNORECASE)
_CONVERTED = re.compile(rf"\bconverted (?:from (?:{_ANY_UNIT}) )?to\b", re.IGNORECASE)
# With one unit, these are all the words of a plain statement.
_UNIT_WORDS = re.compile(
    "all|are|atoms?|atomic|cartesian|coord(?:inate)?s?|distances|element|geometry|given|in|is"
    "|lengths?|of|positions?|symbol|the|units?|xyz|[xyz]"
)
_LENGTH_KEY = "(?:length|distance|pos|position|coord|coordinate|xyz)s?[ _]?units?|coord(?:inate)?s"
_NUMBER = re.compile(r"(?<![\w.])\d")

_VALUE = r"[+-]?\d+(?:\.\d*)?[+-]?"
_KEYS = {
    "charge": "(?:(?:net|tot|total|molecular)[ _]?)?charge|chrg|chg|q",
    "multiplicity": r"(?:spin[ _]?)?mult(?:iplicity|ip|i)?|2s ?\+ ?1",
    "unpaired": "2s|ms2|uhf|unpaired(?:[ _]electrons)?",
    "spin": "spin|(?<![*^])(?-i:S)",
}
_LOOSE_KEY = (
    rf"\b(?!(?:q|s|2s|uhf) +\d)({'|'.join(_KEYS.values())})"
    rf"(?:\s*[:=]\s*|\s+(?:is |of )?)(?={_VALUE})"
)
_CHARGE_MENTION = re.compile(
    r"(?<![a-z])(?:(?<!no )(?<!zero )charge[ds]?(?!\W+(?:transfer|densit|migrat|neutral|zero))"
    r"|(?:di|tri)?(?:cat|an)ion(?:ic)?|ion|(?:de)?protonated|chrg)(?![a-z])",
    re.IGNORECASE,
)
_ION = re.compile(
    r"(?<![\w-])\[?((?:[A-Z][a-z]?\d*)+)\]?(?:[\^({]?\d?[+-]+| \d[+-]| \++(?! +\w))(?![\w+-])"
)
_SPIN_MENTION = re.compile(
    r"\b(?:(?<!singlet.)triplet|quartet|quintet|sextet|septet|mult(?:iplicity)?|unpaired)\b", re.I
)
_BARE_PAIR = re.compile(r"\s*([+-]?\d)[ ,\t]+([1-9])\s*")  # Gaussian's charge and multiplicity.
_MOST_ELECTRONS = 1e4  # No charge or multiplicity of a molecule comes near it.


class Claims(NamedTuple):
    """The claims about the unit of length, the charge, and twice the spin."""

    unit: list[Claim[str]]
    charge: list[Claim[int]]
    twice_spin: list[Claim[int]]


def _unit_names(text: str) -> set[str]:
    return {
        name
        for spelt in _UNIT.findall(text)
        for name, pattern in _SPELLINGS.items()
        if re.fullmatch(pattern, spelt, re.IGNORECASE)
    }


def _unit_pairs(text: str) -> tuple[set[str], str]:
    """Return the units that pairs such as `units=bohr` give, and the rest of the text."""
    values, text = take_pairs(text, _LENGTH_KEY, _ANY_UNIT)
    bare, rest = take_pairs(text, "units?", _ANY_UNIT)
    # In "energy=-7.9 unit=au" or "line=330 unit=nm", the unit may be that of the other number.
    if not _NUMBER.search(rest) or all(re.match("bohr|[aå]ng|å", v.lower()) for v in bare):
        values += bare
        text = rest
    return _unit_names(",".join(values)), text


def _is_plain(text: str) -> bool:
    """Tell whether a text is empty, or nothing but a statement such as "coordinates in bohr"."""
    text = _CONVERTED.sub(" ", text)
    words = re.findall(r"[^\W_]+", _UNIT.sub(" ", text).lower())
    return len(_unit_names(text)) <= 1 and all(map(_UNIT_WORDS.fullmatch, words))


def _integer(value: str) -> int | None:
    """Return a whole number that is written as 1, +1, 1.0 or 1+."""
    number = parse_number(value[-1] + value[:-1] if value[-1] in "+-" else value)
    if number is None or not number.is_integer() or abs(number) >= _MOST_ELECTRONS:
        return None
    return int(number)


def _number_claim(key: str, number: int | None, line: Line) -> Claim[int]:
    if number is None or (key == "multiplicity" and number < 1):
        return Claim(line, Weight.MENTION)
    if key == "spin" and number:  # Programs mean 2S + 1, 2S or S by it.
        return Claim(line, Weight.UNCLEAR, (number - 1, number, 2 * number))
    return Claim(line, Weight.STATEMENT, (number - 1 if key == "multiplicity" else number,))


def _read(line: Line, symbols: set[str], claims: Claims) -> None:
    """Add the claims of one line."""
    text = unicodedata.normalize("NFKC", line.words[:LONGEST_COMMENT]).replace("−", "-")
    text = text.lstrip("#! \t")
    # "charge 1" is a pair only if the comment holds nothing but statements.
    without_pairs = re.sub(_LOOSE_KEY + _VALUE, ",", text, flags=re.IGNORECASE)
    if _is_plain(_unit_pairs(without_pairs)[1]):
        text = re.sub(_LOOSE_KEY, r"\1=", text, flags=re.IGNORECASE)
    for key, pattern in _KEYS.items():
        values, text = take_pairs(text, pattern, _VALUE)
        found = claims.charge if key == "charge" else claims.twice_spin
        found.extend(_number_claim(key, _integer(value), line) for value in values)
    units, text = _unit_pairs(text)
    if _is_plain(text):
        units |= _unit_names(_CONVERTED.sub(" ", text))
    claims.unit.extend(Claim(line, Weight.STATEMENT, (unit,)) for unit in sorted(units))

    if _unit_names(text) - {"angstrom"} or "fractional" in text.lower():
        claims.unit.append(Claim(line, Weight.MENTION))
    pair = _BARE_PAIR.fullmatch(text)
    is_ion = any(set(re.findall("[A-Z][a-z]?", name)) <= symbols for name in _ION.findall(text))
    if is_ion or _CHARGE_MENTION.search(text) or (pair and int(pair[1]) != 0):
        claims.charge.append(Claim(line, Weight.MENTION))
    if _SPIN_MENTION.search(text) or (pair and int(pair[2]) > 2):
        claims.twice_spin.append(Claim(line, Weight.MENTION))


def comment_claims(comments: list[Line], beside_atoms: list[Line], symbols: set[str]) -> Claims:
    """Return the claims of a file whose elements have these symbols."""
    claims = Claims([], [], [])
    for line in comments:
        _read(line, symbols, claims)
    local = Claims(claims.unit, [], [])
    for line in beside_atoms:
        _read(line, symbols, local)
    # A charge beside an atom is that atom's, so it does not decide the total.
    claims.charge.extend(Claim(claim.line, Weight.MENTION) for claim in local.charge)
    return claims
