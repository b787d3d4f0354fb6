"""Moving a field in time, and the words for one that is out of line with its response."""

from dataclasses import replace

import numpy as np

from rdmcore.fields.drive import Drive

_SAME_STRENGTH = 0.05  # Of ∫ f² dt. Four steps to a period lose about this much to interpolation.


def delayed(drive: Drive, delay: float) -> Drive:
    """Return the drive `delay` steps later, for a delay from −1 to 1. Its ends are extrapolated."""
    if delay == 0:
        return drive
    samples = drive.samples.repeat(drive.lengths, axis=0)
    if abs(delay) < 1 and _is_spike(drive):  # Between two steps it stands for a kick.
        step = samples.any(axis=(1, 2)).argmax()
        kick = np.append(step + 0.5 + delay, drive.dt * samples[step].mean(axis=0))
        rest = replace(drive, starts=drive.starts[:1], samples=0 * drive.samples[:1])
        return replace(rest, kicks=kick[None], array_part=None)
    padded = np.pad(samples, ((1, 1), (0, 0), (0, 0)), "reflect", reflect_type="odd")
    weights = (delay * (delay + 1) / 2, 1 - delay**2, delay * (delay - 1) / 2)
    moved = weights[0] * padded[:-2] + weights[1] * samples + weights[2] * padded[2:]
    starts = np.flatnonzero(np.append(True, np.diff(moved, axis=0).any(axis=(1, 2))))
    kicks = drive.kicks.copy()
    kicks[:, 0] = np.clip(kicks[:, 0] + delay, 0, drive.steps - 1)
    return replace(drive, starts=starts, samples=moved[starts], kicks=kicks, array_part=None)


def steps_with_field(drive: Drive) -> int:
    """Return in how many steps a field acts, apart from its kicks."""
    return int(drive.lengths @ drive.samples.any(axis=(1, 2)))


def _is_spike(drive: Drive) -> bool:
    """Tell whether a field acts in a single step."""
    return len(drive.kicks) == 0 and steps_with_field(drive) == 1


def can_move(drive: Drive, delay: float) -> bool:
    """Tell whether a field keeps its strength when it is moved. A rough one does not."""
    if _is_spike(drive):
        return True
    before, after = (
        each.lengths @ (each.samples**2).sum(axis=(1, 2)) for each in (drive, delayed(drive, delay))
    )
    return bool(abs(after - before) <= _SAME_STRENGTH * before)


def misaligned(names: str, delay: float) -> str:
    """Return the words for a field that should come `delay` steps later."""
    direction = "early" if delay > 0 else "late"
    if abs(delay) == 1:
        entry, shift = ("field[j - 1]", "dt") if delay > 0 else ("field[j + 1]", "-dt")
        return (
            f"the field of {names} is out of line with its dipole: it comes one step too "
            f"{direction}. Entry j of a field acts from row j of the dipole to row j + 1, so give "
            f"{entry} in the place of field[j], or a pulse object .delayed({shift})"
        )
    remedy = (
        'sampling="left" if that is at the start, or else a pulse object or a Kick .delayed(dt / 2)'
    )
    if delay < 0:
        remedy = (
            'sampling="magnus4" if it follows the field in continuous time, or "midpoint". The '
            "field must then be a function of time, or have an entry for each row. Give a kick as "
            "rdmcore.Kick, or as a table's kick, and not as one step of a field"
        )
    return (
        f"the field of {names} is out of line with its dipole: it comes half a step too "
        f"{direction}. To say where in a step the program reads the field, give {remedy}"
    )
