"""The CUDA back end."""

import importlib
from types import ModuleType

BACKENDS = ("auto", "cpu", "cuda", "reference")


class BackendUnavailableError(RuntimeError):
    """The back end that was asked for cannot run here. No other takes its place."""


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
