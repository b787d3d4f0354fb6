"""Where the pure scheme starts: the fit to its history, shared by every window that is tried."""

import numpy as np

from rdmcore.base.execution import Execution
from rdmcore.base.types import ComplexArray
from rdmcore.schemes.first_fit import Fit, FitSearch, NoPureFitError, steps_to_fit
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.model_building import build_model
from rdmcore.schemes.pieces import CandidateStates
from rdmcore.schemes.scheme import random_states


class PureStart:
    """The fits of one run and its retries.

    Attributes:
        whole: The model with every state that was possible before the history was read.
        model: The same, without the sectors that the history shows to be empty.
    """

    def __init__(
        self, model: StateSpaceModel, history: ComplexArray | None, noise: float, seed: int
    ) -> None:
        self.whole = self.model = model
        self._history = history
        self._noise = noise
        self._seed = seed
        self._progress: bool | None = False
        self._history_fit: Fit | NoPureFitError | None = None
        self._window_fits: dict[int, Fit] = {}

    @property
    def misfit(self) -> float:
        """The misfit of a given history, or 0 unless it has been studied and fits."""
        return self._history_fit.misfit if isinstance(self._history_fit, Fit) else 0.0

    def study(self, execution: Execution, progress: bool | None) -> None:
        """Fit all of a given history, once."""
        self._progress = progress
        whole = self.whole
        if self._history_fit is not None or self._history is None or whole.observed == 0:
            return
        try:
            self._history_fit = fit = self._search(self._history, 0, execution)
        except NoPureFitError as failure:  # A shorter window may still fit.
            self._history_fit = failure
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

    def _search(self, history: ComplexArray, first: int, execution: Execution) -> Fit:
        steps = steps_to_fit(self.whole, first, len(history))
        search = FitSearch(self.whole, history, steps, self._noise, self._seed, execution)
        return search.best(with_rivals=self._history is not None, progress=self._progress)

    def fit(self, span: int, history: ComplexArray, execution: Execution) -> Fit:
        """Return the fit to all of the history, or else to its last `span` entries."""
        if isinstance(self._history_fit, Fit):
            return self._history_fit
        if self._history_fit is not None and span == len(history):
            raise self._history_fit
        if span not in self._window_fits:
            self._window_fits[span] = self._search(history, len(history) - span, execution)
        return self._window_fits[span]

    def kept(self, state: ComplexArray) -> ComplexArray:
        """Return a state of `whole` among the states of `model`."""
        if self.model is self.whole:
            return state
        return np.asarray(self.model.basis.conj().T @ (self.whole.basis @ state))

    def _true_state(self) -> ComplexArray | None:
        """Return the initial state, if known. Surveys and checks may use it, and no fit does."""
        initial = self.whole.initial
        return None if initial is None else initial.vectors[:, initial.weights.argmax()] + 0j

    def typical_state(self) -> ComplexArray:
        """Return the state at time 0 whose windows are to be surveyed."""
        if isinstance(self._history_fit, Fit):
            return self.kept(self._history_fit.state)
        if (truth := self._true_state()) is not None:
            return truth
        return random_states(np.random.default_rng(self._seed), 1, self.model.n_states).ravel()

    def rival_states(
        self, span: int, history: ComplexArray, execution: Execution
    ) -> CandidateStates | None:
        """Return the true state if it is known, and else the rivals of the fit."""
        if self.whole.observed == 0:
            return None
        if (truth := self._true_state()) is not None:
            return CandidateStates(self.whole, 0, truth[None], 0.0)
        fit = self.fit(span, history, execution)
        noise = max(fit.misfit, self._noise)
        return CandidateStates(self.whole, fit.step, fit.rivals, noise) if len(fit.rivals) else None
