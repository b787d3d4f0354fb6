"""The one-electron operator d whose tr(d Q) is the recorded dipole, found from the data alone."""

from collections.abc import Sequence

import numpy as np

from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, RealArray
from rdmcore.learning.recording import Recording
from rdmcore.window.coordinates import Coordinates

_ROWS = 2000  # Of all runs together, or twice as many as Q has entries.
_ROUNDING = 1e-13  # Of Q's entries, after many steps.
_SIGNAL = 3.0  # A component of Q that is within so many times the noise says nothing of d.
_READABLE = 30.0  # A regression that misses by more than so many times the noise has failed.


def dipole_readout(recordings: Sequence[Recording], noise: float, axes: Array) -> RealArray | None:
    """Return d as coordinates `(3, K²)`, up to a constant, or None if Q does not hold the dipole.

    Args:
        axes: `(3,)`, which of them are wanted. The others get zeros.
    """
    complete = [run for run in recordings if np.isfinite(run.dipole[0, axes]).all()]
    pairs = [(run.rdm, run.dipole[:, axes]) for run in complete if run.rdm is not None]
    if not pairs:
        return None
    coordinates = Coordinates.complete(pairs[0][0].shape[1])
    stride = max(1, sum(len(rdm) for rdm, _ in pairs) // max(_ROWS, 2 * coordinates.size))
    changes = np.vstack([coordinates.of(rdm[::stride]) for rdm, _ in pairs])
    moments = np.vstack([dipole[::stride] for _, dipole in pairs])
    changes -= changes.mean(axis=0)
    moments -= moments.mean(axis=0)

    left, sizes, right = np.linalg.svd(changes, full_matrices=False)
    error = max(noise, _ROUNDING) * np.sqrt(len(changes))
    is_signal = sizes > _SIGNAL * error
    fitted = right[is_signal].T @ (left[:, is_signal].T @ moments / sizes[is_signal, None])
    allowed = _READABLE * error * max(1.0, float(np.linalg.norm(fitted)))
    if np.linalg.norm(changes @ fitted - moments) > allowed + INPUT_ROUNDING * np.linalg.norm(
        moments
    ):
        return None
    readout = np.zeros((3, coordinates.size))
    readout[axes] = fitted.T
    return readout
