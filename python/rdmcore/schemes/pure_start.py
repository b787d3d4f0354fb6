"""Where the pure scheme starts: the fit to its history, shared by every window that is tried."""

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.types import ComplexArray
from rdmcore.schemes.first_fit import Fit, FitSearch, NoPureFitError, telling_steps
from rdmcore.schemes.model import Model
from rdmcore.schemes.model_building import build_model
from rdmcore.schemes.pieces import Doubt
from rdmcore.schemes.scheme import random_states


class PureStart:
    """The fits of one job.

    Attributes:
        whole: The model with every state that was possible before the history was read.
        model: That, without the sectors that the history shows to be empty.
    """

    def __init__(self, model: Model, history: ComplexArray | None, noise: float, seed: int) -> None:
        self.whole = self.model = model
        self._given, self._noise, self._seed = history, noise, seed
        self._progress: bool | None = False
        self._of_given: Fit | NoPureFitError | None = None
        self._of_windows: dict[int, Fit] = {}

    @property
    def misfit(self) -> float:
        """That of a given history, if it has been studied and fits."""
        return self._of_given.misfit if isinstance(self._of_given, Fit) else 0.0

    def study(self, execution: Execution, progress: bool | None) -> None:
        """Fit all of a given history, once."""
        whole, self._progress = self.whole, progress
        if self._of_given is not None or self._given is None or whole.observed == 0:
            return
        try:
            self._of_given = fit = self._searched(self._given, 0, execution)
        except NoPureFitError as failure:  # A shorter window may still fit.
            self._of_given = failure
            return
        occupied = np.isin(whole.sectors, whole.sectors[fit.state != 0])
        if not occupied.all():  # The Jacobian is zero along the others.
            self.model = build_model(
                whole.system,
                whole.drive,
                initial=None,
                states=whole.basis[:, occupied],
                observables=whole.chosen,
                has_history=True,
            )

    def _searched(self, history: ComplexArray, first: int, execution: Execution) -> Fit:
        steps = telling_steps(self.whole, first, len(history))
        search = FitSearch(self.whole, history, steps, self._noise, self._seed, execution)
        return search.best(with_rivals=self._given is not None, progress=self._progress)

    def fit(self, span: int, history: ComplexArray, execution: Execution) -> Fit:
        """Return the fit to all of the history, or else to its last `span` entries."""
        if isinstance(self._of_given, Fit):
            return self._of_given
        if self._of_given is not None and span == len(history):
            raise self._of_given
        if span not in self._of_windows:
            self._of_windows[span] = self._searched(history, len(history) - span, execution)
        return self._of_windows[span]

    def kept(self, state: ComplexArray) -> ComplexArray:
        """Return a state of `whole` among the states of `model`."""
        if self.model is self.whole:
            return state
        return np.asarray(self.model.basis.conj().T @ (self.whole.basis @ state))

    def _true_state(self) -> ComplexArray | None:
        """It serves the choice of a window and the assessment, and never a fit."""
        initial = self.whole.initial
        return None if initial is None else initial.vectors[:, initial.weights.argmax()] + 0j

    def typical_state(self) -> ComplexArray:
        """Return the state at time 0 whose windows are to be surveyed."""
        if isinstance(self._of_given, Fit):
            return self.kept(self._of_given.state)
        random = random_states(np.random.default_rng(self._seed), 1, self.model.n_states)[0]
        return random if (truth := self._true_state()) is None else truth

    def doubt(self, span: int, history: ComplexArray, execution: Execution) -> Doubt | None:
        """Return the true state if it is known, and else the rivals of the fit."""
        if self.whole.observed == 0:
            return None
        if (truth := self._true_state()) is not None:
            return Doubt(self.whole, 0, truth[None], 0.0)
        fit = self.fit(span, history, execution)
        noise = max(fit.misfit, self._noise)
        return Doubt(self.whole, fit.step, fit.rivals, noise) if len(fit.rivals) else None
