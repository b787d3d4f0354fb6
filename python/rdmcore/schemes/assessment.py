"""Estimating a run's error without the truth, and saying what to change when it is too large.

Beside the data, every solve propagates two random states whose trajectories are known, and a
history of pure noise. The first two show what the window cannot see and how rounding grows. The
third, scaled to the noise of the real history, shows how that grows. None of them can show
that a nonlinear fit is the wrong one of several, so the distance from its rivals counts too.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdmcore.base.types import RealArray
from rdmcore.fields.drive import Drive
from rdmcore.schemes.pieces import Piece
from rdmcore.schemes.rivals import Rivals
from rdmcore.schemes.scheme import Scheme
from rdmcore.window.estimate import SAFETY, estimated_error, history_noise
from rdmcore.window.layout import Layout

_HISTORY_ROUNDING = 1e-16  # Of one stored entry. ROUNDING is for the result of a computation.
_UNEXPLAINED = 30  # A distance of this many times the estimate means that the states differ.
# These choose only the wording of a warning.
_NOISY = 1e-11  # A history's error above this is noise, and not rounding.
_GROWING_MODE = 100  # Noise is amplified this many times more than the condition allows.
_WELL_CONDITIONED = 1e3
_ILL_CONDITIONED = 1e10
_FIELD_IS_OFF = 1e-3  # As a share of its peak.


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
    # These describe the whole run.
    from_rivals: float = 0.0  # The largest distance from a rival that the rest does not explain.
    deciding_step: float = math.inf  # The first whose Q differs from the rivals'.

    def add(
        self, scheme: Scheme[Any], layout: Layout, piece: Piece, rivals: Rivals, tolerance: float
    ) -> RealArray:
        """Take in the diagnostics of a piece, and return the estimated MAE of its steps."""
        model = scheme.model
        diagnostics = piece.diagnostics
        residual = diagnostics["residual"]
        rank = diagnostics["rank"]
        if math.isnan(self.noise):
            misfit = history_noise(residual, rank, layout, model.observed + len(model.idle))
            self.noise = max(scheme.noise, misfit, _HISTORY_ROUNDING)

        per_entry = 1 / model.system.n_orbitals  # From a Frobenius norm to an MAE.
        with np.errstate(over="ignore", invalid="ignore"):
            probes = diagnostics["probe_error"]
            noise = self.noise * diagnostics["noise_response"]
            estimate: RealArray = estimated_error(probes, noise, residual, layout)
            estimate += SAFETY * model.leak
            estimate *= per_entry
            distances, deciding = rivals.distances(piece, estimate, tolerance)
            if rivals.are_distinct:
                unexplained = distances[distances > _UNEXPLAINED * estimate.max()]
                self.from_rivals = max(self.from_rivals, float(unexplained.max(initial=0.0)))
                self.deciding_step = min(self.deciding_step, deciding)
            if rivals.confirms_accuracy(estimate, tolerance):
                estimate[:] = per_entry * SAFETY * model.leak
            np.maximum(estimate, SAFETY * distances, out=estimate)
        estimate[np.isnan(estimate)] = np.inf

        self.worst = max(self.worst, float(estimate.max()))
        if math.isfinite(self.first_failure):
            return estimate
        failure = int(np.argmax(estimate > tolerance)) if self.worst > tolerance else len(estimate)
        if failure:
            self.lowest_rank = min(self.lowest_rank, float(rank[:failure].min()))
        if failure < len(estimate):
            near = slice(max(failure - layout.span, 0), failure + layout.span)
            self.first_failure = float(piece.first + failure)
            self.from_noise = float(noise[near].max())
            self.from_probes = float(probes[near].max())
            self.gain = float(diagnostics["noise_response"][near].max())
            self.condition = float(diagnostics["condition"][near].max())
            self.rank = float(rank[near].min())
            self.rank_rose = float(rank[near].max() > min(self.lowest_rank, rank[failure]))
        return estimate

    def has_rivals(self, tolerance: float) -> bool:
        """Tell whether the distance from another state alone exceeds the tolerance."""
        return SAFETY * self.from_rivals > tolerance

    def warning(
        self, scheme: Scheme[Any], layout: Layout, tolerance: float, cause: str = ""
    ) -> str:
        """Return the text of the run's warning, or "" if there is none."""
        if self.worst <= tolerance:
            return ""
        size = f"reaches {self.worst:.1e}" if math.isfinite(self.worst) else "is unbounded"
        return (
            f"the estimated MAE {size}, and exceeds the tolerance of {tolerance:.1e} from "
            f"t = {self.first_failure * scheme.model.drive.dt:.4g} on: "
            + (cause or self._cause(scheme, layout, tolerance))
        )

    def _cause(self, scheme: Scheme[Any], layout: Layout, tolerance: float) -> str:
        model = scheme.model
        unknowns = scheme.unknowns
        longer = "Increase the memory with a larger delay or stride (see rdmcore.choose_memory)"
        if scheme.alternative:
            longer += f', or use method="{scheme.alternative}"'
        rows = layout.blocks * model.observed
        noisy = self.from_noise >= self.from_probes and self.noise > _NOISY
        if SAFETY * model.leak / model.system.n_orbitals > tolerance / 2:
            return "weak couplings lead out of the states that are kept. Give more with states="
        if rows < unknowns and not noisy:
            return (
                f"the window does not determine the state: it has {rows} independent equations for "
                f"{unknowns} unknowns. Use a delay of at least "
                f"{math.ceil(max(unknowns, scheme.equations_wanted) / model.observed)}, and often "
                "much more. Leave delay out to have it chosen"
            )
        if self.has_rivals(tolerance):
            return self._two_fits(scheme, longer)
        if not layout.aligned and self.gain > _GROWING_MODE * self.condition:
            return 'a mode of the recursion grows, as it can with lags="paper". Use lags="aligned"'
        if self.rank_rose and self._field_starts_late(model.drive, layout):
            return (
                "the rank rose after truncated predictions had entered the window: the field "
                "starts or returns late, and acts on what a field-free window cannot see. "
                f"{longer}"
            )
        if noisy and self.condition < _ILL_CONDITIONED:
            return (
                f"the history has an error of about {self.noise:.1e}, as declared or as its misfit "
                f"shows, and the window amplifies it {max(self.gain, 1):.2g}-fold. Check that the "
                f"field, dt, sampling and states are those of the history. {longer}"
            )
        if self.condition < _WELL_CONDITIONED and self.rank == unknowns:
            return f"rounding errors of that size accumulate. Raise the tolerance. {longer}"
        return (
            f"a memory of {layout.span * model.drive.dt:.3g} a.u. is too little: the window has a "
            f"condition number of {self.condition:.1e} and rank {self.rank:.0f} of "
            f"{unknowns}. {longer}"
        )

    def _two_fits(self, scheme: Scheme[Any], longer: str) -> str:
        length = min(self.deciding_step, self.first_failure) + 1
        if scheme.history is None:
            return (
                "the window does not determine the state: it is also fitted by a second pure "
                f"state, which the run took, and which ends {self.from_rivals:.1e} from the true "
                f"one. {longer}; a window of {length:.0f} steps would decide"
            )
        return (
            "the history does not determine the state: a second, distinct pure state fits it as "
            f"well, and their futures differ by {self.from_rivals:.1e}. A history of "
            f"{length:.0f} entries, to t = {(length - 1) * scheme.model.drive.dt:.4g}, would decide"
        )

    def _field_starts_late(self, drive: Drive, layout: Layout) -> bool:
        """Tell whether the field was nearly off for a whole window, and then came on."""
        active = drive.strengths > _FIELD_IS_OFF * drive.strengths.max()
        kicks = drive.kicks[:, 0]
        starts = np.sort(np.append(drive.starts[active], kicks))
        ends = np.sort(np.append((drive.starts + drive.lengths)[active], kicks))
        quiet_until = np.append(0, ends[:-1])[: len(starts)] + layout.span
        return bool(((quiet_until <= starts) & (quiet_until <= self.first_failure)).any())
