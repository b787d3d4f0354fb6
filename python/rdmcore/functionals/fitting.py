"""`fit`: a linear functional with memory, whose ridge is chosen by propagating held-out runs."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.progress import Progress
from rdmcore.base.resources import TooLargeError, require_memory, single_threaded_blas
from rdmcore.base.types import Array, RealArray
from rdmcore.functionals.fitted import Fitted, feature_count, features, traceless_coordinates
from rdmcore.functionals.past import checked_lags
from rdmcore.functionals.ridge_regression import RidgeRegression, rows_per, samples_of
from rdmcore.functionals.training_data import ExactRun, Training, TrainingRuns
from rdmcore.functionals.trial_runs import trial_changes

# A Cholesky factor of so many features takes some seconds, and a fit takes two for each ridge.
_MOST_FEATURES = 8000
# Below the weakest of these, the rounding of the features' products would begin to count.
_RIDGES = tuple(float(f"1e{power}") for power in range(0, -12, -1))
_HELD_OUT_SHARE = 0.25  # The other runs must still cover the range of the fields.
_MOST_HELD_OUT = 4  # The error changes slowly with the ridge, so a few runs find its minimum.
_ENDURANCE = 5  # The chosen fit must not blow up within this many times the length of a run.
_POOR = 0.5  # Warn if the held-out error is above this share of that of a Q which never moves.

# In one trial step, Q turns by about the first angle, and no two orbitals of h by more than the
# second against each other. The trial then follows `propagate_functional` to about 1e-4.
_TURN_OF_Q = 0.2
_TURN_OF_ORBITALS = 0.4
_MOST_SHORTENING = 10  # A short lag shortens the step to its own length, by up to this factor.


def _require_size(orbitals: int, lags: int, operators: int) -> None:
    count = feature_count(lags, orbitals**2 - 1, operators)
    if count > _MOST_FEATURES:
        raise TooLargeError(
            f"a fit in {orbitals} orbitals with {lags} lags has {count:,} features, and at most "
            f"{_MOST_FEATURES:,} are allowed",
            "give fewer lags, or a system with fewer orbitals",
        )
    numbers = 3 * count**2 + len(_RIDGES) * count * orbitals**2
    require_memory(8.0 * numbers, f"a fit of {count:,} features", "give fewer lags")


def _usual_change(runs: Sequence[ExactRun]) -> float:
    """Return the root mean square of ‖Q − start‖."""
    return math.sqrt(np.mean([np.sum(run.changes**2) / len(run.times) for run in runs]))


def _resolving_step(runs: Sequence[ExactRun], lags: RealArray) -> float:
    """Return a time step that resolves the runs and the lags, whatever the runs' own is."""
    frequency = math.sqrt(np.mean([np.mean(run.speeds**2) for run in runs])) / _usual_change(runs)
    spread = np.ptp(np.linalg.eigvalsh(runs[0].hamiltonian.one_body))
    dt = 1 / max(frequency / _TURN_OF_Q, spread / _TURN_OF_ORBITALS)
    return float(lags[lags > dt / _MOST_SHORTENING].min(initial=dt))


def _held_out(runs: Sequence[ExactRun]) -> list[ExactRun]:
    """Return a few runs that are spread evenly from the weakest response to the strongest."""
    if len(runs) < 2:
        raise ValueError(
            "fit holds runs out to choose its ridge, so it needs two or more with a field; "
            "give more, or a ridge such as ridge=1e-6"
        )
    count = min(math.ceil(_HELD_OUT_SHARE * len(runs)), _MOST_HELD_OUT)
    ranks = (np.arange(count) + 0.5) * (len(runs) - 1) / count
    ranked = sorted(runs, key=lambda run: run.size)
    return [ranked[int(rank)] for rank in ranks]


def _largest_mae(run: ExactRun, differences: RealArray) -> Array:
    """Return the largest MAE over the first axis, from the coordinates of differences in Q."""
    matrices = traceless_coordinates(len(run.start)).matrices(differences)
    return np.asarray(np.abs(matrices).mean(axis=(-2, -1)).max(axis=0))


def _blows_up(run: ExactRun, changes: RealArray) -> bool:
    """Tell whether an occupation lies a whole electron outside [0, 2], as then a run stops."""
    if not (np.abs(changes) < 2 * len(run.start)).all():  # Also NaN, which has no eigenvalues.
        return True
    rdm = run.start + traceless_coordinates(len(run.start)).matrices(changes)
    return bool(np.abs(np.linalg.eigvalsh(rdm) - 1).max() > 2)


class _RidgeChoice:
    """Trial runs of the fits of all ridges, under one bar whose unit is 1 a.u. of a run."""

    def __init__(self, lags: RealArray, dt: float, bar: Progress) -> None:
        self._lags = lags
        self._dt = dt
        self._bar = bar
        self._finished = 0.0

    def weights(self, regression: RidgeRegression) -> RealArray:
        """Return `(ridges, features, D)`."""
        weights = []
        for ridge in _RIDGES:
            weights.append(regression.weights(ridge))
            self._reach(0.0)
        return np.array(weights)

    def _reach(self, time: float) -> None:
        self._bar.reach(int(self._finished + time))

    def _trials(self, run: ExactRun, weights: RealArray, times: RealArray) -> RealArray:
        with single_threaded_blas():
            changes = trial_changes(run, self._lags, weights, self._dt, times, self._reach)
        self._finished += times[-1]
        return changes.swapaxes(0, 1)

    def errors(self, run: ExactRun, weights: RealArray) -> list[float]:
        """Return each fit's largest MAE under a run's field, or infinity if it blows up."""
        rows = slice(None, None, rows_per(self._dt, run.times))
        return [
            math.inf if _blows_up(run, x) else float(_largest_mae(run, x - run.changes[rows]))
            for x in self._trials(run, weights, run.times[rows])
        ]

    def endures(self, run: ExactRun, weights: RealArray) -> list[bool]:
        """Tell which fits outlast a run's field, and a long time without one."""
        times = _ENDURANCE * run.times[:: rows_per(self._dt, run.times)]
        return [not _blows_up(run, x) for x in self._trials(run, weights, times)]


def _chosen_ridge(
    regression: RidgeRegression,
    runs: Sequence[ExactRun],
    held_out: Sequence[ExactRun],
    lags: RealArray,
    dt: float,
    progress: bool | None,
) -> tuple[float, float]:
    """Return the ridge and its held-out error. The regression gains the held-out runs."""
    strongest = max(runs, key=lambda run: run.size)
    total = sum(run.times[-1] for run in held_out) + _ENDURANCE * strongest.times[-1]
    with Progress(math.ceil(total), "a.u.", shown=progress, what="the fit", even=False) as bar:
        choice = _RidgeChoice(lags, dt, bar)
        weights = choice.weights(regression)
        errors = np.mean([choice.errors(run, weights) for run in held_out], axis=0)
        for run in held_out:
            regression.add(samples_of(run, lags, dt))
        is_stable = np.isfinite(errors) & choice.endures(strongest, choice.weights(regression))

    best = np.lexsort((errors, ~is_stable))[0]
    motion = np.mean([_largest_mae(run, run.changes) for run in held_out])
    if not is_stable[best]:
        warn(
            "with every ridge, the fitted functional blew up under a held-out field, or within "
            f"{_ENDURANCE} times the length of a run; fit it to more runs, or with more lags"
        )
    elif errors[best] > _POOR * motion:
        warn(
            f"the fitted functional misses held-out runs by an MAE of {errors[best]:.2g}, where Q "
            f"itself changes by {motion:.2g}; fit it to more runs, or with more lags"
        )
    return _RIDGES[best], float(errors[best])


def _feature_scales(runs: Sequence[ExactRun], lags: int, field: float) -> RealArray:
    """All of Q shares one scale, so that the fit does not depend on the choice of orbitals."""
    changes = np.full((lags, runs[0].changes.shape[1]), _usual_change(runs))
    return features(changes, np.full((lags, len(runs[0].operators)), field or 1.0))


def fit(
    training: Training, *, lags: ArrayLike, ridge: float | None = None, progress: bool | None = None
) -> Fitted:
    """Fit the mean-field and correlation terms together, as a linear function of the past of Q.

    The coefficients depend linearly on the field at each lag; `Fitted` has the formula. A penalty
    on them, the ridge, keeps the functional stable. To choose it, a quarter of the runs, at most
    four, are held out and propagated under fits to the others. The best ridge is then used with all
    the runs, unless that fit blows up within five times the length of a run.

    Args:
        training: Results of `tdci`, training sets, or the files of either: one, or a list. All
            runs must be of one system, and begin at rest in one state. They need no state.
        lags: How far back it looks, in a.u. 0 is the present. They need be no multiples of dt.
        ridge: The penalty, from 1e-11. If it is given, nothing is held out or checked.
        progress: As in `tdci`.

    Warns:
        AccuracyWarning: If the functional is unstable or misses the held-out runs widely, or if a
            run holds Q too rarely.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0).solve()
        >>> pulses = [rdmcore.Sin2Pulse(0.2, omega, cycles=2) for omega in (1.8, 2.2, 2.6, 2.0)]
        >>> grid = {"dt": 0.1, "steps": 80}
        >>> runs = [rdmcore.tdci(dimer, pulse, **grid, sampling="magnus4") for pulse in pulses]
        >>> functional = rdmcore.functionals.fit(runs[:3], lags=[0, 0.4, 0.8])
        >>> run = rdmcore.propagate_functional(dimer, pulses[3], functional, **grid)
        >>> print(f"{rdmcore.mae(run, runs[3]).max():.3f}")
        0.002
    """
    lags = np.array(checked_lags(lags))
    if ridge is not None:
        ridge = checks.real("ridge", ridge, minimum=min(_RIDGES))
    given = TrainingRuns(training)
    _require_size(given.hamiltonian.n_orbitals, len(lags), len(given.operators))
    field_range = given.field_range()
    with collected_warnings() as warnings:
        runs = given.exact_runs()
        longest = max(run.times[-1] for run in runs)
        if lags.max() >= longest:
            raise ValueError(
                f"each lag must be shorter than the longest run, of {longest:g}, got {lags.max():g}"
            )
        held_out = _held_out(runs) if ridge is None else []
        dt = _resolving_step(runs, lags)
        scales = _feature_scales(runs, len(lags), field_range.field)
        regression = RidgeRegression(scales, runs[0].changes.shape[1])
        for run in runs:
            if run not in held_out:
                regression.add(samples_of(run, lags, dt))
        error = None
        if ridge is None:
            ridge, error = _chosen_ridge(regression, runs, held_out, lags, dt, progress)
    return Fitted(
        hamiltonian=given.hamiltonian,
        lags=tuple(lags.tolist()),
        start=runs[0].start,
        operators=given.operators,
        weights=regression.weights(ridge),
        ridge=ridge,
        held_out_error=error,
        field_range=field_range,
        warnings=tuple(warnings),
    )
