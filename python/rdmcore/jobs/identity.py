"""Telling whether a stored result is that of a job."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from rdmcore.base.errors import FileFormatError, recorded
from rdmcore.fields.drive import Drive
from rdmcore.fields.sampling import sample
from rdmcore.runs.checkpoint import RESULT_KINDS, read_result
from rdmcore.runs.history import checked_history
from rdmcore.runs.options import Options
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.storage import hdf5
from rdmcore.studies.fingerprint import Fingerprint, Fingerprinter
from rdmcore.studies.solving import UNSOLVED, solved
from rdmcore.window.layout import checked_layout

TDCI_OPTIONS = ("dt", "steps", "initial", "sampling", "every", "keep_state")

_LABEL = "checkpoint/job"


def options_of(arguments: dict[str, Any]) -> Options:
    """Return the options among a job's arguments. For TDCI, they are those that it takes."""
    if arguments.get("method") == "tdci":
        given = {name: arguments[name] for name in TDCI_OPTIONS if name in arguments}
        return Options.named({"initial": 0} | given)
    others = ("system", "field", *UNSOLVED)
    return Options.named({k: v for k, v in arguments.items() if k not in others})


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


def _fingerprint(system: Any, field: Any, options: Options, **solving: Any) -> Fingerprint:
    fingerprinter = Fingerprinter()
    fingerprinter.add(vars(options) | solving | {"system": system, "field": field, "backend": None})
    return fingerprinter.fingerprint()


def _drive(arguments: dict[str, Any], options: Options) -> Drive:
    with recorded():  # The run itself warns of its field.
        return sample(arguments["field"], options.dt, options.steps, options.sampling)


def job_fingerprint(unsolved: dict[str, Any]) -> Fingerprint:
    """Return what identifies a job before any `Hamiltonian` in it is solved."""
    options, solving = options_of(unsolved), {n: unsolved[n] for n in UNSOLVED if n in unsolved}
    solving["exact"] = unsolved.get("method") == "tdci"
    return _fingerprint(unsolved["system"], _drive(unsolved, options), options, **solving)


def require_same_job(path: str | Path, unsolved: dict[str, Any]) -> None:
    """Refuse a result that these arguments would not give, with any threads and back end."""
    with hdf5.opened(path) as file:
        label = hdf5.read_tree(file[_LABEL]) if _LABEL in file else None
    # The label spares the solving, whose states another machine may choose differently.
    if label is not None and job_fingerprint(unsolved).matches(Fingerprint(**label)):
        return
    if not _gives(solved(unsolved), path):
        raise ValueError(f"{path} was made by another job, so it cannot be resumed with this one")


def _gives(arguments: dict[str, Any], path: str | Path) -> bool:
    system, options = arguments["system"], options_of(arguments)
    length = None
    if options.history is not None:  # A result begins with the kept steps of its history.
        history = checked_history(options.history, system, options.noise)
        options, length = replace(options, history=history[:: options.every]), len(history)
    with hdf5.opened(path) as file:
        if hdf5.kind_of(file) not in RESULT_KINDS:
            raise FileFormatError(path, "there is no run to resume: it holds no result")
        stored = read_result(file, slice(-(-(length or 1) // options.every)))
    ours = _fingerprint(system, _drive(arguments, options), _as_chosen(options, stored))
    return (
        isinstance(stored, Propagation) == (arguments.get("method") != "tdci")
        and length in (None, getattr(stored, "start", None))
        and ours.matches(_fingerprint(stored.system, stored.drive, _stored_options(stored)))
    )
