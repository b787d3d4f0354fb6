"""Finding, from a fit whose start is free, that the recordings do not start at rest.

A real superposition starts at a turning point, so its first steps look like a stationary state's.
"""

import copy
from dataclasses import replace

import numpy as np

from rdmcore.base.types import IntArray
from rdmcore.learning.alignment import steps_with_field
from rdmcore.learning.descent import Trial
from rdmcore.learning.few_level import FewLevel
from rdmcore.learning.model_search import ModelSearch
from rdmcore.learning.schedule import Schedule
from rdmcore.learning.symmetry import Symmetry

# In a model of more states, false ones imitate the motion, and the test would cost much.
_MOST_STATES = 12
# The start is suspected, and then moves, if so many steps leave this share of the misfit.
_TO_SUSPECT = 1
_SUSPECTED = 0.7
_TO_CONFIRM = 25
_CONFIRMED = 0.1


def require_rest(search: ModelSearch, trial: Trial) -> None:
    """Refuse a small motion, which leaves the model nearly right, so that a refit shows it."""
    if trial.fit.model.size > _MOST_STATES or _has_only_kicks(search):
        return
    free, parameters = _with_free_start(trial)
    free = search.fitted(free, _TO_SUSPECT, parameters)
    if search.misfit(free) < _SUSPECTED * search.misfit(trial):
        _require_no_gain(search, search.fitted(free, _TO_CONFIRM, parameters), trial)


def require_rest_afresh(search: ModelSearch, trial: Trial) -> None:
    """Refuse a large motion, which has led the search astray, by a new search with a free start."""
    if _has_only_kicks(search):
        return
    channels = copy.copy(search.channels)
    channels.schedules = [_after_a_kick(schedule) for schedule in channels.schedules]
    symmetry = Symmetry.highest(np.zeros(channels.terms.count + 1))._replace(is_real=False)
    good_enough = _CONFIRMED**2 * search.misfit(trial)
    free = search.of_other(channels).small_model(symmetry, _MOST_STATES, good_enough)
    _require_no_gain(search, free, trial)


def _has_only_kicks(search: ModelSearch) -> bool:
    """After kicks alone, an integrator's error in a line's phase looks like a moving start."""
    return all(steps_with_field(drive) <= 1 for drive in search.channels.drives)


def _require_no_gain(search: ModelSearch, free: Trial, trial: Trial) -> None:
    """The free model is also refitted at rest, since it may only have found a better minimum."""
    if search.misfit(free) > _CONFIRMED * search.misfit(trial):
        return
    terms = search.channels.terms.count
    model = FewLevel(free.fit.model.energies, free.fit.model.couplings[:terms])
    symmetry = free.fit.symmetry._replace(bits=free.fit.symmetry.bits[:terms])
    objective = replace(free.objective, schedules=search.channels.schedules)
    at_rest = search.fitted(Trial(objective.fit(model, symmetry), objective), _TO_CONFIRM)
    if search.misfit(free) < _CONFIRMED * search.misfit(at_rest):
        raise ValueError(
            "the start is not stationary: the recordings are fitted far better if it is a "
            "superposition. Start from a converged stationary state, give a kick at time 0 as the "
            "field rdmcore.Kick, and check that row 0 is the time before any field. "
            "If the data's errors are as large as that motion, give noise="
        )


def _with_free_start(trial: Trial) -> tuple[Trial, IntArray]:
    """Add a term that kicks every run alike before its row 0, and return the free couplings."""
    model = trial.fit.model
    symmetry = trial.fit.symmetry
    schedules = [_after_a_kick(schedule) for schedule in trial.objective.schedules]
    kicked = FewLevel(model.energies, np.pad(model.couplings, ((0, 1), (0, 0), (0, 0))))
    amplitudes = [
        (len(model.couplings), 0, state, is_imaginary)
        for state in range(1, model.size)
        for is_imaginary in (0, 1)
    ]
    objective = replace(trial.objective, schedules=schedules)
    free = Trial(objective.fit(kicked, symmetry), objective)
    return free, np.vstack([symmetry.parameters(), np.reshape(amplitudes, (-1, 4))])


def _after_a_kick(schedule: Schedule) -> Schedule:
    impulses = np.pad(schedule.impulses, ((1, 0), (0, 1)))
    impulses[0, -1] = 1
    return Schedule(
        ends=np.append(1, 1 + schedule.ends),
        durations=np.append(0.0, schedule.durations),
        impulses=impulses,
        rises=np.pad(schedule.rises, ((1, 0), (0, 1))),
        extra_after=np.append(-1, schedule.extra_after),
    )
