import numpy as np
import pytest
import scipy.linalg

from rdmcore import AccuracyWarning, _core, linear, load
from tests.linear.systems import trajectory
from tests.synthetic import random_complex, random_unitary


@pytest.mark.parametrize("form", ["constant", "array", "function"])
@pytest.mark.parametrize(("delay", "stride"), [(39, 1), (29, 3)])
def test_random_unitary_systems(form, delay, stride):
    random = np.random.default_rng(0)
    matrices = np.array([random_unitary(random, 40) for _ in range(400)])
    a = {"constant": matrices[0], "array": matrices, "function": matrices.__getitem__}[form]
    r = random_complex(random, 4, 40)
    y = trajectory(a, r, random_complex(random, 40), 400)
    result = linear.propagate(a, r, y[:95], steps=400, delay=delay, stride=stride)
    assert np.abs(result.y - y).max() < 1e-9
    assert (result.start, result.rank[95], result.rank[94]) == (95, 40, -1)


@pytest.mark.parametrize("stretch", [0, 0.01, 0.1])
@pytest.mark.parametrize("lags", ["aligned", "paper"])
def test_inconsistent_data_gives_the_papers_pseudoinverse(lags, stretch):
    random = np.random.default_rng(1)
    a = np.array([random_unitary(random, 5) for _ in range(60)])
    a += stretch * random_complex(random, 60, 5, 5)
    r, y = random_complex(random, 2, 5), list(random_complex(random, 12, 2))
    result = linear.propagate(a, r, y, steps=60, delay=5, stride=2, lags=lags, tolerance=np.inf)
    offsets = (2 if lags == "aligned" else 1) + 2 * np.arange(6)
    for step in range(12, 61):
        products = [
            np.linalg.multi_dot([np.eye(5), *a[step - lag : step][::-1]]) for lag in offsets
        ]
        matrix = np.vstack([r @ np.linalg.inv(product) for product in products])
        y.append(r @ np.linalg.pinv(matrix) @ np.concatenate([y[step - lag] for lag in offsets]))
    assert np.abs(result.y - y).max() < 1e-11 * np.abs(y).max()


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("slowest", [0.95, 1.03])
def test_damping_and_growth_over_ten_thousand_steps(varying, slowest):
    random = np.random.default_rng(2)
    rotations = scipy.linalg.block_diag(
        *(size * scipy.linalg.expm(angle * np.array([[0, 1], [-1, 0]]))
          for size, angle in ((slowest, 0.7), (0.8, 1.9), (0.5, 2.6)))
    )  # fmt: skip
    mixing, change = np.eye(6) + 0.3 * random.standard_normal((2, 6, 6))
    constant = mixing @ rotations @ np.linalg.inv(mixing)
    a = (lambda step: constant + 0.01 * np.sin(step) * change) if varying else constant
    r = random.standard_normal((2, 6))
    y = trajectory(a, r, random.standard_normal(6), 10_000)
    result = linear.propagate(a, r, y[:12], steps=10_000, delay=11)
    assert result.y.dtype == np.float64
    size = np.abs(y).max(axis=1)[1:].reshape(-1, 10).max(axis=1).repeat(10)
    assert abs(np.log10(size[-1])) > 100
    assert (np.abs(result.y - y).max(axis=1)[1:] / size).max() < 1e-9


def test_too_little_memory_warns():
    random = np.random.default_rng(3)
    a, r = random_unitary(random, 12), random_complex(random, 2, 12)
    with pytest.warns(AccuracyWarning, match="rank is 8 of 12"):
        linear.propagate(a, r, trajectory(a, r, np.ones(12), 3), steps=50, delay=3)


@pytest.mark.parametrize("lags", ["aligned", "paper"])
@pytest.mark.parametrize("wrong", [20, 21, 22])
def test_a_wrong_entry_in_any_lane_of_the_history_warns(lags, wrong):
    random = np.random.default_rng(4)
    a, r = random_unitary(random, 6), random_complex(random, 2, 6)
    history = trajectory(a, r, random_complex(random, 6), 29)
    history[wrong] += 1e-3
    with pytest.warns(AccuracyWarning, match="misfit .*e-0[34]"):
        linear.propagate(a, r, history, steps=40, delay=9, stride=3, lags=lags)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": np.ones((3, 3))}, "a must be invertible, got a singular"),
        ({"a": lambda step: np.eye(3) * (step != 7)}, "a at step 7 must be invertible"),
        ({"a": np.ones((5, 3, 3))}, "20 of them"),
        ({"a": np.eye(2)}, r"a must have shape \(3, 3\)"),
        ({"a": 1e200 * np.eye(3)}, "overflows"),
        ({"r": np.ones(3)}, "r must be a nonzero matrix"),
        ({"history": np.ones((2, 2))}, "at least 3 entries"),
        ({"history": np.ones((3, 3))}, r"history must have shape \(steps, 2\)"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"a": np.eye(3), "r": np.eye(2, 3), "history": np.ones((3, 2))} | change
    with pytest.raises(ValueError, match=message):
        linear.propagate(**given, steps=20, delay=2)


@pytest.mark.parametrize("stretch", [0, 0.01])
def test_a_truncated_fit_has_the_least_norm_at_the_windows_oldest_time(stretch):
    random = np.random.default_rng(5)
    a = np.array([random_unitary(random, 9) for _ in range(30)])
    a += stretch * random_complex(random, 30, 9, 9)
    r, y = random_complex(random, 2, 9), list(random_complex(random, 3, 2))
    result = linear.propagate(a, r, y, steps=30, delay=2, tolerance=np.inf)
    for t in range(30 - 2):
        matrix = np.vstack([r, r @ a[t], r @ a[t + 1] @ a[t]])
        y.append(r @ a[t + 2] @ a[t + 1] @ a[t] @ np.linalg.pinv(matrix) @ np.concatenate(y[t:]))
    np.testing.assert_allclose(result.y, y, atol=1e-11)


def test_the_window_slides_wherever_the_frame_is_safe(monkeypatch):
    random, factored, called = np.random.default_rng(6), [], []
    matrices = [np.linalg.qr(random.standard_normal((6, 6)))[0] for _ in range(900)]
    matrices[300] = matrices[300] * np.logspace(-2, 2, 6)
    matrices[600] = random_unitary(random, 6)  # The run is real until here.
    r = random.standard_normal((2, 6))
    y = trajectory(np.array(matrices), r, random.standard_normal(6), 900)
    solver = _core.DenseSolver
    monkeypatch.setattr(_core, "DenseSolver", lambda *given: factored.append(1) or solver(*given))
    result = linear.propagate(
        lambda step: called.append(step) or matrices[step],
        r,
        y[:16].real,
        steps=900,
        delay=7,
        stride=2,
    )
    assert np.abs(result.y - y).max() < 1e-11 * np.abs(y).max()
    assert 0 < len(factored) < 100
    assert called == list(range(900))


def test_a_result_is_saved_whole(tmp_path):
    random = np.random.default_rng(7)
    a, r = random_unitary(random, 4), random_complex(random, 2, 4)
    result = linear.propagate(a, r, trajectory(a, r, np.ones(4), 5), steps=20, delay=2, stride=2)
    result.save(tmp_path / "linear.h5")
    loaded = load(tmp_path / "linear.h5")
    np.testing.assert_equal(vars(loaded), vars(result))
    assert loaded.summary() == result.summary()
