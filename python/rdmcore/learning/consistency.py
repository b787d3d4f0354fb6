"""What can be seen to be wrong with recordings before any model is fitted."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import RealArray
from rdmcore.fields.drive import Drive
from rdmcore.learning.alignment import delayed, misaligned
from rdmcore.learning.channels import Channels
from rdmcore.learning.readout import dipole_readout
from rdmcore.learning.recording import Recording
from rdmcore.learning.schedule import schedule_of

# A fault below this share of the signal is let through: no program converges its start exactly.
NEGLIGIBLE = 1e-5
_SIGMAS = 8.0  # No error among millions of entries is so many times their typical size.
_DIFFERENCES = 10  # A smooth signal's differences of this order are far below those of any noise.
_ROWS_FOR_NOISE = 1000
_FEWEST_STEPS = 4
_ROUNDING = 1e-13  # Of data of order one, after many steps.
_WHOLE_ELECTRONS = 2e-2  # Rounding in a trace stays below this, and atomic orbitals do not.
# In its first step, a stationary state responds linearly, to within this share, as long as the
# field changes no channel by more than `_LINEAR_CHANGE`.
_FIRST_STEP_SHARE = 0.15
_LINEAR_CHANGE = 0.1
_SECOND_STEP_MARGIN = 1.5  # Over a bound that is exact for a weak field on the lowest state.
_BETTER_ALIGNED = 0.2  # A delay explains the first step if it leaves this share of the discrepancy.
_GIVEN_BACK = 0.1  # With the opposite sign, the work stays below this share of its negative peak.


def names_of(indices: Sequence[int], count: int) -> str:
    """Return the words for some of `count` recordings."""
    if len(indices) == count > 1:
        return "every recording"
    listed = ", ".join(str(index) for index in indices)
    return f"recording {listed}" if len(indices) == 1 else f"recordings {listed}"


def apparent_noise(recordings: Sequence[Recording]) -> float:
    """Return an upper bound on the size of independent errors, from the data's roughness."""
    scale = math.sqrt(math.comb(2 * _DIFFERENCES, _DIFFERENCES))
    bounds = []
    for run in recordings:
        if run.steps > 2 * _DIFFERENCES:
            rows = np.nan_to_num(run.dipole[:_ROWS_FOR_NOISE])
            if run.rdm is not None:
                rows = np.hstack([rows, run.rdm[:_ROWS_FOR_NOISE, 0].real])
            bounds.append(np.median(np.abs(np.diff(rows, _DIFFERENCES, axis=0)), axis=0).max())
    return 1.5 * min(bounds, default=0.0) / scale  # The median of |x| is 2/3 of a normal x's size.


def require_comparable(recordings: Sequence[Recording], noise: float) -> None:
    """Refuse recordings without a field, and those that differ in their start or their orbitals."""
    for index, run in enumerate(recordings):
        if len(run.drive.directions) == 0:
            raise ValueError(
                f"the field of recording {index} is zero throughout, so it shows nothing of the "
                "system; leave it out. A run that starts with a kick has the field rdmcore.Kick"
            )
        if run.steps < _FEWEST_STEPS:
            raise ValueError(
                f"recording {index} needs {_FEWEST_STEPS} steps or more, got {run.steps}"
            )
    signal = max(np.ptp(np.nan_to_num(run.dipole), axis=0).max() for run in recordings)
    allowed = _SIGMAS * noise + max(INPUT_ROUNDING, NEGLIGIBLE * signal)
    _require_same_rdm(recordings, allowed)
    for axis, starts in zip("xyz", np.array([run.dipole[0] for run in recordings]).T, strict=True):
        if np.isfinite(starts).any() and np.nanmax(starts) - np.nanmin(starts) > allowed:
            first, second = sorted((np.nanargmin(starts), np.nanargmax(starts)))
            raise ValueError(
                f"recordings {first} and {second} differ in their start: the dipole along {axis} "
                f"is {starts[first]:.8g} and {starts[second]:.8g}. All must start in one "
                "stationary state, with one sign and offset of the dipole, and row 0 must be time "
                "0. If the data's errors are as large as that, give noise="
            )
    _require_one_readout([run for run in recordings if run.rdm is not None], noise)


def _require_one_readout(recordings: Sequence[Recording], noise: float) -> None:
    """Orbitals that differ only in their signs, or in a rotation of empty ones, give one Q(0)."""
    axes = np.asarray(np.isfinite([run.dipole[0] for run in recordings]).all(axis=0))
    if len(recordings) < 2 or dipole_readout(recordings, noise, axes) is not None:
        return
    if all(dipole_readout([run], noise, axes) is not None for run in recordings):
        raise ValueError(
            "the recordings differ in their orbitals, or in the sign of their dipoles: each "
            "dipole follows from its own Q, but by another operator. The signs of the "
            "orbitals count too, so compute the orbitals once, and use them in every run"
        )


def _require_same_rdm(recordings: Sequence[Recording], allowed: float) -> None:
    matrices = {index: run.rdm for index, run in enumerate(recordings) if run.rdm is not None}
    first = min(matrices, default=0)
    for index, rdm in matrices.items():
        start = matrices[first][0]
        if rdm.shape[1:] != start.shape:
            raise ValueError(
                f"recordings {first} and {index} differ in their orbitals: Q has {len(start)} and "
                f"{rdm.shape[1]}"
            )
        asymmetry = np.abs(rdm - rdm.conj().swapaxes(1, 2)).max()
        if asymmetry > 2 * allowed:
            raise ValueError(
                f"the rdm of recording {index} must be Hermitian, got entries that differ from "
                f"their mirror image by {asymmetry:.3g}; if its errors are so large, give noise="
            )
        traces = np.trace(rdm, axis1=1, axis2=2).real
        electrons = round(traces[0])
        is_whole = np.abs(traces - electrons).max() < _WHOLE_ELECTRONS + allowed * len(start) ** 0.5
        if not is_whole or not 1 <= electrons <= 2 * len(start):
            raise ValueError(
                f"the trace of recording {index}'s rdm must be the whole number of electrons, got "
                f"{traces.min():.6g} to {traces.max():.6g}. Q must be summed over spin, in "
                "orthonormal orbitals: from atomic ones with the overlap S, give √S Q √S"
            )
        difference = np.abs(rdm[0] - start).max()
        if difference > allowed:
            occupations = np.linalg.eigvalsh([rdm[0], start])
            cause = (
                "their start: Q's occupations differ at time 0. All must start in one state, and "
                "row 0 must be time 0"
            )
            if np.abs(occupations[0] - occupations[1]).max() < allowed * len(start) ** 0.5:
                cause = (
                    "their orbitals: at time 0, Q has the same occupations but other entries. "
                    "Compute the orbitals once, and use them in every run"
                )
            raise ValueError(
                f"recordings {first} and {index} differ, by {difference:.2g}, in {cause}"
            )


def require_response(channels: Channels, noise: float) -> None:
    """Refuse data that do not respond, or not as a stationary state does to the given fields."""
    peak = max(np.abs(table - table[0]).max() for table in channels.values)
    if not peak > _ROUNDING * max(1.0, np.abs(channels.start).max()):
        raise ValueError(
            "nothing responds to the fields: the dipole and Q stay as they start; check the "
            "field's direction, and the columns that were read"
        )
    _require_stationary_start(channels, noise, peak)


def _is_piecewise_constant(drive: Drive) -> bool:
    return len(drive.kicks) == 0 and drive.sampling != "magnus4"


def _unexplained_start(channels: Channels, drives: Sequence[Drive]) -> RealArray:
    """Return how far each run moves before its field, or out of proportion in its first step."""
    discrepancy = np.zeros(len(drives))
    firsts: dict[tuple[float, ...], list[tuple[int, RealArray, RealArray]]] = {}
    for run, (drive, table) in enumerate(zip(drives, channels.values, strict=True)):
        schedule = schedule_of(drive, channels.terms.placing(drive))
        impulses = schedule.kicked_impulses(drive.steps)
        onset = int(impulses.any(axis=1).argmax())
        discrepancy[run] = np.abs(table[: onset + 1] - table[0]).max()
        change = table[onset + 1] - table[onset]
        if _is_piecewise_constant(drive):
            kind = (drive.dt, *channels.recorded[run])
            firsts.setdefault(kind, []).append((run, impulses[onset], change))
    for alike in firsts.values():
        runs, pushes, changes = map(np.array, zip(*alike, strict=True))
        # Whatever the start does by itself is the same in all runs, and nearly all of the weakest.
        weakest = changes[np.linalg.norm(pushes, axis=1).argmin()]
        is_linear = np.abs(changes - weakest).max(axis=1) < _LINEAR_CHANGE
        runs = runs[is_linear]
        pushes = pushes[is_linear]
        tied = changes[is_linear, : channels.terms.count]
        misses = np.abs(pushes @ np.linalg.lstsq(pushes, tied, rcond=None)[0] - tied)
        if misses.max() > _FIRST_STEP_SHARE * np.abs(tied).max():
            discrepancy[runs] = np.maximum(discrepancy[runs], misses.max(axis=1))
    return discrepancy


def _lagging_runs(channels: Channels, drives: Sequence[Drive], noise: float) -> list[int]:
    """Return the runs that move too little in the first step of their field to match the second.

    Under the impulses p and q, each line moves by s p and then by s (2 p cos ω dt + q), with s > 0.
    """
    lagging = []
    for run, (drive, table) in enumerate(zip(drives, channels.values, strict=True)):
        impulses = schedule_of(drive, channels.terms.placing(drive)).kicked_impulses(drive.steps)
        onset = int(impulses.any(axis=1).argmax())
        has_one_term = len(drive.directions) == 1
        if not (_is_piecewise_constant(drive) and has_one_term and onset + 2 <= drive.steps):
            continue
        first, second = impulses[onset : onset + 2]
        size = np.linalg.norm(first)
        moves = np.abs(np.diff(table[onset : onset + 3, : len(first)], axis=0) @ first) / size
        most = _SECOND_STEP_MARGIN * (2 + np.linalg.norm(second) / size)
        if moves[1] > most * (moves[0] + _SIGMAS * (noise + _ROUNDING)):
            lagging.append(run)
    return lagging


def _require_stationary_start(channels: Channels, noise: float, peak: float) -> None:
    discrepancy = _unexplained_start(channels, channels.drives)
    count = len(discrepancy)
    worst = int(discrepancy.argmax())
    if discrepancy[worst] > _SIGMAS * noise + INPUT_ROUNDING * peak:
        _require_no_better_delay(channels, noise, discrepancy)
    if discrepancy[worst] <= _SIGMAS * noise + NEGLIGIBLE * peak:
        if lagging := _lagging_runs(channels, channels.drives, max(noise, discrepancy[worst])):
            raise ValueError(misaligned(names_of(lagging, count), 1.0))
        return
    raise ValueError(
        f"the start is not stationary: recording {worst} moves by {discrepancy.max():.2g} before "
        "its field can have moved it. Start from a converged stationary state, give a kick at time "
        "0 as the field rdmcore.Kick, and check that the field is not a step out of line with its "
        "dipole. If the data's errors are as large as that, give noise="
    )


def _require_no_better_delay(channels: Channels, noise: float, discrepancy: RealArray) -> None:
    """Refuse the fields if a delay, of the worst run's or of all, explains how the runs start."""
    count = len(discrepancy)
    tries = []
    for which, delay in product(([int(discrepancy.argmax())], range(count)), (-1.0, 1.0, -0.5)):
        moved = [
            delayed(drive, delay * (run in which)) for run, drive in enumerate(channels.drives)
        ]
        tries.append((_unexplained_start(channels, moved).max(), which, delay, moved))
    left, which, delay, moved = min(tries, key=lambda each: each[0])
    if left < _BETTER_ALIGNED * discrepancy.max():
        is_half_a_step = delay == -1 and _lagging_runs(channels, moved, noise)
        text = misaligned(names_of(which, count), -0.5 if is_half_a_step else delay)
        raise ValueError(f"{text}. If it is in line, the start is not stationary")


def emitting_runs(channels: Channels, noise: float) -> list[int]:
    """Return the runs whose field draws energy from the start: its work ∫ f dμ is negative.

    No field can do that to the lowest state. So the start is excited, or a sign is wrong.
    """
    emitting = []
    for run, (schedule, table) in enumerate(zip(channels.schedules, channels.values, strict=True)):
        is_tied = channels.recorded[run, : channels.terms.count]
        impulses = schedule.kicked_impulses(len(table) - 1)
        if impulses[:, ~is_tied].any():
            continue
        work = (impulses * np.diff(table[:, : len(is_tied)], axis=0)).sum(axis=1).cumsum()
        error = _SIGMAS * (noise + _ROUNDING) * np.linalg.norm(impulses)
        if work.min() < -error and work.max() < -_GIVEN_BACK * work.min():
            emitting.append(run)
    return emitting
