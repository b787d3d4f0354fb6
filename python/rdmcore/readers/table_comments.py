"""What the comments of a field table state about its units and its axis, or only mention."""

import re

from rdmcore.readers import table_words
from rdmcore.readers.claims import Claim, Weight, take_pairs
from rdmcore.readers.table_words import FIELD, SCALES, TIME
from rdmcore.readers.text import LONGEST_COMMENT, Line

AXIS = "axis"

# With the names of the time and the field, these are all the words of a plain statement.
_UNIT_WORDS = re.compile(
    "a|against|all|and|are|as|axis|both|columns?|data|everything|expressed|function|given|here|in"
    "|is|label|laser|measured|note|of|otherwise|quantities|the|units?|values?|versus|vs|with|set"
    "|[xy]axis|[xy]label"
)
_AXIS_WORDS = re.compile(r"polari[sz]\w+|pol|linear(?:ly)?|direction|axis|laser|pulse|the|is|in")
_UNIT_KEYS = {TIME: "(?:time|t)[ _]?units?", FIELD: "(?:field|e)[ _]?units?"}
_AXIS_KEY = "pol|polari[sz]ation"
_ZERO = r"0(?:\.0*)?"
_UNIT_VECTORS = {
    axis: re.compile(
        rf"\b({_AXIS_KEY})(?: vector| direction)?([\s:=]*)[(\[]?"
        + r"[\s,;]+".join(r"1(?:\.0*)?" if other == axis else _ZERO for other in "xyz")
        + r"(?![\d.])[)\]]?",
        re.IGNORECASE,
    )
    for axis in "xyz"
}
_AXIS_MENTION = re.compile(
    r"\b[ef]_?([xyz])\b|\b([xyz])[ -](?:polari|component)"
    r"|\b(?:polari[sz]\w+|pol|field|direction)"
    r"(?:\W+(?:is|along|in|the|axis|direction|vector))*\W+([xyz])\b"
    r"|\bpol(?:ari[sz]ation)?(?: vector)?\W+([\d.]+[ ,]+[+-]?\d)",
    re.IGNORECASE,
)
_AFTER_NUMBER = re.compile(r"\d[ -]*$")
_AFTER_FACTOR = re.compile(r"\b(?:in|units? of) \d[\d.e+^-]* *$", re.IGNORECASE)


def _roles(words: list[str]) -> set[str]:
    return {role for word in words if (role := table_words.role_of(word))}


def _axes(words: list[str]) -> list[str]:
    return [axis for word in words if (axis := table_words.axis_of(word))]


def _stated_axis(clause: str) -> list[tuple[str, str]] | None:
    """Read a clause such as "polarized along x". Return None for any other."""
    words = table_words.words_of(clause)
    if not all(_AXIS_WORDS.fullmatch(w) or table_words.role_of(w) == FIELD for w in words):
        return None
    if len(_axes(words)) != 1 or set(words) <= {"x", "y", "z", "axis"}:
        return None
    return [(AXIS, _axes(words)[0])]


def _stated_units(clause: str) -> list[tuple[str, str]] | None:
    """Read a clause such as "time in fs". The quantity of a bare "atomic units" is empty."""
    stated = []
    start = 0
    for unit in table_words.evident_units(clause):
        words = table_words.words_of(clause[start : unit.start])
        start = unit.end
        if not all(_UNIT_WORDS.fullmatch(word) or table_words.role_of(word) for word in words):
            return None
        named = _roles(words)
        if named and unit.measures and unit.measures not in named:
            return None
        if unit.name == "au":
            stated += [(role, "au") for role in named or [""]]
        elif not unit.measures or unit.name not in SCALES[unit.measures]:
            return None
        else:
            stated.append((unit.measures, unit.name))
        if len(_axes(words)) == 1 and not {"axis", "label"} & set(words):
            stated.append((AXIS, _axes(words)[0]))
    ends_with_unit = set(table_words.words_of(clause[start:])) <= {"units", "respectively"}
    return stated if stated and ends_with_unit else None


def _plain_statements(text: str) -> list[tuple[str, str]]:
    """Return each quantity and its value, if the text is nothing but plain statements."""
    if whole := _stated_units(text):
        return whole
    stated = []
    for clause in filter(table_words.words_of, re.split("[,;]", text)):
        found = _stated_axis(clause) or _stated_units(clause)
        if found is None:
            return []
        stated += found
    return stated


def _mentioned_roles(text: str) -> set[str]:
    """Return TIME or FIELD if prose has a unit that could be theirs, other than the default."""
    named = _roles(table_words.words_of(text))
    if not named and "unit" in text.lower():
        named = {TIME, FIELD}
    roles = set()
    for unit in table_words.evident_units(text):
        if unit.measures:
            roles.add(unit.measures)
        elif unit.name == "au":
            if _AFTER_FACTOR.search(text, 0, unit.start):  # As in "in units of 1e-3 a.u."
                roles |= named
        elif not _AFTER_NUMBER.search(text, 0, unit.start):  # As in "field in arbitrary units".
            roles |= named
    return roles


def _pairs(text: str) -> tuple[list[tuple[str, str]], str]:
    """Return what the pairs such as `time_unit=fs` state, and the rest of the text."""
    stated = []
    for role, key in _UNIT_KEYS.items():
        values, rest = take_pairs(text, key, r"atomic units|[^\s,;\"']+")
        names = [table_words.whole_unit(value).name for value in values]
        if set(names) <= SCALES[role].keys():
            stated += [(role, name) for name in names]
            text = rest
    axes, text = take_pairs(text, _AXIS_KEY, "[xyz]")
    return stated + [(AXIS, axis.lower()) for axis in axes], text


def comment_claims(around: list[Line], within: list[Line]) -> dict[str, list[Claim[str]]]:
    """Return the claims about TIME, FIELD and AXIS. No comment among the rows decides one.

    The value of a mention of axes has all that it names, such as "zxy".
    """
    claims: dict[str, list[Claim[str]]] = {TIME: [], FIELD: [], AXIS: []}
    for lines, limit in ((around, Weight.STATEMENT), (within, Weight.UNCLEAR)):
        for line in lines:
            text = table_words.normalised(line.words[:LONGEST_COMMENT])
            for axis, vector in _UNIT_VECTORS.items():
                text = vector.sub(rf"\1\2 {axis}", text)
            pairs, text = _pairs(text)
            plain = _plain_statements(text)
            for quantity, value in pairs + plain:
                if quantity:
                    claims[quantity].append(Claim(line, limit, (value,)))
                    continue
                for role in {TIME, FIELD} - dict(pairs + plain).keys():
                    claims[role].append(Claim(line, min(limit, Weight.GENERAL), (value,)))
            if plain:
                continue
            for role in _mentioned_roles(text):
                claims[role].append(Claim(line, Weight.MENTION))
            axes = ["".join(match).lower() for match in _AXIS_MENTION.findall(text)]
            if table_words.denies_z(line.words[:LONGEST_COMMENT]):
                axes = ["x", "y"]
            if axes:
                claims[AXIS].append(Claim(line, Weight.MENTION, ("".join(dict.fromkeys(axes)),)))
    return claims
