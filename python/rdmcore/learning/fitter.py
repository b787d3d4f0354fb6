"""Fitting a given model to the recordings: which stretch and samples count, and the work spent."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.types import IntArray, RealArray
from rdmcore.learning.channels import Channels
from rdmcore.learning.descent import Trial, descend
from rdmcore.learning.few_level import Entries, FewLevel
from rdmcore.learning.grouping import spread_steps, with_groups
from rdmcore.learning.least_squares import Mapper, Objective
from rdmcore.learning.symmetry import Symmetry

# The settings of the search were chosen on the cases of benchmarks/learning.py. They decide how
# soon a model is found. What it is worth is measured afterwards, and does not rest on them.

# Steps of the descent: to rank alternatives, to tell if one is much better, and to finish a fit.
TO_RANK = 3
TO_COMPARE = 6
TO_CONVERGE = 25

# A long stretch has many local minima. So the first one covers this many radians of the response,
# and it grows by a factor whenever the misfit is a small share of the signal, or no longer falls.
_FIRST_RADIANS = 10.0
_ONSET = 0.1  # A run's stretch counts from where its signal first reaches this share of its peak.
_LENGTHENING = 1.6
SMALL_MISFIT = 1.5e-2

_FEWEST_SAMPLES = 800
_SAMPLES_PER_REGRESSOR = 5
_DENSE_SAMPLES = 4000  # In the last stage, if the model is small enough to afford them.
_DENSE_ENTRIES = 2e7
_WEAKEST_CHANNEL = 1.2  # Times the misfit: above 1, so that channels of pure noise are left out.
_MOST_CHANNELS = 32

_EXACT = 1e-9  # A misfit below this share of the signal is the recording program's own error.
_ROUNDING = 1e-12  # What rounding leaves in data of order one, after thousands of steps.


class Fitter:
    """Fits models to samples from the first stretch of each run.

    Args:
        noise: As the user states it.
        roughness: A bound on the noise, from the data themselves.
        report: Is told the work spent so far.

    Attributes:
        floor: No misfit below this is sought.
        stretch: The fitted time, from the onset of each run's signal.
        is_dense: Whether to take more samples than a model needs, as the last stage does.
        work: The floating-point operations spent, as estimated from the sizes.
    """

    def __init__(
        self,
        channels: Channels,
        noise: float,
        roughness: float,
        seed: int,
        execution: Execution,
        mapper: Mapper,
        report: Callable[[float], None],
    ) -> None:
        self._rounding = _ROUNDING * max(1.0, np.abs(channels.start).max())
        self.floor = max(noise, self._rounding)
        self.roughness = roughness
        self.work = 0.0
        self._random = np.random.default_rng(seed)
        self._execution = execution
        self._map = mapper
        self._report = report
        self.restart(channels)

    def restart(self, channels: Channels) -> None:
        """Begin again, with these data."""
        self.channels = channels
        self.dts = np.array([drive.dt for drive in channels.drives])
        self._lengths = np.array([drive.steps for drive in channels.drives])
        sizes = [np.linalg.norm(table, axis=1) for table in channels.values]
        self._onsets = np.array([np.argmax(each >= _ONSET * each.max()) for each in sizes])
        self.stretch = _FIRST_RADIANS / channels.typical_frequency()
        self.is_dense = False

    def of_other(self, channels: Channels) -> Self:
        """Return one with the same settings for other data. It reports no progress."""
        other = copy.copy(self)
        other._random = copy.deepcopy(self._random)
        other._report = lambda _: self._report(self.work)
        other.restart(channels)
        return other

    @property
    def is_whole(self) -> bool:
        """Whether the fitted stretch covers every run."""
        return bool((self._last_steps() == self._lengths).all())

    def _last_steps(self) -> IntArray:
        reach = self._onsets + 2 + self.stretch // self.dts
        return np.asarray(np.minimum(self._lengths, reach), dtype=np.int64)

    def misfit(self, trial: Trial) -> float:
        """Return the misfit as a share of the signal: the geometric mean over the runs."""
        shares = np.maximum(trial.misfits, self.floor / 10) / self.channels.sizes
        return float(np.exp(np.log(shares).mean()))

    def is_within(self, trial: Trial, share: float) -> bool:
        """Tell whether every run is explained to within a share of its signal, or to the floor."""
        return bool((trial.misfits < np.maximum(share * self.channels.sizes, self.floor)).all())

    def is_exact(self, trial: Trial) -> bool:
        """Tell whether every run is explained to within rounding."""
        allowed = np.maximum(_EXACT * self.channels.sizes, self._rounding)
        return bool((trial.misfits < allowed).all())

    def sampled(self, model: FewLevel, symmetry: Symmetry, errors: RealArray) -> Trial:
        """Return a model's fit to new samples, as many as its size needs."""
        regressors = np.bincount(symmetry.classes(Entries.complete(model.size))).max()
        count = max(_FEWEST_SAMPLES, _SAMPLES_PER_REGRESSOR * regressors)
        if self.is_dense:
            channels = min(_MOST_CHANNELS, self.channels.recorded.any(axis=0).sum())
            affordable = _DENSE_ENTRIES / (channels * (model.size + len(symmetry.parameters())))
            count = max(count, min(_DENSE_SAMPLES, affordable))
        schedules = self.channels.schedules
        lasts = self._last_steps()
        counts = np.maximum(np.ceil(count * lasts / lasts.sum()), count / len(lasts) / 2)
        steps = [
            spread_steps(schedule, last, max(int(each), 2), self._random)
            for schedule, last, each in zip(schedules, lasts, counts, strict=True)
        ]
        errors = np.maximum(errors, self.floor)
        sizes = self.channels.sizes
        objective = Objective(schedules, steps, [], errors, sizes, self._execution, self._map)
        states = model.states(schedules, steps, self._execution)
        objective = with_groups(
            objective, self.channels, model, symmetry, states, _WEAKEST_CHANNEL, _MOST_CHANNELS
        )
        return Trial(objective.fit(model, symmetry, states), objective).reweighted(self.floor)

    def resampled(self, trial: Trial, symmetry: Symmetry | None = None) -> Trial:
        """Return a trial's model on new samples, perhaps with fewer symmetries."""
        return self.sampled(trial.fit.model, symmetry or trial.fit.symmetry, trial.misfits)

    def on_whole_runs(self, trial: Trial) -> Trial:
        """Return a trial for the whole of every run, without a further fit."""
        if self.is_whole:
            return trial.reweighted(self.floor)
        self.stretch = float((self._lengths * self.dts).max())
        return self.resampled(trial)

    def lengthened(self, trial: Trial, is_forced: bool) -> Trial:
        """Fit ever longer stretches while the misfit is small, and draw new samples."""
        if self.is_whole or not (is_forced or self.misfit(trial) < SMALL_MISFIT):
            return self.resampled(trial)
        while not self.is_whole and (is_forced or self.misfit(trial) < SMALL_MISFIT):
            self.stretch *= _LENGTHENING
            trial = self.fitted(self.resampled(trial), TO_CONVERGE).reweighted(self.floor)
            is_forced = False
        return trial

    def fitted(self, trial: Trial, iterations: int, parameters: IntArray | None = None) -> Trial:
        """Return a trial after up to so many steps of the descent, which renews the weights."""
        return descend(trial, iterations, self.floor, self._spend, parameters)

    def fitted_at_same_weights(self, trial: Trial, iterations: int = TO_RANK) -> Trial:
        """Return a trial after some steps, with a cost that can be compared with its former one."""
        return descend(trial, iterations, None, self._spend)

    def _spend(self, trial: Trial) -> None:
        fit = trial.fit
        unknowns = fit.model.size + len(fit.symmetry.parameters())
        steps = sum(int(each[-1]) for each in trial.objective.steps)
        for regression in fit.regressions:
            width = unknowns + 2 * len(regression.regressors) + 8 * fit.model.size
            self.work += regression.residuals.size * unknowns * width
        self.work += 40 * steps * fit.model.size**3
        self._report(self.work)
