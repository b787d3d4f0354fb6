import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rdmcore
from rdmcore.memory.measure.curve import MemoryCurve, memory_curve
from rdmcore.storage import hdf5
from tests.memory.measure import plain
from tests.synthetic import random_density, random_hermitian, synthetic

SETTINGS = {"noise": 1e-4, "horizon": 2.0}
PRIOR = np.array([0.5, 0.3, 0.2, 0, 0, 0])
PULSE = rdmcore.Sin2Pulse(0.4, 1.3, cycles=3, polarization="xy")
OPERATOR = random_hermitian(np.random.default_rng(0), 3)
KNOTS, VALUES = np.array([3.5, 4.2, 5.1, 5.8, 6.5]), np.array([0.1, -0.3, 0.4, 0.0, 0.2])


def along_z(strength):
    return lambda t: (0, 0, strength(t))


def jump(t):
    return 0.3 * math.sin(t) if t < 4.0007 else -0.2


# The field, then E(t), the potential's strength, the times at which they break, and the kicks.
FIELDS = {
    "circular": (PULSE, PULSE, None, [], {}),
    "constant": (0.3, along_z(lambda t: 0.3), None, [], {}),
    "function with a jump": (jump, along_z(jump), None, [4.0007], {}),
    "samples": (
        rdmcore.SampledField(KNOTS, VALUES),
        along_z(lambda t: np.interp(t, KNOTS, VALUES, left=0, right=0)),
        None,
        KNOTS,
        {},
    ),
    "potential and kicks": (
        PULSE
        + rdmcore.Potential(OPERATOR, lambda t: 0.2 * math.cos(3 * t))
        + rdmcore.Kick(0.5, time=4, polarization="x")
        + rdmcore.Kick(0.2, time=5)
        + rdmcore.Potential(OPERATOR, rdmcore.Kick(0.3, time=6)),
        PULSE,
        lambda t: 0.2 * math.cos(3 * t),
        [4, 5, 6],
        {4: (0.5, 0, 0, 0), 5: (0, 0, 0.2, 0), 6: (0, 0, 0, 0.3)},
    ),
}


@pytest.mark.parametrize("name", FIELDS)
def test_any_field_matches_plain_conditioning(name):
    field, electric, strength, edges, kicks = FIELDS[name]
    system = synthetic(3)
    prior = random_density(np.random.default_rng(1), 6) if name == "circular" else PRIOR
    terms = np.array([*-system.dipole, np.einsum("klbc,cb->lk", system.b_tensor, OPERATOR)])
    expected = plain.error(
        system,
        prior,
        2.5,
        driving=lambda s: np.tensordot(
            [*electric(5 + s), strength(5 + s) if strength else 0], terms, 1
        ),
        edges=[edge - 5 for edge in edges],
        kicks={time - 5: np.tensordot(impulse, terms, 1) for time, impulse in kicks.items()},
        count=40,
        **SETTINGS,
    )
    curve = memory_curve(system, prior, memories=[1, 2.5], field=field, time=5, **SETTINGS)
    assert curve.errors[1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("field", [0.0, lambda t: 0.0, PULSE.delayed(100)])
def test_the_quadrature_equals_the_closed_form_where_the_field_is_zero(field):
    closed = memory_curve(synthetic(3), PRIOR, **SETTINGS)
    driven = memory_curve(synthetic(3), PRIOR, field=field, time=3.0, **SETTINGS)
    assert ("closed form" in repr(closed), "quadrature" in repr(driven)) == (True, True)
    assert_allclose(driven.errors, closed.errors, rtol=1e-6)


def test_a_function_is_followed_at_a_late_time_that_rounds():
    early, late = (
        memory_curve(
            synthetic(3), PRIOR, memories=[2], field=math.sin, time=time, **SETTINGS
        ).errors
        for time in (1, 1 + 200_000 * math.pi)
    )
    assert_allclose(late, early, rtol=1e-5)


def test_a_result_gives_its_drive_and_its_time():
    system, field = synthetic(3), PULSE + rdmcore.Kick(0.2, time=4.03)
    grid = {"dt": 0.05, "sampling": "magnus4", "keep_state": True}
    early, whole = (rdmcore.tdci(system, field, steps=steps, **grid) for steps in (100, 140))
    exact = memory_curve(system, early, memories=[1, 6], field=field, **SETTINGS)
    stepped = memory_curve(system, early, memories=[1, 6], field=whole.drive, **SETTINGS)
    assert exact.present == 5
    assert_allclose(stepped.errors, exact.errors, rtol=1e-3)
    with pytest.raises(ValueError, match="drive ends at t = 5"):
        memory_curve(system, early, field=early.drive, **SETTINGS)


@pytest.mark.parametrize("field", [None, jump, FIELDS["potential and kicks"][0]])
def test_a_saved_curve_still_gives_times_and_kernels(tmp_path, field):
    curve = memory_curve(
        synthetic(3), PRIOR, memories=[0, 3], observables="real", field=field, time=5, **SETTINGS
    )
    curve.save(tmp_path / "curve.h5")
    with hdf5.opened(tmp_path / "curve.h5") as file:
        loaded = MemoryCurve.from_tree(hdf5.read_tree(file))
    assert repr(loaded) == repr(curve)
    assert loaded.time(0.1) == pytest.approx(curve.time(0.1), rel=1e-6)
    assert_allclose(loaded.kernel(2).norms([0, 1]), curve.kernel(2).norms([0, 1]), rtol=1e-5)
    if field is not None:
        with pytest.raises(ValueError, match="saved curve holds its field"):
            loaded.kernel(4)
