"""The error of a prediction, from the probes and the noise that are solved beside the data."""

import math

import numpy as np

from rdmcore.base.types import Array, RealArray
from rdmcore.window.layout import Layout

# Rounding errors differ by a factor of a few between states; this keeps the estimate above them.
SAFETY = 2.0


def history_noise(residual: RealArray, rank: Array, layout: Layout, observed: int) -> float:
    """Estimate the noise in one value of a history, from the residuals of the first windows."""
    opening = slice(layout.lead)  # These windows hold nothing but the history.
    degrees_of_freedom = np.maximum(layout.blocks * observed - rank[opening], 1)
    return float((residual[opening] / np.sqrt(degrees_of_freedom)).max())


def estimated_error(
    from_probes: RealArray, from_noise: RealArray, residual: RealArray, layout: Layout
) -> RealArray:
    """Return a bound on each prediction's error. It is no less than the misfit of one block."""
    errors = from_probes + from_noise
    np.maximum(errors, residual * (1 / math.sqrt(layout.blocks)), out=errors)
    errors *= SAFETY
    errors[np.isnan(errors)] = np.inf
    return errors
