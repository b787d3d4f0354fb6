"""What a `Recording` accepts, and the strengths of `probe_fields`."""

import numpy as np
import pytest

import rdmcore
from rdmcore import Recording

DIMER = rdmcore.models.hubbard(2, u=3.0, potential=[0.3, 0.0]).solve(spin="singlet")


@pytest.mark.parametrize("count", range(1, 10))
def test_the_strongest_probe_has_the_whole_amplitude(count):
    fields = rdmcore.probe_fields(amplitude=0.3, band=2.0, dt=0.1, steps=50, count=count)
    assert np.abs(fields[-1]).max() == pytest.approx(0.3)
    assert np.abs(fields[0]).max() == pytest.approx(0.3 if count == 1 else 0.06)


def test_a_dipole_may_be_complex_by_rounding_alone():
    dipole = np.arange(5.0)
    recording = Recording(0.1, dt=0.1, dipole=dipole + 1e-17j)
    assert np.array_equal(recording.dipole[:, 2], dipole)
    with pytest.raises(ValueError, match="must be real"):
        Recording(0.1, dt=0.1, dipole=dipole + 1e-3j)


def test_a_field_that_is_known_at_each_row_gives_no_false_state():
    grid = {"dt": 0.05, "steps": 300, "sampling": "midpoint"}
    recordings = []
    for omega in (1.7, 4.4):

        def field(time, omega=omega):
            return 0.6 * np.sin(omega * time) + 0.4 * np.cos(0.7 * omega * time)

        run = rdmcore.tdci(DIMER, field, **grid)
        dipole = rdmcore.dipole(run)[:, 2].round(8)
        recordings.append(Recording(field(run.times), dt=0.05, dipole=dipole, sampling="midpoint"))
    model = rdmcore.learn(recordings, max_states=5)
    assert model.energies == pytest.approx(DIMER.energies - DIMER.energies[0], abs=1e-6)


def test_a_model_is_no_recording():
    model = rdmcore.learn(rdmcore.tdci(DIMER, rdmcore.Kick(0.5), dt=0.1, steps=100))
    with pytest.raises(TypeError, match="got LearnedModel"):
        rdmcore.learn(model)
