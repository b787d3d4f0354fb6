"""How far the recordings support a prediction: its estimated error, and what would lower it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.analysis.derived import repeat
from rdmcore.base.errors import warn
from rdmcore.base.execution import core_execution
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.learning.channels import Channels
from rdmcore.learning.descent import Trial
from rdmcore.learning.exposure import Exposure, exposure, unimitated_share
from rdmcore.learning.few_level import Entries, FewLevel
from rdmcore.learning.least_squares import Group
from rdmcore.learning.posterior import Perturbations, PosteriorSamples
from rdmcore.learning.schedule import Schedule, Terms, schedule_of
from rdmcore.schemes.scheme import golden_ratio_points
from rdmcore.storage.hdf5 import Tree
from rdmcore.systems.evidence import Evidence
from rdmcore.systems.subspace import initial_mixture
from rdmcore.window.coordinates import Coordinates

DEFAULT_SHARE = 1e-2  # Without a tolerance, an error above this share of the change warns.

# The factors below were set on other seeds of the trial in benchmarks/learning_trial.py.
# A misfit that is not white is a missing state's. It is smooth, and the fit has hidden most of it.
_SMOOTH_INFLATION = 4.0
# On the spread of the samples and on the signal of a missing state, after a white or smooth misfit.
_WHITE_FACTORS = (1.5, 0.5)
_SMOOTH_FACTORS = (5.0, 4.0)

_SELECTED = "select has dropped or reordered its states"
_TIMES = 48  # The errors are compared at so many of a run's times.
_ENTRIES_AT_ONCE = 64  # Of Q. The arrays then stay in the processor's cache, also for a grid.
_EXPOSURE_ENERGIES = 2048
_EXPOSURE_STEPS = 8192  # A longer field is taken in pieces, whose amplitudes add.


class Estimate(NamedTuple):
    """The largest error and change of a run: as the MAE of Q or, without Q, in the dipole.

    Attributes:
        dipole_error: The largest error in any axis of the dipole.
        advice: Which recording would lower the error.
    """

    error: float
    change: float
    dipole_error: float
    advice: str


@dataclass(frozen=True, eq=False)
class ErrorModel(Evidence):
    """A model, with what is needed to estimate its error under any field.

    Attributes:
        seen: The recordings' exposure, in units of their misfit.
        is_explained: Whether that misfit is only rounding, or independent errors.
        warnings: Those that `learn` raised, which every prediction repeats.
    """

    model: FewLevel
    terms: Terms
    posterior: PosteriorSamples
    seen: Exposure
    is_explained: bool
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        trial: Trial,
        channels: Channels,
        is_explained: bool,
        seed: int,
        warnings: tuple[str, ...],
    ) -> Self:
        """Return the support that the recordings give to a fit."""
        inflation = 1.0 if is_explained else _SMOOTH_INFLATION
        random = np.random.default_rng(seed)
        widened = _with_still_channels(trial, channels, random)
        posterior = PosteriorSamples.drawn(widened, inflation, random)
        model = trial.fit.model
        fastest = np.pi / min(drive.dt for drive in channels.drives)
        energies = np.linspace(-fastest, fastest, _EXPOSURE_ENERGIES)
        misfits = trial.objective.errors * np.sqrt(len(posterior.basis))
        seen = np.zeros((channels.terms.count, model.size, len(energies)))
        for schedule, drive, steps, misfit in zip(
            channels.schedules, channels.drives, trial.objective.steps, misfits, strict=True
        ):
            impulses = schedule.kicked_impulses(steps[-1])
            own = _exposure(model, schedule, impulses, drive.dt)
            signals = own.at(energies) / misfit
            if is_explained:  # Otherwise the inflation allows for what the fit has hidden.
                signals *= unimitated_share(energies, model.energies, steps[-1] * drive.dt)
            seen = np.maximum(seen, signals)
        return cls(
            model, channels.terms, posterior, Exposure(energies, seen), is_explained, warnings
        )

    @property
    def n_orbitals(self) -> int:
        """K, or 0 if Q was not recorded."""
        return math.isqrt(self.posterior.basis.shape[1] - self.terms.count - 3)

    @cached_property
    def _perturbations(self) -> Perturbations:
        return Perturbations(self.model, self.posterior)

    @cached_property
    def _upper_entries(self) -> tuple[RealArray, RealArray]:
        """Each main channel's real and imaginary upper triangle of Q, weighted as in the MAE."""
        size = self.n_orbitals
        matrices = Coordinates.complete(size).matrices(self.posterior.basis[:, -(size**2) :])
        rows, columns = np.triu_indices(size)
        entries = matrices[:, rows, columns] * np.where(rows == columns, 1, 2) / size**2
        return entries.real.copy(), entries.imag.copy()

    def estimate(self, drive: Drive) -> Estimate:
        """Return the estimate for a run from the start state."""
        if drive.steps == 0 or len(drive.directions) == 0:
            return Estimate(0.0, 0.0, 0.0, "")
        schedule = schedule_of(drive, self.terms.placing(drive))
        shares = 1 - golden_ratio_points(_TIMES)
        steps = np.ceil(shares * drive.steps).astype(np.int64)
        steps = np.union1d(steps, np.minimum(_driven_steps(schedule, drive.steps), drive.steps))
        changes, effects = self._perturbations.effects(schedule, steps)
        change = self._sizes(changes[None])[0]
        spread, dipole_spread = self._sizes(effects)

        missing, advice = self._missing(drive, schedule)
        on_spread, on_missing = _WHITE_FACTORS if self.is_explained else _SMOOTH_FACTORS
        dipole_error = math.hypot(on_spread * dipole_spread, on_missing * missing)
        error = math.hypot(on_spread * spread, on_missing * missing / max(self.n_orbitals, 1))
        return Estimate(error, change, dipole_error, advice)

    def _sizes(self, values: RealArray) -> tuple[float, float]:
        """Return the largest MAE and dipole of main channels `(samples, times, m)`, as means."""
        basis = self.posterior.basis
        count = self.terms.count
        dipoles = values @ np.hstack(
            [basis[:, : len(self.terms.axes)], basis[:, count : count + 3]]
        )
        dipole = float(np.sqrt((dipoles**2).mean(axis=0)).max())
        if self.n_orbitals == 0:
            return dipole, dipole
        real, imaginary = self._upper_entries
        rows = values.reshape(-1, len(basis))
        means = np.zeros(len(rows))
        for first in range(0, real.shape[1], _ENTRIES_AT_ONCE):
            chunk = slice(first, first + _ENTRIES_AT_ONCE)
            squares = (rows @ real[:, chunk]) ** 2 + (rows @ imaginary[:, chunk]) ** 2
            means += np.sqrt(squares).sum(axis=1)
        return float(np.sqrt((means**2).reshape(len(values), -1).mean(axis=0)).max()), dipole

    def _missing(self, drive: Drive, schedule: Schedule) -> tuple[float, str]:
        """Return the largest signal of a state that the recordings could miss, and advice."""
        impulses = schedule.kicked_impulses(drive.steps)
        beyond = self.terms.beyond(drive)
        left, sizes, _ = np.linalg.svd(drive.directions @ beyond, full_matrices=False)
        is_new = sizes > INPUT_ROUNDING * np.abs(drive.directions @ self.terms.placing(drive)).max()
        if is_new.any():
            placing = drive.directions.T @ (left * sizes)[:, is_new]
            impulses = np.hstack(
                [impulses, schedule_of(drive, placing).kicked_impulses(drive.steps)]
            )
        on = np.flatnonzero(impulses.any(axis=1))
        if len(on) == 0:
            return 0.0, ""
        reached = _exposure(self.model, schedule, impulses[: on[-1] + 1], drive.dt, first=on[0])
        signals = reached.signals
        signals[: self.terms.count] /= 1 + self.seen.at(reached.energies)
        if self.model.energies.min() == 0:
            signals[..., reached.energies < 0] = 0
        sizes = np.linalg.norm(signals, axis=(0, 1))
        worst = signals[..., sizes.argmax()]
        term, state = np.unravel_index(worst.argmax(), worst.shape)
        frequency = abs(reached.energies[sizes.argmax()] - self.model.energies[state])
        is_new_term = bool(term >= self.terms.count)
        advice = _advice(drive, impulses[on[0] : on[-1] + 1], is_new_term, frequency)
        return float(sizes.max()), advice

    def warn_if_inaccurate(self, estimate: Estimate, tolerance: float | None) -> None:
        """Repeat the warnings of `learn`, and warn of an error above the tolerance."""
        repeat(self.warnings)
        limit = f"{DEFAULT_SHARE:.0%} of its change, {estimate.change:.1e}"
        if tolerance is None:
            tolerance = DEFAULT_SHARE * estimate.change
        else:
            limit = f"the tolerance, {tolerance:g}"
        if not estimate.error <= tolerance:
            what = "MAE of Q" if self.n_orbitals else "error of the dipole"
            warn(
                f"the learned model's estimated {what} under this field is {estimate.error:.1e}, "
                f"which is above {limit}: {estimate.advice}"
            )

    def check(self, drive: Drive, initial: ArrayLike | None, energies: RealArray) -> None:
        objection = ""
        if not np.array_equal(energies, self.model.energies):
            objection = _SELECTED
        elif initial is not None:
            vectors, weights, _ = initial_mixture(initial, len(energies))
            if weights @ np.abs(vectors[0]) ** 2 < 1 - INPUT_ROUNDING:
                objection = (
                    "it was learned from runs that start in its state 0, and this one does not"
                )
        if objection:
            warn(f"the error of this learned system is unknown here: {objection}")
        else:
            self.warn_if_inaccurate(self.estimate(drive), None)

    def check_populations(self, populations: RealArray, noise: float) -> None:
        repeat(self.warnings)
        if len(populations) != self.model.size:
            warn(f"the error of this learned system is unknown here: {_SELECTED}")
            return
        variances = (np.abs(self.posterior.of_operators) ** 2).sum(axis=1).mean(axis=0)
        error = np.sqrt(populations @ variances @ populations) / self.n_orbitals
        if error > noise:
            warn(
                f"under this prior, the learned system's Q is uncertain by {error:.1e}, which is "
                f"above the noise, {noise:g}; raise the noise, or learn from fields that populate "
                "these states more"
            )

    def dipole_error(self, drive: Drive) -> float:
        return self.estimate(drive).dipole_error

    def to_tree(self) -> Tree:
        parts = {name: getattr(self, name)._asdict() for name in ("model", "posterior", "seen")}
        warnings = np.array(self.warnings) if self.warnings else None
        return parts | {
            "terms": vars(self.terms),
            "is_explained": self.is_explained,
            "warnings": warnings,
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        return cls(
            FewLevel(**tree["model"]),
            Terms(**tree["terms"]),
            PosteriorSamples(**tree["posterior"]),
            Exposure(**tree["seen"]),
            bool(tree["is_explained"]),
            tuple(str(text) for text in tree.get("warnings", ())),
        )


def _with_still_channels(trial: Trial, channels: Channels, random: np.random.Generator) -> Trial:
    """Add one random channel of Q for each symmetry class, which is taken to have stood still.

    Only those combinations of Q's entries that moved are fitted. Another field may move others.
    """
    fit, objective = trial
    if channels.n_orbitals == 0:
        return trial
    recorded = channels.recorded[objective.runs, -1].astype(np.float64)
    groups = list(objective.groups)
    for label in np.unique(fit.symmetry.classes(Entries.complete(fit.model.size))).tolist():
        basis = np.zeros((1, len(channels.start)))
        basis[0, channels.rdm] = random.standard_normal(channels.n_orbitals**2)
        basis /= np.linalg.norm(basis)
        groups.append(Group(None, fit.symmetry.mask, label, basis, 0 * recorded[None], recorded))
    objective = replace(objective, groups=groups)
    return Trial(objective.fit(fit.model, fit.symmetry, fit.states), objective)


def _driven_steps(schedule: Schedule, steps: int) -> IntArray:
    """Return a few steps at which the field is strong. A short pulse may slip between others."""
    strengths = np.abs(schedule.kicked_impulses(steps)).sum(axis=1).cumsum()
    return 1 + np.searchsorted(strengths, np.linspace(0, strengths[-1], _TIMES // 4))


def _exposure(
    model: FewLevel, schedule: Schedule, impulses: RealArray, dt: float, first: int = 0
) -> Exposure:
    """Return the exposure of the steps from `first` to the end of `impulses`."""
    length = min(_EXPOSURE_STEPS, len(impulses) - first)
    steps = np.arange(first, len(impulses))
    states = model.states([schedule], [steps + 1], core_execution(1))
    total = None
    for start in range(0, len(steps), length):
        piece = slice(start, start + length)
        padding = ((0, length - len(steps[piece])), (0, 0))
        part = exposure(
            np.pad(impulses[steps[piece]], padding), np.pad(states[piece], padding, "edge"), dt
        )
        total = part if total is None else part._replace(signals=total.signals + part.signals)
    assert total is not None
    return total


def _advice(drive: Drive, impulses: RealArray, is_new_term: bool, frequency: float) -> str:
    if is_new_term:
        return (
            "no recording has a field in this direction, or a potential of this shape; record this "
            "kind of field too, and learn again"
        )
    if len(drive.kicks):
        return "add a recording of a kick of this strength or more, as long as this run"
    amplitude = 1.5 * np.linalg.norm(impulses, axis=1).max() / drive.dt
    band = 1.5 * frequency + 0.1
    return (
        f"the recordings show least of what it does near the frequency {frequency:.2g}; record "
        f"fields like it, or probe_fields(amplitude={amplitude:.2g}, band={band:.2g}, …) "
        f"for about {len(impulses) * drive.dt:.3g} a.u., and learn from all of them"
    )
