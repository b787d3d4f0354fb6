"""The CUDA back end."""

from collections.abc import Callable
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import cast

from rdmcore import _core
from rdmcore.backends import cuda_cost, devices
from rdmcore.backends.backend import CompiledBackend, Work
from rdmcore.backends.cpu import CpuBackend
from rdmcore.backends.devices import cuda_module
from rdmcore.base.execution import Execution
from rdmcore.base.resources import TooLargeError, available_cores
from rdmcore.base.types import Array
from rdmcore.window.segment import Segment

# cuSOLVER counts some of its workspaces in 32 bits, and has been reported wrong from order 19,000.
_MOST_UNKNOWNS = 18_000
# With fewer, the host takes a field-free step in about the time that the GPU needs for it.
_STEADY_UNKNOWNS_WORTH_DEVICE = 200
_ADVICE = 'reduce the delay or the number of states, or use backend="cpu"'
_STAGED_BYTES = 2**26  # Propagators on their way to the device.


def _steady_is_small(unknowns: int) -> bool:
    return unknowns < _STEADY_UNKNOWNS_WORTH_DEVICE


def _on_device(function: Callable[..., dict[str, Array]], *arguments: object) -> dict[str, Array]:
    """Keep a lack of the GPU's memory from being reported as one of the host's."""
    try:
        return function(*arguments)
    except MemoryError as error:
        if not str(error).startswith("the GPU"):
            raise
        raise TooLargeError(str(error), f"free some, {_ADVICE}") from None


class CudaBackend(CompiledBackend):
    name = "cuda"

    @property
    def solver(self) -> ModuleType:
        module = cuda_module()
        devices.assign_device(module)

        def run_steady(segment: Segment, *arguments: object) -> dict[str, Array]:
            solver = _core if _steady_is_small(len(segment.probes)) else module
            return _on_device(solver.run_steady, segment, *arguments)

        solver = SimpleNamespace(
            run_driven=partial(_on_device, module.run_driven),
            run_linearised=partial(_on_device, module.run_linearised),
            run_steady=run_steady,
        )
        return cast(ModuleType, solver)

    def require_available(self) -> None:
        cuda_module()

    def require_supported(self, work: Work) -> None:
        if work.unknowns > _MOST_UNKNOWNS:
            raise TooLargeError(
                f'backend="cuda" takes at most {_MOST_UNKNOWNS:,} unknowns, got {work.unknowns:,}',
                _ADVICE,
            )
        known = devices.known_device()
        needed = cuda_cost.least_device_bytes(work)
        if known is not None and needed > known.bytes:
            raise TooLargeError(
                f"one window of {work.unknowns:,} unknowns with {work.layout} needs "
                f"{needed / 1e9:.3g} GB on the GPU, which has {known.bytes / 1e9:.3g} GB",
                _ADVICE,
            )

    def is_free(self, work: Work) -> bool:
        """Tell whether other programs leave the GPU open, with room for one window."""
        module = cuda_module()
        try:
            devices.assign_device(module)
            return bool(module.usable_bytes() >= cuda_cost.least_device_bytes(work))
        except (RuntimeError, MemoryError):
            return False

    def host_bytes(self, work: Work, execution: Execution) -> float:
        staged = 16.0 * work.n_states**2 * work.observables + _STAGED_BYTES
        shares_work = work.jacobians or _steady_is_small(work.unknowns)
        return max(staged, CpuBackend().host_bytes(work, execution) if shares_work else 0)

    def seconds(self, work: Work, execution: Execution) -> float:
        """Return the time on the current GPU, or on an H100 until CUDA has been loaded."""
        device = cuda_cost.sliding_seconds(work) if work.sliding > 0 else 0.0
        host = cuda_cost.STARTING_SECONDS
        if work.moving:
            moving = work._replace(driven=work.moving, steady=0)
            host += CpuBackend().seconds(moving, execution)
        if work.steady and not work.jacobians:
            if _steady_is_small(work.unknowns):
                host += CpuBackend().seconds(work._replace(driven=0, driven_steps=0), execution)
            else:
                device += cuda_cost.steady_seconds(work)
        if (known := devices.known_device()) is not None:
            workers = available_cores() / execution.threads if devices.is_worker() else 1
            device *= cuda_cost.slowdown(known) * max(1, workers / cuda_module().device_count())
        return host + device
