"""The commands and their flags."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from rdmcore.base import checks
from rdmcore.base.versions import installed_version
from rdmcore.cli import (
    file_commands,
    learning_commands,
    plot_command,
    run_command,
    score_command,
    study_commands,
)
from rdmcore.cli.report import Report
from rdmcore.fields.sampling import NODES
from rdmcore.figures import export as exports
from rdmcore.figures.memory_study import PARTS
from rdmcore.figures.plots.sweep_plots import QUANTITIES
from rdmcore.studies.cases import STANDARD
from rdmcore.studies.sweep import MEASURES
from rdmcore.studies.training_point import TARGETS

USAGE = 2  # The exit status after a wrong command line.

_Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> tuple[Any, list[str]]:
        """Refuse what is left over. Each command does so itself, and suggests only its flags."""
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flags = {flag for action in self._actions for flag in action.option_strings}
            hint = checks.suggestion(unknown[0], sorted(flags - {unknown[0]}))
            is_before_command = self.get_default("action") is None
            if is_before_command or not hint:
                hint = f"; see {self.prog} --help"
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(USAGE, f"rdmcore: error: {message}\n")


def _command(
    commands: _Commands,
    name: str,
    action: Callable[[argparse.Namespace], Report],
    purpose: str,
    source: str | None = None,
) -> _Parser:
    sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    sub.set_defaults(action=action)
    if source:
        sub.add_argument("source", type=Path, metavar=source)
    sub.add_argument("--json", action="store_true", help="print the report as JSON")
    return sub


def _output(sub: _Parser, purpose: str, *, required: bool = False, plot: str | None = None) -> None:
    sub.add_argument("-o", "--output", type=Path, required=required, help=purpose)
    if plot:
        sub.add_argument("--plot", type=Path, metavar="IMAGE", help=f"save a plot of {plot}")
    sub.add_argument("-f", "--force", action="store_true", help="replace outputs that exist")


def _workers(sub: _Parser) -> None:
    where = sub.add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")
    where.add_argument("--workers", type=int, help="local points at once; by default one a core")


def _add_jobs(commands: _Commands) -> None:
    run = _command(commands, "run", run_command.run, "run a job", "JOB.toml")
    _output(run, "the HDF5 file, which is written as the run goes", plot="the result")
    run.add_argument("--resume", action="store_true", help="go on from the output's checkpoint")
    run.add_argument("--compare", action="store_true", help="measure the error against TDCI")
    run.add_argument("--threads", type=int, help="by default, one for each core")
    run.add_argument("--strict", action="store_true", help="exit with 3 after an accuracy warning")

    purpose = "run the grid in a job's [sweep] table"
    sweep = _command(commands, "sweep", study_commands.sweep, purpose, "JOB.toml")
    _output(sweep, "the store: a rerun skips the points that it holds", plot="the sweep")
    sweep.add_argument(
        "--measure",
        choices=list(MEASURES),
        help="by default memory if the job has [memory], and tdci if that is its method",
    )
    _workers(sweep)

    purpose = "find the window that a run needs or, with [memory], the memory of the molecule"
    memory = _command(commands, "memory", study_commands.memory, purpose, "JOB.toml")
    _output(memory, "the HDF5 file of a memory curve", plot="the window's evidence, or the curve")
    memory.add_argument("--window", action="store_true", help="find the window in any case")
    memory.add_argument(
        "--tolerance", type=float, help="the window's largest MAE; by default the job's, or 1e-8"
    )
    memory.add_argument("--noise", type=float, help="for a curve: the noise in Q")
    memory.add_argument("--horizon", type=float, help="for a curve: how far to forecast, in a.u.")
    memory.add_argument("--share", type=float, help="of the error at the memory time; default 0.1")
    _workers(memory)

    purpose = "write the windows and targets of a job's runs, for machine learning"
    training = _command(commands, "training-set", study_commands.training_set, purpose, "JOB.toml")
    _output(training, "the HDF5 file", required=True)
    training.add_argument("--resume", action="store_true", help="go on from the finished runs")
    training.add_argument(
        "--target", action="append", choices=TARGETS, help="by default, rdm and correlation"
    )
    purpose = "for a functional: the window's lags in a.u., in place of the job's delay and stride"
    training.add_argument("--lags", type=float, nargs="+", metavar="TIME", help=purpose)
    _workers(training)


def _other_runs(sub: _Parser, reference: str) -> None:
    others = sub.add_mutually_exclusive_group()
    others.add_argument("--reference", metavar="FILE", help=reference)
    others.add_argument(
        "--average",
        type=Path,
        nargs=2,
        metavar="FILE",
        help="for absorption: average over orientations, with these two perpendicular kicks",
    )


def _units(sub: _Parser, *quantities: str) -> None:
    for name in quantities:
        sub.add_argument(f"--{name}-unit", metavar="UNIT", help="of a table, if it does not say")


def _add_learning(commands: _Commands) -> None:
    purpose = "learn a model from saved runs, training sets, .npz files or tables"
    learn = _command(commands, "learn", learning_commands.learn, purpose)
    learn.add_argument(
        "sources", type=Path, nargs="+", metavar="FILE", help="messages count their runs from 0"
    )
    _output(learn, "the model's HDF5 file", plot="its fit")
    learn.add_argument("--noise", type=float, help="the typical error of an entry of the data")
    learn.add_argument("--max-states", type=int, help="search up to so many, however long it takes")
    learn.add_argument("--seed", type=int, help="of the choice of the steps that are fitted")
    learn.add_argument(
        "--kick",
        type=learning_commands.kick_vector,
        action="append",
        metavar="Z|X,Y,Z",
        help="the impulse that starts all tables or, given for each, one of them; write a negative "
        "one as --kick=-1e-3",
    )
    learn.add_argument("--dt", type=float, help="the tables' exact step, in a.u.")
    learn.add_argument("--sampling", choices=list(NODES), help="of the tables' field; default left")
    _units(learn, "time", "field", "dipole")
    learn.add_argument("--threads", type=int, help="by default, one for each core")

    purpose = "predict a learned model's response to a field"
    predict = _command(commands, "predict", learning_commands.predict, purpose, "MODEL.h5")
    predict.add_argument("field", type=Path, metavar="FIELD", help="a job, or a table of the field")
    _output(predict, "a name that ends in .h5, .csv or .npz", plot="the dipole")
    predict.add_argument("--dt", type=float, help="by default the job's, or the recordings'")
    predict.add_argument("--steps", type=int, help="by default the job's, or to the table's end")
    predict.add_argument("--every", type=int, help="keep one step in so many")
    predict.add_argument("--sampling", choices=list(NODES), help="of the field; default left")
    predict.add_argument("--tolerance", type=float, help="warn of an estimated error above this")
    _units(predict, "time", "field")
    for sub in (learn, predict):
        sub.add_argument(
            "--strict", action="store_true", help="exit with 3 after an accuracy warning"
        )


def _add_files(commands: _Commands) -> None:
    purpose = "describe a saved file, a job, or this installation"
    info = _command(commands, "info", file_commands.info, purpose)
    info.add_argument("source", type=Path, nargs="?", metavar="FILE")

    purpose = "plot a saved result, spectrum, sweep, curve or scoreboard"
    plot = _command(commands, "plot", plot_command.plot, purpose, "FILE.h5")
    _output(plot, "the image: .png, .pdf or .svg", required=True)
    plot.add_argument("--kind", choices=plot_command.KINDS, default="overview", help="for a result")
    plot.add_argument("--compare", action="store_true", help="show the error against TDCI")
    plot.add_argument("--time", type=float, help="for xc, in a.u.; by default the last")
    plot.add_argument("--entry", type=int, nargs=2, metavar=("B", "C"), help="of Q, for terms")
    unit = plot.add_mutually_exclusive_group()
    unit.add_argument(
        "--fundamental", type=float, metavar="OMEGA", help="of harmonics; by default the field's"
    )
    unit.add_argument("--ev", action="store_true", help="plot harmonics in eV, and not in orders")
    pump_alone = "for absorption: the run without the probe"
    _other_runs(plot, pump_alone)
    plot.add_argument("--along", metavar="AXIS", help="for a sweep: the horizontal axis")
    plot.add_argument("--quantity", choices=list(QUANTITIES), help="for a sweep: what to plot")

    purpose = "write a saved file as CSV or npz, or a molecule's density as a cube"
    export = _command(commands, "export", file_commands.export, purpose, "FILE.h5")
    _output(
        export, "a name that ends in .csv, .npz or .cube; for a spectrum also .h5", required=True
    )
    export.add_argument("--kind", choices=exports.KINDS, help="of a result, in place of Q")
    export.add_argument(
        "--time",
        type=float,
        help="for a cube, by default the last; for xc, with the adiabatic part",
    )
    _other_runs(export, f"{pump_alone}; for a cube: a file, start or neutral, to subtract")
    export.add_argument("--spacing", type=float, help="of a cube's points, in bohr; default 0.2")
    export.add_argument("--margin", type=float, help="of a cube around the nuclei; default 4")


def _add_studies(commands: _Commands) -> None:
    purpose = "draw the paper's figures, with their numbers"
    figures = _command(commands, "figures", study_commands.figures, purpose)
    _output(figures, "the folder; by default, figures")
    figures.add_argument("--quick", action="store_true", help="short runs and few points")

    purpose = "draw memory against bond length, U, field, basis and CI space"
    study = _command(commands, "memory-study", study_commands.memory_study, purpose)
    _output(study, "the folder; by default, memory-study")
    study.add_argument("--part", action="append", choices=list(PARTS), help="by default, all")
    study.add_argument("--quick", action="store_true", help="two points of each part")


def _add_score(commands: _Commands) -> None:
    purpose = "score functionals against the exact dynamics"
    score = _command(commands, "score", score_command.score, purpose)
    baselines = ", ".join(score_command.BASELINES)
    python = "FILE.py:NAME, which runs that Python file, so name only one that you trust"
    functional = f"{baselines} (by default all three), a saved fit, or {python}"
    score.add_argument("functionals", nargs="*", metavar="FUNCTIONAL", help=functional)
    case = f"once for each case: {', '.join(STANDARD)} (by default all), or {python}"
    score.add_argument("--case", action="append", help=case)
    _output(score, "the HDF5 file of the scoreboard", plot="the scoreboard")
    cache = score.add_mutually_exclusive_group()
    cache.add_argument("--cache", type=Path, metavar="FOLDER", help="where exact runs are kept")
    cache.add_argument("--no-cache", action="store_true", help="neither read nor keep exact runs")
    score.add_argument("--strict", action="store_true", help="exit with 3 if a run gets no number")
    _workers(score)


def command_parser() -> argparse.ArgumentParser:
    """Return the parser. Each command's function is the `action` of the parsed options."""
    parser = _Parser(
        prog="rdmcore",
        description="Propagate one-electron reduced density matrices from their own past.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=installed_version("rdmcore"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add in (_add_jobs, _add_learning, _add_score, _add_files, _add_studies):
        add(commands)
    return parser
