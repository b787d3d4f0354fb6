"""The CPU back end."""

from collections.abc import Sequence

from rdmcore.base.execution import Execution
from rdmcore.base.types import Array, ComplexArray, IntArray, RealArray
from rdmcore.ci.spaces.products import StoppingRule, Terms
from rdmcore.dynamics.evolution import Steps
from rdmcore.learning.few_level import FewLevel
from rdmcore.learning.schedule import Schedule
from rdmcore.schemes.scheme import StepBlocks
from rdmcore.window.coordinates import Coordinates
from rdmcore.window.layout import Layout
from rdmcore.window.segment import Segment

compiler: str

# From cpp/support/tuning.hpp, which explains them.
largest_group: int
update_overhead_rows: float
blocks_worth_exchanges: int
times_per_batch: int
unknowns_worth_threads: int

def instruction_sets() -> list[str]:
    """Those that this processor runs, slowest first."""

def evolve(
    steps: Steps, states: Array, execution: Execution, wanted: IntArray | None = None
) -> ComplexArray:
    """Take states `(rows, n)` through the steps, and return `(times, rows, n)`.

    The times are 0 … steps, or those of them in `wanted`, which must not descend.
    """

def build_blocks(
    transposed: Array, operators: Array, coordinates: Coordinates, execution: Execution, /
) -> RealArray:
    """Return the coordinates of U† O U for each transposed propagator and each operator."""

def run_driven(
    segment: Segment,
    steps: Steps,
    operators: Array,
    coordinates: Coordinates,
    execution: Execution,
    /,
) -> dict[str, Array]:
    """Fill `segment.values`, and return the diagnostics of each window.

    They are `residual`, `condition`, `rank`, `probe_error`, `noise_response` and, if wanted,
    `fits`. `handover` is the transposed propagator over as many steps as there are windows.
    """

def run_steady(
    segment: Segment,
    angles: RealArray,
    block: RealArray,
    coordinates: Coordinates,
    execution: Execution,
    /,
) -> dict[str, Array]:
    """As `run_driven`, for the constant H·dt = diag(angles) and the block at time 0."""

def run_stored(segment: Segment, blocks: RealArray, execution: Execution, /) -> dict[str, Array]:
    """As `run_driven`, for blocks `(times, observables, unknowns)` of order one."""

def run_linearised(
    segment: Segment, steps: Steps, operators: Array, anchors: Array, execution: Execution, /
) -> dict[str, Array]:
    """As `run_driven`, for a pure state near the unit vector `anchors[t % len(anchors)]`.

    There is one anchor, or one for each lane of an aligned layout, in the frame of time 0. The
    2n − 2 unknowns are its tangent coordinates. The data column holds y itself, and the others
    perturbations of it. `step_length` is each fit's distance from its anchor, `fits` holds the
    anchor plus that step as 2n reals, and there is no `handover`.
    """

def run_pure(
    segment: Segment, steps: Steps, operators: Array, guess: Array, execution: Execution, /
) -> dict[str, Array]:
    """As `run_driven`, by a Gauss-Newton fit of a pure state to each window.

    `guess` is `(n,)`, `(1, n)` or `(stride, n)`, and `handover` is the next segment's.
    """

def pure_workspace(
    layout: Layout,
    n_states: float,
    observables: float,
    threads: int,
    linearised: bool,
    generators: float = 1,
) -> float:
    """The bytes that `run_linearised` or `run_pure` needs at most, beside a copy of the values."""

def workspace(layout: Layout, unknowns: float, observables: float, threads: int, /) -> float:
    """The bytes that `run_driven` needs at most."""

class StringTable:
    """The strings of at least one particle, ascending as binary numbers, and their links."""

    def __init__(self, orbitals: int, particles: int, /) -> None: ...

def string_product(terms: Terms, vector: Array, execution: Execution, /) -> Array:
    """The product with a flat, contiguous vector of real or complex doubles."""

def string_recurrence(
    terms: Terms, start: Array, basis: Array, rule: StoppingRule, execution: Execution, /
) -> None:
    """`Operator.recur`."""

def string_combination(
    terms: Terms,
    weights: ComplexArray,
    start: ComplexArray,
    basis: ComplexArray,
    execution: Execution,
    /,
) -> ComplexArray:
    """`Operator.combine`. The result has the parity of `terms` exactly."""

def string_density(strings: StringTable, amplitudes: Array, execution: Execution, /) -> Array:
    """⟨c† b⟩ as `[b, c]`, for the particles on the rows of `amplitudes` `(strings, others)`."""

def recombine(
    mixing: RealArray,
    sources: list[RealArray],
    targets: RealArray,
    others: list[RealArray],
    adds: bool,
    execution: Execution,
    /,
) -> RealArray:
    """`recombine` of ci/long_rows.py, for real rows."""

def survey_windows(
    windows: StepBlocks,
    count: int,
    later: RealArray,
    states: RealArray,
    noise: RealArray,
    r_tol: float,
    execution: Execution,
    /,
) -> tuple[RealArray, IntArray, RealArray]:
    """Return the errors `(count, times, 4)` of `count` windows, their ranks and conditions.

    Each window holds equally many of the first rows of its blocks. It is fitted to `noise`
    `(draws, rows, 4)`, with the exact values of `states` `(draws, unknowns)` in place of the first
    column. An error is the squared norm of the fit's error under one of the `later` blocks, as a
    mean over the draws, which are at most four.
    """

class DenseSolver:
    """The pseudoinverse of one matrix whose entries are at most of order one."""

    def __init__(self, matrix: RealArray, r_tol: float, execution: Execution, /) -> None: ...
    @property
    def rank(self) -> int: ...
    @property
    def condition(self) -> float: ...
    def solve(self, values: RealArray, /) -> tuple[RealArray, float]:
        """Return the solutions for four columns of values, and the first one's residual."""

def few_level_states(
    models: Sequence[FewLevel],
    schedules: Sequence[Schedule],
    samples: Sequence[IntArray],
    execution: Execution,
) -> ComplexArray:
    """Return ψ as `(all samples, n)`, of each model after those steps of its own `Schedule`."""

def few_level_derivatives(
    model: FewLevel,
    schedules: Sequence[Schedule],
    samples: Sequence[IntArray],
    parameters: IntArray,
    operators: ComplexArray,
    weights: RealArray,
    execution: Execution,
) -> RealArray:
    """Return the derivatives of weight · ψ†Oψ, as `(operators, all samples, unknowns)`.

    The unknowns are the energies from state 1 on, and then the couplings' entries in `parameters`,
    each a row of term, row, column and whether it is the imaginary part.
    """
