import os
import shutil
import subprocess
from pathlib import Path

import pytest
import scipy

from tests.cmake import cmake


@pytest.mark.slow
@pytest.mark.parametrize("sanitizers", ["address,undefined", "thread"])
def test_the_cpp_tests_are_clean(sanitizers, tmp_path):
    lapack = next(Path(scipy.__file__).parents[1].glob("scipy.libs/*openblas*"), None)
    if lapack is None:
        pytest.skip("this SciPy is not a Linux wheel with its own LAPACK")
    cmake(
        "-S",
        Path(__file__).parent / "cpp",
        "-B",
        tmp_path,
        "-G",
        "Ninja",
        f"-DSANITIZE={sanitizers}",
    )
    cmake("--build", tmp_path, "--parallel", "2")
    # The sanitizers of GCC 12 cannot start under the address randomisation of newer kernels.
    can_fix = shutil.which("setarch") and subprocess.run(["setarch", "-R", "true"]).returncode == 0
    for command in ([tmp_path / "core_tests", lapack], [tmp_path / "ci_tests"]):
        done = subprocess.run(
            [*(["setarch", "-R"] if can_fix else []), *command],
            # Older wheels leave it to SciPy's modules to find the Fortran runtime beside LAPACK.
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "LD_LIBRARY_PATH": str(lapack.parent)},
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert (done.returncode, done.stdout, done.stderr) == (0, "all C++ tests passed\n", "")
