"""What was built, what was found, and which back ends can run."""

import importlib
import platform

from rdmcore import _core
from rdmcore.backends.devices import cuda_module
from rdmcore.base.execution import instruction_set
from rdmcore.base.resources import memory_limit, thread_count
from rdmcore.base.summary import aligned
from rdmcore.base.versions import installed_version


def _cuda_rows() -> dict[str, str]:
    try:
        build = f"built for CUDA {importlib.import_module('rdmcore._cuda').toolkit}"
    except ModuleNotFoundError:
        build = "not built"
    except ImportError:
        build = "built, and cannot be loaded"
    try:
        state = f"available: {cuda_module().describe_device()}"
    except RuntimeError as error:
        state = str(error)
    return {"CUDA module": build, "backend cuda": state}


def configuration() -> dict[str, str]:
    """Return the rows that `show_config` prints."""
    supported = ", ".join(_core.instruction_sets())
    return {
        "version": installed_version("rdmcore"),
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{name: installed_version(name) for name in ("numpy", "scipy", "pyscf", "h5py", "cupy")},
        "compiler": _core.compiler,
        "instruction set": f"{instruction_set()}, of {supported}",
        "threads": str(thread_count(None)),
        "memory": f"{memory_limit() / 1e9:.1f} GB",
        "backend cpu": "available",
        "backend reference": "available; it runs on CuPy when the history is a CuPy array",
        **_cuda_rows(),
    }


def show_config() -> None:
    """Print what was built, what was found, and why a back end is unavailable.

    Examples:
        >>> import rdmcore
        >>> rdmcore.show_config()  # doctest: +ELLIPSIS
        rdmcore...backend cpu...available...
    """
    print(aligned("rdmcore", configuration()))
