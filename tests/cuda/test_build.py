"""What a build makes of a toolkit that will not do. The toolkits are mock folders."""

import sys
from pathlib import Path

import pytest

import rdmcore
from rdmcore.backends import devices
from tests.cmake import cmake
from tests.synthetic import PULSE, STEP, synthetic


def mock_toolkit(root, release):
    for folder in ("bin", "include", "lib"):
        (root / folder).mkdir(parents=True)
    nvcc = root / "bin/nvcc"
    nvcc.write_text(f"#!/bin/sh\necho 'Cuda compilation tools, release {release}, V{release}.1'\n")
    nvcc.chmod(0o755)
    for name in ("cuda_runtime.h", "cublas_v2.h", "cusolverDn.h"):
        (root / "include" / name).write_text("#include <absent.h>\n")
    for name in ("cudart", "cublas", "cusolver"):
        (root / f"lib/lib{name}.so").touch()


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    return tmp_path_factory.mktemp("build")


def configure(build, toolkit, wanted="AUTO"):
    pybind11 = pytest.importorskip("pybind11")
    cmake(
        "-S", Path(__file__).parents[2], "-B", build, "-G", "Ninja",
        f"-DCUDAToolkit_ROOT={toolkit}", f"-DRDMCORE_CUDA={wanted}",
        f"-Dpybind11_DIR={pybind11.get_cmake_dir()}", f"-DPython_EXECUTABLE={sys.executable}",
    )  # fmt: skip


@pytest.mark.parametrize(
    ("release", "removed", "reason"),
    [
        ("12.4", None, "my cuda is CUDA 12.4, and 13 or later is needed"),
        ("13.0", "lib/libcusolver.so", "my cuda lacks libcusolver"),
        ("13.0", None, "my cuda cannot compile library.cpp (error: "),
        (None, None, "as no usable CUDA toolkit was found. "),
    ],
)
def test_the_package_is_for_the_cpu_and_says_why(
    build, tmp_path, monkeypatch, capsys, release, removed, reason
):
    toolkit = tmp_path / "my cuda"
    if release:
        mock_toolkit(toolkit, release)
    if removed:
        (toolkit / removed).unlink()
    configure(build, toolkit)
    assert "cuda_module.cpp" not in (build / "build.ninja").read_text()

    cmake("--install", build, "--component", "reason", "--prefix", tmp_path)
    monkeypatch.setattr(devices, "_BUILD_NOTE", tmp_path / "rdmcore" / devices._BUILD_NOTE.name)
    monkeypatch.setitem(sys.modules, "rdmcore._cuda", None)
    with pytest.raises(rdmcore.BackendUnavailableError) as error:
        rdmcore.propagate(synthetic(2), PULSE, dt=STEP, steps=70, backend="cuda")
    assert reason in str(error.value)
    rdmcore.show_config()
    assert reason in " ".join(capsys.readouterr().out.split())


def test_a_build_that_asks_for_cuda_fails_with_the_reason(build, tmp_path):
    mock_toolkit(tmp_path, "12.4")
    with pytest.raises(AssertionError, match=r"is\s+CUDA\s+12\.4"):
        configure(build, tmp_path, wanted="1")
