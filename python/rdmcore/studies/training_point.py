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
from rdmcore.window.layout import checked_layout, first_computed_step

_RATES = ("correlation", "two_body")
_POTENTIALS = ("xc", "xc_adiabatic", "xc_memory")
TARGETS = ("rdm", *_RATES, *_POTENTIALS)
DEFAULT_TARGETS = ("rdm", "correlation")

_ON_GRID = 1e-6  # A lag within so many steps of a whole number is that number, typed in decimals.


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


def _potentials(result: Trajectory, rows: IntArray, names: Sequence[str]) -> Tree:
    exact = kohn_sham(result)
    parts = {"xc": exact.xc[rows]}
    if "xc_adiabatic" in names or "xc_memory" in names:
        parts["xc_adiabatic"] = exact.adiabatic_xc(rows)
        parts["xc_memory"] = parts["xc"] - parts["xc_adiabatic"]
    return {name: parts[name] for name in parts if name in names} | {"xc_valid": exact.valid[rows]}


def _targets(result: Trajectory, rows: IntArray, names: Sequence[str], series: Array) -> Tree:
    targets = {"rdm": series[rows]} if "rdm" in names else {}
    if "correlation" in names or "two_body" in names:
        terms = equation_of_motion(result, rows)
        if "correlation" in names:
            targets["correlation"] = terms.correlation
        if "two_body" in names:
            targets["two_body"] = terms.mean_field + terms.correlation
    if not set(names).isdisjoint(_POTENTIALS):
        targets |= _potentials(result, rows, names)
    return targets


def _checked_times(lags: ArrayLike, drive: Drive) -> tuple[float, ...]:
    """Return lags in a.u., if each is a whole number of steps and lies within the run."""
    times = checks.real_array("lags", lags)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(f"lags must be 'aligned', 'paper' or a list of times, got {lags!r:.70}")
    for time in times:
        if not 0 <= time / drive.dt <= drive.steps + _ON_GRID:
            end = drive.steps * drive.dt
            raise ValueError(f"each lag must be from 0 to the run's length, {end:g}, got {time:g}")
        steps = round(time / drive.dt)
        if abs(time / drive.dt - steps) > _ON_GRID:
            raise ValueError(
                f"each lag must be a multiple of dt = {drive.dt:.12g}, got {time:.12g}; the "
                f"nearest is {steps * drive.dt:.12g}"
            )
    return tuple(times.tolist())


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingPoint(Point[Samples]):
    """One run of TDCI, and the windows and targets to take from it. See `training_set`."""

    drive: Drive
    delay: int | None = None
    stride: int = 1
    lags: str | Sequence[float] = "aligned"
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
        if isinstance(self.lags, str):
            layout = checked_layout(self.delay, self.stride, self.lags)
            first_computed_step(layout, steps, None)  # It refuses too long a window.
        else:
            object.__setattr__(self, "lags", _checked_times(self.lags, self.drive))
            if self.delay is not None or self.stride != 1:
                raise ValueError("lags lists the window's times, so leave out delay and stride")
        # A run holds the field at each step, and the step and the time of each window.
        numbers = self.drive.samples[0].size * (steps + 1) + 2 * self.n_windows
        require_memory(8 * numbers, f"a training run of {steps:,} steps", "give fewer steps")

    @property
    def lag_steps(self) -> IntArray:
        """How many steps before its targets each entry of a window lies."""
        if isinstance(self.lags, str):
            return checked_layout(self.delay, self.stride, self.lags).lags
        return np.rint(np.divide(self.lags, self.drive.dt)).astype(np.int64)

    @property
    def first_step(self) -> int:
        """The step of the first targets. Only a functional's window may reach before time 0."""
        return int(self.lag_steps[-1]) if isinstance(self.lags, str) else 0

    @property
    def n_windows(self) -> int:
        """The number of steps that the run gives a window for."""
        return (self.drive.steps - self.first_step) // int(self.every) + 1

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
        sizes = dict.fromkeys(_RATES, matrix) | dict.fromkeys(_POTENTIALS, 8 * orbitals)
        sizes["rdm"] = entry
        targets = sum(sizes[name] for name in set(self.targets))
        kept = self.n_windows * (entry + targets)
        return kept, self.n_windows * (len(self.lag_steps) * entry + targets)

    @allocating("a run of the training set", "give fewer steps, or a larger every and stride")
    def compute(self, context: PointContext) -> Samples:
        lag_steps = self.lag_steps
        drive = self.drive
        steps = np.arange(self.first_step, drive.steps + 1, min(self.every, drive.steps + 1))
        # v_xc follows the phases from step to step. The other targets need only the windows' times.
        spacing = (
            math.gcd(*lag_steps, self.every) if set(self.targets).isdisjoint(_POTENTIALS) else 1
        )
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
            "lag_steps": lag_steps,
            "lags": lag_steps * drive.dt,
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
