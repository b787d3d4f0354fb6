"""A sweep of `tdci`: one point, and what all of them return."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from rdmcore.analysis.observables import survival
from rdmcore.base import checks
from rdmcore.base.errors import NotKeptError, recorded_warnings, warn
from rdmcore.base.execution import default_threads
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.dynamics.kept import KEEPABLE, bytes_of, checked_keep
from rdmcore.fields.drive import Drive
from rdmcore.runs.tdci import TdciOptions, tdci
from rdmcore.storage import kinds
from rdmcore.studies.fingerprint import Fingerprint
from rdmcore.studies.parameter_grid import Keywords
from rdmcore.studies.points import Point
from rdmcore.studies.sweep_result import GridResult
from rdmcore.studies.workers import PointContext
from rdmcore.systems.run_checks import marked_ambiguous
from rdmcore.systems.subspace import FIRST_STATE

TDCI_KEYS = ("dt", "steps", "initial", "sampling", "every", "keep", "tolerance", "threads")
# Q of every point would seldom fit, so a sweep's default is not that of `tdci`.
SWEEP_KEEP = ("dipole",)


class TdciOutcome(NamedTuple):
    """One point of a `TdciSweep`."""

    status: str = "pending"
    message: str = ""
    seconds: float = np.nan
    times: RealArray | None = None
    survival: RealArray | None = None
    dipole: RealArray | None = None
    density: RealArray | None = None
    populations: RealArray | None = None
    rdm: ComplexArray | None = None


def _warn_of_early_end(drive: Drive, every: int) -> None:
    """Warn if the last kept time, which stands for the run's end, misses a part of the field."""
    last = drive.steps - drive.steps % every
    later = drive.samples[drive.rows(np.array(last)) :]
    acts = drive.absorber is not None or later.any() or (drive.kicks[:, 0] >= last).any()
    if last < drive.steps and acts:
        warn(
            f"the final values are those at t = {last * drive.dt:g}, and leave out what the field "
            f"or the absorber does until t = {drive.steps * drive.dt:g}; make steps a multiple of "
            "every"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TdciPoint(Point[TdciOutcome]):
    """A run of `tdci`, with those of its arguments that the drive does not hold."""

    drive: Drive
    keep: tuple[str, ...] = SWEEP_KEEP
    every: int = TdciOptions.every
    tolerance: float = TdciOptions.tolerance
    threads: int = 1

    @classmethod
    def from_keywords(cls, keywords: Keywords, drive: Drive | None) -> Self:
        keep = checked_keep(keywords.get("keep", SWEEP_KEEP))
        threads = checks.integer("threads", keywords.get("threads") or 1, minimum=1)
        return super().from_keywords(keywords | {"keep": keep, "threads": threads}, drive)

    def _options(self, **others: Any) -> TdciOptions:
        given = {"keep": self.keep, "every": self.every, "tolerance": self.tolerance} | others
        return TdciOptions.named({"dt": self.drive.dt, "steps": self.drive.steps} | given)

    def least_bytes(self) -> float:
        """Return the size of what it keeps, less what depends on states that are still unknown."""
        keep = set(self.keep)
        if self.system.as_system is None or self.states.given():
            keep.discard("populations")
            if self.system.orbitals.spacing is not None and not self.states.matrix_free:
                keep.discard("rdm")  # A solved grid keeps only the orbitals that its states use.
        return bytes_of(self._options(keep=keep).columns(self.system, self.drive))

    def shared(self) -> dict[str, tuple[object, ...]]:
        """Whether a `Hamiltonian` is solved also depends on the start and on `keep`."""
        is_index = isinstance(self.initial, int | None)
        inputs = super().shared()["system"]
        return {"system": (*inputs, is_index, self.states.may_skip_states(self.keep))}

    def compute(self, context: PointContext) -> TdciOutcome:
        with recorded_warnings() as warnings, default_threads(self.threads):
            is_tdci = self.states.may_skip_states(self.keep)
            problem, initial = self.in_chosen_states(context, is_tdci=is_tdci)
            was_solved = self.system.as_system is None and problem.as_system is not None
            if was_solved and not self.states.reduces:
                initial = marked_ambiguous(initial)
            options = self._options(
                initial=FIRST_STATE if initial is None else initial, progress=False
            )
            run = tdci(problem, self.drive, **vars(options))
            _warn_of_early_end(self.drive, options.every)
        arrays: dict[str, Any] = {name: run.kept[name] for name in KEEPABLE if name in run.kept}
        arrays |= {"survival": survival(run), "rdm": run.rdm if run.has_rdm else None}
        message = "; ".join(dict.fromkeys(text for text, _ in warnings))
        status = "inaccurate" if warnings else "ok"
        return TdciOutcome(status, message, run.seconds, run.times, **arrays)


@dataclass(frozen=True, eq=False, repr=False)
class TdciSweep(GridResult):
    """The runs of `tdci` on a grid. Each array has the grid's axes, and then those of one run.

    An array that no run kept is None. NaN fills a run that failed, or is shorter or smaller.

    Attributes:
        coords, status, message, seconds, inputs: As in a `Sweep`.
        times, survival: `(..., times)`.
        dipole, density, populations, rdm: What `keep` named, as the functions of those names
            give it: `populations` is `(..., times, n)`, for example.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=2.0).solve(spin="singlet")
        >>> pulse = rdmcore.Sin2Pulse(0.5, 3.2, cycles=4)
        >>> grid = {"field.amplitude": [0.25, 0.5]}
        >>> options = {"dt": 0.05, "steps": 200, "keep": ["populations"]}
        >>> found = rdmcore.sweep(dimer, pulse, grid=grid, measure="tdci", **options)
        >>> print(found.populations.shape, found.final("populations")[:, 1].round(2))
        (2, 201, 3) [0.06 0.24]
    """

    KIND = "tdci_sweep"
    OUTCOME = TdciOutcome
    OPTIONAL = ("times", *KEEPABLE)
    RANGES: ClassVar = {"ion_yield": "yield of ions"}
    INNER_AXES: ClassVar = {
        "dipole": ("axis",),
        "density": ("site",),
        "populations": ("state",),
        "rdm": ("row", "column"),
    }

    coords: dict[str, Array]
    status: Array
    message: Array
    seconds: RealArray
    inputs: dict[str, Any]
    fingerprint: Fingerprint
    times: RealArray | None = None
    survival: RealArray | None = None
    dipole: RealArray | None = None
    density: RealArray | None = None
    populations: RealArray | None = None
    rdm: ComplexArray | None = None

    def final(self, name: str) -> Array:
        """Return one of the arrays at the last time of each run, without the axis of time.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=2.0)
            >>> found = rdmcore.sweep(dimer, grid={"steps": [10, 30]}, dt=0.1, measure="tdci")
            >>> print(found.final("times"), found.final("dipole").shape)
            [1. 3.] (2, 3)
        """
        values = getattr(self, checks.choice("name", name, self.OPTIONAL))
        if self.times is None:
            raise ValueError("no run of this sweep has finished; see its status and message")
        if values is None:
            raise NotKeptError(name)
        last = np.isfinite(self.times).sum(axis=-1) - 1
        return np.asarray(values[(*np.indices(last.shape), last)])

    @property
    def ion_yield(self) -> RealArray | None:
        """1 minus the last survival of each run, or None if no run with an absorber finished."""
        is_absorbed = self.times is not None and self.inputs.get("absorbed")
        return 1 - self.final("survival") if is_absorbed else None

    def per_point(self) -> dict[str, Array]:
        """Return each run's status, and its arrays at its last time."""
        arrays = self.arrays()
        finals = {name: self.final(name) for name in self.OPTIONAL if name in arrays}
        return arrays | finals | ({} if self.ion_yield is None else {"ion_yield": self.ion_yield})

    def summary(self) -> dict[str, str]:
        rows = super().summary()
        rows["kept"] = ", ".join(name for name in KEEPABLE if getattr(self, name) is not None)
        return rows


kinds.register_tree(TdciSweep.KIND, TdciSweep.from_tree)
