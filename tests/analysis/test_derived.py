"""What is derived from a run carries its warnings and its reduction's error."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rdmcore
from rdmcore import AccuracyWarning, models
from rdmcore.systems.system import with_details

X = np.linspace(-6, 6, 19)
ANALYSES = [
    rdmcore.equation_of_motion,
    rdmcore.energy,
    rdmcore.kohn_sham,
    rdmcore.harmonic_spectrum,
]


def texts(caught):
    return [str(warning.message) for warning in caught]


@cache
def at_the_edge(every=1):
    atom = models.grid_1d(X, -2 / np.sqrt(1 + X**2))
    pulse = rdmcore.Sin2Pulse(0.3, 0.5, cycles=2)
    with pytest.warns(AccuracyWarning, match="edge"):
        return rdmcore.tdci(atom, pulse, dt=0.1, steps=240, every=every, keep_state=True)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_an_analysis_repeats_and_holds_the_runs_warnings(analysis, tmp_path):
    at_the_edge().save(tmp_path / "run.h5")
    result = rdmcore.load(tmp_path / "run.h5")
    with pytest.warns(AccuracyWarning) as caught:
        found = analysis(result)
    assert found.warnings == tuple(texts(caught))
    assert found.warnings[0] == result.warnings[0]
    assert result.warnings[0] in repr(found)


@pytest.mark.parametrize("kind", [None, "density", "terms", "energy", "analysed"])
def test_an_export_repeats_them_once_and_holds_them(kind, tmp_path):
    item = result = at_the_edge()
    if kind == "analysed":
        with pytest.warns(AccuracyWarning):
            item, kind = rdmcore.energy(result), None
    for name in ("out.csv", "out.npz"):
        with pytest.warns(AccuracyWarning) as caught:
            rdmcore.export(item, tmp_path / name, kind)
        assert tuple(texts(caught)) == result.warnings
    with np.load(tmp_path / "out.npz") as file:
        assert tuple(file["warnings"]) == result.warnings


def test_data_for_training_holds_them(tmp_path):
    dimer = models.hubbard(2, u=2.0).solve(spin="singlet")
    with pytest.warns(AccuracyWarning, match="not resolved"):
        result = rdmcore.tdci(dimer, rdmcore.SinePulse(0.5, 5.0), dt=0.7, steps=30)
    with pytest.warns(AccuracyWarning, match="not resolved"):
        assert (
            tuple(rdmcore.kernel_dataset(result, steps=[25], delay=20).warnings) == result.warnings
        )
    edge = at_the_edge()
    with pytest.warns(AccuracyWarning, match="edge"):
        found = rdmcore.training_set(
            edge.system, edge.drive, dt=0.1, steps=240, path=tmp_path / "set.h5", delay=1, every=50
        )
    assert found.messages[0] == edge.warnings[0]


@pytest.mark.parametrize("every", [1, 2, 8])
def test_harmonics_at_the_edge_warn_of_the_edge_alone(every):
    result = at_the_edge(every)
    for stored in (result, replace(result, warnings=())):  # An older file holds none.
        with pytest.warns(AccuracyWarning) as caught:
            rdmcore.harmonic_spectrum(stored)
        assert tuple(texts(caught)) == result.warnings


@pytest.mark.parametrize("solve", [False, True])
@pytest.mark.parametrize("dt", [0.1, 0.4])
def test_the_advice_on_aliased_harmonics_works_in_one_go(solve, dt):
    chain = models.hubbard(4, u=4.0, potential=[0.3, 0, 0, -0.1])
    chain = chain.solve() if solve else chain

    def harmonics(dt, every):
        pulse, steps = rdmcore.Sin2Pulse(1.0, 0.7, cycles=4), round(36 / dt)
        return rdmcore.harmonic_spectrum(
            rdmcore.tdci(chain, pulse, dt=dt, steps=steps, every=every)
        )

    with pytest.warns(AccuracyWarning, match="aliased"):
        advice = harmonics(dt, round(1.6 / dt)).warning.rpartition(";")[2]
    below = re.search(r"dt below ([\d.]+)", advice)
    every = int(re.search(r"every=(\d+)", advice)[1])
    assert not harmonics(0.99 * float(below[1]) if below else dt, every).warnings


@pytest.mark.parametrize("steps", [40, 500])
def test_the_dt_that_is_advised_for_absorption_works(steps):
    dimer = models.hubbard(2, u=2.0).solve(spin="singlet")

    def warning(dt):
        return rdmcore.absorption_spectrum(
            rdmcore.tdci(dimer, rdmcore.Kick(1e-3), dt=dt, steps=steps)
        ).warning

    with pytest.warns(AccuracyWarning, match="aliased"):
        advised = float(warning(2.0).split()[-1])
    assert not warning(advised)


def test_a_stronger_field_is_advised_only_where_it_helps():
    dimer, grid = models.hubbard(2, u=2.0).solve(spin="singlet"), {"dt": 0.1, "steps": 200}
    with pytest.warns(AccuracyWarning, match="Use a stronger field"):
        rdmcore.absorption_spectrum(rdmcore.tdci(dimer, rdmcore.Kick(1e-15), **grid))
    with pytest.warns(AccuracyWarning) as caught:
        dark = rdmcore.absorption_spectrum(
            rdmcore.tdci(dimer.select([0, 2]), rdmcore.Kick(1e-4), **grid)
        )
    assert "no line stands" in dark.warning
    assert not any("stronger" in text for text in texts(caught))


@pytest.mark.parametrize("analysis", ANALYSES)
def test_an_analysis_shows_the_reductions_error(analysis, tmp_path):
    pulse, grid = rdmcore.Sin2Pulse(0.1, 1.0, cycles=2), {"dt": 0.05, "steps": 260}
    system = models.hubbard(3, u=1.0, electrons=2).reduce(pulse, **grid)
    result = rdmcore.tdci(system, pulse, **grid, keep_state=True)
    assert analysis(result).summary()["reduction"] == result.summary()["reduction"]
    rdmcore.export(result, tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz") as file:
        assert file["reduction"] == result.summary()["reduction"]
        assert "warnings" not in file


@pytest.mark.parametrize("is_older", [False, True])
@pytest.mark.parametrize(
    ("field", "spectrum_of"),
    [
        (rdmcore.Kick(1e-4), rdmcore.absorption_spectrum),
        (rdmcore.Potential([1, -0.3, 0, 0.4, 0], rdmcore.Kick(1e-4)), rdmcore.absorption_spectrum),
        (rdmcore.Sin2Pulse(0.05, 0.5, cycles=4), rdmcore.harmonic_spectrum),
    ],
)
def test_a_spectrums_floor_holds_the_reductions_error(field, spectrum_of, is_older):
    chain, grid = models.hubbard(5, u=4.0, electrons=4), {"dt": 0.1, "steps": 500}
    system = chain.reduce(field, **grid, tolerance=1e-5)
    if is_older:
        system = with_details(system, reduction=replace(system.reduction, signal_errors=None))
    full = spectrum_of(rdmcore.tdci(chain, field, **grid, tolerance=1e-14))
    reduced = spectrum_of(rdmcore.tdci(system, field, **grid))
    power = 0.5 if full.kind == "harmonic" else 1  # A harmonic's intensity is a square.
    error = np.abs(np.abs(reduced.intensity) ** power - np.abs(full.intensity) ** power)
    assert (error > full.floor**power).any()
    assert (error <= reduced.floor**power + full.floor**power).all()
    np.testing.assert_allclose(reduced.peaks()[0], full.peaks()[0], atol=1e-3)
