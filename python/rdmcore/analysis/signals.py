"""A run's signal tr(O Q), for a stack of operators O, and its error."""

from typing import NamedTuple

import numpy as np

from rdmcore.analysis.observables import expectation
from rdmcore.analysis.start import known_mixture
from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.dense import true_chunks
from rdmcore.runs.results import Propagation, Trajectory

_ROUNDING = 1e-15  # The MAE of the full dynamics, from one step to the next.
_DIVERGED = 1e50
_MOST_SAMPLES = 2**22


class Signal(NamedTuple):
    """A signal and its error, in two parts.

    Attributes:
        values: `(times, operators)`.
        known_error: `values` less those of the full dynamics, or None if that was not run.
        bound: `(times,)`, on the 2-norm of any other error.
    """

    values: RealArray
    known_error: RealArray | None
    bound: RealArray


def true_signal(result: Trajectory, operators: Array, every: int) -> RealArray | None:
    """Run the full dynamics again, unless its start is unknown or it has too many samples."""
    system, steps = result.system.as_system, round(result.times[-1] / result.dt)
    mixture = known_mixture(result)
    if system is None or mixture is None or steps > _MOST_SAMPLES * every:
        return None
    columns = operators.swapaxes(1, 2).reshape(-1, system.n_orbitals**2).T
    chunks = true_chunks(system, result.drive.until(steps), mixture, every)
    return np.vstack([(q.reshape(len(q), len(columns)) @ columns).real for _, q, _ in chunks])


def signal_of(result: Trajectory, operators: Array) -> Signal:
    """Return a run's signal.

    A scheme's estimate has no frequency, and most of its error is a slow drift that hides no line.
    So the error is measured where that is possible.
    """
    values, size = expectation(result, operators).real, result.rdm.shape[1]
    bound = np.full(len(values), _ROUNDING * float(np.linalg.norm(operators)))
    if result.system.as_system is None:
        largest = np.linalg.norm(np.ptp(np.linalg.eigvalsh(operators), axis=1))
        bound += result.inputs.get("tolerance", 1e-11) * result.system.n_electrons * largest / size
    elif isinstance(result, Propagation):
        if (truth := true_signal(result, operators, result.every)) is not None:
            return Signal(values, values - truth, size * bound)
        if result.method != "raw":  # The trace of Q is exact, so the origin of a dipole is free.
            operators = operators - np.einsum("...pp,bc->...bc", operators, np.eye(size)) / size
        given = result.times < (result.start - 0.5) * result.dt
        mae = np.where(
            given, result.inputs.get("noise", 0.0), checks.to_host(result.error_estimate)
        )
        bound += np.linalg.norm(operators) * np.fmin(mae, _DIVERGED)
    return Signal(values, None, size * bound)
