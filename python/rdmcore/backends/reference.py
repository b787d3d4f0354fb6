"""The back end that runs `paper_equations`: slow, and independent of the compiled solver."""

import importlib
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from rdmcore.backends.backend import Backend, Work
from rdmcore.backends.cpu import flop_rate
from rdmcore.base.execution import Execution

_NUMPY_CALL_SECONDS = 2e-5


@dataclass(frozen=True)
class ReferenceBackend(Backend):
    """It runs on CuPy if `on_device`, and on NumPy otherwise."""

    name = "reference"

    on_device: bool = False

    @property
    def arrays(self) -> ModuleType:
        """NumPy or CuPy."""
        return importlib.import_module("cupy") if self.on_device else np

    def host_bytes(self, work: Work, execution: Execution) -> float:
        width = _width(work)
        window = 16.0 * width * (3 * width + 8 * work.layout.blocks * work.n_orbitals**2)
        return window + 16.0 * work.layout.span * work.n_states**2

    def seconds(self, work: Work, execution: Execution) -> float:
        width = _width(work)
        rows = 2 * work.layout.blocks * work.n_orbitals**2
        flops = 30.0 * rows * width * min(rows, width) + 8.0 * work.layout.span * work.n_states**3
        step = flops / flop_rate(execution, 1) + _NUMPY_CALL_SECONDS * (work.layout.span + 20)
        return step * (work.driven + work.steady)


def _width(work: Work) -> int:
    return 2 * work.n_states if work.jacobians else work.n_states**2
