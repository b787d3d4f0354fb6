"""What must hold for CuPy arrays. A subclass provides the fixture `cupy`, and a back end."""

import numpy as np
import pytest

import rdmcore
from tests.synthetic import PULSE, STEP, synthetic


class CupyCases:
    backend = None

    @pytest.mark.parametrize("method", ["constrained", "raw", "pure"])
    def test_a_device_history_gives_a_device_result(self, cupy, method):
        system, options = synthetic(2), {"dt": STEP, "steps": 70, "delay": 12, "stride": 4}
        exact = rdmcore.tdci(system, PULSE, dt=STEP, steps=70)
        for backend in ("reference", self.backend):
            run = rdmcore.propagate(
                system, PULSE, history=cupy.asarray(exact.rdm[:52]), method=method,
                backend=backend, keep_state=True, **options,
            )  # fmt: skip
            assert isinstance(run.rdm, cupy.ndarray)
            assert rdmcore.mae(run, exact).max() < 1e-10

    def test_every_array_argument_may_be_on_the_device(self, cupy):
        host = synthetic(2)
        system = rdmcore.System(*map(cupy.asarray, (host.energies, host.dipole, host.b_tensor)))
        field = PULSE(np.arange(70) * STEP)
        run = rdmcore.propagate(
            system, cupy.asarray(field), dt=STEP, steps=70, delay=12, stride=4,
            initial=cupy.asarray(np.array([0.6, 0.8j, 0])), states=cupy.asarray(np.arange(3)),
            backend=self.backend,
        )  # fmt: skip
        exact = rdmcore.tdci(host, field, dt=STEP, steps=70, initial=[0.6, 0.8j, 0])
        assert isinstance(run.rdm, np.ndarray)
        assert rdmcore.mae(run, exact).max() < 1e-10
