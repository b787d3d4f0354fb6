"""The compiled core on the host's threads, and the model of its cost."""

import math
from types import ModuleType

from rdmcore import _core
from rdmcore.backends.backend import CompiledBackend, Work
from rdmcore.base.execution import Execution
from rdmcore.base.resources import available_cores

# `benchmarks/cost_model.py` compares the predictions with measured runs. These constants were
# fitted to it on an AMD EPYC with AVX-512.
_FLOPS_PER_CORE = {"avx512": 4e10, "avx2": 2.4e10, "baseline": 8e9}
_STEP_SECONDS = 4e-7  # What a step takes however small it is.
_JACOBIAN_SECONDS = 3e-6  # What a pure state's block adds to that.
_SOLVE_SLOWDOWN = 1.5  # A triangular solve reads each entry once, and waits for memory.
_SVD_FLOPS = 40  # Times p³, at the rate above.
_PARALLEL_SHARE = 0.92  # Of a run's time on one core.
# The search factors about 20 windows, and takes the SVD of 2 that are too short.
_SURVEYED_WINDOWS = 20
_SURVEYED_SVDS = 2


def flop_rate(execution: Execution, most_threads: float = math.inf) -> float:
    """Return the floating-point operations in a second, by Amdahl's law."""
    threads = min(execution.threads, available_cores(), most_threads)
    serial = 1 - _PARALLEL_SHARE + _PARALLEL_SHARE / threads
    return _FLOPS_PER_CORE[execution.instruction_set] / serial


def block_flops(work: Work) -> float:
    """Return the work to build one block from its propagator."""
    return work.observables * work.n_states**2 * (12.0 if work.jacobians else 8.0 * work.n_states)


def fresh_factor_flops(work: Work) -> float:
    """Return the work to factor one window from its rows."""
    side = min(work.equations, work.unknowns)
    svd = _SVD_FLOPS * side**2 * work.unknowns if work.needs_svd else 0
    return 2.0 * work.equations * work.unknowns * side + svd


def _merged_rows(work: Work) -> float:
    """Return the rows folded for each window, where 2**level of them share one merge."""
    layout = work.layout
    largest = min(_core.largest_group, layout.blocks // 4) if layout.aligned else 1
    levels = range(max(largest, 1).bit_length())
    rows: float = min(
        work.unknowns / 3 / 2**level + work.observed * (level + 2) for level in levels
    )
    return rows + _core.update_overhead_rows


def sliding_factor_flops(work: Work) -> float:
    """Return the work for each window's factor, when it comes from those of its neighbours."""
    size = work.unknowns
    if work.equations < size:
        return fresh_factor_flops(work)
    if work.truncating:
        return 2.0 * size**2 * _merged_rows(work) + _SVD_FLOPS * size**3
    if work.layout.blocks < _core.blocks_worth_exchanges:
        return 2.0 * size**2 * _merged_rows(work)
    return 2.0 * size**2 * 2 * work.observed


def search_seconds(work: Work, execution: Execution) -> float:
    """Return the time to choose a window like this one."""
    flops = _SURVEYED_WINDOWS * fresh_factor_flops(work)
    flops += _SURVEYED_SVDS * fresh_factor_flops(work._replace(truncating=True))
    flops += 16.0 * work.n_states**3 * work.driven_steps
    return flops / flop_rate(execution)


def driven_fit_flops(work: Work) -> float:
    """Return the work of 8 passes over a triangle and 6 over a block, for the four columns."""
    return 8.0 * work.unknowns * (4 * work.unknowns + 6 * work.observables)


def steady_fit_flops(work: Work) -> float:
    """Return the work of 5 passes over a block, and of a quarter of one over a triangle."""
    return 8.0 * work.unknowns * (work.unknowns / 8 + 5 * work.observables)


class CpuBackend(CompiledBackend):
    name = "cpu"

    @property
    def solver(self) -> ModuleType:
        return _core

    def host_bytes(self, work: Work, execution: Execution) -> float:
        size = work.n_states
        rows = max(work.observables, 1)
        if work.jacobians:
            sizes = (work.layout, max(size, 2), rows, execution.threads)
            afresh = _core.pure_workspace(*sizes, False) if work.moving else 0
            return max(_core.pure_workspace(*sizes, True), afresh)
        needed = _core.workspace(work.layout, max(work.unknowns, 1), rows, execution.threads)
        matrices = _core.times_per_batch + 2 * execution.threads * (rows + 8)
        return needed + 16.0 * size**2 * matrices

    def seconds(self, work: Work, execution: Execution) -> float:
        layout = work.layout
        small = work.unknowns < _core.unknowns_worth_threads
        flops = 8.0 * work.n_states**3 * work.driven_steps + fresh_factor_flops(work)
        if work.driven or work.jacobians:
            flops += (work.sliding + layout.span) * block_flops(work)
            flops += work.sliding * sliding_factor_flops(work)
            flops += work.sliding * _SOLVE_SLOWDOWN * driven_fit_flops(work)
            flops += min(layout.stride, work.sliding) * fresh_factor_flops(work)
        flops += work.moving * 2 * (fresh_factor_flops(work) + layout.blocks * block_flops(work))
        seconds = flops / flop_rate(execution, 1 if small else math.inf)
        if not work.jacobians:  # Steady windows share one factor, and only lanes run in parallel.
            lanes = layout.stride if layout.aligned and not small else 1
            flops = work.steady * _SOLVE_SLOWDOWN * steady_fit_flops(work)
            seconds += flops / flop_rate(execution, lanes)
        step_seconds = _STEP_SECONDS + (_JACOBIAN_SECONDS if work.jacobians else 0)
        return seconds + step_seconds * (work.driven + work.steady)
