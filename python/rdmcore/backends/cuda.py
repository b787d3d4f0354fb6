"""The CUDA back end, and the model of its cost."""

import importlib
import math
from types import ModuleType

from rdmcore.backends.backend import BackendUnavailableError, CompiledBackend, Work
from rdmcore.base.execution import Execution
from rdmcore.base.resources import TooLargeError

# cuSOLVER's gesvd counts its workspace in 32 bits, and has been reported wrong from order 19,000.
_MOST_UNKNOWNS = 18_000


def cuda_module() -> ModuleType:
    """Return the CUDA extension, or raise an error that says why it cannot run."""
    try:
        module = importlib.import_module("rdmcore._cuda")
    except ModuleNotFoundError:
        reason = (
            "this installation was built without CUDA; install it again from the source with "
            'RDMCORE_CUDA=1 pip install ".[cuda]"'
        )
    except ImportError as error:
        reason = f'NVIDIA\'s libraries cannot be loaded ({error}); the "cuda" extra installs them'
    else:
        reason = module.unavailable_reason()
        if not reason:
            return module
    raise BackendUnavailableError(f'backend="cuda" is unavailable: {reason}')


class CudaBackend(CompiledBackend):
    name = "cuda"

    @property
    def solver(self) -> ModuleType:
        return cuda_module()

    def require_available(self) -> None:
        cuda_module()

    def require_supported(self, work: Work) -> None:
        if work.unknowns > _MOST_UNKNOWNS:
            raise TooLargeError(
                f'backend="cuda" takes at most {_MOST_UNKNOWNS:,} unknowns, got {work.unknowns:,}',
                'reduce the number of states, or use backend="cpu"',
            )

    def host_bytes(self, work: Work, execution: Execution) -> float:
        return 16.0 * work.n_states**2 * (256 + work.observables)

    def seconds(self, work: Work, execution: Execution) -> float:
        return math.inf
