"""The parts of a field that come too late to act in a run."""

import contextlib

import numpy as np

from rdmcore.fields.drive import Drive
from rdmcore.fields.field import Field, TimeFunction
from rdmcore.fields.pulses import GaussianPulse, Kick
from rdmcore.fields.sampled import SampledField
from rdmcore.fields.values import field_at

# A pulse with tails begins at this share of its peak, and a Gaussian so many widths before it.
_ONSET_SHARE = 3e-4
_ONSET_WIDTHS = 4.0
_ROUNDED_STEP = 1e-9  # A time within so many steps of a grid point is on it.
_NO_EFFECT = 1e-12  # In a.u. The response to a weaker field is lost in rounding.
# A function that is off in a run is read at these multiples of the run's length.
_LATER = np.geomspace(1, 100, 1000)


def idle_parts(source: TimeFunction, drive: Drive, last_node: float) -> tuple[str, ...]:
    """Return a warning for each part of `source` that begins too late for its `drive`.

    Args:
        last_node: The latest share of a step at which the field is read.
    """
    if drive.steps == 0:
        return ()
    if isinstance(source, Field):
        late = [part for part in source.parts if _is_late(part, drive, last_node)]
        onsets = [(repr(part), _onset(part)) for part in late]
    else:
        onsets = [(drive.description, onset) for onset in _late_onset(source, drive)]
    return tuple(
        f"a field never acts: {name} begins at t = {onset:.4g}, and the last "
        f"step ends at t = {drive.steps * drive.dt:.4g}; take more steps, or start it earlier"
        for name, onset in onsets
    )


def _onset(part: Field) -> float:
    if isinstance(part, GaussianPulse):
        return part.center - _ONSET_WIDTHS * part.width
    if isinstance(part, SampledField):
        sizes = np.abs(part.values).max(axis=1)
        first = int(np.argmax(sizes > _ONSET_SHARE * sizes.max()))
        return float(part.times[max(first - 1, 0)])
    return part.support[0]


def _is_late(part: Field, drive: Drive, last_node: float) -> bool:
    onset = _onset(part) / drive.dt
    if isinstance(part, Kick):
        return onset > drive.steps - _ROUNDED_STEP
    last_read = drive.steps - 1 + last_node
    if onset <= 0 or onset < last_read - _ROUNDED_STEP:
        return False
    if onset > last_read + _ROUNDED_STEP:
        return True
    # It begins just where it is last read, so it acts only if it begins with a jump.
    return bool(np.abs(part(last_read * drive.dt)).max() < _NO_EFFECT)


def _late_onset(function: TimeFunction, drive: Drive) -> list[float]:
    """Return when a function that is off throughout the run comes on, if it is seen to."""
    if drive.strengths.max() >= _NO_EFFECT or drive.steps == 1:
        return []
    times = drive.steps * drive.dt * _LATER
    # A function need not be defined after the run, so it may fail there in any way.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        sizes = np.abs(field_at(function, times)).max(axis=1)
        return list(times[sizes > _NO_EFFECT / _ONSET_SHARE][:1])
    return []
