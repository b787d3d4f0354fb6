import contextlib
import importlib
import os
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import rdmcore
from tests.cuda.cupy_cases import CupyCases
from tests.synthetic import PULSE, STEP, synthetic


def unwrapped(value):
    if isinstance(value, list | tuple):
        return type(value)(map(unwrapped, value))
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array met a device array")
    return value.get() if isinstance(value, DeviceArray) else value


def on_device(function):
    def call(*arguments, **options):
        result = function(*unwrapped(arguments), **options)
        if isinstance(result, tuple):
            return tuple(map(DeviceArray, result))
        return DeviceArray(result) if isinstance(result, np.ndarray | np.generic) else result

    return call


class DeviceArray:
    """As strict as CuPy's: it neither turns into a NumPy array nor mixes with one."""

    __module__ = "cupy"

    def __init__(self, values):
        self._values = np.asarray(values)

    def get(self):
        return self._values

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion to a NumPy array")

    def __getattr__(self, name):
        member = getattr(self._values, name)
        if name.startswith("__"):
            raise AttributeError(name)
        if isinstance(member, np.ndarray):
            return DeviceArray(member)
        return on_device(member) if callable(member) else member


for special in [
    "add",
    "sub",
    "mul",
    "rmul",
    "truediv",
    "matmul",
    "lt",
    "gt",
    "getitem",
    "setitem",
    "len",
    "float",
    "int",
    "bool",
]:
    setattr(DeviceArray, f"__{special}__", on_device(getattr(np.ndarray, f"__{special}__")))


class TestImitatedCupy(CupyCases):
    backend = "cpu"

    @pytest.fixture
    def cupy(self, monkeypatch):
        module = types.ModuleType("cupy")
        for name in ("concatenate", "einsum", "eye", "hstack", "kron", "stack", "vstack", "zeros"):
            setattr(module, name, on_device(getattr(np, name)))
        module.linalg = types.SimpleNamespace(
            **{name: on_device(getattr(np.linalg, name)) for name in ("norm", "qr", "svd")}
        )
        module.asarray = module.ndarray = DeviceArray
        monkeypatch.setitem(sys.modules, "cupy", module)
        extensions = types.SimpleNamespace(errstate=lambda linalg: contextlib.nullcontext())
        monkeypatch.setitem(sys.modules, "cupyx", extensions)
        return module


def run(**options):
    return rdmcore.propagate(synthetic(2), PULSE, dt=STEP, steps=70, delay=12, stride=4, **options)


def test_auto_leaves_a_small_run_to_the_cpu():
    assert run().backend == "cpu"


def test_a_build_without_cuda_says_so(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rdmcore._cuda", None)
    with pytest.raises(rdmcore.BackendUnavailableError, match="built without CUDA"):
        run(backend="cuda")
    rdmcore.show_config()
    assert "RDMCORE_CUDA=1" in capsys.readouterr().out


@pytest.mark.skipif(os.environ.get("RDMCORE_CUDA") != "1", reason="no CUDA build was asked for")
def test_the_real_module_loads_and_never_falls_back():
    reason = importlib.import_module("rdmcore._cuda").unavailable_reason()
    if reason:
        with pytest.raises(rdmcore.BackendUnavailableError, match=r"driver|device"):
            run(backend="cuda")
    else:
        assert run(backend="cuda").backend == "cuda"


def test_a_run_imports_none_of_the_heavy_packages():
    script = """
import sys, rdmcore
from tests.synthetic import PULSE, synthetic
rdmcore.propagate(synthetic(2), PULSE, dt=0.1, steps=99)
print(*sorted({"pyscf", "matplotlib", "cupy", "h5py", "rdmcore._cuda"} & set(sys.modules)))
"""
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root).strip() == b""
