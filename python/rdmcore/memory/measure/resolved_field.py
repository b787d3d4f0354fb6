"""A field of any kind as polynomials in time, so that it needs no time step and can be saved."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.field import Field
from rdmcore.fields.potential import described, operators_of, refuse_absorber, separated
from rdmcore.fields.pulses import Kick
from rdmcore.fields.sampled import SampledField
from rdmcore.fields.sampling import NODES, FieldLike
from rdmcore.fields.values import field_at, field_vectors
from rdmcore.memory.measure.quadrature import Panel, chebyshev_points, chebyshev_series

_TERMS = 16  # The length of each panel's Chebyshev series.
_WIDEST = 2.0  # So that a function is read at least every 0.2 a.u.
_MOST_PANELS = 50_000  # Before any is halved. This bounds the time and the memory of a fit.
_MOST_HALVINGS = 10_000  # Ends the bisection of a function that is nowhere smooth.
# Times that differ by less than this share of their size are the gap time, rounded twice.
SAME_TIME = 1e-12


@dataclass(frozen=True, eq=False)
class ResolvedField:
    """The strength of each term of a drive, against the time from the present.

    A saved curve stores these attributes under their names.

    Attributes:
        edges: `(panels + 1,)`. One of them is 0, and each kick is on one.
        series: `(panels, degree + 1, terms)`, Chebyshev coefficients.
        breaks: The times at which the field is known not to be smooth.
        kicks: `(count, 1 + terms)`, a time and each term's integral.
        operators: As in a `Drive`.
    """

    edges: RealArray
    series: RealArray
    breaks: RealArray
    kicks: RealArray
    description: str
    operators: Array | None = None


class _FieldReader(NamedTuple):
    read: Callable[[RealArray], RealArray]  # From times to `(times, terms)`.
    breaks: list[float]
    kicks: RealArray
    pulses: list[Field]
    operators: Array | None


def _reader_of_drive(drive: Drive, end: float) -> _FieldReader:
    last = drive.steps * drive.dt
    if end > last * (1 + SAME_TIME):
        raise ValueError(
            f"a result's drive ends at t = {last:g}, and time + horizon is {end:g}; give the "
            "field itself"
        )

    def read(times: RealArray) -> RealArray:
        steps, shares = np.divmod(times / drive.dt, 1)
        samples = drive.samples[drive.rows(steps.astype(np.int64).clip(0))]
        values = samples[:, 0]
        nodes = NODES[drive.sampling]
        if len(nodes) == 2:  # A step with two samples holds the line through them.
            along = (shares - nodes[0]) / (nodes[1] - nodes[0])
            values = values + along[:, None] * (samples[:, 1] - values)
        return np.where(times[:, None] < 0, 0.0, values)

    kicks = np.hstack([drive.kicks[:, :1] * drive.dt, drive.kicks[:, 1:]])
    return _FieldReader(read, (drive.starts * drive.dt).tolist(), kicks, [], drive.operators)


def _reader_of_field(field: FieldLike) -> _FieldReader:
    electric, potentials = separated(field)
    terms = 3 + len(potentials)
    # Each source gives a vector, and its matrix places that among the terms. A number lies along z.
    placed = [(source, np.eye(3, terms)) for source in electric]
    for term, potential in enumerate(potentials, start=3):
        placed.append((potential.strength, np.outer((0, 0, 1), np.eye(terms)[term])))
    breaks: list[float] = []
    kicks = []
    pulses = []
    for source, placing in placed:
        if not callable(source) and np.ndim(source):
            raise ValueError(
                "field must have a value at every time, and an array has no time step; give "
                "rdmcore.SampledField(times, values), or the drive of a result that used the array"
            )
        parts = source.parts if isinstance(source, Field) else ()
        for part in parts:
            pulses.append(part)
            breaks += part.times.tolist() if isinstance(part, SampledField) else part.support
            if isinstance(part, Kick):
                kicks.append((part.time, *part.impulse @ placing))

    def read(times: RealArray) -> RealArray:
        total = np.zeros((len(times), terms))
        for source, placing in placed:
            vectors = field_at(source, times) if callable(source) else field_vectors([source])
            if not placing[0].any() and vectors[:, :2].any():
                raise ValueError("strength must give one number at each time, got a vector")
            total += vectors @ placing
        return total

    kicked = np.array(kicks).reshape(-1, 1 + terms)
    return _FieldReader(read, breaks, kicked, pulses, operators_of(potentials))


def resolve(
    field: FieldLike, time: float, start: float, end: float, tolerance: float
) -> ResolvedField:
    """Fit a field from `time + start` to `time + end`, to `tolerance` in each panel's integral."""
    refuse_absorber(field)
    if isinstance(field, Drive):
        reader = _reader_of_drive(field, time + end)
    else:
        reader = _reader_of_field(field)
    gap = SAME_TIME * max(abs(time), end - start)
    kicks = reader.kicks - time * np.eye(1, reader.kicks.shape[1])
    kicks = kicks[(kicks[:, 0] > start + gap) & (kicks[:, 0] < end - gap)]
    # Breaks within `gap` of each other, of an end or of the present count as one.
    breaks = np.sort(np.append(np.array(reader.breaks) - time, kicks[:, 0]))
    breaks = breaks[(breaks > start + gap) & (breaks < end - gap) & (np.abs(breaks) > gap)]
    breaks = np.union1d(breaks[np.diff(breaks, prepend=-np.inf) > gap], [start, 0.0, end])
    kicks[:, 0] = [breaks[np.abs(breaks - kick).argmin()] for kick in kicks[:, 0]]

    pending: list[Panel] = []
    for low, high in itertools.pairwise(breaks.tolist()):
        middle = time + (low + high) / 2
        on = [part for part in reader.pulses if part.support[0] < middle < part.support[1]]
        count = math.ceil((high - low) / min([_WIDEST, *(2 * part.timescale for part in on)]))
        _limit_panels(len(pending) + count)
        pending += Panel(low, high).split(count)

    # The ends are read too, so that no jump hides beyond the outermost point.
    points = np.append(chebyshev_points(_TERMS), [-1 + 1e-9, 1 - 1e-9])
    edges = [start]
    fitted = []
    pending.reverse()
    most = len(pending) + _MOST_HALVINGS
    while pending:
        panel = pending.pop()
        width = panel.end - panel.start
        margin = min(gap, width / 1000)
        times = panel.times_of(points).clip(panel.start + margin, panel.end - margin)
        values = reader.read(time + times)
        series = chebyshev_series(values[:-2])
        at_ends = chebyshev.chebvander(panel.points_of(times[-2:]), _TERMS - 1)
        misfit = max(np.abs(series[-2:]).max(), np.abs(at_ends @ series - values[-2:]).max())
        # The times are rounded, and so is a function of them, in proportion to its slope.
        slope = np.median(np.abs(np.diff(values[:-2], axis=0)).max(axis=1)) * _TERMS / width
        rounding = 4 * np.spacing(abs(time) + abs(panel.start) + width) * slope
        if misfit <= max(tolerance / width, rounding) or width < 4 * gap:
            edges.append(panel.end)
            fitted.append(series)
        else:
            pending += panel.split(2)[::-1]
        _limit_panels(len(fitted) + len(pending), most)
    text = field_description(field)
    return ResolvedField(np.array(edges), np.array(fitted), breaks, kicks, text, reader.operators)


def field_description(field: FieldLike) -> str:
    """Return the `description` that a `Drive` of this field has."""
    if isinstance(field, Drive):
        return field.description
    return described(field if callable(field) else checks.real_array("field", field))


def _limit_panels(panels: int, most: int = _MOST_PANELS) -> None:
    if panels > most:
        raise ValueError(
            f"field must be smooth on at most {most:,} pieces of the memory and the "
            "horizon; give shorter memories, or a rough function as a SampledField"
        )
