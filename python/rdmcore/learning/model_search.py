"""The search for the model: add states, fit, lengthen the fitted stretch, and drop idle states."""

from collections.abc import Iterator

import numpy as np

from rdmcore.learning import growing
from rdmcore.learning.channels import Channels
from rdmcore.learning.descent import Trial
from rdmcore.learning.few_level import FewLevel
from rdmcore.learning.fitter import SMALL_MISFIT, TO_COMPARE, TO_CONVERGE, Fitter
from rdmcore.learning.pruning import pruned, smaller_without_parity
from rdmcore.learning.residuals import Residuals
from rdmcore.learning.symmetry import Symmetry

_STALL = 0.85  # A round has stalled if it leaves more than this share of the misfit.
_PATIENCE = 3
_EARLY_ROUNDS = 4  # The assumptions are tested in these, which are cheap, and after each stall.
_SMALL_MODEL = 9  # Up to so many states, a fit without any symmetry costs little.
# An assumption is dropped if that leaves less than this share of the misfit. Dropping a true
# symmetry leaves 0.45 or more, since the further parameters imitate the states that are missing.
_REFUTED = 0.35


class ModelSearch(Fitter):
    """Finds the fewest states that explain the channels.

    Attributes:
        best: The best trial so far, or None.
    """

    def restart(self, channels: Channels) -> None:
        super().restart(channels)
        self.best: Trial | None = None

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
                trial = growing.grown(self, trial, residuals, max_states, tries_more=stalls > 0)
            if stalls or not has_room or number < _EARLY_ROUNDS:
                trial = self._with_fewer_assumptions(trial, former, residuals, max_states)
            is_lost = number >= _EARLY_ROUNDS and self.misfit(trial) > SMALL_MISFIT
            is_stuck = stalls > 0 and trial.fit.model.size <= _SMALL_MODEL
            if (is_lost or is_stuck) and not has_started_afresh and not residuals.is_white:
                trial = self._started_afresh(trial, max_states)
                has_started_afresh = True
            trial = pruned(self, trial)
            has_stalled = self.misfit(trial) > _STALL * self.misfit(former)
            stalls = stalls + 1 if has_stalled else 0
            trial = self.lengthened(trial, is_forced=stalls > 1 or not has_room)
            self.best = trial
            residuals = Residuals.of(*trial, self.channels)
            yield trial, residuals

            if self.is_whole and self.is_exact(trial):
                return
            is_at_noise = residuals.is_white or (trial.misfits <= self.floor).all()
            if is_at_noise or stalls >= _PATIENCE:
                if self.is_dense and (has_stalled or not has_room):
                    return
                if not self.is_dense:
                    trial = self._densely_fitted(trial)
                    residuals = Residuals.of(*trial, self.channels)
                    stalls = 0 if is_at_noise else _PATIENCE - 1

    def completed(self) -> Trial:
        """Return the best model, refitted to the whole of every run with more samples."""
        assert self.best is not None
        if self.is_whole and self.is_exact(self.best):
            self.best = self.fitted(pruned(self, self.best), TO_CONVERGE)
            return self.best
        if not self.is_dense:
            self.best = self._densely_fitted(self.best)
        if self.best.fit.model.size <= _SMALL_MODEL:
            self.best = smaller_without_parity(self, self.best)
        return self.best

    def _densely_fitted(self, trial: Trial) -> Trial:
        while not self.is_whole:
            self.best = trial = self.lengthened(trial, is_forced=True)
        self.is_dense = True
        self.best = pruned(self, self.fitted(self.resampled(trial), TO_CONVERGE))
        return self.best

    def result(self) -> Trial:
        """Return the best model for the whole of every run, with its excited states ascending.

        Each state's largest coupling to an earlier one is made positive.
        """
        assert self.best is not None
        model = self.best.fit.model
        symmetry = self.best.fit.symmetry
        order = np.append(0, 1 + np.argsort(model.energies[1:]))
        basis = np.eye(model.size, dtype=np.complex128)[:, order]
        for state in range(1, model.size):
            earlier = (basis[:, :state].conj().T @ model.couplings @ basis[:, state]).ravel()
            if largest := earlier[np.abs(earlier).argmax()]:
                basis[:, state] *= largest.conjugate() / abs(largest)
        symmetry = symmetry._replace(labels=symmetry.labels[order])
        return self.on_whole_runs(self.best.of(model.in_basis(basis), symmetry))

    def small_model(
        self, symmetry: Symmetry, max_states: int, good_enough: float, below: bool = False
    ) -> Trial:
        """Return a model of the present stretch that is grown from nothing, in a few rounds."""
        most = min(max_states, _SMALL_MODEL)
        trial = self._start(symmetry)
        for _ in range(_EARLY_ROUNDS + 1):
            if trial.fit.model.size == most or self.misfit(trial) < good_enough:
                break
            residuals = Residuals.of(*trial, self.channels)
            trial = growing.grown(self, trial, residuals, most, below=below)
            trial = self.resampled(pruned(self, trial))
        return trial

    def _start(self, symmetry: Symmetry) -> Trial:
        """Return the model of the start state alone."""
        couplings = np.zeros((len(symmetry.bits), 1, 1), dtype=np.complex128)
        return self.sampled(FewLevel(np.zeros(1), couplings), symmetry, self.channels.sizes)

    def _with_fewer_assumptions(
        self, trial: Trial, former: Trial, residuals: Residuals, max_states: int
    ) -> Trial:
        """Drop a symmetry, or that the start is the lowest state, if the data refute it."""
        if residuals.is_white or self.is_exact(trial) or trial.fit.model.size < 2:
            return trial
        if former.fit.model.size < max_states and former.fit.model.energies.min() == 0:
            for state in growing.candidates(self, former, residuals, below=True, above=False)[:1]:
                trial = self._unless_refuted(trial, growing.with_states(former, [state]))
        for bits in trial.fit.symmetry.doubtful():
            if bits & trial.fit.symmetry.mask:
                freed = self.resampled(trial, trial.fit.symmetry.without(bits))
                trial = self._unless_refuted(trial, freed)
        return trial

    def _unless_refuted(self, trial: Trial, rival: Trial) -> Trial:
        """Return the trial, or a rival with fewer assumptions if that soon fits far better."""
        rival = self.fitted(rival, TO_COMPARE)
        if self.misfit(rival) < _REFUTED * self.misfit(trial):
            return self.fitted(rival, TO_CONVERGE)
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
            if self.misfit(trial) < SMALL_MISFIT:
                break
        return trial
