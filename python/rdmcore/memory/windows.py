"""A molecule's windows at chosen steps, and the kernels that they give."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.execution import core_execution
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.potential import separated
from rdmcore.fields.sampling import FieldLike, sample
from rdmcore.memory.targets import Target, checked_target
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.schemes.linear import HeisenbergBlocks, state_coordinates
from rdmcore.schemes.model import Model
from rdmcore.schemes.model_building import build_model
from rdmcore.systems.observable_sets import checked_observables
from rdmcore.systems.system import System, require_system
from rdmcore.window import kernel
from rdmcore.window.kernel import MemoryKernel
from rdmcore.window.layout import Layout, checked_r_tol

# A target below this share of its terms is their rounding, which no window needs to see.
_NEGLIGIBLE = 1e-6


class Unknowns(NamedTuple):
    """The arguments of `propagate` that say what a window holds and solves for."""

    method: str
    initial: ArrayLike | None
    states: ArrayLike | None
    observables: ArrayLike | str | None

    @classmethod
    def of(
        cls,
        result: Trajectory,
        method: str,
        states: ArrayLike | None = None,
        observables: ArrayLike | str | None = None,
    ) -> "Unknowns":
        """Take the initial state from a result, and its `states` unless others are given."""
        states = result.inputs.get("states") if states is None else states
        if states is None and result.inputs.get("history_given"):
            states = np.arange(require_system(result.system).n_states)
        return cls(method, result.inputs.get("initial"), states, observables)

    def model(self, system: System, drive: Drive) -> Model:
        """Return the model of a linear scheme. The pure one is not affine."""
        return build_model(
            system,
            drive,
            initial=self.initial,
            states=self.states,
            observables=self.observables,
            has_history=self.states is not None and self.initial is None,
            raw=checks.choice("method", self.method, ("constrained", "raw")) == "raw",
        )


def has_hidden_populations(result: Propagation) -> bool:
    """Tell whether a linear scheme left out the weight of a group of states that Q hides."""
    known = int(result.method != "raw")  # The trace.
    if result.state is None or result.state.ndim == 2:
        return False
    if result.unknowns >= result.kept_states**2 - known:
        return False
    unknowns = Unknowns.of(result, "constrained" if known else "raw")
    model = unknowns.model(require_system(result.system), result.drive)
    return len(state_coordinates(model).diagonals) < model.n_states - known


def drive_until(field: FieldLike, dt: float, steps: int, sampling: str) -> Drive:
    """Sample a field for so many steps. An array, or a drive, fixes their number itself."""
    if isinstance(field, Drive):
        return sample(field, dt, field.steps, sampling)
    electric, potentials = separated(field)
    terms = (*electric, *(potential.strength for potential in potentials))
    lengths = [shape[0] for term in terms if (shape := np.shape(checks.to_host(term)))]
    return sample(field, dt, lengths[0] if lengths else max(steps, 0), sampling)


class Windows:
    """The windows of a molecule at `steps`."""

    def __init__(
        self,
        system: System,
        drive: Drive,
        steps: ArrayLike,
        layout: Layout,
        unknowns: Unknowns,
        r_tol: float,
        target: str | ArrayLike = "rdm",
    ) -> None:
        self.layout, self.r_tol = layout, checked_r_tol(r_tol)
        self.steps: IntArray = kernel.checked_steps(steps, layout.span, drive.steps)
        self.model = model = unknowns.model(require_system(system), drive)
        self.target = checked_target(target, model)
        self._coordinates, self._knows_trace = state_coordinates(model), unknowns.method != "raw"
        self.operators = self._duals = None
        if unknowns.observables is not None:
            self.operators = checked_observables(unknowns.observables, system)
            flat = self.operators.reshape(len(self.operators), -1).conj()
            self._duals = np.linalg.pinv(flat, 1e-10).T.reshape(self.operators.shape)
        size = self._coordinates.size
        window = len(model.operators) * size * 6 + model.n_states**2 * 4
        predicted = model.mean.size + (np.prod(self.target.shape) if self.target else 0)
        require_memory(
            8.0 * layout.blocks * (window + 4 * len(self.steps) * model.mean.size * predicted),
            f"{len(self.steps):,} kernels of {size:,} unknowns with {layout}",
            "reduce the delay, the number of states or the number of steps",
        )

    def held(self, rdm: Array) -> Array:
        """Return the part of matrices Q `(..., K, K)` that the observables see."""
        if self.operators is None or self._duals is None:
            return rdm
        values = np.tensordot(rdm, self.operators, axes=((-2, -1), (2, 1))).real
        return np.tensordot(values, self._duals, axes=1)

    def _propagators(self, step: int) -> Array:
        """Return those from the window's newest time to `step`, and then to each of its entries."""
        times = step - np.append(0, self.layout.lags)
        propagators = self.model.evolution.propagators(times, core_execution(1))
        moved: Array = propagators @ propagators[1].conj().T
        return moved

    def _blocks(self, propagators: Array) -> tuple[RealArray, RealArray]:
        blocks = HeisenbergBlocks(self.model, self._coordinates, core_execution(1)).of(propagators)
        return blocks[0], blocks[1:, : self.model.observed]

    def matrix(self, step: int) -> RealArray:
        """Return the blocks of the window's matrix M."""
        return self._blocks(self._propagators(step))[1]

    def kernel(self, step: int) -> MemoryKernel:
        """Return the kernel of the target."""
        model, propagators = self.model, self._propagators(step)
        predicted, window = self._blocks(propagators)
        solved = kernel.solve_kernel(predicted, window, self.r_tol)
        flat = model.directions.reshape(len(model.directions), model.mean.size)
        first, last = model.drive.rows(np.array([step - self.layout.span, step - 1]))
        constant = first == last and step - 1 not in model.drive.kicks[:, 0] // 1
        of_rdm = MemoryKernel(
            **vars(solved) | self._affine(flat.T @ solved.blocks, model.mean),
            step=step,
            dt=model.drive.dt,
            lag_steps=self.layout.lags,
            unknowns=self._coordinates.size,
            _recursion=solved.blocks[:, : model.observed] if constant else None,
            _duals=self._duals,
        )
        if self.target is None:
            return of_rdm
        return self._of_target(self.target, of_rdm, step, propagators[0], window)

    def _affine(self, blocks: Array, mean: Array) -> dict[str, Any]:
        """Return `blocks` and `offset` for a window of Q, from blocks on its coordinates y."""
        model = self.model
        blocks = blocks @ model.directions[: model.observed].reshape(-1, model.mean.size).conj()
        offset = mean - (blocks.sum(axis=0) @ model.mean.ravel()).reshape(mean.shape)
        shape = (len(blocks), *mean.shape, *model.mean.shape)
        return {"blocks": blocks.reshape(shape), "offset": np.asarray(offset)}

    def _of_target(
        self, target: Target, of_rdm: MemoryKernel, step: int, onward: Array, window: RealArray
    ) -> MemoryKernel:
        operators, scale = target.operators(step)
        size, coordinates = self.model.n_states, self._coordinates
        mean = np.trace(operators, axis1=1, axis2=2) * (self._knows_trace / size)
        varying = onward.conj().T @ operators @ onward - mean[:, None, None] * np.eye(size)
        adjoint = varying.conj().swapaxes(1, 2)
        parts = coordinates.of((varying + adjoint) / 2), coordinates.of((varying - adjoint) / 2j)
        rows = parts[0] + 1j * parts[1]
        solved = kernel.solve_kernel(rows, window, self.r_tol)
        # The target may also depend on parts of P that are no unknowns, since Q never shows them.
        outside = varying - coordinates.matrices(parts[0]) - 1j * coordinates.matrices(parts[1])
        missed = np.hypot(solved.unseen * np.linalg.norm(rows), np.linalg.norm(outside))
        unseen = float(missed / max(float(np.linalg.norm(varying)), _NEGLIGIBLE * scale, 1e-300))
        equation = target.equation
        return replace(
            of_rdm,
            **self._affine(solved.blocks, mean.reshape(target.shape)),
            target=target.name,
            unseen=unseen if equation is None else max(unseen, of_rdm.unseen),
            _real=target.real,
            _subtracted=None if equation is None else (equation.mean_field, of_rdm),
        )
