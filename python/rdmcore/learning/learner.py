"""`learn`: from recordings to a `LearnedModel`."""

import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings
from rdmcore.base.execution import core_execution
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory, single_threaded_blas
from rdmcore.learning import consistency
from rdmcore.learning.channels import Channels
from rdmcore.learning.descent import Trial
from rdmcore.learning.error_model import ErrorModel
from rdmcore.learning.grouping import with_groups
from rdmcore.learning.guarded_search import best_model, require_sign
from rdmcore.learning.learned_model import FittedRun, LearnedModel
from rdmcore.learning.model_search import ModelSearch
from rdmcore.learning.physical import physical_operators
from rdmcore.learning.recording import Recording
from rdmcore.learning.residuals import Residuals
from rdmcore.learning.sources import RecordingLike, recordings_of

MAX_STATES = 64  # An iteration's work grows as the eighth power of the states, and its memory too.
_USUAL_MOST_STATES = 40
# Without `max_states`, the search ends after this many operations for each recorded step, within
# the bounds below.
_WORK_PER_STEP = 1e8
_WORK_BOUNDS = (3e11, 1.5e12)
_BAR_UNITS = 100


def learn(
    recordings: RecordingLike | Iterable[RecordingLike],
    *,
    noise: float = 0.0,
    max_states: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> LearnedModel:
    """Find the few-level quantum system behind some trajectories, with no Hamiltonian.

    The model is ψ(t + dt) = exp(−i (diag(ε) − E(t)·μ) dt) ψ(t), with the dipole ψ†μψ and
    Q = Σ ψ_k conj(ψ_l) B[k,l]. States are added until the data are explained to within their noise,
    or further states no longer help. Ctrl-C ends the search, and returns the best model so far with
    a warning.

    Args:
        recordings: Runs that all start in one stationary state. Each is a `Recording`, a result of
            `tdci`, `propagate` or `propagate_functional`, a training set, or a file that holds one
            of these or that `Recording.from_file` reads. Of a result, only what a `Recording`
            holds is read.
        noise: The typical error of an entry of the dipole or of Q. No state is added to explain
            less. Errors that are independent from step to step are recognised without it.
        max_states: Search up to so many states, at most 64, with no limit on the work. By default
            the search ends at 40, or after a fixed amount of work, of up to a few minutes.
        seed: Of the choice of the steps that are fitted. It changes only an inexact model.
        threads: By default, every core. The model does not depend on it.
        progress: Whether to show a bar. By default, at a terminal.

    Raises:
        ValueError: If the recordings differ in their start or orbitals, do not start at rest, or
            have a field that is zero, a step out of line, or of the opposite sign to the dipole.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=3.0).solve()
        >>> fields = rdmcore.probe_fields(amplitude=1.0, band=5.0, dt=0.1, steps=100, count=2)
        >>> runs = [rdmcore.tdci(dimer, field, dt=0.1, steps=100) for field in fields]
        >>> print(*(f"{energy:.6f}" for energy in rdmcore.learn(runs).energies))
        0.000000 4.000000 5.000000
    """
    started = time.perf_counter()
    noise = checks.real("noise", noise, minimum=0.0)
    seed = checks.integer("seed", seed, minimum=0)
    if max_states is not None and checks.integer("max_states", max_states, minimum=2) > MAX_STATES:
        raise ValueError(f"max_states must be at most {MAX_STATES}, got {max_states}")
    execution = core_execution(threads)
    with collected_warnings() as warnings, single_threaded_blas():
        runs = recordings_of(recordings)
        most = max_states or _USUAL_MOST_STATES
        _require_room(runs, most)
        apparent = consistency.apparent_noise(runs)
        roughness = max(noise, apparent)
        consistency.require_comparable(runs, roughness)
        channels = Channels(runs)
        consistency.require_response(channels, roughness)

        budget = float(np.clip(_WORK_PER_STEP * sum(run.steps for run in runs), *_WORK_BOUNDS))
        with (
            ThreadPoolExecutor(execution.threads) as pool,
            Progress(_BAR_UNITS, "%", progress, what="learn", even=False) as bar,
        ):

            def report(work: float) -> None:
                share = work / budget if max_states is None else work / (work + budget)
                bar.reach(int(_BAR_UNITS * min(share, 1)))

            mapper = pool.map if execution.threads > 1 else map
            search = ModelSearch(channels, noise, apparent, seed, execution, mapper, report)
            require_sign(search, most, roughness)
            found = best_model(search, most, budget if max_states is None else np.inf, noise)
            trial = found.under(replace(found.objective, uses_qr=True))
            channels = search.channels
            is_white = Residuals.of(*trial, channels).is_white
            is_explained = is_white or search.is_exact(trial)
            error_model = ErrorModel.of(trial, channels, is_explained, seed, tuple(warnings))
            model = _model(trial, channels, error_model, is_white)
    return replace(model, seconds=time.perf_counter() - started)


def _require_room(runs: Sequence[Recording], states: int) -> None:
    """The channels and B are each held about four times over, as they are regrouped."""
    entries = max(0 if run.rdm is None else run.rdm[0].size for run in runs)
    rows = sum(run.steps + 1 for run in runs)
    require_memory(
        4 * (entries + 8) * (8.0 * rows + 16.0 * states**2),
        f"learning from {rows:,} rows with {entries:,} entries of Q",
        "give the dipole alone, shorter runs, or a lower max_states",
    )


def _model(
    trial: Trial, channels: Channels, error_model: ErrorModel, is_white: bool
) -> LearnedModel:
    fit, objective = trial
    everything = with_groups(objective, channels, fit.model, fit.symmetry, fit.states)
    whole = Trial(everything.fit(fit.model, fit.symmetry, fit.states), everything)
    noise = float(trial.misfits.min()) if is_white else 0.0
    operators = physical_operators(
        whole, channels, max(noise, consistency.apparent_noise(channels.recordings))
    )
    runs = []
    populations = np.zeros(fit.model.size)
    for run, schedule, misfit in zip(
        channels.recordings, channels.schedules, trial.misfits / channels.sizes, strict=True
    ):
        states = fit.model.states([schedule], [np.arange(run.steps + 1)], objective.execution)
        runs.append(FittedRun(run.dt, run.dipole, operators.dipole_of(states), float(misfit)))
        populations = np.maximum(populations, (np.abs(states) ** 2).max(axis=0))
    return LearnedModel(error_model, operators, populations, tuple(runs), 0.0)
