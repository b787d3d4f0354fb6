"""What is chosen for the user, and what is said before a long wait."""

import dataclasses
import inspect

import numpy as np
import pytest

import rdmcore
from rdmcore.backends import cpu
from rdmcore.base import progress
from rdmcore.runs import attempts
from rdmcore.runs.options import Options
from rdmcore.runs.plan import Plan
from rdmcore.runs.search import Search
from tests.synthetic import PULSE, STEP, random_density, synthetic

GRID = {"dt": STEP, "steps": 300}


def test_the_options_are_the_arguments_of_propagate():
    parameters = list(inspect.signature(rdmcore.propagate).parameters.values())[2:]
    assert {each.name: each.default for each in parameters} == {
        each.name: inspect.Parameter.empty if each.default is dataclasses.MISSING else each.default
        for each in dataclasses.fields(Options)
    }


def test_auto_takes_the_pure_scheme_only_where_it_is_known_to_hold():
    system = synthetic(7, 24)
    run = rdmcore.propagate(system, PULSE, method="auto", **GRID)
    truth = rdmcore.tdci(system, PULSE, **GRID)
    assert run.method == "pure"
    assert "pure, 24 states" in repr(run)
    assert rdmcore.mae(run, truth).max() < 1e-8
    mixed = random_density(np.random.default_rng(0), 24)
    for start in ({"initial": mixed}, {"history": truth.rdm[:100]}):
        cost = rdmcore.predict_cost(system, PULSE, method="auto", **start, **GRID)
        assert (cost.method, cost.unknowns) == ("constrained", 575)


def test_auto_keeps_the_linear_scheme_where_one_factor_serves_the_run():
    options = {"dt": STEP, "steps": 10**5, "delay": 30, "stride": 5, "method": "auto"}
    assert rdmcore.predict_cost(synthetic(3), rdmcore.Kick(0.1), **options).method == "constrained"
    too_short = options | {"delay": 2}
    assert rdmcore.predict_cost(synthetic(3), rdmcore.Kick(0.1), **too_short).method == "pure"


def test_a_costly_window_has_lanes():
    options, wave = {"dt": STEP, "tolerance": 1e-4}, rdmcore.SinePulse(0.4, 1.3, 999)
    assert rdmcore.choose_memory(synthetic(7, 16), wave, steps=60, **options).stride == 1
    assert rdmcore.choose_memory(synthetic(7, 16), wave, steps=2000, **options).stride > 1


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_retuning_the_cost_model_changes_no_window(monkeypatch, factor):
    def windows_and_seconds():
        given = (synthetic(7, 16), rdmcore.SinePulse(0.4, 1.3, 999))
        runs = [{"dt": STEP, "tolerance": 1e-4, "steps": steps} for steps in (60, 2000)]
        choices = [rdmcore.choose_memory(*given, **run) for run in runs]
        seconds = rdmcore.predict_cost(*given, backend="cpu", **runs[0]).seconds
        return [(choice.delay, choice.stride) for choice in choices], seconds

    windows, seconds = windows_and_seconds()
    assert windows[0][1] == 1 < windows[1][1]  # One run counts as costly, and one does not.
    for name in ("_STEP_SECONDS", "_SOLVE_SLOWDOWN", "_SVD_FLOPS"):
        monkeypatch.setattr(cpu, name, factor * getattr(cpu, name))
    rates = {name: rate / factor for name, rate in cpu._FLOPS_PER_CORE.items()}
    monkeypatch.setattr(cpu, "_FLOPS_PER_CORE", rates)
    monkeypatch.setattr(rdmcore._core, "largest_group", 1)
    monkeypatch.setattr(rdmcore._core, "update_overhead_rows", factor * 60)
    retuned_windows, retuned_seconds = windows_and_seconds()
    assert not 1e-3 < retuned_seconds / seconds < 1e3
    assert retuned_windows == windows


def test_a_run_predicts_its_cost_once_and_predict_cost_reads_that_plan(monkeypatch):
    predictions = []
    seconds = cpu.CpuBackend.seconds

    def recorded(*arguments):
        predictions.append(seconds(*arguments))
        return predictions[-1]

    monkeypatch.setattr(cpu.CpuBackend, "seconds", recorded)
    options = {"delay": 20, "stride": 4, "backend": "cpu", **GRID}
    rdmcore.propagate(synthetic(3), PULSE, **options)
    (of_the_run,) = predictions
    assert rdmcore.predict_cost(synthetic(3), PULSE, **options).seconds == of_the_run


def test_the_shortest_window_serves_if_no_cheaper_one_fits_in_memory(monkeypatch):
    def require_room(plan):
        if plan.layout.span > 12:
            raise rdmcore.TooLargeError("a window is too large", "shorten it")

    def shortest(search):
        index = [each.span for each in search.windows].index(7)
        assert search.passes(index)
        return index

    monkeypatch.setattr(Plan, "require_room", require_room)
    monkeypatch.setattr(Search, "_is_costly", lambda *_: True)
    monkeypatch.setattr(Search, "_shortest", shortest)
    assert rdmcore.choose_memory(synthetic(2), PULSE, tolerance=1e-4, **GRID).delay == 6


def test_a_long_run_is_announced_before_its_search_with_the_cheaper_method(monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(attempts, "Search", interrupted)
    system = synthetic(12, 70)
    for shown, lines in ((None, 1), (False, 0)):
        with pytest.raises(KeyboardInterrupt):
            rdmcore.propagate(system, PULSE, dt=STEP, steps=2000, progress=shown)
        said = capsys.readouterr().err
        assert said.count("will take about") == said.count('method="pure" would take') == lines


def test_work_that_turns_out_long_is_announced_once(monkeypatch, capsys):
    clock = iter(np.arange(100.0))
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with progress.Progress(600, what="the sum") as bar:
        for finished in range(1, 20):
            bar.reach(finished)
    assert capsys.readouterr().err == "rdmcore: the sum will take about 10 minutes\n"


def test_a_failed_allocation_gives_advice(monkeypatch):
    def fails(*_):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setattr(rdmcore._core, "run_driven", fails)
    with pytest.raises(rdmcore.TooLargeError, match=r'ran out of memory.*method="pure"'):
        rdmcore.propagate(synthetic(3), PULSE, delay=20, stride=4, **GRID)


def test_text_is_no_boolean_and_any_seed_is_saved(tmp_path):
    with pytest.raises(TypeError, match="keep_state must be true or false, got 'false'"):
        rdmcore.propagate(synthetic(2), PULSE, keep_state="false", **GRID)
    rdmcore.propagate(synthetic(2), PULSE, seed=2**64 + 5, **GRID).save(tmp_path / "run.h5")
    assert int(rdmcore.load(tmp_path / "run.h5").inputs["seed"]) == 2**64 + 5
