"""The field at the start of a step, from a drive that holds it only at times within the steps."""

from dataclasses import replace

import numpy as np

from rdmcore.base.types import IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import NODES

SAMPLES = 4  # A cubic passes through this many, which keeps the order of "magnus4".
_CHUNK_STEPS = 2**14  # So many steps are handled at once, to bound the memory.
# Neighbouring cubics of a resolved field bend alike. One that bends this many times as much as
# another spans a jump or a kink.
_ROUGHER = 4


def taylor_series(drive: Drive, steps: IntArray, before: int = SAMPLES // 2) -> RealArray:
    """Return the cubic through four samples, of which `before` precede the start of each step.

    It is `(len(steps), 4, terms)`: the coefficients of the powers of (t − t_step) / dt. A sample
    that holds for a whole step stands for its middle, so left sampling lags by half a step.
    """
    nodes = np.array(NODES[drive.sampling] if drive.samples.shape[1] > 1 else (0.5,))
    total = len(nodes) * max(drive.steps, 1)
    count = min(SAMPLES, total)
    first = np.clip(len(nodes) * steps - before, 0, total - count)
    step, node = np.divmod(first[:, None] + np.arange(count), len(nodes))
    offsets = step + nodes[node] - steps[:, None]
    vandermonde = offsets[:, :, None] ** np.arange(count)
    series = np.linalg.solve(vandermonde, drive.samples[drive.rows(step), node])
    return np.pad(series, [(0, 0), (0, SAMPLES - count), (0, 0)])


def _interpolated(drive: Drive, steps: IntArray) -> RealArray:
    """Use the centred cubic, or beside a jump or a kink the smoothest that reaches the step."""
    shifts = sorted(range(SAMPLES), key=lambda before: before != SAMPLES // 2)
    series = np.array([taylor_series(drive, steps, before) for before in shifts])
    roughness = np.abs(series[:, :, 2:]).sum(axis=2)
    roughness[0] /= _ROUGHER
    return np.asarray(np.choose(roughness.argmin(axis=0), series[:, :, 0]))


def terms_at(drive: Drive, steps: IntArray) -> RealArray:
    """Return `(len(steps), terms)`: E and each potential's strength as those steps start.

    Left sampling has read the field at just those times. Kicks are left out.
    """
    if drive.sampling == "left":
        return np.asarray(drive.samples[drive.rows(steps)].mean(axis=1))
    # An array holds each entry for a whole step, so a curve through its entries would miss them.
    stepwise = drive.stepwise
    smooth = replace(drive, samples=drive.samples - stepwise[:, None])
    chunks = np.array_split(steps, len(steps) // _CHUNK_STEPS + 1)
    interpolated = np.concatenate([_interpolated(smooth, chunk) for chunk in chunks])
    return np.asarray(interpolated + stepwise[drive.rows(steps)])
