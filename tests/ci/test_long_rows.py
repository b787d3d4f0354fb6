import numpy as np
import pytest
from numpy.testing import assert_allclose

from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.ci.davidson import _Subspace
from rdmcore.ci.long_rows import overlaps, recombine


def random_rows(shape, dtype, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


@pytest.mark.parametrize("instructions", _core.instruction_sets())
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("adds", [False, True])
@pytest.mark.parametrize(("count", "length"), [(0, 9), (1, 1), (2, 61), (7, 9001), (33, 1500)])
def test_rows_are_recombined_in_place(instructions, dtype, adds, count, length, monkeypatch):
    monkeypatch.setenv("RDMCORE_ISA", instructions)
    rows = random_rows((count + 2, length), dtype) / np.sqrt(length)
    more = random_rows((3, length), dtype, 1) / np.sqrt(length)
    mixing = random_rows((count, count + 5), dtype, 2)
    expected = rows.copy()
    expected[2:] = mixing @ np.vstack([rows, more]) + adds * rows[2:]
    found = recombine(mixing, [rows, more], rows[2:], [more, rows], adds)
    assert_allclose(rows, expected, atol=1e-13, rtol=0)
    assert_allclose(found, rows[2:] @ np.vstack([more, rows]).conj().T, atol=1e-12, rtol=0)
    assert_allclose(overlaps(more, rows), more @ rows.conj().T, atol=1e-13, rtol=0)


def test_no_bit_depends_on_the_threads_and_a_symmetry_is_kept():
    halves = random_rows((9, 301, 301), float)
    rows = (halves + halves.swapaxes(1, 2)).reshape(9, -1)
    results = []
    for threads in (1, 3):
        targets = np.empty_like(rows[:5])
        execution = Execution(threads, _core.instruction_sets()[-1])
        found = _core.recombine(halves[0, :5, :9], [rows], targets, [rows], False, execution)
        results.append(np.append(found, targets))
    assert np.array_equal(*results)
    squares = targets.reshape(5, 301, 301)
    assert np.array_equal(squares, squares.swapaxes(1, 2))


def test_rows_that_the_core_cannot_write_or_read_are_refused():
    rows = np.ones((2, 8))
    for targets in (
        np.ones((2, 16))[:, ::2],
        np.ones((2, 7)),
        np.frombuffer(bytes(128)).reshape(2, 8),
    ):
        with pytest.raises(ValueError, match="invalid"):
            recombine(np.eye(2), [rows], targets)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("novelty", "added"), [(1.0, 3), (1e-4, 3), (1e-8, 3), (1e-11, 1), (0, 1)])
def test_a_subspace_stays_orthonormal_when_little_is_new(dtype, novelty, added):
    rows = random_rows((7, 500), dtype)
    empty = {"rows": rows[:0], "images": rows[:0], "matrix": np.zeros((9, 9), dtype)}
    subspace = _Subspace(np.copy, np.asarray, empty)
    subspace.next_rows(4)[:] = rows[:4]
    assert subspace.extend(4) == 4
    vectors = [1e-12 * (rows[0] + novelty * rows[4]), rows[5], rows[5] + novelty * rows[6]]
    subspace.next_rows(4)[:] = [*vectors, 0 * rows[0]]
    assert subspace.extend(4) == added
    basis = subspace.rows[: subspace.size]
    assert_allclose(basis @ basis.conj().T, np.eye(4 + added), atol=5e-15, rtol=0)
    if added == 3:
        assert_allclose(rows @ basis.conj().T @ basis, rows, atol=1e-14 / novelty, rtol=0)
