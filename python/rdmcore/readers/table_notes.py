"""What the titles and comments of a field table say about its units and its axis."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from rdmcore.readers import table_words as vocabulary
from rdmcore.readers.table_words import CONTEXT, FIELD, TIME
from rdmcore.readers.tables import Line

_FILLER = re.compile(
    "a|against|all|and|are|as|axis|both|col|columns?|data|everything|expressed|for|function|given"
    "|here|in|is|label|laser|measured|note|of|quantities|respectively|the|units?|values?|versus|vs"
    "|with|[xy]axis|[xy]label|set"
)
_AFTER_NUMBER = re.compile(r"(?:(?<![^\W_])\d[\d.e+^-]*|\bfrom)[ _-]*$", re.IGNORECASE)
_BEFORE_NUMBER = re.compile(r"[\])]?\s*(?:[:=,;\t]\s*[+-]?\.?\d|\s[+-]?[\d.]+\s*$)")
_MULTIPLE = re.compile(
    r"\b(?:in|units?(?: of| ?[:=]))\s*(?:[\d.]+(?:[e^][+-]?\d|\s*a\.?u)"
    r"|(?:\d+\.\d+|10+)(?![\d.]|\s+(?!atom|unit)[a-z]{4}))"
    r"|^[^=]*\b(?:time|field|e[xyz])\s*[x×*]\s*\d|\b(?:scaled|multiplied|divided) by \d",
    re.IGNORECASE,
)
_ADJECTIVE = re.compile(r"[ -](?:electric|field|laser)\b(?!.*(?:/|\b(?:in|per|a\.?u)\b))", re.I)
_POLARISED = re.compile(
    r"\b[ef]_?([xyz])\b(?!\s*(?:=|is)\s*(?:0(?![.\d]*[1-9])|zero))"
    r"|\b([xyz])[ -](?:polari|component)|^([xyz])[ -]direction"
    r"|(?:\b(?:polari[sz]\w+|pol|field|direction)|^along|^axis)"
    r"(?:\W+(?:is|along|in|the|axis|direction))*\W+([xyz])\b",
    re.IGNORECASE,
)
_VECTOR = re.compile(
    r"\b(?:polari[sz]ation|pol)(?: vector| direction)?[\s:=(\[]+"
    + r"[\s,;]+".join([r"([+-]?\d+\.?\d*)"] * 3),
    re.IGNORECASE,
)
_PLACED = re.compile(
    r"\b(?:(?:first|second|third|fourth|last|\d(?:st|nd|rd|th)) col(?:umn)?|col(?:umn)? ?\d)\b",
    re.I,
)


class Mention(NamedTuple):
    """A unit in a line.

    Attributes:
        roles: The columns that it could be the unit of.
        kind: "stated" in `time in fs`; "value" in `a 30 fs pulse` and `an fs laser`;
            "loose" where it is unclear.
    """

    unit: str
    roles: set[str]
    kind: Literal["stated", "loose", "value"]
    line: Line


def _in_clause(clause: str, tail: str, line: Line, binding: bool) -> Iterator[Mention]:
    found = [unit for unit in vocabulary.units_in(clause) if not vocabulary.is_a_word(unit, clause)]
    edges = [0, *(edge for unit in found for edge in (unit.start, unit.end)), len(clause)]
    gaps = [vocabulary.words_of(clause[a:b]) for a, b in zip(edges[::2], edges[1::2], strict=True)]
    understood = all(
        _FILLER.fullmatch(word) or vocabulary.role_of(word) for gap in gaps for word in gap
    )
    for unit, gap in zip(found, gaps, strict=False):
        named = {role for word in gap if (role := vocabulary.role_of(word))}
        roles = {unit.measures} if unit.measures else named or {TIME, FIELD}
        before = clause[max(unit.start - CONTEXT, 0) : unit.start]
        after = (clause[unit.end : unit.end + CONTEXT] + tail)[:CONTEXT]
        if _AFTER_NUMBER.search(before) or _BEFORE_NUMBER.match(after):
            if unit.measures:
                yield Mention(unit.name, roles, "value", line)
        elif unit.measures == TIME and not named and _ADJECTIVE.match(after):
            yield Mention(unit.name, roles, "value", line)
        elif binding and understood and (not named or roles <= named):
            yield Mention(unit.name, roles, "stated", line)
        elif unit.measures or unit.name == "au":
            yield Mention(unit.name, roles, "loose", line)
        elif named or "in" in gap[-1:] or "unit" in (before + after).lower() or after[:1] in ")]":
            yield Mention(unit.name, roles, "value", line)


def unit_mentions(line: Line, binding: bool) -> list[Mention]:
    """Return the units in a line. Only a `binding` line can state one for a whole column."""
    text = vocabulary.normalised(line.words)
    if _MULTIPLE.search(text[:2000]):
        named = {role for word in vocabulary.words_of(text) if (role := vocabulary.role_of(word))}
        if named or "unit" in text:
            return [Mention("a multiple of a unit", named or {TIME, FIELD}, "loose", line)]
    parts = re.split(r"([,;]|(?<=\w\w)\. )", text)
    found = [
        mention
        for i in range(0, len(parts), 2)
        for mention in _in_clause(parts[i], "".join(parts[i + 1 : i + 3]), line, binding)
    ]
    # In "time in fs, otherwise a.u.", atomic units are for the rest.
    taken = {role for m in found if m.unit != "au" and m.kind != "value" for role in m.roles}
    return [m._replace(roles=m.roles - taken) if m.unit == "au" else m for m in found]


def axes_mentioned(line: Line) -> list[str]:
    """Return the axes that a line gives to the field, in its order."""
    text = vocabulary.normalised(line.words)
    axes = ["".join(match).lower() for match in _POLARISED.findall(text)]
    if vector := _VECTOR.search(text):
        axes += [axis for axis, part in zip("xyz", vector.groups(), strict=True) if float(part)]
    return list(dict.fromkeys(axes))


def places_a_column(line: Line) -> bool:
    """Tell whether a line says where the time or the field is, as in "time is the last column"."""
    named = any(vocabulary.role_of(word) for word in vocabulary.words_of(line.words))
    return named and bool(_PLACED.search(line.words))
