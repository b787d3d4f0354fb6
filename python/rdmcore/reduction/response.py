"""The signals in a run, which a reduction's error must stay well under.

A *response* is the largest MAE between Q with some cause and Q without it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rdmcore.base.thresholds import SLIGHT_TILT
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.fields.drive import Drive, row_sizes
from rdmcore.systems.reduction_record import RESPONSE_SHARE

# Under a kick, this replaces RESPONSE_SHARE. A kick excites every line, and its spectrum weights
# each by its frequency. At 1e-2, water's spectrum loses a line of 1% of the strongest.
_KICKED_SHARE = 1e-3
_COMPARED_TIMES = 256  # A response is needed only roughly, so at most about this many are read.
_NO_IMPULSE = 1e-14  # A part with a smaller ∫|strength| dt moves a CI vector by rounding alone.
_QUIET = 1e-2  # Two pulses are apart if the field between them falls to this share of the weaker.
# An axis of a tilted field is a part of its own between SLIGHT_TILT and this share of the strongest
# axis. Above that, the whole field's response covers it.
_STRONG_TILT = 0.1
_PART_STEPS = 7  # A part's response is read at so many steps while it acts, and again after it.


class Part(NamedTuple):
    """A kick, a pulse or a weak axis within a drive.

    Attributes:
        impulse: Its ∫|strength| dt.
        steps: Some steps at which it shows.
        others: The drive without it.
    """

    impulse: float
    steps: IntArray
    others: Drive


def allowed_share(drive: Drive) -> float:
    """Return the error that a run may have, as a share of its weakest response."""
    return _KICKED_SHARE if len(drive.kicks) else RESPONSE_SHARE


def largest_distance(first: Array, second: Array) -> float:
    """Return the largest MAE between Q `(times, K, K)`, and another series or one matrix."""
    second = np.broadcast_to(second, first.shape)
    times = range(len(first) - 1, -1, -(len(first) // _COMPARED_TIMES + 1))
    return max(float(np.abs(first[time] - second[time]).mean()) for time in times)


def weakest_parts(drive: Drive) -> list[Part]:
    """Return the weakest kick and axis, and the weakest pulse of the field and each potential."""
    operators = () if drive.operators is None else drive.operators
    scales = np.array([1.0, 1.0, 1.0, *(np.abs(operator).max() for operator in operators)])
    terms = [slice(3), *(slice(term, term + 1) for term in range(3, len(scales)))]
    parts = [*_weakest_kick(drive, scales), *_weakest_axis(drive)]
    for term in terms:
        parts += _weakest_pulse(drive, term, scales[term.stop - 1])
    return parts


def _weakest(impulses: Iterable[float]) -> int | None:
    acting = [(impulse, index) for index, impulse in enumerate(impulses) if impulse > _NO_IMPULSE]
    return min(acting)[1] if acting else None


def _part(impulse: float, first: int, last: int, others: Drive) -> Part:
    during = np.linspace(first + 1, last, _PART_STEPS)
    after = np.linspace(last, others.steps, _PART_STEPS)
    steps = np.unique(np.concatenate([during, after]).astype(np.int64))
    return Part(impulse, steps, others)


def _weakest_kick(drive: Drive, scales: RealArray) -> Iterator[Part]:
    # Kicks at one time are one kick, whose direction they give.
    times, which = np.unique(drive.kicks[:, 0], return_inverse=True)
    impulses = np.bincount(which, np.abs(drive.kicks[:, 1:]) @ scales)
    if (index := _weakest(impulses)) is not None:
        step = int(times[index])
        others = replace(drive, kicks=drive.kicks[which != index])
        yield _part(impulses[index], step, step + 1, others)


def _weakest_axis(drive: Drive) -> Iterator[Part]:
    impulses = drive.impulses[:3]
    is_weak = (SLIGHT_TILT * impulses.max() < impulses) & (impulses < _STRONG_TILT * impulses.max())
    if (axis := _weakest(impulses * is_weak)) is not None:
        samples = drive.samples.copy()
        samples[:, :, axis] = 0
        kicks = drive.kicks.copy()
        kicks[:, 1 + axis] = 0
        yield _part(impulses[axis], 0, drive.steps, replace(drive, samples=samples, kicks=kicks))


def _weakest_pulse(drive: Drive, terms: slice, scale: float) -> Iterator[Part]:
    sizes = row_sizes(drive.samples[:, :, terms]) * scale / drive.samples.shape[1]
    edges = _pulse_edges(sizes, drive.lengths)
    impulses = np.add.reduceat(sizes * drive.lengths * drive.dt, edges[:-1])
    if (index := _weakest(impulses)) is not None:
        rows = slice(edges[index], edges[index + 1])
        samples = drive.samples.copy()
        samples[rows, :, terms] = 0
        strong = rows.start + np.flatnonzero(sizes[rows] >= _QUIET * sizes[rows].max())
        first = drive.starts[strong[0]]
        last = drive.starts[strong[-1]] + drive.lengths[strong[-1]]
        yield _part(impulses[index], first, last, replace(drive, samples=samples))


def _pulse_edges(sizes: RealArray, lengths: IntArray) -> IntArray:
    """Return the rows at which the pulses begin, and then the number of rows.

    A carrier passes through zero twice in a cycle, so the envelope is read from the tops of the
    lobes between those minima. A pause of several steps counts as a lobe of its own.
    """
    rows = np.arange(len(sizes)).repeat(np.clip(lengths, 1, 3))
    values = sizes[rows]
    is_minimum = (values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:])
    lobes = np.append(0, np.flatnonzero(is_minimum) + 1)
    tops = np.maximum.reduceat(values, lobes)
    before = np.maximum.accumulate(tops)
    after = np.maximum.accumulate(tops[::-1])[::-1]
    quiet = tops < _QUIET * np.minimum(before, after)
    rising = lobes[1:][quiet[:-1] & ~quiet[1:]]
    return np.concatenate([[0], rows[rising], [len(sizes)]])
