"""The cases that every compiled back end must pass. A subclass says which one to use."""

import numpy as np
import pytest

import rdmcore
from tests.synthetic import PULSE, STEP, noisy, random_density, synthetic
from tests.twin import plain_propagate

LAYOUTS = [("aligned", 1), ("aligned", 3), ("paper", 3)]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def mixed_history(system, length, field=PULSE):
    initial = random_density(np.random.default_rng(1), system.n_states)
    return rdmcore.tdci(system, field, dt=STEP, steps=length - 1, initial=initial).rdm


class Parity:
    backend = None

    def both(self, system, other, field=PULSE, **options):
        options |= {"dt": STEP, "tolerance": np.inf, "keep_state": True}
        ours = rdmcore.propagate(system, field, backend=self.backend, **options)
        theirs = rdmcore.propagate(system, field, backend=other, **options)
        computed = slice(ours.start, None)
        assert ours.backend == self.backend
        assert np.abs(ours.rdm - theirs.rdm).max() < 1e-10
        assert np.abs(ours.state - theirs.state)[computed].max() < 1e-9
        np.testing.assert_allclose(
            ours.residual[computed], theirs.residual[computed], rtol=1e-4, atol=1e-11
        )
        np.testing.assert_array_equal(ours.rank, theirs.rank)
        return ours, theirs

    @pytest.mark.parametrize("method", ["constrained", "raw"])
    @pytest.mark.parametrize(("lags", "stride"), [slow(*LAYOUTS[0]), *LAYOUTS[1:]])
    @pytest.mark.parametrize("noise", [0.0, 1e-7])
    def test_agrees_with_the_papers_equations(self, method, lags, stride, noise):
        system, delay = synthetic(3), 90 // stride
        history = noisy(mixed_history(system, 100), noise)
        self.both(
            system, "reference", steps=300, delay=delay, stride=stride, lags=lags,
            method=method, history=history, noise=noise,
        )  # fmt: skip

    def test_agrees_under_a_constant_field_with_a_kick_and_few_observables(self):
        field = rdmcore.ConstantField(0.2, polarization=(1, 2, 2)) + rdmcore.Kick(0.3, 15.04)
        options = {"steps": 330, "delay": 24, "stride": 4, "observables": "real", "initial": 1}
        ours, _ = self.both(synthetic(3), "reference", field, **options)
        exact = rdmcore.tdci(synthetic(3), field, dt=STEP, steps=330, initial=1)
        assert rdmcore.mae(ours, exact).max() < 1e-10

    @pytest.mark.parametrize(
        ("orbitals", "delay", "stride", "lags", "steps"),
        [slow(4, 9, 1, "aligned", 220), (4, 4, 2, "aligned", 60), (4, 4, 2, "paper", 30)],
    )
    def test_truncation_is_that_of_a_plain_pseudoinverse(
        self, orbitals, delay, stride, lags, steps
    ):
        system = synthetic(orbitals)
        history = mixed_history(system, (delay + 1) * stride)
        options = {"dt": STEP, "steps": steps, "delay": delay, "stride": stride, "lags": lags}
        run = rdmcore.propagate(
            system, PULSE, history=history, r_tol=1e-6, tolerance=np.inf, backend=self.backend,
            **options,
        )  # fmt: skip
        rdm, ranks, _, _ = plain_propagate(system, PULSE, history, r_tol=1e-6, **options)
        assert ranks.min() < run.unknowns
        np.testing.assert_array_equal(run.rank[run.start :], ranks)
        assert np.abs(run.rdm - rdm).max() < 1e-8

    @pytest.mark.parametrize(("delay", "stride"), [(0, 1), (2, 9), slow(20, 4)])
    def test_diagnostics_are_those_of_a_plain_pseudoinverse(self, delay, stride):
        system = synthetic(3)
        history = noisy(mixed_history(system, 90), 1e-7)
        options = {"dt": STEP, "steps": 280, "delay": delay, "stride": stride, "lags": "aligned"}
        run = rdmcore.propagate(
            system, PULSE, history=history, tolerance=np.inf, backend=self.backend, **options
        )
        rdm, ranks, conditions, residuals = plain_propagate(system, PULSE, history, **options)
        assert np.abs(run.rdm - rdm).max() < 1e-10
        np.testing.assert_array_equal(run.rank[90:], ranks)
        np.testing.assert_allclose(run.residual[90:], residuals, rtol=1e-4, atol=1e-12)
        ratios = run.condition[90:] / conditions
        assert 0.5 < ratios.min() <= ratios.max() < 1 + 1e-6

    @pytest.mark.parametrize(
        ("delay", "stride", "lags", "cause"),
        [(1, 9, "aligned", "does not determine"), (4, 9, "paper", "grows")],
    )
    def test_warns_without_the_truth(self, delay, stride, lags, cause):
        with pytest.warns(rdmcore.AccuracyWarning, match=cause):
            rdmcore.propagate(
                synthetic(3), PULSE, dt=STEP, steps=1000, delay=delay, stride=stride, lags=lags,
                backend=self.backend,
            )  # fmt: skip
