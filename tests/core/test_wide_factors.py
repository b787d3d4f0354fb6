"""Factors wide enough for the threads to work inside them."""

import numpy as np
import pytest

from rdmcore import _core
from rdmcore.base.execution import Execution, core_execution
from rdmcore.window.layout import Layout
from rdmcore.window.segment import Segment


@pytest.mark.parametrize(
    ("rows", "columns", "rank"),
    [(700, 523, 523), (600, 330, 301), (270, 411, 270), (270, 411, 33), (40, 33, 0), (32, 32, 31)],
)
def test_a_dense_solver_is_the_pseudoinverse_on_any_threads(rows, columns, rank):
    random = np.random.default_rng(rank)
    left, right = (np.linalg.qr(random.standard_normal((n, rank)))[0] for n in (rows, columns))
    sigma = np.logspace(0, -4, rank)
    matrix, values = (left * sigma) @ right.T, random.standard_normal((rows, 4))
    expected = (right / sigma) @ (left.T @ values)
    misfit = np.linalg.norm(values[:, 0] - matrix @ expected[:, 0])
    for name in _core.instruction_sets():
        solver = _core.DenseSolver(matrix, 1e-12, Execution(1, name))
        solution, residual = solver.solve(values)
        assert solver.rank == rank
        assert np.abs(solution - expected).max() <= 1e-7 * np.abs(expected).max()
        assert residual == pytest.approx(misfit, abs=1e-7)
    shared = _core.DenseSolver(matrix, 1e-12, Execution(3, name))
    np.testing.assert_array_equal(shared.solve(values)[0], solution)


@pytest.mark.parametrize(
    ("unknowns", "rows", "layout", "windows", "rank"),
    [
        (203, 9, Layout(40, 1, 1), 57, 203),
        (203, 31, Layout(9, 2, 1), 21, 203),
        (490, 70, Layout(9, 1, 1), 11, 490),
        (290, 120, Layout(4, 1, 1), 2, 280),
    ],
)
def test_wide_windows_slide_to_the_same_bits_on_any_threads(unknowns, rows, layout, windows, rank):
    random = np.random.default_rng(unknowns)
    blocks = random.standard_normal((layout.span + windows, rows, rank))
    blocks = blocks @ np.linalg.qr(random.standard_normal((unknowns, rank)))[0].T
    history = random.standard_normal((*blocks.shape[:2], 4))  # No state fits it.
    results = []
    for threads in (1, 2, 5):
        values = history.copy()
        segment = Segment(layout, rows, 1e-12, values, np.zeros((unknowns, 4)), False)
        out = _core.run_stored(segment, blocks, core_execution(threads))
        assert (out["rank"] == rank).all()
        results.append(values)
        np.testing.assert_array_equal(values, results[0])
    for time in {layout.span, layout.span + windows // 2, len(blocks) - 1}:
        matrix = blocks[time - layout.lags].reshape(-1, unknowns)
        fit = np.linalg.lstsq(matrix, values[time - layout.lags].reshape(-1, 4), rcond=1e-10)[0]
        assert np.abs(values[time] - blocks[time] @ fit).max() < 1e-10


@pytest.mark.parametrize("rows", [2400, 2600])
def test_one_long_factorisation_can_be_interrupted(rows):
    def interrupt(_):
        raise KeyboardInterrupt

    matrix = np.random.default_rng(0).random((rows, 2500))  # An SVD, or a fold.
    with pytest.raises(KeyboardInterrupt):
        _core.DenseSolver(matrix, 1e-12, core_execution(2)._replace(report=interrupt))
