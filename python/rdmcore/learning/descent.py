"""Levenberg and Marquardt's method, with each run weighted by its own misfit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from rdmcore.base.thresholds import TINY
from rdmcore.base.types import IntArray, RealArray
from rdmcore.learning.few_level import FewLevel
from rdmcore.learning.least_squares import GRAM_ROUNDING, Fit, Objective, moved
from rdmcore.learning.symmetry import Symmetry

# The first damping, as a share of the cost. It allows steps of order one in atomic units.
_FIRST_DAMPING = 0.1
# From the gain as a share of the predicted one, to the factor on the damping.
_DAMPING_FACTORS = ((0.15, 0.4, 0.75), (2.0, 1.0, 0.4, 0.1))
_AFTER_FAILURE = 5.0
_MOST_FAILURES = 10
_SLOW_GAIN = 0.02  # Two steps in a row that gain less end the descent.
# No run counts more than this many times the worst, for signals of one size. Otherwise a model that
# happens to fit one run exactly would give up all the others for it.
_MOST_DISPARITY = 30.0
_STALE_WEIGHTS = 3.0  # The weights are renewed once the cost has fallen by this factor.


class Trial(NamedTuple):
    """A fit, with the objective that it is a fit to."""

    fit: Fit
    objective: Objective

    def of(self, model: FewLevel, symmetry: Symmetry) -> Self:
        """Return another model's fit to the same objective."""
        return type(self)(self.objective.fit(model, symmetry), self.objective)

    def under(self, objective: Objective) -> Self:
        """Return this model's fit to another objective."""
        return type(self)(objective.fit(self.fit.model, self.fit.symmetry), objective)

    @property
    def misfits(self) -> RealArray:
        """The root mean square of each run's residuals."""
        return self.objective.misfits(self.fit)

    @property
    def disparity(self) -> float:
        """The worst run's misfit over the best one's, each as a share of its signal."""
        shares = self.misfits / self.objective.sizes
        return float(shares.max() / (shares.min() + TINY))

    def evenly_weighted(self) -> Self:
        """Return it with the worst run's share of its signal as the expected misfit of each."""
        sizes = self.objective.sizes
        return self._expecting(sizes * (self.misfits / sizes).max())

    def reweighted(self, floor: float) -> Self:
        """Return it with each run's expected misfit set to its actual one, or to the `floor`.

        So a run that the model does not yet follow counts for little, and leads it less astray.
        """
        sizes = self.objective.sizes
        least = np.maximum(floor, sizes * (self.misfits / sizes).max() / _MOST_DISPARITY)
        return self._expecting(np.maximum(self.misfits, least))

    def _expecting(self, errors: RealArray) -> Self:
        objective = replace(self.objective, errors=errors)
        fit = self.fit
        return type(self)(objective.fit(fit.model, fit.symmetry, fit.states), objective)


def descend(
    trial: Trial,
    iterations: int,
    floor: float | None,
    spend: Callable[[Trial], None],
    parameters: IntArray | None = None,
) -> Trial:
    """Return the trial after up to so many steps. No energy crosses that of the start.

    Args:
        floor: As in `Trial.reweighted`, or None to keep the weights.
        spend: Is called before each step.
        parameters: The couplings that are free. By default, those that the symmetry allows.
    """
    if parameters is None:
        parameters = trial.fit.symmetry.parameters()
    damping = _FIRST_DAMPING * trial.fit.cost
    weighted_at = trial.fit.cost
    slow_steps = 0
    for _ in range(iterations):
        if floor is not None and trial.fit.cost < weighted_at / _STALE_WEIGHTS:
            former = np.mean(trial.objective.weights**2)
            trial = trial.reweighted(floor)
            weighted_at = trial.fit.cost
            damping *= np.mean(trial.objective.weights**2) / former
        spend(trial)
        fit = trial.fit
        objective = trial.objective
        matrix, gradient = objective.normal_equations(
            fit, parameters, objective.derivatives(fit, parameters)
        )
        for _ in range(_MOST_FAILURES):
            step = _damped_step(matrix, gradient, damping)
            model = moved(fit.model, parameters, step)
            crosses = model.energies * fit.model.energies < 0
            model.energies[crosses] = fit.model.energies[crosses] / 2
            stepped = trial.of(model, fit.symmetry)
            if stepped.fit.cost < fit.cost:
                break
            damping *= _AFTER_FAILURE
        else:
            break
        trial = stepped
        gain = fit.cost - trial.fit.cost
        bounds, factors = _DAMPING_FACTORS
        damping *= factors[np.searchsorted(bounds, -gain / (step @ (2 * gradient + matrix @ step)))]
        slow_steps = slow_steps + 1 if gain < _SLOW_GAIN * fit.cost else 0
        if slow_steps == 2:
            break
    return trial


def _damped_step(matrix: RealArray, gradient: RealArray, damping: float) -> RealArray:
    damped = matrix + np.diag(damping + GRAM_ROUNDING * matrix.diagonal())
    try:
        factor = scipy.linalg.cho_factor(damped, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:  # The projection's rounding outweighs so small a damping.
        return np.zeros_like(gradient)
    return -scipy.linalg.cho_solve(factor, gradient, check_finite=False)
