"""Adding to a model the states that explain most of its residuals."""

import numpy as np

from rdmcore.learning import new_states
from rdmcore.learning.descent import Trial
from rdmcore.learning.fitter import TO_CONVERGE, Fitter
from rdmcore.learning.new_states import NewState
from rdmcore.learning.residuals import Residuals

_POOL = 6  # So many of the scan's peaks are tried in the model.
_STATES_PER_ROUND = 2
_SCAN_MARGIN = 1.25  # A state above the residuals' band still shows, by following the field.
_POPULATED = 1e-4  # The scan reaches out from the states that have at least this population.
_UNEVEN = 5.0  # Above this disparity of the runs, the first new state serves the worst of them.


def candidates(
    fitter: Fitter, trial: Trial, residuals: Residuals, *, below: bool, above: bool = True
) -> list[NewState]:
    """Return new states, the best first, from below or above the energy of the start."""
    populations = (np.abs(trial.fit.states) ** 2).max(axis=0)
    levels = trial.fit.model.energies[populations > _POPULATED]
    reach = _SCAN_MARGIN * residuals.band + 1 / fitter.stretch
    fastest = np.pi / fitter.dts.min()
    lowest = max(levels.min(initial=0) - reach, -fastest) if below else 0.0
    highest = min(levels.max(initial=0) + reach, fastest) if above else 0.0
    pool = new_states.candidates(*trial, residuals, lowest, highest)[:_POOL]
    return sorted(pool, key=lambda state: with_states(trial, [state]).fit.cost)


def with_states(trial: Trial, states: list[NewState]) -> Trial:
    """Return the trial with further states, before any step of the descent."""
    return trial.of(*new_states.with_states(trial.fit, states))


def grown(
    fitter: Fitter,
    trial: Trial,
    residuals: Residuals,
    max_states: int,
    *,
    tries_more: bool = False,
    below: bool = False,
) -> Trial:
    """Return the model with the best new states, which may lie `below` the start."""
    model = trial.fit.model
    below = below or model.energies.min() < 0
    found = candidates(fitter, trial, residuals, below=below)
    count = min(_STATES_PER_ROUND if model.size > 2 else 1, max_states - model.size)
    if not found:
        return trial
    if model.size > 2 and trial.disparity > _UNEVEN and not residuals.is_white:
        worst = _for_the_worst_runs(fitter, trial, below)
        found = worst + [state for state in found if not _is_among(state, worst, fitter.stretch)]
    larger = with_states(trial, found[:count])
    if tries_more and not residuals.is_white:
        others = [with_states(trial, [state]) for state in found[count : count + 2]]
        ranked = map(fitter.fitted_at_same_weights, [larger, *others])
        larger = min(ranked, key=lambda each: each.fit.cost)
    return fitter.fitted(larger.reweighted(fitter.floor), TO_CONVERGE)


def _for_the_worst_runs(fitter: Fitter, trial: Trial, below: bool) -> list[NewState]:
    """Return the best new state, if there is any, when all runs count alike.

    A run that is fitted badly has little weight, which hides the very state that it lacks.
    """
    even = trial.evenly_weighted()
    return candidates(fitter, even, Residuals.of(*even, fitter.channels), below=below)[:1]


def _is_among(state: NewState, others: list[NewState], stretch: float) -> bool:
    """Tell whether one of the others has its symmetry, and an energy too close to resolve."""
    return any(
        state.label == other.label and abs(state.energy - other.energy) * stretch <= 1
        for other in others
    )
