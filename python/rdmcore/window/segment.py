"""What the window solver is handed."""

from typing import NamedTuple

from rdmcore.base.types import RealArray
from rdmcore.window.layout import Layout

# The four right-hand sides of every solve.
DATA, PROBES, NOISE = 0, slice(1, 3), 3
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
