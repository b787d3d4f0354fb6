"""Run these on a real device with `pytest -m gpu`."""

import pytest

import rdmcore
from rdmcore.backends.cuda import cuda_module
from tests.cuda.cupy_cases import CupyCases
from tests.cuda.device_parity import DeviceParity


@pytest.mark.gpu
class TestDevice(DeviceParity, CupyCases):
    backend = "cuda"

    @pytest.fixture(autouse=True)
    def device(self, request):
        try:
            cuda_module()
        except rdmcore.BackendUnavailableError as error:
            (pytest.fail if request.config.option.markexpr == "gpu" else pytest.skip)(str(error))

    @pytest.fixture
    def cupy(self):
        return pytest.importorskip("cupy")
