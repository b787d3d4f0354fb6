"""The CUDA back end."""

from collections.abc import Callable
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any, cast

from rdmcore import _core
from rdmcore.backends import cuda_cost, devices
from rdmcore.backends.backend import CompiledBackend, Work
from rdmcore.backends.cpu import CpuBackend
from rdmcore.backends.devices import cuda_module
from rdmcore.base.execution import Execution
from rdmcore.base.resources import TooLargeError, available_cores
from rdmcore.window.segment import Segment

__all__ = ["CudaBackend", "cuda_module"]

# cuSOLVER counts some of its workspaces in 32 bits, and has been reported wrong from order 19,000.
_MOST_UNKNOWNS = 18_000
# With fewer, the host takes a field-free step in about the time that the GPU needs for it.
_STEADY_UNKNOWNS_WORTH_DEVICE = 200
_ADVICE = 'reduce the delay or the number of states, or use backend="cpu"'
_STAGED_BYTES = 2**26  # Propagators on their way to the device.


def _steady_is_small(unknowns: int) -> bool:
    return unknowns < _STEADY_UNKNOWNS_WORTH_DEVICE


def _on_device(function: Callable[..., Any], *arguments: Any) -> Any:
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
        devices.take_seat(module)

        def run_steady(segment: Segment, *arguments: Any) -> Any:
            if _steady_is_small(len(segment.probes)):
                return _core.run_steady(segment, *arguments)
            return _on_device(module.run_steady, segment, *arguments)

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
        known, needed = devices.known_devices(), cuda_cost.least_device_bytes(work)
        if known is not None and needed > known[0].bytes:
            raise TooLargeError(
                f"one window of {work.unknowns:,} unknowns with {work.layout} needs "
                f"{needed / 1e9:.3g} GB on the GPU, which has {known[0].bytes / 1e9:.3g} GB",
                _ADVICE,
            )

    def is_free(self, work: Work) -> bool:
        """Tell whether other programs leave the GPU open, with room for one window."""
        module = cuda_module()
        try:
            devices.take_seat(module)
            return bool(module.usable_bytes() >= cuda_cost.least_device_bytes(work))
        except (RuntimeError, MemoryError):
            return False

    def host_bytes(self, work: Work, execution: Execution) -> float:
        staged = 16.0 * work.n_states**2 * work.observables + _STAGED_BYTES
        shares_work = work.jacobians or _steady_is_small(work.unknowns)
        return max(staged, CpuBackend().host_bytes(work, execution) if shares_work else 0)

    def seconds(self, work: Work, execution: Execution) -> float:
        """Return the time on the current GPU, or on an H100 until CUDA has been loaded."""
        sliding = work.driven + (work.steady if work.jacobians else 0) - work.moving
        device = cuda_cost.sliding_seconds(work, sliding) if sliding > 0 else 0.0
        host = cuda_cost.STARTING_SECONDS
        if work.moving:
            moving = work._replace(driven=work.moving, steady=0)
            host += CpuBackend().seconds(moving, execution)
        if work.steady and not work.jacobians:
            if _steady_is_small(work.unknowns):
                host += CpuBackend().seconds(work._replace(driven=0, driven_steps=0), execution)
            else:
                device += cuda_cost.steady_seconds(work)
        if (known := devices.known_devices()) is not None:
            workers = available_cores() / execution.threads if devices.is_worker() else 1
            device *= cuda_cost.slowdown(known[0]) * max(1, workers / known[1])
        return host + device
