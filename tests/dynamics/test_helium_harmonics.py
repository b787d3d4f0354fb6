"""1D helium at 800 nm and 5e14 W/cm², against a split-operator run with nothing of ours."""

import numpy as np
import pytest
from scipy import fft

import rdmcore

OMEGA = 0.0569542
AMPLITUDE = 0.119362
DT = 0.25
STEPS = 1765


def absorber(x):
    return 0.002 * np.clip(np.abs(x) - 52, 0, None) ** 2


def split_operator(substeps=2):
    """Return ‖ψ‖², and μ̈ by Ehrenfest's theorem, on a periodic grid and in single precision."""
    x = 0.5 * np.arange(-144, 144)
    k = 2 * np.pi * fft.fftfreq(len(x), 0.5)
    kinetic = np.add.outer(k**2, k**2) / 2
    nucleus = -2 / np.hypot(1, x)
    potential = np.add.outer(nucleus, nucleus) + 1 / np.hypot(1, np.subtract.outer(x, x))
    dt = DT / substeps

    def field(time):
        return AMPLITUDE * np.sin(OMEGA * time / 8) ** 2 * np.sin(OMEGA * time)

    psi = np.exp(-np.add.outer(x**2, x**2) / 2)
    half, whole = np.exp(-dt / 2 * potential), np.exp(-dt * kinetic[:, : len(x) // 2 + 1])
    for _ in range(150):  # In imaginary time, to the ground state.
        psi = half * fft.irfft2(whole * fft.rfft2(half * psi))
        psi /= np.linalg.norm(psi)

    psi = psi.astype(np.complex64)
    static = np.exp(-0.5j * dt * potential).astype(np.complex64)
    whole = np.exp(-1j * dt * kinetic).astype(np.complex64)
    rows = []
    for step in range(substeps * STEPS + 1):
        if step % substeps == 0:
            density = 2 * (np.abs(psi) ** 2).sum(axis=1, dtype=float)
            force = 2 * x / np.hypot(1, x) ** 3 + field(step * dt)
            rows.append((density.sum() / 2, density @ force))
        one = np.exp(-dt / 2 * (1j * field((step + 0.5) * dt) * x + absorber(x))).astype(psi.dtype)
        half = static * one * one[:, None]
        psi = half * fft.ifft2(whole * fft.fft2(half * psi))
    return np.array(rows).T


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the run's own error")  # The tolerance is loose, for speed.
def test_helium_loses_17_percent_and_has_its_cutoff_near_order_74():
    x = np.linspace(-72, 72, 289)
    helium = rdmcore.models.grid_1d(x, -2 / np.hypot(1, x))
    field = rdmcore.Sin2Pulse(AMPLITUDE, OMEGA, cycles=4) + rdmcore.Absorber(absorber(x))
    options = {"sampling": "midpoint", "keep": ["dipole"], "tolerance": 1e-3, "progress": False}
    run = rdmcore.tdci(helium, field, dt=DT, steps=STEPS, **options)
    norms, acceleration = split_operator()
    assert round(1 - rdmcore.survival(run)[-1], 2) == 0.17
    assert np.abs(rdmcore.survival(run) - norms).max() < 3e-3

    ours = rdmcore.harmonic_spectrum(run)
    windowed = acceleration[1:-1] * np.hanning(STEPS - 1)
    theirs = np.abs(DT * fft.rfft(windowed, 4 * len(windowed))) ** 2
    for intensity in (ours.intensity, theirs):
        assert ours.orders[intensity > 0.05 * intensity.max()].max() == pytest.approx(74, abs=1.5)
    for first in range(0, 90, 10):
        band = (ours.orders >= first) & (ours.orders < first + 10)
        assert ours.intensity[band].sum() == pytest.approx(theirs[band].sum(), rel=0.1)
