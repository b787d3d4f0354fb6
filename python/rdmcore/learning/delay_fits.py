"""Finding, from fits with the fields moved, that they are out of line with the response."""

from dataclasses import replace

import numpy as np

from rdmcore.base.thresholds import TINY
from rdmcore.base.types import RealArray
from rdmcore.learning.alignment import delayed
from rdmcore.learning.channels import Channels
from rdmcore.learning.consistency import NEGLIGIBLE
from rdmcore.learning.descent import Trial
from rdmcore.learning.model_search import ModelSearch
from rdmcore.learning.residuals import Residuals
from rdmcore.learning.schedule import schedule_of

# A model with fewer states or a larger misfit cannot tell a delay, and a larger one imitates it.
_FEWEST_STATES = 3
_ROUGH = 0.1
_MOST_STATES_TO_TRY = 9
# Shares of the tied channels' residuals that a shift in time explains. A model absorbs much of a
# shift that all runs have, and little of one run's own.
_COMMON_SHARE = 0.05
_OWN_SHARE = 0.6
_OUTLIER = 10.0  # A run whose misfit is so many times the best one's is tried with its field moved.
# A delay is suspected, and then real, if so many steps of a refit leave this share of the misfit.
_TO_SUSPECT = 2
_SUSPECTED = 0.8
_TO_CONFIRM = 6
_CONFIRMED = 0.4
# False states can imitate a delay, and hide that gain. So a suspected delay is also real if it
# leaves this share of the misfit in a new search for fewer states. Luck alone can leave half.
_CONFIRMED_AFRESH = 0.25
_FEWER_STATES = 2 / 3


class DelayTest:
    """Watches a search for signs that each run's field should come some steps later."""

    def __init__(self, search: ModelSearch) -> None:
        self._search = search
        self._suspected: set[float] = set()

    def after_round(self, trial: Trial, residuals: Residuals) -> RealArray | None:
        """Return the delays that a refit confirms."""
        search = self._search
        if trial.fit.model.size < _FEWEST_STATES:
            return None
        # A kick at time 0 cannot come earlier, so a refit would gain only by its further steps.
        drives = search.channels.drives
        first_kicks = np.array([drive.kicks[:, 0].min(initial=np.inf) for drive in drives])
        guesses = [
            delays
            for delays in _guesses(search, trial, residuals)
            if (first_kicks + delays >= 0).all()
        ]
        shares = [
            _share(_refitted(search, trial, delays, _TO_CONFIRM), trial, delays)
            for delays in guesses
        ]
        if shares and min(shares) < _CONFIRMED:
            return guesses[np.argmin(shares)]
        for delays, share in zip(guesses, shares, strict=True):
            if share < _SUSPECTED and np.ptp(delays) == 0:
                self._suspected.add(float(delays[0]))
        return None

    def at_end(self, trial: Trial) -> RealArray | None:
        """Return a suspected delay with which a new search for a small model fares far better."""
        search = self._search
        states = min(int(_FEWER_STATES * trial.fit.model.size), _MOST_STATES_TO_TRY)
        if not self._suspected or search.is_within(trial, NEGLIGIBLE) or states < _FEWEST_STATES:
            return None

        def misfit(delay: float) -> float:
            drives = [delayed(drive, delay) for drive in search.channels.drives]
            rival = search.of_other(search.channels.with_drives(drives))
            for _ in rival.rounds(states):
                pass
            return rival.misfit(rival.completed())

        least, delay = min((misfit(delay), delay) for delay in self._suspected)
        if least > _CONFIRMED_AFRESH * misfit(0.0):
            return None
        return np.full(len(search.channels.drives), delay)


def _guesses(search: ModelSearch, trial: Trial, residuals: Residuals) -> list[RealArray]:
    """Return the delays that the residuals suggest or, for a small model, a short refit."""
    overlaps, slopes, misses = _products_with_slopes(trial, residuals, search.channels)
    common = np.ones(len(overlaps))
    signs = []
    if overlaps.sum() ** 2 > _COMMON_SHARE * slopes.sum() * misses.sum():
        signs = [np.sign(overlaps.sum())]
    elif trial.fit.model.size <= _MOST_STATES_TO_TRY and search.misfit(trial) < _ROUGH:
        for sign in (-1, 1):
            refit = _refitted(search, trial, sign * common / 2, _TO_SUSPECT)
            if _share(refit, trial, common) < _SUSPECTED:
                signs.append(sign)
    guesses = [sign * size * common for sign in signs for size in (0.5, 1.0)]
    own = np.where(overlaps**2 > _OWN_SHARE * slopes * misses, np.rint(overlaps / slopes), 0)
    if own.any():
        return [*guesses, own.clip(-1, 1)]
    if trial.disparity > _OUTLIER:  # The model follows the other runs, so no refit is needed.
        is_worst = np.arange(len(common)) == (trial.misfits / search.channels.sizes).argmax()
        for delays in (-common * is_worst, common * is_worst):
            if _share(_refitted(search, trial, delays, 0), trial, delays) < _SUSPECTED:
                guesses.append(delays)
    return guesses


def _refitted(search: ModelSearch, trial: Trial, delays: RealArray, iterations: int) -> Trial:
    channels = search.channels
    drives = [delayed(drive, delay) for drive, delay in zip(channels.drives, delays, strict=True)]
    schedules = [schedule_of(drive, channels.terms.placing(drive)) for drive in drives]
    objective = replace(trial.objective, schedules=schedules)
    return search.fitted(trial.under(objective), iterations)


def _share(moved: Trial, unmoved: Trial, delays: RealArray) -> float:
    """Return the share of the misfit that is left, as the geometric mean over the moved runs."""
    shares = (moved.misfits + TINY) / (unmoved.misfits + TINY)
    return float(np.exp(np.log(shares[delays != 0]).mean()))


def _products_with_slopes(trial: Trial, residuals: Residuals, channels: Channels) -> RealArray:
    """Return r·s, s·s and r·r of each run, for the tied channels' residuals r and slopes s."""
    terms = [group.term for group in trial.objective.groups if group.term is not None]
    products = np.zeros((3, len(channels.drives)))
    for run, values in enumerate(residuals.values):
        misses = values[: len(terms)]
        slopes = np.gradient(channels.values[run][: values.shape[1], terms].T, axis=1)
        slopes /= trial.objective.errors[run]
        products[:, run] = np.vdot(misses, slopes), np.vdot(slopes, slopes), np.vdot(misses, misses)
    return products + TINY
