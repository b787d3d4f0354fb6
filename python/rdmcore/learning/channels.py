"""The recordings as real channels, each the expectation of one operator, less its first value."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.learning.recording import Recording
from rdmcore.learning.schedule import Terms, schedule_of
from rdmcore.window.coordinates import Coordinates

# No run's signal counts as less than this share of the largest. A field that the system cannot feel
# leaves only rounding, which would otherwise be fitted as closely as a signal.
_LEAST_SIGNAL = 1e-4
_CROSS_TALK = 1e-2  # A smaller share of a run's signal is left to the search, as it may be noise.


class Channels:
    """The channels are each term's own operator, the dipole's three axes, and Q's coordinates.

    The first kind are *tied*: a term's operator both drives the state and is observed. The others
    are *free*, since their operators are fitted by linear regression.

    Attributes:
        values: For each run `(steps + 1, channels)`, with zeros in what it did not record.
        recorded: `(runs, channels)`, which those are not. A dipole that a tied channel holds
            counts as not recorded.
        start: `(channels,)`, the values at time 0.
        sizes: `(runs,)`, the root mean square of each run's strongest channel.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings = recordings
        self.drives = [recording.drive for recording in recordings]
        self.terms = Terms.spanning(self.drives)
        self.schedules = [schedule_of(drive, self.terms.placing(drive)) for drive in self.drives]
        self.n_orbitals = max(0 if each.rdm is None else each.rdm.shape[1] for each in recordings)
        tables = [self._table(recording) for recording in recordings]
        self.recorded = np.isfinite([table[0] for table in tables])
        self.values = [np.nan_to_num(table, copy=False) for table in tables]
        firsts = np.array([table[0] for table in tables])
        self.start = firsts.sum(axis=0) / np.maximum(self.recorded.sum(axis=0), 1)
        for table, recorded in zip(self.values, self.recorded, strict=True):
            table -= self.start * recorded
        sizes = np.array([np.sqrt((table**2).mean(axis=0).max()) for table in self.values])
        self.sizes = np.maximum(sizes, _LEAST_SIGNAL * sizes.max())

    def with_drives(self, drives: Sequence[Drive]) -> Self:
        """Return the channels of the same responses to other fields."""
        copies = [copy.copy(recording) for recording in self.recordings]
        for recording, drive in zip(copies, drives, strict=True):
            recording.drive = drive
        return type(self)(copies)

    @property
    def dipole(self) -> slice:
        """The channels of the dipole's axes."""
        return slice(self.terms.count, self.terms.count + 3)

    @property
    def rdm(self) -> slice:
        """The channels of Q."""
        return slice(self.terms.count + 3, None)

    def _table(self, recording: Recording) -> RealArray:
        """Return a recording's channels, with NaN in those that it lacks."""
        axes = self.terms.axes
        rows = recording.steps + 1
        unknown = np.isnan(recording.dipole[0])
        along_axes = np.nan_to_num(recording.dipole) @ axes.T
        is_tied = np.abs(axes) @ unknown < INPUT_ROUNDING
        along_axes[:, ~is_tied] = np.nan
        is_spanned = (axes[is_tied] ** 2).sum(axis=0) > 1 - INPUT_ROUNDING**2
        dipole = np.where(is_spanned, np.nan, recording.dipole)

        coordinates = np.full((rows, self.n_orbitals**2), np.nan)
        potentials = np.full((rows, len(self.terms.potentials)), np.nan)
        if recording.rdm is not None:
            hermitian = (recording.rdm + recording.rdm.conj().swapaxes(1, 2)) / 2
            coordinates = Coordinates.complete(self.n_orbitals).of(hermitian)
            if self.terms.potentials.shape[1] == coordinates.shape[1]:
                potentials = -coordinates @ self.terms.potentials.T
        return np.hstack([along_axes, potentials, dipole, coordinates])

    def at(self, steps: Sequence[IntArray]) -> RealArray:
        """Return `(channels, all steps)`, the values after the given steps of each run."""
        return np.vstack([table[each] for table, each in zip(self.values, steps, strict=True)]).T

    def may_be_odd(self) -> Array:
        """Return for each term whether it may have a parity: then no other field can move it."""
        allowed = np.ones(self.terms.count, dtype=bool)
        for schedule, table, size in zip(self.schedules, self.values, self.sizes, strict=True):
            moves = np.sqrt((table[:, : self.terms.count] ** 2).mean(axis=0)) > _CROSS_TALK * size
            allowed &= schedule.impulses.any(axis=0) | ~moves
        return allowed

    def typical_frequency(self) -> float:
        """Return the root-mean-square angular frequency of the channels."""
        slopes = sum(
            (np.diff(table, axis=0) ** 2).sum() / (drive.dt * size) ** 2
            for table, drive, size in zip(self.values, self.drives, self.sizes, strict=True)
        )
        squares = sum(
            (table**2).sum() / size**2 for table, size in zip(self.values, self.sizes, strict=True)
        )
        return float(np.sqrt(slopes / squares))
