"""Published runs of other programs. These tests skip without their files."""

import re

import numpy as np
import pytest

import rdmcore
from tests.learning.recordings import reference


def test_the_authors_tables_give_their_matrices():
    dt = 0.08268
    recordings = []
    for path in sorted(reference("heh_tdci").glob("*.npz")):
        pulse = np.load(path)
        dipole = np.loadtxt(path.with_name(f"time_dipole.{path.stem}.txt"))[1:2000, 1]
        omega, steps = float(pulse["freq"]), np.arange(1, len(dipole))
        field = pulse["emax"] * np.sin(omega * dt * steps) * (steps < 2 * np.pi // (omega * dt))
        recordings.append(rdmcore.Recording(field, dt=dt, dipole=dipole))
    model = rdmcore.learn(recordings)
    assert model.energies == pytest.approx([0, 1.0340045, 2.3588894], abs=1e-6)
    moments = [1.0724436, 1.6277593, 0.2589907, 0.2712937, 0.0676768, 1.6780414]
    assert np.abs(model.dipole[2][np.triu_indices(3)]) == pytest.approx(moments, abs=1e-6)


def test_a_tddft_kick_is_continued_for_ten_times_its_length():
    dipole = np.load(reference("h2_tddft") / "H2.npz")["dipole_moment"][0, :22_001].real
    kick = rdmcore.Kick(1e-3)
    model = rdmcore.learn(rdmcore.Recording(kick, dt=0.1, dipole=dipole[:2001]))
    prediction = model.predict(kick, dt=0.1, steps=22_000, tolerance=1e-3)
    error = np.abs(prediction.dipole[:, 2] - dipole).max()
    assert error < 2e-5  # The recording's own lines decay by 5e-6, as no unitary run does.
    assert prediction.error_estimate > error / 3
    assert model.energies[0] == 0


@pytest.mark.slow
def test_nwchems_water_gives_its_lines():
    (log,) = reference("water_tdhf").glob("*.out")
    recordings = []
    for axis, direction in zip("xyz", np.eye(3), strict=True):
        rows = re.findall(rf"^kick{axis}(.*)# Dipole moment \[system\]", log.read_text(), re.M)
        kick = rdmcore.Kick(1e-3 * 0.2, time=0.1, polarization=tuple(direction))
        recordings.append(rdmcore.Recording(kick, dt=0.2, dipole=np.loadtxt(rows)[:, 1:]))
    with pytest.warns(rdmcore.AccuracyWarning, match="raise max_states"):
        model = rdmcore.learn(recordings, max_states=18)
    lines = [0.34415, 0.43250, 0.50898, 0.57008, 0.70343, 1.1344]
    assert np.abs(model.energies[:, None] - lines).min(axis=0).max() < 1e-3
