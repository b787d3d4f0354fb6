"""One run of a training set, on whichever worker gets it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.analysis import observables
from rdmcore.analysis.correlation import equation_of_motion
from rdmcore.analysis.derived import reduction_of
from rdmcore.analysis.kohn_sham import kohn_sham
from rdmcore.base import checks
from rdmcore.base.errors import recorded_warnings
from rdmcore.base.resources import allocating, require_memory
from rdmcore.base.types import Array, IntArray
from rdmcore.dynamics.equation import require_hamiltonian
from rdmcore.dynamics.instant_field import terms_at
from rdmcore.fields.drive import Drive
from rdmcore.runs.results import Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.storage.hdf5 import Tree
from rdmcore.studies.points import Point
from rdmcore.studies.workers import PointContext
from rdmcore.systems.observable_sets import SETS, checked_observables
from rdmcore.systems.system import initial_or_ground
from rdmcore.window.layout import Layout, checked_layout, first_computed_step

TARGETS = ("rdm", "correlation", "two_body", "xc")
DEFAULT_TARGETS = ("rdm", "correlation")


class Samples(NamedTuple):
    """A run's data. Its windows overlap, so they travel as one series.

    Attributes:
        series: What a window holds of Q, at each time that was kept.
        spacing: The steps from one entry of `series` to the next.
        tree: The rest, as it is stored.
    """

    series: Array
    spacing: int
    tree: Tree


def _observed(result: Trajectory, chosen: ArrayLike | str | None) -> tuple[Array, Array | None]:
    """Return what the windows hold at each time, and the operators whose values those are."""
    if chosen is None:
        return result.rdm, None
    name = chosen if isinstance(chosen, str) else None
    if name == "real":
        return result.rdm.real.copy(), None
    if name == "density":
        return observables.density(result), None
    if name == "populations":
        return result.system.site_density(result.rdm), None
    system: Any = result.system  # Only its orbitals matter, which a Hamiltonian has too.
    if name == "dipole":
        chosen = system.dipole_integrals()[["xyz".index(axis) for axis in system.dipole_axes]]
    operators = checked_observables(chosen, system)
    return observables.expectation(result, operators).real, operators


def _targets(result: Trajectory, rows: IntArray, names: Sequence[str], series: Array) -> Tree:
    targets = {"rdm": series[rows]} if "rdm" in names else {}
    if "correlation" in names or "two_body" in names:
        terms = equation_of_motion(result, rows)
        if "correlation" in names:
            targets["correlation"] = terms.correlation
        if "two_body" in names:
            targets["two_body"] = terms.mean_field + terms.correlation
    if "xc" in names:
        potentials = kohn_sham(result)
        targets |= {"xc": potentials.xc[rows], "xc_valid": potentials.valid[rows]}
    return targets


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingPoint(Point[Samples]):
    """One run of TDCI, and the windows and targets to take from it. See `training_set`."""

    drive: Drive
    delay: int
    stride: int = 1
    lags: str = "aligned"
    every: int = 1
    targets: Sequence[str] = DEFAULT_TARGETS
    observables: ArrayLike | str | None = None

    def __post_init__(self) -> None:
        names = (self.targets,) if isinstance(self.targets, str) else self.targets
        if not isinstance(names, list | tuple) or not names:
            raise ValueError(f"targets must list one or more of {TARGETS}, got {names!r:.70}")
        targets = tuple(checks.choice("targets", name, TARGETS) for name in names)
        object.__setattr__(self, "targets", targets)
        if others := set(targets) - {"rdm"}:
            require_hamiltonian(self.system, f"the target {min(others)!r}")
        if isinstance(self.observables, str):
            checks.choice("observables", self.observables, SETS)
        checks.integer("every", self.every, minimum=1)
        steps = self.drive.steps
        first_computed_step(self.layout, steps, None)  # It refuses too long a window.
        # A run holds the field at each step, and the step and the time of each window.
        numbers = self.drive.samples[0].size * (steps + 1) + 2 * self.n_windows
        require_memory(8 * numbers, f"a training run of {steps:,} steps", "give fewer steps")

    @property
    def layout(self) -> Layout:
        """The lags of a window."""
        return checked_layout(self.delay, self.stride, self.lags)

    @property
    def n_windows(self) -> int:
        """The number of steps that the run gives a window for."""
        return (self.drive.steps - self.layout.span) // int(self.every) + 1

    def inputs(self) -> dict[str, object]:
        """Return all that determines the run, by name, for its fingerprint."""
        inputs = {name: x for name, x in vars(self).items() if name not in ("states", "drive")}
        grid = {name: getattr(self.drive, name) for name in ("dt", "steps", "sampling")}
        return inputs | grid | self.states.given() | {"field": self.drive}

    def least_bytes(self) -> tuple[int, int]:
        """Return lower bounds on the size of its `Samples`, and of its group in the set."""
        orbitals = self.system.n_orbitals
        if self.states.given() and self.system.orbitals.positions is not None:
            orbitals = 1  # On a grid, a few states keep only the orbitals that they use.
        matrix = 16 * orbitals**2
        entry = matrix if self.observables is None else 8
        if isinstance(self.observables, str):
            entry = {"real": matrix // 2, "populations": 8 * orbitals}.get(self.observables, 8)
        sizes = {"rdm": entry, "correlation": matrix, "two_body": matrix, "xc": 8 * orbitals}
        targets = sum(sizes[name] for name in set(self.targets))
        kept = self.n_windows * (entry + targets)
        return kept, self.n_windows * (self.layout.blocks * entry + targets)

    @allocating("a run of the training set", "give fewer steps, or a larger every and stride")
    def compute(self, context: PointContext) -> Samples:
        layout = self.layout
        drive = self.drive
        steps = np.arange(layout.span, drive.steps + 1, min(self.every, drive.steps + 1))
        # v_xc follows the phases from step to step. The other targets need only the windows' times.
        spacing = 1 if "xc" in self.targets else math.gcd(layout.lead, layout.stride, self.every)
        with recorded_warnings() as warnings:
            system, initial = self.system, self.initial
            if self.states.given():
                system, initial = self.solved(context)
            initial = initial_or_ground(system, initial)
            result = tdci(
                system,
                drive,
                dt=drive.dt,
                steps=drive.steps,
                initial=initial,
                keep_state=set(self.targets) != {"rdm"},
                every=spacing,
                progress=False,
            )
            context.stop_if_asked()
            series, operators = _observed(result, self.observables)
            targets = _targets(result, steps // spacing, self.targets, series)
        terms = terms_at(drive, np.arange(drive.steps + 1))
        tree = {
            "steps": steps,
            "times": steps * drive.dt,
            "lag_steps": layout.lags,
            "lags": layout.lags * drive.dt,
            "targets": targets,
            "field": terms[:, :3],
            "strengths": terms[:, 3:],
            "drive": drive.to_tree(),
            "initial": np.array(checks.to_host(initial)),
            "operators": operators,
            "orbitals": None if system is self.system else system.orbitals.coefficients,
            "system_description": repr(system),
            "reduction": reduction_of(result) or None,
            "message": "; ".join(dict.fromkeys(message for message, _ in warnings)),
        }
        return Samples(series, spacing, tree)
