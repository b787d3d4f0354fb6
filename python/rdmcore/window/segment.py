"""The input of the compiled window solver."""

from typing import NamedTuple

from rdmcore.base.types import RealArray
from rdmcore.window.layout import Layout

# The right-hand sides of every solve.
DATA = 0
PROBES = slice(1, 3)  # Two random states, whose known trajectories show the error.
NOISE = 3  # A history of unit noise, which shows how much an error is amplified.
COLUMNS = 4


class Segment(NamedTuple):
    """A stretch of a run with the window before it; see `cpp/window/segment.hpp`."""

    layout: Layout
    observed: int
    r_tol: float
    values: RealArray  # (times, observables, COLUMNS), filled in place after the first window
    probes: RealArray  # (unknowns, COLUMNS)
    start_probes: bool
    keep_fits: bool = False
