import io
import multiprocessing
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdmcore
from rdmcore import _core
from rdmcore.base import progress
from rdmcore.base.execution import core_execution
from tests.synthetic import PULSE, STEP, synthetic

WINDOW = {"dt": STEP, "steps": 420, "delay": 24, "stride": 5}


def run(**options):
    return rdmcore.propagate(synthetic(4), PULSE, **WINDOW | options).rdm


@given(
    instruction_set=st.sampled_from(_core.instruction_sets()),
    threads=st.sampled_from([1, 2, 3, 7, 300]),
    options=st.sampled_from(
        [{}, {"lags": "paper"}, {"delay": 120, "stride": 1}, {"method": "pure", "delay": 6}]
    ),
)
def test_every_instruction_set_and_thread_count_agree(instruction_set, threads, options):
    expected = run(threads=1, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RDMCORE_ISA", instruction_set)
        assert core_execution().instruction_set == instruction_set
        assert np.abs(run(threads=threads, **options) - expected).max() < 1e-10


def test_threads_change_no_bit():
    np.testing.assert_array_equal(run(threads=1), run(threads=3))


def test_an_unknown_instruction_set_is_named(monkeypatch):
    monkeypatch.setenv("RDMCORE_ISA", "avx3")
    with pytest.raises(ValueError, match=r"RDMCORE_ISA.*avx3"):
        run()


def test_concurrent_calls_from_python_threads():
    strides = [4, 5, 6, 7] * 3
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda stride: run(stride=stride), strides))
    for stride, result in zip(strides, results, strict=True):
        np.testing.assert_array_equal(result, run(stride=stride))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_runs_after_its_parent_did():
    expected = run()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(run).get(60), expected)


def test_other_python_threads_run_while_the_core_does(monkeypatch):
    ticks, finished, ticks_inside = [], threading.Event(), []
    driven = _core.run_driven

    def watched(*arguments):
        before = len(ticks)
        out = driven(*arguments)
        ticks_inside.append(len(ticks) - before)
        return out

    def tick():
        while not finished.wait(0.001):
            ticks.append(1)

    monkeypatch.setattr(_core, "run_driven", watched)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(tick)
        rdmcore.propagate(
            synthetic(4), rdmcore.SinePulse(0.1, 1.3, 999), **WINDOW | {"steps": 9000}
        )
        finished.set()
    assert ticks_inside[0] > 30


@pytest.mark.parametrize("method", ["constrained", pytest.param("pure", marks=pytest.mark.slow)])
def test_ctrl_c_ends_a_run_that_would_take_minutes(method):
    script = f"""
import rdmcore, signal
from tests.synthetic import synthetic
signal.signal(signal.SIGINT, signal.default_int_handler)
system = synthetic(7, 24)
print("ready", flush=True)
rdmcore.propagate(system, rdmcore.SinePulse(0.1, 1.3, 1e5), dt=0.1, steps=2_000_000, delay=24,
                  stride=10, every=1000, method="{method}")
"""
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=Path(__file__).parents[2],
    ) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(2)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=5)[1].endswith("KeyboardInterrupt\n")
        finally:
            child.kill()


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_at_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    run()
    assert ("/421" in stream.getvalue()) == terminal
