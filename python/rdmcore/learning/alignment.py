"""Finding that a field is out of line with the response that was recorded beside it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rdmcore.base.thresholds import TINY
from rdmcore.base.types import RealArray
from rdmcore.fields.drive import Drive
from rdmcore.learning.channels import Channels
from rdmcore.learning.descent import Trial
from rdmcore.learning.residuals import Residuals
from rdmcore.learning.schedule import schedule_of

# Shares of the tied channels' residuals that a shift in time explains. A model absorbs much of a
# shift that all runs have, and little of one run's own.
_COMMON_SHARE = 0.05
_OWN_SHARE = 0.6
_CONFIRMED = 0.4  # A delay is real if the refit leaves less than this share of the misfit.


def delayed(drive: Drive, delay: float) -> Drive:
    """Return the drive `delay` steps later, for a delay from −1 to 1. Its ends are extrapolated."""
    if delay == 0:
        return drive
    samples = drive.samples.repeat(drive.lengths, axis=0)
    padded = np.pad(samples, ((1, 1), (0, 0), (0, 0)), "reflect", reflect_type="odd")
    weights = (delay * (delay + 1) / 2, 1 - delay**2, delay * (delay - 1) / 2)
    moved = weights[0] * padded[:-2] + weights[1] * samples + weights[2] * padded[2:]
    starts = np.flatnonzero(np.append(True, np.diff(moved, axis=0).any(axis=(1, 2))))
    kicks = drive.kicks.copy()
    kicks[:, 0] = np.clip(kicks[:, 0] + delay, 0, drive.steps - 1)
    return replace(drive, starts=starts, samples=moved[starts], kicks=kicks, array_part=None)


def missing_delays(
    trial: Trial, residuals: Residuals, channels: Channels, refit: Callable[[Trial], Trial]
) -> RealArray | None:
    """Return the steps by which each run's field should come later, if a refit confirms them."""
    terms = [group.term for group in trial.objective.groups if group.term is not None]
    products = np.zeros((3, len(channels.drives)))
    for run, values in enumerate(residuals.values):
        misses = values[: len(terms)]
        slopes = np.gradient(channels.values[run][: values.shape[1], terms].T, axis=1)
        slopes /= trial.objective.errors[run]
        products[:, run] = np.vdot(misses, slopes), np.vdot(slopes, slopes), np.vdot(misses, misses)
    overlaps, slopes, misses = products + TINY

    guesses = []
    if overlaps.sum() ** 2 > _COMMON_SHARE * slopes.sum() * misses.sum():
        guesses += [np.full(len(overlaps), np.sign(overlaps.sum()) * size) for size in (0.5, 1.0)]
    own = np.where(overlaps**2 > _OWN_SHARE * slopes * misses, np.rint(overlaps / slopes), 0)
    if own.any():
        guesses.append(own.clip(-1, 1))

    def remaining(delays: RealArray) -> float:
        drives = [
            delayed(drive, delay) for drive, delay in zip(channels.drives, delays, strict=True)
        ]
        schedules = [schedule_of(drive, channels.terms.placing(drive)) for drive in drives]
        objective = replace(trial.objective, schedules=schedules)
        moved = refit(Trial(objective.fit(trial.fit.model, trial.fit.symmetry), objective))
        shares = (moved.misfits + TINY) / trial.objective.errors
        return float(np.exp(np.log(shares[delays != 0]).mean()))

    shares = [remaining(delays) for delays in guesses]
    return guesses[np.argmin(shares)] if shares and min(shares) < _CONFIRMED else None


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
    remedy = "a pulse object or a Kick .delayed(dt / 2)"
    if delay < 0:
        remedy = 'the field as a function of time, with sampling="midpoint" or "magnus4"'
    return (
        f"the field of {names} is out of line with its dipole: it comes half a step too "
        f"{direction}. To say where in a step the program reads the field, give {remedy}"
    )
