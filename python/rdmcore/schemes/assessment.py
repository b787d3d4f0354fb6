"""Estimating a run's error without the truth, and saying what to change when it is too large.

Beside the data, every solve propagates two random states whose trajectories are known, and a
history of pure noise. The first two show what the window cannot see and how rounding grows. The
third, scaled to the noise of the real history, shows how that grows.
"""

import math
from dataclasses import dataclass

import numpy as np

from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.schemes.model import Model
from rdmcore.window.layout import Layout

# Rounding errors differ by a factor of a few between states; this keeps the estimate above them.
SAFETY = 2.0
HISTORY_ROUNDING = 1e-16


@dataclass
class Assessment:
    """What a run has shown so far. All of it is numbers, so that a checkpoint can hold it."""

    noise: float = math.nan  # Of the history's coordinates: as declared, or as its misfit shows.
    worst: float = 0.0
    first_failure: float = math.inf  # The first step whose estimate exceeds the tolerance.
    lowest_rank: float = math.inf  # Before that step.
    # The rest describes the steps within a window's length of it.
    from_noise: float = 0.0
    from_probes: float = 0.0
    gain: float = 0.0
    condition: float = 1.0
    rank: float = 0.0
    rank_rose: float = 0.0

    def add(
        self,
        model: Model,
        layout: Layout,
        first: int,
        diagnostics: dict[str, Array],
        *,
        declared_noise: float,
        tolerance: float,
    ) -> RealArray:
        """Take in the diagnostics of the steps from `first` on, and return their estimated MAE."""
        residual, rank = diagnostics["residual"], diagnostics["rank"]
        rows = layout.blocks * (model.observed + len(model.idle))
        if math.isnan(self.noise):
            opening = slice(layout.lead)  # These windows hold nothing but the history.
            misfit = residual[opening] / np.sqrt(np.maximum(rows - rank[opening], 1))
            self.noise = max(declared_noise, float(misfit.max()), HISTORY_ROUNDING)

        per_entry = SAFETY / model.system.n_orbitals  # From a Frobenius norm to an MAE.
        with np.errstate(over="ignore", invalid="ignore"):
            probes = per_entry * diagnostics["probe_error"]
            noise = (per_entry * self.noise) * diagnostics["noise_response"]
            misfit = (per_entry / math.sqrt(layout.blocks)) * residual
            estimate: RealArray = np.maximum(probes + noise, misfit) + per_entry * model.leak
        estimate[np.isnan(estimate)] = np.inf

        self.worst = max(self.worst, float(estimate.max()))
        if math.isfinite(self.first_failure):
            return estimate
        failure = int(np.argmax(estimate > tolerance)) if self.worst > tolerance else len(estimate)
        if failure:
            self.lowest_rank = min(self.lowest_rank, float(rank[:failure].min()))
        if failure < len(estimate):
            near = slice(max(failure - layout.span, 0), failure + layout.span)
            self.first_failure = float(first + failure)
            self.from_noise, self.from_probes = float(noise[near].max()), float(probes[near].max())
            self.gain = float(diagnostics["noise_response"][near].max())
            self.condition = float(diagnostics["condition"][near].max())
            self.rank = float(rank[near].min())
            self.rank_rose = float(rank[near].max() > min(self.lowest_rank, rank[failure]))
        return estimate

    def raise_to(self, estimate: float, step: int, tolerance: float) -> None:
        """Take in an estimate for one step that was made in another way."""
        self.worst = max(self.worst, estimate)
        if estimate > tolerance:
            self.first_failure = min(self.first_failure, step)

    def warning(self, model: Model, layout: Layout, tolerance: float) -> str:
        """Return the text of the run's warning, or nothing."""
        if self.worst <= tolerance:
            return ""
        size = f"reaches {self.worst:.1e}" if math.isfinite(self.worst) else "is unbounded"
        return (
            f"the estimated MAE {size}, and exceeds the tolerance of {tolerance:.1e} from "
            f"t = {self.first_failure * model.drive.dt:.4g} on: "
            + self._cause(model, layout, tolerance)
        )

    def _cause(self, model: Model, layout: Layout, tolerance: float) -> str:
        longer = "Increase the memory with a larger delay or stride (see rdmcore.choose_memory)"
        if model.method != "pure":
            longer += ', or use method="pure"'
        rows = layout.blocks * model.observed
        noisy = self.from_noise >= self.from_probes and self.noise > 1e-11
        if SAFETY * model.leak / model.system.n_orbitals > tolerance / 2:
            return "weak couplings lead out of the states that are kept. Give more with states="
        if rows < model.unknowns and not noisy:
            return (
                f"the window does not determine the state: it has {rows} independent equations for "
                f"{model.unknowns} unknowns. Use a delay of at least "
                f"{math.ceil(model.unknowns / model.observed)}"
            )
        if not layout.aligned and self.gain > 100 * self.condition:
            return 'a mode of the recursion grows, as it can with lags="paper". Use lags="aligned"'
        if self.rank_rose and self._follows_a_lull(model.drive, layout):
            return (
                "the rank rose after truncated predictions had entered the window: the field "
                "starts or returns late, and acts on what a field-free window cannot see. "
                f"{longer}"
            )
        if noisy and self.condition < 1e10:
            return (
                f"the history has an error of about {self.noise:.1e}, as declared or as its misfit "
                f"shows, and the window amplifies it {max(self.gain, 1):.2g}-fold. Check that the "
                f"field, dt, sampling and states are those of the history. {longer}"
            )
        if self.condition < 1e3 and self.rank == model.unknowns:
            return f"rounding errors of that size accumulate. Raise the tolerance. {longer}"
        return (
            f"a memory of {layout.span * model.drive.dt:.3g} a.u. is too little: the window has a "
            f"condition number of {self.condition:.1e} and rank {self.rank:.0f} of "
            f"{model.unknowns}. {longer}"
        )

    def _follows_a_lull(self, drive: Drive, layout: Layout) -> bool:
        """Tell whether the field was nearly off for a whole window, and then came on."""
        active = drive.strengths > 1e-3 * drive.strengths.max()
        kicks = drive.kicks[:, 0]
        starts = np.sort(np.append(drive.starts[active], kicks))
        ends = np.sort(np.append((drive.starts + drive.lengths)[active], kicks))
        lulls = np.append(0, ends[:-1])[: len(starts)] + layout.span
        return bool(((lulls <= starts) & (lulls <= self.first_failure)).any())
