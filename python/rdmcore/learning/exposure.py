"""How strongly a run would excite a state that the model lacks, at each energy.

If the recordings would have shown such a state, there is none, or it is weak. If a new field would
excite it far more than they did, the model cannot speak for that field.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from rdmcore.base.thresholds import TINY
from rdmcore.base.types import ComplexArray, RealArray

# A run resolves the model's lines if the fastest goes through this many periods for each level.
_PERIODS_PER_LEVEL = 2
_TIMES_PER_LEVEL = 16  # Twice what those periods need, for a line twice as fast.
# A line's strength and energy take up a neighbour at the distance δ, all but (δ t)² / 2. Over a run
# of the length T, that deviates from its mean by this times (δ T)².
_BESIDE_ONE_LINE = 0.15


class Exposure(NamedTuple):
    """The size of the signal of a missing state, for a coupling of 1 to each term and state.

    Attributes:
        energies: `(count,)`, ascending, over all that the time step resolves.
        signals: `(terms, n, count)`.
    """

    energies: RealArray
    signals: RealArray

    def at(self, energies: RealArray) -> RealArray:
        """Return the signals at other energies. Beyond those resolved, they fall as 1/ε."""
        rows = self.signals.reshape(-1, len(self.energies))
        values = np.array([np.interp(energies, self.energies, row) for row in rows])
        values /= np.maximum(np.abs(energies / self.energies[0]), 1)
        return values.reshape(*self.signals.shape[:2], len(energies))


def exposure(impulses: RealArray, states: ComplexArray, dt: float) -> Exposure:
    """Return that of a run with the `impulses` `(steps, terms)` and ψ `(steps, n)`.

    The state's amplitude is c(t) = i ∫ exp(−iε(t − t′)) f(t′) ψ_l(t′) dt′, and its signal is
    c ψ_l. The mean of |c|² is the power spectrum of f ψ_l, smoothed over the width 1 / duration.
    """
    steps = len(impulses)
    length = scipy.fft.next_fast_len(2 * steps)
    sources = impulses.T[:, None] * states.T
    power = np.abs(scipy.fft.fft(sources.conj(), length)) ** 2
    lags = np.abs(scipy.fft.fftfreq(length, 1 / length))[: length // 2 + 1]
    smoothed = scipy.fft.irfft(scipy.fft.rfft(power) * np.exp(-lags / steps), length)
    populations = (np.abs(states) ** 2).mean(axis=0)
    signals = np.sqrt(np.abs(smoothed) * populations[:, None])
    energies = 2 * np.pi * scipy.fft.fftfreq(length, dt)
    return Exposure(scipy.fft.fftshift(energies), scipy.fft.fftshift(signals, axes=2))


def unimitated_share(energies: RealArray, levels: RealArray, duration: float) -> RealArray:
    """Return the share of a missing line that the model's lines together cannot imitate in a run.

    A short run has fewer independent values than the model has strengths and energies. The nearest
    line alone does not count: what it imitates in a recording, it also does in a prediction.
    """
    fastest = np.abs(levels).max()
    if fastest * duration > 2 * np.pi * _PERIODS_PER_LEVEL * len(levels):
        return np.ones(len(energies))
    times = np.linspace(0, duration, _TIMES_PER_LEVEL * len(levels))[:, None]
    changes = [np.ones_like(times), np.sin(times * levels[1:]), times * np.cos(times * levels[1:])]
    basis = np.linalg.qr(np.hstack(changes))[0]
    lines = np.sin(times * energies)
    left = np.linalg.norm(lines - basis @ (basis.T @ lines), axis=0) / np.linalg.norm(lines, axis=0)
    turns = duration * np.abs(np.abs(energies)[:, None] - np.abs(levels)).min(axis=1)
    shares = np.minimum(left / np.minimum(_BESIDE_ONE_LINE * turns**2 + TINY, 1), 1)
    return np.where(np.abs(energies) < 2 * fastest, shares, 1)
