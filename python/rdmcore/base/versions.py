"""The versions of installed packages, found without importing them."""

from contextlib import suppress
from functools import cache
from importlib import metadata

# CuPy's wheels are named after the CUDA release.
_DISTRIBUTIONS = {"cupy": ("cupy-cuda13x", "cupy-cuda12x", "cupy")}


@cache
def installed_version(package: str) -> str:
    """Return a package's version, or "not installed"."""
    for name in _DISTRIBUTIONS.get(package, (package,)):
        with suppress(metadata.PackageNotFoundError):
            return metadata.version(name)
    return "not installed"
