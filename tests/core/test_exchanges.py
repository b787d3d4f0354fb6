"""Windows from which rows leave that a downdated triangle cannot do without."""

import numpy as np
import pytest

import rdmcore
from rdmcore import _core
from rdmcore.base.execution import Execution, core_execution
from rdmcore.window.layout import Layout
from rdmcore.window.segment import Segment
from tests.synthetic import STEP, synthetic

R_TOL = 1e-10
LAYOUTS = [Layout(24, 1, 1), Layout(13, 3, 3), Layout(13, 3, 1)]


def fading_blocks(random, times, rows, unknowns, weights):
    """Return blocks that see a third of the unknowns only by the weight of their time."""
    blocks = random.standard_normal((times, rows, unknowns))
    blocks[:, :, : unknowns // 3] *= weights[:, None, None]
    return blocks @ np.linalg.qr(random.standard_normal((unknowns, unknowns)))[0]


def weights_of(course, times, span):
    time = np.arange(times) / span
    faint = (time > 2) & (time < 5)
    return {
        "steady": np.ones(times),
        "fading": 10.0 ** -np.minimum(time, 6),
        "dropping": np.where(faint, 1e-6, 1),
        "vanishing": np.where(faint, 0, 1),
        "vanishing in one lane": np.where(faint & (np.arange(times) % 3 == 0), 0, 1),
        "flashing": np.where(np.arange(times) % (span + 7) < 12, 1, 1e-5),
    }[course]


def solved(blocks, history, layout, execution):
    values = np.zeros((*blocks.shape[:2], 4))
    values[: layout.span, :, 0] = history
    segment = Segment(layout, blocks.shape[1], R_TOL, values, np.zeros((blocks.shape[2], 4)), False)
    return _core.run_stored(segment, blocks, execution) | {"values": values[:, :, 0]}


def assert_same_bits_on_any_threads(blocks, history, layout, out):
    for threads in (2, 5):
        shared = solved(blocks, history, layout, core_execution(threads))
        for name in out:
            np.testing.assert_array_equal(shared[name], out[name])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "course", ["steady", "fading", "dropping", "vanishing", "vanishing in one lane", "flashing"]
)
def test_each_window_is_solved_as_if_it_were_factored_afresh(layout, course):
    random = np.random.default_rng(0)
    times, unknowns = 12 * layout.span, 21
    blocks = fading_blocks(random, times, 4, unknowns, weights_of(course, times, layout.span))
    history = random.standard_normal((layout.span, 4))  # No state fits it.
    execution = core_execution(1)

    out = solved(blocks, history, layout, execution)

    values = out["values"]
    for window, time in enumerate(range(layout.span, times)):
        matrix = blocks[time - layout.lags].reshape(-1, unknowns)
        data = values[time - layout.lags].ravel()
        inverse = np.linalg.pinv(matrix, R_TOL)
        fresh = _core.DenseSolver(matrix, R_TOL, execution)
        assert out["rank"][window] == np.linalg.matrix_rank(
            matrix, R_TOL * np.linalg.norm(matrix, 2)
        )
        assert out["condition"][window] == pytest.approx(fresh.condition, rel=1e-4)
        gain = 1 + np.linalg.norm(blocks[time] @ inverse)
        allowed = 1e-14 * fresh.condition * gain * np.linalg.norm(data)
        assert np.abs(values[time] - blocks[time] @ (inverse @ data)).max() < allowed
    in_one_lane = course == "vanishing in one lane" and layout.stride == 3
    assert (out["rank"].min() < unknowns) == (course == "vanishing" or in_one_lane)
    assert out["rank"][-1] == unknowns
    assert_same_bits_on_any_threads(blocks, history, layout, out)


@pytest.mark.parametrize("instruction_set", _core.instruction_sets())
def test_no_error_builds_up_over_a_thousand_lengths_of_the_window(instruction_set):
    random = np.random.default_rng(1)
    layout = Layout(20, 1, 1)
    blocks = fading_blocks(random, 20_000, 3, 14, np.full(20_000, 1e-6))
    truth = blocks @ random.standard_normal(14)

    out = solved(blocks, truth[: layout.span], layout, Execution(1, instruction_set))

    assert np.abs(out["values"] - truth).max() < 1e-12
    last = _core.DenseSolver(blocks[-21:-1].reshape(-1, 14), R_TOL, Execution(1, instruction_set))
    assert out["condition"][-1] == pytest.approx(last.condition, rel=1e-4)


@pytest.mark.parametrize("layout", [Layout(8, 1, 1), Layout(8, 2, 2)])
def test_a_pipeline_of_wide_triangles_stops_where_the_rank_falls(layout):
    random = np.random.default_rng(2)
    times, rows, unknowns = 4 * layout.span, 40, 201
    weights = np.where(np.abs(np.arange(times) / layout.span - 2) < 0.5, 0, 1)
    blocks = fading_blocks(random, times, rows, unknowns, weights)
    history = blocks[: layout.span] @ random.standard_normal(unknowns)

    out = solved(blocks, history, layout, core_execution(1))

    windows = [blocks[time - layout.lags] for time in range(layout.span, times)]
    ranks = [np.linalg.matrix_rank(window.reshape(-1, unknowns), 1e-9) for window in windows]
    assert out["rank"].tolist() == ranks
    assert min(ranks) < ranks[-1] == unknowns
    assert_same_bits_on_any_threads(blocks, history, layout, out)


def test_small_lanes_of_a_long_run_give_the_same_bits_on_any_threads():
    system = rdmcore.models.hubbard(2, u=2.0).solve()
    field = 0.3 * np.sin(0.9 * STEP * np.arange(1400))
    one, *others = (
        rdmcore.propagate(system, field, dt=STEP, steps=1400, delay=44, stride=3, threads=threads)
        for threads in (1, 2, 5)
    )
    assert one.unknowns < _core.unknowns_worth_threads
    assert rdmcore.mae(one, rdmcore.tdci(system, field, dt=STEP, steps=1400)).max() < 1e-11
    for shared in others:
        np.testing.assert_array_equal(shared.rdm, one.rdm)
        np.testing.assert_array_equal(shared.condition, one.condition)


def test_threads_share_the_rows_of_a_wide_field_free_step():
    system = synthetic(7)
    kick = rdmcore.Kick(0.2, STEP / 2)
    grid = {"dt": STEP, "steps": 110}
    one, shared = (
        rdmcore.propagate(system, kick, **grid, delay=60, threads=threads) for threads in (1, 3)
    )
    assert rdmcore.mae(one, rdmcore.tdci(system, kick, **grid)).max() < 1e-7
    np.testing.assert_array_equal(shared.rdm, one.rdm)
    np.testing.assert_array_equal(shared.error_estimate, one.error_estimate)
