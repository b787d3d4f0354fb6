"""Putting a field on a time grid, and warning of what the grid misses."""

import math
import reprlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.base.resources import require_memory
from rdmcore.base.types import IntArray, RealArray
from rdmcore.fields.drive import Drive, row_sizes
from rdmcore.fields.field import Field
from rdmcore.fields.potential import Potential, operators_of, separated
from rdmcore.fields.pulses import Kick
from rdmcore.fields.values import field_at, field_vectors

FieldLike: TypeAlias = Field | Callable[[float], Any] | ArrayLike | Drive | None
_Reader: TypeAlias = Callable[[IntArray], RealArray]  # From steps to `(steps, nodes, 3)`.

# Where in a step the field is read. The last two are Gauss's nodes.
NODES = {
    "left": (0.0,),
    "midpoint": (0.5,),
    "magnus4": (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6),
}
MAX_STEPS = 10**9

_CHUNK = 2**16
# A weaker field moves no state by a rounding error, and would only hide that it is off.
_NO_FIELD = 1e-24
# An irrational share of a step, so that no frequency can look constant there and on the grid.
_BETWEEN = (3 - math.sqrt(5)) / 2
# A Gaussian that is centred 2.6 widths after time 0 loses this share of its ∫E² dt.
_NEGLIGIBLE_LOSS = 1e-4


def checked_grid(dt: float, steps: int) -> tuple[float, int]:
    """Validate a time step and a number of steps."""
    dt, steps = checks.positive("dt", dt), checks.integer("steps", steps, minimum=0)
    if steps > MAX_STEPS:
        raise ValueError(f"steps must be at most {MAX_STEPS:,}, got {steps:,}")
    return dt, steps


def sample(field: FieldLike, dt: float, steps: int, sampling: str) -> Drive:
    """Put a field on the grid, and warn if the grid does not resolve it."""
    dt, steps = checked_grid(dt, steps)
    checks.choice("sampling", sampling, NODES)
    if isinstance(field, Drive):
        return _reused(field, dt, steps, sampling)
    electric, potentials = separated(field)
    sources = [*electric, *(potential.strength for potential in potentials)]
    drives = [_sampled(source, dt, steps, sampling) for source in sources]
    return _joined(drives, potentials, repr(field)) if potentials or drives[1:] else drives[0]


def _reused(drive: Drive, dt: float, steps: int, sampling: str) -> Drive:
    """A drive keeps its own sampling, so the default one does not contradict it."""
    if dt != drive.dt or steps > drive.steps or sampling not in ("left", drive.sampling):
        raise ValueError(
            f"a result's drive holds the field only on its own grid, of dt = {drive.dt:g}, "
            f"{drive.steps:,} steps and {drive.sampling} sampling, got dt = {dt:g}, {steps:,} "
            f"steps and {sampling} sampling; give the field itself"
        )
    return drive if steps == drive.steps else drive.until(steps)


def _joined(drives: list[Drive], potentials: list[Potential], description: str) -> Drive:
    """Add the drives of electric fields, and give each of the last ones a term of its own."""
    first, terms = drives[0], 3 + len(potentials)
    starts = np.unique(np.concatenate([drive.starts for drive in drives]))
    samples, kicks = np.zeros((len(starts), first.samples.shape[1], terms)), []
    for term, drive in enumerate(drives, start=terms - len(drives)):
        placing = np.eye(3, terms)
        if term >= 3:
            if drive.samples[..., :2].any():
                raise ValueError("strength must give one number at each time, got a vector")
            placing = np.outer((0, 0, 1), np.eye(terms)[term])
        samples += drive.samples[drive.rows(starts)] @ placing
        kicks.append(np.hstack([drive.kicks[:, :1], drive.kicks[:, 1:] @ placing]))
    rows = np.vstack(kicks)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    grid = (first.dt, first.steps, first.sampling)
    return Drive(*grid, starts, samples, rows, description, operators_of(potentials))


def _ranges(intervals: list[tuple[float, float]], dt: float, steps: int) -> list[list[int]]:
    """Return disjoint ranges of steps that cover the intervals, and a step on either side."""
    ranges: list[list[int]] = []
    for start, end in sorted(np.clip(np.array(intervals), 0, steps * dt).tolist()):
        first, last = max(int(start / dt) - 1, 0), min(int(end / dt) + 3, steps)
        if ranges and first <= ranges[-1][1]:
            ranges[-1][1] = max(last, ranges[-1][1])
        else:
            ranges.append([first, last])
    return ranges


def _sampled(field: Any, dt: float, steps: int, sampling: str) -> Drive:
    nodes, kicks = np.array(NODES[sampling]), _kicks(field, dt, steps)
    ranges = [[0, steps]]
    if isinstance(field, Field):
        ranges = _ranges(field.changes, dt, steps)
        read, description = _reader(field, dt, nodes), repr(field)
    elif callable(field):
        read = _watching_between_steps(_reader(field, dt, nodes), field, dt, nodes[0])
        description = "a function of time"
    else:
        table = _step_values(field, steps)
        read, description = _table_reader(table, len(nodes)), "an array"
        if table.strides == (0,):
            ranges, description = [[0, min(steps, 1)]], f"the constant {table[:1].sum():g}"
    varying = sum(last - first for first, last in ranges)
    require_memory(
        3.0 * varying * (8 + 24 * len(nodes)),
        f"a field that changes during {varying:,} steps",
        "use a larger dt, fewer steps, or a pulse object that ends",
    )
    if isinstance(field, Field):
        _warn_of_unresolved_parts(field, dt, steps)
        _warn_of_parts_before_time_zero(field)

    starts, samples = [np.zeros(1, dtype=np.int64)], [np.zeros((1, len(nodes), 3))]
    for first, last in ranges:
        for begin in range(first, last, _CHUNK):
            chunk = np.arange(begin, min(begin + _CHUNK, last))
            values = read(chunk)
            values[np.abs(values) < _NO_FIELD] = 0
            changed = row_sizes(np.diff(values, axis=0, prepend=samples[-1][-1:])) > 0
            if changed.any():
                starts.append(chunk[changed])
                samples.append(values.compress(changed, axis=0))

    # A step with a kick is a stretch of its own.
    changes = np.concatenate(starts)
    kicked = kicks[:, 0].astype(np.int64)
    edges = np.union1d(changes, np.append(kicked, kicked + 1)) if len(kicks) else changes
    rows = np.searchsorted(changes, edges, side="right") - 1 if len(kicks) else slice(None)
    kept = (edges < max(steps, 1)) & np.append(np.diff(edges) > 0, True)
    found = np.concatenate(samples)[rows].compress(kept, axis=0)
    return Drive(dt, steps, sampling, edges[kept], found, kicks, description)


def _reader(function: Callable[[Any], Any], dt: float, nodes: RealArray) -> _Reader:
    def read(chunk: IntArray) -> RealArray:
        times = (chunk[:, None] + nodes) * dt
        return field_at(function, times.ravel()).reshape(*times.shape, 3)

    return read


def _table_reader(table: RealArray, nodes: int) -> _Reader:
    return lambda chunk: field_vectors(table[chunk])[:, None].repeat(nodes, axis=1)


def _step_values(field: object, steps: int) -> RealArray:
    if isinstance(field, str | dict):
        raise TypeError(
            "field must be a pulse object, a function of time or an array, got "
            f"{reprlib.repr(field)}"
        )
    table = checks.real_array("field", field)
    if table.ndim == 0:
        return np.broadcast_to(table, (steps,))
    if table.shape not in ((steps,), (steps, 3)):
        raise ValueError(
            f"a field array must have shape ({steps},) or ({steps}, 3), one entry a step, "
            f"got {table.shape}"
        )
    return table


def _kicks(field: object, dt: float, steps: int) -> RealArray:
    rows = []
    for part in field.parts if isinstance(field, Field) else ():
        if isinstance(part, Kick):
            position = part.time / dt
            if position < steps + 1 and abs(position - round(position)) < 1e-9:
                position = round(position)
            if position < 0:
                raise ValueError(f"a kick's time must be at least 0, got {part.time}")
            if position < steps:
                rows.append((position, *part.impulse))
    return np.array(sorted(rows, key=lambda row: row[0]), dtype=np.float64).reshape(-1, 4)


def _warn_of_unresolved_parts(field: Field, dt: float, steps: int) -> None:
    for part in field.parts:
        start, end = part.support
        if dt > part.timescale and start < steps * dt and end > 0:
            fault = "can fall between grid points" if end - start < dt else "is not resolved"
            warn(
                f"the field {part!r} {fault} with dt = {dt:g}; use a dt of "
                f"{part.timescale:.3g} or less, or rdmcore.Kick for an impulse"
            )


def _warn_of_parts_before_time_zero(field: Field) -> None:
    for part in field.parts:
        start, end = part.support
        if not -math.inf < start < 0 or math.isinf(end):
            continue
        # Time 0 is an edge, so that a field that is on from there, to rounding, loses nothing.
        edges = np.append(np.linspace(start, min(end, 0), 2050), np.linspace(0, max(end, 0), 2050))
        times = (edges[1:] + edges[:-1]) / 2
        squares = np.diff(edges) * (part(times) ** 2).sum(axis=1)
        lost = squares[times < 0].sum()
        if lost > _NEGLIGIBLE_LOSS * squares.sum():
            rise = times[np.argmax(squares.cumsum() > 1e-12 * squares.sum())]
            warn(
                f"a run starts at t = 0, and {100 * lost / squares.sum():.2g}% of the field "
                f"{part!r} lies before that and is dropped; .delayed({math.ceil(-rise)}) keeps it"
            )


def _watching_between_steps(
    read: _Reader, function: Callable[[float], Any], dt: float, node: float
) -> _Reader:
    """Also read a function between its samples, where a resolved one stays near their range."""
    peak, warned = 0.0, False

    def checked_read(chunk: IntArray) -> RealArray:
        nonlocal peak, warned
        values = read(chunk)
        if warned or len(chunk) < 2:
            return values
        before, after = values[:-1, 0], values[1:, 0]
        between = field_at(function, (chunk[:-1] + node + _BETWEEN) * dt)
        excess = np.maximum(
            between - np.maximum(before, after), np.minimum(before, after) - between
        )
        peak = max(peak, np.abs(between).max(), np.abs(values).max())
        if excess.max() > max(0.125 * peak, _NO_FIELD):
            warned = True
            warn(
                f"dt = {dt:g} does not resolve the field: near t = "
                f"{chunk[excess.max(axis=1).argmax()] * dt:.4g} it changes between grid points; "
                "use a smaller dt, or rdmcore.Kick for an impulse"
            )
        return values

    return checked_read
