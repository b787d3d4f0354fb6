"""How strongly a run would excite a state that the model lacks, at each energy.

If the recordings would have shown such a state, there is none, or it is weak. If a new field would
excite it far more than they did, the model cannot speak for that field.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from rdmcore.base.types import ComplexArray, RealArray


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
