"""Dropping the states that a model does not need."""

import numpy as np

from rdmcore.base.thresholds import TINY
from rdmcore.learning.descent import Trial
from rdmcore.learning.few_level import FewLevel
from rdmcore.learning.fitter import TO_COMPARE, TO_CONVERGE, Fitter
from rdmcore.learning.residuals import Residuals
from rdmcore.learning.symmetry import TIME_ODD, Symmetry

# A state must lower the cost by twice its unknowns, as Akaike asks, and by this much more: its
# energy was the best of a scan, and the best of a thousand tries on noise gains about half of it.
_CHANCE = 30.0
# A table rounds its field too, and the response to those errors is smooth and a few times larger.
# So within this factor of the noise, a state must lower the cost by the next factor.
_NEAR_NOISE = 10.0
_GAIN_NEAR_NOISE = 2.0
_FAR_FROM_IDLE = 30.0  # No refit recovers from a cost that has risen by this factor.
_WIDE_GAP = 20.0  # A ratio of populations. Those of true states mostly fall by less than 10.
_UNRESOLVED = 0.3  # Radians, by which a state's phase must turn in the stretch to be a line.
_AS_WELL = 1.01  # Misfits of noise on other samples differ by about this factor.


def pruned(fitter: Fitter, trial: Trial) -> Trial:
    """Drop states for as long as each gains no more than it would by chance."""
    trial = _without_stand_ins(fitter, trial.reweighted(fitter.floor))
    trial = _without_twin_of_start(fitter, trial.reweighted(fitter.floor))
    while trial.fit.model.size > 2:
        smaller = trial.of(*_without_emptiest(trial))
        allowed = _cost_by_chance(trial, smaller)
        if _is_near_noise(fitter, trial):
            allowed = max(allowed, _GAIN_NEAR_NOISE * trial.fit.cost)
        if fitter.is_exact(trial):
            smaller = fitter.fitted_at_same_weights(smaller)
            allowed = np.inf if fitter.is_exact(smaller) else 0.0
        elif allowed < smaller.fit.cost < _FAR_FROM_IDLE * allowed:
            smaller = fitter.fitted_at_same_weights(smaller)
        if smaller.fit.cost > allowed:
            break
        trial = smaller
    return trial


def smaller_without_parity(fitter: Fitter, trial: Trial) -> Trial:
    """Give up the parities, if the model then fits as well with fewer states.

    Near the noise, a false state can imitate a coupling that a parity forbids.
    """
    if trial.fit.model.size <= 2 or not trial.fit.symmetry.bits.any():
        return trial
    model, symmetry = _without_emptiest(trial)
    freed = fitter.sampled(model, symmetry.without(~TIME_ODD), trial.misfits)
    freed = pruned(fitter, fitter.fitted(freed, TO_CONVERGE))
    return freed if fitter.misfit(freed) < _AS_WELL * fitter.misfit(trial) else trial


def _without_stand_ins(fitter: Fitter, trial: Trial) -> Trial:
    """Drop at once the states that are far emptier than the rest, if the fit then improves.

    They stood in for a state that has since been found. Each still makes up for the others.
    """
    states = trial.fit.states
    # The gap below the start says nothing, and `pruned` itself tries the emptiest state.
    populations = np.linalg.eigvalsh(states.T @ states.conj())[::-1][1:-1]
    gaps = populations[:-1] / np.maximum(populations[1:], TINY)
    if gaps.max(initial=0) < _WIDE_GAP or fitter.is_exact(trial):
        return trial
    smaller = trial
    while smaller.fit.model.size > 2 + gaps.argmax():
        smaller = smaller.of(*_without_emptiest(smaller))
    return min(trial, fitter.fitted(smaller, TO_COMPARE), key=fitter.misfit)


def _without_twin_of_start(fitter: Fitter, trial: Trial) -> Trial:
    """Drop a state that has sunk to the start's energy, if a refit does as well without it.

    It imitates a permanent dipole, which a parity forbade when the state was added.
    """
    model = trial.fit.model
    turns = np.abs(model.energies[1:]) * fitter.stretch
    if len(turns) < 2 or turns.min() > _UNRESOLVED:
        return trial
    kept = np.delete(np.arange(model.size), 1 + turns.argmin())
    symmetry = trial.fit.symmetry._replace(labels=trial.fit.symmetry.labels[kept])
    smaller = trial.of(model.in_basis(np.eye(model.size)[:, kept]), symmetry)
    smaller = fitter.fitted_at_same_weights(smaller, TO_CONVERGE)
    return smaller if smaller.fit.cost < _cost_by_chance(trial, smaller) else trial


def _without_emptiest(trial: Trial) -> tuple[FewLevel, Symmetry]:
    """Return the model without the combination of excited states that the runs visit least.

    That is an idle state, or the dark one of two states that share one level's work.
    """
    fit, objective = trial
    labels = fit.symmetry.labels
    weighted = fit.states * objective.weights[:, None]
    density = weighted.T @ weighted.conj()
    if fit.symmetry.is_real:
        density = density.real
    blocks = [1 + np.flatnonzero(labels[1:] == label) for label in np.unique(labels[1:])]
    block = min(blocks, key=lambda block: np.linalg.eigvalsh(density[np.ix_(block, block)])[0])
    kept = np.linalg.eigh(density[np.ix_(block, block)])[1][:, 1:]
    kept = kept @ np.linalg.eigh((kept.conj().T * fit.model.energies[block]) @ kept)[1]
    basis = np.eye(len(labels), dtype=kept.dtype)
    basis[np.ix_(block, block[1:])] = kept
    model = fit.model.in_basis(np.delete(basis, block[0], axis=1))
    return model, fit.symmetry._replace(labels=np.delete(labels, block[0]))


def _is_near_noise(fitter: Fitter, trial: Trial) -> bool:
    """Tell whether the misfit is smooth, but small enough to come from a rounded field."""
    is_small = (trial.misfits < _NEAR_NOISE * fitter.roughness).all()
    return bool(is_small and not Residuals.of(*trial, fitter.channels).is_white)


def _cost_by_chance(trial: Trial, smaller: Trial) -> float:
    """Return the cost of a smaller model, if all that the larger one gains is chance."""
    return trial.fit.cost + 2 * (_unknowns(trial) - _unknowns(smaller)) + _CHANCE


def _unknowns(trial: Trial) -> int:
    fit = trial.fit
    return len(fit.symmetry.parameters()) + sum(each.coefficients.size for each in fit.regressions)
