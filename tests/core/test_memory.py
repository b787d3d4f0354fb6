"""The core's memory, in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")

SCRIPT = """
import re, resource, sys
import numpy as np
from rdmcore import _core
from rdmcore.base.execution import core_execution
from rdmcore.window.layout import Layout
from rdmcore.window.segment import Segment
from tests.core.problems import hermitian, random_steps, unit_vectors

def status(name):
    return 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

linearised, random = sys.argv[1] == "linearised", np.random.default_rng(0)
size, layout = 160, Layout(20, 3, 3)
steps, operators = random_steps(random, size, layout.span + 5), hermitian(random, 24, size)
state = unit_vectors(random, 1, size)
states = _core.evolve(steps, state, core_execution(1))[:, 0]
values = np.zeros((len(states), 24, 4))
values[..., 0] = np.einsum("ta,mat->tm", states.conj(), operators @ states.T).real
segment = Segment(layout, 24, 1e-12, values, np.zeros((2 * size - 2 * linearised, 4)), False)
run, execution = _core.run_linearised if linearised else _core.run_pure, core_execution(3)

limits = resource.getrlimit(resource.RLIMIT_AS)
for room in (1e6, 2e7):
    resource.setrlimit(resource.RLIMIT_AS, (status("VmSize") + int(room), limits[1]))
    try:
        run(segment._replace(values=values.copy()), steps, operators, state, execution)
        sys.exit("it ran without memory")
    except MemoryError:
        resource.setrlimit(resource.RLIMIT_AS, limits)

before = status("VmRSS")
run(segment, steps, operators, state, execution)
print((status("VmHWM") - before) / _core.pure_workspace(layout, size, 24, 3, linearised))
"""


@pytest.mark.parametrize("entry", ["linearised", "pure"])
def test_a_run_fails_cleanly_without_memory_and_stays_within_its_workspace(entry):
    command = [sys.executable, "-c", SCRIPT, entry]
    share = float(subprocess.check_output(command, cwd=Path(__file__).parents[2], timeout=120))
    assert 0.1 < share <= 1
