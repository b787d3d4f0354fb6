"""`probe_fields`: what to record."""

import numpy as np

from rdmcore.base import checks
from rdmcore.base.resources import require_memory
from rdmcore.base.types import RealArray
from rdmcore.fields.sampling import checked_grid

_WEAKEST = 0.2  # Weak fields show the strong lines plainly, and strong ones the states behind them.
_SAMPLES_PER_PERIOD = 4


def probe_fields(
    *, amplitude: float, band: float, dt: float, steps: int, count: int = 8, seed: int = 0
) -> list[RealArray]:
    """Return fields from which a model is learned well: noise that holds every frequency of a band.

    A pulse excites the few states that it is tuned to. These fields excite all that they can reach,
    and from each of them the next.

    Args:
        amplitude: The largest value of the strongest fields, in a.u. Choose at least that of the
            pulses to be predicted. The weakest field has a fifth of it.
        band: The highest angular frequency, in a.u. Cover the lines that matter.
        dt, steps: The time grid. Two lines are told apart once `steps * dt` is about the reciprocal
            of their distance.
        count: The number of fields.
        seed: Of their random phases.

    Returns:
        `count` arrays `(steps,)`, from the weakest to the strongest. Entry j acts along z from
        time j·dt to the next. `np.outer(field, direction)` points one elsewhere.

    Examples:
        >>> import rdmcore
        >>> fields = rdmcore.probe_fields(amplitude=0.5, band=4.5, dt=0.1, steps=400)
        >>> print(len(fields), fields[0].shape, abs(fields[-1]).max())
        8 (400,) 0.5
    """
    amplitude = checks.positive("amplitude", amplitude)
    band = checks.positive("band", band)
    dt, steps = checked_grid(dt, steps)
    checks.integer("steps", steps, minimum=2)
    count = checks.integer("count", count, minimum=1)
    random = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    if band * dt > 2 * np.pi / _SAMPLES_PER_PERIOD:
        raise ValueError(
            f"dt = {dt:g} does not resolve frequencies up to band = {band:g}; use a dt below "
            f"{1.5 / band:.2g}"
        )
    require_memory(
        8.0 * steps * (count + 8), f"{count:,} fields of {steps:,} steps", "ask for fewer"
    )

    period = 2 * steps  # So that the frequencies lie closer than a run can tell apart.
    lines = int(band * period * dt / (2 * np.pi))
    if lines == 0:
        raise ValueError(
            f"{steps:,} steps of {dt:g} hold less than half a period of the frequency band = "
            f"{band:g}; use more steps"
        )
    # The last third of the fields have the whole amplitude.
    first_strong = min(2 * count / 3, count - 1)
    shares = np.interp(np.arange(count), [0, first_strong], [_WEAKEST, 1]) if count > 1 else [1.0]
    fields = []
    for share in shares:
        spectrum = np.append(0, np.exp(2j * np.pi * random.random(lines)))
        field = np.fft.irfft(spectrum, period)[:steps]
        fields.append(field / np.abs(field).max() * (amplitude * share))
    return fields
