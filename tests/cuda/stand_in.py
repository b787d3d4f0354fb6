"""Builds the CUDA back end against the stand-in in `double/`, and controls that stand-in."""

import ctypes
import importlib.util
import os
import shutil
import sys
from pathlib import Path

import pytest
from scipy.linalg import cython_blas, cython_lapack

from tests.cmake import cmake

ROOT = Path(__file__).parents[2]


def nvidia_headers():
    packages = importlib.util.find_spec("nvidia")
    roots = (
        [Path(path) / "cu13" for path in packages.submodule_search_locations] if packages else []
    )
    for root in [*roots, Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"))]:
        if all((root / "include" / name).exists() for name in ("cusolverDn.h", "crt")):
            return root / "include"
    missing = 'NVIDIA\'s headers are missing; pip install ".[cuda-headers]"'
    if os.environ.get("RDMCORE_CUDA") == "1":
        pytest.fail(missing)
    pytest.skip(missing)


class Builder:
    """Builds from a copy of cuda/, so that a test can plant a mistake in it."""

    def __init__(self, directory):
        import pybind11

        self.directory, self.builds = directory, 0
        shutil.copytree(ROOT / "cuda", directory / "sources")
        cmake(
            "-S", ROOT / "tests/cuda/double", "-B", directory / "build", "-G", "Ninja",
            f"-DBACKEND_SOURCES={directory / 'sources'}", f"-DCUDA_HEADERS={nvidia_headers()}",
            f"-Dpybind11_DIR={pybind11.get_cmake_dir()}", f"-DPython_EXECUTABLE={sys.executable}",
        )  # fmt: skip

    def build(self):
        cmake("--build", self.directory / "build", "--parallel", "2")
        self.builds += 1
        destination = self.directory / f"build{self.builds}" / "_cuda.so"
        destination.parent.mkdir()
        shutil.copy(next((self.directory / "build").glob("_cuda*.so")), destination)
        return StandIn(destination)

    def build_with_mistake(self, file, right, wrong):
        path = self.directory / "sources" / file
        text = path.read_text()
        assert text.count(right) == 1
        path.write_text(text.replace(right, wrong))
        try:
            return self.build()
        finally:
            path.write_text(text)


def capsule_address(capsule):
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.c_void_p(pointer(capsule, name(capsule)))


class StandIn:
    def __init__(self, path):
        spec = importlib.util.spec_from_file_location(f"{path.parent.name}._cuda", path)
        self.module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(self.module)
        self.library = ctypes.CDLL(path)
        self.library.stand_in_counter.restype = ctypes.c_longlong
        self.library.stand_in_violations.restype = ctypes.c_char_p
        exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
        for name in ("dgemm", "zgemm", "dtrsm", "dgeqrf", "dpotrf", "dsyevd"):
            self.library.stand_in_install(name.encode(), capsule_address(exported[name]))

    def reset(self, capacity=2**33, devices=1):
        self.module.release_handles()
        self.library.stand_in_reset(ctypes.c_longlong(capacity), ctypes.c_longlong(devices))

    def treat_as_large(self, flops_between_waits):
        """Until the next reset, take the routes of the largest windows, and calls in pieces."""
        self.library.stand_in_treat_as_large(ctypes.c_double(flops_between_waits))

    def inject(self, name, *, after=0, times=10**9):
        self.library.stand_in_inject(
            name.encode(), ctypes.c_longlong(after), ctypes.c_longlong(times)
        )

    def counter(self, name):
        return self.library.stand_in_counter(name.encode())

    def held(self):
        """Return how many resources are left, once the cached library handles are gone."""
        self.module.release_handles()
        return self.counter("resources")

    @property
    def violations(self):
        return self.library.stand_in_violations().decode()
