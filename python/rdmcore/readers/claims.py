"""What a file says about a unit, an axis or a charge, and which of its lines prevails.

An argument prevails over a header, and a header over a comment. Prose decides nothing.
"""

import re
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

from rdmcore.base.errors import warn
from rdmcore.readers.text import Line

Value = TypeVar("Value")
Default = TypeVar("Default")

# Before a key, such a word makes it that of something else, as in "nuclear charge = 3".
_QUALIFIER = re.compile(
    r"\b(?:nuclear|partial|atomic|formal|point|effective|core|mulliken|l(?:o|ö|oe)wdin|hirshfeld"
    r"|bader|natural|energy|dipole|force|frequency|wavelength|bond) $",
    re.IGNORECASE,
)
# The value of a key such as comment="was charge=1". No pair or statement starts inside it.
QUOTED_VALUE = r"""[=:]\s*(?:"(?:\\.|[^"\\])*"?|'[^']*')"""
_AFTER_TITLE = re.compile(rf"(?P<quoted>{QUOTED_VALUE})|[,;:|(]| -+ ")
# These make a sentence of a title, and what follows may not hold for this file.
_NO_TITLE = re.compile(r"\b(?:not|never|if|was|were|had|(?:former|previous|original)ly)\b", re.I)


class Weight(IntEnum):
    """How much a claim counts. From GENERAL on, it can decide a value."""

    MENTION = 0  # Prose, such as "a 30 fs pulse".
    UNCLEAR = 1  # It has several readings, or may hold for some rows only.
    GENERAL = 2  # "atomic units", which names no column.
    STATEMENT = 3
    HEADER = 4


class Claim(NamedTuple, Generic[Value]):
    """A line, and the values that would agree with it. A claim that can decide has one."""

    line: Line
    weight: Weight
    values: tuple[Value, ...] = ()


class Doubt(NamedTuple):
    """A line that was not followed, and what the user should know about it."""

    line: Line
    cause: str


def settle(
    name: str, given: Value | None, claims: list[Claim[Value]], default: Default, advice: str
) -> tuple[Value | Default, list[Doubt]]:
    """Return the value of a quantity, and a doubt about the first line that speaks against it."""
    deciding = [claim for claim in claims if claim.weight >= Weight.GENERAL]
    if given is not None:
        value = given
        origin = "the argument"
    elif deciding:
        first = max(deciding, key=lambda claim: claim.weight)
        value = first.values[0]
        origin = f"line {first.line.number}"
        for rival in deciding:
            if rival.weight == first.weight and value not in rival.values:
                cause = f"the {name} is both {value} ({origin}) and {rival.values[0]}; {advice}"
                raise rival.line.refusal(cause)
    else:
        for claim in claims:
            if default not in claim.values:
                used = "left open" if default is None else default
                cause = f"the comment does not settle the {name}, so it is {used}; {advice}"
                return default, [Doubt(claim.line, cause)]
        return default, []
    for claim in claims:
        if claim.values and value not in claim.values:
            stated = " or ".join(map(str, claim.values))
            cause = f"the {name} is {value}, as {origin} says, and not {stated}"
            return value, [Doubt(claim.line, cause)]
    return value, []


def warn_once(doubts: list[Doubt]) -> None:
    """Issue one warning for all the doubts about a file, which quotes their lines."""
    causes: dict[Line, list[str]] = {}
    for line, cause in dict.fromkeys(doubts):
        causes.setdefault(line._replace(words=""), []).append(cause)
    if causes:
        warn("\n".join(str(line.refusal(". Also, ".join(causes[line]))) for line in causes))


def take_pairs(text: str, key: str, value: str) -> tuple[list[str], str]:
    """Return the values of a key, and the text without its pairs. The arguments are patterns.

    `key=value` may stand anywhere. `key: value` must be a clause of its own, since a colon is
    common in prose.
    """
    quoted = rf"""\s*["']?({value})["']?"""
    with_equals = rf"(?<![\w/-])(?:{key})\s*={quoted}(?![\w/+-]|[.,]\d)"
    with_colon = rf"(?:^|(?<=[,;|(]))\s*(?:{key})\s*:{quoted}(?=\s*(?:$|[,;|)](?!\d)|\w+ ?[:=]))"
    values = []

    def take(match: re.Match[str]) -> str:
        found = match[1] or match[2]
        if not found or _QUALIFIER.search(text, 0, match.start()):
            return match[0]
        values.append(found)
        return ","

    pattern = f"{with_equals}|{with_colon}|{QUOTED_VALUE}"
    return values, re.sub(pattern, take, text, flags=re.IGNORECASE)


def split_title(text: str, subject: str) -> tuple[str, str]:
    """Split a text before the first later clause that names the subject, which is a pattern.

    The title is empty if there is no such clause, or if a sentence precedes it.
    """
    naming = re.compile(rf"[\w\s]*\b(?:{subject})\b", re.IGNORECASE)
    for mark in _AFTER_TITLE.finditer(text):
        if not mark["quoted"] and naming.match(text, mark.end()):
            title = text[: mark.end()]
            return ("", text) if _NO_TITLE.search(title) else (title, text[mark.end() :])
    return "", text
