"""What a spectrum transforms: a run's tr(O Q) for a stack of operators O, and its error."""

import math
from typing import NamedTuple

import numpy as np

from rdmcore.analysis.observables import expectation
from rdmcore.analysis.spectrum_start import known_mixture
from rdmcore.base import checks
from rdmcore.base.thresholds import ROUNDING
from rdmcore.base.types import Array, RealArray
from rdmcore.dynamics.dense import exact_chunks
from rdmcore.runs.results import Propagation, Trajectory

_DIVERGED = 1e50  # An error estimate is capped here, so that its square stays finite.
_MOST_SAMPLES = 2**22  # The full dynamics is not run again for more times than this.
# Errors of Q with random signs change a signal by ‖O‖ MAE. Atoms, molecules and chains that were
# reduced stayed within this multiple of that.
_MAE_MARGIN = 3
_OVERSAMPLING = 1.2  # A finer signal reaches this multiple of the system's highest frequency.


class RunSignal(NamedTuple):
    """A signal and its error, in two parts.

    Attributes:
        values: `(times, operators)`.
        known_error: `values` minus those of the full dynamics, or None if that was not run.
        bound: `(times,)`, a bound on the 2-norm of any other error.
    """

    values: RealArray
    known_error: RealArray | None
    bound: RealArray


def _exact_values(result: Trajectory, operators: Array, every: int) -> RealArray | None:
    """Run the full dynamics again, unless its start is unknown or it has too many samples."""
    system = result.system.as_system
    steps = round(result.times[-1] / result.dt)
    mixture = known_mixture(result)
    if system is None or mixture is None or steps > _MOST_SAMPLES * every:
        return None
    columns = operators.swapaxes(1, 2).reshape(-1, system.n_orbitals**2).T
    chunks = exact_chunks(system, result.drive.until(steps), mixture, every)
    return np.vstack([(rdm.reshape(len(rdm), len(columns)) @ columns).real for _, rdm, _ in chunks])


def _reduction_error(result: Trajectory, operators: Array, terms: RealArray) -> float:
    """Return the error of the signal against the full space, as far as `reduce` measured it.

    Where it did not, the run has warned of that.
    """
    reduction = result.system.reduction
    index = None if reduction is None else reduction.index_of(result.drive)
    if reduction is None or index is None:
        return 0.0
    if reduction.signal_errors is None:  # An older file holds only the MAE of Q.
        return _MAE_MARGIN * reduction.error * float(np.linalg.norm(operators))
    return float(np.linalg.norm(np.abs(terms) @ reduction.signal_errors[index, : terms.shape[1]]))


def signal_of(result: Trajectory, operators: Array, terms: RealArray) -> RunSignal:
    """Return a run's signal for operators `(m, K, K)`, which are `terms` of the drive's own.

    `terms` has a row for each operator, with its weights for μ along x, y, z and each `Potential`.

    A scheme's estimate of its error has no frequency, and most of the error is a slow drift that
    hides no line. So the error is measured against the full dynamics where that is possible.
    """
    values = expectation(result, operators).real
    size = result.system.n_orbitals
    # An error of ε in each entry of Q changes the signal by at most K ε ‖O‖.
    bound = np.full(len(values), size * ROUNDING * float(np.linalg.norm(operators)))
    bound += _reduction_error(result, operators, terms)
    if result.system.as_system is None:  # A matrix-free run has a tolerance on its state.
        spread = np.linalg.norm(np.ptp(np.linalg.eigvalsh(operators), axis=1))
        bound += result.inputs.get("tolerance", 1e-11) * result.system.n_electrons * spread
    elif isinstance(result, Propagation):
        if (exact := _exact_values(result, operators, result.every)) is not None:
            return RunSignal(values, values - exact, bound)
        if result.method != "raw":  # tr Q is then exact, so the trace of O adds no error.
            operators = operators - np.einsum("...pp,bc->...bc", operators, np.eye(size)) / size
        in_history = result.times < (result.start - 0.5) * result.dt
        estimate = checks.to_host(result.error_estimate)
        mae = np.where(in_history, result.inputs.get("noise", 0.0), estimate)
        bound += size * np.linalg.norm(operators) * np.fmin(mae, _DIVERGED)
    return RunSignal(values, None, bound)


def finer_values(result: Trajectory, operators: Array) -> tuple[int, RealArray] | None:
    """Return a smaller `every` and the exact signal at it, if the result's could alias a line."""
    system = result.system.as_system
    if system is None:
        return None
    phase_per_step = _OVERSAMPLING * np.ptp(system.energies) * result.dt
    every = max(int(math.pi / (phase_per_step + 1e-9)), 1)  # One state alone has no frequency.
    if every >= result.every:
        return None
    values = _exact_values(result, operators, every)
    return None if values is None else (every, values)
