"""From the argument `backend` to a back end."""

from contextlib import suppress

from rdmcore.backends.backend import Backend, BackendUnavailableError, Work
from rdmcore.backends.cpu import CpuBackend
from rdmcore.backends.cuda import CudaBackend
from rdmcore.backends.reference import ReferenceBackend
from rdmcore.base.execution import Execution
from rdmcore.base.resources import TooLargeError

BACKENDS = ("auto", "cpu", "cuda", "reference")

# Each prediction can be wrong by as much, and the CPU has fewer ways to fail.
WORTHWHILE_GAIN = 2


def candidates(name: str, *, on_device: bool = False) -> list[Backend]:
    """Return the back ends that a name allows. The first is the one to fall back on."""
    if name == "auto":
        return [CpuBackend(), CudaBackend()]
    known = (CpuBackend(), CudaBackend(), ReferenceBackend(on_device))
    backend = next(backend for backend in known if backend.name == name)
    backend.require_available()
    return [backend]


def fastest(backends: list[Backend], work: Work, execution: Execution) -> tuple[Backend, float]:
    """Return the first back end and its seconds, unless another can run and is much faster."""
    first, *others = backends
    usual = first.seconds(work, execution)
    for other in others:
        if WORTHWHILE_GAIN * other.least_seconds > usual:
            continue
        # Looking for a GPU takes longer than a small run, so a fast one is assumed until then.
        if WORTHWHILE_GAIN * other.seconds(work, execution) <= usual:
            with suppress(BackendUnavailableError, TooLargeError):
                other.require_available()
                other.require_supported(work)
                seconds = other.seconds(work, execution)  # Now for the GPU that was found.
                if WORTHWHILE_GAIN * seconds <= usual and other.is_free(work):
                    return other, seconds
    return first, usual
