import numpy as np
import pytest

from rdmcore import linear
from tests.linear.systems import trajectory, unitary_system


@pytest.mark.parametrize("delay", [3, 9])
def test_time_delayed_dmd_learns_the_derived_kernel(delay):
    a, r, z = unitary_system(12, 3)
    y = trajectory(a, r, z, 400)
    windows = np.array([y[t - delay - 1 : t][::-1].ravel() for t in range(delay + 1, 401)])
    fitted = y[delay + 1 :].T @ np.linalg.pinv(windows.T, 1e-10)
    kernel = linear.memory_kernel(a, r, delay=delay)
    np.testing.assert_allclose(kernel.matrix, fitted, atol=1e-9)
    other = trajectory(a, r, z[::-1], delay + 1)
    np.testing.assert_allclose(kernel(other[-2::-1]), other[-1], atol=1e-11)


# The longer window is too large for a dense matrix, and takes Arnoldi's method.
@pytest.mark.parametrize("stride", [2, pytest.param(9, marks=pytest.mark.slow)])
def test_the_growth_rate_is_that_of_the_companion_matrix(stride):
    a, r, _ = unitary_system(12, 4)
    kernel = linear.memory_kernel(a, r, delay=20, stride=stride, lags="paper")
    companion = np.eye(4 * (20 * stride + 1), k=-4, dtype=complex)
    for lag, block in zip(kernel.lag_steps, kernel.blocks, strict=True):
        companion[:4, 4 * (lag - 1) : 4 * lag] = block
    assert kernel.growth_rate == pytest.approx(
        np.log(np.abs(np.linalg.eigvals(companion)).max()), abs=1e-8
    )
    assert linear.memory_kernel(1.1 * a, r, delay=5).growth_rate == pytest.approx(np.log(1.1))


def test_a_dataset_for_a_varying_system():
    a = np.array([unitary_system(6, 2, seed)[0] for seed in range(30)])
    _, r, z = unitary_system(6, 2)
    data = linear.kernel_dataset(a, r, trajectory(a, r, z, 30), steps=[10, 30], delay=4, stride=2)
    np.testing.assert_allclose(
        np.einsum("sjab,sjb->sa", data.blocks, data.windows), data.targets, atol=1e-12
    )


def test_rank_and_the_schur_complement():
    a, r, _ = unitary_system(7, 4)
    stacked = np.vstack([r, r @ a.conj().T])
    profile = linear.rank_profile(a, r, delay=1)
    assert profile.ranks.tolist() == [4, 7]
    np.testing.assert_allclose(profile.singular_values[1], np.linalg.svd(stacked, compute_uv=False))
    criterion = linear.schur_criterion(a, r)
    g, rest = criterion.columns, np.setdiff1d(range(7), criterion.columns)
    expected = stacked[4:, rest] - stacked[4:, g] @ np.linalg.inv(r[:, g]) @ r[:, rest]
    np.testing.assert_allclose(criterion.complement, expected, atol=1e-12)
    assert (criterion.complement_rank, criterion.full_rank) == (3, True)
    repeated = linear.schur_criterion(np.eye(7), np.vstack([r, r[0]]))
    assert (repeated.observables, repeated.complement_rank) == (4, 0)
