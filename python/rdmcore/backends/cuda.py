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
from rdmcore.base.types import Array
from rdmcore.window.segment import Segment

# cuSOLVER counts some of its workspaces in 32 bits, and has been reported wrong from order 19,000.
_MOST_UNKNOWNS = 18_000
# Its QR counts entries in 32 bits, and a group of windows has up to twice the rows of one.
_MOST_ENTRIES = (2**31 - 1) // 2
# With fewer, the host takes a field-free step in about the time that the GPU needs for it.
_STEADY_UNKNOWNS_WORTH_DEVICE = 200
_ADVICE = 'reduce the delay or the number of states, or use backend="cpu"'
_STAGED_BYTES = 2**26  # Propagators on their way to the device.


def _steady_is_small(unknowns: int) -> bool:
    return unknowns < _STEADY_UNKNOWNS_WORTH_DEVICE


def _on_device(function: Callable[..., dict[str, Array]], *arguments: object) -> dict[str, Array]:
    """Run on the GPU, and keep a lack of its memory from being reported as the host's."""
    try:
        outputs = function(*arguments)
    except MemoryError as error:
        if not str(error).startswith("the GPU"):
            raise
        raise TooLargeError(str(error), f"free some, {_ADVICE}") from None
    devices.note_use()
    return outputs


class CudaBackend(CompiledBackend):
    name = "cuda"
    least_seconds = cuda_cost.WARM_START_SECONDS

    @property
    def solver(self) -> ModuleType:
        module = cuda_module()
        devices.assign_device(module)

        def run_steady(segment: Segment, *arguments: Any) -> dict[str, Array]:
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
        entries = work.equations * work.unknowns
        if entries > _MOST_ENTRIES:
            raise TooLargeError(
                f'backend="cuda" takes at most {_MOST_ENTRIES:,} entries in a window\'s matrix, '
                f"got {entries:,} with {work.layout}",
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
        is_warm = devices.has_been_used()
        host = cuda_cost.WARM_START_SECONDS if is_warm else cuda_cost.COLD_START_SECONDS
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
