"""Telling whether a stored result is that of a job."""

import inspect
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from rdmcore.base.errors import FileFormatError
from rdmcore.dynamics.kept import DEFAULT_KEEP
from rdmcore.fields.drive import Drive
from rdmcore.jobs.job_run import JobRun
from rdmcore.runs.checkpoint import RESULT_KINDS, read_result
from rdmcore.runs.history import checked_history
from rdmcore.runs.options import Options
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.storage import hdf5
from rdmcore.studies.fingerprint import Fingerprint, fingerprint_of
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.problem import Problem
from rdmcore.systems.system import require_system
from rdmcore.window.layout import checked_layout

_FINGERPRINT_GROUP = "checkpoint/job"
_DEFAULT_REDUCTION = inspect.signature(Hamiltonian.reduce).parameters["tolerance"].default


def _stored_options(stored: Trajectory) -> Options:
    kept = {"keep_state": stored.state is not None}
    if isinstance(stored, Propagation):
        history = stored.rdm if stored.inputs["history_given"] else None
        return Options.of_result(vars(stored), history=history, **kept)
    grid = {name: getattr(stored.drive, name) for name in ("dt", "steps", "sampling")}
    return Options.named(grid | kept | {"every": stored.every, "initial": stored.inputs["initial"]})


def _as_chosen(options: Options, stored: Trajectory) -> Options:
    """Return the options with the stored run's choices, where they leave one open."""
    if not isinstance(stored, Propagation):
        return options
    delay = stored.delay if options.automatic else options.delay
    stride = options.stride or (stored.stride if options.automatic else 1)
    return replace(
        options,
        tolerance=options.largest_error,
        delay=delay,
        stride=checked_layout(delay, stride, options.lags).stride,
        method=stored.method if options.method == "auto" else options.method,
    )


def _fingerprint(system: Problem, drive: Drive, options: Options, **others: object) -> Fingerprint:
    inputs = vars(options) | others | {"system": system, "field": drive, "backend": None}
    return fingerprint_of([inputs])


def job_fingerprint(run: JobRun) -> Fingerprint:
    """Return what identifies a job before its states are found."""
    others = run.states.given()
    if run.keep != DEFAULT_KEEP:  # Stored fingerprints of the default do not name it.
        others["keep"] = run.keep
    options = run.options
    if run.hole is not None:  # Its vector changes whenever rounding mixes degenerate levels anew.
        options = replace(options, initial=None)
        others["hole"] = run.hole
    return _fingerprint(run.system, run.drive(), options, exact=run.is_tdci, **others)


def require_same_job(path: str | Path, run: JobRun) -> None:
    """Refuse a result that this run would not give, with any threads and back end."""
    with hdf5.opened(path) as file:
        stored = hdf5.read_tree(file[_FINGERPRINT_GROUP]) if _FINGERPRINT_GROUP in file else None
    # A stored fingerprint spares finding the states, which another machine may choose differently.
    if stored is not None and job_fingerprint(run).matches(Fingerprint(**stored)):
        return
    if not _holds_reduction_of(path, run) and not _holds_result_of(path, run.solved()):
        raise ValueError(f"{path} was made by another job, so it cannot be resumed with this one")


def _stored_result(path: str | Path, rows: int) -> Trajectory:
    with hdf5.opened(path) as file:
        if hdf5.kind_of(file) not in RESULT_KINDS:
            raise FileFormatError(path, "there is no run to resume: it holds no result")
        return read_result(file, slice(rows))


def _holds_reduction_of(path: str | Path, run: JobRun) -> bool:
    """Tell whether a result is in a reduction that the job asks for, without reducing again.

    That would be slow, and another release may well keep other states.
    """
    if not run.states.reduces:
        return False
    stored = _stored_result(path, 1)
    system = stored.system.as_system
    if system is None or system.reduction is None or system.hamiltonian is None:
        return False
    wanted = _DEFAULT_REDUCTION if run.states.reduce is True else run.states.reduce
    if system.reduction.tolerance != wanted or system.reduction.drives[0].steps != stored.steps:
        return False
    ours = _fingerprint(run.system, stored.drive, run.options)
    if not ours.matches(_fingerprint(system.hamiltonian, stored.drive, run.options)):
        return False
    options = run.options
    if options.initial is not None and np.ndim(options.initial):
        try:  # The result holds a CI vector's amplitudes in its own states.
            options = replace(options, initial=system.state(options.initial))
        except ValueError:
            return False
    return _holds_result_of(path, replace(run, system=system, options=options))


def _holds_result_of(path: str | Path, run: JobRun) -> bool:
    options = run.options
    history_length = None
    if options.history is not None:  # A result begins with the kept steps of its history.
        history = checked_history(options.history, require_system(run.system), options.noise)
        history_length = len(history)
        options = replace(options, history=history[:: options.every])
    stored = _stored_result(path, math.ceil((history_length or 1) / options.every))
    ours = _fingerprint(run.system, run.drive(), _as_chosen(options, stored))
    return (
        isinstance(stored, Propagation) != run.is_tdci
        and stored.keep == run.keep
        and history_length in (None, getattr(stored, "start", None))
        and ours.matches(_fingerprint(stored.system, stored.drive, _stored_options(stored)))
    )
