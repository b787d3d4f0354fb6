"""The search for a closed-shell determinant that is at rest under its own operator."""

from collections import deque
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from rdmcore.base.errors import warn
from rdmcore.base.types import Array
from rdmcore.dynamics.mean_field import FockOperator
from rdmcore.functionals.stability import SAME_ENERGY, Determinant, OperatorOf, ways_down
from rdmcore.systems.hamiltonian import Hamiltonian

# These bound the occupied-virtual block of the operator, in hartree.
_CONVERGED = 1e-12
_NOISE = 1e-6  # A search that stalls below this has met the noise of single precision.
_STALLED = 12  # It has stalled after so many iterations that did not halve that block.
_ITERATIONS = 300
_PULAY_VECTORS = 8
# Each attempt lowers the filled levels by a share of the size of the two-body operator, for shorter
# steps, and takes a number of plain steps before it extrapolates.
_ATTEMPTS = ((0.0, 0), (0.5, 10), (2.0, 60), (10.0, 200))
_NO_GAP = 1e-7  # In hartree. An empty level this close to a filled one is degenerate with it.
_SAME_ORBITALS = 1e-2  # In radians. A loosely converged SCF leaves less.
_MOST_DESCENTS = 10  # A functional that has no energy could lead round in a circle.


def _reference_orbitals(hamiltonian: Hamiltonian) -> Array:
    return np.asarray(np.eye(hamiltonian.n_orbitals)[:, hamiltonian.integrals.reference[0]])


def _first_guess(hamiltonian: Hamiltonian) -> Array:
    """Return the reference determinant or the lowest orbitals of h, whichever has less energy."""
    reference = _reference_orbitals(hamiltonian)
    one_body = hamiltonian.one_body
    guesses = [reference, _lowest(one_body, reference.shape[1])]
    repulsion = hamiltonian.repulsion

    def energy(filled: Array) -> float:
        rdm = 2 * filled @ filled.conj().T
        return float(np.vdot(rdm, one_body + FockOperator.once(repulsion, rdm) / 2).real)

    return min(guesses, key=energy)


def _real_if_possible(operator: Array) -> Array:
    return operator if operator.imag.any() else np.ascontiguousarray(operator.real)


def _lowest(operator: Array, count: int) -> Array:
    _, orbitals = scipy.linalg.eigh(_real_if_possible(operator), subset_by_index=(0, count - 1))
    return np.asarray(orbitals)


def _extrapolated(operators: deque[Array], errors: deque[Array]) -> Array:
    """Return the mean of the operators whose mean error is least (Pulay's method)."""
    rows = np.array(errors).reshape(len(errors), -1).view(np.float64)
    last = rows[-1]
    changes = rows - last
    weights = np.linalg.lstsq(changes.T, -last)[0]
    weights[-1] += 1 - weights.sum()
    return np.asarray(np.tensordot(weights, np.array(operators), axes=1))


def _iterated(
    operator_of: OperatorOf, filled: Array, shift: float, plain_steps: int
) -> Determinant | None:
    """Return the determinant at which a self-consistent iteration ends, if it converges."""
    operators: deque[Array] = deque(maxlen=_PULAY_VECTORS)
    errors: deque[Array] = deque(maxlen=_PULAY_VECTORS)
    best = None
    least = np.inf
    last_gain = 0
    for iteration in range(_ITERATIONS):
        found = Determinant(filled, _real_if_possible(operator_of(filled)))
        half = (found.operator @ filled) @ filled.conj().T
        error = half - half.conj().T
        if (residual := np.abs(error).max()) < least / 2:
            best = found
            least = residual
            last_gain = iteration
        has_stalled = least < _NOISE and iteration > last_gain + _STALLED
        if least < _CONVERGED or has_stalled:
            break
        operator = found.operator - shift * found.projector
        if iteration >= plain_steps:
            operators.append(operator)
            errors.append(error)
            operator = _extrapolated(operators, errors)
        filled = _lowest(operator, filled.shape[1])
    return best if least < _NOISE else None


class _Search:
    """Self-consistent iterations of h plus a two-body operator."""

    def __init__(self, hamiltonian: Hamiltonian, two_body: OperatorOf) -> None:
        self._one_body = hamiltonian.one_body
        self._two_body = two_body
        self.guess = _first_guess(hamiltonian)
        self._size = float(
            np.abs(np.linalg.eigvalsh(_real_if_possible(two_body(self.guess)))).max()
        )

    def operator_of(self, filled: Array) -> Array:
        return np.asarray(self._one_body + self._two_body(filled))

    def solutions(self, guess: Array) -> Iterator[Determinant]:
        """Yield the end of each attempt that converges."""
        for share, plain_steps in _ATTEMPTS:
            found = _iterated(self.operator_of, guess, share * self._size, plain_steps)
            if found is not None:
                yield found

    def below(self, saddle: Determinant) -> list[Determinant]:
        """Return a solution of less energy from each way down, the lowest first."""
        lower = []
        for guess in ways_down(saddle, self.operator_of):
            for found in self.solutions(guess):
                if saddle.energy_above(found) > SAME_ENERGY:
                    lower.append(found)
                    break
        return sorted(lower, key=lambda found: found.energy_above(saddle))


def _differ(first: Array, second: Array) -> bool:
    """Tell whether two sets of filled orbitals give different Q."""
    return bool(np.linalg.norm(second - first @ (first.conj().T @ second)) > _SAME_ORBITALS)


def _first_solution(search: _Search) -> Determinant:
    """Return the first solution with a gap, or else the one that is nearest to having one."""
    gapless = []
    for found in search.solutions(search.guess):
        if found.gap() > _NO_GAP:
            return found
        gapless.append(found)
    if not gapless:
        raise ValueError(
            "no ground state of the functional was found: the self-consistent iteration does not "
            "converge. Give the Q to start from as initial=, and make sure that the functional is "
            "not random, like a network with dropout"
        )
    return max(gapless, key=Determinant.gap)


def _descended(search: _Search, found: Determinant) -> tuple[Determinant, bool]:
    """Go down from saddle to saddle. Return the end, and whether another state lies as low."""
    has_twin = False
    for _ in range(_MOST_DESCENTS):
        if found.gap() <= _NO_GAP or not (lower := search.below(found)):
            break
        found = lower[0]
        is_level = lower[-1].energy_above(found) < SAME_ENERGY
        has_twin = is_level and _differ(found.filled, lower[-1].filled)
    return found, has_twin


def stationary_orbitals(hamiltonian: Hamiltonian, two_body: OperatorOf) -> Array:
    """Return orbitals `(K, N/2)` that are the lowest of h + `two_body(orbitals)`, and no saddle."""
    search = _Search(hamiltonian, two_body)
    first = _first_solution(search)
    found, has_twin = _descended(search, first)
    if found is not first and not _differ(first.filled, _reference_orbitals(hamiltonian)):
        warn(
            "the run starts in the determinant of the given orbitals, which is unstable: another "
            f"closed shell lies {first.energy_above(found):.2g} Ha lower. Build the Hamiltonian "
            "from a stable solution, as PySCF's stability() finds, or choose the Q with initial="
        )
        return first.filled
    if found.gap() <= _NO_GAP:
        reason = (
            f", or is no closed shell: its lowest empty level lies {found.gap():.2g} Ha above its "
            "highest filled one"
        )
    elif has_twin:
        reason = ": it breaks a symmetry of the system"
    else:
        return found.filled
    warn(
        f"the functional's ground state is not unique{reason}. The run starts in one stationary "
        "determinant; to choose the start, give its Q as initial="
    )
    return found.filled
