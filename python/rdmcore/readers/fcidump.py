"""FCIDUMP files of real, restricted orbitals."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from rdmcore.base.errors import FileFormatError
from rdmcore.base.resources import require_memory
from rdmcore.base.types import RealArray
from rdmcore.readers.claims import Doubt, warn_once
from rdmcore.readers.text import Line, excerpt, parse_number

MAX_ORBITALS = 200  # Their repulsion integrals already take 13 GB.
MAX_INTEGRAL = 1e9  # In hartree, far above the energy of any molecule.
_SAME = 1e-7  # By how much two copies of an integral may differ, as when eight digits are printed.
_Index = TypeVar("_Index")

HEADER_START = re.compile(r"^[ \t]*[&$]FCI\b", re.IGNORECASE | re.MULTILINE)
_QUOTED_OR_COMMENT = re.compile(r"""'[^'\n]*'|"[^"\n]*"|[!#][^\n]*""")
_HEADER_END = re.compile(rf"{_QUOTED_OR_COMMENT.pattern}|(/|[&$]END\b)", re.IGNORECASE)
_COMMENT = re.compile("[!#].*")
_OTHER_UNIT = re.compile(r"(?<![a-z])(?:m?ev|kcal|kj|rydbergs?|cm\^?-1)(?![a-z])", re.IGNORECASE)
_KEY = re.compile(r"\b([A-Za-z]\w{0,30})\s{0,80}=", re.ASCII)
_UNRESTRICTED = "unrestricted (UHF) integrals are not supported; write RHF or ROHF integrals"
_UNSUPPORTED = {  # By the key of the header that marks them.
    **dict.fromkeys(["UHF", "IUHF"], _UNRESTRICTED),
    "ST": "ST marks a transcorrelated Hamiltonian, which is not Hermitian",
    **dict.fromkeys(["TREL", "COMPLEX"], "relativistic and complex integrals are not supported"),
}
_NOT_EIGHTFOLD = (
    "the orbitals must be real and restricted, or the header must have IGENERAL=1 if (pq|rs) "
    "and (qp|rs) differ"
)


class Header(NamedTuple):
    orbitals: int
    electrons: tuple[int, int]
    end: int  # Where the records start in the text.
    general: bool  # IGENERAL: (pq|rs) and (qp|rs) may differ, as for plane waves.
    grouped: bool  # ORBSYM has several irreps, each in one run, so the order is not by energy.


class Records(NamedTuple):
    one_body: RealArray
    two_body: RealArray
    constant: float


def parse_header(text: str, source: str | Path) -> Header:
    """Read the namelist. Keys that do not change the integrals' meaning are ignored."""
    start = HEADER_START.search(text)
    if start is None:
        raise FileFormatError(source, "this is not an FCIDUMP file: it has no &FCI header")
    line = text.count("\n", 0, start.end()) + 1
    end = next((match for match in _HEADER_END.finditer(text, start.end()) if match[1]), None)
    if end is None:
        raise FileFormatError(source, "the header is not closed by / or &END; is it cut off?", line)
    _, *parts = _KEY.split(_QUOTED_OR_COMMENT.sub(" ", text[start.end() : end.start()]))
    entries = {
        key.upper(): value.strip(" \t\n,").upper()
        for key, value in zip(parts[::2], parts[1::2], strict=True)
    }

    def is_set(key: str) -> bool:
        return entries.get(key, "0").lstrip(".")[:1] not in ("0", "F", "")

    def integer(key: str, default: str | None = None) -> int:
        value = entries.get(key, default)
        if value is None:
            raise FileFormatError(source, f"the header lacks {key}", line)
        if not re.fullmatch(r"[+-]?\d{1,9}", value, re.ASCII):
            raise FileFormatError(source, f"{key} must be an integer, got {excerpt(value)}", line)
        return int(value)

    for key, cause in _UNSUPPORTED.items():
        if is_set(key):
            raise FileFormatError(source, cause, line)
    orbitals = integer("NORB")
    electrons = integer("NELEC")
    unpaired = abs(integer("MS2", str(electrons % 2)))
    if not 1 <= orbitals <= MAX_ORBITALS:
        raise FileFormatError(source, f"NORB must be in 1..{MAX_ORBITALS}, got {orbitals}", line)
    alpha, odd = divmod(electrons + unpaired, 2)
    if odd or not 1 <= alpha <= min(orbitals, electrons):
        cause = f"NELEC = {electrons} and MS2 = {unpaired} do not fit NORB = {orbitals}"
        raise FileFormatError(source, cause, line)
    irreps = re.findall(r"(?:\d+\*)?(\d+)", entries.get("ORBSYM", ""))  # 3*1 repeats a 1.
    grouped = 1 < len(set(irreps)) == len(list(itertools.groupby(irreps)))
    return Header(orbitals, (alpha, electrons - alpha), end.end(), is_set("IGENERAL"), grouped)


def _is_prose(text: str) -> bool:
    """Tell a footer from a record, even from one that is damaged or cut off."""
    words = text.replace(",", " ").split()
    has_indices = len(words) >= 4 and all(word.isdigit() for word in words[-3:])
    return not words or (not has_indices and bool(re.search(r"[^\W\d_]{2}", text)))


def _record_lines(text: str, header: Header, source: str | Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each record."""
    lines = _COMMENT.sub("", text[header.end :]).split("\n")
    if _is_prose(lines[0]):  # Fortran ignores the rest of the line that ends a namelist.
        lines[0] = ""
    while lines and _is_prose(lines[-1]):
        lines.pop()
    for number, content in enumerate(lines, text.count("\n", 0, header.end) + 1):
        if words := content.replace(",", " ").split():
            yield number, words


def _warn_of_other_units(text: str, source: str | Path) -> None:
    if match := _OTHER_UNIT.search(text):
        before = text[: match.start()]
        content = before.rpartition("\n")[2] + text[match.start() :].partition("\n")[0]
        cause = "the integrals are read in hartree; if they are so, take this unit out of the line"
        warn_once([Doubt(Line(source, before.count("\n") + 1, content), cause)])


def parse_records(text: str, header: Header, source: str | Path) -> Records:
    """Read the integrals. Each may stand under any of its symmetric index orders."""
    size = header.orbitals
    require_memory(32.0 * size**4, f"the repulsion of {size} orbitals", "write a file with fewer")
    found: dict[tuple[int, ...], float] = {}
    listed: set[tuple[int, ...]] = set()
    for line, words in _record_lines(text, header, source):
        value, (i, j, k, m) = _record(words, size, source, line)
        if (i and j and bool(k) == bool(m)) or not (i or j or k or m):
            first = (max(i, j), min(i, j))
            second = (max(k, m), min(k, m))
            key: tuple[int, ...] = max(first, second) + min(first, second)
            if k and header.general:
                key = max(_fourfold((i, j, k, m)))
            if k and abs(value) > _SAME:
                listed.add((i, j, k, m))
        elif i and not (j or k or m):
            continue  # An orbital energy.
        else:
            raise FileFormatError(source, f"no integral has the indices {i} {j} {k} {m}", line)
        if not i and key in found:
            cause = f"a second record 0 0 0 0 separates blocks of spin: {_UNRESTRICTED}"
            raise FileFormatError(source, cause, line)
        earlier = found.setdefault(key, value)
        if abs(earlier - value) > _SAME:
            separated = (0, 0, 0, 0) in found
            cause = f"the integral {i} {j} {k} {m} is {value:.9g} here and {earlier:.9g} before"
            hint = "the Hamiltonian must be Hermitian" if header.general else _NOT_EIGHTFOLD
            hint = _UNRESTRICTED if separated else hint
            raise FileFormatError(source, f"{cause}; {hint}", line)

    records = _arrays(found, header, source)
    _require_one_meaning(listed, header.general, source)
    _warn_of_other_units(text, source)
    return records


def _arrays(found: dict[tuple[int, ...], float], header: Header, source: str | Path) -> Records:
    """Fill in every image of the integrals, which `found` has under one order of their indices."""
    indices = np.array(list(found), int).reshape(-1, 4) - 1
    values = np.array(list(found.values()))
    two = indices[:, 2] >= 0
    one = (indices[:, 0] >= 0) & ~two
    if not one.any():
        raise FileFormatError(source, "the one-electron integrals are missing; is it cut off?")
    if (0, 0, 0, 0) not in found:
        cause = "the core energy is missing; is it cut off? If it is zero, add the line 0.0 0 0 0 0"
        raise FileFormatError(source, cause)
    one_body = np.zeros((header.orbitals,) * 2)
    two_body = np.zeros((header.orbitals,) * 4)
    p, q = indices[one, :2].T
    one_body[p, q] = one_body[q, p] = values[one]
    p, q, r, s = indices[two].T
    for image in _fourfold((p, q, r, s)) + ([] if header.general else _fourfold((q, p, r, s))):
        two_body[image] = values[two]
    return Records(one_body, two_body, found[0, 0, 0, 0])


def _fourfold(indices: tuple[_Index, ...]) -> list[tuple[_Index, ...]]:
    """Return the orders in which (pq|rs) is the same for every real, Hermitian Hamiltonian."""
    p, q, r, s = indices
    return [(p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p)]


def _require_one_meaning(listed: set[tuple[int, ...]], general: bool, source: str | Path) -> None:
    """Refuse a file in which an integral that is left out could be zero, or equal to its image."""
    spelled_out = all(image in listed for record in listed for image in _fourfold(record))
    if general == spelled_out:
        return
    for p, q, r, s in sorted(listed):
        images = set(_fourfold((p, q, r, s)))
        if general and 1 < len(images & listed) < len(images):
            cause = "with IGENERAL, an integral must be listed in one of its equal orders or in all"
            found = f"got {p, q, r, s} without {min(images - listed)}"
            raise FileFormatError(source, f"{cause}, {found}")
        if not general and (q, p, r, s) not in listed:
            found = f"{p} {q} {r} {s} without {q} {p} {r} {s}, which may thus be zero"
            cause = f"the file spells out equal integrals, yet has {found}"
            raise FileFormatError(source, f"{cause}; {_NOT_EIGHTFOLD}")


def _record(words: list[str], size: int, source: str | Path, line: int) -> tuple[float, list[int]]:
    value = parse_number(words[0])
    whole = all(word.isascii() and word.isdigit() and len(word) < 10 for word in words[1:])
    if value is None or len(words) != 5 or not whole:
        hint = "; is it cut off?" if len(words) < 5 else ""
        cause = f"a record must be a real number and four indices, got {excerpt(' '.join(words))}"
        raise FileFormatError(source, cause + hint, line)
    if abs(value) > MAX_INTEGRAL:
        cause = f"an integral must be below {MAX_INTEGRAL:g}, got {value:g}"
        raise FileFormatError(source, cause, line)
    indices = [int(word) for word in words[1:]]
    if max(indices) > size:
        raise FileFormatError(source, f"the index {max(indices)} exceeds NORB = {size}", line)
    return value, indices
