"""Least-squares fits of unit vectors to the values of some steps, from many starts at once."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from rdmcore.base.linalg import triangular_factor
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.schemes.jacobians import pulled_back, stepped, tangent_rows

_ITERATIONS = 400
# A start has stalled if this many iterations lower its misfit by less than this share.
_PATIENCE = 12
_LEAST_PROGRESS = 2e-3
_SMALLEST_STEP = 1e-14  # A shorter step of a unit vector is rounding. Also the least damping.
_SAME_OVERLAP = 1 - 1e-5  # A start with this overlap with a known minimum will end in it.
# Above this share of the Jacobian's norm, damping keeps the normal equations accurate.
_WELL_DAMPED = 1e-5


class PureWindow:
    """values[j, m] ≈ a† U_j† O_m U_j a for a unit vector a."""

    def __init__(self, operators: Array, propagators: Array, values: RealArray) -> None:
        self.operators = operators
        self.propagators = propagators
        self.values = values.ravel()

    def jacobians(self, states: Array) -> RealArray:
        """Return `(times, len(states), m, 2n − 2)`."""
        return tangent_rows(pulled_back(self.operators, self.propagators, states), states)

    def _linearised(self, states: Array) -> RealArray:
        """Return each state's Jacobian, with its misfits as one more column."""
        images = pulled_back(self.operators, self.propagators, states)
        values = (images @ states.conj()[:, :, None]).real
        rows = np.concatenate([tangent_rows(images, states), -values], axis=3)
        rows = rows.swapaxes(0, 1).reshape(len(states), len(self.values), -1)
        rows[:, :, -1] += self.values
        return np.asarray(rows)

    def linear_guess(self) -> ComplexArray:
        """Return the leading eigenvector of the linear scheme's P, which is never stored whole."""
        count, size, _ = self.propagators.shape
        flat = self.operators.reshape(len(self.operators), -1)

        def observe(entries: RealArray) -> RealArray:
            density = np.ascontiguousarray(entries).view(np.complex128).reshape(size, size)
            moved = [(u @ density @ u.conj().T).ravel().conj() for u in self.propagators]
            return np.concatenate([(flat @ matrix).real for matrix in moved])

        def spread(weights: RealArray) -> RealArray:
            total = np.zeros((size, size), dtype=np.complex128)
            for u, row in zip(self.propagators, weights.reshape(count, -1), strict=True):
                total += u.conj().T @ (row @ flat).reshape(size, size) @ u
            return total.view(np.float64).ravel()

        window = LinearOperator((len(self.values), 2 * size**2), observe, spread, dtype=np.float64)
        iterations = int(np.clip(2e8 / (count * size**3), 2, 30))
        solution = lsqr(window, self.values, atol=1e-10, btol=1e-10, iter_lim=iterations)[0]
        vectors = np.linalg.eigh(solution.view(np.complex128).reshape(size, size))[1]
        return np.ascontiguousarray(vectors[:, -1], dtype=np.complex128)

    def minimised(
        self, starts: Array, known: Array | None = None
    ) -> tuple[ComplexArray, RealArray]:
        """Run Levenberg-Marquardt on the unit sphere. Return the states and their RMS misfits.

        A start that comes close to the state `known` would end there, and is not followed further.
        """
        states = np.array(starts, dtype=np.complex128)
        active = np.arange(len(states))
        rows = self._linearised(states)
        misfits = np.linalg.norm(rows[:, :, -1], axis=1)
        damping = np.minimum(0.1 * _scale(rows) + 1e-6, misfits) + _SMALLEST_STEP
        recent = [misfits.copy()]
        for _ in range(_ITERATIONS):
            steps = _damped_steps(rows, damping[active])
            trials = stepped(states[active], steps)
            trial_rows = self._linearised(trials)
            trial_misfits = np.linalg.norm(trial_rows[:, :, -1], axis=1)
            better = trial_misfits < misfits[active]
            states[active[better]] = trials[better]
            rows[better] = trial_rows[better]
            misfits[active[better]] = trial_misfits[better]
            damping[active] *= np.where(better, 1 / 3, 2.5)
            np.maximum(damping, _SMALLEST_STEP, out=damping)

            recent.append(misfits.copy())
            going = np.linalg.norm(steps, axis=1) > _SMALLEST_STEP
            if len(recent) > _PATIENCE:
                going &= misfits[active] < (1 - _LEAST_PROGRESS) * recent.pop(0)[active]
            if known is not None:
                going &= np.abs(states[active] @ known.conj()) < _SAME_OVERLAP
            active, rows = active[going], rows[going]
            if len(active) == 0:
                break
        return states, misfits / np.sqrt(len(self.values))


def _scale(rows: RealArray) -> RealArray:
    """Return the root mean square of each Jacobian's singular values."""
    return np.asarray(np.linalg.norm(rows[:, :, :-1], axis=(1, 2)) / np.sqrt(rows.shape[2]))


def _damped_steps(rows: RealArray, damping: RealArray) -> RealArray:
    """Minimise ‖J x − r‖² + damping² ‖x‖² for each [J r] in `rows`."""
    size = rows.shape[2] - 1
    ridge = damping[:, None, None] * np.eye(size, size + 1)
    if (damping > _WELL_DAMPED * _scale(rows)).all():
        system = (rows.swapaxes(1, 2) @ rows)[:, :size] + ridge**2
    else:  # The normal equations would lose the weakest directions.
        system = triangular_factor(np.concatenate([rows, ridge], axis=1))[:, :size]
    return np.asarray(np.linalg.solve(system[:, :, :size], system[:, :, size:])[:, :, 0])
