"""What a spectrum transforms: a run's tr(O Q) for a stack of operators O, and its error."""

import math
from typing import NamedTuple

import numpy as np

from rdmcore.analysis.observables import dipole, expectation
from rdmcore.analysis.spectrum_start import known_mixture
from rdmcore.base import checks
from rdmcore.base.errors import NotKeptError
from rdmcore.base.thresholds import NO_COUPLING, ROUNDING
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
    return np.vstack([(rows["rdm"].reshape(-1, len(columns)) @ columns).real for _, rows in chunks])


def _values(result: Trajectory, operators: Array, terms: RealArray) -> RealArray:
    """Return the signal. Without Q it is still known, if the operators are parts of the dipole."""
    system = result.system
    electric = terms[:, :3]
    if result.has_rdm or not np.allclose(
        operators, np.tensordot(electric, system.dipole_integrals(), 1)
    ):
        return expectation(result, operators).real
    axes = electric.any(axis=0)
    correlated = dipole(result) - system.whole_dipole(np.zeros((1, 3)))
    return np.asarray(correlated[:, axes] @ electric[:, axes].T)


def _drive_commutes_with_dipole(result: Trajectory) -> bool:
    system = result.system
    drive = result.drive
    positions = system.orbitals.positions
    dipoles = system.dipole_integrals() if positions is None else list(map(np.diag, positions.T))
    terms = [each for axis, each in enumerate(dipoles) if drive.directions[:, axis].any()]
    if drive.operators is not None:
        is_on_sites = drive.operators.shape[1] == system.n_sites
        terms += list(drive.operators if is_on_sites else system.on_sites(drive.operators))
    return all(
        np.abs(a @ b - b @ a).max() <= NO_COUPLING * np.abs(a).max() * np.abs(b).max()
        for a in terms
        for b in dipoles
    )


def acceleration_of(result: Trajectory) -> RealArray | None:
    """Return μ̈ `(times, known axes)` of an absorbed run, and None for any other.

    The charge that an absorber removes changes the dipole too, though it does not radiate. So such
    a run records μ̈ from the forces.
    """
    if result.drive.absorber is None:
        return None
    if "acceleration" not in result.kept:
        raise NotKeptError("dipole")
    system = result.system
    if not _drive_commutes_with_dipole(result):  # The forces would then lack a term in ∂H/∂t.
        raise ValueError(
            "the harmonics of an absorbed run need a drive that commutes with the dipole, as an "
            "electric field does on a lattice or a grid; give each Potential by its diagonal"
        )
    return result.kept["acceleration"][:, [axis in system.dipole_axes for axis in "xyz"]]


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
    values = _values(result, operators, terms)
    size = result.system.n_orbitals
    # An error of ε in each entry of Q changes the signal by at most K ε ‖O‖.
    bound = np.full(len(values), size * ROUNDING * float(np.linalg.norm(operators)))
    bound += _reduction_error(result, operators, terms)
    if (system := result.system.as_system) is not None and system.evidence is not None:
        bound += system.evidence.dipole_error(result.drive)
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
    if system is None or result.drive.absorber is not None:  # Its dipole does not tell.
        return None
    phase_per_step = _OVERSAMPLING * np.ptp(system.energies) * result.dt
    every = max(int(math.pi / (phase_per_step + 1e-9)), 1)  # One state alone has no frequency.
    if every >= result.every:
        return None
    values = _exact_values(result, operators, every)
    return None if values is None else (every, values)
