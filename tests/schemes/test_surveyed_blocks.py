"""The blocks that a search examines, from propagators that it keeps between surveys."""

import numpy as np
import pytest

import rdmcore
from rdmcore.runs.options import Options
from rdmcore.runs.plan import prepare
from rdmcore.schemes import linear
from tests.core.problems import propagators
from tests.synthetic import PULSE, STEP, synthetic


@pytest.mark.parametrize("kept_bytes", [0, 20_000, 2**23])
def test_kept_propagators_give_the_blocks_of_any_later_request(monkeypatch, kept_bytes):
    monkeypatch.setattr(linear, "_KEPT_BYTES", kept_bytes)
    field = PULSE + rdmcore.Kick(0.3, 350.4 * STEP)
    plan = prepare(synthetic(3), field, Options(dt=STEP, steps=500, delay=20, stride=2))
    blocks = plan.scheme.blocks(plan.execution)
    for steps in ([40, 0, 7, 7], [500, 0, 41, 351, 40, 300], [360, 9, 120], [9, 499, 350]):
        first = min(steps)
        exact = propagators(plan.scheme.model.evolution.steps(first, max(steps)))
        found = blocks.at(np.array(steps)).built(plan.execution)
        np.testing.assert_allclose(found, blocks.of(exact[np.array(steps) - first]), atol=1e-12)
