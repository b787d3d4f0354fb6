"""The carrier frequency of a drive, from its samples alone, so that any field has one."""

import numpy as np
from scipy import fft

from rdmcore.base.types import RealArray
from rdmcore.fields.drive import Drive

_MOST_STEPS = 2**21  # Only this many steps, around the field's peak, are transformed.
_SAME_COLOUR = 1.4  # Peaks within this factor of frequency belong to one carrier.
_SIDE_LOBE = 0.3  # A peak below this share of the highest may be the side lobe of a pulse.


def carrier_frequency(drive: Drive) -> float | None:
    """Return the lowest ω at which the strongest term oscillates, or None if it does not."""
    samples = drive.samples.mean(axis=1)
    samples = samples[:, np.ptp(samples, axis=0).argmax()]
    if drive.lengths[-1] > 1:  # The pulse has ended, so what is left is a constant field.
        samples = samples - samples[-1]
    if len(samples) < 8:
        return None
    top = int(drive.starts[np.abs(samples).argmax()])
    first = max(int(drive.starts[1]) - 1, top - _MOST_STEPS // 2)
    steps = np.arange(first, min(int(drive.starts[-1]) + 1, first + _MOST_STEPS))
    signal = samples[drive.rows(steps)]
    length = fft.next_fast_len(max(4 * len(signal), 2**16), real=True)
    sizes = np.abs(fft.rfft(signal, length))
    middle = sizes[1:-1]
    peaks = np.flatnonzero((middle > sizes[:-2]) & (middle >= sizes[2:])) + 1
    peaks = peaks[sizes[peaks] > _SIDE_LOBE * sizes.max()]
    # Under two cycles in the whole signal, a peak is the envelope's unless it is the highest.
    peaks = peaks[(peaks * len(signal) >= 2 * length) | (sizes[peaks] == sizes.max())]
    if len(peaks) == 0 or sizes[0] == sizes.max():
        return None
    # A train of pulses has fringes, so take the highest peak of the lowest colour.
    peaks = peaks[peaks < _SAME_COLOUR * peaks[0]]
    period = length / peaks[sizes[peaks].argmax()]
    return float(2 * np.pi / (_period_from_zeros(signal, period) * drive.dt))


def _period_from_zeros(signal: RealArray, period: float) -> float:
    """Refine a period. An envelope shifts the peak of a transform, but not the carrier's zeros.

    Distances between zeros count if they are within 25% of `period`. Their median replaces it
    only if most of them agree to 0.1%, which those of a chirp or of two colours do not.
    """
    before = np.flatnonzero((signal[:-1] > 0) != (signal[1:] > 0))
    zeros = before + signal[before] / (signal[before] - signal[before + 1])
    periods = zeros[2:] - zeros[:-2]
    periods = periods[np.abs(periods / period - 1) < 0.25]
    if len(periods) == 0:
        return period
    median = float(np.median(periods))
    return median if np.median(np.abs(periods - median)) < 1e-3 * median else period
