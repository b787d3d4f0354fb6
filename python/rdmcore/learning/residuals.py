"""What a fit leaves unexplained at every step, and what that says of the data."""

from typing import NamedTuple, Self

import numpy as np
import scipy.fft
import scipy.linalg

from rdmcore.base.types import ComplexArray, RealArray
from rdmcore.learning.channels import Channels
from rdmcore.learning.few_level import expectations
from rdmcore.learning.least_squares import Fit, Objective

_MOST_STEPS = 4096  # Of each run. So many tell noise from a signal, and resolve its band.
# White noise has a correlation of 1/√samples, about 0.02. A line has above 0.5 at one of two lags.
_WHITE = 0.1
_BAND_SHARE = 0.99


class Residuals(NamedTuple):
    """For each run: ψ `(steps + 1, n)`, and the weighted residuals `(channels, steps + 1)`."""

    states: list[ComplexArray]
    values: list[RealArray]
    dts: list[float]

    @classmethod
    def of(cls, fit: Fit, objective: Objective, channels: Channels) -> Self:
        """Return those of the first steps, as far as the objective reaches."""
        steps = [np.arange(min(each[-1], _MOST_STEPS) + 1) for each in objective.steps]
        ends = np.cumsum([len(each) for each in steps])[:-1]
        states = fit.model.states(objective.schedules, steps, objective.execution)
        basis = np.vstack([group.basis for group in objective.groups])
        is_recorded = channels.recorded @ np.abs(basis.T) > 0
        values = []
        operators = objective.operators(fit)
        for run, psi in enumerate(np.split(states, ends)):
            misses = expectations(operators, psi) - basis @ channels.values[run][: len(psi)].T
            values.append(misses * (is_recorded[run] / objective.errors[run])[:, None])
        return cls(np.split(states, ends), values, [drive.dt for drive in channels.drives])

    @property
    def is_white(self) -> bool:
        """Whether they look like independent errors, which no further state could explain."""
        lagged = [
            sum(float(np.vdot(run[:, lag:], run[:, : run.shape[1] - lag])) for run in self.values)
            for lag in range(3)
        ]
        return bool(max(abs(lagged[1]), abs(lagged[2])) < _WHITE * lagged[0])

    @property
    def band(self) -> float:
        """The angular frequency below which nearly all of their power lies."""
        frequencies = []
        powers = []
        for run, dt in zip(self.values, self.dts, strict=True):
            spectrum = scipy.fft.rfft(run * np.hanning(run.shape[1]))
            frequencies.append(2 * np.pi * scipy.fft.rfftfreq(run.shape[1], dt))
            powers.append((np.abs(spectrum) ** 2).sum(axis=0) / run.shape[1])
        pooled = np.concatenate(frequencies)
        order = np.argsort(pooled)
        below = np.concatenate(powers)[order].cumsum()
        return float(pooled[order][np.argmax(below >= _BAND_SHARE * below[-1])])
