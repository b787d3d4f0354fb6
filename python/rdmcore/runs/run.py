"""One run of a delay scheme, from its history to its last step, a segment at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rdmcore import _core
from rdmcore.backends.cuda import cuda_module
from rdmcore.base.execution import Execution
from rdmcore.base.progress import Progress
from rdmcore.base.resources import TooLargeError, require_memory
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.schemes.assessment import Assessment
from rdmcore.schemes.first_fit import first_fit
from rdmcore.schemes.model import Model
from rdmcore.schemes.segments import Carry, Solver, first_carry, segment_length
from rdmcore.systems.dynamics import kept_rows
from rdmcore.window.layout import Layout, first_computed_step

DIAGNOSTICS = ("residual", "condition", "rank", "error_estimate")
# cuSOLVER's gesvd counts its workspace in 32 bits, and has been reported wrong from order 19,000.
_MOST_CUDA_UNKNOWNS = 18_000


@dataclass(frozen=True)
class Settings:
    """The validated arguments of `propagate` that do not shape the model."""

    lags: str
    r_tol: float
    tolerance: float
    noise: float
    seed: int
    keep_state: bool
    every: int
    backend: str
    execution: Execution
    progress: bool | None
    inputs: dict[str, Any] = field(default_factory=dict)


def require_workspace(model: Model, layout: Layout, settings: Settings) -> None:
    """Refuse a window that cannot be solved in this machine's memory, or by its back end."""
    if settings.backend == "cuda" and model.unknowns > _MOST_CUDA_UNKNOWNS:
        raise TooLargeError(
            f'backend="cuda" takes at most {_MOST_CUDA_UNKNOWNS:,} unknowns, got '
            f'{model.unknowns:,}; reduce the number of states, or use backend="cpu"'
        )
    levels, count = model.levels, len(model.operators)
    threads, steps = settings.execution.threads, model.drive.steps
    advice = "reduce the delay, the stride or the number of states"
    if model.method == "pure":
        needed = 16.0 * (layout.span + layout.stride + 64) * levels * (levels + 8)
        needed += 16.0 * layout.stride * (layout.blocks + 2) * count * (levels + 4)
    else:
        needed = _core.workspace(layout, max(model.unknowns, 1), max(count, 1), threads)
        needed += 16.0 * levels**2 * (256 + 2 * threads * (count + 8))
        advice += ', or use method="pure"'
    length = min(segment_length(model, layout), steps)
    needed += 64.0 * (length + layout.span) * count + 32.0 * layout.span * model.mean.size
    if settings.keep_state and model.method != "pure":
        needed += 64.0 * length * model.system.n_states**2
    require_memory(needed, f"a window of {model.unknowns:,} unknowns with {layout}", advice)


class Run:
    """Yields the rows of a result in order. Between segments it can be saved and taken up again."""

    def __init__(
        self, model: Model, layout: Layout, settings: Settings, history: Array | None
    ) -> None:
        self.model, self.layout, self.settings = model, layout, settings
        length = None if history is None else len(history)
        self.start = first_computed_step(layout, model.drive.steps, length)
        require_workspace(model, layout, settings)
        module = cuda_module() if settings.backend == "cuda" else _core
        self._solver = Solver(model, layout, settings.r_tol, settings.keep_state, module)
        self.history: ComplexArray = (
            model.true_history(self.start, settings.execution) if history is None else history
        )
        self.carry: Carry | None = None
        self.assessment = Assessment()
        self.first_state: ComplexArray | None = None

    def columns(self) -> dict[str, tuple[tuple[int, ...], Any, Any]]:
        """Return the shape, the type and the value before `start` of each array of the result."""
        system = self.model.system
        rows = self.model.drive.steps // self.settings.every + 1
        columns: dict[str, tuple[tuple[int, ...], Any, Any]] = {
            "rdm": ((rows, system.n_orbitals, system.n_orbitals), np.complex128, np.nan)
        }
        for name in DIAGNOSTICS:
            columns[name] = (
                ((rows,), np.int64, -1) if name == "rank" else ((rows,), np.float64, np.nan)
            )
        if self.settings.keep_state:
            shape = (system.n_states,) * (1 if self.model.method == "pure" else 2)
            columns["state"] = ((rows, *shape), np.complex128, np.nan)
        return columns

    def times(self, row: int, count: int) -> RealArray:
        """Return the times of `count` rows from `row` on."""
        return np.arange(row, row + count) * self.settings.every * self.model.drive.dt

    def opening(self) -> dict[str, Array]:
        """Return the rows before `start`."""
        given = self.history[:: self.settings.every]
        return {
            name: given if name == "rdm" else np.full((len(given), *shape[1:]), blank, dtype)
            for name, (shape, dtype, blank) in self.columns().items()
        }

    def first_carry(self) -> Carry:
        """Return the state before the first segment."""
        model, span = self.model, self.layout.span
        window = model.values(self.history[-span:])
        carry = first_carry(model, window, self.start, self.settings.seed)
        if model.method != "pure" or model.observed == 0:
            return carry
        settings = self.settings
        self.first_state = first_fit(
            model, self.layout, self.history, settings.noise, settings.seed, settings.execution
        )
        return carry._replace(vectors=np.tile(self.first_state, (2, 1)))

    def segments(self, rdm: ComplexArray | None = None) -> Iterator[tuple[int, dict[str, Array]]]:
        """Yield `(first row, arrays)` for each segment. Q goes into `rdm` if that is given."""
        model, settings = self.model, self.settings
        carry = self.carry or self.first_carry()
        with Progress(model.drive.steps + 1, shown=settings.progress) as bar:
            for first, last, steady in self._solver.bounds(carry.step):

                def report(finished: int, first: int = first) -> None:
                    bar.reach(first + finished)
                    if settings.execution.report is not None:
                        settings.execution.report(first + finished)

                execution = settings.execution._replace(report=report)
                piece, carry = self._solver.advance(carry, last, steady, execution)
                bar.reach(last)
                diagnostics = piece.diagnostics
                self._add_idle_misfit(first, diagnostics["residual"])
                diagnostics["error_estimate"] = self.assessment.add(
                    model,
                    self.layout,
                    first,
                    diagnostics,
                    declared_noise=settings.noise,
                    tolerance=settings.tolerance,
                )
                self.carry = carry

                row, kept = kept_rows(first, settings.every)
                arrays = {name: diagnostics[name][kept] for name in DIAGNOSTICS}
                values = piece.values[kept]
                shape = (len(values), *model.mean.shape)
                matrices = np.empty(shape, np.complex128) if rdm is None else rdm[row:][: shape[0]]
                with np.errstate(over="ignore", invalid="ignore"):  # Divergence has its warning.
                    model.write_rdm(values, matrices)
                if rdm is None:
                    arrays["rdm"] = matrices
                if piece.states is not None:
                    arrays["state"] = embedded(piece.states[kept], model.basis)
                yield row, arrays

    def _add_idle_misfit(self, first: int, residual: RealArray) -> None:
        """Add the part of the history that no state can fit, which the core never sees."""
        span, stride = self.layout.span, self.layout.stride
        offset = first - self.start
        if offset >= span:
            return
        squares = np.zeros(self.layout.blocks * stride)
        squares[:span] = (self.model.values(self.history[-span:], self.model.idle) ** 2).sum(axis=1)
        onward = squares.reshape(-1, stride)[::-1].cumsum(axis=0)[::-1].ravel()
        affected = residual[: span - offset]
        affected[:] = np.hypot(affected, np.sqrt(onward[offset : offset + len(affected)]))

    def warning(self) -> str:
        """Return the text of the warning that the steps so far call for, or nothing."""
        return self.assessment.warning(self.model, self.layout, self.settings.tolerance)

    def description(self) -> dict[str, Any]:
        """Return the fields of a `Propagation` that are known before any step."""
        model, settings = self.model, self.settings
        return {
            "system": model.system,
            "drive": model.drive,
            "every": settings.every,
            "inputs": settings.inputs,
            "start": self.start,
            "delay": self.layout.blocks - 1,
            "stride": self.layout.stride,
            "lags": settings.lags,
            "method": model.method,
            "backend": settings.backend,
            "kept_states": model.levels,
            "unknowns": model.unknowns,
        }


def embedded(states: Array, basis: Array) -> ComplexArray:
    """Return vectors `(times, r)` or matrices `(times, r, r)` in the system's own states."""
    with np.errstate(over="ignore", invalid="ignore"):
        full: ComplexArray = (
            states @ basis.T if states.ndim == 2 else basis @ states @ basis.conj().T
        )
    return full
