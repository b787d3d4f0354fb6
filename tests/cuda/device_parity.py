"""The cases that the CUDA back end must pass, on a device and on the stand-in. None needs PySCF."""

import warnings

import numpy as np
import pytest

import rdmcore
from rdmcore import _core
from rdmcore.backends.cuda import cuda_module
from rdmcore.base.execution import core_execution
from rdmcore.dynamics.evolution import Steps
from rdmcore.window.layout import Layout
from rdmcore.window.segment import Segment
from tests.parity import LAYOUTS, Parity, mixed_history
from tests.synthetic import PULSE, STEP, noisy, random_complex, random_hermitian, synthetic


def assert_as_accurate(system, field, exact, **options):
    """Errors and their estimates are within ten times the CPU's, and the same runs warn."""
    runs, warned = [], []
    for backend in ("cuda", "cpu"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            runs.append(rdmcore.propagate(system, field, backend=backend, **options))
        warned.append(any(each.category is rdmcore.AccuracyWarning for each in caught))
    ours, theirs = runs
    assert warned[0] == warned[1]
    assert rdmcore.mae(ours, exact).max() < 10 * rdmcore.mae(theirs, exact).max()
    assert 0.1 < np.nanmax(ours.error_estimate) / np.nanmax(theirs.error_estimate) < 10
    np.testing.assert_array_equal(ours.rank, theirs.rank)
    assert np.nanmin(ours.condition / theirs.condition) > 0.5
    assert np.nanmax(ours.condition / theirs.condition) < 2
    return ours


@pytest.mark.usefixtures("steady_on_device")
class DeviceParity(Parity):
    @pytest.mark.parametrize(
        ("system", "unknowns", "delay", "stride", "steps"),
        [((2,), 8, 20, 3, 1400), ((4,), 99, 24, 5, 330), ((7, 24), 575, 24, 10, 262)],
    )
    def test_agrees_with_the_cpu(self, system, unknowns, delay, stride, steps):
        field = rdmcore.SinePulse(0.4, 1.3, cycles=25 if unknowns == 8 else 3)
        ours, theirs = self.both(
            synthetic(*system), "cpu", field, steps=steps, delay=delay, stride=stride
        )
        assert ours.unknowns == unknowns
        assert np.nanmin(ours.condition / theirs.condition) > 0.5
        assert np.nanmax(ours.condition / theirs.condition) < 2
        assert np.nanmax(ours.error_estimate) < 1e-9

    def test_exact_zeros_are_cut_at_the_default_r_tol(self):
        # Without a field, 24 populations are constant, and 8 observables see 8 of them.
        system = synthetic(7, 24)
        ours, _ = self.both(
            system, "cpu", 0.0, steps=3640, delay=399, stride=9, states=np.arange(24),
            observables=random_hermitian(np.random.default_rng(0), 8, 7),
        )  # fmt: skip
        assert ours.rank[-1] == 575 - 23 + 8

    def test_agrees_with_the_cpu_under_truncation(self):
        options = {"dt": STEP, "steps": 220, "delay": 9, "stride": 1, "r_tol": 1e-6}
        ours, theirs = (
            rdmcore.propagate(synthetic(4), PULSE, tolerance=np.inf, backend=backend, **options)
            for backend in (self.backend, "cpu")
        )
        assert theirs.rank[theirs.start :].min() < 99
        np.testing.assert_array_equal(ours.rank, theirs.rank)
        assert np.abs(ours.rdm - theirs.rdm).max() < 1e-8

    @pytest.mark.parametrize(("lags", "stride"), LAYOUTS)
    @pytest.mark.parametrize("observables", [None, "real"])
    def test_the_pure_scheme_agrees_with_the_cpu(self, lags, stride, observables):
        ours, theirs = self.both(
            synthetic(3), "cpu", method="pure", steps=220, delay=24 // stride, stride=stride,
            lags=lags, observables=observables,
        )  # fmt: skip
        assert np.nanmax(np.abs(ours.condition / theirs.condition - 1)) < 1e-6
        assert np.nanmax(ours.error_estimate) < 10 * np.nanmax(theirs.error_estimate)

    @pytest.mark.parametrize("blocks", [2, 6])
    def test_jacobians_at_an_anchor_for_each_lane_agree_with_the_cpu(self, blocks):
        """The values fit no state, and two blocks are too few rows."""
        random = np.random.default_rng(0)
        steps = Steps(random.random(5), random_hermitian(random, 2, 5), random.random((59, 2)))
        operators, anchors = random_hermitian(random, 4, 5), random_complex(random, 3, 5)
        given, probes = random.standard_normal((60, 4, 4)), random.standard_normal((8, 4))
        probes[:, [0, 3]] = 0

        def solved(module):
            segment = Segment(Layout(blocks, 3, 3), 3, 1e-12, given.copy(), probes, False, True)
            out = module.run_linearised(segment, steps, operators, anchors, core_execution(1))
            return out | {"values": segment.values}

        ours, theirs = solved(cuda_module()), solved(_core)
        assert ours.keys() == theirs.keys()
        for name, expected in theirs.items():
            np.testing.assert_allclose(ours[name], expected, 1e-6, 1e-7, err_msg=name)

    def test_a_pure_fit_that_moves_goes_to_the_host_and_says_so(self):
        exact = rdmcore.tdci(synthetic(3), PULSE, dt=STEP, steps=200)
        with pytest.warns(UserWarning, match="ran on the CPU"):
            self.both(
                synthetic(3), "cpu", method="pure", steps=200, delay=11, stride=2,
                history=noisy(exact.rdm[:24], 1e-6), noise=1e-6,
            )  # fmt: skip

    @pytest.mark.parametrize("dt", [0.02, 3.0])
    def test_large_propagators_follow_the_full_dynamics(self, dt):
        """They are made on the device, here with several generators, and with squarings."""
        field = (
            rdmcore.SinePulse(0.4, 0.13 / dt, cycles=1, polarization=(1, 0, 0))
            + rdmcore.SinePulse(0.3, 0.2 / dt, cycles=1, polarization=(0, 1, 1))
            + rdmcore.Kick(0.3, 30.4 * dt)
        )
        given = {"system": synthetic(6), "field": field, "dt": dt, "steps": 150}
        run = rdmcore.propagate(**given, method="pure", delay=9, stride=2, backend=self.backend)
        assert run.kept_states == 21
        assert rdmcore.mae(run, rdmcore.tdci(**given)).max() < 1e-12

    def test_segments_hand_over_on_the_device(self):
        system, given = synthetic(7, 20), {"dt": 0.4, "steps": 80}
        field = rdmcore.SinePulse(0.4, 1.3, cycles=0.5) + rdmcore.Kick(0.3, 30.1)
        exact = rdmcore.tdci(system, field, **given)
        ours = assert_as_accurate(system, field, exact, **given, delay=19, stride=1)
        assert ours.unknowns == 399

    @pytest.mark.parametrize(("lags", "stride"), LAYOUTS)
    def test_a_short_ill_conditioned_window_is_as_accurate(self, lags, stride):
        given = {"dt": 0.03 / stride, "steps": 150}
        exact = rdmcore.tdci(synthetic(3), PULSE, **given)
        options = {"delay": 16, "stride": stride, "lags": lags}
        run = assert_as_accurate(synthetic(3), PULSE, exact, **given, **options)
        assert np.nanmax(run.condition) > 1e4

    @pytest.mark.parametrize(("lags", "stride"), LAYOUTS)
    @pytest.mark.parametrize("r_tol", [1e-12, 1e-2])
    def test_noise_is_fitted_as_on_the_cpu(self, lags, stride, r_tol):
        """The larger r_tol is too near for whitening, so each window has its own factor."""
        history = noisy(mixed_history(synthetic(3), 64), 1e-3)
        ours, theirs = self.both(
            synthetic(3), "cpu", steps=250, delay=60 // stride, stride=stride, lags=lags,
            history=history, noise=1e-3, r_tol=r_tol, observables="real",
        )  # fmt: skip
        np.testing.assert_allclose(ours.error_estimate, theirs.error_estimate, rtol=1e-6)
