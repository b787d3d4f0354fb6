"""The pure state that fits the first window, found from the window alone."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from rdmcore.base.execution import Execution
from rdmcore.base.linalg import triangular_factor
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.schemes.model import Model
from rdmcore.window.layout import Layout

_STARTS = 100
_ITERATIONS = 400
# Misfits, as the root mean square over the window's values. The true state's was at most 5e-16.
# Far-off minima were seen down to 7e-6, and one within 1e-5 of the true state at 7e-15.
_EXACT = 2e-15
_ACCEPTABLE = 1e-6


class NoPureFitError(ValueError):
    """No pure state was found that fits the history."""


class PureWindow:
    """y[j, m] = a† U_j† O_m U_j a for a unit vector a, without forming any U† O U."""

    def __init__(self, operators: Array, propagators: Array) -> None:
        self.operators, self.propagators = operators, np.ascontiguousarray(propagators)
        self._table = np.ascontiguousarray(operators.reshape(-1, operators.shape[-1]).T)
        self._conjugates = self.propagators.conj()

    def linearised(self, state: Array) -> tuple[RealArray, RealArray]:
        """Return the values, and their Jacobian along the unit sphere in (Re a, Im a) pairs."""
        applied = (self.propagators @ state) @ self._table
        images = applied.reshape(len(applied), -1, len(state)) @ self._conjugates
        images = images.reshape(-1, len(state))
        values = (images @ state.conj()).real
        return values, (2 * (images - np.outer(values, state))).view(np.float64)

    def linear_guess(self, values: RealArray) -> ComplexArray:
        """Return the leading eigenvector of the linear scheme's P, which is never stored whole."""
        count, size, _ = self.propagators.shape
        flat = self.operators.reshape(len(self.operators), -1)
        adjoints = self._conjugates.swapaxes(1, 2)

        def observe(entries: RealArray) -> RealArray:
            density = np.ascontiguousarray(entries).view(np.complex128).reshape(size, size)
            moved = (self.propagators @ density @ adjoints).reshape(count, -1)
            observed: RealArray = (moved @ flat.conj().T).real.ravel()
            return observed

        def spread(weights: RealArray) -> RealArray:
            sums = (weights.reshape(count, -1) @ flat).reshape(count, size, size)
            entries: RealArray = (adjoints @ sums @ self.propagators).sum(axis=0).view(np.float64)
            return entries.ravel()

        window = LinearOperator((len(values), 2 * size**2), observe, spread, dtype=np.float64)
        iterations = int(np.clip(2e9 / (count * size**3), 10, 200))
        solution = lsqr(window, values, atol=1e-10, btol=1e-10, iter_lim=iterations)[0]
        vectors = np.linalg.eigh(solution.view(np.complex128).reshape(size, size))[1]
        return np.ascontiguousarray(vectors[:, -1], dtype=np.complex128)

    def minimise(self, values: RealArray, state: ComplexArray) -> tuple[ComplexArray, float]:
        """Run Levenberg-Marquardt on the unit sphere. Return the state and its RMS misfit."""
        predicted, jacobian = self.linearised(state)
        misfit = values - predicted
        size = len(jacobian.T)
        damping = 0.1 * np.linalg.norm(jacobian) / np.sqrt(size)
        recent = [float(np.linalg.norm(misfit))]
        for _ in range(_ITERATIONS):
            # A QR factorisation, as the normal equations lose the weakest directions.
            stacked = np.block([[jacobian, misfit[:, None]], [damping * np.eye(size, size + 1)]])
            triangle = triangular_factor(stacked)
            step = scipy.linalg.solve_triangular(
                triangle[:size, :size], triangle[:size, size], check_finite=False
            )
            trial = state + step.view(np.complex128)
            trial /= np.linalg.norm(trial)
            predicted, trial_jacobian = self.linearised(trial)
            if np.linalg.norm(values - predicted) < recent[-1]:
                state, jacobian, misfit = trial, trial_jacobian, values - predicted
                damping = max(damping / 3, 1e-14)
            else:
                damping *= 2.5
            recent.append(float(np.linalg.norm(misfit)))
            stalled = len(recent) > 12 and recent[-1] > (1 - 2e-3) * recent[-12]
            if stalled or np.linalg.norm(step) < 1e-14:
                break
        return state, recent[-1] / np.sqrt(len(values))


def _starts(window: PureWindow, values: RealArray, seed: int) -> Iterator[ComplexArray]:
    yield window.linear_guess(values)
    random = np.random.default_rng(seed)
    size = window.propagators.shape[1]
    # Large windows have few wrong minima, and each start costs much.
    for _ in range(int(np.clip(2e9 / (len(values) * size**2), 6, _STARTS))):
        state = random.standard_normal(2 * size).view(np.complex128)
        yield state / np.linalg.norm(state)


def first_fit(
    model: Model, layout: Layout, history: Array, noise: float, seed: int, execution: Execution
) -> ComplexArray:
    """Return the state at the oldest time of the window that follows `history`."""
    times = len(history) - layout.lags[::-1]
    propagators = model.evolution.propagators(times, execution)
    window = PureWindow(model.operators[: model.observed], propagators)
    values = model.values(history[times])[:, : model.observed].ravel()
    idle = model.values(history[times], model.idle)
    floor = float(np.linalg.norm(idle)) / np.sqrt(max(idle.size, 1))
    acceptable = max(_ACCEPTABLE, 10 * noise)

    best: ComplexArray = np.zeros(model.levels, dtype=np.complex128)
    lowest, repeats = np.inf, 0
    for start in _starts(window, values, seed) if floor <= acceptable else ():
        state, misfit = window.minimise(values, start)
        if misfit < 1.01 * lowest:
            repeats = repeats + 1 if misfit > 0.99 * lowest else 0
        if misfit < lowest:
            best, lowest = state, misfit
        if lowest <= max(_EXACT, 1.5 * noise) or (lowest <= acceptable and repeats >= 2):
            break
    if lowest > acceptable:
        found = max(floor, lowest) if np.isfinite(lowest) else floor
        raise NoPureFitError(
            f"no pure state fits the history: the best misfit is {found:.1e} an entry, and "
            f'{acceptable:.1e} is allowed. The state may be mixed (use method="constrained"), the '
            "field, dt or states may not be those of the history, or its noise may exceed noise=; "
            "if none of these holds, try a longer memory or another seed"
        )
    return best
