"""What the comments of a field table state about its units and its axis, or only mention."""

import re
from itertools import chain

from rdmcore.readers import table_words
from rdmcore.readers.claims import Claim, Weight, split_title, take_pairs
from rdmcore.readers.table_words import FIELD, ROLES, SCALES, TIME, axes_in, roles_in, words_of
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
# Unlike "delay" and "amplitude", these name a column even after a title.
_COLUMN_NAMES = "t|times?|e?fields?|e|e_?[xyz]"
_AXIS_KEY = "pol|polari[sz]ation"
_VECTOR = re.compile(
    rf"\b({_AXIS_KEY})(?: vector| direction)?([\s:=]*)[(\[]?"
    + r"[\s,;]+".join([r"([01])(?:\.0*)?"] * 3)
    + r"(?![\d.])[)\]]?",
    re.IGNORECASE,
)
_AXIS_MENTION = re.compile(
    r"\b[ef]_?([xyz])\b|\b([xyz])[ -](?:polari|component)"
    r"|\b(?:polari[sz]\w+|pol|field|direction)"
    r"(?:\W+(?:is|along|in|the|axis|direction|vector))*\W+([xyz])\b"
    r"|\bpol(?:ari[sz]ation)?(?: vector)?\W+([\d.]+[ ,]+[+-]?\d)",
    re.IGNORECASE,
)
_AFTER_NUMBER = re.compile(r"\d[ -]*$")
_AFTER_FACTOR = re.compile(r"\b(?:in|units? of) \d[\d.e+^-]* *$", re.IGNORECASE)


def _spelled_axis(match: re.Match[str]) -> str:
    """Spell `pol=(1, 0, 0)` as `pol=x`."""
    axis = {"100": "x", "010": "y", "001": "z"}.get("".join(match.groups()[2:]))
    return f"{match[1]}{match[2]} {axis}" if axis else match[0]


def _stated_axis(clause: str) -> list[tuple[str, str]]:
    """Read a clause such as "polarized along x"."""
    words = words_of(clause)
    is_plain = all(_AXIS_WORDS.fullmatch(word) or ROLES.get(word) == FIELD for word in words)
    if not is_plain or len(axes_in(words)) != 1 or set(words) <= {"x", "y", "z", "axis"}:
        return []
    return [(AXIS, axes_in(words)[0])]


def _stated_units(clause: str) -> list[tuple[str, str]]:
    """Read a clause such as "time in fs". The quantity of a bare "atomic units" is empty."""
    stated = []
    start = 0
    for unit in table_words.evident_units(clause):
        words = words_of(clause[start : unit.start])
        start = unit.end
        named = roles_in(words)
        if not all(_UNIT_WORDS.fullmatch(word) or word in ROLES for word in words):
            return []
        if unit.name == "au":
            stated += [(role, "au") for role in named or [""]]
        elif roles := [role for role in named or SCALES if unit.name in SCALES[role]]:
            stated.append((roles[0], unit.name))
        else:
            return []
        if len(axes_in(words)) == 1 and not {"axis", "label"} & set(words):
            stated.append((AXIS, axes_in(words)[0]))
    return stated if set(words_of(clause[start:])) <= {"units", "respectively"} else []


def _plain_statements(text: str) -> list[tuple[str, str]]:
    """Return each quantity and its value, if the text is nothing but plain statements."""
    clauses = filter(words_of, re.split("[,;]", text))
    found = [_stated_axis(clause) or _stated_units(clause) for clause in clauses]
    return _stated_units(text) or (list(chain(*found)) if all(found) else [])


def _without_title(text: str) -> str:
    """Remove a title such as "run 7," unless it has a unit, or a quantity that could have one."""
    title, rest = split_title(text, _COLUMN_NAMES)
    has_quantity = set(words_of(title)) & (ROLES.keys() | table_words.PARAMETERS)
    return text if has_quantity or table_words.evident_units(title) else rest


def _mentioned_roles(text: str) -> set[str]:
    """Return TIME or FIELD if prose has a unit that could be theirs, other than the default."""
    named = roles_in(words_of(text))
    if not named and "unit" in text.lower():
        named = {TIME, FIELD}
    roles = set()
    for unit in table_words.evident_units(text):
        if unit.measures:
            roles.add(unit.measures)
        elif re.fullmatch(table_words.UNIT_SYSTEMS, unit.name, re.IGNORECASE):
            roles |= named or {TIME, FIELD}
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
            pairs, text = _pairs(_VECTOR.sub(_spelled_axis, text))
            plain = _plain_statements(text) or _plain_statements(_without_title(text))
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
