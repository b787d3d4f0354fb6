"""The linear equations of a molecule's windows, and the memory kernels that solve them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.execution import core_execution
from rdmcore.base.resources import require_memory
from rdmcore.base.thresholds import TINY
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.potential import separated
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.memory.targets import KernelTarget
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.schemes.linear import HeisenbergBlocks, state_coordinates
from rdmcore.schemes.model import StateSpaceModel
from rdmcore.schemes.model_building import build_model
from rdmcore.systems.observable_sets import checked_observables
from rdmcore.systems.reduction_record import warn_outside_reduction
from rdmcore.systems.system import System, initial_or_ground, require_system
from rdmcore.window import kernel
from rdmcore.window.kernel import MemoryKernel
from rdmcore.window.layout import Layout, checked_r_tol

# A target below this share of the terms that cancel in it is rounding, which no window must see.
_NEGLIGIBLE_TARGET = 1e-6
_DUALS_R_TOL = 1e-10  # Observables are dependent below this share of their largest singular value.


class SchemeArguments(NamedTuple):
    """The arguments of `propagate` that say what a window holds and solves for."""

    method: str
    initial: ArrayLike | None
    states: ArrayLike | None
    observables: ArrayLike | str | None

    def model(self, system: System, drive: Drive) -> StateSpaceModel:
        """Return the model of a linear scheme. The pure scheme is nonlinear and has no kernel."""
        return build_model(
            system,
            drive,
            initial=self.initial,
            states=self.states,
            observables=self.observables,
            has_history=self.states is not None and self.initial is None,
            raw=checks.choice("method", self.method, ("constrained", "raw")) == "raw",
        )


def selected_states(result: Trajectory) -> ArrayLike | None:
    """Return the `states` of a run. A run from a history may be in any of the system's."""
    states: ArrayLike | None = result.inputs.get("states")
    if states is None and result.inputs.get("history_given"):
        return np.arange(require_system(result.system).n_states)
    return states


def has_hidden_populations(result: Propagation) -> bool:
    """Tell whether a linear scheme left out the population of a group of states that Q hides."""
    constraints = 0 if result.method == "raw" else 1  # The trace.
    if result.state is None or result.state.ndim == 2:
        return False
    if result.unknowns >= result.kept_states**2 - constraints:
        return False
    method = "raw" if result.method == "raw" else "constrained"
    scheme = SchemeArguments(method, result.inputs.get("initial"), selected_states(result), None)
    model = scheme.model(require_system(result.system), result.drive)
    return len(state_coordinates(model).diagonals) < model.n_states - constraints


def drive_until(field: FieldLike, dt: float, steps: int, sampling: str) -> Drive:
    """Sample a field for so many steps. An array, or a drive, fixes their number itself."""
    if isinstance(field, Drive):
        return sample(field, dt, field.steps, sampling)
    electric, potentials = separated(field)
    terms = (*electric, *(potential.strength for potential in potentials))
    shapes = [np.shape(checks.to_host(term)) for term in terms]
    length = next((shape[0] for shape in shapes if shape), max(steps, 0))
    return sample(field, dt, length, sampling)


class WindowEquations:
    """The equations M x = y of the window before each of `steps`.

    x holds the real coordinates of the state P at the window's newest time, and y those of each Q.
    """

    def __init__(
        self,
        system: System,
        drive: Drive,
        steps: ArrayLike,
        layout: Layout,
        scheme: SchemeArguments,
        r_tol: float,
        target: str | ArrayLike = "rdm",
    ) -> None:
        self.layout = layout
        self.r_tol = checked_r_tol(r_tol)
        self.steps: IntArray = kernel.checked_steps(steps, layout.span, drive.steps)
        self.model = model = scheme.model(require_system(system), drive)
        if system.reduction is not None:
            for text in system.reduction.warnings:
                warn(text)
        start = None if model.initial is None else initial_or_ground(system, scheme.initial)
        felt = drive.until(int(self.steps.max()))
        warn_outside_reduction(system.reduction, felt, start)
        if system.evidence is not None:
            system.evidence.check(felt, start, system.energies)
        is_rdm = isinstance(target, str) and target == "rdm"
        self.target = None if is_rdm else KernelTarget(target, model)
        self._coordinates = state_coordinates(model)
        self._known_trace = 0.0 if scheme.method == "raw" else 1.0
        self.operators = self._duals = None
        if scheme.observables is not None:
            self.operators = checked_observables(scheme.observables, system)
            flat = self.operators.reshape(len(self.operators), -1).conj()
            self._duals = np.linalg.pinv(flat, _DUALS_R_TOL).T.reshape(self.operators.shape)
        size = self._coordinates.size
        window = len(model.operators) * size * 6 + model.n_states**2 * 4
        predicted = model.mean.size + (np.prod(self.target.shape) if self.target else 0)
        require_memory(
            8.0 * layout.blocks * (window + 4 * len(self.steps) * model.mean.size * predicted),
            f"{len(self.steps):,} kernels of {size:,} unknowns with {layout}",
            "reduce the delay, the number of states or the number of steps",
        )

    def observed_part(self, rdm: Array) -> Array:
        """Return the part of matrices Q `(..., K, K)` that the observables see."""
        if self.operators is None or self._duals is None:
            return rdm
        values = np.tensordot(rdm, self.operators, axes=((-2, -1), (2, 1))).real
        return np.tensordot(values, self._duals, axes=1)

    def _blocks(self, step: int) -> tuple[RealArray, RealArray, Array]:
        """Return the map from x to Q(step), the blocks of M, and the propagator on to `step`."""
        execution = core_execution(1)
        from_start = self.model.evolution.propagators(step - np.r_[0, self.layout.lags], execution)
        propagators = from_start @ from_start[1].conj().T
        blocks = HeisenbergBlocks(self.model, self._coordinates, execution).of(propagators)
        return blocks[0], blocks[1:, : self.model.observed], propagators[0]

    def matrix(self, step: int) -> RealArray:
        """Return the blocks of M."""
        return self._blocks(step)[1]

    def kernel(self, step: int) -> MemoryKernel:
        """Return the kernel of the target."""
        model = self.model
        predicted, window, onward = self._blocks(step)
        solved = kernel.solve_kernel(predicted, window, self.r_tol)
        flat = model.directions.reshape(len(model.directions), model.mean.size)
        blocks, offset = self._affine(flat.T @ solved.blocks, model.mean)
        first, last = model.drive.rows(np.array([step - self.layout.span, step - 1]))
        constant = first == last and step - 1 not in np.floor(model.drive.kicks[:, 0])
        of_rdm = MemoryKernel(
            **vars(replace(solved, blocks=blocks)),
            offset=offset,
            step=step,
            dt=model.drive.dt,
            lag_steps=self.layout.lags,
            unknowns=self._coordinates.size,
            _recursion=solved.blocks[:, : model.observed] if constant else None,
            _duals=self._duals,
        )
        if self.target is None:
            return of_rdm
        return self._of_target(self.target, of_rdm, onward, window)

    def _affine(self, blocks: Array, mean: Array) -> tuple[Array, Array]:
        """Return the blocks and the offset for a window of Q, from blocks on its coordinates y."""
        model = self.model
        blocks = blocks @ model.directions[: model.observed].reshape(-1, model.mean.size).conj()
        offset = mean - (blocks.sum(axis=0) @ model.mean.ravel()).reshape(mean.shape)
        return blocks.reshape(len(blocks), *mean.shape, *model.mean.shape), np.asarray(offset)

    def _of_target(
        self, target: KernelTarget, of_rdm: MemoryKernel, onward: Array, window: RealArray
    ) -> MemoryKernel:
        operators, scale = target.operators(of_rdm.step)
        size = self.model.n_states
        mean = np.trace(operators, axis1=1, axis2=2) * (self._known_trace / size)
        varying = onward.conj().T @ operators @ onward - mean[:, None, None] * np.eye(size)
        adjoint = varying.conj().swapaxes(1, 2)
        real = self._coordinates.of((varying + adjoint) / 2)
        imaginary = self._coordinates.of((varying - adjoint) / 2j)
        rows = real + 1j * imaginary
        solved = kernel.solve_kernel(rows, window, self.r_tol)
        # The target may also depend on parts of P that x leaves out, since Q never shows them.
        inside = self._coordinates.matrices(real) + 1j * self._coordinates.matrices(imaginary)
        missed = np.hypot(solved.unseen * np.linalg.norm(rows), np.linalg.norm(varying - inside))
        whole = max(float(np.linalg.norm(varying)), _NEGLIGIBLE_TARGET * scale, TINY)
        blocks, offset = self._affine(solved.blocks, mean.reshape(target.shape))
        unseen = float(missed / whole)
        found = replace(of_rdm, blocks=blocks, offset=offset, target=target.name, _real=target.real)
        if target.mean_field is None:
            return replace(found, unseen=unseen)
        subtracted = (target.mean_field, of_rdm)
        return replace(found, unseen=max(unseen, of_rdm.unseen), _subtracted=subtracted)
