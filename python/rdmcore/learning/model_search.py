"""The search for the model: add states, fit, lengthen the fitted stretch, and drop idle states."""

import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.types import IntArray, RealArray
from rdmcore.learning import new_states
from rdmcore.learning.channels import Channels
from rdmcore.learning.descent import Trial, descend
from rdmcore.learning.few_level import Entries, FewLevel
from rdmcore.learning.grouping import spread_steps, with_groups
from rdmcore.learning.least_squares import Mapper, Objective
from rdmcore.learning.new_states import NewState
from rdmcore.learning.residuals import Residuals
from rdmcore.learning.symmetry import TIME_ODD, Symmetry

# These settings were chosen on the cases of benchmarks/learning.py. They decide how soon a model is
# found. What it is worth is measured afterwards, and does not rest on them.

# A long stretch has many local minima. So the first one covers this many radians of the response,
# and it grows by a factor whenever the misfit is a small share of the signal, or no longer falls.
_FIRST_RADIANS = 10.0
_ONSET = 0.1  # A run's stretch counts from where its signal first reaches this share of its peak.
_LENGTHENING = 1.6
_SMALL_MISFIT = 1.5e-2

_FEWEST_SAMPLES = 800
_SAMPLES_PER_REGRESSOR = 5
_DENSE_SAMPLES = 4000  # In the last stage, if the model is small enough to afford them.
_DENSE_ENTRIES = 2e7
_WEAKEST_CHANNEL = 1.2  # Times the misfit: above 1, so that channels of pure noise are left out.
_MOST_CHANNELS = 32

_POOL = 6  # So many of the scan's peaks are tried in the model.
_STATES_PER_ROUND = 2
_GLANCE = 3  # The iterations that decide between alternatives.
_ITERATIONS = 25
_SCAN_MARGIN = 1.25  # A state above the residuals' band still shows, by following the field.
_POPULATED = 1e-4
_UNEVEN = 5.0  # Above this disparity of the runs, the second new state serves the worst of them.

_STALL = 0.85  # A round has stalled if it leaves more than this share of the misfit.
_PATIENCE = 3
_EARLY_ROUNDS = 4  # The assumptions are tested in these, which are cheap, and after each stall.
_FRESH_STATES = 9  # A fresh start without assumptions grows to this size.
# An assumption is dropped if that leaves less than this share of the misfit. Dropping a true
# symmetry leaves 0.45 or more, since the further parameters imitate the states that are missing.
_REFUTED = 0.35
# A state must lower the cost by twice its unknowns, as Akaike asks, and by this much more: its
# energy was the best of a scan, and the best of a thousand tries on noise gains about half of it.
_CHANCE = 30.0
# A table rounds its field too, and the response to those errors is smooth and a few times larger.
# So within this factor of the noise, a state must lower the cost by the next factor.
_NEAR_NOISE = 10.0
_GAIN_NEAR_NOISE = 2.0
_AS_WELL = 1.01  # Misfits of noise on other samples differ by about this factor.
_UNRESOLVED = 0.3  # Radians, by which a state's phase must turn in the stretch to be a line.
_FAR_FROM_IDLE = 30.0  # No refit recovers from a cost that has risen by this factor.

EXACT = 1e-9  # A misfit below this share of the signal is the recording program's own error.
_ROUNDING = 1e-12  # What rounding leaves in data of order one, after thousands of steps.


class ModelSearch:
    """Finds the fewest states that explain the channels.

    Args:
        noise: As the user states it.
        roughness: A bound on the noise, from the data themselves.

    Attributes:
        best: The best trial so far, or None.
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
        self._roughness = roughness
        self.work = 0.0
        self._random = np.random.default_rng(seed)
        self._execution = execution
        self._map = mapper
        self._report = report
        self.restart(channels)

    def restart(self, channels: Channels) -> None:
        """Begin again, with these data."""
        self.channels = channels
        self.best: Trial | None = None
        self._dts = np.array([drive.dt for drive in channels.drives])
        self._lengths = np.array([drive.steps for drive in channels.drives])
        sizes = [np.linalg.norm(table, axis=1) for table in channels.values]
        self._onsets = np.array([np.argmax(each >= _ONSET * each.max()) for each in sizes])
        self._stretch = _FIRST_RADIANS / channels.typical_frequency()
        self._is_dense = False

    def of_other(self, channels: Channels) -> Self:
        """Return a search with the same settings for other data. It reports no progress."""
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
        reach = self._onsets + 2 + self._stretch // self._dts
        return np.asarray(np.minimum(self._lengths, reach), dtype=np.int64)

    def misfit(self, trial: Trial) -> float:
        """Return the misfit as a share of the signal: the geometric mean over the runs."""
        shares = np.maximum(trial.misfits, self.floor / 10) / self.channels.sizes
        return float(np.exp(np.log(shares).mean()))

    def is_exact(self, trial: Trial) -> bool:
        """Tell whether every run is explained to within rounding."""
        return bool((trial.misfits < np.maximum(EXACT * self.channels.sizes, self._rounding)).all())

    def rounds(self, max_states: int) -> Iterator[tuple[Trial, Residuals]]:
        """Yield the model after each round, until no further state is worth having.

        It assumes all symmetries, and that the start is the lowest state, until data refute them.
        """
        trial = self._start(Symmetry.highest(self.channels.may_be_odd()))
        residuals = Residuals.of(*trial, self.channels)
        stalls = 0
        has_started_afresh = False
        for number in range(4 * max_states):
            former = trial
            has_room = trial.fit.model.size < max_states
            if has_room:
                trial = self._grown(trial, residuals, max_states, stalls > 0)
            if stalls or not has_room or number < _EARLY_ROUNDS:
                trial = self._with_fewer_assumptions(trial, former, residuals, max_states)
            is_lost = number >= _EARLY_ROUNDS and self.misfit(trial) > _SMALL_MISFIT
            is_stuck = stalls > 0 and trial.fit.model.size <= _FRESH_STATES
            if (is_lost or is_stuck) and not has_started_afresh and not residuals.is_white:
                trial = self._started_afresh(trial, max_states)
                has_started_afresh = True
            trial = self._pruned(trial)
            has_stalled = self.misfit(trial) > _STALL * self.misfit(former)
            stalls = stalls + 1 if has_stalled else 0
            trial = self._lengthened(trial, is_forced=stalls > 1 or not has_room)
            self.best = trial
            residuals = Residuals.of(*trial, self.channels)
            yield trial, residuals

            if self.is_whole and self.is_exact(trial):
                return
            is_at_noise = residuals.is_white or (trial.misfits <= self.floor).all()
            if is_at_noise or stalls >= _PATIENCE:
                if self._is_dense and (has_stalled or not has_room):
                    return
                if not self._is_dense:
                    trial = self.completed()
                    residuals = Residuals.of(*trial, self.channels)
                    stalls = 0 if is_at_noise else _PATIENCE - 1

    def completed(self) -> Trial:
        """Return the best model, refitted to the whole of every run with more samples."""
        assert self.best is not None
        if self.is_whole and self.is_exact(self.best):
            self.best = self.fitted(self._pruned(self.best), _ITERATIONS)
            return self.best
        if self._is_dense:
            return self.best
        while not self.is_whole:
            self.best = self._lengthened(self.best, is_forced=True)
        self._is_dense = True
        self.best = self._pruned(self.fitted(self._restaged(self.best), _ITERATIONS))
        self.best = self._without_imitators(self.best)
        return self.best

    def _without_imitators(self, trial: Trial) -> Trial:
        """Give up the parities of a small model, if it then fits as well with fewer states.

        Near the noise, a false state can imitate a coupling that a parity forbids.
        """
        fit = trial.fit
        if not 2 < fit.model.size <= _FRESH_STATES or not fit.symmetry.bits.any():
            return trial
        model, symmetry = new_states.without_emptiest(*trial)
        freed = self.staged(model, symmetry.without(~TIME_ODD), trial.misfits)
        freed = self._pruned(self.fitted(freed, _ITERATIONS))
        return freed if self.misfit(freed) < _AS_WELL * self.misfit(trial) else trial

    def tidied(self, trial: Trial) -> Trial:
        """Return it for the whole of every run, with the states after the start in ascending order.

        Each state's largest coupling to an earlier one is made positive.
        """
        model, symmetry = trial.fit[:2]
        order = np.append(0, 1 + np.argsort(model.energies[1:]))
        basis = np.eye(model.size, dtype=np.complex128)[:, order]
        for state in range(1, model.size):
            earlier = (basis[:, :state].conj().T @ model.couplings @ basis[:, state]).ravel()
            if largest := earlier[np.abs(earlier).argmax()]:
                basis[:, state] *= largest.conjugate() / abs(largest)
        model = model.in_basis(basis)
        symmetry = symmetry._replace(labels=symmetry.labels[order])
        if self.is_whole:
            return trial.of(model, symmetry).reweighted(self.floor)
        self._stretch = float((self._lengths * self._dts).max())
        return self.staged(model, symmetry, trial.misfits)

    def _refitted(self, trial: Trial) -> Trial:
        """Return a trial after enough steps to tell whether it is much better than another."""
        return self.fitted(trial, 2 * _GLANCE)

    def staged(self, model: FewLevel, symmetry: Symmetry, errors: RealArray) -> Trial:
        """Return a model's fit to new samples, as many as its size needs."""
        regressors = np.bincount(symmetry.classes(Entries.complete(model.size))).max()
        count = max(_FEWEST_SAMPLES, _SAMPLES_PER_REGRESSOR * regressors)
        if self._is_dense:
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

    def _restaged(self, trial: Trial, symmetry: Symmetry | None = None) -> Trial:
        return self.staged(trial.fit.model, symmetry or trial.fit.symmetry, trial.misfits)

    def _spend(self, trial: Trial) -> None:
        fit = trial.fit
        unknowns = fit.model.size + len(fit.symmetry.parameters())
        steps = sum(int(each[-1]) for each in trial.objective.steps)
        for regression in fit.regressions:
            width = unknowns + 2 * len(regression.regressors) + 8 * fit.model.size
            self.work += regression.residuals.size * unknowns * width
        self.work += 40 * steps * fit.model.size**3
        self._report(self.work)

    def fitted(self, trial: Trial, iterations: int, parameters: IntArray | None = None) -> Trial:
        """Return a trial after up to so many steps of the descent."""
        return descend(trial, iterations, self.floor, self._spend, parameters)

    def _glanced(self, trial: Trial) -> Trial:
        """Take a few steps with the same weights, so that costs can be compared."""
        return descend(trial, _GLANCE, None, self._spend)

    def _candidates(
        self, trial: Trial, residuals: Residuals, below: bool, above: bool
    ) -> list[NewState]:
        """Return new states, the best first, from below or above the energy of the start."""
        populations = (np.abs(trial.fit.states) ** 2).max(axis=0)
        levels = trial.fit.model.energies[populations > _POPULATED]
        reach = _SCAN_MARGIN * residuals.band + 1 / self._stretch
        fastest = np.pi / self._dts.min()
        lowest = max(levels.min(initial=0) - reach, -fastest) if below else 0.0
        highest = min(levels.max(initial=0) + reach, fastest) if above else 0.0
        pool = new_states.candidates(*trial, residuals, lowest, highest)[:_POOL]
        return sorted(pool, key=lambda state: self._with(trial, [state]).fit.cost)

    def _with(self, trial: Trial, states: list[NewState]) -> Trial:
        return trial.of(*new_states.with_states(trial.fit, states))

    def _grown(
        self,
        trial: Trial,
        residuals: Residuals,
        max_states: int,
        tries_more: bool = False,
        below: bool = False,
    ) -> Trial:
        """Return the model with the best new states, which may lie `below` the start."""
        model = trial.fit.model
        below = below or model.energies.min() < 0
        found = self._candidates(trial, residuals, below=below, above=True)
        count = min(_STATES_PER_ROUND if model.size > 2 else 1, max_states - model.size)
        if not found:
            return trial
        if count > 1 and trial.disparity > _UNEVEN and not residuals.is_white:
            found[1:1] = self._for_the_worst_runs(trial, found[0], below)
        grown = self._with(trial, found[:count])
        if tries_more and not residuals.is_white:
            others = [self._with(trial, [state]) for state in found[count : count + 2]]
            grown = min(map(self._glanced, [grown, *others]), key=lambda each: each.fit.cost)
        return self.fitted(grown.reweighted(self.floor), _ITERATIONS)

    def _for_the_worst_runs(self, trial: Trial, chosen: NewState, below: bool) -> list[NewState]:
        """Return the best other state, if any, when all runs count alike.

        A run that is fitted badly has little weight, which hides the very state that it lacks.
        """
        even = trial.evenly_weighted()
        found = self._candidates(even, Residuals.of(*even, self.channels), below=below, above=True)
        resolution = 1 / self._stretch
        return [
            state
            for state in found
            if state.label != chosen.label or abs(state.energy - chosen.energy) > resolution
        ][:1]

    def _with_fewer_assumptions(
        self, trial: Trial, former: Trial, residuals: Residuals, max_states: int
    ) -> Trial:
        """Drop a symmetry, or that the start is the lowest state, if the data refute it."""
        if residuals.is_white or self.is_exact(trial) or trial.fit.model.size < 2:
            return trial
        if former.fit.model.size < max_states and former.fit.model.energies.min() == 0:
            for state in self._candidates(former, residuals, below=True, above=False)[:1]:
                below = self._refitted(self._with(former, [state]))
                if self.misfit(below) < _REFUTED * self.misfit(trial):
                    trial = self.fitted(below, _ITERATIONS)
        for bits in trial.fit.symmetry.doubtful():
            if not bits & trial.fit.symmetry.mask:
                continue
            freed = self._refitted(self._restaged(trial, trial.fit.symmetry.without(bits)))
            if self.misfit(freed) < _REFUTED * self.misfit(trial):
                trial = self.fitted(freed, _ITERATIONS)
        return trial

    def _start(self, symmetry: Symmetry) -> Trial:
        """Return the model of the start state alone."""
        couplings = np.zeros((len(symmetry.bits), 1, 1), dtype=np.complex128)
        return self.staged(FewLevel(np.zeros(1), couplings), symmetry, self.channels.sizes)

    def small_model(
        self, symmetry: Symmetry, max_states: int, good_enough: float, below: bool = False
    ) -> Trial:
        """Return a model of the present stretch that is grown from nothing, in a few rounds."""
        most = min(max_states, _FRESH_STATES)
        trial = self._start(symmetry)
        for _ in range(_EARLY_ROUNDS + 1):
            if trial.fit.model.size == most or self.misfit(trial) < good_enough:
                break
            trial = self._grown(trial, Residuals.of(*trial, self.channels), most, below=below)
            trial = self._restaged(self._pruned(trial))
        return trial

    def _started_afresh(self, trial: Trial, max_states: int) -> Trial:
        """Return a model that was grown with fewer assumptions, if it refutes this one's.

        False states that imitate a broken symmetry can keep a refit from showing that it is broken.
        """
        no_parity = Symmetry.highest(np.zeros(self.channels.terms.count))
        for is_real, below in ((True, False), (False, False), (False, True)):
            symmetry = no_parity._replace(is_real=is_real)
            rival = self.small_model(symmetry, max_states, self.misfit(trial) / 10, below)
            if self.misfit(rival) < _REFUTED * self.misfit(trial):
                trial = rival
            if self.misfit(trial) < _SMALL_MISFIT:
                break
        return trial

    def _lengthened(self, trial: Trial, is_forced: bool) -> Trial:
        """Fit ever longer stretches while the misfit is small, and draw new samples."""
        if self.is_whole or not (is_forced or self.misfit(trial) < _SMALL_MISFIT):
            return self._restaged(trial)
        while not self.is_whole and (is_forced or self.misfit(trial) < _SMALL_MISFIT):
            self._stretch *= _LENGTHENING
            trial = self.fitted(self._restaged(trial), _ITERATIONS).reweighted(self.floor)
            is_forced = False
        return trial

    def _is_near_noise(self, trial: Trial) -> bool:
        """Tell whether the misfit is smooth, but small enough to come from a rounded field."""
        is_small = (trial.misfits < _NEAR_NOISE * self._roughness).all()
        return bool(is_small and not Residuals.of(*trial, self.channels).is_white)

    def _without_stand_ins(self, trial: Trial) -> Trial:
        """Drop at once the states that are far emptier than the rest, if the fit then improves.

        They stood in for a state that has since been found. Each still makes up for the others.
        """
        size = new_states.well_visited(trial.fit)
        if size == trial.fit.model.size or self.is_exact(trial):
            return trial
        smaller = trial
        while smaller.fit.model.size > size:
            smaller = smaller.of(*new_states.without_emptiest(*smaller))
        smaller = self._refitted(smaller)
        return min(trial, smaller, key=self.misfit)

    def _without_twin_of_start(self, trial: Trial) -> Trial:
        """Drop a state that has sunk to the start's energy, if a refit does as well without it.

        It imitates a permanent dipole, which a parity forbade when the state was added.
        """
        turns = np.abs(trial.fit.model.energies[1:]) * self._stretch
        if len(turns) < 2 or turns.min() > _UNRESOLVED:
            return trial
        smaller = trial.of(*new_states.without_state(trial.fit, 1 + int(turns.argmin())))
        smaller = descend(smaller, _ITERATIONS, None, self._spend)
        return smaller if smaller.fit.cost < _cost_by_chance(trial, smaller) else trial

    def _pruned(self, trial: Trial) -> Trial:
        """Drop states for as long as each gains no more than it would by chance."""
        trial = self._without_stand_ins(trial.reweighted(self.floor))
        trial = self._without_twin_of_start(trial.reweighted(self.floor))
        while trial.fit.model.size > 2:
            smaller = trial.of(*new_states.without_emptiest(*trial))
            allowed = _cost_by_chance(trial, smaller)
            if self._is_near_noise(trial):
                allowed = max(allowed, _GAIN_NEAR_NOISE * trial.fit.cost)
            if self.is_exact(trial):
                smaller = self._glanced(smaller)
                allowed = np.inf if self.is_exact(smaller) else 0.0
            elif allowed < smaller.fit.cost < _FAR_FROM_IDLE * allowed:
                smaller = self._glanced(smaller)
            if smaller.fit.cost > allowed:
                break
            trial = smaller
        return trial


def _cost_by_chance(trial: Trial, smaller: Trial) -> float:
    """Return the cost of a smaller model, if all that the larger one gains is chance."""
    return trial.fit.cost + 2 * (_unknowns(trial) - _unknowns(smaller)) + _CHANCE


def _unknowns(trial: Trial) -> int:
    fit = trial.fit
    return len(fit.symmetry.parameters()) + sum(each.coefficients.size for each in fit.regressions)
