"""The time and the memory that a run takes on a GPU, from the speed of its library routines."""

import math

import numpy as np

from rdmcore.backends.backend import Work
from rdmcore.backends.devices import Device

# Microseconds for each matrix on an H100 with CUDA 13.0, for windows of these shapes.
_UNKNOWNS = (99, 575, 2_024, 4_899)
_ROWS = (2_415, 1_200, 4_851, 10_439)
_BLOCK_ROWS = (15, 48, 99, 143)
_QR = (586, 2_890, 15_600, 62_700)
_WINDOW_GRAM = (60, 53, 511, 6_920)
_BLOCK_GRAM = (0.1, 2.3, 34, 233)
_CHOLESKY = (0.3, 13, 423, 3_150)
_THIN_SOLVE = (0.1, 2.8, 67, 635)  # With 4 columns.
_SQUARE_SOLVE = (0.5, 22, 399, 4_450)
_THIN_PRODUCT = (0.1, 2, 24, 100)  # By 4 columns. The first two are from the memory's bandwidth.
_EIGENPROBLEM = (2_860, 14_900, 128_000)  # One at a time, as the batched routine is not timed.
_MULTIPROCESSORS = 132
_DOUBLE_SLOWDOWN = 2

# These are estimates: a third of a large product's 61 Tflop/s, and usual costs of a launch.
_FLOPS = 2e13
_LAUNCH_SECONDS = 8e-6
_ROUND_SECONDS = 5e-6
_HOST_STEP_SECONDS = 2e-6
_SWEEP_BYTES_PER_SECOND = 2.5e10  # One block of threads has 16 kB under way for 0.6 µs.
_GROUP_LAUNCHES = 70
_OWN_ROUND_LAUNCHES = 15
# Loading NVIDIA's libraries takes up to 0.2 s, and a driver that has been idle takes seconds.
COLD_START_SECONDS = 2.0
WARM_START_SECONDS = 0.1  # An allowance for a run's allocations and copies.


def _interpolated(unknowns: int, table: tuple[float, ...], power: float = 0) -> float:
    """Interpolate a table in logarithms, and go on beyond its end with this power."""
    sizes = _UNKNOWNS[: len(table)]
    within = math.exp(np.interp(math.log(max(unknowns, 1)), np.log(sizes), np.log(table)))
    return float(within * max(1, unknowns / sizes[-1]) ** power)


def _seconds(unknowns: int, microseconds: tuple[float, ...], power: float = 3) -> float:
    return 1e-6 * _interpolated(unknowns, microseconds, power)


def _relative_rows(work: Work) -> float:
    return work.equations / _interpolated(work.unknowns, _ROWS, 1)


def _qr_seconds(work: Work, windows: float = 1) -> float:
    """At these sizes a QR waits for each column, so its time grows slowly with the rows."""
    return _seconds(work.unknowns, _QR) * math.sqrt(max(1, windows * _relative_rows(work)))


def own_factor_seconds(work: Work) -> float:
    """Return the time to factor one window from its rows."""
    rows = max(work.equations, work.unknowns)
    eigenproblem = _seconds(work.unknowns, _EIGENPROBLEM) if work.needs_svd else 0
    return _qr_seconds(work) + eigenproblem + 6.0 * rows * work.unknowns**2 / _FLOPS


def sliding_seconds(work: Work) -> float:
    """Return the time for windows whose blocks differ."""
    layout = work.layout
    size = work.unknowns
    windows = work.sliding
    rounds = windows / (layout.stride if layout.aligned else 1)
    products = 25 if work.driven_steps else 0  # For an exponential and its share of a chunk's.
    block = 12.0 * work.observables * work.n_states ** (2 if work.jacobians else 3)
    step = (block + products * 8.0 * work.n_states**3) / _FLOPS + _HOST_STEP_SECONDS
    seconds = (windows + layout.span) * step
    if work.needs_svd:
        launches = rounds * _OWN_ROUND_LAUNCHES
        return seconds + windows * own_factor_seconds(work) + launches * _LAUNCH_SECONDS

    gains = (1 if layout.aligned else 2) * work.observed
    window = (
        _seconds(size, _CHOLESKY)
        + 3 * _seconds(size, _THIN_SOLVE, 2)
        + 2 * _seconds(size, _SQUARE_SOLVE) * gains / max(size, 1)
        + 3 * _seconds(size, _BLOCK_GRAM, 2) * work.observed / _interpolated(size, _BLOCK_ROWS)
        + 4 * _seconds(size, _THIN_PRODUCT, 2)
    )
    lane = 3 * _seconds(size, _WINDOW_GRAM) * _relative_rows(work)
    group = _qr_seconds(work, 2) + layout.stride * lane + _GROUP_LAUNCHES * _LAUNCH_SECONDS
    sweep = _ROUND_SECONDS + 16.0 * gains * size / _SWEEP_BYTES_PER_SECOND
    return seconds + windows * window + rounds * sweep + math.ceil(windows / layout.span) * group


def steady_seconds(work: Work) -> float:
    """Return the time for the field-free windows, which share one factor."""
    window = 16.0 * work.unknowns * (work.equations + work.unknowns) / _FLOPS + _HOST_STEP_SECONDS
    return own_factor_seconds(work._replace(truncating=True)) + work.steady * window


def slowdown(device: Device) -> float:
    """Return how many times slower than an H100 a device is taken to be."""
    width = _MULTIPROCESSORS / max(device.multiprocessors, 1)
    return max(1.0, width * device.double_slowdown / _DOUBLE_SLOWDOWN)


def least_device_bytes(work: Work) -> float:
    """Return the memory for one window at a time: its span of blocks, and its own factor."""
    size = work.unknowns
    rows = max(work.equations, work.unknowns)
    blocks = (work.layout.span + 1) * work.observables * size
    operators = 2 * work.observables * work.n_states**2 * (1 if work.jacobians else 3)
    factor = 2 * rows * size + 18 * size**2  # As in cuda/pseudoinverse.cpp.
    return 8.0 * (blocks + operators + factor)
