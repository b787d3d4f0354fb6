"""The misfit of a model, with the free channels' operators projected out, and its derivatives."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.base.types import ComplexArray, IntArray, RealArray
from rdmcore.learning.few_level import Entries, FewLevel
from rdmcore.learning.schedule import Schedule
from rdmcore.learning.symmetry import Symmetry

# Added to the diagonal of a Gram matrix, as a share of it, so that rounding leaves it positive.
GRAM_ROUNDING = 1e-14
_CHANNELS_PER_TASK = 4

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Group(NamedTuple):
    """Channels that one regression serves: they have one class, and the same runs record them.

    Attributes:
        term: The term of a tied channel, whose only regressor is a constant. Otherwise None.
        mask, label: The regressors are the density's entries whose `class & mask` is `label`.
        basis: `(channels, recorded channels)`, orthonormal combinations of the recorded ones.
        targets: `(channels, samples)`.
        recorded: `(samples,)`, 1 where the run recorded them, and otherwise 0.
    """

    term: int | None
    mask: int
    label: int
    basis: RealArray
    targets: RealArray
    recorded: RealArray


class Regression(NamedTuple):
    """A group's ridge regression on weighted regressors F, where `factor` is Cholesky's of FFᵀ."""

    entries: Entries
    regressors: RealArray
    factor: RealArray
    coefficients: RealArray
    residuals: RealArray  # Model less data, weighted.


class Fit(NamedTuple):
    """A model with the best operators for the free channels."""

    model: FewLevel
    symmetry: Symmetry
    states: ComplexArray
    regressions: list[Regression]
    cost: float

    @property
    def residuals(self) -> RealArray:
        """`(channels, samples)`, weighted."""
        return np.vstack([regression.residuals for regression in self.regressions])


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum of the squared, weighted residuals at some samples, plus the priors.

    The priors are the squares of the operators' entries: these are of order one in atomic units.
    So an entry that the data do not show stays near 0, and the ridge follows the misfit.

    Attributes:
        steps: The samples, for each run.
        errors: `(runs,)`, the misfit that is expected of each run's samples.
        sizes: `(runs,)`, the size of each run's signal.
        map: Python's `map`, or a thread pool's.
        uses_qr: Whether to regress by QR. The normal equations are faster, but with exact data
            they lose the prior to rounding, and leave an entry that the data do not show at random.
    """

    schedules: Sequence[Schedule]
    steps: Sequence[IntArray]
    groups: Sequence[Group]
    errors: RealArray
    sizes: RealArray
    execution: Execution
    map: Mapper
    uses_qr: bool = False

    @cached_property
    def runs(self) -> IntArray:
        """The run of each sample."""
        return np.arange(len(self.steps)).repeat([len(each) for each in self.steps])

    @cached_property
    def weights(self) -> RealArray:
        """The weight of each sample."""
        return 1 / self.errors[self.runs]

    def misfits(self, fit: Fit) -> RealArray:
        """Return the root mean square of each run's residuals, in the data's units."""
        counts = sum(len(group.targets) * group.recorded for group in self.groups)
        squares = np.bincount(self.runs, (fit.residuals**2).sum(axis=0))
        return self.errors * np.sqrt(squares / np.maximum(np.bincount(self.runs, counts), 1))

    def fit(self, model: FewLevel, symmetry: Symmetry, states: ComplexArray | None = None) -> Fit:
        """Return the model's fit. Give its `states` at the samples if they are known."""
        if states is None:
            states = model.states(self.schedules, self.steps, self.execution)
        regressions = [self._regression(group, model, symmetry, states) for group in self.groups]
        cost = float(np.vdot(model.couplings, model.couplings).real)
        for regression in regressions:
            cost += float(np.vdot(regression.residuals, regression.residuals))
            cost += float(np.vdot(regression.coefficients, regression.coefficients))
        return Fit(model, symmetry, states, regressions, cost)

    def _regression(
        self, group: Group, model: FewLevel, symmetry: Symmetry, states: ComplexArray
    ) -> Regression:
        weights = self.weights * group.recorded
        entries = Entries.complete(model.size)
        targets = group.targets
        if group.term is None:
            entries = entries.where(symmetry.classes(entries) & group.mask == group.label)
        else:
            entries = entries.where(np.zeros(model.size**2, dtype=bool))
            driven = states @ model.couplings[group.term].T
            targets = targets - np.einsum("tk,tk->t", states.conj(), driven).real
        regressors = entries.expectations(states) * weights
        # A channel is less its first value, which has that row's noise. So each needs a constant,
        # unless it has the populations, which sum to one.
        if not (entries.rows == entries.columns).any():
            regressors = np.vstack([regressors, weights])
        targets = targets * weights
        if self.uses_qr:
            basis, triangle = ridge_qr(regressors)
            projected = targets @ basis[: len(weights)]
            coefficients = scipy.linalg.solve_triangular(triangle, projected.T).T
            residuals = coefficients @ regressors - targets
            return Regression(entries, regressors, triangle.T, coefficients, residuals)
        gram = regressors @ regressors.T
        gram.flat[:: len(gram) + 1] += 1 + GRAM_ROUNDING * gram.diagonal()
        factor = np.linalg.cholesky(gram)
        coefficients = np.zeros((len(targets), len(regressors)))
        residuals = -targets
        # The second pass repairs what the normal equations lose to rounding.
        for _ in range(2):
            gradient = regressors @ residuals.T + coefficients.T
            coefficients -= lapack.dpotrs(factor.T, gradient)[0].T
            residuals = coefficients @ regressors - targets
        return Regression(entries, regressors, factor, coefficients, residuals)

    def operators(self, fit: Fit) -> ComplexArray:
        """Return `(channels, n, n)`. Each has its channel's constant on the diagonal."""
        size = fit.model.size
        operators = []
        for group, regression in zip(self.groups, fit.regressions, strict=True):
            values, constants = np.hsplit(regression.coefficients, [len(regression.entries.rows)])
            matrices = regression.entries.matrices(values, size)
            matrices += np.multiply.outer(constants.sum(axis=1), np.eye(size))
            if group.term is not None:
                matrices += fit.model.couplings[group.term]
            operators.append(matrices)
        return np.concatenate(operators)

    def derivatives(self, fit: Fit, parameters: IntArray) -> list[RealArray]:
        """Return each group's weighted derivatives `(channels, samples, unknowns)` at fixed B."""
        counts = [len(group.targets) for group in self.groups]
        weights = np.repeat(
            [self.weights * group.recorded for group in self.groups], counts, axis=0
        )
        samples = [
            run.positions(each) for run, each in zip(self.schedules, self.steps, strict=True)
        ]
        operators = self.operators(fit)
        whole = _core.few_level_derivatives(
            fit.model, self.schedules, samples, parameters, operators, weights, self.execution
        )
        parts = np.split(whole, np.cumsum(counts)[:-1])
        for group, part in zip(self.groups, parts, strict=True):
            if group.term is not None:
                own = np.flatnonzero(parameters[:, 0] == group.term)
                direct = Entries(*parameters[own, 1:].T).expectations(fit.states)
                direct *= self.weights * group.recorded
                first = fit.model.size - 1 + own[0] if len(own) else 0
                part[0, :, first : first + len(own)] += direct.T
        return parts

    def normal_equations(
        self, fit: Fit, parameters: IntArray, derivatives: list[RealArray]
    ) -> tuple[RealArray, RealArray]:
        """Return JᵀJ and Jᵀr of Gauss and Newton, less what a change of B would absorb."""
        tasks = []
        for regression, part in zip(fit.regressions, derivatives, strict=True):
            whitened = blas.dtrsm(1.0, regression.factor.T, regression.regressors.T, side=1).T
            for first in range(0, len(part), _CHANNELS_PER_TASK):
                chosen = slice(first, first + _CHANNELS_PER_TASK)
                tasks.append((part[chosen], whitened, regression.residuals[chosen]))
        matrices, gradients = zip(*self.map(_projected_products, tasks), strict=True)
        matrix = np.sum(matrices, axis=0)
        gradient = np.sum(gradients, axis=0)

        terms, rows, columns, is_imaginary = parameters.T
        values = fit.model.couplings[terms, rows, columns]
        priors = np.where(rows == columns, 1, 2)
        couplings = np.arange(fit.model.size - 1, len(matrix))
        matrix[couplings, couplings] += priors
        gradient[couplings] += priors * np.where(is_imaginary, values.imag, values.real)
        # Rounding would send long steps along the phases, whose second order is not harmless.
        phases = phase_changes(fit, parameters)
        matrix += np.median(matrix.diagonal()) * phases.T @ phases
        return matrix, gradient


def ridge_qr(regressors: RealArray) -> tuple[RealArray, RealArray]:
    """Return Q and R of the regressors as columns, with the rows of their prior below them."""
    return np.linalg.qr(np.vstack([regressors.T, np.eye(len(regressors))]))


def _projected_products(
    task: tuple[RealArray, RealArray, RealArray],
) -> tuple[RealArray, RealArray]:
    derivatives, whitened, residuals = task
    rows = derivatives.reshape(-1, derivatives.shape[2])
    absorbed = (whitened @ derivatives).reshape(-1, derivatives.shape[2])
    return rows.T @ rows - absorbed.T @ absorbed, residuals.ravel() @ rows


def moved(model: FewLevel, parameters: IntArray, step: RealArray) -> FewLevel:
    """Return the model after a step in its energies and the `parameters`."""
    couplings = model.couplings.copy()
    for term, matrix in enumerate(couplings):
        own = parameters[:, 0] == term
        matrix += Entries(*parameters[own, 1:].T).matrices(step[model.size - 1 :][own], model.size)
    return FewLevel(model.energies + np.append(0, step[: model.size - 1]), couplings)


def phase_changes(fit: Fit, parameters: IntArray) -> RealArray:
    """Return as rows the steps that only turn the phase of one state, and so change nothing."""
    terms, rows, columns, is_imaginary = parameters.T
    states = np.arange(1, fit.model.size)[:, None]
    turns = 1j * (rows == states) - 1j * (columns == states)
    changes = turns * fit.model.couplings[terms, rows, columns]
    steps = np.where(is_imaginary, changes.imag, changes.real)
    return np.pad(steps, ((0, 0), (len(states), 0)))
