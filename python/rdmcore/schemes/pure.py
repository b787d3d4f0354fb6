"""The scheme for P = a a†, in which the unknowns are those of the unit vector a.

While the fits of successive windows agree, the Jacobians at that state are fixed blocks, and the
sliding solver takes them. Where a fit moves, as noise makes it, each window is fitted afresh.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np

from rdmcore import _core
from rdmcore.backends import paper_equations
from rdmcore.backends.backend import Work
from rdmcore.base import checks
from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.dynamics.evolution import Steps
from rdmcore.schemes import printed
from rdmcore.schemes.first_fit import Fit, FitSearch, NoPureFitError
from rdmcore.schemes.jacobians import JacobianBlocks, equations_wanted
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.model_building import build_model
from rdmcore.schemes.pieces import CandidateStates, Carry, Piece, SolverSettings, constant_piece
from rdmcore.schemes.scheme import Scheme, random_states
from rdmcore.storage.hdf5 import Tree
from rdmcore.window.layout import Layout
from rdmcore.window.segment import COLUMNS, DATA, PROBES

# The square of a shorter step is below rounding, so the linearisation still holds.
_LINEAR_STEP = 1e-8
# As in `cpp/quantum/pure.cpp`: Gauss-Newton would feed on its own rounding in such a window.
_CONVERGENT_STEP = 0.03
_LONGEST_LINEAR_STEP = 1e-5
_STILL_MISFIT = 1e-11  # Noise below this does not move a fit from one window to the next.
_NEVER_MOVED = 10**9  # The largest value of `still`.
_MOVING_PASSES = 10  # Noise of 1e-6 moved the fits for about this many lengths of the window.
_PURE_WEIGHT = 1 - 1e-9  # An initial P is pure if its largest eigenvalue reaches this.
_UNIT_NORM = 1e-14  # A restored fit whose norm is this close to 1 is left as it is.


@dataclass(frozen=True)
class PureCarry(Carry):
    """Its probe columns hold errors of the data, whose true value is zero.

    Attributes:
        fits: At the window's oldest time, the last fit of each lane from the next one on.
        still: For how many steps the fits have not moved.
    """

    fits: ComplexArray
    still: int

    def to_tree(self) -> Tree:
        still = np.array(self.still, dtype=np.int64)
        return super().to_tree() | {"vectors": self.fits, "still": still}


def _lanes(layout: Layout) -> int:
    return layout.stride if layout.aligned else 1


def _is_linear(lengths: RealArray, conditions: RealArray) -> Array:
    unstable = (lengths < _LONGEST_LINEAR_STEP) & (lengths * conditions > _CONVERGENT_STEP)
    return np.asarray((lengths <= _LINEAR_STEP) | unstable)


@dataclass(eq=False, repr=False)
class PureScheme(Scheme[PureCarry]):
    """P = a a†, with 2r − 2 unknowns."""

    name = "pure"
    jacobians = True
    state_axes = 1

    # The fits are shared by every window that is tried.
    _history_fit: Fit | NoPureFitError | None = None
    _window_fits: dict[int, Fit] = field(default_factory=dict)
    _progress: bool | None = False

    @classmethod
    def why_inapplicable(cls, model: StateSpaceModel) -> str:
        if model.initial is None or np.abs(model.initial.weights).max() >= _PURE_WEIGHT:
            return ""
        return (
            'method="pure" needs a pure initial state, got a mixed one of purity '
            f'{(model.initial.weights**2).sum():.6g}; use method="constrained"'
        )

    @property
    def unknowns(self) -> int:
        return 2 * self.model.n_states - 2

    @property
    def equations_wanted(self) -> int:
        return equations_wanted(self.model.n_states)

    def work(self, layout: Layout) -> Work:
        work = super().work(layout)
        moving = _MOVING_PASSES * layout.span if self.history_noise > _STILL_MISFIT else 0
        return work._replace(moving=min(moving, work.driven + work.steady))

    @property
    def history_noise(self) -> float:
        misfit = self._history_fit.misfit if isinstance(self._history_fit, Fit) else 0.0
        return max(self.noise, misfit)

    def study_history(self, execution: Execution, progress: bool | None) -> None:
        """Fit all of a given history, once, and drop the sectors that it shows to be empty."""
        self._progress = progress
        model = self.model
        if self._history_fit is not None or self.history is None or model.observed == 0:
            return
        try:
            self._history_fit = fit = FitSearch(self, self.history, 0, execution).best(progress)
        except NoPureFitError as failure:  # A shorter window may still fit.
            self._history_fit = failure
            return
        occupied = np.isin(model.sectors, model.sectors[fit.state != 0])
        if not occupied.all():  # The Jacobian is zero along the others.
            self.model = build_model(
                model.system,
                model.drive,
                initial=None,
                states=model.basis[:, occupied],
                observables=model.chosen,
                has_history=True,
            )

    def _fit(self, span: int, history: ComplexArray, execution: Execution) -> Fit:
        """Return the fit to all of the history, or else to its last `span` entries."""
        if isinstance(self._history_fit, Fit):
            return self._history_fit
        if self._history_fit is not None and span == len(history):
            raise self._history_fit
        if span not in self._window_fits:
            search = FitSearch(self, history, len(history) - span, execution)
            self._window_fits[span] = search.best(self._progress)
        return self._window_fits[span]

    def _state_of(self, fit: Fit) -> ComplexArray:
        """Return a fitted state without the sectors that have been dropped since."""
        if fit.model is self.model:
            return fit.state
        return np.asarray(self.model.basis.conj().T @ (fit.model.basis @ fit.state))

    def _true_state(self) -> ComplexArray | None:
        """Return the initial state, if known. Surveys and checks may use it, and no fit does."""
        initial = self.model.initial
        return None if initial is None else initial.vectors[:, initial.weights.argmax()] + 0j

    def blocks(self, execution: Execution) -> JacobianBlocks:
        state = self._true_state()
        if isinstance(self._history_fit, Fit):
            state = self._state_of(self._history_fit)
        if state is None:
            state = random_states(np.random.default_rng(self.seed), 1, self.model.n_states).ravel()
        return JacobianBlocks(self, state, execution)

    def first_carry(self, layout: Layout, history: ComplexArray, execution: Execution) -> PureCarry:
        values = self.first_values(layout, history, execution)
        state = np.eye(1, self.model.n_states) + 0j
        still = _NEVER_MOVED
        if self.model.observed:
            fit = self._fit(layout.span, history, execution)
            oldest = len(history) - layout.span
            state = self._later(self._state_of(fit)[None], fit.step, oldest, execution)
            still = _NEVER_MOVED if fit.misfit <= _STILL_MISFIT else 0
        return PureCarry(len(history), values, state.repeat(_lanes(layout), axis=0), still)

    def rival_states(
        self, layout: Layout, history: ComplexArray, execution: Execution
    ) -> CandidateStates | None:
        """Return the true state if it is known, and else the rivals of the fit."""
        if self.model.observed == 0 and self._history_fit is None:  # There is nothing to fit.
            return None
        if (truth := self._true_state()) is not None:
            return CandidateStates(self.model, 0, truth[None], 0.0)
        fit = self._fit(layout.span, history, execution)
        noise = max(fit.misfit, self.noise)
        return CandidateStates(fit.model, fit.step, fit.rivals, noise) if len(fit.rivals) else None

    def first_state(
        self, layout: Layout, history: ComplexArray, execution: Execution
    ) -> CandidateStates:
        fit = self._fit(layout.span, history, execution)
        return CandidateStates(fit.model, fit.step, fit.state[None], fit.misfit)

    def restored(self, layout: Layout, slot: Tree) -> PureCarry:
        # Format version 1 has the last fit twice, and does not say whether it still moves.
        fits = np.resize(slot["vectors"], (_lanes(layout), self.model.n_states))
        norms = np.linalg.norm(fits, axis=1, keepdims=True)
        if np.abs(norms - 1).max() > _UNIT_NORM:  # Otherwise the run goes on bit for bit.
            fits = fits / norms
        return PureCarry(int(slot["step"]), slot["values"], fits, int(slot.get("still", 0)))

    def _later(self, states: Array, first: int, last: int, execution: Execution) -> ComplexArray:
        distinct = states[:1] if (states == states[0]).all() else states
        moved = self.model.evolution.states_at(distinct, first, np.array([last]), execution)[0]
        return np.resize(moved / np.linalg.norm(moved, axis=1, keepdims=True), states.shape)

    def advance(
        self, settings: SolverSettings, carry: PureCarry, last: int, steady: bool
    ) -> tuple[Piece, PureCarry]:
        span = settings.layout.span
        count = last - carry.step
        if self.model.observed == 0:
            state = carry.fits[0] if settings.keep_state else None
            piece = constant_piece(carry.step, count, state)
            return piece, PureCarry(last, carry.values, carry.fits, carry.still)
        accepted = 0
        if carry.still:  # Work past the first fit that moves is lost, so begin with few steps.
            values = carry.followed_by(min(count, max(8 * span, 4 * carry.still)))
            out = self._linearised(settings, carry, values, steady)
            linear = _is_linear(out.pop("step_length"), out["condition"])
            accepted = len(linear) if linear.all() else int(linear.argmin())
            fits = np.roll(carry.fits, -accepted, axis=0)
            still = min(carry.still + accepted, _NEVER_MOVED) if linear.all() else 0
        if accepted == 0:
            accepted = min(count, max(2 * span, 128))
            values = carry.followed_by(accepted)
            self.host_windows += accepted
            out, fits, still = self._gauss_newton(settings, carry, values)

        states = None
        if settings.keep_state:
            fitted = out["fits"][:accepted].view(np.complex128)
            states = self.to_own_times(settings, fitted, carry.step)
        diagnostics = {name: array[:accepted] for name, array in out.items()}
        piece = Piece(carry.step, values[span : span + accepted, :, DATA], diagnostics, states)
        step = carry.step + accepted
        if step <= self.model.drive.steps:
            fits = self._later(fits, carry.step - span, step - span, settings.execution)
        return piece, PureCarry(step, values[accepted : accepted + span].copy(), fits, still)

    def _linearised(
        self, settings: SolverSettings, carry: PureCarry, values: RealArray, steady: bool
    ) -> dict[str, Array]:
        model = self.model
        probes = np.zeros((self.unknowns, COLUMNS))
        random = np.random.default_rng([self.seed, 1])
        probes[:, PROBES] = random_states(random, 2, model.n_states - 1).view(np.float64).T
        steps = self.segment_steps(settings, carry.step, values)
        operators = model.operators
        frame = None
        anchors = carry.fits[:1] if (carry.fits == carry.fits[0]).all() else carry.fits
        if steady and len(steps.generators):  # In its eigenframe a constant field costs nothing.
            angles, frame = model.evolution.eigenframe(carry.step - 1)
            steps = Steps(angles, steps.generators[:0], steps.coefficients[:, :0])
            operators = frame.conj().T @ operators @ frame
            anchors = anchors @ frame.conj()
        out: dict[str, Array] = settings.backend.solver.run_linearised(
            self.segment(settings, values, probes), steps, operators, anchors, settings.execution
        )
        if frame is not None and settings.keep_state:
            out["fits"] = (out["fits"].view(np.complex128) @ frame.T).view(np.float64)
        return out

    def _gauss_newton(
        self, settings: SolverSettings, carry: PureCarry, values: RealArray
    ) -> tuple[dict[str, Array], ComplexArray, int]:
        """Fit each window on the host. Return the lanes' last fits, and 1 if they have settled."""
        layout = settings.layout
        lanes = len(carry.fits)
        probes = np.zeros((2 * self.model.n_states, COLUMNS))
        segment = self.segment(settings._replace(keep_state=True), values, probes)
        steps = self.segment_steps(settings, carry.step, values)
        out = _core.run_pure(segment, steps, self.model.operators, carry.fits, settings.execution)
        del out["handover"]
        fits = np.vstack([carry.fits, out["fits"].view(np.complex128)])
        last_pass = min(layout.span, len(fits) - lanes)
        moves = np.linalg.norm(fits[lanes:] - fits[:-lanes], axis=1)[-last_pass:]
        settled = _is_linear(moves * layout.blocks**0.5, out["condition"][-last_pass:]).all()
        return out, fits[-lanes:], int(settled)

    def reference_pieces(
        self, xp: ModuleType, layout: Layout, history: ComplexArray, execution: Execution
    ) -> Iterator[Piece]:
        first = len(history) - layout.span
        carry = self.first_carry(layout, history, execution)
        window = printed.stacks(self.model, carry.values, history[first:])
        inputs = printed.inputs(xp, self.model, window, first)
        guess = xp.asarray(carry.fits[0])
        steps = paper_equations.pure_steps(xp, *inputs, layout, self.r_tol, guess)
        for index, step in enumerate(steps, start=len(history)):
            yield printed.piece(self.model, index, step, checks.to_host(step.rdm))
