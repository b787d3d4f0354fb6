import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import rdmcore
from rdmcore import plot
from tests.synthetic import PULSE, STEP, synthetic

SYSTEM, GRID, WINDOW = synthetic(3), {"dt": STEP, "steps": 300}, {"delay": 14, "stride": 5}
RESULT, TRUTH = (
    rdmcore.propagate(SYSTEM, PULSE, **GRID | WINDOW),
    rdmcore.tdci(SYSTEM, PULSE, **GRID),
)
CHOICE = rdmcore.choose_memory(SYSTEM, PULSE, **GRID)
KERNEL = rdmcore.memory_kernel(SYSTEM, PULSE, dt=STEP, step=99, **WINDOW)
PROFILE = rdmcore.rank_profile(SYSTEM, PULSE, dt=STEP, step=99, **WINDOW)
SPECTRUM = rdmcore.absorption_spectrum(rdmcore.tdci(SYSTEM, rdmcore.Kick(1e-3), **GRID))


@pytest.mark.parametrize(
    ("function", "arguments", "first_line"),
    [
        (plot.entries, (RESULT, [(0, 1)]), RESULT.rdm[:, 0, 1].real),
        (plot.dipole, (RESULT,), rdmcore.dipole(RESULT)[:, 2]),
        (plot.occupations, (TRUTH,), rdmcore.natural_occupations(TRUTH)[:, 0]),
        (plot.error, (RESULT, TRUTH), rdmcore.mae(RESULT, TRUTH)[75:]),
        (plot.error_against_memory, (CHOICE,), CHOICE.errors),
        (plot.memory_evidence, (CHOICE, "ranks"), CHOICE.ranks),
        (
            plot.singular_values,
            (PROFILE, [14]),
            PROFILE.singular_values[14] / PROFILE.singular_values[14, 0],
        ),
        (plot.kernel, (KERNEL,), KERNEL.norms),
        (plot.spectrum, (SPECTRUM,), SPECTRUM.intensity[:50]),
        (
            plot.spectrum,
            (rdmcore.harmonic_spectrum(RESULT), 1.3),
            rdmcore.harmonic_spectrum(RESULT).intensity[:50],
        ),
    ],
)
def test_each_plot_shows_its_data_with_units(function, arguments, first_line):
    ax = Figure().subplots()
    assert function(*arguments, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata()[: len(first_line)], first_line)
    assert "(" in ax.get_ylabel()
    assert ax.get_xlabel()
    ax.figure.savefig(io.BytesIO())


def test_a_new_figure_is_made_and_a_users_label_stays_text():
    found = rdmcore.sweep(
        SYSTEM, grid={"field": {r"$\frac$": PULSE}, "delay": [9, 14]}, stride=5, **GRID
    )
    ax = plot.error_against_memory(found)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [5, 7.5])
    ax.figure.savefig(io.BytesIO())
    pyplot.close(ax.figure)


def test_a_weak_field_and_a_weaker_potential_fill_the_dipole_plot():
    potential = rdmcore.Potential(np.arange(SYSTEM.n_orbitals), rdmcore.SinePulse(1e-9, 0.5, 1))
    result = rdmcore.tdci(SYSTEM, rdmcore.SinePulse(1e-6, 1, 2) + potential, **GRID)
    left, right = plot.dipole(result, ax=Figure().subplots()).figure.axes
    np.testing.assert_array_equal(right.lines[0].get_ydata(), result.field[:, 2])
    assert len(right.lines) == 2
    for ax in (left, right):
        assert all(np.ptp(line.get_ydata()) > 0.05 * np.ptp(ax.get_ylim()) for line in ax.lines)


def test_the_wings_of_a_line_do_not_stretch_a_plot():
    result = rdmcore.tdci(SYSTEM, rdmcore.Kick(1e-4), dt=0.01, steps=9000)
    ax = plot.spectrum(rdmcore.absorption_spectrum(result, window="none"), ax=Figure().subplots())
    assert ax.get_xlim()[1] < 1.5 * rdmcore.units.to_ev(np.ptp(SYSTEM.energies))
