"""The words of a field table: its units, and the names of its columns."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from rdmcore.base import units

TIME = "time"
FIELD = "field"
_SECONDS = {"as": 1e-18, "fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "s": 1.0}
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_VOLTS_PER_METRE = {f"{prefix}V/m": size for prefix, size in _PREFIXES.items()} | {"TV/m": 1e12}
_VOLTS_PER_METRE |= {f"{prefix}V/cm": 100 * size for prefix, size in _PREFIXES.items()}
_VOLTS_PER_METRE |= {"V/nm": 1e9, "V/Å": 1e10}
SCALES = {  # To atomic units.
    TIME: {"au": 1.0} | {name: units.from_fs(size * 1e15) for name, size in _SECONDS.items()},
    FIELD: {"au": 1.0} | {name: size / units.V_M_PER_AU for name, size in _VOLTS_PER_METRE.items()},
}

_SPELLED = {"kilo": "k", "mega": "M", "giga": "G", "tera": "T", "milli": "m", "centi": "c"}
_SPELLED |= {"micro": "μ", "nano": "n", "pico": "p", "femto": "f", "atto": "a"}
_PREFIX = "|".join(_SPELLED)
_METRE = rf"(?:(?:{_PREFIX})?met(?:er|re)s?|[cmnpuμ]?m)"
_LENGTH = rf"(?:{_METRE}|[aå]ngstr(?:o|ö|oe)ms?|angs?|å|aa?|bohr|a0)"
UNIT_SYSTEMS = r"(?-i:SI|S\.I\.?)|mksa?|cgs|esu"
_UNIT = re.compile(
    rf"""(?<![^\W\d_])(?:
      (?P<volts>(?:{_PREFIX}|stat|[kmgtuμ])?v(?:olts?)?)[ _.·⋅*-]*(?:(?:/|per|p)[ _-]*)?
        (?P<length>{_LENGTH})(?:\^?\(?-1\)?)?
    | (?P<au>(?:hartree[ _])?(?:a\.\ ?u\.?|au|at(?:omic|\.)[ _-]?(?:units?|u\.)|atomic(?=\W*$))
        |hbar/h|(?-i:H/b))
    | (?P<seconds>(?:{_PREFIX}|[afpnuμm])?[ -]?sec(?:ond)?s?(?!\ col)|[afpnuμm]?s)
    | (?P<other>[kmgtp]?w[ _]?(?:/|per)?[ _]?c?m\^?-?2|arb(?:itrary|\.)?(?:[ _]?u(?:nits?|\.)?)?
        |normali[sz]ed|{UNIT_SYSTEMS}|n/c|gauss|tesla|[km]?v|(?:{_PREFIX})?volts?|[km]?ev
        |[kmgtp]?hz|nm|[uμm]m|cm\^?-1|cycles|periods|minutes|hartree|rydberg|ry
        |(?:{_PREFIX}|zepto)se[ckg]\w+|hbar/\w+)
    )(?![^\W\d_])|(?P<garbled>[^\W\d_]{{0,8}}v\ ?/\ ?\S{{1,20}})""",
    re.IGNORECASE | re.VERBOSE,
)
_T_WORDS = {"t", "time", "times"}  # Unlike "delay" and "tau", these seldom name a parameter.
_TIME_WORDS = _T_WORDS | {"delay", "delays", "tau", "τ", "zeit", "temps", "tiempo", "tempo"}
_AXES = {field + axis: axis for field in ("", "e", "f", "field", "efield") for axis in "xyz"}
_AXES |= {axis + "field": axis for axis in "xyz"}
_FIELD_WORDS = {"e", "f", "field", "fields", "efield", "electric", "amplitude", "strength", "feld"}
_FIELD_WORDS |= {"campo", "champ", "component", "along", *_AXES}
ROLES = dict.fromkeys(_TIME_WORDS, TIME) | dict.fromkeys(_FIELD_WORDS, FIELD)
COUNTERS = {"index", "step", "iter", "iteration", "row", "n", "i", "no", "nr"}
OTHER_QUANTITIES = {"frequency", "omega", "wavelength", "energy", "intensity", "power", "im"}
PARAMETERS = {"duration", "fwhm", "width", "length", "period", "sigma", "center", "centre"}
PARAMETERS |= {"dt", "t0", "e0", "peak", "max", "maximum", "step", "start", "total"}
_VECTOR_POTENTIAL = re.compile(r"a ?[xyz]?|.*\bvector ?potential\b.*")
_REAL_PART = re.compile(r"^re(?:al)?(?: ?[(\[](\w+)[)\]]|[ _](?=[ef]))", re.IGNORECASE)
_COMPONENT = re.compile(r"[(\[]([xyz])[)\]]|(?<=\b[ea])\(([123])\)", re.IGNORECASE)
_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]|<([^<>]*)>")
_INTRODUCED = re.compile(r"(?:[(\[/=:_]|\bin|\bunits?|\d)\s*$", re.IGNORECASE)
_VANISHING = re.compile(  # As in "(Ex = Ey = 0)".
    r"\(?\b(?:[ef]_?[xyz] ?(?:=|and) ?){0,2}[ef]_?[xyz] ?(?:=|is|are) ?(?:0(?:\.0*)?|zero)"
    r"(?:\)|(?= *(?:[,;]|$)))",
    re.IGNORECASE,
)
_CONTEXT = 80  # So many characters before a unit are enough to tell it from a word.
_FACTOR = re.compile(r"[*×^/%]|\d(?:e[+-]?|\.)\d|(?<![^\W\d_])x ?\d\d|^-\s*[ef]|\bin\s+\S", re.I)


class Unit(NamedTuple):
    """A unit in a text. `measures` is TIME, FIELD, or None for atomic and unrelated units."""

    name: str
    measures: str | None
    start: int = 0
    end: int = 0


class Name(NamedTuple):
    """What a cell of a header says. It is `plain` if every word of it is understood."""

    text: str
    words: list[str]
    role: str | None
    axis: str | None
    unit: Unit | None
    plain: bool

    @property
    def is_vector_potential(self) -> bool:
        return bool(_VECTOR_POTENTIAL.fullmatch(" ".join(self.words)))

    @property
    def is_t(self) -> bool:
        return bool(self.words) and set(self.words) <= _T_WORDS

    @property
    def has_known_unit(self) -> bool:
        return self.unit is not None and bool(units_in(self.unit.name))

    @property
    def has_marked_unit(self) -> bool:
        """Tell "length (fs)" and "length_fs" from "length in fs"."""
        return self.has_known_unit and bool(re.search(r"[(\[_]|/ ?\w+s$", self.text))


def normalised(text: str) -> str:
    """Remove the marks of comments and of LaTeX, and undo superscripts and run-together words."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    text = re.sub(r"(?<!\S)~?/[\w.-]+/[\w.-]+/\S*", "", text)  # A path holds no units.
    text = re.sub(r"\\AA", "Å", text).replace("{", "(").replace("}", ")")
    text = re.sub(r"(?:\\(?:mathrm|text|rm)|_|(?<=\^))\(([^()]*)\)", r"_\1", text)
    text = re.sub(r"\$|\\[,; ]?|\(t\)", "", text).replace("^_", "^")
    text = re.sub(r"(?i:\b(t|time|delay)(?:in)?([afp]s)\b)", r"\1_\2", text)
    text = re.sub(r"([Tt]ime|[Dd]elay|[Ff]ield|\bE[xyz])(?=[A-Z])", r"\1_", text)
    return re.sub(r"^ *(?:[#%!@*']|//|--(?= \w))+ *", "", _VANISHING.sub("", text))


def denies_z(text: str) -> bool:
    """Tell whether a text says that there is no field along z, as "Ey = Ez = 0" does."""
    return any(re.search("[ef]_?z", found.lower()) for found in _VANISHING.findall(text))


def _abbreviated(word: str) -> str:
    word = re.sub(_PREFIX, lambda match: _SPELLED[match[0].lower()], word, flags=re.I)
    return re.sub(r"(?<=v)olts?|(?<=s)ec(ond)?s?|et(er|re)s?|[ -]", "", word, flags=re.I)


def _unit(match: re.Match[str]) -> Unit:
    if match["seconds"]:
        return Unit(_abbreviated(match[0]).lower(), TIME, *match.span())
    if not match["volts"]:
        name = "au" if match["au"] else match[0]
        return Unit(name, FIELD if match["garbled"] else None, *match.span())
    length = re.sub("^(?!a0)[aå].*", "Å", _abbreviated(match["length"]).lower())
    name = f"{_abbreviated(match['volts'])}/{length}"
    # Letter case tells mega from milli, unless all of it is lower.
    if not re.match("mV|(?i:milli)", match["volts"]):
        name = next((known for known in SCALES[FIELD] if known.lower() == name.lower()), name)
    return Unit(name, FIELD, *match.span())


def units_in(text: str) -> list[Unit]:
    """Return all that could be a unit, the English word "as" too."""
    return [_unit(match) for match in _UNIT.finditer(text)]


def _is_a_word(unit: Unit, text: str) -> bool:
    """Tell "as", "Bob's", a 2s orbital and gold from the units that are spelt alike."""
    spelt = text[unit.start : unit.end]
    if spelt.lower().strip() not in ("as", "s", "us", "ms", "v", "second", "via") and spelt != "Au":
        return False
    before = text[max(unit.start - _CONTEXT, 0) : unit.start]
    if spelt.strip() == "s" and re.search(r"(?<![\w.^-])\d+ ?$", before):
        return True  # No pulse lasts for whole seconds.
    ends = roles_in(words_of(before)[-1:]) == {TIME} and not text[unit.end :].strip()
    return not (ends or _INTRODUCED.search(before))


def evident_units(text: str) -> list[Unit]:
    """Return the units of a text, without the words that are only spelt like one."""
    return [unit for unit in units_in(text) if not _is_a_word(unit, text)]


def whole_unit(text: str) -> Unit:
    """Return the unit that a text spells. One that is not known keeps the text as its name."""
    text = re.sub(r"^in\s+", "", text.strip(" _"))
    match = _UNIT.fullmatch(text)
    return _unit(match) if match else Unit(text, None)


def words_of(text: str) -> list[str]:
    """Return the words and numbers of a text, in lower case."""
    return re.findall(r"[^\W_]+", text.lower())


def axes_in(words: Iterable[str]) -> list[str]:
    """Return the axis of each word that names one, such as "ex"."""
    return [_AXES[word] for word in words if word in _AXES]


def roles_in(words: list[str]) -> set[str]:
    """Return TIME and FIELD, as far as the words name them."""
    return {ROLES[word] for word in words if word in ROLES}


def _component(match: re.Match[str]) -> str:
    """Spell the axis of `E(x)`, or of Octopus's `E(1)`, as a word of its own."""
    return f" {match[1] or 'xyz'[int(match[2]) - 1]} "


def parse_name(cell: str) -> Name:
    """Read a cell such as `E_x (V/nm)`, `t / ps` or `fs`."""
    rest = _COMPONENT.sub(_component, _REAL_PART.sub(r"\1", cell))
    rest = re.sub(r"(?i)^(im)[(\[](\w+)[)\]]", r"\1 \2", rest)
    found = [whole_unit("".join(inside)) for inside in _BRACKETS.findall(rest)]
    rest = _BRACKETS.sub(" ", re.sub(r"/ ?(?=[(\[])", "", rest))
    loose = [unit for unit in units_in(rest) if unit.start == 0 or not _is_a_word(unit, rest)]
    if loose and not words_of(rest[loose[-1].end :]):
        found.append(loose[-1])
        rest = re.sub(r"(?:/|(?<![a-z])in)[ _]*$", "", rest[: loose.pop().start], flags=re.I)
        if re.search(r"(?<![^\W_])\d+[ _]*$", rest):
            found.append(Unit(cell, None))
    found += [unit for unit in loose if unit.measures and unit.name not in ("as", "s")]
    found = [unit for unit in found if unit.name.strip("-")]
    if len(found) > 1 or _FACTOR.search(rest):
        found = [Unit(cell, None)]
    unit = found[0] if found else None
    words = words_of(rest)
    roles = {ROLES.get(word) for word in words}
    axes = set(axes_in(word.rstrip("0123456789") for word in words))
    if len(words) == 1 and re.fullmatch("a[xyz]", words[0]):  # A component of a vector potential.
        axes = {words[0][1]}
    plain = len(roles) == 1 and None not in roles and len(axes) < 2
    role = unit.measures if unit else None
    if plain:
        role = roles.pop()
    return Name(cell, words, role, axes.pop() if len(axes) == 1 else None, unit, plain)
