"""Why a history from another program fits no state: a transposition, or its orbitals' signs.

Changing the signs s of the orbitals multiplies Q[b,c] by s_b s_c. The misfit is linear in those
products, so one least-squares fit finds them all.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.linalg import truncated_svd
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.schemes.linear import HeisenbergBlocks, state_coordinates
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.scheme import golden_ratio_points

_Misfit: TypeAlias = Callable[[ComplexArray], RealArray]  # Affine in the matrices at some steps.

# Larger systems are not examined, since this only improves a message.
_MOST_STATES = 32
_MOST_ORBITALS = 40
_EXPLAINED = 0.02  # A convention explains the misfit if it leaves less than this share of it.
_NO_MISFIT = 1e-9  # Below this norm there is nothing to explain.
_NO_VOTE = 1e-4  # Below this share of the strongest vote, the data leave a sign open.


def _steps(length: int, count: int) -> IntArray:
    return np.unique((length * golden_ratio_points(count)).astype(np.int64))


def _from_eigenstate(
    model: StateSpaceModel, history: Array, execution: Execution
) -> tuple[IntArray, _Misfit]:
    """Compare with the trajectory of the eigenstate whose Q has the first entry's magnitudes."""
    own = np.abs(np.einsum("kkbc->kbc", model.b_tensor))
    nearest = np.linalg.norm(own - np.abs(history[0]), axis=(1, 2)).argmin()
    steps = _steps(len(history), 24)
    state = np.eye(model.n_states)[[nearest]]
    states = model.evolution.states_at(state, 0, steps, execution)[:, 0]
    expected = model.rdm(model.expectations(states))
    return steps, lambda matrices: (matrices - expected).ravel().view(np.float64)


def _from_any_state(
    model: StateSpaceModel, history: Array, execution: Execution
) -> tuple[IntArray, _Misfit]:
    """Compare with the best linear fit."""
    coordinates = state_coordinates(model)
    steps = _steps(len(history), 2 * coordinates.size // model.observed + 16)
    blocks = HeisenbergBlocks(model, coordinates, execution).at(steps).built(execution)
    fitted = truncated_svd(blocks[:, : model.observed].reshape(-1, coordinates.size), 1e-13)[0]

    def misfit(matrices: ComplexArray) -> RealArray:
        values = model.values(matrices)[:, : model.observed].ravel()
        return np.append(values - fitted @ (values @ fitted), model.values(matrices, model.idle))

    return steps, misfit


def _best_signs(matrices: ComplexArray, misfit: _Misfit) -> RealArray:
    size = matrices.shape[1]
    rows, columns = np.triu_indices(size, 1)
    base = misfit(matrices * np.eye(size))
    changes = []
    for b, c in zip(rows, columns, strict=True):
        mask = np.eye(size)
        mask[b, c] = mask[c, b] = 1
        changes.append(misfit(matrices * mask) - base)
    products = np.linalg.lstsq(np.array(changes).T, -base, rcond=1e-8)[0]
    votes = np.zeros((size, size))
    votes[rows, columns] = votes[columns, rows] = products * np.linalg.norm(changes, axis=1)
    signs: RealArray = np.eye(size)[0]
    for _ in range(size - 1):  # The surest product settles one more sign each time.
        open_votes = signs[:, None] * votes * (signs == 0)
        place = np.unravel_index(np.abs(open_votes).argmax(), votes.shape)
        if abs(open_votes[place]) <= _NO_VOTE * np.abs(votes).max():
            signs[np.argmin(signs != 0)] = 1
        else:
            signs[place[1]] = np.sign(open_votes[place])
    return signs if signs.sum() >= 0 else -signs


def _explanations(matrices: ComplexArray, misfit: _Misfit) -> Iterator[tuple[bool, RealArray]]:
    original = np.linalg.norm(misfit(matrices))
    if original < _NO_MISFIT:
        return
    for transposed, fit_signs in ((True, False), (False, True), (True, True)):
        given = np.ascontiguousarray(matrices.swapaxes(1, 2)) if transposed else matrices
        signs = _best_signs(given, misfit) if fit_signs else np.ones(matrices.shape[1])
        if np.linalg.norm(misfit(given * np.outer(signs, signs))) < _EXPLAINED * original:
            yield transposed, signs


def other_convention(model: StateSpaceModel, history: ComplexArray, execution: Execution) -> str:
    """Return what to change in a history that fits in another convention, or ""."""
    if model.observed == 0 or not 1 < model.system.n_orbitals <= _MOST_ORBITALS:
        return ""
    is_small = model.n_states <= _MOST_STATES
    for compare in [_from_eigenstate, _from_any_state] if is_small else [_from_eigenstate]:
        steps, misfit = compare(model, history, execution)
        for transposed, signs in _explanations(history[steps], misfit):
            causes = []
            if transposed:
                causes.append(
                    "its matrices are transposed, as rdmcore has Q[b,c] = ⟨c† b⟩: give "
                    "history.swapaxes(1, 2)"
                )
            if flipped := np.flatnonzero(signs < 0).tolist():
                causes.append(
                    f"its orbitals {flipped} (from 0) have the opposite sign to the system's: "
                    "change the sign of those rows and columns, or give the history in atomic "
                    "orbitals"
                )
            return f"the history fits only in another convention: {'; and '.join(causes)}"
    return ""
