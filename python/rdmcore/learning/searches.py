"""Running the search to its end: again if it fails, and no further if the data are at fault."""

import copy

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.learning.alignment import delayed, misaligned, missing_delays
from rdmcore.learning.channels import Channels
from rdmcore.learning.consistency import emitting_runs, names_of
from rdmcore.learning.descent import Trial
from rdmcore.learning.model_search import ModelSearch
from rdmcore.learning.residuals import Residuals
from rdmcore.learning.verdict import poor_fit, require_sign

_USUAL_MOST_STATES = 40
_ROUNDS_TO_SIGN = 4  # By then the model has the strongest lines.
_FEWEST_STATES_TO_ALIGN = 3


class Searches:
    """The searches for one model.

    Args:
        budget: The work after which a search ends, unless `max_states` is given.
        noise: As the user gave it.
        roughness: A bound on the noise, from the data themselves.
    """

    def __init__(
        self,
        search: ModelSearch,
        max_states: int | None,
        budget: float,
        noise: float,
        roughness: float,
    ) -> None:
        self._search = search
        self._max_states = max_states or _USUAL_MOST_STATES
        self._budget = budget if max_states is None else np.inf
        self._noise = noise
        self._emitting = emitting_runs(search.channels, roughness)
        self._has_moved_fields = False

    def best(self) -> Trial:
        """Return the best model, for the whole of every run, with its states in order."""
        search = self._search
        found = []
        try:
            assumes = not self._emitting
            found.append(self._searched(assumes))
            # Where several assumptions are false at once, the search may refute none of them.
            if assumes and self._objection(found[0]) and search.work < self._budget:
                search.restart(search.channels)
                found.append(self._searched(assumes=False))
        except KeyboardInterrupt:
            if search.best is not None:
                found.append(search.tidied(search.best))
            if not found:
                raise
            warn(
                "learn was interrupted, and this is its best model so far; let it finish for a "
                "better one"
            )
            return min(found, key=search.misfit)
        trial = min(found, key=search.misfit)
        objection = self._objection(trial)
        require_sign(trial, self._emitting, search.misfit(trial), bool(objection))
        if objection:
            warn(objection)
        return trial

    def _objection(self, trial: Trial) -> str:
        channels = self._search.channels
        return poor_fit(trial, Residuals.of(*trial, channels), channels, self._noise)

    def _searched(self, assumes: bool) -> Trial:
        search = self._search
        for number, (trial, residuals) in enumerate(search.rounds(self._max_states, assumes), 1):
            if number == _ROUNDS_TO_SIGN:
                require_sign(trial, self._emitting, search.misfit(trial), is_poor=False)
            is_explained = residuals.is_white or search.is_exact(trial)
            if not is_explained and self._realigned(trial, residuals):
                return self._searched(assumes)
            if search.work > self._budget:
                break
        return search.tidied(search.completed())

    def _realigned(self, trial: Trial, residuals: Residuals) -> bool:
        """Refuse fields that are a step out of line. Move those half a step out, and warn."""
        if trial.fit.model.size < _FEWEST_STATES_TO_ALIGN:
            return False
        channels = self._search.channels
        delays = missing_delays(trial, residuals, channels, self._search.refitted)
        if delays is None:
            return False
        which = np.flatnonzero(delays == delays[np.abs(delays).argmax()])
        delay = float(delays[which[0]])
        text = misaligned(names_of(which.tolist(), len(delays)), delay)
        if abs(delay) == 1 or self._has_moved_fields:
            raise ValueError(text)
        warn(f"{text}. The model was learned with the field moved by half a step")
        runs = [copy.copy(run) for run in channels.recordings]
        for run in runs:
            run.drive = delayed(run.drive, delay)
        self._has_moved_fields = True
        self._search.restart(Channels(runs))
        return True
