"""Changes of a model that its recordings would not have noticed: samples of its posterior."""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from rdmcore.base.execution import core_execution
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import ComplexArray, IntArray, RealArray
from rdmcore.learning.descent import Trial
from rdmcore.learning.few_level import FewLevel, packed, packed_densities, states_of_each
from rdmcore.learning.least_squares import Fit, moved, phase_changes, ridge_qr
from rdmcore.learning.schedule import Schedule
from rdmcore.learning.symmetry import TIME_ODD

# With so many samples, their root mean square is below half of the true one once in a hundred.
_SAMPLES = 12
# A deviation is scaled to this size for a finite difference. Rounding and the second order then
# each stay near 1e-5 of its effect, for runs of up to 1,000 a.u.
_STEP = 1e-8
# As many forbidden couplings are drawn as fitted ones, and this many more. That is all of them with
# one parity, or with three and up to 15 states, and it bounds the work beyond.
_SPARE_PARAMETERS = 300
_PINNED = 1e12  # The weight that keeps the phases of complex states out of the samples.


class PosteriorSamples(NamedTuple):
    """The operators of the main channels, and first-order changes of them and of the model.

    Attributes:
        operators: `(m, n, n)`.
        basis: `(m, channels)`, the combination of recorded channels that each one is.
        of_energies, of_couplings, of_operators: The changes, with a first axis for the sample.
    """

    operators: ComplexArray
    basis: RealArray
    of_energies: RealArray
    of_couplings: ComplexArray
    of_operators: ComplexArray

    @classmethod
    def drawn(cls, trial: Trial, inflation: float, random: np.random.Generator) -> Self:
        """Draw them as if each sample had an independent error of `inflation` times its misfit.

        All factors come from QR. With exact data, the normal equations would lose the priors to
        rounding, and so claim to know what no recording shows.
        """
        fit, objective = trial
        parameters = _open_parameters(fit)
        groups = [
            _Absorption.of(regression.regressors / inflation, part / inflation)
            for regression, part in zip(
                fit.regressions, objective.derivatives(fit, parameters), strict=True
            )
        ]
        priors = np.eye(fit.model.size - 1 + len(parameters))
        pins = _PINNED * phase_changes(fit, parameters)
        factor = _triangle([priors, pins, *(group.unabsorbed for group in groups)])

        nothing = FewLevel(0 * fit.model.energies, 0 * fit.model.couplings)
        changes = []
        for _ in range(_SAMPLES):
            step = scipy.linalg.solve_triangular(factor, random.standard_normal(len(priors)))
            regressions = [
                regression._replace(coefficients=group.coefficients(step, random))
                for regression, group in zip(fit.regressions, groups, strict=True)
            ]
            model = moved(nothing, parameters, step)
            changes.append(fit._replace(model=model, regressions=regressions))
        return cls(
            objective.operators(fit),
            np.vstack([group.basis for group in objective.groups]),
            np.array([change.model.energies for change in changes]),
            np.array([change.model.couplings for change in changes]),
            np.array([objective.operators(change) for change in changes]),
        )


class Perturbations:
    """The samples, made ready to be run under any field."""

    def __init__(self, model: FewLevel, posterior: PosteriorSamples) -> None:
        self._model = model
        self._operators = posterior.operators
        self._of_operators = packed(posterior.of_operators).reshape(-1, model.size**2)
        sizes = np.maximum(
            np.abs(posterior.of_energies).max(axis=1), np.abs(posterior.of_couplings).max((1, 2, 3))
        )
        self._scales = _STEP / np.maximum(sizes, TINY)
        self._models = [
            FewLevel(model.energies + scale * energies, model.couplings + scale * couplings)
            for scale, energies, couplings in zip(
                self._scales, posterior.of_energies, posterior.of_couplings, strict=True
            )
        ]

    def effects(self, schedule: Schedule, steps: IntArray) -> tuple[RealArray, RealArray]:
        """Return the main channels `(steps, m)`, and their changes `(samples, steps, m)`."""
        runs = states_of_each([self._model, *self._models], schedule, steps, core_execution(None))
        states = runs[0]
        changes = (runs[1:] - states) / self._scales[:, None, None]
        # A change δψ changes ψ† O ψ by 2 Re(δψ† O ψ), which is a dot product of real views.
        images = states @ self._operators.reshape(-1, self._model.size).T
        images = images.view(np.float64).reshape(len(steps), len(self._operators), -1)
        values = np.einsum("tmk,tk->tm", images, states.view(np.float64))
        effects = 2 * changes.view(np.float64).swapaxes(0, 1) @ images.swapaxes(1, 2)
        effects += (packed_densities(states) @ self._of_operators.T).reshape(effects.shape)
        return values, effects.swapaxes(0, 1)


def _open_parameters(fit: Fit) -> IntArray:
    """Return the fitted couplings, and those that a parity forbids, the most visited first.

    The search keeps a parity that the data do not refute, and weak fields refute none.
    """
    parameters = fit.symmetry.without(~TIME_ODD).parameters()
    terms, rows, columns, _ = parameters.T
    is_fitted = fit.symmetry.labels[rows] ^ fit.symmetry.labels[columns] == fit.symmetry.bits[terms]
    populations = (np.abs(fit.states) ** 2).mean(axis=0)
    order = np.lexsort((-populations[rows] * populations[columns], ~is_fitted))
    return parameters[np.sort(order[: 2 * is_fitted.sum() + _SPARE_PARAMETERS])]


class _Absorption(NamedTuple):
    """How a group's regression takes up a change of the model.

    Attributes:
        factor: R of the regressors, with their prior.
        absorbed: `(channels, regressors, unknowns)`, the derivatives in the basis of that QR.
        unabsorbed: R of what is left of the derivatives.
    """

    factor: RealArray
    absorbed: RealArray
    unabsorbed: RealArray

    @classmethod
    def of(cls, regressors: RealArray, derivatives: RealArray) -> Self:
        samples = regressors.shape[1]
        basis, factor = ridge_qr(regressors)
        absorbed = basis[:samples].T @ derivatives
        triangles = []
        for whole, taken in zip(derivatives, absorbed, strict=True):
            rest = basis @ taken
            rest[:samples] -= whole
            triangles.append(_triangle([rest]))
        return cls(factor, absorbed, _triangle(triangles))

    def coefficients(self, step: RealArray, random: np.random.Generator) -> RealArray:
        """Return their change that makes up for a step, plus a sample of their own uncertainty."""
        taken = self.absorbed @ step
        change = random.standard_normal(taken.shape) - taken
        return scipy.linalg.solve_triangular(self.factor, change.T).T


def _triangle(blocks: list[RealArray]) -> RealArray:
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))
