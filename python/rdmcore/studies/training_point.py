"""One run of a training set, on whichever worker gets it."""

import math
from typing import Any, NamedTuple

import numpy as np

from rdmcore.analysis import observables
from rdmcore.analysis.correlation import equation_of_motion
from rdmcore.analysis.kohn_sham import kohn_sham
from rdmcore.base import checks
from rdmcore.base.errors import recorded
from rdmcore.base.types import Array, IntArray
from rdmcore.runs.results import Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.storage.hdf5 import Tree
from rdmcore.studies.solving import SOLVING, solved
from rdmcore.studies.workers import Worker
from rdmcore.systems.observable_sets import checked_observables
from rdmcore.systems.system import initial_or_ground
from rdmcore.window.layout import Layout, checked_layout

TARGETS = ("rdm", "correlation", "two_body", "xc")


class Samples(NamedTuple):
    """A run's data. Its windows overlap, so they travel as one series and the rows of each.

    Attributes:
        series: What a window holds of Q, at each time that was kept.
        rows: `(samples, ℓ + 1)`, the entries of `series` in each window, newest first.
        tree: The rest, as it is stored.
    """

    series: Array
    rows: IntArray
    tree: Tree


def checked_targets(targets: object) -> tuple[str, ...]:
    """Return the names of one or more targets."""
    names = (targets,) if isinstance(targets, str) else targets
    if not isinstance(names, list | tuple) or not names:
        raise ValueError(f"targets must list one or more of {TARGETS}, got {targets!r:.70}")
    return tuple(checks.choice("targets", name, TARGETS) for name in names)


def sampled_steps(arguments: dict[str, Any]) -> tuple[Layout, IntArray]:
    """Return a run's layout, and the steps that it predicts."""
    layout = checked_layout(arguments["delay"], arguments["stride"], arguments["lags"])
    steps, every = arguments["field"].steps, checks.integer("every", arguments["every"], minimum=1)
    if steps < layout.span:
        raise ValueError(
            f"the window must fit in the run: {layout} need steps of at least {layout.span}, "
            f"got {steps}"
        )
    return layout, np.arange(layout.span, steps + 1, every)


def _observed(result: Trajectory, chosen: Any) -> tuple[Array, Array | None]:
    """Return what the windows hold at each time, and the operators if those are needed to say."""
    if chosen is None:
        return result.rdm, None
    name = chosen if isinstance(chosen, str) else None
    if name == "real":
        return result.rdm.real.copy(), None
    if name == "density":
        return observables.density(result), None
    if name == "populations":
        return result.system.site_density(result.rdm), None
    system: Any = result.system  # Only its orbitals matter, which a Hamiltonian has too.
    if name == "dipole":
        chosen = system.dipole_integrals()[["xyz".index(axis) for axis in system.dipole_axes]]
    operators = checked_observables(chosen, system)
    return observables.expectation(result, operators).real, operators


def _targets(result: Trajectory, rows: IntArray, names: tuple[str, ...], series: Array) -> Tree:
    targets = {"rdm": series[rows]} if "rdm" in names else {}
    if "correlation" in names or "two_body" in names:
        terms = equation_of_motion(result, rows)
        if "correlation" in names:
            targets["correlation"] = terms.correlation
        if "two_body" in names:
            targets["two_body"] = terms.mean_field + terms.correlation
    if "xc" in names:
        potentials = kohn_sham(result)
        targets |= {"xc": potentials.xc[rows], "xc_valid": potentials.valid[rows]}
    return targets


def training_point(arguments: dict[str, Any], worker: Worker) -> Samples:
    """Run TDCI with these arguments, and return its windows and targets."""
    layout, steps = sampled_steps(arguments)
    names, drive, given = (
        checked_targets(arguments["targets"]),
        arguments["field"],
        arguments["system"],
    )
    # The potential follows the phases from step to step; the rest need only the windows' times.
    kept = 1 if "xc" in names else math.gcd(layout.lead, layout.stride, arguments["every"])
    with recorded() as warnings:
        if any(arguments.get(name) is not None for name in SOLVING):
            arguments = solved(arguments, worker)
        system = arguments["system"]
        initial = initial_or_ground(system, arguments.get("initial"))
        grid = {"dt": drive.dt, "steps": drive.steps, "every": kept}
        needs_state = set(names) != {"rdm"}
        result = tdci(
            system, drive, initial=initial, keep_state=needs_state, progress=False, **grid
        )
        worker.stop_if_asked()
        series, operators = _observed(result, arguments["observables"])
        targets = _targets(result, steps // kept, names, series)
    terms = drive.samples[drive.rows(np.arange(drive.steps + 1))].mean(axis=1)
    tree = {
        "steps": steps,
        "times": steps * drive.dt,
        "lag_steps": layout.lags,
        "lags": layout.lags * drive.dt,
        "targets": targets,
        "field": terms[:, :3],
        "strengths": terms[:, 3:],
        "drive": drive.to_tree(),
        "initial": np.array(checks.to_host(initial)),
        "operators": operators,
        "orbitals": None if system is given else system.orbitals.coefficients,
        "system_description": repr(system),
        "message": "; ".join(dict.fromkeys(message for message, _ in warnings)),
    }
    return Samples(series, (steps[:, None] - layout.lags) // kept, tree)
