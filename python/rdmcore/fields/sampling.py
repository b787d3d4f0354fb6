"""Putting a field on a time grid, and warning of what the grid misses."""

import math
import reprlib
from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_DOWN, Context
from typing import TypeAlias

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.resources import require_memory
from rdmcore.base.types import IntArray, RealArray
from rdmcore.fields.drive import Drive, row_sizes
from rdmcore.fields.field import Field, FieldSource, TimeFunction
from rdmcore.fields.idle_parts import idle_parts
from rdmcore.fields.potential import (
    Potential,
    absorber_of,
    described,
    operators_of,
    refuse_absorber,
    separated,
    without_absorber,
)
from rdmcore.fields.pulses import Kick
from rdmcore.fields.values import field_at, field_vectors

# All that a run accepts as its field: also the drive of an earlier result, or None for no field.
FieldLike: TypeAlias = FieldSource | Drive | None
_Chunks: TypeAlias = Iterator[tuple[IntArray, RealArray]]  # Steps, and `(steps, nodes, 3)`.

# Where in a step the field is read. Those of "magnus4" are the nodes of Gauss's quadrature.
NODES = {
    "left": (0.0,),
    "midpoint": (0.5,),
    "magnus4": (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6),
}
MAX_STEPS = 10**9
MAX_EVERY = 10**18  # Steps are counted in 64 bits.

_CHUNK_STEPS = 2**16  # A field is read this many steps at a time, to bound the memory.
_NO_FIELD = 1e-24  # A weaker field changes no state even by rounding, so it counts as off.
_ON_GRID = 1e-9  # A kick within so many steps of a grid point is on it, since time / dt rounds.
# An irrational share of a step, so that no frequency can look constant there and on the grid.
_BETWEEN = (3 - math.sqrt(5)) / 2
# Warn if a function leaves the range of two neighbouring samples by this share of its peak.
_OVERSHOOT = 0.125
_ONSET = 1e-12  # For the advice on a delay, a pulse begins at this share of its ∫E² dt.
# A Gaussian that is centred 2.6 widths after time 0 loses this share of its ∫E² dt.
_NEGLIGIBLE_LOSS = 1e-4


def checked_grid(dt: float, steps: int) -> tuple[float, int]:
    """Validate a time step and a number of steps."""
    dt = checks.positive("dt", dt)
    steps = checks.integer("steps", steps, minimum=0)
    if steps > MAX_STEPS:
        raise ValueError(f"steps must be at most {MAX_STEPS:,}, got {steps:,}")
    return dt, steps


def checked_every(every: int) -> int:
    """Validate the number of steps from one kept entry to the next."""
    every = checks.integer("every", every, minimum=1)
    if every > MAX_EVERY:
        raise ValueError(f"every must be at most {MAX_EVERY:.0e}, got {reprlib.repr(every)}")
    return every


def sample(field: FieldLike, dt: float, steps: int, sampling: str) -> Drive:
    """Put a field on the grid, and warn if the grid does not resolve it. Refuse an absorber."""
    refuse_absorber(field)
    dt, steps = checked_grid(dt, steps)
    checks.choice("sampling", sampling, NODES)
    if isinstance(field, Drive):
        return _reused(field, dt, steps, sampling)
    electric, potentials = separated(field)
    sources = [*electric, *(potential.strength for potential in potentials)]
    with collected_warnings() as warnings:
        drives = [_sampled(source, dt, steps, sampling) for source in sources]
    idle: tuple[str, ...] = ()
    for source, drive in zip(sources, drives, strict=True):
        # A function that the grid misses also looks as if it were off, and has had its warning.
        if isinstance(source, Field) or (callable(source) and not warnings):
            idle += idle_parts(source, drive, NODES[sampling][-1])
    is_single = len(drives) == 1 and not potentials
    whole = drives[0] if is_single else _joined(drives, potentials, repr(field))
    return replace(whole, warnings=tuple(warnings), idle=idle)


def sample_with_absorber(field: FieldLike, dt: float, steps: int, sampling: str) -> Drive:
    """Do the same for a caller that applies the drive's `absorber`."""
    absorber = absorber_of(field)
    if absorber is None:
        return sample(field, dt, steps, sampling)
    return replace(sample(without_absorber(field), dt, steps, sampling), absorber=absorber)


def _reused(drive: Drive, dt: float, steps: int, sampling: str) -> Drive:
    """Return a result's drive for a new run. The default sampling, "left", accepts any drive."""
    if dt != drive.dt or steps > drive.steps or sampling not in ("left", drive.sampling):
        raise ValueError(
            f"a result's drive holds the field only on its own grid, of dt = {drive.dt:g}, "
            f"{drive.steps:,} steps and {drive.sampling} sampling, got dt = {dt:g}, {steps:,} "
            f"steps and {sampling} sampling; give the field itself"
        )
    for text in drive.warnings:
        warn(text)
    return drive if steps == drive.steps else drive.until(steps)


def _joined(drives: list[Drive], potentials: list[Potential], description: str) -> Drive:
    """Add the electric drives. The potentials' drives, which come last, each get a term."""
    first = drives[0]
    terms = 3 + len(potentials)
    starts = np.unique(np.concatenate([drive.starts for drive in drives]))
    samples = np.zeros((len(starts), first.samples.shape[1], terms))
    stepwise = np.zeros((len(starts), terms))
    kicks = []
    electric = len(drives) - len(potentials)
    for index, drive in enumerate(drives):
        placing = np.eye(3, terms)  # From the drive's x, y and z to the terms.
        if index >= electric:
            if drive.samples[..., :2].any():
                raise ValueError("strength must give one number at each time, got a vector")
            placing = np.outer((0, 0, 1), np.eye(terms)[3 + index - electric])
        samples += drive.samples[drive.rows(starts)] @ placing
        stepwise += drive.stepwise[drive.rows(starts)] @ placing
        kicks.append(np.hstack([drive.kicks[:, :1], drive.kicks[:, 1:] @ placing]))
    rows = np.vstack(kicks)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    grid = (first.dt, first.steps, first.sampling)
    array_part = stepwise if first.sampling != "left" and stepwise.any() else None
    return Drive(*grid, starts, samples, rows, description, operators_of(potentials), array_part)


def _ranges(intervals: list[tuple[float, float]], dt: float, steps: int) -> list[list[int]]:
    """Return disjoint ranges of steps that cover the intervals, and a step on either side."""
    ranges: list[list[int]] = []
    for start, end in sorted(np.clip(np.array(intervals), 0, steps * dt).tolist()):
        first = max(int(start / dt) - 1, 0)
        last = min(int(end / dt) + 3, steps)
        if ranges and first <= ranges[-1][1]:
            ranges[-1][1] = max(last, ranges[-1][1])
        else:
            ranges.append([first, last])
    return ranges


def _sampled(field: FieldSource, dt: float, steps: int, sampling: str) -> Drive:
    """Return the drive of one electric field, or of one strength along z."""
    nodes = np.array(NODES[sampling])
    source = field if callable(field) else _step_values(field, steps)
    description = described(source)
    ranges = [[0, steps]]
    kicks: RealArray = np.zeros((0, 4))
    if isinstance(source, Field):
        kicks = _kicks(source, dt, steps)
        ranges = _ranges(source.changes, dt, steps)
    elif not callable(source) and source.strides == (0,):  # One number, repeated for each step.
        ranges = [[0, min(steps, 1)]]
        description = f"the constant {source[:1].sum():g}"
    varying = sum(last - first for first, last in ranges)
    require_memory(
        3.0 * varying * (8 + 24 * len(nodes)),
        f"a field that changes during {varying:,} steps",
        "use a larger dt, fewer steps, or a pulse object that ends",
    )
    chunks = _chunks(source, ranges, dt, nodes)
    if isinstance(source, Field):
        _warn_of_unresolved_parts(source, dt, steps)
        _warn_of_parts_before_time_zero(source)
    elif callable(source):
        chunks = _checked_between_steps(chunks, source, dt, nodes[0])

    starts, samples = _changes(chunks, len(nodes))
    if len(kicks):  # A step with a kick is a stretch of its own.
        kicked = kicks[:, 0].astype(np.int64)
        edges = np.union1d(starts, np.append(kicked, kicked + 1))
        samples = samples[np.searchsorted(starts, edges, side="right") - 1]
        starts = edges
    # Drop what starts after the run, and the initial zeros if another sample starts at step 0.
    kept = (starts < max(steps, 1)) & np.append(np.diff(starts) > 0, True)
    samples = samples.compress(kept, axis=0)
    return Drive(dt, steps, sampling, starts[kept], samples, kicks, description)


def _chunks(
    source: TimeFunction | RealArray, ranges: list[list[int]], dt: float, nodes: RealArray
) -> _Chunks:
    for first, last in ranges:
        for begin in range(first, last, _CHUNK_STEPS):
            chunk = np.arange(begin, min(begin + _CHUNK_STEPS, last))
            if callable(source):
                times = (chunk[:, None] + nodes) * dt
                yield chunk, field_at(source, times.ravel()).reshape(*times.shape, 3)
            else:
                yield chunk, field_vectors(source[chunk])[:, None].repeat(len(nodes), axis=1)


def _changes(chunks: _Chunks, nodes: int) -> tuple[IntArray, RealArray]:
    """Return the steps at which the samples change, and those samples, after zeros at step 0."""
    starts = [np.zeros(1, dtype=np.int64)]
    samples = [np.zeros((1, nodes, 3))]
    for chunk, values in chunks:
        values[np.abs(values) < _NO_FIELD] = 0
        changed = row_sizes(np.diff(values, axis=0, prepend=samples[-1][-1:])) > 0
        if changed.any():
            starts.append(chunk[changed])
            samples.append(values.compress(changed, axis=0))
    return np.concatenate(starts), np.concatenate(samples)


def _step_values(field: object, steps: int) -> RealArray:
    if isinstance(field, str | dict):
        got = reprlib.repr(field)
        raise TypeError(f"field must be a pulse object, a function of time or an array, got {got}")
    table = checks.real_array("field", field)
    if table.ndim == 0:
        return np.broadcast_to(table, (steps,))
    if table.shape not in ((steps,), (steps, 3)):
        raise ValueError(
            f"a field array must have shape ({steps},) or ({steps}, 3), one entry a step, "
            f"got {table.shape}"
        )
    return table


def _kicks(field: Field, dt: float, steps: int) -> RealArray:
    """Return `(count, 4)`: the time in steps and the impulse of each kick within the run."""
    rows = []
    for part in field.parts:
        if isinstance(part, Kick):
            position = part.time / dt
            if position < steps + 1 and abs(position - round(position)) < _ON_GRID:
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
            enough = Context(prec=3, rounding=ROUND_DOWN).create_decimal(str(part.timescale))
            warn(
                f"the field {part!r} {fault} with dt = {dt:g}; use a dt of "
                f"{float(enough):g} or less, or rdmcore.Kick for an impulse"
            )


def _warn_of_parts_before_time_zero(field: Field) -> None:
    for part in field.parts:
        start, end = part.support
        if not -math.inf < start < 0 or math.isinf(end):
            continue
        # Time 0 is an edge of the cells, so a field that starts there, to rounding, loses nothing.
        edges = np.append(np.linspace(start, min(end, 0), 2050), np.linspace(0, max(end, 0), 2050))
        times = (edges[1:] + edges[:-1]) / 2
        squares = np.diff(edges) * (part(times) ** 2).sum(axis=1)
        lost = squares[times < 0].sum()
        if lost > _NEGLIGIBLE_LOSS * squares.sum():
            rise = times[np.argmax(squares.cumsum() > _ONSET * squares.sum())]
            warn(
                f"a run starts at t = 0, and {100 * lost / squares.sum():.2g}% of the field "
                f"{part!r} lies before that and is dropped; .delayed({math.ceil(-rise)}) keeps it"
            )


def _checked_between_steps(
    chunks: _Chunks, function: TimeFunction, dt: float, node: float
) -> _Chunks:
    """Pass the chunks on, and warn once if the function strays from them between the steps."""
    peak = 0.0
    warned = False
    for chunk, values in chunks:
        if not warned and len(chunk) > 1:
            lower = np.minimum(values[:-1, 0], values[1:, 0])
            upper = np.maximum(values[:-1, 0], values[1:, 0])
            between = field_at(function, (chunk[:-1] + node + _BETWEEN) * dt)
            excess = np.maximum(between - upper, lower - between)
            peak = max(peak, np.abs(between).max(), np.abs(values).max())
            if excess.max() > max(_OVERSHOOT * peak, _NO_FIELD):
                warned = True
                warn(
                    f"dt = {dt:g} does not resolve the field: near t = "
                    f"{chunk[excess.max(axis=1).argmax()] * dt:.4g} it changes between grid "
                    "points; use a smaller dt, or rdmcore.Kick for an impulse"
                )
        yield chunk, values
