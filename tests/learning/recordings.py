"""Small systems, their recordings and the models learned from them, each made once."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import rdmcore
from tests.synthetic import synthetic

DT = 0.1
STEPS = 200
UNSEEN = rdmcore.Sin2Pulse(0.4, 1.7, cycles=4)
TRAJECTORIES = Path(__file__).resolve().parents[3] / "shared" / "reference" / "trajectories"


def fields(count=3, amplitude=0.6, band=5.0, seed=0):
    grid = {"dt": DT, "steps": STEPS, "count": count, "seed": seed}
    return rdmcore.probe_fields(amplitude=amplitude, band=band, **grid)


def recorded(system, field, *, dt=DT, steps=STEPS, has_rdm=True, noise=0.0, seed=0, **options):
    """Return plain arrays, as another program would give them."""
    run = rdmcore.tdci(system, field, dt=dt, steps=steps, **options)
    random = np.random.default_rng(seed)
    dipole = rdmcore.dipole(run) + noise * random.standard_normal((steps + 1, 3))
    rdm = run.rdm + noise * random.standard_normal(run.rdm.shape) if has_rdm else None
    sampling = options.get("sampling", "left")
    return rdmcore.Recording(field, dt=dt, dipole=dipole, rdm=rdm, sampling=sampling)


@cache
def three_levels():
    """Recordings of a complex system without any symmetry."""
    return tuple(recorded(synthetic(2), field) for field in fields())


@cache
def three_level_model():
    return rdmcore.learn(three_levels())


def error_of(model, system, field=UNSEEN, *, dt=0.04, steps=1000, tolerance=None, **options):
    """Return a prediction's largest error against TDCI, and its own estimate of that."""
    grid = {"dt": dt, "steps": steps, "sampling": options.pop("sampling", "left")}
    prediction = model.predict(field, **grid, tolerance=tolerance)
    exact = rdmcore.tdci(system, field, **grid, **options)
    if prediction.rdm is None:
        error = np.nanmax(np.abs(prediction.dipole - rdmcore.dipole(exact)))
    else:
        error = rdmcore.mae(prediction, exact).max()
    return error, prediction.error_estimate


def reference(folder):
    if not (TRAJECTORIES / folder).exists():
        pytest.skip("the reference trajectories are not beside this checkout")
    return TRAJECTORIES / folder
