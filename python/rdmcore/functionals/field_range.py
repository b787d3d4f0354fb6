"""The sizes and frequencies of training fields, beyond which a fitted functional is a guess."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from rdmcore.base.thresholds import NO_COUPLING
from rdmcore.base.types import RealArray
from rdmcore.fields.drive import Drive

# A field may peak this much higher than any in the training. The fit is linear in it, and the
# dynamics is not.
_STRONGER = 1.25
_QUARTILES = (0.25, 0.75)  # A field's band holds the middle half of its spectrum's power.


class FieldRange(NamedTuple):
    """What one or more fields span. Their strengths u are those of `Fitted`.

    Attributes:
        field, kick: The largest norm of u, and that of its integral over a kick.
        lowest, highest: The ends of the band of frequencies, in a.u. NaN if there are only kicks.
    """

    field: float
    kick: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, drive: Drive, projection: RealArray) -> Self:
        """Return the range of one drive. `projection` `(terms, m)` takes its terms to u."""
        strengths = drive.samples.mean(axis=1) @ projection
        field = float(np.linalg.norm(strengths, axis=1).max())
        kick = float(np.linalg.norm(drive.kicks[:, 1:] @ projection, axis=1).max(initial=0.0))
        if field < NO_COUPLING or drive.steps == 0:
            return cls(0.0, kick, math.nan, math.nan)
        length = 4 * drive.steps  # Padding resolves the band of a pulse that fills its run.
        spectrum = np.fft.rfft(strengths.repeat(drive.lengths, axis=0), length, axis=0)
        power = np.cumsum((np.abs(spectrum) ** 2).sum(axis=1))
        frequencies = 2 * math.pi * np.fft.rfftfreq(length, drive.dt)
        lowest, highest = frequencies[np.searchsorted(power / power[-1], _QUARTILES)].tolist()
        blur = math.pi / (drive.steps * drive.dt)  # A run resolves no finer than this.
        return cls(field, kick, max(lowest - blur, 0.0), highest + blur)

    @classmethod
    def spanning(cls, ranges: Sequence[Self]) -> Self:
        """Return the range that holds all of these."""
        field, kick, _, highest = np.fmax.reduce(ranges).tolist()
        return cls(field, kick, float(np.fmin.reduce([each.lowest for each in ranges])), highest)

    def excesses(self, run: Self) -> Iterator[str]:
        """Say in which ways a run's field lies outside this range."""
        if self.kick < NO_COUPLING < run.kick:
            yield "it was fitted to no kick"
        if self.field < NO_COUPLING < run.field:
            yield "it was fitted to kicks alone"
        for kind, size, known in (("field", run.field, self.field), ("kick", run.kick, self.kick)):
            if size > _STRONGER * known > NO_COUPLING:
                yield f"this {kind} is {size / known:.3g} times the strongest in its training"
        if run.highest < self.lowest or run.lowest > self.highest:
            yield (
                f"this field has frequencies from {run.lowest:.2g} to {run.highest:.2g}, and those "
                f"of its training from {self.lowest:.2g} to {self.highest:.2g}"
            )
