"""The argument `ci`: which space it names, how large that is, and whether it fits."""

import itertools
import math
from typing import NamedTuple, TypeAlias

from rdmcore.base import checks, resources
from rdmcore.base.errors import collected_warnings
from rdmcore.base.resources import TooLargeError, require_memory
from rdmcore.base.types import Array
from rdmcore.ci.b_tensor import require_b_tensor_memory
from rdmcore.ci.determinants import DeterminantList, excitation_counts, excitations, from_list
from rdmcore.ci.integrals import Integrals
from rdmcore.ci.reference_determinant import check_reference
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.full import FullSpace
from rdmcore.ci.spaces.listed import ListedSpace
from rdmcore.ci.spaces.singles import SinglesSpace
from rdmcore.ci.spaces.space import Space

Ci: TypeAlias = str | DeterminantList

# All states come from a dense diagonalisation, at a cost that grows as the cube of this.
MAX_DIAGONALISED = 20_000
MAX_LISTED = 1_000_000
NO_SPACE = "none"  # The integrals alone, which are all that a functional needs.
NO_SPACE_ADVICE = "for propagate_functional alone, give ci='none'"

_HIGHEST_EXCITATION = {"cis": 1, "cisd": 2}
# The vectors of the eigensolver, or of a time step, with their temporaries.
_BYTES_PER_DETERMINANT = 600


class Source(NamedTuple):
    """What a source of integrals can do about a space that is too large.

    Attributes:
        advice: How it gets fewer orbitals.
        truncations: The values of `ci` that it takes, each with the bytes that it then needs for
            each of the K⁴ integrals.
    """

    advice: str
    truncations: dict[str, int]


INTEGRALS = Source("use integrals over fewer orbitals", {"cisd": 0, "cis": 0})
FCIDUMP = Source("write a file with fewer orbitals", {"cisd": 32, "cis": 32})
MOLECULE = Source(
    "use a small active space (a CASCI object, or active_space= with a geometry) or a smaller "
    "basis",
    {"cisd": 12, "cis": 0},  # CIS in a large basis computes only the integrals that it needs.
)


def checked_ci(ci: Ci) -> Ci:
    """Return the name of a space in lower case, or its determinants as a list."""
    if isinstance(ci, str):
        return checks.choice("ci", ci.lower(), ("fci", *_HIGHEST_EXCITATION, NO_SPACE))
    try:
        listed = list(itertools.islice(ci, MAX_LISTED + 1))
    except TypeError:
        raise TypeError(
            f"ci must be 'fci', 'cis', 'cisd' or a list of determinants, got {ci!r}"
        ) from None
    if len(listed) > MAX_LISTED:
        raise ValueError(f"ci must list at most {MAX_LISTED:,} determinants, got more")
    return listed


def has_space(ci: Ci | Array) -> bool:
    """Tell whether `ci` names any determinants."""
    return not isinstance(ci, str) or ci != NO_SPACE


def _require_determinants(ci: Ci | Array) -> None:
    if not has_space(ci):
        raise ValueError(
            "ci='none' gives no many-electron states, so it serves only propagate_functional; "
            "for anything else, build the Hamiltonian with another ci, such as 'fci'"
        )


def count_determinants(ci: Ci | Array, orbitals: int, alpha: int, beta: int) -> int:
    """Return the size of the space that `checked_ci` returned."""
    _require_determinants(ci)
    if not isinstance(ci, str):
        return sum(1 for _ in ci)
    if ci == "fci":
        return math.comb(orbitals, alpha) * math.comb(orbitals, beta)
    return sum(excitation_counts(orbitals, alpha, beta, _HIGHEST_EXCITATION[ci]).values())


def count_of_spin(twice_spin: int, orbitals: int, alpha: int, beta: int) -> int:
    """Return how many states of full CI have this spin, by Weyl's formula."""
    paired, odd = divmod(alpha + beta - twice_spin, 2)
    if odd or paired < 0 or twice_spin < abs(alpha - beta):
        return 0
    ways = math.comb(orbitals + 1, paired) * math.comb(orbitals + 1, paired + twice_spin + 1)
    return (twice_spin + 1) * ways // (orbitals + 1)


def _what_fits(orbitals: int, alpha: int, beta: int) -> str:
    """Name some spaces of full CI for which there is enough memory."""
    room = int(resources.memory_limit() / _BYTES_PER_DETERMINANT)
    half_filled = max(n for n in range(0, 64, 2) if math.comb(n, n // 2) ** 2 <= max(room, 1))
    fewer = [
        size
        for size in range(max(alpha, beta) + 2, min(orbitals, 4096))
        if count_determinants("fci", size, alpha, beta) <= room
    ]
    examples = f"{half_filled} electrons in {half_filled} orbitals or sites"
    if fewer:
        examples += f", or these {alpha + beta} in {fewer[-1]}"
    return f"about {room:,} determinants would fit, such as {examples}"


def _bytes_needed(ci: Ci | Array, orbitals: int, alpha: int, beta: int) -> float:
    size = count_determinants(ci, orbitals, alpha, beta)
    needed = _BYTES_PER_DETERMINANT * float(min(size, 10**200))
    name = ci if isinstance(ci, str) else None
    if name == "cis":
        needed += 8.0 * size**2 + 8.0 * size * orbitals
    elif name != "fci":  # A sparse matrix, and the removals of each pair from which it is built.
        needed += size * (36.0 * min(size, 2 * orbitals**2) + 40.0 * (alpha + beta) ** 2)
    return needed


def _advice(source: Source, orbitals: int, alpha: int, beta: int) -> str:
    """Name the truncated spaces that fit, and the way in which `source` gets fewer orbitals."""
    fitting = [
        f"ci={name!r}"
        for name, bytes_per_integral in source.truncations.items()
        if _bytes_needed(name, orbitals, alpha, beta) + bytes_per_integral * orbitals**4
        <= resources.memory_limit()
    ]
    if not fitting:
        return source.advice
    return f"give {' or '.join(fitting)}, and count= for the lowest states; or {source.advice}"


def require_space(
    ci: Ci | Array,
    selection: Selection | None,
    orbitals: int,
    alpha: int,
    beta: int,
    *,
    advice: str | Source = INTEGRALS,
) -> None:
    """Refuse a space that cannot be held, or that cannot be solved for `selection`.

    `advice` is the way to a smaller space, or the source from which that follows.
    """
    if selection is None and not has_space(ci):
        return
    size = count_determinants(ci, orbitals, alpha, beta)
    if isinstance(advice, Source):
        integrals_fit = advice.truncations["cis"] * orbitals**4 <= resources.memory_limit()
        advice = _advice(advice, orbitals, alpha, beta)
        if selection is None and integrals_fit:
            advice += f"; {NO_SPACE_ADVICE}"
    needed = _bytes_needed(ci, orbitals, alpha, beta)
    name = ci if isinstance(ci, str) else None
    fits = needed <= resources.memory_limit()
    size_text = f"{size:,}" if size < 10**15 else f"about 10^{round(math.log10(size))}"
    all_states = selection is not None and selection.count is None and selection.max_energy is None
    if all_states and size > MAX_DIAGONALISED:
        raise TooLargeError(
            f"to find all its states, the CI space must have at most {MAX_DIAGONALISED:,} "
            f"determinants, got {size_text}",
            "give count= for the lowest states, or use Hamiltonian.reduce for those that a field "
            "needs"
            if fits
            else f"{advice}; with count=, {_what_fits(orbitals, alpha, beta)}",
        )
    if not fits:
        what = f"a CI space of {size_text} determinants"
        require_memory(needed, what, f"{advice}; {_what_fits(orbitals, alpha, beta)}")
    if selection == Selection():
        require_b_tensor_memory(size, orbitals)
    elif name == "fci" and selection is not None and selection == Selection(spin=selection.spin):
        states = count_of_spin(selection.twice_spin() or 0, orbitals, alpha, beta)
        require_b_tensor_memory(states, orbitals)


def listed_occupations(ci: DeterminantList, integrals: Integrals) -> Array:
    """Return the occupations of a space that a user listed."""
    occupations = from_list(ci, len(integrals.one_body))
    if occupations[0].sum() != integrals.reference.sum():
        raise ValueError(
            f"the determinants in ci must have {integrals.reference.sum()} electrons, "
            f"got {occupations[0].sum()}"
        )
    return occupations


def build_space(integrals: Integrals, ci: str | Array) -> Space:
    """Return the space of that name, or of those occupations."""
    _require_determinants(ci)
    if not isinstance(ci, str):
        return ListedSpace(integrals, ci)
    if ci == "fci":
        return FullSpace(integrals)
    if ci == "cisd":
        space = ListedSpace(integrals, excitations(integrals.reference, 2))
    else:
        space = SinglesSpace(integrals)
    alpha, beta = integrals.reference.sum(axis=1).tolist()
    # With so few electrons or orbitals that nothing is left out, the reference does not matter.
    if space.size < count_determinants("fci", space.n_orbitals, alpha, beta):
        with collected_warnings() as texts:
            check_reference(space, ci)
        space.warnings = tuple(texts)
    return space
