"""What the comments of an XYZ file state about its unit, charge and spin, or only mention."""

import re
import unicodedata
from typing import NamedTuple

from rdmcore.readers.claims import Claim, Weight, split_title, take_pairs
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
    "|lengths?|molecule|of|optimi[sz]ed|positions?|symbol|the|units?|xyz|[xyz]"
)
_LENGTH_KEY = "(?:length|distance|pos|position|coord|coordinate|xyz)s?[ _]?units?|coord(?:inate)?s"
_GEOMETRY = "coord(?:inate)?s|geometry|positions"
_FORMULA = re.compile(  # As "LiH", "Ca(OH)2" or "[LiH]2+".
    r"\[?(?:\(?[A-Z][a-z]?\d*(?:\)\d*)?)+\]?(?:[ ^({]?\d?[+-]+[)}]?)?(?::|(?=$|[\s,;(]))"
)
# Beside a number or the name of another quantity, `unit=au` and `q=2` may belong to that.
_OTHER_QUANTITY = re.compile(
    r"(?<![\w.])\d|energ|enthalp|pole|polari[sz]|wave|frequenc|gradient|hessian|veloc|momen|densit"
    r"|potential|coupling|excitation|absorption|emission|spectr|intensit|amplitude|displacement"
    r"|(?<![a-z])(?:e|etot|zpe|scf|homo|lumo|gap|force|field|charge|mass(?:es)?|time|lambda|omega"
    r"|radius|radii|width|mode|scan|reaction)s?(?![a-z])",
    re.IGNORECASE,
)

_VALUE = r"[+-]?\d+(?:\.\d*)?[+-]?"
_KEYS = {
    "charge": "(?:(?:net|tot|total|molecular)[ _]?)?charge|chrg|chg",
    "multiplicity": r"(?:spin[ _]?)?mult(?:iplicity|ip|i)?|2s ?\+ ?1",
    "unpaired": "2s|ms2|uhf|unpaired(?:[ _]electrons)?",
    "spin": "spin|(?<![*^])(?-i:S)",
}
_LOOSE_KEY = (
    rf"\b(?!(?:q|s|2s|uhf) +\d)(q|{'|'.join(_KEYS.values())})"
    rf"(?:\s*[:=]\s*|\s+(?:is |of )?)(?={_VALUE})"
)
_CHARGE_MENTION = re.compile(
    r"(?<![a-z])(?:(?<!no )(?<!zero )charge[ds]?(?!\W+(?:transfer|densit|migrat|neutral|zero))"
    r"|(?:di|tri)?(?:cat|an)ion(?:ic)?|ion|(?:de)?protonated|chrg|chg"
    r"|(?<![\w/-])q(?=\s*=\W*[0.]*[1-9]))(?![a-z])",
    re.IGNORECASE,
)
_ION = re.compile(
    r"(?<![\w-])\[?((?:[A-Z][a-z]?\d*)+)\]?(?:[\^({]?\d?[+-]+| \d[+-]| \++(?! +\w))(?![\w+-])"
)
_SPIN_MENTION = re.compile(
    r"\b(?:(?<!singlet.)triplet|quartet|quintet|sextet|septet|mult(?:iplicity)?|unpaired)\b"
    r"|\b(?:2s|ms2|uhf|spin)\s*=\W*[1-9]",
    re.IGNORECASE,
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
    is_for_atoms = all(re.match("bohr|[aå]ng|å", value.lower()) for value in bare)
    if is_for_atoms or not _OTHER_QUANTITY.search(rest):
        values += bare
        text = rest
    return _unit_names(",".join(values)), text


def _is_plain(text: str) -> bool:
    """Tell whether a text is empty, or nothing but a statement such as "coordinates in bohr"."""
    text = _CONVERTED.sub(" ", text)
    words = re.findall(r"[^\W_]+", _UNIT.sub(" ", text).lower())
    return len(_unit_names(text)) <= 1 and all(map(_UNIT_WORDS.fullmatch, words))


def _has_only_statements(text: str) -> bool:
    without_pairs = re.sub(_LOOSE_KEY + _VALUE, ",", text, flags=re.IGNORECASE)
    return _is_plain(_unit_pairs(without_pairs)[1])


def _elements(formula: str) -> set[str]:
    return set(re.findall("[A-Z][a-z]?", formula))


def _without_formula(text: str, symbols: set[str]) -> str:
    """Remove the molecule's formula from the start. One with fewer elements names a part of it."""
    formula = _FORMULA.match(text)
    return text[formula.end() :] if formula and _elements(formula[0]) == symbols else text


def _prose_and_statements(text: str) -> tuple[str, str]:
    """Split a text into a title and plain statements. Either may be empty."""
    if _has_only_statements(text):
        return "", text
    title, rest = split_title(text, _GEOMETRY)
    if _has_only_statements(rest) and not _is_plain(title):
        return title, rest
    return text, ""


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
    is_ion = any(_elements(name) <= symbols for name in _ION.findall(text))
    prose, statements = _prose_and_statements(_without_formula(text, symbols))
    # "charge 1" is a pair only among plain statements.
    text = prose + re.sub(_LOOSE_KEY, r"\1=", statements, flags=re.IGNORECASE)
    for key, pattern in _KEYS.items():
        values, text = take_pairs(text, pattern, _VALUE)
        found = claims.charge if key == "charge" else claims.twice_spin
        found.extend(_number_claim(key, _integer(value), line) for value in values)
    values, rest = take_pairs(text, "q", _VALUE)
    if not _OTHER_QUANTITY.search(rest):
        claims.charge.extend(_number_claim("charge", _integer(value), line) for value in values)
        text = rest
    units, text = _unit_pairs(text)
    units |= _unit_names(_CONVERTED.sub(" ", text if _is_plain(text) else statements))
    claims.unit.extend(Claim(line, Weight.STATEMENT, (unit,)) for unit in sorted(units))

    if _unit_names(text) - {"angstrom"} or "fractional" in text.lower():
        claims.unit.append(Claim(line, Weight.MENTION))
    pair = _BARE_PAIR.fullmatch(text)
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
