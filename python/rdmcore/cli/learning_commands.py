"""`rdmcore learn` and `rdmcore predict`."""

from argparse import ArgumentTypeError, Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.cli import outputs, report
from rdmcore.cli.report import Report
from rdmcore.fields.table_file import read_field
from rdmcore.figures.export import SUFFIXES, export
from rdmcore.figures.plots import learning_plots
from rdmcore.jobs.job_file import JobFile
from rdmcore.learning import learner
from rdmcore.learning.learned_model import LearnedModel
from rdmcore.learning.recording import Recording
from rdmcore.learning.sources import RecordingLike, is_stored
from rdmcore.storage.kinds import load

_READING = ("dt", "sampling", "time_unit", "field_unit", "dipole_unit")
_PREDICTING = ("dt", "steps", "sampling", "every", "tolerance")
_TABLE_SUFFIXES = {".txt", ".dat", ".tsv", *SUFFIXES}


def _given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _sources(options: Namespace) -> list[RecordingLike]:
    """Return our own files by name, and other programs' as recordings."""
    foreign = [path for path in options.sources if not is_stored(path)]
    reading = _given(options, _READING)
    if not foreign and (reading or options.kick):
        flag = "--" + next(iter(reading), "kick").replace("_", "-")
        raise ValueError(f"{flag} is for tables and .npz files; a saved run knows its own")
    kicks = options.kick or [None]
    if len(kicks) == 1:
        kicks = kicks * len(foreign)
    if len(kicks) != len(foreign):
        raise ValueError(
            f"give --kick once for all, or once for each of the {len(foreign)} tables, got "
            f"{len(kicks)}; --kick 0 is no kick"
        )
    return [
        Recording.from_file(path, kick=kicks.pop(0), **reading) if path in foreign else path
        for path in options.sources
    ]


def kick_vector(text: str) -> float | list[float]:
    """Read the argument of `--kick`."""
    try:
        parts = [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(
            f"give one number, or three as in 0.001,0,0, got {text!r}"
        ) from None
    return parts[0] if len(parts) == 1 else parts


def _refuse_suffixes(output: Path | None, suffixes: set[str], advice: str) -> None:
    """An HDF5 file under the name of a table would open in no program."""
    if output is not None and output.suffix.lower() in suffixes:
        raise ValueError(f"{output} would be an HDF5 file; {advice}")


def learn(options: Namespace) -> Report:
    """Learn a model from files, and save it."""
    advice = "end its name in .h5. rdmcore export then writes a table of its levels"
    _refuse_suffixes(options.output, _TABLE_SUFFIXES, advice)
    paths = [options.output, outputs.image(options.plot)]
    with outputs.claimed(paths, options.sources, force=options.force) as (output, image):
        sources = _sources(options)
        settings = _given(options, ("noise", "max_states", "seed", "threads"))
        model = learner.learn(sources, **settings)
        if output is not None:
            model.save(output)
        if image is not None:
            outputs.save_image(image, learning_plots.fit_panels(model))
    return report.with_written(report.of_model(model), paths)


def _motion(options: Namespace, model: LearnedModel) -> tuple[dict[str, Any], list[Path]]:
    """Return the arguments of `predict`, and the files that they were read from."""
    path = options.field
    flags = _given(options, _PREDICTING)
    units = _given(options, ("time_unit", "field_unit"))
    if path.suffix.lower() != ".toml":
        smooth = flags.get("sampling", "left") != "left"
        table = read_field(path, interpolation="cubic" if smooth else "linear", **units)
        dt = checks.positive("--dt", flags.get("dt", model.runs[0].dt))
        steps = round(table.times[-1] / dt)
        if steps < 1 and "steps" not in flags:
            raise ValueError(
                f"a run starts at time 0, and {path} ends at {table.times[-1]:g} a.u., before its "
                f"first step of {dt:g} does; shift the table's times, or give a smaller --dt"
            )
        return {"field": table, "dt": dt, "steps": steps} | flags, [path]
    if units:
        raise ValueError("--time-unit and --field-unit are for a table; a job names its own units")
    job = JobFile(path, needs_system=False)
    field, propagation = job.motion()
    if other := propagation.keys() & {"initial", "history"}:
        raise ValueError(f"{path} sets {min(other)}, but a model starts where its recordings did")
    arguments = {name: propagation[name] for name in _PREDICTING if name in propagation} | flags
    if not {"dt", "steps"} <= arguments.keys():
        raise ValueError(f"give --dt and --steps, or a table [propagation] in {path}")
    return arguments | {"field": field}, [path, *job.files_read]


def predict(options: Namespace) -> Report:
    """Predict a saved model's response to a field."""
    advice = "end its name in .h5 or, for a table, in .csv"
    _refuse_suffixes(options.output, _TABLE_SUFFIXES - set(SUFFIXES), advice)
    kind = report.kind_of(options.source)
    if kind != "learned_model":
        held = kind.replace("_", " ")
        raise ValueError(f"{options.source} holds a {held}, and not a model from rdmcore learn")
    model = load(options.source)
    arguments, inputs = _motion(options, model)
    paths = [options.output, outputs.image(options.plot)]
    with outputs.claimed(paths, [options.source, *inputs], force=options.force) as (output, image):
        prediction = model.predict(**arguments)
        if output is not None and Path(output).suffix.lower() in SUFFIXES:
            export(prediction, output)
        elif output is not None:
            prediction.save(output)
        if image is not None:
            outputs.save_image(image, [partial(learning_plots.prediction, prediction)])
    data = {
        "dt": prediction.drive.dt,
        "steps": prediction.drive.steps,
        "error_estimate": prediction.error_estimate,
        "dipole_error_estimate": prediction.dipole_error_estimate,
        "last_dipole": np.asarray(prediction.dipole[-1]),
    }
    return report.with_written(Report("Prediction", prediction.summary(), data), paths)
