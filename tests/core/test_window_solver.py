import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.window.layout import Layout
from rdmcore.window.segment import Segment


def slide(blocks, history, layout, r_tol, execution):
    values = np.zeros((*blocks.shape[:2], 4))
    values[: layout.span, :, 0] = history
    segment = Segment(layout, blocks.shape[1], r_tol, values, np.zeros((blocks.shape[2], 4)), False)
    return values[:, :, 0], _core.run_stored(segment, blocks, execution)


ANY_WINDOW = given(
    seed=st.integers(0, 2**32 - 1),
    unknowns=st.integers(1, 70),
    rows=st.integers(1, 9),
    length=st.integers(1, 40),
    stride=st.integers(1, 4),
    aligned=st.booleans(),
    spectrum=st.sampled_from(["flat", "graded", "deficient", "gapped", "zero columns"]),
    instruction_set=st.sampled_from(_core.instruction_sets()),
    threads=st.integers(1, 4),
)


@pytest.mark.parametrize("examples", [12, pytest.param(120, marks=pytest.mark.slow)])
def test_each_prediction_is_the_pseudoinverse_of_its_window(examples):
    settings(max_examples=examples)(ANY_WINDOW(assert_predictions_are_pseudoinverses))()


def assert_predictions_are_pseudoinverses(
    seed, unknowns, rows, length, stride, aligned, spectrum, instruction_set, threads
):
    random = np.random.default_rng(seed)
    layout = Layout(length, stride, stride if aligned else 1)
    times = layout.span + random.integers(1, 2 * layout.span + 3)
    scales = np.logspace(0, -6, unknowns) if spectrum == "graded" else np.ones(unknowns)
    if spectrum not in ("flat", "graded"):
        scales[1:][random.random(unknowns - 1) < 0.4] = 1e-13 if spectrum == "gapped" else 0
    mixing = np.linalg.qr(random.standard_normal((unknowns, unknowns)))[0]
    blocks = random.standard_normal((times, rows, unknowns)) * scales
    blocks = blocks if spectrum == "zero columns" else blocks @ mixing
    history = random.standard_normal((layout.span, rows))  # No state fits it.

    values, out = slide(blocks, history, layout, 1e-10, Execution(threads, instruction_set))

    for window, time in enumerate(range(layout.span, times)):
        matrix = blocks[time - layout.lags].reshape(-1, unknowns)
        data = values[time - layout.lags].ravel()
        fit = np.linalg.pinv(matrix, 1e-10) @ data
        sigma = np.linalg.svd(matrix, compute_uv=False)
        kept = sigma[sigma > 1e-10 * sigma[0]]
        gain = 1 + np.linalg.norm(blocks[time] @ np.linalg.pinv(matrix, 1e-10))
        allowed = 1e-12 * kept[0] / kept[-1] * gain * np.abs(values[:time]).max() * length
        assert out["rank"][window] == len(kept)
        assert np.abs(values[time] - blocks[time] @ fit).max() < allowed
        assert abs(out["residual"][window] - np.linalg.norm(data - matrix @ fit)) < max(
            allowed, 1e-7 * np.abs(values[:time]).max()
        )


def test_a_window_of_zeros_has_rank_zero():
    execution = Execution(1, "baseline")
    values, out = slide(np.zeros((9, 3, 4)), np.ones((3, 3)), Layout(3, 1, 1), 1e-12, execution)
    assert not values[3:].any()
    assert not out["rank"].any()
    assert out["residual"][0] == pytest.approx(3)


def test_a_matrix_whose_diagonal_hides_its_condition_is_truncated():
    size, angle = 90, 1.2  # Kahan's matrix: the diagonal spans 1e3, the singular values 1e15.
    kahan = np.sin(angle) ** np.arange(size)[:, None] * (
        np.eye(size) - np.cos(angle) * np.triu(np.ones((size, size)), 1)
    )
    solver = _core.DenseSolver(kahan, 1e-12, Execution(1, "baseline"))
    assert solver.rank == np.linalg.matrix_rank(kahan, tol=1e-12 * np.linalg.norm(kahan, 2)) == 89


@pytest.mark.parametrize(
    "change",
    [
        {"layout": Layout(0, 1, 1)},
        {"layout": Layout(9, 1, 1)},
        {"observed": 4},
        {"probes": np.zeros((5, 4))},
        {"values": np.zeros((9, 3, 4), dtype=np.float32)},
        {"values": np.zeros((9, 3, 8))[:, :, ::2]},
    ],
)
def test_the_bindings_refuse_inconsistent_arrays(change):
    segment = Segment(Layout(3, 1, 1), 3, 1e-12, np.zeros((9, 3, 4)), np.zeros((4, 4)), False)
    with pytest.raises(ValueError, match="invalid"):
        _core.run_stored(segment._replace(**change), np.ones((9, 3, 4)), Execution(1, "baseline"))
