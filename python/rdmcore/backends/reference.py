"""The back end that runs `paper_equations`: slow, and independent of the compiled solver."""

import importlib
from dataclasses import dataclass
from typing import Any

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
    def arrays(self) -> Any:
        """The array library."""
        return importlib.import_module("cupy") if self.on_device else np

    def host_bytes(self, work: Work, execution: Execution) -> float:
        width, layout = _width(work), work.layout
        window = 16.0 * width * (3 * width + 8 * layout.blocks * work.n_orbitals**2)
        return window + 16.0 * layout.span * work.n_states**2

    def seconds(self, work: Work, execution: Execution) -> float:
        width, layout = _width(work), work.layout
        rows = 2 * layout.blocks * work.n_orbitals**2
        flops = 30.0 * rows * width * min(rows, width) + 8.0 * layout.span * work.n_states**3
        step = flops / flop_rate(execution, 1) + _NUMPY_CALL_SECONDS * (layout.span + 20)
        return step * (work.driven + work.steady)


def _width(work: Work) -> int:
    return 2 * work.n_states if work.jacobians else work.n_states**2
