"""The search for a closed-shell determinant that is at rest under its own operator."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.base.types import Array
from rdmcore.dynamics.mean_field import FockOperator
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


class _Determinant(NamedTuple):
    filled: Array
    operator: Array
    residual: float

    def gap(self) -> float:
        """Return how far the lowest empty level lies above the highest filled one."""
        count = self.filled.shape[1]
        empty = np.linalg.qr(self.filled, mode="complete")[0][:, count:]
        levels = [np.linalg.eigvalsh(x.conj().T @ self.operator @ x) for x in (self.filled, empty)]
        return float(levels[1].min(initial=np.inf) - levels[0].max())


def _first_guess(hamiltonian: Hamiltonian) -> Array:
    """Return the reference determinant or the lowest orbitals of h, whichever has less energy."""
    reference = hamiltonian.integrals.reference[0]
    one_body = hamiltonian.one_body
    guesses = [np.eye(len(one_body))[:, reference], _lowest(one_body, int(reference.sum()))]
    repulsion = hamiltonian.repulsion

    def energy(filled: Array) -> float:
        rdm = 2 * filled @ filled.conj().T
        return float(np.vdot(rdm, one_body + FockOperator.once(repulsion, rdm) / 2).real)

    return min(guesses, key=energy)


def _lowest(operator: Array, count: int) -> Array:
    real_if_possible = operator if operator.imag.any() else operator.real
    return np.asarray(np.linalg.eigh(real_if_possible)[1][:, :count])


def _extrapolated(operators: deque[Array], errors: deque[Array]) -> Array:
    """Return the mean of the operators whose mean error is least (Pulay's method)."""
    changes = np.array([(error - errors[-1]).ravel() for error in errors]).view(np.float64)
    weights = np.linalg.lstsq(changes.T, -errors[-1].ravel().view(np.float64))[0]
    weights[-1] += 1 - weights.sum()
    return np.asarray(np.tensordot(weights, np.array(operators), axes=1))


def _iterated(
    operator_of: Callable[[Array], Array], filled: Array, shift: float, plain_steps: int
) -> _Determinant:
    """Return the best determinant of a self-consistent iteration."""
    operators: deque[Array] = deque(maxlen=_PULAY_VECTORS)
    errors: deque[Array] = deque(maxlen=_PULAY_VECTORS)
    best = None
    last_gain = 0
    for iteration in range(_ITERATIONS):
        operator = operator_of(filled)
        projector = filled @ filled.conj().T
        half = (operator @ filled) @ filled.conj().T
        error = (half - half.conj().T).astype(np.complex128)
        found = _Determinant(filled, operator, float(np.abs(error).max()))
        if best is None or found.residual < best.residual / 2:
            best = found
            last_gain = iteration
        has_stalled = best.residual < _NOISE and iteration > last_gain + _STALLED
        if best.residual < _CONVERGED or has_stalled:
            break
        operator = operator - shift * projector
        if iteration >= plain_steps:
            operators.append(operator)
            errors.append(error)
            operator = _extrapolated(operators, errors)
        filled = _lowest(operator, filled.shape[1])
    assert best is not None
    return best


def stationary_orbitals(hamiltonian: Hamiltonian, two_body: Callable[[Array], Array]) -> Array:
    """Return orbitals `(K, N/2)` that are the lowest of h + `two_body(orbitals)`."""
    guess = _first_guess(hamiltonian)
    size = float(np.linalg.norm(two_body(guess), 2))
    found = []
    for share, plain_steps in _ATTEMPTS:
        best = _iterated(
            lambda filled: hamiltonian.one_body + two_body(filled), guess, share * size, plain_steps
        )
        if best.residual < _NOISE:
            if best.gap() > _NO_GAP:
                return best.filled
            found.append(best)
    if not found:
        raise ValueError(
            "no ground state of the functional was found: the self-consistent iteration does not "
            "converge. Give the Q to start from as initial="
        )
    best = max(found, key=_Determinant.gap)
    warn(
        "the functional's ground state is not unique, or is no closed shell: its lowest empty "
        f"level lies {best.gap():.2g} Ha above its highest filled one. The run starts in one "
        "stationary determinant; to choose the start, give its Q as initial="
    )
    return best.filled
